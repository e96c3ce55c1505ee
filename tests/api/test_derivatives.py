"""The table of derivatives in docs/api.md is true, and each derivative is held to central differences."""

import functools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import bayesgp as bgp
from bayesgp import Kernel
from bayesgp.gp.model import unchecked_model

RANDOM = np.random.default_rng(4)
SIZE = 28
SITES, NEW, NEW_COVARIATE = RANDOM.random((SIZE, 2)), np.array([[0.3, 0.6], [1.1, 0.2]]), np.array([0.5, -1.0])
COVARIATE, ERRORS = RANDOM.normal(size=SIZE), RANDOM.uniform(0.1, 0.3, SIZE)
Y = 4 + np.sin(5 * SITES[:, 0]) + np.cos(3 * SITES[:, 1]) + 0.3 * COVARIATE + 0.2 * RANDOM.normal(size=SIZE)
NUDGES = RANDOM.normal(size=(3, SIZE))
U, PARAMS, KEY = np.array([-1.0, 0.0]), bgp.Params(0.4, None, 1.0, np.array([4.0, 0.3])), jax.random.key(0)
COLUMNS = ("`y`", "sites", "covariates", "`noise_std`", "a prior's arrays", "new sites")
STILL = np.zeros(len(COLUMNS))


def normal(centre, u):
    return -jnp.sum((u - centre) ** 2) / 2


class Inputs(NamedTuple):
    model: bgp.Model
    y: jax.Array
    new: jax.Array


def moved(moves, *, errors=None, centre=None, **options):
    """Each of the `moves` changes the array of one column, in some direction.

    The sites move little, since a prediction bends sharply as they near a new site, and a difference would miss that.
    """
    in_y, in_sites, in_covariate, in_errors, in_prior, in_new = moves
    if errors is not None:
        options = {"noise_std": errors * (1 + in_errors * (1 + NUDGES[2] / 3)), "nugget": False} | options
    if centre is not None:
        options["prior"] = Partial(normal, centre + in_prior)
    model = bgp.Model(
        SITES + in_sites * SITES**2 * np.array([0.3, -0.1]), COVARIATE + in_covariate * NUDGES[1] / 2, **options
    )
    return Inputs(model, Y + in_y * NUDGES[0] / 5, NEW + in_new * np.array([0.1, -0.06]))


def of_a_fit(model, y, new, tol=None):
    posterior = bgp.fit(model, y, tol=tol)
    prediction = bgp.predict(posterior, new, NEW_COVARIATE)
    positive = [posterior.length.median(), posterior.variance.quantile(0.25)]
    positive += [] if posterior.noise_ratio is None else [posterior.noise_ratio.quantile(0.75)]
    return {
        "`log_evidence`": posterior.log_evidence / 5,
        "marginals": jnp.hstack([*map(jnp.log, positive), 5 * posterior.coefficients.quantile(0.9)[1]]),
        "`predict`": 3 * jnp.hstack([prediction.quantile(0.9), prediction.covariance()[0]]),
    }


def slopes_and_differences(function, step, columns=COLUMNS):
    """Both are dictionaries of arrays with a last axis for these columns."""
    units = np.eye(len(COLUMNS))[np.isin(COLUMNS, columns)]
    with jax.enable_x64(True):
        sides = [[function(sign * step * unit) for sign in (1, -1)] for unit in units]
        differences = {row: np.stack([(a[row] - b[row]) / (2 * step) for a, b in sides], -1) for row in sides[0][0]}
        slopes = jax.jit(jax.jacfwd(lambda moves: function(moves @ units)))(np.zeros(len(units)))
        return jax.tree.map(np.asarray, slopes), differences


def read_table():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    section = page.split("## Derivatives")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    assert tuple(header[1:]) == COLUMNS
    return {row[0]: row[1:] for row in rows}


TABLE = read_table()
WITH_EVERY_ARRAY = functools.partial(moved, errors=ERRORS, centre=U + 0.5)


def offered(moves):
    model, y, new = WITH_EVERY_ARRAY(moves)
    return of_a_fit(model, y, new) | {
        "`log_posterior`": bgp.log_posterior(model, y, U),
        "`predict_at`": bgp.predict_at(model, y, PARAMS, new, NEW_COVARIATE).quantile(0.9),
        "`simulate`": bgp.simulate(KEY, model, PARAMS),
    }


REFUSED = {
    "`fit` with `neighbours`": lambda model, y, new: bgp.fit(model, y).log_evidence,
    "`posterior_mode`": lambda model, y, new: bgp.posterior_mode(model, y).u,
    "`maximum_likelihood`": lambda model, y, new: bgp.maximum_likelihood(model, y).params.length,
    "`loo`": lambda model, y, new: bgp.loo(bgp.fit(model, y)).cdf,
    "a posterior's draws": lambda model, y, new: bgp.fit(model, y).sample(KEY, 1).length,
    "a prediction's draws": lambda model, y, new: bgp.predict(bgp.fit(model, y), new, NEW_COVARIATE).sample(KEY, 1),
}


@pytest.mark.slow
def test_the_derivatives_that_the_table_offers_match_differences():
    slopes, differences = slopes_and_differences(offered, 0.02)
    assert slopes.keys() == TABLE.keys() - REFUSED.keys()
    for row, found in slopes.items():
        np.testing.assert_allclose(found, differences[row], rtol=5e-3, atol=2e-3, err_msg=row)
        sizes = np.abs(found).reshape(-1, len(COLUMNS)).max(axis=0)
        assert ["yes" if size > 1e-3 else "–" if size == 0 else "?" for size in sizes] == TABLE[row]


@pytest.mark.slow
@pytest.mark.usefixtures("approximate_even_if_few")
@pytest.mark.parametrize("row", REFUSED)
def test_the_derivatives_that_the_table_refuses_raise(row):
    def along(column, move):
        moves = [move if k == column else 0.0 for k in range(len(COLUMNS))]
        model, y, new = WITH_EVERY_ARRAY(moves)
        if "neighbours" in row:  # they are found in concrete sites, so the arrays move only afterwards
            still = WITH_EVERY_ARRAY(STILL, neighbours=4).model
            arrays = {name: getattr(model, name) for name in ("sites", "covariates", "noise_std", "prior")}
            model = unchecked_model(vars(still) | arrays)
        return REFUSED[row](model, y, new).sum()

    assert set(TABLE[row][:-1]) == {"raises"}
    for column in np.flatnonzero(np.equal(TABLE[row], "raises")):
        with jax.enable_x64(True), pytest.raises(NotImplementedError, match="no derivative"):
            jax.eval_shape(jax.grad(functools.partial(along, column)), 0.0)


# The options, the fit's tol, the step, and the error allowed. A difference errs by about three tol over the step.
CASES = {
    "the reference prior": ({"kernel": "matern52", "trend": "linear"}, 1e-6, 0.004, 3e-3),
    "two lengths": ({"per_axis": True}, 1e-4, 0.04, 1e-2),
    "a sum": (
        {"kernel": Kernel("matern52") + Kernel("exponential"), "centre": np.array([0, -2, 0, -2])},
        1e-2,
        0.2,
        0.08,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_fit_has_its_derivatives_whatever_its_engine(case):
    options, tol, step, allowed = CASES[case]
    lacking = {"`noise_std`"} if "centre" in options else {"`noise_std`", "a prior's arrays"}
    columns = [column for column in COLUMNS if column not in lacking]
    slopes, differences = slopes_and_differences(lambda moves: of_a_fit(*moved(moves, **options), tol), step, columns)
    for row, found in slopes.items():
        np.testing.assert_allclose(found, differences[row], rtol=allowed, atol=allowed, err_msg=row)
        assert np.abs(found).max() > 5 * allowed, row


@pytest.mark.slow
def test_a_bound_that_moves_gives_nan_and_one_that_stays_does_no_harm():
    def truncated(centre, bound, u):
        return jnp.where(u[0] < bound, normal(centre, u), -jnp.inf)

    def evidence(centre, bound):
        return bgp.fit(bgp.Model(SITES, noise_ratio=0.1, prior=Partial(truncated, centre, bound)), Y).log_evidence

    with jax.enable_x64(True):
        in_centre, in_bound = jax.jit(jax.grad(evidence, (0, 1)))(-1.0, -0.5)
        assert in_centre == pytest.approx(float(evidence(-0.98, -0.5) - evidence(-1.02, -0.5)) / 0.04, abs=2e-3)
        assert np.isnan(in_bound)


@pytest.mark.parametrize("options", [{}, {"kernel": "matern52", "noise_ratio": 0.0}], ids=["noisy", "exact"])
def test_a_growing_design_reuses_the_programs_of_its_gradient(options, caplog):
    def slope_and_difference(size):
        posterior, site = bgp.fit(bgp.Model(SITES[:size], **options), Y[:size]), np.array([[0.4, 0.5]])

        def bound(site):
            return bgp.predict(posterior, site).quantile(0.9)[0]

        return jax.grad(bound)(site)[0, 0], (bound(site + [1e-5, 0]) - bound(site - [1e-5, 0])) / 2e-5

    with jax.enable_x64(True), jax.log_compiles():
        slope_and_difference(20)
        assert "_traced" in caplog.text
        caplog.clear()
        slope, difference = slope_and_difference(21)
    assert slope == pytest.approx(float(difference), rel=1e-5)
    assert "_traced" not in caplog.text
    assert "_apply" not in caplog.text
