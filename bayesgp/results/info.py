"""`Info`, which says how well an integral was done, and why not better."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..inputs import warn
from ..runtime.arrays import Array, Count, Scalar, has_tracer, xp

# Stored results hold a cause by its position here, so new ones go at the end.
_CAUSES = {
    "budget": (
        "the integration reached its limit on work. Use a rougher kernel or fewer lengths, or accept this error with a "
        "larger tol"
    ),
    "noise": (
        "the noise ratio is below what float64 resolves, as with noise-free values of a smooth function. Predictions "
        "interpolate the data, but the parameters' intervals are cut off at that limit. A rougher kernel avoids this"
    ),
    "length": "the posterior reaches lengths that float64 cannot resolve. Try a simpler trend or a rougher kernel",
    "grid": "the parameters' posterior has finer detail than the integration resolves. Accept this with a larger tol",
    "left_out": (
        "leaving out some rows changes the posterior so much that their scores are less accurate than the rest. "
        "To score such a row, fit without it and predict it"
    ),
    "invalid": (
        "the density is not finite. Check that the kernel is positive definite in this many dimensions, and call "
        "fit outside jit and vmap to have the data checked"
    ),
    "smoothness": (
        "with so little noise, float64 cannot resolve this kernel at the lengths that the data favour. Predictions "
        "still interpolate the data, but the length, the variance and the widths between sites are uncertain. "
        "A rougher kernel, or a little noise such as noise_ratio=1e-8, avoids this"
    ),
    "power": (
        "the posterior of the Box-Cox power is narrower than the integration resolves. Accept this with a larger tol, "
        'or use transform="log" or None'
    ),
    "moving_power": (
        "under Box-Cox a prediction moves by many times its width as the power varies, as it can far from the data. "
        'Accept this with a larger tol, or use transform="log" or None. Outside jit and vmap, more powers are tried'
    ),
    "vague_prior": (
        "the prior is improper, or so vague that the posterior reaches beyond what float64 resolves. The likelihood "
        "levels off at short lengths and at much noise, so the prior must fall off there. Use a narrower one"
    ),
    "rough_prior": (
        "the integration does not resolve the posterior. If the prior has a kink, a thin ridge, or a jump that is not "
        "a bound on one coordinate, smooth it. Otherwise accept this error with a larger tol"
    ),
    "prior_with_peaks": (
        "the prior has several peaks with a deep valley between them, and the fit may miss one. Fit with each part "
        "of it in turn, and weigh the fits by their log_evidence"
    ),
    "prior_in_conflict": (
        "the data and the prior conflict grossly, so that the posterior lies where the prior is next to nothing. "
        "Check that the prior is on logarithms, in the units of the sites and of y"
    ),
    "propagation": (
        "for the counts or censored values, expectation propagation did not converge. That happens with almost no "
        "noise, under a smooth kernel or at repeated sites: state some noise with noise_ratio, or use a rougher "
        "kernel. If fit ran under jit or vmap, call it outside them to have the data checked"
    ),
    "refit": "the fits without some rows missed tol. Fit without such rows to see why, or accept it with a larger tol",
}
# These upset everything else too, so they take the blame, and a later one before an earlier.
_ROOT_CAUSES = ("noise", "smoothness", "propagation", "vague_prior", "prior_in_conflict", "prior_with_peaks")
_PLAINLY_AT_FAULT = 1e-3  # once their own error exceeds this


class ConvergenceWarning(UserWarning):
    """A result missed its tolerance."""


class Info(NamedTuple):
    """The accuracy of a result.

    `error` estimates the largest error in any cdf, `converged` says whether that is within `tol`, and
    `evaluations` counts matrix factorisations. `cause` is a code that `explain` puts into words.
    """

    error: Array
    converged: Array
    evaluations: Array
    cause: Array

    def explain(self) -> str:
        """Return one sentence on the accuracy of a single, concrete result."""
        figures = f"estimated cdf error {float(self.error):.1e}, {int(self.evaluations):,} factorisations"
        if self.converged:
            return f"Converged: {figures}."
        return f"NOT CONVERGED ({figures}): {list(_CAUSES.values())[int(self.cause)]}."


def cause_code(name: str) -> int:
    return list(_CAUSES).index(name)


def by_cause(errors: Mapping[str, Scalar]) -> Array:
    """Return an error for each cause, in their order."""
    return xp.stack([xp.asarray(errors.get(name, 0.0), float) for name in _CAUSES])


def judge(errors: Array, tol: Array, evaluations: Count) -> Info:
    """Add up the errors `by_cause`, and blame the largest."""
    total = errors.sum()
    cause = xp.where(xp.isnan(total + tol), cause_code("invalid"), errors.argmax())
    for code in map(cause_code, _ROOT_CAUSES):
        cause = xp.where(errors[code] > xp.maximum(tol, _PLAINLY_AT_FAULT), code, cause)
    return Info(xp.minimum(total, 1.0), total <= tol, xp.asarray(evaluations), cause)


def warn_unless_converged(info: Info) -> None:
    if not has_tracer(info) and not np.asarray(info.converged):
        warn(info.explain(), ConvergenceWarning)
