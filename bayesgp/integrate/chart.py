"""A chart maps the cube [-1, 1]^d onto a box around a mode."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, xp
from .surface import Grid

REACH = 128.0  # in logs, of a box that holds everything
_UNBENT = 1e-9  # stands in for a bend of zero, at which the formulas are 0 / 0


class Chart(NamedTuple):
    """Here `u = mode + axes @ x`, for x between `lower` and `upper`.

    The first columns of `axes` are the outer principal axes, along which the inner coordinate follows its ridge.
    Each x is exponential in the cube's coordinate, so that the mode is at the centre and a long tail takes little room.
    """

    mode: Float[Array, " d"]
    axes: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    lower: Float[Array, " d"]  # negative
    upper: Float[Array, " d"]

    @staticmethod
    def everywhere(mode: Float[Array, " d"], axes: Float[Array, "d d"]) -> "Chart":
        """Return a chart with these orthonormal axes, whose box holds everything."""
        return Chart(mode, axes, axes.T, np.full(len(mode), -REACH), np.full(len(mode), REACH))

    @property
    def _bend(self) -> Float[Array, " d"]:
        bend = xp.log(-self.upper / self.lower)
        return xp.where(xp.abs(bend) < _UNBENT, _UNBENT, bend)

    def x_of(self, cube: Float[Array, "*points #d"]) -> Float[Array, "*points d"]:
        return self.upper * xp.expm1(self._bend * cube) / xp.expm1(self._bend)

    def slope(self, cube: Float[Array, "*points #d"]) -> Float[Array, "*points d"]:
        return self.upper * self._bend * xp.exp(self._bend * cube) / xp.expm1(self._bend)

    def cube_of(self, x: Float[Array, "*points #d"]) -> Float[Array, "*points d"]:
        """Return the cube's coordinates of the nearest point in the box."""
        return xp.log1p(xp.clip(x, self.lower, self.upper) / self.upper * xp.expm1(self._bend)) / self._bend

    def cube_axes(self, grid: Grid) -> list[Array]:
        """Return the cube's coordinates along each axis of a grid over the box."""
        return [self.cube_of(axis.points[:, None])[:, k] for k, axis in enumerate(grid.axes)]

    def u_of(self, cube: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        return self.u_at(self.x_of(cube))

    def u_at(self, x: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        return self.mode + x @ self.axes.T

    def x_at(self, u: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        return (u - self.mode) @ self.inverse.T
