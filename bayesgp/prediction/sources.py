"""What a prediction is conditioned on: a posterior, or one value of the parameters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.design import Data, Design, Targets, design_of, locate, split
from ..model.given import given, trend_at
from ..model.model import Model
from ..model.reading import NewSites, Truth
from ..model.space import Space, space_of
from ..model.transforms import Powers, Transform, recipe_of, transform_for
from ..posterior.solution import Rules
from ..quadrature.rule import Rule
from ..runtime.arrays import Array, xp
from ..runtime.pytrees import pytree, static
from ..solvers import solvers_for
from ..solvers.interface import Solver


class Conditioning(NamedTuple):
    """All that kriging needs."""

    solvers: tuple[Solver, ...]  # for each kernel
    rules: tuple[Rule, ...]
    shares: Float[Array, " kernels"]
    space: Space
    transform: Transform
    data: Data
    log_weights: Float[Array, " powers"]

    @property
    def design(self) -> Design:
        return self.solvers[0].design

    @property
    def components(self) -> int:
        """Of the mixture at each site."""
        return len(self.log_weights) * sum(len(rule.weights) for rule in self.rules)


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
        transform = transform_for(recipe_of(self.model), self.y, powers.values)
        return Conditioning(
            solvers=solvers_for(self.model, design),
            rules=tuple(rule.trimmed() if trim else rule for rule in self.rules.by_kernel),
            shares=self.rules.shares,
            space=space_of(self.model),
            transform=transform,
            data=split(design, transform.forward(self.y)),
            log_weights=powers.log_weights,
        )

    def place(self, conditioning: Conditioning, new: NewSites) -> tuple[Targets, Float[Array, "powers m"]]:
        """The new sites as targets, and the least-squares prediction there."""
        targets = locate(conditioning.design, new.sites, new.covariates)
        return targets, conditioning.data.fitted @ targets.regressors.T


@pytree
class FromParams:
    model: Model
    y: Float[Array, " n"]
    truth: Truth

    def conditioning(self, trim: bool = True) -> Conditioning:
        """The data less their known mean, and a rule of one node. Only the chosen kernel has a share."""
        model, design = self.model, design_of(self.model).without_regressors()
        known, solvers = given(model, self.truth), solvers_for(model, design)
        deviations = known.transform.forward(self.y) - trend_at(model, self.truth, model.sites, model.covariates)
        return Conditioning(
            solvers=solvers,
            rules=(Rule.scattered(known.u[None], np.ones(1)),) * len(solvers),
            shares=xp.where(known.kernel == np.arange(len(solvers)), 1.0, 0.0),
            space=known.space,
            transform=known.transform,
            data=split(design, deviations),
            log_weights=np.zeros(1),
        )

    def place(self, conditioning: Conditioning, new: NewSites) -> tuple[Targets, Float[Array, "1 m"]]:
        """The new sites as targets, and the known mean there."""
        targets = locate(conditioning.design, new.sites, new.covariates)
        return targets, trend_at(self.model, self.truth, new.sites, new.covariates)[None]


Source = FromPosterior | FromParams
