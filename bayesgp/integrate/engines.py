"""An engine decides where a target is evaluated, and integrates it. It knows nothing of Gaussian processes."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jax.sharding import Mesh

from ..runtime.arrays import Array, Scalar, is_known
from .emulator import engine as emulator
from .plane import engine as plane
from .points import engine as points
from .polynomial import engine as polynomial
from .results import CLOUD_SIZES, MOST_GRID_COORDINATES, Filled, Scattered, Sizes
from .slices import engine as slices
from .sparse_grid import engine as sparse_grid
from .target import Target

State = TypeVar("State")

METHODS = ("auto", "spectral", "sparse_grid")
_LEAST_CLOUD_TOL = 5e-3  # for less, a costly target takes a grid if it can, though that needs more nodes


class Engine(NamedTuple, Generic[State]):
    """Both steps take the target, `tol` and the sizes. The members of a `vmap` batch share only the first."""

    search: Callable[[Target, Array, Sizes, Mesh | None], State]  # evaluates the target
    fill: Callable[[Target, Array, Sizes, State], Filled | Scattered]  # interpolates between those values
    sizes: Sizes


def engine_for(method: str, target: Target, tol: Scalar) -> Engine:
    """This is the one place that chooses the engine. A traced `tol` gets the sizes for a tight one."""
    domain = target.domain
    if target.cost.is_high:
        if method != "auto":
            kinds = "neighbours, censored values or counts"
            raise ValueError(f'method="{method}" is for exact models, and this one has {kinds}. Use "auto".')
        if domain.outer > (1 if domain.is_broad else MOST_GRID_COORDINATES) or is_known(tol >= _LEAST_CLOUD_TOL):
            return Engine(emulator.search, emulator.fill, CLOUD_SIZES)
        return Engine(polynomial.search, polynomial.fill, polynomial.sizes_for(domain, tol))
    if domain.outer == 1 and not domain.is_broad:
        module = sparse_grid if method == "sparse_grid" else slices
        return Engine(module.search, module.fill, slices.sizes_for(domain, tol))
    if method == "spectral":
        raise ValueError(
            f'method="spectral" takes one length, and this model has {domain.outer}, counting any shares and the '
            'nugget beside noise_std. Use "auto".'
        )
    if domain.outer > MOST_GRID_COORDINATES or domain.is_broad:
        return Engine(points.search, points.fill, CLOUD_SIZES)
    module = plane if domain.free and method == "auto" else sparse_grid
    return Engine(module.search, module.fill, plane.sizes_for(domain, tol))
