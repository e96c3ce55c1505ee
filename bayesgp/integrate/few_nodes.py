"""Predictions can take a rule of very few nodes: a Gauss rule along each axis, given the axes before it.

A cloud has too many axes for that, and takes the centres of a few parts of its mass.

Where nodes are costly, the rule's error is measured on probes: steps in the logarithms that a prediction's width may
follow, as steep as a cdf can be in a log variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..runtime.arrays import TINY, Array, pick, xp
from ..runtime.linalg import cholesky, eigh, invert_triangle
from ..runtime.tracing import while_loop
from .chart import Chart
from .gauss import Gauss, gauss_rule
from .rule import Rule
from .stencils import even_stencil
from .surface import Surface

_MOST = 12  # nodes along an axis
_MOST_HALVINGS = 8  # of a cloud, which give 256 nodes
_LEAST_SPREAD = 0.2  # centres with less than this share of the variance along an axis say little about its shape
_ORDER = 4  # points through which the mass is interpolated
_STEPS = np.array([-1.0, 0.0, 1.0])  # in logs about the mean: where the probes step
# A prediction's mean may move by its own width for each unit of `u`. The probes miss that, and so would a single node.
_ONE_NODE_ERROR = 0.12  # times the variance of the coordinate
# In logs: predictions change fastest this far below the median length, and this many times more slowly with w.
_BELOW_MEDIAN, _INNER_SCALE = 1.0, 2.0

Logs = Callable[[Float[Array, "nodes size"]], Float[Array, "nodes logs"]]


class FewNodes(NamedTuple):
    rule: Rule
    error: Array


def _probes(many: Rule, logs: Logs) -> Logs:
    centres = (many.weights @ logs(many.nodes))[:, None] + _STEPS
    return lambda u: xp.tanh((logs(u)[..., None] - centres) / 2).reshape(len(u), -1) / 4


def few_nodes(chart: Chart, cube: list[Array], mass: Array, many: Rule, logs: Logs, allowed: Array) -> FewNodes:
    """`mass` lies on the product of the `cube`'s axes, and `many` is an accurate rule for it."""
    probe = _probes(many, logs)
    marginals = [xp.moveaxis(mass, k, 0).reshape(len(points), -1).sum(axis=1) for k, points in enumerate(cube)]
    counts = [_count_for(chart, k, cube[k], marginals[k], probe, allowed / len(cube)) for k in range(len(cube))]
    nodes, weights = _conditional_rule(cube, mass, _MOST, counts)
    rule = _padding_last(chart.u_of(nodes), weights)
    return FewNodes(rule, xp.abs(rule.weights @ probe(rule.nodes) - many.weights @ probe(many.nodes)).max())


def few_centres(chart: Chart, many: Rule, logs: Logs, allowed: Array, fewest: int = 1) -> FewNodes:
    """Halve the mass of `many` again and again, until the centres of the parts make a rule whose error is `allowed`.

    Centres follow a curved ridge, in any number of dimensions. They are moved apart to make up the spread they lack.
    """
    probe, x = _probes(many, logs), chart.x_at(many.nodes)
    mean, goal = many.weights @ x, many.weights @ probe(many.nodes)
    gaps, most = x - mean, 2**_MOST_HALVINGS
    root = cholesky((gaps.T * many.weights) @ gaps)
    white = gaps @ invert_triangle(root.T)

    def halve(state: _Halved) -> _Halved:
        members = (state.part == np.arange(most)[:, None]) * many.weights
        weights = members.sum(axis=1)
        members = members / (weights[:, None] + TINY)
        centres = members @ white
        spreads, axes = eigh((centres.T * weights) @ centres)
        stretch = xp.maximum(spreads, _LEAST_SPREAD) ** -0.5
        nodes = chart.u_at(mean + centres @ axes * stretch @ axes.T @ root.T)
        lacking = _ONE_NODE_ERROR * (root @ axes) ** 2 @ (1 - spreads * stretch**2)
        error = xp.abs(weights @ probe(nodes) - goal).max() + lacking.sum()

        # Each part is cut across its widest axis, unless the spread that is lacking along another matters more.
        within = gaps - pick(members @ gaps, state.part)
        widest = pick((members @ within**2).argmax(axis=1), state.part)
        widest = xp.where(2 * lacking.sum() > error, lacking.argmax(), widest)
        is_above = xp.take_along_axis(within, widest[:, None], axis=1)[:, 0] > 0
        return _Halved(2 * state.part + is_above, state.halvings + 1, nodes, weights, error)

    def unfinished(state: _Halved) -> Array:
        return ((state.error > allowed) | (2**state.halvings <= fewest)) & (state.halvings <= _MOST_HALVINGS)

    blank = np.zeros((most, len(mean))), np.zeros(most), np.array(np.inf)
    found = while_loop(unfinished, halve, _Halved(np.zeros(len(x), int), np.array(0), *blank))
    return FewNodes(_padding_last(found.nodes, found.weights), found.error)


class _Halved(NamedTuple):
    part: Int[Array, " many"]  # of each node of the large rule, for the next attempt
    halvings: Array
    nodes: Float[Array, "most size"]
    weights: Float[Array, " most"]
    error: Array


def _padding_last(nodes: Float[Array, "count size"], weights: Float[Array, " count"]) -> Rule:
    order = xp.argsort(weights == 0, stable=True)
    return Rule(pick(nodes, order), pick(weights, order), np.arange(len(order)), xp.sum(weights != 0), 1)


def _count_for(chart: Chart, axis: int, points: Array, mass: Array, probe: Logs, allowed: Array) -> Array:
    """Return the fewest nodes from which on the error along one axis is `allowed`."""
    counts, unit = np.arange(1, _MOST + 1), np.eye(len(chart.mode))[axis]
    nodes, weights = gauss_rule(points, mass * np.ones((_MOST, 1)), _MOST, counts)
    values = probe(chart.u_of(nodes.reshape(-1, 1) * unit)).reshape(_MOST, _MOST, -1)
    means = xp.sum(weights[..., None] * values, axis=1)
    x = chart.x_of(points[:, None])[:, axis]
    errors = xp.abs(means - means[-1]).max(axis=1) + (counts == 1) * _ONE_NODE_ERROR * (mass @ (x - mass @ x) ** 2)
    return xp.where(errors > allowed, counts + 1, 1).max()


def gauss_on_surface(surface: Surface, count: int) -> Rule:
    """Return a rule of `count` nodes along each axis, which is a Gauss rule in a logistic function of that axis.

    A prediction levels off toward both ends of a length or a noise ratio, and is nearly polynomial in that function.
    """
    grid, outer = surface.grid, len(surface.grid.origin)
    centres, scales = np.zeros(len(grid.axes)), np.where(np.arange(len(grid.axes)) < outer, 1.0, _INNER_SCALE)
    for k, axis in enumerate(grid.axes):
        below = np.cumsum(xp.moveaxis(surface.mass, k, 0).reshape(axis.size, -1).sum(axis=1))
        centres[k] = axis.value(int(np.searchsorted(below, 0.5))) - _BELOW_MEDIAN * (k < outer)
    bounded = [special.expit((axis.points - centres[k]) / scales[k]) for k, axis in enumerate(grid.axes)]
    nodes, weights = _conditional_rule(bounded, surface.mass, count, [np.array(count)] * len(bounded))
    lower, upper = np.transpose([axis.points[[0, -1]] for axis in grid.axes])
    u = grid.u_at(np.clip(centres + scales * special.logit(nodes), lower, upper))
    width = len(u) // count**outer
    return Rule(u, weights, np.arange(0, len(u), width), np.array(count**outer), width)


def _conditional_rule(axes: list[Array], mass: Array, most: int, counts: list[Array]) -> Gauss:
    """`mass` lies on the product of the `axes`. Each has `most` nodes, of which those beyond its count are padding."""
    nodes: Array = np.zeros((1, 0))
    weights: Array = np.ones(1)
    for points, count in zip(axes, counts, strict=True):
        mass = mass.reshape(len(weights), len(points), -1)
        marginal = mass.sum(axis=2) + TINY
        found = gauss_rule(points, marginal / marginal.sum(axis=1, keepdims=True), most, count)
        # What is left of the mass at each new node.
        index = xp.interp(found.nodes.ravel(), points, np.arange(len(points)) * 1.0)
        between = even_stencil(index, len(points), _ORDER).matrix(len(points))
        mass = xp.maximum(between.reshape(len(weights), most, -1) @ mass, 0.0)
        nodes = xp.column_stack([xp.repeat(nodes, most, axis=0), found.nodes.ravel()])
        weights = (weights[:, None] * found.weights).ravel()
    return Gauss(nodes, weights)
