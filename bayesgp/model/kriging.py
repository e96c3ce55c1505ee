"""What the data say about a new value or a coefficient, given the lengths and the noise ratio.

Each target starts from its least-squares estimate, whose error is then corrected by the residuals. Results are in
internal units: a shift from that estimate, and a variance to be multiplied by the process variance.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..numerics.arrays import Array
from . import geometry
from .design import Design, Targets
from .factors import Covariance, Factor
from .kernels import correlation


class Kriged(NamedTuple):
    shift: Array  # (ratios, targets)
    variance: Array  # (ratios, targets)


class Errors(NamedTuple):
    """The noise-free errors of the least-squares estimates of some targets."""

    link: Array  # (rank, targets): their covariance with the residual along each of a factor's vectors
    variance: Array  # (targets,)
    ones: Array  # (targets,): their weight on the ones that K - 1 omits


def _errors(design: Design, matrix: Covariance, factor: Factor, regressors: Array, cross: Array | None) -> Errors:
    """The targets are `regressors @ coefficients`, plus the field wherever `cross` (n, targets) holds its K - 1."""
    basis, vectors = design.basis, factor.vectors
    # The absorbed terms change no prediction, but they are part of the coefficients' uncertainty.
    own, side = (matrix.minus_one, matrix.one_sided) if cross is None else (matrix.reduced, matrix.reduced)
    ones = (cross is not None) - regressors @ basis.sum(axis=0)
    if cross is not None and design.has_intercept:
        ones = jnp.zeros_like(ones)  # exactly: rounding here would swamp K - 1 at long lengths
    link = (vectors.T @ jnp.column_stack([design.constant, -side @ basis])) @ jnp.vstack([ones, regressors.T])
    variance = jnp.sum((regressors @ (basis.T @ own @ basis)) * regressors, axis=1) + ones**2
    if cross is not None:
        link += vectors.T @ cross
        variance -= 2 * jnp.sum(regressors.T * (basis.T @ cross), axis=0)
    return Errors(link, variance, ones)


def site_errors(design: Design, log_lengths: Array, matrix: Covariance, factor: Factor, targets: Targets) -> Errors:
    cross = correlation(
        design.kernel, geometry.distances(design.points, targets.points, design.per_axis), log_lengths, design.absorbed
    )
    return _errors(design, matrix, factor, targets.regressors, cross)


def _correct(errors: Errors, matrix: Covariance, factor: Factor, residual: Array, regressors: Array) -> Kriged:
    link, leverage = errors.link, jnp.sum(regressors**2, axis=1)
    variance = errors.variance + factor.noise_ratios[:, None] * leverage - factor.inverse @ link**2
    scores = residual @ factor.vectors
    # Scale the smaller operand: under vmap this product is repeated for each residual.
    few = link.shape[1] < len(factor.inverse)
    shift = factor.inverse @ (scores[:, None] * link) if few else (factor.inverse * scores) @ link
    # A variance below rounding is unknown, but it is not negative.
    floor = matrix.rounding * (leverage + errors.ones**2 / len(residual))
    return Kriged(shift, jnp.maximum(variance, floor))


def krige_coefficients(design: Design, matrix: Covariance, factor: Factor, residual: Array) -> Kriged:
    """Each of the user's coefficients, as a shift from `design.to_user @ data.fitted`."""
    return _correct(_errors(design, matrix, factor, design.to_user, None), matrix, factor, residual, design.to_user)


def krige_basis(design: Design, matrix: Covariance, factor: Factor, residual: Array) -> tuple[Array, Array]:
    """The shift from `data.fitted` and its whole covariance (p, p), at a Cholesky factor's noise ratio."""
    identity = jnp.eye(design.basis.shape[1])
    link, _, ones = _errors(design, matrix, factor, identity, None)
    before = design.basis.T @ matrix.minus_one @ design.basis + jnp.outer(ones, ones) + factor.noise_ratios * identity
    return residual @ factor.vectors @ link, before - link.T @ link


def krige_sites(
    design: Design,
    log_lengths: Array,
    matrix: Covariance,
    factor: Factor,
    residual: Array,
    targets: Targets,
    noise: Array,
) -> Kriged:
    """A new observation at each target, or the latent field, as a shift from `targets.regressors @ data.fitted`."""
    errors = site_errors(design, log_lengths, matrix, factor, targets)
    shift, variance = _correct(errors, matrix, factor, residual, targets.regressors)
    return Kriged(shift, variance + noise * factor.noise_ratios[:, None])


def krige_left_out(factor: Factor, residual: Array, rows: Array) -> tuple[Kriged, Array]:
    """Observations from all the others, as shifts from their values; `rows` are their rows of `factor.vectors`.

    Also returns S² without each of them.
    """
    precision = factor.inverse @ (rows**2).T
    error = (factor.inverse * (residual @ factor.vectors)) @ rows.T / precision
    total = factor.residual_sum(residual)[:, None]
    return Kriged(-error, 1 / precision), jnp.maximum(total - error**2 * precision, 1e-15 * total)
