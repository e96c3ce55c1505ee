"""With hidden values and many coordinates, the posterior is too broad for an emulator, so its nodes are sampled."""

from collections.abc import Callable

from jaxtyping import Float

from ..integrate.emulation import Chart
from ..integrate.results import Filled, Scattered
from ..integrate.target import Cost, Derivatives
from ..runtime.arrays import Array, pytree
from ..runtime.linalg import eigh
from ..runtime.mapping import Work
from .approximation import PROBES_PER_AXIS, approximation_of
from .costly_target import CostlyTarget
from .integral import Integral
from .targets import ExactTarget


@pytree
class SampledTarget(ExactTarget):
    """The points engine takes it, and asks for single nodes only."""

    @property
    def cost(self) -> Cost:
        return Cost(Work(self.problem.design.size, "fit", compiling=True))

    def derivatives_near(self, channels: Array) -> Callable[[Array], Derivatives] | None:
        return None

    def log_power_mass(self) -> Float[Array, " powers"]:
        return CostlyTarget(self.problem, self.ranges).log_power_mass()

    def completed(self, integral: Integral, result: Filled | Scattered, tol: Array) -> Integral:
        rule = integral.rule
        mean = rule.weights @ rule.nodes
        gaps = rule.nodes - mean
        chart = Chart.everywhere(mean, eigh((gaps.T * rule.weights) @ gaps).vectors)
        work, log_variance = self.cost.work._replace(compiling=False), self.problem.scales(rule.nodes).log_variance
        return integral._replace(
            evaluations=integral.evaluations + PROBES_PER_AXIS * self.problem.space.size,
            approximation=approximation_of(self.problem, work, chart, rule, log_variance),
        )
