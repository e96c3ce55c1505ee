"""This module finds the moments of a normal density times a log-concave factor, which is called tilted.

A Gauss-Hermite rule fails where the factor cuts a wide normal off on one side. So each side of the mode has a
Gauss-Legendre rule of its own, which ends where the density has become negligible.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import TINY, Array, frozen, row_dots, with_axes, xp
from ..runtime.loops import repeat, while_loop

_DEPTH = 20.0  # in logs below the mode, where the rules end
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_SIDES = np.array([-1.0, 1.0])
_LONGEST_STEP = 2.0  # toward the mode, plus the distance covered so far; beyond it a factor may change by much
_CLOSE, _MOST_STEPS = 1e-3, 60  # in widths. The rules need only meet near the mode
_REACH_STEPS = 4  # of Newton's method for the ends, which need not be exact either


class Normals(NamedTuple):
    mean: Float[Array, "*shape"]
    variance: Float[Array, "*shape"]


class Curve(NamedTuple):
    """This is a concave function at some points."""

    value: Array
    slope: Array
    bend: Array  # minus the second derivative


class Span(NamedTuple):
    """Nearly all of a tilted density lies within this reach of its mode."""

    mode: Float[Array, "*shape"]
    reach: Float[Array, "*shape 2"]  # to the left and to the right


class Tilted(NamedTuple):
    log_mass: Float[Array, "*shape"]
    mean: Float[Array, "*shape"]
    variance: Float[Array, "*shape"]
    skewness: Float[Array, "*shape"]
    kurtosis: Float[Array, "*shape"]  # in excess of a normal's


class Factors:
    """These are log-concave functions, one for each of some variables. Points have the shape (*shape, points)."""

    def log_value(self, points: Array) -> Array:
        raise NotImplementedError

    def curve(self, points: Array) -> Curve:
        """Return `log_value` with its derivatives."""
        raise NotImplementedError

    def span(self, normals: Normals, start: Float[Array, "*shape"]) -> Span:
        """Find the modes by Newton's method from `start`, and the ends by the same in logarithms."""
        mean, variance, first = (part[..., None] for part in (*normals, start))

        def tilted(points: Array) -> Curve:
            own, gap = self.curve(points), points - mean
            return Curve(own.value - gap**2 / (2 * variance), own.slope - gap / variance, own.bend + 1 / variance)

        def climb(state: _Search) -> _Search:
            is_left = state.at.slope > 0
            lower = xp.where(is_left, state.point, state.lower)
            upper = xp.where(is_left, state.upper, state.point)
            limit = _LONGEST_STEP + xp.abs(state.point - first)
            point = state.point + xp.clip(state.at.slope / state.at.bend, -limit, limit)
            point = xp.where((point < lower) | (point > upper), (lower + upper) / 2, point)
            return _Search(point, tilted(point), lower, upper, state.steps + 1)

        def is_far(state: _Search) -> Array:
            return (state.at.slope**2 > _CLOSE**2 * state.at.bend).any() & (state.steps < _MOST_STEPS)

        unbounded = np.full(first.shape, np.inf)
        mode, top, *_ = while_loop(is_far, climb, _Search(first, tilted(first), -unbounded, unbounded, np.array(0)))

        def adjust(_: object, reach: Array) -> Array:
            found = tilted(mode + _SIDES * reach)
            drop = xp.maximum(top.value - found.value, TINY)
            growth = xp.maximum(-_SIDES * found.slope * reach / drop, 1.0)  # of its logarithm with that of the reach
            return reach * (_DEPTH / drop) ** (1 / growth)

        as_a_normal: Array = xp.sqrt(2 * _DEPTH / top.bend) * np.ones(2)
        return Span(mode[..., 0], repeat(_REACH_STEPS, adjust, as_a_normal))


class _Search(NamedTuple):
    point: Array
    at: Curve
    lower: Array  # the mode lies between these
    upper: Array
    steps: Array


def span_within(normals: Normals, lower: Array, upper: Array) -> Span:
    """Return the span of normal densities that are cut off at these bounds."""
    mode = xp.clip(normals.mean, lower, upper)
    outside, square = xp.abs(mode - normals.mean), 2 * _DEPTH * normals.variance
    reach = square / (outside + xp.sqrt(outside**2 + square))
    return Span(mode, xp.stack([xp.minimum(reach, mode - lower), xp.minimum(reach, upper - mode)], axis=-1))


def tilt(factors: Factors, normals: Normals, start: Float[Array, "*shape"]) -> Tilted:
    """Integrate each factor times its normal density. The search for the modes begins at `start`."""
    mode, reach = frozen(factors).span(*frozen((normals, start)))
    offsets = (with_axes(_SIDES * reach, 1) * (1 + _NODES) / 2).reshape(*mode.shape, -1)
    volumes = (with_axes(reach, 1) * _WEIGHTS / 2).reshape(offsets.shape)

    # All is relative to the mode, which may lie far out in the normal's tail.
    gap, variance = mode - normals.mean, normals.variance
    top = frozen(factors.log_value(mode[..., None]))
    normal = -offsets * (offsets / 2 + gap[..., None]) / variance[..., None]
    weights = volumes * xp.exp(factors.log_value(mode[..., None] + offsets) - top + normal)
    mass = weights.sum(axis=-1)
    log_mass = xp.log(mass) + top[..., 0] - (gap**2 / variance + xp.log(2 * np.pi * variance)) / 2

    weights = weights / mass[..., None]
    shift = row_dots(weights, offsets)
    gaps = offsets - shift[..., None]
    spread = row_dots(weights, gaps**2)
    scores = gaps / xp.sqrt(spread)[..., None]
    cubes = weights * scores * scores * scores
    return Tilted(log_mass, mode + shift, spread, cubes.sum(axis=-1), row_dots(cubes, scores) - 3)
