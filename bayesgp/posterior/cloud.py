"""The posterior as many weighted points, for more lengths than a grid can hold."""

from typing import NamedTuple

import jax
import numpy as np

from ..numerics.arrays import Array, pick, while_loop, xp
from .histograms import binned_marginal, variance_marginal
from .result import Marginals
from .rule import Rule


class Cloud(NamedTuple):
    nodes: Array  # (count, lengths + 1), in internal units
    mass: Array  # (count,)

    def draw(self, key: Array, count: int) -> Array:
        return self.nodes[jax.random.choice(key, len(self.mass), (count,), p=self.mass)]

    def marginals(self, log_residual: Array, freedom: int) -> Marginals:
        *lengths, noise_ratio = (binned_marginal(column, self.mass) for column in self.nodes.T)
        length = jax.tree.map(lambda *leaves: xp.stack(leaves), *lengths)
        return Marginals(length, noise_ratio, variance_marginal(log_residual, self.mass, freedom, 4096))

    def thin(self, size: int) -> tuple[Rule, Array]:
        """A rule of `size` nodes, and its error on smooth steps along each coordinate.

        The nodes are picked evenly along a curve that keeps neighbours together. Their weights are then tilted until
        they match the cloud's low moments, which is most of what a prediction depends on.
        """
        mean = self.mass @ self.nodes
        scores = (self.nodes - mean) / xp.sqrt(self.mass @ (self.nodes - mean) ** 2)
        bounded, dimension = xp.tanh(scores / 2), self.nodes.shape[1]
        quarters = xp.clip(xp.floor(4 * bounded + 2), 0, 3)
        places = 0.5 ** np.arange(dimension)
        order = xp.argsort((quarters // 2 * 2.0**dimension + quarters % 2) @ places)
        chosen = order[xp.searchsorted(xp.cumsum(self.mass[order])[:-1], (np.arange(size) + 0.5) / size)]

        pairs = np.triu_indices(dimension)
        target = xp.concatenate([self.mass @ bounded, ((bounded.T * self.mass) @ bounded)[pairs]])
        near = pick(bounded, chosen)
        features = xp.hstack([near, near[:, pairs[0]] * near[:, pairs[1]]]) - target

        def tilt(state: tuple[Array, int]) -> tuple[Array, int]:
            weights, steps = state
            curvature = (features.T * weights) @ features + 1e-8 * np.eye(len(target))
            weights = weights * xp.exp(-xp.clip(features @ xp.linalg.solve(curvature, weights @ features), -1.0, 1.0))
            return weights / weights.sum(), steps + 1

        weights = while_loop(lambda state: state[1] < 3, tilt, (np.full(size, 1 / size) + 0 * near[:, 0], 0))[0]
        steps = (xp.tanh(scores - centre) / 2 for centre in (-1.0, 0.0, 1.0))
        error = xp.stack([xp.abs(self.mass @ step - weights @ step[chosen]).max() for step in steps]).max()
        return Rule(self.nodes[chosen], weights, np.arange(size + 1), np.array(size), 1), 2 * error
