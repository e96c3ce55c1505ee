"""Polynomial interpolation on a sparse grid in [-1, 1]^d that adapts by dimension and by locality.

A subgrid is the product of the points that one level adds along each axis. Its *parents* lie one level lower along
one axis, and its *successors* one level higher. It is *accepted* once all of its successors are open. Each round opens
the successors of the subgrids with the largest errors, and evaluates those of their nodes that lie beside a large one.

Every node of every subgrid has a *slot*, whether or not it is evaluated. Slots run through the subgrids in turn, and
within one the first axis varies fastest. Arrays have fixed sizes and counts, so the whole search can be traced.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import Array, Count, Scalar, first_true, pick, put, totals, xp
from ..runtime.tracing import branch, while_loop
from .chebyshev import ADDED, FIRST, SIZE, TOP_LEVEL, Interpolant, hierarchy

Points: TypeAlias = Float[Array, "k d"]
Values: TypeAlias = Float[Array, "k channels"]
# From points and a count to values, of which only the first `count` are needed, and the evaluations that they took.
Evaluate: TypeAlias = Callable[[Points, Array], tuple[Values, Count]]
# The same for whole lines of a square: from values of the first coordinate, at every point of the second.
EvaluateLines: TypeAlias = Callable[[Float[Array, " k"], Array], Float[Array, "k SIZE channels"]]


_CAPACITY = 512  # subgrids; shapes are fixed, so every round pays for all of them


class SparseGrid(NamedTuple):
    interpolant: Interpolant
    values: Float[Array, "budget channels"]  # at its nodes
    error: Array  # integrated over the cube, in the units of the tolerance
    converged: Array
    evaluations: Count


class _Subgrids(NamedTuple):
    levels: Int[Array, "capacity d"]  # -1 where unused
    errors: Float[Array, " capacity"]  # the sum over each one's nodes
    accepted: Bool[Array, " capacity"]
    opened: Array  # rows in use

    @staticmethod
    def centre(dimension: int) -> "_Subgrids":
        """Start with only the subgrid of level zero, whose one node is the centre of the cube."""
        levels = np.full((_CAPACITY, dimension), -1)
        levels[0] = 0
        return _Subgrids(levels, errors=np.zeros(_CAPACITY), accepted=np.zeros(_CAPACITY, bool), opened=np.array(1))

    @property
    def used(self) -> Bool[Array, " capacity"]:
        return self.levels[:, 0] >= 0

    @property
    def sizes(self) -> Int[Array, " capacity"]:
        """The number of nodes in each subgrid."""
        return _points_added(self.levels).prod(axis=1) * self.used

    @property
    def open_error(self) -> Array:
        """The error that no successors have taken over. At the top level there are none to do so."""
        at_top = self.levels.max(axis=1) == TOP_LEVEL
        return xp.sum(self.errors * (~self.accepted | at_top))

    def shallow(self, depth: int) -> Bool[Array, " capacity"]:
        """Flag those that still lack a successor whose levels add up to `depth` or less."""
        return self.used & ~self.accepted & (self.levels.sum(axis=1) < depth)

    def find(self, levels: Int[Array, "*batch d"]) -> Int[Array, "*batch"]:
        """Return the row of each of `levels`, or -1."""
        keys = _key(self.levels)
        wanted = _key(levels)
        order = xp.argsort(keys)
        rank = xp.searchsorted(keys[order], wanted)
        nearest = order[xp.minimum(rank, _CAPACITY - 1)]
        return xp.where(keys[nearest] == wanted, nearest, -1)


class _Problem(NamedTuple):
    """What stays the same in every round. `approximate` explains the fields."""

    evaluate: Evaluate
    evaluate_lines: EvaluateLines | None
    error: Callable[[Points, Values, Values], Float[Array, " k"]]
    tolerance: Callable[[Float[Array, " channels"]], Scalar]
    budget: int
    depth: int
    caution: float
    check_points: Points  # off the grid
    check_values: Values

    @property
    def room(self) -> int:
        """The most candidates in one round."""
        most_per_round = 8192  # candidate nodes; shapes are fixed, so even a round with few nodes pays for this many
        return min(self.budget // 4, most_per_round)


class _Lines(NamedTuple):
    """The values at all the points of a square, on the lines that have been evaluated."""

    values: Float[Array, "SIZE SIZE channels"]
    known: Bool[Array, " SIZE"]


class _State(NamedTuple):
    grid: SparseGrid
    subgrids: _Subgrids
    visited: Array  # how many of the subgrids have been evaluated
    slot_errors: Float[Array, " slots"]  # zero for a node that was skipped
    cutoff: Array  # nodes beside none with a larger error than this are skipped
    lines: _Lines | None


class _NewNodes(NamedTuple):
    """The nodes that one round evaluates. Rows from `size` on are padding."""

    slots: Int[Array, " room"]
    owners: Int[Array, " room"]  # each node's subgrid
    numbers: Int[Array, "room d"]  # its point along each axis
    size: Array
    affordable: Array  # whether the budget allows all that are needed; if not, there are none

    @property
    def real(self) -> Array:
        return np.arange(len(self.slots)) < self.size

    def write(self, stored: Array, places: Array, rows: Array) -> Array:
        """Return `stored` with the real nodes' `rows` at `places`. The padding goes to a row that is dropped."""
        extended = xp.concatenate([stored, stored[:1]])
        return put(extended, xp.where(self.real, places, len(stored)), rows)[:-1]


def approximate(
    evaluate: Evaluate,
    error: Callable[[Points, Values, Values], Float[Array, " k"]],
    tolerance: Callable[[Float[Array, " channels"]], Scalar],
    budget: int,
    depth: int,
    checks: Points,
    check_values: Values,
    caution: float,
    evaluate_lines: EvaluateLines | None = None,
) -> SparseGrid:
    """Refine until the integrated error is within the tolerance, or `budget` nodes are used.

    Args:
        evaluate: gives the function's values.
        error: from points, their values and the interpolant's earlier guesses to an error at each point.
        tolerance: from the current integral of each channel to the integrated error allowed.
        budget: the most nodes, a multiple of 256.
        depth: subgrids whose levels add up to no more than this are always evaluated in full, since a function can
            vanish on the first few.
        checks: points off the grid, which measure the error. The nodes alone can miss what lies between them.
        check_values: the function's values there.
        caution: the share of the latest surpluses that counts as error too. They are the error before they were
            added, so they overstate it by far once a smooth function is resolved.
        evaluate_lines: in two dimensions, if a line costs little more than a point. Each is then evaluated once.
    """
    problem = _Problem(
        evaluate=evaluate,
        evaluate_lines=evaluate_lines,
        error=error,
        tolerance=tolerance,
        budget=budget,
        depth=depth,
        caution=caution,
        check_points=checks,
        check_values=check_values,
    )

    def unfinished(state: _State) -> Array:
        return state.visited < state.subgrids.opened

    return while_loop(unfinished, lambda state: _one_round(problem, state), _start(problem)).grid


def _start(problem: _Problem) -> _State:
    slots_per_node = 2  # of the budget: a skipped node takes a slot too

    def zeros(*shape: int, dtype: type = float) -> Array:
        """Return zeros that are traced if the function's values are, and so not a large constant of the program."""
        return xp.zeros_like(problem.check_values, dtype, shape=shape)

    dimension, channels = problem.check_points.shape[1], problem.check_values.shape[1]
    blank = zeros(problem.budget, channels)
    empty = Interpolant(numbers=zeros(problem.budget, dimension, dtype=int), surpluses=blank, count=np.array(0))
    return _State(
        grid=SparseGrid(
            empty, values=blank, error=np.array(np.inf), converged=np.array(False), evaluations=np.array(0)
        ),
        subgrids=_Subgrids.centre(dimension),
        visited=np.array(0),
        slot_errors=zeros(slots_per_node * problem.budget),
        cutoff=np.array(0.0),
        lines=None if problem.evaluate_lines is None else _Lines(zeros(SIZE, SIZE, channels), np.zeros(SIZE, bool)),
    )


def _one_round(problem: _Problem, state: _State) -> _State:
    """Evaluate the subgrids that the last round opened, judge the result, and open more if it falls short."""
    negligible = 200  # a node's error is negligible if that much at every node would add up to 1/200 of the tolerance
    line_cost = 64  # a node on a new line takes about as long as this many on known ones
    nodes = _choose_nodes(problem, state)
    state = _add_nodes(problem, state, nodes)
    interpolant = state.grid.interpolant
    subgrids = state.subgrids

    allowed = problem.tolerance(interpolant.integral())
    error = xp.where(nodes.affordable, _estimate_error(problem, interpolant, subgrids), state.grid.error)
    shallow = subgrids.shallow(problem.depth)
    converged = (error <= allowed) & ~xp.any(shallow)

    go_on = ~converged & nodes.affordable & xp.isfinite(error)
    free_slots = len(state.slot_errors) - subgrids.sizes.sum()
    most_nodes = xp.where(go_on, xp.minimum(problem.room, free_slots), 0)
    return state._replace(
        grid=state.grid._replace(error=error, converged=converged),
        subgrids=_grow(subgrids, shallow, most_nodes, 1 if state.lines is None else line_cost),
        visited=subgrids.opened,
        cutoff=allowed / (negligible * interpolant.count),
    )


def _choose_nodes(problem: _Problem, state: _State) -> _NewNodes:
    """Choose those of the new subgrids' nodes that are within the forced depth and those beside a large error."""
    found = _candidates(state.subgrids, state.visited, state.slot_errors, problem.room)
    forced = state.subgrids.levels[found.owners].sum(axis=1) <= problem.depth
    needed = (found.slots >= 0) & (forced | (found.parent_errors > state.cutoff))
    affordable = state.grid.interpolant.count + needed.sum() <= problem.budget
    chosen = first_true(needed & affordable, problem.room, 0)
    return _NewNodes(
        slots=found.slots[chosen],
        owners=found.owners[chosen],
        numbers=found.numbers[chosen],
        size=needed.sum() * affordable,
        affordable=affordable,
    )


class _Candidates(NamedTuple):
    """The nodes of the subgrids that were just opened, padded to a fixed number."""

    slots: Int[Array, " room"]  # -1 in the padding
    owners: Int[Array, " room"]  # each node's subgrid
    numbers: Int[Array, "room d"]  # its point along each axis
    parent_errors: Float[Array, " room"]  # the largest error at its neighbours in the parents of its subgrid


def _candidates(subgrids: _Subgrids, first_new: Array, slot_errors: Float[Array, " slots"], room: int) -> _Candidates:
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
    return _Candidates(xp.where(real, slots, -1), owners, first_numbers[owners] + positions, parent_errors)


def _values_at(problem: _Problem, lines: _Lines | None, nodes: _NewNodes) -> tuple[Values, Count, _Lines | None]:
    """Return the values at the nodes, the evaluations that they took, and the lines that are known after that."""
    if lines is None or (evaluate_lines := problem.evaluate_lines) is None:
        return *problem.evaluate(pick(hierarchy().points, nodes.numbers), nodes.size), None
    forced = np.arange(SIZE) <= 2**problem.depth  # all in the first round, so that they fill every core
    is_new = (forced | (totals(nodes.numbers[:, 0], 1.0 * nodes.real, SIZE) > 0)) & ~lines.known

    def with_new_lines() -> Array:
        found = evaluate_lines(pick(hierarchy().points, first_true(is_new, SIZE, 0)), is_new.sum())
        return xp.where(is_new[:, None, None], pick(found, xp.maximum(xp.cumsum(is_new) - 1, 0)), lines.values)

    values = branch(is_new.any(), with_new_lines, lambda: lines.values)
    return pick(values, tuple(nodes.numbers.T)), is_new.sum(), _Lines(values, lines.known | is_new)


def _add_nodes(problem: _Problem, state: _State, nodes: _NewNodes) -> _State:
    """Evaluate the `nodes`, add them to the interpolant, and record by how much it had missed them."""
    old = state.grid.interpolant
    points = pick(hierarchy().points, nodes.numbers)
    values, evaluations, lines = _values_at(problem, state.lines, nodes)
    guesses = old(points, nodes.size)
    volumes = pick(np.abs(hierarchy().integrals), nodes.numbers).prod(axis=1)
    errors = xp.where(nodes.real, problem.error(points, values, guesses) * volumes, 0.0)

    places = old.count + np.arange(problem.room)
    interpolant = Interpolant(
        numbers=nodes.write(old.numbers, places, nodes.numbers),
        surpluses=nodes.write(old.surpluses, places, values - guesses),
        count=old.count + nodes.size,
    )
    subgrid_errors = state.subgrids.errors + totals(nodes.owners, errors, _CAPACITY)
    return state._replace(
        grid=state.grid._replace(
            interpolant=interpolant,
            values=nodes.write(state.grid.values, places, values),
            evaluations=state.grid.evaluations + evaluations,
        ),
        subgrids=state.subgrids._replace(errors=subgrid_errors),
        slot_errors=nodes.write(state.slot_errors, nodes.slots, errors),
        lines=lines,
    )


def _estimate_error(problem: _Problem, interpolant: Interpolant, subgrids: _Subgrids) -> Array:
    """Return the larger of two estimates: from the points off the grid, and from the latest surpluses."""
    misses = problem.error(problem.check_points, problem.check_values, interpolant(problem.check_points))
    cube_volume = 2 ** problem.check_points.shape[1]
    return xp.maximum(misses.mean() * cube_volume, problem.caution * subgrids.open_error)


def _grow(subgrids: _Subgrids, shallow: Bool[Array, " capacity"], most_nodes: Array, line_cost: int) -> _Subgrids:
    """Open the successors that are most needed for their cost, as far as `most_nodes` new nodes allow.

    Those of `shallow` subgrids come before all others.
    """
    scratch = _CAPACITY - 1  # the row that takes the writes that are not wanted
    dimension = subgrids.levels.shape[1]
    steps = np.eye(dimension, dtype=int)
    successors = (subgrids.levels[:, None] + steps).reshape(-1, dimension)
    parents = subgrids.find(successors[:, None] - steps)
    costs = xp.where(successors[:, -1] == 0, line_cost, 1)  # the first subgrid on some lines pays for them
    chosen = _most_needed(subgrids, shallow, parents, costs, _can_open(subgrids, successors, parents))

    nodes_so_far = xp.cumsum(chosen * _points_added(successors).prod(axis=1))
    rows = subgrids.opened + xp.cumsum(chosen) - 1
    chosen &= (nodes_so_far <= most_nodes) & (rows < scratch)
    levels = put(subgrids.levels, xp.where(chosen, rows, scratch), successors)
    grown = subgrids._replace(levels=put(levels, scratch, -1), opened=subgrids.opened + chosen.sum())

    is_open = grown.find(successors).reshape(_CAPACITY, dimension) >= 0
    return grown._replace(accepted=xp.all(is_open | (subgrids.levels == TOP_LEVEL), axis=1))


def _can_open(subgrids: _Subgrids, successors: Int[Array, "k d"], parents: Int[Array, "k d"]) -> Bool[Array, " k"]:
    """Flag which `successors`, listed by subgrid and then by axis, are new and have all their `parents`."""
    in_range = (successors.min(axis=1) >= 0) & (successors.max(axis=1) <= TOP_LEVEL)
    is_new = subgrids.find(successors) < 0
    has_parents = ((parents >= 0) | (successors == 0)).all(axis=1)
    # Each is listed once for every parent. Only the step along its first raised axis counts.
    stepped_axis = np.tile(np.arange(successors.shape[1]), _CAPACITY)
    counts = (successors > 0).argmax(axis=1) == stepped_axis
    return in_range & is_new & has_parents & counts


def _most_needed(
    subgrids: _Subgrids,
    shallow: Bool[Array, " capacity"],
    parents: Int[Array, "k d"],
    costs: Int[Array, " k"],
    can_open: Bool[Array, " k"],
) -> Bool[Array, " k"]:
    """A successor takes over error from each of its parents, so it is needed as much as the worst of them says."""
    need_range = 8  # a round opens all within this factor of the greatest need: fewer rounds, for a few more nodes
    exists = parents >= 0
    need = xp.where(exists, subgrids.errors[parents], 0.0).max(axis=1) * can_open / costs
    by_error = (need >= need.max() / need_range) & (need > 0)
    by_depth = (exists & shallow[parents]).any(axis=1)
    return can_open & xp.where(shallow.any(), by_depth, by_error)


def _key(levels: Int[Array, "*batch d"]) -> Int[Array, "*batch"]:
    key_offset = 2  # levels that are looked up run from -2, one below an unused row's, to TOP_LEVEL + 1
    key_base = 16  # so that each of those is one digit of a key
    return (levels + key_offset) @ key_base ** np.arange(levels.shape[-1])


def _points_added(levels: Int[Array, "rows d"]) -> Int[Array, "rows d"]:
    """Return a subgrid's number of points along each axis. It means nothing for a level out of range."""
    return pick(ADDED, xp.clip(levels, 0, TOP_LEVEL))


def _strides(shapes: Int[Array, "rows d"]) -> Int[Array, "rows d"]:
    return xp.cumprod(shapes, axis=1) // shapes
