"""A slice is the eigendecomposition at one value of the lengths, which serves every noise ratio at once."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...gp.noise import Scaling
from ...runtime.arrays import EPSILON, TINY, Array, put, row_dots, side_by_side, xp
from ...runtime.linalg import eigh, log_triangle, whitener
from ..information import log_volume, scale_rows, squared_heights
from ..interface import Information
from .factor import DenseFactor
from .matrices import Matrices, project, slope_rounding

# An eigenvalue further below zero than these shares of the level and of the rounding shows an invalid kernel.
_INVALID_SHARE, _INVALID_ROUNDINGS = 1e-6, 100


class _Spectrum(NamedTuple):
    """These vectors lie off the regressors, and make both K and D diagonal."""

    vectors: Float[Array, "*stack n rank"]
    signal: Float[Array, "*stack rank"]  # the diagonal of V'KV
    noise: Float[Array, "*stack rank"]  # of V'DV
    norms: Float[Array, "*stack rank"]  # of V'V
    log_volume: Float[Array, "*stack"]  # minus the log determinant of V'V

    def mixed(self, signal: Array, noise: Float[Array, "*stack ratios 1"]) -> Float[Array, "*stack ratios rank"]:
        """Return the diagonal of V'(signal K + noise D)V."""
        return side_by_side(signal, noise) @ xp.stack([self.signal, self.noise], axis=-2)


@dataclasses.dataclass(frozen=True)
class SpectralFactor(DenseFactor):
    spectrum: _Spectrum

    def information(self, scaling: Scaling, any_ratio: bool = True) -> Information:
        """This takes one or two lengths. Of the whitened derivatives, only theirs are not diagonal."""
        inverse, ratios = self.inverse, self.noise_ratios[..., None]
        signal_is_smaller = ratios >= self.matrices.level[..., None, None]
        smaller = inverse * self.spectrum.mixed(1.0 * signal_is_smaller, ratios * ~signal_is_smaller)
        rows = scale_rows(scaling, np.ones((1, inverse.shape[-1])), smaller, signal_is_smaller)
        slopes = self.matrices.slopes()
        found = self._for_one_length(rows, slopes[0]) if len(slopes) == 1 else self._for_two_lengths(rows, slopes)
        return Information(found.log_volume.ravel(), found.inflation.ravel())

    def _for_one_length(self, rows: list[Array], slope: Float[Array, "*stack n n"]) -> Information:
        diagonal, rest = self._whitened(slope)
        *scales, on_diagonal = squared_heights([*rows, diagonal])
        length = on_diagonal + self._product(rest, rest)
        rounding = self.matrices.floor[..., None] * self._mean_inverse
        return Information(log_volume([*scales, length]), rounding**2 / length)

    def _for_two_lengths(self, rows: list[Array], slopes: Float[Array, "2 *stack n n"]) -> Information:
        """Along the ridge the slopes nearly cancel once whitened, so their sum takes the larger one's place."""
        roundings = slope_rounding(slopes)[..., None]
        smaller = xp.where((roundings[0] <= roundings[1])[..., None], slopes[0], slopes[1])
        (first, first_rest), (second, second_rest) = map(self._whitened, (slopes[0] + slopes[1], smaller))
        # Two more entries in each row stand for all that lies off the diagonal.
        along, whole = xp.sqrt(self._product(first_rest, first_rest) + TINY), self._product(second_rest, second_rest)
        shared = self._product(first_rest, second_rest) / along
        across = xp.sqrt(xp.maximum(whole - shared**2, 0.0))
        padded = [side_by_side(row, np.zeros(2)) for row in rows]
        first = side_by_side(first, along[..., None], np.zeros(1))
        second = side_by_side(second, shared[..., None], across[..., None])
        *_, of_sum, of_smaller = heights = squared_heights([*padded, first, second])
        squares = roundings.sum(axis=0) ** 2 / of_sum + roundings.min(axis=0) ** 2 / of_smaller
        return Information(log_volume(heights), self._mean_inverse**2 * squares + EPSILON * whole / of_smaller)

    def _whitened(self, slope: Float[Array, "*stack n n"]) -> tuple[Array, Float[Array, "*stack rank rank"]]:
        """Return a whitened slope's diagonal at each noise ratio, and the rest in the eigenvectors' coordinates."""
        turned = self.vectors.mT @ (slope @ self.vectors)
        diagonal = xp.diagonal(turned, axis1=-2, axis2=-1)
        return self.inverse * diagonal[..., None, :], put(turned, (..., *np.diag_indices(turned.shape[-1])), 0.0)

    def _product(self, first: Array, second: Float[Array, "*stack rank rank"]) -> Float[Array, "*stack ratios"]:
        """Return the dot product of two such rests, once whitened."""
        return row_dots(self.inverse @ (first * second), self.inverse)

    @property
    def _mean_inverse(self) -> Float[Array, "*stack ratios"]:
        return (self.inverse @ self.spectrum.norms[..., None])[..., 0] / self.inverse.shape[-1]


def spectral_factor(matrices: Matrices, noise_ratios: Float[Array, "*stack ratios"]) -> SpectralFactor:
    shape = matrices.design.noise_shape
    spectrum = _equal_noise(matrices) if shape is None else _unequal_noise(matrices, shape)
    asked = spectrum.mixed(np.ones(1), noise_ratios[..., None])
    floor = matrices.floor[..., None, None] * spectrum.norms[..., None, :]
    total = xp.maximum(asked, floor)
    inverse = 1 / total
    spread = xp.sqrt(inverse**2 @ spectrum.norms[..., None] ** 2 / matrices.design.size)[..., 0]
    return SpectralFactor(
        matrices=matrices,
        vectors=spectrum.vectors,
        inverse=inverse,
        noise_ratios=noise_ratios,
        log_determinant=(_log_product(total) + spectrum.log_volume[..., None]).ravel(),
        rounding=xp.where((asked < floor).any(axis=-1), 1.0, matrices.rounding[..., None] * spread).ravel(),
        spectrum=spectrum,
    )


def _marked(matrices: Matrices) -> Float[Array, "*stack n n"]:
    """Return K off the regressors, with a negative eigenvalue along them, which sorts them first.

    It is as large as K - 1 was before the projection, or that matrix's rounding would tilt the other eigenvectors.
    """
    basis = matrices.design.basis
    return matrices.projected - ((matrices.level + matrices.entry)[..., None, None] * basis) @ basis.T


def _valid(matrices: Matrices, values: Array, norms: Array) -> Array:
    """Return the eigenvalues of K without rounding's negative ones, and NaN if the user's kernel is not a valid one."""
    limit = _INVALID_SHARE * matrices.level + _INVALID_ROUNDINGS * matrices.rounding
    return xp.where(values < -limit[..., None] * norms, np.nan, xp.maximum(values, 0.0))


def _equal_noise(matrices: Matrices) -> _Spectrum:
    regressors = matrices.design.basis.shape[1]
    values, vectors = (part[..., regressors:] for part in eigh(_marked(matrices)))
    ones = np.ones(values.shape)
    return _Spectrum(vectors, _valid(matrices, values, ones), ones, ones, np.zeros(values.shape[:-1]))


def _unequal_noise(matrices: Matrices, shape: Float[Array, " n"]) -> _Spectrum:
    """D may be singular, and K nearly so, so whiten by their sum and then diagonalise K."""
    basis, level = matrices.design.basis, matrices.level
    regressors = basis.shape[1]
    shape = xp.maximum(shape, (matrices.floor / level)[..., None, None])
    # The projection left no variance along the regressors. Any may be put back, since R ignores it.
    noise = project(matrices.design, shape * np.eye(len(basis))) + basis @ basis.T
    white = whitener(matrices.projected + level[..., None, None] * noise)
    values, rotation = (part[..., regressors:] for part in eigh(white.mT @ _marked(matrices) @ white))
    vectors = white @ rotation
    vectors = vectors - basis @ (basis.T @ vectors)
    norms = xp.sum(vectors**2, axis=-2)
    return _Spectrum(
        vectors=vectors,
        signal=_valid(matrices, values, norms),
        noise=(shape @ vectors**2)[..., 0, :],
        norms=norms,
        log_volume=-2 * log_triangle(white) - regressors * xp.log(level),
    )


def _log_product(values: Float[Array, "*rest rank"]) -> Float[Array, "*rest"]:
    """Sum the logarithms along the last axis, taking those of products of four, since XLA's logarithm is slow."""
    quarter = values.shape[-1] // 4
    a, b, c, d = (values[..., k * quarter : (k + 1) * quarter] for k in range(4))
    return xp.log(a * b * c * d + TINY).sum(axis=-1) + xp.log(values[..., 4 * quarter :]).sum(axis=-1)
