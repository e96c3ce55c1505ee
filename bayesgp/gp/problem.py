"""A problem is one kernel's posterior over `u`, with everything else integrated out."""

import dataclasses
from typing import NamedTuple

import jax
from jaxtyping import Float

from ..integrate.target import Derivatives
from ..runtime.arrays import Array, pytree
from ..runtime.tracing import compiled
from ..solvers.design import Design
from ..solvers.interface import Covariance, Solver, Typical
from .gaussian import Conditional, Gaussian
from .model import Model
from .noise import Scales
from .priors import Prior, prior_for
from .space import Space


class Logs(NamedTuple):
    likelihood: Array
    prior: Array

    @property
    def posterior(self) -> Array:
        return self.likelihood + self.prior


@pytree
class Problem:
    """Its points are in the coordinates of its prior, which are `u` itself unless that has been given a warp."""

    solver: Solver
    space: Space
    prior: Prior
    likelihood: Gaussian

    @property
    def design(self) -> Design:
        return self.solver.design

    @property
    def is_costly(self) -> bool:
        """Tell whether each node must be evaluated alone, since no slice serves many."""
        return not self.solver.has_slices or self.likelihood.is_approximate

    @property
    def unresolved(self) -> str:
        """This is the cause to blame where the log density could not be computed well."""
        return "propagation" if self.likelihood.is_approximate else self.space.noise.unresolved

    def covariance(self, outer: Float[Array, "*stack outer"]) -> Covariance:
        return self.solver.at(self.prior.warp.forward(outer))

    def scales(self, u: Float[Array, "*points size"]) -> Scales:
        return self.space.scales(self.prior.warp.forward(u))

    def typical(self, u: Float[Array, " size"]) -> Typical:
        return Typical(self.prior.warp.forward(self.space.outer(u)), self.scales(u).noise_ratio)

    def given(self, u: Float[Array, "*stack nodes size"]) -> Conditional:
        """Condition on nodes that share their outer coordinates. A single node's factor can be differentiated."""
        return self.likelihood.condition(self.covariance(self.space.outer(u)[..., 0, :]), self.scales(u))

    def logs(self, u: Float[Array, " size"]) -> Logs:
        return self.logs_of(self.given(u[None]), u)

    def logs_of(self, conditional: Conditional, u: Float[Array, " size"]) -> Logs:
        return Logs(conditional.log_likelihood().value[0], self.prior.at(u[None], conditional.factor).value[0])

    def derivatives(self, u: Float[Array, " size"]) -> Derivatives:
        """Differentiate the log posterior of a problem with one power, by hand if its solver can."""
        if self.likelihood.is_approximate:
            return _by_autodiff(self, u)
        conditional = self.given(u[None])
        expansion = conditional.factor.expansion(self.space.noise.scaling)
        if expansion is None:
            return _by_autodiff(self, u)
        first, second = conditional.slopes(expansion), self.prior.slopes(u, expansion)
        hessian, logs = first.hessian + second.hessian, self.logs_of(conditional, u)
        return Derivatives(logs.posterior, first.gradient + second.gradient, (hessian + hessian.T) / 2)

    def with_solver(self, solver: Solver) -> "Problem":
        return dataclasses.replace(self, solver=solver)

    def finer(self) -> "Problem":
        """Return a problem that is closer to the exact one."""
        return dataclasses.replace(self, solver=self.solver.finer(), likelihood=self.likelihood.finer())


def problems_of(
    model: Model, y: Float[Array, " n"], solvers: tuple[Solver, ...], space: Space, likelihood: Gaussian
) -> tuple[Problem, ...]:
    return tuple(Problem(solver, space, prior_for(model, space, y), likelihood) for solver in solvers)


@compiled
def _by_autodiff(problem: Problem, u: Array) -> Derivatives:
    def value_twice(u: Array) -> tuple[Array, Array]:
        return (problem.logs(u).posterior,) * 2

    def gradient_twice(u: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(value_twice, has_aux=True)(u)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_twice, has_aux=True)(u)
    return Derivatives(value, gradient, hessian)
