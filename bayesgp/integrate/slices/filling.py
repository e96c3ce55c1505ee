"""This module fills a fine grid by interpolation between the slices."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...runtime.arrays import Array, pick, xp
from ..interpolation import Axis
from ..refinement import Refinement
from ..results import Errors, Filled, Sizes
from ..stencils import even_stencil
from ..surface import OUTER_SCALE, W_SCALE, Grid, summed
from ..target import Domain, less_steep
from ..thinning import Thinned
from .schedule import ORDER, Knots, Schedule
from .slice import Slice

_NEGLIGIBLE = 1 / 300  # of tol: the mass that the grid may leave beyond each end of an axis
_LEFT_OUT = 1 / 100  # of tol: what that comes to in a cdf
_KINK_CAUTION = 2.0  # across a kink, polynomials of two orders differ by less than either errs


class _Outline(NamedTuple):
    """This says roughly where the mass is, from the slices alone."""

    by_row: Float[Array, " slots"]  # the mass around each knot
    by_w: Float[Array, " w"]
    profile: Float[Array, " slots"]  # the density of the outer coordinate at each knot


class _Columns(NamedTuple):
    """These are the grid's values of w. Without an inner coordinate there is one column and no axis."""

    axes: tuple[Axis, ...]
    matrix: Float[Array, "columns w"]  # interpolates from the slices' values of w
    beyond: Array | float  # the mass beyond the slices' values of w
    doubt: Float[Array, "columns w"] | None = None  # gives the error of `matrix`, unless the domain is tame


def fill_grid(
    domain: Domain, tol: Array, sizes: Sizes, schedule: Schedule, slices: Slice, knots: Knots, search: Refinement[Array]
) -> Filled:
    outer = schedule.outer(knots.coordinates)
    outline = _outline(slices, knots, outer)
    row_axis = _covering_axis(outer, outline.by_row, tol, OUTER_SCALE, sizes.rows, knots.size - 1)
    rows = knots.between(schedule.coordinate_of(row_axis.points))
    columns = _columns(domain, outline.by_w, tol, sizes.columns)
    smooth, log_steep, channels = jax.tree.map(
        lambda table: _along_w(rows.apply(table), columns.matrix), (slices.smooth, slices.log_steep, slices.channels)
    )
    offset = rows.apply(slices.offset)

    def details(thinned: Thinned) -> Array:
        (kept_rows, kept_columns), (row, column) = thinned.kept, thinned.places
        kept = _along_w(rows.at(kept_rows).apply(slices.details), pick(columns.matrix, kept_columns))
        return pick(kept, (row, ..., column))

    rounding = outline.by_row @ xp.where(knots.used, pick(slices.rounding, knots.order), 0.0)
    # A tame density with kinks is zero below the first slice.
    below = 0.0 if domain.is_kinked and domain.is_tame else outline.profile[0]
    tail = knots.tail(outline.profile)
    # Without an inner coordinate, it is rounding that ends the slices before the tail does.
    spoilt = 0.0 if domain.free else tail
    grid = Grid((row_axis, *columns.axes), np.zeros(1), np.eye(1), offset[:, None] + np.zeros(domain.free))
    log_density, budget = less_steep(smooth, log_steep), search.error
    if columns.doubt is not None:
        in_density = xp.minimum(xp.abs(_along_w(rows.apply(slices.smooth), columns.doubt)), 1.0)
        budget = budget + _KINK_CAUTION * xp.sum(summed(grid, log_density).surface.mass * in_density)
    return Filled(
        grid=grid,
        log_density=log_density,
        channels=channels.swapaxes(0, 1),
        offset=offset,
        errors=Errors(budget, rounding + columns.beyond + spoilt, below + tail - spoilt, _LEFT_OUT * tol),
        evaluations=search.evaluations,
        details=details,
    )


def _along_w(table: Float[Array, "*rest w"], matrix: Float[Array, "columns w"]) -> Float[Array, "*rest columns"]:
    """Interpolate by one matrix product, not a batch of small ones."""
    return (table.reshape(-1, table.shape[-1]) @ matrix.T).reshape(*table.shape[:-1], len(matrix))


def _outline(slices: Slice, knots: Knots, outer: Array) -> _Outline:
    logs = less_steep(slices.smooth, slices.log_steep)
    logs = xp.where(knots.used[:, None], pick(logs, knots.order), -np.inf)
    density = xp.exp(logs - logs.max())
    gaps = xp.diff(outer, prepend=outer[0], append=outer[-1])
    mass = density * (gaps[1:] + gaps[:-1])[:, None] / 2
    total = mass.sum()
    return _Outline(mass.sum(axis=1) / total, mass.sum(axis=0) / total, density.sum(axis=1) / total)


def _covering_axis(values: Array, mass: Array, tol: Array, scale: float, size: int, last: Array | int) -> Axis:
    """Cover all but a negligible part of the mass. The axis snaps to `values`, so small changes leave it be."""
    lower = xp.maximum(xp.sum(xp.cumsum(mass) < _NEGLIGIBLE * tol) - 1, 0)
    upper = xp.minimum(len(mass) - xp.sum(xp.cumsum(mass[::-1]) < _NEGLIGIBLE * tol), last)
    return Axis.between(pick(values, lower), pick(values, upper), pick(values, mass.argmax()), scale, size)


def _columns(domain: Domain, mass: Array, tol: Array, size: int) -> _Columns:
    if not domain.free:
        return _Columns(axes=(), matrix=np.ones((1, 1)), beyond=0.0)
    values, step = domain.w[:, 0], domain.w[1, 0] - domain.w[0, 0]
    axis = _covering_axis(values, mass, tol, W_SCALE, size, len(values) - 1)

    def of_order(order: int) -> Array:
        return even_stencil((axis.points - values[0]) / step, len(values), order).matrix(len(values))

    matrix = of_order(ORDER)
    doubt = None if domain.is_tame else matrix - of_order(ORDER - 2)
    # The tails in w fall by one for each unit.
    return _Columns((axis,), matrix, beyond=(mass[0] + mass[-1]) / step, doubt=doubt)
