"""The model and its data in internal units, where the sites span about one and the regressors are orthonormal."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import EPSILON, Array, xp
from ..numerics.tracing import pytree, static
from . import geometry, trends
from .kernels import Kernel


@pytree
class Design:
    """All that does not depend on `y`. The standardised regressors are `basis @ triangle`."""

    points: Array  # (n, dimension)
    frame: geometry.Frame
    standard: trends.Standard
    basis: Array  # (n, p)
    triangle: Array  # (p, p)
    to_basis: Array  # (p, p): the inverse of `triangle`
    to_user: Array  # (p, p): from coordinates in `basis` to the user's coefficients
    constant: Array  # (n,): the part of a column of ones that the regressors leave
    kernel: Kernel = static()
    trend: str = static()
    per_axis: bool = static()
    geographic: bool = static()

    @property
    def size(self) -> int:
        return self.basis.shape[0]

    @property
    def freedom(self) -> int:
        """n - p."""
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def has_intercept(self) -> bool:
        return self.trend != "zero" and self.basis.shape[1] > 0

    @property
    def absorbed(self) -> int:
        """The trend's degree, where leaving out the kernel's terms that it absorbs saves precision."""
        smooth = isinstance(self.kernel, str) and self.kernel != "exponential"
        return trends.TRENDS[self.trend] if smooth and self.has_intercept and self.lengths == 1 else 0

    @property
    def lengths(self) -> int:
        return self.frame.unit.shape[0]

    @property
    def distances(self) -> Array:
        return geometry.distances(self.points, self.points, self.per_axis)

    @property
    def log_units(self) -> Array:
        """What to add to the internal `u` to get the user's."""
        return xp.concatenate([xp.log(self.frame.unit), xp.zeros(1)])

    @property
    def resolution(self) -> Array:
        """For each length, the distance up to which two sites differ only by the rounding of their coordinates."""
        offset = xp.abs(self.frame.origin)
        return 8 * EPSILON * (1 + (offset if self.per_axis else offset.sum()) / self.frame.unit)

    def project(self, matrix: Array) -> Array:
        """P M P for a symmetric M, where P removes the regressors. It costs n² p."""
        side = matrix @ self.basis
        side = side - self.basis @ (self.basis.T @ side) / 2
        return matrix - xp.hstack([side, self.basis]) @ xp.vstack([self.basis.T, side.T])

    def without_regressors(self) -> "Design":
        """The same sites, for a process whose mean is known."""
        empty = np.zeros((0, 0))
        return dataclasses.replace(
            self, basis=self.basis[:, :0], triangle=empty, to_basis=empty, to_user=empty, constant=np.ones(self.size)
        )


def prepare(sites: Array, covariates: Array, kernel: Kernel, trend: str, per_axis: bool, geographic: bool) -> Design:
    coordinates = geometry.cartesian(sites, geographic)
    frame = geometry.frame_of(coordinates, per_axis)
    columns = xp.hstack([sites, covariates])
    terms = trends.terms(trend, sites.shape[1], covariates.shape[1])
    standard = trends.Standard.of(columns, trend != "zero")
    basis, triangle = xp.linalg.qr(standard.regressors(columns, terms))
    to_basis = xp.linalg.inv(triangle)
    constant = (1 - basis @ basis.sum(axis=0)) * (trend == "zero")
    arrays = (basis, triangle, to_basis, standard.to_user(terms) @ to_basis, constant)
    return Design(frame.place(coordinates), frame, standard, *arrays, kernel, trend, per_axis, geographic)


class Data(NamedTuple):
    """`y = basis @ fitted + scale * residual`, with a residual of unit norm."""

    residual: Array  # (n,)
    fitted: Array  # (p,)
    scale: Array


def split(design: Design, y: Array) -> Data:
    level = y.mean() * design.has_intercept  # taken out first, since it may dwarf the rest
    fitted = design.basis.T @ (y - level)
    residual = y - level - design.basis @ fitted
    peak = xp.abs(residual).max()
    peak = xp.where(peak > 0, peak, 1.0)
    scale = peak * xp.sqrt(xp.sum((residual / peak) ** 2))
    return Data(residual / xp.where(scale > 0, scale, 1.0), fitted + level * design.basis.sum(axis=0), scale)


class Targets(NamedTuple):
    """New sites in internal units."""

    points: Array  # (m, dimension)
    regressors: Array  # (m, p), in the coordinates of the design's basis


def locate(design: Design, sites: Array, covariates: Array) -> Targets:
    terms = trends.terms(design.trend, sites.shape[1], covariates.shape[1])
    regressors = design.standard.regressors(xp.hstack([sites, covariates]), terms)
    return Targets(design.frame.place(geometry.cartesian(sites, design.geographic)), regressors @ design.to_basis)
