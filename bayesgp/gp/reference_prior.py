"""The reference prior is the root of the Fisher information's determinant, with the coefficients integrated out."""

from typing import cast

from jaxtyping import Float

from ..runtime.arrays import Array, xp
from ..runtime.pytrees import pytree, static
from ..solvers.interface import ExactFactor, Expansion, Factor, Slopes
from .noise import Noise, Scaling
from .prior_interface import LogPrior, Prior


@pytree
class ReferencePrior(Prior):
    scaling: Scaling = static()

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        return LogPrior(*factor.information(self.scaling, any_ratio))

    def slopes(self, u: Array, expansion: Expansion) -> Slopes:
        return expansion.log_volume()


@pytree
class CountPrior(Prior):
    """Counts take the reference prior of their empirical links, as values with known errors."""

    noise: Noise
    variances: Float[Array, " n"]  # of those errors

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        scales = self.noise.scales(u[0, -1:])
        known = cast(ExactFactor, factor).with_errors(scales.noise_ratio, self.variances / xp.exp(scales.log_variance))
        return LogPrior(*known.information(Scaling.SIGNAL))
