"""The engine for one outer coordinate, which interpolates between slices: the "spectral" method.

A slice is a target's row at one value of the outer coordinate, over all the domain's values of w. Slices are placed by
a stretched coordinate, which follows the outer one up to the domain's knee and then lags behind it, since the density
changes slowly along its tail. The search bisects the gaps between them where polynomials through eight slices and
through six disagree. The first of those then fills a fine grid.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import TINY, Array, log_sum_exp, pack, pick, put, row_dots, unpack, xp
from ..runtime.mapping import Mapper, device_count
from ..runtime.tracing import one_at_a_time, repeat
from .interpolation import Axis, Stencil, even_stencil, stencil
from .refinement import SPACING, Refinement, refine
from .results import ROWS_WITHOUT_COLUMNS, Errors, Filled, Sizes
from .surface import OUTER_SCALE, W_SCALE, Grid, Thinned, summed
from .target import Domain, Target, for_each, less_steep, width_of

_ORDER = 8  # slices in each interpolating polynomial

_STRETCH, _STRETCH_RATE = 0.5, 0.7  # the outer coordinate is x + 0.5 exp(0.7 x), which reaches 21 at x = 5
_STRIDE = 2  # every other value of w is enough for an estimate


class _Slice(NamedTuple):
    """The fields of `Node` with w along the last axis, where interpolation between slices is quickest."""

    smooth: Float[Array, "*slices w"]
    log_steep: Float[Array, "*slices w"] | None
    channels: Float[Array, "*slices channels w"]
    details: Float[Array, "*slices details w"]
    offset: Float[Array, "*slices"]
    log_mass: Float[Array, "*slices"]  # of the density's sum over w
    rounding: Float[Array, "*slices"]  # how far it may have moved the log density, where the mass is

    @staticmethod
    def blank(target: Target) -> "_Slice":
        domain, scalar = target.domain, np.zeros(())
        row = np.zeros(len(domain.w))
        channels, details = (np.zeros((count, len(row))) for count in (target.channels, len(target.detail_weights)))
        return _Slice(row, row if domain.is_steep else None, channels, details, scalar, scalar, scalar)

    @staticmethod
    def at(target: Target, outer: Float[Array, "*slices"]) -> "_Slice":
        row = target.row(outer[..., None], target.domain.w, with_details=True)
        assert row.details is not None
        log_density = row.log_density
        rounding = row.rounding + (0.0 if row.inflation is None else row.inflation)
        log_mass = log_sum_exp(log_density, axis=-1)
        rounding = row_dots(xp.exp(log_density - log_mass[..., None]), xp.minimum(rounding, 1.0))
        offset = row.offset[..., 0]
        return _Slice(row.smooth, row.log_steep, row.channels.mT, row.details.mT, offset, log_mass, rounding)


class _Schedule(NamedTuple):
    """Where slices may be taken. It depends on the domain alone, so replicates share it."""

    start: Array
    step: Array
    knee: Array

    @staticmethod
    def plan(domain: Domain) -> tuple["_Schedule", Array]:
        """Return the schedule, and the number of slices to start with."""
        widest_step = 1.0  # between the first slices; no mode is so narrow that it leaves no trace at this distance
        most_first = 48  # intervals in the first round, however wide the domain
        unspoilt = 3.0  # rounding spoils no slice up to this far beyond the knee
        knee = domain.knee[0]
        marks = xp.stack([domain.lower[0], knee + unspoilt, domain.upper[0]])
        lower, safe, upper = _unstretch(marks - knee)
        # Enough slices for one polynomial come before the far tail, which rounding may spoil.
        step = xp.minimum((safe - lower) / (_ORDER - 1), widest_step)
        intervals = xp.clip(xp.nan_to_num(xp.ceil((upper - lower) / step)), _ORDER, most_first).astype(int)
        return _Schedule(lower, (upper - lower) / intervals, knee), intervals + 1

    def coordinate(self, points: Array) -> Array:
        """Return the stretched coordinate of the whole numbers that `refine` works with."""
        return self.start + self.step * points / SPACING

    def outer(self, coordinate: Array) -> Array:
        return self.knee + _stretch(coordinate)


class _Knots(NamedTuple):
    """The slices in rising order, up to the first in the tail that rounding has spoilt."""

    order: Int[Array, " slots"]  # where each is stored
    coordinates: Float[Array, " slots"]  # the last is repeated to fill the array
    size: Array

    @staticmethod
    def of(schedule: _Schedule, state: Refinement[Array], order: Array, rounding: Array) -> "_Knots":
        """Take the search's points, their `order`, and the `rounding` of their slices."""
        most_rounding = 0.2  # in a slice's log density
        coordinates, places = schedule.coordinate(pick(state.points, order)), np.arange(len(order))
        spoilt = ~(pick(rounding, order) < most_rounding) & (coordinates > 0) & (places >= _ORDER)
        size = xp.minimum(xp.where(spoilt, places, state.count).min(), state.count)
        return _Knots(order, pick(coordinates, xp.minimum(places, size - 1)), size)

    @property
    def used(self) -> Bool[Array, " slots"]:
        return np.arange(len(self.order)) < self.size

    def between(self, coordinates: Array, order: int = _ORDER) -> Stencil:
        """Return the stencil that interpolates at `coordinates` from the slices, as they are stored."""
        indices, weights = stencil(self.coordinates, self.size, coordinates, order)
        return Stencil(pick(self.order, indices), weights)

    def tail(self, density: Float[Array, " slots"]) -> Array:
        """Estimate the mass beyond the last knot, from the `density` of the outer coordinate at the knots."""
        slowest_tail, fastest_tail = 0.1, 1.0  # the decay that is assumed beyond the last slice, for each unit
        ends = self.size - np.array([2, 1])
        before, last = pick(density, ends) + TINY
        decay = xp.log(before / last) / xp.diff(_stretch(pick(self.coordinates, ends)))[0]
        return last / xp.clip(decay, slowest_tail, fastest_tail)


class _Found(NamedTuple):
    schedule: _Schedule
    state: Refinement[Array]  # of packed slices
    order: Array


def sizes_for(domain: Domain, tol: float) -> Sizes:
    """Return the sizes for one outer coordinate. The sparse grid takes them too."""
    usual_tol, tight_tol = 1e-4, 1e-6  # each size grows once below the first, and again below the second
    rows_per_root = 9.6  # of the domain's sharpness
    row_multiple = 32  # so that similar domains share their shapes
    rows_if_steep = 2  # times as many
    growth = 1 + int(tol < usual_tol) + int(tol < tight_tol)
    by_shape = {
        "ridge": Sizes(rows=96, columns=128, kept_rows=128, nodes=640, bins=1536, slices=80),
        "smooth": Sizes(rows=160, columns=160, kept_rows=128, nodes=2048, bins=6144, slices=160),
        # Kinks make interpolation converge slowly, and put wiggles into the outer coordinate's density.
        "kinked": Sizes(rows=1024, columns=160, kept_rows=512, nodes=8192, bins=6144, slices=1024),
    }
    base = by_shape[domain.shape]
    narrowing = row_multiple * math.ceil(rows_per_root * math.sqrt(domain.sharpness) / row_multiple)
    extra = max(narrowing - by_shape["ridge"].rows, 0)
    factor = growth * (rows_if_steep if domain.is_steep else 1)
    rows = factor * (base.rows + extra) * (1 if domain.free else ROWS_WITHOUT_COLUMNS)
    # Across kinks, the trapezoid rule's error falls only as the square of its step.
    kept_rows = rows // 2 if domain.shape == "kinked" else base.kept_rows
    return Sizes(
        rows=rows,
        columns=factor * (base.columns + extra * base.columns // base.rows),
        kept_rows=kept_rows,
        nodes=base.nodes * 2 ** (growth - 1) if domain.free else kept_rows,
        bins=growth * base.bins,
        slices=growth * base.slices,
    )


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    """Bisect the gaps between slices until interpolation is good enough."""
    share_of_tol = 0.6  # for the interpolation between slices
    loosest = 3e-4  # with fewer slices than this tol takes, their error estimate cannot be trusted
    plain_width = 16  # slices that a plain call hands to its threads at a time
    schedule, count = _Schedule.plan(target.domain)
    blank = _Slice.blank(target)
    with Mapper((target, schedule), target.cost.work, mesh) as mapper:
        # The members of a `vmap` batch share single slices.
        stack = 1 if mapper.traced else width_of(target, len(target.domain.w))
        state = refine(
            lambda points, count: mapper.evenly(_slices, points, stack, count),
            lambda state, order: one_at_a_time(_gap_errors, (target, schedule, state), order),
            like=pack(blank, blank),
            count=count,
            capacity=sizes.slices,
            budget=share_of_tol * xp.minimum(tol, loosest),
            width=device_count(mesh) if mapper.traced else plain_width,
        )
    return _Found(schedule, state, xp.argsort(state.points))


def _slices(shared: tuple[Target, _Schedule], points: Array) -> Array:
    target, schedule = shared
    return pack(for_each(_Slice.at, target, schedule.outer(schedule.coordinate(points))), _Slice.blank(target))


class _Middles(NamedTuple):
    """Values at the middle of each gap."""

    log_mass: Array  # like `_Slice.log_mass`
    in_density: Array  # the interpolation error in the log density
    in_others: Array  # and the largest in any other quantity


def _gap_errors(search: tuple[Target, _Schedule, Refinement[Array]], order: Array) -> Float[Array, " slots"]:
    """Return what the gap after each slice adds to the error of a cdf, in rising order."""
    density_to_cdf = 0.45  # a cdf moves by about this share of the interpolation error, times the mass there
    hidden = 2  # the log density may exceed its estimate by this many times that error
    others_to_cdf = 0.5  # a cdf moves by about this share of the error in anything but the log density
    kink_caution = 5  # across kinks both polynomials are wrong alike, so they differ by far less than their error
    roundings = 2  # this many times a slice's rounding is not blamed on interpolation
    largest_log = 50.0  # of a relative density; it keeps a wild estimate finite
    closest = SPACING // 16  # to a spoilt slice, at which the search for the last good one ends
    target, schedule, state = search
    slices = unpack(state.values, _Slice.blank(target))
    knots = _Knots.of(schedule, state, order, slices.rounding)
    widths = xp.diff(knots.coordinates, append=knots.coordinates[-1])
    centres = knots.coordinates + widths / 2
    middles = _at_middles(target, slices, knots, centres)

    # More slices cannot mend rounding.
    rounding = pick(slices.rounding, knots.order)
    rounding = roundings * xp.fmax(rounding, xp.roll(rounding, -1))
    # A kinked density may start with a cliff, which only looks like rounding.
    caution, excused = (kink_caution, 0.0) if target.domain.shape == "kinked" else (1, rounding)
    in_density, in_others = (caution * xp.maximum(error - excused, 0.0) for error in middles[1:])

    # The mass of each gap, by the trapezoid rule and by Simpson's.
    log_ends = xp.where(knots.used, pick(slices.log_mass, knots.order), -np.inf)
    density = xp.exp(log_ends - log_ends.max())
    ends = density * _stretch_slope(knots.coordinates)
    trapezoid = widths * (ends + xp.roll(ends, -1)) / 2
    log_middle = middles.log_mass + xp.log(_stretch_slope(centres)) - log_ends.max()
    likely = (trapezoid + 2 * widths * xp.exp(xp.minimum(log_middle, largest_log))) / 3
    # A narrow mode can hide between two slices.
    possible = xp.maximum(likely, widths * xp.exp(xp.minimum(log_middle + hidden * in_density, largest_log)) / 2)
    errors = density_to_cdf * possible * xp.minimum(in_density, 1) + others_to_cdf * likely * xp.minimum(in_others, 1)

    # Close in on a spoilt slice while the tail before it matters.
    last = knots.size - 1
    has_room = pick(xp.diff(pick(state.points, knots.order)), last) > closest
    return put(xp.where(knots.used, errors, 0.0), last, 2 * has_room * knots.tail(density)) / trapezoid.sum()


def _at_middles(target: Target, slices: _Slice, knots: _Knots, centres: Array) -> _Middles:
    at_the_peak = 1 - 1e-9  # not one, since XLA may compute the density twice and round it differently
    high, low = knots.between(centres), knots.between(centres, _ORDER - 2)
    log_density = _log_density(slices, high)
    peak = log_density.max(axis=1)
    relative = xp.exp(log_density - peak[:, None])
    # XLA runs products and maxima far sooner than it does sums and `argmax`, and a batch does this for every member.
    columns = np.arange(log_density.shape[1], dtype=float)
    total = relative @ np.ones_like(columns)
    in_density = (relative * xp.abs(log_density - _log_density(slices, low))) @ np.ones_like(columns) / total

    # The other quantities are compared at the likeliest w.
    shared = high.indices[:, :, None] == low.indices[:, None, :]
    gap = high.weights - xp.sum(shared * low.weights[:, None, :], axis=2)
    likeliest = _STRIDE * xp.where(relative > at_the_peak, columns, 0.0).max(axis=1, keepdims=True).astype(int)

    def combine(table: Array, weights: Array) -> Float[Array, "gaps entries"]:
        return xp.sum(pick(table, (high.indices, ..., likeliest)) * weights[..., None], axis=1)

    in_others = [
        xp.abs(xp.sum(pick(slices.offset, high.indices) * gap, axis=1)),
        target.channel_error(combine(slices.channels, high.weights).T, combine(slices.channels, gap).T),
        xp.abs(target.detail_weights * combine(slices.details, gap)).max(axis=1, initial=0.0),
    ]
    stride = min(_STRIDE, slices.smooth.shape[1])
    return _Middles(peak + xp.log(stride * total), in_density, xp.stack(in_others).max(axis=0))


def _log_density(slices: _Slice, rows: Stencil) -> Array:
    return less_steep(*jax.tree.map(lambda part: rows.apply(part[:, ::_STRIDE]), (slices.smooth, slices.log_steep)))


class _Outline(NamedTuple):
    """Roughly where the mass is, from the slices alone."""

    by_row: Float[Array, " slots"]  # the mass around each knot
    by_w: Float[Array, " w"]
    profile: Float[Array, " slots"]  # the density of the outer coordinate at each knot


class _Columns(NamedTuple):
    """The grid's values of w. Without an inner coordinate there is one column and no axis."""

    axes: tuple[Axis, ...]
    matrix: Float[Array, "columns w"]  # interpolates from the slices' values of w
    beyond: Array | float  # the mass beyond the slices' values of w
    doubt: Float[Array, "columns w"] | None = None  # gives the error of `matrix`, unless the domain is trusted


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Filled:
    """Fill a fine grid by interpolation between the slices."""
    beyond_the_grid = 1 / 100  # of tol: what that comes to in a cdf
    domain = target.domain
    schedule, state, order = found
    slices = unpack(state.values, _Slice.blank(target))
    knots = _Knots.of(schedule, state, order, slices.rounding)
    outer = schedule.outer(knots.coordinates)
    outline = _outline(slices, knots, outer)
    row_axis = _covering_axis(outer, outline.by_row, tol, OUTER_SCALE, sizes.rows, knots.size - 1)
    rows = knots.between(_unstretch(row_axis.points - schedule.knee))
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
    # A density with kinks is zero below the first slice, if its domain is trusted.
    below = 0.0 if domain.shape == "kinked" and domain.is_trusted else outline.profile[0]
    tail = knots.tail(outline.profile)
    # Without an inner coordinate, it is rounding that ends the slices before the tail does.
    spoilt = 0.0 if domain.free else tail
    grid = Grid((row_axis, *columns.axes), np.zeros(1), np.eye(1), offset[:, None] + np.zeros(domain.free))
    log_density, budget = less_steep(smooth, log_steep), state.error
    if columns.doubt is not None:
        in_density = xp.minimum(xp.abs(_along_w(rows.apply(slices.smooth), columns.doubt)), 1.0)
        # Across a kink, polynomials of two orders differ by less than either errs.
        budget = budget + 2 * xp.sum(summed(grid, log_density).surface.mass * in_density)
    return Filled(
        grid=grid,
        log_density=log_density,
        channels=channels.swapaxes(0, 1),
        offset=offset,
        errors=Errors(budget, rounding + columns.beyond + spoilt, below + tail - spoilt, beyond_the_grid * tol),
        evaluations=state.evaluations,
        details=details,
    )


def _outline(slices: _Slice, knots: _Knots, outer: Array) -> _Outline:
    logs = less_steep(slices.smooth, slices.log_steep)
    logs = xp.where(knots.used[:, None], pick(logs, knots.order), -np.inf)
    density = xp.exp(logs - logs.max())
    gaps = xp.diff(outer, prepend=outer[0], append=outer[-1])
    mass = density * (gaps[1:] + gaps[:-1])[:, None] / 2
    total = mass.sum()
    return _Outline(mass.sum(axis=1) / total, mass.sum(axis=0) / total, density.sum(axis=1) / total)


def _covering_axis(values: Array, mass: Array, tol: Array, scale: float, size: int, last: Array | int) -> Axis:
    """Cover all but a negligible part of the mass. The axis snaps to `values`, so small changes leave it be."""
    negligible = 1 / 300  # of tol: the mass that the grid may leave beyond each end of an axis
    lower = xp.maximum(xp.sum(xp.cumsum(mass) < negligible * tol) - 1, 0)
    upper = xp.minimum(len(mass) - xp.sum(xp.cumsum(mass[::-1]) < negligible * tol), last)
    return Axis.between(pick(values, lower), pick(values, upper), pick(values, mass.argmax()), scale, size)


def _columns(domain: Domain, mass: Array, tol: Array, size: int) -> _Columns:
    if not domain.free:
        return _Columns(axes=(), matrix=np.ones((1, 1)), beyond=0.0)
    values, step = domain.w[:, 0], domain.w[1, 0] - domain.w[0, 0]
    axis = _covering_axis(values, mass, tol, W_SCALE, size, len(values) - 1)

    def of_order(order: int) -> Array:
        return even_stencil((axis.points - values[0]) / step, len(values), order).matrix(len(values))

    matrix = of_order(_ORDER)
    doubt = None if domain.is_trusted else matrix - of_order(_ORDER - 2)
    # The tails in w fall by one for each unit.
    return _Columns((axis,), matrix, beyond=(mass[0] + mass[-1]) / step, doubt=doubt)


def _along_w(table: Float[Array, "*rest w"], matrix: Float[Array, "columns w"]) -> Float[Array, "*rest columns"]:
    """Interpolate by one matrix product, not a batch of small ones."""
    return (table.reshape(-1, table.shape[-1]) @ matrix.T).reshape(*table.shape[:-1], len(matrix))


def _stretch(coordinate: Array) -> Array:
    return coordinate + _STRETCH * xp.exp(_STRETCH_RATE * coordinate)


def _stretch_slope(coordinate: Array) -> Array:
    return 1 + _STRETCH * _STRETCH_RATE * xp.exp(_STRETCH_RATE * coordinate)


def _unstretch(target: Array) -> Array:
    """Invert `_stretch` by Newton's method, which falls monotonically to the root of a convex function."""
    newton_steps, newton_start = 12, 6.0  # enough to invert that, from any start up to there
    start = xp.minimum(target, newton_start)
    return repeat(newton_steps, lambda _, x: x - (_stretch(x) - target) / _stretch_slope(x), start)
