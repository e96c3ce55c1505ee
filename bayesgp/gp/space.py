"""The parameter space alone knows what each coordinate of `u` is, and that each is a logarithm.

`u` is in the user's units. It holds the outer coordinates, which are the correlation's parameters, and then the inner
coordinate, if the noise model has one.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..covariance.terms import Correlation
from ..runtime.arrays import Array, Scalar, pick, side_by_side, to_numpy, xp
from ..runtime.pytrees import pytree, static
from ..runtime.sequences import even_sequence
from .model import Model, correlations_of, error_unit, has_counts, is_latent, length_shape
from .noise import FixedNoise, KnownNoise, LatentNoise, Noise, Scales, UnknownNoise

_LONGEST = 21.0  # in logs over the sites' extent; the posterior's tail falls about as fast as 1 / length
_SCAN_BEYOND = 3.0  # a scan for modes runs this far beyond the sites' extent, in logs
_SCAN_REACH = 3.0  # and starts at most this far below the distance between neighbours,
_SCAN_MARGIN = 0.7  # less this, since at the kernel's full reach the density is flat
_SCATTERED = 3  # times as many points in a scan that does not follow one line
# These log ratios fill the fields of `OuterRange`: negligible, small, where a scan is anchored, and overwhelming.
_SHARE_STAGES, _NUGGET_STAGES = (-42.0, -3.0, 0.0, 42.0), (-42.0, -7.0, -2.0, 21.0)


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
        counts = {"length": math.prod(self.length_shape), "share": len(self.correlation.addends)}
        names = ["noise_ratio"] * self.correlation.nuggets + [str(self.noise.parameter)] * self.noise.free
        counts |= dict.fromkeys(names, 1)
        return [Coordinate(name, k) for name, count in counts.items() for k in range(count)]

    def describe(self) -> str:
        entries = ["log length...", *["log(share / last share)..."] * (self.correlation.shares > 0)]
        entries += [f"log {name}" for name, _ in self.coordinates if name not in ("length", "share")]
        return f"[{', '.join(entries)}]"

    def outer(self, u: Float[Array, "*points size"]) -> Float[Array, "*points outer"]:
        return u[..., : self.correlation.size]

    def inner(self, u: Float[Array, "*points size"]) -> Float[Array, "*points free"]:
        return u[..., self.correlation.size :]

    def scales(self, u: Float[Array, "*points size"]) -> Scales:
        scales = self.noise.scales(self.inner(u))
        return scales._replace(new_noise=scales.new_noise + self.correlation.nugget(u))

    def logs(self, u: Float[Array, "*points size"]) -> Float[Array, "*points coordinates"]:
        """Return the logarithms of the parameters that `u` stands for. An angle has none."""
        share, own = self.correlation.share(u), self.correlation
        shares = [] if share is None else [xp.log(share)]
        return side_by_side(own.report(u), *shares, u[..., own.lengths + own.shares :])

    def length(self, u: Float[Array, "*points size"]) -> Array:
        """Return the lengths as the user sees them."""
        return xp.exp(self.correlation.report(u)).reshape(u.shape[:-1] + self.length_shape)


def space_of(model: Model, log_spread: Scalar = 0.0) -> Space:
    """`log_spread`, the log variance of the data about their trend, matters only for the noise model's `offset`."""
    noise: Noise = UnknownNoise()
    if model.noise_ratio is not None:
        noise = FixedNoise(to_numpy(model.noise_ratio))
    if is_latent(model):
        noise = LatentNoise(to_numpy(model.noise_ratio), xp.asarray(log_spread), has_counts(model))
    if model.noise_std is not None:
        noise = KnownNoise(to_numpy(model.noise_std), error_unit(model), xp.asarray(log_spread), model.nugget)
    return Space(noise, correlations_of(model)[0], length_shape(model))


class OuterRange(NamedTuple):
    """These are the values of the outer coordinates that matter for one correlation at some sites.

    The comments speak of a length. A share or a nugget has the same stages, from negligible to overwhelming.
    """

    shortest: Float[Array, " outer"]  # below this no two sites are correlated, and the prior vanishes
    local: Float[Array, " outer"]  # here typical neighbours barely correlate
    extent: Float[Array, " outer"]  # of the sites
    longest: Float[Array, " outer"]

    @staticmethod
    def of(correlation: Correlation, extent: Array, least: Array, typical: Array) -> "OuterRange":
        """The `least` and the `typical` distance between neighbours are shares of the sites' `extent`."""
        log_extent, log_reach = xp.log(pick(extent, correlation.scaled)), correlation.log_reach
        local = xp.log(typical) - np.minimum(log_reach, _SCAN_REACH) + _SCAN_MARGIN
        shortest = xp.log(pick(least, correlation.scaled)) - log_reach
        lengths = log_extent + shortest, log_extent + local, log_extent, log_extent + _LONGEST
        ratios = np.repeat([_SHARE_STAGES, _NUGGET_STAGES], [correlation.shares, correlation.nuggets], axis=0)
        return OuterRange(*map(side_by_side, lengths, ratios.T))

    def scan(self, correlation: Correlation, count: int) -> Float[Array, "count outer"]:
        """Return where to look for modes: from the local scale to far beyond the sites.

        The lengths of a product grow together. Parts of a sum have scales of their own, and take more points.
        """
        steps = np.linspace(0, 1, count)[:, None]
        if correlation.size > correlation.lengths:
            steps = even_sequence(_SCATTERED * count, correlation.size)
        return correlation.in_order(self.local + (self.extent + _SCAN_BEYOND - self.local) * steps)
