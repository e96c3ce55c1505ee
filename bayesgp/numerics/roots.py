"""Roots of rising functions, many at a time."""

from collections.abc import Callable

import numpy as np

from .arrays import Array, while_loop, xp


def rising_root(
    function: Callable[[Array], tuple[Array, Array]], start: Array, lower: Array, upper: Array, tolerance: Array
) -> Array:
    """Solve `f(x) = 0` elementwise in [lower, upper], where `function` gives f and its derivative.

    Newton steps, with bisection whenever one leaves the bracket or fails to shrink. A root is taken once `|f|` is
    within `tolerance` or its bracket has closed.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, lower, upper, stride, active, count = state
        value, slope = function(x)
        lower, upper = xp.where(value < 0, x, lower), xp.where(value > 0, x, upper)
        newton = x - value / slope
        trusted = (newton >= lower) & (newton <= upper) & (xp.abs(newton - x) <= 0.75 * stride)
        close = xp.abs(value) <= tolerance
        following = xp.where(trusted, newton, xp.where(close, x, (lower + upper) / 2))
        following = xp.where(active, xp.where(xp.isnan(value), np.nan, following), x)
        stride = xp.abs(following - x)
        return following, lower, upper, stride, active & ~close & (stride > 0), count + 1

    lower, upper = (xp.broadcast_to(xp.asarray(bound, float), start.shape) for bound in (lower, upper))
    state = (start, lower, upper, upper - lower, xp.ones_like(start, bool), 0)
    return while_loop(lambda state: state[4].any() & (state[5] < 200), step, state)[0]
