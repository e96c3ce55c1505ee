"""The log likelihood, the log prior, their sum, and the Gaussian density of `y`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..numerics.arrays import Array, frozen, has_tracer
from ..numerics.linalg import whitener
from ..numerics.tracing import compiled, float64
from .checks import check_data
from .design import Data, Design, split
from .factors import Covariance, Factor, cholesky_factor, covariance
from .model import Model, Params, design_of, read_params, read_u, read_y
from .prior import cholesky_log_prior


def integrated_likelihood(freedom: Array, log_determinant: Array, log_residual: Array) -> Array:
    """The log likelihood with the coefficients and the variance integrated out, in internal units."""
    return -(log_determinant + freedom * log_residual) / 2


def likelihood_offset(design: Design, data: Data) -> Array:
    """What the user's units of the regressors and of `y` add to the log likelihood."""
    return jnp.log(jnp.abs(jnp.diagonal(design.to_user))).sum() - design.freedom * jnp.log(data.scale)


class Node(NamedTuple):
    """The posterior at one point, in internal units."""

    log_likelihood: Array
    log_prior: Array
    log_residual: Array  # log S²
    blur: Array  # how far rounding may have raised the log prior


def evaluate_node(
    design: Design, residual: Array, log_lengths: Array, matrix: Covariance, factor: Factor, any_ratio: bool = True
) -> Node:
    log_residual = jnp.log(factor.residual_sum(residual)[0])
    likelihood = integrated_likelihood(design.freedom, factor.log_determinant[0], log_residual)
    prior, blur = cholesky_log_prior(design, log_lengths, matrix, factor, any_ratio)
    return Node(likelihood, prior, log_residual, blur)


def _at(design: Design, data: Data, u: Array) -> Node:
    inner = u - design.log_units
    matrix = covariance(design, inner[:-1])
    node = evaluate_node(design, data.residual, inner[:-1], matrix, cholesky_factor(design, matrix, jnp.exp(inner[-1])))
    return node._replace(log_likelihood=node.log_likelihood + likelihood_offset(design, data))


_log_likelihood = compiled(lambda design, data, u: _at(design, data, u).log_likelihood)
_log_prior = compiled(lambda design, u: _at(design, split(design, jnp.zeros(design.size)), u).log_prior)
_log_posterior = compiled(lambda design, data, u: sum(_at(design, data, u)[:2]))


def observe(model: Model, y: Any) -> tuple[Design, Data]:
    """The design and the data, checked. Traced data that have no posterior become NaN."""
    design = design_of(model)
    values = read_y(model, y)
    data = split(design, values)
    valid = check_data(model, *frozen((design, values, data)))
    if has_tracer(valid):
        data = jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1.0, jnp.nan), data)
    return design, data


@float64
def log_likelihood(model: Model, y: Any, u: Any) -> Array:
    """-½ log det G - ½ log det X'G⁻¹X - ½ (n - p) log S², a scalar in the user's units.

    `y` is (n,), and `u` is `[log length..., log noise_ratio]`. The coefficients and the variance are integrated out.
    """
    return _log_likelihood(*observe(model, y), read_u(model, u))


@float64
def log_prior(model: Model, u: Any) -> Array:
    """The unnormalised log reference prior, a scalar: a density in `u = [log length..., log noise_ratio]`."""
    return _log_prior(design_of(model), read_u(model, u))


@float64
def log_posterior(model: Model, y: Any, u: Any) -> Array:
    """`log_likelihood + log_prior`, a scalar: the unnormalised log posterior density of `u`, given `y` (n,)."""
    return _log_posterior(*observe(model, y), read_u(model, u))


def mean_at(design: Design, regressors: Array, coefficients: Array) -> Array:
    """The trend at rows of `regressors`, which are in the coordinates of the design's basis."""
    if not coefficients.size:
        return jnp.zeros(len(regressors))
    return regressors @ jax.scipy.linalg.solve_triangular(design.to_user, coefficients)


def covariance_at(design: Design, params: Params) -> tuple[Array, Covariance]:
    """The internal log lengths, and the correlations with no regressors removed."""
    log_lengths = jnp.log(params.length / design.frame.unit)
    return log_lengths, covariance(design.without_regressors(), log_lengths)


def whiten(full: Array, noise_ratio: Array, columns: Array) -> tuple[Array, Array]:
    """L⁻¹ `columns` and log det G, where G = LL' is the correlation matrix `full` plus noise."""
    vectors = whitener(full + noise_ratio * jnp.eye(len(full)))
    return vectors.T @ columns, -2 * jnp.log(jnp.diagonal(vectors)).sum()


@float64
def log_density(model: Model, y: Any, params: Params) -> Array:
    """The normalised Gaussian log density of `y` (n,) at `params`, a scalar."""
    return _log_density(design_of(model), read_y(model, y), read_params(model, params))


@compiled
def _log_density(design: Design, y: Array, params: Params) -> Array:
    deviation = y - mean_at(design, design.basis, params.coefficients)
    white, log_determinant = whiten(covariance_at(design, params)[1].projected, params.noise_ratio, deviation)
    constant = design.size * jnp.log(2 * math.pi * params.variance)
    return -(constant + log_determinant + white @ white / params.variance) / 2
