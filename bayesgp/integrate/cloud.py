"""A cloud is a density as many weighted points, for more coordinates than a grid can hold."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, Count, pick, xp
from ..runtime.linalg import whitener
from ..runtime.tracing import repeat, while_loop
from .rule import Rule

_FEWEST_NODES = 1024  # in a rule; with fewer, the probes could pass by chance
_TILTS = 3  # Newton steps; the weights start close to their goal
_RIDGE = 1e-8  # keeps those steps finite where two features agree
_PROBES = (-1.0, 0.0, 1.0)  # in standard deviations: where smooth steps measure a rule's error
_CAUTION = 2  # a prediction may be a sharper step than those


class _Moments(NamedTuple):
    first: Float[Array, " d"]
    second: Float[Array, "d d"]


class Cloud(NamedTuple):
    nodes: Float[Array, "count coordinates"]  # values of `u`
    mass: Float[Array, " count"]

    def draw(self, key: Array, count: int) -> Float[Array, "count coordinates"]:
        return pick(self.nodes, jax.random.choice(key, len(self.mass), (count,), p=self.mass))

    def thin(self, allowed: Array, most: int) -> tuple[Rule, Array]:
        """Return the smallest rule whose error on smooth steps along each coordinate is `allowed`, and that error.

        The nodes are picked evenly along a curve that keeps neighbours together. Their weights are then tilted until
        they match the cloud's low moments, which is most of what a prediction depends on.
        """
        centred = self.nodes - self.mass @ self.nodes
        scores = centred / xp.sqrt(self.mass @ centred**2)
        bounded = xp.tanh(scores / 2)
        order, steps = self._order(bounded), xp.hstack([xp.tanh(scores - centre) / 2 for centre in _PROBES])
        below, means = xp.cumsum(pick(self.mass, order))[:-1], self.mass @ steps
        moments = _Moments(self.mass @ bounded, (bounded.T * self.mass) @ bounded)

        def attempt(size: Array) -> tuple[Rule, Array]:
            slots = np.arange(most)
            chosen = pick(order, xp.searchsorted(below, (xp.minimum(slots, size - 1) + 0.5) / size))
            weights = _tilted((slots < size) / size, pick(bounded, chosen), moments)
            rule = Rule(pick(self.nodes, chosen), weights, slots, xp.asarray(size), 1)
            return rule, _CAUTION * xp.abs(means - weights @ pick(steps, chosen)).max()

        def too_small(found: tuple[Rule, Array]) -> Array:
            return (found[1] > allowed) & (found[0].rows < most)

        return while_loop(too_small, lambda found: attempt(2 * found[0].rows), attempt(np.array(_FEWEST_NODES)))

    def _order(self, bounded: Array) -> Int[Array, " count"]:
        """Order the points along a Z-order curve through four cells along each axis."""
        dimension = bounded.shape[1]
        quarter = xp.clip(xp.floor(4 * bounded + 2), 0, 3)
        bits = quarter // 2 * 2.0**dimension + quarter % 2
        return xp.argsort(bits @ 0.5 ** np.arange(dimension))


def _tilted(weights: Float[Array, " size"], points: Float[Array, "size d"], goal: _Moments) -> Float[Array, " size"]:
    i, j = np.triu_indices(points.shape[1])
    features = xp.hstack([points - goal.first, points[:, i] * points[:, j] - goal.second[i, j]])

    def tilt(_: Count, weights: Array) -> Array:
        root = whitener((features.T * weights) @ features + _RIDGE * np.eye(features.shape[1]))
        step = features @ (root @ (weights @ features @ root))
        weights = weights * xp.exp(-xp.clip(step, -1.0, 1.0))
        return weights / weights.sum()

    return repeat(_TILTS, tilt, weights)
