"""Long loops. Plain calls drive them from Python, so that they show progress and Ctrl-C stops them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from .arrays import Array, has_tracer
from .tracing import compiled, is_traced, to_numpy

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


@contextmanager
def counted(function: Callable[[Array], T], label: str) -> Iterator[Callable[[Array], T]]:
    """`function` of a batch of points, with NumPy results and a progress bar if the call is plain."""
    with progress(label, "factorisations") as bar:

        def wrapper(points: Array) -> T:
            result = to_numpy(function(points))
            if not has_tracer(result):
                bar.update(len(points))
            return result

        yield wrapper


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
    inputs = jax.device_put(inputs)
    with progress(label, "lengths", int(count)) as bar:
        for i in range(int(count)):
            carry = jax.block_until_ready(_step(step, inputs, carry, i))
            bar.update()
    return carry


@partial(compiled, static=("step",), donate=("carry",))
def _step(step: Callable[[Any, T, Array], T], inputs: Any, carry: T, i: Array) -> T:
    return step(inputs, carry, i)


def spread(function: Callable[[Any, Any], T], mesh: Mesh | None) -> Callable[[Any, Any], T]:
    """Split the batch of `function(shared, batch)` over the devices of `mesh`; each device gets the whole result."""
    if mesh is None:
        return function
    names = mesh.axis_names

    def on_device(shared: Any, batch: Any) -> T:
        index = lax.axis_index(names)
        mine = jax.tree.map(lambda leaf: leaf.reshape(mesh.size, -1, *leaf.shape[1:])[index], batch)
        return lax.all_gather(function(shared, mine), names, tiled=True)

    # Rebuilt, since a mesh from `jax.make_mesh` would put its axes into the types of all that follows.
    automatic = Mesh(mesh.devices, names)
    return jax.shard_map(
        on_device, mesh=automatic, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False
    )


def device_count(mesh: Mesh | None) -> int:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    return 1 if mesh is None else mesh.size
