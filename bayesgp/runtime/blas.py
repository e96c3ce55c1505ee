"""This module reads the limit on the threads of BLAS, holds it to one, and gives the threads back.

OpenBLAS with its own threads has one limit for the process. Under MKL or OpenMP each thread has a limit of its own.
Apple's Accelerate has none that can be set, and threadpoolctl does not list it.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

from threadpoolctl import LibController, ThreadpoolController

from . import linalg  # noqa: F401  (loads both BLAS libraries, so that threadpoolctl finds them)

_lock = threading.Lock()
_holders: list[int] = []  # the identity of each thread that is within `single_threaded`, once for each entry
_shared_counts: dict[LibController, int] = {}  # to be restored by the last holder to leave
_own = threading.local()  # its `counts` are those that this thread will restore itself


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS to one thread for the calling thread. Calls may nest, and overlap in any order among threads."""
    outer_counts = getattr(_own, "counts", {})
    own_counts: dict[LibController, int] = {}
    with _lock:
        _holders.append(threading.get_ident())
        for library in _libraries():
            if (count := library.num_threads or 1) > 1:
                (_shared_counts if _has_one_limit(library) else own_counts)[library] = count
                _set_threads(library, 1)
    _own.counts = outer_counts | own_counts
    try:
        yield
    finally:
        _own.counts = outer_counts
        with _lock:
            _holders.remove(threading.get_ident())
            _restore(own_counts)
            if not _holders:
                _restore(_shared_counts)


def is_single_threaded() -> bool:
    """Say whether the calling thread is within `single_threaded`."""
    return threading.get_ident() in _holders


def callers_limit() -> int | None:
    """Return the threads that BLAS has when we do not hold it, which is how users and joblib limit a library."""
    with _lock:
        held = _shared_counts | getattr(_own, "counts", {})
        counts = [held.get(library, library.num_threads) for library in _libraries() if _has_threads(library)]
    variable = os.environ.get("OMP_NUM_THREADS", "")  # for a BLAS that cannot be asked
    return min(filter(None, counts), default=int(variable) if variable.isdecimal() else None)


def _has_threads(library: LibController) -> bool:
    return getattr(library, "threading_layer", None) not in ("disabled", "sequential")


@functools.cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _has_one_limit(library: LibController) -> bool:
    return library.internal_api == "openblas" and library.threading_layer != "openmp"


def _restore(counts: dict[LibController, int]) -> None:
    while counts:
        _set_threads(*counts.popitem())


def _set_threads(library: LibController, count: int) -> None:
    """threadpoolctl 3.8 ignores every thread but the first to set OpenBLAS's limit, until that claim is cleared."""
    clear_claim = getattr(library, "clear_controlling_thread", lambda force: None)
    clear_claim(force=True)
    library.set_num_threads(count)
    clear_claim(force=True)


def _forget_other_threads() -> None:
    """A forked process lacks the other threads, which may have held the lock or the limit."""
    global _lock
    _lock = threading.Lock()
    _holders[:] = [holder for holder in _holders if holder == threading.get_ident()]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
