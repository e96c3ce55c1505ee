"""Some metrics are simplest as the square of the scaled distance. This module differentiates a shape through that."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..runtime.arrays import Array, xp
from . import shapes
from .metrics import Distances, Orders, Scaled, root_of
from .shapes import Shape

_LEAST_SQUARE = 1e-100  # of a scaled distance; it is below that of any two points that differ


def distance_of(square: Array) -> Array:
    return root_of(square, _LEAST_SQUARE)


def scaled_by_square(square: Array, weights: Array, distances: Distances) -> Scaled:
    """Return the distance whose `square` is the sum of the squared `distances` times these `weights`."""
    if distances.vanishing is None:
        return Scaled(distance_of(square), None)
    # A gap may vanish in one of the distances, or in all.
    vanishing, coincide = xp.tensordot(weights, distances.vanishing, (0, 0)), square == 0
    return Scaled(distance_of(xp.where(coincide, 0.0, square + vanishing)), xp.where(coincide, vanishing, 0.0))


def slope_in_square(shape: Shape, square: Array) -> Array:
    """Return the derivative of the shape in r², or zero where r is."""
    return shapes.minus_one(shape, distance_of(square), 1) / xp.where(square == 0, 1.0, -2 * square)


def derivatives_through(
    shape: Shape, square: Array, square_derivative: Callable[[tuple[int, ...]], Array | None], orders: Orders
) -> list[Array]:
    """Apply Faà di Bruno's formula. `square_derivative` differentiates r² in some parameters, with None for zero."""
    inverse = 1 / xp.where(square == 0, np.inf, square)
    highest = max(map(sum, orders))
    in_log_length = [shapes.minus_one(shape, distance_of(square), order) for order in range(1, highest + 1)]

    @functools.cache
    def outer(order: int) -> Array:
        """Return the derivative in r² times r² to that power. It is θ (θ - 1) ... K, for θ = -½ ∂/∂ log length."""
        falling = np.poly(np.arange(order))[::-1]
        return xp.asarray(sum(falling[k] * (-0.5) ** k * in_log_length[k - 1] for k in range(1, order + 1)))

    @functools.cache
    def inner(parameters: tuple[int, ...]) -> Array | None:
        found = square_derivative(parameters)
        return None if found is None else found * inverse

    def derivative(row: tuple[int, ...]) -> Array:
        total: Array = np.zeros(())
        for parts in _partitions(tuple(k for k, order in enumerate(row) for _ in range(order))):
            factors = [factor for factor in map(inner, parts) if factor is not None]
            if len(factors) == len(parts):
                total = total + math.prod(factors, start=outer(len(parts)))
        return total

    return [derivative(row) for row in orders]


def _partitions(items: tuple[int, ...]) -> Iterator[list[tuple[int, ...]]]:
    """Yield every way to split the items into parts."""
    if not items:
        yield []
        return
    for parts in _partitions(items[1:]):
        yield [items[:1], *parts]
        for k, part in enumerate(parts):
            yield [*parts[:k], items[:1] + part, *parts[k + 1 :]]
