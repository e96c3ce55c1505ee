"""The spectral engine, for one length: slices at adaptively chosen lengths, and interpolation between them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jax.sharding import Mesh

from ..model.design import Data, Design
from ..model.domain import length_range
from ..numerics import refinement
from ..numerics.interpolation import Axis, Stencil, even_stencil, stencil
from ..numerics.loops import device_count, run_to_end, spread
from ..numerics.refinement import SPACING, Refinement
from ..numerics.tracing import TINY, Array, compiled, frozen, with_derivative
from ..posterior.info import judge
from ..posterior.result import Posterior, assemble
from ..posterior.surface import grid_sizes, integrate, thin
from .slices import Slice, evaluate_slice, noise_grid

_ORDER = 8  # points in each interpolating polynomial
_SHARE = 0.6  # of tol, for the interpolation between slices


class Schedule(NamedTuple):
    """Where the slices lie. It depends on the design alone, so replicates share it.

    Points are even in a coordinate that follows the log length up to the sites' extent, and then stretches.
    """

    start: Array
    step: Array

    def coordinate(self, points: Array) -> Array:
        return self.start + self.step * points / SPACING


def _log_length(coordinate: Array) -> Array:
    return coordinate + 0.5 * jnp.exp(0.7 * coordinate)


def _slope(coordinate: Array) -> Array:
    return 1 + 0.35 * jnp.exp(0.7 * coordinate)


def _coordinate(log_length: Array) -> Array:
    # Newton's method falls monotonically to the root of a convex function.
    return lax.fori_loop(
        0, 12, lambda _, x: x - (_log_length(x) - log_length) / _slope(x), jnp.minimum(log_length, 6.0)
    )


class _Problem(NamedTuple):
    design: Design
    residual: Array
    left_out: Array | None
    tol: Array
    schedule: Schedule

    def slice_at(self, point: Array) -> Slice:
        return evaluate_slice(self.design, self.residual, self.left_out, _log_length(self.schedule.coordinate(point)))


def fit_spectral(design: Design, data: Data, tol: Array, mesh: Mesh | None, left_out: Array | None = None) -> Posterior:
    schedule, points = _plan(design)
    problem = _Problem(design, frozen(data.residual), left_out, tol, schedule)
    capacity = 80 if design.kernel == "exponential" else 192
    state = _start(problem, points, capacity)
    # About a fifth of a second at a time.
    state = run_to_end(partial(_advance, mesh=mesh), problem, state, max(int(1e9 / design.size**3), 1))
    slices = with_derivative(state.values, _recompute, data.residual, (problem, state.points, state.count))
    return _finish(problem, data, state._replace(values=slices))


@compiled
def _plan(design: Design) -> tuple[Schedule, Array]:
    lower, upper = _coordinate(jnp.concatenate(length_range(design)))
    intervals = jnp.clip(jnp.nan_to_num(jnp.ceil(upper - lower)), _ORDER, 48)
    return Schedule(lower, (upper - lower) / intervals), intervals.astype(int) + 1


@partial(compiled, static_argnames="capacity")
def _start(problem: _Problem, points: Array, capacity: int) -> Refinement:
    columns = jax.ShapeDtypeStruct(noise_grid(problem.design).shape, float)
    table = jax.ShapeDtypeStruct((*columns.shape, problem.design.basis.shape[1]), float)
    scalar = jax.ShapeDtypeStruct((), float)
    return refinement.start(points, capacity, Slice(columns, columns, table, table, scalar, scalar))


@partial(compiled, static_argnames="mesh")
def _advance(problem: _Problem, state: Refinement, steps: Array, mesh: Mesh | None) -> Refinement:
    def one_each(problem: _Problem, points: Array) -> Slice:
        return jax.tree.map(lambda leaf: leaf[None], problem.slice_at(points[0]))

    evaluate = partial(spread(one_each, mesh), problem)
    assess = partial(_interval_errors, problem.schedule)
    return refinement.refine(evaluate, assess, state, _SHARE * problem.tol, steps, device_count(mesh))


def _recompute(residual: Array, fixed: tuple[_Problem, Array, Array]) -> Slice:
    """The slices again, for their derivatives in the data."""
    problem, points, count = fixed
    at = jax.checkpoint(lambda residual, point: problem._replace(residual=residual).slice_at(point))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(at, residual, points[0]))

    def slot(k: Array) -> Slice:
        return lax.cond(k < count, lambda: at(residual, points[jnp.where(k < count, k, 0)]), lambda: blank)

    return lax.map(slot, jnp.arange(len(points)))


def _between(schedule: Schedule, state: Refinement, order: Array, coordinates: Array, size: int) -> Stencil:
    """Interpolation at `coordinates` from the slices, in the order in which they are stored."""
    indices, weights = stencil(schedule.coordinate(state.points[order]), state.count, coordinates, size)
    return Stencil(order[indices], weights)


def _interval_errors(schedule: Schedule, state: Refinement, order: Array) -> Array:
    """What each gap between slices adds to the cdf error, from two orders of interpolation at its middle."""
    slices: Slice = state.values
    knots = schedule.coordinate(state.points[order][jnp.minimum(jnp.arange(len(order)), state.count - 1)])
    widths = jnp.diff(knots, append=knots[-1])
    middles = knots + widths / 2
    high, low = (_between(schedule, state, order, middles, size) for size in (_ORDER, _ORDER - 2))
    gap = Stencil(jnp.hstack([high.indices, low.indices]), jnp.hstack([high.weights, -low.weights]))

    log_density = high.apply(slices.log_density)
    peak = log_density.max(axis=1)
    relative = jnp.exp(log_density - peak[:, None])
    total = relative.sum(axis=1)
    doubt = jnp.sum(relative * jnp.abs(gap.apply(slices.log_density)), axis=1) / total
    # More slices cannot mend rounding.
    doubt = jnp.maximum(doubt - 2 * slices.rounding[high.indices[:, 3:5]].max(axis=1), 0.0)

    def at_peak(table: Array) -> Array:
        values = table[gap.indices, log_density.argmax(axis=1)[:, None]]
        return jnp.abs(jnp.einsum("ij,ij...->i...", gap.weights, values))

    drift = at_peak(slices.log_residual) + jnp.abs(gap.apply(slices.log_level))
    drift += 0.3 * (at_peak(slices.coefficient_ratio) + at_peak(slices.coefficient_log_width)).max(axis=1, initial=0.0)

    ends = logsumexp(slices.log_density, axis=1)[order] + jnp.log(_slope(knots))
    middle = peak + jnp.log(total * _slope(middles))
    ends, middle = (jnp.where(jnp.arange(len(order)) < state.count, logs, -jnp.inf) for logs in (ends, middle))
    top = ends.max()
    mass = jnp.exp(ends - top)
    mass = widths * (mass + jnp.roll(mass, -1)) / 2
    # The density may be as high as the doubt allows: a narrow mode can hide between two slices.
    likely = (mass + 2 * widths * jnp.exp(jnp.minimum(middle - top, 50))) / 3
    possible = jnp.maximum(likely, widths * jnp.exp(jnp.minimum(middle + doubt - top, 50)) / 2)
    return (0.3 * possible * jnp.minimum(doubt, 1.0) + likely * jnp.minimum(drift, 1.0) / 2) / mass.sum()


def _covering_axis(values: Array, mass: Array, negligible: Array, scale: float, size: int, last: Array) -> Axis:
    """An axis over all but a negligible part of the mass. It snaps to `values`, so small changes in y leave it be."""
    below, above = jnp.cumsum(mass), jnp.cumsum(mass[::-1])
    lower = jnp.maximum(jnp.sum(below < negligible) - 1, 0)
    upper = jnp.minimum(len(mass) - jnp.sum(above < negligible), last)
    return Axis.between(values[lower], values[upper], values[mass.argmax()], scale, size)


@compiled
def _finish(problem: _Problem, data: Data, state: Refinement) -> Posterior:
    design, tol, schedule, slices = problem.design, problem.tol, problem.schedule, state.values
    order, last, w = jnp.argsort(state.points), state.count - 1, jnp.asarray(noise_grid(design))
    slots = jnp.arange(len(order))
    knots = _log_length(schedule.coordinate(state.points[order[jnp.minimum(slots, last)]]))

    # The slices themselves show roughly where the mass is, and how much lies beyond them.
    logs = jnp.where((slots <= last)[:, None], lax.stop_gradient(slices.log_density)[order], -jnp.inf)
    density = jnp.exp(logs - logs.max())
    gaps = jnp.diff(knots, prepend=knots[0], append=knots[-1])
    mass = density * (gaps[1:] + gaps[:-1])[:, None]
    by_length, by_noise = mass.sum(axis=1) / mass.sum(), mass.sum(axis=0) / mass.sum()
    profile = 2 * density.sum(axis=1) / mass.sum()
    decay = jnp.log((profile[last - 1] + TINY) / (profile[last] + TINY)) / gaps[last]
    rounding = by_length @ lax.stop_gradient(slices.rounding)[order]

    sizes = grid_sizes(design.freedom, 1)
    axes = (
        _covering_axis(knots, by_length, tol / 300, 2.0, sizes[0], last),
        _covering_axis(w, by_noise, tol / 300, 2.5, sizes[1], len(w) - 1),
    )
    rows = _between(schedule, state, order, _coordinate(axes[0].points), _ORDER)
    columns = even_stencil((axes[1].points - w[0]) / (w[1] - w[0]), len(w), _ORDER)
    offset = rows.apply(slices.log_level)
    log_density = columns.apply(rows.apply(slices.log_density), axis=1)
    log_residual = columns.apply(rows.apply(slices.log_residual), axis=1) - offset[:, None]
    surface, marginals, ripple = integrate(
        axes, jnp.zeros(1), jnp.eye(1), offset, log_density, log_residual, design.freedom
    )
    rule, (row, column), aliasing = thin(surface, tol, 768 if design.kernel == "exponential" else 2048)

    def at_nodes(table: Array) -> Array:
        across, along = rows.at(row), columns.at(column)
        near = table[across.indices[:, :, None], along.indices[:, None, :]]
        return jnp.sum(near * (across.weights[:, :, None] * along.weights[:, None, :])[..., None], axis=(1, 2))

    width = jnp.exp(at_nodes(slices.coefficient_log_width))
    errors = {
        "budget": state.error,
        "noise": rounding + by_noise[0] / (w[1] - w[0]),
        "length": profile[0] + profile[last] / jnp.clip(decay, 0.1, 1.0),
        "grid": ripple + aliasing + tol / 100,
    }
    info = judge(errors, tol, state.evaluations)
    coefficients = at_nodes(slices.coefficient_ratio) * width, width
    return assemble(design, data, marginals, coefficients, rule, surface, (rule.nodes, rule.weights), info, tol)
