"""The one rule for differentiating a fit, whatever its engine.

The nodes stay where they are, and each weight is multiplied by exp(ℓ - ℓ), where ℓ is the log posterior at the node and
only the first ℓ has a derivative. All values stay those that the engine found. Only a derivative evaluates the nodes
again, each by a Cholesky factor of its own, since an eigendecomposition has no derivative where eigenvalues meet.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..gp.problem import Conditionals, Problem
from ..integrate.interpolation import stencil
from ..integrate.rules import Cloud, Rule
from ..integrate.surface import Grid
from ..runtime.arrays import Array, has_tracer, pick, xp
from ..runtime.derivatives import with_derivative
from ..runtime.tracing import batch_any, branch, map_rows

# Derivatives vary as smoothly as the values do. So they are taken at some of a grid's points, and interpolated.
_POINTS = {1: 129, 2: 41, 3: 25}  # along each axis, by the number of axes: each point is a factorisation
_ORDER = 8  # points in each interpolating polynomial
_DEEPEST = 30.0  # below the peak, in logs; further out no mass carries a derivative, and rounding may spoil a factor


class Cells(NamedTuple):
    log_density: Float[Array, "*points"]
    log_residual: Float[Array, " powers *points"]


class _AtNodes(NamedTuple):
    log_density: Float[Array, " nodes"]
    conditionals: Conditionals


def of_a_rule(
    rule: Rule, conditionals: Conditionals, log_evidence: Array, problem: Problem
) -> tuple[Rule, Conditionals, Array]:
    """Return the first three with their derivatives in the arrays of `problem`."""
    if not has_tracer(problem):
        return rule, conditionals, log_evidence
    still = _AtNodes(xp.zeros_like(rule.weights), conditionals)
    change, conditionals = with_derivative(still, _at_nodes, problem, (rule.nodes, rule.weights != 0))
    weights, growth = _reweighted(rule.weights, change)
    return dataclasses.replace(rule, weights=weights), conditionals, log_evidence + xp.log(growth)


def of_a_cloud(cloud: Cloud, log_residual: Float[Array, "#powers count"], problem: Problem) -> tuple[Cloud, Array]:
    if not has_tracer(problem):
        return cloud, log_residual
    log_residual = xp.broadcast_to(log_residual, (len(problem.likelihood.log_weights), len(cloud.mass)))
    still = Cells(xp.zeros_like(cloud.mass), log_residual)
    wanted = xp.abs(cloud.mass) > np.exp(-_DEEPEST) * cloud.mass.max()
    change, log_residual = with_derivative(still, _cells, problem, (cloud.nodes, wanted))
    return Cloud(cloud.nodes, _reweighted(cloud.mass, change)[0]), log_residual


def of_a_grid(cells: Cells, grid: Grid, problem: Problem) -> Cells:
    return with_derivative(cells, _interpolated, problem, (grid, cells.log_density))


def _reweighted(weights: Float[Array, " nodes"], change: Float[Array, " nodes"]) -> tuple[Array, Array]:
    """Return the weights with their sum kept, and the factor by which it would have grown."""
    moved = weights * xp.exp(change)
    growth = moved.sum() / weights.sum()
    return moved / growth, growth


def _at_node(problem: Problem, u: Float[Array, " size"]) -> _AtNodes:
    given = problem.given(u[None])
    logs = problem.logs_of(given, u)
    conditionals = jax.tree.map(lambda leaf: leaf[0], Conditionals.of(given))
    return _AtNodes(logs.posterior, conditionals)


def _at_nodes(problem: Problem, where: tuple[Float[Array, "nodes size"], Bool[Array, " nodes"]]) -> _AtNodes:
    """Evaluate the nodes that are wanted. The others get zeros."""
    nodes, wanted = where
    evaluate = jax.jit(_at_node)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape), jax.eval_shape(evaluate, problem, nodes[0]))

    @jax.checkpoint
    def step(problem: Problem, u: Array, is_needed: Array) -> _AtNodes:
        return branch(is_needed, functools.partial(evaluate, problem, u), lambda: zeros)

    # Under `vmap` a node is evaluated if any member wants it, so the others need a sound one in its place.
    sound = xp.where(wanted[:, None], nodes, pick(nodes, wanted.argmax()))
    found = map_rows(lambda row: step(problem, *row), (sound, batch_any(wanted)))
    return jax.tree.map(lambda leaf: (leaf.T * wanted).T, found)


def _cells(problem: Problem, where: tuple[Float[Array, "*points size"], Bool[Array, "*points"]]) -> Cells:
    nodes, wanted = where
    log_density, conditionals = _at_nodes(problem, (nodes.reshape(wanted.size, -1), wanted.ravel()))
    return Cells(log_density.reshape(wanted.shape), conditionals.log_residual.T.reshape(-1, *wanted.shape))


def _interpolated(problem: Problem, fixed: tuple[Grid, Float[Array, "*rows columns"]]) -> Cells:
    grid, log_density = fixed
    sizes = log_density.shape
    kept = [np.linspace(0, size - 1, min(_POINTS[len(grid.axes)], size)).round().astype(int) for size in sizes]
    wanted = log_density > log_density.max() - _DEEPEST
    found = _cells(problem, (pick(grid.nodes, np.ix_(*kept)), pick(wanted, np.ix_(*kept))))

    def fill(table: Array) -> Array:
        for k, (size, points) in enumerate(zip(sizes, kept, strict=True), -len(sizes)):
            if size > len(points):
                matrix = stencil(1.0 * points, len(points), np.arange(1.0 * size), _ORDER).matrix(len(points))
                table = xp.moveaxis(xp.tensordot(matrix, table, (1, k)), 0, k)
        return table

    return jax.tree.map(fill, found)
