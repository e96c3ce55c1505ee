"""Compiling, control flow and rules for `vmap`, for code that runs both in NumPy and under a trace.

In the arguments of a `staged` or `compiled` function, arrays are data. Anything else, Python numbers included, is
static. Python drives a loop or a branch as long as nothing is traced, so Ctrl-C stops it.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax
from jax.core import eval_context
from jax.custom_batching import custom_vmap
from jax.tree_util import PyTreeDef

from .arrays import Array, Count, frozen, has_tracer, is_array, merged, stack_trees, take_tree, to_numpy
from .boundary import require_backend, vary, varying_axes, with_own_settings
from .derivatives import with_derivative

P = ParamSpec("P")
F = TypeVar("F")
S = TypeVar("S")
T = TypeVar("T")

# A program holds some megabytes and a hundred or more memory mappings, and Linux kills a process at 65,530 of those.
_MOST_PROGRAMS = 16


# Compiling


def staged(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap code written against `xp`, so that NumPy runs a plain call and a traced one goes through `jax.jit`."""

    def off_device(leaf: object) -> object:
        # Arithmetic on a JAX array would compile each operation for each shape.
        return to_numpy(leaf) if isinstance(leaf, jax.Array) else leaf

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if has_tracer(args, kwargs):
            return _run(function, (args, kwargs))
        args, kwargs = jax.tree.map(off_device, (args, kwargs))
        return function(*args, **kwargs)

    return wrapper


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compile work that needs JAX, or is repeated often enough to repay it. A plain call returns NumPy arrays."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if has_tracer(args, kwargs):
            return _run(function, (args, kwargs))
        with top_level():
            return to_numpy(_run(function, (args, kwargs)))

    return wrapper


@contextlib.contextmanager
def top_level() -> Iterator[None]:
    """Step outside the caller's trace and mesh, on which a call with concrete arguments does not depend."""
    require_backend()
    with eval_context():
        no_mesh: contextlib.AbstractContextManager[object]
        try:
            no_mesh = jax.set_mesh(None)
        except ValueError:  # JAX refuses that within a named axis, as of `shard_map`
            no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        with no_mesh:
            yield


def join_trace(array: Array) -> Array:
    """Return `array` as a tracer if the caller is under `jit`. Work on it may then use the caller's other tracers."""
    require_backend()
    return _identity(array)


_identity = jax.jit(lambda array: array)
_choosing = threading.Lock()


class _Signature(NamedTuple):
    structure: PyTreeDef
    constants: tuple[Hashable, ...]  # None in the place of each array
    types: tuple[Hashable, ...]
    varying: frozenset[Hashable]
    traced: bool


def _run(function: Callable[..., T], arguments: tuple[object, object]) -> T:
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf for leaf in leaves if is_array(leaf)]
    signature = _Signature(
        structure=structure,
        constants=tuple(None if is_array(leaf) else leaf for leaf in leaves),
        types=tuple((array.shape, array.dtype) for array in arrays),
        varying=varying_axes(),
        traced=has_tracer(*arrays),
    )
    with _choosing:
        program = _program(function, signature)
    return program(arrays)


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable[..., T], signature: _Signature) -> Callable[[list[jax.Array]], T]:
    """Make a new function for each signature, since JAX frees what it has compiled once that function is dropped."""

    def program(arrays: list[jax.Array]) -> T:
        leaves = merged(signature.constants, (constant is None for constant in signature.constants), arrays)
        args, kwargs = jax.tree.unflatten(signature.structure, leaves)
        return function(*args, **kwargs)

    program.__name__ = function.__name__
    # JAX takes compiler options at the top level only.
    return _first_call_alone(jax.jit(program, compiler_options=None if signature.traced else _compiler_options()))


def _first_call_alone(program: Callable[P, T]) -> Callable[P, T]:
    """Make other threads wait for the first call. Each would compile the program, at twice the time and memory."""
    lock, called = threading.RLock(), threading.Event()

    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with lock:
            if not called.is_set():
                called.set()
                return program(*args, **kwargs)
        return program(*args, **kwargs)

    return wrapper


@functools.cache
def _compiler_options() -> dict[str, int | str]:
    """Return the options that speed up our programs, less any that this version of XLA refuses."""
    # Do not add `xla_cpu_use_fusion_emitters=False`. It compiles sooner, but jaxlib 0.10 then gets some matrices wrong.
    wanted: dict[str, int | str] = {
        "xla_cpu_prefer_vector_width": 512,  # where the processor has them
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # quicker for small matrices
    }
    known = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


# Control flow


def while_loop(condition: Callable[[T], Array | np.bool_ | bool], body: Callable[[T], T], state: T) -> T:
    """Apply `state = body(state)` while `condition(state)`, as `lax.while_loop` does."""
    while not has_tracer(state) and not has_tracer(going := condition(state)):
        if not going:
            return state
        state = body(state)
    return lax.while_loop(condition, lambda state: vary(body(state)), vary(state))


def repeat(count: Count, body: Callable[[Count, T], T], state: T) -> T:
    """Apply `state = body(i, state)` for each `i < count`, as `lax.fori_loop` does."""
    done = 0
    while not has_tracer(count, state):
        if done >= count:
            return state
        state = body(done, state)
        done += 1
    return lax.fori_loop(done, count, lambda i, state: vary(body(i, state)), vary(state))


def branch(flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Call one of two functions, as `lax.cond` does."""
    if has_tracer(flag):
        return lax.cond(flag, lambda: vary(if_true()), lambda: vary(if_false()))
    return if_true() if flag else if_false()


def switch(index: Array, function: Callable[[S], T], options: Sequence[S]) -> T:
    """Return `function(options[index])`, for options that cannot be stacked."""
    if len(options) > 1 and has_tracer(index):
        return lax.switch(index, [lambda option=option: vary(function(option)) for option in options])
    return function(options[int(index) if len(options) > 1 else 0])


def map_rows(function: Callable[[S], T], rows: S) -> T:
    """Apply `function` to each entry along the first axis, as `lax.map` does."""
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


# Rules for `vmap`: which work a batch shares, and which its members take in turn


def batch_any(flag: Array) -> Array:
    """Say whether `flag` is true for any member of the enclosing `vmap`s."""
    return ~batch_min(~flag)


def batch_min(value: Array) -> Array:
    """Take the least value over every enclosing `vmap`. What depends on this alone is computed once for the batch."""
    return _batch_min(value) if has_tracer(value) else value


_batch_min = custom_vmap(lambda value: value)


@_batch_min.def_vmap
def _batch_min_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_min(value.min(axis=0) if batched[0] else value), False


def one_at_a_time(function: Callable[[S, F], T], varying: S, fixed: F) -> T:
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
