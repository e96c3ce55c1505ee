"""The log densities and the evidence are those of `y`, so they compare across transforms and noise models."""

import numpy as np
import pytest
from examples import COVARIATE, SITES, Y
from scipy import integrate, stats

import bayesgp as bgp

AMOUNTS = 40 * np.exp(Y / 2)
U = np.array([-1.0, -2.0])
LOGGED, BOX_COX = (bgp.Model(SITES, COVARIATE, transform=name) for name in ("log", "box_cox"))


def test_the_likelihood_integrates_the_density_of_y_over_the_variance():
    model, errors = bgp.Model(SITES, trend="zero"), bgp.Model(SITES, trend="zero", noise_std=0.0, nugget=True)
    logs = np.linspace(-3, 3, 41)
    densities = [float(bgp.log_density(model, Y, bgp.Params(*np.exp([*U, log]), []))) for log in logs]
    assert bgp.log_likelihood(model, Y, U) == pytest.approx(np.log(integrate.trapezoid(np.exp(densities), logs)))
    assert bgp.log_likelihood(errors, Y, [*U, logs[20]]) == pytest.approx(densities[20])


def test_the_logarithm_is_box_cox_at_power_zero_and_no_transform_at_power_one():
    for model, power in ((LOGGED, 0.0), (bgp.Model(SITES, COVARIATE), 1.0)):
        expected = float(bgp.log_posterior(BOX_COX, AMOUNTS, U, power=power))
        assert bgp.log_posterior(model, AMOUNTS, U) == pytest.approx(expected, abs=1e-8)


def test_so_it_is_with_non_detects():
    below, y = AMOUNTS < 30, np.maximum(AMOUNTS, 30)
    log_scale = 2 * np.log(stats.gmean(y[~below]))  # of the variance under Box-Cox
    expected = float(bgp.log_posterior(BOX_COX, y, [*U, log_scale - 1], power=0.0, below=below))
    assert below.any() and bgp.log_posterior(LOGGED, y, [*U, -1], below=below) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("transform", [None, "log", "box_cox"])
def test_the_evidence_follows_the_unit_of_y_as_a_density_does(transform):
    model = bgp.Model(SITES, COVARIATE, transform=transform)
    grams, kilograms = (bgp.fit(model, unit * AMOUNTS, tol=1e-3).log_evidence for unit in (1000, 1))
    assert kilograms - grams == pytest.approx((len(Y) - 2) * np.log(1000), abs=2e-3)
