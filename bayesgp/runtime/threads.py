"""This module shares out the cores in a plain call."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar

import numpy as np

from . import blas
from .settings import with_callers_settings

S = TypeVar("S")
T = TypeVar("T")

SMALL_ORDER = 800  # up to this order, a matrix is factorised faster by one thread than by several
_LARGEST_ENTRIES = 2 * 2500**2  # of the matrices that are factorised side by side; each takes about 80 bytes
LEAST_THREADED_ORDER = 80  # below this, NumPy's time goes to Python, which threads cannot share
MOST_THREADS = 8  # beyond this, threads mostly wait for Python's lock
_LARGEST_REUSED = 31 * 2**20  # bytes; glibc does not adapt beyond 32 MiB


class Map(Protocol):
    def __call__(self, function: Callable[[S], T], items: Iterable[S], /) -> Iterator[T]: ...


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands each freed temporary back to the system, and NumPy then spends half its time on page faults.

    It stops once it has seen a larger block freed, so show it one. The block is never touched.
    """
    np.empty(_LARGEST_REUSED, np.uint8)


_worker = threading.local()


def usable_cores() -> int:
    """Count the cores that this thread may keep busy. A worker has one, since the others have theirs."""
    if getattr(_worker, "active", False):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, blas.callers_limit() or cores)


def one_blas_thread(order: int) -> contextlib.AbstractContextManager[None]:
    """Hold BLAS to one thread while working on small matrices: its idle threads spin, and slow everything else."""
    return blas.single_threaded() if order <= SMALL_ORDER else contextlib.nullcontext()


@contextlib.contextmanager
def pool(workers: int) -> Iterator[Map]:
    """Provide a `map` over this many threads. Within one of them it is the plain `map`."""
    if workers <= 1 or getattr(_worker, "active", False):
        yield map
        return
    executor = ThreadPoolExecutor(workers, initializer=lambda: setattr(_worker, "active", True))
    try:
        yield lambda function, items: _map_on(executor, function, list(items))
    finally:
        executor.shutdown(cancel_futures=True)


def _map_on(executor: ThreadPoolExecutor, function: Callable[[S], T], items: list[S]) -> Iterator[T]:
    """Map on the executor's threads, which take on the caller's JAX settings and its limit on BLAS."""
    limit = blas.single_threaded if blas.is_single_threaded() else contextlib.nullcontext

    def task(item: S) -> T:
        with limit():
            return function(item)

    try:
        return executor.map(with_callers_settings(task), items)
    except RuntimeError:  # Python gives an executor no more work once the main thread has ended
        executor.shutdown(cancel_futures=True)
        return map(function, items)


@contextlib.contextmanager
def threads(order: int, most: int = MOST_THREADS) -> Iterator[Map]:
    """Provide a `map` for work on matrices of this order.

    A matrix on each core is quicker than BLAS on all of them, whose threads also stall on a busy machine. So BLAS
    gets the cores only where memory or `most` would leave some of them idle.
    """
    _keep_freed_memory()
    cores = usable_cores()
    side_by_side = order <= SMALL_ORDER or cores <= min(most, _LARGEST_ENTRIES // order**2)
    limit = blas.single_threaded() if side_by_side else contextlib.nullcontext()
    with limit, pool(min(cores, most) if side_by_side else 1) as each:
        yield each
