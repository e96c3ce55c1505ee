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
    """Each field is smooth in the log length at fixed w, so it can be interpolated between slices."""

    log_density: Array  # (w,)
    log_residual: Array  # (w,): log S² + log level
    coefficient_ratio: Array  # (w, p): the shift of each coefficient over its width
    coefficient_log_width: Array  # (w, p)
    log_level: Array
    rounding: Array  # how far rounding may have moved the log density, where the mass is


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
    rounding = jax.nn.softmax(log_density) @ blur
    return Slice(log_density, log_residual + log_level, shift / width, jnp.log(width), log_level, rounding)
