"""This module chooses the sites that a target is kriged from. The choice depends on no other target.

Space is cut into cells about as wide as the distance to a target's neighbours, so they are large inside a gap. The
targets in a cell share its sites: those nearest to its centre, and those nearest to a spiral of probes around it. A
probe in a gap finds the gap's rim, on every side.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import ndtri

from ...model.pattern import neighbours_of
from ...numerics import ordering

BLOCK = 32  # targets that share one factorisation

_SIDE = 0.9 * np.pi / 3  # times the neighbours' reach, at least; irrational, so that no grid falls on a threshold
_INNERMOST, _OUTERMOST = 0.35, 3.0  # the probes' radii, in sides; they also reach across all the sites
_CROWDING = 2  # most probes are near: their log radii grow as this power
_NEARLY = 1.25  # a cell suits a target if its sites are at most this much further than the very nearest
_MOST_HALVINGS = 40  # of a cell that does not; by then it is a point
_CHECKED = 2**13  # targets at a time
EARLIER = 64  # targets that a block is drawn given, besides its cell's sites
_SMALLEST = 1e-13  # a side, as a share of the sites' extent


class Cells(NamedTuple):
    cell: Int[np.ndarray, " m"]  # of each target
    sides: Float[np.ndarray, " cells"]
    sites: Int[np.ndarray, "cells width"]  # padded with -1
    nearest: Int[np.ndarray, " m"]  # site


def cells_of(sites: Float[np.ndarray, "n d"], targets: Float[np.ndarray, "m d"], width: int) -> Cells:
    tree, targets = KDTree(sites), np.nan_to_num(targets, posinf=0.0, neginf=0.0)
    ranks = np.minimum([1, -(-neighbours_of(width) // 3), neighbours_of(width)], len(sites))
    distances, nearest = tree.query(targets, ranks, workers=-1)
    side = 2 ** np.ceil(np.log2(np.maximum(_SIDE * distances[:, -1], _SMALLEST)))
    offset = ordering.even_sequence(1, targets.shape[1])

    cell, waiting = np.zeros(len(targets), int), np.arange(len(targets))
    sides, tables = [np.zeros(0)], [np.zeros((0, width), np.int32)]
    for halvings in range(_MOST_HALVINGS + 1):
        if not len(waiting):
            break
        own = side[waiting, None] / 2**halvings
        corners = np.floor(targets[waiting] / own - offset)
        first, which = ordering.distinct(np.hstack([own, corners]))
        table = _sites_around(tree, (corners[first] + offset + 0.5) * own[first], own[first], width)
        cell[waiting] = sum(map(len, sides)) + which
        sides.append(own[first, 0])
        tables.append(table)
        waiting = waiting[~_suits(sites, table, which, targets[waiting], ranks[:2], distances[waiting, :2])]
    return Cells(cell, np.concatenate(sides), np.concatenate(tables), nearest[:, 0])


def _sites_around(tree: KDTree, centres: np.ndarray, sides: Float[np.ndarray, "cells 1"], width: int) -> np.ndarray:
    count, found = width // 2, []
    directions = ndtri(ordering.even_sequence(count, centres.shape[1]))
    directions /= np.sqrt((directions**2).sum(axis=1, keepdims=True))
    for start in range(0, len(centres), _CHECKED):
        centre, side = centres[start : start + _CHECKED], sides[start : start + _CHECKED]
        inner, outer = _INNERMOST * side, np.maximum(_OUTERMOST * side, 1.0)
        radii = inner * (outer / inner) ** np.linspace(0, 1, count) ** _CROWDING
        probed = ordering.nearest(tree, centre[:, None] + radii[..., None] * directions, 1)[..., 0]
        near = ordering.nearest(tree, centre, width)
        found.append(ordering.first_distinct(np.hstack([near[:, :-count], probed, near[:, -count:]]), width))
    return np.concatenate(found)


def _suits(
    sites: np.ndarray, table: np.ndarray, which: np.ndarray, targets: np.ndarray, ranks: np.ndarray, best: np.ndarray
) -> Bool[np.ndarray, " m"]:
    """Say whether each target's row of `table` has as many sites as `ranks` nearly within the `best` distances."""
    suits = []
    for start in range(0, len(targets), _CHECKED):
        some = slice(start, start + _CHECKED)
        rows = table[which[some]]
        squared = np.sum([(sites[:, k][rows] - targets[some, k, None]) ** 2 for k in range(sites.shape[1])], axis=0)
        within = (squared[:, None] <= (_NEARLY * best[some, :, None]) ** 2) & (rows[:, None] >= 0)
        suits.append((within.sum(axis=2) >= ranks).all(axis=1))
    return np.concatenate(suits)


def _by_cell(cells: Cells) -> list[np.ndarray]:
    order = np.argsort(cells.cell, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(cells.cell[order])) + 1)


def kriging_blocks(cells: Cells) -> Int[np.ndarray, "blocks BLOCK"]:
    """Put the targets in padded blocks, each within one cell."""
    groups = [rows[start : start + BLOCK] for rows in _by_cell(cells) for start in range(0, max(len(rows), 1), BLOCK)]
    return ordering.padded(groups, BLOCK)


def drawing_blocks(cells: Cells, targets: Float[np.ndarray, "m d"]) -> Int[np.ndarray, "blocks width"]:
    """List some earlier targets and then its own for each block, in the order of drawing. Large cells come first."""
    by_size = sorted(_by_cell(cells), key=lambda rows: -cells.sides[cells.cell[rows[0]]])
    levels = [ordering.coarse_to_fine(targets, rows, BLOCK) for rows in by_size]
    earlier, tables = np.zeros(0, int), []
    for depth in range(max(map(len, levels))):
        stage = [own[depth] for own in levels if depth < len(own)]
        groups = [group for rows in stage for group in ordering.compact_groups(targets, rows, BLOCK)]
        blocks = ordering.padded(groups, BLOCK)
        before = np.concatenate(list(ordering.nearest_predecessors(targets, earlier, blocks, EARLIER)))
        tables.append(np.hstack([before, blocks]))
        earlier = np.concatenate([earlier, *stage])
    return np.concatenate(tables)
