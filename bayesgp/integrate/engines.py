"""The choice of an engine, which decides where a target is evaluated and knows nothing of Gaussian processes.

Only a target with one outer coordinate and cheap rows is searched under a trace. The rest are searched in NumPy.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax.sharding import Mesh

from ..runtime.arrays import Array
from . import emulator, lattice, points, slices, sparse_grid
from .emulation import Chart, Emulator, EmulatorKernel
from .interpolation import Axis
from .results import MOST_POINTS, ROWS_WITHOUT_COLUMNS, Errors, Filled, Fitted, Scattered, Sizes
from .rules import Cloud, Rule
from .surface import Grid
from .target import Domain, Target

State = TypeVar("State")

METHODS = ("auto", "spectral", "sparse_grid")
# Outer coordinates. Beyond the first a fine grid has too many cells, and beyond the second a lattice too many slices.
MOST_GRID_COORDINATES, MOST_LATTICE_COORDINATES = 2, 3


class Engine(NamedTuple, Generic[State]):
    """Two steps, which both take the target, `tol` and the sizes. The members of a `vmap` batch share the first."""

    search: Callable[[Target, Array, Sizes, Mesh | None], State]  # evaluates the target
    fill: Callable[[Target, Array, Sizes, State], Filled | Scattered]  # interpolates between those values
    sizes: Sizes


def engine_for(method: str, target: Target, tol: float) -> Engine:
    """Return the engine for a target."""
    domain, cost = target.domain, target.cost
    cloud_sizes = Sizes(rows=0, columns=0, kept_rows=0, nodes=4096 if tol >= 5e-3 else 32768, bins=4096)
    if cost.is_high:
        if method != "auto":
            kinds = "neighbours, censored values or counts"
            raise ValueError(f'method="{method}" is for exact models, and this one has {kinds}. Use "auto".')
        return Engine(emulator.integrate, _as_found, cloud_sizes)
    if can_be_traced(target):
        module = sparse_grid if method == "sparse_grid" else slices
        return Engine(module.search, module.fill, slices.sizes_for(domain, tol))
    if method == "spectral":
        raise ValueError(
            f'method="spectral" takes one length, and this model has {domain.outer}, counting any shares and the '
            'nugget beside noise_std. Use "auto".'
        )
    if domain.outer > MOST_LATTICE_COORDINATES or not cost.has_rows:
        return Engine(points.integrate, _as_found, cloud_sizes)
    if domain.outer > MOST_GRID_COORDINATES:
        return Engine(_by_lattice_or_points, _as_found, cloud_sizes)
    module = sparse_grid if method == "sparse_grid" else lattice
    return Engine(module.search, module.fill, _plane_sizes(domain, tol))


def _by_lattice_or_points(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> Scattered:
    """Lay a lattice. Thin spikes, as a rotation has where the signal is weak, are left to the points."""
    within_reach = 5e-3  # of the points; they would seldom improve on a smaller error
    pair = lattice.search(target, tol, sizes, mesh)
    if not pair.errors.budget + pair.errors.tails > max(0.9 * tol, within_reach, pair.errors.rounding):
        return lattice.scatter(target, tol, sizes, pair)
    found = points.integrate(target, tol, sizes, mesh)
    return found._replace(evaluations=found.evaluations + pair.evaluations)


def _plane_sizes(domain: Domain, tol: float) -> Sizes:
    usual = Sizes(rows=97, columns=144, kept_rows=128, nodes=16384, bins=4096)
    tight = Sizes(rows=145, columns=160, kept_rows=128, nodes=65536, bins=8192)
    if not domain.free:
        return usual._replace(rows=ROWS_WITHOUT_COLUMNS * usual.rows)
    return usual if tol >= 1e-4 else tight


def can_be_traced(target: Target) -> bool:
    return target.domain.outer == 1 and target.cost.has_rows


def largest_result(engine: Engine, target: Target) -> Filled | Scattered:
    """Return zeros in shapes that hold whatever an engine leaves on the host."""
    domain, sizes, zero = target.domain, engine.sizes, np.zeros(())
    errors, count = Errors(zero, zero, zero, zero), np.array(0)

    def zeros(*shape: int) -> np.ndarray:
        return np.broadcast_to(zero, shape)

    def cloud(points: int) -> Cloud:
        return Cloud(zeros(points, domain.size), zeros(points))

    if sizes.rows:
        rows = (sizes.rows,) * domain.outer
        cells = (*rows, sizes.columns if domain.free else 1)
        axes = tuple(Axis(zero, zero, zero, zero, size) for size in cells[: domain.size])
        grid = Grid(axes, zeros(domain.outer), zeros(domain.outer, domain.outer), zeros(*rows, domain.free))
        own_rule = cloud(sparse_grid.MOST_NODES[domain.size]) if engine.search is sparse_grid.search else None
        return Filled(grid, zeros(*cells), zeros(target.channels, *cells), zeros(*rows), errors, count, None, own_rule)

    fitted = None
    if target.cost.is_high:
        nodes, functions = emulator.budget_for(domain.size), 1 + target.channels + len(target.detail_weights)
        point = zeros(domain.size)
        blank = Emulator(
            EmulatorKernel(point, point, zero), zeros(nodes, len(point)), zeros(nodes, functions), zeros(functions)
        )
        fitted = Fitted(Chart(point, zeros(len(point), len(point))), blank)
    channels, rule = zeros(target.channels, MOST_POINTS), Rule.scattered(*cloud(sizes.nodes))
    return Scattered(cloud(MOST_POINTS), channels, zeros(MOST_POINTS), zero, rule, errors, count, fitted)


def _as_found(target: Target, tol: Array, sizes: Sizes, found: Filled | Scattered) -> Filled | Scattered:
    """Return what the search found. An engine that is never traced has no reason to work in two steps."""
    return found
