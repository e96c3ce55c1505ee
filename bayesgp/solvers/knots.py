"""The low-rank part of the nearest-neighbour approximation (Sang and Huang, 2012; Gyger, Furrer and Sigrist, 2026).

The field is a sum of columns with standard normal weights, plus a rest that is independent of those. The columns are
the effect of each group of an added "same" term, and then what the field's values at a few knots explain. Only the
rest is left to the neighbours.

It is all written for the field's difference from the first knot, in which the ones that K - 1 omits cancel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..covariance import shapes
from ..covariance.metrics import SAME_LABEL, Distances
from ..covariance.points import among, between
from ..covariance.terms import Correlation
from ..runtime.arrays import EPSILON, TINY, Array, Scalar, pick, pytree, static, xp
from ..runtime.linalg import cholesky, solve_lower

# The share of the variance that the columns leave to the rest. It bounds what cancels in Woodbury's identity.
_LEFT = 1e-9


def rounded_entry(correlation: Correlation, largest: Array, size: int) -> Scalar:
    """Return the size of an entry that is rounded as coarsely as K - 1 is, among `size` points.

    `largest` is the size of the largest entry in one row.
    """
    if not correlation.is_precise:
        return 1.0
    if not any(0 < shapes.smoothness(term.shape) < np.inf for term in correlation.terms):
        return largest
    # Beyond its series, a Matérn shape is rounded before the one is taken off. Those errors are independent, so their
    # norm grows as the root of the size. The power lets them in without a step.
    within_series = 6e-4  # no pair is beyond the series while `largest` is below this
    return largest + 4 / np.sqrt(size) * xp.minimum(largest / within_series, 1.0) ** 8


class Explained(NamedTuple):
    """The rest's covariance between two points is K - 1, plus their offsets, less the product of their loadings."""

    loadings: Float[Array, "size rank"]
    offsets: Float[Array, " size"]


@pytree
class Groups:
    """The groups whose effects are columns."""

    points: Float[Array, "groups dimension"]  # one in each
    distances: Int[Array, " groups"]  # which of the correlation's distances tells each from the others
    deviations: Float[Array, " groups"]
    slopes: Float[Array, "outer groups"]  # of the log variances
    correlation: Correlation = static()

    @staticmethod
    def of(correlation: Correlation, outer: Array, points: Array, terms: Int[Array, " groups"]) -> "Groups":
        ends = np.cumsum([metric.distances for metric in correlation.metrics])
        distances = pick(ends - 1, terms)
        # Two points that differ in one label alone lose that term's share of their correlation.
        pairs = Distances(1.0 * (np.arange(ends[-1])[:, None] == distances), itself=np.zeros(len(terms), bool))
        shares = -correlation.minus_one(pairs, outer)
        slopes = -correlation.slopes(pairs, outer) / shares
        return Groups(points, distances, xp.sqrt((1 - _LEFT) * shares), slopes, correlation)

    def loadings(self, points: Float[Array, "size dimension"]) -> Float[Array, "size groups"]:
        sizes = between(self.correlation.metrics, self.points, points).sizes
        apart = pick(sizes, (self.distances, np.arange(len(self.points))))
        return xp.where(apart.T > SAME_LABEL, 0.0, self.deviations)


@pytree
class Knots:
    """The columns at some parameters. There may be no knots, and no groups."""

    points: Float[Array, "knots dimension"]
    groups: Groups
    lower: Float[Array, "knots knots"]  # the Cholesky factor of the first and the others' differences from it
    to_first: Float[Array, " knots"]  # the covariance of each with the first, less one
    outer: Float[Array, " outer"]

    @staticmethod
    def of(points: Float[Array, "knots dimension"], groups: Groups, outer: Array) -> "Knots":
        if not len(points):
            return Knots(points, groups, np.zeros((0, 0)), np.zeros(0), outer)
        correlation, in_groups, identity = groups.correlation, groups.loadings(points), np.eye(len(points))
        minus_one = correlation.minus_one(among(correlation.metrics, points)._replace(itself=None), outer)
        level = -minus_one.mean() if correlation.is_precise else 1.0
        minus_one = minus_one - in_groups @ in_groups.T + (_LEFT * level + EPSILON**2) * identity
        differences = identity - np.outer(1 - identity[0], identity[0])
        covariance = differences @ minus_one @ differences.T + np.outer(identity[0], identity[0])
        return Knots(points, groups, cholesky(covariance), minus_one[0], outer)

    @property
    def rank(self) -> int:
        return len(self.points) + len(self.groups.points)

    @property
    def common(self) -> Float[Array, " rank"]:
        """The loadings of the first knot, which `explain` leaves out of every point's."""
        return np.eye(1, self.rank)[0] * xp.sqrt(1 + self.to_first[:1]).sum()

    @property
    def rounding(self) -> Array:
        """The size of an entry of K - 1 whose rounding is as harmful to the rest as that of the loadings is."""
        correlation, count, largest = self.groups.correlation, len(self.points), xp.abs(self.to_first).max(initial=0.0)
        if count and correlation.is_precise:  # or else the rest is rounded as coarsely itself
            largest = rounded_entry(correlation, largest, count) ** 2 / (largest + TINY)
        return EPSILON * count / _LEFT * largest

    def explain(self, points: Float[Array, "size dimension"]) -> Explained:
        correlation, in_groups = self.groups.correlation, self.groups.loadings(points)
        if not len(self.points):
            return Explained(in_groups, np.full(len(points), 0.5))
        cross = correlation.minus_one(between(correlation.metrics, points, self.points), self.outer)
        cross = cross - in_groups @ self.groups.loadings(self.points).T
        gaps = cross - self.to_first
        # A product with the inverse is quicker, but its rounding would leave the rest with negative variances.
        loadings = solve_lower(self.lower, (gaps - gaps[:, :1] * (np.arange(len(self.points)) > 0)).T).T
        return Explained(xp.hstack([loadings, in_groups]), self.to_first[0] / 2 - cross[:, 0])
