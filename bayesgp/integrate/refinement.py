"""Adaptive bisection of an interval, in which the members of a `vmap` batch share their evaluations.

Points are whole numbers. Each round bisects the intervals whose error is large. Within a round the batch visits the
union of its members' points in rising order, and a member keeps only those it asked for: its result is that of a
call on its own, while work that depends on the point alone is done once.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import Array, Count, Scalar, has_tracer, pick, put, xp
from ..runtime.tracing import batch_any, batch_min, while_loop

T = TypeVar("T")

SPACING = 2**12  # between the first points, which allows twelve bisections
_UNUSED = 2**40  # the point in an empty slot; it sorts after every real one


class Refinement(NamedTuple, Generic[T]):
    """The points so far. Arrays have `capacity + 1` slots, and the last takes the writes that are not wanted."""

    points: Int[Array, " slots"]  # in the order asked for
    values: T  # a pytree with leaves of shape (slots, ...)
    count: Array  # type: ignore[assignment]  # points asked for; hides tuple.count
    evaluations: Array  # points evaluated
    error: Array  # the sum over the intervals
    finished: Array  # the last round bisected nothing


def refine(
    evaluate: Callable[[Int[Array, " width"], Array], T],
    assess: Callable[[Refinement[T], Int[Array, " slots"]], Float[Array, " slots"]],
    like: T,
    count: Count,
    capacity: int,
    budget: Scalar,
    width: int,
) -> Refinement[T]:
    """Start from `count` points, and bisect until the errors add up to `budget` or there are `capacity` points.

    `evaluate(points, count)` gives the values at the first `count` of `width` points, and `like` has the shapes of
    one point's. `assess(state, order)` gives the error of the interval after each of `state.points[order]`, which rise.
    """

    def any_pending(state: Refinement[T]) -> Array:
        return batch_any(state.evaluations < state.count)

    def one_round(state: Refinement[T]) -> Refinement[T]:
        state = while_loop(any_pending, lambda state: _visit(state, evaluate, width), state)
        order = xp.argsort(state.points)
        return _bisect(state, order, assess(state, order), budget)

    start = _start(like, xp.asarray(count), capacity)
    return while_loop(lambda state: batch_any(~state.finished), one_round, start)


def _start(like: T, count: Array, capacity: int) -> Refinement[T]:
    slots = np.arange(capacity + 1)
    # Made like `count`, the values are traced if it is, and not large constants of the program.
    values = jax.tree.map(lambda leaf: xp.zeros_like(count, float, shape=(len(slots), *leaf.shape)), like)
    return Refinement(
        points=xp.where(slots < count, slots * SPACING, _UNUSED),
        values=values,
        count=count,
        evaluations=xp.zeros_like(count),
        error=np.array(np.inf),
        finished=np.array(False),
    )


def _visit(state: Refinement[T], evaluate: Callable[[Array, Array], T], width: int) -> Refinement[T]:
    """Evaluate the next `width` points that any member of the batch waits for, and keep this member's."""
    scratch = len(state.points) - 1
    cursors = [state.evaluations]  # this member's next slot, before and after each point
    shared = []
    for _ in range(width):
        mine = state.points[cursors[-1]]
        lowest = batch_min(mine)
        is_mine = (mine == lowest) & (mine < _UNUSED)
        shared.append(lowest)
        cursors.append(cursors[-1] + is_mine)

    points = xp.stack(shared)
    found = evaluate(points % _UNUSED, xp.sum(points < _UNUSED))  # the padding becomes point 0, which is valid
    trail = xp.stack(cursors)
    slots = xp.where(trail[1:] > trail[:-1], trail[:-1], scratch)
    values = jax.tree.map(lambda stored, new: _store(stored, slots, new), state.values, found)
    return state._replace(values=values, evaluations=cursors[-1])


def _store(stored: Array, slots: Array, new: Array) -> Array:
    """Do what `put` does, but in place in NumPy, where a copy on each visit would take quadratic time."""
    if not isinstance(stored, np.ndarray) or has_tracer(slots, new):
        return put(stored, slots, new)
    stored[slots] = new
    return stored


def _bisect(state: Refinement[T], order: Array, errors: Float[Array, " slots"], budget: Scalar) -> Refinement[T]:
    """Ask for the midpoints of the intervals whose errors are large."""
    capacity = len(order) - 1
    scratch = capacity
    starts = state.points[order]
    widths = xp.diff(starts, append=_UNUSED)
    is_interval = np.arange(len(order)) < state.count - 1
    errors = xp.where(is_interval, errors, 0.0)
    total = errors.sum()

    large = _large_errors(errors, budget, room=capacity - state.count)
    wanted = large & (widths > 1) & (total > budget)
    free_slots = xp.minimum(state.count + xp.cumsum(wanted) - 1, scratch)  # equal errors can overfill the room
    points = put(state.points, xp.where(wanted, free_slots, scratch), starts + widths // 2)
    return state._replace(
        points=put(points, scratch, _UNUSED),
        count=xp.minimum(state.count + wanted.sum(), capacity),
        error=total,
        finished=~xp.any(wanted),
    )


def _large_errors(errors: Float[Array, " slots"], budget: Scalar, room: Array) -> Bool[Array, " slots"]:
    """Flag the errors to mend now: at most the `room` largest, and any that equal the last of those."""
    left_alone = 0.7  # of the budget, for the smallest errors; the rest is for what remains of those that are bisected
    error_range = 50  # an error this many times below the largest waits, since mending the largest may well change it
    near_largest = errors > errors.max() / error_range
    sum_up_to, larger = _rank(errors)
    return near_largest & (sum_up_to > left_alone * budget) & (larger < room)


def _rank(errors: Float[Array, " slots"]) -> tuple[Float[Array, " slots"], Int[Array, " slots"]]:
    """Return for each error the sum of those that are no larger, and the number that are larger."""
    few_slots = 128  # up to here XLA compares every pair of errors sooner than it sorts them
    if has_tracer(errors) and len(errors) <= few_slots:
        no_larger = errors[None, :] <= errors[:, None]
        return no_larger @ errors, xp.sum(~no_larger, axis=1)
    rising = xp.sort(errors)
    rank = xp.searchsorted(rising, errors, side="right")
    return pick(xp.cumsum(rising), rank - 1), len(errors) - rank
