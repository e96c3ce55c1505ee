"""The regressors: the trend's columns and then the covariates, built from standardised values."""

from collections.abc import Collection
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, Scalar, xp

TRENDS = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}  # the degree of each

Monomial: TypeAlias = tuple[int, ...]  # the columns of [sites, covariates] whose product is a regressor


def has_intercept(trend: str) -> bool:
    return TRENDS[trend] >= 0


def monomials(trend: str, dimension: int, covariates: int, labels: Collection[int] = ()) -> list[Monomial]:
    """List the regressors. The trend leaves out the columns of the sites that are `labels`."""
    degrees, axes = range(TRENDS[trend] + 1), [k for k in range(dimension) if k not in labels]
    products = [monomial for k in degrees for monomial in combinations_with_replacement(axes, k)]
    return products + [(dimension + k,) for k in range(covariates)]


def monomial_name(monomial: Monomial, names: tuple[str, ...]) -> str:
    if len(monomial) == 2 and monomial[0] == monomial[1]:
        return f"{names[monomial[0]]}^2"
    return "*".join(names[k] for k in monomial) or "intercept"


def regressors(columns: Float[Array, "n columns"], monomials: list[Monomial]) -> Float[Array, "n p"]:
    products = [columns[:, np.array(monomial, int)].prod(axis=1, keepdims=True) for monomial in monomials]
    return xp.concatenate([columns[:, :0], *products], axis=1)


class Standard(NamedTuple):
    """How the columns of [sites, covariates] are standardised."""

    centre: Float[Array, " columns"]
    spread: Float[Array, " columns"]

    @staticmethod
    def of(columns: Float[Array, "n columns"], intercept: bool) -> "Standard":
        # Without an intercept, centring would change the model.
        centre = columns.mean(axis=0) * intercept
        spread = xp.abs(columns - centre).max(axis=0)
        return Standard(centre, xp.where(spread > 0, spread, 1.0))

    def regressors(self, columns: Float[Array, "n columns"], monomials: list[Monomial]) -> Float[Array, "n p"]:
        return regressors((columns - self.centre) / self.spread, monomials)

    def to_user(self, monomials: list[Monomial]) -> Float[Array, "p p"]:
        """Return the triangular matrix that takes coefficients of standardised regressors to the user's."""
        unit_vectors = dict(zip(monomials, np.eye(len(monomials)), strict=True))
        columns = [xp.zeros((len(monomials), 0))]
        for monomial in monomials:
            parts = [weight * unit_vectors[raw] for raw, weight in self._multiply_out(monomial) if raw in unit_vectors]
            columns.append(xp.stack(parts).sum(axis=0)[:, None])
        return xp.concatenate(columns, axis=1)

    def _multiply_out(self, monomial: Monomial) -> list[tuple[Monomial, Scalar]]:
        """Expand the product of (x - centre) / spread over a monomial's columns into raw ones and their weights."""
        expansion: list[tuple[Monomial, Scalar]] = [((), 1.0)]
        for k in monomial:
            with_column = [((*raw, k), weight / self.spread[k]) for raw, weight in expansion]
            without = [(raw, -weight * self.centre[k] / self.spread[k]) for raw, weight in expansion]
            expansion = [*with_column, *without]
        return expansion
