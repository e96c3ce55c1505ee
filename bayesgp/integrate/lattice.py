"""The engine for two or three outer coordinates: slices on a lattice, which spreads from the modes over the mass.

The lattice is even in asinh(a / scale), for coordinates a along the Hessian's axes, so it thins out in the tails. The
root of the density is interpolated by sinc functions. Its square is never negative, and integrates to the trapezoid
rule's sum. A second lattice lies half a step away along every axis. The result is the mean of the two densities, and
the gap between their cdfs gives its error. If that is too large, both are laid again with a smaller step.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import TINY, Array, log_sum_exp, normalised, side_by_side
from ..runtime.sequences import lattice_points
from .box import ModeAxes
from .importance import Evaluated, Proposal, draw_sample
from .interpolation import Axis, even_stencil, log_interpolate
from .modes import Modes, find_modes
from .results import MOST_POINTS, Errors, Filled, Scattered, Sizes
from .rules import Cloud, thin_cloud
from .surface import Grid, axes_over, below_peak, row_coordinates
from .target import NOTHING, Domain, Nodes, Target


class _Lattice(NamedTuple):
    """Slices at whole indices. The fields of its axis have an entry for each outer coordinate, and then one for w."""

    axis: Axis
    rows: Int[Array, "slices outer"]
    columns: Int[Array, "columns free"]
    log_mass: Float[Array, "slices columns"]
    values: Float[Array, "slices columns values"]  # how far w has been moved, the offset, and the channels

    @property
    def cells(self) -> Int[Array, "cells size"]:
        return side_by_side(self.rows[:, None], self.columns).reshape(self.log_mass.size, -1)


class _Pair(NamedTuple):
    """Two lattices that lie half a step apart."""

    axes: ModeAxes
    lattices: tuple[_Lattice, ...]
    errors: Errors
    evaluations: Array

    @property
    def log_integral(self) -> Array:
        return log_sum_exp(np.concatenate([own.log_mass.ravel() for own in self.lattices]), axis=0) - np.log(2)


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Pair:
    """Lay pairs of lattices with ever smaller steps, until the two agree."""
    tol = np.minimum(tol, 1e-2)  # with wider steps than this takes, they could agree by chance
    allowed, tails = ALLOWED * tol, tol / 10  # the errors from the step, and from where a flood ends
    most_slices = 2**15
    with Nodes(target, mesh) as nodes:
        modes = find_modes(nodes, is_rough=True)
        axes = ModeAxes.of(modes, target.domain.outer)
        seeds = axes.from_grid(modes.points[modes.log_density >= modes.log_density.max() + np.log(tails)])
        axis, evaluations = _first_axis(target.domain, modes, axes, tol), modes.evaluations
        while True:
            shifted = [dataclasses.replace(axis, start=shift * axis.step) for shift in (-0.25, 0.25)]
            lattices, errors = zip(*(_flood(nodes, axes, own, seeds, tails, most_slices) for own in shifted))
            slices = sum(len(lattice.rows) for lattice in lattices)
            evaluations, errors = evaluations + slices, Errors(*np.mean(errors, axis=0))
            gap = _gap(target.domain, axes, lattices)
            if DEBUG: print('     ', (axis.step*axis.scale).round(3), slices, len(lattices[0].columns), 'gap %.1e border %.1e rounding %.1e' % (gap, errors.tails, errors.rounding))
            # The log of the gap is about in proportion to the number of steps. More slices cannot mend rounding.
            shrink = np.clip(np.log(gap + TINY) / np.log(allowed / 2), 0.5, 0.8)
            if not gap > max(allowed, errors.rounding) or slices > most_slices * shrink**target.domain.outer:
                return _Pair(axes, lattices, errors._replace(budget=gap), evaluations)
            axis = dataclasses.replace(axis, step=shrink * axis.step)
            seeds = np.vstack([seeds, _probes(lattices[0], count=256)[0]])

DEBUG=False
ALLOWED=.6

def _first_axis(domain: Domain, modes: Modes, axes: ModeAxes, tol: Array) -> Axis:
    """Return steps that would serve for a Gaussian at the highest mode, and that cannot miss any other."""
    visible = 3.0  # deviations between slices, at which one of the lattices still meets a peak
    depth = -np.log(tol)
    scale = depth / 2  # a tail falls by one for each unit, so from here on it needs only half the digits
    # However wide its peak, the density bends within a unit of an outer coordinate, and within the domain's step in w.
    bends = np.append(np.ones(domain.outer), np.diff(domain.w[:2], axis=0))
    steps = math.pi / np.sqrt(depth * (axes.widths**-2 + bends**-2))

    log_masses = modes.heights + np.linalg.slogdet(modes.spreads)[1] / 2
    matters = log_masses >= log_masses.max() + np.log(tol / 10)
    outer, spreads = domain.outer, modes.spreads[matters]
    precisions = axes.rotation.T @ np.linalg.inv(spreads[:, :outer, :outer]) @ axes.rotation
    stretch = np.hypot(1, axes.from_grid(modes.modes[matters])[:, :outer] / scale)
    widest = visible / (stretch * np.sqrt(np.diagonal(precisions, axis1=1, axis2=2)))
    steps[:outer] = np.minimum(steps[:outer], widest.min(axis=0, initial=np.inf))
    return Axis(centre=np.zeros(()), scale=scale, start=np.zeros(()), step=steps / scale, size=0)


def _flood(
    nodes: Nodes, axes: ModeAxes, axis: Axis, seeds: Float[Array, "seeds size"], tails: Array, most: int
) -> tuple[_Lattice, Errors]:
    """Take slices at the `seeds`, and then beside all but the lightest, which together hold the share `tails`."""
    domain = nodes.shared.domain
    outer, columns = domain.outer, np.zeros((1, 0), int)
    if domain.free:
        first, last = axis.index(domain.w[[0, -1]] - axes.mode_w)[:, -1]
        columns = np.arange(math.floor(first), math.ceil(last))[:, None]
    moves = np.vstack([np.eye(outer, dtype=int), -np.eye(outer, dtype=int)])
    wanted = np.rint(axis.index(seeds)).astype(int)[:, :outer]
    rows, found, by_row = wanted[:0], [], np.zeros(0)
    while len(new := np.unique(wanted[~_are_among(wanted, rows)], axis=0)) and len(rows) < most:
        a = axis.value(side_by_side(new[:, None], columns))
        points = axes.to_grid(a)
        row = nodes.rows(points[:, 0, :outer], points[..., -1])
        found.append(row._replace(smooth=row.smooth + np.log(axis.spacing(a)).sum(axis=-1)))
        rows, by_row = np.vstack([rows, new]), np.append(by_row, log_sum_exp(found[-1].smooth, axis=1))
        mass, lightest_first = normalised(by_row), np.argsort(by_row)
        heavy = lightest_first[(np.cumsum(mass[lightest_first]) > tails) & (by_row[lightest_first] > NOTHING)]
        wanted = (rows[heavy, None] + moves).reshape(-1, outer)

    node = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    on_border = ~_are_among(rows[:, None] + moves, rows).all(axis=1)
    rounding = normalised(node.smooth.ravel()) @ node.rounding.ravel()
    values = side_by_side(np.zeros(1), node.offset[..., None], node.channels)
    lattice = _Lattice(axis, rows, columns, node.smooth, values)
    if domain.free and outer > 2:  # a cloud can follow any ridge, but that of a fine grid must be smooth
        lattice = _centred(lattice)
    return _trimmed(lattice, tails / 100), Errors(budget=0.0, rounding=rounding, tails=mass @ on_border)


def _are_among(rows: Int[Array, "*count outer"], others: Int[Array, "others outer"]) -> Bool[Array, "*count"]:
    places = 2 ** (20 * np.arange(rows.shape[-1]))
    return np.isin(rows @ places, others @ places)


def _centred(lattice: _Lattice) -> _Lattice:
    """Move the columns of each slice to its mean of w. In a sum that can move by several deviations in one step."""
    axis, columns, count = lattice.axis, lattice.columns, len(lattice.columns)
    w = axis.value(columns)[:, -1:]
    means = np.exp(lattice.log_mass - log_sum_exp(lattice.log_mass, axis=1)[:, None]) @ w
    wanted = axis.index(w + means[:, None])[..., -1] - columns[0]
    x, log_spacing = np.clip(wanted, 0, count - 1), np.log(axis.spacing(w)[:, -1])
    log_density = log_interpolate(below_peak(lattice.log_mass - log_spacing), x)
    log_mass = np.where(x == wanted, log_density + log_spacing + (lattice.log_mass - log_spacing).max(), NOTHING)
    indices, weights = even_stencil(x, count, order=4)
    values = np.vecdot(weights[..., None], lattice.values[np.arange(len(x))[:, None, None], indices], axis=2)
    values[..., 0] = means
    return lattice._replace(log_mass=log_mass, values=values)


def _trimmed(lattice: _Lattice, share: Array) -> _Lattice:
    """Drop the columns at either end that hold less than this `share` of the mass."""
    first, last = np.searchsorted(np.cumsum(normalised(log_sum_exp(lattice.log_mass, axis=0))), [share, 1 - share])
    kept = slice(max(first - 1, 0), last + 2)
    return _Lattice(lattice.axis, lattice.rows, lattice.columns[kept], *(part[:, kept] for part in lattice[3:]))


def _gap(domain: Domain, axes: ModeAxes, lattices: tuple[_Lattice, ...], levels: int = 64) -> Array:
    """Return half the largest gap between the two lattices' cdfs of any coordinate, from the same points."""
    a, volumes = _probes(lattices[0])
    clouds = []
    for lattice in lattices:
        density, values = _at_points(lattice, a)
        clouds.append(Cloud(domain.shift(axes.to_grid(a), values[:, 0] + values[:, 1]), volumes * density))

    def cdf(cloud: Cloud, k: int) -> Float[Array, " levels"]:
        """Take each step as a ramp between two quantiles, so that single points do not show."""
        knots = np.quantile(clouds[0].nodes[:, k], np.linspace(0, 1, levels), method="inverted_cdf", weights=clouds[0].mass)
        ranks = np.interp(cloud.nodes[:, k], knots, np.arange(levels))
        return np.clip(np.arange(levels)[:, None] - ranks, 0, 1) @ cloud.mass / cloud.mass.sum()

    return np.max([np.abs(cdf(clouds[0], k) - cdf(clouds[1], k)) for k in range(domain.size)]) / 2


def _probes(lattice: _Lattice, count: int = 4096) -> tuple[Float[Array, "count size"], Float[Array, " count"]]:
    """Return low-discrepancy points along the axes, and the volume that each stands for."""
    tempering = 0.6  # cells are picked by this power of their mass, since most of the error can lie in the tails
    order = np.lexsort(lattice.cells.T)
    cells, shares = lattice.cells[order], normalised(tempering * lattice.log_mass.ravel()[order])
    uniform = lattice_points(1 + cells.shape[1], np.arange(count), 0)
    picked = np.searchsorted(np.cumsum(shares)[:-1], uniform[:, 0])
    a = lattice.axis.value(cells[picked] + uniform[:, 1:] - 0.5)
    return a, lattice.axis.spacing(a).prod(axis=1) / shares[picked]


def _roots(lattice: _Lattice) -> tuple[Float[Array, "slices columns 1+values"], Float[Array, "1+size values"]]:
    """Return what is interpolated, and the coefficients of a linear trend in the values.

    That is the root of the mass, alone and times what the trend leaves of each value. Both vanish beyond the flood.
    """
    root, cells = np.sqrt(normalised(lattice.log_mass.ravel()))[:, None], lattice.cells
    terms = root * side_by_side(np.ones(1), lattice.axis.value(cells))
    values = root * lattice.values.reshape(len(cells), -1)
    trend = np.linalg.lstsq(terms, values)[0]
    return np.hstack([root, values - terms @ trend]).reshape(*lattice.log_mass.shape, -1), trend


def _sinc(x: Float[Array, " points"], knots: Int[Array, " knots"]) -> Float[Array, "points knots"]:
    distinct, places = np.unique(knots, return_inverse=True)
    return np.sinc(x[:, None] - distinct)[:, places]


def _at_points(lattice: _Lattice, a: Float[Array, "count size"]) -> tuple[Array, Float[Array, "count values"]]:
    """Return the density and the values at some points along the axes."""
    (roots, trend), found = _roots(lattice), []
    for x in np.array_split(lattice.axis.index(a), -(-len(a) * len(roots) // 200_000)):  # blocks that fit the cache
        rows = np.tensordot(math.prod(map(_sinc, x.T, lattice.rows.T)), roots, 1)
        for knots in lattice.columns.T:
            rows = _sinc(x[:, -1], knots)[:, None] @ rows
        found.append(rows[:, 0])
    root, rest = np.split(np.vstack(found), [1], axis=1)
    values = side_by_side(np.ones(1), a) @ trend + rest * root / (root**2 + TINY)
    return root[:, 0] ** 2 / lattice.axis.spacing(a).prod(axis=1), values


def _on_grid(lattice: _Lattice, a: list[Array]) -> tuple[Array, Float[Array, "channels *cells"]]:
    """Return the density, and the channels times it, on the product of some points along each axis."""
    (roots, trend), cells = _roots(lattice._replace(values=lattice.values[..., 2:])), lattice.cells
    corner = cells.min(axis=0)
    box = np.zeros((*(np.ptp(cells, axis=0) + 1), roots.shape[-1]))
    box[tuple((cells - corner).T)] = roots.reshape(len(cells), -1)
    for k, points in enumerate(a):
        weights = _sinc(lattice.axis.index(points[:, None])[:, k], corner[k] + np.arange(len(box)))
        box = np.tensordot(box, weights / np.sqrt(lattice.axis.spacing(points[:, None])[:, k, None]), (0, 1))
    level, *slopes = trend.reshape(*trend.shape, *(1,) * len(a))
    return box[0] ** 2, box[0] * (box[1:] + box[0] * sum(map(np.multiply, slopes, np.ix_(*a)), level))


def fill(target: Target, tol: Array, sizes: Sizes, pair: _Pair) -> Filled:
    """Fill a fine grid over the plane of two outer coordinates."""
    axes = pair.axes
    a = np.vstack([lattice.axis.value(lattice.cells) for lattice in pair.lattices])
    lower, upper = a.min(axis=0), a.max(axis=0)
    along = axes_over(lower, upper, 2, sizes.rows, sizes.columns)
    first, second = (_on_grid(lattice, [axis.points for axis in along]) for lattice in pair.lattices)
    density = (first[0] + second[0] + TINY).reshape(sizes.rows, sizes.rows, -1)
    channels = (first[1] + second[1]).reshape(-1, *density.shape) / density

    # A derivative interpolates across the whole grid, so the offset must be smooth where there is no mass too.
    knots = 25
    between = even_stencil(np.linspace(0, knots - 1, sizes.rows), knots, order=8).matrix(knots)
    with Nodes(target) as nodes:
        coarse = nodes.offsets(axes.outer(row_coordinates(axes_over(lower[:2], upper[:2], 2, knots, 0))))
    offset = between @ coarse @ between.T
    grid = Grid(along, axes.origin, axes.rotation, axes.ridge(row_coordinates(along[:2])) + offset[..., None])
    return Filled(grid, np.log(density / 2) + pair.log_integral, channels, offset, pair.errors, pair.evaluations)


def scatter(target: Target, tol: Array, sizes: Sizes, pair: _Pair) -> Scattered:
    """Weight low-discrepancy points by the density, where a fine grid would be too large."""
    for_points, for_rule = 0.5, 0.4  # shares of tol. These errors and that of the lattices add as squares
    axis = pair.lattices[0].axis
    cells = np.vstack([lattice.cells for lattice in pair.lattices])
    lower, upper = cells.min(axis=0) - 1, cells.max(axis=0) + 1

    def evaluate(x: Float[Array, "count size"]) -> Evaluated:
        a = axis.value(np.clip(x, lower, upper))
        (one, first), (other, second) = (_at_points(lattice, a) for lattice in pair.lattices)
        values = (one[:, None] * first + other[:, None] * second) / (one + other + TINY)[:, None]
        u = target.domain.shift(pair.axes.to_grid(a), values[:, 0] + values[:, 1])
        log_density = np.log((one + other) * axis.spacing(a).prod(axis=1) + TINY)
        is_inside = ((x > lower) & (x < upper)).all(axis=1) & np.isfinite(target.log_fold(u))
        return Evaluated(np.where(is_inside, log_density, NOTHING), np.hstack([u, values[:, 1:]]), 0)

    a, volumes = _probes(pair.lattices[0])
    x, mass = axis.index(a), normalised(np.log(volumes * _at_points(pair.lattices[0], a)[0] + TINY))
    proposal = Proposal.around((mass @ x)[None], np.cov(x.T, aweights=mass)[None])
    for _ in range(8):  # a refit is slow to converge
        proposal = proposal.refit(x, mass)
    sample = draw_sample(evaluate, proposal, for_points * tol, MOST_POINTS)
    u, offset, channels = np.split(sample.values, [len(lower), len(lower) + 1], axis=1)
    cloud = Cloud(u, sample.weights)
    rule, thinning = thin_cloud(cloud, for_rule * tol, sizes.nodes)
    if DEBUG: print('      points',len(u),sample.error,'thinning',thinning,rule.rows)
    errors = pair.errors._replace(budget=np.linalg.norm([pair.errors.budget, sample.error, thinning]))
    return Scattered(cloud, channels.T, offset[:, 0], pair.log_integral, rule, errors, pair.evaluations)
