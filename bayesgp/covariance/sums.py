"""A sum of correlations has unknown shares that add up to one."""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, put, side_by_side, xp
from .metrics import Distances, Orders
from .shapes import KEEP_ALL, Absorbed
from .terms import Composite


@dataclasses.dataclass(frozen=True)
class Sum(Composite):
    """Its own parameters are log(share / last share), for every part but the last."""

    @property
    def shares(self) -> int:
        return super().shares + len(self.parts) - 1

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        pairs = zip(distances.for_each_pair(self._weights(u)), self.operands(distances, u), strict=True)
        return xp.asarray(sum(weight * operand.minus_one() for weight, operand in pairs))

    def derivatives(self, distances: Distances, u: Array, orders: Orders, absorbed: Absorbed = KEEP_ALL) -> list[Array]:
        weights, first_own = self._weights(u), super().shares + self.lengths
        totals: list[Array] = [xp.zeros_like(distances.sizes[0])] * len(orders)
        for position, operand in enumerate(self.operands(distances, u)):
            value = functools.cache(operand.minus_one)
            for k, (order, found) in enumerate(zip(orders, operand.derivatives(orders), strict=True)):
                if sum(order[:first_own]) == np.take(order, operand.positions).sum():  # or it is in another part too
                    ratios = tuple(np.repeat(np.arange(len(self.parts) - 1), order[first_own:]).tolist())
                    share = distances.for_each_pair(_share_derivative(weights, ratios)[position])
                    totals[k] = totals[k] + share * (value() if found is None else found)
        return totals

    def _weights(self, u: Array) -> Float[Array, " parts *stack"]:
        logs = xp.moveaxis(side_by_side(u[..., 1 - len(self.parts) :], np.zeros(1)), -1, 0)
        weights = xp.exp(logs - logs.max(axis=0))
        return weights / weights.sum(axis=0)


def _share_derivative(shares: Float[Array, " parts *stack"], ratios: tuple[int, ...]) -> Float[Array, " parts *stack"]:
    """Differentiate the shares in each of these log ratios, by Leibniz's rule for ∂ⱼ sᵢ = δᵢⱼ sᵢ - sᵢ sⱼ."""
    if not ratios:
        return shares
    first, rest = ratios[0], ratios[1:]
    total = put(xp.zeros_like(shares), first, _share_derivative(shares, rest)[first])
    for chosen in itertools.product((False, True), repeat=len(rest)):
        left, right = (tuple(itertools.compress(rest, np.equal(chosen, side))) for side in (True, False))
        total = total - _share_derivative(shares, left) * _share_derivative(shares, right)[first]
    return total
