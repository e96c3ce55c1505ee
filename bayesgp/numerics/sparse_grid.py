"""Polynomial interpolation on a sparse grid in [-1, 1]^d that adapts by dimension and by locality.

A subgrid is the product of the points that one level adds along each axis. Each round accepts the subgrids with the
largest errors, and opens those whose every predecessor is accepted. There it evaluates only the nodes next to one
with a large error. Arrays have fixed sizes and counts, so the whole search can be traced.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array, first_true, pick, put, totals, while_loop, xp
from .chebyshev import ADDED, FIRST, TOP_LEVEL, hierarchy
from .interpolant import Interpolant

_SUBGRIDS = 512


class SparseGrid(NamedTuple):
    interpolant: Interpolant
    values: Array  # (budget, channels)
    error: Array  # integrated over the cube, in the units of the tolerance
    converged: Array


class _Subgrids(NamedTuple):
    levels: Array  # (_SUBGRIDS, d); -1 where unused
    errors: Array
    accepted: Array
    count: Array

    @property
    def sizes(self) -> Array:
        return pick(ADDED, xp.maximum(self.levels, 0)).prod(axis=1) * (self.levels[:, 0] >= 0)

    def find(self, levels: Array) -> Array:
        """The index of each of `levels` (..., d), or -1."""
        digits = 16 ** np.arange(levels.shape[-1])
        keys, wanted = (self.levels + 2) @ digits, (levels + 2) @ digits
        order = xp.argsort(keys)
        found = order[xp.minimum(xp.searchsorted(keys[order], wanted), len(keys) - 1)]
        return xp.where(keys[found] == wanted, found, -1)


class _State(NamedTuple):
    grid: SparseGrid
    subgrids: _Subgrids
    opened: Array  # how many of the subgrids have been evaluated
    node_errors: Array  # for every node of every subgrid in turn, evaluated or not
    cutoff: Array  # nodes beside none with a larger error than this are skipped


def approximate(
    evaluate: Callable[[Array, Array], Array],
    error: Callable[[Array, Array, Array], Array],
    tolerance: Callable[[Array], Array],
    dimension: int,
    budget: int,
    depth: int = 3,
    checks: int = 256,
    caution: float = 1.0,
) -> SparseGrid:
    """Refine until the integrated error is within the tolerance, or `budget` nodes are used.

    Args:
        evaluate: from points (k, d) and a count to values (k, channels); only the first `count` are needed.
        error: from points, their values and the interpolant's earlier guesses to an error at each point.
        tolerance: from the current integral of each channel to the integrated error allowed.
        depth: subgrids whose levels add up to no more than this are always evaluated in full, since a function can
            vanish on the first few.
        checks: how many points off the grid measure the error. The nodes alone can miss what lies between them.
        caution: the share of the latest surpluses that counts as error too. They are the error before they were
            added, so they overstate it by far once a smooth function is resolved.
    """
    rule, room, slots = hierarchy(), min(budget // 2, 8192), 2 * budget
    off_grid = _low_discrepancy(checks, dimension)
    truth = evaluate(off_grid, checks)

    def one_round(state: _State) -> _State:
        old, subgrids = state.grid.interpolant, state.subgrids
        slot, owner, numbers, parent_error = _candidates(state, room)
        forced = subgrids.levels[owner].sum(axis=1) <= depth
        active = (slot >= 0) & (forced | (parent_error > state.cutoff))
        fits = old.count + active.sum() <= budget
        chosen, count = first_true(active & fits, room, 0), active.sum() * fits
        fresh, numbers = np.arange(room) < count, numbers[chosen]

        points = pick(rule.points, numbers)
        values, guesses = evaluate(points, count), old(points, count)
        volumes = pick(np.abs(rule.integrals), numbers).prod(axis=1)
        errors = xp.where(fresh, error(points, values, guesses) * volumes, 0.0)

        def append(stored: Array, new: Array, where: Array) -> Array:
            return put(xp.concatenate([stored, stored[:1]]), xp.where(fresh, where, len(stored)), new)[:-1]

        places = old.count + np.arange(room)
        new = Interpolant(
            append(old.numbers, numbers, places), append(old.surpluses, values - guesses, places), old.count + count
        )
        subgrids = subgrids._replace(errors=subgrids.errors + totals(owner[chosen], errors, _SUBGRIDS))
        allowed = tolerance(new.integral())
        # A subgrid at the top level has no successor to take over its error.
        open_error = xp.sum(subgrids.errors * (~subgrids.accepted | (subgrids.levels.max(axis=1) == TOP_LEVEL)))
        measured = error(off_grid, truth, new(off_grid)).mean() * 2**dimension
        total = xp.where(fits, xp.maximum(measured, caution * open_error), state.grid.error)
        shallow = ~subgrids.accepted & (subgrids.levels[:, 0] >= 0) & (subgrids.levels.sum(axis=1) < depth)
        converged = (total <= allowed) & ~shallow.any()
        grown = _grow(subgrids, shallow, ~converged & fits & xp.isfinite(total), room, slots)
        grid = SparseGrid(new, append(state.grid.values, values, places), total, converged)
        node_errors = append(state.node_errors, errors, slot[chosen])
        return _State(grid, grown, subgrids.count, node_errors, allowed / (200 * new.count))

    levels = np.full((_SUBGRIDS, dimension), -1)
    levels[0] = 0
    subgrids = _Subgrids(levels, np.zeros(_SUBGRIDS), np.zeros(_SUBGRIDS, bool), np.array(1))
    # Made like `truth`, these are traced if it is, and not large constants of the program.
    blank = xp.zeros_like(truth, shape=(budget, truth.shape[1]))
    empty = Interpolant(xp.zeros_like(truth, int, shape=(budget, dimension)), blank, np.array(0))
    grid = SparseGrid(empty, blank, np.array(np.inf), np.array(False))
    state = _State(grid, subgrids, np.array(0), xp.zeros_like(truth, shape=(slots,)), np.array(0.0))
    return while_loop(lambda state: state.opened < state.subgrids.count, one_round, state).grid


def _low_discrepancy(count: int, dimension: int) -> np.ndarray:
    """Multiples of the powers of a generalised golden ratio, which fill the cube evenly."""
    ratio = np.abs(np.roots([1, *[0] * (dimension - 1), -1, -1])).max()
    return 2 * ((0.5 + np.arange(1, count + 1)[:, None] / ratio ** np.arange(1, dimension + 1)) % 1) - 1


def _candidates(state: _State, room: int) -> tuple[Array, Array, Array, Array]:
    """For each node of the new subgrids: its slot (or -1), subgrid and point numbers, and its neighbours' error."""
    subgrids, sizes = state.subgrids, state.subgrids.sizes
    stops = xp.cumsum(sizes)
    starts = stops - sizes
    slot = starts[state.opened] + np.arange(room)
    real = slot < stops[-1]
    owner = xp.where(real, xp.searchsorted(stops, slot, side="right"), 0)

    def strides(added: Array) -> Array:
        return xp.cumprod(added, axis=1) // added

    levels = xp.maximum(subgrids.levels, 0)
    added = pick(ADDED, levels)
    digits = xp.where(real, slot - starts[owner], 0)[:, None] // strides(added)[owner] % added[owner]
    parent_error = 0.0
    for back in np.eye(levels.shape[1], dtype=int):
        parent, fewer = subgrids.find(subgrids.levels - back)[owner], pick(ADDED, xp.maximum(levels - back, 0))
        place = xp.sum(digits * fewer[owner] // added[owner] * strides(fewer)[owner], axis=1)
        parent_error = xp.maximum(
            parent_error, (parent >= 0) * state.node_errors[xp.where(parent >= 0, starts[parent] + place, 0)]
        )
    return xp.where(real, slot, -1), owner, pick(FIRST, levels)[owner] + digits, parent_error


def _grow(subgrids: _Subgrids, shallow: Array, wanted: Array, room: int, slots: int) -> _Subgrids:
    """Accept the subgrids with the largest errors until that opens a new one, and add as many as there is room for."""
    dimension = subgrids.levels.shape[1]
    steps = np.eye(dimension, dtype=int)
    forward = (subgrids.levels[:, None] + steps).reshape(-1, dimension)
    behind = subgrids.find(forward[:, None] - steps)
    # Each candidate counts once: as the step along its first raised axis.
    new = (subgrids.find(forward) < 0) & (forward.min(axis=1) >= 0) & (forward.max(axis=1) <= TOP_LEVEL)
    new &= ((forward > 0).argmax(axis=1) == np.tile(np.arange(dimension), _SUBGRIDS)) & (
        (behind >= 0) | (forward == 0)
    ).all(axis=1)
    # Accepting a subgrid helps only once its neighbours are accepted too, so rank each candidate by its worst parent.
    need = xp.where(behind >= 0, subgrids.errors[behind], 0.0).max(axis=1) * new
    early = xp.where(behind >= 0, shallow[behind], False).any(axis=1)
    new &= xp.where(shallow.any(), early, (need >= need.max() / 8) & (need > 0)) & wanted
    sizes = xp.cumsum(new * pick(ADDED, xp.clip(forward, 0, TOP_LEVEL)).prod(axis=1))
    places = subgrids.count + xp.cumsum(new) - 1
    new &= (sizes <= xp.minimum(room, slots - subgrids.sizes.sum())) & (places < _SUBGRIDS - 1)
    levels = put(put(subgrids.levels, xp.where(new, places, _SUBGRIDS - 1), forward), _SUBGRIDS - 1, -1)
    grown = subgrids._replace(levels=levels, count=subgrids.count + new.sum())
    successors = grown.find(subgrids.levels[:, None] + steps)
    return grown._replace(accepted=((successors >= 0) | (subgrids.levels == TOP_LEVEL)).all(axis=1))
