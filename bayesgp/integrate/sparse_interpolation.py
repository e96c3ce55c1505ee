"""This module interpolates by polynomials on a sparse grid in [-1, 1]^d that adapts by dimension and by locality.

Each round opens the successors of the subgrids with the largest errors (see `subgrids.py`). There it evaluates only
the nodes next to one with a large error. Arrays have fixed sizes and counts, so the whole search can be traced.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import Array, Count, Scalar, first_true, pick, put, totals, xp
from ..runtime.sequences import even_sequence
from ..runtime.tracing import while_loop
from .chebyshev import SIZE, hierarchy
from .interpolant import Interpolant
from .subgrids import CAPACITY, Subgrids, candidates, grow

Points: TypeAlias = Float[Array, "k d"]
Values: TypeAlias = Float[Array, "k channels"]
# From points and a count to values, of which only the first `count` are needed, and the evaluations that they took.
Evaluate: TypeAlias = Callable[[Points, Array], tuple[Values, Count]]
# The same for whole lines of a square: from values of the first coordinate, at every point of the second.
EvaluateLines: TypeAlias = Callable[[Float[Array, " k"], Array], Float[Array, "k SIZE channels"]]

_CHECKS = 256  # points off the grid, unless the caller has its own
_MOST_PER_ROUND = 8192  # candidate nodes; shapes are fixed, so even a round with few nodes pays for this many
_SLOTS_PER_NODE = 2  # of the budget: a skipped node takes a slot too
_NEGLIGIBLE = 200  # a node's error is negligible if that much at every node would add up to 1/200 of the tolerance


class SparseGrid(NamedTuple):
    interpolant: Interpolant
    values: Float[Array, "budget channels"]  # at its nodes
    error: Array  # integrated over the cube, in the units of the tolerance
    converged: Array
    evaluations: Count


class _Problem(NamedTuple):
    """This stays the same in every round. `approximate` explains its arguments."""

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
        """One round has at most this many candidates."""
        return min(self.budget // 2, _MOST_PER_ROUND)


class _Lines(NamedTuple):
    """These are the values at all the points of a square, on the lines that have been evaluated."""

    values: Float[Array, "SIZE SIZE channels"]
    known: Bool[Array, " SIZE"]


class _State(NamedTuple):
    grid: SparseGrid
    subgrids: Subgrids
    visited: Array  # how many of the subgrids have been evaluated
    slot_errors: Float[Array, " slots"]  # zero for a node that was skipped
    cutoff: Array  # nodes beside none with a larger error than this are skipped
    lines: _Lines | None


class _NewNodes(NamedTuple):
    """These are the nodes that one round evaluates. Rows from `size` on are padding."""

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
    dimension: int,
    budget: int,
    depth: int = 3,
    checks: Points | None = None,
    caution: float = 1.0,
    evaluate_lines: EvaluateLines | None = None,
) -> SparseGrid:
    """Refine until the integrated error is within the tolerance, or `budget` nodes are used.

    Args:
        evaluate: gives the function's values.
        error: from points, their values and the interpolant's earlier guesses to an error at each point.
        tolerance: from the current integral of each channel to the integrated error allowed.
        dimension: of the cube.
        budget: the most nodes, a multiple of `interpolant.BLOCK`.
        depth: subgrids whose levels add up to no more than this are always evaluated in full, since a function can
            vanish on the first few.
        checks: points off the grid, which measure the error. The nodes alone can miss what lies between them.
        caution: the share of the latest surpluses that counts as error too. They are the error before they were
            added, so they overstate it by far once a smooth function is resolved.
        evaluate_lines: in two dimensions, if a line costs little more than a point. Each is then evaluated once.
    """
    check_points = 2 * even_sequence(_CHECKS, dimension) - 1 if checks is None else checks
    check_values, evaluations = evaluate(check_points, np.asarray(len(check_points)))
    problem = _Problem(
        evaluate=evaluate,
        evaluate_lines=evaluate_lines,
        error=error,
        tolerance=tolerance,
        budget=budget,
        depth=depth,
        caution=caution,
        check_points=check_points,
        check_values=check_values,
    )

    def unfinished(state: _State) -> Array:
        return state.visited < state.subgrids.opened

    return while_loop(unfinished, lambda state: _one_round(problem, state), _start(problem, evaluations)).grid


def _start(problem: _Problem, evaluations: Count) -> _State:
    def zeros(*shape: int, dtype: type = float) -> Array:
        """These are traced if the function's values are, and so not a large constant of the program."""
        return xp.zeros_like(problem.check_values, dtype, shape=shape)

    dimension, channels = problem.check_points.shape[1], problem.check_values.shape[1]
    blank = zeros(problem.budget, channels)
    empty = Interpolant(numbers=zeros(problem.budget, dimension, dtype=int), surpluses=blank, count=np.array(0))
    return _State(
        grid=SparseGrid(
            empty, values=blank, error=np.array(np.inf), converged=np.array(False), evaluations=evaluations
        ),
        subgrids=Subgrids.centre(dimension),
        visited=np.array(0),
        slot_errors=zeros(_SLOTS_PER_NODE * problem.budget),
        cutoff=np.array(0.0),
        lines=None if problem.evaluate_lines is None else _Lines(zeros(SIZE, SIZE, channels), np.zeros(SIZE, bool)),
    )


def _one_round(problem: _Problem, state: _State) -> _State:
    """Evaluate the subgrids that the last round opened, judge the result, and open more if it falls short."""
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
        subgrids=grow(subgrids, shallow, most_nodes),
        visited=subgrids.opened,
        cutoff=allowed / (_NEGLIGIBLE * interpolant.count),
    )


def _choose_nodes(problem: _Problem, state: _State) -> _NewNodes:
    """Choose those of the new subgrids' nodes that are within the forced depth and those beside a large error."""
    found = candidates(state.subgrids, state.visited, state.slot_errors, problem.room)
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


def _values_at(problem: _Problem, lines: _Lines | None, nodes: _NewNodes) -> tuple[Values, Count, _Lines | None]:
    """Return the values at the nodes, the evaluations that they took, and the lines that are known after that."""
    if lines is None or problem.evaluate_lines is None:
        return *problem.evaluate(pick(hierarchy().points, nodes.numbers), nodes.size), None
    is_new = (totals(nodes.numbers[:, 0], 1.0 * nodes.real, SIZE) > 0) & ~lines.known
    found = problem.evaluate_lines(pick(hierarchy().points, first_true(is_new, SIZE, 0)), is_new.sum())
    values = xp.where(is_new[:, None, None], pick(found, xp.maximum(xp.cumsum(is_new) - 1, 0)), lines.values)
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
    subgrid_errors = state.subgrids.errors + totals(nodes.owners, errors, CAPACITY)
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


def _estimate_error(problem: _Problem, interpolant: Interpolant, subgrids: Subgrids) -> Array:
    """Return the larger of two estimates: from the points off the grid, and from the latest surpluses."""
    misses = problem.error(problem.check_points, problem.check_values, interpolant(problem.check_points))
    cube_volume = 2 ** problem.check_points.shape[1]
    return xp.maximum(misses.mean() * cube_volume, problem.caution * subgrids.open_error)
