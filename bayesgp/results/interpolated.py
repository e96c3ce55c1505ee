"""Where every node is costly, a posterior keeps its density and conditionals as smooth functions of `u`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..integrate.emulation import Chart, Emulator
from ..runtime.arrays import TINY, Array, pytree, static, unpack, xp
from ..solvers.interface import Regression


class Channels(NamedTuple):
    """These are interpolated. Each field is smooth along the ridge, where a `Regression`'s grow without bound."""

    log_density: Float[Array, "*points"]
    log_sum: Float[Array, "*points powers"]  # log S² of the unit residuals
    scores: Float[Array, "*points powers p"]  # each coefficient's shift, over S times the norm of its row of the root
    log_norms: Float[Array, "*points #powers p"]
    directions: Float[Array, "*points #powers p p"]  # the rows of the root, over their norms

    @staticmethod
    def like(powers: int, regressors: int, roots: int) -> "Channels":
        shapes = (), (powers,), (powers, regressors), (roots, regressors), (roots, regressors, regressors)
        return Channels(*map(np.zeros, shapes))

    @staticmethod
    def of(log_density: Array, regression: Regression) -> "Channels":
        residual_sum, shift, root = regression
        norms, log_sum = xp.sqrt(xp.sum(root**2, axis=-1)), xp.log(residual_sum + TINY)
        scores = shift / (norms * xp.exp(log_sum / 2)[:, None])
        return Channels(log_density, log_sum, scores, xp.log(norms), root / norms[..., None])

    @property
    def regression(self) -> Regression:
        norms, roots = xp.exp(self.log_norms), xp.exp(self.log_sum / 2)
        shift = self.scores * roots[..., None] * norms
        return Regression(roots**2, shift, self.directions * norms[..., None])


@pytree
class Interpolated:
    chart: Chart
    interpolant: Emulator  # of packed channels
    powers: int = static()
    regressors: int = static()
    roots: int = static(default=1)  # one if the powers share the coefficients' covariance, and else one for each

    def at(self, u: Float[Array, "*points size"]) -> Channels:
        packed = self.interpolant.at(self.chart.cube_of(self.chart.x_at(u)))
        return unpack(packed, Channels.like(self.powers, self.regressors, self.roots))
