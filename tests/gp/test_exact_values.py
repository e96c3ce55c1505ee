"""Values that have no noise are interpolated."""

import numpy as np
import pytest
from examples import COVARIATE, ERRORS, RAIN, SITES, Y

import bayesgp as bgp


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {"noise_ratio": 0}),
        (Y, {"noise_std": 0, "nugget": False}),
        (RAIN, {"noise_ratio": 0, "transform": "box_cox", "kernel": "matern"}),
    ],
)
def test_without_noise_an_observed_site_has_its_value_and_no_width(y, options):
    posterior = bgp.fit(bgp.Model(SITES, COVARIATE, **options), y)
    prediction = bgp.predict(posterior, SITES, COVARIATE)
    for values in (prediction.mean(), *prediction.interval()):
        np.testing.assert_array_equal(values, y)
    np.testing.assert_array_equal(prediction.std(), 0)
    # That is the limit from nearby, and not only a special case.
    np.testing.assert_allclose(bgp.predict(posterior, SITES + 1e-12, COVARIATE).interval(), [y, y], atol=1e-3)


def test_only_the_rows_with_no_error_are_interpolated():
    std = bgp.predict(bgp.fit(bgp.Model(SITES, COVARIATE, noise_std=ERRORS, nugget=False), Y), SITES, COVARIATE).std()
    assert std[0] == 0
    assert ((std[1:] > 0) & (std[1:] < ERRORS[1:])).all()


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern52"])
def test_a_smooth_kernel_without_noise_interpolates_and_says_what_is_uncertain(kernel):
    sites = np.linspace(0, 1, 30)
    with pytest.warns(bgp.ConvergenceWarning, match="still interpolate.*the length, the variance"):
        posterior = bgp.fit(bgp.Model(sites, kernel=kernel, noise_ratio=0), np.sin(3 * sites))
    np.testing.assert_array_equal(bgp.predict(posterior, sites).mean(), np.sin(3 * sites))
    between = (sites[1:] + sites[:-1]) / 2
    lower, upper = bgp.predict(posterior, between).interval()
    assert ((lower < np.sin(3 * between)) & (np.sin(3 * between) < upper)).all()
    assert (upper - lower < np.abs(np.diff(np.sin(3 * sites))).max() / 100).all()


def test_rounding_costs_a_smooth_interpolant_no_more_than_half_of_its_digits():
    sites, between = np.linspace(0, 1, 30), np.linspace(0.01, 0.99, 17)
    model = bgp.Model(sites, kernel="squared_exponential", noise_ratio=0)
    prediction = bgp.predict_at(model, np.sin(3 * sites), bgp.Params(0.7, 0.0, 1.0, None), between)
    np.testing.assert_allclose(prediction.mean(), np.sin(3 * between), rtol=0, atol=1e-7)
