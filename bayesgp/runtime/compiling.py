"""This module decides what gets compiled, and how many programs are kept.

In the arguments of these functions, arrays are data. Anything else, Python numbers included, is static.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .arrays import Array, has_tracer, merged, to_numpy
from .backends import require_backend
from .internals import outside_any_trace
from .settings import varying_axes

P = ParamSpec("P")
T = TypeVar("T")

# A program holds some megabytes and a hundred or more memory mappings, and Linux kills a process at 65,530 of those.
_MOST_PROGRAMS = 16
# Do not add `xla_cpu_use_fusion_emitters=False`. It compiles sooner, but jaxlib 0.10 then gets some matrices wrong.
_COMPILER_OPTIONS: dict[str, int | str] = {
    "xla_cpu_prefer_vector_width": 512,  # where the processor has them
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # quicker for small matrices
}


def staged(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap code written against `xp`, so that NumPy runs a plain call and a traced one goes through `jax.jit`."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if has_tracer(args, kwargs):
            return _run(function, (args, kwargs))
        args, kwargs = jax.tree.map(_off_device, (args, kwargs))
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
    with outside_any_trace(), jax.set_mesh(None):
        yield


def join_trace(array: Array) -> Array:
    """Return `array` as a tracer if the caller is under `jit`. Work on it may then use the caller's other tracers."""
    require_backend()
    return _identity(array)


_identity = jax.jit(lambda array: array)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _off_device(leaf: object) -> object:
    """Arithmetic on a JAX array would compile each operation for each shape."""
    return to_numpy(leaf) if isinstance(leaf, jax.Array) else leaf


class _Signature(NamedTuple):
    structure: PyTreeDef
    constants: tuple[Hashable, ...]  # None in the place of each array
    types: tuple[Hashable, ...]
    varying: frozenset[Hashable]
    traced: bool


def _run(function: Callable[..., T], arguments: tuple[object, object]) -> T:
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf for leaf in leaves if _is_array(leaf)]
    signature = _Signature(
        structure=structure,
        constants=tuple(None if _is_array(leaf) else leaf for leaf in leaves),
        types=tuple((array.shape, array.dtype) for array in arrays),
        varying=varying_axes(),
        traced=has_tracer(*arrays),
    )
    with _choosing:
        program = _program(function, signature)
    return program(arrays)


_choosing = threading.Lock()


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable[..., T], signature: _Signature) -> Callable[[list[jax.Array]], T]:
    """Make a new function for each signature, since JAX frees what it has compiled once that function is dropped."""

    def program(arrays: list[jax.Array]) -> T:
        leaves = merged(signature.constants, (constant is None for constant in signature.constants), arrays)
        args, kwargs = jax.tree.unflatten(signature.structure, leaves)
        return function(*args, **kwargs)

    program.__name__ = function.__name__
    # JAX takes compiler options at the top level only.
    return _first_call_alone(jax.jit(program, compiler_options=None if signature.traced else _known_options()))


def _first_call_alone(program: Callable[P, T]) -> Callable[P, T]:
    """Threads that met a new program together would each compile it, at twice the time and memory."""
    lock, called = threading.RLock(), threading.Event()

    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with lock:
            if not called.is_set():
                called.set()
                return program(*args, **kwargs)
        return program(*args, **kwargs)

    return wrapper


@functools.cache
def _known_options() -> dict[str, int | str]:
    """Keep those of the compiler's options that this version of XLA takes."""
    known: dict[str, int | str] = {}
    for name, value in _COMPILER_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known
