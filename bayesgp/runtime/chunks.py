"""Applying one small compiled function to very many items, on all the cores or over a mesh."""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from .arrays import has_tracer
from .devices import device_count, map_batch
from .mapping import Mapper, Work
from .pytrees import pytree, static
from .threads import MOST_THREADS

S = TypeVar("S")
Item = TypeVar("Item")
T = TypeVar("T")

# Items in a call. With two fixed sizes, a new number of items compiles nothing.
_SMALL_CHUNK, _LARGE_CHUNK = 4, 32
_MOST_PADDING = 0.25  # of the items, which filling the last of the large chunks may add


@pytree
class _Task(Generic[S, Item, T]):
    function: Callable[[S, Item], T] = static()
    shared: S


def map_chunks(
    function: Callable[[S, Item], T],
    shared: S,
    gather: Callable[[np.ndarray], Item],
    count: int,
    *,
    order: int,
    mesh: Mesh | None = None,
) -> T:
    """`function(shared, item)` for each of `count` items, stacked.

    `gather(indices)` gives those items, stacked. A plain call gathers a chunk at a time, and Ctrl-C stops it between
    chunks. `order` is the size of the matrices that the function factorises.
    """
    task, devices = _Task(function, shared), device_count(mesh)

    def chunk(size: int, _: None, indices: np.ndarray) -> T:
        return map_batch(_each, task, gather(np.pad(indices, (0, size - len(indices)), "edge")), mesh)

    if has_tracer(shared, gather(np.zeros(1, int))):
        return jax.tree.map(lambda leaf: leaf[:count], chunk(count + -count % devices, None, np.arange(count)))
    padding = -count % (devices * _LARGE_CHUNK)
    size = devices * (_LARGE_CHUNK if padding <= _MOST_PADDING * count else _SMALL_CHUNK)
    # Over a mesh, every host must make its calls in the same order.
    with Mapper(None, Work(order, "pass", "blocks", MOST_THREADS if mesh is None else 1, total=count)) as mapper:
        return mapper.evenly(functools.partial(chunk, size), np.arange(count), size)


def _each(task: _Task[S, Item, T], items: Item) -> T:
    """A derivative computes each item again, and does not keep its matrices."""
    return lax.map(jax.checkpoint(lambda item: task.function(task.shared, item)), items)
