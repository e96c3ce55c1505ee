"""What a posterior keeps for predictions and draws."""

from jaxtyping import Float

from ..gp.cavities import Solved
from ..gp.costly import Interpolated
from ..gp.transforms import Powers
from ..integrate.rules import Cloud, Rule
from ..integrate.surface import Surface
from ..integrate.warp import Unwarped
from ..runtime.arrays import Array, pytree
from .power_grid import PowerDensity


@pytree
class Rules:
    """A small quadrature rule over all the parameters that do not integrate out exactly."""

    by_kernel: tuple[Rule, ...]
    shares: Float[Array, " kernels"]
    power: PowerDensity | None
    solved: tuple[Solved, ...] = ()  # for each kernel, at the nodes of its rule

    def powers(self, count: int) -> Powers:
        """Return a rule of this many nodes for the power, or of one if the model has no unknown power."""
        return Powers.single() if self.power is None else self.power.gauss(count)


@pytree
class Solution:
    rules: Rules
    densities: tuple[Surface | Cloud, ...]  # for each kernel
    tol: Array
    interpolated: tuple[Interpolated, ...] = ()  # for each kernel, where nodes are costly
    warp: Unwarped = Unwarped()  # from the coordinates of those and of the densities to `u`
