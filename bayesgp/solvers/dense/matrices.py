"""The correlation matrices among the sites, and between them and the targets."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...covariance import points
from ...covariance.metrics import Distances
from ...covariance.points import Pairs
from ...covariance.shapes import Absorbed
from ...covariance.terms import Correlation
from ...runtime.arrays import EPSILON, Array, frozen, is_known, side_by_side, xp
from ...runtime.linalg import cholesky
from .. import trends
from ..design import Design


class Matrices(NamedTuple):
    """The weighted correlations at one value of the outer coordinates, or at a stack of them.

    R depends only on `projected`.
    """

    design: Design
    correlation: Correlation
    pairs: Pairs
    outer: Float[Array, "*stack outer"]  # with the lengths as shares of the sites' extent
    absorbed: Absorbed
    by_degree: tuple[Float[Array, "*stack n n"], ...]  # entry k is K - 1 less its terms in r², ..., r^2k
    projected: Float[Array, "*stack n n"]  # K off the regressors
    level: Array  # the mean eigenvalue of that
    entry: Array  # the mean size of an entry of `reduced`
    rounding: Array  # how far rounding may have moved an eigenvalue

    @property
    def reduced(self) -> Float[Array, "n n"]:
        """K - 1, less the terms that vanish once the trend is removed from both sides."""
        return self.by_degree[-1]

    @property
    def floor(self) -> Array:
        """The least eigenvalue of G that is not rounding."""
        return 4 * frozen(self.rounding)  # this much on the diagonal lets any correlation matrix be factorised

    def along_basis(self) -> tuple[Float[Array, "p p"], Float[Array, "n p"]]:
        """Return X'(K - 1)X, and (K - 1)X as far as the residual sees it, for the design's basis X.

        Between vectors that are orthogonal to the polynomials below degrees i and j, r^2k vanishes if 2k < i + j. Each
        entry leaves out those terms, whose rounding would swamp the rest at long lengths.
        """
        basis, degrees, most = self.design.basis, self.design.degrees, len(self.by_degree) - 1
        within = np.clip((degrees[:, None] + degrees - 1) // 2, 0, most)
        with_residual = np.minimum((degrees + most) // 2, most)
        sides = list(enumerate(matrix @ basis for matrix in self.by_degree))
        return (
            xp.asarray(sum((within == k) * (basis.T @ side) for k, side in sides)),
            xp.asarray(sum((with_residual == k) * side for k, side in sides)),
        )

    def slopes(self) -> Float[Array, "outer *stack n n"]:
        """Return all the weighted first derivatives."""
        found = self.correlation.slopes(self.pairs.distances, self.outer, self.absorbed)
        return weigh(self.design, self.pairs.square(found))

    def cross(self, distances: Distances) -> Float[Array, "n m"]:
        """Return K - 1 between the weighted sites and the targets, less the terms that `reduced` leaves out."""
        addend = self.correlation.addend
        if addend is not None and self.design.has_intercept:  # which makes any other constant as good as the one
            cross = addend.minus_share(distances, self.outer)
        else:
            cross = (addend or self.correlation).minus_one(distances, self.outer, self.absorbed)
        return self.design.weights[:, None] * cross if self.design.is_weighted else cross

    def between(self, rows: Float[Array, "rows d"], columns: Float[Array, "columns d"]) -> Float[Array, "rows columns"]:
        """Return the same between any two sets of targets, with no weights."""
        correlation = self.correlation.addend or self.correlation
        return correlation.minus_one(points.between(self.design.metrics, rows, columns), self.outer, self.absorbed)


def _absorbed_terms(design: Design, correlation: Correlation, outer: Array) -> Absorbed:
    """Return the terms of K - 1 to leave out, which saves precision once the length exceeds the sites' extent."""
    if not (correlation.is_smooth and design.has_intercept) or is_known((outer <= 0).all()):
        return Absorbed()
    return Absorbed(trends.TRENDS[design.trend], outer[..., 0] > 0)


def weigh(design: Design, matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return design.weights[:, None] * matrix * design.weights if design.is_weighted else matrix


def project(design: Design, matrix: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """Return P M P for a symmetric M, where P removes the regressors. It costs n² p."""
    basis = design.basis
    side = matrix @ basis
    side = side - basis @ (basis.T @ side) / 2
    return matrix - side_by_side(side, basis) @ side_by_side(basis, side).mT


def matrices_at(design: Design, correlation: Correlation, pairs: Pairs, outer: Array) -> Matrices:
    outer = correlation.in_extents(outer, design.placement.extent)
    absorbed = _absorbed_terms(design, correlation, outer)
    by_degree = tuple(
        weigh(design, pairs.square(correlation.minus_one(pairs.distances, outer, absorbed._replace(degree=degree))))
        for degree in range(absorbed.degree + 1)
    )
    reduced = by_degree[-1]
    projected = project(design, reduced)
    if not design.has_intercept:
        projected = projected + design.constant[:, None] * design.constant
    ones = design.constant @ design.constant
    trace = ones + xp.trace(reduced, axis1=-2, axis2=-1)
    freedom = design.count - design.basis.shape[1]
    level = (trace - xp.sum(design.basis * (reduced @ design.basis), axis=(-2, -1))) / freedom
    entry = xp.abs(reduced).sum(axis=(-2, -1)) / design.count**2
    rounded_entry = entry if correlation.is_precise else xp.ones_like(entry)
    return Matrices(
        design=design,
        correlation=correlation,
        pairs=pairs,
        outer=outer,
        absorbed=absorbed,
        by_degree=by_degree,
        projected=projected,
        level=level,
        entry=entry,
        rounding=EPSILON * (ones + design.count * rounded_entry) / 2,
    )


def slope_rounding(slopes: Float[Array, "*stack n n"]) -> Float[Array, "*stack"]:
    """Return how far rounding in its entries may have moved an eigenvalue of each matrix."""
    size = slopes.shape[-1]
    return 2 * EPSILON * (xp.abs(slopes).reshape(*slopes.shape[:-2], size**2) @ np.ones(size**2)) / size


def noise_diagonal(design: Design) -> Float[Array, " n"]:
    return np.ones(design.size) if design.noise_shape is None else design.noise_shape


def root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the Cholesky factor of a matrix that may be singular: rounding's worth is added to its diagonal."""
    size = len(matrix)
    jitter = 8 * EPSILON * size * frozen(xp.diagonal(matrix).max()) + EPSILON**2
    return cholesky(matrix + xp.diag(xp.full(size, jitter)))
