"""Appendix A: the gradient and the Hessian of the log posterior, by hand, for any number of parameters.

Write R = VV' from the Cholesky and QR factors, and call V'MV the whitened M. Since dR = -R (dG) R, every term is a
trace of whitened derivatives of G. Derivatives are in the log parameters, so the chain rule and the Jacobian are
already in them. Only the scalar kernel is differentiated automatically.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ..numerics.arrays import Array
from ..numerics.tracing import compiled, float64
from .densities import evaluate_node, likelihood_offset, observe
from .design import Data, Design
from .factors import cholesky_factor, covariance
from .kernels import correlation_derivatives
from .model import Model, read_u


class Derivatives(NamedTuple):
    """The `value`, `gradient` (k,) and `hessian` (k, k) of `log_posterior`."""

    value: Array
    gradient: Array
    hessian: Array


@float64
def posterior_derivatives(model: Model, y: Any, u: Any) -> Derivatives:
    """The value, gradient and Hessian of `log_posterior(model, y, u)` in `u` (k,), by the paper's Appendix A."""
    return _in_user_units(*observe(model, y), read_u(model, u))


@compiled
def _in_user_units(design: Design, data: Data, u: Array) -> Derivatives:
    found = derivatives(design, data.residual, u - design.log_units)
    return found._replace(value=found.value + likelihood_offset(design, data))


def _covariance_derivatives(design: Design, u: Array, order: int) -> tuple[Array, np.ndarray]:
    """The distinct derivatives of G of this order, and for each tuple of parameters which of them it is."""
    size = len(u)
    lengths = list(itertools.combinations_with_replacement(range(size - 1), order))
    orders = np.array([np.bincount(term, minlength=size - 1) for term in lengths])
    identity = jnp.eye(design.size)
    matrices = [
        *correlation_derivatives(design.kernel, design.distances, u[:-1], orders, design.absorbed),
        jnp.exp(u[-1]) * identity,
    ]
    # A derivative in both a length and the noise ratio is zero; it gets the index after the last.
    known = {term: k for k, term in enumerate([*lengths, (size - 1,) * order])}
    index = [known.get(tuple(sorted(term)), len(known)) for term in itertools.product(range(size), repeat=order)]
    return jnp.stack(matrices), np.reshape(index, (size,) * order)


def _traces(left: Array, right: Array) -> Array:
    """tr(AB') for each A in `left` and each B in `right`."""
    return jnp.tensordot(left, right, ((-2, -1), (-2, -1)))


def _expand(values: Array, index: np.ndarray) -> Array:
    """From the distinct derivatives, along the first axis, to every tuple of parameters."""
    return jnp.concatenate([values, jnp.zeros_like(values[:1])])[index]


def derivatives(design: Design, residual: Array, u: Array) -> Derivatives:
    """In internal units."""
    matrix = covariance(design, u[:-1])
    factor = cholesky_factor(design, matrix, jnp.exp(u[-1]))
    node, vectors, freedom = evaluate_node(design, residual, u[:-1], matrix, factor), factor.vectors, design.freedom
    (first, _), (second, pairs), (third, triples) = (_covariance_derivatives(design, u, order) for order in (1, 2, 3))
    first, second = vectors.T @ first @ vectors, _expand(vectors.T @ second @ vectors, pairs)

    # The likelihood: -(log det G + log det A) / 2 - (n - p) / 2 log S², with `scores` scaled so that S² is one.
    scores = residual @ vectors * jnp.exp(-node.log_residual / 2)
    moved = first @ scores
    slope = moved @ scores
    gradient = (freedom * slope - jnp.trace(first, axis1=1, axis2=2)) / 2
    hessian = (_traces(first, first) - jnp.trace(second, axis1=2, axis2=3)) / 2
    hessian += freedom * (second @ scores @ scores - 2 * moved @ moved.T + jnp.outer(slope, slope)) / 2

    # The prior: the information matrix holds the traces of products of G itself and of its first derivatives. A
    # constant change of basis only shifts its log determinant, so take the one that makes it the identity here.
    rows = jnp.concatenate([factor.whitened_identity[None], first])
    triangle = jnp.linalg.qr(rows.reshape(len(rows), -1).T, mode="r")
    mix = solve_triangular(triangle, jnp.eye(len(rows))).T
    rows, row_slopes = jnp.tensordot(mix, rows, 1), jnp.tensordot(mix, jnp.concatenate([first[None], second]), 1)
    turned = first[None] @ rows[:, None]  # axes: row, parameter
    change = row_slopes - turned  # the derivative of R times the row
    half = _traces(change, rows).transpose(1, 0, 2)
    information_slope = half + half.transpose(0, 2, 1)

    # The trace of the information's second derivative, term by term. Third derivatives of G occur in one term
    # only, where whitening moves to the other factor.
    unwhitened = vectors @ jnp.tensordot(mix[:, 1:].T, rows, 1) @ vectors.T
    curvature = _traces(second, jnp.tensordot(mix[:, 0], rows, 1) - jnp.sum(rows @ rows, axis=0))
    curvature += jnp.einsum("asta->st", _expand(_traces(third, unwhitened), triples))
    curvature += jnp.einsum("asij,atji->st", change, change)
    cross = jnp.einsum("asij,atij->st", turned, change)
    curvature -= cross + cross.T

    gradient += jnp.trace(half, axis1=1, axis2=2)
    hessian += curvature - _traces(information_slope, information_slope) / 2
    return Derivatives(node.log_likelihood + node.log_prior, gradient, (hessian + hessian.T) / 2)
