"""`loo`: the prediction of each observation, or of each group of them, from all the others."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..gp.checks import NEGLIGIBLE
from ..gp.choices import design_of
from ..gp.model import is_latent, measured_rows, only_rows, response_for, rows_to_fit
from ..gp.observation import Observation, observe
from ..gp.transforms import check_domain
from ..inputs import Values, numbered, read_groups
from ..inputs.messages import warn
from ..results.info import ConvergenceWarning, Info, cause_code, warn_unless_converged
from ..results.left_out import (
    Scores,
    score_by_reweighting,
    score_left_out_row,
    score_new_rows,
    with_powers_to_reweight,
)
from ..results.posterior import Posterior, labelled_sites, response_of, rules_of, solution_of
from ..results.predictive import Conditioning, FromPosterior, source_of
from ..runtime.arrays import (
    Array,
    choose_tree,
    has_tracer,
    is_concrete,
    is_known,
    put,
    require_concrete,
    take_tree,
    to_numpy,
    xp,
)
from ..runtime.boundary import public
from ..runtime.derivatives import no_derivative
from ..runtime.mapping import progress
from ..runtime.sequences import even_sequence
from ..runtime.threads import one_blas_thread
from ..runtime.tracing import staged, while_loop
from .integration import SECOND_TRY_TOL, Plan, integrate
from .neighbours import exact_if_few, with_chosen_neighbours

_REFIT_POWERS, _COSTLY_POWERS = 24, 10  # nodes for an unknown power; the second where each takes an iteration


class _Fields(NamedTuple):
    mean: Array
    cdf: Array
    log_density: Array
    info: Info


class LeaveOneOut(_Fields):
    """The prediction of each observation (n,) from all the others, on the scale of `y`.

    `mean` is that prediction's mean, or NaN if it has none, and `cdf` and `log_density` are taken at the observed
    value. In a good model the `cdf` values are uniform, and the better of two models has the larger
    `log_density.sum()`.

    For a count or a censored row, `log_density` is the log probability of that outcome, and `cdf` is the chance of a
    lower one plus half of its own, which is less spread than a uniform value where outcomes are few. The `mean` of a
    count includes its exposure or its trials. With `noise_std`, the prediction includes the observation's error.
    The coverage that is shown, and `plot.calibration`, spread such outcomes evenly over their steps in the cdf.

    Under different transforms, `log_density` is comparable only if `y` has no zeros.
    """

    # These are outside the four fields, which users unpack.
    _rmse: float | None = None
    _is_discrete: Bool[np.ndarray, " n"] | None = None  # for each count and each censored row

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.cdf) != 1:
            return f"LeaveOneOut(shape={getattr(self.cdf, 'shape', None)})"
        figures = [] if self._rmse is None else [f"RMSE {self._rmse:.4g}"]
        figures.append(f"mean log score {np.mean(np.asarray(self.log_density)):.4g}")
        figures.append(f"95% coverage {np.mean(np.abs(uniform_if_calibrated(self) - 0.5) <= 0.475):.3f}")
        return f"LeaveOneOut({len(self.cdf):,} rows: {', '.join(figures)})\n{self.info.explain()}"


def uniform_if_calibrated(scores: LeaveOneOut) -> Float[np.ndarray, " n"]:
    """Return `cdf`, with each discrete outcome moved to a point within its step, as a randomised residual is.

    The middles of the steps crowd toward one half even in a good model.
    """
    cdf = np.asarray(scores.cdf)
    if scores._is_discrete is None:
        return cdf
    steps = np.exp(np.where(scores._is_discrete, scores.log_density, -np.inf))
    return cdf + steps * (even_sequence(len(cdf), 1)[:, 0] - 0.5)


def loo(posterior: Posterior, *, groups: Values | None = None) -> LeaveOneOut:
    """Predict each observation from the others. The prior and a transform's constants stay those of all the data.

    The posterior is reweighted for each observation. It is integrated afresh for a row that moves it too far for
    that, except with `neighbours`, or under a JAX trace with several lengths, censored values or counts. `info` is the
    fit's, unless the result misses the fit's `tol`, and the warning then names the rows.

    `groups` (n,) labels the rows, by station or by block, say. Each group is then predicted from a new fit of the
    other groups, with the prior and the transform that those give. That takes a fit for each, and no JAX trace.

    The result shows its mean log score, its coverage, and the RMSE over the rows that are not censored.
    """
    found = _loo(posterior, groups)
    if not has_tracer(found, posterior):  # `public` rebuilds its result, which would drop an attribute
        response = response_of(posterior)
        misses = np.asarray(found.mean) - np.asarray(posterior.y)
        misses = misses if response.sides is None else misses[np.asarray(response.sides) == 0]
        found._rmse = math.hypot(*misses) / math.sqrt(max(len(misses), 1))
        found._is_discrete = ~np.asarray(measured_rows(posterior.model, response))
    return found


@public
def _loo(posterior: Posterior, groups: Values | None) -> LeaveOneOut:
    source, tol = source_of(posterior), to_numpy(solution_of(posterior).tol)
    with one_blas_thread(len(source.response.y)):
        if groups is None:
            scores, info = _by_rows(source, to_numpy(posterior.info), tol)
        else:
            message = "loo with groups makes a new fit for each group, so call it outside jit, vmap and grad."
            require_concrete((source, groups), message)
            scores = _by_groups(source, tol, read_groups(groups, "groups", labelled_sites(posterior)))
            info = _judged(scores, tol, posterior.info.evaluations, "refit")
    return LeaveOneOut(scores.mean, scores.cdf, scores.log_density, info)


def _by_rows(source: FromPosterior, fit_info: Info, tol: Array) -> tuple[Scores, Info]:
    # Such an observation alone determines a coefficient, so the others say nothing about it.
    alone = xp.sum(design_of(source.model, source.response).basis ** 2, axis=1) > 1 - NEGLIGIBLE
    if is_known(alone.any()):
        raise ValueError(
            f"Rows {numbered(np.flatnonzero(alone))} cannot be left out: without any one of them "
            "the regressors are collinear. Drop the covariate that singles the row out."
        )
    source, info, tol = no_derivative((source, fit_info, tol), "loo has no derivative.")
    source, info, skipped = with_powers_to_reweight(source, info, tol)
    scores = jax.tree.map(lambda leaf: xp.where(alone, np.nan, leaf), _score_rows(source, info, tol, alone, skipped))

    if is_known(~info.converged):  # no row is to blame
        if is_known(fit_info.converged):
            warn_unless_converged(info)
        return scores, info
    own = _judged(scores, tol, info.evaluations, "left_out")
    return scores, choose_tree(info.converged & ~own.converged, own, info)


@staged
def _score_rows(
    source: FromPosterior, info: Info, tol: Array, alone: Bool[Array, " n"], skipped: Bool[Array, " n"]
) -> Scores:
    """Reweight the posterior for every row, and then refit for those that miss `tol` or that were `skipped`."""
    conditioning = source.conditioning()
    scores = score_by_reweighting(conditioning, info.error, tol)
    scores = scores._replace(error=xp.minimum(scores.error + skipped, 1.0))
    waiting = ~(scores.error <= tol) & info.converged & ~alone
    if is_known(~waiting.any()):
        return scores

    traced = has_tracer(scores, waiting)
    if is_latent(source.model, source.response) and source.model.neighbours is None and not traced:
        # Such a likelihood cannot leave a row out.
        return _refit(scores, waiting, lambda row: _fit_the_others(source, tol, f"row {row}", np.array([row])))
    # With several lengths, a traced refit would take long to compile, and every trace would pay for that.
    if conditioning.problem.is_costly or (traced and conditioning.solver.correlation.size > 1):
        return scores
    observation = observe(source.model, source.response)
    return _refit(scores, waiting, functools.partial(_fit_without_row, source, observation, tol))


def _refit(scores: Scores, waiting: Bool[Array, " n"], score_row: Callable[[Array], Scores]) -> Scores:
    """Replace the scores of the `waiting` rows, one at a time."""

    def step(state: tuple[Scores, Array]) -> tuple[Scores, Array]:
        scores, waiting = state
        row = xp.argmax(waiting)
        scores = _put_rows(scores, xp.reshape(row, 1), score_row(row))
        bar.update(not has_tracer(row))
        return scores, put(waiting, row, False)

    with progress("loo", "refits") as bar:
        return while_loop(lambda state: state[1].any(), step, (scores, waiting))[0]


def _by_groups(source: FromPosterior, tol: Array, groups: dict[object, Int[np.ndarray, " rows"]]) -> Scores:
    if len(groups) < 2:
        raise ValueError("groups has one label only, so no rows would be left to fit. Give at least two.")
    scores = Scores(*np.zeros((len(Scores._fields), len(source.response.y))))
    with progress("loo", "refits", len(groups)) as bar:
        for label, rows in groups.items():
            scores = _put_rows(scores, rows, _fit_the_others(source, tol, f"group {label}", rows))
            bar.update()
    return scores


def _fit_without_row(source: FromPosterior, observation: Observation, tol: Array, row: Array) -> Scores:
    """Score a row by a fit whose likelihood leaves it out. The prior and the transform stay those of all the data."""
    # A traced refit has no second try, so it takes the sizes of one from the start.
    sizes_tol = SECOND_TRY_TOL if has_tracer(row, tol) else float(tol)
    total = integrate(observation, Plan("auto", tol, sizes_tol, left_out=row)).total
    rules = rules_of(total)
    powers, trimmed = rules.powers(_REFIT_POWERS), tuple(rule.trimmed() for rule in rules.by_kernel)
    problems, transform = observation.problems(powers, row), observation.transform(powers)
    conditioning = Conditioning(problems, trimmed, rules.shares, transform, source)
    return score_left_out_row(conditioning, xp.reshape(row, 1), observation.without(row), total.errors.sum())


def _fit_the_others(source: FromPosterior, tol: Array, name: str, rows: Int[np.ndarray, " rows"]) -> Scores:
    """Score some rows by a fit of the other rows alone, which has its own prior and transform."""
    is_held = np.isin(np.arange(len(source.response.y)), rows)
    try:
        model = rows_to_fit(source.model, ~is_held)
        y, sides = take_tree((source.response.y, source.response.sides), ~is_held)
        response = response_for(model, check_domain(model, y), sides, source.response.shift)
        observation = with_chosen_neighbours(observe(exact_if_few(model, response), response), None)
        total = integrate(observation, Plan.of("auto", tol)).total
    except ValueError as refusal:
        raise ValueError(f"Without {name}, the other rows cannot be fitted. Among them: {refusal}") from None
    powers = _COSTLY_POWERS if is_latent(source.model, source.response) else _REFIT_POWERS
    conditioning = FromPosterior(observation.model, response, rules_of(total), powers).conditioning()
    y, sides = take_tree((source.response.y, source.response.sides), is_held)
    return score_new_rows(conditioning, only_rows(source.model, is_held), y, sides, total.errors.sum())


def _put_rows(scores: Scores, rows: Int[Array, " rows"], found: Scores) -> Scores:
    return jax.tree.map(lambda whole, part: put(whole, rows, part), scores, found)


def _judged(scores: Scores, tol: Array, evaluations: Array, cause: str) -> Info:
    """Return the `Info` of the worst row, and warn of all the rows that miss `tol`."""
    worst = scores.error.max()
    info = Info(xp.minimum(worst, 1.0), worst <= tol, evaluations, np.array(cause_code(cause)))
    if is_known(~info.converged):
        warn(
            f"{info.explain()} Those rows are {numbered(np.flatnonzero(~(scores.error <= tol)))}.",
            ConvergenceWarning,
        )
    return info
