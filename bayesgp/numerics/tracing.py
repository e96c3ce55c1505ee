"""Where plain calls and traced calls differ: precision, compilation, and derivatives that are not offered."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from .arrays import frozen, has_tracer

P = ParamSpec("P")
T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class an immutable dataclass that JAX can map over."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def static() -> Any:
    """Mark a field of a `pytree` as part of its structure."""
    return dataclasses.field(metadata={"static": True})


_probe = jax.jit(lambda flag: flag)


def is_traced(*trees: Any) -> bool:
    """Whether work on `trees` would be traced. Under `jit` it is, even if they are constants."""
    return has_tracer(trees) or has_tracer(_probe(False))


def float64(function: Callable[P, T]) -> Callable[P, T]:
    """The public boundary: run in float64 whatever `jax_enable_x64` says, and leave that flag alone."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.config.read("jax_enable_x64"):
            return jax.tree.map(_to_jax, function(*args, **kwargs))
        if is_traced(args, tuple(kwargs.values())):
            raise ValueError(
                "bayesgp needs float64, which jit, vmap and grad only have with jax_enable_x64 on. "
                'Call jax.config.update("jax_enable_x64", True) at the start of your program.'
            )
        with jax.enable_x64(True):
            return to_numpy(function(*args, **kwargs))

    return wrapper


def _to_jax(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def to_numpy(tree: T) -> T:
    """Concrete leaves as NumPy arrays."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), tree)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Settings that halve XLA's compile time on a CPU and speed up small matrices, if this version knows them."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    }
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiled(
    function: Callable[..., T], static: tuple[str, ...] = (), donate: tuple[str, ...] = ()
) -> Callable[..., T]:
    """`jax.jit`, with a quicker compiler for plain calls. JAX takes compiler options at the top level only."""
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def plain() -> Callable[..., T]:
        return jax.jit(function, static_argnames=static, donate_argnames=donate, compiler_options=_compiler_options())

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> T:
        return (nested if is_traced(args, kwargs) else plain())(*args, **kwargs)

    return wrapper


def uncompiled(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """For code written against `xp`: NumPy runs a plain call, and a traced one goes through `jax.jit`.

    Static arguments are passed by keyword.
    """
    nested = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> T:
        if is_traced(args):
            return nested(*args, **kwargs)
        with np.errstate(all="ignore"):  # as in JAX: masked entries may overflow, and failures show as NaN
            return function(*to_numpy(args), **kwargs)

    return wrapper


def no_derivative(tree: T, message: str) -> T:
    """Return `tree`, and raise if anything is differentiated with respect to it."""
    if not has_tracer(tree):
        return tree

    @jax.custom_jvp
    def identity(leaves: T) -> T:
        return leaves

    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
            raise NotImplementedError(message)
        return primals[0], tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    return identity(tree)


def one_at_a_time(function: Callable[[Any, Any], T], varying: Any, fixed: Any) -> T:
    """`function(varying, fixed)`, which a CPU runs for one member of a batch at a time, to stay in the cache."""
    if not has_tracer(varying, fixed) or jax.default_backend() != "cpu":
        return function(varying, fixed)
    return with_derivative(sequential_vmap(function)(frozen(varying), frozen(fixed)), function, varying, fixed)


def with_derivative(value: T, recompute: Callable[[Any, Any], T], varying: Any, fixed: Any) -> T:
    """Return `value`, which equals `recompute(varying, fixed)`. Only a derivative in `varying` pays for that call."""
    if not has_tracer(varying):
        return value

    @jax.custom_jvp
    def attach(known: T, varying: Any, fixed: Any) -> T:
        return known

    @attach.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        known, varying, fixed = primals
        _, tangent = jax.jvp(lambda moved: recompute(moved, fixed), (varying,), (tangents[1],))
        return attach(known, varying, fixed), tangent

    return attach(value, varying, fixed)
