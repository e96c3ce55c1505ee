"""The boundary between a user's program and ours settles precision, promotion, devices and the type of the results."""

import functools
import itertools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, PartitionSpec

from .arrays import has_tracer, merged, to_numpy
from .backends import on_the_device_of, require_backend
from .forks import jax_can_run
from .internals import is_tracer, outside_any_trace
from .memory import failed_allocations_explained
from .settings import axes_of, own_settings, varying_axes

P = ParamSpec("P")
T = TypeVar("T")


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Run under our own settings. Results are JAX arrays if `jax_enable_x64` is on, and NumPy arrays if not."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        x64 = jax.config.read("jax_enable_x64")
        leaves = jax.tree.leaves((args, tuple(kwargs.values())))
        tracers = [leaf for leaf in leaves if is_tracer(leaf)]
        if tracers:
            require_backend()
            require_x64(x64)
        with on_the_device_of([] if tracers else leaves):
            with own_settings(varying_axes().union(*map(axes_of, tracers))), failed_allocations_explained():
                mesh = _explicit_mesh(tracers)
                if mesh is None:
                    result = function(*args, **kwargs)
                else:
                    result = _with_automatic_axes(mesh, function, *args, **kwargs)
            return _to_jax(result) if x64 and jax_can_run() else to_numpy(result)

    return wrapper


def require_x64(enabled: bool) -> None:
    if not enabled:
        raise ValueError(
            "bayesgp needs float64, which jit, vmap and grad only have with jax_enable_x64 on. "
            'Call jax.config.update("jax_enable_x64", True) at the start of your program.'
        )


def _on_the_mesh(tracer: jax.Array) -> jax.Array:
    """Move `tracer` to the mesh by multiplying by ones. Under `vmap`, JAX cannot differentiate a move or a sum."""
    if jax.typeof(tracer).sharding.mesh.empty and jnp.issubdtype(tracer.dtype, jnp.floating):
        return tracer * jnp.ones_like(tracer, out_sharding=PartitionSpec())
    return tracer


def _to_jax(tree: T) -> T:
    require_backend()
    leaves, structure = jax.tree.flatten(tree)
    must_move = [not isinstance(leaf, jax.Array) for leaf in leaves]
    with outside_any_trace():  # under jit, a result of constants stays a constant
        moved = jax.device_put(list(itertools.compress(leaves, must_move)))
    return jax.tree.unflatten(structure, merged(leaves, must_move, moved))


def _explicit_mesh(tracers: list[jax.Array]) -> AbstractMesh | None:
    """Find the mesh of a traced call, if it puts shardings into the types of arrays, as `jax.make_mesh`'s does."""
    if not tracers:
        return None
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(tracer).sharding.mesh for tracer in tracers)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _with_automatic_axes(mesh: AbstractMesh, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Leave the sharding of every step to the compiler. A batch under `vmap` keeps its own; the rest is replicated."""
    arguments = [*args, *kwargs.values()]
    traced = {k: jax.tree.flatten(argument) for k, argument in enumerate(arguments) if has_tracer(argument)}

    def call(tracers: list[jax.Array]) -> T:
        remaining = iter(tracers)
        for k, (leaves, structure) in traced.items():
            arguments[k] = jax.tree.unflatten(structure, merged(leaves, map(is_tracer, leaves), remaining))
        rebuilt: Callable[..., T] = function
        return rebuilt(*arguments[: len(args)], **dict(zip(kwargs, arguments[len(args) :], strict=True)))

    with jax.sharding.use_abstract_mesh(mesh):
        tracers = [_on_the_mesh(leaf) for leaves, _ in traced.values() for leaf in leaves if is_tracer(leaf)]
        return jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(tracers)


def require_float64(tree: object, what: str) -> None:
    """Refuse one of our own objects whose arrays JAX has rounded to float32."""
    if any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(tree)):
        raise ValueError(
            f"This {what} has been rounded to float32, and its answers would be wrong. JAX does that while "
            "jax_enable_x64 is off: to what is moved to a device, and to an old pickle that was written with it on. "
            'Call jax.config.update("jax_enable_x64", True) before you load or move it.'
        )
