"""The boundary between a user's program and ours: precision, promotion, devices, meshes and the type of the results.

Our code runs under its own settings, whatever the caller's are. Nothing that is set here outlasts a call.
"""

import contextlib
import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Hashable, Iterator
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src import xla_bridge
from jax.core import eval_context
from jax.sharding import AbstractMesh, PartitionSpec

from .arrays import has_tracer, is_tracer, merged, to_numpy
from .memory import failed_allocations_explained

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
        if tracers and not x64:
            raise ValueError(
                "bayesgp needs float64, which jit, vmap and grad only have with jax_enable_x64 on. "
                'Call jax.config.update("jax_enable_x64", True) at the start of your program.'
            )
        with _on_the_device_of([] if tracers else leaves):
            with own_settings(varying_axes().union(*map(_axes_of, tracers))), failed_allocations_explained():
                mesh = _explicit_mesh(tracers)
                if mesh is None:
                    result = function(*args, **kwargs)
                else:
                    result = _with_automatic_axes(mesh, function, *args, **kwargs)
            return _to_jax(result) if x64 and _jax_can_run() else to_numpy(result)

    return wrapper


def _to_jax(tree: T) -> T:
    require_backend()
    leaves, structure = jax.tree.flatten(tree)
    must_move = [not isinstance(leaf, jax.Array) for leaf in leaves]
    with eval_context():  # under jit, a result of constants stays a constant
        moved = jax.device_put(list(itertools.compress(leaves, must_move)))
    return jax.tree.unflatten(structure, merged(leaves, must_move, moved))


def require_float64(tree: object, what: str) -> None:
    """Refuse one of our own objects whose arrays JAX has rounded to float32."""
    if any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(tree)):
        raise ValueError(
            f"This {what} has been rounded to float32, and its answers would be wrong. JAX does that while "
            "jax_enable_x64 is off: to what is moved to a device, and to an old pickle that was written with it on. "
            'Call jax.config.update("jax_enable_x64", True) before you load or move it.'
        )


# Settings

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
def own_settings(varying: frozenset[Hashable] = frozenset()) -> Iterator[None]:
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
    callers = {name: getattr(jax.config, f"jax_{name}") for name in _INHERITED}

    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in callers.items():
                if value != getattr(jax.config, f"jax_{name}"):
                    stack.enter_context(getattr(jax, name)(value))
            return function(*args, **kwargs)

    return with_own_settings(wrapper)


# The caller's mesh


def varying_axes() -> frozenset[Hashable]:
    """Return the axes of an enclosing `shard_map` along which the inputs of this call differ."""
    return _varying.get()


def vary(tree: T) -> T:
    """Give every leaf the inputs' varying axes. Inside `shard_map`, the types of a loop's state must not change."""

    def cast(leaf: jax.Array) -> jax.Array:
        missing = varying_axes() - _axes_of(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if varying_axes() else tree


def _axes_of(leaf: object) -> frozenset[Hashable]:
    """Return the axes of an enclosing `shard_map` along which `leaf` differs."""
    return jax.typeof(leaf).manual_axis_type.varying if is_tracer(leaf) else frozenset()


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


def _on_the_mesh(tracer: jax.Array) -> jax.Array:
    """Move `tracer` to the mesh by multiplying by ones. Under `vmap`, JAX cannot differentiate a move or a sum."""
    if jax.typeof(tracer).sharding.mesh.empty and jnp.issubdtype(tracer.dtype, jnp.floating):
        return tracer * jnp.ones_like(tracer, out_sharding=PartitionSpec())
    return tracer


# Devices

_FLOAT64_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")  # Apple's GPUs have no float64, and TPUs emulate it with less range


def require_backend() -> None:
    """Raise unless JAX can run in this process, and in float64."""
    if not _jax_can_run():
        raise RuntimeError(
            "This process was forked after JAX had started, and this call needs JAX, which would hang here. Start "
            'workers with the spawn method: multiprocessing.get_context("spawn").'
        )
    if (platform := default_platform()) not in _FLOAT64_PLATFORMS:
        raise ValueError(
            f"bayesgp needs float64, which JAX's {platform} back end lacks. Use the CPU: start Python with "
            'JAX_PLATFORMS=cpu, or make this call within `with jax.default_device(jax.devices("cpu")[0]):`.'
        )


def default_platform() -> str:
    """Name the platform of the default device, which `jax.default_device` may have changed for this thread."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def has_chosen_device() -> bool:
    """Tell whether `jax.default_device` names a device with float64 other than the one that NumPy would run on."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return device is not None and not _is_host(device) and default_platform() in _FLOAT64_PLATFORMS


def _on_the_device_of(leaves: list[object]) -> contextlib.AbstractContextManager[object]:
    """Choose the device that holds some concrete arguments, unless it is the host or the caller has chosen one."""
    if jax.config.jax_default_device is None:  # type: ignore[attr-defined]
        for leaf in leaves:
            if isinstance(leaf, jax.Array) and len(devices := leaf.devices()) == 1 and not _is_host(*devices):
                return jax.default_device(*devices)
    return contextlib.nullcontext()


def _is_host(device: jax.Device | str) -> bool:
    if isinstance(device, str):
        return device == "cpu"
    return device.platform == "cpu" and device.local_hardware_id == 0


# Forks. A child inherits JAX's runtime without its threads, so the first program that it ran would hang.

_jax_process: int | None = None  # the one in which JAX started, if that was before a fork


def _jax_can_run() -> bool:
    return _jax_process is None or _jax_process == os.getpid()


def _before_fork() -> None:
    global _jax_process
    if _jax_process is None and xla_bridge.backends_are_initialized():  # JAX has no public way to ask without starting
        _jax_process = os.getpid()


if hasattr(os, "register_at_fork"):  # Windows has no forks
    os.register_at_fork(before=_before_fork)
