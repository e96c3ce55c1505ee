"""Beside known errors, an unknown noise ratio is a parameter of the correlation, since one slice cannot serve both."""

import dataclasses

from ..runtime.arrays import Array, xp
from .metrics import Distances, Orders
from .shapes import KEEP_ALL, Absorbed
from .terms import Composite


@dataclasses.dataclass(frozen=True)
class WithNugget(Composite):
    """This is its one part plus the noise ratio between each row and itself. That ratio's logarithm comes last."""

    @property
    def nuggets(self) -> int:
        return 1

    def nugget(self, u: Array) -> Array:
        return xp.exp(u[..., self.size - 1])

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        value = self.parts[0].minus_one(distances, u[..., :-1])
        return value if distances.itself is None else value + self._noise(distances, u)

    def derivatives(self, distances: Distances, u: Array, orders: Orders, absorbed: Absorbed = KEEP_ALL) -> list[Array]:
        noise, in_part = self._noise(distances, u), self.operands(distances, u)[0].derivatives(orders)
        pairs = zip(orders, in_part, strict=True)
        return [noise if found is None else xp.zeros_like(noise) if order[-1] else found for order, found in pairs]

    def _noise(self, distances: Distances, u: Array) -> Array:
        assert distances.itself is not None, "only the pairs among some sites hold a row with itself"
        return distances.for_each_pair(self.nugget(u)) * distances.itself
