"""The posterior's modes, by the trust region from the peaks of a scan."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..model.densities import observe
from ..model.derivatives import derivatives
from ..model.design import Data, Design
from ..model.model import Model
from ..numerics.arrays import Array, has_tracer, put, while_loop, xp
from ..numerics.tracing import compiled, float64, no_derivative, to_numpy, uncompiled
from ..numerics.trust_region import Minimum, minimise
from ..posterior.info import warn
from .nodes import NOTHING, NodeEvaluator
from .starts import best_peaks, scan_lengths

_STARTS = 3
_SCAN_NOISE = np.array([-26.0, -22, -18, -15, -12, -9.5, -7.5, -5.5, -4, -2.5, -1, 0.5, 2.5])


class Mode(NamedTuple):
    """The mode `u` (k,), the `hessian` (k, k) of `log_posterior` there, its `steps`, and if they `converged`."""

    u: Array
    hessian: Array
    steps: Array
    converged: Array


class Search(NamedTuple):
    """In the coordinates of `nodes`, with the highest mode first. A missing mode repeats the highest."""

    minima: Minimum  # of minus the log posterior, in internal `u`
    modes: Array  # (_STARTS, k)
    points: Array  # (count, k): the scan, and the modes
    log_density: Array  # (count,)
    evaluations: Array


@float64
def posterior_mode(model: Model, y: Any) -> Mode:
    """The highest mode of `log_posterior` in `u = [log length..., log noise_ratio]`, given `y` (n,)."""
    mode = _mode(*no_derivative(observe(model, y), "posterior_mode has no derivative. log_posterior has."))
    if not has_tracer(mode) and not mode.converged:
        warn("The search for the mode did not converge, perhaps because the data have no noise.")
    return mode


@uncompiled
def _mode(design: Design, data: Data) -> Mode:
    with NodeEvaluator(design, data.residual, None) as evaluate:
        best = jax.tree.map(lambda leaf: leaf[0], search(design, data.residual, evaluate).minima)
    return Mode(best.x + design.log_units + 0 * data.scale, -best.hessian, best.steps, best.converged)


@compiled
def _climb(design: Design, residual: Array, start: Array) -> Minimum:
    def downhill(u: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = derivatives(design, residual, u)
        return -value, -gradient, -hessian

    return minimise(downhill, start, 1e-6, 60)


def search(design: Design, residual: Array, evaluate: NodeEvaluator) -> Search:
    log_lengths, size = scan_lengths(design, 18), design.lengths + 1
    shape = (len(log_lengths), len(_SCAN_NOISE))
    points = xp.column_stack([xp.repeat(log_lengths, shape[1], axis=0), np.tile(_SCAN_NOISE, shape[0])])
    scan = evaluate.nodes(points)
    u = points + scan.log_level[:, None] * np.eye(size)[-1]
    heights = xp.where(scan.log_density > scan.log_density.max() - 40, scan.log_density, -np.inf)
    starts, found = best_peaks(u.reshape(*shape, size), heights.reshape(shape), _STARTS)

    def climb(state: tuple[Minimum, int]) -> tuple[Minimum, int]:
        minima, k = state
        minimum = to_numpy(_climb(design, residual, starts[k]))
        return jax.tree.map(lambda old, new: put(old, k, new), minima, minimum), k + 1

    zeros = xp.zeros_like(starts)
    blank = Minimum(
        starts,
        zeros[:, 0] + np.inf,
        zeros,
        zeros[:, None] + np.eye(size),
        np.zeros(_STARTS, int),
        np.zeros(_STARTS, bool),
    )
    minima = while_loop(lambda state: state[1] < found.sum(), climb, (blank, 0))[0]
    modes = minima.x - evaluate.log_levels(minima.x[:, :-1])[:, None] * np.eye(size)[-1]
    # Judged by the nodes' density, which discounts what rounding has inflated.
    heights = xp.where(found, evaluate.nodes(modes).log_density, NOTHING)
    order = xp.argsort(-heights)
    order = xp.where(heights[order] > heights.max() - 25, order, order[0])
    evaluations = len(points) + _STARTS + xp.sum(minima.steps + found)
    points, log_density = xp.vstack([points, modes]), xp.concatenate([scan.log_density, heights])
    return Search(jax.tree.map(lambda leaf: leaf[order], minima), modes[order], points, log_density, evaluations)


def spreads(found: Search, evaluate: NodeEvaluator) -> Array:
    """The covariance of a Gaussian fitted at each mode, in the coordinates of `nodes`. It is finite for any Hessian."""
    count, size = found.modes.shape
    steps = 1e-3 * np.vstack([np.eye(size - 1), -np.eye(size - 1)])
    levels = evaluate.log_levels((found.modes[:, None, :-1] + steps).reshape(-1, size - 1)).reshape(count, 2, -1)
    slopes = xp.pad((levels[:, 0] - levels[:, 1]) / 2e-3, ((0, 0), (0, 1)))
    shear = np.eye(size) - np.eye(size)[-1][:, None] * slopes[:, None, :]
    values, vectors = xp.linalg.eigh(xp.nan_to_num(found.minima.hessian, posinf=0.0, neginf=0.0))
    root = shear @ vectors / xp.sqrt(xp.clip(xp.abs(values), 0.2, 1e4))[:, None, :]
    return root @ root.transpose(0, 2, 1)
