"""`loo` checks a model against each observation in turn."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..gp.checks import NEGLIGIBLE
from ..gp.model import censored_sides
from ..gp.observation import observe
from ..inputs import Values, listing, read_groups
from ..results.info import Info, cause_code, warn, warn_unless_converged
from ..results.left_out import Scores, reweight, rounding_errors, score, terms_at
from ..results.posterior import Posterior, labelled_sites, rules_of, solution_of
from ..results.powers import choose_powers, measure_left_out
from ..results.prediction import source_of
from ..results.sources import Conditioning, FromPosterior
from ..runtime.arrays import Array, choose_tree, has_tracer, is_concrete, is_known, put, require_concrete, to_numpy, xp
from ..runtime.boundary import public
from ..runtime.compiling import staged
from ..runtime.derivatives import no_derivative
from ..runtime.loops import while_loop
from ..runtime.progress import progress
from ..runtime.threads import one_blas_thread
from ..solvers.design import design_of
from .held_out import REFIT_POWERS, Group, rescore
from .integration import SECOND_TRY_TOL, Plan, integrate

_GAUSS_ERROR = 0.01  # about what two nodes leave in a cdf when the gain's variance is one


class _Scored(NamedTuple):
    mean: Array
    cdf: Array
    log_density: Array
    info: Info


class LeaveOneOut(_Scored):
    """This holds for each observation (n,) its prediction from all the others, on the scale of `y`.

    `mean` is that prediction's mean, or NaN if it has none, and `cdf` and `log_density` are taken at the observed
    value. In a good model the `cdf` values are uniform, and the better of two models has the larger
    `log_density.sum()`.

    For a count or a censored row, `log_density` is the log probability of that outcome, and `cdf` is the chance of a
    lower one plus half of its own. The `mean` of a count includes its exposure or its trials.
    """

    _rmse: float | None = None  # outside the four fields, which users unpack

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.cdf) != 1:
            return f"LeaveOneOut(shape={getattr(self.cdf, 'shape', None)})"
        figures = [] if self._rmse is None else [f"RMSE {self._rmse:.4g}"]
        figures.append(f"mean log score {np.mean(np.asarray(self.log_density)):.4g}")
        figures.append(f"95% coverage {np.mean(np.abs(np.asarray(self.cdf) - 0.5) <= 0.475):.3f}")
        return f"LeaveOneOut({len(self.cdf):,} rows: {', '.join(figures)})\n{self.info.explain()}"


class _Progress(NamedTuple):
    scores: Scores
    errors: Float[Array, " n"]
    waiting: Bool[Array, " n"]  # for a refit


def loo(posterior: Posterior, *, groups: Values | None = None) -> LeaveOneOut:
    """Predict each observation from the others. The prior and a transform's constants stay those of all the data.

    The posterior is reweighted for each observation. It is integrated afresh for a row that moves it too far for
    that, except with `neighbours`, or under a JAX trace with several lengths, censored values or counts. `info` is the
    fit's, unless the result misses the fit's `tol`, and the warning then names the rows.

    `groups` (n,) labels the rows, by station or by block, say. Each group is then predicted from a new fit of the
    other groups, with the prior and the transform that those give. That takes a fit for each, and no JAX trace.

    The result shows its mean log score, its coverage, and the RMSE over the rows that are not censored.
    """
    found = _row_by_row(posterior) if groups is None else _group_by_group(posterior, groups)
    if not has_tracer(found, posterior):
        misses, sides = np.asarray(found.mean) - np.asarray(posterior.y), censored_sides(posterior.model)
        misses = misses if sides is None else misses[np.asarray(sides) == 0]
        found._rmse = math.hypot(*misses) / math.sqrt(max(len(misses), 1))
    return found


@public
def _group_by_group(posterior: Posterior, labels: Values) -> LeaveOneOut:
    source, tol = source_of(posterior), to_numpy(solution_of(posterior).tol)
    require_concrete((source, labels), "loo with groups refits each, so call it outside jit, vmap and grad.")
    by_label = read_groups(labels, "groups", labelled_sites(posterior))
    groups = [Group(f"group {label}", rows) for label, rows in by_label.items()]
    if len(groups) < 2:
        raise ValueError("groups has one label only, so no rows would be left to fit. Give at least two.")
    blank = np.zeros(len(source.y))
    with one_blas_thread(len(blank)):
        scores, errors = rescore(source, tol, groups, Scores(*[blank] * len(Scores._fields)), blank)
    info = Info(
        np.minimum(errors.max(), 1.0), errors.max() <= tol, posterior.info.evaluations, np.array(cause_code("refit"))
    )
    _warn_of_rows(info, errors, tol)
    return LeaveOneOut(scores.mean, scores.cdf, scores.log_density, info)


def _warn_of_rows(info: Info, errors: Float[Array, " n"], tol: Array) -> None:
    if not info.converged:
        warn(f"{info.explain()} Those rows are {listing(np.flatnonzero(~(errors <= tol)))} (counting from 0).")


@public
def _row_by_row(posterior: Posterior) -> LeaveOneOut:
    source = source_of(posterior)
    design = design_of(source.model)
    # Such an observation alone determines a coefficient, so the others say nothing about it.
    alone = xp.sum(design.basis**2, axis=1) > 1 - NEGLIGIBLE
    if is_known(alone.any()):
        raise ValueError(
            f"Rows {listing(np.flatnonzero(alone))} (counting from 0) cannot be left out: without any one of them "
            "the regressors are collinear. Drop the covariate that singles the row out."
        )
    inputs = to_numpy((source, posterior.info, solution_of(posterior).tol))
    source, info, tol = no_derivative(inputs, "loo has no derivative.")
    with one_blas_thread(design.size):
        skipped: Array = np.zeros(design.size, bool)
        if posterior.power is not None:
            measure = jax.tree_util.Partial(measure_left_out, tol)
            source, info, skipped = choose_powers(source, info, tol, design.size, measure, may_skip=True)
        scores, errors = jax.tree.map(
            lambda leaf: xp.where(alone, np.nan, leaf), _loo(source, info, tol, alone, skipped)
        )

    missed = ~(errors.max() <= tol) & info.converged
    blamed = Info(errors.max(), np.array(False), info.evaluations, np.array(cause_code("left_out")))
    if is_known(missed):
        _warn_of_rows(blamed, errors, tol)
    elif is_known(posterior.info.converged):
        warn_unless_converged(info)
    return LeaveOneOut(scores.mean, scores.cdf, scores.log_density, choose_tree(missed, blamed, info))


@staged
def _loo(
    source: FromPosterior, info: Info, tol: Array, alone: Bool[Array, " n"], skipped: Bool[Array, " n"]
) -> tuple[Scores, Float[Array, " n"]]:
    """Return each row's scores and their error. The rule for the power does not serve the `skipped` rows."""
    conditioning = source.conditioning()
    terms = terms_at(conditioning, source, np.arange(len(source.y)))
    weights, magnification, beyond = reweight(terms, tol)
    errors = xp.maximum(info.error * magnification / 2, info.error) + beyond
    is_exact = not conditioning.problem.is_costly
    if not is_exact:  # a Gauss rule has no rim, and errs as the square of the variance of the weights' gain
        errors = xp.add(info.error, _GAUSS_ERROR * (magnification**2 - 1) ** 2)
    errors = xp.minimum(errors + rounding_errors(conditioning, terms, source) + skipped, 1.0)
    scores = score(conditioning.transform, conditioning.family_without_one, terms, weights)
    found = _Progress(scores, errors, ~(errors <= tol) & info.converged & ~alone)
    if conditioning.problem.likelihood.is_approximate and not has_tracer(found):
        waiting = [Group(f"row {row}", np.array([row])) for row in np.flatnonzero(found.waiting)]
        return rescore(source, tol, waiting, scores, errors)
    # A refit with several lengths would take longer to compile than the fit did, and every trace would pay for that.
    if is_exact and (conditioning.solver.correlation.size == 1 or not has_tracer(found)):
        found = _refit(source, tol, found)
    return found.scores, found.errors


def _refit(source: FromPosterior, tol: Array, found: _Progress) -> _Progress:
    observation = observe(source.model, source.y)
    # A traced refit has no second try, so it takes the sizes of one from the start.
    sizes_tol = np.array(SECOND_TRY_TOL) if has_tracer(found) else tol

    def refit(state: _Progress) -> _Progress:
        row = xp.argmax(state.waiting)
        rows = xp.reshape(row, 1)
        total = integrate(observation, Plan("auto", tol, sizes_tol, left_out=row)).total
        rules = rules_of(total)
        powers, trimmed = rules.powers(REFIT_POWERS), tuple(rule.trimmed() for rule in rules.by_kernel)
        conditioning = Conditioning(
            observation.problems(powers, row), trimmed, rules.shares, observation.transform(powers)
        )
        terms = terms_at(conditioning, source, rows, held=observation.without(row))
        scores = score(conditioning.transform, conditioning.family_without_one, terms, terms.weights[..., None])
        bar.update(not has_tracer(row))
        return _Progress(
            scores=jax.tree.map(lambda old, new: put(old, row, new[0]), state.scores, scores),
            errors=put(state.errors, row, total.errors.sum()),
            waiting=put(state.waiting, row, False),
        )

    with progress("loo", "refits") as bar:
        return while_loop(lambda state: state.waiting.any(), refit, found)
