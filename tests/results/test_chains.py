"""A `Prediction` as a covariate, against a fine sum over its values and against textbook joint draws."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bayesgp as bgp
from bayesgp.results import averages, predictive

RNG = np.random.default_rng(2)
SITES, NEW = RNG.random((24, 2)), np.array([[0.5, 0.5], [0.55, 0.5], [0.1, 0.9], [1.1, 0.2]])
DEPTH, NEW_DEPTH = RNG.random(24), RNG.random(4)
FIRST = np.sin(5 * SITES[:, 0]) + 0.2 * RNG.normal(size=24)
SECOND = 0.8 * FIRST + 0.3 * DEPTH + 0.05 * RNG.normal(size=24)
PARAMS, LEVELS = bgp.Params(0.4, 0.1, 0.3, None), np.array([0.01, 0.2, 0.4, 0.5, 0.7, 0.95])
KINDS = {
    "plain": ({}, lambda z: z, {}),
    "log": ({"transform": "log"}, np.exp, {}),
    "count": ({"family": "poisson"}, lambda z: np.round(2 * np.exp(z)), {"exposure": 1}),
}


def predicted(kind, values, covariates=None, new=NEW, new_covariates=None, variance=0.3, sites=SITES):
    options, observed, more = KINDS[kind]
    model = bgp.Model(sites, covariates, **options)
    return bgp.predict_at(model, observed(values), PARAMS._replace(variance=variance), new, new_covariates, **more)


def chained(first="plain", second="plain", new=NEW):
    earlier = predicted(first, FIRST, new=new)
    return predicted(second, SECOND, KINDS[first][1](FIRST), new, earlier, variance=0.02)


def summed_over(earlier, later_at, is_count=False):
    """Return weights, and the later prediction at each of many values of the earlier one."""
    if is_count:
        values = np.arange(80.0)[:, None] + np.zeros(4)
        weights = earlier.pdf(values)
    else:
        scores = np.linspace(-3.8, 3.8, 200)
        values, weights = earlier.quantile(special.ndtr(scores)), stats.norm.pdf(scores)[:, None]
    later = later_at(np.tile(NEW, (len(values), 1, 1)), np.asarray(values))
    return weights / weights.sum(axis=0), later


def assert_is_the_mixture(chain, weights, later):
    quantiles = chain.quantile(LEVELS)
    assert_allclose(chain.cdf(quantiles), np.sum(weights * later.cdf(quantiles[:, None]), axis=1), atol=0.003)
    mean = np.sum(weights * later.mean(), axis=0)
    std = np.sqrt(np.sum(weights * (later.std() ** 2 + (later.mean() - mean) ** 2), axis=0))
    assert_allclose((chain.mean() - mean) / std, 0, atol=0.01)
    assert_allclose(chain.std(), std, rtol=0.03)


@pytest.mark.parametrize(
    ("first", "second"),
    [("plain", "plain"), ("log", "plain"), ("count", "plain"), ("plain", "log"), ("plain", "count")],
)
def test_the_mixture_over_the_first_prediction(first, second):
    def later_at(new, values):
        return predicted(second, SECOND, KINDS[first][1](FIRST), new, values, variance=0.02)

    assert_is_the_mixture(chained(first, second), *summed_over(predicted(first, FIRST), later_at, first == "count"))


@pytest.fixture(scope="module")
def posteriors():
    return bgp.fit(bgp.Model(SITES), FIRST), bgp.fit(bgp.Model(SITES[:14], FIRST[:14]), SECOND[:14])


def test_a_chain_of_three_fits(posteriors):
    middle = bgp.predict(posteriors[1], NEW, bgp.predict(posteriors[0], NEW))
    last = bgp.fit(bgp.Model(SITES[:12], SECOND[:12]), np.sin(SECOND[:12]) + 0.1 * DEPTH[:12], tol=1e-2)
    chain = pickle.loads(pickle.dumps(bgp.predict(last, NEW, middle)))
    assert_is_the_mixture(chain, *summed_over(middle, lambda new, values: bgp.predict(last, new, values)))
    assert_allclose(chain.average([0, 0, 1, 0]).cdf(chain.quantile(LEVELS)[:, 2]), LEVELS, atol=0.003)


def test_a_large_map_is_within_its_stated_error(posteriors, monkeypatch):
    cells = np.vstack([NEW, RNG.random((1000, 2))])
    small = bgp.predict(posteriors[1], NEW, bgp.predict(posteriors[0], NEW))
    monkeypatch.setattr(predictive, "_chunk_size", lambda *_: 600)
    large = bgp.predict(posteriors[1], cells, bgp.predict(posteriors[0], cells))
    assert np.abs(small.cdf(large.quantile(LEVELS)[:, :4]) - LEVELS[:, None]).max() < large.info.error < 0.02


def textbook_draws(new, count=40_000):
    """Draw the first response, and then the second given it, each by universal kriging."""

    def given(y, regressors, variance):
        among = np.exp(-np.linalg.norm(np.vstack([SITES, new])[:, None] - np.vstack([SITES, new]), axis=-1) / 0.4)
        among = variance * (among + 0.1 * np.eye(len(among)))
        gain = np.linalg.solve(among[:24, :24], among[:24, 24:])
        spread = np.linalg.inv(regressors.T @ np.linalg.solve(among[:24, :24], regressors))
        slopes = RNG.multivariate_normal(spread @ regressors.T @ np.linalg.solve(among[:24, :24], y), spread, count)
        errors = RNG.multivariate_normal(0 * new[:, 0], among[24:, 24:] - among[24:, :24] @ gain, count)
        return slopes, (y - slopes @ regressors.T) @ gain + errors

    level, rest = given(FIRST, np.ones((24, 1)), 0.3)
    first = level + rest
    slopes, rest = given(SECOND, np.column_stack([np.ones(24), FIRST]), 0.02)
    return slopes[:, :1] + slopes[:, 1:] * first + rest


@pytest.mark.parametrize(("second", "most_drawn"), [("plain", 40), ("log", 40), ("log", 20)])
def test_averages_are_joint_over_the_sites(second, most_drawn, monkeypatch):
    monkeypatch.setattr(averages, "_MOST_DRAWN", most_drawn)
    new, weights = 0.4 + 0.4 * RNG.random((40, 2)), 1 + RNG.random(40)
    total, totals = chained("plain", second, new).total(weights), KINDS[second][1](textbook_draws(new)) @ weights
    assert np.abs(total.cdf(np.quantile(totals, LEVELS)) - LEVELS).max() < 0.008 + total.info.error < 0.08
    assert_allclose(total.std(), totals.std(), rtol=0.04)


@pytest.mark.slow
def test_draws_are_joint_over_the_sites():
    draws, wanted = chained().sample(jax.random.key(0), 2**15), textbook_draws(NEW)
    assert_allclose(draws.mean(axis=0), wanted.mean(axis=0), atol=0.015)
    assert_allclose(np.cov(draws.T), np.cov(wanted.T), atol=0.008)
    assert_allclose(chained().covariance(), np.cov(wanted.T), atol=0.008)


@pytest.mark.slow
def test_under_jit_and_grad():
    def upper(new):
        return chained(new=new).quantile(0.9).sum()

    value, gradient = jax.jit(jax.value_and_grad(upper))(NEW)
    assert_allclose(value, upper(NEW), rtol=1e-8)
    assert_allclose(gradient[:, 0].sum(), (upper(NEW + [1e-5, 0]) - upper(NEW - [1e-5, 0])) / 2e-5, rtol=1e-4)


def test_a_site_that_both_observed_exactly_is_known():
    params = PARAMS._replace(noise_ratio=0.0)
    first = bgp.predict_at(bgp.Model(SITES, noise_ratio=0), FIRST, params, SITES[8:12])
    chain = bgp.predict_at(bgp.Model(SITES[:10], FIRST[:10], noise_ratio=0), SECOND[:10], params, SITES[8:12], first)
    assert_array_equal(chain.median()[:2], SECOND[8:10])
    assert_array_equal(chain.std() > 0, [False, False, True, True])


TABLE = pd.DataFrame({"soil": list("abc") * 8, "zinc": FIRST, "depth": DEPTH})


def test_columns_by_name_or_in_order():
    first, soil = predicted("plain", FIRST), list("cabb")
    chain = predicted("plain", SECOND, TABLE, NEW, {"depth": NEW_DEPTH, "soil": soil, "zinc": first})
    plugged = predicted("plain", SECOND, TABLE, NEW, {"depth": NEW_DEPTH, "soil": soil, "zinc": first.mean()})
    assert_allclose(chain.mean(), plugged.mean())
    assert (chain.std() > plugged.std()).all()
    assert_array_equal(predicted("plain", SECOND, TABLE, NEW, (soil, first, NEW_DEPTH)).std(), chain.std())


def test_a_grid_holds_the_other_covariates_and_its_holes_are_joined():
    sites, table = pd.DataFrame(SITES, columns=["x", "y"]), TABLE[["zinc", "depth"]]
    depth = xr.DataArray([[0.1, np.nan], [0.3, 0.4]], {"y": [0.2, 0.6], "x": [0.3, 0.5]})
    grid = xr.Dataset({"depth": depth})
    first = predicted(
        "plain", FIRST, table[["depth"]], grid.copy(data={"depth": depth.values.T}), sites=sites[["y", "x"]]
    )
    chain = predicted("plain", SECOND, table, grid, {"zinc": first}, sites=sites)
    assert_array_equal(np.isnan(chain.mean()), [[False, True], [True, False]])
    assert_allclose(chain.average().mean(), np.nanmean(chain.mean()))
    apart = predicted("plain", SECOND, table, grid.drop_vars("depth"), (first, depth), sites=sites)
    assert_array_equal(apart.std(), chain.std())


def test_a_map_is_drawn(posteriors):
    first = bgp.predict(posteriors[0], NEW)
    drawn = bgp.plot.mean_map(posteriors[1], NEW, first).collections[0].get_array()
    plt.close()
    assert_allclose(drawn, bgp.predict(posteriors[1], NEW, first).mean())


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (lambda first: (list("aaaa"), predicted("plain", FIRST, new=NEW[::-1]), NEW_DEPTH), "at other sites"),
        (lambda first: (list("aaaa"), predicted("plain", FIRST, new=NEW[:3]), NEW_DEPTH), "at other sites"),
        (lambda first: (list("aaaa"), first, first), "Only one covariate"),
        (lambda first: (first, NEW_DEPTH, NEW_DEPTH), "holds categories"),
        (lambda first: first, "a tuple with one for each"),
        (lambda first: {"zink": first}, "has 'zink'"),
        (lambda first: {"zinc": first, "soil": list("aaaa")}, "depth"),
        (lambda first: {"zinc": first, "soil": list("aaaa"), "depth": DEPTH}, "have the shapes"),
    ],
)
def test_refused_covariates(covariates, message):
    with pytest.raises(ValueError, match=message):
        predicted("plain", SECOND, TABLE, NEW, covariates(predicted("plain", FIRST)))


@pytest.mark.parametrize("form", [lambda first: first, lambda first: (first, DEPTH), lambda first: {"zinc": first}])
def test_a_model_refuses_a_prediction(form):
    with pytest.raises(ValueError, match="first response must be known wherever the second is"):
        bgp.Model(SITES, form(predicted("plain", FIRST, new=SITES)))
