"""With automatic relevance determination, each group of columns has its own length within one scaled distance."""

import dataclasses

from ..runtime.arrays import Array, xp
from .metrics import Distances, Orders
from .shapes import KEEP_ALL, Absorbed, Shape
from .squares import derivatives_through, scaled_by_square, slope_in_square
from .terms import Composite


@dataclasses.dataclass(frozen=True)
class Ard(Composite):
    """Its parts are terms of one length and the same shape, whose squared distances it adds up."""

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        square, weights = xp.asarray(sum(_squares(distances, u))), xp.exp(-2 * u)
        return scaled_by_square(square, weights, distances).minus_one(self._shape, KEEP_ALL)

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
