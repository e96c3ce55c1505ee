"""Leaving out groups gives what a user would get by fitting the other rows and predicting."""

import jax
import numpy as np
import pandas as pd
import pytest
from examples import field, slow_if
from refusals import refused
from scipy import special, stats

import bayesgp as bgp

RNG = np.random.default_rng(5)
SITES, HEIGHT, ERRORS = RNG.random((36, 2)), RNG.normal(size=36), RNG.uniform(0.1, 0.5, 36)
Y, NAMES = field(SITES, 0) + HEIGHT / 2, np.tile(["north", "south", "east"], 12)
TRIALS = RNG.integers(5, 40, 36)
SUCCESSES, LIMIT = RNG.binomial(TRIALS, special.expit(Y)), np.quantile(Y, 0.3)

CASES = {
    "plain": ({}, Y, {}),
    "errors": ({"noise_std": ERRORS, "nugget": False}, Y, {}),
    "box_cox": ({"transform": "box_cox", "kernel": ("exponential", "matern32")}, np.exp(Y / 2), {}),
    "limits": ({"noise_ratio": 0.1}, np.maximum(Y, LIMIT), {"below": Y < LIMIT}),
    "counts": ({"family": "binomial", "trials": TRIALS, "noise_ratio": 0.1}, SUCCESSES, {}),
    "neighbours": ({"neighbours": 2}, Y, {}),
}


@pytest.mark.usefixtures("approximate_even_if_few")
@pytest.mark.parametrize("name", slow_if(lambda name: name not in ("plain", "errors"), CASES))
def test_a_group_is_predicted_from_the_others(name):
    options, y, flags = CASES[name]

    def fitted(rows):
        own = {key: value[rows] if isinstance(value, np.ndarray) else value for key, value in options.items()}
        return bgp.fit(bgp.Model(SITES[rows], HEIGHT[rows], **own), y[rows], **jax.tree.map(lambda a: a[rows], flags))

    found, held = bgp.loo(fitted(slice(None)), groups=NAMES), NAMES == "south"
    errors = {"noise_std": ERRORS[held]} if "noise_std" in options else {}
    prediction = bgp.predict(fitted(~held), SITES[held], HEIGHT[held], **errors)
    mean, cdf, density = prediction.mean(), prediction.cdf(y[held]), prediction.pdf(y[held])
    if flags:
        cdf, density = np.where(flags["below"][held], [cdf / 2, cdf], [cdf, density])
    if "trials" in options:
        law = stats.binom(TRIALS[held], prediction.quantile(np.arange(0.00025, 1, 0.0005)))
        density, mean = law.pmf(y[held]).mean(axis=0), mean * TRIALS[held]
        cdf = law.cdf(y[held]).mean(axis=0) - density / 2
    np.testing.assert_allclose(found.mean[held], mean, rtol=2e-3)
    np.testing.assert_allclose(found.cdf[held], cdf, atol=1e-3)
    np.testing.assert_allclose(found.log_density[held], np.log(density), atol=1e-2)
    assert found.info.converged


def test_labels_of_any_kind_give_the_same_groups():
    posterior = bgp.fit(bgp.Model(SITES), Y, tol=1e-2)
    numbers = np.arange(36) % 3
    expected = bgp.loo(posterior, groups=numbers)
    dates, pairs = np.datetime64("2020-01-01") + numbers, pd.DataFrame({"a": numbers > 0, "b": numbers > 1})
    spelt_alike = pd.Series([101, "101", "102"] * 12, dtype=object)
    for labels in (list(NAMES), pd.Series(NAMES, dtype="category"), dates, pairs, spelt_alike, 2**60 + numbers):
        np.testing.assert_array_equal(bgp.loo(posterior, groups=labels).cdf, expected.cdf)


@pytest.mark.parametrize("level", ["chalk", "sand"])  # the reference, and one with a column of its own
def test_a_level_that_one_group_holds_is_named(level):
    soil = np.where((NAMES == "north") & (np.arange(36) < 15), level, ["loam", "peat"] * 18)
    posterior = bgp.fit(bgp.Model(SITES, pd.DataFrame({"height": HEIGHT, "soil": soil})), Y, tol=1e-2)
    with refused("Without group north", f"'soil[{level}]'", "Merge"):
        bgp.loo(posterior, groups=NAMES)


def test_bad_groups_are_refused():
    frame = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "name": NAMES, "is_east": NAMES == "east"})
    posterior = bgp.fit(bgp.Model(frame[["x", "y"]], frame[["is_east"]]), Y, tol=1e-2)
    for labels, *phrases in (
        (NAMES[1:], "groups has 35 rows"),
        (frame.name[::-1], "indexes of groups and sites disagree"),
        (frame.name.where(frame.index != 4), "missing labels", "4"),
        (np.zeros(36), "one label only"),
        ("name", "one label for each site"),
        (NAMES, "Without group east", "collinear"),
    ):
        with refused(*phrases):
            bgp.loo(posterior, groups=labels)
    with refused("outside jit"):
        jax.jit(lambda posterior: bgp.loo(posterior, groups=NAMES))(posterior)
