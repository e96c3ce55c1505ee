import numpy as np

from bayesgp.integrate.interpolation import Spline, monotone_spline


def test_an_array_of_splines_matches_each_alone():
    rng = np.random.default_rng(0)
    splines = [monotone_spline(np.cumsum(rng.random(9)), 3 * rng.random(9)) for _ in range(2)]
    x = np.linspace(-1, 9, 201)
    values, slopes = Spline(*np.stack(splines, axis=1))(x[:, None])
    assert np.all(np.diff(values, axis=0) >= -1e-14)
    for k, spline in enumerate(splines):
        np.testing.assert_array_equal(spline(x), (values[:, k], slopes[:, k]))
    assert np.isnan(splines[0](np.array(np.nan))[0])
