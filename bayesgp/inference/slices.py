"""One slice of the posterior: everything the spectral engine needs at one length, for all noise ratios."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model.densities import integrated_likelihood
from ..model.design import Design
from ..model.domain import noise_range
from ..model.factors import covariance, spectral_factor
from ..model.kriging import krige_coefficients, krige_left_out
from ..model.prior import spectral_log_prior
from ..numerics.arrays import Array
from ..posterior.result import student_terms


def noise_grid(design: Design) -> np.ndarray:
    """The values of w = log(noise ratio / level) that all slices share.

    The information on w is at most (n - p) / 8, so this step resolves any conditional distribution.
    """
    lower, upper = noise_range(design.size)
    step = min(0.42, 1.4 * math.sqrt(8 / design.freedom))
    return np.linspace(lower, upper, math.ceil((upper - lower) / step) + 1)


class Slice(NamedTuple):
    """Each quantity is smooth in the log length at fixed w, so it can be interpolated between slices.

    They are packed into two arrays, since under `vmap` each array stored costs a loop over the batch.
    """

    tables: Array  # (2 + 2 p, w): the log density, log S² + log level, each coefficient's score and its log width
    scalars: Array  # (3,)

    @staticmethod
    def blank(design: Design) -> "Slice":
        return Slice(np.zeros((2 + 2 * design.basis.shape[1], len(noise_grid(design)))), np.zeros(3))

    @property
    def log_density(self) -> Array:
        return self.tables[..., 0, :]

    @property
    def log_mass(self) -> Array:
        """The log of the density's sum over w."""
        return self.scalars[..., 0]

    @property
    def log_level(self) -> Array:
        return self.scalars[..., 1]

    @property
    def rounding(self) -> Array:
        """How far rounding may have moved the log density, where the mass is."""
        return self.scalars[..., 2]


def evaluate_slice(design: Design, residual: Array, left_out: Array | None, log_length: Array) -> Slice:
    """With `left_out`, the likelihood omits that observation while the prior stays that of the whole design."""
    log_lengths = log_length[None]
    matrix = covariance(design, log_lengths)
    factor, values = spectral_factor(design, matrix, matrix.level * np.exp(noise_grid(design)))
    residual_sum = factor.residual_sum(residual)
    log_residual = jnp.log(residual_sum)
    if left_out is None:
        likelihood = integrated_likelihood(design.freedom, factor.log_determinant, log_residual)
    else:
        kriged, rest = krige_left_out(factor, residual, factor.vectors[left_out][None])
        log_determinant = factor.log_determinant - jnp.log(kriged.variance[:, 0])
        likelihood = integrated_likelihood(design.freedom - 1, log_determinant, jnp.log(rest[:, 0]))
    prior, blur = spectral_log_prior(design, log_lengths, matrix, factor, values)
    log_density = likelihood + prior
    kriged = krige_coefficients(design, matrix, factor, residual)
    shift, width = student_terms(kriged, residual_sum[:, None], design.freedom)
    blur = jnp.minimum(blur + matrix.rounding * jnp.sqrt(jnp.sum(factor.inverse**2, axis=1) / design.size), 1.0)
    log_level = jnp.log(matrix.level)
    log_mass = jax.nn.logsumexp(log_density)
    # A coefficient's shift can grow without bound along the ridge, but not its ratio to the width.
    tables = jnp.vstack([log_density, log_residual + log_level, (shift / width).T, jnp.log(width).T])
    return Slice(tables, jnp.stack([log_mass, log_level, jnp.exp(log_density - log_mass) @ blur]))
