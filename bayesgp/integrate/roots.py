"""The roots of rising functions, many at a time, by safeguarded Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, Count, Scalar, xp
from ..runtime.tracing import while_loop


class _Search(NamedTuple):
    """The search's state, with one entry for each root in each array."""

    x: Array  # the latest guess
    lower: Array  # the root lies between these two
    upper: Array
    stride: Array  # the length of the last move
    active: Array  # the root is still being sought
    steps: Count


def rising_root(
    function: Callable[[Array], tuple[Array, Array]], start: Array, lower: Scalar, upper: Scalar, tolerance: Scalar
) -> Array:
    """Solve `f(x) = 0` elementwise in [lower, upper], where `function` gives f and its derivative.

    Newton steps x - f / f', with bisection whenever one leaves the bracket or fails to shrink. A root is taken once
    `|f|` is within `tolerance` or its bracket has closed. It is NaN if f is.
    """
    most_steps = 200  # a safeguard: 53 bisections already narrow a bracket by all the digits of float64

    def unfinished(search: _Search) -> Array:
        return search.active.any() & xp.less(search.steps, most_steps)

    def step(search: _Search) -> _Search:
        value, slope = function(search.x)
        return _advance(search, value, slope, tolerance)

    lower = xp.broadcast_to(xp.asarray(lower, float), start.shape)
    upper = xp.broadcast_to(xp.asarray(upper, float), start.shape)
    first = _Search(start, lower, upper, stride=upper - lower, active=xp.ones_like(start, bool), steps=0)
    return while_loop(unfinished, step, first).x


def _advance(search: _Search, value: Array, slope: Array, tolerance: Scalar) -> _Search:
    """Take one step, given f and f' at `search.x`."""
    shrinkage = 0.75  # a Newton step may be at most this share of the last move, which rules out cycles
    x = search.x
    lower = xp.where(value < 0, x, search.lower)
    upper = xp.where(value > 0, x, search.upper)
    close = xp.abs(value) <= tolerance

    newton = x - value / slope
    in_bracket = (newton >= lower) & (newton <= upper)
    shrinking = xp.abs(newton - x) <= shrinkage * search.stride
    fallback = xp.where(close, x, (lower + upper) / 2)
    proposed = xp.where(in_bracket & shrinking, newton, fallback)
    proposed = xp.where(xp.isnan(value), np.nan, proposed)

    following = xp.where(search.active, proposed, x)
    stride = xp.abs(following - x)
    active = search.active & ~close & (stride > 0)
    return _Search(following, lower, upper, stride, active, search.steps + 1)
