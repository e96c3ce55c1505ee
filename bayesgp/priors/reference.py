"""The reference prior is the root of the Fisher information's determinant, with the coefficients integrated out."""

from ..model.noise import Scaling
from ..runtime.arrays import Array
from ..runtime.pytrees import pytree, static
from ..solvers.interface import Expansion, Factor, Slopes
from .interface import LogPrior, Prior


@pytree
class ReferencePrior(Prior):
    scaling: Scaling = static()

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        return LogPrior(*factor.information(self.scaling, any_ratio))

    def slopes(self, u: Array, expansion: Expansion) -> Slopes:
        return expansion.log_volume()
