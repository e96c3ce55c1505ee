"""An optimiser may start at an observed site, so the derivatives there must be those beside it."""

import jax
import numpy as np
import pytest
import reference

import bayesgp as bgp


@pytest.mark.slow
@pytest.mark.usefixtures("approximate_even_if_few")
@pytest.mark.parametrize(
    ("options", "length"),
    [({"trend": "linear"}, 3.0), ({"per_axis": True}, [0.4, 0.7]), ({"neighbours": 2}, 0.4)],
    ids=["long_with_a_trend", "per_axis", "neighbours"],
)
def test_the_hessian_of_the_mean_at_an_observed_site_is_its_second_difference(options, length):
    sites, _, y = reference.sample_data(0, size=30)
    model = bgp.Model(sites, kernel="matern52", **options)
    params = bgp.Params(length, 0.01, 1.0, np.zeros(len(model.coefficient_names)))

    def mean(points):
        return bgp.predict_at(model, y, params, points).mean()

    found = jax.jit(jax.jacfwd(jax.jacfwd(lambda x: mean(x[None])[0])))(sites[0])
    for direction in np.array([[1.0, 0.0], [0.6, 0.8]]):
        before, at, after = mean(sites[0] + 1e-4 * np.outer([-1, 0, 1], direction))
        assert direction @ found @ direction == pytest.approx(float(before - 2 * at + after) / 1e-8, rel=1e-4)
