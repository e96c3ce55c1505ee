"""A box that holds a density, laid along the Hessian's axes at the mode and warped onto a cube."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, Count, Scalar, pick, side_by_side, xp
from ..runtime.linalg import eigh
from ..runtime.tracing import while_loop
from .interpolation import asinh
from .modes import Modes

# From some points, and how many of them are needed, to how far below its peak the log density lies at each.
_Depths: TypeAlias = Callable[[Float[Array, "points d"], Count], Float[Array, " points"]]


class Warped(NamedTuple):
    points: Float[Array, "*batch d"]  # in the box
    volume: Float[Array, "*batch"]  # the warp's Jacobian determinant


class Box(NamedTuple):
    """A box around a mode at the origin, and a warp of the cube onto it.

    Along each axis, the warp is the monotone cubic `scale * (v + v³ / 3)` with v linear in the cube's coordinate.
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
        # The warp is nearly linear for this many widths from the mode, which hold most of a peak's mass.
        linear_widths = 3
        most_scales = 25  # a side spans at most this many scales, or the warp would leave its ends with too few points
        return xp.maximum(linear_widths * self.widths, (self.upper - self.lower) / most_scales)

    def _solve_cubic(self, points: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """Return the v with v + v³ / 3 = p, for p = points / scale: v = 2 sinh(asinh(3p / 2) / 3)."""
        return 2 * xp.sinh(asinh(1.5 * points / self._scale) / 3)

    def _range_of_v(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """Return its middle, and half its length."""
        lower = self._solve_cubic(self.lower)
        upper = self._solve_cubic(self.upper)
        return (upper + lower) / 2, (upper - lower) / 2


class ModeAxes(NamedTuple):
    """The coordinates (a, b): a along the outer coordinates' principal axes, and b for w given a.

    The axes are conjugate, so the density is separable at the mode. The shear of w levels off at `reach`.
    """

    origin: Float[Array, " outer"]
    mode_w: Float[Array, " free"]
    rotation: Float[Array, "outer outer"]
    shear: Float[Array, "outer free"]
    reach: Float[Array, " outer"]
    widths: Float[Array, " size"]

    @staticmethod
    def of(modes: Modes, outer: int) -> "ModeAxes":
        # Beyond the larger of these from the mode, the ridge runs at constant w.
        reach_in_widths, least_reach = 3.0, 1.5
        mode, spread = modes.modes[0], modes.spreads[0]
        variances, rotation = eigh(spread[:outer, :outer])
        # Order and orient the axes so that each moves its own coordinate the most.
        order = xp.argsort(-xp.abs(rotation[0]))
        variances, rotation = pick(variances, order), pick(rotation, (slice(None), order))
        rotation = rotation * xp.copysign(1.0, xp.diagonal(rotation))
        shear = rotation.T @ spread[:outer, outer:] / variances[:, None]
        given_outer = xp.diagonal(spread)[outer:] - variances @ shear**2
        reach = xp.maximum(reach_in_widths * xp.sqrt(variances), least_reach)
        widths = xp.sqrt(xp.concatenate([variances, given_outer]))
        return ModeAxes(mode[:outer], mode[outer:], rotation, shear, reach, widths)

    def outer(self, a: Float[Array, "*points outer"]) -> Float[Array, "*points outer"]:
        return self.origin + a @ self.rotation.T

    def ridge(self, a: Float[Array, "*points outer"]) -> Float[Array, "*points free"]:
        """Return the value of w at which b is zero."""
        return self.mode_w + self.reach * xp.tanh(a / self.reach) @ self.shear

    def to_grid(self, points: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        a, b = xp.split(points, [len(self.origin)], axis=-1)
        return side_by_side(self.outer(a), self.ridge(a) + b)

    def from_grid(self, points: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        outer, w = xp.split(points, [len(self.origin)], axis=-1)
        a = (outer - self.origin) @ self.rotation
        return side_by_side(a, w - self.ridge(a))


class _Probes(NamedTuple):
    """The search along each half axis: the d lower ones, and then the d upper ones."""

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


def bracket(
    depths: _Depths, widths: Float[Array, " d"], seeds: Float[Array, "k d"], depth: Scalar
) -> tuple[Box, Count]:
    """Find a box that holds the `seeds`, and on whose faces the log density is at least `depth` below its peak.

    The search starts along the axes, as in the paper. But a ridge can leave such a box far from any axis, so each
    face then moves out until all of it is low. The evaluations that this took are returned too.
    """
    first_probe = 2.5  # a Gaussian reaches a depth at the root of twice it, in widths, so this is a little beyond
    seed_margin = 1.1  # a seed is above the floor, so a face must lie some way beyond it
    least_growth = 0.1  # of its distance, so that a face just above the floor does not creep
    most_growth = 0.6  # of its distance, since a tail may fall much faster than assumed
    most_rounds = 12  # ends the search on a tail that never falls
    dimension = len(widths)
    directions = np.vstack([-np.eye(dimension), np.eye(dimension)])
    on_faces = _points_on_faces(dimension)

    def box_at(reach: Array) -> Box:
        return Box(lower=-reach[:dimension], upper=reach[dimension:], widths=widths)

    def move_faces(faces: _Faces) -> _Faces:
        found = depths(box_at(faces.reach).warp(on_faces).points, len(on_faces))
        excess = depth - found.reshape(len(directions), -1).min(axis=1)
        # The logarithm of a tail is taken to fall by one for each unit, so the excess is also a distance.
        growth = xp.minimum(excess + least_growth * faces.reach, most_growth * faces.reach)
        reach = xp.where(excess > 0, faces.reach + growth, faces.reach)
        return _Faces(reach, xp.any(excess > 0), faces.rounds + 1)

    start = xp.tile(widths, 2) * xp.sqrt(first_probe * depth)
    probes = _probe_axes(depths, directions, start, depth)
    reach = xp.maximum(probes.reach, seed_margin * (seeds @ directions.T).max(axis=0))
    faces = _Faces(reach, np.array(True), 0)
    faces = while_loop(lambda faces: faces.moved & (faces.rounds < most_rounds), move_faces, faces)
    return box_at(faces.reach), probes.evaluations + faces.rounds * len(on_faces)


def _probe_axes(depths: _Depths, directions: np.ndarray, start: Array, depth: Scalar) -> _Probes:
    """Find along each direction a distance whose depth is between `depth` and a little more."""
    overshoot = 1.3  # a face may lie this many times as deep as it must
    most_probes, most_stretch = 5, 2.5  # on each half axis, and the most by which one goes beyond the last
    # Depths are interpolated in logs, from this share at the mode and within this factor.
    near_depth, clip = 0.05, 100.0
    goal = depth * overshoot**0.5

    def probe(state: _Probes) -> _Probes:
        order, count = xp.argsort(state.done, stable=True), xp.sum(~state.done)
        found = depths(pick(state.reach[:, None] * directions, order), count)
        found = pick(found, xp.argsort(order))
        here = xp.stack([state.reach, xp.clip(found, depth / clip, depth * clip)])
        shallow = found < depth
        inside, outside = xp.where(shallow, here, state.inside), xp.where(shallow, state.outside, here)
        # A tail falls in proportion to the distance, and a cliff about exponentially.
        further = inside[0] * xp.minimum(goal / inside[1], most_stretch)
        between = inside[0] + (outside[0] - inside[0]) * xp.log(goal / inside[1]) / xp.log(outside[1] / inside[1])
        done = state.done | (~shallow & (found < overshoot * depth))
        reach = xp.where(done, state.reach, xp.where(xp.isfinite(outside[0]), between, further))
        return _Probes(reach, inside, outside, done, state.rounds + 1, state.evaluations + count)

    near = xp.stack([xp.zeros_like(start), near_depth * depth + xp.zeros_like(start)])
    first = _Probes(start, near, np.full(near.shape, np.inf), np.zeros(len(start), bool), 0, np.array(0))
    return while_loop(lambda state: ~state.done.all() & (state.rounds < most_probes), probe, first)


def _points_on_faces(dimension: int) -> Float[np.ndarray, "count d"]:
    """Return an even grid on each face of the cube in turn, the lower faces first. A face may be a point."""
    across = np.linspace(-1, 1, 17)  # an odd number, so that the middle is among them
    face = np.array(list(itertools.product(across, repeat=dimension - 1)))
    return np.concatenate([np.insert(face, axis, side, axis=1) for side in (-1, 1) for axis in range(dimension)])
