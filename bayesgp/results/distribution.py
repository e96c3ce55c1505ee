"""The cdf, density, quantiles and moments of a marginal, a prediction or an average.

A `Distribution` reads the user's argument into rows. `apply` hands those to a `Variable` in blocks, and the variable
takes them through its link to its law.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..inputs import Values, as_array, read_fraction, refuse_unmatched_labels
from ..runtime.arrays import TINY, Array, frozen, has_tracer, is_concrete, pytree, to_numpy, with_axes, xp
from ..runtime.boundary import public, require_float64
from ..runtime.derivatives import with_derivative
from ..runtime.memory import require_memory
from ..runtime.threads import MOST_THREADS, threads
from ..runtime.tracing import map_rows, staged
from .laws import Law, Line, Link, Logarithm, Logit, Moments, invert_cdf, with_families_as_arrays
from .summary import Group, summarise

Method: TypeAlias = Literal["cdf", "pdf", "quantile", "moments"]

TAIL = 1e-4  # cut from each side for the moments of a transformed t distribution, which has none
_MOMENT_RULE = np.polynomial.legendre.leggauss(12)  # on each side of the centre


class Distribution:
    """An array of distributions of one scalar each."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _apply(self, method: Method, x: Array) -> Array:
        """Evaluate `method` at each row of `x`, whose shape is (rows, *self.shape)."""
        raise NotImplementedError

    def _align(self, x: Values) -> object:
        """Arrange a labelled `x` by the labels of these distributions, if they have any."""
        refuse_unmatched_labels(x, "x", self.shape)
        return x

    @public
    def cdf(self, x: Values) -> Array:
        """Return the probability of a value at most `x`, which broadcasts against `shape`.

        For a prediction, a DataArray is matched by its dimensions, and labels must be those of the new sites.
        """
        return self._broadcast("cdf", as_array(self._align(x), "x"))

    @public
    def pdf(self, x: Values) -> Array:
        """Return the density at `x`, which broadcasts against `shape`."""
        return self._broadcast("pdf", as_array(self._align(x), "x"))

    @public
    def quantile(self, q: Values) -> Array:
        """Return the inverse of `cdf`, with shape `q.shape + shape`."""
        levels = read_fraction(q, "The probability q", closed=True)
        return self._broadcast("quantile", with_axes(levels, len(self.shape)))

    def median(self) -> Array:
        """Return the median, with shape `shape`."""
        return self.quantile(0.5)

    @public
    def interval(self, level: Values = 0.95) -> tuple[Array, Array]:
        """Return the equal-tailed `(lower, upper)` of probability `level`, each with shape `level.shape + shape`."""
        inside = read_fraction(level, "level")
        ends = xp.stack([1 - inside, 1 + inside]) / 2
        lower, upper = self._broadcast("quantile", with_axes(ends, len(self.shape)))
        return lower, upper

    def __repr__(self) -> str:
        """Show the medians and intervals if they are few, and known."""
        title, most_shown = f"{type(self).__name__}(shape={self.shape})", 20
        if not is_concrete(self) or not self._is_quick or not 0 < math.prod(self.shape) <= most_shown:
            return title
        labels = [str(list(index)) if index else "" for index in np.ndindex(self.shape)]
        return f"{title}\n{summarise([Group(labels, self.quantile)], 0.95, [])}"

    @property
    def _is_quick(self) -> bool:
        """Whether quantiles come without any factorisation."""
        return True

    def _broadcast(self, method: Method, x: Array) -> Array:
        """Evaluate `method` at an `x` of any shape that broadcasts."""
        try:
            full = np.broadcast_shapes(x.shape, self.shape)
        except ValueError:
            advice = "For several values of each, add an axis: x[:, None]."
            raise ValueError(f"x has shape {x.shape}, which does not broadcast to {self.shape}. {advice}") from None
        if 0 in full:
            return xp.zeros(full)
        require_memory(2 * math.prod(full), f"A {method} of shape {full}", "Ask for fewer values at a time.")
        # Gather in front the axes along which one distribution meets several values.
        padded = (1,) * (len(full) - len(self.shape)) + self.shape
        order = sorted(range(len(full)), key=lambda k: padded[k] != 1)
        moved = xp.broadcast_to(x, full).transpose(order)
        result = self._apply(method, moved.reshape(-1, *self.shape))
        return to_numpy(result).reshape(moved.shape).transpose(np.argsort(order).tolist())


@pytree
class Marginal(Distribution):
    """The posterior distribution of a parameter, or of each of an array of them."""

    _variable: "Variable"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._variable.shape

    def _apply(self, method: Method, x: Array) -> Array:
        require_float64(self, "marginal")
        return apply(self._variable, method, x)


class WithMoments(Distribution):
    """A distribution that also has a mean and a standard deviation."""

    @public
    def mean(self) -> Array:
        """Return the mean. A transformed t distribution has none, so under a transform each tail is cut at 1e-4 first.

        It is NaN where that cut would decide it, as far from the data or with few sites. Use `median` there.
        """
        return self._moments().mean

    @public
    def std(self) -> Array:
        """Return the standard deviation. Under a transform it is cut like the mean, and is NaN sooner."""
        return self._moments().std

    def _moments(self) -> Moments:
        return Moments(*self._apply("moments", np.zeros((1, *self.shape))))


def apply(variable: "Variable", method: Method, x: Array, block: int = 2**16) -> Array:
    """Evaluate `method` at each row of `x`, whose shape is (rows, *variable.shape).

    A plain call takes a `block` of components at a time, so that NumPy's temporaries stay in the cache and yet dwarf
    Python's overhead.
    """
    if has_tracer(variable, x):
        return _apply_traced(with_families_as_arrays(variable), method, x)
    variable, x = to_numpy((variable, x))
    if not x.size:
        return getattr(variable, method)(x)

    def by_rows(part: Variable, x: Array) -> Array:
        height = max(block // (part.law.cost * math.prod(part.shape)), 1)
        return np.concatenate([getattr(part, method)(x[start : start + height]) for start in range(0, len(x), height)])

    if not variable.shape:
        return by_rows(variable, x)
    axis, count = len(variable.shape) - 1, variable.shape[-1]
    width = max(block * count // (variable.law.cost * x.size), 1)

    def some_columns(start: int) -> Array:
        columns = (slice(None),) * axis + (slice(start, start + width),)
        part = jax.tree.map(
            lambda leaf: np.ascontiguousarray(leaf[columns] if leaf.shape[axis] > 1 else leaf), variable
        )
        return by_rows(part, x[..., start : start + width])

    starts = range(0, count, width)
    with threads(0, min(len(starts) // 2, MOST_THREADS)) as each:
        return np.concatenate(list(each(some_columns, starts)), axis=-1)


@staged
def _apply_traced(variable: "Variable", method: Method, x: Array) -> Array:
    """Go row by row, so that memory does not grow with the number of values."""
    if len(x) == 1 or not x.size:
        return getattr(variable, method)(x)
    return map_rows(lambda row: getattr(variable, method)(row[None])[0], x)


class Known(NamedTuple):
    """The quantities whose sites were observed without noise: they are known exactly, or to lie beyond a limit."""

    exact: Bool[Array, "*shape"]
    value: Float[Array, "*shape"]
    side: Float[Array, "*shape"] | None = None  # -1 if it lies below its value, 1 if above, and otherwise 0

    def rules_out(self, x: Array) -> Array:
        """Flag the values at or across a limit."""
        return np.array(False) if self.side is None else (self.side != 0) & (self.side * (x - self.value) <= 0)

    def imposed_on(self, x: Array) -> Array:
        """Return draws that respect it. The little that a Gaussian puts across a limit lies at that limit."""
        return xp.where(self.exact | self.rules_out(x), self.value, x)


@pytree
class Variable:
    """An array of scalar quantities, each of which has its law once it has been through the link.

    Each method takes and returns arrays of shape (rows, *shape).
    """

    law: Law
    link: Link
    known: Known | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape

    def cdf(self, x: Array) -> Array:
        mapped = self.link.forward(x)
        cdf = ~mapped.below * xp.clip(self.law.cdf(mapped.z), 0.0, 1.0)
        if self.known is None:
            return cdf
        cdf = xp.where(self.known.rules_out(x), self.known.side is not None and self.known.side < 0, cdf)
        return xp.where(self.known.exact, xp.heaviside(frozen(x - self.known.value), 1.0), cdf)

    def pdf(self, x: Array) -> Array:
        mapped = self.link.forward(x)
        pdf = ~mapped.below * xp.maximum(self.law.pdf(mapped.z), 0.0) * mapped.slope
        if self.known is None:
            return pdf
        return xp.where(self.known.exact, xp.where(x == self.known.value, np.inf, 0.0), pdf * ~self.known.rules_out(x))

    def quantile(self, q: Array) -> Array:
        floor = self._mass_at_zero()
        is_lowest, is_highest = q <= floor, q == 1
        z = self.law.quantile(xp.where(is_lowest | is_highest, (1 + floor) / 2, q))
        lowest, highest = (frozen(self.link.inverse(frozen(z) + end)) for end in (-np.inf, np.inf))
        quantile = xp.where(is_highest, highest, xp.where(is_lowest, lowest, self.link.inverse(z)))
        if self.known is None:
            return quantile
        exact = self._moving_with_the_mean(self.known.value) + 0 * q
        return xp.where(self.known.exact, exact, self.known.imposed_on(quantile))

    def moments(self, _: Array) -> Float[Array, "2 *shape"]:
        """Stack the mean and the standard deviation. Under a transform, each tail is cut at `TAIL`."""
        if isinstance(self.link, Line):
            moments = xp.stack(self.law.moments())
        else:
            moments = xp.stack(_trimmed_moments(self.law, self.link, self._mass_at_zero()[0]))
        if self.known is None:
            return moments
        exact = Moments(self._moving_with_the_mean(self.known.value), xp.zeros(self.known.exact.shape))
        return xp.where(self.known.exact, xp.stack(exact), moments)

    def _mass_at_zero(self) -> Array:
        """Return what the law puts below the range of a shifted logarithm."""
        zeros = np.zeros((1, *self.shape))
        has_floor = isinstance(self.link, Logarithm) and self.link.shift is not None
        return Variable(self.law, self.link).cdf(zeros) if has_floor else zeros

    def _moving_with_the_mean(self, value: Array) -> Array:
        """Give known values the derivative of the mean, which has a slope in the site as well as in `y`."""
        free = Variable(self.law, self.link)
        return with_derivative(frozen(value), lambda free, x: free.moments(x)[0], free, np.zeros(1))


def _trimmed_moments(law: Law, link: Logarithm | Logit, floor: Float[Array, "*shape"]) -> Moments:
    """Return the moments with each tail cut at `TAIL`, given the mass `floor` at zero.

    The cdf is integrated by parts, since next to an observed site the density has a spike that nodes would miss.
    """
    above_floor = 1e-6  # so much mass just above zero counts as lying at zero
    lowest_cut = 14.0  # in logs below the centre; smaller values add nothing, and would draw the nodes away
    highest_cut = 250.0  # in logs above the centre, so that the square of a value does not overflow
    first = xp.clip(floor + above_floor, TAIL, 1 - TAIL)
    levels = xp.stack([first, 0 * first + 1 - TAIL])
    # The integrals are stationary in the cuts, so these can be rough, and need no derivative.
    frozen_law = frozen(law)
    cuts = map_rows(lambda q: invert_cdf(frozen_law, q[None], above_floor / 2)[0], frozen(levels))

    centre, width = frozen_law.rough_moments()
    centre = xp.clip(centre, cuts[0], cuts[1])
    highest = xp.where(cuts[1] > centre + highest_cut, np.inf, link.inverse(cuts[1]))
    cuts = xp.clip(cuts, centre - lowest_cut, centre + highest_cut)

    # Each side is integrated outward from the centre. Arrays have the shape (nodes, sides, *shape).
    nodes, weights = (with_axes(part, 1 + len(law.shape)) for part in _MOMENT_RULE)
    scale = 2 * width  # beyond it the nodes thin out
    reach = xp.arcsinh((cuts - centre) / scale)
    v = reach * (1 + nodes) / 2
    z = centre + scale * xp.sinh(v)
    steps = weights * xp.abs(reach) / 2 * scale * xp.cosh(v) * link.inverse_slope(z)
    cdf = map_rows(lambda z: law.cdf(z[None])[0], z.reshape(-1, *law.shape)).reshape(z.shape)
    beyond = (levels - cdf) / (1 - 2 * TAIL)  # the kept mass between a node and its cut; negative on the left
    # A node may overshoot the rough upper cut, where a slightly negative mass would multiply a huge value.
    beyond = xp.stack([beyond[:, 0], xp.maximum(beyond[:, 1], 0.0)], axis=1)

    pivot, at_zero = link.inverse(centre), (first - TAIL) / (1 - 2 * TAIL)
    # The unit is divided out, since squares of extreme units overflow.
    unit = frozen(xp.maximum(link.inverse_slope(centre), TINY))
    terms, gaps = steps / unit * beyond, (link.inverse(z) - pivot) / unit
    offset = terms.sum(axis=(0, 1)) - at_zero * pivot / unit
    square = 2 * (terms * gaps).sum(axis=(0, 1)) + at_zero * (pivot / unit) ** 2
    mean, std = xp.maximum(pivot + unit * offset, 0.0), unit * xp.sqrt(xp.maximum(square - offset**2, 0.0))
    # Where nearly all the mass is at zero, any cut leaves moments far below a typical value of the data.
    return unless_cut_decides(mean, std, highest, at_zero * link.inverse_slope(np.zeros(())))


def unless_cut_decides(mean: Array, std: Array, cut: Array, negligible: Array | float = 0.0) -> Moments:
    """Return NaN for a moment that moves fast with the upper `cut`, unless that motion is `negligible` in size."""
    decisive = 0.15  # d log(moment) / d log(cut) at which cuts of 1e-3 and 1e-5 give moments a factor of two apart
    # For each e-fold of tail that is kept, the mean gains TAIL * gap, and the variance TAIL * gap².
    gap = cut - mean
    decides_mean = (TAIL * gap > decisive * (mean + negligible)) | xp.isinf(mean) | xp.isinf(std)
    decides_std = (np.sqrt(TAIL / (2 * decisive)) * gap > std + negligible) & (std > 0)
    return Moments(xp.where(decides_mean, np.nan, mean), xp.where(decides_mean | decides_std, np.nan, std))
