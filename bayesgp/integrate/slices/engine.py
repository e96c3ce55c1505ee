"""The search for slices bisects the gaps between them until interpolation is good enough."""

import math
from typing import NamedTuple

from jax.sharding import Mesh

from ...runtime.arrays import Array, Scalar, has_tracer, pack, unpack, xp
from ...runtime.mapping import Mapper, device_count
from ...runtime.tracing import one_at_a_time
from ..nodes import for_each, width_of, work_of
from ..refinement import Refinement, refine
from ..results import ROWS_WITHOUT_COLUMNS, Filled, Sizes
from ..target import Domain, Target
from .errors import interval_errors
from .filling import fill_grid
from .schedule import Knots, Schedule
from .slice import Slice

_SHARE = 0.6  # of tol, for the interpolation between slices
_LOOSEST = 3e-4  # with fewer slices than this tol takes, their error estimate cannot be trusted
_PLAIN_WIDTH = 16  # slices that a plain call hands to its threads at a time

_USUAL_TOL, _TIGHT_TOL = 1e-4, 1e-6  # each size grows once below the first, and again below the second
_ONE_RIDGE = Sizes(rows=96, columns=128, kept_rows=128, nodes=640, bins=1536, slices=80)
_ANY_SHAPE = Sizes(rows=160, columns=160, kept_rows=128, nodes=2048, bins=6144, slices=160)
# Kinks make interpolation converge slowly, and put wiggles into the outer coordinate's density.
_KINKED = Sizes(rows=1024, columns=160, kept_rows=512, nodes=8192, bins=6144, slices=1024)
_ROWS_PER_ROOT = 9.6  # of the domain's sharpness
_ROW_MULTIPLE = 32  # so that similar domains share their shapes
_ROWS_IF_STEEP = 2  # times as many


def sizes_for(domain: Domain, tol: Scalar) -> Sizes:
    growth = 2 if has_tracer(tol) else 1 + int(tol < _USUAL_TOL) + int(tol < _TIGHT_TOL)
    base = _KINKED if domain.is_kinked else _ONE_RIDGE if domain.has_one_ridge else _ANY_SHAPE
    narrowing = _ROW_MULTIPLE * math.ceil(_ROWS_PER_ROOT * math.sqrt(domain.sharpness) / _ROW_MULTIPLE)
    extra, factor = max(narrowing - _ONE_RIDGE.rows, 0), growth * (_ROWS_IF_STEEP if domain.is_steep else 1)
    rows = factor * (base.rows + extra) * (1 if domain.free else ROWS_WITHOUT_COLUMNS)
    # Across kinks, the trapezoid rule's error falls only as the square of its step.
    kept_rows = rows // 2 if domain.is_kinked else base.kept_rows
    return Sizes(
        rows=rows,
        columns=factor * (base.columns + extra * base.columns // base.rows),
        kept_rows=kept_rows,
        nodes=base.nodes * 2 ** (growth - 1) if domain.free else kept_rows,
        bins=growth * base.bins,
        slices=growth * base.slices,
    )


class _Slicer(NamedTuple):
    target: Target
    schedule: Schedule

    def survey(self, state: Refinement[Array], order: Array) -> tuple[Slice, Knots]:
        slices = unpack(state.values, Slice.blank(self.target))
        return slices, Knots.of(self.schedule, state.points, state.count, order, slices.rounding)


class _Found(NamedTuple):
    schedule: Schedule
    state: Refinement[Array]  # of packed slices
    order: Array


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    schedule, count = Schedule.plan(target.domain)
    slicer, blank = _Slicer(target, schedule), Slice.blank(target)
    with Mapper(slicer, work_of(target), mesh) as mapper:
        # The members of a `vmap` batch share single slices.
        stack = 1 if mapper.traced else width_of(target, len(target.domain.w))
        state = refine(
            lambda points, count: mapper.evenly(_slices, points, stack, count),
            lambda state, order: one_at_a_time(_errors, (slicer, state), order),
            like=pack(blank, blank),
            count=count,
            capacity=sizes.slices,
            budget=_SHARE * xp.minimum(tol, _LOOSEST),
            width=device_count(mesh) if mapper.traced else _PLAIN_WIDTH,
        )
    return _Found(schedule, state, xp.argsort(state.points))


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Filled:
    schedule, state, order = found
    slices, knots = _Slicer(target, schedule).survey(state, order)
    return fill_grid(target.domain, tol, sizes, schedule, slices, knots, state)


def _slices(slicer: _Slicer, points: Array) -> Array:
    target, schedule = slicer
    return pack(for_each(Slice.at, target, schedule.outer(schedule.coordinate(points))), Slice.blank(target))


def _errors(search: tuple[_Slicer, Refinement[Array]], order: Array) -> Array:
    slicer, state = search
    return interval_errors(slicer.target, state.points, *slicer.survey(state, order))
