"""A surface is a density on a fine grid, which an engine fills cheaply from its interpolant."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, frozen, side_by_side, xp
from .interpolation import Axis
from .stencils import even_stencil

OUTER_SCALE, W_SCALE = 2.0, 2.5  # in logs; this far from the peak, the points of an axis begin to thin out

_ORDER = 4  # rows through which the offset is interpolated
_DEEPEST = 200.0  # a log density is cut off this far below its peak, which keeps interpolation of it tame


class Grid(NamedTuple):
    """A grid has an axis for each outer coordinate, with values a, and one for w if there is an inner coordinate.

    The outer coordinates are `origin + rotation @ a`, and the inner coordinate is `offset(a) + w`.
    A row is one value of a.
    """

    axes: tuple[Axis, ...]
    origin: Float[Array, " outer"]
    rotation: Float[Array, "outer outer"]
    offset: Float[Array, "*rows free"]

    @property
    def row_axes(self) -> tuple[Axis, ...]:
        return self.axes[: len(self.origin)]

    @property
    def inner_axis(self) -> Axis | None:
        return self.axes[-1] if self.offset.shape[-1] else None

    @property
    def outer(self) -> Float[Array, "*rows outer"]:
        return self.origin + row_coordinates(self.row_axes) @ self.rotation.T

    @property
    def inner(self) -> Float[Array, "*rows columns free"]:
        """There is a single column if there is no inner coordinate."""
        w = np.zeros((1, 0)) if self.inner_axis is None else self.inner_axis.points[:, None]
        return self.offset[..., None, :] + w

    @property
    def nodes(self) -> Float[Array, "*rows columns size"]:
        return side_by_side(self.outer[..., None, :], self.inner)

    @property
    def volumes(self) -> Float[Array, "*rows columns"]:
        volumes = xp.asarray(math.prod(xp.ix_(*(axis.spacing(axis.points) for axis in self.axes))))
        return volumes[..., None] if self.inner_axis is None else volumes

    def u_at(self, values: Float[Array, "count size"]) -> Float[Array, "count size"]:
        """Return `u` at any values along the axes. The offset is interpolated between the rows."""
        a, w = xp.split(values, [len(self.origin)], axis=1)
        stencils = [even_stencil(axis.index(a[:, k]), axis.size, _ORDER) for k, axis in enumerate(self.row_axes)]
        offset = stencils[0].apply(self.offset)
        for indices, weights in stencils[1:]:
            offset = xp.sum(weights[..., None] * xp.take_along_axis(offset, indices[..., None], axis=1), axis=1)
        return side_by_side(self.origin + a @ self.rotation.T, w + offset)


def axes_over(lower: Array, upper: Array, outer: int, rows: int, columns: int) -> tuple[Axis, ...]:
    """Return the axes of a grid over a box around zero, whose first `outer` coordinates are outer ones."""
    layouts = [(OUTER_SCALE, rows)] * outer + [(W_SCALE, columns)] * (len(lower) - outer)
    return tuple(Axis.between(lower[k], upper[k], np.zeros(()), *layout) for k, layout in enumerate(layouts))


def row_coordinates(axes: tuple[Axis, ...]) -> Float[Array, "*rows outer"]:
    return xp.stack(xp.meshgrid(*(axis.points for axis in axes), indexing="ij"), axis=-1)


def below_peak(log_density: Array) -> Array:
    return xp.maximum(log_density - frozen(log_density.max()), -_DEEPEST)


class Surface(NamedTuple):
    grid: Grid
    mass: Float[Array, "*rows columns"]

    def mass_beyond(self) -> Array:
        """Estimate the mass beyond the grid's faces, where the tails fall by about one for each unit."""
        faces = [
            xp.moveaxis(self.mass, k, 0)[end].sum() / axis.spacing(axis.points[end])
            for k, axis in enumerate(self.grid.axes)
            for end in (0, -1)
        ]
        return xp.stack(faces).sum()

    def draw(self, key: Array, count: int) -> Float[Array, "count coordinates"]:
        """Draw values of `u`: a cell by its mass, then a point within it."""
        grid = self.grid
        cell_key, jitter_key = jax.random.split(key)
        cells = jax.random.choice(cell_key, self.mass.size, (count,), p=self.mass.ravel())
        index = xp.stack(xp.unravel_index(cells, [axis.size for axis in grid.axes])).astype(float)
        index += jax.random.uniform(jitter_key, index.shape, minval=-0.5, maxval=0.5)
        return grid.u_at(xp.stack([axis.value(i) for axis, i in zip(grid.axes, index, strict=True)], axis=1))


class Summed(NamedTuple):
    surface: Surface
    log_integral: Array


def summed(grid: Grid, log_density: Float[Array, "*rows columns"]) -> Summed:
    """Normalise a density on a grid."""
    mass = xp.exp(below_peak(log_density)) * grid.volumes
    return Summed(Surface(grid, mass / mass.sum()), frozen(log_density.max()) + xp.log(mass.sum()))
