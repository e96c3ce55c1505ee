"""The parameter space alone knows what each coordinate of `u` is, and that each is a logarithm.

`u` is in the user's units. It holds the outer coordinates, which are the correlation's parameters, and then the inner
coordinate, if the noise model has one.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..covariance.terms import Correlation
from ..runtime.arrays import Array, Scalar, side_by_side, to_numpy, xp
from ..runtime.pytrees import pytree, static
from .model import Model, correlations_of, error_unit, length_shape
from .noise import FixedNoise, KnownNoise, Noise, Scales, UnknownNoise

_LONGEST = 21.0  # in logs over the sites' extent; the posterior's tail falls about as fast as 1 / length
_SCAN_BEYOND = 3.0  # a scan for modes runs this far beyond the sites' extent, in logs
_SCAN_REACH = 3.0  # and starts at most this far below the distance between neighbours,
_SCAN_MARGIN = 0.7  # less this, since at the kernel's full reach the density is flat


class Coordinate(NamedTuple):
    """This says what one entry of `Space.logs` stands for."""

    parameter: str  # the name of a marginal of `Posterior`
    position: int  # within that marginal


@pytree
class Space:
    noise: Noise
    correlation: Correlation = static()  # of the first kernel; the others have the same parameters
    length_shape: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        return self.correlation.size + self.noise.free

    @property
    def coordinates(self) -> list[Coordinate]:
        lengths = [Coordinate("length", k) for k in range(math.prod(self.length_shape))]
        return lengths if self.noise.parameter is None else [*lengths, Coordinate(self.noise.parameter, 0)]

    def describe(self) -> str:
        return "[log length...]" if self.noise.parameter is None else f"[log length..., log {self.noise.parameter}]"

    def outer(self, u: Float[Array, "*points size"]) -> Float[Array, "*points outer"]:
        return u[..., : self.correlation.size]

    def inner(self, u: Float[Array, "*points size"]) -> Float[Array, "*points free"]:
        return u[..., self.correlation.size :]

    def scales(self, u: Float[Array, "*points size"]) -> Scales:
        return self.noise.scales(self.inner(u))

    def logs(self, u: Float[Array, "*points size"]) -> Float[Array, "*points coordinates"]:
        """Return the logarithms of the parameters that `u` stands for. An angle has none."""
        return side_by_side(self.correlation.report(u), self.inner(u))

    def length(self, u: Float[Array, "*points size"]) -> Array:
        """Return the lengths as the user sees them."""
        return xp.exp(self.correlation.report(u)).reshape(u.shape[:-1] + self.length_shape)

    def noise_ratio(self, u: Float[Array, "*points size"]) -> Array:
        """Return the noise ratio as the user sees it: known errors leave no other noise."""
        return self.scales(u).noise_ratio * self.noise.in_new_values


def space_of(model: Model, log_spread: Scalar = 0.0) -> Space:
    """`log_spread`, the log variance of the data about their trend, matters only for the noise model's `offset`."""
    noise: Noise = UnknownNoise()
    if model.noise_ratio is not None:
        noise = FixedNoise(to_numpy(model.noise_ratio))
    if model.noise_std is not None:
        noise = KnownNoise(to_numpy(model.noise_std), error_unit(model), xp.asarray(log_spread))
    return Space(noise, correlations_of(model)[0], length_shape(model))


class LengthRange(NamedTuple):
    """These are the log lengths that matter for one correlation at some sites."""

    shortest: Float[Array, " lengths"]  # below this no two sites are correlated, and the prior vanishes
    local: Float[Array, " lengths"]  # here typical neighbours barely correlate
    extent: Float[Array, " lengths"]  # of the sites
    longest: Float[Array, " lengths"]

    @staticmethod
    def of(extent: Array, least: Array, typical: Array, log_reach: np.ndarray) -> "LengthRange":
        """The `least` and the `typical` distance between neighbours are shares of the sites' `extent`."""
        log_extent = xp.log(extent)
        local = xp.log(typical) - np.minimum(log_reach, _SCAN_REACH) + _SCAN_MARGIN
        return LengthRange(
            log_extent + xp.log(least) - log_reach, log_extent + local, log_extent, log_extent + _LONGEST
        )

    def scan(self, count: int) -> Float[Array, "count lengths"]:
        """Return where to look for modes: from the local scale to far beyond the sites."""
        return self.local + (self.extent + _SCAN_BEYOND - self.local) * np.linspace(0, 1, count)[:, None]
