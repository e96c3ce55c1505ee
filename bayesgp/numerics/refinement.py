"""Adaptive bisection of an interval, arranged so that the members of a `vmap` batch share their evaluations.

Points are whole numbers. Each round bisects the intervals whose error is large. Within a round the batch visits the
union of its members' points in rising order, and a member keeps only those it asked for: its result is that of a
call on its own, while work that depends on the point alone is done once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .loops import batch_any, batch_min
from .tracing import Array

SPACING = 2**12  # between the first points, which allows twelve bisections
_UNUSED = 2**40


class Refinement(NamedTuple):
    points: Array  # (capacity + 1,), in the order asked for; the last slot is scratch
    values: Any  # a pytree with leaves of shape (capacity + 1, ...)
    count: Array  # points asked for
    evaluations: Array  # points evaluated
    error: Array
    finished: Array


def start(count: Array, capacity: int, like: Any) -> Refinement:
    """Ask for `count` evenly spaced points. `like` has the shapes of one point's values."""
    slots = jnp.arange(capacity + 1)
    values = jax.tree.map(lambda leaf: jnp.zeros((capacity + 1, *leaf.shape), leaf.dtype), like)
    points = jnp.where(slots < count, slots * SPACING, _UNUSED)
    return Refinement(points, values, count, jnp.zeros_like(count), jnp.asarray(jnp.inf, float), jnp.asarray(False))


def refine(
    evaluate: Callable[[Array], Any],
    assess: Callable[[Refinement, Array], Array],
    state: Refinement,
    budget: Array,
    steps: Array,
    width: int,
) -> Refinement:
    """Go on until the errors add up to `budget`, the capacity is reached, or `steps` calls of `evaluate` are made.

    `evaluate` maps `width` points to their values. `assess(state, order)` gives the error of the interval after
    each point of `state.points[order]`, which rise.
    """

    def is_waiting(state: Refinement) -> Array:
        return state.evaluations < state.count

    def visit(carry: tuple[Refinement, Array]) -> tuple[Refinement, Array]:
        state, steps = carry
        cursors, targets = [state.evaluations], []
        for _ in range(width):
            mine = state.points[cursors[-1]]
            targets.append(batch_min(mine))
            cursors.append(cursors[-1] + ((mine == targets[-1]) & (mine < _UNUSED)))
        found, values = evaluate(jnp.stack(targets) % _UNUSED), state.values
        for k in range(width):
            # A point that another member asked for lands in the next free slot, and is overwritten later.
            values = jax.tree.map(lambda old, new, k=k: old.at[cursors[k]].set(new[k]), values, found)
        return state._replace(values=values, evaluations=cursors[-1]), steps - 1

    def round_(carry: tuple[Refinement, Array]) -> tuple[Refinement, Array]:
        state, steps = lax.while_loop(lambda c: batch_any(is_waiting(c[0])) & (c[1] > 0), visit, carry)
        order = jnp.argsort(state.points)
        return _bisect(state, order, assess(state, order), budget, ~is_waiting(state) & ~state.finished), steps

    return lax.while_loop(lambda c: batch_any(~c[0].finished) & (c[1] > 0), round_, (state, steps))[0]


def _bisect(state: Refinement, order: Array, errors: Array, budget: Array, ready: Array) -> Refinement:
    capacity, points = len(order) - 1, state.points[order]
    widths = jnp.diff(points, append=_UNUSED)
    errors = jnp.where(jnp.arange(capacity + 1) < state.count - 1, errors, 0.0)
    total = errors.sum()
    # Leave alone the smallest errors that fit in the budget, and those that mending the largest may well change.
    smaller = errors[None, :] <= errors[:, None]
    wanted = (smaller @ errors > 0.7 * budget) & (errors > errors.max() / 50) & (widths > 1)
    wanted &= ((~smaller).sum(axis=1) < capacity - state.count) & (total > budget) & ready
    slots = jnp.where(wanted, state.count + jnp.cumsum(wanted) - 1, capacity)
    return state._replace(
        points=state.points.at[slots].set(points + widths // 2, mode="drop").at[capacity].set(_UNUSED),
        count=jnp.minimum(state.count + wanted.sum(), capacity),
        error=jnp.where(ready, total, state.error),
        finished=state.finished | (ready & ~wanted.any()),
    )
