"""Noise models, for what is known about the noise: nothing, its ratio to the variance, or its size at each site.

The covariance of the values is always `variance * (K + noise_ratio * D)` for a fixed diagonal D. A noise model says
which of the two factors is the free coordinate that follows the lengths, if either is. That is the inner coordinate,
since one factorisation serves all its values. Engines place it by w = inner - offset(level), which stays nearly
constant along the posterior's ridge.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..covariance.table import NOISE_RATIO, VARIANCE, Parameter
from ..runtime.arrays import EPSILON, TINY, Array, Scalar, frozen, pytree, static, xp
from ..solvers.interface import Scaling

_DROWNED = 17.0  # this far beyond the largest eigenvalue, in logs, the noise hides the signal and the prior is e^-17
_SAFE_FACTOR = 100.0  # the unit of the errors may be this far from the best one at no cost in accuracy


class Scales(NamedTuple):
    """The two factors of the covariance, at one or more values of the inner coordinate."""

    noise_ratio: Array
    log_variance: Array  # zero where the variance is integrated out
    new_noise: Array  # the noise ratio of a new observation, which the user sees; known errors are no part of it


class Noise:
    """The interface of a noise model."""

    parameters: ClassVar[tuple[Parameter, ...]] = ()  # its row in the table, whose logarithm is the inner coordinate
    scaling: ClassVar[Scaling] = Scaling.TOTAL
    information: ClassVar[float] = 0.0  # the most Fisher information on w from each degree of freedom
    scan: ClassVar[tuple[float, ...]] = ()  # values of w at which to look for the posterior's modes
    plausible: ClassVar[tuple[float, float]] = (0.0, 0.0)  # the range of w in which the likelihood usually peaks
    level_sign: ClassVar[float] = 1.0
    unresolved: ClassVar[str] = "smoothness"  # the cause to blame when float64 does not resolve the covariance

    @property
    def free(self) -> int:
        """The number of inner coordinates: one or none."""
        return len(self.parameters)

    @property
    def integrates_variance(self) -> bool:
        return self.scaling is not Scaling.SIGNAL

    def scales(self, inner: Float[Array, "*points free"]) -> Scales:
        raise NotImplementedError

    def offset(self, log_level: Array) -> Array:
        """Return the inner coordinate at which w is zero. It moves with the log level, by `level_sign`."""
        return log_level

    def w_grid(self, size: int, freedom: int, is_smooth: bool = True) -> Float[np.ndarray, "points free"]:
        """Return even values of w, close enough to resolve any conditional distribution.

        They span what holds the posterior and what float64 resolves, for this many sites. `is_smooth` says whether the
        prior is known to be as smooth as the likelihood.
        """
        if not self.free:
            return np.zeros((1, 0))
        # Eigenvalues reach `size` levels, and round to 8 ulps of that.
        noise_to_signal = math.log(8 * EPSILON * size), math.log(size) + _DROWNED
        lower, upper = sorted(self.level_sign * end for end in noise_to_signal)
        widest = 0.42 if is_smooth else 0.21  # eight points this far apart interpolate the density to about 1e-7
        trapezoid = 1.4 / math.sqrt(self.information * freedom)  # at 1.4 deviations that rule is good to 1e-4
        intervals = math.ceil((upper - lower) / min(widest, trapezoid))
        return lower + (upper - lower) / intervals * np.arange(intervals + 1)[:, None]

    def columns(self, w: Float[np.ndarray, " count"]) -> Float[np.ndarray, "columns free"]:
        """Return these values of w as points, or a single empty point if there is no inner coordinate."""
        return w[:, None] if self.free else np.zeros((1, 0))

    def exact_rows(self, size: int) -> Bool[Array, " n"] | None:
        """Flag the observations that have no noise, or return None if none can."""
        return None

    @property
    def outlasts_signal(self) -> bool:
        """Whether the observations would still vary if the process variance were zero."""
        return VARIANCE in self.parameters

    def given(self, noise_ratio: Array, variance: Array) -> "GivenNoise":
        """Return the noise at one value of the parameters."""
        return GivenNoise(Scales(noise_ratio, xp.log(variance), noise_ratio), exact=None)


@pytree
class UnknownNoise(Noise):
    """The paper's noise: the inner coordinate is the log noise ratio, and the variance is integrated out."""

    parameters: ClassVar[tuple[Parameter, ...]] = (NOISE_RATIO,)
    scaling: ClassVar[Scaling] = Scaling.SIGNAL_AND_NOISE
    information: ClassVar[float] = 1 / 8
    scan: ClassVar[tuple[float, ...]] = (-26, -22, -18, -15, -12, -9.5, -7.5, -5.5, -4, -2.5, -1, 0.5, 2.5)
    plausible: ClassVar[tuple[float, float]] = (-16.0, 4.0)
    unresolved: ClassVar[str] = "noise"

    def scales(self, inner: Array) -> Scales:
        ratio = xp.exp(inner[..., 0])
        return Scales(ratio, np.zeros(ratio.shape), ratio)


@pytree
class FixedNoise(Noise):
    """Noise of a stated ratio, with the variance integrated out (Berger, De Oliveira and Sansó, 2001)."""

    ratio: Array

    def scales(self, inner: Array) -> Scales:
        ratio = xp.broadcast_to(self.ratio, inner.shape[:-1])
        return Scales(ratio, np.zeros(ratio.shape), ratio)

    def exact_rows(self, size: int) -> Array:
        return xp.broadcast_to(self.ratio == 0, (size,))

    def given(self, noise_ratio: Array, variance: Array) -> "GivenNoise":
        return GivenNoise(Scales(noise_ratio, xp.log(variance), noise_ratio), exact=noise_ratio == 0)


@pytree
class KnownNoise(Noise):
    """Errors of stated standard deviations. The inner coordinate is the log variance."""

    std: Array  # a scalar or (n,)
    unit: Array  # the error at which D is one
    log_spread: Scalar  # the log variance of the values about their trend, near which w is zero
    has_nugget: bool = static()

    parameters: ClassVar[tuple[Parameter, ...]] = (VARIANCE,)
    scaling: ClassVar[Scaling] = Scaling.SIGNAL
    information: ClassVar[float] = 1 / 2
    scan: ClassVar[tuple[float, ...]] = (-7, -4.5, -3, -2, -1, 0, 1, 2, 3.5, 5, 7, 10, 13)
    plausible: ClassVar[tuple[float, float]] = (-8.0, 12.0)
    level_sign: ClassVar[float] = -1.0

    def scales(self, inner: Array) -> Scales:
        log_variance = inner[..., 0]
        return Scales((self.unit * xp.exp(-log_variance / 2)) ** 2, log_variance, np.zeros(log_variance.shape))

    def offset(self, log_level: Array) -> Array:
        return xp.logaddexp(self.log_spread, 2 * xp.log(frozen(self.std).min() + TINY)) - log_level

    def exact_rows(self, size: int) -> Array | None:
        return None if self.has_nugget else xp.broadcast_to(self.std == 0, (size,))

    def given(self, noise_ratio: Array, variance: Array) -> "GivenNoise":
        exact = (self.std == 0) & ((noise_ratio == 0) | (not self.has_nugget))
        return GivenNoise(self.scales(xp.log(variance)[None]), exact)


@pytree
class LatentNoise(Noise):
    """Noise beside hidden values. The variance does not integrate out, and its logarithm is the inner coordinate."""

    ratio: Array | None  # None if it is unknown, and so a nugget of the correlation
    log_spread: Scalar  # as in `KnownNoise`
    has_counts: bool = static()

    parameters: ClassVar[tuple[Parameter, ...]] = (VARIANCE,)
    scan: ClassVar[tuple[float, ...]] = (-1.5, -1, -0.5, 0, 0.5, 1, 1.5)
    plausible: ClassVar[tuple[float, float]] = (-1.5, 1.5)
    level_sign: ClassVar[float] = -1.0

    @property
    def integrates_variance(self) -> bool:
        return False

    @property
    def outlasts_signal(self) -> bool:
        return self.has_counts

    def scales(self, inner: Array) -> Scales:
        ratio = xp.broadcast_to(0.0 if self.ratio is None else self.ratio, inner.shape[:-1])
        return Scales(ratio, inner[..., 0], ratio)

    def offset(self, log_level: Array) -> Array:
        return self.log_spread - log_level

    def w_grid(self, size: int, freedom: int, is_smooth: bool = True) -> Float[np.ndarray, "2 1"]:
        """No engine takes rows of these nodes, so only the ends matter."""
        return np.array([[-2 * _DROWNED], [2 * _DROWNED]])

    def exact_rows(self, size: int) -> Array | None:
        return None if self.ratio is None or self.has_counts else xp.broadcast_to(self.ratio == 0, (size,))

    def given(self, noise_ratio: Array, variance: Array) -> "GivenNoise":
        stated = self if self.ratio is None else dataclasses.replace(self, ratio=noise_ratio)
        return GivenNoise(stated.scales(xp.log(variance)[None]), None if self.has_counts else noise_ratio == 0)


@pytree
class GivenNoise(Noise):
    """Noise whose two factors are taken as the truth."""

    known: Scales
    exact: Array | None  # a scalar or (n,)

    scaling: ClassVar[Scaling] = Scaling.SIGNAL

    def scales(self, inner: Array) -> Scales:
        return Scales(*(xp.broadcast_to(scale, inner.shape[:-1]) for scale in self.known))

    def exact_rows(self, size: int) -> Array | None:
        return None if self.exact is None else xp.broadcast_to(self.exact, (size,))


def typical_error(std: Array) -> Array:
    """Return the error at which D is one, as far as the errors alone can tell.

    It must lie within a few orders of magnitude of the field's deviation or of the errors that matter. Where errors
    differ by more, either the large ones stand for "unknown" or the small ones for "exact". Without `y`, the field is
    taken to be of order one to decide which.
    """
    if not std.ndim:
        return std
    rising, zeros = xp.sort(std), xp.sum(std == 0)
    median = xp.take(rising, xp.minimum((zeros + len(std) - 1) // 2, len(std) - 1))  # of those that are not zero
    return xp.minimum(_central_error(std), xp.maximum(_SAFE_FACTOR * median, 1.0))


def better_unit(std: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"]) -> Array | None:
    """Return a unit no larger than the range of the values, or None if `typical_error` serves as well."""
    rows = np.argsort(std)
    # A value that is within its error of the most precise one says nothing about the range.
    gaps = np.abs(y - y[rows[0]])
    is_significant = gaps > 5 * std
    spread = gaps[is_significant].max(initial=std[rows[1]]) or np.inf
    unit, usual = np.minimum(_central_error(std), spread), typical_error(std)
    return None if unit / _SAFE_FACTOR <= usual <= unit * _SAFE_FACTOR else np.asarray(unit)


def _central_error(std: Array) -> Array:
    """Return the geometric mean of the errors that are not zero, unless a few dwarf it."""
    positive = std > 0
    log_mean = xp.sum(xp.log(xp.where(positive, std, 1.0))) / xp.maximum(xp.sum(positive), 1)
    least = 1e-3 * std.max()  # keeps the design's weights within three orders of magnitude
    return xp.maximum(xp.exp(log_mean) * positive.any(), least)
