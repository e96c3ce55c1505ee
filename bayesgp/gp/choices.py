"""The design, the solvers and the likelihood that a `Model` and its `Response` call for. None of those knows them."""

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, to_numpy, xp
from ..runtime.memory import require_memory
from ..solvers.dense.solver import DenseSolver
from ..solvers.design import Design, split
from ..solvers.interface import FACTOR_MATRICES, Solver
from ..solvers.nearest.solver import NearestSolver
from .gaussian import Gaussian, Variance
from .latent import Latent
from .model import (
    Model,
    Response,
    correlations_of,
    error_unit,
    is_latent,
    metrics_of,
    monomials_of,
    neighbour_pattern,
    trials_of,
)
from .noise import Noise
from .outcomes import Binomial, Censored, Outcomes, Poisson
from .transforms import Powers


def design_of(model: Model, response: Response) -> Design:
    model, errors = to_numpy(model), None
    if model.noise_std is not None and model.noise_std.ndim:
        unit = error_unit(model, response)
        errors = model.noise_std / xp.where(unit == 0, 1.0, unit)
    return Design.of(model.sites, model.covariates, metrics_of(model), model.trend, monomials_of(model), errors)


def solvers_for(model: Model, response: Response, design: Design) -> tuple[Solver, ...]:
    """Return a solver for each of the model's kernels."""
    pattern = to_numpy(neighbour_pattern(model))
    if pattern is None:
        advice = "Approximate with Model(..., neighbours=30), or use fewer sites."
        matrices = FACTOR_MATRICES + len(design.placement.extent) - 1  # each further length has its own distances
        require_memory(matrices * design.size**2, f"An exact model of {design.size:,} sites", advice)
        return tuple(DenseSolver(design, correlation) for correlation in correlations_of(model, response))
    solvers = tuple(NearestSolver.of(design, pattern, correlation) for correlation in correlations_of(model, response))
    return tuple(solver.for_hidden_values() for solver in solvers) if is_latent(model, response) else solvers


def likelihood_for(
    model: Model,
    response: Response,
    design: Design,
    noise: Noise,
    values: Float[Array, "powers n"],
    powers: Powers,
    left_out: Array | None = None,
) -> Gaussian:
    """Return the likelihood of `y`, whose `values` on the scale of the process are given at each power."""
    variance = Variance(design.freedom - (left_out is not None), is_given=not noise.integrates_variance)
    common = powers.log_weights, design.log_jacobian, left_out, variance
    if not is_latent(model, response):
        return Gaussian(split(design, values), *common)
    if (sides := response.sides) is None:
        held, outcomes = values, count_outcomes(model, response.y)
    else:
        held = _provisional(sides, values)
        outcomes = Censored(sides, values - held)
    return Latent(split(design, held), *common, design, powers.values, held, outcomes)


def count_outcomes(model: Model, y: Float[Array, " n"]) -> Outcomes:
    trials = trials_of(model)
    return Poisson.of(y) if trials is None else Binomial.of(y, trials)


def _provisional(sides: Float[Array, " n"], values: Float[Array, "powers n"]) -> Float[Array, "powers n"]:
    """Draw in each limit that lies beyond all the measured values on its closed side, or it would swamp them."""
    is_ordinary = (sides == 0) | (sides != 0).all()
    lowest = xp.where(is_ordinary, values, np.inf).min(axis=1, keepdims=True)
    highest = xp.where(is_ordinary, values, -np.inf).max(axis=1, keepdims=True)
    return xp.where(sides < 0, xp.where(values > highest, highest, values), xp.where(values < lowest, lowest, values))
