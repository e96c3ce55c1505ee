"""A covariate that is itself predicted, and how it is integrated out (Kennedy and O'Hagan, 2000).

Given the parameters, a prediction's location is linear in a covariate, and its squared scale is quadratic. So kriging
at three values gives it at all. The covariate's law is cut into narrow pieces, which are taken as normal. Each
component of the prediction then becomes one for each piece. Points in the place of pieces would leave steps in the
cdf, wherever the covariate is the larger part of the uncertainty.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from ..gp.model import Model, has_power, is_linear
from ..gp.reading import NewSites, Uncertain
from ..runtime.arrays import EPSILON, Array, xp

RULE_ERROR = 0.002  # in a cdf; beside that of the pieces, a large map's rule for the parameters may err by this much
_SPREAD = 0.66  # a piece's deviation, in steps between quantiles. Narrower ones leave ripples in a cdf


def _scores(count: int) -> Float[np.ndarray, " count"]:
    """Return even steps of the normal score, no wider than one."""
    return min(4.0, (count - 1) / 2) * np.linspace(-1, 1, count)


class Resolution(NamedTuple):
    """How finely a covariate's law is cut."""

    quantiles: int
    error: float  # that this may add to a cdf, as measured where the covariate is nearly all the uncertainty

    @staticmethod
    def of(model: Model, sites: int, is_count: bool) -> "Resolution":
        """A large map takes fewer pieces, since each costs as much as a map of its own. Point masses take more."""
        is_large = sites >= 1000
        if is_count or has_power(model):
            return Resolution(17, 0.025) if is_large else Resolution(33, 0.005)
        return Resolution(7, 0.012) if is_large and is_linear(model) else Resolution(17, 0.003 + is_large * RULE_ERROR)

    def quantiles_of(self, quantile: Callable[[Array], Array]) -> Float[Array, "m quantiles"]:
        """Return the quantiles at even steps of the normal score."""
        largest = 1e100  # stands in for one that has overflowed
        return xp.minimum(quantile(ndtr(_scores(self.quantiles))), largest).T


def in_steps(new: NewSites, values: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
    """Return how many steps these values of the uncertain covariate lie from the one that the sites hold."""
    assert new.uncertain is not None
    step = new.uncertain.step
    return (values - xp.sum(new.covariates * (step != 0), axis=1)) / step.sum(axis=1)


def at_three_values(new: NewSites) -> NewSites:
    """List the sites as they are, with the uncertain covariate a step lower, and with it a step higher."""
    assert new.uncertain is not None
    covariates = xp.concatenate([new.covariates + sign * new.uncertain.step for sign in (0, -1, 1)])
    rows = np.tile(np.arange(len(new.sites)), 3)
    return new._replace(uncertain=None).at(rows)._replace(covariates=covariates)


def with_a_stepped_site(new: NewSites) -> NewSites:
    """Add the first site again, with the covariate a step higher. In a joint draw, the field there gives the slope."""
    assert new.uncertain is not None
    covariates = xp.concatenate([new.covariates, new.covariates[:1] + new.uncertain.step[:1]])
    rows = np.append(np.arange(len(new.sites)), 0)
    return new._replace(uncertain=None).at(rows)._replace(covariates=covariates)


def moved_by(field: Float[Array, "*draws m+1"], steps: Float[Array, "*draws m"]) -> Float[Array, "*draws m"]:
    """Return a field that was drawn `with_a_stepped_site`, at the covariate's own draws."""
    return field[..., :-1] + (field[..., -1:] - field[..., :1]) * steps


class Pieces(NamedTuple):
    """A law as a mixture of narrow ones, in steps of the covariate."""

    weights: Float[Array, " pieces #m"]
    mean: Float[Array, "pieces m"]
    variance: Float[Array, "pieces m"]

    @staticmethod
    def at_sites(new: NewSites) -> "Pieces":
        assert new.uncertain is not None
        if new.uncertain.cdf is not None:
            return _of_counts(new, new.uncertain)
        return Pieces.of(in_steps(new, new.uncertain.quantiles.T))

    @staticmethod
    def of(quantiles: Float[Array, "quantiles m"]) -> "Pieces":
        """Split the normal score into a value on a grid and a small normal rest, whose rule has three nodes."""
        scores = _scores(len(quantiles))
        weights = np.exp(-(scores[1:-1, None] ** 2) / (2 - 2 * (_SPREAD * (scores[1] - scores[0])) ** 2))
        down, up = quantiles[:-2] - quantiles[1:-1], quantiles[2:] - quantiles[1:-1]
        shift = _SPREAD**2 / 2 * (down + up)
        return Pieces(weights / weights.sum(), quantiles[1:-1] + shift, _SPREAD**2 / 2 * (down**2 + up**2) - shift**2)

    def mix(
        self, weights: Float[Array, "nodes powers 1"], location: Array, scale: Array, family_variance: Array | float
    ) -> tuple[Array, Array, Array]:
        """Return a component for each node and piece, from those of shape (nodes, powers, 3 m) `at_three_values`."""
        mean, variance = self.mean[:, None], self.variance[:, None]
        centre, lower, upper = xp.split(location[:, None], 3, axis=-1)
        slope = (upper - lower) / 2
        unit, *beside = xp.split(scale[:, None], 3, axis=-1)  # divided out, since squares of extreme units overflow
        below, above = ((own / unit) ** 2 for own in beside)
        # A piece keeps its variance in the family's shape, if the family has one.
        per_variance = (slope / unit) ** 2 / xp.minimum(family_variance, 3.0)
        linear, quadratic = (above - below) / 2, (above + below) / 2 - 1  # the terms of the squared scale
        square = 1 + linear * mean + quadratic * (mean**2 + variance) + per_variance * variance
        found = (
            weights[:, None] * self.weights[:, None],
            centre + slope * mean,
            unit * xp.sqrt(xp.maximum(square, EPSILON)),
        )
        weights, location, scale = (part.reshape(-1, *part.shape[2:]) for part in found)
        return weights, location, scale


def _of_counts(new: NewSites, uncertain: Uncertain) -> Pieces:
    """Take the counts above each quantile and up to the next as one piece. A likely count is a piece of its own."""
    assert uncertain.cdf is not None
    highest, cdf = uncertain.quantiles.T, uncertain.cdf.T
    beyond_first = xp.maximum(xp.diff(highest, axis=0, prepend=highest[:1]) - 1, 0.0)
    variance = beyond_first * (beyond_first + 2) / 12 / uncertain.step.sum(axis=1) ** 2
    return Pieces(xp.diff(cdf, axis=0, prepend=0.0) / cdf[-1], in_steps(new, highest - beyond_first / 2), variance)
