"""A surrogate cheaply stands in for a smooth factor of a density, by regression on its logarithm at weighted points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import Array, xp
from ..runtime.linalg import whitener

_SOFTNESS = 3.0  # in standard deviations: all but the linear terms level off beyond this
_RIDGE = 1e-9
_MOST_LEVERAGE = 3.0  # times the mean. Beyond it the regression would extrapolate
_STANDARD_ERRORS = 3
_CUTS = np.array([-1.0, 0.0, 1.0])  # in standard deviations: where the effect on a cdf is measured


class Surrogate(NamedTuple):
    centre: Float[Array, " d"]
    deviation: Float[Array, " d"]
    whitener: Float[Array, "terms terms"]  # of the terms, under the density
    coefficients: Float[Array, " terms"]  # of the whitened terms
    error: Array  # in any cdf, from using it at all the points that it covers

    @staticmethod
    def of(points: Float[Array, "count d"], weights: Float[Array, " count"], values: Array) -> "Surrogate":
        """`weights` stand for the density, and add up to one."""
        centre = weights @ points
        deviation = xp.sqrt(weights @ (points - centre) ** 2)
        scores = (points - centre) / deviation
        terms = _terms(scores)
        root = whitener((terms.T * weights) @ terms + _RIDGE * np.eye(terms.shape[1]))
        white = terms @ root
        coefficients = (weights * values) @ white
        misses = xp.where(_is_covered(white), values - white @ coefficients, 0.0)
        return Surrogate(centre, deviation, root, coefficients, _cdf_error(scores, weights, misses, len(root)))

    def at(self, points: Float[Array, "count d"]) -> tuple[Float[Array, " count"], Bool[Array, " count"]]:
        """Return its values, and whether it covers each point."""
        white = _terms((points - self.centre) / self.deviation) @ self.whitener
        return white @ self.coefficients, _is_covered(white)


def _terms(scores: Float[Array, "count d"]) -> Float[Array, "count terms"]:
    soft, (i, j) = xp.tanh(scores / _SOFTNESS), np.triu_indices(scores.shape[1])
    return xp.hstack([np.ones((len(scores), 1)), scores, soft, soft[:, i] * soft[:, j], soft**3])


def _is_covered(white: Float[Array, "count terms"]) -> Bool[Array, " count"]:
    return xp.mean(white**2, axis=1) < _MOST_LEVERAGE


def _cdf_error(scores: Array, weights: Array, misses: Float[Array, " count"], terms: int) -> Array:
    """Add what the misses do to the cdfs at these points, and what they might do by chance at others."""
    below = (scores[..., None] < _CUTS).reshape(len(scores), -1) * 1.0
    seen = xp.abs((weights * misses) @ (below - weights @ below)).max()
    spare = xp.maximum(1 - terms * (weights @ weights), 0.0)  # the fit has hidden the rest of the misses
    return xp.hypot(seen, _STANDARD_ERRORS / 2 * xp.sqrt(xp.sum((weights * misses) ** 2))) / spare
