"""This is the one rule for differentiating a fit, whatever its engine.

The nodes stay where they are. Their log densities and conditionals keep the values that the engine found, and take
their derivatives from the likelihood, which is evaluated again only when a derivative is asked for.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..likelihoods.gaussian import Coefficients
from ..numerics.stencils import stencil
from ..quadrature.cloud import Cloud
from ..quadrature.rule import Rule
from ..quadrature.surface import Grid
from ..runtime.arrays import Array, frozen, pick, xp
from ..runtime.derivatives import with_derivative
from ..runtime.loops import map_rows
from .integral import conditionals_at
from .problem import Problem

# Derivatives vary as smoothly as the values do. So they are taken at some of a grid's rows, and interpolated.
_FEWEST_ROWS, _ROW_STRIDE, _ORDER = 33, 4, 8


class Cells(NamedTuple):
    log_density: Float[Array, "*rows columns"]
    log_residual: Float[Array, "powers *rows columns"]


def on_a_grid(cells: Cells, grid: Grid, problem: Problem) -> Cells:
    return with_derivative(cells, _interpolated, problem.likelihood.data.residual, (frozen(problem), grid))


def at_a_rule(coefficients: Coefficients, rule: Rule, problem: Problem) -> Coefficients:
    return with_derivative(coefficients, _coefficients, problem.likelihood.data.residual, frozen((problem, rule)))


def reweighted(cloud: Cloud, problem: Problem) -> Cloud:
    """Multiply each weight by exp(ℓ - ℓ), where only the first ℓ has a derivative."""
    zeros: Array = xp.zeros_like(cloud.mass)
    change = with_derivative(zeros, _at_points, problem.likelihood.data.residual, (frozen(problem), cloud.nodes))
    mass = cloud.mass * xp.exp(change)
    return Cloud(cloud.nodes, mass / mass.sum())


def _at_rows(residual: Array, problem: Problem, u: Float[Array, "*rows columns size"]) -> Cells:
    @jax.checkpoint
    def row(residual: Array, nodes: Array) -> tuple[Array, Array]:
        given = problem.given(nodes)
        # Rounding can spoil a factor far out, where there is no mass to carry a derivative.
        sound = xp.isfinite(given.factor.log_determinant).all()
        likelihood = problem.likelihood.with_residual(xp.where(sound, residual, frozen(residual)))
        moving = likelihood.given(given.factor, given.scales)
        return xp.where(sound, moving.log_likelihood().value, 0.0), xp.where(sound, moving.log_residual, 0.0)

    log_density, log_residual = map_rows(lambda nodes: row(residual, nodes), u.reshape(-1, *u.shape[-2:]))
    return Cells(log_density.reshape(u.shape[:-1]), log_residual.swapaxes(0, 1).reshape(-1, *u.shape[:-1]))


def _at_points(residual: Array, fixed: tuple[Problem, Array]) -> Array:
    problem, nodes = fixed
    return _at_rows(residual, problem, nodes[:, None]).log_density[:, 0]


def _interpolated(residual: Array, fixed: tuple[Problem, Grid]) -> Cells:
    problem, grid = fixed
    sizes = [axis.size for axis in grid.row_axes]
    kept = [np.linspace(0, size - 1, max(_FEWEST_ROWS, size // _ROW_STRIDE)).round().astype(int) for size in sizes]
    found = _at_rows(residual, problem, pick(grid.nodes, np.ix_(*kept)))

    def fill(table: Array) -> Array:
        for k, (size, rows) in enumerate(zip(sizes, kept, strict=True), -1 - len(sizes)):
            matrix = stencil(1.0 * rows, len(rows), np.arange(1.0 * size), _ORDER).matrix(len(rows))
            table = xp.moveaxis(xp.tensordot(matrix, table, (1, k)), 0, k)
        return table

    return jax.tree.map(fill, found)


def _coefficients(residual: Array, fixed: tuple[Problem, Rule]) -> Coefficients:
    problem, rule = fixed
    return conditionals_at(rule, problem.with_residual(residual)).coefficients
