"""A source is what a prediction is conditioned on: a posterior, or one value of the parameters."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..gp.families import Family
from ..gp.given import given, trend_at
from ..gp.likelihoods import likelihood_for
from ..gp.model import Model
from ..gp.noise import FixedNoise
from ..gp.problem import Problem, problems_of
from ..gp.reading import NewSites, Truth
from ..gp.solver_choice import solvers_for
from ..gp.space import space_of
from ..gp.transforms import Powers, Transform, transform_for
from ..integrate.rules import Rule
from ..runtime.arrays import Array, xp
from ..runtime.pytrees import pytree, static
from ..solvers.design import Targets, design_of, locate
from ..solvers.interface import Solver, Typical
from .solution import Rules


class Conditioning(NamedTuple):
    """This holds all that kriging needs. The problems differ only in their solvers."""

    problems: tuple[Problem, ...]  # for each kernel
    rules: tuple[Rule, ...]
    shares: Float[Array, " kernels"]
    transform: Transform

    @property
    def problem(self) -> Problem:
        """The first problem stands for all, in whatever does not depend on the kernel."""
        return self.problems[0]

    @property
    def solver(self) -> Solver:
        """This one locates the targets for all. The smoothest kernel asks the most of that."""
        return max((problem.solver for problem in self.problems), key=lambda solver: solver.correlation.smoothness)

    @property
    def typical(self) -> Typical:
        """This is taken at the mean of `u`."""
        u = self.shares @ xp.stack([rule.weights @ rule.nodes for rule in self.rules])
        return self.problem.typical(u)

    @property
    def family_without_one(self) -> Family:
        """This is the family of a prediction from all the observations but one."""
        return self.problem.likelihood.variance_without_one.family

    @property
    def components(self) -> int:
        """The mixture at each site has this many."""
        return len(self.problem.likelihood.log_weights) * sum(len(rule.weights) for rule in self.rules)


@pytree
class FromPosterior:
    model: Model
    y: Float[Array, " n"]
    rules: Rules
    powers: int = static()  # nodes for an unknown power

    def conditioning(self, trim: bool = True) -> Conditioning:
        """With `trim`, concrete rules lose their padding."""
        return self.at_powers(self.rules.powers(self.powers), trim)

    def at_powers(self, powers: Powers, trim: bool = True) -> Conditioning:
        design = design_of(self.model)
        transform = transform_for(self.model, self.y, powers.values)
        space = space_of(self.model)
        values = transform.forward(self.y)
        likelihood = likelihood_for(self.model, self.y, design, space.noise, values, powers.log_weights)
        rules = tuple(rule.trimmed() if trim else rule for rule in self.rules.by_kernel)
        problems = problems_of(self.model, self.y, solvers_for(self.model, design), space, likelihood)
        return Conditioning(problems, rules, self.rules.shares, transform)

    def place(self, conditioning: Conditioning, new: NewSites) -> tuple[Targets, Float[Array, "powers m"]]:
        """Return the new sites as targets, and the least-squares prediction there."""
        return _least_squares(conditioning, new)


@pytree
class FromParams:
    model: Model
    y: Float[Array, " n"]
    truth: Truth
    integrated: tuple[str, ...] = static(default=())  # of "variance" and "coefficients"

    def conditioning(self, trim: bool = True) -> Conditioning:
        """Take the data less any known mean, and a rule of one node. Only the chosen kernel has a share."""
        model, design = self.model, design_of(self.model)
        design = design if "coefficients" in self.integrated else design.without_regressors()
        known, solvers = given(model, self.truth), solvers_for(model, design)
        deviations = known.transform.forward(self.y) - trend_at(model, self.truth, model.sites, model.covariates)
        space = known.space
        if "variance" in self.integrated:
            space = dataclasses.replace(space, noise=FixedNoise(self.truth.noise_ratio))
        likelihood = likelihood_for(model, self.y, design, space.noise, deviations, np.zeros(1))
        return Conditioning(
            problems=problems_of(model, self.y, solvers, space, likelihood),
            rules=(Rule.scattered(known.u[None], np.ones(1)),) * len(solvers),
            shares=xp.where(known.kernel == np.arange(len(solvers)), 1.0, 0.0),
            transform=known.transform,
        )

    def place(self, conditioning: Conditioning, new: NewSites) -> tuple[Targets, Float[Array, "1 m"]]:
        """Return the new sites as targets, and the known mean or else the least-squares prediction there."""
        targets, fitted = _least_squares(conditioning, new)
        return targets, fitted + trend_at(self.model, self.truth, new.sites, new.covariates)


def _least_squares(conditioning: Conditioning, new: NewSites) -> tuple[Targets, Float[Array, "powers m"]]:
    targets = locate(conditioning.problem.design, new.sites, new.covariates)
    return targets, conditioning.problem.likelihood.data.fitted @ targets.regressors.T


Source = FromPosterior | FromParams
