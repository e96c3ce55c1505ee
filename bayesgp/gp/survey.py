"""A prior of the user's own is a black box, so it is surveyed before a fit: for its bounds, its peak and its tails."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ..covariance.terms import Correlation
from ..integrate.trust_region import Peak, climb_by_differences
from ..integrate.warp import Warp
from ..runtime.arrays import Array, Count, is_known, pick, side_by_side, xp
from ..runtime.loops import branch, repeat, while_loop
from ..runtime.sequences import even_sequence
from .space import OuterRange, Space

LogDensity: TypeAlias = Callable[[Float[Array, "*points size"]], Float[Array, "*points"]]

_PROBES, _MOST_ROUNDS = 2048, 256  # scattered points at a time, and rounds of them, to find the support
_SPREAD = 2.0  # of the logistic distribution that they follow, in logs
_REACH = 64.0  # in logs; a bound further away than this is no bound
_SECTIONS, _NARROWINGS = 64, 7  # each narrowing cuts the bracket of a bound by this factor, in all to 1e-11
JUST = 1e-7  # a point this far from a bound is on one side of it for certain
_FACE_PROBES = 128  # points just beyond each bound, which show whether the support is a box
_FLAT, _FIRST_WIDTH = 0.1, 0.1  # for the climb to the peak
_WIDTHS = 0.5 ** np.arange(24.0)  # in logs, that are tried for the peak's scale
_TWO_DEVIATIONS = 2.0  # a normal density has fallen this far there, in logs
_NEGLIGIBLE, _FURTHEST = 25.0, 40  # the depth at which the prior ends, and how far from its peak that is looked for
_TAIL_AT, _LONGEST_TAIL = 30.0, 60.0  # where a tail's decay is measured, and the most that is assumed of its length
_FAR = 100.0  # a proper prior falls faster than one over the distance here, unless it is vague beyond all use
_SAME = 1e-6  # log densities or coordinates this close count as equal
_WAYPOINTS = np.arange(1, 8) / 8  # on the way from the peak to another point
_VALLEY, _MINOR = 4.0, 50.0  # in logs: the engines find a peak across a shallower valley, and need not find a lower one


class Survey(NamedTuple):
    """The warp takes the engines' coordinates v to `u`, and the rest describes the prior's density in v."""

    warp: Warp
    anchor: Float[Array, " size"]  # a value of `u` within the support
    height: Array  # of the peak
    lowest: Float[Array, " size"]  # below this the density is negligible
    tail_length: Array  # the longest distance over which a tail falls by a factor of e
    is_improper: Array  # it does not fall off in a direction in which the likelihood does not either
    has_other_peaks: Array  # beyond a deep valley
    is_symmetric: Array  # it treats the equal terms of a sum alike


def in_warped(density: LogDensity, warp: Warp, v: Float[Array, "*points size"]) -> Float[Array, "*points"]:
    return density(warp.forward(v)) + warp.log_slopes(v).sum(axis=-1)


def survey(density: LogDensity, space: Space, ranges: OuterRange, rows: int) -> Survey:
    """`density` is minus infinity outside its support. The design has this many `rows`."""
    middle = side_by_side((ranges.local + ranges.extent) / 2, space.noise.offset(np.zeros(space.noise.free)))
    probes, values = _scattered(density, middle)
    anchor = pick(probes, values.argmax())
    clamp = _clamp(density, anchor, probes, values > -np.inf)

    clamped = functools.partial(in_warped, density, clamp)
    peak = _climb(clamped, clamp.inverse(anchor))
    centre = xp.clip(peak.x, middle - _FURTHEST, middle + _FURTHEST)
    drops = clamped(centre) - clamped(_rays(centre, _WIDTHS)).max(axis=0)
    scale = xp.where(drops <= _TWO_DEVIATIONS, _WIDTHS, _WIDTHS[-1]).max(axis=-1)
    warp = dataclasses.replace(clamp, centre=centre, scale=scale)

    warped = functools.partial(in_warped, density, warp)
    height, steps = warped(centre), np.arange(1.0, _FURTHEST)
    reach = xp.where(warped(_rays(centre, steps)[0]) > height - _NEGLIGIBLE, steps, 0.0).max(axis=-1)
    near, next_to_it, far, further = xp.moveaxis(warped(_rays(centre, [_TAIL_AT, _TAIL_AT + 1, _FAR, 2 * _FAR])), -1, 0)
    decay = xp.where(next_to_it > -np.inf, near - xp.nan_to_num(next_to_it), np.inf)
    return Survey(
        warp=warp,
        anchor=anchor,
        height=height,
        lowest=centre - reach - 1,
        tail_length=1 / xp.maximum(decay.min(), 1 / _LONGEST_TAIL),
        is_improper=(_levels_off(space, rows) & (further > far - np.log(2) - _SAME)).any(),
        has_other_peaks=_has_other_peaks(clamped, peak, clamp.inverse(probes), values > -np.inf),
        is_symmetric=_is_symmetric(warped, warp, space.correlation, probes - middle + centre),
    )


def _climb(density: LogDensity, start: Float[Array, " size"]) -> Peak:
    """The first climb finds the scales on which the second takes its differences."""
    return repeat(2, lambda _, peak: climb_by_differences(density, peak, _FLAT), Peak.guess(start, _FIRST_WIDTH))


def _has_other_peaks(density: LogDensity, peak: Peak, probes: Array, is_inside: Bool[Array, " probes"]) -> Array:
    """Climb from the highest probe that has a valley between it and the peak. Along a curved ridge, that leads back."""

    def is_cut_off(points: Array, heights: Array) -> Array:
        way = peak.x + _WAYPOINTS[:, None] * (points - peak.x)[..., None, :]
        return density(way).min(axis=-1) < xp.minimum(heights, peak.height) - _VALLEY

    def leads_elsewhere() -> Array:
        other = _climb(density, pick(probes, xp.where(cut_off, heights, -np.inf).argmax()))
        return xp.asarray(is_cut_off(other.x, other.height) & (other.height > peak.height - _MINOR))

    heights = density(probes)
    cut_off = is_inside & is_cut_off(probes, heights)
    return branch(xp.any(cut_off), leads_elsewhere, lambda: np.array(False))


def _rays(origin: Float[Array, " size"], steps: Array | list[float]) -> Float[Array, "2 size steps size"]:
    """Return the points at these distances down and up each axis. Each of those rays may have its own."""
    units = np.eye(len(origin))
    return origin + np.stack([-units, units])[:, :, None] * xp.asarray(steps)[..., None]


def _scattered(density: LogDensity, middle: Float[Array, " size"]) -> tuple[Array, Array]:
    """Return points of which some lie in the support, and the density there."""
    cube = even_sequence(_PROBES, len(middle))

    def attempt(state: tuple[Count, Array, Array]) -> tuple[Count, Array, Array]:
        shares = (cube + state[0] * (cube[-1] - 0.5)) % 1  # the sequence goes on
        probes = middle + _SPREAD * xp.log(shares / (1 - shares))
        return state[0] + 1, probes, density(probes)

    def is_empty(state: tuple[Count, Array, Array]) -> Array:
        return ~xp.any(state[2] > -np.inf) & (state[0] < _MOST_ROUNDS)

    _, probes, values = while_loop(is_empty, attempt, attempt((np.array(0), middle, middle)))
    if is_known(~(values > -np.inf).any()):
        raise ValueError(
            f"The prior is zero or NaN at all the {_PROBES * _MOST_ROUNDS:,} values of u that were tried, around "
            f"{np.round(middle, 1).tolist()}. It must return a log density, and u holds logarithms. In place of a very "
            "narrow support, use a narrow normal prior."
        )
    return probes, values


def _clamp(density: LogDensity, anchor: Array, probes: Array, is_inside: Bool[Array, " probes"]) -> Warp:
    """Return a warp onto the support if that is a box, and otherwise the identity."""
    size, sections = len(anchor), np.arange(_SECTIONS + 1.0)

    def narrow(k: Count, inside: Float[Array, "2 size"]) -> Array:
        steps = inside[..., None] + sections * _REACH / _SECTIONS ** (k + 1.0)
        return xp.where(density(_rays(anchor, steps)) > -np.inf, steps, inside[..., None]).max(axis=-1)

    distances: Array = np.zeros((2, size))
    distances = repeat(_NARROWINGS, narrow, distances)
    bounds = anchor + np.array([[-1.0], [1.0]]) * xp.where(distances < _REACH, distances, np.inf)
    box = Warp(bounds[0], bounds[1], np.zeros(size), np.ones(size))

    # The bounds were found along lines through one point. Any other shape has points beyond some face.
    beyond = bounds + np.array([[-JUST], [JUST]])
    within = box.forward(probes[:_FACE_PROBES])
    is_face = np.eye(size, dtype=bool)[:, None] & xp.isfinite(beyond)[..., None, None]
    leaks = (density(xp.where(is_face, beyond[..., None, None], within)) > -np.inf) & is_face.any(axis=-1)
    strays = is_inside & ((probes < beyond[0]) | (probes > beyond[1])).any(axis=-1)
    is_box = ~(leaks.any() | strays.any())
    return dataclasses.replace(
        box, lower=xp.where(is_box, box.lower, -np.inf), upper=xp.where(is_box, box.upper, np.inf)
    )


def _levels_off(space: Space, rows: int) -> Bool[Array, "2 size"]:
    """Flag the ways down and up each axis along which the likelihood stays above some positive number.

    Noise bounds the covariance's eigenvalues from below, and so does a short length. Much noise hides the signal.
    """
    outer, noise = np.ones(space.correlation.size, bool), space.noise
    is_noisy = np.True_ if (exact := noise.exact_rows(rows)) is None else ~exact.any()
    down, up = np.full(noise.free, noise.outlasts_signal), np.full(noise.free, noise.level_sign > 0)
    return xp.stack([side_by_side(outer, down & is_noisy), side_by_side(outer & is_noisy, up)])


def _is_symmetric(warped: LogDensity, warp: Warp, correlation: Correlation, v: Float[Array, "probes size"]) -> Array:
    def ordered(points: Array) -> Array:
        return side_by_side(correlation.in_order(points[:, : correlation.size]), points[:, correlation.size :])

    if not correlation.swaps:
        return np.array(True)
    commutes = xp.isclose(warp.forward(ordered(v)), ordered(warp.forward(v)), _SAME, _SAME).all()
    return commutes & xp.isclose(warped(ordered(v)), warped(v), _SAME, _SAME).all()
