"""A surrogate cheaply stands in for smooth functions, by regression at points that are weighted by a density.

Its terms are a quadratic that levels off, and multiquadrics: in each coordinate alone, and around some of the points.
It also predicts the size of its own miss in the first function, as one more function after the others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import TINY, Array, pick, row_dots, side_by_side, xp
from ..runtime.linalg import whitener
from ..runtime.tracing import map_rows

_SOFTNESS = 3.0  # in standard deviations: all but the linear terms level off beyond this
_ANCHORS = 384  # of the radial terms; more would fit a little better, at the square of the cost
_RIDGE = 1e-8  # keeps the normal equations regular
_KNOTS = np.arange(-2.0, 3.0)  # in standard deviations, of the terms in one coordinate
_TEMPERING = 0.75  # points count by this power of their weight, so that the fit follows the tails too
_LARGEST_MISS = 2.0  # that counts in predicting the misses; a few wild ones would swamp the rest
_BLOCK = 256  # points at a time, whose terms then stay in the cache
_STANDARD_ERRORS = 3  # in the stated error
_UNSEEN = 6  # points' worth of mass may lie where none of them fell
_CUTS = np.array([-1.0, 0.0, 1.0])  # in standard deviations: where the effect on a cdf is measured


class _Basis(NamedTuple):
    centre: Float[Array, " d"]
    deviation: Float[Array, " d"]
    whitener: Float[Array, "d d"]
    anchors: Float[Array, "anchors d"]  # whitened

    def at(self, points: Float[Array, "count d"]) -> Float[Array, "count terms"]:
        (count, dimension), gaps = points.shape, points - self.centre
        white = gaps @ self.whitener
        soft, (i, j) = xp.tanh(white / _SOFTNESS), np.triu_indices(dimension)
        alone = xp.sqrt(1 + ((gaps / self.deviation)[..., None] - _KNOTS) ** 2).reshape(count, -1)
        squares = row_dots(white, white)[:, None] + row_dots(self.anchors, self.anchors) - white @ (2 * self.anchors.T)
        radial = xp.sqrt(dimension + squares)  # rounded off within a typical distance from the centre
        return xp.hstack([np.ones((count, 1)), white, soft[:, i] * soft[:, j], alone, radial])


class Surrogate(NamedTuple):
    basis: _Basis
    coefficients: Float[Array, "terms functions"]

    @staticmethod
    def blank(dimension: int, functions: int) -> "Surrogate":
        basis = _Basis(np.zeros(dimension), np.ones(dimension), np.eye(dimension), np.zeros((_ANCHORS, dimension)))
        return Surrogate(basis, np.zeros((basis.at(basis.centre[None]).size, functions + 1)))

    def at(self, points: Float[Array, "count d"]) -> Float[Array, "count functions"]:
        """The count must be a multiple of 256."""
        blocks = points.reshape(-1, _BLOCK, points.shape[1])
        return map_rows(lambda block: self.basis.at(block) @ self.coefficients, blocks).reshape(len(points), -1)


class Regressed(NamedTuple):
    surrogate: Surrogate
    guesses: Float[Array, "count functions"]  # at each point, from a fit to all the others


def regress(
    points: Float[Array, "count d"], weights: Float[Array, " count"], values: Float[Array, "count functions"]
) -> Regressed:
    """Fit a surrogate. The `weights` stand for the density, and add up to one."""
    centre, shares = weights @ points, weights**_TEMPERING / xp.sum(weights**_TEMPERING)
    spread = ((points - centre).T * weights) @ (points - centre)
    anchors = pick(points, xp.searchsorted(xp.cumsum(shares)[:-1], (np.arange(_ANCHORS) + 0.5) / _ANCHORS))
    root = whitener(spread)
    basis = _Basis(centre, xp.sqrt(xp.diagonal(spread)), root, (anchors - centre) @ root)

    terms = basis.at(points)
    weighted = xp.sqrt(shares)[:, None] * terms
    inverse_root = whitener(weighted.T @ weighted + _RIDGE * np.eye(terms.shape[1]))
    white = weighted @ inverse_root
    leverage = row_dots(white, white)[:, None]

    def solve(values: Array) -> tuple[Array, Array]:
        coefficients = inverse_root @ (white.T @ (xp.sqrt(shares)[:, None] * values))
        return coefficients, (terms @ coefficients - leverage * values) / (1 - leverage)

    found = solve(values)
    of_misses = solve(xp.minimum(xp.abs(found[1] - values)[:, :1], _LARGEST_MISS))
    coefficients, guesses = map(side_by_side, found, of_misses)
    return Regressed(Surrogate(basis, coefficients), guesses)


def cdf_error(
    points: Float[Array, "count d"], weights: Float[Array, " count"], changes: Array, other_misses: Array
) -> Array:
    """Add what `changes` in the weights do to the cdfs at these points, and what they might do by chance at others.

    `other_misses` are further errors at each point, on the scale of a log weight, that have no known sign.
    """
    gaps = points - weights @ points
    below = (gaps[..., None] < xp.sqrt(weights @ gaps**2 + TINY)[:, None] * _CUTS).reshape(len(points), -1) * 1.0
    seen = xp.abs(changes @ (below - weights @ below)).max()
    by_chance = _STANDARD_ERRORS / 2 * xp.sqrt(xp.sum(changes**2 + (weights * other_misses) ** 2))
    return xp.sqrt(seen**2 + by_chance**2 + (_UNSEEN * weights @ weights) ** 2)
