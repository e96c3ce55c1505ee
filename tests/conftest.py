import gc
import os
import tempfile

# Two workers share two cores, and the tests' time goes to compiling. Child processes inherit both settings.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# XLA's compiler frees and allocates small blocks without end. glibc reads this as a worker starts.
os.environ.setdefault("GLIBC_TUNABLES", "glibc.malloc.tcache_count=4000")
# Tracing makes many objects that live long, and Python would search them all for cycles again and again.
gc.set_threshold(50_000)

# A worker and its children compile each program once. Workers share no folder, since JAX writes to it with no lock.
PROGRAMS = tempfile.TemporaryDirectory(prefix="bayesgp-programs-")
os.environ["JAX_COMPILATION_CACHE_DIR"] = PROGRAMS.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

import jax  # noqa: E402
import pytest  # noqa: E402

from bayesgp.api import neighbours  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="module")
def approximate_even_if_few():
    """The tests of `neighbours` can afford so few sites that a fit would otherwise be exact."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neighbours, "FEW_SITES", (0,))
        yield


def pytest_unconfigure():
    PROGRAMS.cleanup()


@pytest.fixture(scope="module")
def optimised():
    """XLA's usual optimisations, here and in child processes, for tests whose time goes to running."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
        yield
    jax.config.update("jax_disable_most_optimizations", before)
