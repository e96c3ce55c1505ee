"""The paper's engine: the mode, a box along the Hessian's axes, and an adaptive Chebyshev sparse grid on that box."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..runtime.arrays import TINY, Array, Count, pack, pick, side_by_side, take_tree, unpack, xp
from ..runtime.sequences import even_sequence
from .box import Box, ModeAxes, bracket
from .chebyshev import hierarchy
from .modes import Modes, find_modes
from .results import Errors, Filled, Sizes
from .rules import Cloud
from .sparse_interpolation import SparseGrid, approximate
from .surface import Grid, axes_over, row_coordinates, summed
from .target import Node, Nodes, Target

# The grid interpolates this root of the density. A root is wider and smoother, so it needs far fewer nodes, and
# raising it back makes the density positive and flattens the oscillations in its tails.
_ROOT = 3
MOST_NODES = {1: 512, 2: 16384, 3: 131072}  # by the number of axes
_CANCELLATION = 0.3  # errors of both signs add up in a cdf, so about this share of their absolute sum remains


class _Held(NamedTuple):
    """The functions that the grid holds."""

    root: Array  # of the density, over the separable factor
    weighted: Float[Array, "*points channels"]  # that times each channel
    mass: Array  # the density, for each volume of the cube
    unresolved: Array  # the part of it that float64 does not resolve
    channels: Float[Array, "*points channels"]
    offset: Array

    @staticmethod
    def like(target: Target) -> "_Held":
        scalar, by_channel = np.zeros(()), np.zeros(target.channels)
        return _Held(scalar, by_channel, scalar, scalar, by_channel, scalar)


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
        box, checks, at_checks, slices = _survey(nodes, modes, axes, tol)
        sparse = _interpolate(nodes, axes, box, peak, tol, checks, at_checks)
        fine_axes = axes_over(box.lower, box.upper, domain.outer, sizes.rows, sizes.columns)
        a = row_coordinates(fine_axes[: domain.outer])
        offset = nodes.offsets(axes.outer(a))
    grid = Grid(fine_axes, axes.origin, axes.rotation, axes.ridge(a) + offset[..., None])
    return _Found(axes, box, sparse, peak, grid, offset, modes.evaluations + slices + sparse.evaluations)


def _survey(nodes: Nodes, modes: Modes, axes: ModeAxes, tol: Array) -> tuple[Box, Array, Node, Count]:
    """Return the box, some points in it that are off the grid, their nodes, and the evaluations that all this took.

    The outer coordinates are bracketed by the highest point of each slice. Then one set of slices across that range
    shows where the faces in w must lie, and gives the points.
    """
    domain = nodes.shared.domain
    rows, columns = {(1, 0): (64, 1), (1, 1): (21, 12), (2, 0): (192, 1), (2, 1): (256, 8)}[domain.outer, domain.free]

    def slices(a: Float[Array, "rows outer"], count: Count | None = None) -> Node:
        return nodes.rows(axes.outer(a), np.tile(domain.w.sum(axis=1), (len(a), 1)), count)

    def depths(a: Float[Array, "rows outer"], count: Count) -> Float[Array, " rows"]:
        return peak - slices(a, count).smooth.max(axis=1)

    # The box must hold every high point that the search for modes has seen.
    peak, depth = modes.log_density.max(), _depth_of_faces(axes, tol)
    floor = peak - depth
    seeds = xp.where(modes.log_density[:, None] > floor, axes.from_grid(modes.points), 0.0)
    box, probes = bracket(depths, axes.widths[: domain.outer], seeds[:, : domain.outer], depth)

    x = 2 * even_sequence(rows, domain.outer) - 1
    a = xp.vstack([box.warp(x).points, np.zeros(domain.outer)])  # the mode too, in case its peak is narrow
    found = slices(a)
    row = np.repeat(np.arange(rows), columns)
    if not domain.free:
        return box, x, take_tree(found, (row, 0)), probes + len(a)

    b = domain.w.T - axes.ridge(a)
    step = domain.w[1, 0] - domain.w[0, 0]
    excess = found.smooth - floor
    high = xp.where(excess > 0, b, 0.0)
    # Beyond a slice's ends the log density falls by one for each unit, so the excess there is also a distance.
    ends = high[:, [0, -1]] + np.array([-1, 1]) * xp.maximum(excess[:, [0, -1]], 0.0)
    held = xp.concatenate([high.ravel(), ends.ravel(), seeds[:, -1]])
    box = Box(xp.append(box.lower, held.min() - step), xp.append(box.upper, held.max() + step), axes.widths)

    # Each point moves from its even place in the cube to the nearest column of its slice.
    even = box.warp(side_by_side(x[row], 2 * even_sequence(len(row), domain.size)[:, -1:] - 1)).points
    column = xp.abs(pick(b, row) - even[:, -1:]).argmin(axis=1)
    points = side_by_side(pick(a, row), pick(b, (row, column))[:, None])
    return box, box.unwarp(points), take_tree(found, (row, column)), probes + len(a)


def _depth_of_faces(axes: ModeAxes, tol: Array) -> Array:
    """Return how far below the peak a box's faces lie. A narrow peak holds less mass, so its faces lie deeper."""
    outside_share = 1 / 30  # of tol: about the mass that the box leaves out
    loosest = 1e-3  # a smaller box than this tol takes could cut off a second mode
    return -xp.log(outside_share * xp.minimum(tol, loosest) * xp.minimum(axes.widths.min(), 1.0))


def _interpolate(
    nodes: Nodes, axes: ModeAxes, box: Box, peak: Array, tol: Array, checks: Float[Array, "count size"], at_checks: Node
) -> SparseGrid:
    share_of_tol = 0.5  # for the interpolant
    loosest = 5e-3  # with fewer nodes than this tol takes, their error estimate cannot be trusted
    highest = 50.0  # in logs above the highest mode that was found; it keeps a missed one finite
    forced_depth = 5  # levels that are always evaluated, since the mass may fill only a corner of the box
    caution = 0.05  # the share of the latest surpluses that counts as error; they overstate it by far
    like = _Held.like(nodes.shared)

    def held_at(x: Float[Array, "*points size"], found: Node) -> Array:
        height = xp.minimum(found.smooth - peak, highest)
        root = xp.exp(height / _ROOT - _log_factor(x).sum(axis=-1))
        mass = xp.exp(height) * box.warp(x).volume
        held = _Held(
            root=root,
            weighted=root[..., None] * found.channels,
            mass=mass,
            unresolved=mass * found.rounding,
            channels=found.channels,
            offset=found.offset,
        )
        return pack(held, like)

    def values_at(x: Array, count: Array) -> tuple[Array, Count]:
        found, evaluations = nodes.by_rows(axes.to_grid(box.warp(x).points), count)
        return held_at(x, found), evaluations

    def lines_at(first: Array, count: Array) -> Array:
        x = side_by_side(first[:, None, None], hierarchy().points[:, None])
        points = axes.to_grid(box.warp(x).points)
        return held_at(x, nodes.rows(points[:, 0, :1], points[..., 1], count))

    def error(x: Array, values: Array, guesses: Array) -> Array:
        true, guess = unpack(values, like), unpack(guesses, like)
        guessed_mass = (guess.root * xp.exp(_log_factor(x).sum(axis=1))) ** _ROOT * box.warp(x).volume
        misses = (guess.weighted.T - guess.root * true.channels.T) / (true.root + TINY)
        in_channels = nodes.shared.channel_error(true.channels.T, misses)
        return xp.abs(true.mass - guessed_mass) + true.mass * xp.minimum(in_channels, 1.0)

    def tolerance(integrals: Array) -> Array:
        return share_of_tol / _CANCELLATION * xp.minimum(tol, loosest) * xp.abs(unpack(integrals, like).mass)

    domain = nodes.shared.domain
    lines = lines_at if domain.outer == domain.free else None  # two outer coordinates have too many lines to keep
    values = held_at(checks, at_checks)
    budget = MOST_NODES[domain.size]
    return approximate(values_at, error, tolerance, budget, forced_depth, checks, values, caution, lines)


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Filled:
    """Fill the fine grid from the interpolant, and find the weights of the sparse grid's own nodes."""
    least_root = 1e-20  # the interpolant can dip below zero where there is no mass
    margin = 1.0  # a channel is held within this of its values at the nodes, since it is noise where there is no mass
    interpolant, cells = found.sparse.interpolant, found.grid.volumes.shape
    like = _Held.like(target)
    numbers = unpack(np.arange(pack(like, like).size), like)  # of each function among the interpolant's channels
    seen = unpack(found.sparse.values, like)
    cube = [found.box.unwarp(axis.points[:, None])[:, k] for k, axis in enumerate(found.grid.axes)]
    root = xp.maximum(interpolant.on_grid(cube, int(numbers.root)), least_root)
    log_density = found.peak + _ROOT * (xp.log(root) + sum(map(_log_factor, xp.ix_(*cube)))).reshape(cells)

    used = (np.arange(len(seen.root)) < interpolant.count)[:, None]
    lowest = xp.where(used, seen.channels, np.inf).min(axis=0) - margin
    highest = xp.where(used, seen.channels, -np.inf).max(axis=0) + margin
    channels = [
        xp.clip(interpolant.on_grid(cube, int(number)) / root, lowest[k], highest[k]).reshape(cells)
        for k, number in enumerate(np.asarray(numbers.weighted))
    ]

    # The density times a smooth function is interpolated as well as the density's root is.
    surface = summed(found.grid, log_density).surface
    weights = seen.root * interpolant.weights(interpolant.moments(cube, surface.mass.reshape(root.shape) / root))
    nodes = target.domain.shift(found.axes.to_grid(found.box.warp(interpolant.nodes).points), seen.offset)
    integrals = unpack(interpolant.integral(), like)
    errors = Errors(
        budget=_CANCELLATION * found.sparse.error / xp.abs(integrals.mass),
        rounding=xp.abs(integrals.unresolved / integrals.mass),
        tails=surface.mass_beyond(),
    )
    own_rule = Cloud(nodes, weights / weights.sum())
    return Filled(
        found.grid, log_density, xp.stack(channels), found.offset, errors, found.evaluations, own_rule=own_rule
    )


def _log_factor(x: Array) -> Array:
    """Return one axis of the separable factor: a parabola in the logarithm, which damps oscillations toward the faces.

    The paper takes it from the density along the axis. A ridge off that axis then makes the ratio huge.
    """
    return -(x**2) / 4
