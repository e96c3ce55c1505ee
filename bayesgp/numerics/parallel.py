"""Evaluating one costly function at many points, on several cores or devices."""

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that threadpoolctl finds it)
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import ThreadpoolController

from .arrays import Array, pick, xp
from .loops import progress
from .tracing import compiled, is_traced, to_numpy

_SMALL = 800  # up to this order, a matrix is factorised faster by one thread than by several
_MOST_THREADS = 8
_lock, _holders = threading.Lock(), list[Any]()
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread(order: int) -> Iterator[bool]:
    """Hold BLAS to one thread while working on small matrices: its idle threads spin, and slow everything else."""
    if order > _SMALL:
        yield False
        return
    with _lock:  # the limit is the whole process's, so the last one out restores it
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield True
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


def _in_float64(function: Callable[[Any], Any], item: Any) -> Any:
    with jax.enable_x64(True):  # a setting that threads do not inherit
        return function(item)


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[Callable[..., Iterator[Any]]]:
    pool = ThreadPoolExecutor(workers)
    try:
        yield map if workers == 1 else lambda function, items: pool.map(functools.partial(_in_float64, function), items)
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def threads(order: int, most: int = _MOST_THREADS) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` for work on matrices of this order. Small ones share the cores, unless the user has set up devices."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with one_blas_thread(order) as small, _pool(min(cores, most) if small and jax.device_count() == 1 else 1) as each:
        yield each


def device_count(mesh: Mesh | None) -> int:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    return 1 if mesh is None else mesh.size


def _map_batch(shared: Any, batch: Array, function: Callable[[Any, Array], Any], mesh: Mesh | None) -> Any:
    if mesh is None:
        return function(shared, batch)

    def on_device(shared: Any, batch: Array) -> Any:
        mine = batch.reshape(mesh.size, -1, *batch.shape[1:])[lax.axis_index(mesh.axis_names)]
        return lax.all_gather(function(shared, mine), mesh.axis_names, tiled=True)

    # Rebuilt, since a mesh from `jax.make_mesh` would put its axes into the types of all that follows.
    automatic, whole = Mesh(mesh.devices, mesh.axis_names), PartitionSpec()
    return jax.shard_map(on_device, mesh=automatic, in_specs=whole, out_specs=whole, check_vma=False)(shared, batch)


# `function(shared, batch)` with the batch split over the devices of `mesh`. Every device gets the whole result.
map_batch = compiled(_map_batch, static=("function", "mesh"))


class Evaluator(contextlib.ExitStack):
    """A context in which `function(shared, batch)` is applied to points, in batches of one fixed shape.

    A plain call shows progress, and hands each batch to the next free thread or device. A traced call splits each
    round of batches over the mesh. The results depend on neither.
    """

    def __init__(self, shared: Any, order: int, mesh: Mesh | None, label: str) -> None:
        super().__init__()
        self.traced, self._mesh, self._shared = is_traced(shared), mesh, shared
        if self.traced:
            return
        self._bar = self.enter_context(progress(label, "factorisations"))
        devices = [None] if mesh is None else mesh.local_devices
        self._map = self.enter_context(threads(order) if mesh is None else _pool(len(devices)))
        self._free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for copy in [jax.device_put(shared, device) for device in devices] * (_MOST_THREADS if mesh is None else 1):
            self._free.put(copy)

    def __call__(self, function: Callable[[Any, Array], Any], batch: int, points: Array, count: Array = None) -> Any:
        """The values at the first `count` points, or at all. Those at the other points are arbitrary but finite."""
        run = self._run_traced if self.traced else self._run_plain
        return run(function, batch, points, len(points) if count is None else count)

    def _run_plain(self, function: Callable[[Any, Array], Any], size: int, points: Array, count: int) -> Any:
        def at(start: int) -> Any:
            shared = self._free.get()
            try:
                return to_numpy(map_batch(shared, _batch(points, start, size, count), function=function, mesh=None))
            finally:
                self._free.put(shared)

        parts: list[Any] = []
        for part in self._map(at, range(0, max(count, 1), size)):
            self._bar.update(min(size, count - size * len(parts)))
            parts.append(part)
        return jax.tree.map(lambda *leaves: _fitted(np.concatenate(leaves), len(points)), *parts)

    def _run_traced(self, function: Callable[[Any, Array], Any], batch: int, points: Array, count: Array) -> Any:
        size, apply = (
            batch * device_count(self._mesh),
            functools.partial(map_batch, self._shared, function=function, mesh=self._mesh),
        )
        if len(points) == size:
            return apply(points)

        def step(k: Array, values: Any) -> Any:
            found = apply(_batch(points, k * size, size, count))
            return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, k * size, 0), values, found)

        rows, shapes = len(points) + -len(points) % size, jax.eval_shape(apply, _batch(points, 0, size, 1))
        blank = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape[1:])), shapes)
        return jax.tree.map(lambda leaf: leaf[: len(points)], lax.fori_loop(0, -(-count // size), step, blank))


def _batch(points: Array, start: Array, size: int, count: Array) -> Array:
    return pick(points, xp.minimum(start + np.arange(size), xp.maximum(count - 1, 0)))


def _fitted(array: np.ndarray, rows: int) -> np.ndarray:
    return np.concatenate([array[:rows], np.zeros((max(rows - len(array), 0), *array.shape[1:]))])
