"""A variable computes a quantity's cdf, density, quantiles and moments from its law and its link."""

import numpy as np
from jaxtyping import Bool, Float

from ..integrate.roots import rising_root
from ..runtime.arrays import TINY, Array, frozen, xp
from ..runtime.derivatives import implicit_root, with_derivative
from ..runtime.loops import map_rows
from ..runtime.pytrees import pytree
from .laws import Law, Moments
from .links import Link

TAIL = 1e-4  # cut from each side for the moments of a transformed t distribution, which has none
_ABOVE_FLOOR = 1e-6  # this much mass just above zero counts as lying at zero, for those moments
_DECISIVE = 0.15  # d log(moment) / d log(cut) at which cuts of 1e-3 and 1e-5 give moments a factor of two apart
_LOWEST_CUT = 14.0  # in logs below the centre; smaller values add nothing, and would draw the nodes away
_HIGHEST_CUT = 250.0  # in logs above the centre, so that the square of a value does not overflow
_MOMENT_NODES, _MOMENT_WEIGHTS = np.polynomial.legendre.leggauss(12)  # on each side of the centre
_MOMENT_SCALE = 2.0  # in widths; beyond it those nodes thin out
_FARTHEST = 120.0  # a quantile lies within 8 sinh(120) widths of the centre
_STRAIGHT = 8.0  # widths from the centre, within which a search's scale is nearly linear
_CLOSE = 1e-4  # of a tail's probability; one more Newton step follows, which leaves far less than its square
_TUKEY_POWER, _TUKEY_FACTOR = 0.14, 4.91  # of Tukey's approximation to the normal quantile
_ROUNDING = 1e-15  # of a cdf


def unless_cut_decides(mean: Array, std: Array, cut: Array, negligible: Array | float = 0.0) -> Moments:
    """Return NaN for a moment that moves fast with the upper `cut`, unless that motion is `negligible` in size."""
    # For each e-fold of tail that is kept, the mean gains TAIL * gap, and the variance TAIL * gap².
    gap = cut - mean
    decides_mean = (TAIL * gap > _DECISIVE * (mean + negligible)) | xp.isinf(mean) | xp.isinf(std)
    decides_std = (np.sqrt(TAIL / (2 * _DECISIVE)) * gap > std + negligible) & (std > 0)
    return Moments(xp.where(decides_mean, np.nan, mean), xp.where(decides_mean | decides_std, np.nan, std))


@pytree
class Variable:
    """A variable is an array of scalar quantities. Each method takes and returns arrays of shape (rows, *shape)."""

    law: Law
    link: Link

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape

    def cdf(self, x: Array) -> Array:
        mapped = self.link.forward(x)
        return ~mapped.below * xp.clip(self.law.cdf(mapped.z), 0.0, 1.0)

    def pdf(self, x: Array) -> Array:
        mapped = self.link.forward(x)
        return ~mapped.below * xp.maximum(self.law.pdf(mapped.z), 0.0) * mapped.slope

    def quantile(self, q: Array) -> Array:
        floor = self._mass_at_zero()
        lowest, highest = q <= floor, q == 1
        z = implicit_root(_search, _shortfall, (self.law, xp.where(lowest | highest, (1 + floor) / 2, q)))
        finite = self.link.inverse(z)
        lower, upper = (self.link.inverse(frozen(z) + end) for end in (-np.inf, np.inf))
        return xp.where(highest, frozen(upper), xp.where(lowest, frozen(lower), finite))

    def moments(self, _: Array) -> Float[Array, "2 *shape"]:
        """Stack the mean and the standard deviation. Under a transform, each tail is cut at `TAIL`."""
        return xp.stack(self.law.moments() if self.link.linear else self._trimmed_moments())

    def _mass_at_zero(self) -> Array:
        return self.cdf(np.zeros((1, *self.shape))) if self.link.has_floor else np.zeros((1, *self.shape))

    def _trimmed_moments(self) -> Moments:
        """Integrate the cdf by parts, since next to an observed site the density has a spike that nodes would miss."""
        first = xp.clip(self._mass_at_zero()[0] + _ABOVE_FLOOR, TAIL, 1 - TAIL)
        levels = xp.stack([first, 0 * first + 1 - TAIL])
        # The integrals are stationary in the cuts, so these can be rough, and need no derivative.
        law = frozen(self.law)
        cuts = map_rows(lambda q: _search((law, q[None]), _ABOVE_FLOOR / 2)[0], frozen(levels))

        # Each side is integrated outward from the centre. Arrays have the shape (nodes, sides, *shape).
        centre, width = law.bulk()
        centre, scale = xp.clip(centre, cuts[0], cuts[1]), _MOMENT_SCALE * width
        highest = xp.where(cuts[1] > centre + _HIGHEST_CUT, np.inf, self.link.inverse(cuts[1]))
        cuts = xp.clip(cuts, centre - _LOWEST_CUT, centre + _HIGHEST_CUT)
        column, reach = (-1, 1) + (1,) * len(self.shape), xp.arcsinh((cuts - centre) / scale)
        v = reach * (1 + _MOMENT_NODES.reshape(column)) / 2
        z = centre + scale * xp.sinh(v)
        steps = _MOMENT_WEIGHTS.reshape(column) * xp.abs(reach) / 2 * scale * xp.cosh(v) * self.link.growth(z)
        cdf = map_rows(lambda z: self.law.cdf(z[None])[0], z.reshape(-1, *self.shape)).reshape(z.shape)
        beyond = (levels - cdf) / (1 - 2 * TAIL)  # the kept mass between a node and its cut; negative on the left
        # A node may overshoot the rough upper cut, where a slightly negative mass would multiply a huge value.
        beyond = xp.stack([beyond[:, 0], xp.maximum(beyond[:, 1], 0.0)], axis=1)

        pivot, at_zero = self.link.inverse(centre), (first - TAIL) / (1 - 2 * TAIL)
        # The unit is divided out, since squares of extreme units overflow.
        unit = frozen(xp.maximum(self.link.growth(centre), TINY))
        terms, gaps = steps / unit * beyond, (self.link.inverse(z) - pivot) / unit
        offset = terms.sum(axis=(0, 1)) - at_zero * pivot / unit
        square = 2 * (terms * gaps).sum(axis=(0, 1)) + at_zero * (pivot / unit) ** 2
        mean, std = xp.maximum(pivot + unit * offset, 0.0), unit * xp.sqrt(xp.maximum(square - offset**2, 0.0))
        # Where nearly all the mass is at zero, any cut leaves moments far below a typical value of the data.
        return unless_cut_decides(mean, std, highest, at_zero * self.link.growth(np.zeros(())))


@pytree
class Pinned(Variable):
    """Some of these quantities are known exactly, because their sites were observed without noise."""

    exact: Bool[Array, "*shape"]
    value: Float[Array, "*shape"]

    def cdf(self, x: Array) -> Array:
        return xp.where(self.exact, xp.heaviside(frozen(x - self.value), 1.0), Variable.cdf(self, x))

    def pdf(self, x: Array) -> Array:
        return xp.where(self.exact, xp.where(x == self.value, np.inf, 0.0), Variable.pdf(self, x))

    def quantile(self, q: Array) -> Array:
        return xp.where(self.exact, self._moving_value() + 0 * q, self._free().quantile(q))

    def moments(self, _: Array) -> Array:
        pinned = Moments(self._moving_value(), xp.zeros(self.exact.shape))
        return xp.where(self.exact, xp.stack(pinned), self._free().moments(_))

    def _moving_value(self) -> Array:
        """Return the known values with the derivative of the mean, which has a slope in the site as well as in `y`."""
        return with_derivative(frozen(self.value), lambda free, x: free.moments(x)[0], self._free(), np.zeros(1))

    def _free(self) -> Variable:
        return Variable(self.law, self.link)


def _shortfall(inputs: tuple[Law, Array], z: Array) -> tuple[Array, Array]:
    law, q = inputs
    cdf, pdf = law.cdf_and_pdf(z)
    return cdf - q, pdf


def _search(inputs: tuple[Law, Array], slack: float = 0.0) -> Array:
    """Run Newton's method on the normal score of the cdf, which is nearly straight. `slack` is in the cdf.

    Far out the scale is that of sinh, so that heavy tails and widths of any size are a few steps away.
    """
    law, q = inputs
    (centre, width), (wanted, steepness) = law.bulk(), _normal_score(q)
    unit = _STRAIGHT * width

    def shortfall(v: Array) -> tuple[Array, Array]:
        cdf, pdf = law.cdf_and_pdf(centre + unit * xp.sinh(v))
        score, slope = _normal_score(xp.clip(cdf, 0.0, 1.0))
        return score - wanted, slope * pdf * unit * xp.cosh(v)

    tolerance = steepness * (_CLOSE * xp.minimum(q, 1 - q) + _ROUNDING + slack)
    start = xp.arcsinh(wanted / _STRAIGHT)
    return centre + unit * xp.sinh(rising_root(shortfall, start, -_FARTHEST, _FARTHEST, tolerance))


def _normal_score(p: Array) -> tuple[Array, Array]:
    """Approximate the normal quantile at `p`, and its slope."""
    below, above = p**_TUKEY_POWER, (1 - p) ** _TUKEY_POWER
    return _TUKEY_FACTOR * (below - above), _TUKEY_FACTOR * _TUKEY_POWER * (below / p + above / (1 - p))
