"""Regressors: the trend's columns, then the covariates, built from standardised values."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array, xp

TRENDS = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}


def terms(trend: str, dimension: int, covariates: int) -> list[tuple[int, ...]]:
    """For each regressor, the columns of [sites, covariates] whose product it is."""
    degrees = range(TRENDS[trend] + 1)
    monomials = [term for k in degrees for term in combinations_with_replacement(range(dimension), k)]
    return monomials + [(dimension + k,) for k in range(covariates)]


def term_name(term: tuple[int, ...], names: tuple[str, ...]) -> str:
    if len(term) == 2 and term[0] == term[1]:
        return f"{names[term[0]]}^2"
    return "*".join(names[k] for k in term) or "intercept"


class Standard(NamedTuple):
    """How the columns of [sites, covariates] are standardised."""

    centre: Array
    spread: Array

    @staticmethod
    def of(columns: Array, intercept: bool) -> "Standard":
        # Without an intercept, centring would change the model.
        centre = columns.mean(axis=0) * intercept
        spread = xp.abs(columns - centre).max(axis=0)
        return Standard(centre, xp.where(spread > 0, spread, 1.0))

    def regressors(self, columns: Array, terms: list[tuple[int, ...]]) -> Array:
        """The standardised regressors, shape (n, p)."""
        standard = (columns - self.centre) / self.spread
        products = [standard[:, np.array(term, int)].prod(axis=1, keepdims=True) for term in terms]
        return xp.concatenate([standard[:, :0], *products], axis=1)

    def to_user(self, terms: list[tuple[int, ...]]) -> Array:
        """The triangular matrix (p, p) that takes coefficients of standardised regressors to the user's."""
        unit = dict(zip(terms, np.eye(len(terms)), strict=True))
        columns = [xp.zeros((len(terms), 0))]
        for term in terms:
            # Multiply out the product of (x - centre) / spread.
            expansion: list[tuple[tuple[int, ...], Array]] = [((), 1.0)]
            for k in term:
                choices = [((k,), 1 / self.spread[k]), ((), -self.centre[k] / self.spread[k])]
                expansion = [(a + b, first * second) for a, first in expansion for b, second in choices]
            parts: Array = sum(weight * unit[monomial] for monomial, weight in expansion if monomial in unit)
            columns.append(parts[:, None])
        return xp.concatenate(columns, axis=1)
