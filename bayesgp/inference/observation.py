"""A model and its values, read and checked once, and the problems that they pose."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..inputs import Values
from ..model.design import design_of, split
from ..model.kernels import log_reach
from ..model.model import Model, table_of, with_error_unit
from ..model.reading import read_y
from ..model.space import Domain, Space, space_of
from ..model.strays import blaming_strays
from ..model.transforms import Powers, recipe_of, transform_for
from ..posterior.problem import Problem
from ..runtime.arrays import TINY, Array, frozen, has_tracer, to_numpy, xp
from ..solvers import solvers_for
from ..solvers.interface import Neighbours, Solver
from .checks import check_data, check_design

_CHECKED_POWERS = np.array([0.0, 1.0])  # at which a formula might have made y from the regressors


class Observation(NamedTuple):
    model: Model
    y: Float[Array, " n"]
    solvers: tuple[Solver, ...]
    space: Space
    neighbours: Neighbours
    poison: Array  # one, or NaN where traced data have no posterior

    def problems(self, powers: Powers, left_out: Array | None = None) -> tuple[Problem, ...]:
        """One for each kernel."""
        design, transform = self.solvers[0].design, transform_for(recipe_of(self.model), self.y, powers.values)
        data = split(design, transform.forward(self.y))
        if has_tracer(self.poison):
            data = jax.tree.map(lambda leaf: leaf * self.poison, data)
        log_weights = powers.log_weights
        if left_out is not None:  # the other rows' Jacobian is no longer one
            log_weights = log_weights - transform.log_slope(xp.take(self.y, xp.reshape(left_out, 1)))[:, 0]
        return tuple(
            Problem(solver, self.space, self._domain(solver), data, log_weights, left_out) for solver in self.solvers
        )

    def _domain(self, solver: Solver) -> Domain:
        typical = xp.median(self.neighbours.distance)
        return frozen(Domain.of(solver.design.frame.unit, self.neighbours.least, typical, log_reach(solver.kernel)))


def observe(model: Model, y: Values) -> Observation:
    y = read_y(model, y)
    model = with_error_unit(to_numpy(model), y)
    design = design_of(model)
    solvers = solvers_for(model, design)
    # The checks have no derivative, and a concrete solver keeps the work that they do.
    checker = frozen(solvers[0]) if has_tracer(design) else solvers[0]
    values = transform_for(recipe_of(model), frozen(y), _CHECKED_POWERS).forward(frozen(y))
    data = split(checker.design, values)
    mean_square = xp.sum(data.residual[0] ** 2) / design.freedom
    space = space_of(model, log_spread=2 * xp.log(data.scale[0]) + xp.log(mean_square + TINY))

    noise, neighbours = frozen(space.noise), checker.neighbours()
    with blaming_strays(table_of(model)):
        valid = check_design(model, checker, noise) & check_data(model, checker.design, noise, neighbours, values, data)
    return Observation(model, y, solvers, space, neighbours, xp.where(valid, 1.0, np.nan))
