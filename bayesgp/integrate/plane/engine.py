"""The engine fills its layout's grid with slices, by interpolation wherever that is good enough."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ...runtime.arrays import Array, Count, Scalar, has_tracer, pick, take_tree, xp
from ..doubling import Doubled, fill_square
from ..nodes import Nodes
from ..results import DENSITY_TO_CDF, HIDDEN, ROWS_WITHOUT_COLUMNS, Errors, Filled, Sizes
from ..surface import Grid, row_coordinates, summed
from ..target import Domain, Target
from .layout import Layout, find_layout

_SHARE = 0.3  # of tol, for the interpolation between slices
_LOOSEST = 1e-3  # with fewer slices than this tol takes, their error estimate cannot be trusted
_DEEPEST = 80.0  # the log density levels off this far below its peak, so that a cliff does not make a polynomial ring
_STRIDE = 3  # every third column is enough for an estimate
_SPIKE = 3.0  # a log density that the columns resolve never stands this far above both its neighbours

_USUAL_TOL = 1e-4
# The rows are one more than a multiple of eight, so that they can be halved three times.
_USUAL = Sizes(rows=97, columns=144, kept_rows=128, nodes=16384, bins=4096)
_TIGHT = Sizes(rows=145, columns=160, kept_rows=128, nodes=65536, bins=8192)


def sizes_for(domain: Domain, tol: Scalar) -> Sizes:
    """The sparse grid takes these sizes too. It alone runs without an inner coordinate, and does not halve rows."""
    if not domain.free:
        return _USUAL._replace(rows=ROWS_WITHOUT_COLUMNS * _USUAL.rows)
    return _USUAL if has_tracer(tol) or tol >= _USUAL_TOL else _TIGHT


class _Rows(NamedTuple):
    """These are the fields of `Node` that the grid holds."""

    smooth: Float[Array, "*rows columns"]  # relative to the peak
    rounding: Float[Array, "*rows columns"]
    channels: Float[Array, "*rows columns channels"]
    offset: Float[Array, "*rows 1"]


class _Found(NamedTuple):
    layout: Layout
    cells: Doubled[_Rows]


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    with Nodes(target, mesh) as nodes:
        layout = find_layout(nodes, tol, sizes)
        return _Found(layout, _fill_cells(nodes, layout, _SHARE * xp.minimum(tol, _LOOSEST)))


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Filled:
    layout, (cells, error, evaluations) = found
    offset, axes = cells.offset[..., 0], layout.axes
    grid = Grid((*layout.rows, layout.columns), axes.origin, axes.rotation, (layout.ridge + offset)[..., None])
    surface = summed(grid, cells.smooth).surface
    # Where there is no mass, the channels are noise.
    centre = pick(cells.channels.reshape(cells.smooth.size, -1), cells.smooth.argmax())
    channels = xp.where(cells.smooth[..., None] > -_DEEPEST / 2, cells.channels, centre)
    return Filled(
        grid=grid,
        log_density=layout.peak + cells.smooth,
        channels=xp.moveaxis(channels, -1, 0),
        offset=offset,
        errors=Errors(error, xp.sum(surface.mass * xp.clip(cells.rounding, 0.0, 1.0)), surface.mass_beyond()),
        evaluations=layout.evaluations + evaluations,
    )


def _fill_cells(nodes: Nodes, layout: Layout, tolerance: Array) -> Doubled[_Rows]:
    a, (first, second), columns = row_coordinates(layout.rows), layout.rows, layout.columns
    areas = first.spacing(first.points)[:, None] * second.spacing(second.points)

    def slices(places: Int[Array, "points 2"], count: Count) -> _Rows:
        outer = layout.axes.outer(pick(a, tuple(places.T)))
        found = nodes.rows(outer, pick(layout.ridge, tuple(places.T))[:, None] + columns.points, count)
        smooth = xp.logaddexp(found.smooth - layout.peak, -_DEEPEST)
        return _Rows(smooth, found.rounding, found.channels, found.offset[:, :1])

    def errors(places: Int[np.ndarray, "points 2"], better: _Rows, worse: _Rows) -> Float[Array, " points"]:
        height, in_density = better.smooth, xp.abs(better.smooth - worse.smooth)
        volumes = pick(areas, tuple(places.T))[:, None] * columns.spacing(columns.points)[::_STRIDE]
        total = xp.sum(volumes * xp.exp(xp.minimum(height, 0.0)))
        possible = volumes * xp.exp(xp.minimum(height + HIDDEN * in_density, xp.maximum(height, 0.0))) / total
        channels, other = (xp.moveaxis(guess.channels, -1, 0) for guess in (better, worse))
        in_others = nodes.shared.channel_error(channels, other - channels) + xp.abs(better.offset - worse.offset)
        # More slices cannot mend rounding.
        mendable = xp.clip(in_density + in_others - xp.abs(better.rounding), 0.0, 1.0)
        return DENSITY_TO_CDF * xp.sum(possible * mendable, axis=1)

    return fill_square(slices, errors, first.size, tolerance, _sampled)


def _sampled(rows: _Rows) -> _Rows:
    """Take every third column. Where rounding makes a guess spike between those, the nearest one shows the spike."""
    left, middle, right = rows.smooth[:, :-2], rows.smooth[:, 1:-1], rows.smooth[:, 2:]
    is_spike = (middle > xp.maximum(left, right) + _SPIKE) & (middle > -_DEEPEST / 4)  # deeper ones have no mass
    spikes = xp.where(is_spike, middle, -np.inf)
    padded = xp.pad(spikes, ((0, 0), (2, 2)), constant_values=-np.inf)
    beside = xp.maximum(padded[:, :-2:_STRIDE], padded[:, 2::_STRIDE])
    taken = take_tree(rows, np.s_[:, ::_STRIDE])
    return taken._replace(smooth=xp.maximum(taken.smooth, beside))
