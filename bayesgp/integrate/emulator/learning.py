"""The emulator learns in rounds. Each evaluates the target where there may be mass and the emulator is least sure.

The places are picked from candidates, whose proposal follows the emulator's mass. Unlike a box, it can follow a curved
ridge, and it has no corners in which nodes are wasted.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...runtime.arrays import TINY, Array, Count, choose_tree, has_tracer, log_sum_exp, normalised, pick, put, xp
from ...runtime.sequences import SHIFTS, lattice_points
from ...runtime.tracing import repeat, while_loop
from ..chart import Chart
from ..emulation import Guess, Kernel, Regressed, regress
from ..nodes import NOTHING, Nodes
from ..peaks import stencil_of
from ..proposal import Proposal
from ..target import Target

_FIRST_STEP = 1.5  # in widths, for the first nodes, which determine a quadratic
_NODES_PER_AXIS = 2  # in a round
_MOST_ROUNDS = 64
_CANDIDATES = 2048
_REFITS = 2  # of the proposal in a round
_FIRST_LENGTH, _LENGTH_STEP, _LONGEST = 2.0, 1.25, 6.0  # of the kernel, in logs; it moves by a step in each round
_DEEP, _SLACK = 6.0, 0.05  # a node more than _DEEP logs below the mass may be missed by _SLACK times the excess
_LOWEST = 300.0  # in logs; no node counts as further below the peak
_CAUTION = 2.0  # times its variance is taken off a log density, so that no wild guess makes mass
# The true log density may be this many deviations above a guess, less their square. So wild guesses count for nothing,
# and new mass is found where it borders on what is known.
_HOPE = 2.0
_TEMPERING = 0.7  # the candidates and the nodes follow this power of the density, lest a wrong dip hide mass
_LONG_TAILS = 4.0  # times the error; a tail goes on beyond the candidates that border on what is known
_TO_CDF = 0.25  # a cdf moves by at most about this share of the mean deviation of the log density


class Learned(NamedTuple):
    """Its points are along the chart's axes."""

    points: Float[Array, "capacity size"]
    values: Float[Array, "capacity channels"]  # the log density less the peak, the channels and the details
    rounding: Float[Array, " capacity"]
    used: Array  # nodes so far
    length: Array
    amplitude: Array  # of the log density
    proposal: Proposal
    following: Float[Array, "round size"]  # the next nodes
    expected: Float[Array, "2 round"]  # the guesses at their log densities, and the deviations of those
    error: Array

    def regressed(self, widths: Float[Array, " size"], length: Array | None = None) -> Regressed:
        filled = slice(None if has_tracer(self.used) else int(self.used))
        points, values = self.points[filled], self.values[filled]
        is_used = np.arange(len(points)) < self.used
        heights = xp.where(is_used, values[:, 0], -np.inf)
        depth = heights.max() - values[:, 0] - len(widths) / 2
        kernel = Kernel(pick(points, heights.argmax()), widths, self.length if length is None else length)
        return regress(kernel, points, values, _SLACK * xp.maximum(depth - _DEEP, 0.0) / self.amplitude, is_used)


def cautious(guess: Guess, deviation: Float[Array, " count"], is_final: bool = False) -> Float[Array, " count"]:
    """Return the log density that is integrated. No node will test a final guess, so a wild one is trusted less."""
    return guess.values[:, 0] - _CAUTION * deviation**2 * (xp.maximum(deviation**2, 1.0) if is_final else 1.0)


def cdf_error(mass: Float[Array, " count"], deviation: Float[Array, " count"]) -> Array:
    """Estimate how far a cdf errs, from the deviations of the log density at points with this mass."""
    return _TO_CDF * mass @ xp.minimum(deviation, 1.0)


def learn(nodes: Nodes, chart: Chart, widths: Array, others: Proposal, peak: Array, budget: Array) -> Learned:
    """Go on until the error is within `budget`. The first proposal, `others`, also covers any further modes."""
    target, size = nodes.shared, len(widths)
    first, batch = _FIRST_STEP * widths * stencil_of(size), _NODES_PER_AXIS * size
    capacity, fewest = len(first) + _MOST_ROUNDS * batch, math.comb(size + 2, 2) + 3 * batch

    def with_nodes(state: Learned, points: Array) -> Learned:
        found, slots = nodes.at(chart.u_at(points)), state.used + np.arange(len(points))
        assert found.details is not None
        values = xp.column_stack([xp.maximum(found.smooth - peak, -_LOWEST), found.channels, found.details])
        # Where nothing could be computed, the other functions keep their values at the first node.
        ordinary = xp.where(state.used > 0, state.values[0], values[0])
        values = xp.where((found.smooth > NOTHING)[:, None], xp.nan_to_num(values), put(ordinary, 0, -_LOWEST))
        return state._replace(
            points=put(state.points, slots, points),
            values=put(state.values, slots, values),
            rounding=put(state.rounding, slots, found.rounding),
            used=state.used + len(points),
        )

    def step(state: Learned) -> Learned:
        guessed, deviations = state.expected
        state = with_nodes(state, state.following)
        misses = (pick(state.values[:, 0], state.used - batch + np.arange(batch)) - guessed) / deviations
        state = _reviewed(target, chart, widths, state)
        # The new nodes are a test of how honest the deviations are.
        return state._replace(error=state.error * xp.maximum(xp.sqrt(xp.mean(misses**2)), 1.0))

    def unfinished(state: Learned) -> Array:
        return (peak > NOTHING) & ((state.error > budget) | (state.used < fewest)) & (state.used < capacity)

    blank = Learned(
        points=np.zeros((capacity, size)),
        values=np.zeros((capacity, 1 + target.channels + len(target.detail_weights))),
        rounding=np.zeros(capacity),
        used=np.array(0),
        length=np.array(_FIRST_LENGTH),
        amplitude=np.ones(()),
        proposal=others,
        following=np.zeros((batch, size)),
        expected=np.ones((2, batch)),
        error=np.array(np.inf),
    )
    return while_loop(unfinished, step, _reviewed(target, chart, widths, with_nodes(blank, first)))


class _Candidates(NamedTuple):
    points: Float[Array, "count size"]
    log_volumes: Float[Array, " count"]  # that each stands for
    guess: Guess
    deviation: Float[Array, " count"]  # of the log density
    low: Float[Array, " count"]  # the log density that would be integrated
    high: Float[Array, " count"]  # and what it might be


def _reviewed(target: Target, chart: Chart, widths: Array, state: Learned) -> Learned:
    """Fit the emulator and the proposal again, estimate the error, and pick the next nodes."""
    regressed = state.regressed(widths)
    for factor in (_LENGTH_STEP, 1 / _LENGTH_STEP):
        other = state.regressed(widths, xp.minimum(factor * state.length, _LONGEST))
        regressed = choose_tree(
            ~(other.log_evidence <= regressed.log_evidence) & xp.isfinite(other.log_evidence), other, regressed
        )

    def candidates(proposal: Proposal, turn: Count) -> _Candidates:
        guarded = proposal.guarded()
        points = guarded.transform(
            lattice_points(len(widths) + 1, np.arange(_CANDIDATES), (state.used + turn) % SHIFTS)
        )
        guess, fold = regressed.guess(points), target.log_fold(chart.u_at(points))
        deviation = regressed.deviation(guess)
        high = guess.values[:, 0] + deviation * (_HOPE - deviation)
        log_volumes = -xp.log(guarded.density(points) + TINY)
        return _Candidates(points, log_volumes, guess, deviation, cautious(guess, deviation) + fold, high + fold)

    first = candidates(state.proposal, 0)
    logs = _TEMPERING * first.low + first.log_volumes
    weights = normalised(logs)
    proposal = repeat(_REFITS, lambda _, old: old.refit(first.points, weights), state.proposal)

    found = candidates(proposal, 1)
    mass = xp.exp(found.high + found.log_volumes - log_sum_exp(found.low + found.log_volumes, axis=0))
    tails = _LONG_TAILS if target.domain.is_broad else 1.0
    picked = _least_sure(regressed, found, len(state.following))
    return state._replace(
        length=regressed.emulator.kernel.length,
        amplitude=regressed.amplitudes[0],
        proposal=proposal,
        following=pick(found.points, picked),
        expected=xp.stack([pick(found.guess.values[:, 0], picked), pick(found.deviation, picked)]),
        error=tails * _worst_amplitude(target, regressed) * cdf_error(mass, found.deviation),
    )


def _worst_amplitude(target: Target, regressed: Regressed) -> Array:
    """Return how many times as much as the log density's error that of a channel or a detail matters, if more."""
    own, channels, details = xp.split(regressed.amplitudes, [1, 1 + target.channels])
    level = regressed.emulator.level[1 : 1 + target.channels]
    return xp.hstack([own, target.channel_error(level, channels), target.detail_weights * details]).max() / own[0]


class _Picks(NamedTuple):
    picked: Int[Array, " count"]
    variance: Float[Array, " candidates"]  # that they leave
    columns: Float[Array, "count candidates"]  # of a Cholesky factor of the errors' covariance


def _least_sure(regressed: Regressed, found: _Candidates, count: int) -> Array:
    """Pick candidates in turn. Each lowers the variance at the others, whatever its value turns out to be."""
    kernel, (_, variance, links) = regressed.emulator.kernel, found.guess
    weight = xp.exp(_TEMPERING * (found.high - found.high.max()))

    def pick_one(k: Count, state: _Picks) -> _Picks:
        picked, left, columns = state
        best = (weight * xp.minimum(regressed.amplitudes[0] * xp.sqrt(left), 1.0)).argmax()
        column = kernel.between(found.points, pick(found.points, best)[None])[:, 0] - links @ pick(links, best)
        column = (column - columns.T @ pick(columns.T, best)) / xp.sqrt(pick(left, best) + TINY)
        return _Picks(put(picked, k, best), put(xp.maximum(left - column**2, 0.0), best, 0.0), put(columns, k, column))

    return repeat(count, pick_one, _Picks(np.zeros(count, int), variance, np.zeros((count, len(variance))))).picked
