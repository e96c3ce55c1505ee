"""Local polynomial interpolation, and axes whose points thin out away from a centre."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .tracing import Array, pytree, static


class Stencil(NamedTuple):
    """The interpolant at each point is `sum(weights * values[indices])` over the last axis."""

    indices: Array  # (..., order)
    weights: Array  # (..., order)

    def apply(self, values: Array, axis: int = 0) -> Array:
        """Interpolate along `axis` of `values`, for a stencil of shape (points, order)."""
        shape = [-1 if k == axis else 1 for k in range(values.ndim)]
        # Term by term, which XLA fuses into one pass.
        return sum(
            jnp.take(values, index, axis, mode="clip") * weight.reshape(shape)
            for index, weight in zip(self.indices.T, self.weights.T, strict=True)
        )

    def at(self, points: Array) -> "Stencil":
        return Stencil(self.indices[points], self.weights[points])


def _lagrange_weights(nodes: Array, x: Array) -> Array:
    same = np.eye(nodes.shape[-1], dtype=bool)
    gaps = jnp.where(same, 1.0, nodes[..., :, None] - nodes[..., None, :])
    return jnp.where(same, 1.0, (x[..., None] - nodes)[..., None, :] / gaps).prod(axis=-1)


def stencil(knots: Array, count: Array, x: Array, order: int) -> Stencil:
    """Interpolation through the `order` knots around each `x`, among the first `count` of the rising `knots`."""
    below = jnp.sum((knots <= x[..., None]) & (jnp.arange(knots.size) < count), axis=-1)
    indices = jnp.clip(below - order // 2, 0, count - order)[..., None] + np.arange(order)
    return Stencil(indices, _lagrange_weights(knots[indices], x))


def _even_terms(x: Array, size: int, order: int) -> tuple[Array, list[Array]]:
    """First knot and weights for knots at 0, 1, ..., size - 1."""
    first = jnp.clip(jnp.floor(x).astype(int) - (order // 2 - 1), 0, size - order)
    weights = []
    for j in range(order):
        others = [k for k in range(order) if k != j]
        weight: Array = 1 / np.prod([j - k for k in others], dtype=float)
        for k in others:
            weight = weight * (x - first - k)
        weights.append(weight)
    return first, weights


def even_stencil(x: Array, size: int, order: int) -> Stencil:
    """Like `stencil`, for knots at 0, 1, ..., size - 1."""
    first = jnp.clip(jnp.floor(x).astype(int) - (order // 2 - 1), 0, size - order)
    return Stencil(first[..., None] + np.arange(order), _lagrange_weights(np.arange(float(order)), x - first))


def log_interpolate(log_values: Array, x: Array) -> Array:
    """Each row of a log density (rows, size), given at 0, 1, ..., at that row's points `x` (rows, points)."""
    rows, size = log_values.shape
    first, weights = _even_terms(x, size, 6)
    flat, start = log_values.ravel(), first + size * jnp.arange(rows)[:, None]
    near = [flat.at[start + j].get(mode="promise_in_bounds", wrap_negative_indices=False) for j in range(6)]
    value = sum(weight * known for weight, known in zip(weights, near, strict=True))
    # Beside a cliff the polynomial rings, and its exponential would invent mass. A resolved peak stays below this.
    ceiling = jnp.maximum(jnp.maximum(near[0], near[5]), jnp.maximum(near[2], near[3])) + 0.25
    return jnp.minimum(value, ceiling)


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
        start, stop = asinh((jnp.stack([lower, upper]) - centre) / scale)
        return Axis(centre, jnp.asarray(scale, float), start, (stop - start) / (size - 1), size)

    def value(self, index: Array) -> Array:
        growth = jnp.exp(self.start + self.step * index)
        return self.centre + self.scale * (growth - 1 / growth) / 2

    def index(self, value: Array) -> Array:
        return (asinh((value - self.centre) / self.scale) - self.start) / self.step

    def spacing(self, value: Array) -> Array:
        """The derivative of `value` with respect to the index."""
        return self.step * jnp.sqrt(self.scale**2 + (value - self.centre) ** 2)

    @property
    def points(self) -> Array:
        return self.value(jnp.arange(self.size))


def asinh(x: Array) -> Array:
    """Accurate in absolute terms only, and several times faster than `jnp.arcsinh`."""
    sign = jnp.where(x < 0, -1.0, 1.0)
    return sign * jnp.log(sign * x + jnp.sqrt(1 + x * x))
