"""The schedule says where slices are taken.

They are placed by a stretched coordinate, which follows the outer coordinate up to the domain's knee and then lags
behind it, since the density changes slowly along its tail.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...runtime.arrays import TINY, Array, pick, xp
from ...runtime.tracing import repeat
from ..refinement import SPACING
from ..stencils import Stencil, stencil
from ..target import Domain

ORDER = 8  # slices in each interpolating polynomial

_STRETCH, _STRETCH_RATE = 0.5, 0.7  # the outer coordinate is x + 0.5 exp(0.7 x), which reaches 21 at x = 5
_NEWTON_STEPS, _NEWTON_START = 12, 6.0  # enough to invert that, from any start up to there
_SAFE = 3.0  # rounding spoils no slice up to this far beyond the knee
_WIDEST_STEP = 1.0  # between the first slices; no mode is so narrow that it leaves no trace at this distance
_MOST_FIRST = 48  # intervals in the first round, however wide the domain
_SPOILT = 0.2  # rounding in a slice's log density, beyond which it ends the schedule
_SLOWEST_TAIL, _FASTEST_TAIL = 0.1, 1.0  # the decay that is assumed beyond the last slice, for each unit


class Schedule(NamedTuple):
    """It depends on the domain alone, so replicates share it."""

    start: Array
    step: Array
    knee: Array

    @staticmethod
    def plan(domain: Domain) -> tuple["Schedule", Array]:
        """Return the schedule, and the number of slices to start with."""
        knee = domain.knee[0]
        marks = xp.stack([domain.lower[0], knee + _SAFE, domain.upper[0]])
        lower, safe, upper = _unstretch(marks - knee)
        # Enough slices for one polynomial come before the far tail, which rounding may spoil.
        step = xp.minimum((safe - lower) / (ORDER - 1), _WIDEST_STEP)
        intervals = xp.clip(xp.nan_to_num(xp.ceil((upper - lower) / step)), ORDER, _MOST_FIRST).astype(int)
        return Schedule(lower, (upper - lower) / intervals, knee), intervals + 1

    def coordinate(self, points: Array) -> Array:
        """Return the stretched coordinate of the whole numbers that `refine` works with."""
        return self.start + self.step * points / SPACING

    def outer(self, coordinate: Array) -> Array:
        return self.knee + _stretch(coordinate)

    def coordinate_of(self, outer: Array) -> Array:
        return _unstretch(outer - self.knee)


def _stretch(coordinate: Array) -> Array:
    return coordinate + _STRETCH * xp.exp(_STRETCH_RATE * coordinate)


def stretch_slope(coordinate: Array) -> Array:
    return 1 + _STRETCH * _STRETCH_RATE * xp.exp(_STRETCH_RATE * coordinate)


def _unstretch(target: Array) -> Array:
    """Newton's method falls monotonically to the root of a convex function."""
    start = xp.minimum(target, _NEWTON_START)
    return repeat(_NEWTON_STEPS, lambda _, x: x - (_stretch(x) - target) / stretch_slope(x), start)


class Knots(NamedTuple):
    """Knots are the slices in rising order, up to the first in the tail that rounding has spoilt."""

    order: Int[Array, " slots"]  # where each is stored
    coordinates: Float[Array, " slots"]  # the last is repeated to fill the array
    size: Array

    @staticmethod
    def of(schedule: Schedule, points: Array, count: Array, order: Array, rounding: Array) -> "Knots":
        """Take the first `count` of `refine`'s points, their `order`, and the `rounding` of their slices."""
        coordinates, places = schedule.coordinate(pick(points, order)), np.arange(len(order))
        spoilt = ~(pick(rounding, order) < _SPOILT) & (coordinates > 0) & (places >= ORDER)
        size = xp.minimum(xp.where(spoilt, places, count).min(), count)
        return Knots(order, pick(coordinates, xp.minimum(places, size - 1)), size)

    @property
    def used(self) -> Bool[Array, " slots"]:
        return np.arange(len(self.order)) < self.size

    def between(self, coordinates: Array, order: int = ORDER) -> Stencil:
        """Return the stencil that interpolates at `coordinates` from the slices, as they are stored."""
        indices, weights = stencil(self.coordinates, self.size, coordinates, order)
        return Stencil(pick(self.order, indices), weights)

    def tail(self, density: Float[Array, " slots"]) -> Array:
        """Estimate the mass beyond the last knot, from the `density` of the outer coordinate at the knots."""
        ends = self.size - np.array([2, 1])
        before, last = pick(density, ends) + TINY
        decay = xp.log(before / last) / xp.diff(_stretch(pick(self.coordinates, ends)))[0]
        return last / xp.clip(decay, _SLOWEST_TAIL, _FASTEST_TAIL)
