"""Long loops. Plain calls drive them from Python, so that they show progress and Ctrl-C stops them."""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from tqdm import tqdm

from .arrays import Array, has_tracer
from .tracing import compiled, is_traced

T = TypeVar("T")


def progress(label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears after two seconds, in a terminal or a notebook but never in a log."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    quiet = {} if watched else {"disable": True}  # when unset, TQDM_DISABLE decides
    return tqdm(desc=label, unit=f" {unit}", total=total, delay=2, leave=False, **quiet)


def batch_min(value: Array) -> Array:
    """The least value over every enclosing `vmap`. What depends on this alone is computed once for the batch."""
    return _batch_min(value) if has_tracer(value) else value


_batch_min = custom_vmap(lambda value: value)


@_batch_min.def_vmap
def _batch_min_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_min(value.min(axis=0) if batched[0] else value), False


def batch_any(flag: Array) -> Array:
    return ~batch_min(~flag)


def fold(step: Callable[[Any, T, Array], T], inputs: Any, carry: T, count: Array, most: int, label: str) -> T:
    """Apply `carry = step(inputs, carry, i)` for each `i < count`, where `count <= most`. Differentiable.

    Under `vmap` the last step may be repeated, which must change nothing.
    """
    if is_traced(inputs, carry, count):
        work = jax.checkpoint(step)

        def body(carry: T, i: Array) -> tuple[T, None]:
            def attempt(carry: T) -> T:
                return work(inputs, carry, jnp.minimum(i, count - 1))

            return lax.cond(batch_any(i < count), attempt, lambda carry: carry, carry), None

        return lax.scan(body, carry, jnp.arange(most))[0]
    inputs, done, burst = jax.device_put(inputs), 0, 1
    with progress(label, "steps", int(count)) as bar:
        while done < count:
            began, stop = time.perf_counter(), min(done + burst, int(count))
            carry = jax.block_until_ready(_steps(inputs, carry, done, stop, step=step))
            bar.update(stop - done)
            done, burst = stop, burst * (4 if time.perf_counter() - began < 0.1 else 1)
    return carry


@partial(compiled, static=("step",), donate=("carry",))
def _steps(inputs: Any, carry: T, start: int, stop: int, step: Callable[[Any, T, Array], T]) -> T:
    return lax.fori_loop(start, stop, lambda i, carry: step(inputs, carry, i), carry)
