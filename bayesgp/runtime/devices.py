"""This module splits one batch of work over the devices of a mesh."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .compiling import compiled

S = TypeVar("S")
B = TypeVar("B")
T = TypeVar("T")


def device_count(mesh: Mesh | None) -> int:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    return 1 if mesh is None else mesh.size


@compiled
def map_batch(function: Callable[[S, B], T], shared: S, batch: B, mesh: Mesh | None) -> T:
    """Call `function(shared, batch)` with the batch split over the devices of `mesh`. Each gets the whole result."""
    if mesh is None:
        return function(shared, batch)

    def on_device(shared: S, batch: B) -> T:
        device = lax.axis_index(mesh.axis_names)
        mine = jax.tree.map(
            lambda leaf: leaf.reshape(mesh.size, len(leaf) // mesh.size, *leaf.shape[1:])[device], batch
        )
        return lax.all_gather(function(shared, mine), mesh.axis_names, tiled=True)

    # Rebuilt, since a mesh from `jax.make_mesh` would put its axes into the types of all that follows.
    automatic, whole = Mesh(mesh.devices, mesh.axis_names), PartitionSpec()
    return jax.shard_map(on_device, mesh=automatic, in_specs=whole, out_specs=whole, check_vma=False)(shared, batch)
