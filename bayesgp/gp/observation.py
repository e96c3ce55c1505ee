"""A model and its response, checked once, which pose a problem for each kernel."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..covariance.terms import Correlation
from ..integrate.engines import MOST_GRID_COORDINATES
from ..integrate.target import Climbed
from ..runtime.arrays import Array, frozen, has_tracer, put, to_numpy, xp
from ..solvers.interface import Neighbours, Solver
from .choices import design_of, likelihood_for, solvers_for
from .costly import CostlyTarget, SampledTarget
from .data_checks import check_data, check_latent_size
from .model import Model, Response, is_latent
from .noise import Noise
from .priors import Prior
from .problem import Problem, problems_of
from .space import OuterRange, space_of
from .targets import ExactTarget, PosteriorTarget, SharedRows, SharingTarget
from .transforms import Powers, Transform, log_jacobian, transform_for


class Observation(NamedTuple):
    model: Model
    response: Response
    solvers: tuple[Solver, ...]
    noise: Noise
    neighbours: Neighbours
    is_valid: Array  # false where traced data have no posterior
    sharing: tuple[SharedRows, int] | None = None  # the slices that it shares with other fits, and its place among them
    peaks: Climbed | None = None  # of the rough fit that chose its neighbours
    surveyed: Prior | None = None  # the user's prior in the engines' coordinates, if that is known already

    def with_model(self, model: Model) -> "Observation":
        """Take a model that differs in its neighbours alone."""
        return self._replace(model=model, solvers=solvers_for(model, self.response, self.solvers[0].design))

    def transform(self, powers: Powers) -> Transform:
        return transform_for(self.model, self.response, powers.values)

    def without(self, row: Array | None) -> Float[Array, " n"]:
        """Return `y` with an ordinary value in a row that is left out. A wild one would swamp the rest by rounding."""
        y = self.response.y
        return y if row is None else put(y, row, xp.median(y))

    def problems(self, powers: Powers, left_out: Array | None = None) -> tuple[Problem, ...]:
        design, transform = self.solvers[0].design, self.transform(powers)
        log_weights = powers.log_weights + log_jacobian(self.model, self.response, design.basis.shape[1])
        if left_out is not None:  # the other rows' Jacobian is no longer one
            log_weights = log_weights - transform.log_slope(xp.take(self.response.y, xp.reshape(left_out, 1)))[:, 0]
        values = transform.forward(self.without(left_out)) * xp.where(self.is_valid, 1.0, np.nan)
        powers = powers._replace(log_weights=log_weights)
        likelihood = likelihood_for(self.model, self.response, design, self.noise, values, powers, left_out)
        log_spread = 2 * xp.log(likelihood.data.scale[0]) - np.log(design.freedom)
        space = space_of(self.model, self.response, log_spread)
        return problems_of(self.model, self.response.y, self.solvers, space, likelihood)

    def with_survey(self, left_out: Array | None = None) -> "Observation":
        """Survey a prior of the user's own once, for all the attempts of a fit."""
        if self.model.prior is None:
            return self
        return self._replace(surveyed=self.for_engines(self.problems(Powers.single(), left_out))[0].prior)

    def for_engines(self, problems: tuple[Problem, ...]) -> list[Problem]:
        """Put the problems into coordinates that suit the engines, which are the same for all kernels."""
        first = problems[0]
        prior = self.surveyed or first.prior.for_engines(first.space, self._ranges(first.solver), len(self.response.y))
        return [dataclasses.replace(problem, prior=prior) for problem in problems]

    def _ranges(self, solver: Solver) -> OuterRange:
        extent, typical = solver.design.placement.extent, xp.median(self.neighbours.distance)
        return frozen(OuterRange.of(solver.correlation, extent, self.neighbours.least, typical))

    def target(
        self, problem: Problem, mesh: Mesh | None = None, must_sample: bool = False, tol: float = 1e-2
    ) -> PosteriorTarget:
        """Return a problem as a target. No other place chooses its kind."""
        solver, ranges = problem.solver, problem.prior.widened(self._ranges(problem.solver))
        if problem.can_be_sampled and (must_sample or _is_beyond_emulation(solver.correlation)):
            return SampledTarget(problem, ranges)
        if problem.is_costly:
            problem = problem.with_likelihood(problem.likelihood.for_search(tol))
            return CostlyTarget(problem.with_solver(solver.spread_over(mesh)), ranges, self.peaks)
        return ExactTarget(problem, ranges) if self.sharing is None else SharingTarget(problem, ranges, *self.sharing)


def _is_beyond_emulation(correlation: Correlation) -> bool:
    """Tell whether the posterior of hidden values has too many coordinates or modes for an emulator."""
    is_plain = not correlation.shares and not any(metric.lengths > 1 for metric in correlation.metrics)
    return correlation.size > (3 if is_plain else MOST_GRID_COORDINATES)  # three are two lengths and a nugget


def observe(model: Model, response: Response) -> Observation:
    """Set up the solvers, and check that the data have a posterior."""
    if is_latent(model, response):
        check_latent_size(model)
    model, response = to_numpy((model, response))
    design, noise = design_of(model, response), frozen(space_of(model, response).noise)
    solvers = solvers_for(model, response, design)
    # The checks have no derivative, and a concrete solver keeps the work that they do.
    checker = frozen(solvers[0]) if has_tracer(design) else solvers[0]
    neighbours = checker.neighbours()
    valid = check_data(model, response, checker, noise, neighbours)
    return Observation(model, response, solvers, noise, neighbours, valid)
