"""This module tracks which subgrids a sparse grid has, which nodes they hold, and which to open next.

A subgrid is the product of the points that one level adds along each axis. Its *parents* lie one level lower along
one axis, and its *successors* one level higher. It is *accepted* once all of its successors are open.

Every node of every subgrid has a *slot*, whether or not it is evaluated. Slots run through the subgrids in turn, and
within one the first axis varies fastest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import Array, pick, put, xp
from .chebyshev import ADDED, FIRST, TOP_LEVEL

CAPACITY = 512  # subgrids; shapes are fixed, so every round pays for all of them
_SCRATCH = CAPACITY - 1  # the row that takes the writes that are not wanted
_KEY_OFFSET = 2  # levels that are looked up run from -2, one below an unused row's, to TOP_LEVEL + 1
_KEY_BASE = 16  # so that each of those is one digit of a key
_NEED_RANGE = 8  # a round opens all within this factor of the greatest need: fewer rounds, for a few more nodes


class Candidates(NamedTuple):
    """These are the nodes of the subgrids that were just opened, padded to a fixed number."""

    slots: Int[Array, " room"]  # -1 in the padding
    owners: Int[Array, " room"]  # each node's subgrid
    numbers: Int[Array, "room d"]  # its point along each axis
    parent_errors: Float[Array, " room"]  # the largest error at its neighbours in the parents of its subgrid


class Subgrids(NamedTuple):
    levels: Int[Array, "CAPACITY d"]  # -1 where unused
    errors: Float[Array, " CAPACITY"]  # the sum over each one's nodes
    accepted: Bool[Array, " CAPACITY"]
    opened: Array  # rows in use

    @staticmethod
    def centre(dimension: int) -> "Subgrids":
        """Start with only the subgrid of level zero, whose one node is the centre of the cube."""
        levels = np.full((CAPACITY, dimension), -1)
        levels[0] = 0
        return Subgrids(levels, errors=np.zeros(CAPACITY), accepted=np.zeros(CAPACITY, bool), opened=np.array(1))

    @property
    def used(self) -> Bool[Array, " CAPACITY"]:
        return self.levels[:, 0] >= 0

    @property
    def sizes(self) -> Int[Array, " CAPACITY"]:
        """Each subgrid has this many nodes."""
        return _points_added(self.levels).prod(axis=1) * self.used

    @property
    def open_error(self) -> Array:
        """This is the error that no successors have taken over. At the top level there are none to do so."""
        at_top = self.levels.max(axis=1) == TOP_LEVEL
        return xp.sum(self.errors * (~self.accepted | at_top))

    def shallow(self, depth: int) -> Bool[Array, " CAPACITY"]:
        """Flag those that still lack a successor whose levels add up to `depth` or less."""
        return self.used & ~self.accepted & (self.levels.sum(axis=1) < depth)

    def find(self, levels: Int[Array, "*batch d"]) -> Int[Array, "*batch"]:
        """Return the row of each of `levels`, or -1."""
        keys = _key(self.levels)
        wanted = _key(levels)
        order = xp.argsort(keys)
        rank = xp.searchsorted(keys[order], wanted)
        nearest = order[xp.minimum(rank, CAPACITY - 1)]
        return xp.where(keys[nearest] == wanted, nearest, -1)


def _key(levels: Int[Array, "*batch d"]) -> Int[Array, "*batch"]:
    return (levels + _KEY_OFFSET) @ _KEY_BASE ** np.arange(levels.shape[-1])


def _points_added(levels: Int[Array, "rows d"]) -> Int[Array, "rows d"]:
    """Return a subgrid's number of points along each axis. It means nothing for a level out of range."""
    return pick(ADDED, xp.clip(levels, 0, TOP_LEVEL))


def _strides(shapes: Int[Array, "rows d"]) -> Int[Array, "rows d"]:
    return xp.cumprod(shapes, axis=1) // shapes


def candidates(subgrids: Subgrids, first_new: Array, slot_errors: Float[Array, " slots"], room: int) -> Candidates:
    """Return the nodes of the subgrids from row `first_new` on, of which there are at most `room`."""
    sizes = subgrids.sizes
    stops = xp.cumsum(sizes)
    starts = stops - sizes
    slots = starts[first_new] + np.arange(room)
    real = slots < stops[-1]
    owners = xp.where(real, xp.searchsorted(stops, slots, side="right"), 0)

    shapes = _points_added(subgrids.levels)
    within_owner = xp.where(real, slots - starts[owners], 0)
    positions = within_owner[:, None] // _strides(shapes)[owners] % shapes[owners]
    first_numbers = pick(FIRST, xp.maximum(subgrids.levels, 0))

    def error_in_parent(step: np.ndarray) -> Array:
        """Return the error at the node at the same relative position in the parent one `step` back."""
        parent_levels = subgrids.levels - step
        parents = subgrids.find(parent_levels)[owners]
        parent_shapes = _points_added(parent_levels)
        parent_positions = positions * parent_shapes[owners] // shapes[owners]
        within_parent = xp.sum(parent_positions * _strides(parent_shapes)[owners], axis=1)
        exists = parents >= 0
        return exists * slot_errors[xp.where(exists, starts[parents] + within_parent, 0)]

    parent_errors: Array = np.zeros(())
    for step in np.eye(subgrids.levels.shape[1], dtype=int):
        parent_errors = xp.maximum(parent_errors, error_in_parent(step))
    return Candidates(xp.where(real, slots, -1), owners, first_numbers[owners] + positions, parent_errors)


def grow(subgrids: Subgrids, shallow: Bool[Array, " CAPACITY"], most_nodes: Array) -> Subgrids:
    """Open the successors that are most needed, as far as `most_nodes` new nodes allow.

    Those of `shallow` subgrids come before all others.
    """
    dimension = subgrids.levels.shape[1]
    steps = np.eye(dimension, dtype=int)
    successors = (subgrids.levels[:, None] + steps).reshape(-1, dimension)
    parents = subgrids.find(successors[:, None] - steps)
    chosen = _most_needed(subgrids, shallow, parents, _can_open(subgrids, successors, parents))

    nodes_so_far = xp.cumsum(chosen * _points_added(successors).prod(axis=1))
    rows = subgrids.opened + xp.cumsum(chosen) - 1
    chosen &= (nodes_so_far <= most_nodes) & (rows < _SCRATCH)
    levels = put(subgrids.levels, xp.where(chosen, rows, _SCRATCH), successors)
    grown = subgrids._replace(levels=put(levels, _SCRATCH, -1), opened=subgrids.opened + chosen.sum())

    is_open = grown.find(successors).reshape(CAPACITY, dimension) >= 0
    return grown._replace(accepted=xp.all(is_open | (subgrids.levels == TOP_LEVEL), axis=1))


def _can_open(subgrids: Subgrids, successors: Int[Array, "k d"], parents: Int[Array, "k d"]) -> Bool[Array, " k"]:
    """Flag which `successors`, listed by subgrid and then by axis, are new and have all their `parents`."""
    in_range = (successors.min(axis=1) >= 0) & (successors.max(axis=1) <= TOP_LEVEL)
    is_new = subgrids.find(successors) < 0
    has_parents = ((parents >= 0) | (successors == 0)).all(axis=1)
    # Each is listed once for every parent. Only the step along its first raised axis counts.
    stepped_axis = np.tile(np.arange(successors.shape[1]), CAPACITY)
    counts = (successors > 0).argmax(axis=1) == stepped_axis
    return in_range & is_new & has_parents & counts


def _most_needed(
    subgrids: Subgrids, shallow: Bool[Array, " CAPACITY"], parents: Int[Array, "k d"], can_open: Bool[Array, " k"]
) -> Bool[Array, " k"]:
    """A successor takes over error from each of its parents, so it is needed as much as the worst of them says."""
    exists = parents >= 0
    need = xp.where(exists, subgrids.errors[parents], 0.0).max(axis=1) * can_open
    by_error = (need >= need.max() / _NEED_RANGE) & (need > 0)
    by_depth = (exists & shallow[parents]).any(axis=1)
    return can_open & xp.where(shallow.any(), by_depth, by_error)
