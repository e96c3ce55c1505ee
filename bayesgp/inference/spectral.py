"""The spectral engine, for one length: slices at adaptively chosen lengths, and interpolation between them."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from ..model.design import Data, Design
from ..numerics.arrays import Array, frozen, pick, put, xp
from ..numerics.interpolation import Axis, even_stencil
from ..numerics.parallel import Evaluator, device_count
from ..numerics.refinement import refine
from ..numerics.tracing import one_at_a_time, uncompiled, with_derivative
from ..posterior.info import judge
from ..posterior.result import Posterior, assemble
from ..posterior.surface import Resolution, integrate, thin
from .schedule import ORDER, Knots, Schedule, coordinate_of, interval_errors, log_length_at, plan
from .slices import Slice, evaluate_slice, noise_grid

_SHARE = 0.6  # of tol, for the interpolation between slices
_LOOSEST = 3e-4  # with fewer slices than this tol takes, their error estimate cannot be trusted


class _Problem(NamedTuple):
    design: Design
    residual: Array
    left_out: Array | None
    tol: Array
    schedule: Schedule

    def slice_at(self, point: Array) -> Slice:
        return evaluate_slice(self.design, self.residual, self.left_out, log_length_at(self.schedule.coordinate(point)))


@partial(uncompiled, static=("resolution", "mesh"))
def fit_spectral(
    design: Design, data: Data, tol: Array, left_out: Array | None = None, *, resolution: Resolution, mesh: Mesh | None
) -> Posterior:
    """The posterior. With `left_out`, only its nodes and weights mean anything: they omit that observation."""
    schedule, count = plan(design)
    problem = _Problem(design, frozen(data.residual), left_out, tol, schedule)

    with Evaluator(problem, design.size, mesh, "fit") as evaluate:
        state = refine(
            partial(evaluate, _one_slice, 1),
            lambda state, order: one_at_a_time(interval_errors, (problem.schedule, state), order),
            like=Slice.blank(design),
            count=count,
            capacity=resolution.slices,
            budget=_SHARE * xp.minimum(tol, _LOOSEST),
            width=device_count(mesh) if evaluate.traced else 16,
        )
    knots = Knots.of(problem.schedule, state, xp.argsort(state.points))
    needed = put(xp.zeros_like(knots.used), knots.order, knots.used)
    slices = with_derivative(state.values, _recompute, data.residual, (problem, state.points, needed))
    return one_at_a_time(partial(_finish, resolution), (data, slices), (problem, knots, state.error, state.evaluations))


def _one_slice(problem: _Problem, points: Array) -> Slice:
    return jax.tree.map(lambda leaf: leaf[None], problem.slice_at(points[0]))


def _recompute(residual: Array, fixed: tuple[_Problem, Array, Array]) -> Slice:
    """The slices again, for their derivatives in the data."""
    problem, points, needed = fixed
    at = jax.checkpoint(lambda residual, point: problem._replace(residual=residual).slice_at(point))

    def slot(k: Array) -> Slice:
        return lax.cond(
            needed[k], lambda: at(residual, points[xp.where(needed[k], k, 0)]), lambda: Slice.blank(problem.design)
        )

    return lax.map(slot, xp.arange(len(points)))


def _covering_axis(values: Array, mass: Array, negligible: Array, scale: float, size: int, last: Array) -> Axis:
    """An axis over all but a negligible part of the mass. It snaps to `values`, so small changes in y leave it be."""
    below, above = xp.cumsum(mass), xp.cumsum(mass[::-1])
    lower = xp.maximum(xp.sum(below < negligible) - 1, 0)
    upper = xp.minimum(len(mass) - xp.sum(above < negligible), last)
    return Axis.between(pick(values, lower), pick(values, upper), pick(values, mass.argmax()), scale, size)


def _finish(
    resolution: Resolution, found: tuple[Data, Slice], search: tuple[_Problem, Knots, Array, Array]
) -> Posterior:
    """Interpolate the slices onto a fine grid, and integrate that."""
    (data, slices), (problem, knots, error, evaluations) = found, search
    design, tol = problem.design, problem.tol
    log_lengths, w = log_length_at(knots.coordinates), noise_grid(design)

    # The slices themselves show roughly where the mass is, and how much lies beyond them.
    logs = xp.where(knots.used[:, None], frozen(slices.log_density)[knots.order], -np.inf)
    density = xp.exp(logs - logs.max())
    gaps = xp.diff(log_lengths, prepend=log_lengths[0], append=log_lengths[-1])
    mass = density * (gaps[1:] + gaps[:-1])[:, None] / 2
    by_length, by_noise, profile = (part.sum(axis=k) / mass.sum() for part, k in ((mass, 1), (mass, 0), (density, 1)))
    rounding = by_length @ xp.where(knots.used, frozen(slices.rounding)[knots.order], 0.0)

    axes = (
        _covering_axis(log_lengths, by_length, tol / 300, 2.0, resolution.axes[0], knots.count - 1),
        _covering_axis(w, by_noise, tol / 300, 2.5, resolution.axes[1], len(w) - 1),
    )
    rows = knots.between(coordinate_of(axes[0].points), ORDER)
    columns = even_stencil((axes[1].points - w[0]) / (w[1] - w[0]), len(w), ORDER).matrix(len(w))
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
        "noise": rounding + by_noise[0] / (w[1] - w[0]),
        "length": profile[0] + knots.tail(profile),
        "grid": ripple + aliasing + tol / 100,
    }
    info = judge(errors, tol, evaluations)
    coefficients = score * xp.exp(log_width), xp.exp(log_width)
    return assemble(design, data, marginals, coefficients, rule, surface, (rule.nodes, rule.weights), info, tol)
