"""This module finds a box that holds a density whose mode is at the origin, and warps a cube onto it."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, Count, Scalar, pick, xp
from ..runtime.tracing import while_loop
from .interpolation import asinh

# From some points and a count to how far the log density lies below its peak, and the evaluations that this took.
# Only the first `count` points are needed.
Depths: TypeAlias = Callable[[Float[Array, "points d"], Count], tuple[Float[Array, " points"], Count]]

_LINEAR_WIDTHS = 3  # the warp is nearly linear for this many widths from the mode, which hold most of a peak's mass
_MOST_SCALES = 25  # a side spans at most this many scales, or the warp would leave its ends with too few points

_FIRST_PROBE = 2.5  # a Gaussian reaches a depth at the root of twice it, in widths, so this is a little beyond
_OVERSHOOT, _COSTLY_OVERSHOOT = 1.3, 1.8  # a face may lie this many times as deep as it must
_MOST_PROBES, _MOST_STRETCH = 5, 2.5  # on each half axis, and the most by which one goes beyond the last
_NEAR_DEPTH, _CLIP = 0.05, 100.0  # depths are interpolated in logs, from this share at the mode and within this factor
_SEED_MARGIN = 1.1  # a seed is above the floor, so a face must lie some way beyond it

_POINTS_ON_EDGE = 17  # of a face that is a line; odd, so that the middle is among them
_POINTS_ACROSS_FACE = 11  # of any larger face: fewer, since the cost is this to the power d - 1
_LEAST_GROWTH = 0.1  # of its distance, so that a face just above the floor does not creep
_MOST_GROWTH = 0.6  # of its distance, since a tail may fall much faster than assumed
_MOST_ROUNDS = 12  # ends the search on a tail that never falls


class Warped(NamedTuple):
    points: Float[Array, "*batch d"]  # in the box
    volume: Float[Array, "*batch"]  # the warp's Jacobian determinant


class Box(NamedTuple):
    """Along each axis, the warp is the monotone cubic `scale * (v + v³ / 3)` with v linear in the cube's coordinate.

    It is one cubic, not a spline through the mode: a kink there would slow the convergence of every polynomial.
    """

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    widths: Float[Array, " d"]  # of the peak

    def warp(self, x: Float[Array, "*batch d"]) -> Warped:
        """Return the points for `x` in [-1, 1]^d, and the volume by which the warp multiplies there."""
        middle, half = self._range_of_v()
        scale = self._scale
        v = middle + half * x
        slopes = scale * half * (1 + v**2)
        return Warped(points=scale * v * (1 + v**2 / 3), volume=slopes.prod(axis=-1))

    def unwarp(self, points: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """Invert `warp`."""
        middle, half = self._range_of_v()
        return (self._solve_cubic(points) - middle) / half

    @property
    def _scale(self) -> Float[Array, " d"]:
        return xp.maximum(_LINEAR_WIDTHS * self.widths, (self.upper - self.lower) / _MOST_SCALES)

    def _solve_cubic(self, points: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """Return the v with v + v³ / 3 = p, for p = points / scale: v = 2 sinh(asinh(3p / 2) / 3)."""
        return 2 * xp.sinh(asinh(1.5 * points / self._scale) / 3)

    def _range_of_v(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """Return its middle, and half its length."""
        lower = self._solve_cubic(self.lower)
        upper = self._solve_cubic(self.upper)
        return (upper + lower) / 2, (upper - lower) / 2


class Bracket(NamedTuple):
    box: Box
    evaluations: Count  # of the log density


class _Probes(NamedTuple):
    """This is the search along each half axis: the d lower ones, and then the d upper ones."""

    reach: Float[Array, " faces"]  # the distance to try next, or the one that was found
    inside: Float[Array, "2 faces"]  # the furthest distance that is too shallow, and its depth
    outside: Float[Array, "2 faces"]  # the nearest that is too deep
    done: Array
    rounds: Count
    evaluations: Count


class _Faces(NamedTuple):
    reach: Float[Array, " faces"]
    moved: Array  # whether the last round moved any
    rounds: Count
    evaluations: Count


def bracket(
    depths: Depths, widths: Float[Array, " d"], seeds: Float[Array, "k d"], depth: Scalar, is_costly: bool = False
) -> Bracket:
    """Find a box that holds the `seeds`, and on whose faces the log density is at least `depth` below its peak.

    The search starts along the axes, as in the paper. But a ridge can leave such a box far from any axis, so unless
    the density `is_costly`, each face then moves out until all of it is low.
    """
    dimension = len(widths)
    directions, on_faces = np.vstack([-np.eye(dimension), np.eye(dimension)]), _points_on_faces(dimension)

    def box_at(reach: Array) -> Box:
        return Box(lower=-reach[:dimension], upper=reach[dimension:], widths=widths)

    def move_faces(faces: _Faces) -> _Faces:
        found, cost = depths(box_at(faces.reach).warp(on_faces).points, len(on_faces))
        excess = depth - found.reshape(len(directions), -1).min(axis=1)
        # The logarithm of a tail is taken to fall by one for each unit, so the excess is also a distance.
        growth = xp.minimum(excess + _LEAST_GROWTH * faces.reach, _MOST_GROWTH * faces.reach)
        reach = xp.where(excess > 0, faces.reach + growth, faces.reach)
        return _Faces(reach, xp.any(excess > 0), faces.rounds + 1, faces.evaluations + cost)

    start = xp.tile(widths, 2) * xp.sqrt(_FIRST_PROBE * depth)
    probes = _probe_axes(depths, directions, start, depth, _COSTLY_OVERSHOOT if is_costly else _OVERSHOOT)
    reach = xp.maximum(probes.reach, _SEED_MARGIN * (seeds @ directions.T).max(axis=0))
    faces = _Faces(reach, np.array(True), 0, probes.evaluations)
    if not is_costly:
        faces = while_loop(lambda faces: faces.moved & (faces.rounds < _MOST_ROUNDS), move_faces, faces)
    return Bracket(box_at(faces.reach), faces.evaluations)


def _probe_axes(depths: Depths, directions: np.ndarray, start: Array, depth: Scalar, overshoot: float) -> _Probes:
    """Find along each direction a distance whose depth is between `depth` and `overshoot` times that."""
    goal = depth * overshoot**0.5

    def probe(state: _Probes) -> _Probes:
        order, count = xp.argsort(state.done, stable=True), xp.sum(~state.done)
        found, cost = depths(pick(state.reach[:, None] * directions, order), count)
        found = pick(found, xp.argsort(order))
        here, shallow = xp.stack([state.reach, xp.clip(found, depth / _CLIP, depth * _CLIP)]), found < depth
        inside, outside = xp.where(shallow, here, state.inside), xp.where(shallow, state.outside, here)
        # A tail falls in proportion to the distance, and a cliff about exponentially.
        further = inside[0] * xp.minimum(goal / inside[1], _MOST_STRETCH)
        between = inside[0] + (outside[0] - inside[0]) * xp.log(goal / inside[1]) / xp.log(outside[1] / inside[1])
        done = state.done | (~shallow & (found < overshoot * depth))
        reach = xp.where(done, state.reach, xp.where(xp.isfinite(outside[0]), between, further))
        return _Probes(reach, inside, outside, done, state.rounds + 1, state.evaluations + cost)

    near = xp.stack([xp.zeros_like(start), _NEAR_DEPTH * depth + xp.zeros_like(start)])
    first = _Probes(start, near, np.full(near.shape, np.inf), np.zeros(len(start), bool), 0, np.array(0))
    return while_loop(lambda state: ~state.done.all() & (state.rounds < _MOST_PROBES), probe, first)


def _points_on_faces(dimension: int) -> Float[np.ndarray, "count d"]:
    """Return an even grid on each face of the cube in turn, the lower faces first. A face may be a point."""
    across = np.linspace(-1, 1, _POINTS_ON_EDGE if dimension <= 2 else _POINTS_ACROSS_FACE)
    face = np.array(list(itertools.product(across, repeat=dimension - 1)))
    return np.concatenate([np.insert(face, axis, side, axis=1) for side in (-1, 1) for axis in range(dimension)])
