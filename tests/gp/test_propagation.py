"""Tilted moments against adaptive quadrature, and expectation propagation against cases with a closed form."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayesgp as bgp
from bayesgp.gp import propagation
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
    spread, third = (weights @ (t - centre) ** power for power in (2, 3))
    assert found.log_mass == pytest.approx(special.logsumexp(logs) + np.log(t[1] - t[0]), abs=2e-4)
    assert found.mean == pytest.approx(centre, abs=2e-4 * np.sqrt(spread))
    assert found.variance == pytest.approx(spread, rel=5e-4)
    assert found.skewness == pytest.approx(third / spread**1.5, abs=2e-3)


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


def log_orthant_probability(count, noise_ratio):
    """All the values lie above zero, at sites that the length makes as good as one. Far away, some are measured."""
    sites, y = np.r_[1e-9 * np.arange(count), 1e3, 2e3, 3e3], np.r_[np.zeros(count), 0.5, -1.0, 2.0]
    model, params = bgp.Model(sites, trend="zero"), bgp.Params(1.0, noise_ratio, 1.0, [])
    measured = stats.norm.logpdf(y[count:], scale=np.sqrt(1 + noise_ratio)).sum()
    return float(bgp.log_density(model, y, params, above=y == 0)) - measured


def test_the_evidence_is_close_to_an_orthant_probability():
    assert log_orthant_probability(2, 1 / 9) == pytest.approx(np.log(1 / 4 + np.arcsin(0.9) / (2 * np.pi)), abs=0.05)
    assert log_orthant_probability(12, 1.0) == pytest.approx(-np.log(13), abs=0.05)


def test_many_variables_that_are_almost_one_converge(monkeypatch):
    found = log_orthant_probability(60, 1e-6)
    monkeypatch.setattr(propagation, "_MOST_SWEEPS", 2 * propagation._MOST_SWEEPS)
    assert log_orthant_probability(60, 1e-6) == found < np.log(1 / 2)
