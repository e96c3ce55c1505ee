"""Laws, which are arrays of distributions on the real line, and the links that take a quantity to that line.

The leading axes of every leaf broadcast against the law's `shape`, so a batch from `vmap` is a law too. Arguments have
shape (rows, *shape).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ..gp.families import Family
from ..gp.transforms import box_cox, inverse_box_cox
from ..integrate.interpolation import Axis, Spline
from ..integrate.roots import rising_root
from ..runtime.arrays import Array, Scalar, logistic, pytree, static, xp
from ..runtime.derivatives import implicit_root

T = TypeVar("T")

LARGEST = 1e300  # stands in for infinity
_LOWEST_LOG = -745.0  # below the logarithm of every positive float64


class Moments(NamedTuple):
    mean: Array
    std: Array


class Law:
    """An array of distributions on the real line."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """The number of values that are computed at once for each argument."""
        return 1

    def cdf_and_pdf(self, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def cdf(self, z: Array) -> Array:
        return self.cdf_and_pdf(z)[0]

    def pdf(self, z: Array) -> Array:
        """Return the density, which may keep more precision in the tails than `cdf_and_pdf`."""
        return self.cdf_and_pdf(z)[1]

    def quantile(self, q: Array) -> Array:
        """Return the root of cdf(z) = q for 0 < q < 1, with its derivative by the implicit function theorem."""

        def shortfall(inputs: tuple[Law, Array], z: Array) -> tuple[Array, Array]:
            law, q = inputs
            cdf, pdf = law.cdf_and_pdf(z)
            return cdf - q, pdf

        return implicit_root(lambda inputs: invert_cdf(*inputs), shortfall, (self, q))

    def moments(self) -> Moments:
        raise NotImplementedError

    def rough_moments(self) -> Moments:
        """Return a centre and a width for searches to start from. They are finite even if the moments are not."""
        raise NotImplementedError


def invert_cdf(law: Law, q: Array, slack: float = 0.0) -> Array:
    """Solve cdf(z) = q by Newton's method on the normal score of the cdf, which is nearly straight.

    The unknown is v, with z = centre + unit * sinh(v), so that heavy tails and widths of any size are a few steps away.
    The cdf at the root may be off by a further `slack`.
    """
    straight = 8.0  # widths from the centre, within which z is nearly linear in v
    farthest = 120.0  # in v
    close = 1e-4  # of a tail's probability; one more Newton step follows, which leaves far less than its square
    rounding = 1e-15  # of a cdf
    centre, width = law.rough_moments()
    wanted, steepness = _normal_score(q)
    unit = straight * width

    def shortfall(v: Array) -> tuple[Array, Array]:
        cdf, pdf = law.cdf_and_pdf(centre + unit * xp.sinh(v))
        score, slope = _normal_score(xp.clip(cdf, 0.0, 1.0))
        return score - wanted, slope * pdf * unit * xp.cosh(v)

    tolerance = steepness * (close * xp.minimum(q, 1 - q) + rounding + slack)
    start = xp.arcsinh(wanted / straight)
    return centre + unit * xp.sinh(rising_root(shortfall, start, -farthest, farthest, tolerance))


def _normal_score(p: Array, power: float = 0.14, factor: float = 4.91) -> tuple[Array, Array]:
    """Return Tukey's approximation to the normal quantile at `p`, and its slope."""
    below, above = p**power, (1 - p) ** power
    return factor * (below - above), factor * power * (below / p + above / (1 - p))


@pytree
class Table(Law):
    """A spline of the cdf along an axis."""

    axis: Axis
    spline: Spline
    width: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.width.shape

    def cdf_and_pdf(self, z: Array) -> tuple[Array, Array]:
        cdf, slope = self.spline(self.axis.index(z))
        return cdf, slope / self.axis.spacing(z)

    def rough_moments(self) -> Moments:
        return Moments(self.axis.centre, self.width)


@pytree
class Mixture(Law):
    """A weighted sum of shifted and scaled copies of one distribution."""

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

    def rough_moments(self) -> Moments:
        # Plain means would not do: along the ridge, the components of an intercept grow without bound.
        heaviest = xp.broadcast_to(self.weights.argmax(axis=-1, keepdims=True), (*self.shape, 1))
        centre = xp.take_along_axis(self.location, heaviest, axis=-1)
        log_width = self._sum(xp.log(self.scale + xp.abs(self.location - centre) / 2))
        total = self.weights.sum(axis=-1)
        return Moments(centre[..., 0], xp.exp(log_width / xp.where(total == 0, 1.0, total)))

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
    """A mixture whose family is data, and no part of its structure."""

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
    """A weighted sum of laws of one shape, one for each kernel."""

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

    def rough_moments(self) -> Moments:
        parts = [part.rough_moments() for part in self.parts]
        return Moments(self._sum([part.mean for part in parts]), self._sum([part.std for part in parts]))

    def moments(self) -> Moments:
        parts = [part.moments() for part in self.parts]
        mean = self._sum([part.mean for part in parts])
        spreads = [xp.hypot(part.std, part.mean - mean) for part in parts]
        unit = self._sum(spreads)
        return Moments(mean, unit * xp.sqrt(self._sum([(spread / unit) ** 2 for spread in spreads])))

    def _sum(self, values: Sequence[Array]) -> Array:
        return xp.sum(xp.stack(values, axis=-1) * self.shares, axis=-1)


def blend(shares: Float[Array, "*#shape parts"], parts: list[Law]) -> Law:
    """Return the weighted sum of the laws, or the only one."""
    if len(parts) == 1:
        return parts[0]
    missing = len(parts[0].shape) + 1 - shares.ndim
    return Blend(shares.reshape((1,) * missing + shares.shape), tuple(parts))


@pytree
class PowerSum(Law):
    """The law of log t, where `origin + centre * (t^power - 1) / power` has a law of its own at each power.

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

    def rough_moments(self) -> Moments:
        """Take those of the law at the middle power, and map them to log t."""
        middle = self.by_power.shape[-1] // 2
        centre, width = (part[..., middle] / self.centre[..., 0] for part in self.by_power.rough_moments())
        centre, power = centre - self.origin[..., 0] / self.centre[..., 0], self.powers[..., middle]
        # A centre at or below t = 0 has no logarithm, so start a little above that.
        centre = xp.where(power * (centre - width / 2) > -1, centre, (power * width / 2 - 1) / power)
        widest = 3.0  # in logs; near zero a power's slope says little about the width
        return Moments(inverse_box_cox(centre, power), xp.minimum(width / (1 + power * centre), widest))

    def _transformed(self, z: Array) -> tuple[Array, Array]:
        """Return the Box-Cox transform of t = exp(z) at each power, and its slope in z."""
        largest = 300.0  # under a power, whose square must not overflow
        z = xp.where(self.powers > 0, xp.minimum(z[..., None], largest), z[..., None])
        return self.origin + self.centre * box_cox(z, self.powers), self.centre * xp.exp(self.powers * z)


class Mapped(NamedTuple):
    """Values x of a quantity, as a link takes them to the line."""

    z: Array
    slope: Scalar  # dz/dx
    below: Array  # whether x lies below the quantity's range


@pytree
class Line:
    """The identity link, on the whole line or between two bounds."""

    lower: Array | None = None
    upper: Array | None = None

    def forward(self, x: Array) -> Mapped:
        below = np.array(False) if self.lower is None else x < self.lower
        return Mapped(xp.clip(x, -LARGEST, LARGEST), 1.0, below)

    def inverse(self, z: Array) -> Array:
        return z if self.lower is None else xp.clip(z, self.lower, self.upper)


@pytree
class Logarithm:
    """The link log x of a positive quantity, or log((x + shift) / centre) of one that may have a mass at zero."""

    shift: Array | None = None
    centre: Array | None = None

    @property
    def _constants(self) -> tuple[Scalar, Scalar]:
        return (0.0, 1.0) if self.shift is None or self.centre is None else (self.shift, self.centre)

    def forward(self, x: Array) -> Mapped:
        shift, centre = self._constants
        shifted = xp.clip(x, 0.0, LARGEST) + shift
        inside = xp.where(shifted == 0, 1.0, shifted)
        z = xp.where(shifted == 0, _LOWEST_LOG, xp.log(inside) - xp.log(centre))
        return Mapped(z, xp.where(shifted == 0, 0.0, 1 / inside), x <= 0 if self.shift is None else x < 0)

    def inverse(self, z: Array) -> Array:
        shift, centre = self._constants
        return xp.maximum(centre * xp.exp(z) - shift, 0.0)

    def inverse_slope(self, z: Array) -> Array:
        _, centre = self._constants
        return centre * xp.exp(z)


@pytree
class Logit:
    """The link log(x / (1 - x)) of a share or a probability."""

    def forward(self, x: Array) -> Mapped:
        inside = xp.where((x <= 0) | (x >= 1), 0.5, x)
        z = xp.where(x >= 1, -_LOWEST_LOG, xp.log(inside) - xp.log1p(-inside))
        return Mapped(z, 1 / (inside * (1 - inside)), x <= 0)

    def inverse(self, z: Array) -> Array:
        return logistic(z)

    def inverse_slope(self, z: Array) -> Array:
        return logistic(z) * logistic(-z)


Link: TypeAlias = Line | Logarithm | Logit
WHOLE_LINE = Line()
