"""Checking that a request fits in memory, before the work starts and the system might kill it."""

import contextlib
import functools
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(ValueError, MemoryError):
    """An error for a request that is too large for memory. Programs that catch a `MemoryError` catch this too."""


def require_memory(floats: float, what: str, advice: str) -> None:
    """Raise unless this process could hold this many float64 numbers at once."""
    size = 8 * floats
    is_worth_asking = size > 10**8  # JAX itself takes more
    if is_worth_asking and (size > _capacity() or not _can_reserve(int(size))):
        raise TooLargeError(
            f"{what} would need about {in_bytes(floats)} of memory, which is more than this process can have. {advice}"
        )


def in_bytes(floats: float) -> str:
    """Write out the size of this many float64 numbers."""
    gigabytes = 8 * floats / 1e9
    return f"{gigabytes:,.0f} GB" if gigabytes >= 10 else f"{1000 * gigabytes:,.1f} MB"


@contextlib.contextmanager
def failed_allocations_explained() -> Iterator[None]:
    """Give the same error where nothing could foresee the size, as in a user's own function or a batch of `vmap`."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if isinstance(error, TooLargeError) or not (isinstance(error, MemoryError) or "Out of memory" in str(error)):
            raise
        raise TooLargeError(f"This request is too large for memory ({error}). Ask for less at a time.") from error


@functools.cache
def _capacity() -> int:
    """Find the bytes of memory in the machine, or in its container if that has fewer."""
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, ValueError):  # Windows does not say, but refuses to reserve too much
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # the file is absent, or says "max"
            limits.append(int(Path(path).read_bytes()))
    return min(limit for limit in limits if limit > 0)


def _can_reserve(size: int) -> bool:
    """Ask for addresses without touching them. That costs nothing, and meets any limit that `ulimit` has set."""
    try:
        mmap.mmap(-1, size, access=mmap.ACCESS_COPY).close()
    except OSError:
        return False
    return True
