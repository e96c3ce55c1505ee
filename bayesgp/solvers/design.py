"""Sites scaled to span about one, with orthonormal regressors, and the values and new sites on that scale."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..covariance.points import Metrics, Placement, embed
from ..runtime.arrays import EPSILON, Array, Count, frozen, pytree, static, xp
from ..runtime.linalg import invert_triangle, log_triangle, qr
from . import trends

ROUNDING = 8 * EPSILON  # the relative error of a value after a few operations


@pytree
class Design:
    """All that depends neither on `y` nor on the kernel.

    Where errors are known and unequal, each row of the problem is multiplied by its entry of `weights`, so that a
    few large errors do not swamp the rest. The weighted, standardised regressors are `basis @ triangle`.
    """

    points: Float[Array, "n dimension"]
    placement: Placement
    standard: trends.Standard
    weights: Float[Array, " n"]
    noise_shape: Float[Array, " n"] | None  # the weighted noise variance at a noise ratio of one; None if all ones
    basis: Float[Array, "n p"]
    triangle: Float[Array, "p p"]
    to_basis: Float[Array, "p p"]  # the inverse of `triangle`
    to_user: Float[Array, "p p"]  # from coordinates in `basis` to the user's coefficients
    constant: Float[Array, " n"]  # the part of a weighted column of ones that the regressors leave
    trend: str = static()
    metrics: Metrics = static()
    monomials: tuple[trends.Monomial, ...] = static()
    site_columns: int = static()  # in the monomials, those of the covariates follow
    observed: Array | None = None  # the number of rows that are not padding, if any may be

    @staticmethod
    def of(
        sites: Float[Array, "n d"],
        covariates: Float[Array, "n q"],
        metrics: Metrics,
        trend: str,
        monomials: list[trends.Monomial],
        errors: Float[Array, " n"] | None,
    ) -> "Design":
        """Return the design of some sites. Unequal `errors` are their deviations at a noise ratio of one."""
        coordinates = embed(metrics, sites)
        placement = Placement.of(metrics, coordinates)

        weights: Array = np.ones(len(coordinates))
        noise_shape = None
        if errors is not None:
            variances = xp.minimum(errors, 1e100) ** 2  # that leaves a row no weight, and does not overflow
            weights, noise_shape = 1 / xp.sqrt(1 + variances), variances / (1 + variances)

        columns = xp.hstack([sites, covariates])
        standard = trends.Standard.of(columns, trends.has_intercept(trend))
        basis, triangle = qr(weights[:, None] * standard.regressors(columns, monomials))
        to_basis = invert_triangle(triangle)
        return Design(
            points=placement.place(coordinates),
            placement=placement,
            standard=standard,
            weights=weights,
            noise_shape=noise_shape,
            basis=basis,
            triangle=triangle,
            to_basis=to_basis,
            to_user=standard.to_user(monomials) @ to_basis,
            constant=(weights - basis @ (weights @ basis)) * (not trends.has_intercept(trend)),
            trend=trend,
            metrics=metrics,
            monomials=tuple(monomials),
            site_columns=sites.shape[1],
        )

    @property
    def size(self) -> int:
        return self.basis.shape[0]

    @property
    def freedom(self) -> int:
        """The residual's degrees of freedom, n - p."""
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def count(self) -> Count:
        """The number of rows that are observations. Any others are padding."""
        return self.size if self.observed is None else self.observed

    @property
    def degrees(self) -> Int[np.ndarray, " p"]:
        """The degree of each regressor, where a covariate counts as one more than the trend.

        Each column of `basis` is orthogonal to the polynomials of a lower degree.
        """
        beyond = trends.TRENDS[self.trend] + 1
        return np.array(
            [beyond if term and term[0] >= self.site_columns else len(term) for term in self.monomials], int
        )

    @property
    def is_weighted(self) -> bool:
        return self.noise_shape is not None or self.observed is not None

    @property
    def has_intercept(self) -> bool:
        return trends.has_intercept(self.trend)

    @property
    def ones_in_basis(self) -> Float[Array, " p"]:
        """The coordinates of a weighted column of ones. An intercept takes it all, and leaves no rounding."""
        return self.weights @ self.basis * (self.degrees == 0 if self.has_intercept else 1.0)

    @property
    def resolution(self) -> Float[Array, " distances"]:
        """For each length, the distance up to which two points differ only by the rounding of their coordinates."""
        return ROUNDING * (1 + self.placement.remoteness)

    @property
    def log_jacobian(self) -> Array:
        """What the user's regressors and unweighted rows add to the log likelihood."""
        return log_triangle(self.to_user) + xp.log(self.weights).sum()

    def without_regressors(self) -> "Design":
        """Return the same sites, for a process whose mean is known."""
        empty = np.zeros((0, 0))
        return dataclasses.replace(
            self,
            basis=self.basis[:, :0],
            triangle=empty,
            to_basis=empty,
            to_user=empty,
            constant=self.weights,
            trend="zero",
            monomials=(),
        )

    def padded(self, rows: int) -> "Design":
        """Add rows of weight zero, which change no prediction."""
        return dataclasses.replace(
            self,
            points=np.pad(self.points, ((0, rows), (0, 0)), "edge"),
            weights=np.pad(self.weights, (0, rows)),
            noise_shape=None if self.noise_shape is None else np.pad(self.noise_shape, (0, rows), constant_values=1.0),
            basis=np.pad(self.basis, ((0, rows), (0, 0))),
            constant=np.pad(self.constant, (0, rows)),
            observed=np.array(float(self.size)),
        )


class Data(NamedTuple):
    """The weighted values of the process as `basis @ fitted + scale * residual`, at each power of a transform."""

    residual: Float[Array, "powers n"]  # of unit norm
    fitted: Float[Array, "powers p"]
    scale: Float[Array, " powers"]  # a unit only, so it has no derivative


def split(design: Design, values: Float[Array, "powers n"]) -> Data:
    """Separate the values into their least-squares fit and its residual."""
    # The level is taken out first, since it may dwarf the rest. A row without weight must not move it.
    shares = (design.weights / design.weights.max()) ** 2
    level = (values * shares).sum(axis=1, keepdims=True) / shares.sum() * design.has_intercept
    centred = design.weights * (values - level)
    fitted = centred @ design.basis
    residual = centred - fitted @ design.basis.T
    peak = xp.abs(residual).max(axis=1, keepdims=True)  # divided out, since squares of extreme units overflow
    scale = frozen(xp.where(peak == 0, 1.0, peak * xp.sqrt(xp.sum((residual / peak) ** 2, axis=1, keepdims=True))))
    return Data(residual / scale, fitted + level * design.ones_in_basis, scale[:, 0])


class Targets(NamedTuple):
    """New sites, scaled like the design."""

    points: Float[Array, "m dimension"]
    regressors: Float[Array, "m p"]  # in the coordinates of the design's basis


def locate(design: Design, sites: Float[Array, "m d"], covariates: Float[Array, "m q"]) -> Targets:
    points = design.placement.place(embed(design.metrics, sites))
    if not design.basis.shape[1]:
        return Targets(points, np.zeros((len(sites), 0)))
    regressors = design.standard.regressors(xp.hstack([sites, covariates]), list(design.monomials))
    return Targets(points, regressors @ design.to_basis)
