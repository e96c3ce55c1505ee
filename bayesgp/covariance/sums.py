"""A sum of correlations has unknown shares that add up to one."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, log_sum_exp, pick, put, side_by_side, xp
from .metrics import Distances, Orders
from .shapes import KEEP_ALL, Absorbed
from .terms import Composite, Swap


@dataclasses.dataclass(frozen=True)
class Sum(Composite):
    """Its own parameters are log(share / last share), for every part but the last."""

    @property
    def shares(self) -> int:
        return super().shares + len(self.parts) - 1

    @property
    def products(self) -> tuple[tuple[int, ...], ...]:
        return tuple(product for k in range(len(self.parts)) for product in self.products_in(k))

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

    def share_parameters(self, shares: Iterator[Array]) -> list[Array]:
        logs, within = [], []
        for part in self.parts:
            logs.append(xp.log(next(shares)))
            within += part.share_parameters(shares)
        return [*within, *(log - logs[-1] for log in logs[:-1])]

    def addends_in(self, position: int) -> list[range]:
        return [self.terms_of(position), *super().addends_in(position)]

    def logits_in(self, position: int, u: Array) -> list[Array]:
        logs = self._logs(u)
        others = log_sum_exp(pick(logs, np.delete(np.arange(len(logs)), position)), axis=0)
        return [logs[position] - others, *super().logits_in(position, u)]

    def own_swaps(self) -> list[Swap]:
        """Parts are compared by the sum of their log lengths."""
        found, count, units = [], len(self.parts), np.eye(self.size)
        for i, j in itertools.combinations(range(count), 2):
            if self.parts[i] != self.parts[j] or not self.parts[i].lengths:
                continue
            first, second, lengths = self.positions[i], self.positions[j], self.parts[i].lengths
            matrix, logs = units.copy(), np.asarray(self._logs(units))
            matrix[first], matrix[second], logs[[i, j]] = units[second], units[first], logs[[j, i]]
            matrix[self.size + 1 - count :] = logs[:-1] - logs[-1]
            earlier = self.parts[i:j].count(self.parts[i])
            test = (units[first[:lengths]] - units[second[:lengths]]).sum(axis=0)
            found.append(Swap(test, matrix, 1 + 1 / earlier))
        return found

    def _logs(self, u: Array) -> Float[Array, " parts *stack"]:
        """Return the log of each share over the last."""
        return xp.moveaxis(side_by_side(u[..., self.size + 1 - len(self.parts) : self.size], np.zeros(1)), -1, 0)

    def _weights(self, u: Array) -> Float[Array, " parts *stack"]:
        logs = self._logs(u)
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
