"""An outcome says something about the process at its row without giving its value: a limit, or a count.

Each row holds a provisional value, which is usually its limit or the empirical link of its count. The probability of an
outcome is a function of the offset from that value, so it does not depend on the trend.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import Array, xp
from ..runtime.pytrees import pytree
from .families import Normal, log_gamma
from .tilting import Curve, Factors, Normals, Span, span_within
from .transforms import HALF, empirical_variances

_FARTHEST = 300.0  # an offset that is larger counts as this, so that its exponential is finite
_LEAST_NOISE = 1e-5  # of the smallest variance that a count leaves
# A count's cdf is summed at these offsets, in its own deviations. They are even in the inverse hyperbolic sine.
_STEP = 0.04
_POINTS = _STEP * np.arange(-85, 86)
_LEAST_WIDTH = 0.6  # in spacings of those points, of a step that they resolve


class Outcomes(Factors):
    """These are the probabilities of the outcomes of some rows, as functions of their offsets."""

    @property
    def is_hidden(self) -> Bool[Array, " rows"]:
        """Flag the rows whose value is unknown. The others only pad the arrays."""
        raise NotImplementedError

    @property
    def precision(self) -> Float[Array, " rows"]:
        """A Gaussian about the provisional value with this precision stands in for each outcome at first."""
        raise NotImplementedError

    @property
    def least_noise(self) -> Array:
        """Noise of this variance changes no result, and keeps the covariance of the process invertible."""
        return np.zeros(())

    def mid_cdf(self, normals: Normals, probability: Array) -> Array:
        """Return the chance of a lower outcome plus half the `probability` of this one, for normal offsets."""
        raise NotImplementedError


@pytree
class Censored(Outcomes):
    side: Float[Array, " rows"]  # -1 if the value lies below its limit, 1 if above, and 0 if it was measured
    limit: Float[Array, "powers rows"]  # as an offset

    @property
    def is_hidden(self) -> Array:
        return self.side != 0

    @property
    def precision(self) -> Array:
        return np.zeros(len(self.side))

    def log_value(self, points: Array) -> Array:
        """The probability is one throughout the `span`."""
        return np.zeros(points.shape)

    def span(self, normals: Normals, start: Array) -> Span:
        lower, upper = xp.where(self.side > 0, self.limit, -np.inf), xp.where(self.side < 0, self.limit, np.inf)
        return span_within(normals, lower, upper)

    def mid_cdf(self, normals: Normals, probability: Array) -> Array:
        return mid_cdf_beyond(self.side, probability)


def mid_cdf_beyond(side: Array, probability: Array) -> Array:
    """Return the middle of the cdf's range over values that lie on this side of a limit with this probability."""
    return xp.where(side < 0, probability / 2, 1 - probability / 2)


class _Counts(Outcomes):
    @property
    def is_hidden(self) -> Array:
        return np.ones(len(self.precision), bool)

    @property
    def least_noise(self) -> Array:
        return _LEAST_NOISE / self.precision.max()

    def hazard(self, points: Array) -> Array:
        """Return the rate at which the chance of a larger count grows with the offset, over that of this count."""
        raise NotImplementedError

    def mid_cdf(self, normals: Normals, probability: Array) -> Array:
        """Integrate by parts, since the cdf of a large count is a sharp step in the offset."""
        width = self.precision[:, None] ** -0.5
        points, spacing = width * np.sinh(_POINTS), width * np.cosh(_POINTS) * _STEP
        deviation = xp.maximum(xp.sqrt(normals.variance)[..., None], _LEAST_WIDTH * spacing)
        beyond = Normal().cdf((normals.mean[..., None] - points) / deviation)
        larger = xp.sum(spacing * xp.exp(self.log_value(points)) * self.hazard(points) * beyond, axis=-1)
        return xp.clip(1 - larger - probability / 2, 0.0, 1.0)


@pytree
class Poisson(_Counts):
    count: Float[Array, "rows 1"]
    log_at_zero: Float[Array, "rows 1"]  # the log probability at no offset

    @staticmethod
    def of(count: Float[Array, " rows"]) -> "Poisson":
        mean = count + HALF
        return Poisson(count[:, None], (count * xp.log(mean) - mean - log_gamma(count + 1))[:, None])

    @property
    def precision(self) -> Array:
        return 1 / empirical_variances(self.count[:, 0], None)

    def log_value(self, points: Array) -> Array:
        growth = xp.expm1(xp.minimum(points, _FARTHEST))
        return self.log_at_zero + self.count * points - (self.count + HALF) * growth

    def hazard(self, points: Array) -> Array:
        """This is the mean count."""
        return (self.count + HALF) * xp.exp(xp.minimum(points, _FARTHEST))

    def curve(self, points: Array) -> Curve:
        mean = self.hazard(points)
        return Curve(self.log_value(points), self.count - mean, mean)


class _Odds(NamedTuple):
    success: Array
    failure: Array


@pytree
class Binomial(_Counts):
    count: Float[Array, "rows 1"]
    trials: Float[Array, "rows 1"]
    log_at_zero: Float[Array, "rows 1"]

    @staticmethod
    def of(count: Float[Array, " rows"], trials: Float[Array, " rows"]) -> "Binomial":
        def log_term(times: Array) -> Array:
            return times * xp.log((times + HALF) / (trials + 2 * HALF)) - log_gamma(times + 1)

        log_at_zero = log_gamma(trials + 1) + log_term(count) + log_term(trials - count)
        return Binomial(count[:, None], trials[:, None], log_at_zero[:, None])

    @property
    def precision(self) -> Array:
        return 1 / empirical_variances(self.count[:, 0], self.trials[:, 0])

    def log_value(self, points: Array) -> Array:
        success, failure = self._odds(points)
        log_growth = xp.log((success + failure) / (self.trials + 2 * HALF)) + xp.maximum(points - _FARTHEST, 0.0)
        return self.log_at_zero + self.count * points - self.trials * log_growth

    def hazard(self, points: Array) -> Array:
        success, failure = self._odds(points)
        return (self.trials - self.count) * success / (success + failure)

    def curve(self, points: Array) -> Curve:
        success, failure = self._odds(points)
        chance, rest = success / (success + failure), failure / (success + failure)
        slope = self.count * rest - (self.trials - self.count) * chance
        return Curve(self.log_value(points), slope, self.trials * chance * rest)

    def _odds(self, points: Array) -> _Odds:
        return _Odds((self.count + HALF) * xp.exp(xp.minimum(points, _FARTHEST)), self.trials - self.count + HALF)
