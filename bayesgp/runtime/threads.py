"""Sharing out the cores in a plain call, between our own threads and those of BLAS.

OpenBLAS with its own threads has one limit for the process. Under MKL or OpenMP each thread has a limit of its own.
Apple's Accelerate has none that can be set, and threadpoolctl does not list it.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that threadpoolctl finds it)
from threadpoolctl import ThreadpoolController

from .boundary import with_callers_settings

S = TypeVar("S")
T = TypeVar("T")

SMALL_ORDER = 800  # up to this order, a matrix is factorised faster by one thread than by several
MOST_THREADS = 8  # beyond this, threads mostly wait for Python's lock

# The cores of this thread, where BLAS cannot tell: a worker has one, and our hold hides the caller's limit.
_cores: contextvars.ContextVar[int | None] = contextvars.ContextVar("cores", default=None)


class _Map(Protocol):
    def __call__(self, function: Callable[[S], T], items: Iterable[S], /) -> Iterator[T]: ...


@contextlib.contextmanager
def threads(order: int, most: int = MOST_THREADS) -> Iterator[_Map]:
    """Provide a `map` for work on matrices of this order. Within one of its threads, it is the plain `map`.

    A matrix on each core is quicker than BLAS on all of them, whose threads also stall on a busy machine. So BLAS
    gets the cores only where memory or `most` would leave some of them idle.
    """
    _keep_freed_memory()
    cores = usable_cores()
    room = 2 * 2500**2  # entries of the matrices that are factorised side by side; each takes about 80 bytes
    if order > SMALL_ORDER and cores > min(most, room // order**2):
        yield map
        return
    with _hold_blas():
        # threadpoolctl ignores our hold while another thread is within `threadpool_limits`.
        if min(cores, most) <= 1 or _threaded_libraries():
            yield map
            return
        executor = ThreadPoolExecutor(min(cores, most), initializer=lambda: _cores.set(1))
        try:
            yield lambda function, items: _map_on(executor, function, list(items))
        finally:
            executor.shutdown(cancel_futures=True)


def _map_on(executor: ThreadPoolExecutor, function: Callable[[S], T], items: list[S]) -> Iterator[T]:
    def task(item: S) -> T:
        with _hold_blas():  # for a library whose limit is the thread's own
            return function(item)

    try:
        return executor.map(with_callers_settings(task), items)
    except RuntimeError:  # Python gives an executor no more work once the main thread has ended
        executor.shutdown(cancel_futures=True)
        return map(function, items)


@functools.cache
def _keep_freed_memory() -> None:
    """Stop glibc from handing each freed temporary back, which costs NumPy half its time in page faults.

    It stops once it has seen a larger block freed, so show it one. The block is never touched.
    """
    np.empty(31 * 2**20, np.uint8)  # it does not adapt beyond 32 MiB


def usable_cores() -> int:
    """Count the cores that this thread may keep busy: at most those of BLAS, by which users and joblib set limits."""
    if known := _cores.get():
        return known
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [
        library.num_threads
        for library in _blas().lib_controllers
        if getattr(library, "threading_layer", None) not in ("disabled", "sequential")
    ]
    variable = os.environ.get("OMP_NUM_THREADS", "")  # for a BLAS that cannot be asked
    limit = min(filter(None, limits), default=int(variable) if variable.isdecimal() else None)
    return min(cores, limit or cores)


def one_blas_thread(order: int) -> contextlib.AbstractContextManager[None]:
    """Hold BLAS to one thread while working on small matrices: its idle threads spin, and slow everything else."""
    return _hold_blas() if order <= SMALL_ORDER else contextlib.nullcontext()


@contextlib.contextmanager
def _hold_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Of calls that overlap in any order, only the one that lowered a limit restores it."""
    with contextlib.ExitStack() as stack:
        with _lowering:
            if paths := _threaded_libraries():
                stack.callback(_cores.reset, _cores.set(usable_cores()))
                stack.enter_context(_blas().select(filepath=paths).limit(limits=1))
        yield


def _threaded_libraries() -> list[str]:
    return [library.filepath for library in _blas().lib_controllers if (library.num_threads or 1) > 1]


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_lowering = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child lacks the other threads, so none of them may hold the lock
    os.register_at_fork(before=_lowering.acquire, after_in_parent=_lowering.release, after_in_child=_lowering.release)
