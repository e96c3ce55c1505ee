"""The engine weights Sobol points by the density.

Most of a node's cost is one smooth term. So the points that train the proposal also fit a surrogate for that term.
"""

from typing import NamedTuple

import jax
from jax.sharding import Mesh
from jaxtyping import Float

from ...numerics import importance
from ...numerics.surrogate import Surrogate
from ...quadrature.cloud import Cloud
from ...runtime.arrays import Array, is_known, pick, take_tree, xp
from ...runtime.linalg import cholesky
from ...runtime.pytrees import pack, unpack
from ..modes import find_modes
from ..nodes import Nodes, blank_node
from ..results import Errors, Scattered, Sizes
from ..target import Node, Target

SIZES = Sizes(rows=0, columns=0, kept_rows=0, nodes=4096, bins=4096)

# Shares of tol, and the points get the rest. The three errors are independent, so they add as squares.
_SURROGATE, _THINNING = 0.6, 0.5
_LEAST_WORK = 1e6  # outer coordinates times the order cubed; below this the surrogate does not repay compiling
_BUDGET, _SMALL_BUDGET = 2**18, 2**16  # points; either takes a few minutes,
_LARGE_ORDER = 150  # since the smaller applies above this order


class _Found(NamedTuple):
    sample: importance.Sample
    surrogate_error: Array
    surrogate_rounding: Array  # the surrogate does not tell where rounding inflates its term, but its training did
    evaluations: Array


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    like, order = blank_node(target), target.cost.order

    def packed(found: Node) -> tuple[Array, Array]:
        return found.smooth, pack(found, like)

    with Nodes(target, mesh, many=True) as nodes:
        modes = find_modes(nodes)
        trained = importance.train(
            lambda x: packed(nodes.at(x)), modes.modes, cholesky(modes.spreads), pack(like, like).size
        )
        seen = unpack(trained.values, like)
        surrogate = Surrogate.of(trained.points, trained.weights, seen.costly_term)
        trusted = (surrogate.error < _SURROGATE * tol) & (target.domain.outer * order**3 > _LEAST_WORK)
        error = xp.where(trusted, surrogate.error, 0.0)
        allowed = xp.sqrt((1 - _THINNING**2) * tol**2 - error**2)
        budget = _SMALL_BUDGET if order > _LARGE_ORDER else _BUDGET
        sample = importance.integrate(lambda x: packed(_at(nodes, surrogate, trusted, x)), trained, allowed, budget)
    return _Found(sample, error, trusted * trained.weights @ seen.rounding, modes.evaluations + sample.evaluations)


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


def _at(nodes: Nodes, surrogate: Surrogate, trusted: Array, points: Float[Array, "count size"]) -> Node:
    """Take the surrogate where it is trusted and covers the point, and the true term elsewhere."""
    if is_known(~trusted):
        return nodes.at(points)
    term, covered = surrogate.at(points)
    covered = covered & trusted
    order, count = xp.argsort(covered, stable=True), xp.sum(~covered)
    exact = nodes.at(pick(points, order), count)
    cheap = nodes.without_costly_term(pick(points, order[::-1]), len(points) - count)

    place = xp.argsort(order)
    exact, cheap = take_tree(exact, place), take_tree(cheap, len(points) - 1 - place)
    cheap = cheap._replace(smooth=cheap.smooth + term, costly_term=term)
    return jax.tree.map(lambda a, b: xp.where(covered, a.T, b.T).T, cheap, exact)
