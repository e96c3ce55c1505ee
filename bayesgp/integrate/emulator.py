"""The engine for a costly target: an emulator learns it from tens or hundreds of nodes, and is summed over a cloud.

The emulator learns in rounds. Each evaluates the target where there may be mass and the emulator is least sure. The
places are picked from candidates, whose proposal follows the emulator's mass. Unlike a box, it can follow a curved
ridge, and it has no corners in which nodes are wasted. Points here are along the axes of a chart.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ..runtime.arrays import TINY, Array, log_sum_exp, normalised
from ..runtime.linalg import eigh
from ..runtime.sequences import SHIFTS, lattice_points
from .emulation import Chart, EmulatorKernel, Guess, Regressed, regress
from .importance import Evaluated, Proposal, draw_sample, training
from .modes import find_modes
from .results import MOST_POINTS, Errors, Fitted, Scattered, Sizes
from .rules import Cloud, thin_cloud
from .target import NOTHING, Nodes, Target
from .trust_region import stencil_of

_NODES_PER_AXIS = 2  # in a round
_TEMPERING = 0.7  # the candidates and the nodes follow this power of the density, lest a wrong dip hide mass


class _Known(NamedTuple):
    """The nodes so far."""

    points: Float[Array, "count size"]
    values: Float[Array, "count functions"]  # the log density less the peak, the channels and the details
    rounding: Float[Array, " count"]


class _Learned(NamedTuple):
    known: _Known
    regressed: Regressed
    proposal: Proposal
    error: Array


class _Candidates(NamedTuple):
    points: Float[Array, "count size"]
    log_volumes: Float[Array, " count"]  # that each stands for
    guess: Guess
    low: Float[Array, " count"]  # the log density that would be integrated
    high: Float[Array, " count"]  # and what it might be


def budget_for(size: int, rounds: int = 64) -> int:
    """Return the most nodes for so many coordinates."""
    return len(stencil_of(size)) + rounds * _NODES_PER_AXIS * size


def integrate(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> Scattered:
    """Find the mode, let an emulator learn the density around it, and weight a cloud of points by that."""
    # Shares of tol. These errors are independent, so they add as squares.
    for_emulator, for_points, for_thinning = 0.6, 0.4, 0.3
    with Nodes(target) as nodes:  # a costly target spreads each node over the mesh itself
        modes = find_modes(nodes, is_rough=True)
        variances, axes = eigh(modes.spreads[0])
        chart, peak = Chart(modes.modes[0], axes.T), modes.log_density.max()
        proposal = Proposal.around(chart.x_at(modes.modes), axes.T @ modes.spreads @ axes)
        known, regressed, proposal, error = _learn(nodes, chart, np.sqrt(variances), proposal, peak, for_emulator * tol)

    def evaluate(x: Float[Array, "count size"]) -> Evaluated:
        """Keep the channels, and then the deviation of the log density."""
        guess = regressed.guess(x)
        values = np.column_stack([guess.values[:, 1 : 1 + target.channels], guess.deviation])
        return Evaluated(_cautious(guess, is_final=True) + target.log_fold(chart.u_at(x)), values, 0)

    *_, trained = itertools.islice(training(evaluate, proposal), 3)
    sample = draw_sample(evaluate, trained.proposal, for_points * tol, MOST_POINTS // 2)
    cloud = Cloud(chart.u_at(sample.points), sample.weights)
    rule, thinning = thin_cloud(cloud, for_thinning * tol, sizes.nodes)
    # The cloud has far more points than the candidates had, and may have found mass that they missed.
    error = np.maximum(error, _cdf_error(cloud.mass, sample.values[:, -1]))
    rounding = normalised(known.values[:, 0]) @ known.rounding
    return Scattered(
        cloud=cloud,
        channels=sample.values[:, :-1].T,
        offset=np.zeros(len(cloud.mass)),
        log_integral=peak + sample.log_integral,
        rule=rule,
        errors=Errors(np.sqrt(error**2 + sample.error**2 + thinning**2), rounding),
        evaluations=modes.evaluations + len(known.points),
        fitted=Fitted(chart, regressed.emulator),
    )


def _learn(nodes: Nodes, chart: Chart, widths: Array, proposal: Proposal, peak: Array, allowed: Array) -> _Learned:
    """Add nodes until the error is `allowed`. The first `proposal` covers any further modes too."""
    target, size = nodes.shared, len(widths)
    batch = _NODES_PER_AXIS * size
    fewest = math.comb(size + 2, 2) + 3 * batch  # a quadratic's terms, and three rounds
    known = _evaluate(nodes, chart, peak, 1.5 * widths * stencil_of(size))  # these determine a quadratic
    # A wide peak is far from Gaussian, and its tails go on beyond the candidates that border on what is known.
    long_tails = np.clip((widths.max() / 0.25) ** 2, 1.0, target.domain.long_tails)
    length, amplitude, surprise = 2.0, 1.0, 1.0
    while True:
        regressed = _likeliest_regression(known, widths, length, amplitude)
        length, amplitude = float(regressed.emulator.kernel.length), float(regressed.amplitudes[0])
        count = len(known.points)

        found = _candidates(target, chart, regressed, proposal, shift=count)
        weights = normalised(_TEMPERING * found.low + found.log_volumes)
        proposal = proposal.refit(found.points, weights).refit(found.points, weights)

        found = _candidates(target, chart, regressed, proposal, shift=count + 1)
        mass = np.exp(found.high + found.log_volumes - log_sum_exp(found.low + found.log_volumes, axis=0))
        caution = long_tails * _worst_amplitude(target, regressed) * surprise
        error = caution * _cdf_error(mass, found.guess.deviation)
        if not (peak > NOTHING and (error > allowed or count < fewest) and count < budget_for(size)):
            return _Learned(known, _regression(known, widths, length, amplitude), proposal, error)

        picked = _least_sure(regressed, found, batch)
        new = _evaluate(nodes, chart, peak, found.points[picked], ordinary=known.values[0])
        known = _Known(*(np.concatenate(pair) for pair in zip(known, new, strict=True)))
        # The new nodes are a test of how honest the deviations are.
        misses = (new.values[:, 0] - found.guess.values[picked, 0]) / found.guess.deviation[picked]
        surprise = np.maximum(np.sqrt(np.mean(misses**2)), 1.0)


def _evaluate(nodes: Nodes, chart: Chart, peak: Array, points: Array, ordinary: Array | None = None) -> _Known:
    """Evaluate the target. Where that fails, the channels and details are `ordinary`, or as at the first point."""
    lowest = -300.0  # in logs; no node counts as further below the peak
    found = nodes.at(chart.u_at(points))
    assert found.details is not None
    values = np.nan_to_num(np.column_stack([np.maximum(found.smooth - peak, lowest), found.channels, found.details]))
    values[found.smooth <= NOTHING] = np.append(lowest, (values[0] if ordinary is None else ordinary)[1:])
    return _Known(points, values, found.rounding)


def _likeliest_regression(known: _Known, widths: Array, length: float, amplitude: float) -> Regressed:
    """Return the likeliest of the regressions at the kernel's last `length` and a step to either side."""
    step, longest = 1.25, 6.0
    best = _regression(known, widths, length, amplitude)
    for factor in (step, 1 / step):
        other = _regression(known, widths, min(factor * length, longest), amplitude)
        if np.isfinite(other.log_evidence) and not other.log_evidence <= best.log_evidence:
            best = other
    return best


def _regression(known: _Known, widths: Array, length: float, amplitude: float) -> Regressed:
    deep, slack = 6.0, 0.05  # a node more than `deep` logs below the mass may be missed by `slack` times the excess
    heights = known.values[:, 0]
    depth = heights.max() - heights - len(widths) / 2
    kernel = EmulatorKernel(known.points[heights.argmax()], widths, np.array(length))
    return regress(kernel, known.points, known.values, slack * np.maximum(depth - deep, 0.0) / amplitude)


def _candidates(target: Target, chart: Chart, regressed: Regressed, proposal: Proposal, shift: int) -> _Candidates:
    guarded = proposal.guarded()
    points = guarded.transform(lattice_points(len(chart.origin) + 1, np.arange(2048), shift % SHIFTS))
    guess, fold = regressed.guess(points), target.log_fold(chart.u_at(points))
    # The true log density may be two deviations above a guess, less their square. So wild guesses count for nothing,
    # and new mass is found where it borders on what is known.
    high = guess.values[:, 0] + guess.deviation * (2 - guess.deviation)
    return _Candidates(points, -np.log(guarded.density(points) + TINY), guess, _cautious(guess) + fold, high + fold)


def _cautious(guess: Guess, is_final: bool = False) -> Float[Array, " count"]:
    """Return the log density less twice its variance, so that no wild guess makes mass.

    No node will test a final guess, so a wild one is trusted less still.
    """
    variance = guess.deviation**2
    return guess.values[:, 0] - 2 * variance * (np.maximum(variance, 1.0) if is_final else 1.0)


def _cdf_error(mass: Float[Array, " count"], deviation: Float[Array, " count"]) -> Array:
    """Estimate how far a cdf errs: by at most about a quarter of the mean deviation of the log density."""
    return mass @ np.minimum(deviation, 1.0) / 4


def _worst_amplitude(target: Target, regressed: Regressed) -> Array:
    """Return how many times as much as the log density's error that of a channel or a detail matters, if more."""
    own, channels, details = np.split(regressed.amplitudes, [1, 1 + target.channels])
    level = regressed.emulator.level[1 : 1 + target.channels]
    return np.hstack([own, target.channel_error(level, channels), target.detail_weights * details]).max() / own[0]


def _least_sure(regressed: Regressed, found: _Candidates, count: int) -> Int[Array, " count"]:
    """Pick candidates in turn. Each lowers the variance at the others, whatever its value turns out to be."""
    kernel, variance, links = regressed.emulator.kernel, found.guess.variance, found.guess.links
    weight = np.exp(_TEMPERING * (found.high - found.high.max()))
    picked = np.zeros(count, int)
    columns = np.zeros((count, len(variance)))  # of a Cholesky factor of the errors' covariance
    for k in range(count):
        best = picked[k] = (weight * np.minimum(regressed.amplitudes[0] * np.sqrt(variance), 1.0)).argmax()
        column = kernel.between(found.points, found.points[best, None])[:, 0] - links @ links[best]
        columns[k] = (column - columns.T @ columns[:, best]) / np.sqrt(variance[best] + TINY)
        variance = np.where(np.arange(len(variance)) == best, 0.0, np.maximum(variance - columns[k] ** 2, 0.0))
    return picked
