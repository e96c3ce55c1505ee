"""The paper's engine: the mode, a box along the Hessian's axes, and an adaptive Chebyshev sparse grid on it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from ..model.densities import integrated_likelihood
from ..model.design import Data, Design
from ..model.factors import covariance, factorise
from ..numerics.arrays import TINY, Array, frozen, xp
from ..numerics.box import Box, bracket
from ..numerics.interpolation import Axis
from ..numerics.sparse_grid import SparseGrid, approximate
from ..numerics.tracing import to_numpy, uncompiled, with_derivative
from ..posterior.info import judge
from ..posterior.result import Posterior, assemble
from ..posterior.surface import Resolution, integrate, thin
from .mode import search, spreads
from .nodes import NodeEvaluator, coefficients_at

# The grid interpolates this root of the density. A root is wider and smoother, so it needs far fewer nodes, and
# raising it back makes the density positive and flattens the ripples in its tails.
_ROOT = 3
_BUDGET, _CHECKS = {2: 16384, 3: 131072}, {2: 192, 3: 2048}  # nodes, and points off the grid, by the number of axes
_SHARE = 0.5  # of tol, for the interpolant
_CANCELLATION = 0.3  # errors of both signs add up in a cdf, so about this share of their absolute sum remains


class _Frame(NamedTuple):
    """The Hessian's axes at the mode, as coordinates (a, b): the lengths' principal axes, and then w given them.

    The axes are conjugate, so the density is separable at the mode. The shear of w levels off further out, where
    the ridge runs at constant w.
    """

    mode: Array  # (lengths + 1,)
    rotation: Array  # (lengths, lengths)
    shear: Array  # (lengths,)
    widths: Array  # (lengths + 1,)

    @staticmethod
    def of(mode: Array, spread: Array) -> "_Frame":
        variances, rotation = xp.linalg.eigh(spread[:-1, :-1])
        # Order and orient the axes so that each moves its own length the most.
        order = xp.argsort(-xp.abs(rotation[0]))
        variances, rotation = variances[order], rotation[:, order]
        rotation = rotation * xp.sign(xp.diagonal(rotation))
        shear = spread[-1, :-1] @ rotation / variances
        return _Frame(mode, rotation, shear, xp.sqrt(xp.append(variances, spread[-1, -1] - shear**2 @ variances)))

    def log_lengths(self, a: Array) -> Array:
        return self.mode[:-1] + a @ self.rotation.T

    def ridge(self, a: Array) -> Array:
        reach = xp.maximum(3 * self.widths[:-1], 1.5)
        return self.mode[-1] + reach * xp.tanh(a / reach) @ self.shear

    def to_nodes(self, points: Array) -> Array:
        return xp.column_stack([self.log_lengths(points[:, :-1]), self.ridge(points[:, :-1]) + points[:, -1]])

    def from_nodes(self, points: Array) -> Array:
        a = (points[:, :-1] - self.mode[:-1]) @ self.rotation
        return xp.column_stack([a, points[:, -1] - self.ridge(a)])


def _log_factor(x: Array) -> Array:
    """One axis of the separable factor: a parabola in the logarithm, which damps ripples toward the faces.

    The paper takes it from the density along the axis. A ridge off that axis then makes the ratio huge.
    """
    return -(x**2) / 4


@partial(uncompiled, static=("resolution", "mesh"))
def fit_sparse_grid(design: Design, data: Data, tol: Array, *, resolution: Resolution, mesh: Mesh | None) -> Posterior:
    residual = frozen(data.residual)
    with NodeEvaluator(design, residual, mesh) as evaluate:
        found = search(design, residual, evaluate)
        frame, peak = _Frame.of(found.modes[0], spreads(found, evaluate)[0]), found.log_density.max()
        floor = peak + xp.log(xp.minimum(tol, 1e-3) / 30 * xp.minimum(frame.widths.min(), 1.0))
        seeds = xp.where(found.log_density[:, None] > floor, frame.from_nodes(found.points), 0.0)
        box, probes = bracket(
            lambda points: evaluate.nodes(frame.to_nodes(points)).log_density, frame.widths, seeds, floor
        )
        grid = _interpolate(evaluate, frame, box, peak, tol)

        sizes, scales = resolution.axes, [2.0] * design.lengths + [2.5]
        axes = tuple(
            Axis.between(box.lower[k], box.upper[k], np.zeros(()), scales[k], size) for k, size in enumerate(sizes)
        )
        a = xp.stack(xp.meshgrid(*(axis.points for axis in axes[:-1]), indexing="ij"), axis=-1).reshape(
            -1, design.lengths
        )
        log_levels = evaluate.log_levels(frame.log_lengths(a))
    offset = log_levels + frame.ridge(a)

    cube = [box.unwarp(axis.points[:, None])[:, k] for k, axis in enumerate(axes)]
    ratio = xp.maximum(grid.interpolant.on_grid(cube, 0), 1e-20)
    log_density = _ROOT * (xp.log(ratio) + sum(map(_log_factor, xp.ix_(*cube))))
    seen = grid.values[:, 4]
    log_residual = xp.clip(grid.interpolant.on_grid(cube, 1) / ratio, seen.min() - 1, seen.max() + 1)
    log_residual = log_residual - log_levels.reshape(*sizes[:-1], 1)
    rows = (design, frame.log_lengths(a), offset[:, None] + axes[-1].points)
    flat = (log_density.reshape(len(a), -1), log_residual.reshape(len(a), -1))
    log_density, log_residual = (part.reshape(sizes) for part in with_derivative(flat, _in_data, data.residual, rows))

    arrays = (frame.mode[:-1], frame.rotation, offset.reshape(sizes[:-1]), log_density, log_residual)
    surface, marginals, ripple = integrate(axes, *arrays, design.freedom, resolution.bins)
    rule, _, _, aliasing = thin(surface, tol, resolution.nodes)

    # The density times a smooth function is interpolated as well as the density's root is.
    interpolant, mass = grid.interpolant, frozen(surface.mass)
    weights = grid.values[:, 0] * interpolant.weights(interpolant.moments(cube, mass / ratio))
    nodes = frame.to_nodes(box.warp(interpolant.nodes)[0]) + grid.values[:, 5:] * np.eye(len(axes))[-1]
    tilt = with_derivative((0 * nodes[:, -1:],) * 2, _in_data, data.residual, (design, nodes[:, :-1], nodes[:, -1:]))[0]
    weights = weights * xp.exp(tilt[:, 0])

    faces = (
        xp.moveaxis(mass, k, 0)[end].sum() / axis.spacing(axis.points[end])
        for k, axis in enumerate(axes)
        for end in (0, -1)
    )
    total = interpolant.integral()[2]
    errors = {
        "budget": _CANCELLATION * grid.error / xp.abs(total),
        "noise": xp.abs(interpolant.integral()[3] / total),
        "length": sum(faces),
        "grid": ripple + aliasing,
    }
    info = judge(errors, tol, found.evaluations + probes + _CHECKS[len(axes)] + interpolant.count + rule.rows)
    coefficients = to_numpy(coefficients_at(rule, design, data))
    return assemble(design, data, marginals, coefficients, rule, surface, (nodes, weights / weights.sum()), info, tol)


def _interpolate(evaluate: NodeEvaluator, frame: _Frame, box: Box, peak: Array, tol: Array) -> SparseGrid:
    """Channels: the root over its factor; that times log S²; the mass; its unresolved part; log S²; the log level."""

    def values_at(x: Array, count: Array) -> Array:
        points, volume = box.warp(x)
        nodes = evaluate.nodes(frame.to_nodes(points), count)
        height = xp.minimum(nodes.log_density - peak, 50.0)
        ratio, mass = xp.exp(height / _ROOT - _log_factor(x).sum(axis=1)), xp.exp(height) * volume
        return xp.column_stack(
            [ratio, ratio * nodes.log_residual, mass, mass * nodes.rounding, nodes.log_residual, nodes.log_level]
        )

    def error(x: Array, values: Array, guesses: Array) -> Array:
        guessed = (guesses[:, 0] * xp.exp(_log_factor(x).sum(axis=1))) ** _ROOT * box.warp(x)[1]
        drift = xp.abs(guesses[:, 1] - guesses[:, 0] * values[:, 4]) / (values[:, 0] + TINY)
        return xp.abs(values[:, 2] - guessed) + values[:, 2] * xp.minimum(drift, 1.0)

    def tolerance(integrals: Array) -> Array:
        return _SHARE / _CANCELLATION * xp.minimum(tol, 5e-3) * xp.abs(integrals[2])

    dimension = len(frame.mode)
    budget, checks = _BUDGET[dimension], _CHECKS[dimension]
    return approximate(values_at, error, tolerance, dimension, budget, depth=5, checks=checks, caution=0.05)


def _in_data(residual: Array, rows: tuple[Design, Array, Array]) -> tuple[Array, Array]:
    """The parts of the log density and of log S² that vary with the data, for their derivatives."""
    design, log_lengths, log_noise = rows

    @jax.checkpoint
    def row(residual: Array, point: tuple[Array, Array]) -> Array:
        factor = factorise(design, covariance(design, point[0]), jnp.exp(point[1]))
        # Rounding can spoil a factor far out, where there is no mass to carry a derivative.
        return jnp.log(jax.tree.map(lambda leaf: jnp.nan_to_num(leaf, nan=1.0), factor).residual_sum(residual))

    log_residual = lax.map(partial(row, residual), (log_lengths, log_noise))
    return integrated_likelihood(design.freedom, 0.0, log_residual), log_residual
