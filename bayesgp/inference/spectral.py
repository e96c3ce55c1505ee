"""The spectral engine, for one length: slices at adaptively chosen lengths, and interpolation between them."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from ..model.design import Data, Design
from ..model.domain import LONGEST, shortest
from ..numerics.arrays import TINY, Array, frozen, pick, put, while_loop, xp
from ..numerics.interpolation import Axis, Stencil, even_stencil, stencil
from ..numerics.parallel import Evaluator
from ..numerics.refinement import SPACING, Refinement, refine
from ..numerics.tracing import one_at_a_time, uncompiled, with_derivative
from ..posterior.info import judge
from ..posterior.result import Posterior, assemble
from ..posterior.surface import Resolution, integrate, thin
from .slices import Slice, evaluate_slice, noise_grid

_ORDER = 8  # points in each interpolating polynomial
_SHARE = 0.6  # of tol, for the interpolation between slices
_LOOSEST = 3e-4  # with fewer slices than this tol takes, their error estimate cannot be trusted


class Schedule(NamedTuple):
    """Where the slices lie. It depends on the design alone, so replicates share it.

    Points are even in a coordinate that follows the log length up to the sites' extent, and then stretches.
    """

    start: Array
    step: Array

    def coordinate(self, points: Array) -> Array:
        return self.start + self.step * points / SPACING


def _log_length(coordinate: Array) -> Array:
    return coordinate + 0.5 * xp.exp(0.7 * coordinate)


def _slope(coordinate: Array) -> Array:
    return 1 + 0.35 * xp.exp(0.7 * coordinate)


def _coordinate(log_length: Array) -> Array:
    # Newton's method falls monotonically to the root of a convex function.
    def step(state: tuple[int, Array]) -> tuple[int, Array]:
        count, x = state
        return count + 1, x - (_log_length(x) - log_length) / _slope(x)

    return while_loop(lambda state: state[0] < 12, step, (0, xp.minimum(log_length, 6.0)))[1]


class _Problem(NamedTuple):
    design: Design
    residual: Array
    left_out: Array | None
    tol: Array
    schedule: Schedule

    def slice_at(self, point: Array) -> Slice:
        return evaluate_slice(self.design, self.residual, self.left_out, _log_length(self.schedule.coordinate(point)))


@partial(uncompiled, static=("resolution", "mesh"))
def fit_spectral(
    design: Design, data: Data, tol: Array, left_out: Array | None = None, *, resolution: Resolution, mesh: Mesh | None
) -> Posterior:
    """The posterior. With `left_out`, only its nodes and weights mean anything: they omit that observation."""
    lower, middle, upper = _coordinate(xp.append(shortest(design), np.array([3.0, LONGEST])))
    # Enough slices for one polynomial come before the long lengths, which rounding may spoil.
    step = xp.minimum((middle - lower) / (_ORDER - 1), 1.0)
    intervals = xp.clip(xp.nan_to_num(xp.ceil((upper - lower) / step)), _ORDER, 48).astype(int)
    problem = _Problem(design, frozen(data.residual), left_out, tol, Schedule(lower, (upper - lower) / intervals))

    with Evaluator(problem, design.size, mesh, "fit") as evaluate:
        state = refine(
            partial(evaluate, _one_slice, 1),
            lambda state, order: one_at_a_time(_interval_errors, (problem.schedule, state), order),
            like=Slice.blank(design),
            count=intervals + 1,
            capacity=resolution.slices,
            budget=_SHARE * xp.minimum(tol, _LOOSEST),
            width=evaluate.devices * (1 if evaluate.traced else 16),
        )
    knots = _Knots.of(problem.schedule, state, xp.argsort(state.points))
    needed = put(xp.zeros_like(knots.used), knots.order, knots.used)
    slices = with_derivative(state.values, _recompute, data.residual, (problem, state.points, needed))
    return one_at_a_time(partial(_finish, resolution), (data, slices), (problem, knots, state.error, state.evaluations))


def _one_slice(shared: tuple[_Problem, None], points: Array) -> Slice:
    return jax.tree.map(lambda leaf: leaf[None], shared[0].slice_at(points[0]))


def _recompute(residual: Array, fixed: tuple[_Problem, Array, Array]) -> Slice:
    """The slices again, for their derivatives in the data."""
    problem, points, needed = fixed
    at = jax.checkpoint(lambda residual, point: problem._replace(residual=residual).slice_at(point))

    def slot(k: Array) -> Slice:
        return lax.cond(
            needed[k], lambda: at(residual, points[xp.where(needed[k], k, 0)]), lambda: Slice.blank(problem.design)
        )

    return lax.map(slot, xp.arange(len(points)))


class _Knots(NamedTuple):
    """The slices in order of length, up to the first long one that rounding has spoilt."""

    order: Array  # their slots
    coordinates: Array  # the last is repeated to fill the array
    count: Array

    @staticmethod
    def of(schedule: Schedule, state: Refinement, order: Array) -> "_Knots":
        coordinates, slots = schedule.coordinate(state.points[order]), xp.arange(len(order))
        spoilt = ~(state.values.rounding[order] < 0.2) & (coordinates > 0) & (slots >= _ORDER)
        count = xp.minimum(xp.where(spoilt, slots, state.count).min(), state.count)
        return _Knots(order, coordinates[xp.minimum(slots, count - 1)], count)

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
        (before, last), log_lengths = density[ends] + TINY, _log_length(self.coordinates[ends])
        return last / xp.clip(xp.log(before / last) / (log_lengths[1] - log_lengths[0]), 0.1, 1.0)


def _interval_errors(search: tuple[Schedule, Refinement], order: Array) -> Array:
    """What each gap between slices adds to the cdf error, from two orders of interpolation at its middle."""
    schedule, state = search
    slices: Slice = state.values
    knots = _Knots.of(schedule, state, order)
    widths = xp.diff(knots.coordinates, append=knots.coordinates[-1])
    middles = knots.coordinates + widths / 2
    high, low = knots.between(middles, _ORDER), knots.between(middles, _ORDER - 2)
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


def _covering_axis(values: Array, mass: Array, negligible: Array, scale: float, size: int, last: Array) -> Axis:
    """An axis over all but a negligible part of the mass. It snaps to `values`, so small changes in y leave it be."""
    below, above = xp.cumsum(mass), xp.cumsum(mass[::-1])
    lower = xp.maximum(xp.sum(below < negligible) - 1, 0)
    upper = xp.minimum(len(mass) - xp.sum(above < negligible), last)
    return Axis.between(pick(values, lower), pick(values, upper), pick(values, mass.argmax()), scale, size)


def _finish(
    resolution: Resolution, found: tuple[Data, Slice], search: tuple[_Problem, _Knots, Array, Array]
) -> Posterior:
    """Interpolate the slices onto a fine grid, and integrate that."""
    (data, slices), (problem, knots, error, evaluations) = found, search
    design, tol = problem.design, problem.tol
    log_lengths, w = _log_length(knots.coordinates), noise_grid(design)

    # The slices themselves show roughly where the mass is, and how much lies beyond them.
    logs = xp.where(knots.used[:, None], frozen(slices.log_density)[knots.order], -np.inf)
    density = xp.exp(logs - logs.max())
    gaps = xp.diff(log_lengths, prepend=log_lengths[0], append=log_lengths[-1])
    mass = density * (gaps[1:] + gaps[:-1])[:, None] / 2
    by_length, by_noise, profile = (part.sum(axis=k) / mass.sum() for part, k in ((mass, 1), (mass, 0), (density, 1)))
    unresolved = by_length @ xp.where(knots.used, frozen(slices.rounding)[knots.order], 0.0) + by_noise[0] / (
        w[1] - w[0]
    )

    axes = (
        _covering_axis(log_lengths, by_length, tol / 300, 2.0, resolution.axes[0], knots.count - 1),
        _covering_axis(w, by_noise, tol / 300, 2.5, resolution.axes[1], len(w) - 1),
    )
    rows = knots.between(_coordinate(axes[0].points), _ORDER)
    columns = even_stencil((axes[1].points - w[0]) / (w[1] - w[0]), len(w), _ORDER).matrix(len(w))
    offset = rows.apply(slices.log_level)
    log_density = rows.apply(slices.log_density) @ columns.T
    log_residual = rows.apply(slices.tables[:, 1]) @ columns.T - offset[:, None]
    surface, marginals, ripple = integrate(
        axes, xp.zeros(1), xp.eye(1), offset, log_density, log_residual, design.freedom, resolution.bins
    )
    rule, kept, chosen, aliasing = thin(surface, tol, resolution.nodes)

    on_rule = rows.at(kept[0]).apply(slices.tables[:, 2:]) @ pick(columns, kept[1]).T
    score, log_width = xp.split(pick(on_rule, (chosen[0], slice(None), chosen[1])), 2, axis=1)
    errors = {
        "budget": error,
        "noise": unresolved,
        "length": profile[0] + knots.tail(profile),
        "grid": ripple + aliasing + tol / 100,
    }
    info = judge(errors, tol, evaluations)
    coefficients = score * xp.exp(log_width), xp.exp(log_width)
    return assemble(design, data, marginals, coefficients, rule, surface, (rule.nodes, rule.weights), info, tol)
