"""The reference prior, half the log determinant of the paper's information matrix.

That matrix is the Gram matrix of the identity and of the whitened derivatives of G. Its determinant cancels in
the tails, so it is taken as a volume, by orthogonalising them.
"""

import jax.numpy as jnp
import numpy as np

from ..numerics.arrays import EPSILON, TINY, Array
from .design import Design
from .factors import Covariance, Factor
from .kernels import correlation_derivatives


def orthogonalise(rows: list[Array]) -> tuple[list[Array], list[Array]]:
    """Gram-Schmidt along the last axis: each row less its part along those before it, and their squared norms."""
    done: list[Array] = []
    norms: list[Array] = []
    for row in rows:
        for other, norm in zip(done, norms, strict=True):
            row = row - other * (jnp.sum(row * other, axis=-1) / norm)[..., None]
        done.append(row)
        norms.append(jnp.sum(row**2, axis=-1) + TINY)
    return done, norms


def _slopes(design: Design, log_lengths: Array) -> list[Array]:
    return correlation_derivatives(
        design.kernel, design.distances, log_lengths, np.eye(design.lengths, dtype=int), design.absorbed
    )


def _blur(slope: Array, mean_inverse: Array, norm: Array) -> Array:
    """The share of a whitened slope's squared `norm` that rounding in its entries could account for."""
    return (2 * EPSILON * len(slope) * jnp.abs(slope).mean() * mean_inverse) ** 2 / norm


def cholesky_log_prior(
    design: Design, log_lengths: Array, matrix: Covariance, factor: Factor, any_ratio: bool
) -> tuple[Array, Array]:
    """The log prior at a Cholesky factor's noise ratio, and how far rounding may have raised it.

    Without `any_ratio` it saves a matrix product, and holds for the ratios in `noise_range`.
    """
    vectors, noise_ratio, slopes = factor.vectors, factor.noise_ratios[0], _slopes(design, log_lengths)
    whitened = [vectors.T @ (slope @ vectors) for slope in slopes]
    # Noise and signal add up to the identity once whitened. Rounding spares the smaller, but the noise costs less.
    signal = matrix.projected @ vectors if any_ratio else vectors
    whitened.insert(0, vectors.T @ jnp.where(any_ratio & (noise_ratio > matrix.level), signal, noise_ratio * vectors))
    _, norms = orthogonalise([part.ravel() for part in (factor.whitened_identity, *whitened)])
    mean_inverse = jnp.sum(vectors**2) / design.freedom
    blur = sum(_blur(slope, mean_inverse, norm) for slope, norm in zip(slopes, norms[2:], strict=True))
    return sum(jnp.log(norm) for norm in norms) / 2, blur


def spectral_log_prior(
    design: Design, log_lengths: Array, matrix: Covariance, factor: Factor, values: Array
) -> tuple[Array, Array]:
    """The log prior at each of a slice's noise ratios, for one length, and how far rounding may have raised it.

    Only the length's matrix is not diagonal.
    """
    vectors, inverse, ratios = factor.vectors, factor.inverse, factor.noise_ratios[:, None]
    slope = vectors.T @ (_slopes(design, log_lengths)[0] @ vectors)
    smaller = inverse * jnp.where(ratios < matrix.level, ratios, values)
    _, (count, noise, length) = orthogonalise([jnp.ones_like(inverse), smaller, inverse * jnp.diagonal(slope)])
    off_diagonal = jnp.where(jnp.eye(len(slope), dtype=bool), 0.0, slope**2)
    length += jnp.sum((inverse @ off_diagonal) * inverse, axis=1)
    blur = (4 * matrix.rounding * inverse.mean(axis=1)) ** 2 / length
    return (jnp.log(count * noise) + jnp.log(length)) / 2, blur
