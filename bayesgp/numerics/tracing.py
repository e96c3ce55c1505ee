"""Where plain calls and traced calls differ: precision, compilation, and derivatives that are not offered."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

# A JAX array, a tracer or a NumPy array: plain calls prepare their inputs in NumPy, which needs no compiling.
Array: TypeAlias = Any
P = ParamSpec("P")
T = TypeVar("T")

EPSILON = float(np.finfo(np.float64).eps)
TINY = 1e-300


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class an immutable dataclass that JAX can map over."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def static() -> Any:
    """Mark a field of a `pytree` as part of its structure."""
    return dataclasses.field(metadata={"static": True})


def has_tracer(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: Any) -> bool:
    """Whether work on `trees` would be traced. Under `jit` it is, even if they are constants."""
    return has_tracer(trees, jax.device_put(False))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, `jax.numpy` for traced ones."""
    return jnp if has_tracer(trees) else np


def float64(function: Callable[P, T]) -> Callable[P, T]:
    """The public boundary: run in float64 whatever `jax_enable_x64` says, and leave that flag alone."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.config.read("jax_enable_x64"):
            return function(*args, **kwargs)
        if is_traced(args, tuple(kwargs.values())):
            raise ValueError(
                "bayesgp needs float64, which jit, vmap and grad only have with jax_enable_x64 on. "
                'Call jax.config.update("jax_enable_x64", True) at the start of your program.'
            )
        with jax.enable_x64(True):
            return to_numpy(function(*args, **kwargs))

    return wrapper


def to_numpy(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def compiled(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit`, with a quicker compiler for plain calls. JAX takes compiler options at the top level only."""
    nested = jax.jit(function, static_argnames=options.get("static_argnames"))
    plain = jax.jit(function, compiler_options={"xla_cpu_use_fusion_emitters": False}, **options)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> T:
        return (nested if is_traced(args, kwargs) else plain)(*args, **kwargs)

    return wrapper


def frozen(tree: T) -> T:
    """`stop_gradient`, leaving concrete values concrete even under `jit`."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if has_tracer(leaf) else leaf, tree)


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
