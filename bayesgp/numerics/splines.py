"""Monotone cubic splines on evenly spaced knots (Fritsch and Carlson, 1980)."""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Array, pick, xp


class Spline(NamedTuple):
    """A rising cubic Hermite spline with knots at 0, 1, ..., size - 1. It is constant beyond them."""

    values: Array  # (*batch, size), for an array of splines
    slopes: Array  # (*batch, size), for an array of splines

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The value and the derivative at `x`."""
        *batch, size = self.values.shape
        last, start = size - 1, size * np.arange(math.prod(batch), dtype=np.int32).reshape(batch)
        inside = xp.clip(x, 0, last)
        cell = xp.clip(inside.astype(np.int32), 0, last - 1)
        t = inside - cell
        low, high, left, right = (pick(array.ravel(), start + cell + offset) for array in self for offset in (0, 1))
        square, cube = 3 * (high - low) - 2 * left - right, left + right - 2 * (high - low)
        slope = left + t * (2 * square + 3 * t * cube)
        return low + t * (left + t * (square + t * cube)), xp.where((x < 0) | (x > last), 0.0, slope)


def monotone_spline(values: Array, slopes: Array) -> Spline:
    """The spline through rising `values`, with `slopes` cut back wherever they would make it fall."""
    rise = xp.diff(values)
    limit = 3 * xp.minimum(xp.concatenate([rise[:1], rise]), xp.concatenate([rise, rise[-1:]]))
    return Spline(values, xp.maximum(xp.minimum(slopes, limit), 0.0))
