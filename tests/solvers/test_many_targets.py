"""Over many targets an exact model takes the sequential sampler. Here it is made to do so for few, beside the truth."""

import jax
import numpy as np
import pytest
import reference
from examples import field

import bayesgp as bgp
from bayesgp.solvers import interface
from bayesgp.solvers.dense import solver

pytestmark = pytest.mark.usefixtures("optimised")

KEY = jax.random.key(0)
SITES, NEW_SITES = np.split(np.random.default_rng(0).random((630, 2)), [30])
NEW_SITES = np.vstack([NEW_SITES[2:], SITES[:1], NEW_SITES[2:3]])  # one is observed, and one comes twice
Y = field(SITES, 0)
WEIGHTS = np.stack([np.ones(600), NEW_SITES[:, 0] < 0.3])
CASES = {
    "plain": ({}, bgp.Params(0.2, 0.1, 1.3, None)),
    "known_mean": ({}, bgp.Params(0.2, 0.0, 1.3, [0.4])),
    "smooth_and_long": ({"kernel": "matern52", "trend": "linear"}, bgp.Params(3.0, 1e-4, 1.3, None)),
    "very_long": ({}, bgp.Params(1e6, 1e-7, 1.3, None)),
    "rotated": ({"anisotropic": True}, bgp.Params([0.5, 0.05], 0.1, 1.3, None, angle=30.0)),
    "nugget": ({"noise_std": np.linspace(0, 0.6, 30), "nugget": True}, bgp.Params(0.2, 0.3, 1.3, None)),
}


@pytest.fixture
def in_order(monkeypatch):
    def switch():
        monkeypatch.setattr(interface, "_MOST_EXACT_TARGETS", 100)
        monkeypatch.setattr(solver, "_MOST_PAIRS", 10)

    return switch


def prediction_for(case):
    options, params = CASES[case]
    return bgp.predict_at(bgp.Model(SITES, **options), Y, params, NEW_SITES, noise=False)


@pytest.mark.parametrize("case", CASES)
def test_an_average_has_the_exact_mean_and_nearly_the_exact_deviation(case, in_order):
    prediction = prediction_for(case)
    exact = prediction.average(WEIGHTS)
    in_order()
    found = prediction.average(WEIGHTS)
    np.testing.assert_allclose(found.mean(), exact.mean(), rtol=1e-9)
    np.testing.assert_allclose(found.std(), exact.std(), rtol=0.02)
    assert (found.std() != exact.std()).all()


def test_a_posterior_s_average_follows_the_exact_one(in_order):
    prediction = bgp.predict(bgp.fit(bgp.Model(SITES), Y), NEW_SITES, noise=False)
    quantiles = prediction.average().quantile(np.array([0.025, 0.2]))
    in_order()
    average = prediction.average()
    assert np.abs(average.cdf(quantiles) - np.array([0.025, 0.2])).max() < average.info.error < 0.004


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if case != "rotated"])  # averages check its order
def test_draws_have_the_exact_covariance(case, in_order):
    prediction = prediction_for(case)
    covariance, average, std = prediction.covariance(), prediction.average(), prediction.std() + 1e-6
    in_order()
    draws = prediction.sample(KEY, 6000)
    np.testing.assert_allclose((draws.mean(axis=0) - prediction.mean()) / std, 0, atol=0.06)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(std, std), 0, atol=0.08)
    assert reference.are_uniform(average.cdf(draws.mean(axis=1)))
    np.testing.assert_allclose(prediction.covariance(), covariance, atol=1e-12)


def without_screening(new_sites):
    """Under a smooth product with no noise, far sites still matter when the near ones are known."""
    sites = np.random.default_rng(2).random((150, 2))
    model = bgp.Model(sites, kernel="matern52", per_axis=True, noise_ratio=0)
    return bgp.predict_at(model, sites[:, 0], bgp.Params([1.0, 1.0], 0.0, 1.0, None), new_sites)


def test_a_sampler_that_fails_its_check_is_not_used(in_order):
    prediction = without_screening(NEW_SITES)
    exact = prediction.average().std(), prediction.sample(KEY, 2)
    in_order()
    assert prediction.average().std() == exact[0]
    np.testing.assert_array_equal(prediction.sample(KEY, 2), exact[1])


@pytest.mark.slow
def test_draws_are_refused_if_it_fails_on_too_many_sites_for_exact_ones():
    with pytest.raises(ValueError, match=r"deviations would be about \d+% off"):
        without_screening(np.random.default_rng(1).random((21_000, 2))).sample(KEY, 1)


@pytest.mark.slow
def test_draws_in_order_under_the_squared_exponential_stay_bounded():
    model, sites = bgp.Model(SITES, kernel="squared_exponential"), np.random.default_rng(1).random((21_000, 2))
    prediction = bgp.predict_at(model, Y, bgp.Params(0.06, 0.1, 1.0, None), sites, noise=False)
    assert 0.8 < ((prediction.sample(KEY, 8) - prediction.mean()) / prediction.std()).std() < 1.2


@pytest.mark.slow
def test_a_map_beyond_max_sites_is_drawn():
    prediction = bgp.predict(bgp.fit(bgp.Model(SITES), Y), np.random.default_rng(1).random((21_000, 2)))
    assert 0.9 < ((prediction.sample(KEY, 8) - prediction.mean()) / prediction.std()).std() < 1.1
