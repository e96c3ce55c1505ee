"""The posterior on a fine grid, which an engine fills cheaply from its interpolant."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.ndimage import map_coordinates

from ..model.design import Design
from ..numerics.arrays import TINY, Array, first_true, frozen, has_tracer, pick, xp
from ..numerics.interpolation import Axis
from .distributions import Table
from .histograms import sheared_marginal, variance_marginal
from .result import Marginals
from .rule import Rule

_KEPT = (128, 96, 80, 64, 48, 40, 32, 27, 24, 19, 16)  # about how many points of an axis a rule may keep


class Resolution(NamedTuple):
    """The static sizes of a fit."""

    axes: tuple[int, ...]  # points along each axis of the surface
    nodes: int  # in the rule
    bins: int  # for the variance
    slices: int  # that the spectral engine may take

    @staticmethod
    def of(design: Design, tol: Array) -> "Resolution":
        """A traced `tol` is taken to be a tight one."""
        if design.lengths > 1:
            return Resolution((96, 96, 144), 16384, 4096, 0)
        factor = 2 if has_tracer(tol) else 1 + int(tol < 1e-4) + int(tol < 1e-6)
        # Conditional distributions narrow as the root of the number of sites.
        rows = max(32 * math.ceil(0.3 * math.sqrt(design.freedom)), 96)
        if design.kernel == "exponential" and design.has_intercept:  # one ridge, at constant w
            return Resolution((factor * rows, factor * rows * 4 // 3), 320 * 2**factor, 1536 * factor, 80 * factor)
        return Resolution((factor * (rows + 64),) * 2, 1024 * 2**factor, 6144 * factor, 64 + 96 * factor)


class Surface(NamedTuple):
    """Masses on a product of axes: one for each length, with coordinates a, and a last one with coordinate w.

    In internal units the log lengths are `origin + rotation @ a`, and the log noise ratio is `offset(a) + w`.
    """

    axes: tuple[Axis, ...]
    origin: Array  # (lengths,)
    rotation: Array  # (lengths, lengths)
    offset: Array  # one value for each row, that is, each a
    mass: Array  # one value for each a and w

    @property
    def log_lengths(self) -> Array:
        """Shape (*rows, lengths)."""
        a = xp.stack(xp.meshgrid(*(axis.points for axis in self.axes[:-1]), indexing="ij"), axis=-1)
        return self.origin + a @ self.rotation.T

    def draw(self, key: Array, count: int) -> Array:
        """Log parameters (count, lengths + 1): a cell by its mass, then a point within it."""
        cell_key, jitter_key = jax.random.split(key)
        cells = jax.random.choice(cell_key, self.mass.size, (count,), p=self.mass.ravel())
        index = xp.stack(xp.unravel_index(cells, self.mass.shape)).astype(float)
        index += jax.random.uniform(jitter_key, index.shape, minval=-0.5, maxval=0.5)
        values = xp.stack([axis.value(i) for axis, i in zip(self.axes, index, strict=True)], axis=1)
        offset = map_coordinates(self.offset, list(index[:-1]), order=1, mode="nearest")
        return xp.column_stack([self.origin + values[:, :-1] @ self.rotation.T, offset + values[:, -1]])


def integrate(
    axes: tuple[Axis, ...],
    origin: Array,
    rotation: Array,
    offset: Array,
    log_density: Array,
    log_residual: Array,
    freedom: int,
    bins: int,
) -> tuple[Surface, Marginals, Array]:
    """The surface of an unnormalised `log_density`, its marginals, and the error that the grid's spacing causes."""
    spacings = xp.ix_(*(axis.spacing(axis.points) for axis in axes))
    log_density = xp.maximum(log_density - frozen(log_density.max()), -200.0)
    mass = xp.exp(log_density) * math.prod(spacings)
    surface = Surface(axes, origin, rotation, offset, mass / mass.sum())
    mass, columns = surface.mass, axes[-1].size
    rows = (log_density + xp.log(math.prod(spacings[:-1]))).reshape(-1, columns)
    noise_ratio = sheared_marginal(rows, mass.reshape(-1, columns), axes[-1], offset.ravel(), 1.0)
    lengths = [_length_marginal(surface, k) for k in range(len(origin))]
    marginals = Marginals(
        jax.tree.map(lambda *leaves: xp.stack(leaves), *lengths),
        noise_ratio,
        variance_marginal(log_residual, mass, freedom, bins),
    )
    # Every other point is enough for an estimate, with steps halved and masses scaled to match.
    half = (slice(None, None, 2),) * mass.ndim
    mass, log_noise, log_residual = frozen(
        (mass[half], offset[half[1:]][..., None] + axes[-1].points[::2], log_residual[half])
    )
    mass = mass * 2 ** (mass.ndim - 1)
    error = _row_ripple(mass, log_noise, 0.0) + _row_ripple(mass, log_residual, 2 / freedom)
    error += (
        _ripple(mass[..., 1:], xp.diff(log_residual) / 2, 2 / freedom).reshape(-1, mass.shape[-1] - 1).sum(axis=0).max()
    )
    return surface, marginals, error


def _length_marginal(surface: Surface, k: int) -> Table:
    """Integrates along the axis that moves length k the most; the rotation's diagonal holds it."""
    axis = surface.axes[k]
    mass = xp.moveaxis(surface.mass.sum(axis=-1), k, -1).reshape(-1, axis.size)
    stretch = surface.rotation[k, k]
    shift = xp.moveaxis(surface.log_lengths[..., k], k, -1).reshape(-1, axis.size)[:, 0] - stretch * axis.value(0)
    return sheared_marginal(xp.log(mass / axis.spacing(axis.points) + TINY), mass, axis, shift, stretch)


def _ripple(mass: Array, step: Array, variance: Array) -> Array:
    """The error in a cdf from lumping `mass` at points `step` apart, each blurred by `variance` (Poisson's sum)."""
    return mass / math.pi * xp.exp(-2 * math.pi**2 * variance / (step**2 + TINY))


def _row_ripple(mass: Array, values: Array, blur: float) -> Array:
    """The same for whole rows: along a ridge, one row's values may not reach the next row's."""
    total = mass.sum(axis=-1) + TINY
    mean = xp.sum(mass * values, axis=-1) / total
    variance = xp.sum(mass * (values - mean[..., None]) ** 2, axis=-1) / total / 2 + blur  # halved, for skew
    ripples = []
    for k in range(total.ndim):
        weights, rise = xp.moveaxis(mass, k, 0)[1:], xp.diff(xp.moveaxis(values, k, 0), axis=0)
        masses, variances = xp.moveaxis(total, k, 0)[1:], xp.moveaxis(variance, k, 0)[1:]
        ripple = _ripple(masses, xp.sum(weights * rise, axis=-1) / masses / 2, variances)
        ripples.append(ripple.reshape(len(ripple), -1).sum(axis=1).max())
    return sum(ripples)


def thin(surface: Surface, tol: Array, size: int) -> tuple[Rule, list[Array], tuple[Array, ...], Array]:
    """A rule of at most `size` nodes, the points kept on each axis, each node's place among them, and the error.

    Keeping every s-th point is the trapezoid rule again, and its error is the mass's Fourier transform at period s.
    So each axis gets the widest stride at which that is small. Then the lightest nodes go.
    """
    mass = frozen(surface.mass)
    # A coefficient's width grows as the offset falls, so its cdf is a soft step in the offset. Try such steps too.
    rows, offset = mass.sum(axis=-1), frozen(surface.offset)
    steps = xp.sum(rows * offset) + np.arange(4.0, -20.0, -2.0)
    probes = rows[..., None] * xp.exp(-xp.exp(xp.minimum(offset[..., None] - steps, 10.0)))
    kept, inside, error = [], [], 0.0
    for k, count in enumerate(mass.shape):
        strides = np.unique([max(math.ceil(count / most), 2) for most in _KEPT[2 * (k == mass.ndim - 1) :]])
        phase = 2 * np.pi * np.arange(count) / strides[:, None]
        waves = np.stack([np.cos(phase), np.sin(phase)])
        aliasing = xp.hypot(*xp.tensordot(waves, mass, (2, k))).reshape(len(strides), -1).sum(axis=1)
        if k < mass.ndim - 1:
            along = xp.moveaxis(probes, k, 0).reshape(count, -1, probes.shape[-1]).sum(axis=1)
            aliasing = xp.maximum(aliasing, xp.hypot(*(waves @ along)).max(axis=1))
        choice = xp.maximum(xp.cumprod(aliasing < tol / (2.5 * mass.ndim)).sum() - 1, 0)
        stride = pick(strides, choice)
        points = stride // 2 + stride * np.arange(count // strides[0])
        kept.append(xp.minimum(points, count - 1))
        inside.append(points < count)
        error += aliasing[choice]
    weights = pick(surface.mass, xp.ix_(*kept)) * math.prod(xp.ix_(*(1.0 * flags for flags in inside)))
    shape, weights = weights.shape, weights.ravel() / weights.sum()

    cuts = tol * 1e-4 * (4 / size / (tol * 1e-4)) ** np.linspace(0, 1, 16)
    cut = cuts[xp.minimum(xp.sum(xp.sum(weights > cuts[:, None], axis=1) > size), len(cuts) - 1)]
    chosen = first_true(weights > cut, size, -1)
    used = chosen >= 0
    chosen = xp.where(used, chosen, xp.maximum(chosen[0], 0))
    weights = xp.where(used, weights[chosen], 0.0)
    error += frozen(1 - weights.sum())

    places = xp.unravel_index(chosen, shape)
    index = tuple(axis[i] for axis, i in zip(kept, places, strict=True))
    log_noise = surface.offset[index[:-1]] + surface.axes[-1].value(index[-1])
    nodes = frozen(xp.column_stack([surface.log_lengths[index[:-1]], log_noise]))
    first = used & (xp.diff(chosen // shape[-1], prepend=-1) != 0)
    starts = first_true(first, math.prod(shape[:-1]) + 1, 0)
    return Rule(nodes, weights / weights.sum(), starts, first.sum(), shape[-1]), kept, places, error
