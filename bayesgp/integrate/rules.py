"""Quadrature rules, clouds of weighted points, and ways to thin those to fewer nodes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import TINY, Array, has_tracer, pick, pytree, row_dots, static, xp
from ..runtime.linalg import cholesky, eigh, invert_triangle, whitener
from ..runtime.mapping import Batches
from .emulation import Chart

MOST_CENTRES = 256  # in a rule from `few_centres`


@pytree
class Rule:
    """A small set of nodes with positive weights.

    The nodes at the end, with weight zero, are padding. A row is a run of nodes with equal outer coordinates.
    """

    nodes: Float[Array, "size coordinates"]  # values of `u`
    weights: Float[Array, " size"]
    starts: Int[Array, " most_rows"]  # the first node of each row
    rows: Array
    width: int = static()  # the most nodes in a row

    @staticmethod
    def scattered(nodes: Array, weights: Array) -> "Rule":
        """Return a rule in which each node is a row of its own."""
        return Rule(nodes, weights, np.arange(len(nodes)), np.array(len(nodes)), 1)

    @property
    def batches(self) -> Batches:
        """The rows, as batches."""
        return Batches(self.starts, self.rows, xp.sum(self.weights != 0), self.width)

    def moved(self, function: Callable[[Array], Array]) -> "Rule":
        """Return the rule in other coordinates, each of which is a function of one of these."""
        return dataclasses.replace(self, nodes=function(self.nodes))

    def node_by_node(self) -> "Rule":
        """Return the same rule, with each node as a row of its own."""
        return Rule(self.nodes, self.weights, np.arange(len(self.nodes)), xp.asarray(self.batches.stop), 1)

    def trimmed(self) -> "Rule":
        """Return the rule without its padding, if it is concrete. That of a failed fit keeps one node, of NaN."""
        if has_tracer(self):
            return self
        if not np.isfinite(self.weights).all():
            return Rule.scattered(self.nodes[:1], np.full(1, np.nan))
        size = int(self.batches.stop)
        return Rule(self.nodes[:size], self.weights[:size], self.starts[: int(self.rows)], self.rows, self.width)


class Cloud(NamedTuple):
    """A density as many weighted points, for more coordinates than a grid can hold."""

    nodes: Float[Array, "count coordinates"]  # values of `u`
    mass: Float[Array, " count"]

    def draw(self, key: Array, count: int) -> Float[Array, "count coordinates"]:
        return pick(self.nodes, jax.random.choice(key, len(self.mass), (count,), p=self.mass))


class Reduced(NamedTuple):
    """A rule that stands in for a larger one, and its error in any cdf."""

    rule: Rule
    error: Array


def systematic_sample(weights: Float[Array, " count"], size: int) -> Int[Array, " size"]:
    """Return the indices at even steps of the cumulative `weights`, which add up to one."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(size) + 0.5) / size)


def thin_cloud(cloud: Cloud, allowed: Array, most: int) -> Reduced:
    """Return the smallest rule whose error on smooth steps along each coordinate is `allowed`, padded to `most` nodes.

    The nodes are picked evenly along a curve that keeps neighbours together. Their weights are then tilted until they
    match the cloud's low moments, which is most of what a prediction depends on.
    """
    size = 1024  # with fewer nodes, the steps could pass by chance
    caution = 2  # a prediction may be a sharper step than those
    nodes, mass = cloud
    centred = nodes - mass @ nodes
    scores = centred / np.sqrt(mass @ centred**2)
    steps = np.hstack([np.tanh(scores - centre) / 2 for centre in (-1, 0, 1)])
    goal = mass @ steps
    bounded = np.tanh(scores / 2)
    first, second = mass @ bounded, (bounded.T * mass) @ bounded
    i, j = np.triu_indices(nodes.shape[1])
    order = _z_order((1 + np.tanh(scores)) / 2)
    along_curve = mass[order]
    while True:
        chosen = order[systematic_sample(along_curve, size)]
        kept = bounded[chosen]
        weights = _tilted(np.hstack([kept - first, kept[:, i] * kept[:, j] - second[i, j]]))
        error = caution * np.abs(goal - weights @ steps[chosen]).max()
        if not error > allowed or size >= most:
            return Reduced(_padded(nodes[chosen], weights, most), error)
        size *= 2


def _z_order(points: Float[Array, "count d"]) -> Int[Array, " count"]:
    """Order points of the unit cube along a Z-order curve, through more cells than a rule has nodes."""
    count, dimension = points.shape
    places = 2.0 ** np.arange(dimension)[::-1]
    key = np.zeros(count)
    for level in range(1, max(16 // dimension, 2) + 1):
        cells = np.minimum(np.floor(2**level * points), 2**level - 1)
        key = 2**dimension * key + (cells % 2) @ places
    return np.argsort(key)


def _tilted(features: Float[Array, "size features"]) -> Float[Array, " size"]:
    """Return nearly even weights under which each feature has the mean zero, by exponential tilting."""
    ridge = 1e-8 * np.eye(features.shape[1])  # keeps the steps finite where two features agree
    weights = np.full(len(features), 1 / len(features))
    for _ in range(3):  # Newton steps; the weights start close to their goal
        root = whitener((features.T * weights) @ features + ridge)
        step = features @ (root @ (weights @ features @ root))
        weights = weights * np.exp(-np.clip(step, -1.0, 1.0))
        weights = weights / weights.sum()
    return weights


def few_centres(chart: Chart, many: Rule, logs: Callable[[Array], Array], allowed: Array, fewest: int = 1) -> Reduced:
    """Halve the mass of `many` again and again, until the centres of the parts make a rule whose error is `allowed`.

    Centres follow a curved ridge, in any number of dimensions. They are moved apart to make up the spread they lack.
    The error is measured on steps in the `logs` of the nodes that a prediction's width may follow, as steep as a cdf
    can be in a log variance.
    """
    least_spread = 0.2  # centres with less than this share of the variance along an axis say little about its shape
    # A prediction's mean may move by its own width for each unit of `u`. The steps miss that, so any variance of a
    # coordinate that the centres lack counts this much.
    variance_to_cdf = 0.12
    steps = (many.weights @ logs(many.nodes))[:, None] + np.array([-1.0, 0.0, 1.0])

    def probe(u: Array) -> Array:
        return np.tanh((logs(u)[..., None] - steps) / 2).reshape(len(u), -1) / 4

    x = chart.x_at(many.nodes)
    mean, goal = many.weights @ x, many.weights @ probe(many.nodes)
    gaps = x - mean
    root = cholesky((gaps.T * many.weights) @ gaps)
    white = gaps @ invert_triangle(root.T)
    part = np.zeros(len(x), int)
    for halvings in range(MOST_CENTRES.bit_length()):
        members = (part == np.arange(2**halvings)[:, None]) * many.weights
        weights = members.sum(axis=1)
        members = members / (weights[:, None] + TINY)
        centres = members @ white
        spreads, axes = eigh((centres.T * weights) @ centres)
        stretch = np.maximum(spreads, least_spread) ** -0.5
        nodes = chart.u_at(mean + centres @ axes * stretch @ axes.T @ root.T)
        lacking = variance_to_cdf * (root @ axes) ** 2 @ (1 - spreads * stretch**2)
        error = np.abs(weights @ probe(nodes) - goal).max() + lacking.sum()
        if not error > allowed and len(nodes) >= fewest:
            break
        # Each part is cut across its widest axis, unless the spread that is lacking along another matters more.
        within = gaps - (members @ gaps)[part]
        widest = lacking.argmax() if 2 * lacking.sum() > error else (members @ within**2).argmax(axis=1)[part]
        part = 2 * part + (within[np.arange(len(x)), widest] > 0)
    return Reduced(_padded(nodes[weights != 0], weights[weights != 0], MOST_CENTRES), error)


def _padded(nodes: Float[Array, "count size"], weights: Float[Array, " count"], capacity: int) -> Rule:
    """Return a rule of fixed shape, in which each node is a row."""
    spare = (0, capacity - len(nodes))
    padded = np.pad(nodes, (spare, (0, 0)), mode="edge")
    return Rule(padded, np.pad(weights, spare), np.arange(capacity), np.array(len(nodes)), 1)


class Gauss(NamedTuple):
    nodes: Float[Array, "*batch count"]
    weights: Float[Array, "*batch count"]


def gauss_rule(points: Float[Array, " size"], mass: Float[Array, "*batch size"], count: int) -> Gauss:
    """Return the Gauss rule of masses at points, which add up to one (Golub and Welsch, 1969)."""
    # The three-term recurrence of the orthonormal polynomials, times the root of the mass.
    before, current = xp.zeros_like(mass), xp.sqrt(mass + TINY)
    beside, matrix = xp.zeros_like(mass[..., :1]), xp.zeros((count, count))
    for k, unit in enumerate(np.eye(count)):
        centre = row_dots(points * current, current)[..., None]
        row = centre * unit + beside * np.eye(count, k=-1)[k]
        matrix = matrix + unit[:, None] * row[..., None, :]
        following = (points - centre) * current - beside * before
        beside = xp.sqrt(row_dots(following, following) + TINY)[..., None]
        before, current = current, following / beside
    nodes, vectors = eigh(matrix)
    return Gauss(xp.clip(nodes, points.min(), points.max()), vectors[..., 0, :] ** 2)
