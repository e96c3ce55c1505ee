"""The lengths at which the spectral engine takes slices, and the error of interpolating between them."""

from typing import NamedTuple

import numpy as np

from ..model.design import Design
from ..model.domain import LONGEST, shortest
from ..numerics.arrays import TINY, Array, pick, put, while_loop, xp
from ..numerics.interpolation import Stencil, stencil
from ..numerics.refinement import SPACING, Refinement
from .slices import Slice

ORDER = 8  # points in each interpolating polynomial


class Schedule(NamedTuple):
    """Where the slices lie. It depends on the design alone, so replicates share it.

    Points are even in a coordinate that follows the log length up to the sites' extent, and then stretches.
    """

    start: Array
    step: Array

    def coordinate(self, points: Array) -> Array:
        return self.start + self.step * points / SPACING


def log_length_at(coordinate: Array) -> Array:
    return coordinate + 0.5 * xp.exp(0.7 * coordinate)


def _slope(coordinate: Array) -> Array:
    return 1 + 0.35 * xp.exp(0.7 * coordinate)


def coordinate_of(log_length: Array) -> Array:
    # Newton's method falls monotonically to the root of a convex function.
    def step(state: tuple[int, Array]) -> tuple[int, Array]:
        count, x = state
        return count + 1, x - (log_length_at(x) - log_length) / _slope(x)

    return while_loop(lambda state: state[0] < 12, step, (0, xp.minimum(log_length, 6.0)))[1]


def plan(design: Design) -> tuple[Schedule, Array]:
    """The schedule, and the number of slices to start with."""
    lower, middle, upper = coordinate_of(xp.append(shortest(design), np.array([3.0, LONGEST])))
    # Enough slices for one polynomial come before the long lengths, which rounding may spoil.
    step = xp.minimum((middle - lower) / (ORDER - 1), 1.0)
    intervals = xp.clip(xp.nan_to_num(xp.ceil((upper - lower) / step)), ORDER, 48).astype(int)
    return Schedule(lower, (upper - lower) / intervals), intervals + 1


class Knots(NamedTuple):
    """The slices in order of length, up to the first long one that rounding has spoilt."""

    order: Array  # their slots
    coordinates: Array  # the last is repeated to fill the array
    count: Array

    @staticmethod
    def of(schedule: Schedule, state: Refinement, order: Array) -> "Knots":
        coordinates, slots = schedule.coordinate(state.points[order]), xp.arange(len(order))
        spoilt = ~(state.values.rounding[order] < 0.2) & (coordinates > 0) & (slots >= ORDER)
        count = xp.minimum(xp.where(spoilt, slots, state.count).min(), state.count)
        return Knots(order, coordinates[xp.minimum(slots, count - 1)], count)

    @property
    def used(self) -> Array:
        return xp.arange(len(self.order)) < self.count

    def between(self, coordinates: Array, size: int) -> Stencil:
        """Interpolation at `coordinates` from the slices, as they are stored."""
        indices, weights = stencil(self.coordinates, self.count, coordinates, size)
        return Stencil(self.order[indices], weights)

    def tail(self, density: Array) -> Array:
        """The mass beyond the last knot, from the `density` of the log length at the knots."""
        ends = self.count - xp.array([2, 1])
        (before, last), log_lengths = density[ends] + TINY, log_length_at(self.coordinates[ends])
        return last / xp.clip(xp.log(before / last) / (log_lengths[1] - log_lengths[0]), 0.1, 1.0)


def interval_errors(search: tuple[Schedule, Refinement], order: Array) -> Array:
    """What each gap between slices adds to the cdf error, from two orders of interpolation at its middle."""
    schedule, state = search
    slices: Slice = state.values
    knots = Knots.of(schedule, state, order)
    widths = xp.diff(knots.coordinates, append=knots.coordinates[-1])
    middles = knots.coordinates + widths / 2
    high, low = knots.between(middles, ORDER), knots.between(middles, ORDER - 2)
    shared = high.indices[:, :, None] == low.indices[:, None, :]
    gap = Stencil(high.indices, high.weights - xp.sum(shared * low.weights[:, None, :], axis=2))

    coarse = slices.log_density[:, ::2]  # enough for an estimate
    log_density = high.apply(coarse)
    peak = log_density.max(axis=1)
    relative = xp.exp(log_density - peak[:, None])
    total = relative.sum(axis=1)
    doubt = xp.sum(relative * xp.abs(gap.apply(coarse)), axis=1) / total

    at_peak = pick(slices.tables, (gap.indices, slice(1, None), 2 * log_density.argmax(axis=1)[:, None]))
    others = xp.dstack([slices.log_level[gap.indices], at_peak[..., 0], at_peak[..., 1:] / 2])
    drift = xp.abs(xp.sum(others * gap.weights[..., None], axis=1)).max(axis=1)
    # More slices cannot mend rounding.
    rounding = slices.rounding[order]
    rounding = 2 * xp.fmax(rounding, xp.roll(rounding, -1))
    doubt, drift = xp.maximum(doubt - rounding, 0.0), xp.maximum(drift - rounding, 0.0)

    ends = xp.where(knots.used, slices.log_mass[order], -np.inf)
    middle = peak + xp.log(2 * total * _slope(middles)) - ends.max()
    density = xp.exp(ends - ends.max())
    mass = density * _slope(knots.coordinates)
    mass = widths * (mass + xp.roll(mass, -1)) / 2
    likely = (mass + 2 * widths * xp.exp(xp.minimum(middle, 50))) / 3
    # The density may be as high as the doubt allows: a narrow mode can hide between two slices.
    possible = xp.maximum(likely, widths * xp.exp(xp.minimum(middle + 2 * doubt, 50)) / 2)
    errors = 0.45 * possible * xp.minimum(doubt, 1.0) + likely * xp.minimum(drift, 1.0) / 2
    # Close in on a spoilt slice while the tail before it matters.
    room = xp.diff(state.points[order])[knots.count - 1] > SPACING // 16
    return put(xp.where(knots.used, errors, 0.0), knots.count - 1, 2 * room * knots.tail(density)) / mass.sum()
