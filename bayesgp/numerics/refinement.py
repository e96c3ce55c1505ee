"""Adaptive bisection of an interval, arranged so that the members of a `vmap` batch share their evaluations.

Points are whole numbers. Each round bisects the intervals whose error is large. Within a round the batch visits the
union of its members' points in rising order, and a member keeps only those it asked for: its result is that of a
call on its own, while work that depends on the point alone is done once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .arrays import Array, put, while_loop, xp
from .loops import batch_any, batch_min

SPACING = 2**12  # between the first points, which allows twelve bisections
_UNUSED = 2**40


class Refinement(NamedTuple):
    points: Array  # (capacity + 1,), in the order asked for; the last slot is scratch
    values: Any  # a pytree with leaves of shape (capacity + 1, ...)
    count: Array  # points asked for
    evaluations: Array  # points evaluated
    error: Array
    finished: Array


def refine(
    evaluate: Callable[[Array, Array], Any],
    assess: Callable[[Refinement, Array], Array],
    like: Any,
    count: Array,
    capacity: int,
    budget: Array,
    width: int,
) -> Refinement:
    """Start from `count` points, and bisect until the errors add up to `budget` or there are `capacity` points.

    `evaluate(points, count)` gives the values at the first `count` of `width` points, and `like` has the shapes of
    one point's. `assess(state, order)` gives the error of the interval after each of `state.points[order]`, which rise.
    """

    def visit(state: Refinement) -> Refinement:
        cursors, targets = [state.evaluations], []
        for _ in range(width):
            mine = state.points[cursors[-1]]
            targets.append(batch_min(mine))
            cursors.append(cursors[-1] + ((mine == targets[-1]) & (mine < _UNUSED)))
        points, slots = xp.stack(targets), xp.stack(cursors)
        found = evaluate(points % _UNUSED, xp.sum(points < _UNUSED))
        slots = xp.where(slots[1:] > slots[:-1], slots[:-1], capacity)  # other members' points go to scratch
        values = jax.tree.map(lambda old, new: put(old, slots, new), state.values, found)
        return state._replace(values=values, evaluations=cursors[-1])

    def one_round(state: Refinement) -> Refinement:
        state = while_loop(lambda state: batch_any(state.evaluations < state.count), visit, state)
        order = xp.argsort(state.points)
        return _bisect(state, order, assess(state, order), budget)

    slots = np.arange(capacity + 1)
    points = xp.where(slots < count, slots * SPACING, _UNUSED)
    values = jax.tree.map(lambda leaf: xp.zeros_like(count, float, shape=(capacity + 1, *leaf.shape)), like)
    state = Refinement(points, values, count, xp.zeros_like(count), np.array(np.inf), np.array(False))
    return while_loop(lambda state: batch_any(~state.finished), one_round, state)


def _bisect(state: Refinement, order: Array, errors: Array, budget: Array) -> Refinement:
    capacity, points = len(order) - 1, state.points[order]
    widths = xp.diff(points, append=_UNUSED)
    errors = xp.where(xp.arange(capacity + 1) < state.count - 1, errors, 0.0)
    total = errors.sum()
    # Leave alone the smallest errors that fit in the budget, and those that mending the largest may well change.
    smaller = errors[None, :] <= errors[:, None]
    wanted = (smaller @ errors > 0.7 * budget) & (errors > errors.max() / 50) & (widths > 1)
    wanted &= ((~smaller).sum(axis=1) < capacity - state.count) & (total > budget)
    slots = xp.where(wanted, state.count + xp.cumsum(wanted) - 1, capacity)
    return state._replace(
        points=put(put(state.points, slots, points + widths // 2), capacity, _UNUSED),
        count=xp.minimum(state.count + wanted.sum(), capacity),
        error=total,
        finished=~wanted.any(),
    )
