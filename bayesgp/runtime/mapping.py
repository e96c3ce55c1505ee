"""Long work: a costly function over many items, on threads, on the devices of a mesh, or in a traced loop.

`Mapper` is the one way to map, and `map_chunks` sets it up for very many small items. `fold` is for steps that depend
on each other. A plain call shows progress and can be stopped with Ctrl-C. A traced call can be differentiated.
"""

import contextlib
import functools
import sys
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Int
from tqdm import tqdm

from .arrays import Array, Count, choose_tree, has_tracer, pick, take_tree, xp
from .boundary import default_platform, has_chosen_device, vary
from .threads import MOST_THREADS, SMALL_ORDER, threads
from .tracing import batch_any, branch, compiled, map_rows, repeat, top_level

S = TypeVar("S")
Items = TypeVar("Items")
T = TypeVar("T")


class Work(NamedTuple):
    """A plan for a plain call: where its work runs, and what its progress bar says."""

    order: int  # of the matrices that it factorises
    label: str
    unit: str = "factorisations"
    workers: int = MOST_THREADS  # the most threads that may share it
    compiling: bool = False  # whether it runs in JAX, on a device
    advice: str = ""  # on how to make it quicker
    total: int | None = None  # items, if that is known


class Batches(NamedTuple):
    """Runs of consecutive items. Sizes are fixed under a trace, so counts say how many are in use."""

    starts: Int[Array, " most"]
    used: Count  # batches
    stop: Count  # one past the last item in use
    width: int  # the most items in a batch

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


class Mapper(contextlib.ExitStack, Generic[S]):
    """A context in which `function(shared, batch)` is applied to batches of items, and the results are joined.

    A plain call hands each batch to the next free thread. With a `mesh`, each batch is split over its devices instead.
    No result depends on how the work is shared.
    """

    def __init__(self, shared: S, work: Work, mesh: Mesh | None = None) -> None:
        super().__init__()
        self.shared, self._mesh = shared, mesh
        self.traced = has_tracer(shared)
        if self.traced:
            return
        if mesh is not None:
            self._mesh = Mesh(np.array(mesh.local_devices), "local")  # so that no host waits for another
            work = work._replace(workers=1, compiling=True)
        self._compiling = work.compiling
        if work.compiling:
            with top_level():
                self._on_device = jax.device_put(shared)
        # Contexts come last, since nothing would close them if the copying above raised.
        self._bar = self.enter_context(progress(work.label, work.unit, work.total, work.advice))
        self._map = self.enter_context(threads(work.order, work.workers))

    def evenly(self, function: Callable[[S, Items], T], items: Items, width: int, stop: Count | None = None) -> T:
        """Map over the items before `stop`, or over all, in batches of `width` for each device."""
        size = _size(items)
        stop = size if stop is None else stop
        width = (min(width, size) if self.traced else width) * device_count(self._mesh)
        return self.over(function, items, Batches(np.arange(0, size, width), -(-stop // width), stop, width))

    def over(self, function: Callable[[S, Items], T], items: Items, batches: Batches) -> T:
        """Map over these batches. The result has an entry for each item, and a finite one for those not in use."""
        if self.traced or has_tracer(items, batches):
            return _map_traced(function, self.shared, items, batches, self._mesh)
        starts = batches.starts[: max(int(batches.used), 1)].tolist()  # a fit that failed may have no items
        spans = list(map(slice, starts, [*starts[1:], max(int(batches.stop), 1)]))

        def at(batch: int) -> T:
            if self._compiling:
                return map_batch(function, self._on_device, take_tree(items, batches.padded(batch)), self._mesh)
            return function(self.shared, take_tree(items, spans[batch]))

        results: list[np.ndarray] = []
        each = self._map if len(spans) > 1 else map  # a single batch leaves the threads to the work within it
        for span, found in zip(spans, each(at, range(len(spans))), strict=True):
            leaves, structure = jax.tree.flatten(found)
            results = results or [np.empty((_size(items), *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            for result, leaf in zip(results, leaves, strict=True):
                result[span] = leaf[: span.stop - span.start]
            self._bar.update(span.stop - span.start)
        for result in results:
            result[spans[-1].stop :] = 1
        return jax.tree.unflatten(structure, results)


@compiled
def _map_traced(function: Callable[[S, Items], T], shared: S, items: Items, batches: Batches, mesh: Mesh | None) -> T:
    size = _size(items)
    if len(batches.starts) == 1 and batches.width == size:
        return map_batch(function, shared, take_tree(items, batches.padded(0)), mesh)

    @jax.checkpoint  # a derivative computes each batch again, and does not keep its matrices
    def at(shared: S, items: Items, batch: Array) -> T:
        return map_batch(function, shared, take_tree(items, batches.padded(batch)), mesh)

    def ones(rows: int) -> T:
        return jax.tree.map(lambda leaf: jnp.ones((rows, *leaf.shape[1:]), leaf.dtype), shapes)

    def if_used(batch: Array) -> T:
        # Under `vmap`, a member that has finished repeats its last batch.
        valid = jnp.clip(batch, 0, jnp.maximum(batches.used - 1, 0))
        return branch(batch_any(batch < batches.used), lambda: at(shared, items, valid), lambda: ones(batches.width))

    def step(results: T, batch: Array) -> tuple[T, None]:
        slots = pick(batches.starts, batch) + np.arange(batches.width)
        slots = jnp.where((batch < batches.used) & (slots < batches.end(batch)), slots, size)
        return vary(jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), results, if_used(batch))), None

    shapes = jax.eval_shape(at, shared, items, jnp.array(0))
    if batches.width == 1 and len(batches.starts) == size:  # a derivative of `step` may copy all the results each time
        found = jax.tree.map(lambda leaf: leaf[:, 0], lax.map(if_used, jnp.arange(size)))
        return choose_tree(np.arange(size) < batches.used, found, ones(size))
    return lax.scan(step, vary(ones(size)), jnp.arange(len(batches.starts)))[0]


def _size(items: object) -> int:
    return len(jax.tree.leaves(items)[0])


@compiled
def map_batch(function: Callable[[S, Items], T], shared: S, batch: Items, mesh: Mesh | None) -> T:
    """Call `function(shared, batch)` with the batch split over the devices of `mesh`. Each gets the whole result."""
    if mesh is None:
        return function(shared, batch)

    def on_device(shared: S, batch: Items) -> T:
        device = lax.axis_index(mesh.axis_names)
        mine = jax.tree.map(
            lambda leaf: leaf.reshape(mesh.size, len(leaf) // mesh.size, *leaf.shape[1:])[device], batch
        )
        return lax.all_gather(function(shared, mine), mesh.axis_names, tiled=True)

    # Rebuilt, since a mesh from `jax.make_mesh` would put its axes into the types of all that follows.
    automatic, whole = Mesh(mesh.devices, mesh.axis_names), PartitionSpec()
    return jax.shard_map(on_device, mesh=automatic, in_specs=whole, out_specs=whole, check_vma=False)(shared, batch)


def map_chunks(
    function: Callable[[S, Items], T],
    shared: S,
    gather: Callable[[np.ndarray], Items],
    count: int,
    *,
    order: int,
    mesh: Mesh | None = None,
) -> T:
    """Return `function(shared, item)` for each of `count` items. The `mesh` may span hosts.

    `gather(indices)` gives those items, stacked. A plain call gathers a chunk at a time, to save memory. `order` is
    the size of the matrices that the function factorises.
    """
    task, devices = Partial(function, shared), device_count(mesh)

    def chunk(size: int, _: None, indices: np.ndarray) -> T:
        return map_batch(_each, task, gather(np.pad(indices, (0, size - len(indices)), "edge")), mesh)

    if has_tracer(shared, gather(np.zeros(1, int))):
        return jax.tree.map(lambda leaf: leaf[:count], chunk(count + -count % devices, None, np.arange(count)))
    large_order = 400  # beyond this LAPACK takes most of the time, so compiling would not repay itself
    if order > large_order and mesh is None and not belongs_on_the_device(order):
        with Mapper(None, Work(order, "pass", "blocks", total=count)) as mapper:
            return mapper.evenly(lambda _, indices: map_rows(task, gather(indices)), np.arange(count), 1)
    # With two fixed sizes, a new number of items compiles nothing.
    small, large = 4 * devices, 32 * devices
    size = large if -count % large <= count / 4 else small  # padding the last large chunk may add a quarter
    # Over a mesh, every host must make its calls in the same order.
    with Mapper(None, Work(order, "pass", "blocks", MOST_THREADS if mesh is None else 1, total=count)) as mapper:
        return mapper.evenly(functools.partial(chunk, size), np.arange(count), size)


def _each(task: Callable[[Items], T], items: Items) -> T:
    # A derivative computes each item again, and does not keep its matrices.
    return lax.map(jax.checkpoint(lambda item: task(item)), items)


def fold(
    step: Callable[[S, T, Array], T], inputs: S, carry: T, count: Count, most: int, label: str, compiling: bool = True
) -> T:
    """Apply `carry = step(inputs, carry, i)`, compiled, for each `i < count`, where `count <= most`. Differentiable.

    Under `vmap` the last step may be repeated, which must change nothing. Without `compiling`, NumPy runs a plain call.
    """
    if has_tracer(inputs, carry, count):
        return _scan(step, inputs, carry, np.asarray(count) if isinstance(count, int) else count, most)
    done, burst, run = 0, 1, compiled(_burst) if compiling else _burst
    with progress(label, "steps", int(count)) as bar:
        while done < count:
            began, stop = time.perf_counter(), min(done + burst, int(count))
            carry = run(step, inputs, carry, np.asarray(done), np.asarray(stop))
            bar.update(stop - done)
            done = stop
            if time.perf_counter() - began < 0.1:  # Ctrl-C is seen only between bursts
                burst *= 4
    return carry


@compiled
def _scan(step: Callable[[S, T, Array], T], inputs: S, carry: T, count: Array, most: int) -> T:
    work = jax.checkpoint(functools.partial(step, inputs))  # which may hold more than arrays

    def body(carry: T, i: Array) -> tuple[T, None]:
        index = jnp.minimum(i, count - 1)
        return branch(batch_any(i < count), lambda: work(carry, index), lambda: carry), None

    return lax.scan(body, vary(carry), jnp.arange(most))[0]


def _burst(step: Callable[[S, T, Array], T], inputs: S, carry: T, start: Array, stop: Array) -> T:
    return repeat(stop - start, lambda i, carry: step(inputs, carry, start + i), carry)


# Planning


def workers_for(entries: int) -> int:
    """Return the threads for work in NumPy on matrices with this many entries."""
    return MOST_THREADS if entries >= 80**2 else 1  # with fewer, the time goes to Python, which threads cannot share


def stack_size(entries: int) -> int:
    """Return how many matrices with this many entries to work on at once."""
    return max(110_000 // entries, 1)  # enough to dwarf Python's overhead, while the temporaries stay in the cache


def belongs_on_the_device(order: int) -> bool:
    """Tell whether the caller has chosen a device, or matrices of this order are worth sending to an accelerator."""
    return has_chosen_device() or (order > SMALL_ORDER and default_platform() != "cpu")


def device_count(mesh: Mesh | None) -> int:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    return 1 if mesh is None else mesh.size


def progress(label: str, unit: str, total: int | None = None, advice: str = "") -> "tqdm[NoReturn]":
    """Make a bar that appears after two seconds in a terminal or a notebook, but never in a log."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no stream, one that only writes, or a closed one
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            # `disable` is left out, so that TQDM_DISABLE can set it.
            return tqdm(desc=label, unit=f" {unit}", total=total, postfix=advice, delay=2, leave=False)
    return tqdm(disable=True)
