"""Trust-region minimisation with an exact solution of each subproblem, and its use to climb a log density."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import EPSILON, TINY, Array, Count, Scalar, choose_tree, put, to_numpy, xp
from ..runtime.linalg import Eigen, eigh
from ..runtime.tracing import branch, while_loop
from .roots import rising_root

_Derivatives: TypeAlias = Callable[[Float[Array, " d"]], tuple[Scalar, Float[Array, " d"], Float[Array, "d d"]]]

_FIRST_RADIUS = 1.0  # coordinates are taken to be scaled so that a unit is a large but sensible move


class Minimum(NamedTuple):
    x: Float[Array, " d"]
    value: Array
    gradient: Float[Array, " d"]
    hessian: Float[Array, "d d"]
    steps: Array  # rejected ones included
    converged: Array  # the gradient is zero and the Hessian positive definite


class Subproblem(NamedTuple):
    """The solution of one step's quadratic problem."""

    step: Float[Array, " d"]
    multiplier: Array  # of the constraint on the step's length; zero if that does not bind


class _Search(NamedTuple):
    best: Minimum  # the last point that was accepted
    curvature: Eigen  # of its Hessian, kept so that a step takes only one eigendecomposition
    radius: Array  # of the region around it in which the quadratic model is trusted


def minimise(
    derivatives: _Derivatives,
    start: Float[Array, " d"],
    tolerance: Scalar = 1e-8,
    most_steps: Count = 100,
    small_gain: float = 0.0,
) -> Minimum:
    """Minimise a function, given its value, gradient and Hessian. A point where any of them is NaN is rejected.

    The search has converged where no entry of the gradient exceeds `tolerance` and the Hessian is positive definite,
    or where a step within the first trust region promises less than `small_gain`.
    """
    least_radius = 1e-13  # a shorter step changes only the last digits of such coordinates, so the search gives up
    acceptable = 0.25  # a step is taken if it gains this share of what the quadratic model promised

    def unfinished(search: _Search) -> Array:
        return ~search.best.converged & (search.radius > least_radius) & (search.best.steps < most_steps)

    def step(search: _Search) -> _Search:
        here = search.best
        # The first pass only evaluates the start, so that `derivatives` is traced and compiled once.
        first = here.steps < 0
        move = xp.where(first, 0.0, _solve(here.gradient, search.curvature, search.radius).step)
        there, curvature = _evaluate(derivatives, here.x + move, here.steps, tolerance, small_gain)
        agreement = _agreement(here, there, move)
        accepted = first | (agreement > acceptable)
        best, curvature = choose_tree(accepted, (there, curvature), (here, search.curvature))
        radius = _next_radius(search.radius, _length(move), agreement, accepted)
        return _Search(best._replace(steps=here.steps + 1), curvature, radius)

    return while_loop(unfinished, step, _before_start(start)).best


def _before_start(start: Float[Array, " d"]) -> _Search:
    """Return a placeholder for the start, until it is evaluated. Its subproblem has an interior solution."""
    size = len(start)
    placeholder = Minimum(
        x=xp.asarray(start, float),
        value=np.array(np.inf),
        gradient=np.zeros(size),
        hessian=np.eye(size),
        steps=np.array(-1),
        converged=np.array(False),
    )
    return _Search(placeholder, Eigen(np.ones(size), np.eye(size)), radius=np.array(_FIRST_RADIUS))


def _evaluate(
    derivatives: _Derivatives, x: Float[Array, " d"], steps: Array, tolerance: Scalar, small_gain: float
) -> tuple[Minimum, Eigen]:
    value, gradient, hessian = to_numpy(derivatives(x))
    flat = (xp.abs(gradient) <= tolerance).all()
    curvature = _eigen(hessian)
    converged = flat & (curvature.values[0] > 0)
    if small_gain:
        step = _solve(gradient, curvature, _FIRST_RADIUS).step
        converged = converged | (gradient @ step + step @ hessian @ step / 2 > -small_gain)
    return Minimum(x, xp.asarray(value), gradient, hessian, steps, converged), curvature


def _agreement(here: Minimum, there: Minimum, move: Float[Array, " d"]) -> Array:
    """Return the actual change over the model's, g's + s'Hs / 2. It is zero if anything `there` is not finite."""
    small_gain = 1e-6  # rounding may swamp a smaller difference between two values
    promised = here.gradient @ move + move @ here.hessian @ move / 2
    by_values = there.value - here.value
    by_gradients = (here.gradient + there.gradient) @ move / 2  # the trapezoidal rule, which does not cancel
    change = xp.where(promised > -small_gain, by_gradients, by_values)
    finite = xp.isfinite(there.value + there.gradient.sum() + there.hessian.sum())
    return xp.where(finite, change / promised, 0.0)


def _next_radius(radius: Array, length: Array, agreement: Array, accepted: Array) -> Array:
    good = 0.75  # at this share of what it promised, the model is trusted further
    at_boundary = 0.99  # of the radius; a shorter step was not held back, so a larger region would not help it
    growth = 2  # of the radius, after a good step to the boundary
    shrinkage = 4  # of a rejected step; more than the growth, so that the radius does not swing between two values
    held_back = (agreement > good) & (length > at_boundary * radius)
    if_accepted = xp.where(held_back, growth * radius, radius)
    return xp.where(accepted, if_accepted, length / shrinkage)


def solve_subproblem(gradient: Float[Array, " d"], hessian: Float[Array, "d d"], radius: Scalar) -> Subproblem:
    """Return the step s that minimises g's + s'Hs / 2 within `radius`, and its multiplier m: (H + mI) s = -g."""
    return _solve(gradient, _eigen(hessian), radius)


def _solve(gradient: Float[Array, " d"], curvature: Eigen, radius: Scalar) -> Subproblem:
    """Solve a subproblem in the eigenvectors' coordinates, where s = -slopes / (gaps + shift).

    `gaps` are the eigenvalues less the lowest. The unknown `shift` is the lowest eigenvalue of H + mI. It can be tiny,
    and m itself could not hold it.
    """
    values, vectors = curvature
    lowest = values[0]
    slopes = vectors.T @ gradient
    gaps = values - lowest

    ample_shift = _length(gradient) / radius  # from here on, the step is sure to be within the radius
    nearly_zero = EPSILON**2 * (ample_shift + xp.abs(values).max()) + TINY
    least_shift: Array = xp.maximum(lowest, nearly_zero)  # m ≥ 0, and H + mI is positive definite
    inside = _length(slopes / (gaps + least_shift)) <= radius
    shift = branch(
        inside,
        lambda: least_shift,
        lambda: _shift_to_boundary(slopes, gaps, radius, least_shift, least_shift + ample_shift),
    )
    step = -slopes / (gaps + shift)

    # The hard case: the gradient has no part along the most negative curvature, which must fill up the step.
    hard = inside & (lowest < 0)
    spare = xp.sqrt(xp.maximum(radius**2 - step[1:] @ step[1:], 0.0))
    along_lowest = xp.where(hard, xp.copysign(spare, step[0]), step[0])
    return Subproblem(step=vectors @ put(step, 0, along_lowest), multiplier=shift - lowest)


def _shift_to_boundary(slopes: Array, gaps: Array, radius: Scalar, least: Array, most: Array) -> Array:
    """Return the shift at which the step's length is `radius`. Logarithms keep a tiny one accurate."""
    length_tolerance = 1e-13  # relative, in the length of a step to the boundary: a little above rounding

    def shortfall(log_shift: Array) -> tuple[Array, Array]:
        """Return log(radius / |s|), and its derivative."""
        shift = xp.exp(log_shift)
        squares = (slopes / (gaps + shift)) ** 2
        total = squares.sum()
        return xp.log(radius**2 / total) / 2, shift * xp.sum(squares / (gaps + shift)) / total

    upper = xp.log(most)
    return xp.exp(rising_root(shortfall, start=upper, lower=xp.log(least), upper=upper, tolerance=length_tolerance))


def _eigen(hessian: Float[Array, "d d"]) -> Eigen:
    """Decompose the symmetric part: rounding leaves a computed Hessian a little asymmetric."""
    return eigh((hessian + hessian.T) / 2)


def _length(vector: Float[Array, " d"]) -> Array:
    return xp.sqrt(xp.sum(vector * vector))


class Peak(NamedTuple):
    """A local maximum of a log density, or a point on the way to one."""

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
        widest = 2.2  # a standard deviation counts as at most this, in a flat direction
        curvatures, axes = eigh(xp.nan_to_num(self.hessian, posinf=0.0, neginf=0.0))
        return Eigen(1 / xp.maximum(xp.abs(curvatures), widest**-2), axes)


def climb(derivatives: _Derivatives, start: Peak) -> Peak:
    """Go up a log density, given its value, gradient and Hessian."""
    flat, most_exact_steps = 1e-6, 60  # with exact derivatives, which converge quadratically or not at all

    def downhill(x: Array) -> tuple[Scalar, Array, Array]:
        value, gradient, hessian = derivatives(x)
        return -value, -gradient, -hessian

    found = minimise(downhill, start.x, flat, most_exact_steps)
    return Peak(found.x, -found.hessian, -found.value, found.steps, found.steps + 1, found.converged)


def climb_by_differences(
    heights: Callable[[Float[Array, "count d"]], Array], start: Peak, flat: float, small_gain: float = 0.0
) -> Peak:
    """Go up until the log density rises by less than `flat` over a standard deviation along the start's axes.

    Or stop where the top seems less than `small_gain` higher, and take a short Newton step on trust.
    """
    stride, longest_stride = 8.0, 1.5  # the first trust region reaches this many deviations, but no further than this
    difference = 0.1  # of a standard deviation
    most_steps = 30
    trusted = 0.5  # of the first trust region: the longest step that is taken unchecked
    variances, axes = start.principal_axes()
    widths = xp.sqrt(variances)
    guessed = ~xp.isfinite(start.height)
    strides = xp.where(guessed, longest_stride, xp.minimum(stride * widths, longest_stride))
    frame = axes * strides
    step = difference * widths / strides
    pattern = stencil_of(len(widths))

    def downhill(z: Array) -> tuple[Array, Array, Array]:
        points = start.x + (z + step * pattern) @ frame.T
        value, gradient, hessian = _central_differences(-heights(points), len(z))
        return value, gradient / step, hessian / xp.outer(step, step)

    tolerance = flat * xp.where(guessed, 1.0, strides / widths)
    found = minimise(downhill, xp.zeros_like(start.x), tolerance, most_steps, small_gain)
    if small_gain:
        last = solve_subproblem(xp.nan_to_num(found.gradient), xp.nan_to_num(found.hessian), trusted)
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


def _central_differences(values: Float[Array, " points"], size: int) -> tuple[Array, Array, Array]:
    """Return the value, the gradient and the Hessian, from values on the stencil."""
    centre = values[0]
    forward, back = values[1:].reshape(2, -1)
    second = forward + back - 2 * centre
    units = np.eye(size)
    hessian = xp.diag(second[:size])
    for k, (i, j) in enumerate(itertools.combinations(range(size), 2), size):
        both = np.outer(units[i], units[j])
        hessian = hessian + (second[k] - second[i] - second[j]) / 2 * (both + both.T)
    return centre, (forward - back)[:size] / 2, hessian
