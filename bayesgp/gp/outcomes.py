"""Limits and counts, which say something about the process at a row without giving its value.

Each row holds a provisional value, which is usually its limit or the empirical link of its count. The probability of an
outcome is a log-concave function of the offset from that value, so it does not depend on the trend. Times a normal
density, it gives a tilted one.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from ..runtime.arrays import TINY, Array, frozen, has_tracer, pytree, row_dots, xp
from ..runtime.tracing import repeat, while_loop
from .families import Normal
from .transforms import HALF, empirical_variances

_FARTHEST = 300.0  # an offset that is larger counts as this, so that its exponential is finite
_DEPTH = 20.0  # in logs below the mode, where the rules end
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_SIDES = np.array([-1.0, 1.0])


class Normals(NamedTuple):
    mean: Float[Array, "*shape"]
    variance: Float[Array, "*shape"]


class Tilted(NamedTuple):
    log_mass: Float[Array, "*shape"]
    mean: Float[Array, "*shape"]
    variance: Float[Array, "*shape"]
    skewness: Float[Array, "*shape"]


class Outcomes:
    """The probabilities of the outcomes of some rows, at points that are offsets of shape (*shape, points)."""

    @property
    def is_hidden(self) -> Bool[Array, " rows"]:
        """Flag the rows whose value is unknown."""
        raise NotImplementedError

    def log_value(self, points: Array) -> Array:
        raise NotImplementedError

    def span(self, normals: Normals, start: Float[Array, "*shape"]) -> tuple[Array, Float[Array, "*shape edges"]]:
        """Return the modes of the tilted densities, and from there the edges of panels that hold nearly all mass."""
        raise NotImplementedError

    def mid_cdf(self, normals: Normals, probability: Array) -> Array:
        """Return the chance of a lower outcome plus half the `probability` of this one, for normal offsets."""
        raise NotImplementedError


def tilt(outcomes: Outcomes, normals: Normals, start: Float[Array, "*shape"]) -> Tilted:
    """Integrate each outcome's probability times its normal density. The search for the modes begins at `start`.

    A Gauss-Hermite rule fails where an outcome cuts a wide normal off on one side. So Gauss-Legendre rules meet at the
    mode and at such a cut, and end where the density has become negligible.
    """
    mode, edges = frozen(outcomes).span(*frozen((normals, start)))
    halves = xp.diff(edges, axis=-1)[..., None] / 2
    offsets = (edges[..., :-1, None] + halves * (1 + _NODES)).reshape(*mode.shape, -1)
    volumes = (halves * _WEIGHTS).reshape(offsets.shape)

    # All is relative to the mode, which may lie far out in the normal's tail.
    gap, variance = mode - normals.mean, normals.variance
    top = frozen(outcomes.log_value(mode[..., None]))
    normal = -offsets * (offsets / 2 + gap[..., None]) / variance[..., None]
    weights = volumes * xp.exp(outcomes.log_value(mode[..., None] + offsets) - top + normal)
    mass = weights.sum(axis=-1)
    log_mass = xp.log(mass) + top[..., 0] - (gap**2 / variance + xp.log(2 * np.pi * variance)) / 2

    weights = weights / mass[..., None]
    shift = row_dots(weights, offsets)
    gaps = offsets - shift[..., None]
    weighted = weights * gaps
    spread = row_dots(weighted, gaps)
    return Tilted(log_mass, mode + shift, spread, row_dots(weighted * gaps, gaps) / spread**1.5)


@pytree
class Censored(Outcomes):
    side: Float[Array, " rows"]  # -1 if the value lies below its limit, 1 if above, and 0 if it was measured
    limit: Float[Array, "powers rows"]  # as an offset

    @property
    def is_hidden(self) -> Array:
        return self.side != 0

    def log_value(self, points: Array) -> Array:
        """Return zero, since the probability is one throughout the `span`."""
        return np.zeros(points.shape)

    def span(self, normals: Normals, start: Array) -> tuple[Array, Array]:
        lower, upper = xp.where(self.side > 0, self.limit, -np.inf), xp.where(self.side < 0, self.limit, np.inf)
        mode = xp.clip(normals.mean, lower, upper)
        outside, square = xp.abs(mode - normals.mean), 2 * _DEPTH * normals.variance
        reach = square / (outside + xp.sqrt(outside**2 + square))
        return mode, xp.stack([xp.maximum(-reach, lower - mode), 0 * mode, xp.minimum(reach, upper - mode)], axis=-1)

    def mid_cdf(self, normals: Normals, probability: Array) -> Array:
        return mid_cdf_beyond(self.side, probability)


def mid_cdf_beyond(side: Array, probability: Array) -> Array:
    """Return the middle of the cdf's range over values that lie on this side of a limit with this probability."""
    return xp.where(side < 0, probability / 2, 1 - probability / 2)


class _Curve(NamedTuple):
    """A concave function at some points."""

    value: Array
    slope: Array
    curvature: Array  # minus the second derivative


class _Search(NamedTuple):
    point: Array
    at: _Curve
    lower: Array  # the mode lies between these
    upper: Array
    steps: Array


class _Counts(Outcomes):
    count: Float[Array, "rows 1"]

    @property
    def is_hidden(self) -> Array:
        return np.ones(len(self.count), bool)

    @property
    def width(self) -> Float[Array, "rows 1"]:
        """About how far each count leaves the offset open."""
        raise NotImplementedError

    def hazard(self, points: Array) -> Array:
        """Return the rate at which the chance of a larger count grows with the offset, over that of this count."""
        raise NotImplementedError

    def curve(self, points: Array) -> _Curve:
        """Return `log_value` with its derivatives."""
        raise NotImplementedError

    def span(self, normals: Normals, start: Float[Array, "*shape"]) -> tuple[Array, Array]:
        """Find the modes by Newton's method from `start`, and the ends by the same in logarithms."""
        mean, variance, first = (part[..., None] for part in (*normals, start))

        def tilted(points: Array) -> _Curve:
            own, gap = self.curve(points), points - mean
            return _Curve(own.value - gap**2 / (2 * variance), own.slope - gap / variance, own.curvature + 1 / variance)

        def climb(state: _Search) -> _Search:
            is_left = state.at.slope > 0
            lower = xp.where(is_left, state.point, state.lower)
            upper = xp.where(is_left, state.upper, state.point)
            limit = 2 + xp.abs(state.point - first)  # over a longer step, a probability may change by much
            point = state.point + xp.clip(state.at.slope / state.at.curvature, -limit, limit)
            point = xp.where((point < lower) | (point > upper), (lower + upper) / 2, point)
            return _Search(point, tilted(point), lower, upper, state.steps + 1)

        close, most_steps = 0.03, 60  # in widths. The rules need only meet near the mode

        def is_far(state: _Search) -> Array:
            return (state.at.slope**2 > close**2 * state.at.curvature).any() & (state.steps < most_steps)

        unbounded = np.full(first.shape, np.inf)
        mode, top, *_ = while_loop(is_far, climb, _Search(first, tilted(first), -unbounded, unbounded, np.array(0)))

        def adjust(_: object, reach: Array) -> Array:
            found = tilted(mode + _SIDES * reach)
            drop = xp.maximum(top.value - found.value, TINY)
            growth = xp.maximum(-_SIDES * found.slope * reach / drop, 1.0)  # of its logarithm with that of the reach
            return reach * (_DEPTH / drop) ** (1 / growth)

        as_a_normal: Array = xp.sqrt(2 * _DEPTH / top.curvature) * np.ones(2)
        reach_steps = 4  # of Newton's method for the ends, which need not be exact either
        ends = _SIDES * repeat(reach_steps, adjust, as_a_normal)
        cut = xp.clip(-mode, ends[..., :1], ends[..., 1:])  # an outcome bends the most near its provisional value
        return mode[..., 0], xp.sort(xp.concatenate([ends, 0 * mode, cut], axis=-1), axis=-1)

    def mid_cdf(self, normals: Normals, probability: Array) -> Array:
        """Integrate by parts, since the cdf of a large count is a sharp step in the offset."""
        step = 0.04  # in the inverse hyperbolic sine of the offset, in the count's own deviations
        even = step * np.arange(-85, 86)
        points, spacing = self.width * np.sinh(even), self.width * np.cosh(even) * step
        deviation = xp.maximum(xp.sqrt(normals.variance)[..., None], 0.6 * spacing)  # the points resolve no less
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
        return Poisson(count[:, None], (count * xp.log(mean) - mean - log_factorial(count))[:, None])

    @property
    def width(self) -> Array:
        return xp.sqrt(empirical_variances(self.count, None))

    def log_value(self, points: Array) -> Array:
        growth = xp.expm1(xp.minimum(points, _FARTHEST))
        return self.log_at_zero + self.count * points - (self.count + HALF) * growth

    def hazard(self, points: Array) -> Array:
        """Return the mean count."""
        return (self.count + HALF) * xp.exp(xp.minimum(points, _FARTHEST))

    def curve(self, points: Array) -> _Curve:
        mean = self.hazard(points)
        return _Curve(self.log_value(points), self.count - mean, mean)


@pytree
class Binomial(_Counts):
    count: Float[Array, "rows 1"]
    trials: Float[Array, "rows 1"]
    log_at_zero: Float[Array, "rows 1"]

    @staticmethod
    def of(count: Float[Array, " rows"], trials: Float[Array, " rows"]) -> "Binomial":
        def log_term(times: Array) -> Array:
            return times * xp.log((times + HALF) / (trials + 2 * HALF)) - log_factorial(times)

        log_at_zero = log_factorial(trials) + log_term(count) + log_term(trials - count)
        return Binomial(count[:, None], trials[:, None], log_at_zero[:, None])

    @property
    def width(self) -> Array:
        return xp.sqrt(empirical_variances(self.count, self.trials))

    def log_value(self, points: Array) -> Array:
        success, failure = self._odds(points)
        log_growth = xp.log((success + failure) / (self.trials + 2 * HALF)) + xp.maximum(points - _FARTHEST, 0.0)
        return self.log_at_zero + self.count * points - self.trials * log_growth

    def hazard(self, points: Array) -> Array:
        success, failure = self._odds(points)
        return (self.trials - self.count) * success / (success + failure)

    def curve(self, points: Array) -> _Curve:
        success, failure = self._odds(points)
        chance, rest = success / (success + failure), failure / (success + failure)
        slope = self.count * rest - (self.trials - self.count) * chance
        return _Curve(self.log_value(points), slope, self.trials * chance * rest)

    def _odds(self, points: Array) -> tuple[Array, Array]:
        """Return the weights of success and of failure."""
        return (self.count + HALF) * xp.exp(xp.minimum(points, _FARTHEST)), self.trials - self.count + HALF


def log_factorial(count: Array) -> Array:
    return jax.lax.lgamma(count + 1.0) if has_tracer(count) else special.gammaln(count + 1.0)
