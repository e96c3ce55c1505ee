"""With automatic relevance determination, each group of columns has its own length within one scaled distance."""

import dataclasses

from ..runtime.arrays import Array, xp
from . import shapes
from .metrics import Distances, Orders
from .shapes import KEEP_ALL, Absorbed, Shape
from .squares import derivatives_through, distance_of, slope_in_square
from .terms import Composite


@dataclasses.dataclass(frozen=True)
class Ard(Composite):
    """Its parts are terms of one length and the same shape, whose squared distances it adds up."""

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        square = xp.asarray(sum(_squares(distances, u)))
        if distances.vanishing is None:
            return shapes.minus_one(self._shape, distance_of(square))
        # A gap may vanish in one group, or in all.
        vanishing, coincide = xp.tensordot(xp.exp(-2 * u), distances.vanishing, 1), square == 0
        value = shapes.minus_one(self._shape, distance_of(xp.where(coincide, 0.0, square + vanishing)))
        return value + shapes.square_coefficient(self._shape, KEEP_ALL) * xp.where(coincide, vanishing, 0.0)

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        squares = xp.stack(_squares(distances, u))
        return -2 * slope_in_square(self._shape, squares.sum(axis=0)) * squares

    def derivatives(self, distances: Distances, u: Array, orders: Orders, absorbed: Absorbed = KEEP_ALL) -> list[Array]:
        squares = _squares(distances, u)

        def square_derivative(lengths: tuple[int, ...]) -> Array | None:
            return (-2) ** len(lengths) * squares[lengths[0]] if len(set(lengths)) == 1 else None

        return derivatives_through(self._shape, xp.asarray(sum(squares)), square_derivative, orders)

    @property
    def _shape(self) -> Shape:
        return self.terms[0].shape


def _squares(distances: Distances, u: Array) -> list[Array]:
    return [r**2 for r in distances.over_lengths(u)]
