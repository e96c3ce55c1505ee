"""The engine finds the mode, lets an emulator learn the density around it, and weights a cloud of points by that."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ...runtime.arrays import Array, take_tree, xp
from ...runtime.linalg import cholesky, eigh
from ...runtime.tracing import repeat
from .. import importance
from ..chart import REACH, Chart
from ..cloud import Cloud
from ..modes import find_modes
from ..nodes import Nodes
from ..proposal import Proposal
from ..results import Errors, Fitted, Scattered, Sizes, mean_rounding
from ..target import Target
from .learning import Learned, cautious, cdf_error, learn

_EMULATOR, _POINTS, _THINNING = 0.6, 0.4, 0.3  # shares of tol. These errors are independent, so they add as squares
_TRAINING_ROUNDS, _MOST_POINTS = 3, 2**17


class _Found(NamedTuple):
    learned: Learned
    chart: Chart
    widths: Float[Array, " size"]
    peak: Array  # the log density that the emulator is relative to
    evaluations: Array


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    """A costly target spreads each node over the mesh itself."""
    with Nodes(target) as nodes:
        modes = find_modes(nodes, is_rough=True)
        variances, axes = eigh(modes.spreads[0])
        chart, widths, peak = Chart.everywhere(modes.modes[0], axes), xp.sqrt(variances), modes.log_density.max()
        proposal = Proposal.around(chart.x_at(modes.modes), cholesky(axes.T @ modes.spreads @ axes))
        learned = learn(nodes, chart, widths, proposal, peak, _EMULATOR * tol)
    return _Found(learned, chart, widths, peak, modes.evaluations + learned.used)


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Scattered:
    learned, chart = found.learned, found.chart
    regressed = learned.regressed(found.widths)

    def evaluate(x: Float[Array, "count size"]) -> importance.Evaluated:
        """The values are the channels, and then the deviation of the log density."""
        guess = regressed.guess(x)
        deviation, fold = regressed.deviation(guess), target.log_fold(chart.u_at(x))
        values = xp.column_stack([guess.values[:, 1 : 1 + target.channels], deviation])
        return importance.Evaluated(cautious(guess, deviation, is_final=True) + fold, values, 0)

    proposal = learned.proposal
    start = importance.Trained.start(proposal.centres, proposal.roots, target.channels + 1, _TRAINING_ROUNDS)
    trained = repeat(_TRAINING_ROUNDS, lambda _, old: old.one_more_round(evaluate), start._replace(proposal=proposal))
    sample = importance.integrate(evaluate, trained, _POINTS * tol, _MOST_POINTS)
    padded = Cloud(chart.u_at(sample.points), sample.weights)
    cloud, values = take_tree((padded, sample.values), importance.filled_rows(sample.rounds))
    channels, deviation = values[:, :-1], values[:, -1]
    rule, thinning = cloud.thin(_THINNING * tol, sizes.nodes)
    # The cloud has far more points than the candidates had, and may have found mass that they missed.
    emulation = xp.maximum(learned.error, cdf_error(cloud.mass, deviation))
    rounding = mean_rounding(learned.values[:, 0], learned.rounding, learned.used)
    return Scattered(
        padded=padded,
        cloud=cloud,
        channels=channels.T,
        offset=np.zeros(len(channels)),
        log_integral=found.peak + sample.log_integral,
        rule=rule,
        errors=Errors(xp.sqrt(emulation**2 + sample.error**2 + thinning**2), rounding),
        evaluations=found.evaluations,
        fitted=Fitted(chart, regressed.emulator.shrunk(REACH)),
    )
