"""This polynomial interpolant on the cube [-1, 1]^d grows one node at a time.

Leja points are nested, and each degree adds one. A term is a product of Newton polynomials, with a degree along each
axis, and its node is the Leja point of each of those degrees. It vanishes at the nodes of all earlier terms.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, has_tracer, pick, put, totals, xp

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

    def trimmed(self) -> "Polynomial":
        """Return it without the room for further terms, if it is concrete."""
        used = slice(None if has_tracer(self) else max(int(self.terms), 1))
        return Polynomial(self.degrees[used], self.surpluses[used], self.terms)

    def at(self, points: Float[Array, "*points d"]) -> Float[Array, "*points channels"]:
        degrees, surpluses, _ = self.trimmed()
        factors = (xp.take(basis(points[..., k]), column, axis=-1) for k, column in enumerate(degrees.T))
        return functools.reduce(operator.mul, factors) @ surpluses

    def on_grid(self, axes: Sequence[Array], channel: int) -> Float[Array, "*grid"]:
        """This takes a table of all the degrees, so it is for few dimensions."""
        size = DEGREES ** len(axes)
        values = totals(_keys(self.degrees), self.surpluses[:, channel], size).reshape((DEGREES,) * len(axes))
        for axis in axes:
            values = xp.tensordot(values, basis(axis), (0, 1))
        return values

    def on_lines(
        self, axis: Float[np.ndarray, " points"], through: Int[Array, "lines d"], channel: int
    ) -> Float[Array, "d lines points"]:
        """Evaluate lines in each direction of a grid with this `axis` in every dimension, `through` some points."""
        (degrees, surpluses, _), table = self.trimmed(), basis(axis)
        by_term = [xp.take(table, column, axis=1) for column in degrees.T]
        factors = [pick(own, places) for own, places in zip(by_term, through.T, strict=True)]
        before = list(itertools.accumulate(factors[:-1], operator.mul, initial=surpluses[None, :, channel]))
        after = list(itertools.accumulate(factors[:0:-1], operator.mul, initial=np.ones((len(through), 1))))[::-1]
        return xp.stack([(first * second) @ own.T for first, second, own in zip(before, after, by_term, strict=True)])

    def with_term(self, degrees: Int[Array, " d"], values: Float[Array, " channels"]) -> "Polynomial":
        """`values` are those at `node(degrees)`."""
        surplus = values - self.at(node(degrees))
        return Polynomial(
            put(self.degrees, self.terms, degrees), put(self.surpluses, self.terms, surplus), self.terms + 1
        )

    def outlook(self, sizes: Float[Array, " terms"]) -> Outlook:
        """`sizes` say how much each term matters. A missing one is expected to matter as much as those before it."""
        dimension, is_used = self.degrees.shape[1], np.arange(len(sizes)) < self.terms
        units, keys = np.eye(dimension, dtype=int), xp.where(is_used, _keys(self.degrees), -1)
        order = xp.argsort(keys)

        def size_of(degrees: Int[Array, "*terms d"]) -> Array:
            """It is minus one for a missing term, and zero for a negative degree."""
            place = pick(order, xp.minimum(xp.searchsorted(pick(keys, order), _keys(degrees)), len(keys) - 1))
            found = xp.where(pick(keys, place) == _keys(degrees), pick(sizes, place), -1.0)
            return xp.where((degrees < 0).any(axis=-1), 0.0, found)

        # Each candidate is one degree above a term, along the first axis in which it has a degree at all.
        candidates = self.degrees[:, None] + units
        is_first = (xp.cumsum(self.degrees, axis=1) == self.degrees) & (self.degrees < DEGREES - 1)
        before, earlier = (size_of(candidates[:, :, None] - steps * units) for steps in (1, 2))
        ready = is_used[:, None] & is_first & (size_of(candidates) < 0) & (before >= 0).all(axis=-1)
        expected = xp.maximum(before, _SKIP * earlier).max(axis=-1)
        exhausted = (is_used * sizes) @ (self.degrees == DEGREES - 1).sum(axis=1)
        best = xp.where(ready, expected, -1.0).argmax()
        return Outlook(pick(candidates.reshape(-1, dimension), best), xp.sum(ready * expected) + exhausted)


def _keys(degrees: Int[Array, "*terms d"]) -> Int[Array, "*terms"]:
    """Return each term's position in a table of all the degrees."""
    return degrees @ DEGREES ** np.arange(degrees.shape[-1])[::-1]


def node(degrees: Int[Array, "*terms d"]) -> Float[Array, "*terms d"]:
    return pick(leja_points(), degrees)
