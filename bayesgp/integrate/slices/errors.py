"""This module estimates what each gap between slices adds to the error of a cdf, and so where the next slices go.

The interpolation error at the middle of a gap is the difference between polynomials through eight slices and six.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...runtime.arrays import Array, pick, put, xp
from ..refinement import SPACING
from ..results import DENSITY_TO_CDF, HIDDEN
from ..stencils import Stencil
from ..target import Target, less_steep
from .schedule import ORDER, Knots, stretch_slope
from .slice import Slice

_STRIDE = 2  # every other value of w is enough for an estimate
_OTHERS_TO_CDF = 0.5  # a cdf moves by about this share of the error in anything but the log density
_KINK_CAUTION = 5  # across kinks both polynomials are wrong alike, so they differ by far less than their error
_ROUNDINGS = 2  # this many times a slice's rounding is not blamed on interpolation
_LARGEST_LOG = 50.0  # of a relative density; it keeps a wild estimate finite
_AT_THE_PEAK = 1 - 1e-9  # not one, since XLA may compute the density twice and round it differently
_CLOSEST = SPACING // 16  # to a spoilt slice, at which the search for the last good one ends


class _Middles(NamedTuple):
    """These values are at the middle of each gap."""

    log_mass: Array  # like `Slice.log_mass`
    in_density: Array  # the interpolation error in the log density
    in_others: Array  # and the largest in any other quantity


def interval_errors(target: Target, points: Array, slices: Slice, knots: Knots) -> Float[Array, " slots"]:
    """Return the error of the gap after each slice, in rising order."""
    widths = xp.diff(knots.coordinates, append=knots.coordinates[-1])
    centres = knots.coordinates + widths / 2
    middles = _at_middles(target, slices, knots, centres)

    # More slices cannot mend rounding.
    rounding = pick(slices.rounding, knots.order)
    rounding = _ROUNDINGS * xp.fmax(rounding, xp.roll(rounding, -1))
    # A kinked density may start with a cliff, which only looks like rounding.
    caution, excused = (_KINK_CAUTION, 0.0) if target.domain.is_kinked else (1, rounding)
    in_density, in_others = (caution * xp.maximum(error - excused, 0.0) for error in middles[1:])

    # The mass of each gap, by the trapezoid rule and by Simpson's.
    log_ends = xp.where(knots.used, pick(slices.log_mass, knots.order), -np.inf)
    density = xp.exp(log_ends - log_ends.max())
    ends = density * stretch_slope(knots.coordinates)
    trapezoid = widths * (ends + xp.roll(ends, -1)) / 2
    log_middle = middles.log_mass + xp.log(stretch_slope(centres)) - log_ends.max()
    likely = (trapezoid + 2 * widths * xp.exp(xp.minimum(log_middle, _LARGEST_LOG))) / 3
    # A narrow mode can hide between two slices.
    possible = xp.maximum(likely, widths * xp.exp(xp.minimum(log_middle + HIDDEN * in_density, _LARGEST_LOG)) / 2)
    errors = DENSITY_TO_CDF * possible * xp.minimum(in_density, 1) + _OTHERS_TO_CDF * likely * xp.minimum(in_others, 1)

    # Close in on a spoilt slice while the tail before it matters.
    last = knots.size - 1
    has_room = pick(xp.diff(pick(points, knots.order)), last) > _CLOSEST
    return put(xp.where(knots.used, errors, 0.0), last, 2 * has_room * knots.tail(density)) / trapezoid.sum()


def _at_middles(target: Target, slices: Slice, knots: Knots, centres: Array) -> _Middles:
    high, low = knots.between(centres), knots.between(centres, ORDER - 2)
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
    likeliest = _STRIDE * xp.where(relative > _AT_THE_PEAK, columns, 0.0).max(axis=1, keepdims=True).astype(int)

    def combine(table: Array, weights: Array) -> Float[Array, "gaps entries"]:
        return xp.sum(pick(table, (high.indices, ..., likeliest)) * weights[..., None], axis=1)

    in_others = [
        xp.abs(xp.sum(pick(slices.offset, high.indices) * gap, axis=1)),
        target.channel_error(combine(slices.channels, high.weights).T, combine(slices.channels, gap).T),
        xp.abs(target.detail_weights * combine(slices.details, gap)).max(axis=1, initial=0.0),
    ]
    stride = min(_STRIDE, slices.smooth.shape[1])
    return _Middles(peak + xp.log(stride * total), in_density, xp.stack(in_others).max(axis=0))


def _log_density(slices: Slice, rows: Stencil) -> Array:
    return less_steep(*jax.tree.map(lambda part: rows.apply(part[:, ::_STRIDE]), (slices.smooth, slices.log_steep)))
