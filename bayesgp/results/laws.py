"""A law is an array of distributions on the real line.

The leading axes of every leaf of a law broadcast against its `shape`, so a batch from `vmap` is a law too. Arguments
have shape (rows, *shape).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Float

from ..gp.families import Family
from ..gp.transforms import bend, unbend
from ..integrate.interpolation import Axis, Spline
from ..runtime.arrays import Array, xp
from ..runtime.pytrees import pytree, static

T = TypeVar("T")

_LARGEST_LOG = 300.0  # of a ratio under a power, whose square must not overflow
_WIDEST_GUESS = 3.0  # in logs; near zero a power's slope says little about the width


class Bulk(NamedTuple):
    """The bulk says roughly where a law's mass is. Searches start from it."""

    centre: Array
    width: Array


class Moments(NamedTuple):
    mean: Array
    std: Array


class Law:
    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """This many values are computed at once for each argument."""
        return 1

    def cdf_and_pdf(self, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def cdf(self, z: Array) -> Array:
        return self.cdf_and_pdf(z)[0]

    def pdf(self, z: Array) -> Array:
        """Return the density, which may keep more precision in the tails than `cdf_and_pdf`."""
        return self.cdf_and_pdf(z)[1]

    def bulk(self) -> Bulk:
        raise NotImplementedError

    def moments(self) -> Moments:
        raise NotImplementedError


@pytree
class Table(Law):
    """A table holds a spline of the cdf along an axis."""

    axis: Axis
    spline: Spline
    width: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.width.shape

    def cdf_and_pdf(self, z: Array) -> tuple[Array, Array]:
        cdf, slope = self.spline(self.axis.index(z))
        return cdf, slope / self.axis.spacing(z)

    def bulk(self) -> Bulk:
        return Bulk(self.axis.centre, self.width)


@pytree
class Mixture(Law):
    """A mixture is a weighted sum of shifted and scaled copies of one distribution."""

    weights: Float[Array, "*#shape components"]
    location: Float[Array, "*shape components"]
    scale: Float[Array, "*#shape #components"]
    family: Family = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.location.shape[:-1]

    @property
    def cost(self) -> int:
        return self.location.shape[-1]

    def cdf_and_pdf(self, z: Array) -> tuple[Array, Array]:
        cdf, pdf = self.family.cdf_and_pdf(self._standardised(z))
        return self._sum(cdf), self._sum(pdf / self.scale)

    def cdf(self, z: Array) -> Array:
        return self._sum(self.family.cdf(self._standardised(z)))

    def pdf(self, z: Array) -> Array:
        return self._sum(xp.exp(self.family.log_pdf(self._standardised(z))) / self.scale)

    def bulk(self) -> Bulk:
        # Plain means would not do: along the ridge, the components of an intercept grow without bound.
        heaviest = xp.broadcast_to(self.weights.argmax(axis=-1, keepdims=True), (*self.shape, 1))
        centre = xp.take_along_axis(self.location, heaviest, axis=-1)
        log_width = self._sum(xp.log(self.scale + xp.abs(self.location - centre) / 2))
        total = self.weights.sum(axis=-1)
        return Bulk(centre[..., 0], xp.exp(log_width / xp.where(total == 0, 1.0, total)))

    def moments(self) -> Moments:
        mean = self._sum(self.location)
        gaps = self.location - mean[..., None]
        unit = self._sum(self.scale + xp.abs(gaps))[..., None]  # divided out, since squares of extreme units overflow
        variance = self._sum(self.family.variance * (self.scale / unit) ** 2 + (gaps / unit) ** 2)
        return Moments(mean, unit[..., 0] * xp.sqrt(variance))

    def _standardised(self, z: Array) -> Array:
        return (z[..., None] - self.location) / self.scale

    def _sum(self, values: Array) -> Array:
        if math.prod(self.weights.shape[:-1]) == 1:
            return values @ self.weights.reshape(-1)
        return xp.vecdot(values, self.weights)


@pytree
class _AnyMixture(Mixture):
    family: Family


def with_families_as_arrays(tree: T) -> T:
    """Make the degrees of freedom of each mixture data, so that a growing design does not compile anew."""

    def opened(law: object) -> object:
        if not isinstance(law, Mixture) or (family := law.family.as_arrays()) is None:
            return law
        return _AnyMixture(law.weights, law.location, law.scale, family)

    return jax.tree.map(opened, tree, is_leaf=lambda law: isinstance(law, Mixture))


@pytree
class Blend(Law):
    """A blend is a weighted sum of laws of one shape, one for each kernel."""

    shares: Float[Array, "*#shape parts"]
    parts: tuple[Law, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    @property
    def cost(self) -> int:
        return max(part.cost for part in self.parts)

    def cdf_and_pdf(self, z: Array) -> tuple[Array, Array]:
        cdfs, pdfs = zip(*(part.cdf_and_pdf(z) for part in self.parts), strict=True)
        return self._sum(cdfs), self._sum(pdfs)

    def cdf(self, z: Array) -> Array:
        return self._sum([part.cdf(z) for part in self.parts])

    def pdf(self, z: Array) -> Array:
        return self._sum([part.pdf(z) for part in self.parts])

    def bulk(self) -> Bulk:
        bulks = [part.bulk() for part in self.parts]
        return Bulk(self._sum([bulk.centre for bulk in bulks]), self._sum([bulk.width for bulk in bulks]))

    def moments(self) -> Moments:
        parts = [part.moments() for part in self.parts]
        mean = self._sum([part.mean for part in parts])
        spreads = [xp.hypot(part.std, part.mean - mean) for part in parts]
        unit = self._sum(spreads)
        return Moments(mean, unit * xp.sqrt(self._sum([(spread / unit) ** 2 for spread in spreads])))

    def _sum(self, values: Sequence[Array]) -> Array:
        return xp.sum(xp.stack(values, axis=-1) * self.shares, axis=-1)


def blend(shares: Float[Array, "*#shape parts"], parts: list[Law]) -> Law:
    if len(parts) == 1:
        return parts[0]
    missing = len(parts[0].shape) + 1 - shares.ndim
    return Blend(shares.reshape((1,) * missing + shares.shape), tuple(parts))


@pytree
class PowerSum(Law):
    """This is the law of log t, where `origin + centre * (t^power - 1) / power` has a law of its own at each power.

    What such a law puts below the range of its power lies at t = 0, so the cdf need not start from zero.
    """

    by_power: Law  # of shape (*shape, powers); its masses add up to one over the powers
    powers: Float[Array, "*#shape powers"]
    origin: Float[Array, "*#shape 1"]
    centre: Float[Array, "*#shape 1"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.by_power.shape[:-1]

    @property
    def cost(self) -> int:
        return self.by_power.cost * self.by_power.shape[-1]

    def cdf_and_pdf(self, z: Array) -> tuple[Array, Array]:
        values, slopes = self._transformed(z)
        cdf, pdf = self.by_power.cdf_and_pdf(values)
        return cdf.sum(axis=-1), (pdf * slopes).sum(axis=-1)

    def cdf(self, z: Array) -> Array:
        return self.by_power.cdf(self._transformed(z)[0]).sum(axis=-1)

    def pdf(self, z: Array) -> Array:
        values, slopes = self._transformed(z)
        return (self.by_power.pdf(values) * slopes).sum(axis=-1)

    def bulk(self) -> Bulk:
        """Take the bulk of the law at the middle power, and map it to log t."""
        middle = self.by_power.shape[-1] // 2
        centre, width = (part[..., middle] / self.centre[..., 0] for part in self.by_power.bulk())
        centre, power = centre - self.origin[..., 0] / self.centre[..., 0], self.powers[..., middle]
        # A centre at or below t = 0 has no logarithm, so start a little above that.
        centre = xp.where(power * (centre - width / 2) > -1, centre, (power * width / 2 - 1) / power)
        return Bulk(unbend(centre, power), xp.minimum(width / (1 + power * centre), _WIDEST_GUESS))

    def _transformed(self, z: Array) -> tuple[Array, Array]:
        """Return the Box-Cox transform of t = exp(z) at each power, and its slope in z."""
        z = xp.where(self.powers > 0, xp.minimum(z[..., None], _LARGEST_LOG), z[..., None])
        return self.origin + self.centre * bend(z, self.powers), self.centre * xp.exp(self.powers * z)
