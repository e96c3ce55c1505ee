"""What only a transform brings: a power to integrate, a mass at zero, and moments with cut tails."""

import numpy as np
import pytest
import reference
from examples import COVARIATE, RAIN, SITES, SKEWED
from variant_reference import TAIL

import bayesgp as bgp

TOL = 1e-4


def test_leave_one_out_converges_where_an_outlier_moves_the_power():
    assert bgp.loo(bgp.fit(bgp.Model(SITES, COVARIATE, transform="box_cox"), SKEWED)).info.converged


def test_a_prediction_warns_if_no_rule_for_the_power_will_do():
    sites, covariate, y = reference.sample_data(1, size=8, noise=0.05)
    posterior = bgp.fit(bgp.Model(sites, covariate, transform="box_cox"), np.exp(2 * y), tol=1e-5)
    assert bgp.predict(posterior, sites + 0.01, covariate).info.converged
    with pytest.warns(bgp.ConvergenceWarning, match="as the power varies"):
        assert not bgp.predict(posterior, sites, np.linspace(-8, 8, 8)).info.converged


def test_moments_hold_at_an_observed_site_where_the_density_has_a_spike():
    prediction = bgp.predict(bgp.fit(bgp.Model(SITES, COVARIATE, transform="log"), SKEWED), SITES[:4], COVARIATE[:4])
    levels = TAIL + (1 - 2 * TAIL) * (1 - np.cos(np.pi * (np.arange(400) + 0.5) / 400)) / 2
    quantiles, weights = np.asarray(prediction.quantile(levels)), np.sqrt((levels - TAIL) * (1 - TAIL - levels))
    mean = np.average(quantiles, axis=0, weights=weights)
    std = np.sqrt(np.average((quantiles - mean) ** 2, axis=0, weights=weights))
    assert np.abs((prediction.mean() - mean) / std).max() < 3 * TOL
    np.testing.assert_allclose(prediction.std(), std, rtol=10 * TOL)


def test_a_prediction_that_is_all_at_zero_has_moments_of_zero():
    model = bgp.Model(SITES, COVARIATE, transform="box_cox")
    params = bgp.Params(0.1, 0.1, 1.0, [1.0, 1.0], power=1.0)
    prediction = bgp.predict_at(model, RAIN, params, [[5.0, 5.0]], [-20.0])
    np.testing.assert_allclose([prediction.mean(), prediction.std()], 0, atol=1e-6)


def test_box_cox_puts_no_mass_below_zero():
    dry = RAIN == 0
    posterior = bgp.fit(bgp.Model(SITES, COVARIATE, transform="box_cox"), RAIN)
    prediction = bgp.predict(posterior, SITES[dry] + 0.01, COVARIATE[dry])
    assert (prediction.cdf(0.0) > 0.05).all()
    assert (prediction.cdf(-1e-9) == 0).all()
    assert (prediction.quantile(0.01) == 0).all()
