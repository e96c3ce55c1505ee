"""Monotone cubic splines on evenly spaced knots (Fritsch and Carlson, 1980)."""

from typing import NamedTuple

import jax.numpy as jnp

from .tracing import Array, namespace


class Spline(NamedTuple):
    """A rising cubic Hermite spline with knots at 0, 1, ..., size - 1. It is constant beyond them."""

    values: Array  # (size,)
    slopes: Array  # (size,)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The value and the derivative at `x`."""
        last = self.values.shape[0] - 1
        inside = jnp.clip(x, 0, last)
        cell = jnp.clip(inside.astype(jnp.int32), 0, last - 1)
        t = inside - cell
        low, high, left, right = (
            jnp.asarray(array).at[cell + offset].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for array in self
            for offset in (0, 1)
        )
        square, cube = 3 * (high - low) - 2 * left - right, left + right - 2 * (high - low)
        slope = left + t * (2 * square + 3 * t * cube)
        return low + t * (left + t * (square + t * cube)), jnp.where((x < 0) | (x > last), 0.0, slope)


def monotone_spline(values: Array, slopes: Array) -> Spline:
    """The spline through rising `values`, with `slopes` cut back wherever they would make it fall."""
    xp = namespace(values, slopes)
    rise = xp.diff(values)
    limit = 3 * xp.minimum(xp.concatenate([rise[:1], rise]), xp.concatenate([rise, rise[-1:]]))
    return Spline(values, xp.maximum(xp.minimum(slopes, limit), 0.0))
