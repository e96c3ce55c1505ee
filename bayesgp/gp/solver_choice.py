"""A solver factorises a covariance. Nothing outside a solver reads its matrices or builds one of size n²."""

from ..runtime.arrays import to_numpy
from ..runtime.memory import require_memory
from ..solvers.dense.solver import DenseSolver
from ..solvers.design import Design
from ..solvers.interface import Solver
from ..solvers.nearest.solver import NearestSolver
from .checks import FACTOR_MATRICES
from .model import Model, correlations_of, neighbour_pattern


def solvers_for(model: Model, design: Design) -> tuple[Solver, ...]:
    """Return a solver for each of the model's kernels. This is the one place that chooses their kind."""
    pattern = to_numpy(neighbour_pattern(model))
    if pattern is None:
        advice = "Approximate with Model(..., neighbours=30), or use fewer sites."
        matrices = FACTOR_MATRICES + len(design.placement.extent) - 1  # each further length has its own distances
        require_memory(matrices * design.size**2, f"An exact model of {design.size:,} sites", advice)
        return tuple(DenseSolver(design, correlation) for correlation in correlations_of(model))
    return tuple(NearestSolver.of(design, pattern, correlation) for correlation in correlations_of(model))
