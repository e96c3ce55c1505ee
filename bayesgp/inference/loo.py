"""`loo`: check a model against each observation in turn."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..inputs import listing
from ..model.checks import NEGLIGIBLE
from ..model.design import design_of
from ..posterior.assembly import rules_of
from ..posterior.info import Info, cause_code, warn_unless_converged
from ..posterior.posterior import Posterior, solution_of
from ..prediction.cuts import warn_of_cut
from ..prediction.left_out import Scores, reweight, reweight_powers, score, terms_at
from ..prediction.powers import choose_powers, measure_left_out
from ..prediction.prediction import source_of
from ..prediction.sources import FromPosterior
from ..runtime.arrays import Array, choose_tree, has_tracer, is_known, pick, put, to_numpy, xp
from ..runtime.boundary import public
from ..runtime.compiling import staged
from ..runtime.derivatives import no_derivative
from ..runtime.loops import while_loop
from ..runtime.progress import progress
from ..runtime.threads import one_blas_thread
from .integration import Plan, integrate
from .observation import observe

_GAUSS_ERROR = 0.01  # about what two nodes leave in a cdf when the gain's variance is one
_REFIT_SIZES_TOL = 1e-5  # a refit may be traced, so it takes the grids of a tight fit from the start


class LeaveOneOut(NamedTuple):
    """For each observation (n,), its prediction from all the others, on the scale of `y`.

    `mean` is that prediction's mean, and `cdf` and `log_density` are taken at the observed value. In a good model
    the `cdf` values are uniform, and the better of two models has the larger `log_density.sum()`.
    """

    mean: Array
    cdf: Array
    log_density: Array
    info: Info


class _Progress(NamedTuple):
    scores: Scores
    errors: Float[Array, " n"]
    waiting: Bool[Array, " n"]  # for a refit


@public
def loo(posterior: Posterior) -> LeaveOneOut:
    """Leave-one-out predictions, in closed form. The prior and a transform's constants stay those of all the data.

    The posterior is reweighted for each observation. With one length, it is integrated afresh for an outlier that
    moves it too far for that. `info` is the fit's, unless the result misses the fit's `tol`.
    """
    source = source_of(posterior)
    design = design_of(source.model)
    # Such an observation alone determines a coefficient, so the others say nothing about it.
    alone = xp.sum(design.basis**2, axis=1) > 1 - NEGLIGIBLE
    if is_known(alone.any()):
        raise ValueError(
            f"Rows {listing(np.flatnonzero(alone))} cannot be left out: without any one of them the regressors are "
            "collinear. Drop the covariate that singles the row out."
        )
    inputs = to_numpy((source, posterior.info, solution_of(posterior).tol))
    source, info, tol = no_derivative(inputs, "loo has no derivative.")
    with one_blas_thread(design.size):
        if posterior.power is not None:
            source, info = choose_powers(source, info, tol, design.size, jax.tree_util.Partial(measure_left_out, tol))
        result = _loo(source, info, tol, alone)
    if is_known(posterior.info.converged):
        warn_unless_converged(result.info)
    return result


@staged
def _loo(source: FromPosterior, info: Info, tol: Array, alone: Bool[Array, " n"]) -> LeaveOneOut:
    conditioning = source.conditioning()
    terms = terms_at(conditioning, source.y, np.arange(len(source.y)))
    weights, magnification, beyond = reweight(terms, tol)
    errors = xp.maximum(info.error * magnification / 2, info.error) + beyond
    has_slices = conditioning.solvers[0].has_slices
    if not has_slices:  # a Gauss rule has no rim, and errs as the square of the variance of the weights' gain
        errors = xp.add(info.error, _GAUSS_ERROR * (magnification**2 - 1) ** 2)
    found = _Progress(score(conditioning, terms, weights, source.y), errors, (errors > tol) & info.converged & ~alone)
    if conditioning.space.lengths == 1 and has_slices:
        found = _refit_outliers(source, tol, found)

    scores, errors = jax.tree.map(lambda leaf: xp.where(alone, np.nan, leaf), (found.scores, found.errors))
    warn_of_cut("mean", scores.cut_decides_mean, "rows", "Judge the model by cdf and log_density, which need no cut.")
    missed = ~(errors.max() <= tol) & info.converged
    blamed = Info(errors.max(), np.array(False), info.evaluations, np.array(cause_code("left_out")))
    return LeaveOneOut(scores.mean, scores.cdf, scores.log_density, choose_tree(missed, blamed, info))


def _refit_outliers(source: FromPosterior, tol: Array, found: _Progress) -> _Progress:
    observation = observe(source.model, source.y)

    def refit(state: _Progress) -> _Progress:
        row = xp.argmax(state.waiting)
        rows = xp.reshape(row, 1)
        total = integrate(observation, Plan("spectral", tol, np.array(_REFIT_SIZES_TOL), left_out=row)).total
        conditioning = dataclasses.replace(source, rules=rules_of(total)).conditioning()
        terms = terms_at(conditioning, source.y, rows)
        scores = score(conditioning, terms, reweight_powers(terms), pick(source.y, rows))
        bar.update(not has_tracer(row))
        return _Progress(
            scores=jax.tree.map(lambda old, new: put(old, row, new[0]), state.scores, scores),
            errors=put(state.errors, row, total.errors.sum()),
            waiting=put(state.waiting, row, False),
        )

    with progress("loo", "refits") as bar:
        return while_loop(lambda state: state.waiting.any(), refit, found)
