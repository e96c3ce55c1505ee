"""The engine weights low-discrepancy points by the density, or by a surrogate for it."""

import functools
from typing import NamedTuple

from jax.sharding import Mesh

from ...runtime.arrays import Array, Count, is_known, pack, take_tree, unpack, xp
from ...runtime.linalg import cholesky
from ...runtime.tracing import repeat, while_loop
from .. import importance
from ..cloud import Cloud
from ..importance import Trained
from ..modes import find_modes
from ..nodes import Nodes, blank_node
from ..results import Errors, Scattered, Sizes
from ..target import Target
from .guessing import Assessment, Guessing, assess_surrogate, evaluate

# Shares of tol, and the points get the rest. The three errors are independent, so they add as squares.
_WHOLE_NODES, _COSTLY_TERMS, _THINNING = 0.7, 0.6, 0.4
# Rounds of training: the fewest, as many as a proposal needs on its own, and the most for a surrogate's sake.
_FEWEST_ROUNDS, _USUAL_ROUNDS, _MOST_ROUNDS = 3, 6, 12
_MANY_MODES_POWER = 0.65  # of the density, that the proposal follows if there may be minor modes
# In outer coordinates times the order squared. Compiling repays itself above the first for a sample without guesses,
# and above the second for any.
_LEAST_WORK, _HEAVY_WORK = 15_000, 25_000
_BUDGET, _SMALL_BUDGET = 2**18, 2**16  # points; either takes a few minutes,
_LARGE_ORDER = 150  # since the smaller applies above this order


class _Found(NamedTuple):
    sample: importance.Sample
    surrogate_error: Array
    surrogate_rounding: Array  # the surrogate does not tell where rounding inflates its term, but its training did
    evaluations: Array


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    like, order = blank_node(target), target.cost.order
    work = target.domain.outer * order**2
    with Nodes(target, mesh) as nodes:
        modes = find_modes(nodes)
    power = _MANY_MODES_POWER if target.domain.has_many_modes else 1.0
    start = Trained.start(modes.modes, cholesky(modes.spreads), pack(like, like).size, _MOST_ROUNDS, power)
    with Nodes(target, mesh, many=work > _HEAVY_WORK) as nodes:
        trained, assessment = _train(nodes, start, _WHOLE_NODES * tol)
    guessing = Guessing.of(trained, assessment, _WHOLE_NODES * tol, _COSTLY_TERMS * tol)
    allowed = xp.sqrt((1 - _THINNING**2) * tol**2 - guessing.error**2)
    budget = _SMALL_BUDGET if order > _LARGE_ORDER else _BUDGET
    with Nodes(target, mesh, many=work > (_LEAST_WORK if is_known(~guessing.for_nodes) else _HEAVY_WORK)) as nodes:
        sample = importance.integrate(functools.partial(guessing.at, nodes), trained, allowed, budget)
    seen = trained.seen()
    rounding = guessing.for_terms * seen.weights @ unpack(seen.values, like).rounding
    return _Found(sample, guessing.error, rounding, modes.evaluations + sample.cost)


def _train(nodes: Nodes, start: Trained, allowed: Array) -> tuple[Trained, Assessment]:
    """Go on until a surrogate for whole nodes has no more error than is `allowed`, or has no prospect of that."""

    def one_round(_: Count, trained: Trained) -> Trained:
        return trained.one_more_round(functools.partial(evaluate, nodes))

    def step(state: tuple[Trained, Assessment]) -> tuple[Trained, Assessment]:
        trained = repeat(xp.maximum(_FEWEST_ROUNDS - state[0].rounds, 1), one_round, state[0])
        return trained, assess_surrogate(nodes.shared, trained)

    def unfinished(state: tuple[Trained, Assessment]) -> Array:
        rounds, errors = state[0].rounds, state[1].whole_errors
        has_prospects = (errors.min() >= allowed) & (errors.min() * xp.sqrt(rounds / _MOST_ROUNDS) < allowed)
        return ~(errors[0] < allowed) & ((rounds < _USUAL_ROUNDS) | has_prospects)

    return while_loop(unfinished, step, (start, Assessment.blank(start)))


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Scattered:
    sample, values = found.sample, unpack(found.sample.values, blank_node(target))
    padded = Cloud(target.domain.shift(sample.points, values.offset), sample.weights)
    cloud, values = take_tree((padded, values), importance.filled_rows(sample.rounds))
    rule, thinning = cloud.thin(_THINNING * tol, sizes.nodes)
    errors = Errors(
        budget=xp.sqrt(sample.error**2 + found.surrogate_error**2 + thinning**2),
        rounding=xp.maximum(cloud.mass @ values.rounding, found.surrogate_rounding),
    )
    return Scattered(
        padded, cloud, values.channels.T, values.offset, sample.log_integral, rule, errors, found.evaluations
    )
