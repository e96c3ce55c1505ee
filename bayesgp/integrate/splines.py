"""These are monotone cubic splines on evenly spaced knots (Fritsch and Carlson, 1980)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, has_tracer, pick, xp

_STEEPEST = 3  # a cubic cannot fall within a cell if neither end's slope exceeds this many times the cell's rise


class Cubic(NamedTuple):
    """At a distance t into a cell, the spline is low + left · t + square · t² + cube · t³."""

    low: Array
    left: Array
    square: Array
    cube: Array


class Spline(NamedTuple):
    """This is a rising cubic Hermite spline with knots at 0, 1, ..., size - 1. It is constant beyond them.

    Leading axes make an array of splines. Users' pickles hold this class, by its module and its fields.
    """

    values: Float[Array, "*batch size"]
    slopes: Float[Array, "*batch size"]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the value and the derivative at `x`, which broadcasts against the batch."""
        last = self.values.shape[-1] - 1
        cell, t = _locate(x, last)
        low, left, square, cube = self.cubic(cell)
        value = low + t * (left + t * (square + t * cube))
        slope = left + t * (2 * square + 3 * t * cube)
        beyond = (x < 0) | (x > last)
        return value, xp.where(beyond, 0.0, slope)

    def cubic(self, cell: Array) -> Cubic:
        knot = self._flat_index(cell)
        low, high = _at_both_ends(self.values, knot)
        left, right = _at_both_ends(self.slopes, knot)
        rise = high - low
        return Cubic(low, left, square=3 * rise - 2 * left - right, cube=left + right - 2 * rise)

    def _flat_index(self, knot: Array) -> Array:
        """Return where each spline's `knot` lies in the flattened arrays."""
        *batch, size = self.values.shape
        if not batch:
            return knot
        return knot + size * np.arange(math.prod(batch), dtype=np.int32).reshape(batch)


def _locate(x: Array, last: int) -> tuple[Array, Array]:
    """Return the cell that holds each `x`, and the distance into it."""
    inside = xp.clip(x, 0, last)
    index_type = np.int32 if has_tracer(x) else np.intp  # NumPy would convert any other for each look-up
    cell = xp.clip(inside.astype(index_type), 0, last - 1)  # clipped again, since NaN casts to any number
    return cell, inside - cell


def _at_both_ends(table: Array, knot: Array) -> tuple[Array, Array]:
    flat = table.ravel()
    return pick(flat, knot), pick(flat, knot + 1)


def monotone_spline(values: Float[Array, " size"], slopes: Float[Array, " size"]) -> Spline:
    """Return the spline through rising `values`, with `slopes` cut back wherever they would make it fall."""
    rise = xp.diff(values)
    rise_before = xp.concatenate([rise[:1], rise])
    rise_after = xp.concatenate([rise, rise[-1:]])
    limit = _STEEPEST * xp.minimum(rise_before, rise_after)
    return Spline(values, xp.maximum(xp.minimum(slopes, limit), 0.0))
