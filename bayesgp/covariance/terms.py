"""This module holds the interface of a correlation function, its single term, and the base of sums and products.

A correlation's parameters `u` are the log lengths of its terms in the order written, and then the log ratios of the
shares in each sum, and then any log nugget. It is held as K - 1, since at long lengths K is nearly all ones and
the rest is what matters.

`u` may have leading axes, for a stack of values. The results then have those axes before the pairs'.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, Scalar, logistic, pick, xp
from . import shapes
from .metrics import Distances, Metric, Orders
from .points import Metrics
from .shapes import KEEP_ALL, Absorbed, Shape


class Swap(NamedTuple):
    """A swap exchanges two equal parts of a sum, which leaves K as it is."""

    test: Float[np.ndarray, " size"]  # they are out of order where `u @ test` is positive
    matrix: Float[np.ndarray, "size size"]  # takes `u` to the parameters with the two exchanged
    factor: float  # over all the swaps, these multiply to the number of orderings


class Correlation:
    """A correlation is an immutable description of a function with a unit diagonal. It holds no arrays."""

    @property
    def terms(self) -> tuple["Term", ...]:
        raise NotImplementedError

    @property
    def shares(self) -> int:
        """This many parameters follow the lengths."""
        return 0

    @property
    def nuggets(self) -> int:
        return 0

    @property
    def addends(self) -> tuple[range, ...]:
        """For each share that the user sees, in the order written, these are the positions of its `terms`."""
        return ()

    @property
    def products(self) -> tuple[tuple[int, ...], ...]:
        """With all its sums multiplied out, these are the positions of the `terms` in each product."""
        return ((0,),)

    def share_logits(self, u: Float[Array, "*points size"]) -> list[Float[Array, "*points"]]:
        """Return the logit of each of those shares."""
        return []

    def share_parameters(self, shares: Iterator[Array]) -> list[Array]:
        """Take each of those shares in turn, and return their parameters."""
        return []

    def nugget(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"]:
        """Return the noise ratio that lies on the diagonal of K."""
        return np.zeros(u.shape[:-1])

    @property
    def swaps(self) -> list["Swap"]:
        """These put the equal parts of every sum in order, if they are applied in turn."""
        return []

    def in_order(self, u: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        """Return the parameters of the same K in which, of two equal parts of a sum, the shorter comes first."""
        for test, matrix, _ in self.swaps:
            u = xp.where((u @ test > 0)[..., None], u @ matrix.T, u)
        return u

    def log_orderings(self, u: Float[Array, "*points size"]) -> Scalar:
        """Return the log of how many parameters give the same K, or minus infinity unless `u` is the one in order."""
        return sum(
            xp.where(u[..., : self.size] @ test > 0, -np.inf, math.log(factor)) for test, _, factor in self.swaps
        )

    def with_shape(self, shape: Shape) -> "Correlation":
        """Return the same correlation with this shape in each term that has a length."""
        raise NotImplementedError

    def minus_one(self, distances: Distances, u: Float[Array, "*stack size"], absorbed: Absorbed = KEEP_ALL) -> Array:
        """Return K - 1. Only a correlation that `is_smooth` leaves out the `absorbed` terms."""
        raise NotImplementedError

    def derivatives(self, distances: Distances, u: Array, orders: Orders, absorbed: Absorbed = KEEP_ALL) -> list[Array]:
        """Return derivatives of K in `u`, none of which is of order zero."""
        raise NotImplementedError

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Float[Array, " size *pairs"]:
        """Return all the first derivatives. An override may take them at once, which XLA runs far sooner."""
        return xp.stack(
            self.derivatives(distances, u, list(map(tuple, np.eye(self.size, dtype=int).tolist())), absorbed)
        )

    @property
    def is_smooth(self) -> bool:
        """Tell whether K is known to have even powers of one distance, for a polynomial trend to absorb."""
        return False

    @property
    def metrics(self) -> Metrics:
        return tuple(term.metric for term in self.terms)

    @property
    def lengths(self) -> int:
        return sum(term.metric.lengths for term in self.terms)

    @property
    def size(self) -> int:
        return self.lengths + self.shares + self.nuggets

    @functools.cached_property
    def scaled(self) -> np.ndarray:
        """These are the positions of the distances that have a length."""
        return np.flatnonzero(np.repeat([m.lengths for m in self.metrics], [m.distances for m in self.metrics]))

    @property
    def is_precise(self) -> bool:
        """Tell whether a small K - 1 has all its digits. A user's shape is rounded before the one is taken off."""
        return all(isinstance(term.shape, str) for term in self.terms)

    @property
    def has_kinks(self) -> bool:
        return any(shapes.has_kinks(term.shape) for term in self.terms if term.lengths)

    @property
    def smoothness(self) -> float:
        return max(shapes.smoothness(term.shape) for term in self.terms if term.lengths)

    @property
    def log_reach(self) -> Float[np.ndarray, " lengths"]:
        """Beyond this log distance, in units of each length, its term's correlation is negligible."""
        return np.array([shapes.log_reach(term.shape) for term in self.terms for _ in range(term.lengths)])

    def in_extents(
        self, u: Float[Array, "*stack size"], extent: Float[Array, " distances"]
    ) -> Float[Array, "*stack size"]:
        """Return the same parameters with each length as a share of its `extent`."""
        return u - xp.concatenate([xp.log(pick(extent, self.scaled)), np.zeros(self.size - self.lengths)])

    def report(self, u: Float[Array, "*points size"]) -> Float[Array, "*points reported"]:
        """Return the logarithms of the lengths that the user sees."""
        return xp.concatenate([metric.report(own) for metric, own in self._by_metric(u)], axis=-1)

    def angle(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"] | None:
        """Return a rotated term's angle in degrees, with a last axis if there are several, or None if there is none."""
        angles = [metric.angle(own) for metric, own in self._by_metric(u) if metric.has_angle]
        return xp.stack(angles, axis=-1) if len(angles) > 1 else next(iter(angles), None)

    def share(self, u: Float[Array, "*points size"]) -> Float[Array, "*points addends"] | None:
        return logistic(xp.stack(self.share_logits(u), axis=-1)) if self.shares else None

    def parameters(
        self, log_lengths: Float[Array, " reported"], angle: Array | None, share: Array | None, nugget: Array
    ) -> Float[Array, " size"]:
        """Invert `report`, `angle`, `share` and `nugget`."""
        parts = xp.split(log_lengths, np.cumsum([metric.reported for metric in self.metrics])[:-1])
        angles = iter(() if angle is None else xp.ravel(angle))
        pairs = zip(self.metrics, parts, strict=True)
        lengths = [metric.parameters(own, next(angles) if metric.has_angle else None) for metric, own in pairs]
        ratios = self.share_parameters(iter(() if share is None else share))
        return xp.hstack([*lengths, *ratios, *(xp.log(nugget) for _ in range(self.nuggets))])

    def by_term(self, u: Float[Array, "*points size"]) -> list[Array]:
        """Return the log lengths of each term."""
        return [*xp.split(u, np.cumsum([metric.lengths for metric in self.metrics]), axis=-1)[:-1]]

    def _by_metric(self, u: Array) -> Iterator[tuple[Metric, Array]]:
        return zip(self.metrics, self.by_term(u), strict=True)


@dataclasses.dataclass(frozen=True)
class Term(Correlation):
    """A term is one shape of one metric's scaled distance."""

    shape: Shape
    metric: Metric

    @property
    def terms(self) -> tuple["Term", ...]:
        return (self,)

    @property
    def is_smooth(self) -> bool:
        return shapes.is_smooth(self.shape) and self.metric.lengths == 1 and self.metric.is_flat

    def with_shape(self, shape: Shape) -> "Term":
        return dataclasses.replace(self, shape=shape) if self.lengths else self

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        return self.metric.scaled(distances, u).minus_one(self.shape, absorbed)

    def derivatives(self, distances: Distances, u: Array, orders: Orders, absorbed: Absorbed = KEEP_ALL) -> list[Array]:
        return self.metric.derivatives(self.shape, distances, u, orders, absorbed)

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        return self.metric.slopes(self.shape, distances, u, absorbed)


class Operand(NamedTuple):
    """An operand is one part of a sum or a product, with its own distances and parameters."""

    correlation: Correlation
    distances: Distances
    u: Array
    positions: np.ndarray  # of those parameters among the whole's

    def minus_one(self) -> Array:
        return self.correlation.minus_one(self.distances, self.u)

    def derivatives(self, orders: Orders) -> list[Array | None]:
        """Take each derivative of the whole in this part's parameters alone. It is None where it is in none of them."""
        own = [tuple(order[k] for k in self.positions) for order in orders]
        wanted = sorted({order for order in own if any(order)})
        found = self.correlation.derivatives(self.distances, self.u, wanted) if wanted else []
        return list(map(dict(zip(wanted, found, strict=True)).get, own))


@dataclasses.dataclass(frozen=True)
class Composite(Correlation):
    """A composite is made of other correlations. Any parameters of its own come after theirs."""

    parts: tuple[Correlation, ...]

    @functools.cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for part in self.parts for term in part.terms)

    @property
    def shares(self) -> int:
        return sum(part.shares for part in self.parts)

    @property
    def addends(self) -> tuple[range, ...]:
        return tuple(addend for k in range(len(self.parts)) for addend in self.addends_in(k))

    @property
    def products(self) -> tuple[tuple[int, ...], ...]:
        choices = itertools.product(*map(self.products_in, range(len(self.parts))))
        return tuple(sum(choice, ()) for choice in choices)

    def share_logits(self, u: Array) -> list[Array]:
        return [logit for k in range(len(self.parts)) for logit in self.logits_in(k, u)]

    def share_parameters(self, shares: Iterator[Array]) -> list[Array]:
        return [ratio for part in self.parts for ratio in part.share_parameters(shares)]

    @functools.cached_property
    def swaps(self) -> list[Swap]:
        found = []
        for part, positions in zip(self.parts, self.positions, strict=True):
            for swap in part.swaps:
                test, matrix = np.zeros(self.size), np.eye(self.size)
                test[positions], matrix[np.ix_(positions, positions)] = swap.test, swap.matrix
                found.append(Swap(test, matrix, swap.factor))
        return found + self.own_swaps()

    def with_shape(self, shape: Shape) -> "Composite":
        return dataclasses.replace(self, parts=tuple(part.with_shape(shape) for part in self.parts))

    @functools.cached_property
    def positions(self) -> list[np.ndarray]:
        """These are where each part's parameters lie among the whole's."""
        found, length, share = [], 0, self.lengths
        for part in self.parts:
            found.append(np.r_[length : length + part.lengths, share : share + part.shares])
            length, share = length + part.lengths, share + part.shares
        return found

    def operands(self, distances: Distances, u: Array) -> list[Operand]:
        found, start = [], 0
        for part, positions in zip(self.parts, self.positions, strict=True):
            span = slice(start, start + sum(metric.distances for metric in part.metrics))
            found.append(Operand(part, distances.part(span), pick(u, (..., positions)), positions))
            start = span.stop
        return found

    def terms_of(self, position: int) -> range:
        """Return where one part's terms lie among the whole's."""
        start = sum(len(part.terms) for part in self.parts[:position])
        return range(start, start + len(self.parts[position].terms))

    def addends_in(self, position: int) -> list[range]:
        """Return the `addends` that belong to one part."""
        return [self.terms_of(position)[own.start : own.stop] for own in self.parts[position].addends]

    def products_in(self, position: int) -> list[tuple[int, ...]]:
        """Return the `products` of one part."""
        return [tuple(self.terms_of(position)[k] for k in own) for own in self.parts[position].products]

    def logits_in(self, position: int, u: Array) -> list[Array]:
        """Return the `share_logits` that belong to one part."""
        return self.parts[position].share_logits(pick(u, (..., self.positions[position])))

    def own_swaps(self) -> list[Swap]:
        """Return the `swaps` of whole parts."""
        return []
