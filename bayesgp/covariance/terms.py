"""This module holds the interface of a correlation function, its single term, and the base of sums and products.

A correlation's parameters `u` are the log lengths of its terms in the order written, and then the log ratios of the
shares in each sum. It is held as K - 1, since at long lengths K is nearly all ones and the rest is what matters.

`u` may have leading axes, for a stack of values. The results then have those axes before the pairs'.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, pick, xp
from . import shapes
from .metrics import Distances, Metric, Orders
from .points import Metrics
from .shapes import KEEP_ALL, Absorbed, Shape


class Correlation:
    """A correlation is an immutable description of a function with a unit diagonal. It holds no arrays."""

    @property
    def terms(self) -> tuple["Term", ...]:
        raise NotImplementedError

    @property
    def shares(self) -> int:
        """This many parameters follow the lengths."""
        return 0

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
        return self.lengths + self.shares

    @property
    def is_precise(self) -> bool:
        """Tell whether a small K - 1 has all its digits. A user's shape is rounded before the one is taken off."""
        return all(isinstance(term.shape, str) for term in self.terms)

    @property
    def has_kinks(self) -> bool:
        return any(shapes.has_kinks(term.shape) for term in self.terms)

    @property
    def log_reach(self) -> Float[np.ndarray, " lengths"]:
        """Beyond this log distance, in units of each length, its term's correlation is negligible."""
        return np.repeat([shapes.log_reach(term.shape) for term in self.terms], [m.lengths for m in self.metrics])

    def in_extents(
        self, u: Float[Array, "*stack size"], extent: Float[Array, " lengths"]
    ) -> Float[Array, "*stack size"]:
        """Return the same parameters with each length as a share of its `extent`."""
        return u - xp.concatenate([xp.log(extent), np.zeros(self.shares)])

    def report(self, u: Float[Array, "*points size"]) -> Float[Array, "*points reported"]:
        """Return the logarithms of the lengths that the user sees."""
        return xp.concatenate([metric.report(own) for metric, own in self._by_metric(u)], axis=-1)

    def angle(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"] | None:
        """Return the angle of the rotated term in degrees, or None if no term is rotated."""
        return next((metric.angle(own) for metric, own in self._by_metric(u) if metric.has_angle), None)

    def parameters(self, log_lengths: Float[Array, " reported"], angle: Array | None) -> Float[Array, " lengths"]:
        """Invert `report` and `angle`."""
        parts = xp.split(log_lengths, np.cumsum([metric.reported for metric in self.metrics])[:-1])
        return xp.concatenate([metric.parameters(own, angle) for metric, own in zip(self.metrics, parts, strict=True)])

    def _by_metric(self, u: Array) -> Iterator[tuple[Metric, Array]]:
        stops = np.cumsum([metric.lengths for metric in self.metrics])
        return (
            (metric, u[..., stop - metric.lengths : stop]) for metric, stop in zip(self.metrics, stops, strict=True)
        )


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
        return shapes.is_smooth(self.shape) and self.metric.lengths == 1

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        r, vanishing = self.metric.scaled(distances, u)
        value = shapes.minus_one(self.shape, r, 0, absorbed)
        return value if vanishing is None else value + shapes.square_coefficient(self.shape, absorbed) * vanishing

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

    def operands(self, distances: Distances, u: Array) -> list[Operand]:
        found, length, share = [], 0, self.lengths
        for part in self.parts:
            lengths = slice(length, length + part.lengths)
            positions = np.r_[lengths, share : share + part.shares]
            found.append(Operand(part, distances.of_lengths(lengths), pick(u, (..., positions)), positions))
            length, share = lengths.stop, share + part.shares
        return found
