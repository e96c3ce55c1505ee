"""An integral is one kernel's posterior, and those of several kernels add up to a total."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..gp.gaussian import Coefficients, Conditional, Gaussian
from ..gp.problem import Problem
from ..gp.transforms import POWER_RANGE
from ..integrate.rules import Cloud, Rule
from ..integrate.surface import Surface
from ..integrate.warp import Unwarped
from ..runtime.arrays import TINY, Array, frozen, log_sum_exp, normalised, stack_trees, xp
from ..runtime.tracing import staged
from .info import by_cause
from .interpolated import Interpolated
from .marginals import Marginals
from .nodes import at_nodes
from .power_grid import PowerDensity, PowerGrid


class Conditionals(NamedTuple):
    """These hold at each node of a rule."""

    log_residual: Float[Array, "nodes powers"]
    coefficients: Coefficients

    @staticmethod
    def of(conditional: Conditional, _: None = None) -> "Conditionals":
        return Conditionals(conditional.log_residual.T, conditional.coefficients())


class Approximation(NamedTuple):
    """This says what an exact solver would change, as far as can be told."""

    gap: Array  # in the cdf of any parameter
    log_evidence: Array


class Integral(NamedTuple):
    log_evidence: Array  # the log of the integral of `log_posterior`, over `u` and any power
    density: Surface | Cloud
    marginals: Marginals
    rule: Rule
    conditionals: Conditionals
    shown: Cloud  # the rule that the user sees
    errors: Float[Array, " causes"]
    evaluations: Array
    # Where nodes are costly, predictions take a smaller rule, and draws take interpolated conditionals.
    few_nodes: Rule | None = None
    interpolated: Interpolated | None = None
    approximation: Approximation | None = None

    def with_nodes_in_u(self, warp: Unwarped) -> "Integral":
        """The `density` and the `interpolated` conditionals stay in the coordinates that the engine had."""
        return self._replace(
            rule=self.rule.moved(warp.forward),
            shown=self.shown._replace(nodes=warp.forward(self.shown.nodes)),
            few_nodes=self.few_nodes and self.few_nodes.moved(warp.forward),
        )


def conditionals_at(rule: Rule, problem: Problem) -> Conditionals:
    """Evaluate them anew, at the cost of a factorisation for each row."""
    return at_nodes(Conditionals.of, rule, problem, None, label="fit")


class Total(NamedTuple):
    """A total holds the integrals of all the kernels together."""

    integrals: tuple[Integral, ...]
    shares: Float[Array, " kernels"]
    power: PowerDensity | None
    errors: Float[Array, " causes"]
    evaluations: Array

    @property
    def log_evidence(self) -> Array:
        """The kernels are equally likely, and the prior of a power is uniform."""
        logs = xp.stack([integral.log_evidence for integral in self.integrals])
        extent = 1.0 if self.power is None else POWER_RANGE[1] - POWER_RANGE[0]
        return log_sum_exp(logs, axis=0) - np.log(len(logs) * extent)

    @property
    def approximation_error(self) -> Array:
        found = [part.approximation for part in self.integrals if part.approximation is not None]
        if not found:
            return np.zeros(())
        gaps, changes = stack_trees(found)
        logs = xp.log(self.shares + TINY) + changes
        moved = normalised(logs)
        return xp.minimum(self.shares @ gaps + xp.abs(moved - self.shares).max(), 1.0)


@staged
def add_up(integrals: tuple[Integral, ...], likelihood: Gaussian, grid: PowerGrid | None) -> Total:
    log_evidence = xp.stack([integral.log_evidence for integral in integrals])
    shares = normalised(log_evidence)
    # A kernel's error counts by its share, and again by how far it can move that share.
    errors = frozen(shares * (2 - shares)) @ xp.stack([integral.errors for integral in integrals])
    evaluations = xp.stack([integral.evaluations for integral in integrals]).sum()
    if grid is None:
        return Total(integrals, shares, None, errors, evaluations)

    log_masses = xp.stack([_log_power_mass(integral, likelihood) for integral in integrals])
    log_mass = log_sum_exp(log_masses + xp.log(shares + TINY)[:, None], axis=0)
    power = PowerDensity(grid, log_mass - grid.powers.log_weights)
    # The rules give the power's density. The engines' fine grids show how well they do that.
    fine_mass = shares @ xp.stack([integral.marginals.power_mass for integral in integrals])
    thinning = frozen(xp.abs(xp.cumsum(xp.exp(log_mass) - fine_mass)).max())
    errors = errors + by_cause({"power": power.error(), "grid": thinning})
    return Total(integrals, shares, power, errors, evaluations)


def _log_power_mass(integral: Integral, likelihood: Gaussian) -> Float[Array, " powers"]:
    weights = integral.rule.weights
    logs = likelihood.log_shares(integral.conditionals.log_residual.T) + xp.log(weights + TINY)
    return log_sum_exp(xp.where(weights == 0, -np.inf, logs), axis=1)
