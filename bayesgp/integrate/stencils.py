"""In local polynomial interpolation, each point takes the polynomial through the few knots around it."""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, Count, has_tracer, pick, xp

_FEW_KNOTS = 512  # up to here a traced search compares with every knot, which XLA does in one pass and with no loop
_LOG_ORDER = 6  # knots in each of `log_interpolate`'s polynomials; even, so that a point lies in the middle cell
_MOST_OVERSHOOT = 0.25  # a Gaussian with knots √2 deviations apart peaks at most this far above them, in the logarithm


class Stencil(NamedTuple):
    """The interpolant at each point is `sum(weights * values[indices])` over the last axis."""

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
    rows, size = log_values.shape
    flat = log_values.ravel()
    first = _first_even_knot(x, size, _LOG_ORDER)
    start = first + size * np.arange(rows)[:, None]  # the same knot, in `flat`
    offset = x - first
    value = _newton_polynomial(flat, start, offset)
    # Beside a cliff the polynomial rings, and its exponential would invent mass.
    ceilings = xp.maximum(flat[:-1], flat[1:]) + _MOST_OVERSHOOT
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
    used = np.arange(knots.size) < count
    if has_tracer(knots, count, x) and knots.size <= _FEW_KNOTS:
        return xp.sum((knots <= x[..., None]) & used, axis=-1)
    return xp.searchsorted(xp.where(used, knots, np.inf), x, side="right")


def _first_even_knot(x: Array, size: int, order: int) -> Array:
    """Return the first of the `order` knots around each `x`, among 0, 1, ..., size - 1."""
    cell = xp.floor(x).astype(int)
    return xp.clip(cell - (order // 2 - 1), 0, size - order)


def _lagrange_weights(knots: Float[Array, "... order"], x: Array) -> Float[Array, "... order"]:
    """The weight of knot i is the product over j ≠ i of (x - knot j) / (knot i - knot j)."""
    same = np.eye(knots.shape[-1], dtype=bool)
    gaps = xp.where(same, 1.0, knots[..., :, None] - knots[..., None, :])
    offsets = x[..., None] - knots
    return xp.where(same, 1.0, offsets[..., None, :] / gaps).prod(axis=-1)
