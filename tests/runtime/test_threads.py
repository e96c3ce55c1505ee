"""Threads, and the limits that they set on BLAS."""

import contextlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl
from examples import field, printed

import bayesgp as bgp
from bayesgp.runtime.threads import one_blas_thread, threads, usable_cores


def blas_counts():
    return {one["num_threads"] for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"}


def overlap(counts):
    """What two threads see as each enters in turn, and then each leaves in the same order."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        one, other, seen = one_blas_thread(10), one_blas_thread(10), []
        steps = [
            (first, one.__enter__),
            (second, other.__enter__),
            (first, lambda: one.__exit__(None, None, None)),
            (second, lambda: other.__exit__(None, None, None)),
        ]
        for thread, step in steps:
            thread.submit(step).result()
            seen.append((first.submit(counts).result(), second.submit(counts).result()))
    return seen


@pytest.fixture(autouse=True)
def many_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)


has_a_shared_limit = pytest.mark.skipif(
    {one.get("threading_layer") for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"}
    != {"pthreads"},
    reason="this BLAS has no limit for the whole process",
)


@has_a_shared_limit
def test_calls_that_overlap_restore_a_shared_limit():
    with ThreadPoolExecutor(1) as setter:  # a thread that has ended leaves the limit to others
        original = setter.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    with original:
        assert overlap(blas_counts) == [({1}, {1})] * 2 + [({2}, {2})] * 2
        with threadpoolctl.threadpool_limits(1, "blas"):  # the user's own limits still work
            assert blas_counts() == {1}


@has_a_shared_limit
def test_workers_never_share_the_cores_with_the_threads_of_blas():
    def work():
        with threads(10) as each:
            return each is map or blas_counts() == {1}

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        assert other.submit(work).result()


class PerThread(threading.local):
    """A library like MKL, and its controller."""

    filepath, num_threads = "mkl", 4

    @property
    def lib_controllers(self):
        return [self]

    def select(self, filepath):
        return self

    @contextlib.contextmanager
    def limit(self, limits):
        before, self.num_threads = self.num_threads, limits
        yield
        self.num_threads = before


@pytest.fixture
def mkl(monkeypatch):
    library = PerThread()
    monkeypatch.setattr("bayesgp.runtime.threads._blas", lambda: library)
    return library


def test_each_thread_restores_a_limit_of_its_own(mkl):
    assert overlap(lambda: mkl.num_threads) == [(1, 4), (1, 1), (4, 1), (4, 4)]


def test_each_worker_has_one_core_and_one_thread_of_blas(mkl):
    with threads(10) as each:
        found = set(each(lambda _: (threading.current_thread(), mkl.num_threads, usable_cores()), range(4)))
    assert {(one is threading.current_thread(), *counts) for one, *counts in found} == {(False, 1, 1)}
    assert mkl.num_threads == 4


@pytest.mark.skipif(not blas_counts(), reason="this BLAS has no limit that can be set")
def test_a_call_starts_no_more_threads_than_blas_may_have(monkeypatch):
    sites, started = np.random.default_rng(0).random((100, 2)), []
    monkeypatch.setattr(
        "bayesgp.runtime.threads.ThreadPoolExecutor",
        lambda workers, **options: started.append(workers) or ThreadPoolExecutor(workers, **options),
    )

    def analyse(limit):
        with threadpoolctl.threadpool_limits(limit):
            posterior = bgp.fit(bgp.Model(sites), field(sites, 0), tol=1e-2)
            return np.hstack([bgp.predict(posterior, sites + 0.01).median(), bgp.loo(posterior).cdf])

    alone = analyse(1)
    assert not started
    np.testing.assert_allclose(analyse(3), alone, atol=1e-9)
    assert max(started) == 3


def test_our_hold_on_blas_is_not_taken_for_the_callers_limit(mkl):
    with one_blas_thread(10), one_blas_thread(10):
        assert (mkl.num_threads, usable_cores()) == (1, 4)
    mkl.num_threads = 2
    assert usable_cores() == 2


def test_the_environment_limits_a_blas_that_cannot_be_asked(monkeypatch):
    nothing = threadpoolctl.ThreadpoolController().select(user_api=[])
    monkeypatch.setattr("bayesgp.runtime.threads._blas", lambda: nothing)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert usable_cores() == 16
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert usable_cores() == 3


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("default_device", jax.devices()[0]),
        ("default_matmul_precision", "highest"),
        ("default_prng_impl", "rbg"),
        ("threefry_partitionable", False),
        ("disable_jit", True),
        ("debug_nans", True),
        ("transfer_guard_host_to_device", "log"),
    ],
)
def test_workers_take_on_the_settings_of_the_caller(name, value, mkl):
    def setting(_):
        return getattr(jax.config, f"jax_{name}")

    assert setting(0) != value
    with threads(10) as each:
        with getattr(jax, name)(value):
            assert list(each(setting, range(3))) == [value] * 3
        assert list(each(setting, range(3))) == [setting(0)] * 3


def test_a_thread_that_outlives_the_main_one_finishes_its_work():
    code = """
import threading
from bayesgp.runtime import threads
threads.usable_cores = lambda: 2
def late():
    threading.main_thread().join()
    with threads.threads(10) as each:
        print(each is map, *each(abs, [-1, -2, -3]))
threading.Thread(target=late).start()
"""
    assert printed(code) == ["False", "1", "2", "3"]
