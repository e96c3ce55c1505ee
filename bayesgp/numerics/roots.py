"""Roots of rising functions, many at a time."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from .tracing import Array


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
        lower, upper = jnp.where(value < 0, x, lower), jnp.where(value > 0, x, upper)
        newton = x - value / slope
        trusted = (newton >= lower) & (newton <= upper) & (jnp.abs(newton - x) <= 0.75 * stride)
        close = jnp.abs(value) <= tolerance
        following = jnp.where(trusted, newton, jnp.where(close, x, (lower + upper) / 2))
        following = jnp.where(active, jnp.where(jnp.isnan(value), jnp.nan, following), x)
        stride = jnp.abs(following - x)
        return following, lower, upper, stride, active & ~close & (stride > 0), count + 1

    lower, upper = (jnp.broadcast_to(jnp.asarray(bound, float), start.shape) for bound in (lower, upper))
    state = (start, lower, upper, upper - lower, jnp.ones(start.shape, bool), 0)
    return lax.while_loop(lambda state: state[4].any() & (state[5] < 200), step, state)[0]
