"""The trust region finds the peak of a log density, from its exact derivatives or from differences."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, xp
from ..runtime.linalg import Eigen, eigh
from .trust_region import minimise, solve_subproblem

_WIDEST = 2.2  # a standard deviation counts as at most this, in a flat direction
_STRIDE, _LONGEST_STRIDE = 8.0, 1.5  # the first trust region reaches this many deviations, but no further than this
_DIFFERENCE = 0.1  # of a standard deviation
_MOST_STEPS = 30
_TRUSTED = 0.5  # of the first trust region: the longest step that is taken unchecked
_FLAT, _MOST_EXACT_STEPS = 1e-6, 60  # with exact derivatives, which converge quadratically or not at all


class Peak(NamedTuple):
    x: Float[Array, " d"]
    hessian: Float[Array, "d d"]
    height: Array
    steps: Array
    evaluations: Array
    converged: Array

    @staticmethod
    def guess(x: Float[Array, " d"], least_width: float) -> "Peak":
        """Return a start about which nothing is known but how narrow the peak could be."""
        zero = np.array(0)
        return Peak(x, -np.eye(len(x)) / least_width**2, np.array(-np.inf), zero, zero, np.array(False))

    def principal_axes(self) -> Eigen:
        """Return those of a Gaussian fitted at the peak. Its variances are finite for any Hessian."""
        curvatures, axes = eigh(xp.nan_to_num(self.hessian, posinf=0.0, neginf=0.0))
        return Eigen(1 / xp.maximum(xp.abs(curvatures), _WIDEST**-2), axes)


def climb(derivatives: Callable[[Array], tuple[Array, Array, Array]], start: Peak) -> Peak:
    """Go up a log density, given its value, gradient and Hessian."""

    def downhill(x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = derivatives(x)
        return -value, -gradient, -hessian

    found = minimise(downhill, start.x, _FLAT, _MOST_EXACT_STEPS)
    return Peak(found.x, -found.hessian, -found.value, found.steps, found.steps + 1, found.converged)


def climb_by_differences(
    heights: Callable[[Float[Array, "count d"]], Array], start: Peak, flat: float, small_gain: float = 0.0
) -> Peak:
    """Go up until the log density rises by less than `flat` over a standard deviation along the start's axes.

    Or stop where the top seems less than `small_gain` higher, and take a short Newton step on trust.
    """
    variances, axes = start.principal_axes()
    widths = xp.sqrt(variances)
    guessed = ~xp.isfinite(start.height)
    strides = xp.where(guessed, _LONGEST_STRIDE, xp.minimum(_STRIDE * widths, _LONGEST_STRIDE))
    frame, step, pattern = axes * strides, _DIFFERENCE * widths / strides, stencil_of(len(widths))

    def downhill(z: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = _derivatives(-heights(start.x + (z + step * pattern) @ frame.T), len(z))
        return value, gradient / step, hessian / xp.outer(step, step)

    tolerance = flat * xp.where(guessed, 1.0, strides / widths)
    found = minimise(downhill, xp.zeros_like(start.x), tolerance, _MOST_STEPS, small_gain)
    if small_gain:
        last = solve_subproblem(xp.nan_to_num(found.gradient), xp.nan_to_num(found.hessian), _TRUSTED)
        found = found._replace(x=found.x + (found.converged & (last.multiplier <= 0)) * last.step)
    inverse = axes / strides
    return Peak(
        x=start.x + frame @ found.x,
        hessian=-inverse @ found.hessian @ inverse.T,
        height=-found.value,
        steps=start.steps + found.steps,
        evaluations=start.evaluations + len(pattern) * (found.steps + 1),
        converged=found.converged,
    )


def stencil_of(size: int) -> Float[np.ndarray, "points size"]:
    """Return the centre, then steps forward along each axis and each pair of axes, then the same steps back."""
    units = np.eye(size)
    forward = np.array([*units, *(a + b for a, b in itertools.combinations(units, 2))])
    return np.vstack([np.zeros(size), forward, -forward])


def _derivatives(values: Float[Array, " points"], size: int) -> tuple[Array, Array, Array]:
    """Take central differences of the values on the pattern."""
    centre, (forward, back) = values[0], values[1:].reshape(2, -1)
    bends, units = forward + back - 2 * centre, np.eye(size)
    hessian = xp.diag(bends[:size])
    for k, (i, j) in enumerate(itertools.combinations(range(size), 2), size):
        both = np.outer(units[i], units[j])
        hessian = hessian + (bends[k] - bends[i] - bends[j]) / 2 * (both + both.T)
    return centre, (forward - back)[:size] / 2, hessian
