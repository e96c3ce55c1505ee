"""Where nodes are costly, predictions take a rule of very few: a Gauss rule along each axis, given the axes before it.

Its error is measured on probes: steps in the logarithms that a prediction's width may follow, as steep as a cdf can be
in a log variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..numerics.gauss import gauss_rule
from ..runtime.arrays import TINY, Array, pick, xp
from .chart import Chart
from .rule import Rule

_MOST = 12  # nodes along an axis
_STEPS = np.array([-1.0, 0.0, 1.0])  # in logs about the mean: where the probes step
# A prediction's mean may move by its own width for each unit of `u`. The probes miss that, and so would a single node.
_ONE_NODE_ERROR = 0.12  # times the variance of the coordinate

Logs = Callable[[Float[Array, "nodes size"]], Float[Array, "nodes logs"]]


class FewNodes(NamedTuple):
    rule: Rule
    error: Array


def few_nodes(chart: Chart, cube: list[Array], mass: Array, many: Rule, logs: Logs, allowed: Array) -> FewNodes:
    """`mass` lies on the product of the `cube`'s axes, and `many` is an accurate rule for it."""
    centres = (many.weights @ logs(many.nodes))[:, None] + _STEPS

    def probe(u: Array) -> Float[Array, "nodes probes"]:
        return xp.tanh((logs(u)[..., None] - centres) / 2).reshape(len(u), -1) / 4

    marginals = [xp.moveaxis(mass, k, 0).reshape(len(points), -1).sum(axis=1) for k, points in enumerate(cube)]
    counts = [_count_for(chart, k, cube[k], marginals[k], probe, allowed / len(cube)) for k in range(len(cube))]
    rule = _conditional_rule(chart, cube, mass, counts)
    return FewNodes(rule, xp.abs(rule.weights @ probe(rule.nodes) - many.weights @ probe(many.nodes)).max())


def _count_for(chart: Chart, axis: int, points: Array, mass: Array, probe: Logs, allowed: Array) -> Array:
    """Return the fewest nodes from which on the error along one axis is `allowed`."""
    counts, unit = np.arange(1, _MOST + 1), np.eye(len(chart.mode))[axis]
    nodes, weights = gauss_rule(points, mass * np.ones((_MOST, 1)), _MOST, counts)
    values = probe(chart.u_of(nodes.reshape(-1, 1) * unit)).reshape(_MOST, _MOST, -1)
    means = xp.sum(weights[..., None] * values, axis=1)
    x = chart.x_of(points[:, None])[:, axis]
    errors = xp.abs(means - means[-1]).max(axis=1) + (counts == 1) * _ONE_NODE_ERROR * (mass @ (x - mass @ x) ** 2)
    return xp.where(errors > allowed, counts + 1, 1).max()


def _conditional_rule(chart: Chart, cube: list[Array], mass: Array, counts: list[Array]) -> Rule:
    nodes: Array = np.zeros((1, 0))
    weights: Array = np.ones(1)
    for points, count in zip(cube, counts, strict=True):
        mass = mass.reshape(len(weights), len(points), -1)
        marginal = mass.sum(axis=2) + TINY
        found = gauss_rule(points, marginal / marginal.sum(axis=1, keepdims=True), _MOST, count)
        # What is left of the mass at each new node, between the two nearest points.
        index = xp.interp(found.nodes, points, np.arange(len(points)) * 1.0)
        mass = xp.maximum(1 - xp.abs(index[..., None] - np.arange(len(points))), 0.0) @ mass
        nodes = xp.column_stack([xp.repeat(nodes, _MOST, axis=0), found.nodes.ravel()])
        weights = (weights[:, None] * found.weights).ravel()
    order = xp.argsort(weights == 0, stable=True)
    u = chart.u_of(pick(nodes, order))
    return Rule(u, pick(weights, order), np.arange(len(u)), xp.sum(weights != 0), 1)
