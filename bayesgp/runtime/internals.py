"""This is all that we use of JAX beyond its stable API. Each name has a stand-in, in case a release renames it."""

import importlib
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")


def _find(module: str, name: str, otherwise: Callable[[], T]) -> T:
    try:
        with warnings.catch_warnings(action="ignore"):  # a name is deprecated before it goes
            return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return otherwise()


def _base_of_tracers() -> type:
    """Find the class that the tracers of `jit` and of `vmap` share."""
    seen: list[object] = []

    def outer(row: jax.Array) -> None:
        jax.vmap(seen.append)(row)
        seen.append(row)

    jax.eval_shape(outer, jax.ShapeDtypeStruct((1,), np.float32))
    mapped, staged = seen
    return next(base for base in type(staged).__mro__ if isinstance(mapped, base))


_Tracer: type = _find("jax.core", "Tracer", _base_of_tracers)

# Within this context, work on concrete values is done at once, even under the caller's `jit`.
outside_any_trace: Callable[[], AbstractContextManager[object]] = _find(
    "jax.core",
    "eval_context",
    lambda: _find("jax.extend.core", "take_current_trace", lambda: jax.ensure_compile_time_eval),
)

# JAX has no public way to ask without starting. In doubt the answer is yes, since an error is better than a hang.
has_started: Callable[[], bool] = _find("jax._src.xla_bridge", "backends_are_initialized", lambda: lambda: True)


def is_tracer(leaf: object) -> bool:
    return isinstance(leaf, _Tracer)
