"""How a covariance is factorised. Nothing outside a solver reads its matrices or builds one of size n²."""

from ..model.checks import FACTOR_MATRICES
from ..model.design import Design
from ..model.model import Model, kernels_of, neighbour_pattern
from ..runtime.arrays import to_numpy
from ..runtime.memory import require_memory
from .dense.solver import DenseSolver
from .interface import Solver
from .nearest.solver import NearestSolver


def solvers_for(model: Model, design: Design) -> tuple[Solver, ...]:
    """One solver for each of the model's kernels. This is the one place that chooses their kind."""
    pattern = to_numpy(neighbour_pattern(model))
    if pattern is None:
        advice = "Approximate with Model(..., neighbours=30), or use fewer sites."
        matrices = FACTOR_MATRICES + design.lengths - 1  # each further length has its own distances
        require_memory(matrices * design.size**2, f"An exact model of {design.size:,} sites", advice)
        return tuple(DenseSolver(design, kernel) for kernel in kernels_of(model))
    return tuple(NearestSolver.of(design, pattern, kernel) for kernel in kernels_of(model))
