"""Local polynomial interpolation, and axes whose points thin out away from a centre."""

from typing import NamedTuple

import numpy as np

from .arrays import Array, pick, xp
from .tracing import pytree, static


class Stencil(NamedTuple):
    """The interpolant at each point is `sum(weights * values[indices])` over the last axis."""

    indices: Array  # (..., order)
    weights: Array  # (..., order)

    def apply(self, values: Array) -> Array:
        """Interpolate along the first axis of `values`, for a stencil of shape (points, order)."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        # Term by term, which XLA fuses into one pass.
        terms = zip(self.indices.T, self.weights.T, strict=True)
        return sum(pick(values, index) * weight.reshape(shape) for index, weight in terms)

    def matrix(self, size: int) -> Array:
        """The same as a dense matrix (points, size), for a stencil on consecutive knots."""
        place = np.arange(size) - self.indices[:, :1]
        inside = (place >= 0) & (place < self.indices.shape[1])
        return inside * pick(
            self.weights.ravel(), xp.where(inside, place, 0) + self.indices.shape[1] * np.arange(len(place))[:, None]
        )

    def at(self, points: Array) -> "Stencil":
        return Stencil(pick(self.indices, points), pick(self.weights, points))


def _lagrange_weights(nodes: Array, x: Array) -> Array:
    same = np.eye(nodes.shape[-1], dtype=bool)
    gaps = xp.where(same, 1.0, nodes[..., :, None] - nodes[..., None, :])
    return xp.where(same, 1.0, (x[..., None] - nodes)[..., None, :] / gaps).prod(axis=-1)


def stencil(knots: Array, count: Array, x: Array, order: int) -> Stencil:
    """Interpolation through the `order` knots around each `x`, among the first `count` of the rising `knots`."""
    below = xp.sum((knots <= x[..., None]) & (xp.arange(knots.size) < count), axis=-1)
    indices = xp.clip(below - order // 2, 0, count - order)[..., None] + np.arange(order)
    return Stencil(indices, _lagrange_weights(pick(knots, indices), x))


def _first_knot(x: Array, size: int, order: int) -> Array:
    return xp.clip(xp.floor(x).astype(int) - (order // 2 - 1), 0, size - order)


def even_stencil(x: Array, size: int, order: int) -> Stencil:
    """Like `stencil`, for knots at 0, 1, ..., size - 1."""
    first = _first_knot(x, size, order)
    return Stencil(first[..., None] + np.arange(order), _lagrange_weights(np.arange(float(order)), x - first))


def log_interpolate(log_values: Array, x: Array) -> Array:
    """Each row of a log density (rows, size), given at 0, 1, ..., at that row's points `x` (rows, points)."""
    rows, size = log_values.shape
    first = _first_knot(x, size, 6)
    start, offset = first + size * np.arange(rows)[:, None], x - first
    # Newton's form, from differences taken once for all points.
    differences = [log_values.ravel()]
    for k in range(1, 6):
        differences.append(xp.diff(differences[-1]) / k)
    value = pick(differences[5], start)
    for k in range(4, -1, -1):
        value = pick(differences[k], start) + (offset - k) * value
    # Beside a cliff the polynomial rings, and its exponential would invent mass. A resolved peak stays below this.
    ceiling = xp.maximum(differences[0][:-1], differences[0][1:]) + 0.25
    return xp.minimum(value, pick(ceiling, start + xp.clip(offset.astype(int), 0, 4)))


@pytree
class Axis:
    """`size` points `centre + scale * sinh(start + step * i)`: dense in a peak, sparse along its tails."""

    centre: Array
    scale: Array
    start: Array
    step: Array
    size: int = static()

    @staticmethod
    def between(lower: Array, upper: Array, centre: Array, scale: Array, size: int) -> "Axis":
        start, stop = asinh((xp.stack([lower, upper]) - centre) / scale)
        return Axis(centre, xp.asarray(scale, float), start, (stop - start) / (size - 1), size)

    def value(self, index: Array) -> Array:
        growth = xp.exp(self.start + self.step * index)
        return self.centre + self.scale * (growth - 1 / growth) / 2

    def index(self, value: Array) -> Array:
        return (asinh((value - self.centre) / self.scale) - self.start) / self.step

    def spacing(self, value: Array) -> Array:
        """The derivative of `value` with respect to the index."""
        return self.step * xp.sqrt(self.scale**2 + (value - self.centre) ** 2)

    @property
    def points(self) -> Array:
        return self.value(xp.arange(self.size))


def asinh(x: Array) -> Array:
    """Accurate in absolute terms only, and several times faster than `xp.arcsinh`."""
    sign = xp.where(x < 0, -1.0, 1.0)
    return sign * xp.log(sign * x + xp.sqrt(1 + x * x))
