"""A box that holds a density whose mode is at the origin, and the warp from a cube onto it."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array, while_loop, xp
from .interpolation import asinh


class Box(NamedTuple):
    """Along each axis, the monotone cubic `scale * (v + v³ / 3)` with v linear in the cube's coordinate.

    It is one cubic, not a spline through the mode: a kink there would slow the convergence of every polynomial.
    """

    lower: Array  # (d,)
    upper: Array
    widths: Array  # of the peak

    @property
    def _scale(self) -> Array:
        return xp.maximum(3 * self.widths, (self.upper - self.lower) / 25)

    def _unbend(self, points: Array) -> Array:
        return 2 * xp.sinh(asinh(1.5 * points / self._scale) / 3)

    def _line(self) -> tuple[Array, Array]:
        lower, upper = self._unbend(self.lower), self._unbend(self.upper)
        return (upper + lower) / 2, (upper - lower) / 2

    def warp(self, x: Array) -> tuple[Array, Array]:
        """The points for `x` (..., d) in [-1, 1]^d, and the volume by which the warp multiplies there."""
        middle, half = self._line()
        v = middle + half * x
        return self._scale * v * (1 + v**2 / 3), (self._scale * half * (1 + v**2)).prod(axis=-1)

    def unwarp(self, points: Array) -> Array:
        middle, half = self._line()
        return (self._unbend(points) - middle) / half


def bracket(log_density: Callable[[Array], Array], widths: Array, seeds: Array, floor: Array) -> tuple[Box, Array]:
    """A box that holds the `seeds` (k, d), and on whose faces the log density stays below `floor`.

    Also returns the number of points evaluated. The search starts along the axes, as in the
    paper. But a ridge can leave such a box far from any axis, so each face then moves out until all of it is low.
    """
    dimension = len(widths)
    directions = np.vstack([-np.eye(dimension), np.eye(dimension)])
    sizes = xp.tile(widths, 2)[:, None] * 2.5 * 1.3 ** np.arange(16)
    on_axes = (sizes[..., None] * directions[:, None]).reshape(-1, dimension)
    high = log_density(on_axes).reshape(sizes.shape) > floor
    reach = xp.maximum(1.3 * xp.where(high, sizes, sizes[:, :1]).max(axis=1), 1.1 * (seeds @ directions.T).max(axis=0))

    across = np.linspace(-1, 1, 17 if dimension <= 2 else 11)
    face = np.array(list(itertools.product(across, repeat=dimension - 1))).reshape(-1, dimension - 1)
    faces = np.concatenate([np.insert(face, k, side, axis=1) for side in (-1, 1) for k in range(dimension)])

    def box(reach: Array) -> Box:
        return Box(-reach[:dimension], reach[dimension:], widths)

    def grow(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        reach, _, rounds = state
        excess = log_density(box(reach).warp(faces)[0]).reshape(2 * dimension, -1).max(axis=1) - floor
        # Tails fall by about one for each unit.
        return reach + (excess > 0) * xp.minimum(excess + 0.1 * reach, 0.6 * reach), (excess > 0).any(), rounds + 1

    reach, _, rounds = while_loop(lambda state: state[1] & (state[2] < 12), grow, (reach, np.array(True), 0))
    return box(reach), len(on_axes) + rounds * len(faces)
