"""These are the factors of the paper's Appendix A at one noise ratio: G = LL', and the QR decomposition of L⁻¹X."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ...model.noise import Scaling
from ...runtime.arrays import TINY, Array, xp
from ...runtime.linalg import qr, whitener
from ..information import log_volume, scale_rows, stacked_heights
from ..interface import Information, Regression
from .derivatives import DenseExpansion
from .factor import DenseFactor
from .matrices import Matrices, noise_diagonal, root, slope_rounding


@dataclasses.dataclass(frozen=True)
class CholeskyFactor(DenseFactor):
    """Here R = VV'. V has n columns, and `removed` spans its null space."""

    removed: Float[Array, "n p"]

    @property
    def whitened_total(self) -> Float[Array, "n n"]:
        """V'GV is the identity less p directions, along which every whitened matrix vanishes."""
        return np.eye(len(self.removed)) - self.removed @ self.removed.T

    def information(self, scaling: Scaling, any_ratio: bool = True) -> Information:
        matrices, vectors = self.matrices, self.vectors
        smaller = self.noise_ratios[0] * noise_diagonal(matrices.design)[:, None] * vectors
        signal_is_smaller = any_ratio & (self.noise_ratios[0] > matrices.level)
        if any_ratio:  # the signal costs one more product
            smaller = xp.where(signal_is_smaller, matrices.projected @ vectors, smaller)
        rows = scale_rows(scaling, self.whitened_total, vectors.T @ smaller, signal_is_smaller)
        slopes = matrices.slopes()
        # Two products serve all the slopes, since each is symmetric.
        halves = (slopes.reshape(-1, len(vectors)) @ vectors).reshape(slopes.shape)
        whitened = (halves.mT.reshape(-1, len(vectors)) @ vectors).reshape(slopes.shape)
        heights = stacked_heights(xp.concatenate([xp.stack(rows), whitened]).reshape(-1, vectors.size))

        # The share of each whitened slope's height that rounding in its entries could account for.
        mean_inverse = xp.sum(vectors**2) / matrices.design.freedom
        inflation = xp.sum((slope_rounding(slopes) * mean_inverse) ** 2 / heights[len(rows) :])
        return Information(log_volume(list(heights))[None], inflation[None])

    def regression(self, residuals: Float[Array, "powers n"]) -> Regression:
        basis, noise_ratio = self.matrices.design.basis, self.noise_ratios[0]
        residual_sum = self.residual_sum(residuals)[:, 0]
        if not basis.shape[1]:
            return Regression(residual_sum, residuals[:, :0], np.zeros((0, 0)))
        errors = self.coefficient_errors(np.eye(basis.shape[1]))
        link = errors.link - noise_ratio * self.noise_link()
        signal = self.matrices.along_basis()[0] + errors.ones[:, None] * errors.ones
        spread = signal + noise_ratio * self.noise_spread() - link.T @ link
        # As a correlation matrix: the intercept's variance can dwarf the others'.
        sizes = xp.sqrt(xp.diagonal(spread) + TINY)
        lower = sizes[:, None] * root(spread / xp.outer(sizes, sizes))
        return Regression(residual_sum, residuals @ self.vectors @ link, lower)

    def expansion(self, scaling: Scaling) -> DenseExpansion:
        return DenseExpansion.of(self, self.whitened_total, scaling)


def cholesky_factor(matrices: Matrices, noise_ratio: Array) -> CholeskyFactor:
    design, basis = matrices.design, matrices.design.basis
    asked = noise_ratio * noise_diagonal(design)
    noise = xp.maximum(asked, matrices.floor)
    # The projection left no variance along the regressors. Any may be put back, since R ignores it.
    vectors = whitener(matrices.projected + (matrices.level * basis) @ basis.T + noise * np.eye(design.size))
    removed, triangle = qr(vectors.T @ basis)
    log_determinant = 2 * (xp.log(xp.abs(xp.diagonal(triangle))).sum() - xp.log(xp.diagonal(vectors)).sum())
    vectors = vectors - (vectors @ removed) @ removed.T
    return CholeskyFactor(
        matrices=matrices,
        vectors=vectors,
        inverse=np.ones((1, design.size)),
        noise_ratios=xp.reshape(noise_ratio, 1),
        log_determinant=log_determinant[None],
        rounding=((noise - asked) @ xp.sum(vectors**2, axis=1))[None],  # tr(R dG), for what the floor added
        removed=removed,
    )
