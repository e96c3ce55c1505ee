"""A sum of products of hierarchical Chebyshev basis functions, as a sparse grid builds it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .arrays import Array, pick, totals, xp
from .chebyshev import SIZE, basis, hierarchy
from .tracing import compiled, to_numpy

BLOCK = 256  # nodes at a time; the budget of nodes is a multiple of this


class Interpolant(NamedTuple):
    """Rows from `count` on are unused, with a surplus of zero."""

    numbers: Array  # (budget, d): each node's point along each axis
    surpluses: Array  # (budget, channels)
    count: Array

    @property
    def nodes(self) -> Array:
        return pick(hierarchy().points, self.numbers)

    @property
    def basis_integrals(self) -> Array:
        return pick(hierarchy().integrals, self.numbers).prod(axis=1)

    def integral(self) -> Array:
        """Over the cube, for each channel."""
        return self.basis_integrals @ self.surpluses

    def __call__(self, points: Array, count: Array = None) -> Array:
        """The values (k, channels) at scattered `points` (k, d), or at the first `count` of them."""
        padded = xp.pad(points, ((0, -len(points) % BLOCK), (0, 0)))
        return to_numpy(_evaluate(self, padded, len(points) if count is None else count))[: len(points)]

    def on_grid(self, axes: list[Array], channel: int) -> Array:
        """One channel on the product of `axes`. It forms all SIZE^d coefficients, so d must be small."""
        shape = (SIZE,) * len(axes)
        values = totals(self._flat_numbers, self.surpluses[:, channel], math.prod(shape)).reshape(shape)
        for x in axes:
            values = xp.tensordot(values, basis(x), (0, 0))
        return values

    def moments(self, axes: list[Array], mass: Array) -> Array:
        """The sum of each node's basis function times `mass`, which is given on the product of `axes`."""
        for x in axes:
            mass = xp.tensordot(mass, basis(x), (0, 1))
        return pick(mass.ravel(), self._flat_numbers)

    def weights(self, moments: Array) -> Array:
        """Quadrature weights for the values at the nodes, from the integral of each node's basis function."""
        return to_numpy(_solve_transposed(self, moments))

    @property
    def _flat_numbers(self) -> Array:
        return sum(column * SIZE**k for k, column in enumerate(self.numbers.T[::-1]))


def _products(tables: Array, numbers: Array) -> Array:
    """The basis functions of nodes with these `numbers`, at the points for which `tables` (d, SIZE, points) stand."""
    return math.prod(pick(table, column) for table, column in zip(tables, numbers.T, strict=True))


def _block(array: Array, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(array, index * BLOCK, BLOCK)


@compiled
def _evaluate(interpolant: Interpolant, points: Array, count: Array) -> Array:
    def targets(j: Array, values: Array) -> Array:
        tables = basis(_block(points, j).T)

        def sources(i: Array, total: Array) -> Array:
            return total + _block(interpolant.surpluses, i).T @ _products(tables, _block(interpolant.numbers, i))

        total = lax.fori_loop(0, -(-interpolant.count // BLOCK), sources, jnp.zeros((values.shape[1], BLOCK)))
        return lax.dynamic_update_slice_in_dim(values, total.T, j * BLOCK, 0)

    return lax.fori_loop(0, -(-count // BLOCK), targets, jnp.zeros((len(points), interpolant.surpluses.shape[1])))


@compiled
def _solve_transposed(interpolant: Interpolant, moments: Array) -> Array:
    """Back substitution by blocks: a basis function vanishes at every node that came before its own."""
    used, blocks = jnp.arange(len(moments)) < interpolant.count, -(-interpolant.count // BLOCK)

    def solve(k: Array, weights: Array) -> Array:
        j = blocks - 1 - k
        tables = basis(_block(interpolant.nodes, j).T)
        own = _products(tables, _block(interpolant.numbers, j)) * _block(used, j)[:, None]
        solved = jax.scipy.linalg.solve_triangular(own, _block(weights, j), unit_diagonal=True)

        def remove(i: Array, weights: Array) -> Array:
            rest = _block(weights, i) - _products(tables, _block(interpolant.numbers, i)) @ solved
            return lax.dynamic_update_slice_in_dim(weights, rest, i * BLOCK, 0)

        return lax.fori_loop(0, j, remove, lax.dynamic_update_slice_in_dim(weights, solved, j * BLOCK, 0))

    return lax.fori_loop(0, blocks, solve, moments * used)
