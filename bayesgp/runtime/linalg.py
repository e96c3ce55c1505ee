"""Every LAPACK call that JAX may trace. A matrix that cannot be factorised gives NaN, in NumPy as in JAX.

jaxlib 0.10 splits a batched LAPACK call of about 200,000 flops over the threads that also run the program, and waits
for them. Two such calls at once deadlock a two-core machine, however small each matrix is. So on a CPU a batch is
factorised one matrix at a time, and derivatives use matrix products alone. Leading axes are a batch.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float
from scipy.linalg import cython_blas, cython_lapack

from .arrays import Array, has_tracer, stack_trees, xp
from .boundary import with_own_settings
from .tracing import in_turn_on_a_cpu

T = TypeVar("T")


def _routine(capsule: object, *arguments: type) -> Callable[..., None]:
    """Return one of SciPy's routines as a call that releases the GIL. Threads would queue behind its usual wrapper."""
    held = ctypes.py_object(capsule)
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p)(("PyCapsule_GetName", ctypes.pythonapi))(held)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyCapsule_GetPointer", ctypes.pythonapi))(held, name)
    return ctypes.CFUNCTYPE(None, *arguments)(address)


# A library with integers of 32 bits takes the first half of each.
_flag, _integer, _floats = ctypes.c_char_p, ctypes.POINTER(ctypes.c_int64), ctypes.c_void_p
_matrix = _floats, _integer
_dtrtri = _routine(cython_lapack.__pyx_capi__["dtrtri"], _flag, _flag, _integer, *_matrix, _integer)
_dtrsm = _routine(cython_blas.__pyx_capi__["dtrsm"], *[_flag] * 4, _integer, _integer, _floats, *_matrix, *_matrix)


class Eigen(NamedTuple):
    values: Float[Array, "*batch n"]  # rising
    vectors: Float[Array, "*batch n n"]


class Orthogonal(NamedTuple):
    """A thin QR decomposition."""

    basis: Float[Array, "*batch n p"]
    triangle: Float[Array, "*batch p p"]


class Singular(NamedTuple):
    """The left half of a thin singular value decomposition."""

    vectors: Float[Array, "*batch n p"]
    values: Float[Array, "*batch p"]


def _guarded(function: Callable[[jax.Array], T]) -> Callable[[Array], T]:
    """Make `function` take a batch one matrix at a time if the program is compiled for a CPU."""
    return in_turn_on_a_cpu(with_own_settings(function))


def _apply(concrete: Callable[[np.ndarray], T], traced: Callable[[Array], T], matrix: Array) -> T:
    if has_tracer(matrix):
        for _ in matrix.shape[:-2]:
            traced = jax.vmap(traced)
        return traced(matrix)
    try:
        return concrete(np.asarray(matrix))
    except np.linalg.LinAlgError:
        if matrix.ndim > 2:  # one failure must not spoil the rest
            return stack_trees([_apply(concrete, traced, single) for single in matrix])
        return jax.tree.map(lambda leaf: leaf * np.nan, concrete(np.eye(*matrix.shape)))


def eigh(matrix: Float[Array, "*batch n n"]) -> Eigen:
    """Diagonalise a matrix from its lower triangle. There is no derivative: regular grids have repeated eigenvalues."""
    return _apply(lambda matrix: Eigen(*np.linalg.eigh(matrix)), _eigh, matrix)


@_guarded
def _eigh(matrix: jax.Array) -> Eigen:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return Eigen(values, vectors)


def svd(matrix: Float[Array, "*batch n p"]) -> Singular:
    """Take the left half of a thin singular value decomposition. There is no derivative."""
    return _apply(lambda matrix: Singular(*np.linalg.svd(matrix, full_matrices=False)[:2]), _svd, matrix)


@_guarded
def _svd(matrix: Array) -> Singular:
    return Singular(*jnp.linalg.svd(matrix, full_matrices=False)[:2])


def log_triangle(triangle: Float[Array, "*stack n n"]) -> Float[Array, "*stack"]:
    """Return the logarithm of the size of a triangular matrix's determinant."""
    return xp.log(xp.abs(xp.diagonal(triangle, axis1=-2, axis2=-1))).sum(axis=-1)


def invert_triangle(upper: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Invert an upper-triangular matrix."""
    return _apply(_invert_in_numpy, _invert, upper) if upper.size else upper


def _invert_in_numpy(upper: np.ndarray) -> Array:
    # LAPACK's inverse is accurate from the left only, and whitening needs L⁻¹L = I. It reads by columns, so it sees L.
    inverse = np.array(upper, float, order="C")
    order, failed = ctypes.c_int64(upper.shape[-1]), ctypes.c_int64()
    for single in inverse.reshape(-1, *upper.shape[-2:]):
        _dtrtri(b"L", b"N", order, single.ctypes.data, order, failed)
        if failed:
            single.fill(np.nan)
    return inverse


@jax.custom_jvp
@_guarded
def _invert(upper: Array) -> Array:
    return lax.linalg.triangular_solve(upper, jnp.eye(len(upper)), left_side=True, lower=False)


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    return inverse, -inverse @ jnp.triu(*tangents) @ inverse


def solve_lower(lower: Float[Array, "n n"], values: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Multiply `values` by L⁻¹."""
    if has_tracer(lower, values):
        return _solve(lower, values)
    # BLAS reads by columns, so it sees both transposed, and solves from the right.
    lower, solution = np.ascontiguousarray(lower, float), np.array(values, float, order="C")
    if solution.size:
        (order, columns), one = map(ctypes.c_int64, solution.shape), ctypes.byref(ctypes.c_double(1.0))
        _dtrsm(b"R", b"U", b"N", b"N", columns, order, one, lower.ctypes.data, order, solution.ctypes.data, columns)
    return solution


@custom_vmap
def _solve_in_turn(lower: jax.Array, values: jax.Array) -> jax.Array:
    # From the right, LAPACK takes the values as they lie in memory.
    return lax.linalg.triangular_solve(lower, values.T, left_side=False, lower=True, transpose_a=True).T


@_solve_in_turn.def_vmap
def _solve_batch(size: int, batched: list[bool], lower: jax.Array, values: jax.Array) -> tuple[jax.Array, bool]:
    if not batched[0]:  # the batch is just more columns
        columns = _solve_in_turn(lower, values.swapaxes(0, 1).reshape(len(lower), size * values.shape[2]))
        return columns.reshape(len(lower), size, values.shape[2]).swapaxes(0, 1), True
    pair = lower, jnp.broadcast_to(values, (size, *values.shape[-2:]))
    return lax.platform_dependent(
        pair,
        cpu=functools.partial(lax.map, lambda one: _solve_in_turn(*one)),
        default=lambda all: lax.linalg.triangular_solve(*all, left_side=True, lower=True),
    ), True


_solve = jax.custom_jvp(lambda lower, values: _solve_in_turn(lower, values))


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    solution = _solve(*primals)
    return solution, _invert(primals[0].T).T @ (tangents[1] - jnp.tril(tangents[0]) @ solution)


def cholesky(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Return the lower-triangular L with LL' = `matrix`."""
    return _apply(np.linalg.cholesky, _cholesky, matrix)


@jax.custom_jvp
@_guarded
def _cholesky(matrix: jax.Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = _cholesky(*primals)
    return lower, lower @ _relative_change(_invert(lower.T), *tangents)


def _relative_change(whitener: Array, tangent: Array) -> Array:
    """Return L⁻¹ dL, for a change `tangent` in LL'."""
    white = whitener.T @ tangent @ whitener
    return jnp.tril(white) - jnp.diag(jnp.diagonal(white)) / 2


def whitener(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Return the upper-triangular V with VV' the inverse of `matrix`. It is the transposed inverse Cholesky factor."""
    if not matrix.size:
        return matrix
    return _apply(lambda matrix: _invert_in_numpy(np.linalg.cholesky(matrix).mT), _whitener, matrix)


@jax.custom_jvp
@_guarded
def _whitener(matrix: jax.Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(lower, jnp.eye(len(lower)), left_side=True, lower=True, transpose_a=True)


@_whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vectors = _whitener(*primals)
    return vectors, -vectors @ _relative_change(vectors, *tangents).T


def qr(matrix: Float[Array, "*batch n p"]) -> Orthogonal:
    """Take the thin QR decomposition of a matrix with at least as many rows as columns."""
    if not matrix.size:
        return Orthogonal(matrix, matrix[..., :0, :])
    return _apply(lambda matrix: Orthogonal(*np.linalg.qr(matrix)), _qr, matrix)


def qr_triangle(matrix: Float[Array, "*batch n p"]) -> Float[Array, "*batch p p"]:
    """Return the triangle of `qr` alone, at half the cost."""
    return _apply(
        lambda matrix: np.asarray(np.linalg.qr(matrix, mode="r")), lambda matrix: _qr(matrix).triangle, matrix
    )


@jax.custom_jvp
@_guarded
def _qr(matrix: Array) -> Orthogonal:
    return Orthogonal(*jnp.linalg.qr(matrix))


@_qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Orthogonal, Orthogonal]:
    basis, triangle = found = _qr(*primals)
    moved = tangents[0] @ _invert(triangle)
    within = basis.T @ moved
    # Within the basis, the change is a rotation, which is antisymmetric, plus an upper triangle.
    below = jnp.tril(within, -1)
    upper = within - (below - below.T)
    return found, Orthogonal(moved - basis @ upper, upper @ triangle)
