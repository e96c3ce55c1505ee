"""This is the one way to map a costly function over nodes: on threads, on devices, or in a traced loop."""

import contextlib
import queue
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Int

from .arrays import Array, Count, has_tracer, pick, take_tree, xp
from .backends import default_platform, has_chosen_device
from .batching import batch_any
from .compiling import compiled, top_level
from .devices import device_count, map_batch
from .loops import branch
from .progress import progress
from .settings import vary
from .threads import LEAST_THREADED_ORDER, MOST_THREADS, SMALL_ORDER, pool, threads

S = TypeVar("S")
Items = TypeVar("Items")
T = TypeVar("T")

_STACKED_ENTRIES = 110_000  # enough to dwarf Python's overhead, while the temporaries stay in the cache
_LONG_SECONDS = 60
_FEWEST_ITEMS = 27  # that a fit usually takes


class Batches(NamedTuple):
    """Batches are runs of consecutive items. Sizes are fixed under a trace, so counts say how many are in use."""

    starts: Int[Array, " most"]
    used: Count  # batches
    stop: Count  # one past the last item in use
    width: int  # the most items in a batch

    @staticmethod
    def even(size: int, width: int, stop: Count | None = None) -> "Batches":
        stop = size if stop is None else stop
        return Batches(np.arange(0, size, width), -(-stop // width), stop, width)

    def joined(self, count: int) -> "Batches":
        """Join every `count` batches into one."""
        return Batches(self.starts[::count], -(-self.used // count), self.stop, count * self.width)

    def end(self, batch: Count) -> Array:
        """Return one past the last item of a batch."""
        following = pick(self.starts, xp.minimum(batch + 1, len(self.starts) - 1))
        return xp.where(batch + 1 < self.used, following, self.stop)

    def padded(self, batch: Count) -> Int[Array, " width"]:
        """Return the items of a batch, with the last repeated to fill the width."""
        return xp.minimum(pick(self.starts, batch) + np.arange(self.width), xp.maximum(self.end(batch) - 1, 0))


class Work(NamedTuple):
    """This describes some work, so that the cores can be shared and its progress shown."""

    order: int  # of the matrices that it factorises
    label: str
    unit: str = "factorisations"
    workers: int = MOST_THREADS  # the most threads that may share it
    compiling: bool = False  # whether a plain call runs it in JAX, on a device
    advice: str = ""  # what the progress bar says once the work looks like taking over a minute
    total: int | None = None  # items, if that is known


def workers_for(entries: int) -> int:
    """Return the threads for work in NumPy on matrices with this many entries."""
    return MOST_THREADS if entries >= LEAST_THREADED_ORDER**2 else 1


def stack_size(entries: int) -> int:
    """Return how many matrices with this many entries to work on at once."""
    return max(_STACKED_ENTRIES // entries, 1)


def belongs_on_the_device(order: int) -> bool:
    """Tell whether the caller has chosen a device, or matrices of this order are worth sending to an accelerator."""
    return has_chosen_device() or (order > SMALL_ORDER and default_platform() != "cpu")


class Mapper(contextlib.ExitStack, Generic[S]):
    """Within this context, `function(shared, batch)` is applied to batches of items, and the results are joined.

    A plain call shows progress, can be stopped with Ctrl-C, and hands each batch to the next free thread or device of
    `mesh`. A traced call can be differentiated, and splits each batch over the mesh. No result depends on which it is.
    """

    def __init__(self, shared: S, work: Work, mesh: Mesh | None = None) -> None:
        super().__init__()
        self.shared, self._mesh, self._work = shared, mesh, work
        self.traced = has_tracer(shared)
        if self.traced:
            return
        self._compiling = work.compiling or mesh is not None
        if mesh is None:
            copies = [_on_device(shared, None)] * work.workers if self._compiling else []
        else:
            copies = [_on_device(shared, device) for device in mesh.local_devices]
        self._free: queue.SimpleQueue[S] = queue.SimpleQueue()
        for copy in copies:
            self._free.put(copy)
        # Contexts come last, since nothing would close them if the copying above raised.
        self._bar, self._began = self.enter_context(progress(work.label, work.unit, work.total)), time.perf_counter()
        cores = threads(work.order, work.workers) if mesh is None else pool(len(mesh.local_devices))
        self._map = self.enter_context(cores)

    def evenly(self, function: Callable[[S, Items], T], items: Items, width: int, stop: Count | None = None) -> T:
        """Map over the items before `stop`, or over all, in batches of `width` for each device."""
        if self.traced:
            width = min(width, _size(items)) * device_count(self._mesh)
        return self.over(function, items, Batches.even(_size(items), width, stop))

    def over(self, function: Callable[[S, Items], T], items: Items, batches: Batches) -> T:
        """The result has an entry for each item, and a finite one for those not in use."""
        if self.traced or has_tracer(items, batches):
            return _traced(function, self.shared, items, batches, self._mesh)
        starts = batches.starts[: max(int(batches.used), 1)].tolist()  # a fit that failed may have no items
        spans = list(map(slice, starts, [*starts[1:], max(int(batches.stop), 1)]))

        def at(batch: int) -> T:
            if not self._compiling:
                return function(self.shared, take_tree(items, spans[batch]))
            shared = self._free.get()
            try:
                return map_batch(function, shared, take_tree(items, batches.padded(batch)), None)
            finally:
                self._free.put(shared)

        results: list[np.ndarray] = []
        each = self._map if len(spans) > 1 else map  # a single batch leaves the threads to the work within it
        for span, found in zip(spans, each(at, range(len(spans))), strict=True):
            leaves, structure = jax.tree.flatten(found)
            results = results or [np.empty((_size(items), *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            for result, leaf in zip(results, leaves, strict=True):
                result[span] = leaf[: span.stop - span.start]
            self._report(span.stop - span.start, spans[-1].stop - span.start)
        for result in results:
            result[spans[-1].stop :] = 1
        return jax.tree.unflatten(structure, results)

    def _report(self, finished: int, planned: int) -> None:
        """Some items have just `finished`, of those that were still `planned` before that."""
        expected = max(self._bar.n + planned, _FEWEST_ITEMS)
        if (time.perf_counter() - self._began) * expected > _LONG_SECONDS * (self._bar.n + finished):
            self._bar.set_postfix_str(self._work.advice, refresh=False)
        self._bar.update(finished)


def _size(items: object) -> int:
    return len(jax.tree.leaves(items)[0])


def _on_device(shared: S, device: jax.Device | None) -> S:
    with top_level():
        return jax.device_put(shared, device)


@compiled
def _traced(function: Callable[[S, Items], T], shared: S, items: Items, batches: Batches, mesh: Mesh | None) -> T:
    size = _size(items)
    if len(batches.starts) == 1 and batches.width == size:
        return map_batch(function, shared, take_tree(items, batches.padded(0)), mesh)

    @jax.checkpoint  # a derivative computes each batch again, and does not keep its matrices
    def at(shared: S, items: Items, batch: Array) -> T:
        return map_batch(function, shared, take_tree(items, batches.padded(batch)), mesh)

    def ones(rows: int) -> T:
        return jax.tree.map(lambda leaf: jnp.ones((rows, *leaf.shape[1:]), leaf.dtype), shapes)

    def step(results: T, batch: Array) -> tuple[T, None]:
        # Under `vmap`, a member that has finished repeats its last batch, and drops the result.
        is_used, valid = batch < batches.used, jnp.clip(batch, 0, jnp.maximum(batches.used - 1, 0))
        found = branch(batch_any(is_used), lambda: at(shared, items, valid), lambda: ones(batches.width))
        slots = pick(batches.starts, batch) + np.arange(batches.width)
        slots = jnp.where(is_used & (slots < batches.end(batch)), slots, size)
        return vary(jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), results, found)), None

    shapes = jax.eval_shape(at, shared, items, jnp.array(0))
    return lax.scan(step, vary(ones(size)), jnp.arange(len(batches.starts)))[0]
