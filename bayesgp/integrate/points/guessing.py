"""The points that train the proposal also fit a surrogate, which then spares the work at most of the later points.

It stands in for whole nodes, but for the riskiest, if that adds little enough error. Failing that, it may stand in
for their costly terms. Heavy points and remote ones are evaluated either way.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import TINY, Array, choose_tree, is_known, pack, pick, take_tree, unpack, xp
from ...runtime.tracing import map_rows
from ..importance import Evaluated, Trained
from ..nodes import Nodes, blank_node
from ..surrogate import Surrogate, cdf_error, regress
from ..target import Target

_HEAVY = 2.5  # times the mean weight; at a heavier point a wrong guess would matter
_REMOTE = 0.85  # a point is in the tails, where spikes may hide, if the proposal's guards have this share of it
# With more coordinates than this, remote points are many and nearly weightless, so each stands for a few of them.
_FEW_COORDINATES, _REMOTE_STRIDE = 6, 4
_RISKY_SHARES = np.array([0.0, 0.08, 0.16, 0.25, 0.35])  # of the points; evaluating more would cost as the terms do
_LEAST_WEIGHT = 0.3  # of the mean, that a guess is taken to have when its risk is judged, since it may be too low


class Assessment(NamedTuple):
    """A risk is the expected error in a point's weight, over the mean weight."""

    surrogate: Surrogate  # of packed nodes
    risks: Float[Array, " choices"]  # falling
    whole_errors: Float[Array, " choices"]  # in any cdf, if it stands in for the whole nodes up to each risk
    term_error: Array  # and if it does for all the costly terms

    @staticmethod
    def blank(trained: Trained) -> "Assessment":
        dimension, functions = (part.shape[1] for part in trained.stored[:2])
        unknown = np.full(len(_RISKY_SHARES), np.inf)
        return Assessment(Surrogate.blank(dimension, functions), unknown, unknown, np.array(np.inf))


class _Judged(NamedTuple):
    is_heavy: Bool[Array, " count"]
    is_remote: Bool[Array, " count"]  # and not heavy
    risk: Float[Array, " count"]


def _judge(trained: Trained, points: Float[Array, "count size"], log_density: Array, miss: Array) -> _Judged:
    """Judge some guesses at the log density, which are expected to `miss` by this much."""
    parts = trained.proposal.guarded().densities(points)
    offered = parts.sum(axis=0) + TINY
    weight = xp.exp(log_density - trained.log_integral) / offered
    is_remote = parts[len(trained.proposal.shares) :].sum(axis=0) > _REMOTE * offered
    return _Judged(~(weight < _HEAVY), is_remote & (weight < _HEAVY), miss * (xp.fmin(weight, _HEAVY) + _LEAST_WEIGHT))


def assess_surrogate(target: Target, trained: Trained) -> Assessment:
    like, (points, values, weights, log_factors) = blank_node(target), trained.seen()
    surrogate, guesses = regress(points, weights, values)
    true, guess = unpack(values, like), unpack(guesses, like)

    def error(log_density: Array, judged: _Judged, most_risk: Array | float, other_misses: Array) -> Array:
        changes = xp.exp(true.smooth + log_factors) - xp.exp(log_density + log_factors)
        is_guessed = ~(judged.is_heavy | judged.is_remote | (judged.risk > most_risk))
        return cdf_error(points, weights, xp.where(is_guessed, changes, 0.0), is_guessed * xp.fmin(other_misses, 1.0))

    whole = _judge(trained, points, guess.smooth, guesses[:, -1])
    falling = xp.sort(xp.where(xp.isfinite(log_factors), whole.risk, -np.inf))[::-1]
    risks = xp.where(_RISKY_SHARES > 0, pick(falling, (_RISKY_SHARES * trained.cost).astype(int)), np.inf)
    others = target.channel_error(true.channels.T, (guess.channels - true.channels).T) + xp.abs(
        guess.offset - true.offset
    )
    with_term = true.smooth - true.costly_term + guess.costly_term
    return Assessment(
        surrogate=surrogate,
        risks=risks,
        whole_errors=map_rows(lambda risk: error(guess.smooth, whole, risk, others), risks),
        term_error=error(with_term, _judge(trained, points, with_term, np.zeros(())), np.inf, np.zeros(())),
    )


class Guessing(NamedTuple):
    """This says what a stand-in is trusted with."""

    trained: Trained
    surrogate: Surrogate
    for_nodes: Array
    for_terms: Array  # true also where it is trusted with whole nodes
    most_risk: Array
    error: Array  # in any cdf

    @staticmethod
    def of(trained: Trained, assessment: Assessment, node_allowance: Array, term_allowance: Array) -> "Guessing":
        """Take the cheapest use whose error is within what is allowed for whole nodes, or for terms."""
        passes = assessment.whole_errors < node_allowance
        whole, term = xp.any(passes), assessment.term_error < term_allowance
        risk, error = pick(assessment.risks, passes.argmax()), pick(assessment.whole_errors, passes.argmax())
        error = xp.where(whole, error, xp.where(term, assessment.term_error, 0.0))
        return Guessing(trained, assessment.surrogate, whole, whole | term, xp.where(whole, risk, np.inf), error)

    def at(self, nodes: Nodes, points: Float[Array, "count size"]) -> Evaluated:
        """Guess where that is trusted, and evaluate elsewhere."""
        if is_known(~self.for_terms):
            return evaluate(nodes, points)
        guesses = self.surrogate.at(points)
        guess = unpack(guesses, blank_node(nodes.shared))
        guess = guess._replace(rounding=xp.zeros_like(guess.rounding))  # it is not smooth, but the training shows it
        cheap_count = len(points) * (self.for_terms & ~self.for_nodes)
        if not is_known(self.for_nodes):
            cheap = nodes.without_costly_term(points, cheap_count)
            cheap = cheap._replace(smooth=cheap.smooth + guess.costly_term, costly_term=guess.costly_term)
            guess = choose_tree(self.for_nodes, guess, cheap)

        is_heavy, is_remote, risk = _judge(self.trained, points, guess.smooth, guesses[:, -1])
        stride = xp.where(self.for_terms & (points.shape[1] > _FEW_COORDINATES), _REMOTE_STRIDE, 1)
        is_kept = is_remote & (xp.cumsum(is_remote) % stride == 0)
        is_exact = ~self.for_terms | xp.where(is_remote, is_kept, is_heavy | (risk > self.most_risk))
        order = xp.argsort(~is_exact, stable=True)
        exact = take_tree(nodes.at(pick(points, order), is_exact.sum()), xp.argsort(order))
        found = choose_tree(is_exact, exact, guess)
        log_density = found.smooth + xp.where(is_remote, xp.log(stride * is_kept), 0.0)
        return Evaluated(log_density, pack(found, blank_node(nodes.shared)), cheap_count + is_exact.sum())


def evaluate(nodes: Nodes, points: Float[Array, "count size"]) -> Evaluated:
    found = nodes.at(points)
    return Evaluated(found.smooth, pack(found, blank_node(nodes.shared)), len(points))
