"""This polynomial interpolant on the cube [-1, 1]^d grows one node at a time.

Leja points are nested, and each degree adds one. A term is a product of Newton polynomials, with a degree along each
axis, and its node is the Leja point of each of those degrees. It vanishes at the nodes of all earlier terms.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, pick, put, totals, xp

DEGREES = 32  # along each axis. Stored polynomials depend on this and on the points

_CANDIDATES = 4097  # among which each point is the furthest from the earlier ones
_SKIP = 0.03  # a term is expected to be this share of the one two degrees before, in case the one between vanishes


@functools.cache
def leja_points() -> Float[np.ndarray, " DEGREES"]:
    """Return the centre, the ends, and then the points that make the next Newton polynomial largest."""
    candidates, points = np.sin(np.pi * np.linspace(-0.5, 0.5, _CANDIDATES)), [0.0, 1.0, -1.0, 3**-0.5]
    while len(points) < DEGREES:
        points.append(candidates[np.abs(candidates[:, None] - points).prod(axis=1).argmax()])
    return np.array(points)


def basis(x: Float[Array, "*points"]) -> Float[Array, "*points DEGREES"]:
    """Evaluate each Newton polynomial, scaled to be one at its own point."""
    points = leja_points()
    at_own = np.where(np.tri(DEGREES, k=-1), points[:, None] - points, 1.0).prod(axis=1)
    factors = xp.concatenate([xp.ones_like(x)[..., None], x[..., None] - points[:-1]], axis=-1)
    return xp.cumprod(factors, axis=-1) / at_own


class Outlook(NamedTuple):
    degrees: Int[Array, " d"]  # of the term to add next
    remainder: Array  # the expected size of the terms that are missing


class Polynomial(NamedTuple):
    degrees: Int[Array, "capacity d"]
    surpluses: Float[Array, "capacity channels"]  # zero beyond `terms`
    terms: Array

    @staticmethod
    def empty(capacity: int, dimension: int, channels: int) -> "Polynomial":
        return Polynomial(np.zeros((capacity, dimension), int), np.zeros((capacity, channels)), np.array(0))

    @property
    def _shape(self) -> tuple[int, ...]:
        return (DEGREES,) * self.degrees.shape[1]

    def at(self, points: Float[Array, "*points d"]) -> Float[Array, "*points channels"]:
        factors = [xp.take(basis(points[..., k]), column, axis=-1) for k, column in enumerate(self.degrees.T)]
        return functools.reduce(lambda a, b: a * b, factors) @ self.surpluses

    def on_grid(self, axes: Sequence[Array], channel: int) -> Float[Array, "*grid"]:
        values = self._table(self.surpluses[:, channel])
        for axis in axes:
            values = xp.tensordot(values, basis(axis), (0, 1))
        return values

    def with_term(self, degrees: Int[Array, " d"], values: Float[Array, " channels"]) -> "Polynomial":
        """`values` are those at `node(degrees)`."""
        surplus = values - self.at(node(degrees))
        return Polynomial(
            put(self.degrees, self.terms, degrees), put(self.surpluses, self.terms, surplus), self.terms + 1
        )

    def outlook(self, sizes: Float[Array, " capacity"]) -> Outlook:
        """`sizes` say how much each term matters. A missing one is expected to matter as much as those before it."""
        present = self._table(1.0 * (np.arange(len(sizes)) < self.terms)) > 0
        table, ready = self._table(sizes), ~present
        expected: Array = np.zeros(self._shape)
        exhausted: Array = np.zeros(())
        for axis in range(table.ndim):
            ready = ready & _moved_up(present, axis, True)
            before = _moved_up(table, axis, 0.0)
            expected = xp.maximum(expected, xp.maximum(before, _SKIP * _moved_up(before, axis, 0.0)))
            exhausted = exhausted + xp.take(table, DEGREES - 1, axis=axis).sum()
        best = xp.where(ready, expected, -1.0).argmax()
        return Outlook(xp.stack(xp.unravel_index(best, self._shape)), xp.sum(ready * expected) + exhausted)

    def _table(self, values: Float[Array, " capacity"]) -> Array:
        """Arrange a value for each term in a table, by its degrees."""
        places = self.degrees @ DEGREES ** np.arange(self.degrees.shape[1])[::-1]
        return totals(places, values, DEGREES ** self.degrees.shape[1]).reshape(self._shape)


def node(degrees: Int[Array, "*terms d"]) -> Float[Array, "*terms d"]:
    return pick(leja_points(), degrees)


def _moved_up(table: Array, axis: int, fill: float) -> Array:
    """Each entry is the one of a degree less along `axis`."""
    padding = [(int(k == axis), 0) for k in range(table.ndim)]
    return xp.pad(table, padding, constant_values=fill)[(slice(DEGREES),) * table.ndim]
