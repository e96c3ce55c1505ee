"""The engine for two or three outer coordinates: slices on a lattice, which spreads from the modes over the mass.

The lattice is even in asinh(a / scale), for coordinates a along the Hessian's axes, so it thins out in the tails. The
root of the density is interpolated by sinc functions. Its square is never negative, and integrates to the trapezoid
rule's sum. A second lattice lies half a step away along every axis. The result is the mean of the two densities, and
its error is the gap between their cdfs of the coordinates. If that is too large, both are laid again, more closely.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import TINY, Array, log_sum_exp, logistic, normalised, side_by_side
from ..runtime.sequences import lattice_points
from .box import ModeAxes
from .importance import Evaluated, Proposal, draw_sample, invert_table
from .interpolation import Axis, even_stencil, log_interpolate
from .modes import Modes, find_modes
from .results import MOST_POINTS, Errors, Filled, Scattered, Sizes
from .rules import Cloud, thin_cloud
from .surface import OUTER_SCALE, Grid, below_peak, row_coordinates
from .target import NOTHING, Domain, Nodes, Target

_MEAN, _OFFSET = range(2)  # the first of a lattice's values: the mean of w that its columns follow, and the offset


class _Lattice(NamedTuple):
    """Slices at whole indices. The fields of its axis have an entry for each outer coordinate, and then one for w."""

    axis: Axis
    rows: Int[Array, "slices outer"]
    columns: Int[Array, "columns free"]
    log_mass: Float[Array, "slices columns"]
    values: Float[Array, "slices columns values"]  # those two, and then the channels

    @property
    def cells(self) -> Int[Array, "cells size"]:
        return side_by_side(self.rows[:, None], self.columns).reshape(self.log_mass.size, -1)


class _Pair(NamedTuple):
    """Two lattices that lie half a step apart."""

    axes: ModeAxes
    lattices: tuple[_Lattice, ...]
    log_integral: Array
    errors: Errors
    evaluations: Array


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Pair:
    """Lay pairs of lattices with ever smaller steps, until the two agree."""
    tol = np.minimum(tol, 1e-2)  # with wider steps than this takes, they could agree by chance
    domain, outer = target.domain, target.domain.outer
    is_cloud = not sizes.rows
    allowed = (0.8 if is_cloud else 0.5) * tol  # a fine grid adds its own error to the gap, and a cloud its square
    tails = tol / 10  # the share of the mass at which a flood ends
    # More slices in a round would cost more than low-discrepancy points, or be closer than the fine grid's rows.
    most = int(600 / np.sqrt(tol)) if is_cloud else sizes.rows**2
    most = min(most, 2**15, 2**18 // target.channels)  # for the memory's sake
    with Nodes(target, mesh) as nodes:
        modes = find_modes(nodes, is_rough=True)
        axes = ModeAxes.of(modes, outer)
        seeds = axes.from_grid(modes.points[modes.log_density >= modes.log_density.max() + np.log(tails)])
        axis = _first_axis(domain, modes, axes, tol)
        evaluations = modes.evaluations
        least_steps = np.append(np.zeros(outer), axis.step[outer:] / 2)  # the first columns nearly resolve any slice
        while True:
            shifted = [dataclasses.replace(axis, start=shift * axis.step) for shift in (-0.25, 0.25)]
            lattices, each = zip(*(_flood(nodes, axes, own, seeds, tails, most // 2) for own in shifted), strict=True)
            slices = sum(len(lattice.rows) for lattice in lattices)
            evaluations = evaluations + slices
            errors = Errors(*np.mean(each, axis=0))
            gap, lattices = _closest(domain, axes, lattices, allowed, is_cloud)
            if not gap > max(allowed, errors.rounding):  # more slices cannot mend rounding
                break

            shrinks = np.ones(domain.size, bool)  # with a fine grid the gap lies far in the tails, along any axis
            if is_cloud:
                shrinks[:outer] = _are_rough(lattices[0])
            affordable = (1.1 * slices / most) ** (1 / shrinks[:outer].sum())
            if affordable > 0.8:
                break
            # The log of the gap is about in proportion to the number of steps.
            factor = np.clip(np.log(gap) / np.log(allowed / 3), max(affordable, 0.5), 0.8)
            axis = dataclasses.replace(axis, step=np.maximum(factor**shrinks * axis.step, least_steps))
            seeds = np.vstack([seeds, _probes(lattices[0], count=256)[0]])
    log_sum = log_sum_exp(np.concatenate([lattice.log_mass.ravel() for lattice in lattices]), axis=0)
    return _Pair(axes, lattices, log_sum - np.log(2), errors._replace(budget=gap), evaluations)


def _first_axis(domain: Domain, modes: Modes, axes: ModeAxes, tol: Array) -> Axis:
    """Return steps that would serve for a Gaussian at the highest mode, and that do not step over the other modes.

    The axis has no ends, and so no size.
    """
    visible = 3.0  # deviations between slices, at which one of the lattices still meets a peak
    depth = -np.log(tol / 3)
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


def _are_rough(lattice: _Lattice) -> Bool[Array, " outer"]:
    """Flag the outer axes, but for those along which the root of the mass is far smoother than along the roughest."""
    root = _boxed(lattice.rows, np.sqrt(normalised(log_sum_exp(lattice.log_mass, axis=1))))
    roughness = np.array([np.sum(np.diff(np.pad(root, 3), 4, axis=k) ** 2) for k in range(root.ndim)])
    return ~(roughness < roughness.max() / 10)


def _boxed(indices: Int[Array, "count d"], values: Float[Array, " count *rest"]) -> Float[Array, "*box"]:
    """Put values at their indices in the least box that holds those, and zeros elsewhere."""
    box = np.zeros((*(np.ptp(indices, axis=0) + 1), *values.shape[1:]))
    box[tuple((indices - indices.min(axis=0)).T)] = values
    return box


def _flood(
    nodes: Nodes, axes: ModeAxes, axis: Axis, seeds: Float[Array, "seeds size"], tails: Array, most: int
) -> tuple[_Lattice, Errors]:
    """Take slices at the `seeds`, and then beside them, until what may lie beside the rest is the share `tails`."""
    domain = nodes.shared.domain
    columns = np.zeros((1, 0), int)
    if domain.free:
        first, last = axis.index(domain.w[[0, -1]] - axes.mode_w)[:, -1]
        columns = np.arange(math.floor(first), math.ceil(last))[:, None]

    new: Array = np.unique(np.rint(axis.index(seeds)).astype(int)[:, : domain.outer], axis=0)
    beside = np.full(len(new), np.inf)  # the log mass of the slice that each new one has come from
    waves: list[_Lattice] = []
    rows, log_mass, rounding, may_spread = new[:0], np.zeros(0), np.zeros(0), np.zeros(0, bool)
    while len(new) and len(rows) < most:
        wave, by_cell = _evaluate(nodes, axes, axis, new, columns)
        new_log_mass = log_sum_exp(wave.log_mass, axis=1)
        new_rounding = np.vecdot(np.exp(wave.log_mass - new_log_mass[:, None]), by_cell)
        # Where rounding has spoilt a tail, the density may rise again. It is not followed uphill.
        is_sound = (new_rounding < 0.5) | (new_log_mass < beside)
        waves.append(wave)
        rows = np.vstack([rows, new])
        log_mass = np.append(log_mass, new_log_mass)
        rounding = np.append(rounding, new_rounding)
        may_spread = np.append(may_spread, (new_log_mass > NOTHING) & is_sound)

        neighbours, bounds = _neighbours(rows, log_mass)
        source, move = _frontier(neighbours, may_spread[:, None] * bounds)
        left = bounds[source, move]
        is_wanted = np.cumsum(left[::-1])[::-1] > tails
        new = neighbours[source, move][is_wanted]
        beside = log_mass[source[is_wanted]]

    cells = np.vstack([wave.log_mass for wave in waves])
    values = np.vstack([wave.values for wave in waves])
    beyond = left.sum() + bounds.max(axis=1) @ ~may_spread
    errors = Errors(budget=0.0, rounding=normalised(log_mass) @ rounding, tails=beyond)
    return _Lattice(axis, rows, columns, cells, values), errors


def _neighbours(
    rows: Int[Array, "rows outer"], log_mass: Float[Array, " rows"]
) -> tuple[Int[Array, "rows moves outer"], Float[Array, "rows moves"]]:
    """Return the neighbours of each row, and the most that each may add to the mass, as a share of it."""
    outer = rows.shape[1]
    steps = np.eye(outer, dtype=int)
    neighbours = rows[:, None] + np.vstack([steps, -steps])
    ahead = _look_up(neighbours, rows, log_mass)
    behind = np.roll(ahead, outer, axis=1)
    # The log mass of a tail is concave, so a missing neighbour holds no more than a straight line gives it.
    falls = np.fmax(behind - log_mass[:, None], 0.0)
    return neighbours, np.isnan(ahead) * normalised(log_mass)[:, None] * np.exp(-falls)


def _frontier(neighbours: Int[Array, "rows moves outer"], bounds: Float[Array, "rows moves"]) -> tuple[Array, Array]:
    """Return a row and a move to each neighbour that may add mass, by its largest bound and from the largest down."""
    source, move = np.nonzero(bounds)
    order = np.argsort(-bounds[source, move], kind="stable")
    firsts = np.unique(neighbours[source, move][order], axis=0, return_index=True)[1]
    heaviest = order[np.sort(firsts)]
    return source[heaviest], move[heaviest]


def _evaluate(nodes: Nodes, axes: ModeAxes, axis: Axis, rows: Array, columns: Array) -> tuple[_Lattice, Array]:
    """Return some slices, and the rounding in each of their cells."""
    a = axis.value(side_by_side(rows[:, None], columns))
    points = axes.to_grid(a)
    found = nodes.rows(points[:, 0, : rows.shape[1]], points[..., -1])
    log_mass = found.smooth + np.log(axis.spacing(a)).sum(axis=-1)
    values = side_by_side(np.zeros(1), found.offset[..., None], found.channels)
    return _Lattice(axis, rows, columns, log_mass, values), found.rounding


def _look_up(wanted: Int[Array, "*count outer"], rows: Int[Array, "rows outer"], values: Array) -> Array:
    """Return the value at each row that is `wanted`, or NaN if it is not among the `rows`."""
    places = 2 ** (20 * np.arange(rows.shape[-1]))
    keys, asked = rows @ places, wanted @ places
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order][:-1], asked)]
    return np.where(keys[found] == asked, values[found], np.nan)


def _closest(
    domain: Domain, axes: ModeAxes, lattices: tuple[_Lattice, ...], allowed: Array, is_cloud: bool
) -> tuple[Array, tuple[_Lattice, ...]]:
    """Return the gap and the trimmed lattices, centred or not, whichever first has a gap that is `allowed`.

    A cloud needs fewer points if they are centred. But the means are a little rough, which shows at a tight tol.
    """
    found = []
    for is_centred in (is_cloud, not is_cloud) if domain.free else (False,):
        own = tuple(_trimmed(_centred(lattice) if is_centred else lattice, allowed / 500) for lattice in lattices)
        found.append((_gap(domain, axes, own), own))
        if not found[-1][0] > allowed:
            break
    return min(found, key=lambda pair: float(pair[0]))


def _centred(lattice: _Lattice) -> _Lattice:
    """Move each slice's columns to its mean of w, which on a curved ridge moves by several deviations in a step."""
    axis, count = lattice.axis, len(lattice.columns)
    w = axis.value(lattice.columns)[:, -1:]
    means = np.exp(lattice.log_mass - log_sum_exp(lattice.log_mass, axis=1)[:, None]) @ w
    wanted = axis.index(w + means[:, None])[..., -1] - lattice.columns[0]
    x = np.clip(wanted, 0, count - 1)
    log_spacing = np.log(axis.spacing(w)[:, -1])
    log_density = lattice.log_mass - log_spacing
    peaks = log_density.max(axis=1, keepdims=True)
    log_density = peaks + log_interpolate(below_peak(log_density - peaks), x)
    log_mass = np.where(x == wanted, log_density + log_spacing, NOTHING)
    indices, weights = even_stencil(x, count, order=6)
    values = np.zeros_like(lattice.values)
    for index, weight in zip(indices.T, weights.T, strict=True):  # term by term, to save memory
        values += weight.T[..., None] * lattice.values[np.arange(len(x))[:, None], index.T]
    values[..., _MEAN] = means
    return lattice._replace(log_mass=log_mass, values=values)


def _trimmed(lattice: _Lattice, share: Array) -> _Lattice:
    """Drop the columns at either end that hold less than this `share` of the mass."""
    first, last = np.searchsorted(np.cumsum(normalised(log_sum_exp(lattice.log_mass, axis=0))), [share, 1 - share])
    kept = slice(max(first - 1, 0), last + 2)
    log_mass, values = lattice.log_mass[:, kept], lattice.values[:, kept].copy()
    return lattice._replace(columns=lattice.columns[kept], log_mass=log_mass, values=values)


def _gap(domain: Domain, axes: ModeAxes, lattices: tuple[_Lattice, ...], levels: int = 64) -> Array:
    """Return the largest gap between the two lattices' cdfs of any coordinate, from the same points.

    A wave that is too short for a lattice shows in the gap as its mirror image in an axis. So the cdfs along the mirror
    images of the outer coordinates are compared too.
    """
    mirrors = np.array([(1, *signs) for signs in itertools.product((1, -1), repeat=domain.outer - 1)])
    directions = (mirrors[:, None] * axes.rotation).reshape(-1, domain.outer)
    a, volumes = _probes(lattices[0])
    clouds = []
    for lattice in lattices:
        shifts = lattice.values[..., _MEAN, None] + lattice.values[..., _OFFSET, None]
        density, shift = _interpolant(lattice._replace(values=shifts))(a)
        inner = domain.split(domain.shift(axes.to_grid(a), shift[:, 0]))[1]
        clouds.append(Cloud(np.hstack([domain.split(a)[0] @ directions.T, inner]), volumes * density))

    # Each step of a cdf is a ramp between two quantiles, so that single points do not show.
    cdfs = np.zeros((len(clouds), clouds[0].nodes.shape[1], levels))
    for k, first in enumerate(clouds[0].nodes.T):
        knots = np.quantile(first, np.linspace(0, 1, levels), method="inverted_cdf", weights=clouds[0].mass)
        for cdf, (nodes, mass) in zip(cdfs, clouds, strict=True):
            shares, cells = np.modf(np.interp(nodes[:, k], knots, np.arange(levels)))
            whole, beyond = (np.bincount(cells.astype(int), own, levels) for own in (mass, shares * mass))
            cdf[k] = (np.cumsum(whole) - beyond) / mass.sum()
    return np.abs(cdfs[0] - cdfs[1]).max()


def _probes(lattice: _Lattice, count: int = 4096) -> tuple[Float[Array, "count size"], Float[Array, " count"]]:
    """Return low-discrepancy points along the axes, and the volume that each stands for."""
    tempering = 0.6  # cells are picked by this power of their mass, since most of the error can lie in the tails
    cells = lattice.cells
    order = np.lexsort(cells.T)
    shares = normalised(tempering * lattice.log_mass.ravel()[order])
    uniform = lattice_points(1 + cells.shape[1], np.arange(count), 0)
    picked = np.searchsorted(np.cumsum(shares)[:-1], uniform[:, 0])
    a = lattice.axis.value(cells[order[picked]] + uniform[:, 1:] - 0.5)
    return a, lattice.axis.spacing(a).prod(axis=1) / shares[picked]


def _roots(lattice: _Lattice) -> tuple[Float[Array, "slices columns 1+values"], Float[Array, "1+size values"]]:
    """Return what is interpolated, and the coefficients of a linear trend in the values.

    That is the root of the mass, alone and times what the trend leaves of each value. Both vanish beyond the flood.
    """
    root = np.sqrt(normalised(lattice.log_mass.ravel()))[:, None]
    terms = root * side_by_side(np.ones(1), lattice.axis.value(lattice.cells))
    values = root * lattice.values.reshape(len(root), -1)
    trend = np.linalg.lstsq(terms, values)[0]
    return np.hstack([root, values - terms @ trend]).reshape(*lattice.log_mass.shape, -1), trend


def _sinc(x: Float[Array, " points"], knots: Int[Array, " knots"]) -> Float[Array, "knots points"]:
    first, last = int(knots.min()), int(knots.max())
    return np.sinc(np.asarray(x) - np.arange(first, last + 1, dtype=x.dtype)[:, None])[knots - first]


def _interpolant(lattice: _Lattice) -> Callable[[Float[Array, "count size"]], tuple[Array, Array]]:
    """Return a function that gives the density and the values at some points along the axes."""
    roots, trend = _roots(lattice)
    # Single precision halves the time, and is still far finer than any lattice. Rounding keeps out slow denormals.
    roots = roots.round(12).astype(np.float32)

    def roots_at(x: Float[Array, "count size"]) -> Float[Array, "count 1+values"]:
        weights = math.prod(map(_sinc, x.T, lattice.rows.T))
        rows = np.tensordot(weights, roots, (0, 0))
        if lattice.columns.size:
            rows = np.matmul(_sinc(x[:, -1], lattice.columns[:, 0]).T[:, None], rows)
        return rows[:, 0]

    def at(a: Float[Array, "count size"]) -> tuple[Float[Array, " count"], Float[Array, "count values"]]:
        indices = lattice.axis.index(a).astype(np.float32)
        blocks = np.array_split(indices, math.ceil(len(a) / 256))  # a few at a time stay in the cache
        found = np.vstack([roots_at(block) for block in blocks], dtype=float)
        root, rest = found[:, :1], found[:, 1:]
        values = side_by_side(np.ones(1), a) @ trend + rest * root / (root**2 + TINY)
        return root[:, 0] ** 2 / lattice.axis.spacing(a).prod(axis=1), values

    return at


def _on_grid(lattice: _Lattice, a: list[Array]) -> Float[Array, " 1+values *cells"]:
    """Return the density, and then the values times it, on the product of some points along each axis."""
    roots, trend = _roots(lattice)
    cells = lattice.cells
    corner = cells.min(axis=0)
    box = _boxed(cells, roots.reshape(len(cells), -1))
    for k, points in enumerate(a):
        weights = _sinc(lattice.axis.index(points[:, None])[:, k], corner[k] + np.arange(len(box)))
        box = np.tensordot(box, weights / np.sqrt(lattice.axis.spacing(points[:, None])[:, k]), (0, 0))
    level, *slopes = trend.reshape(*trend.shape, *(1,) * len(a))
    # In place, since a fine grid's time goes to fresh memory.
    along_trend = sum(map(np.multiply, slopes, np.ix_(*a)), level)
    along_trend *= box[0]
    box[1:] += along_trend
    box[1:] *= box[0]
    box[0] **= 2
    return box


def fill(target: Target, tol: Array, sizes: Sizes, pair: _Pair) -> Filled:
    """Fill a fine grid over the plane of two outer coordinates."""
    axes = pair.axes
    a = np.vstack([lattice.axis.value(lattice.cells) for lattice in pair.lattices])
    lower, upper = a.min(axis=0), a.max(axis=0)
    # The cells thin out only slowly along a long ridge, or no rule could keep them far enough apart.
    scales = np.maximum((upper - lower) / 8, OUTER_SCALE)
    extents = lower, upper, np.zeros_like(lower), scales
    along = tuple(map(Axis.between, *extents, (sizes.rows, sizes.rows, sizes.columns)))
    points = [axis.points for axis in along]
    both, second = (_on_grid(own._replace(values=own.values[..., _OFFSET + 1 :]), points) for own in pair.lattices)
    both += second
    both[0] += TINY
    both[1:] /= both[0]
    density, channels = np.split(both.reshape(len(both), sizes.rows, sizes.rows, -1), [1])

    # A derivative interpolates across the whole grid, so the offset must be smooth where there is no mass too.
    knots = 25
    between = even_stencil(np.linspace(0, knots - 1, sizes.rows), knots, order=8).matrix(knots)
    coarse = row_coordinates(tuple(map(Axis.between, *extents, (knots, knots))))
    with Nodes(target) as nodes:
        offset = between @ nodes.offsets(axes.outer(coarse)) @ between.T

    means = _means_of_w(pair.lattices, points[:2])
    ridge = axes.ridge(row_coordinates(along[:2]))
    grid = Grid(along, axes.origin, axes.rotation, ridge + (offset + means)[..., None])
    log_density = np.log(density[0]) + (pair.log_integral - np.log(2))
    return Filled(grid, log_density, channels, offset, pair.errors, pair.evaluations)


def _means_of_w(lattices: tuple[_Lattice, ...], a: list[Array]) -> Float[Array, "rows rows"]:
    """Interpolate the means that the columns follow, on the lattices of the two outer coordinates alone."""
    by_row = np.zeros((2, *map(len, a)))
    for axis, rows, _, log_mass, values in lattices:
        plane = _Lattice(
            axis=dataclasses.replace(axis, start=axis.start[:2], step=axis.step[:2]),
            rows=rows,
            columns=np.zeros((1, 0), int),
            log_mass=log_sum_exp(log_mass, axis=1)[:, None],
            values=values[:, :1, _MEAN, None],
        )
        by_row += _on_grid(plane, a)
    density, weighted = by_row
    faint = 1e-9 * density.max()  # below this density, the means are noise and fade to zero
    return weighted / (density + faint)


def scatter(target: Target, tol: Array, sizes: Sizes, pair: _Pair) -> Scattered:
    """Weight low-discrepancy points by the density, where a fine grid would be too large."""
    # The points and the rule share what the lattices leave of tol. Those three errors add as squares.
    gap, rounding, tails, _ = pair.errors
    least = 0.4 * max(tol, rounding)  # what the widest gap that is allowed leaves
    left = np.sqrt(np.fmax(max(tol - tails - rounding, 0.0) ** 2 - gap**2, least**2))
    for_rule, for_points = left / 2, left * np.sqrt(3) / 2
    axis, size = pair.lattices[0].axis, target.domain.size
    corner, table = _table_of_masses(pair.lattices)
    first_at, second_at = map(_interpolant, pair.lattices)

    def evaluate(logits: Float[Array, "count size"]) -> Evaluated:
        """Return the density of the logits of a point's cdfs under the table, which are nearly standard logistic."""
        uniform = logistic(logits)
        x, offered = invert_table(table, uniform)
        a = axis.value(corner + x)
        one, first = first_at(a)
        other, second = second_at(a)
        values = (one[:, None] * first + other[:, None] * second) / (one + other + TINY)[:, None]
        u = target.domain.shift(pair.axes.to_grid(a), values[:, _MEAN] + values[:, _OFFSET])
        volumes = (axis.spacing(a) * uniform * (1 - uniform)).prod(axis=1) / offered
        is_inside = (offered > 0) & np.isfinite(target.log_fold(u))
        log_density = np.where(is_inside, np.log((one + other) * volumes + TINY), NOTHING)
        return Evaluated(log_density, np.hstack([u, values[:, _OFFSET:]]), 0)

    proposal = Proposal(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
    sample = draw_sample(evaluate, proposal, for_points, MOST_POINTS, lambda _, values: values[:, :size])
    cloud = Cloud(sample.points, sample.weights)
    offset, channels = sample.values[:, size], sample.values[:, size + 1 :]
    rule, thinning = thin_cloud(cloud, for_rule, sizes.nodes)
    errors = pair.errors._replace(budget=np.sqrt(gap**2 + sample.error**2 + thinning**2))
    return Scattered(cloud, channels.T, offset, pair.log_integral, rule, errors, pair.evaluations)


def _table_of_masses(lattices: tuple[_Lattice, ...]) -> tuple[Int[Array, " size"], Float[Array, "*box"]]:
    """Return the first index of a table with a border of zeros, and the masses on the first lattice's cells in it.

    Each of the second lattice's masses is shared among the cells around it.
    """
    cells = np.vstack([lattice.cells for lattice in lattices])
    corner = cells.min(axis=0) - 1
    first, second = np.zeros((2, *(cells.max(axis=0) + 3 - corner)))
    for table, lattice in zip((first, second), lattices, strict=True):
        table[tuple((lattice.cells - corner).T)] = normalised(lattice.log_mass.ravel())
    for k in range(second.ndim):
        second = (second + np.roll(second, 1, axis=k)) / 2
    return corner, first + second
