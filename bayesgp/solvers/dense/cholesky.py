"""These are the factors of the paper's Appendix A at one noise ratio: G = LL', and the QR decomposition of L⁻¹X."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from ...gp.noise import Scaling
from ...runtime.arrays import TINY, Array, pick, row_dots, xp
from ...runtime.linalg import log_triangle, qr, whitener
from ..design import Targets
from ..information import log_volume, scale_rows, stacked_heights
from ..interface import Information, Kriged, Regression
from .derivatives import DenseExpansion
from .factor import DenseFactor
from .matrices import DenseTargets, Matrices, noise_diagonal, project, root, slope_rounding


@dataclasses.dataclass(frozen=True)
class CholeskyFactor(DenseFactor):
    """Here R = VV'. V has n columns, and `removed` spans its null space."""

    removed: Float[Array, "*stack n p"]

    @property
    def whitened_total(self) -> Float[Array, "*stack n n"]:
        """V'GV is the identity less p directions, along which every whitened matrix vanishes."""
        return np.eye(self.matrices.design.size) - self.removed @ self.removed.mT

    def information(self, scaling: Scaling, any_ratio: bool = True) -> Information:
        matrices, vectors, ratio = self.matrices, self.vectors, self.noise_ratios[..., None]
        smaller = ratio * noise_diagonal(matrices.design)[:, None] * vectors
        signal_is_smaller = any_ratio & (ratio > matrices.level[..., None, None])
        if any_ratio:  # the signal costs one more product
            smaller = xp.where(signal_is_smaller, matrices.projected @ vectors, smaller)
        scales = scale_rows(scaling, self.whitened_total, vectors.mT @ smaller, signal_is_smaller)
        slopes = matrices.slopes()
        # Each slope is symmetric, so XLA needs only two products for all of them.
        rows = xp.concatenate([xp.stack(scales), (slopes @ vectors).mT @ vectors])
        heights = stacked_heights(rows.reshape(*rows.shape[:-2], -1))

        # The share of each whitened slope's height that rounding in its entries could account for.
        mean_inverse = row_dots(vectors, vectors).sum(axis=-1) / matrices.design.freedom
        inflation = xp.sum((slope_rounding(slopes) * mean_inverse) ** 2 / heights[len(scales) :], axis=0)
        return Information(log_volume(list(heights)).ravel(), inflation.ravel())

    def regression(self, residuals: Float[Array, "powers n"]) -> Regression:
        basis, noise_ratio = self.matrices.design.basis, self.noise_ratios[0]
        residual_sum = self.residual_sum(residuals)[:, 0]
        if not basis.shape[1]:
            return Regression(residual_sum, residuals[:, :0], np.zeros((1, 0, 0)))
        errors = self.coefficient_errors(np.eye(basis.shape[1]))
        link = errors.link - noise_ratio * self.noise_link()
        signal = self.matrices.along_basis()[0] + errors.ones[:, None] * errors.ones
        spread = signal + noise_ratio * self.noise_spread() - link.T @ link
        # As a correlation matrix: the intercept's variance can dwarf the others'.
        sizes = xp.sqrt(xp.diagonal(spread) + TINY)
        lower = sizes[:, None] * root(spread / xp.outer(sizes, sizes))
        return Regression(residual_sum, residuals @ self.vectors @ link, lower[None])

    def precision(self, rows: Int[Array, " rows"]) -> Float[Array, "rows n"]:
        return pick(self.vectors, rows) @ self.vectors.T

    def krige_own_sites(self, residuals: Float[Array, "powers n"], regressors: Float[Array, "n p"]) -> Kriged:
        design = self.matrices.design
        return self.krige(residuals, DenseTargets.of(design, Targets(design.points, regressors)))

    def with_errors(self, nugget: Array, errors: Float[Array, " n"]) -> "CholeskyFactor":
        matrices, typical = self.matrices, errors.mean()
        design = dataclasses.replace(matrices.design, noise_shape=errors / typical)
        projected = matrices.projected + nugget * project(design, np.eye(design.size))
        matrices = matrices._replace(design=design, projected=projected, level=matrices.level + nugget)
        return cholesky_factor(matrices, typical)

    def expansion(self, scaling: Scaling) -> DenseExpansion | None:
        return DenseExpansion.of(self, self.whitened_total, scaling)


def cholesky_factor(matrices: Matrices, noise_ratio: Float[Array, "*stack"]) -> CholeskyFactor:
    design, basis, ratios = matrices.design, matrices.design.basis, xp.asarray(noise_ratio)[..., None]
    asked = ratios * noise_diagonal(design)
    noise = xp.maximum(asked, matrices.floor[..., None])
    # The projection left no variance along the regressors. Any may be put back, since R ignores it.
    along = (matrices.level[..., None, None] * basis) @ basis.T
    vectors = whitener(matrices.projected + along + noise[..., None] * np.eye(design.size))
    removed, triangle = qr(vectors.mT @ basis)
    log_determinant = 2 * (log_triangle(triangle) - log_triangle(vectors))
    vectors = vectors - (vectors @ removed) @ removed.mT
    return CholeskyFactor(
        matrices=matrices,
        vectors=vectors,
        inverse=np.ones((1, design.size)),
        noise_ratios=ratios,
        log_determinant=log_determinant.ravel(),
        rounding=row_dots(noise - asked, row_dots(vectors, vectors)).ravel(),  # tr(R dG), for what the floor added
        removed=removed,
    )
