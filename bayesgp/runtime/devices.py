"""This module evaluates one costly function at many points, on several cores or devices."""

import contextlib
import queue
import time
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .arrays import Array, Count, has_tracer, pick, xp
from .backends import default_platform
from .compiling import compiled, top_level
from .loops import repeat
from .progress import progress
from .threads import LEAST_THREADED_ORDER, MOST_THREADS, SMALL_ORDER, pool, threads

S = TypeVar("S")
B = TypeVar("B")
T = TypeVar("T")

_LONG_SECONDS = 60
_FEWEST_POINTS = 27  # that a fit usually takes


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


class Evaluator(contextlib.ExitStack, Generic[S]):
    """Within this context, `function(shared, batch)` is applied to points, in batches of one fixed shape.

    A plain call shows progress, and hands each batch to the next free thread or device. A traced call splits each
    round of batches over the mesh. The results depend on neither.

    Args:
        shared: the arrays that every evaluation needs.
        order: the size of the matrices that an evaluation factorises.
        mesh: the devices to use, or None for the cores.
        many: whether there will be thousands of points, which repay compiling. Fewer are evaluated in NumPy.
        label: for the progress bar.
        advice: what the bar says once the work looks like taking over a minute.
    """

    def __init__(
        self, shared: S, order: int, mesh: Mesh | None, *, many: bool, label: str = "fit", advice: str = ""
    ) -> None:
        super().__init__()
        self.traced, self._mesh, self._shared = has_tracer(shared), mesh, shared
        if self.traced:
            return
        self._bar = self.enter_context(progress(label, "factorisations"))
        self._advice, self._began = advice, time.perf_counter()
        self._compiled = many or mesh is not None or (order > SMALL_ORDER and default_platform() != "cpu")
        self._free: queue.SimpleQueue[S] = queue.SimpleQueue()
        if mesh is None:
            workers = MOST_THREADS if self._compiled or order >= LEAST_THREADED_ORDER else 1
            self._map = self.enter_context(threads(order, workers))
            copies = [_on_device(shared, None) if self._compiled else shared] * workers
        else:
            self._map = self.enter_context(pool(len(mesh.local_devices)))
            copies = [_on_device(shared, device) for device in mesh.local_devices]
        for copy in copies:
            self._free.put(copy)

    def __call__(
        self,
        function: Callable[[S, Array], T],
        batch: int,
        points: Array,
        count: Count | None = None,
        few: bool = False,
    ) -> T:
        """Evaluate the first `count` points, or all. The values at the other points are arbitrary but finite.

        With `few`, a plain call does not compile this function, since it is needed too seldom.
        """
        count = len(points) if count is None else count
        if self.traced:
            return self._run_traced(function, batch * device_count(self._mesh), points, count)
        return self._run_plain(function, batch, points, int(count), self._compiled and not few)

    def _run_plain(self, function: Callable[[S, Array], T], size: int, points: Array, count: int, compiling: bool) -> T:
        def at(start: int) -> T:
            shared, batch = self._free.get(), _batch(points, start, size, count)
            try:
                return map_batch(function, shared, batch, None) if compiling else function(self._shared, batch)
            finally:
                self._free.put(shared)

        starts, parts = range(0, max(count, 1), size), []
        for start, part in zip(starts, self._map(at, starts), strict=True):
            self._advise(min(size, count - start), count - start)
            self._bar.update(min(size, count - start))
            parts.append(part)
        return jax.tree.map(lambda *leaves: _resized(np.concatenate(leaves), len(points)), *parts)

    def _advise(self, finished: int, planned: int) -> None:
        """Show the advice if the work will be long, given the points just `finished` and those `planned` before."""
        done = self._bar.n + finished
        if (time.perf_counter() - self._began) * max(self._bar.n + planned, _FEWEST_POINTS) > _LONG_SECONDS * done:
            self._bar.set_postfix_str(self._advice, refresh=False)

    def _run_traced(self, function: Callable[[S, Array], T], size: int, points: Array, count: Count) -> T:
        def apply(batch: Array) -> T:
            return map_batch(function, self._shared, batch, self._mesh)

        if len(points) == size:
            return apply(points)

        def step(k: Count, values: T) -> T:
            found = apply(_batch(points, k * size, size, count))
            return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, k * size, 0), values, found)

        rows = len(points) + -len(points) % size
        shapes = jax.eval_shape(apply, _batch(points, 0, size, 1))
        blank = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape[1:])), shapes)
        values = repeat(jnp.asarray(-(-count // size)), step, blank)
        return jax.tree.map(lambda leaf: leaf[: len(points)], values)


def _on_device(shared: S, device: jax.Device | None) -> S:
    with top_level():
        return jax.device_put(shared, device)


def _batch(points: Array, start: Count, size: int, count: Count) -> Array:
    """Take `size` points from `start`, repeating the last of the first `count` as needed."""
    return pick(points, xp.minimum(start + np.arange(size), xp.maximum(count - 1, 0)))


def _resized(array: np.ndarray, rows: int) -> np.ndarray:
    return np.concatenate([array[:rows], np.zeros((max(rows - len(array), 0), *array.shape[1:]))])
