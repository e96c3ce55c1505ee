"""Bad flags and counts get an error that names their cause and their rows."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from refusals import FRAME, SITES, Y, changed, each, refused

import bayesgp as bgp

LOW, ROWS = np.median(Y) > Y, np.arange(30)
COUNTS = np.round(np.exp(Y + 0.5))
PRESENT = 1.0 * ~LOW
SOILS = pd.DataFrame({"depth": FRAME.depth, "soil": ["clay", "peat", "sand"] * 10})


def counts(y=COUNTS, covariates=None, **options):
    return lambda: bgp.fit(bgp.Model(SITES, covariates, **{"family": "poisson"} | options), y)


def censored(y=Y, covariates=None, options=None, **flags):
    return lambda: bgp.fit(bgp.Model(SITES, covariates, **options or {}), y, **flags)


def misaligned():
    bgp.fit(bgp.Model(FRAME[["east", "north"]]), Y, below=pd.Series(LOW)[::-1])


def too_many():
    sites = np.random.default_rng(0).random((2001, 2))
    bgp.fit(bgp.Model(sites), sites[:, 0], below=sites[:, 0] < 0.5)


def repeated():
    rows = np.r_[ROWS, np.flatnonzero(LOW)[0], np.flatnonzero(~LOW)[0]]
    bgp.fit(bgp.Model(SITES[rows]), Y[rows], below=LOW[rows])


def usual_size(u):
    return -((u - np.array([-1.0, -2.0])) ** 2).sum()


CASES = {
    "negative": (counts(changed(COUNTS, 4, -1.0)), "negative in rows 4 "),
    "fractional": (counts(changed(COUNTS, 7, 1.5)), "not a whole number in rows 7 ", "exposure"),
    "beyond trials": (counts(changed(PRESENT, 2, 9.0), family="binomial", trials=8), "larger than trials in rows 2 "),
    "no exposure": (counts(exposure=changed(np.ones(30), 5, 0.0)), "exposure is not positive in rows 5 "),
    "half a trial": (counts(family="binomial", trials=20.5), "trials is not a positive whole number (20.5)"),
    "short exposure": (counts(exposure=np.ones(29)), "exposure has 29 rows"),
    "stray exposure": (counts(family="binomial", exposure=2), 'exposure is for family="poisson"'),
    "stray trials": (counts(family="gaussian", trials=2), 'trials is for family="binomial"'),
    "unknown family": (counts(family="gamma"), "family", "poisson"),
    "all zero": (counts(0 * COUNTS), "all zero"),
    "all successes": (counts(1 + 0 * COUNTS, family="binomial"), "all equal to their trials"),
    "one count": (counts(1.0 * (ROWS == 3)), "Only 1 of the 30 counts are above zero"),
    "empty level": (counts(COUNTS * (ROWS > 2), pd.DataFrame({"wet": ROWS <= 2})), "'wet' separate", "rows 0, 1, 2 "),
    "empty first level": (
        counts((1 + COUNTS) * (ROWS % 3 > 0), SOILS),
        "'soil[clay]' separate",
        "rows 0, 3, 6,",
        '"same"',
    ),
    "censored first level": (censored(Y, SOILS, above=ROWS % 3 == 0), "'soil[clay]' separate"),
    "large and fractional": (counts(changed(COUNTS, 7, 1e7 + 0.5)), "not a whole number in rows 7 "),
    "separated": (counts(PRESENT, FRAME[["zinc"]], family="binomial", prior=lambda u: -u @ u), "'zinc' separate"),
    "censored level": (censored(Y, pd.DataFrame({"dry": LOW}), below=LOW), "'dry' separate", "all censored"),
    "numbers as flags": (censored(below=2 * LOW), "below must hold True or False"),
    "row numbers as flags": (censored(below=[0, 1]), "below has 2 rows"),
    "a limit as flag": (censored(above=0.5), "above must hold True or False", "limits themselves go in y"),
    "missing flag": (censored(below=pd.array([None, *LOW[1:]], "boolean")), "below", "missing"),
    "short flags": (censored(below=LOW[1:]), "below has 29 rows"),
    "misaligned flags": (misaligned, "indexes of below and sites disagree"),
    "flags unlike y": (censored(FRAME.zinc, below=pd.Series(LOW)[::-1]), "indexes of below and y disagree"),
    "no limit": (censored(np.where(ROWS == 2, np.nan, Y), below=ROWS < 9), "flagged rows 2 ", "limit there"),
    "loose prior": (counts(PRESENT, family="binomial", prior=lambda u: usual_size(u[:2])), "improper", "log variance]"),
    "both ways": (censored(below=ROWS < 3, above=ROWS == 1), "Rows 1 ", "both below and above"),
    "too few": (censored(below=ROWS > 1), "Too few uncensored values: 2 of 30"),
    "all equal": (censored(PRESENT, below=LOW), "uncensored values of y are all equal"),
    "repeated row": (repeated, "Repeated sites", f"rows ({np.flatnonzero(~LOW)[0]}, 31) "),
    "text": (censored(changed(Y, 3, "<0.5")), "'<0.5'", "below="),
    "zero limit": (censored(np.exp(Y) * ~LOW, options={"transform": "log"}, below=LOW), "no logarithm", "limit"),
    "too many": (too_many, "may have 2,000 rows", "neighbours=30", "max_sites=2002"),
    "flagged counts": (lambda: bgp.fit(bgp.Model(SITES, family="poisson"), COUNTS, below=LOW), 'family="poisson"'),
    "short prior": (censored(options={"prior": usual_size}, below=LOW), "log variance]", "prior(u[:-1])"),
    "long prior": (
        censored(options={"prior": lambda u: usual_size(u[:-1] + 0 * u[1:]) + u @ np.ones(3)}),
        "shape (2,)",
    ),
    "prior beyond u": (censored(options={"prior": lambda u: -jax.numpy.exp(u)[2]}), "beyond the end", "shape (2,)"),
    "prior far beyond u": (counts(prior=lambda u: -u[np.array([0, 3])].sum()), "beyond the end", "shape (3,)"),
    "prior without y": (lambda: bgp.log_prior(bgp.Model(SITES, family="poisson"), np.zeros(3)), "y=counts"),
    "point estimate": (lambda: bgp.maximum_likelihood(bgp.Model(SITES, family="poisson"), COUNTS), "posterior_mode"),
    "method": (censored(below=LOW, method="spectral"), "censored values", '"auto"'),
}


@each(CASES)
def test_the_error_names_the_cause(case):
    call, *phrases = case
    with refused(*phrases):
        call()


CENSORED_U = np.array([-1.0, -2.0, 0.0])


@pytest.mark.parametrize("kind", [int, "float32", "Int64", object])
def test_zeros_and_ones_are_flags(kind):
    found, expected = (
        bgp.log_likelihood(bgp.Model(SITES), Y, CENSORED_U, above=flags)
        for flags in (pd.Series(1 * LOW).astype(kind), LOW)
    )
    assert found == expected


def test_counts_and_trials_may_carry_rounding_error():
    def density(y, trials):
        return bgp.log_likelihood(bgp.Model(SITES, family="binomial", trials=trials), y, CENSORED_U)

    trials = np.maximum(COUNTS, ROWS + 1)
    shares = (COUNTS / trials).astype("float32")
    assert density(shares * trials - 1e-15, trials * 0.1 / 0.1 + 1e-12) == density(COUNTS, trials)


@pytest.mark.parametrize(("side", "limit"), [("below", 9999.0), ("above", -1e6)])
def test_a_limit_that_says_nothing_changes_nothing_and_one_in_conflict_is_named(side, limit):
    flags = {side: ROWS == 0}
    posterior = bgp.fit(bgp.Model(SITES, noise_ratio=0.1), changed(Y, 0, limit), **flags)
    without = bgp.fit(bgp.Model(SITES[1:], noise_ratio=0.1), Y[1:])
    np.testing.assert_allclose(*(bgp.predict(fit, SITES[:3]).mean() for fit in (posterior, without)), atol=0.02)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="Rows 0 .* far from all"):
        bgp.fit(bgp.Model(SITES), changed(Y, 0, -limit), **flags)


def test_a_prior_may_look_beyond_a_table_of_its_own():
    def prior(u):
        return jax.numpy.arange(9.0)[(u[0] + 20).astype(int)] + u[-1]

    assert bgp.log_prior(bgp.Model(SITES, prior=prior), [-17.0, 0.5]) == 3.5


def test_repeated_non_detects_are_named():
    rows = np.r_[ROWS, np.flatnonzero(LOW)[0]]
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=f"Rows {rows[-1]}, 30 .* repeat a site"),
    ):
        bgp.fit(bgp.Model(SITES[rows]), Y[rows], below=LOW[rows])


def test_a_fit_has_no_derivative():
    with pytest.raises(NotImplementedError, match="censored values or counts"):
        jax.grad(lambda y: bgp.fit(bgp.Model(SITES), y, below=LOW).log_evidence)(Y)


@pytest.mark.slow
def test_the_advice_works_when_followed():
    centre = np.log([0.3, 0.1, 1.0])
    presence = counts(PRESENT, family="binomial", prior=lambda u: -((u - centre) ** 2).sum() / 2)()
    chance = bgp.predict(presence, SITES).mean()
    assert presence.info.converged and chance[LOW].max() < chance[~LOW].mean()
    assert censored(options={"prior": lambda u: usual_size(u[:-1])}, below=pd.array(LOW, "boolean"))().info.converged


@pytest.mark.slow
def test_a_level_without_counts_fits_as_a_same_term():
    plots = pd.DataFrame(SITES, columns=["x", "y"]).assign(soil=SOILS.soil)
    kernel = bgp.Kernel("exponential", ("x", "y")) + bgp.Kernel("same", "soil")
    model = bgp.Model(plots, kernel=kernel, family="poisson", noise_ratio=0)
    posterior = bgp.fit(model, (1 + COUNTS) * (ROWS % 3 > 0), tol=0.05)
    rates = bgp.predict(posterior, plots).median()
    assert posterior.info.converged and rates[ROWS % 3 == 0].max() < 0.3 < rates[ROWS % 3 > 0].min()
