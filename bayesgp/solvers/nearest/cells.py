"""This module chooses the sites that a target is kriged from. The choice depends on no other target.

Space is cut into cells about as wide as the distance to a target's neighbours, so they are large inside a gap. The
targets in a cell share its sites: those nearest to its centre, and those nearest to a spiral of probes around it. A
probe in a gap finds the gap's rim, on every side.

Cells overlap, and a target is a weighted mean over those that hold it. Every weight is continuous in the target, so a
map has no steps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import ndtri

from ...runtime.arrays import TINY, Array
from ...runtime.sequences import even_sequence
from ...runtime.threads import usable_cores
from .. import ordering, simplices
from ..frames import Frame, Frames
from ..pattern import neighbours_of

MOST_CELLS = 4  # of one target; any others have next to no weight

_SIDE = 1.3 * np.pi / 3  # times the neighbours' reach, at least; irrational, so that no grid falls on a threshold
_BETWEEN_SIDES = 0.3  # of a doubling of that reach, over which the larger cells take over
_OVERLAP = 0.5  # a cell's weight ends where it is this share of the heaviest's; the less, the more they overlap
_INNERMOST, _OUTERMOST = 0.35, 3.0  # the probes' radii, in sides; they also reach across all the sites
_CROWDING = 2  # most probes are near: their log radii grow as this power
# A cell suits a target fully if its sites are at most _NEARLY times as far as the target's own nearest, and not at all
# beyond _TOO_FAR times.
_NEARLY, _TOO_FAR = 1.15, 1.45
_MOST_HALVINGS = 40  # of a cell that does not suit; by then it is a point
_BLOCK_SIZES, _FACTOR_COST = (8, 32, 96), 40  # targets that may share a factorisation, which costs as much as these
_CHECKED = 2**13  # targets at a time
_SMALLEST, _FARTHEST = 1e-13, 1e6  # a side and a target, as shares of the sites' extent


class Cells(NamedTuple):
    cell: Int[np.ndarray, "m MOST_CELLS"]  # of each target, the heaviest first; padded with -1
    weights: Float[np.ndarray, "m MOST_CELLS"]
    sides: Float[np.ndarray, " cells"]
    sites: Int[np.ndarray, "cells width"]  # padded with -1
    nearest: Int[np.ndarray, " m"]  # site


class _Search(NamedTuple):
    """This is the search in one frame, with what it has found for the targets."""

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
    """These are pairs of a target and one of its cells."""

    target: Int[np.ndarray, " pairs"]
    cell: Int[np.ndarray, " pairs"]
    weight: Float[np.ndarray, " pairs"]


def cells_of(sites: Float[np.ndarray, "n d"], targets: Float[np.ndarray, "m d"], frames: Frames, width: int) -> Cells:
    """Go from large cells to small ones. Each takes what it suits of a target's weight, and passes the rest on."""
    targets = np.nan_to_num(targets, posinf=0.0, neginf=0.0).clip(-_FARTHEST, _FARTHEST)
    ranks = np.minimum([1, -(-neighbours_of(width) // 3), neighbours_of(width)], len(sites))
    searches = [_Search.of(frame, sites, targets, ranks) for frame in frames.each]
    doublings = np.log2(np.maximum(_SIDE * searches[0].distances[:, -1], _SMALLEST))
    mapped, to_points = frames.for_cells.of_targets(targets), np.linalg.pinv(frames.for_cells.matrix)

    left, sides, tables = np.ones(len(targets)), [np.zeros(0)], [np.zeros((0, width), np.int32)]
    found = [_Members(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    level = np.inf
    while left.any():
        level = min(level - 1, np.ceil(doublings[left > 0].max()))
        waiting, side = np.flatnonzero((left > 0) & (doublings > level - 1)), 2.0**level
        corners, weights = simplices.around(mapped[waiting] / side, _OVERLAP)
        own, corner = np.nonzero(weights)
        target, (first, cell) = waiting[own], ordering.distinct(corners[own, corner])
        centres = side * simplices.position(corners[own, corner][first])
        table = _sites_around(searches, centres, to_points, side, width)

        suits = np.min([_suitability(search, table, cell, target, ranks[:2]) for search in searches], axis=0)
        suits = np.where(doublings[target] - level >= _MOST_HALVINGS, 1.0, suits)
        taken = weights[own, corner] * suits * np.minimum((doublings[target] - level + 1) / _BETWEEN_SIDES, 1.0)
        found.append(_Members(target, sum(map(len, sides)) + cell, left[target] * taken))
        left[waiting] *= np.bincount(own, weights[own, corner] - taken)
        sides.append(np.full(len(table), side))
        tables.append(table)
    members = _Members(*map(np.concatenate, zip(*found, strict=True)))
    return Cells(*_heaviest(members, len(targets)), np.concatenate(sides), np.concatenate(tables), searches[0].nearest)


def _heaviest(members: _Members, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep each target's heaviest cells. They lose the weight of the next one, which can then join without a jump."""
    order = np.lexsort((-members.weight, members.target))
    target = members.target[order]
    rank = ordering.position_in_run(target)
    kept = rank <= MOST_CELLS
    cells, weights = np.full((count, MOST_CELLS + 1), -1), np.zeros((count, MOST_CELLS + 1))
    cells[target[kept], rank[kept]] = members.cell[order[kept]]
    weights[target[kept], rank[kept]] = members.weight[order[kept]]
    weights = weights[:, :-1] - weights[:, -1:] + TINY * np.eye(MOST_CELLS)[0]
    return np.where(weights > 0, cells[:, :-1], -1), weights / weights.sum(axis=1, keepdims=True)


def _sites_around(
    searches: list[_Search], centres: Float[np.ndarray, "cells axes"], to_points: np.ndarray, side: float, width: int
) -> Int[np.ndarray, "cells width"]:
    count, found = width // 2, []
    directions = ndtri(even_sequence(count, centres.shape[1]))
    directions /= np.sqrt((directions**2).sum(axis=1, keepdims=True))
    inner, outer = _INNERMOST * side, max(_OUTERMOST * side, 1.0)
    spiral = (inner * (outer / inner) ** np.linspace(0, 1, count) ** _CROWDING)[:, None] * directions

    def nearest(search: _Search, mapped: np.ndarray, count: int) -> np.ndarray:
        return ordering.nearest(search.tree, search.frame.of_targets(mapped @ to_points), count)

    for start in range(0, len(centres), _CHECKED):
        centre = centres[start : start + _CHECKED]
        probed = [
            nearest(own, centre[:, None] + spiral[k :: len(searches)], 1)[..., 0] for k, own in enumerate(searches)
        ]
        near = ordering.in_turn([nearest(own, centre, width) for own in searches])
        found.append(ordering.first_distinct(np.hstack([near[:, :count], *probed, near[:, count:]]), width))
    return np.concatenate(found)


def _suitability(
    search: _Search, table: np.ndarray, cell: np.ndarray, target: np.ndarray, ranks: np.ndarray
) -> Float[np.ndarray, " pairs"]:
    """Return one where a cell's sites of these `ranks` are nearly as near as the target's own, and zero where far."""
    suits, sites = [], search.tree.data
    for start in range(0, len(target), _CHECKED):
        rows, own = table[cell[start : start + _CHECKED]], target[start : start + _CHECKED]
        squared = np.where(rows < 0, np.inf, 0.0)
        for k in range(sites.shape[1]):
            squared += (sites[:, k][rows] - search.targets[own, k, None]) ** 2
        in_cell = np.sqrt(np.sort(squared, axis=1)[:, ranks - 1])
        ratio = (in_cell / (search.distances[own, : len(ranks)] + _SMALLEST)).max(axis=1)
        suits.append(np.clip((_TOO_FAR - ratio) / (_TOO_FAR - _NEARLY), 0.0, 1.0))
    return np.concatenate(suits)


class KrigingBlocks(NamedTuple):
    """These are blocks of targets, each within one cell."""

    members: Int[np.ndarray, "blocks members"]  # padded with -1
    sites: Int[Array, "blocks width"]
    slots: Int[np.ndarray, "m MOST_CELLS"]  # where each target is among all the members


def kriging_blocks(cells: Cells) -> KrigingBlocks:
    target, rank = np.nonzero(cells.cell >= 0)
    order = np.argsort(cells.cell[target, rank], kind="stable")
    target, rank = target[order], rank[order]
    cell = cells.cell[target, rank]
    counts = np.bincount(cell)
    size = min(_BLOCK_SIZES, key=lambda size: np.ceil(counts / size).sum() * (_FACTOR_COST + size))
    position = ordering.position_in_run(cell) % size
    block = np.cumsum(position == 0) - 1
    members, slots = np.full((block.max(initial=0) + 1, size), -1), np.zeros(cells.cell.shape, int)
    members[block, position], slots[target, rank] = target, size * block + position
    sites = cells.sites[cell[position == 0]] if len(cell) else np.zeros((1, cells.sites.shape[1]), np.int32)
    return KrigingBlocks(members, sites, slots)


def drawing_groups(cells: Cells) -> list[np.ndarray]:
    """Group the targets by their heaviest cell. Large cells come first."""
    cell = cells.cell[:, 0]
    order = np.lexsort((cell, -cells.sides[cell]))
    return np.split(order, np.flatnonzero(np.diff(cell[order])) + 1)
