"""This module thins a fine grid to a rule of a few hundred nodes.

Keeping every s-th point is the trapezoid rule again, and its error is the mass's Fourier transform at period s. So
each axis gets the widest stride at which that is small. Then the lightest nodes go.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import Array, first_true, pick, side_by_side, xp
from .rule import Rule
from .surface import Surface

# About how many points an axis may keep.
_KEPT = (4096, 3072, 2048, 1536, 1024, 768, 512, 384, 256, 192, 128, 96, 80, 64, 48, 40, 32, 27, 24, 19, 16)
_KEPT_COLUMNS = 80  # at most; a row's width sets the cost of every row under a trace
_ALIASING_SHARE = 0.4  # of tol, for all the axes together
# Without an inner coordinate, no spread over w hides how a quantity moves between rows. Such nodes are few, so a
# stride must pass at this many times its width.
_SINGLE_COLUMN_MARGIN = 2
_PROBE_STEPS = np.arange(-4.0, 20.0, 2.0)  # where the probes step, in logs about the mean scale
_PROBE_LIMIT = 10.0  # a probe is zero beyond this, and its inner exponential must not overflow
_LIGHTEST = 1e-4  # of tol; lighter nodes always go
_CUTS = 16  # the weights at which a rule that is too large may be cut


class Stride(NamedTuple):
    """These are the points that one axis keeps, padded with its last."""

    points: Int[Array, " most"]
    real: Bool[Array, " most"]
    aliasing: Array


class Thinned(NamedTuple):
    rule: Rule
    kept: list[Array]  # the points kept along each axis of the mass
    places: tuple[Array, ...]  # each node's place among them
    error: Array


def thin(surface: Surface, log_scale: Float[Array, "*rows"], tol: Array, kept_rows: int, nodes: int) -> Thinned:
    """The rule keeps at most so many rows along each axis and so many nodes. It also resolves steps in `log_scale`."""
    mass, grid = surface.mass, surface.grid
    allowed = _ALIASING_SHARE * tol / mass.ndim
    probes = _probes(mass, log_scale)
    strides = [_widest_stride(mass, k, kept_rows, allowed, probes) for k in range(mass.ndim - 1)]
    strides.append(_widest_stride(mass, mass.ndim - 1, _KEPT_COLUMNS, allowed, None))

    kept = [stride.points for stride in strides]
    weights = pick(surface.mass, xp.ix_(*kept)) * math.prod(xp.ix_(*(1.0 * stride.real for stride in strides)))
    shape, weights = weights.shape, weights.ravel() / weights.sum()
    chosen, used = _heaviest(weights, tol, nodes)
    weights = xp.where(used, pick(weights, chosen), 0.0)
    error = xp.stack([stride.aliasing for stride in strides]).sum() + (1 - weights.sum())

    places = xp.unravel_index(chosen, shape)
    *row, column = (pick(points, place) for points, place in zip(kept, places, strict=True))
    inner = pick(grid.offset, tuple(row))
    if grid.inner_axis is not None:
        inner = inner + grid.inner_axis.value(column)[:, None]
    starts_row = used & (xp.diff(chosen // shape[-1], prepend=-1) != 0)
    rule = Rule(
        nodes=side_by_side(pick(grid.outer, tuple(row)), inner),
        weights=weights / weights.sum(),
        starts=first_true(starts_row, math.prod(shape[:-1]), 0),
        rows=starts_row.sum(),
        width=shape[-1],
    )
    return Thinned(rule, kept, places, error)


def _probes(mass: Array, log_scale: Array) -> Float[Array, "*rows probes"]:
    """Return each row's mass times some soft steps in a log scale.

    If the width of a quantity grows with that scale, its cdf is such a step, which the mass alone does not show.
    """
    row_mass = mass.sum(axis=-1)
    beyond = xp.sum(row_mass * log_scale) + _PROBE_STEPS - log_scale[..., None]
    return row_mass[..., None] * xp.exp(-xp.exp(xp.minimum(beyond, _PROBE_LIMIT)))


def _widest_stride(mass: Array, axis: int, most: int, allowed: Array, probes: Array | None) -> Stride:
    count = mass.shape[axis]
    if count == 1:
        return Stride(np.zeros(1, int), np.ones(1, bool), np.zeros(()))
    strides = np.unique([max(math.ceil(count / kept), 2) for kept in _KEPT if kept <= most])
    periods = strides * (_SINGLE_COLUMN_MARGIN if mass.shape[-1] == 1 else 1)
    phase = 2 * np.pi * np.arange(count) / periods[:, None]
    waves = np.stack([np.cos(phase), np.sin(phase)])
    # Summed in size over the other axes, since a prediction may weigh them in any way.
    aliasing = xp.hypot(*xp.tensordot(waves, mass, (2, axis))).reshape(len(strides), -1).sum(axis=1)
    if probes is not None:
        along = xp.moveaxis(probes, axis, 0).reshape(count, -1, probes.shape[-1]).sum(axis=1)
        aliasing = xp.maximum(aliasing, xp.hypot(*(waves @ along)).max(axis=1))
    passing = xp.cumprod(aliasing < allowed).sum()  # up to the first that fails
    choice = xp.maximum(passing - 1, 0)
    stride = pick(strides, choice)
    points = stride // 2 + stride * np.arange(count // strides[0])
    return Stride(xp.minimum(points, count - 1), points < count, pick(aliasing, choice))


def _heaviest(weights: Array, tol: Array, size: int) -> tuple[Array, Array]:
    """Return the indices of at most `size` weights, in order and padded with the first, and which are real."""
    lightest, heaviest = _LIGHTEST * tol, 4 / size  # at most a quarter of the slots can be heavier than that
    cuts = lightest * (heaviest / lightest) ** np.linspace(0, 1, _CUTS)
    too_many = xp.sum(weights > cuts[:, None], axis=1) > size
    chosen = first_true(weights > pick(cuts, xp.minimum(too_many.sum(), _CUTS - 1)), size, -1)
    return xp.where(chosen >= 0, chosen, xp.maximum(chosen[0], 0)), chosen >= 0
