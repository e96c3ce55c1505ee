"""Two factorisations of the paper's R = G⁻¹ - G⁻¹X (X'G⁻¹X)⁻¹ X'G⁻¹, where G = K + noise_ratio * I.

Cholesky serves one noise ratio and can be differentiated. A slice, the eigendecomposition at one length, serves
every noise ratio at once. R depends on K only through its projection off the regressors, which is what both use.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..numerics.arrays import EPSILON, TINY, Array
from ..numerics.linalg import eigh, whitener
from .design import Design
from .kernels import correlation


class Covariance(NamedTuple):
    """The correlations among the sites at one value of the lengths."""

    minus_one: Array  # (n, n): K - 1
    one_sided: Array  # (n, n): the same, less terms that vanish once the trend is removed from one side
    reduced: Array  # (n, n): the same, less terms that vanish once it is removed from both
    projected: Array  # (n, n): K off the regressors
    level: Array  # the mean eigenvalue of that; noise ratios are measured against it
    rounding: Array  # how far rounding may have moved an eigenvalue


def covariance(design: Design, log_lengths: Array) -> Covariance:
    degrees = (0, max(design.absorbed - 1, 0), design.absorbed)
    matrices = {degree: correlation(design.kernel, design.distances, log_lengths, degree) for degree in set(degrees)}
    minus_one, one_sided, reduced = (matrices[degree] for degree in degrees)
    projected = design.project(reduced) + jnp.outer(design.constant, design.constant)
    ones = design.constant @ design.constant
    # The diagonal of K - 1 is zero, so the trace needs no n² work beyond this product.
    level = (ones - jnp.sum(design.basis * (reduced @ design.basis))) / design.freedom
    entries = 1.0 if callable(design.kernel) else jnp.abs(reduced).mean()
    return Covariance(minus_one, one_sided, reduced, projected, level, EPSILON * (ones + design.size * entries) / 2)


class Factor(NamedTuple):
    """R = vectors @ diag(inverse[k]) @ vectors.T at each of several noise ratios."""

    vectors: Array  # (n, rank)
    inverse: Array  # (ratios, rank)
    noise_ratios: Array  # (ratios,)
    log_determinant: Array  # (ratios,): log det G + log det X'G⁻¹X, for orthonormal X
    removed: Array  # (rank, rank - (n - p)): the null space of `vectors`

    @property
    def whitened_identity(self) -> Array:
        """V'GV for a Cholesky factor's vectors V: the identity less p directions, along which all V'MV vanish."""
        return jnp.eye(len(self.removed)) - self.removed @ self.removed.T

    def residual_sum(self, residual: Array) -> Array:
        """The paper's S² = y'Ry."""
        return self.inverse @ (residual @ self.vectors) ** 2


def cholesky_factor(design: Design, matrix: Covariance, noise_ratio: Array) -> Factor:
    """Appendix A's factors: G = LL' and the QR decomposition of L⁻¹X."""
    basis, identity = design.basis, jnp.eye(design.size)
    # The projection left no variance along the regressors. Any may be put back, since R ignores it.
    vectors = whitener(matrix.projected + matrix.level * basis @ basis.T + noise_ratio * identity)
    log_determinant = -2 * jnp.log(jnp.diagonal(vectors)).sum()
    directions = basis
    if basis.shape[1]:
        directions, triangle = jnp.linalg.qr(vectors.T @ basis)
        vectors = vectors - (vectors @ directions) @ directions.T
        log_determinant += 2 * jnp.log(jnp.abs(jnp.diagonal(triangle))).sum()
    return Factor(vectors, jnp.ones((1, design.size)), noise_ratio[None], log_determinant[None], directions)


def spectral_factor(design: Design, matrix: Covariance, noise_ratios: Array) -> tuple[Factor, Array]:
    """A slice, and its eigenvalues."""
    regressors = design.basis.shape[1]
    # A negative eigenvalue along the regressors sorts them first, where they are dropped. It is as large as K - 1
    # was before the projection, or that matrix's rounding would tilt the other eigenvectors toward the regressors.
    marked = matrix.projected - (matrix.level + jnp.abs(matrix.reduced).mean()) * design.basis @ design.basis.T
    vectors, values = eigh(marked)
    values = values[regressors:]
    # Beyond rounding, a negative eigenvalue means that the user's kernel is not a valid one.
    values = jnp.where(values < -1e-6 * matrix.level - 100 * matrix.rounding, jnp.nan, jnp.maximum(values, 0.0))
    total = values + noise_ratios[:, None]
    none = jnp.zeros((design.freedom, 0))
    return Factor(vectors[:, regressors:], 1 / total, noise_ratios, _log_product(total), none), values


def _log_product(values: Array) -> Array:
    """The sum of logarithms along the last axis, taken of products of four, since logarithms are slow."""
    padded = jnp.pad(values, ((0, 0), (0, -values.shape[1] % 4)), constant_values=1.0)
    a, b, c, d = jnp.split(padded, 4, axis=1)
    return jnp.log(a * b * c * d + TINY).sum(axis=1)


def factorise(design: Design, matrix: Covariance, noise_ratios: Array) -> Factor:
    """Whichever factorisation is cheaper for this many noise ratios. Those below rounding are raised to it."""
    noise_ratios = jnp.maximum(noise_ratios, 4 * matrix.rounding)
    if noise_ratios.shape[0] == 1:
        return cholesky_factor(design, matrix, noise_ratios[0])
    return spectral_factor(design, matrix, noise_ratios)[0]
