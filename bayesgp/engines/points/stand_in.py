"""The points that train the proposal also fit a surrogate, which then spares the work at most of the later points.

It stands in for a whole node if that adds little enough error. Failing that, it may stand in for the costly term.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...numerics.importance import Evaluated, Trained
from ...numerics.surrogate import Surrogate, cdf_error, regress
from ...runtime.arrays import TINY, Array, is_known, pick, take_tree, xp
from ...runtime.pytrees import pack, unpack
from ..nodes import Nodes, blank_node
from ..target import Node, Target

_HEAVY = 2.5  # times the mean weight; at a heavier point a wrong guess would matter
_REMOTE = 0.85  # a point is in the tails, where spikes may hide, if the proposal's guards have this share of it
# With more coordinates than this, remote points are many and nearly weightless, so each stands for a few of them.
_FEW_COORDINATES, _REMOTE_STRIDE = 6, 4


class StandIn(NamedTuple):
    surrogate: Surrogate  # of packed nodes
    whole_error: Array  # in any cdf, if it stands in for whole nodes
    term_error: Array  # and if only for their costly terms

    @staticmethod
    def blank(trained: Trained) -> "StandIn":
        dimension, functions = (part.shape[1] for part in trained.stored[:2])
        return StandIn(Surrogate.blank(dimension, functions), np.array(np.inf), np.array(np.inf))


def fit_stand_in(target: Target, trained: Trained) -> StandIn:
    like, (points, values, weights, log_factors) = blank_node(target), trained.seen()
    surrogate, guesses = regress(points, weights, values)
    true, guess = unpack(values, like), unpack(guesses, like)

    def error(log_density: Array, other_misses: Array) -> Array:
        changes = xp.exp(true.smooth + log_factors) - xp.exp(log_density + log_factors)
        is_guessed = ~xp.logical_or(*_heavy_and_remote(trained, points, log_density))
        return cdf_error(points, weights, xp.where(is_guessed, changes, 0.0), xp.minimum(other_misses, 1.0))

    in_channels = target.channel_error(true.channels.T, (guess.channels - true.channels).T)
    whole_error = error(guess.smooth, in_channels + xp.abs(guess.offset - true.offset))
    term_error = error(true.smooth - true.costly_term + guess.costly_term, np.zeros(()))
    return StandIn(surrogate, whole_error, term_error)


def _heavy_and_remote(trained: Trained, points: Float[Array, "count size"], log_density: Array) -> tuple[Array, Array]:
    """Flag the points that seem heavy by this guess at their log density, and the others that are remote."""
    parts = trained.proposal.guarded().densities(points)
    offered = parts.sum(axis=0) + TINY
    is_heavy = ~(log_density - xp.log(_HEAVY * offered) < trained.log_integral)
    return is_heavy, ~is_heavy & (parts[len(trained.proposal.shares) :].sum(axis=0) > _REMOTE * offered)


class Guessing(NamedTuple):
    """This says what a stand-in is trusted with."""

    trained: Trained
    surrogate: Surrogate
    for_nodes: Array
    for_terms: Array  # true also where it is trusted with whole nodes

    def at(self, nodes: Nodes, points: Float[Array, "count size"]) -> Evaluated:
        """Guess where that is trusted, and evaluate elsewhere."""
        if is_known(~self.for_terms):
            return evaluate(nodes, points)
        guess = unpack(self.surrogate.at(points), blank_node(nodes.shared))
        guess = guess._replace(rounding=xp.zeros_like(guess.rounding))  # it is not smooth, but the training shows it
        cheap_count = len(points) * (self.for_terms & ~self.for_nodes)
        if not is_known(self.for_nodes):
            cheap = nodes.without_costly_term(points, cheap_count)
            cheap = cheap._replace(smooth=cheap.smooth + guess.costly_term, costly_term=guess.costly_term)
            guess = _choose(self.for_nodes, guess, cheap)

        is_heavy, is_remote = _heavy_and_remote(self.trained, points, guess.smooth)
        stride = xp.where(self.for_terms & (points.shape[1] > _FEW_COORDINATES), _REMOTE_STRIDE, 1)
        is_kept = is_remote & (xp.cumsum(is_remote) % stride == 0)
        is_exact = ~self.for_terms | is_heavy | is_kept
        order = xp.argsort(~is_exact, stable=True)
        exact = take_tree(nodes.at(pick(points, order), is_exact.sum()), xp.argsort(order))
        found = _choose(is_exact, exact, guess)
        log_density = found.smooth + xp.where(is_remote, xp.log(stride * is_kept), 0.0)
        return Evaluated(log_density, pack(found, blank_node(nodes.shared)), cheap_count + is_exact.sum())


def evaluate(nodes: Nodes, points: Float[Array, "count size"]) -> Evaluated:
    found = nodes.at(points)
    return Evaluated(found.smooth, pack(found, blank_node(nodes.shared)), len(points))


def _choose(flags: Array, first: Node, second: Node) -> Node:
    return jax.tree.map(lambda a, b: xp.where(flags, a.T, b.T).T, first, second)
