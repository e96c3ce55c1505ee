"""Our code runs under these settings, whatever the caller's are. Nothing here outlasts a call."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax

from .internals import is_tracer

P = ParamSpec("P")
T = TypeVar("T")

# JAX keeps these for each thread. They decide where work runs, what it gives, and what is checked or logged.
_INHERITED = (
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "legacy_prng_key",
    "disable_jit",
    "debug_nans",
    "debug_infs",
    "log_compiles",
    "transfer_guard_host_to_device",
    "transfer_guard_device_to_device",
    "transfer_guard_device_to_host",
)

_varying: contextvars.ContextVar[frozenset[Hashable]] = contextvars.ContextVar("varying", default=frozenset())


@contextlib.contextmanager
def own_settings(varying: frozenset[Hashable]) -> Iterator[None]:
    """Use float64 and NumPy's rules of promotion, and let failures show as NaN, since masked entries may overflow.

    `varying` names the axes of an enclosing `shard_map` along which the inputs differ.
    """
    token = _varying.set(varying)
    try:
        with (
            jax.enable_x64(True),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            np.errstate(all="ignore"),
        ):
            yield
    finally:
        _varying.reset(token)


def with_own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Give our settings to a function that runs outside its call: on another thread, or as a rule traced later."""
    varying = varying_axes()

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings(varying):
            return function(*args, **kwargs)

    return wrapper


def with_callers_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Make `function` run on any thread under the JAX settings that this thread has now."""
    callers = _inherited_settings()

    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in _inherited_settings().items():
                if value != callers[name]:
                    stack.enter_context(getattr(jax, name)(callers[name]))
            return function(*args, **kwargs)

    return with_own_settings(wrapper)


def _inherited_settings() -> dict[str, object]:
    return {name: getattr(jax.config, f"jax_{name}", None) for name in _INHERITED if hasattr(jax, name)}


def varying_axes() -> frozenset[Hashable]:
    return _varying.get()


def axes_of(leaf: object) -> frozenset[Hashable]:
    """Return the axes of an enclosing `shard_map` along which `leaf` differs."""
    return jax.typeof(leaf).manual_axis_type.varying if is_tracer(leaf) else frozenset()


def vary(tree: T) -> T:
    """Give every leaf the inputs' varying axes. Inside `shard_map`, the types of a loop's state must not change."""

    def cast(leaf: jax.Array) -> jax.Array:
        missing = varying_axes() - axes_of(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if varying_axes() else tree
