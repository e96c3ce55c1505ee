"""Correlation functions: the interface, a single term, and sums and products of terms.

A correlation's coordinates `u` are the log lengths of its terms in the order written, and then the log ratios of the
shares in each sum, and then any log nugget. It is held as K - 1, since at long lengths K is nearly all ones and
the rest is what matters. Its first derivatives are by hand, since the reference prior needs them at every node.

`u` may have leading axes, for a stack of values. The results then have those axes before the pairs'.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import Array, Scalar, log_sum_exp, pick, side_by_side, xp
from . import shapes
from .metrics import SAME_LABEL, Distances, Metric, scaled_by_square, slope_in_square
from .points import Metrics
from .shapes import KEEP_ALL, VANISHED, Absorbed, Decaying, Shape, horner
from .table import NOISE_RATIO, Parameter, Support


class Swap(NamedTuple):
    """A swap exchanges two equal parts of a sum, which leaves K as it is."""

    test: Float[np.ndarray, " size"]  # they are out of order where `u @ test` is positive
    matrix: Float[np.ndarray, "size size"]  # takes `u` to the coordinates with the two exchanged
    factor: float  # over all the swaps, these multiply to the number of orderings


class Correlation:
    """An immutable description of a function with a unit diagonal. It holds no arrays."""

    def minus_one(self, distances: Distances, u: Float[Array, "*stack size"], absorbed: Absorbed = KEEP_ALL) -> Array:
        """Return K - 1. Only a correlation that `is_smooth` leaves out the `absorbed` terms."""
        raise NotImplementedError

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Float[Array, " size *pairs"]:
        """Return the derivative of K in each coordinate."""
        raise NotImplementedError

    def with_shape(self, shape: Shape) -> "Correlation":
        """Return the same correlation with this shape in each term that has a length."""
        raise NotImplementedError

    def for_addend(self, index: int) -> "Correlation":
        """Return the same correlation among the sites, whose targets are one part of its outermost sum alone."""
        raise ValueError("term= is for a kernel that is a sum, such as Kernel(...) + Kernel(...). Leave it out.")

    @property
    def addend(self) -> "Addend | None":
        """The covariance of a target with any other point, if the targets are not the whole field."""
        return None

    @property
    def terms(self) -> tuple["Term", ...]:
        raise NotImplementedError

    @property
    def parameters(self) -> list[Parameter]:
        """Its rows in the table of parameters, in the order written."""
        raise NotImplementedError

    @property
    def metrics(self) -> Metrics:
        return tuple(term.metric for term in self.terms)

    @property
    def products(self) -> tuple[tuple[int, ...], ...]:
        """The positions of the `terms` in each product, once all the sums are multiplied out."""
        return ((0,),)

    @property
    def addends(self) -> list[tuple[int, ...]]:
        """The positions of the `terms` in each part of each sum."""
        return [row.terms for row in self.parameters if row.name == "share"]

    @property
    def size(self) -> int:
        """The number of coordinates. The next three count them by kind."""
        return self.lengths + self.shares + self.nuggets

    @property
    def lengths(self) -> int:
        return sum(term.metric.lengths for term in self.terms)

    @property
    def shares(self) -> int:
        return 0

    @property
    def nuggets(self) -> int:
        return 0

    def by_term(self, u: Float[Array, "*points size"]) -> list[Array]:
        """Return the log lengths of each term."""
        return [*xp.split(u, np.cumsum([metric.lengths for metric in self.metrics]), axis=-1)[:-1]]

    def nugget(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"]:
        """Return the noise ratio that lies on the diagonal of K."""
        return np.zeros(u.shape[:-1])

    def in_extents(
        self, u: Float[Array, "*stack size"], extent: Float[Array, " distances"]
    ) -> Float[Array, "*stack size"]:
        """Return the same coordinates with each length as a share of its `extent`."""
        return u - xp.concatenate([xp.log(pick(extent, self.scaled)), np.zeros(self.size - self.lengths)])

    @functools.cached_property
    def scaled(self) -> np.ndarray:
        """The positions of the distances that have a length."""
        return np.flatnonzero(np.repeat([m.lengths for m in self.metrics], [m.distances for m in self.metrics]))

    @property
    def is_simple(self) -> bool:
        """Whether it is one term with one length, as in the paper."""
        return len(self.terms) == self.size == 1

    @property
    def is_smooth(self) -> bool:
        """Whether K is known to have even powers of one distance, for a polynomial trend to absorb."""
        return False

    @property
    def is_precise(self) -> bool:
        """Whether a small K - 1 has all its digits. A user's shape is rounded before the one is taken off."""
        return all(isinstance(term.shape, str) for term in self.terms)

    @property
    def has_kinks(self) -> bool:
        return any(shapes.has_kinks(term.shape) for term in self.terms if term.lengths)

    @property
    def smoothness(self) -> float:
        return max(shapes.smoothness(term.shape) for term in self.terms if term.lengths)

    @property
    def log_reach(self) -> Float[np.ndarray, " lengths"]:
        """The log distance, in units of each length, beyond which its term's correlation is negligible."""
        return np.array([shapes.log_reach(term.shape) for term in self.terms for _ in range(term.lengths)])

    @property
    def swaps(self) -> list["Swap"]:
        """The exchanges that put the equal parts of every sum in order, if they are applied in turn."""
        return []

    def in_order(self, u: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        """Return the coordinates of the same K in which, of two equal parts of a sum, the shorter comes first."""
        for test, matrix, _ in self.swaps:
            u = xp.where((u @ test > 0)[..., None], u @ matrix.T, u)
        return u

    def log_orderings(self, u: Float[Array, "*points size"]) -> Scalar:
        """Return the log of how many values of `u` give the same K, or minus infinity unless this one is in order."""
        return sum(
            xp.where(u[..., : self.size] @ test > 0, -np.inf, math.log(factor)) for test, _, factor in self.swaps
        )


@dataclasses.dataclass(frozen=True)
class Term(Correlation):
    """One shape of one metric's scaled distance."""

    shape: Shape
    metric: Metric

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        return self.metric.scaled(distances, u).minus_one(self.shape, absorbed)

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        return self.metric.slopes(self.shape, distances, u, absorbed)

    def with_shape(self, shape: Shape) -> "Term":
        return dataclasses.replace(self, shape=shape) if self.lengths else self

    @property
    def terms(self) -> tuple["Term", ...]:
        return (self,)

    @property
    def parameters(self) -> list[Parameter]:
        return self.metric.parameters

    @property
    def is_smooth(self) -> bool:
        return self.is_simple and self.metric.is_flat and self.is_precise and self.smoothness > 0


@dataclasses.dataclass(frozen=True)
class Same(Term):
    """One between sites whose labels are the same, and zero between all others."""

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        return xp.where(distances.sizes[0] > SAME_LABEL, -1.0, 0.0) + distances.for_each_pair(np.zeros(u.shape[:-1]))


@dataclasses.dataclass(frozen=True)
class _Composite(Correlation):
    """A correlation that is made of others. Any coordinates of its own come after theirs."""

    parts: tuple[Correlation, ...]

    def with_shape(self, shape: Shape) -> "_Composite":
        return dataclasses.replace(self, parts=tuple(part.with_shape(shape) for part in self.parts))

    @functools.cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for part in self.parts for term in part.terms)

    @property
    def parameters(self) -> list[Parameter]:
        return [row for k in range(len(self.parts)) for row in self._parameters_of(k)]

    @property
    def products(self) -> tuple[tuple[int, ...], ...]:
        choices = itertools.product(*map(self._products_of, range(len(self.parts))))
        return tuple(sum(choice, ()) for choice in choices)

    @property
    def shares(self) -> int:
        return sum(part.shares for part in self.parts)

    @functools.cached_property
    def swaps(self) -> list[Swap]:
        found = []
        for part, positions in zip(self.parts, self._positions, strict=True):
            for swap in part.swaps:
                test, matrix = np.zeros(self.size), np.eye(self.size)
                test[positions], matrix[np.ix_(positions, positions)] = swap.test, swap.matrix
                found.append(Swap(test, matrix, swap.factor))
        return found + self._own_swaps()

    def _own_swaps(self) -> list[Swap]:
        """Return the `swaps` of whole parts."""
        return []

    @functools.cached_property
    def _positions(self) -> list[np.ndarray]:
        """Where each part's coordinates lie among the whole's."""
        found, length, share = [], 0, self.lengths
        for part in self.parts:
            found.append(np.r_[length : length + part.lengths, share : share + part.shares])
            length, share = length + part.lengths, share + part.shares
        return found

    def _terms_of(self, k: int) -> range:
        """Return where one part's terms lie among the whole's."""
        start = sum(len(part.terms) for part in self.parts[:k])
        return range(start, start + len(self.parts[k].terms))

    def _parameters_of(self, k: int) -> list[Parameter]:
        return [row.within(self._positions[k].tolist(), self._terms_of(k).start) for row in self.parts[k].parameters]

    def _products_of(self, k: int) -> list[tuple[int, ...]]:
        return [tuple(self._terms_of(k)[term] for term in own) for own in self.parts[k].products]

    def _arguments(self, k: int, distances: Distances, u: Array) -> tuple[Distances, Array]:
        """Return one part's own distances and coordinates."""
        terms, counts = self._terms_of(k), [metric.distances for metric in self.metrics]
        span = slice(sum(counts[: terms.start]), sum(counts[: terms.stop]))
        return distances.part(span), pick(u, (..., self._positions[k]))

    def _values(self, distances: Distances, u: Array) -> Iterator[Array]:
        """Yield K - 1 of each part."""
        return (part.minus_one(*self._arguments(k, distances, u)) for k, part in enumerate(self.parts))

    def _chain_rule(self, factors: list[Array], distances: Distances, u: Array) -> list[Array]:
        """Return the slopes in the parts' coordinates, given the derivative of the whole in each part."""
        found: dict[int, Array] = {}
        for k, part in enumerate(self.parts):
            if part.size:
                slopes = factors[k] * part.slopes(*self._arguments(k, distances, u))
                found.update(zip(self._positions[k].tolist(), slopes, strict=True))
        return [found[position] for position in sorted(found)]


@dataclasses.dataclass(frozen=True)
class Sum(_Composite):
    """A sum with unknown shares that add up to one. Its own coordinates are log(share / last share)."""

    predicted: int | None = None  # the part that the targets are, if they are not the whole

    def for_addend(self, index: int) -> "Sum":
        if not 0 <= index < len(self.parts):
            last = len(self.parts) - 1
            raise ValueError(
                f"term must be from 0 to {last}, for the parts of the kernel's outermost sum, not {index}."
            )
        return Sum(self.parts, index)

    @property
    def addend(self) -> "Addend | None":
        return None if self.predicted is None else Addend(self.parts, self.predicted)

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        pairs = zip(distances.for_each_pair(self._weights(u)), self._values(distances, u), strict=True)
        return xp.asarray(sum(weight * value for weight, value in pairs))

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        weights, values = list(distances.for_each_pair(self._weights(u))), list(self._values(distances, u))

        def in_ratio(j: int) -> Array:
            """Return sⱼ (Kⱼ - K), in a form that keeps its precision as sⱼ nears one."""
            return weights[j] * sum(weights[i] * (values[j] - values[i]) for i in range(len(values)) if i != j)

        return xp.stack([*self._chain_rule(weights, distances, u), *map(in_ratio, range(len(values) - 1))])

    @property
    def products(self) -> tuple[tuple[int, ...], ...]:
        return tuple(product for k in range(len(self.parts)) for product in self._products_of(k))

    @property
    def shares(self) -> int:
        return super().shares + len(self.parts) - 1

    def _parameters_of(self, k: int) -> list[Parameter]:
        """A part's share comes before the shares within it."""
        count = len(self.parts)
        units = np.eye(count)

        def logit(ratios: Array) -> Array:
            logs = _log_ratios(ratios)
            return logs[k] - log_sum_exp(pick(logs, np.flatnonzero(1 - units[k])), axis=0)

        share = Parameter(
            "share",
            positions=tuple(range(self.size + 1 - count, self.size)),
            read=logit,
            write=lambda ratios, value: ratios + xp.log(value) * (units[k, :-1] - units[k, -1]),
            support=Support.FRACTION,
            terms=tuple(self._terms_of(k)),
            unit="",
        )
        return [share, *super()._parameters_of(k)]

    def _own_swaps(self) -> list[Swap]:
        """Parts are compared by the sum of their log lengths."""
        found, count, units = [], len(self.parts), np.eye(self.size)
        for i, j in itertools.combinations(range(count), 2):
            if self.parts[i] != self.parts[j] or not self.parts[i].lengths:
                continue
            first, second, lengths = self._positions[i], self._positions[j], self.parts[i].lengths
            matrix, logs = units.copy(), np.asarray(_log_ratios(units[:, 1 - count :]))
            matrix[first], matrix[second], logs[[i, j]] = units[second], units[first], logs[[j, i]]
            matrix[self.size + 1 - count :] = logs[:-1] - logs[-1]
            earlier = self.parts[i:j].count(self.parts[i])
            test = (units[first[:lengths]] - units[second[:lengths]]).sum(axis=0)
            found.append(Swap(test, matrix, 1 + 1 / earlier))
        return found

    def _weights(self, u: Array) -> Float[Array, " parts *stack"]:
        logs = _log_ratios(u[..., self.size + 1 - len(self.parts) : self.size])
        weights = xp.exp(logs - logs.max(axis=0))
        return weights / weights.sum(axis=0)


@dataclasses.dataclass(frozen=True)
class Addend(Sum):
    """One part of a sum times its share, in the distances and the coordinates of the whole. Its diagonal is not one."""

    predicted: int = 0

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        return self.minus_share(distances, u) + distances.for_each_pair(self.share(u) - 1)

    def minus_share(self, distances: Distances, u: Array) -> Array:
        """Return it less its own diagonal, which keeps its precision at a small share or a long length."""
        own = self.parts[self.predicted].minus_one(*self._arguments(self.predicted, distances, u))
        return distances.for_each_pair(self.share(u)) * own

    def share(self, u: Float[Array, "*stack size"]) -> Float[Array, "*stack"]:
        return self._weights(u)[self.predicted]

    def holds(self, distances: Int[Array, " some"]) -> Bool[Array, " some"]:
        """Flag those of the whole's distances that are this part's."""
        terms, starts = self._terms_of(self.predicted), np.cumsum([0, *(metric.distances for metric in self.metrics)])
        return (starts[terms.start] <= distances) & (distances < starts[terms.stop])


def _log_ratios(own: Float[Array, "*stack parts-1"]) -> Float[Array, " parts *stack"]:
    """Return the log of each share over the last, from a sum's own coordinates."""
    return xp.moveaxis(side_by_side(own, np.zeros(1)), -1, 0)


@dataclasses.dataclass(frozen=True)
class Product(_Composite):
    """A product of correlations."""

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        if (form := self._common_form) is None:
            return functools.reduce(_times, self._values(distances, u))
        value = _Joined.of(form, distances.over_lengths(u)).minus_one()
        if distances.vanishing is None:
            return value
        vanishing = xp.tensordot(xp.exp(-2 * u), distances.vanishing, 1)
        return _times(value, shapes.square_coefficient(self.terms[0].shape, KEEP_ALL) * vanishing)

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        if (form := self._common_form) is not None:
            scaled = distances.over_lengths(u)
            return form.slope_within(_Joined.of(form, scaled).value(), scaled)
        values = [1 + value for value in self._values(distances, u)]
        others = [functools.reduce(xp.multiply, values[:k] + values[k + 1 :]) for k in range(len(values))]
        return xp.stack(self._chain_rule(others, distances, u))

    @functools.cached_property
    def _common_form(self) -> Decaying | None:
        """The decaying shape that all the parts have, if each is a term of one length."""
        if not all(part.is_simple for part in self.parts):
            return None
        forms = {shapes.decaying_form(term.shape) for term in self.terms}
        return forms.pop() if len(forms) == 1 else None


def _times(first: Array, second: Array) -> Array:
    """Return (1 + a)(1 + b) - 1, in a form that keeps small values precise."""
    return first + second + first * second


class _Joined(NamedTuple):
    """A product of decaying shapes is `(polynomial(total) + rest) * exp(-total)`, which takes one exponential.

    `polynomial` is the shape's own, up to its linear term. No term of `rest` is negative, so nothing cancels in it.
    """

    polynomial: tuple[float, ...]
    total: Array
    rest: Array

    @staticmethod
    def of(form: Decaying, scaled: Float[Array, " lengths *pairs"]) -> "_Joined":
        total: Array = np.zeros(())
        rest: Array = np.zeros(())
        for r in scaled:
            a = xp.minimum(form.argument(r), VANISHED)
            if form.polynomial[1:]:  # then it is 1 + a + higher
                higher = horner(np.array([0.0, *form.polynomial[2:]]), a) * a
                rest = rest + higher + (total + rest) * (a + higher)
            total = total + a
        return _Joined(form.polynomial[:2], total, rest)

    def _decayed(self, size: Array) -> Array:
        """XLA keeps this quotient. One by a bare exponential becomes a product, which it redoes for each use."""
        return size / xp.where(self.total < VANISHED, xp.exp(xp.minimum(self.total, VANISHED)), np.inf)

    def value(self) -> Array:
        return self._decayed(horner(np.array(self.polynomial), self.total) + self.rest)

    def minus_one(self) -> Array:
        leading = Decaying(1.0, 1, self.polynomial).evaluate(self.total, 0, KEEP_ALL)
        return leading + self._decayed(self.rest) if self.polynomial[1:] else leading


@dataclasses.dataclass(frozen=True)
class Ard(_Composite):
    """Automatic relevance determination: terms of one length and the same shape, whose squared distances add up."""

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        square = xp.asarray(sum(r**2 for r in distances.over_lengths(u)))
        return scaled_by_square(square, xp.exp(-2 * u), distances).minus_one(self.terms[0].shape, KEEP_ALL)

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        squares = distances.over_lengths(u) ** 2
        return -2 * slope_in_square(self.terms[0].shape, squares.sum(axis=0)) * squares


@dataclasses.dataclass(frozen=True)
class WithNugget(_Composite):
    """Its one part, plus an unknown noise ratio between each row and itself.

    Where the variance is a coordinate, that ratio belongs to the correlation, since one slice cannot serve both.
    """

    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        value = self.parts[0].minus_one(distances, u[..., :-1])
        return value if distances.itself is None else value + self._noise(distances, u)

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        return xp.concatenate([self.parts[0].slopes(distances, u[..., :-1]), self._noise(distances, u)[None]])

    @property
    def parameters(self) -> list[Parameter]:
        return [*super().parameters, NOISE_RATIO._replace(positions=(self.size - 1,))]

    def for_addend(self, index: int) -> "WithNugget":
        return WithNugget((self.parts[0].for_addend(index),))

    @property
    def addend(self) -> Addend | None:
        return self.parts[0].addend

    @property
    def nuggets(self) -> int:
        return 1

    def nugget(self, u: Array) -> Array:
        return xp.exp(u[..., self.size - 1])

    def _noise(self, distances: Distances, u: Array) -> Array:
        assert distances.itself is not None, "only the pairs among some sites hold a row with itself"
        return distances.for_each_pair(self.nugget(u)) * distances.itself
