"""This module integrates a density in several dimensions by quasi-Monte Carlo, under a proposal that is fitted to it.

The points are Sobol's, under fixed digital shifts, so the result is the same every time. The spread between the
shifts measures the error. Point i of a sample is Sobol point `i // _SHIFTS` under shift `i % _SHIFTS`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import TINY, Array, Count, Scalar, has_tracer, is_known, pick, put, take_tree, totals, xp
from ..runtime.loops import repeat, while_loop
from .proposal import Proposal
from .special import log_sum_exp

Evaluate: TypeAlias = Callable[[Float[Array, "count d"]], tuple[Float[Array, " count"], Float[Array, "count channels"]]]

_BITS = 30  # in a coordinate of a Sobol point, so that it fits an int32
_SHIFTS = 16  # more would steady the error's estimate, but leave each shift fewer points, which are less even
_ROUND = 4096  # points at a time; a power of two, at which Sobol points are balanced
_LEAST_ROUNDS = 4  # a small sample can miss rare heavy points, and then understates its own error

_TRAINING_ROUND = 1024  # points
_TRAINING_ROUNDS = 6  # each draws from a better proposal than the last, and so reaches further into the tails
_REFITS = 5  # on each training round's points: a refit is slow to converge, but needs no new evaluations
_CAPPED = 8  # a poor proposal gives a few points all the weight; levelling this many keeps the fit from collapsing

_UNEVEN = 1.8  # points for each effective one; a proposal that fits leaves fewer
_PATCHED, _PATCH_SHARE = 16, 0.35  # the points that a patch covers, and its share of a round

_STANDARD_ERRORS = 3  # in the stated error, which the true one then seldom exceeds
_CUTS = (-0.6, 0.0, 0.6)  # in standard deviations from the mean: about the quartiles, where a cdf is least certain


class Sample(NamedTuple):
    points: Float[Array, "budget d"]
    values: Float[Array, "budget channels"]
    weights: Float[Array, " budget"]  # they add up to one, and are zero for unused points
    error: Array  # three standard errors of a marginal cdf
    log_integral: Array
    rounds: Array
    evaluations: Array  # those that fitted the proposal included


class _Sobol(NamedTuple):
    """These are points of the unit cube, as whole numbers of `_BITS` bits. A digital shift is an exclusive or."""

    digits: Int[np.ndarray, "count d"]
    shifts: Int[np.ndarray, "shifts d"]  # `_SHIFTS` for the sample, and as many again for training

    def uniform(self, index: Array, shift: Count) -> Float[Array, "count d"]:
        shifted = pick(self.digits, index) ^ pick(self.shifts, shift)
        return (shifted + 0.5) / 2**_BITS  # never 0 or 1, whose quantiles are infinite


class _Draws(NamedTuple):
    points: Float[Array, "count d"]
    values: Float[Array, "count channels"]
    log_density: Float[Array, " count"]
    proposed: Float[Array, " count"]  # the trained proposal's density
    patched: Float[Array, " count"]  # the sum of all the patches'


class Trained(NamedTuple):
    """This holds a proposal and the points that it was fitted to. Their weights only roughly follow the density."""

    proposal: Proposal
    points: Float[Array, "count d"]
    values: Float[Array, "count channels"]
    weights: Float[Array, " count"]


class _Sampling(NamedTuple):
    draws: _Draws  # with room for the whole budget
    patches: Proposal  # one for each round; its shares add up to its part of that round
    rounds: Array  # so far
    weights: Float[Array, " budget"]
    error: Array


def train(evaluate: Evaluate, centres: Float[Array, "k d"], roots: Float[Array, "k d d"], channels: int) -> Trained:
    """Fit a proposal to a density that has peaks at `centres`, with Cholesky factors `roots` of their spread.

    `evaluate(points)` gives the log density, and `channels` values to keep for each point. Each round draws from the
    proposal, and refits it to all the points so far.
    """
    sobol = _sobol(centres.shape[1] + 1, _TRAINING_ROUND)

    def one_round(done: Count, state: Trained) -> Trained:
        slots = done * _TRAINING_ROUND + np.arange(_TRAINING_ROUND)
        guarded = state.proposal.guarded()
        new = guarded.transform(sobol.uniform(np.arange(_TRAINING_ROUND), _SHIFTS + done))
        log_density, values = evaluate(new)
        log_weights = log_density - xp.log(guarded.density(new) + TINY)
        own = _normalised(xp.minimum(log_weights, xp.sort(log_weights)[-_CAPPED]))
        # Each round counts by its effective number of points.
        points, weights = put(state.points, slots, new), put(state.weights, slots, own / (own @ own))
        proposal = repeat(_REFITS, lambda _, old: old.refit(points, weights / weights.sum()), state.proposal)
        return Trained(proposal, points, put(state.values, slots, values), weights)

    zeros = np.zeros((_TRAINING_ROUNDS * _TRAINING_ROUND, 1))
    start = Trained(Proposal.around(centres, roots), zeros + centres[0], zeros + np.zeros(channels), zeros[:, 0])
    trained = repeat(_TRAINING_ROUNDS, one_round, start)
    return trained._replace(weights=trained.weights / trained.weights.sum())


def integrate(evaluate: Evaluate, trained: Trained, tolerance: Scalar, budget: int) -> Sample:
    """Draw new points until the error is within `tolerance` or there are `budget` of them, a multiple of 4,096.

    Where a few points carry much of the weight, they have found mass that the proposal lacks, such as a thin spike.
    Each later round then gives some of its points to a patch around the heaviest. A point's weight is its density over
    the sum of all the rounds' proposals, so it falls as patches cover it.
    """
    proposal, dimension, channels = trained.proposal.guarded(), trained.points.shape[1], trained.values.shape[1]
    sobol = _sobol(dimension + 1, max(budget // _SHIFTS, _ROUND))

    def unfinished(state: _Sampling) -> Array:
        wanted = (state.error > tolerance) | (state.rounds < _LEAST_ROUNDS)
        return wanted & (state.rounds < budget // _ROUND)

    def extend(state: _Sampling) -> _Sampling:
        uneven = (state.rounds >= _LEAST_ROUNDS) & (state.rounds * _ROUND * (state.weights @ state.weights) > _UNEVEN)
        if not is_known(~uneven):
            state = _with_a_patch(trained.proposal, state, uneven * _PATCH_SHARE)
        slots, patch = state.rounds * _ROUND + np.arange(_ROUND), take_tree(state.patches, state.rounds)
        points = proposal.with_part(patch).transform(sobol.uniform(slots // _SHIFTS, slots % _SHIFTS))
        log_density, values = evaluate(points)
        new = _Draws(
            points, values, log_density, proposal.density(points), _patched(state.patches, state.rounds, points)
        )
        draws = _Draws(*(put(stored, slots, part) for stored, part in zip(state.draws, new, strict=True)))

        rounds = state.rounds + 1
        weights, filled = _normalised(_log_weights(draws, state.patches, rounds)), filled_rows(rounds)
        return _Sampling(draws, state.patches, rounds, weights, _cdf_error(draws.points[filled], weights[filled]))

    zeros = xp.zeros_like(proposal.centres, shape=(budget,))  # traced if that is, and so not a large constant
    points, values = (zeros[:, None] + np.zeros(width) for width in (dimension, channels))
    unused = trained.proposal.patch(points[:_PATCHED], 0.0)
    patches = jax.tree.map(lambda leaf: xp.repeat(leaf[None], budget // _ROUND, axis=0), unused)
    start = _Sampling(
        _Draws(points, values, zeros - np.inf, zeros, zeros), patches, np.array(0), zeros, np.array(np.inf)
    )
    final = while_loop(unfinished, extend, start)
    return Sample(
        points=final.draws.points,
        values=final.draws.values,
        weights=final.weights,
        error=final.error,
        log_integral=log_sum_exp(_log_weights(final.draws, final.patches, final.rounds), axis=0),
        rounds=final.rounds,
        evaluations=final.rounds * _ROUND + _TRAINING_ROUNDS * _TRAINING_ROUND,
    )


def filled_rows(rounds: Array) -> slice:
    """Return the rows in use, or all of them under a trace. The others have no weight."""
    return slice(None if has_tracer(rounds) else rounds * _ROUND)


def _log_weights(draws: _Draws, patches: Proposal, rounds: Array) -> Float[Array, " budget"]:
    offered = (rounds - patches.shares.sum()) * draws.proposed + draws.patched
    return draws.log_density - xp.log(_ROUND * offered + TINY)


def _with_a_patch(proposal: Proposal, state: _Sampling, share: Array) -> _Sampling:
    """Add a patch for the next round."""
    draws, filled = state.draws, filled_rows(state.rounds)
    patch = proposal.patch(pick(draws.points, xp.argsort(-state.weights[filled])[:_PATCHED]), share)
    patched = put(draws.patched, filled, draws.patched[filled] + patch.density(draws.points[filled]))
    patches = jax.tree.map(lambda stored, part: put(stored, state.rounds, part), state.patches, patch)
    return state._replace(draws=draws._replace(patched=patched), patches=patches)


def _patched(patches: Proposal, last: Array, points: Float[Array, "count d"]) -> Float[Array, " count"]:
    """Return the summed density of the patches up to the `last`."""

    def add(k: Count, total: Array) -> Array:
        patch = take_tree(patches, k)
        return total if is_known(~patch.shares.any()) else total + patch.density(points)

    zeros: Array = xp.zeros_like(points[:, 0])
    return repeat(last + 1, add, zeros)


@functools.cache
def _sobol(dimension: int, count: int) -> _Sobol:
    from scipy.stats import qmc  # slow to load

    points = qmc.Sobol(dimension, bits=_BITS, rng=0).random(count)
    shifts = np.random.default_rng(0).integers(2**_BITS, size=(2 * _SHIFTS, dimension))
    return _Sobol(digits=(points * 2**_BITS).astype(np.int32), shifts=shifts)


def _normalised(log_weights: Float[Array, " count"]) -> Float[Array, " count"]:
    weights = xp.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _cdf_error(points: Float[Array, "count d"], weights: Float[Array, " count"]) -> Array:
    """Return three standard errors of the least certain cdf near its middle, from the spread between shifts.

    If shift s has the weight W_s, of which B_s lies below a cut, the cdf there is the ratio F = Σ B_s / Σ W_s.
    With S shifts and Σ W_s = 1, its variance is Σ (B_s - F W_s)² · S / (S - 1).
    """
    cumulative = _binned_weights(points, weights).cumsum(axis=2)
    below = cumulative[..., :-1]
    whole = cumulative[..., -1:]
    residuals = below - whole * below.sum(axis=0)
    variances = xp.sum(residuals**2, axis=0) * _SHIFTS / (_SHIFTS - 1)
    return _STANDARD_ERRORS * xp.sqrt(variances.mean(axis=1).max())


def _binned_weights(points: Float[Array, "count d"], weights: Float[Array, " count"]) -> Float[Array, "shifts d bins"]:
    """Return the weight that each shift puts between the `_CUTS` of each coordinate."""
    count, dimension = points.shape
    bins = len(_CUTS) + 1
    gaps = points - weights @ points
    scores = gaps / xp.sqrt(weights @ gaps**2)
    shift = np.arange(count) % _SHIFTS
    cells: Array = bins * dimension * shift[:, None] + bins * np.arange(dimension)
    for cut in _CUTS:
        cells = cells + (scores > cut)
    repeated = xp.broadcast_to(weights[:, None], cells.shape)
    return totals(cells.ravel(), repeated.ravel(), _SHIFTS * dimension * bins).reshape(_SHIFTS, dimension, bins)
