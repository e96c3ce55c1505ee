"""These are the steps of the paper's algorithm, and the fine grid that its interpolant fills."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ...runtime.arrays import Array, pack, unpack, xp
from ..axes import ModeAxes
from ..box import Box
from ..cloud import Cloud
from ..modes import find_modes
from ..nodes import Nodes
from ..results import Errors, Filled, Sizes
from ..sparse_interpolation import SparseGrid
from ..surface import Grid, summed
from ..target import Target
from .interpolation import CANCELLATION, ROOT, Held, interpolate, log_factor

_LEAST_ROOT = 1e-20  # the interpolant can dip below zero where there is no mass
_MARGIN = 1.0  # a channel is held within this of its values at the nodes, since it is noise where there is no mass


class _Found(NamedTuple):
    axes: ModeAxes
    box: Box
    sparse: SparseGrid
    peak: Array  # the log density that the interpolant is relative to
    grid: Grid
    offset: Float[Array, "*rows"]
    evaluations: Array


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    """Find the mode, bracket the mass along its axes, and interpolate the density in that box."""
    domain = target.domain
    with Nodes(target, mesh) as nodes:
        modes = find_modes(nodes)
        axes, peak = ModeAxes.of(modes, domain.outer), modes.log_density.max()
        box, probes = axes.box(modes, axes.heights(nodes), domain.size, axes.depth(tol), is_costly=False)
        sparse = interpolate(nodes, axes, box, peak, tol)
        evaluations = modes.evaluations + probes + sparse.evaluations
        return _Found(axes, box, sparse, peak, *axes.fine_grid(nodes, box.lower, box.upper, sizes), evaluations)


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Filled:
    like, interpolant, cells = Held.like(target), found.sparse.interpolant, found.grid.volumes.shape
    numbers, seen = unpack(np.arange(pack(like, like).size), like), unpack(found.sparse.values, like)
    cube = [found.box.unwarp(axis.points[:, None])[:, k] for k, axis in enumerate(found.grid.axes)]
    root = xp.maximum(interpolant.on_grid(cube, int(numbers.root)), _LEAST_ROOT)
    log_density = found.peak + ROOT * (xp.log(root) + sum(map(log_factor, xp.ix_(*cube)))).reshape(cells)

    used = (np.arange(len(seen.root)) < interpolant.count)[:, None]
    lowest = xp.where(used, seen.channels, np.inf).min(axis=0) - _MARGIN
    highest = xp.where(used, seen.channels, -np.inf).max(axis=0) + _MARGIN
    channels = [
        xp.clip(interpolant.on_grid(cube, int(number)) / root, lowest[k], highest[k]).reshape(cells)
        for k, number in enumerate(np.asarray(numbers.weighted))
    ]

    # The density times a smooth function is interpolated as well as the density's root is.
    surface, integrals = summed(found.grid, log_density).surface, unpack(interpolant.integral(), like)
    weights = seen.root * interpolant.weights(interpolant.moments(cube, surface.mass.reshape(root.shape) / root))
    nodes = target.domain.shift(found.axes.to_grid(found.box.warp(interpolant.nodes).points), seen.offset)
    errors = Errors(
        budget=CANCELLATION * found.sparse.error / xp.abs(integrals.mass),
        rounding=xp.abs(integrals.unresolved / integrals.mass),
        tails=surface.mass_beyond(),
    )
    own_rule = Cloud(nodes, weights / weights.sum())
    return Filled(
        found.grid, log_density, xp.stack(channels), found.offset, errors, found.evaluations, own_rule=own_rule
    )
