"""An interpolant is a sum of products of hierarchical Chebyshev basis functions, as a sparse grid builds it."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from ..runtime.arrays import Array, Count, pick, totals, xp
from ..runtime.tracing import compiled, repeat
from .chebyshev import SIZE, basis, hierarchy

BLOCK = 256  # nodes at a time, so that a block's matrix stays in the cache; the budget of nodes is a multiple of this


class Interpolant(NamedTuple):
    """Here f(x) = Σ_i surpluses[i] · φ_i(x), for φ_i the product over k of basis function `numbers[i, k]` at x_k.

    φ_i is one at node i, and zero at every earlier node. Rows from `count` on are unused, with a surplus of zero.
    """

    numbers: Int[Array, "budget d"]  # each node's point along each axis
    surpluses: Float[Array, "budget channels"]  # each node's value, less what the earlier nodes give there
    count: Array  # type: ignore[assignment]  # hides tuple.count

    @property
    def nodes(self) -> Float[Array, "budget d"]:
        return pick(hierarchy().points, self.numbers)

    @property
    def basis_integrals(self) -> Float[Array, " budget"]:
        """These are the integrals of each φ_i over the cube."""
        return pick(hierarchy().integrals, self.numbers).prod(axis=1)

    def integral(self) -> Float[Array, " channels"]:
        """Integrate each channel over the cube."""
        return self.basis_integrals @ self.surpluses

    def __call__(self, points: Float[Array, "k d"], count: Count | None = None) -> Float[Array, "k channels"]:
        """Return the values at scattered `points`, or at the first `count` of them."""
        padded = xp.pad(points, ((0, -len(points) % BLOCK), (0, 0)))
        needed = xp.asarray(len(points) if count is None else count)  # a Python number would compile for each value
        return _evaluate(self, padded, needed)[: len(points)]

    def on_grid(self, axes: list[Array], channel: int) -> Array:
        """Evaluate one channel on the product of `axes`. It forms all SIZE^d coefficients, so d must be small."""
        dimension = len(axes)
        coefficients = totals(self._flat_numbers, self.surpluses[:, channel], SIZE**dimension)
        values = coefficients.reshape((SIZE,) * dimension)
        for x in axes:  # each contracts the first axis and appends its own, so they end in order
            values = xp.tensordot(values, basis(x), (0, 0))
        return values

    def moments(self, axes: list[Array], mass: Array) -> Float[Array, " budget"]:
        """Return Σ_x φ_i(x) · mass(x) for each node i, where `mass` is given on the product of `axes`."""
        for x in axes:
            mass = xp.tensordot(mass, basis(x), (0, 1))
        return pick(mass.ravel(), self._flat_numbers)

    def weights(self, moments: Float[Array, " budget"]) -> Float[Array, " budget"]:
        """Return quadrature weights for the values at the nodes: the w with Σ_j φ_i(node j) · w_j = moments[i]."""
        return _solve_for_weights(self, moments)

    @property
    def _flat_numbers(self) -> Int[Array, " budget"]:
        """This is each node's place in the flattened array of all SIZE^d products."""
        first, *others = self.numbers.T
        return functools.reduce(lambda flat, column: flat * SIZE + column, others, first)


def _products(tables: Float[Array, "d SIZE points"], numbers: Int[Array, "nodes d"]) -> Float[Array, "nodes points"]:
    """Return φ_i for the nodes with these `numbers`, from `tables` of the basis along each axis."""
    factors = (pick(table, column) for table, column in zip(tables, numbers.T, strict=True))
    return functools.reduce(operator.mul, factors)


def _blocks_for(count: Array) -> Array:
    return (count + BLOCK - 1) // BLOCK


def _block(array: Array, index: Count) -> Array:
    return lax.dynamic_slice_in_dim(array, index * BLOCK, BLOCK)


def _with_block(array: Array, index: Count, block: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, block, index * BLOCK, axis=0)


@compiled
def _evaluate(interpolant: Interpolant, points: Float[Array, "k d"], count: Array) -> Float[Array, "k channels"]:
    """Evaluate each block of nodes at each block of points, skipping the unused blocks of both."""
    channels = interpolant.surpluses.shape[1]

    def fill_block(j: Count, values: Array) -> Array:
        tables = basis(_block(points, j).T)

        def add_nodes(i: Count, total: Array) -> Array:
            products = _products(tables, _block(interpolant.numbers, i))
            return total + _block(interpolant.surpluses, i).T @ products

        zeros: Array = jnp.zeros((channels, BLOCK))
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
        tables = basis(_block(interpolant.nodes, j).T)
        diagonal_block = _products(tables, _block(interpolant.numbers, j)) * _block(used, j)[:, None]
        solved = _back_substitute(diagonal_block, _block(weights, j))

        def eliminate(i: Count, weights: Array) -> Array:
            explained = _products(tables, _block(interpolant.numbers, i)) @ solved
            return _with_block(weights, i, _block(weights, i) - explained)

        return repeat(j, eliminate, _with_block(weights, j, solved))

    return repeat(blocks, solve_block, moments * used)


def _back_substitute(upper: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve `upper @ x = right`, taking the diagonal as ones. It costs n², where inverting would cost n³."""
    above_diagonal = jnp.triu(upper, 1)

    def solve_row(done: Count, x: Array) -> Array:
        row = len(right) - 1 - done
        value = pick(x, row) - jnp.sum(pick(above_diagonal, row) * x)
        return lax.dynamic_update_index_in_dim(x, value, row, axis=0)

    return repeat(len(right), solve_row, right)
