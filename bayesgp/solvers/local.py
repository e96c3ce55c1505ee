"""This module factorises the covariance of one small set of sites.

Every value but the first, the anchor, is replaced by its difference from that. The ones that K - 1 omits then touch
the anchor's variance alone, so the rest keeps its precision at any length.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..covariance.points import among, between
from ..covariance.terms import Correlation
from ..runtime.arrays import EPSILON, Array, frozen, pick, xp
from ..runtime.linalg import cholesky, solve_lower
from ..runtime.loops import branch
from ..runtime.pytrees import pytree, static


@pytree
class Parameters:
    outer: Float[Array, " outer"]  # with the lengths as shares of the sites' extent
    noise_ratio: Array
    correlation: Correlation = static()

    def among(self, points: Array) -> Float[Array, "size size"]:
        """Return K - 1 among these points, without any nugget."""
        return self.correlation.minus_one(among(self.correlation.metrics, points)._replace(itself=None), self.outer)

    def between(self, rows: Array, columns: Array) -> Float[Array, "rows columns"]:
        return self.correlation.minus_one(between(self.correlation.metrics, rows, columns), self.outer)

    def variances(self, noise: Array, nugget: Array | float) -> Array:
        """Return the variances of some noise, from their values at a noise ratio of one and at a nugget of one."""
        return self.noise_ratio * noise + self.correlation.nugget(self.outer) * nugget

    def slopes(self, sites: "Sites") -> Float[Array, "outer size size"]:
        """Return the derivatives of K among these sites, with any nugget."""
        distances = among(self.correlation.metrics, sites.points)._replace(itself=xp.diag(sites.nugget))
        return self.correlation.slopes(distances, self.outer)


class Sites(NamedTuple):
    points: Float[Array, "*sets size dimension"]
    noise: Float[Array, "*sets size"]  # the variance at a noise ratio of one
    nugget: Float[Array, "*sets size"]  # and at a nugget of one
    present: Bool[Array, "*sets size"]  # false at padding

    @staticmethod
    def without_noise(points: Float[Array, "size dimension"]) -> "Sites":
        return Sites(points, np.zeros(len(points)), np.zeros(len(points)), np.ones(len(points), bool))

    def at(self, table: Int[Array, "*sets size"]) -> "Sites":
        """Gather from one list of sites, for a padded table of positions in it."""
        return Sites(entries(self.points, table), entries(self.noise, table), entries(self.nugget, table), table >= 0)


def entries(values: Array, table: Int[Array, "*shape"]) -> Array:
    """Return `values[table]`, with the first value at the table's padding."""
    return xp.take(values, xp.maximum(table, 0), axis=0, mode="clip")


class Differences(NamedTuple):
    """The map T takes values to the anchor's value and the others' differences from it. Padding maps to zero."""

    anchor: Array
    present: Float[Array, " size"]
    others: Float[Array, " size"]  # one where present, except at the anchor

    @staticmethod
    def of(present: Bool[Array, " size"]) -> "Differences":
        anchor = xp.argmax(present)
        return Differences(anchor, 1.0 * present, 1.0 * (present & (np.arange(len(present)) != anchor)))

    def of_values(self, values: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        return self.present[:, None] * values - self.others[:, None] * values[self.anchor]

    def undo(self, differences: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        return differences + self.others[:, None] * differences[self.anchor]

    def transposed(self, weights: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        """Return T' times `weights`."""
        return self.present[:, None] * weights - (self.present - self.others)[:, None] * (self.others @ weights)


class Local(NamedTuple):
    """Here T G T' = LL', with the identity at padding."""

    lower: Float[Array, "size size"]
    differences: Differences
    to_anchor: Float[Array, " size"]  # G - 1 between the anchor and each site
    floor: Array  # the least noise variance that rounding leaves meaningful
    added: Float[Array, " size"]  # to the noise variance, to reach that

    def whiten(self, values: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        """Row i is the standardised error of value i, given those before it."""
        return solve_lower(self.lower, self.differences.of_values(values))


def factorise_locally(parameters: Parameters, sites: Sites, jitter: float = 0.0) -> Local:
    """No noise variance is less than `jitter` times the largest entry of K - 1, or than its rounding."""
    differences, size = Differences.of(sites.present), len(sites.present)
    anchor, present, others = map(xp.asarray, differences)
    from_anchor = parameters.between(pick(sites.points, anchor)[None], sites.points)[0] * present
    entry = xp.abs(from_anchor).max() if parameters.correlation.is_precise else 1.0
    floor = frozen(xp.asarray(max(EPSILON * size, jitter) * entry + EPSILON**2))
    asked = parameters.variances(sites.noise, sites.nugget)
    noise = xp.maximum(asked, floor)

    to_anchor = from_anchor + pick(noise, anchor) * (present - others)
    # The ones that K - 1 omits, and the identity at padding, go on the diagonal too.
    diagonal = noise * present + (1 - others)  # in this order, or the one would round a tiny noise away
    side = present * to_anchor - others * pick(to_anchor, anchor) / 2

    def covariance() -> Array:
        """Return T G T'."""
        correlations = xp.outer(present, present) * parameters.among(sites.points)
        return correlations - xp.outer(others, side) - xp.outer(side, others) + xp.diag(diagonal)

    # A branch keeps XLA from fusing the vectors above into each entry. It can then vectorise, at four times the speed.
    matrix = branch(xp.any(sites.present), covariance, lambda: xp.diag(diagonal))
    # It is symmetric, and its transpose is laid out as LAPACK wants it.
    return Local(cholesky(matrix.T), differences, to_anchor, floor, noise - asked)
