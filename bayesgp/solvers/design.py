"""A design scales a model's sites so that they span about one, and makes its regressors orthonormal."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..covariance.points import Metrics, Placement, embed
from ..gp.checks import ROUNDING
from ..gp.model import Model, error_unit, metrics_of, monomials_of, require_model
from ..runtime.arrays import Array, Count, frozen, to_numpy, xp
from ..runtime.linalg import invert_triangle, log_triangle, qr
from ..runtime.pytrees import pytree, static
from . import trends

_LARGEST_ERROR = 1e100  # in the errors' unit; it leaves a row no weight, and its square does not overflow


@pytree
class Design:
    """A design holds all that depends neither on `y` nor on the kernel.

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
    degrees: tuple[int, ...] = static()  # each column of `basis` is orthogonal to the polynomials of a lower degree

    @property
    def size(self) -> int:
        return self.basis.shape[0]

    @property
    def freedom(self) -> int:
        """The residual has n - p degrees of freedom."""
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def count(self) -> Count:
        """So many of the rows are observations. Any others are padding."""
        return self.size

    @property
    def is_weighted(self) -> bool:
        return self.noise_shape is not None

    @property
    def has_intercept(self) -> bool:
        return trends.has_intercept(self.trend)

    @property
    def ones_in_basis(self) -> Float[Array, " p"]:
        """These are the coordinates of a weighted column of ones. An intercept takes it all, and leaves no rounding."""
        return self.weights @ self.basis * (np.equal(self.degrees, 0) if self.has_intercept else 1.0)

    @property
    def resolution(self) -> Float[Array, " distances"]:
        """Up to this distance, for each length, two points differ only by the rounding of their coordinates."""
        return ROUNDING * (1 + self.placement.remoteness)

    @property
    def log_jacobian(self) -> Array:
        """The user's regressors and unweighted rows add this to the log likelihood."""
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
            degrees=(),
        )


@pytree
class _PaddedDesign(Design):
    observed: Array

    @property
    def count(self) -> Count:
        return self.observed

    @property
    def is_weighted(self) -> bool:
        return True


def padded_design(design: Design, more: int) -> Design:
    """Add rows of weight zero, which change no prediction."""
    rows = {
        "points": np.pad(design.points, ((0, more), (0, 0)), "edge"),
        "weights": np.pad(design.weights, (0, more)),
        "noise_shape": jax.tree.map(lambda shape: np.pad(shape, (0, more), constant_values=1.0), design.noise_shape),
        "basis": np.pad(design.basis, ((0, more), (0, 0))),
        "constant": np.pad(design.constant, (0, more)),
    }
    return _PaddedDesign(**vars(design) | rows, observed=np.array(float(design.size)))


def design_of(model: Model) -> Design:
    require_model(model)
    model, metrics = to_numpy(model), metrics_of(model)
    coordinates = embed(metrics, model.sites)
    placement = Placement.of(metrics, coordinates)

    weights: Array = np.ones(len(coordinates))
    noise_shape = None
    if model.noise_std is not None and model.noise_std.ndim:
        unit = error_unit(model)
        errors = xp.minimum(model.noise_std / xp.where(unit == 0, 1.0, unit), _LARGEST_ERROR)
        weights, noise_shape = 1 / xp.sqrt(1 + errors**2), errors**2 / (1 + errors**2)

    columns, terms = xp.hstack([model.sites, model.covariates]), monomials_of(model)
    standard = trends.Standard.of(columns, trends.has_intercept(model.trend))
    basis, triangle = qr(weights[:, None] * standard.regressors(columns, terms))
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
        to_user=standard.to_user(terms) @ to_basis,
        constant=(weights - basis @ (weights @ basis)) * (not trends.has_intercept(model.trend)),
        trend=model.trend,
        metrics=metrics,
        monomials=tuple(terms),
        degrees=trends.degrees(model.trend, model.sites.shape[1], terms),
    )


class Data(NamedTuple):
    """The weighted values of the process are `basis @ fitted + scale * residual`, at each power of a transform."""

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
    """Targets are new sites, scaled like the design."""

    points: Float[Array, "m dimension"]
    regressors: Float[Array, "m p"]  # in the coordinates of the design's basis


def locate(design: Design, sites: Float[Array, "m d"], covariates: Float[Array, "m q"]) -> Targets:
    points = design.placement.place(embed(design.metrics, sites))
    if not design.basis.shape[1]:
        return Targets(points, np.zeros((len(sites), 0)))
    regressors = design.standard.regressors(xp.hstack([sites, covariates]), list(design.monomials))
    return Targets(points, regressors @ design.to_basis)
