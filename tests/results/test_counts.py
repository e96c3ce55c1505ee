"""Predicted counts and totals, against sums over a fine grid of rates and against joint draws."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bayesgp as bgp
from bayesgp.gp.families import Normal
from bayesgp.results import averages, predictive
from bayesgp.results.counts import Count
from bayesgp.results.distribution import apply
from bayesgp.results.laws import Logarithm, Logit, Mixture

RNG = np.random.default_rng(3)
SITES, NEW = RNG.random((20, 2)), RNG.random((3, 2))
Y = RNG.binomial(12, special.expit(2 * np.sin(5 * SITES[:, 0])))
PARAMS, EFFORT, KEY = bgp.Params(0.3, 0.2, 0.8, [0.5]), np.array([1.0, 7.0, 40.0]), jax.random.key(0)
LEVELS = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
FAMILIES = ["poisson", "binomial"]


def predicted(family, new=NEW, effort=EFFORT, **options):
    model = bgp.Model(SITES, family=family, trials=12 if family == "binomial" else None)
    return bgp.predict_at(model, Y, PARAMS, new, **{"exposure" if family == "poisson" else "trials": effort}, **options)


def given(family, effort, z):
    return stats.poisson(effort * np.exp(z)) if family == "poisson" else stats.binom(effort, special.expit(z))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("centre", "width", "effort"), [(0, 0.01, 3), (-9, 0.5, 1), (-1, 1, 30), (2, 6, 1), (-2, 0.4, 1e5), (3, 0.3, 10)]
)
def test_the_law_of_a_count_whatever_the_widths(family, centre, width, effort):
    weights, location, scale = np.array([0.7, 0.3]), centre + width * np.array([0, 1]), width * np.array([1, 2])
    law = Mixture(weights[None], location[None], scale[None], Normal())
    count = Count(law, Logarithm() if family == "poisson" else Logit(), effort=np.full(1, effort * 1.0))
    z = centre + width * np.linspace(-16, 16, 20_001)[:, None]
    mass = stats.norm.pdf(z, location, scale) @ weights * (z[1] - z[0])
    quantiles = apply(count, "quantile", LEVELS[:, None])[:, 0]
    counts = np.unique([0, 1, 2, *quantiles[quantiles < 1e5]])
    wanted = given(family, effort, np.clip(z, -100, 100))
    assert_allclose(apply(count, "pdf", counts[:, None])[:, 0], mass @ wanted.pmf(counts), rtol=1e-4, atol=1e-12)
    assert_allclose(apply(count, "cdf", counts[:, None])[:, 0], mass @ wanted.cdf(counts), atol=2e-5)
    assert (apply(count, "cdf", quantiles[:, None])[:, 0] >= LEVELS).all()
    assert (apply(count, "cdf", quantiles[:, None] * (1 - 1e-9) - 1)[:, 0] < LEVELS).all()
    if family == "binomial":
        mean = mass @ wanted.mean()
        std = np.sqrt(mass @ (wanted.var() + (wanted.mean() - mean) ** 2))
        assert_allclose(apply(count, "moments", np.zeros((1, 1))), [mean, std], rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_moments_and_totals_agree_with_the_probabilities(family):
    prediction, counts = predicted(family), np.arange(6000.0)[:, None]
    chances = np.asarray(prediction.pdf(counts))
    mean = np.sum(counts * chances, axis=0)
    assert_allclose(chances.sum(axis=0), 1, atol=1e-4)
    assert_allclose(prediction.mean(), mean, rtol=2e-3)
    assert_allclose(prediction.std() ** 2, np.sum((counts - mean) ** 2 * chances, axis=0), rtol=0.03)
    last = prediction.total([0, 0, 1])
    assert_allclose(last.cdf(counts[:40] + 0.5)[:, 0], np.cumsum(chances[:40, 2]), atol=0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_ends_of_a_count(family):
    prediction = predicted(family)
    assert not np.any(prediction.pdf([[-1], [0.5], [np.inf]]))
    assert_array_equal(prediction.cdf([[-0.5], [np.inf]]), [[0] * 3, [1] * 3])
    assert_array_equal(prediction.cdf(0.5), prediction.cdf(0))
    assert_array_equal(prediction.quantile([0, 1]), [[0] * 3, EFFORT if family == "binomial" else [np.inf] * 3])


def test_a_map_of_counts_is_stored_chunked_and_labelled(monkeypatch):
    new = pd.DataFrame(np.vstack([NEW, [np.nan, 0]]), index=list("abcd"))
    effort = pd.Series([*EFFORT, np.nan], new.index)
    whole = predicted("poisson", new, effort)
    monkeypatch.setattr(predictive, "_chunk_size", lambda *_: 2)
    for prediction in (whole, predicted("poisson", new, effort)):
        frame = pickle.loads(pickle.dumps(prediction)).to_frame()
        assert_array_equal(frame["upper"], [*predicted("poisson").quantile(0.975), np.nan])


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("poisson", {"effort": [1, 0, 1]}, "exposure must be positive"),
        ("poisson", {"effort": [1, 2]}, r"exposure has shape \(2,\)"),
        ("binomial", {"effort": 2.5}, "trials must be a positive whole number"),
        ("poisson", {"trials": 3}, 'trials is for family="binomial"'),
    ],
)
def test_bad_efforts(family, options, message):
    with pytest.raises(ValueError, match=message):
        predicted(family, **options)


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_total_is_the_average_times_the_sum_of_the_weights(transform):
    prediction = bgp.predict_at(bgp.Model(SITES, transform=transform), Y + 1.0, PARAMS, NEW)
    weights = np.array([[1.0, 2.0, 4.0], [0.0, 3.0, 0.0]])
    assert_allclose(
        prediction.total(weights).quantile(LEVELS), prediction.average(weights).quantile(LEVELS) * np.array([7, 3])
    )
    assert_allclose(prediction.total().std(), 3 * prediction.average().std(), strict=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_thinned_total_of_counts_keeps_their_scatter(family, monkeypatch):
    prediction = predicted(family, 0.4 + 0.1 * RNG.random((96, 2)), 1)
    whole = prediction.total()
    monkeypatch.setattr(averages, "_MOST_DRAWN", 24)
    thinned = prediction.total()
    assert_allclose([thinned.mean(), thinned.std()], [whole.mean(), whole.std()], rtol=0.03)


@pytest.mark.slow
def test_draws_of_counts_and_results_under_jit_and_grad():
    def results(exposure):
        prediction = predicted("poisson", effort=exposure)
        return prediction.quantile(0.9), prediction.sample(KEY, 8000), prediction.total().median(), prediction.cdf(3)

    for found, wanted in zip(jax.jit(results)(EFFORT), results(EFFORT), strict=True):
        assert_allclose(found, wanted, rtol=1e-8)

    prediction, draws = predicted("poisson"), np.asarray(results(EFFORT)[1])
    assert_array_equal(draws, draws.round())
    assert_allclose(np.mean(draws <= prediction.median(), axis=0), prediction.cdf(prediction.median()), atol=0.02)
    total = prediction.total([9.3, 3.1, 1])
    assert_allclose(total.cdf(np.quantile(draws @ [9.3, 3.1, 1], LEVELS)), LEVELS, atol=0.025)

    def score(exposure):
        return predicted("poisson", effort=exposure).pdf(2)[0]

    assert_allclose(jax.grad(score)(1.0), (score(1.001) - score(0.999)) / 0.002, rtol=1e-4)
