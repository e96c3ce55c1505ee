"""The parameter space. It alone knows what each coordinate of `u` is, and that each is a logarithm.

`u` holds the log lengths, as the geometry defines them, and then the inner coordinate, if the noise model has one.
It is in the user's units.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, Scalar, to_numpy, xp
from ..runtime.pytrees import pytree, static
from .geometry import Geometry
from .model import Model, error_unit, geometry_of
from .noise import FixedNoise, KnownNoise, Noise, UnknownNoise

LONGEST = 21.0  # in logs over the sites' extent; the posterior's tail falls about as fast as 1 / length
_SCAN_BEYOND = 3.0  # a scan for modes runs this far beyond the sites' extent, in logs
_SCAN_REACH = 3.0  # and starts at most this far below the distance between neighbours,
_SCAN_MARGIN = 0.7  # less this, since at the kernel's full reach the density is flat


class Point(NamedTuple):
    """The covariance's parameters, as a solver takes them."""

    log_lengths: Float[Array, "*points lengths"]
    noise_ratio: Array
    log_variance: Array | None  # None where the variance is integrated out


class Coordinate(NamedTuple):
    """What one entry of `Space.logs` stands for."""

    parameter: str  # the name of a marginal of `Posterior`
    position: int  # within that marginal


@pytree
class Space:
    noise: Noise
    geometry: Geometry = static()

    @property
    def lengths(self) -> int:
        return self.geometry.lengths

    @property
    def size(self) -> int:
        return self.lengths + self.noise.free

    @property
    def coordinates(self) -> list[Coordinate]:
        lengths = [Coordinate("length", k) for k in range(math.prod(self.geometry.length_shape))]
        return lengths if self.noise.parameter is None else [*lengths, Coordinate(self.noise.parameter, 0)]

    def describe(self) -> str:
        return "[log length...]" if self.noise.parameter is None else f"[log length..., log {self.noise.parameter}]"

    def log_lengths(self, u: Float[Array, "*points size"]) -> Float[Array, "*points lengths"]:
        return u[..., : self.lengths]

    def inner(self, u: Float[Array, "*points size"]) -> Float[Array, "*points free"]:
        return u[..., self.lengths :]

    def join(self, log_lengths: Array, inner: Array) -> Float[Array, "*points size"]:
        points = np.broadcast_shapes(log_lengths.shape[:-1], inner.shape[:-1])
        parts = [xp.broadcast_to(part, (*points, part.shape[-1])) for part in (log_lengths, inner)]
        return xp.concatenate(parts, axis=-1)

    def point(self, u: Float[Array, "*points size"]) -> Point:
        return self.row(self.log_lengths(u), self.inner(u))

    def row(self, log_lengths: Array, inner: Float[Array, "*points free"]) -> Point:
        """Several values of the inner coordinate, which may share one value of the lengths."""
        scales = self.noise.scales(inner)
        return Point(log_lengths, scales.noise_ratio, scales.log_variance)

    def inner_at(self, w: Float[Array, "*points free"], log_level: Array) -> Float[Array, "*points free"]:
        return w + self.noise.offset(log_level)[..., None]

    def from_grid(self, grid: Float[Array, "*points size"], log_level: Array) -> Float[Array, "*points size"]:
        """`u` from the grid coordinates, which have w in the inner one's place. The Jacobian is one."""
        return self.join(self.log_lengths(grid), self.inner_at(self.inner(grid), log_level))

    def to_grid(self, u: Float[Array, "*points size"], log_level: Array) -> Float[Array, "*points size"]:
        return self.join(self.log_lengths(u), self.inner(u) - self.noise.offset(log_level)[..., None])

    def logs(self, u: Float[Array, "*points size"]) -> Float[Array, "*points coordinates"]:
        """The logarithms of the parameters that `u` stands for. An angle has none."""
        return self.join(self.geometry.log_length(self.log_lengths(u)), self.inner(u))

    def length(self, point: Point) -> Array:
        """The lengths as the user sees them."""
        shape = point.log_lengths.shape[:-1] + self.geometry.length_shape
        return xp.exp(self.geometry.log_length(point.log_lengths)).reshape(shape)

    def stated_noise_ratio(self, point: Point) -> Array:
        """The noise ratio as the user sees it: known errors leave no other noise."""
        return point.noise_ratio * self.noise.in_new_values


def space_of(model: Model, log_spread: Scalar = 0.0) -> Space:
    """`log_spread`, the log variance of the data about their trend, matters only for the grid coordinates."""
    noise: Noise = UnknownNoise()
    if model.noise_ratio is not None:
        noise = FixedNoise(to_numpy(model.noise_ratio))
    if model.noise_std is not None:
        noise = KnownNoise(to_numpy(model.noise_std), error_unit(model), xp.asarray(log_spread))
    return Space(noise, geometry_of(model))


class Domain(NamedTuple):
    """The log lengths that matter for one kernel at these sites."""

    shortest: Float[Array, " lengths"]  # below this no two sites are correlated, and the prior vanishes
    local: Float[Array, " lengths"]  # here typical neighbours barely correlate
    extent: Float[Array, " lengths"]  # of the sites

    @staticmethod
    def of(extent: Array, least: Array, typical: Array, log_reach: float) -> "Domain":
        """From the sites' `extent`, and the `least` and the `typical` distance between neighbours as shares of it."""
        log_extent = xp.log(extent)
        local = xp.log(typical) - min(log_reach, _SCAN_REACH) + _SCAN_MARGIN
        return Domain(log_extent + xp.log(least) - log_reach, log_extent + local, log_extent)

    @property
    def longest(self) -> Float[Array, " lengths"]:
        return self.extent + LONGEST

    def scan(self, count: int) -> Float[Array, "count lengths"]:
        """Where to look for modes: from the local scale to far beyond the sites."""
        return self.local + (self.extent + _SCAN_BEYOND - self.local) * np.linspace(0, 1, count)[:, None]
