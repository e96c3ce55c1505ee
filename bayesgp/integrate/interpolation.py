"""Interpolation in one dimension: stretched axes, local polynomials and monotone splines."""

import functools
import math
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, Count, Scalar, has_tracer, pick, pytree, static, xp

_LOG_ORDER = 6  # knots in each of `log_interpolate`'s polynomials; even, so that a point lies in the middle cell


@pytree
class Axis:
    """An axis of `size` points `centre + scale * sinh(start + step * i)`: dense in a peak, sparse along its tails."""

    centre: Array  # where the points are densest
    scale: Array  # within this distance of the centre, they are nearly even
    start: Array
    step: Array
    size: int = static()

    @staticmethod
    def between(lower: Scalar, upper: Scalar, centre: Array, scale: Scalar, size: int) -> "Axis":
        """Return the axis whose first point is `lower` and whose last is `upper`."""
        ends = xp.stack([xp.asarray(lower), xp.asarray(upper)])
        start, stop = asinh((ends - centre) / scale)
        return Axis(centre, xp.asarray(scale, float), start, step=(stop - start) / (size - 1), size=size)

    def value(self, index: Scalar) -> Array:
        """Return the point at `index`, which need not be whole."""
        growth = xp.exp(self.start + self.step * index)
        return self.centre + self.scale * (growth - 1 / growth) / 2

    def index(self, value: Scalar) -> Array:
        """Invert `value`."""
        return (asinh((value - self.centre) / self.scale) - self.start) / self.step

    def spacing(self, value: Scalar) -> Array:
        """Return the derivative of `value` with respect to the index: step · √(scale² + (value - centre)²)."""
        return self.step * xp.sqrt(self.scale**2 + (value - self.centre) ** 2)

    @property
    def points(self) -> Float[Array, " size"]:
        return self.value(xp.arange(self.size))


def asinh(x: Array) -> Array:
    """Return ±log(|x| + √(1 + x²)). It is accurate in absolute terms only, and far faster than `xp.arcsinh`."""
    sign = xp.where(x < 0, -1.0, 1.0)  # `xp.sign` would make the derivative zero at zero
    return sign * xp.log(sign * x + xp.sqrt(1 + x * x))


class Stencil(NamedTuple):
    """Local polynomial interpolation: at each point, `sum(weights * values[indices])` over the last axis."""

    indices: Int[Array, "*points order"]
    weights: Float[Array, "*points order"]

    def apply(self, values: Float[Array, "knots ..."]) -> Float[Array, "points ..."]:
        """Interpolate along the first axis of `values`, for a stencil of shape (points, order)."""
        column = (-1,) + (1,) * (values.ndim - 1)
        # Term by term, which XLA fuses into one pass.
        pairs = zip(self.indices.T, self.weights.T, strict=True)
        terms = (pick(values, index) * weight.reshape(column) for index, weight in pairs)
        return functools.reduce(operator.add, terms)

    def matrix(self, size: int) -> Float[Array, "points size"]:
        """Return the same as a dense matrix, for a stencil on consecutive knots."""
        points, order = self.indices.shape
        place = np.arange(size) - self.indices[:, :1]  # of each knot within each point's stencil
        inside = (place >= 0) & (place < order)
        row_starts = order * np.arange(points)[:, None]
        return inside * pick(self.weights.ravel(), row_starts + xp.where(inside, place, 0))

    def at(self, points: Array) -> "Stencil":
        """Return the stencil for the points with these indices."""
        return Stencil(pick(self.indices, points), pick(self.weights, points))


def stencil(knots: Float[Array, " size"], count: Count, x: Array, order: int) -> Stencil:
    """Interpolate through the `order` knots around each `x`, among the first `count` of the rising `knots`."""
    first = xp.clip(_knots_up_to(knots, count, x) - order // 2, 0, count - order)
    indices = first[..., None] + np.arange(order)
    return Stencil(indices, _lagrange_weights(pick(knots, indices), x))


def even_stencil(x: Array, size: int, order: int) -> Stencil:
    """Do what `stencil` does, for knots at 0, 1, ..., size - 1."""
    first = _first_even_knot(x, size, order)
    indices = first[..., None] + np.arange(order)
    return Stencil(indices, _lagrange_weights(np.arange(float(order)), x - first))


def log_interpolate(log_values: Float[Array, "rows size"], x: Float[Array, "rows points"]) -> Array:
    """Interpolate each row of a log density, given at 0, 1, ..., at that row's points `x`."""
    # A Gaussian with knots √2 deviations apart peaks at most this far above them, in the logarithm.
    most_overshoot = 0.25
    rows, size = log_values.shape
    flat = log_values.ravel()
    first = _first_even_knot(x, size, _LOG_ORDER)
    start = first + size * np.arange(rows)[:, None]  # the same knot, in `flat`
    offset = x - first
    value = _newton_polynomial(flat, start, offset)
    # Beside a cliff the polynomial rings, and its exponential would invent mass.
    ceilings = xp.maximum(flat[:-1], flat[1:]) + most_overshoot
    cell = start + xp.clip(offset.astype(int), 0, _LOG_ORDER - 2)
    return xp.minimum(value, pick(ceilings, cell))


def _newton_polynomial(values: Float[Array, " n"], start: Array, offset: Array) -> Array:
    """Return Σ_k Δᵏ values[start] / k! · offset (offset - 1) ⋯ (offset - k + 1). All points share the differences."""
    differences = [values]
    for k in range(1, _LOG_ORDER):
        differences.append(xp.diff(differences[-1]) / k)
    total = pick(differences[-1], start)
    for k in reversed(range(_LOG_ORDER - 1)):
        total = pick(differences[k], start) + (offset - k) * total
    return total


def _knots_up_to(knots: Float[Array, " size"], count: Count, x: Array) -> Array:
    """Count how many of the first `count` knots are at or below each `x`."""
    few_knots = 512  # up to here a traced search compares with every knot, which XLA does in one pass and with no loop
    used = np.arange(knots.size) < count
    if has_tracer(knots, count, x) and knots.size <= few_knots:
        return xp.sum((knots <= x[..., None]) & used, axis=-1)
    return xp.searchsorted(xp.where(used, knots, np.inf), x, side="right")


def _first_even_knot(x: Array, size: int, order: int) -> Array:
    """Return the first of the `order` knots around each `x`, among 0, 1, ..., size - 1."""
    cell = xp.floor(x).astype(int)
    return xp.clip(cell - (order // 2 - 1), 0, size - order)


def _lagrange_weights(knots: Float[Array, "... order"], x: Array) -> Float[Array, "... order"]:
    """Return the weight of each knot i: the product over j ≠ i of (x - knot j) / (knot i - knot j)."""
    same = np.eye(knots.shape[-1], dtype=bool)
    gaps = xp.where(same, 1.0, knots[..., :, None] - knots[..., None, :])
    offsets = x[..., None] - knots
    return xp.where(same, 1.0, offsets[..., None, :] / gaps).prod(axis=-1)


class Cubic(NamedTuple):
    """One cell of a spline. At a distance t into it, that is low + left · t + square · t² + cube · t³."""

    low: Array
    left: Array
    square: Array
    cube: Array


class Spline(NamedTuple):
    """A rising cubic Hermite spline with knots at 0, 1, ..., size - 1 (Fritsch and Carlson, 1980).

    It is constant beyond them. Leading axes make an array of splines.
    """

    values: Float[Array, "*batch size"]
    slopes: Float[Array, "*batch size"]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the value and the derivative at `x`, which broadcasts against the batch."""
        last = self.values.shape[-1] - 1
        inside = xp.clip(x, 0, last)
        index_type = np.int32 if has_tracer(x) else np.intp  # NumPy would convert any other for each look-up
        cell = xp.clip(inside.astype(index_type), 0, last - 1)  # clipped again, since NaN casts to any number
        t = inside - cell
        low, left, square, cube = self.cubic(cell)
        value = low + t * (left + t * (square + t * cube))
        slope = left + t * (2 * square + 3 * t * cube)
        beyond = (x < 0) | (x > last)
        return value, xp.where(beyond, 0.0, slope)

    def cubic(self, cell: Array) -> Cubic:
        *batch, size = self.values.shape
        knot = cell + size * np.arange(math.prod(batch), dtype=np.int32).reshape(batch) if batch else cell
        values, slopes = self.values.ravel(), self.slopes.ravel()
        low, high = pick(values, knot), pick(values, knot + 1)
        left, right = pick(slopes, knot), pick(slopes, knot + 1)
        rise = high - low
        return Cubic(low, left, square=3 * rise - 2 * left - right, cube=left + right - 2 * rise)


def monotone_spline(values: Float[Array, "*batch size"], slopes: Float[Array, "*batch size"]) -> Spline:
    """Return the spline through rising `values`, with `slopes` cut back wherever they would make it fall."""
    steepest = 3  # a cubic cannot fall within a cell if neither end's slope exceeds this many times the cell's rise
    rise = xp.diff(values)
    rise_before = xp.concatenate([rise[..., :1], rise], axis=-1)
    rise_after = xp.concatenate([rise, rise[..., -1:]], axis=-1)
    limit = steepest * xp.minimum(rise_before, rise_after)
    return Spline(values, xp.maximum(xp.minimum(slopes, limit), 0.0))
