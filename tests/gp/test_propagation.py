"""Tilted moments against adaptive quadrature, and expectation propagation against cases with a closed form."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from bayesgp.gp.latent import NaturalParameters, propagate
from bayesgp.gp.outcomes import Binomial, Censored, Normals, Poisson, tilt


def poisson(count):
    return Poisson.of(np.array([count])), lambda t: stats.poisson.logpmf(count, (count + 0.5) * np.exp(t))


def binomial(count, trials):
    odds = np.log((count + 0.5) / (trials - count + 0.5))

    def log_probability(t):
        return np.log(special.comb(trials, count)) + count * (odds + t) - trials * np.logaddexp(0, odds + t)

    return Binomial.of(np.array([count]), np.array([trials])), log_probability


COUNTS = {"none": poisson(0.0), "few": poisson(3.0), "many": poisson(5e3), "all": binomial(4.0, 4.0)}
COUNTS |= {"some": binomial(30.0, 200.0)}


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize(("mean", "variance"), [(0.3, 0.5), (-4.0, 60.0), (6.0, 0.01), (-9.0, 1e-4), (25.0, 9.0)])
def test_a_count_tilts_a_normal_as_a_fine_grid_says(name, mean, variance):
    outcomes, log_probability = COUNTS[name]
    found = tilt(outcomes, Normals(np.array([mean]), np.array([variance])), np.zeros(1))
    t = found.mean + np.sqrt(found.variance) * np.linspace(-25, 25, 20_001)
    logs = log_probability(t) + stats.norm.logpdf(t, mean, np.sqrt(variance))
    weights = special.softmax(logs)
    centre = weights @ t
    spread, third, fourth = (weights @ (t - centre) ** power for power in (2, 3, 4))
    assert found.log_mass == pytest.approx(special.logsumexp(logs) + np.log(t[1] - t[0]), abs=2e-4)
    assert found.mean == pytest.approx(centre, abs=2e-4 * np.sqrt(spread))
    assert found.variance == pytest.approx(spread, rel=5e-4)
    assert (found.skewness[0], found.kurtosis[0]) == pytest.approx(
        (third / spread**1.5, fourth / spread**2 - 3), abs=2e-3
    )


@pytest.mark.parametrize("mean", [-12.0, -1.0, 0.4, 7.0, 30.0])
def test_a_limit_truncates_a_normal(mean):
    found = tilt(Censored(np.array([-1.0, 1.0]), 0.0), Normals(np.array([mean, -mean]), np.full(2, 4.0)), np.zeros(2))
    law = stats.truncnorm(-np.inf, -mean / 2, mean, 2)
    np.testing.assert_allclose(found.log_mass, special.log_ndtr(-mean / 2), atol=1e-7)
    np.testing.assert_allclose(found.mean, [law.mean(), -law.mean()], atol=1e-6)
    np.testing.assert_allclose(found.variance, law.var(), rtol=1e-5)


@pytest.mark.parametrize(("name", "mean", "variance"), [("none", 0.5, 1e-6), ("few", -1.0, 2.0), ("many", 0.1, 0.04)])
def test_the_mid_cdf_of_a_count(name, mean, variance):
    outcomes, _ = COUNTS[name]
    count, normals = outcomes.count.item(), Normals(np.array([mean]), np.array([variance]))
    t = mean + np.sqrt(variance) * np.linspace(-8, 8, 4001)
    law = stats.poisson((count + 0.5) * np.exp(t))
    expected = integrate.trapezoid((law.cdf(count) - law.pmf(count) / 2) * stats.norm.pdf(t, mean, variance**0.5), t)
    found = outcomes.mid_cdf(normals, np.exp(tilt(outcomes, normals, np.zeros(1)).log_mass))
    assert found == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(("count", "correlation"), [(2, 0.9), (12, 0.5)])
def test_the_correction_closes_most_of_the_gap_to_an_orthant_probability(count, correlation):
    covariance = correlation + (1 - correlation) * np.eye(count)
    precision, zeros = np.linalg.inv(covariance), np.zeros((1, count))
    found = propagate(NaturalParameters(precision, zeros), Censored(np.ones(count), zeros))
    mean = found.marginals.mean[0]
    estimate = found.log_volume[0] - (mean @ precision @ mean + np.linalg.slogdet(covariance)[1]) / 2
    exact = np.log(1 / 4 + np.arcsin(correlation) / (2 * np.pi) if count == 2 else 1 / (count + 1))
    assert found.unresolved == 0
    assert abs(estimate - exact) < 0.05
    assert abs(estimate + found.correction[0] - exact) < 0.5 * abs(estimate - exact)


def test_many_variables_that_are_almost_one_converge():
    zeros = np.zeros((1, 60))
    density = NaturalParameters(np.linalg.inv(1 + 1e-6 * np.eye(60)), zeros)
    assert propagate(density, Censored(np.ones(60), zeros)).unresolved == 0
