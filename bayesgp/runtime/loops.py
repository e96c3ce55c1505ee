"""Control flow. Python drives it as long as nothing is traced, so that it can show progress and Ctrl-C stops it."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Array, Count, has_tracer, stack_trees, take_tree
from .batching import batch_any
from .compiling import compiled
from .progress import progress
from .settings import vary

F = TypeVar("F")
S = TypeVar("S")
T = TypeVar("T")

_BURST_SECONDS = 0.1  # compiled steps run in bursts about this long, between which Ctrl-C is seen


def while_loop(condition: Callable[[T], Array | np.bool_ | bool], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    while not has_tracer(state) and not has_tracer(going := condition(state)):
        if not going:
            return state
        state = body(state)
    return lax.while_loop(condition, lambda state: vary(body(state)), vary(state))


def repeat(count: Count, body: Callable[[Count, T], T], state: T) -> T:
    """`state = body(i, state)` for each `i < count`."""
    done = 0
    while not has_tracer(count, state):
        if done >= count:
            return state
        state = body(done, state)
        done += 1
    return lax.fori_loop(done, count, lambda i, state: vary(body(i, state)), vary(state))


def branch(flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    if has_tracer(flag):
        return lax.cond(flag, lambda: vary(if_true()), lambda: vary(if_false()))
    return if_true() if flag else if_false()


def switch(index: Array, function: Callable[[S], T], options: Sequence[S]) -> T:
    """`function(options[index])`, for options that cannot be stacked."""
    if len(options) > 1 and has_tracer(index):
        return lax.switch(index, [lambda option=option: vary(function(option)) for option in options])
    return function(options[int(index) if len(options) > 1 else 0])


def map_rows(function: Callable[[S], T], rows: S) -> T:
    """`lax.map`: `function` of each entry along the first axis."""
    count = len(jax.tree.leaves(rows)[0])
    if has_tracer(rows) and count > 1:
        return lax.map(function, rows)
    return stack_trees([function(take_tree(rows, k)) for k in range(count)])


def map_stack(function: Callable[[F, S], T], shared: F, rows: S) -> T:
    """Apply `function(shared, row)` to a few rows at once. In NumPy it must take them with their leading axis.

    A trace maps it by `vmap`, but on a CPU one row at a time, which stays in the cache.
    """
    if not has_tracer(shared, rows):
        return function(shared, rows)
    if len(jax.tree.leaves(rows)[0]) == 1:
        return map_rows(functools.partial(function, shared), rows)
    one = jax.jit(lambda row: vary(function(shared, row)))  # traced once, for both kinds of back end
    return lax.platform_dependent(rows, cpu=functools.partial(lax.map, one), default=jax.vmap(one))


def fold(
    step: Callable[[S, T, Array], T], inputs: S, carry: T, count: Count, most: int, label: str, compiling: bool = True
) -> T:
    """Apply `carry = step(inputs, carry, i)`, compiled, for each `i < count`, where `count <= most`. Differentiable.

    Under `vmap` the last step may be repeated, which must change nothing. Without `compiling`, NumPy runs a plain call.
    """
    if has_tracer(inputs, carry, count):
        return _scan(step, inputs, carry, np.asarray(count) if isinstance(count, int) else count, most)
    done, burst, run = 0, 1, compiled(_burst) if compiling else _burst
    with progress(label, "steps", int(count)) as bar:
        while done < count:
            began, stop = time.perf_counter(), min(done + burst, int(count))
            carry = run(step, inputs, carry, np.asarray(done), np.asarray(stop))
            bar.update(stop - done)
            done = stop
            if time.perf_counter() - began < _BURST_SECONDS:
                burst *= 4
    return carry


@compiled
def _scan(step: Callable[[S, T, Array], T], inputs: S, carry: T, count: Array, most: int) -> T:
    work = jax.checkpoint(step)

    def body(carry: T, i: Array) -> tuple[T, None]:
        index = jnp.minimum(i, count - 1)
        return branch(batch_any(i < count), lambda: work(inputs, carry, index), lambda: carry), None

    return lax.scan(body, vary(carry), jnp.arange(most))[0]


def _burst(step: Callable[[S, T, Array], T], inputs: S, carry: T, start: Array, stop: Array) -> T:
    return repeat(stop - start, lambda i, carry: step(inputs, carry, start + i), carry)
