"""A density on a fine grid: its sum, the errors of lumping it at points, and the rules that it is thinned to."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..runtime.arrays import TINY, Array, first_true, frozen, pick, side_by_side, xp
from .interpolation import Axis, even_stencil
from .rules import Gauss, Rule, gauss_rule

OUTER_SCALE, W_SCALE = 2.0, 2.5  # in logs; this far from the peak, the points of an axis begin to thin out

_ORDER = 4  # points through which the offset, or the mass, is interpolated


class Grid(NamedTuple):
    """A grid with an axis for each outer coordinate, with values a, and one for w if there is an inner coordinate.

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
        """The inner coordinate at each cell. Without one there is a single column."""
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


class Surface(NamedTuple):
    """The mass in each cell of a grid."""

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


def axes_over(lower: Array, upper: Array, outer: int, rows: int, columns: int) -> tuple[Axis, ...]:
    """Return the axes of a grid over a box around zero, whose first `outer` coordinates are outer ones."""
    layouts = [(OUTER_SCALE, rows)] * outer + [(W_SCALE, columns)] * (len(lower) - outer)
    return tuple(Axis.between(lower[k], upper[k], np.zeros(()), *layout) for k, layout in enumerate(layouts))


def row_coordinates(axes: tuple[Axis, ...]) -> Float[Array, "*rows outer"]:
    return xp.stack(xp.meshgrid(*(axis.points for axis in axes), indexing="ij"), axis=-1)


def below_peak(log_density: Array) -> Array:
    deepest = 200.0  # a log density is cut off this far below its peak, which keeps interpolation of it from ringing
    return xp.maximum(log_density - frozen(log_density.max()), -deepest)


def summed(grid: Grid, log_density: Float[Array, "*rows columns"]) -> Summed:
    """Normalise a density on a grid."""
    mass = xp.exp(below_peak(log_density)) * grid.volumes
    return Summed(Surface(grid, mass / mass.sum()), frozen(log_density.max()) + xp.log(mass.sum()))


def within_rows(mass: Array, values: Array, spread: float) -> Array:
    """Return the error in the cdf of `values` from lumping the mass at points: here, from the steps between columns."""
    if mass.shape[-1] == 1:
        return np.zeros(())
    mass, values = _every_other(mass, values)
    errors = _lumping_error(mass[..., 1:], xp.diff(values) / 2, spread)
    return errors.reshape(-1, errors.shape[-1]).sum(axis=0).max()


def between_rows(mass: Array, values: Array, spread: float) -> Array:
    """Return the error from the steps between rows: along a ridge, one row's values may not reach the next row's."""
    mass, values = _every_other(mass, values)
    row_mass = mass.sum(axis=-1) + TINY
    mean = xp.sum(mass * values, axis=-1) / row_mass
    row_spread = xp.sum(mass * (values - mean[..., None]) ** 2, axis=-1) / row_mass / 2 + spread  # halved, for skew

    def along(k: int) -> Array:
        cells, masses, spreads = (xp.moveaxis(part, k, 0)[1:] for part in (mass, row_mass, row_spread))
        step = xp.sum(cells * xp.diff(xp.moveaxis(values, k, 0), axis=0), axis=-1) / masses / 2
        return _lumping_error(masses, step, spreads).reshape(len(masses), -1).sum(axis=1).max()

    return xp.stack([along(k) for k in range(row_mass.ndim)]).sum()


def _lumping_error(mass: Array, step: Array, spread: Array | float) -> Array:
    """Take the first term of Poisson's sum, for `mass` at points `step` apart that each has the variance `spread`."""
    return mass / math.pi * xp.exp(-2 * math.pi**2 * spread / (step**2 + TINY))


def _every_other(mass: Array, values: Array) -> tuple[Array, Array]:
    """Keep enough for an estimate. Masses are scaled as for one line of the whole grid, and steps must be halved."""
    halved = (slice(None, None, 2),) * mass.ndim
    return frozen((mass[halved] * 2 ** (sum(size > 1 for size in mass.shape) - 1), values[halved]))


class Thinned(NamedTuple):
    rule: Rule
    kept: list[Array]  # the points kept along each axis of the mass
    places: tuple[Array, ...]  # each node's place among them
    error: Array


class _Stride(NamedTuple):
    """The points that one axis keeps, padded with its last."""

    points: Int[Array, " most"]
    real: Bool[Array, " most"]
    aliasing: Array


def thin(surface: Surface, log_scale: Float[Array, "*rows"], tol: Array, kept_rows: int, nodes: int) -> Thinned:
    """Return a rule with at most so many rows along each axis and so many nodes, which resolves steps in `log_scale`.

    Keeping every s-th point is the trapezoid rule again, and its error is the mass's Fourier transform at period s. So
    each axis gets the widest stride at which that is small. Then the lightest nodes go.
    """
    kept_columns = 80  # at most; a row's width sets the cost of every row under a trace
    aliasing_share = 0.4  # of tol, for all the axes together
    mass, grid = surface.mass, surface.grid
    allowed = aliasing_share * tol / mass.ndim
    probes = _probes(mass, log_scale)
    strides = [_widest_stride(mass, k, kept_rows, allowed, probes) for k in range(mass.ndim - 1)]
    strides.append(_widest_stride(mass, mass.ndim - 1, kept_columns, allowed, None))

    kept = [stride.points for stride in strides]
    is_real = math.prod(xp.ix_(*(1.0 * stride.real for stride in strides)))
    weights = pick(mass, xp.ix_(*kept)) * is_real
    shape = weights.shape
    weights = weights.ravel() / weights.sum()
    chosen, used = _heaviest(weights, tol, nodes)
    weights = xp.where(used, pick(weights, chosen), 0.0)
    error = xp.stack([stride.aliasing for stride in strides]).sum() + (1 - weights.sum())

    places = xp.unravel_index(chosen, shape)
    *row, column = (pick(points, place) for points, place in zip(kept, places, strict=True))
    inner = pick(grid.offset, tuple(row))
    if grid.inner_axis is not None:
        inner = inner + grid.inner_axis.value(column)[:, None]
    starts_row = used & (xp.diff(chosen // shape[-1], prepend=-1) != 0)
    rule = Rule(
        nodes=side_by_side(pick(grid.outer, tuple(row)), inner),
        weights=weights / weights.sum(),
        starts=first_true(starts_row, math.prod(shape[:-1]), 0),
        rows=starts_row.sum(),
        width=shape[-1],
    )
    return Thinned(rule, kept, places, error)


def _probes(mass: Array, log_scale: Array) -> Float[Array, "*rows probes"]:
    """Return each row's mass times some soft steps in a log scale.

    If the width of a quantity grows with that scale, its cdf is such a step, which the mass alone does not show.
    """
    probe_steps = np.arange(-4.0, 20.0, 2.0)  # where the probes step, in logs about the mean scale
    probe_limit = 10.0  # a probe is zero beyond this, and its inner exponential must not overflow
    row_mass = mass.sum(axis=-1)
    beyond = xp.sum(row_mass * log_scale) + probe_steps - log_scale[..., None]
    return row_mass[..., None] * xp.exp(-xp.exp(xp.minimum(beyond, probe_limit)))


def _widest_stride(mass: Array, axis: int, most: int, allowed: Array, probes: Array | None) -> _Stride:
    # Without an inner coordinate, no spread over w hides how a quantity moves between rows. Such nodes are few, so a
    # stride must pass at this many times its width.
    single_column_margin = 2
    # About how many points an axis may keep.
    choices = (4096, 3072, 2048, 1536, 1024, 768, 512, 384, 256, 192, 128, 96, 80, 64, 48, 40, 32, 27, 24, 19, 16)
    count = mass.shape[axis]
    if count == 1:
        return _Stride(np.zeros(1, int), np.ones(1, bool), np.zeros(()))
    strides = np.unique([max(math.ceil(count / kept), 2) for kept in choices if kept <= most])
    periods = strides * (single_column_margin if mass.shape[-1] == 1 else 1)
    phase = 2 * np.pi * np.arange(count) / periods[:, None]
    waves = np.stack([np.cos(phase), np.sin(phase)])
    # Summed in size over the other axes, since a prediction may weigh them in any way.
    aliasing = xp.hypot(*xp.tensordot(waves, mass, (2, axis))).reshape(len(strides), -1).sum(axis=1)
    if probes is not None:
        along = xp.moveaxis(probes, axis, 0).reshape(count, -1, probes.shape[-1]).sum(axis=1)
        aliasing = xp.maximum(aliasing, xp.hypot(*(waves @ along)).max(axis=1))
    passing = xp.cumprod(aliasing < allowed).sum()  # up to the first that fails
    choice = xp.maximum(passing - 1, 0)
    stride = pick(strides, choice)
    points = stride // 2 + stride * np.arange(count // strides[0])
    return _Stride(xp.minimum(points, count - 1), points < count, pick(aliasing, choice))


def _heaviest(weights: Array, tol: Array, size: int) -> tuple[Array, Array]:
    """Return the indices of at most `size` weights, in order and padded with the first, and which are real."""
    lightest = 1e-4 * tol  # lighter nodes always go
    heaviest = 4 / size  # at most a quarter of the slots can be heavier than that
    cuts = lightest * (heaviest / lightest) ** np.linspace(0, 1, 16)
    too_many = xp.sum(weights > cuts[:, None], axis=1) > size
    chosen = first_true(weights > pick(cuts, xp.minimum(too_many.sum(), len(cuts) - 1)), size, -1)
    return xp.where(chosen >= 0, chosen, xp.maximum(chosen[0], 0)), chosen >= 0


def gauss_on_surface(surface: Surface, count: int) -> Rule:
    """Return a rule of `count` nodes along each axis, which is a Gauss rule in a logistic function of that axis.

    A prediction levels off toward both ends of a length or a noise ratio, and is nearly polynomial in that function.
    """
    # In logs: predictions change fastest this far below the median length, and this many times more slowly with w.
    below_median, inner_scale = 1.0, 2.0
    grid, outer = surface.grid, len(surface.grid.origin)
    scales = np.where(np.arange(len(grid.axes)) < outer, 1.0, inner_scale)
    centres = np.zeros(len(grid.axes))
    for k, axis in enumerate(grid.axes):
        below = np.cumsum(xp.moveaxis(surface.mass, k, 0).reshape(axis.size, -1).sum(axis=1))
        centres[k] = axis.value(int(np.searchsorted(below, 0.5))) - below_median * (k < outer)
    bounded = [special.expit((axis.points - centres[k]) / scales[k]) for k, axis in enumerate(grid.axes)]
    nodes, weights = _conditional_rule(bounded, surface.mass, count)
    lower, upper = np.transpose([axis.points[[0, -1]] for axis in grid.axes])
    u = grid.u_at(np.clip(centres + scales * special.logit(nodes), lower, upper))
    width = len(u) // count**outer
    return Rule(u, weights, np.arange(0, len(u), width), np.array(count**outer), width)


def _conditional_rule(axes: list[Array], mass: Array, count: int) -> Gauss:
    """Return a Gauss rule along each axis, given the axes before it. `mass` lies on the product of the `axes`."""
    nodes: Array = np.zeros((1, 0))
    weights: Array = np.ones(1)
    for points in axes:
        mass = mass.reshape(len(weights), len(points), -1)
        marginal = mass.sum(axis=2) + TINY
        found = gauss_rule(points, marginal / marginal.sum(axis=1, keepdims=True), count)
        # What is left of the mass at each new node.
        index = xp.interp(found.nodes.ravel(), points, np.arange(len(points)) * 1.0)
        between = even_stencil(index, len(points), _ORDER).matrix(len(points))
        mass = xp.maximum(between.reshape(len(weights), count, -1) @ mass, 0.0)
        nodes = xp.column_stack([xp.repeat(nodes, count, axis=0), found.nodes.ravel()])
        weights = (weights[:, None] * found.weights).ravel()
    return Gauss(nodes, weights)
