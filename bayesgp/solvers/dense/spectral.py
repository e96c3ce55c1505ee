"""A slice is the eigendecomposition at one value of the lengths, which serves every noise ratio at once."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...model.noise import Scaling
from ...runtime.arrays import EPSILON, TINY, Array, pick, put, row_dots, xp
from ...runtime.linalg import eigh, whitener
from ..information import log_volume, scale_rows, squared_heights
from ..interface import Information
from .factor import DenseFactor
from .matrices import Matrices, project, slope_rounding

# An eigenvalue further below zero than these shares of the level and of the rounding shows an invalid kernel.
_INVALID_SHARE, _INVALID_ROUNDINGS = 1e-6, 100


class _Spectrum(NamedTuple):
    """These vectors lie off the regressors, and make both K and D diagonal."""

    vectors: Float[Array, "n rank"]
    signal: Float[Array, " rank"]  # the diagonal of V'KV
    noise: Float[Array, " rank"]  # of V'DV
    norms: Float[Array, " rank"]  # of V'V
    log_volume: Array | float  # minus the log determinant of V'V


@dataclasses.dataclass(frozen=True)
class SpectralFactor(DenseFactor):
    spectrum: _Spectrum

    def information(self, scaling: Scaling, any_ratio: bool = True) -> Information:
        """This takes one or two lengths. Of the whitened derivatives, only theirs are not diagonal."""
        inverse, ratios = self.inverse, self.noise_ratios[:, None]
        signal_is_smaller = ratios >= self.matrices.level
        shares = xp.hstack([1.0 * signal_is_smaller, ratios * ~signal_is_smaller])
        smaller = inverse * (shares @ xp.stack([self.spectrum.signal, self.spectrum.noise]))
        rows, slopes = (
            scale_rows(scaling, np.ones((1, inverse.shape[1])), smaller, signal_is_smaller),
            self.matrices.slopes(),
        )
        return self._for_one_length(rows, slopes[0]) if len(slopes) == 1 else self._for_two_lengths(rows, slopes)

    def _for_one_length(self, rows: list[Array], slope: Float[Array, "n n"]) -> Information:
        diagonal, rest = self._whitened(slope)
        *scales, on_diagonal = squared_heights([*rows, diagonal])
        length = on_diagonal + self._product(rest, rest)
        return Information(log_volume([*scales, length]), (self.matrices.floor * self._mean_inverse) ** 2 / length)

    def _for_two_lengths(self, rows: list[Array], slopes: Float[Array, "2 n n"]) -> Information:
        """Along the ridge the slopes nearly cancel once whitened, so their sum takes the larger one's place."""
        roundings = slope_rounding(slopes)
        (first, first_rest), (second, second_rest) = map(
            self._whitened, (slopes.sum(axis=0), pick(slopes, roundings.argmin()))
        )
        # Two more entries in each row stand for all that lies off the diagonal.
        along, whole = xp.sqrt(self._product(first_rest, first_rest) + TINY), self._product(second_rest, second_rest)
        shared = self._product(first_rest, second_rest) / along
        across = xp.sqrt(xp.maximum(whole - shared**2, 0.0))
        padded = [xp.pad(row, ((0, 0), (0, 2))) for row in rows]
        lengths = [xp.column_stack([first, along, 0 * along]), xp.column_stack([second, shared, across])]
        *_, of_sum, of_smaller = heights = squared_heights([*padded, *lengths])
        inflation = self._mean_inverse**2 * (roundings.sum() ** 2 / of_sum + roundings.min() ** 2 / of_smaller)
        return Information(log_volume(heights), inflation + EPSILON * whole / of_smaller)

    def _whitened(self, slope: Float[Array, "n n"]) -> tuple[Float[Array, "ratios rank"], Float[Array, "rank rank"]]:
        """Return a whitened slope's diagonal at each noise ratio, and the rest in the eigenvectors' coordinates."""
        turned = self.vectors.T @ (slope @ self.vectors)
        return self.inverse * xp.diagonal(turned), put(turned, np.diag_indices(len(turned)), 0.0)

    def _product(self, first: Float[Array, "rank rank"], second: Float[Array, "rank rank"]) -> Float[Array, " ratios"]:
        """Return the dot product of two such rests, once whitened."""
        return row_dots(self.inverse @ (first * second), self.inverse)

    @property
    def _mean_inverse(self) -> Float[Array, " ratios"]:
        return self.inverse @ self.spectrum.norms / len(self.spectrum.norms)


def spectral_factor(matrices: Matrices, noise_ratios: Float[Array, " ratios"]) -> SpectralFactor:
    shape = matrices.design.noise_shape
    spectrum = _equal_noise(matrices) if shape is None else _unequal_noise(matrices, shape)
    asked = xp.column_stack([xp.ones_like(noise_ratios), noise_ratios]) @ xp.stack([spectrum.signal, spectrum.noise])
    floor = matrices.floor * spectrum.norms
    total = xp.maximum(asked, floor)
    inverse = 1 / total
    rounding = matrices.rounding * xp.sqrt(inverse**2 @ spectrum.norms**2 / matrices.design.size)
    return SpectralFactor(
        matrices=matrices,
        vectors=spectrum.vectors,
        inverse=inverse,
        noise_ratios=noise_ratios,
        log_determinant=_log_product(total) + spectrum.log_volume,
        rounding=xp.where((asked < floor).any(axis=1), 1.0, rounding),
        spectrum=spectrum,
    )


def _marked(matrices: Matrices) -> Float[Array, "n n"]:
    """Return K off the regressors, with a negative eigenvalue along them, which sorts them first.

    It is as large as K - 1 was before the projection, or that matrix's rounding would tilt the other eigenvectors.
    """
    basis = matrices.design.basis
    return matrices.projected - ((matrices.level + matrices.entry) * basis) @ basis.T


def _valid(matrices: Matrices, values: Array, norms: Array) -> Array:
    """Return the eigenvalues of K without rounding's negative ones, and NaN if the user's kernel is not a valid one."""
    limit = _INVALID_SHARE * matrices.level + _INVALID_ROUNDINGS * matrices.rounding
    return xp.where(values < -limit * norms, np.nan, xp.maximum(values, 0.0))


def _equal_noise(matrices: Matrices) -> _Spectrum:
    regressors, ones = matrices.design.basis.shape[1], np.ones(matrices.design.freedom)
    values, vectors = eigh(_marked(matrices))
    return _Spectrum(vectors[:, regressors:], _valid(matrices, values[regressors:], ones), ones, ones, 0.0)


def _unequal_noise(matrices: Matrices, shape: Float[Array, " n"]) -> _Spectrum:
    """D may be singular, and K nearly so, so whiten by their sum and then diagonalise K."""
    basis, level = matrices.design.basis, matrices.level
    regressors = basis.shape[1]
    shape = xp.maximum(shape, matrices.floor / level)
    # The projection left no variance along the regressors. Any may be put back, since R ignores it.
    white = whitener(matrices.projected + level * (project(matrices.design, xp.diag(shape)) + basis @ basis.T))
    values, rotation = eigh(white.T @ _marked(matrices) @ white)
    vectors = white @ rotation[:, regressors:]
    vectors = vectors - basis @ (basis.T @ vectors)
    norms = xp.sum(vectors**2, axis=0)
    return _Spectrum(
        vectors=vectors,
        signal=_valid(matrices, values[regressors:], norms),
        noise=shape @ vectors**2,
        norms=norms,
        log_volume=-2 * xp.log(xp.diagonal(white)).sum() - regressors * xp.log(level),
    )


def _log_product(values: Float[Array, "ratios rank"]) -> Float[Array, " ratios"]:
    """Sum the logarithms along the last axis, taking those of products of four, since XLA's logarithm is slow."""
    quarter = values.shape[1] // 4
    a, b, c, d = (values[:, k * quarter : (k + 1) * quarter] for k in range(4))
    return xp.log(a * b * c * d + TINY).sum(axis=1) + xp.log(values[:, 4 * quarter :]).sum(axis=1)
