"""The choice of an engine, which decides where a target is evaluated and knows nothing of Gaussian processes.

The slices and the sparse grid can be traced. The others run in NumPy alone, on concrete targets.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jax.sharding import Mesh

from ..runtime.arrays import Array, Scalar, is_known
from . import emulator, plane, points, slices, sparse_grid
from .results import Filled, Scattered, Sizes
from .target import Target

State = TypeVar("State")

METHODS = ("auto", "spectral", "sparse_grid")
MOST_GRID_COORDINATES = 2  # outer ones; beyond this a grid needs too many nodes, and a cloud takes its place


class Engine(NamedTuple, Generic[State]):
    """Two steps, which both take the target, `tol` and the sizes. The members of a `vmap` batch share the first."""

    search: Callable[[Target, Array, Sizes, Mesh | None], State]  # evaluates the target
    fill: Callable[[Target, Array, Sizes, State], Filled | Scattered]  # interpolates between those values
    sizes: Sizes


def engine_for(method: str, target: Target, tol: Scalar) -> Engine:
    """Return the engine for a target. A traced `tol` gets the sizes for a tight one."""
    domain, cost = target.domain, target.cost
    cloud_sizes = Sizes(rows=0, columns=0, kept_rows=0, nodes=4096, bins=4096)
    if cost.is_high:
        if method != "auto":
            kinds = "neighbours, censored values or counts"
            raise ValueError(f'method="{method}" is for exact models, and this one has {kinds}. Use "auto".')
        # An emulator's rule costs no evaluations, so a tight tol can have a large one.
        sizes = cloud_sizes if is_known(tol >= 5e-3) else cloud_sizes._replace(nodes=32768)
        return Engine(emulator.integrate, _as_found, sizes)
    if domain.outer == 1 and cost.has_rows:
        module = sparse_grid if method == "sparse_grid" else slices
        return Engine(module.search, module.fill, slices.sizes_for(domain, tol))
    if method == "spectral":
        raise ValueError(
            f'method="spectral" takes one length, and this model has {domain.outer}, counting any shares and the '
            'nugget beside noise_std. Use "auto".'
        )
    if domain.outer > MOST_GRID_COORDINATES or not cost.has_rows:
        return Engine(points.integrate, _as_found, cloud_sizes)
    if domain.free and method == "auto":
        return Engine(plane.integrate, _as_found, plane.sizes_for(domain, tol))
    return Engine(sparse_grid.search, sparse_grid.fill, plane.sizes_for(domain, tol))


def most_points(target: Target) -> int:
    """Return the most points in the cloud that this target's engine leaves, if it leaves one."""
    return emulator.MOST_POINTS if target.cost.is_high else points.budget_for(target)


def most_emulator_nodes(size: int) -> int:
    """Return the most nodes that an emulator of so many coordinates holds."""
    return emulator.budget_for(size)


def _as_found(target: Target, tol: Array, sizes: Sizes, found: Filled | Scattered) -> Filled | Scattered:
    """Return what the search found. An engine that is never traced has no reason to work in two steps."""
    return found
