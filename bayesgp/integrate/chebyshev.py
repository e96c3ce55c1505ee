"""Hierarchical polynomials on nested Chebyshev-Lobatto points in [-1, 1], and interpolants made of their products.

Level 0 has the centre and level i has 2^i + 1 points. Points are numbered in the order in which levels add them.
Each has one basis function: the Lagrange polynomial of the level that added it.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev

from ..runtime.arrays import Array, Count, pick, totals, xp
from ..runtime.linalg import solve_lower
from ..runtime.tracing import compiled, repeat

TOP_LEVEL = 7  # every evaluation pays for all SIZE basis functions, and one more level would double them
SIZE = 2**TOP_LEVEL + 1  # points in all
ADDED = np.array([1, 2, *(2 ** np.arange(1, TOP_LEVEL))])  # points that each level adds
FIRST = np.cumsum(ADDED) - ADDED  # the number of the first of them

_BLOCK = 256  # nodes at a time, so that a block's matrix stays in the cache; the budget of nodes is a multiple of this


class Hierarchy(NamedTuple):
    points: Float[np.ndarray, " SIZE"]
    coefficients: Float[np.ndarray, "SIZE SIZE"]  # each row is a basis function, as a Chebyshev series
    integrals: Float[np.ndarray, " SIZE"]  # of each basis function over [-1, 1]


@functools.cache
def hierarchy() -> Hierarchy:
    """Return the points and basis functions of every level."""
    # After the centre and the ends, each level's points lie halfway, in angle, between all earlier ones.
    halfway = [-np.cos(np.pi * (2 * np.arange(count) + 1) / (2 * count)) for count in ADDED[2:]]
    points = np.concatenate([[0.0, -1.0, 1.0], *halfway])
    coefficients = np.zeros((SIZE, SIZE))
    for first, stop in zip(FIRST, FIRST + ADDED, strict=True):
        # The columns of the inverse Vandermonde matrix are the level's Lagrange polynomials.
        lagrange = np.linalg.inv(chebyshev.chebvander(points[:stop], stop - 1)).T
        coefficients[first:stop, :stop] = lagrange[first:]
    # The integral of T_k is 2 / (1 - k²) for even k, and zero for odd k.
    even_degrees = np.arange(0, SIZE, 2)
    integrals = coefficients[:, ::2] @ (2 / (1 - even_degrees**2))
    return Hierarchy(points, coefficients, integrals)


def _basis(x: Float[Array, "*batch points"]) -> Float[Array, "*batch SIZE points"]:
    """Evaluate every basis function at `x`, from the Chebyshev polynomials."""
    first = xp.clip(x[..., None, :], -1.0, 1.0)
    polynomials = xp.concatenate([xp.ones_like(first), first], axis=-2)
    for _ in range(TOP_LEVEL):  # T(m + k) = 2 T(m) T(k) - T(m - k) doubles the degree, far sooner than cosines would
        higher = 2 * polynomials[..., -1:, :] * polynomials[..., 1:, :] - polynomials[..., -2::-1, :]
        polynomials = xp.concatenate([polynomials, higher], axis=-2)
    return hierarchy().coefficients @ polynomials


class Interpolant(NamedTuple):
    """The function f(x) = Σ_i surpluses[i] · φ_i(x), as a sparse grid builds it.

    φ_i is the product over k of basis function `numbers[i, k]` at x_k. It is one at node i, and zero at every earlier
    node. Rows from `count` on are unused, with a surplus of zero.
    """

    numbers: Int[Array, "budget d"]  # each node's point along each axis
    surpluses: Float[Array, "budget channels"]  # each node's value, less what the earlier nodes give there
    count: Array  # type: ignore[assignment]  # hides tuple.count

    @property
    def nodes(self) -> Float[Array, "budget d"]:
        return pick(hierarchy().points, self.numbers)

    @property
    def basis_integrals(self) -> Float[Array, " budget"]:
        """The integral of each φ_i over the cube."""
        return pick(hierarchy().integrals, self.numbers).prod(axis=1)

    def integral(self) -> Float[Array, " channels"]:
        """Integrate each channel over the cube."""
        return self.basis_integrals @ self.surpluses

    def __call__(self, points: Float[Array, "k d"], count: Count | None = None) -> Float[Array, "k channels"]:
        """Return the values at scattered `points`, or at the first `count` of them."""
        padded = xp.pad(points, ((0, -len(points) % _BLOCK), (0, 0)))
        needed = xp.asarray(len(points) if count is None else count)  # a Python number would compile for each value
        return _evaluate(self, padded, needed)[: len(points)]

    def on_grid(self, axes: list[Array], channel: int) -> Array:
        """Evaluate one channel on the product of `axes`. It forms all SIZE^d coefficients, so d must be small."""
        dimension = len(axes)
        coefficients = totals(self._flat_numbers, self.surpluses[:, channel], SIZE**dimension)
        values = coefficients.reshape((SIZE,) * dimension)
        for x in axes:  # each contracts the first axis and appends its own, so they end in order
            values = xp.tensordot(values, _basis(x), (0, 0))
        return values

    def moments(self, axes: list[Array], mass: Array) -> Float[Array, " budget"]:
        """Return Σ_x φ_i(x) · mass(x) for each node i, where `mass` is given on the product of `axes`."""
        for x in axes:
            mass = xp.tensordot(mass, _basis(x), (0, 1))
        return pick(mass.ravel(), self._flat_numbers)

    def weights(self, moments: Float[Array, " budget"]) -> Float[Array, " budget"]:
        """Return quadrature weights for the values at the nodes: the w with Σ_j φ_i(node j) · w_j = moments[i]."""
        return _solve_for_weights(self, moments)

    @property
    def _flat_numbers(self) -> Int[Array, " budget"]:
        """Each node's place in the flattened array of all SIZE^d products."""
        first, *others = self.numbers.T
        return functools.reduce(lambda flat, column: flat * SIZE + column, others, first)


def _products(tables: Float[Array, "d SIZE points"], numbers: Int[Array, "nodes d"]) -> Float[Array, "nodes points"]:
    """Return φ_i for the nodes with these `numbers`, from `tables` of the basis along each axis."""
    factors = (pick(table, column) for table, column in zip(tables, numbers.T, strict=True))
    return functools.reduce(operator.mul, factors)


def _blocks_for(count: Array) -> Array:
    return (count + _BLOCK - 1) // _BLOCK


def _block(array: Array, index: Count) -> Array:
    return lax.dynamic_slice_in_dim(array, index * _BLOCK, _BLOCK)


def _with_block(array: Array, index: Count, block: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, block, index * _BLOCK, axis=0)


@compiled
def _evaluate(interpolant: Interpolant, points: Float[Array, "k d"], count: Array) -> Float[Array, "k channels"]:
    """Evaluate each block of nodes at each block of points, skipping the unused blocks of both."""
    channels = interpolant.surpluses.shape[1]

    def fill_block(j: Count, values: Array) -> Array:
        tables = _basis(_block(points, j).T)

        def add_nodes(i: Count, total: Array) -> Array:
            products = _products(tables, _block(interpolant.numbers, i))
            return total + _block(interpolant.surpluses, i).T @ products

        zeros: Array = jnp.zeros((channels, _BLOCK))
        total = repeat(_blocks_for(interpolant.count), add_nodes, zeros)
        return _with_block(values, j, total.T)

    blank: Array = jnp.zeros((len(points), channels))
    return repeat(_blocks_for(count), fill_block, blank)


@compiled
def _solve_for_weights(interpolant: Interpolant, moments: Float[Array, " budget"]) -> Float[Array, " budget"]:
    """Substitute back by blocks, since the matrix φ_i(node j) is upper triangular.

    One array holds the weights of the blocks that are solved, and what remains of the moments of the others.
    """
    used = jnp.arange(len(moments)) < interpolant.count
    blocks = _blocks_for(interpolant.count)

    def solve_block(done: Count, weights: Array) -> Array:
        j = blocks - 1 - done
        tables = _basis(_block(interpolant.nodes, j).T)
        diagonal_block = _products(tables, _block(interpolant.numbers, j)) * _block(used, j)[:, None]
        upper = jnp.triu(diagonal_block, 1) + np.eye(_BLOCK)
        solved = solve_lower(upper[::-1, ::-1], _block(weights, j)[::-1, None])[::-1, 0]

        def eliminate(i: Count, weights: Array) -> Array:
            explained = _products(tables, _block(interpolant.numbers, i)) @ solved
            return _with_block(weights, i, _block(weights, i) - explained)

        return repeat(j, eliminate, _with_block(weights, j, solved))

    return repeat(blocks, solve_block, moments * used)
