"""Kriging of each target from a few sites, whose choice depends on no other target.

Space is cut into cells about as wide as the distance to a target's neighbours, so they are large inside a gap. The
targets in a cell share its sites: those nearest to its centre, and those nearest to a spiral of probes around it. A
probe in a gap finds the gap's rim, on every side.

Cells overlap, and a target is a weighted mean over those that hold it. Every weight is continuous in the target, so a
map has no steps.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import ndtri

from ...covariance.points import sizes_of
from ...covariance.terms import Addend, Correlation
from ...runtime.arrays import TINY, Array, frozen, has_tracer, pick, totals, with_axes, xp
from ...runtime.host import on_host
from ...runtime.mapping import map_chunks
from ...runtime.sequences import even_sequence
from ...runtime.threads import usable_cores
from ...runtime.tracing import branch
from .. import geometry
from ..design import Design, Targets
from ..local import EARLIER, Drawing, Parameters, drawing_order, entries, factorise_locally
from ..pattern import Frame, Frames, Guide, Pattern, frames_of, needs_guide, neighbours_of
from .blocks import Block, Places

_STEP = 1e-8  # of the sites' extent, for the slopes of the cells' weights
_MOST_CELLS = 4  # of one target; any others have next to no weight
_CHECKED = 2**13  # targets at a time
_SMALLEST = 1e-13  # side, as a share of the sites' extent


class _KrigingBlocks(NamedTuple):
    """Blocks of targets, each within one cell."""

    members: Int[np.ndarray, "blocks members"]  # padded with -1
    sites: Int[Array, "blocks width"]
    slots: Int[np.ndarray, "m most_cells"]  # where each target is among all the members


class NearestTargets(NamedTuple):
    targets: Targets
    blocks: _KrigingBlocks
    shares: Float[Array, "m most_cells"]  # of each target's cells
    same_place: Int[Array, " m"]  # or -1
    place: Int[Array, " n"]
    drawing: Drawing | None
    weights: Float[Array, "k m"] | None = None  # if their weighted means are wanted

    @property
    def regressors(self) -> Array:
        return self.targets.regressors if self.weights is None else self.weights @ self.targets.regressors

    @property
    def error(self) -> float:
        return 0.0

    def coincident(self, rows: Bool[Array, " n"]) -> Int[Array, " m"]:
        """Return the row at each target's place. A fit has at most one row without noise there."""
        count = len(self.place)
        by_place = totals(self.place, rows * (1.0 + np.arange(count)), count).astype(int) - 1
        return xp.where(self.same_place >= 0, entries(by_place, self.same_place), -1)


class Effects(NamedTuple):
    """What some columns of values say of the weights of the knots' columns, which are the loadings plus `common`."""

    common: Float[Array, " rank"]
    mean: Float[Array, "rank columns"]
    root: Float[Array, "rank rank"]  # of their covariance


class Simple(NamedTuple):
    """The result of simple kriging, which takes a mean of zero."""

    values: Float[Array, "m columns"]
    variance: Float[Array, " m"]
    root: Float[
        Array, "m rank"
    ]  # of the knots' part in the errors' covariance; it has no columns unless that is wanted


def krige_simply(
    parameters: Parameters,
    effects: Effects,
    places: Places,
    located: NearestTargets,
    values: Float[Array, "places columns"],
) -> Simple:
    """Blend the cells' estimates. Their mean variance is no less than that of the blend."""
    blocks = located.blocks

    def gather(chosen: np.ndarray) -> tuple[Block, Array]:
        table = pick(blocks.sites, chosen)
        targets = entries(located.targets.points, pick(blocks.members, chosen))
        return Block(places.sites.at(table), entries(values, table)), targets

    def blend(by_block: Array) -> Array:
        by_slot = by_block.reshape(blocks.members.size, *by_block.shape[2:])
        pairs = zip(located.shares.T, blocks.slots.T, strict=True)
        return xp.asarray(sum(with_axes(weight, by_slot.ndim - 1) * pick(by_slot, slot) for weight, slot in pairs))

    in_cell = _krige_singly if located.drawing is None else _krige_cell
    found = map_chunks(in_cell, (parameters, effects), gather, len(blocks.sites), order=blocks.sites.shape[1])
    return Simple(*map(blend, found))


def _krige_cell(given: tuple[Parameters, Effects], cell: tuple[Block, Float[Array, "members dimension"]]) -> Simple:
    """Krige each target's difference from the anchor. What that misses of the knots' columns takes their effects."""
    (parameters, effects), ((sites, values), targets) = given, cell
    local, addend = factorise_locally(parameters, sites), parameters.correlation.addend
    parameters = parameters if addend is None else _of_addend(parameters, addend)
    at_targets = parameters.explain(targets)
    anchor, (loadings, offsets), shape = local.anchor, local.explained, (len(values), len(targets))
    # As in a local factor, a branch lets XLA vectorise the kernel.
    cross = branch(xp.any(sites.present), lambda: parameters.between(sites.points, targets), lambda: np.zeros(shape))
    gaps = at_targets.loadings - pick(loadings, anchor)
    with_gaps = cross - local.to_anchor[:, None] + (at_targets.offsets - pick(offsets, anchor)) - loadings @ gaps.T
    white = local.whiten_beside_knots(effects.common, xp.hstack([with_gaps, values]))
    of_knots, links, scores = xp.split(white, np.cumsum([gaps.shape[1], len(targets)]), axis=1)
    variance = local.to_anchor[anchor] - 2 * cross[anchor] - xp.sum(gaps**2, axis=1) - xp.sum(links**2, axis=0)
    missed = gaps - links.T @ of_knots
    if addend is not None:  # its own K - 1 is not zero, and no intercept absorbs its part in the knots' level
        assert parameters.knots is not None
        variance, missed = (
            variance + addend.share(parameters.outer) - 1,
            missed + parameters.knots.common - effects.common,
        )
    root = missed @ effects.root
    variance = xp.maximum(variance, local.floor) + xp.sum(root**2, axis=1)
    return Simple(values[anchor] + links.T @ scores + missed @ effects.mean, variance, root)


def _of_addend(parameters: Parameters, addend: Addend) -> Parameters:
    """Return the parameters that link one part of a sum to the sites and the knots."""
    knots = parameters.knots
    assert knots is not None
    deviations = knots.groups.deviations * addend.holds(knots.groups.distances)
    groups = dataclasses.replace(knots.groups, deviations=deviations, correlation=addend)
    return dataclasses.replace(parameters, correlation=addend, knots=dataclasses.replace(knots, groups=groups))


def _krige_singly(given: tuple[Parameters, Effects], cell: tuple[Block, Array]) -> Simple:
    found = _krige_cell(given, cell)
    return found._replace(root=found.root[:, :0])


class _Asked(NamedTuple):
    """All that the choice of cells depends on."""

    sites: Float[Array, "places dimension"]
    unit: Float[Array, " dimension"]
    targets: Float[Array, "m dimension"]
    guide: Guide | None
    groups: Int[Array, "groups 2"] | None


def locate_targets(
    design: Design,
    correlation: Correlation,
    places: Places,
    pattern: Pattern,
    targets: Targets,
    guide: Guide,
    joint: bool,
) -> NearestTargets:
    count, width, drawing = len(targets.points), pattern.blocks.shape[1], None
    asked = frozen(_Asked(places.points, design.placement.unit, targets.points, None, pattern.groups))
    is_traced = has_tracer(places.points, targets.points)
    few_targets = 1000  # under a traced guide each takes factorisations of its own, so more than these go without one
    can_follow = is_traced or not has_tracer(guide) or (count <= few_targets and not joint)
    if needs_guide(correlation, guide.noise is not None) and can_follow:
        asked = asked._replace(guide=frozen(guide))
    if joint and correlation.addend:
        raise ValueError(
            "With neighbours, or many rows merged at few sites, a term has no joint draws, averages or covariances, "
            "only a distribution at each site. Average its means, or fit fewer rows without neighbours."
        )
    if is_traced and joint:
        raise ValueError(
            "With neighbours, or many rows merged at few sites, joint draws, averages and covariances need concrete "
            "sites to put in order. Close over the model and the new sites, and do not pass them through jit, "
            "vmap or grad."
        )
    if is_traced or has_tracer(asked):
        sites, stepped, nearest = _on_the_host(correlation, width, asked)
        change = (targets.points - asked.targets).T[..., None]  # zero, but for its derivative
        weights: Array = stepped[0] + xp.sum(change * (stepped[1:] - stepped[0]), axis=0) / _STEP
        slots = np.arange(count * _MOST_CELLS)
        blocks = _KrigingBlocks(slots[:, None] // _MOST_CELLS, sites.reshape(-1, width), slots.reshape(-1, _MOST_CELLS))
    else:
        known, unit, wanted, guide, groups = jax.tree.map(np.asarray, asked)
        frames = frames_of(correlation, unit, known, guide, groups)
        cells = _cells_of(known, wanted, frames, width)
        blocks, weights, nearest = _kriging_blocks(cells), cells.weights, cells.nearest
        if joint:
            order = drawing_order(wanted, frames, _drawing_groups(cells))
            cell = cells.cell[order, 0]
            drawing = Drawing(cells.sites[cell[:, EARLIER]], order, cell != cell[:, EARLIER, None])
    apart = sizes_of(design.metrics, list((pick(places.points, nearest) - targets.points).T))
    same = (apart <= design.resolution[:, None]).all(axis=0)
    return NearestTargets(targets, blocks, weights, xp.where(same, nearest, -1), places.place, drawing)


def _on_the_host(correlation: Correlation, width: int, asked: _Asked) -> tuple[Array, Array, Array]:
    """Find, once the values are known, the sites and the weights of each target's cells, and its nearest site.

    The weights come at the target and then a step away along each axis, for their derivatives.
    """
    count, dimension = asked.targets.shape

    def search(asked: _Asked) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        known, unit, wanted, guide, groups = jax.tree.map(np.asarray, asked)
        frames = frames_of(correlation, unit, known, guide, groups)
        moved = wanted + _STEP * np.eye(dimension + 1, dimension, -1)[:, None]
        cells = _cells_of(known, moved.reshape(-1, dimension), frames, width)
        cell, weights = (part.reshape(dimension + 1, count, _MOST_CELLS) for part in (cells.cell, cells.weights))
        # The moved targets may list the same cells in another order.
        weights = np.sum(weights[:, :, None] * (cell[:, :, None] == cell[0, ..., None]), axis=-1)
        weights = weights / weights.sum(axis=-1, keepdims=True).clip(TINY)
        sites = np.where(cell[0, ..., None] < 0, -1, cells.sites[cell[0]])
        return sites, weights, cells.nearest[:count]

    like = (
        np.zeros((count, _MOST_CELLS, width), np.int32),
        np.zeros((dimension + 1, count, _MOST_CELLS)),
        np.zeros(count, int),
    )
    return on_host(search, asked, like)


class _Cells(NamedTuple):
    cell: Int[np.ndarray, "m most_cells"]  # of each target, the heaviest first; padded with -1
    weights: Float[np.ndarray, "m most_cells"]
    sides: Float[np.ndarray, " cells"]
    sites: Int[np.ndarray, "cells width"]  # padded with -1
    nearest: Int[np.ndarray, " m"]  # site


class _Search(NamedTuple):
    """The search in one frame, with what it has found for the targets."""

    frame: Frame
    tree: KDTree
    targets: Float[np.ndarray, "m axes"]
    distances: Float[np.ndarray, "m ranks"]  # to the neighbours of a few ranks
    nearest: Int[np.ndarray, " m"]

    @staticmethod
    def of(frame: Frame, sites: np.ndarray, targets: np.ndarray, ranks: np.ndarray) -> "_Search":
        tree, mapped = KDTree(frame.of_sites(sites)), frame.of_targets(targets)
        distances, found = tree.query(mapped, ranks, workers=usable_cores())
        return _Search(frame, tree, mapped, distances, found[:, 0])


class _Members(NamedTuple):
    """Pairs of a target and one of its cells."""

    target: Int[np.ndarray, " pairs"]
    cell: Int[np.ndarray, " pairs"]
    weight: Float[np.ndarray, " pairs"]


def _cells_of(sites: Float[np.ndarray, "n d"], targets: Float[np.ndarray, "m d"], frames: Frames, width: int) -> _Cells:
    """Go from large cells to small ones. Each takes what it suits of a target's weight, and passes the rest on."""
    farthest = 1e6  # of a target, in the sites' extents
    targets = np.nan_to_num(targets, posinf=0.0, neginf=0.0).clip(-farthest, farthest)
    ranks = np.minimum([1, -(-neighbours_of(width) // 3), neighbours_of(width)], len(sites))
    searches = [_Search.of(frame, sites, targets, ranks) for frame in frames.each]
    least_side = 1.3 * np.pi / 3  # times the neighbours' reach; irrational, so that no grid falls on a threshold
    doublings = np.log2(np.maximum(least_side * searches[0].distances[:, -1], _SMALLEST))
    mapped, to_points = frames.for_cells.of_targets(targets), np.linalg.pinv(frames.for_cells.matrix)

    left, sides, tables = np.ones(len(targets)), [np.zeros(0)], [np.zeros((0, width), np.int32)]
    found = [_Members(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    level = np.inf
    between_sides = 0.3  # of a doubling of that reach, over which the larger cells take over
    overlap = 0.5  # a cell's weight ends where it is this share of the heaviest's; the less, the more they overlap
    most_halvings = 40  # of a cell that does not suit; by then it is a point
    while left.any():
        level = min(level - 1, np.ceil(doublings[left > 0].max()))
        waiting, side = np.flatnonzero((left > 0) & (doublings > level - 1)), 2.0**level
        corners, weights = geometry.simplex_corners(mapped[waiting] / side, overlap)
        own, corner = np.nonzero(weights)
        target, (first, cell) = waiting[own], geometry.distinct(corners[own, corner])
        centres = side * geometry.corner_positions(corners[own, corner][first])
        table = _sites_around(searches, centres, to_points, side, width)

        suits = np.min([_suitability(search, table, cell, target, ranks[:2]) for search in searches], axis=0)
        suits = np.where(doublings[target] - level >= most_halvings, 1.0, suits)
        taken = weights[own, corner] * suits * np.minimum((doublings[target] - level + 1) / between_sides, 1.0)
        found.append(_Members(target, sum(map(len, sides)) + cell, left[target] * taken))
        left[waiting] *= np.bincount(own, weights[own, corner] - taken)
        sides.append(np.full(len(table), side))
        tables.append(table)
    members = _Members(*map(np.concatenate, zip(*found, strict=True)))
    return _Cells(*_heaviest(members, len(targets)), np.concatenate(sides), np.concatenate(tables), searches[0].nearest)


def _heaviest(members: _Members, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep each target's heaviest cells. They lose the weight of the next one, which can then join without a jump."""
    order = np.lexsort((-members.weight, members.target))
    target = members.target[order]
    rank = geometry.position_in_run(target)
    kept = rank <= _MOST_CELLS
    cells, weights = np.full((count, _MOST_CELLS + 1), -1), np.zeros((count, _MOST_CELLS + 1))
    cells[target[kept], rank[kept]] = members.cell[order[kept]]
    weights[target[kept], rank[kept]] = members.weight[order[kept]]
    weights = weights[:, :-1] - weights[:, -1:] + TINY * np.eye(_MOST_CELLS)[0]
    return np.where(weights > 0, cells[:, :-1], -1), weights / weights.sum(axis=1, keepdims=True)


def _sites_around(
    searches: list[_Search], centres: Float[np.ndarray, "cells axes"], to_points: np.ndarray, side: float, width: int
) -> Int[np.ndarray, "cells width"]:
    count, found = width // 2, []
    directions = ndtri(even_sequence(count, centres.shape[1]))
    directions /= np.sqrt((directions**2).sum(axis=1, keepdims=True))
    innermost, outermost = 0.35, 3.0  # the probes' radii, in sides; they also reach across all the sites
    inner, outer = innermost * side, max(outermost * side, 1.0)
    crowding = 2  # most probes are near: their log radii grow as this power
    spiral = (inner * (outer / inner) ** np.linspace(0, 1, count) ** crowding)[:, None] * directions

    def nearest(search: _Search, mapped: np.ndarray, count: int) -> np.ndarray:
        return geometry.nearest(search.tree, search.frame.of_targets(mapped @ to_points), count)

    for start in range(0, len(centres), _CHECKED):
        centre = centres[start : start + _CHECKED]
        probed = [
            nearest(own, centre[:, None] + spiral[k :: len(searches)], 1)[..., 0] for k, own in enumerate(searches)
        ]
        near = geometry.in_turn([nearest(own, centre, width) for own in searches])
        found.append(geometry.first_distinct(np.hstack([near[:, :count], *probed, near[:, count:]]), width))
    return np.concatenate(found)


def _suitability(
    search: _Search, table: np.ndarray, cell: np.ndarray, target: np.ndarray, ranks: np.ndarray
) -> Float[np.ndarray, " pairs"]:
    """Return one where a cell's sites of these `ranks` are nearly as near as the target's own, and zero where far."""
    suits, sites = [], search.tree.data
    nearly, too_far = 1.15, 1.45  # times as far as the target's own
    for start in range(0, len(target), _CHECKED):
        rows, own = table[cell[start : start + _CHECKED]], target[start : start + _CHECKED]
        squared = np.where(rows < 0, np.inf, 0.0)
        for k in range(sites.shape[1]):
            squared += (sites[:, k][rows] - search.targets[own, k, None]) ** 2
        in_cell = np.sqrt(np.sort(squared, axis=1)[:, ranks - 1])
        ratio = (in_cell / (search.distances[own, : len(ranks)] + _SMALLEST)).max(axis=1)
        suits.append(np.clip((too_far - ratio) / (too_far - nearly), 0.0, 1.0))
    return np.concatenate(suits)


def _kriging_blocks(cells: _Cells) -> _KrigingBlocks:
    target, rank = np.nonzero(cells.cell >= 0)
    order = np.argsort(cells.cell[target, rank], kind="stable")
    target, rank = target[order], rank[order]
    cell = cells.cell[target, rank]
    counts = np.bincount(cell)
    block_sizes = 8, 32, 96  # targets that may share a factorisation
    factor_cost = 40  # in targets
    size = min(block_sizes, key=lambda size: np.ceil(counts / size).sum() * (factor_cost + size))
    position = geometry.position_in_run(cell) % size
    block = np.cumsum(position == 0) - 1
    members, slots = np.full((block.max(initial=0) + 1, size), -1), np.zeros(cells.cell.shape, int)
    members[block, position], slots[target, rank] = target, size * block + position
    sites = cells.sites[cell[position == 0]] if len(cell) else np.zeros((1, cells.sites.shape[1]), np.int32)
    return _KrigingBlocks(members, sites, slots)


def _drawing_groups(cells: _Cells) -> list[np.ndarray]:
    """Group the targets by their heaviest cell. Large cells come first."""
    cell = cells.cell[:, 0]
    order = np.lexsort((cell, -cells.sides[cell]))
    return np.split(order, np.flatnonzero(np.diff(cell[order])) + 1)
