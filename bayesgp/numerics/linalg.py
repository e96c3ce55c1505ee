"""Factorisations that are safe under `vmap`.

jaxlib splits a batched LAPACK call over the threads that also run the program, and waits for them. Two such calls
at once deadlock a two-core machine. So on a CPU a batch is factorised one matrix at a time, and derivatives use
matrix products alone.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from .arrays import Array

T = TypeVar("T")


def _in_turn(function: Callable[[Array], T], matrix: Array) -> T:
    return (sequential_vmap(function) if jax.default_backend() == "cpu" else function)(matrix)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvectors and rising eigenvalues. There is no derivative: every regular grid has repeated eigenvalues."""
    return _in_turn(lambda matrix: lax.linalg.eigh(matrix, symmetrize_input=False), matrix)


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _change(whitener: Array, tangent: Array) -> Array:
    """L⁻¹ dL, for a change `tangent` in LL'."""
    white = whitener.T @ tangent @ whitener
    return jnp.tril(white) - jnp.diag(jnp.diagonal(white)) / 2


@jax.custom_jvp
def whitener(matrix: Array) -> Array:
    """The upper-triangular V with VV' the inverse of `matrix`: the inverse of its Cholesky factor, transposed."""
    return _in_turn(
        lambda matrix: solve_triangular(_cholesky(matrix), jnp.eye(len(matrix)), lower=True, trans="T"), matrix
    )


@whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vectors = whitener(*primals)
    return vectors, -vectors @ _change(vectors, *tangents).T


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The lower-triangular L with LL' = `matrix`."""
    return _in_turn(_cholesky, matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = cholesky(*primals)
    return lower, lower @ _change(whitener(*primals), *tangents)
