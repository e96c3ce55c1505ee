"""The law of a new count: Poisson or binomial, mixed over the law of its log rate or log odds.

Each probability is an integral over that scale, of a product of two bumps whose widths may differ by any factor.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..gp.outcomes import log_factorial
from ..integrate.interpolation import Axis, monotone_spline
from ..runtime.arrays import Array, frozen, normalised, pytree, with_axes, xp
from ..runtime.tracing import map_rows, while_loop
from .distribution import Variable
from .laws import Law, Logit, Moments, Table

_NODES = 64  # of each integral, and of the table of a cdf
_LARGEST = 1e100  # a larger count stands for infinity


class _Bracket(NamedTuple):
    """A quantile lies above `lower`, and at or below `upper`."""

    lower: Array
    upper: Array


@pytree
class Count(Variable):
    """An array of counts. `law` is that of the log rate under a logarithm, and of the log odds under a logit."""

    effort: Float[Array, "*shape"] = dataclasses.field(kw_only=True)  # the exposure, or the trials

    def cdf(self, x: Array) -> Array:
        return self._cdf(_tabulated(self.law), xp.floor(x))

    def pdf(self, x: Array) -> Array:
        count = xp.clip(xp.floor(x), 0.0, self._most)
        return (count == x) * self._probability(count, self.effort)

    def quantile(self, q: Array) -> Array:
        """Return the least count whose cdf reaches `q`, by bisection in logarithms."""
        own, q = frozen((self, q))
        table = _tabulated(own.law)

        def is_open(bracket: _Bracket) -> Array:
            return bracket.upper - bracket.lower > xp.maximum(1.0, 1e-12 * bracket.upper)

        def halved(bracket: _Bracket) -> _Bracket:
            lower, upper = bracket
            middle = xp.clip(xp.floor(xp.sqrt((lower + 2) * (upper + 2))) - 2, lower + 1, upper - 1)
            reaches = own._cdf(table, middle) >= q
            moved = _Bracket(xp.where(reaches, lower, middle), xp.where(reaches, middle, upper))
            return _Bracket(*(xp.where(is_open(bracket), *pair) for pair in zip(moved, bracket, strict=True)))

        highest_mean = own.effort * own.link.inverse(table.axis.value(_NODES - 1))
        upper = own.effort if own._is_binomial else xp.minimum(xp.ceil(2 * highest_mean) + 100, _LARGEST)
        unknown = 0 * (q + table.width + own.effort)
        found = while_loop(lambda bracket: is_open(bracket).any(), halved, _Bracket(unknown - 1, unknown + upper))
        return xp.where(q == 1, unknown + (own.effort if own._is_binomial else np.inf), found.upper)

    def moments(self, x: Array) -> Float[Array, " 2 *shape"]:
        """Stack the mean and the deviation. Those of a rate have its tails cut, and a probability needs no cut."""
        effort = self.effort
        if not self._is_binomial:
            rate = Moments(*super().moments(x))
            return xp.stack([effort * rate.mean, xp.hypot(xp.sqrt(effort * rate.mean), effort * rate.std)])
        # The moments of the probability p are those of one or two trials: E[p], 2 E[p (1 - p)] and E[1 - p].
        counts, trials = (with_axes(np.array(own), len(self.shape)) for own in ([1.0, 1.0, 0.0], [1.0, 2.0, 1.0]))
        success, mixed, failure = self._probability(counts + np.zeros(self.shape), trials)
        spread = xp.maximum(success * failure - mixed / 2, 0.0)
        return xp.stack([effort * success, xp.sqrt(effort * mixed / 2 + effort**2 * spread)])

    @property
    def _is_binomial(self) -> bool:
        return isinstance(self.link, Logit)

    @property
    def _most(self) -> Array | float:
        return self.effort if self._is_binomial else _LARGEST

    def _probability(self, count: Array, effort: Array) -> Array:
        points, log_weights = self._rule(count, effort)
        return xp.sum(xp.exp(log_weights) * map_rows(self.law.pdf, points), axis=0)

    def _cdf(self, table: Table, count: Array) -> Array:
        """Integrate by parts. The slope of a count's cdf is the probability of one more, in one more trial."""
        inside = xp.clip(count, 0.0, self._most - 1)
        points, log_weights = self._rule(inside + 1, self.effort + self._is_binomial)
        cdf = xp.clip(xp.sum(normalised(log_weights) * table.cdf(points), axis=0), 0.0, 1.0)
        return xp.where(count >= self._most, 1 + 0 * cdf, (count >= 0) * cdf)

    def _rule(self, count: Array, effort: Array) -> tuple[Float[Array, "nodes rows *shape"], Array]:
        """Return nodes, and the logs of their weights times the probability of the count.

        They are densest where the product of that probability and the law peaks, and thin out over the tails of both.
        """
        successes, failures = count + 0.5, effort - count + 0.5
        if self._is_binomial:
            peak, variance = xp.log(successes / failures), 1 / successes + 1 / failures
        else:
            peak, variance = xp.log(successes / effort), 1 / successes + 1e-12  # rounding would merge closer nodes
        reach = 7 * xp.sqrt(variance) + 10 * variance  # the tail of a small count is only exponential
        mean, width = self.law.rough_moments()
        share = width**2 / (width**2 + variance)
        lower, upper = xp.minimum(peak - reach, mean - 20 * width), xp.maximum(peak + reach, mean + 20 * width)
        axis = frozen(Axis.between(lower, upper, mean + share * (peak - mean), 2 * xp.sqrt(share * variance), _NODES))
        points = axis.value(with_axes(np.arange(_NODES), count.ndim))
        return points, xp.log(axis.spacing(points)) + self._log_probability(count, effort, points)

    def _log_probability(self, count: Array, effort: Array, z: Array) -> Array:
        if self._is_binomial:
            log_ways = log_factorial(effort) - log_factorial(count) - log_factorial(effort - count)
            return log_ways + count * z - effort * xp.logaddexp(0.0, z)
        log_mean = xp.minimum(z + xp.log(effort), 2 * np.log(_LARGEST))
        return count * log_mean - xp.exp(log_mean) - log_factorial(count)


def _tabulated(law: Law) -> Table:
    """Return a spline of the cdf, good to about 1e-5, which spares each integral the sum over a mixture."""
    centre, width = frozen(law.rough_moments())
    axis = Axis.between(centre - 30 * width, centre + 30 * width, centre, 2 * width, _NODES)
    points = axis.value(with_axes(np.arange(_NODES), len(law.shape)))
    cdf, pdf = map_rows(lambda z: law.cdf_and_pdf(z[None]), points)
    values, slopes = (xp.moveaxis(part, 0, -1) for part in (cdf[:, 0], pdf[:, 0] * axis.spacing(points)))
    values = (values - values[..., :1]) / (values[..., -1:] - values[..., :1])
    return Table(axis, monotone_spline(values, slopes), width)


def draw_counts(generator: np.random.Generator, means: np.ndarray, effort: np.ndarray, binomial: bool) -> np.ndarray:
    """Draw a count at each rate or probability. NumPy's samplers are many times quicker than JAX's."""
    if binomial:
        return generator.binomial(np.nan_to_num(effort).astype(int), np.nan_to_num(means)) + 0 * means * effort
    expected, largest = means * effort, 1e15  # a larger count is its mean, to rounding
    is_small = expected < largest
    return np.where(is_small, generator.poisson(np.where(is_small, expected, 0.0)), np.round(expected))
