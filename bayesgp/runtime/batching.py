"""These rules tell `vmap` which work a batch shares, and which its members take in turn."""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from .arrays import Array, frozen, has_tracer, merged
from .derivatives import with_derivative
from .settings import with_own_settings

V = TypeVar("V")
F = TypeVar("F")
T = TypeVar("T")


def batch_min(value: Array) -> Array:
    """Take the least value over every enclosing `vmap`. What depends on this alone is computed once for the batch."""
    return _batch_min(value) if has_tracer(value) else value


_batch_min = custom_vmap(lambda value: value)


@_batch_min.def_vmap
def _batch_min_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_min(value.min(axis=0) if batched[0] else value), False


def batch_any(flag: Array) -> Array:
    return ~batch_min(~flag)


def one_at_a_time(function: Callable[[V, F], T], varying: V, fixed: F) -> T:
    """Call `function(varying, fixed)`. A CPU runs it for one member of a batch at a time, to stay in the cache."""
    if not has_tracer(varying, fixed):
        return function(varying, fixed)
    # Under `jit` it is traced once, though the rule for a batch calls it for each kind of back end.
    value = in_turn_on_a_cpu(jax.jit(with_own_settings(function)))(frozen(varying), frozen(fixed))
    return with_derivative(value, function, varying, fixed)


def in_turn_on_a_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` of `function` a loop if the program is lowered for a CPU, and leave it vectorised elsewhere."""
    single = custom_vmap(function)

    @single.def_vmap
    def rule(size: int, batched: list[object], *arguments: object) -> tuple[T, T]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def member(call: Callable[..., T], own: list[Array]) -> T:
            return call(*jax.tree.unflatten(structure, merged(leaves, flags, own)))

        found = lax.platform_dependent(
            list(itertools.compress(leaves, flags)),
            cpu=functools.partial(lax.map, functools.partial(member, single)),
            default=jax.vmap(functools.partial(member, function)),
        )
        return found, jax.tree.map(lambda _: True, found)

    return single
