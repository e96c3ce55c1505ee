"""Less one, the product of the correlations 1 + a and 1 + b is a + b + ab, which keeps small values precise."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, xp
from .metrics import Distances, Orders
from .series import horner
from .shapes import KEEP_ALL, VANISHED, Absorbed, Decaying, decaying_form, square_coefficient
from .terms import Composite, Term


@dataclasses.dataclass(frozen=True)
class Product(Composite):
    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        if (form := self._common_form) is None:
            return functools.reduce(_times, (operand.minus_one() for operand in self.operands(distances, u)))
        value = _Joined.of(form, distances, u).minus_one()
        if distances.vanishing is None:
            return value
        vanishing = xp.tensordot(xp.exp(-2 * u), distances.vanishing, 1)
        return _times(value, square_coefficient(self.terms[0].shape, KEEP_ALL) * vanishing)

    def derivatives(self, distances: Distances, u: Array, orders: Orders, absorbed: Absorbed = KEEP_ALL) -> list[Array]:
        factors = []
        for operand in self.operands(distances, u):
            value = 1 + operand.minus_one()
            factors.append([value if found is None else found for found in operand.derivatives(orders)])
        return [xp.asarray(math.prod(row)) for row in zip(*factors, strict=True)]

    def slopes(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        if (form := self._common_form) is None:
            return super().slopes(distances, u)
        return form.slope_within(_Joined.of(form, distances, u).value(), xp.stack(distances.over_lengths(u)))

    @functools.cached_property
    def _common_form(self) -> Decaying | None:
        """If every part is a term of one length and the same decaying shape, this is that shape."""
        if not all(isinstance(part, Term) and part.lengths == 1 for part in self.parts):
            return None
        forms = {decaying_form(term.shape) for term in self.terms}
        return forms.pop() if len(forms) == 1 else None


def _times(first: Array, second: Array) -> Array:
    return first + second + first * second


class _Joined(NamedTuple):
    """A product of decaying shapes is `(polynomial(total) + rest) * exp(-total)`, which takes one exponential.

    `polynomial` is the shape's own, up to its linear term. No term of `rest` is negative, so nothing cancels in it.
    """

    polynomial: tuple[float, ...]
    total: Array
    rest: Array

    @staticmethod
    def of(form: Decaying, distances: Distances, u: Array) -> "_Joined":
        total: Array = np.zeros(())
        rest: Array = np.zeros(())
        for r in distances.over_lengths(u):
            a = xp.minimum(form.argument(r), VANISHED)
            if form.polynomial[1:]:  # then it is 1 + a + bend
                bend = horner(np.array([0.0, *form.polynomial[2:]]), a) * a
                rest = rest + bend + (total + rest) * (a + bend)
            total = total + a
        return _Joined(form.polynomial[:2], total, rest)

    def _decayed(self, size: Array) -> Array:
        """XLA keeps a quotient, where it would work out a product again for each of its uses."""
        return size * (self.total < VANISHED) / xp.exp(xp.minimum(self.total, VANISHED))

    def value(self) -> Array:
        return self._decayed(horner(np.array(self.polynomial), self.total) + self.rest)

    def minus_one(self) -> Array:
        leading = Decaying(1.0, 1, self.polynomial).evaluate(self.total, 0, KEEP_ALL)
        return leading + self._decayed(self.rest) if self.polynomial[1:] else leading
