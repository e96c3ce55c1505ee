"""This module integrates a density in several dimensions by quasi-Monte Carlo, under a proposal that is fitted to it.

The points are a lattice's, under fixed shifts, so the result is the same every time. The spread between the
shifts measures the error. Point i of a sample is lattice point `i // _SHIFTS` under shift `i % _SHIFTS`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import (
    TINY,
    Array,
    Count,
    Scalar,
    has_tracer,
    is_known,
    log_sum_exp,
    normalised,
    pick,
    put,
    take_tree,
    totals,
    xp,
)
from ..runtime.sequences import lattice_points
from ..runtime.tracing import repeat, while_loop
from .proposal import Proposal


class Evaluated(NamedTuple):
    log_density: Float[Array, " count"]
    values: Float[Array, "count channels"]  # to keep for each point
    cost: Count


Evaluate: TypeAlias = Callable[[Float[Array, "count d"]], Evaluated]

_SHIFTS = 16  # more would steady the error's estimate, but leave each shift fewer points, which are less even
_ROUND = 4096  # points at a time; a power of two, at which the points form a lattice
_LEAST_ROUNDS = 4  # a small sample can miss rare heavy points, and then understates its own error

_TRAINING_ROUND = 1024  # points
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
    cost: Array


class _Draws(NamedTuple):
    points: Float[Array, "count d"]
    values: Float[Array, "count channels"]
    log_density: Float[Array, " count"]
    proposed: Float[Array, " count"]  # the trained proposal's density
    patched: Float[Array, " count"]  # the sum of all the patches'


class Seen(NamedTuple):
    """These are the points that a proposal was fitted to."""

    points: Float[Array, "count d"]
    values: Float[Array, "count channels"]
    weights: Float[Array, " count"]  # the heaviest are levelled
    log_factors: Float[Array, " count"]  # added to the log density, they give the log weights before that


class _Stored(NamedTuple):
    points: Float[Array, "count d"]
    values: Float[Array, "count channels"]
    log_density: Float[Array, " count"]
    offered: Float[Array, " count"]  # the sum of the densities of every round's proposal


class Trained(NamedTuple):
    """This is a proposal in training. Each round draws from it, and refits it to all the points so far.

    A point's weight is its density over the sum of all the rounds' proposals, so a poor early one does no harm.
    """

    proposal: Proposal
    past: Proposal  # the guarded one of each round
    stored: _Stored  # with room for all the rounds
    rounds: Array
    log_integral: Array
    power: Array  # of the density that it is fitted to; a low one spreads it over minor modes and long arms

    @staticmethod
    def start(
        centres: Float[Array, "k d"], roots: Float[Array, "k d d"], channels: int, most_rounds: int, power: float = 1.0
    ) -> "Trained":
        """The density has peaks at `centres`, with Cholesky factors `roots` of their spread."""
        zeros, proposal = (
            xp.zeros_like(centres, shape=(most_rounds * _TRAINING_ROUND, 1)),
            Proposal.around(centres, roots),
        )
        stored = _Stored(zeros + centres[0], zeros + np.zeros(channels), zeros[:, 0] - np.inf, zeros[:, 0] + np.inf)
        return Trained(
            proposal, _repeated(proposal.guarded(), most_rounds), stored, np.array(0), np.zeros(()), np.array(power)
        )

    @property
    def cost(self) -> Array:
        return self.rounds * _TRAINING_ROUND

    def seen(self) -> Seen:
        """Return the points so far, with weights that add up to one. Under a trace the unused rows remain."""
        points, values, _, offered = take_tree(self.stored, self._filled)
        weights = xp.exp(self._levelled() - self.log_integral)
        return Seen(points, values, weights, -xp.log(_TRAINING_ROUND * offered + TINY) - self.log_integral)

    def one_more_round(self, evaluate: Evaluate) -> "Trained":
        guarded, indices, filled = self.proposal.guarded(), np.arange(_TRAINING_ROUND), self._filled
        past = jax.tree.map(lambda old, part: put(old, self.rounds, part), self.past, guarded)
        points = guarded.transform(lattice_points(guarded.centres.shape[1] + 1, indices, _SHIFTS + self.rounds))
        log_density, values, _ = evaluate(points)
        new = _Stored(points, values, log_density, _summed(past, self.rounds, points))
        offered = self.stored.offered[filled] + guarded.density(self.stored.points[filled])
        stored = self.stored._replace(offered=put(self.stored.offered, filled, offered))
        stored = jax.tree.map(lambda old, part: put(old, self.cost + indices, part), stored, new)

        grown = self._replace(past=past, stored=stored, rounds=self.rounds + 1)
        grown = grown._replace(log_integral=log_sum_exp(grown._levelled(), axis=0))
        points, weights = grown.stored.points[grown._filled], normalised(grown._levelled(self.power))
        proposal = repeat(_REFITS, lambda _, old: old.refit(points, weights), self.proposal)
        return grown._replace(proposal=proposal)

    @property
    def _filled(self) -> slice:
        return slice(None if has_tracer(self.rounds) else self.cost)

    def _levelled(self, power: Scalar = 1.0) -> Float[Array, " count"]:
        logs = (power * self.stored.log_density - xp.log(_TRAINING_ROUND * self.stored.offered + TINY))[self._filled]
        return xp.minimum(logs, xp.sort(logs)[-_CAPPED])


def _repeated(proposal: Proposal, count: int) -> Proposal:
    return jax.tree.map(lambda leaf: xp.repeat(leaf[None], count, axis=0), proposal)


class _Sampling(NamedTuple):
    draws: _Draws  # with room for the whole budget
    patches: Proposal  # one for each round; its shares add up to its part of that round
    rounds: Array  # so far
    weights: Float[Array, " budget"]
    error: Array
    cost: Array


def integrate(evaluate: Evaluate, trained: Trained, tolerance: Scalar, budget: int) -> Sample:
    """Draw new points until the error is within `tolerance` or there are `budget` of them, a multiple of 4,096.

    Where a few points carry much of the weight, they have found mass that the proposal lacks, such as a thin spike.
    Each later round then gives some of its points to a patch around the heaviest. A point's weight is its density over
    the sum of all the rounds' proposals, so it falls as patches cover it.
    """
    proposal, (dimension, channels) = trained.proposal.guarded(), (part.shape[1] for part in trained.stored[:2])

    def unfinished(state: _Sampling) -> Array:
        wanted = (state.error > tolerance) | (state.rounds < _LEAST_ROUNDS)
        return wanted & (state.rounds < budget // _ROUND)

    def extend(state: _Sampling) -> _Sampling:
        uneven = (state.rounds >= _LEAST_ROUNDS) & (state.rounds * _ROUND * (state.weights @ state.weights) > _UNEVEN)
        if not is_known(~uneven):
            state = _with_a_patch(trained.proposal, state, uneven * _PATCH_SHARE)
        slots, patch = state.rounds * _ROUND + np.arange(_ROUND), take_tree(state.patches, state.rounds)
        points = proposal.with_part(patch).transform(lattice_points(dimension + 1, slots // _SHIFTS, slots % _SHIFTS))
        log_density, values, cost = evaluate(points)
        new = _Draws(
            points, values, log_density, proposal.density(points), _summed(state.patches, state.rounds, points)
        )
        draws = _Draws(*(put(stored, slots, part) for stored, part in zip(state.draws, new, strict=True)))

        rounds = state.rounds + 1
        weights, filled = normalised(_log_weights(draws, state.patches, rounds)), filled_rows(rounds)
        error = _cdf_error(draws.points[filled], weights[filled])
        return _Sampling(draws, state.patches, rounds, weights, error, state.cost + cost)

    zeros = xp.zeros_like(proposal.centres, shape=(budget,))  # traced if that is, and so not a large constant
    points, values = (zeros[:, None] + np.zeros(width) for width in (dimension, channels))
    unused = trained.proposal.patch(points[:_PATCHED], 0.0)
    patches = _repeated(unused, budget // _ROUND)
    start = _Sampling(
        _Draws(points, values, zeros - np.inf, zeros, zeros),
        patches,
        np.array(0),
        zeros,
        np.array(np.inf),
        trained.cost,
    )
    final = while_loop(unfinished, extend, start)
    return Sample(
        points=final.draws.points,
        values=final.draws.values,
        weights=final.weights,
        error=final.error,
        log_integral=log_sum_exp(_log_weights(final.draws, final.patches, final.rounds), axis=0),
        rounds=final.rounds,
        cost=final.cost,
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


def _summed(parts: Proposal, last: Array, points: Float[Array, "count d"]) -> Float[Array, " count"]:
    """Return the summed density of a stack of mixtures, up to the `last`."""

    def add(k: Count, total: Array) -> Array:
        part = take_tree(parts, k)
        return total if is_known(~part.shares.any()) else total + part.density(points)

    zeros: Array = xp.zeros_like(points[:, 0])
    return repeat(last + 1, add, zeros)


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
