"""Threads, and the limits that they set on BLAS."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl
from examples import field, printed

import bayesgp as bgp
from bayesgp.runtime import blas
from bayesgp.runtime.threads import one_blas_thread, pool, usable_cores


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


@pytest.mark.skipif(
    {one.get("threading_layer") for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"}
    != {"pthreads"},
    reason="this BLAS has no limit for the whole process",
)
def test_the_last_thread_to_leave_restores_a_shared_limit():
    with threadpoolctl.threadpool_limits(2, "blas"):
        assert overlap(blas_counts) == [({1}, {1})] * 3 + [({2}, {2})]
        with threadpoolctl.threadpool_limits(1, "blas"):  # the user's own limits still work
            assert blas_counts() == {1}


class PerThread(threading.local):
    """A library like MKL."""

    internal_api, num_threads = "mkl", 4

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture
def mkl(monkeypatch):
    library = PerThread()
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    return library


def test_each_thread_restores_a_limit_of_its_own(mkl):
    assert overlap(lambda: mkl.num_threads) == [(1, 4), (1, 1), (4, 1), (4, 4)]


def test_workers_set_their_own_limit_if_the_caller_has_one(mkl):
    with one_blas_thread(10), pool(2) as each:
        assert set(each(lambda _: mkl.num_threads, range(4))) == {1}
    with pool(2) as each:
        assert set(each(lambda _: mkl.num_threads, range(4))) == {4}
    assert mkl.num_threads == 4


@pytest.fixture
def many_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)


@pytest.mark.skipif(not blas_counts(), reason="this BLAS has no limit that can be set")
def test_a_call_starts_no_more_threads_than_blas_may_have(many_cores, monkeypatch):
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


def test_our_hold_on_blas_is_not_taken_for_the_callers_limit(many_cores, mkl):
    with one_blas_thread(10), one_blas_thread(10):
        assert (mkl.num_threads, usable_cores()) == (1, 4)
    mkl.num_threads = 2
    assert usable_cores() == 2


def test_the_environment_limits_a_blas_that_cannot_be_asked(many_cores, monkeypatch):
    monkeypatch.setattr(blas, "_libraries", list)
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
def test_workers_take_on_the_settings_of_the_caller(name, value):
    def setting(_):
        return getattr(jax.config, f"jax_{name}")

    assert setting(0) != value
    with pool(2) as each:
        with getattr(jax, name)(value):
            assert list(each(setting, range(3))) == [value] * 3
        assert list(each(setting, range(3))) == [setting(0)] * 3


def test_a_thread_that_outlives_the_main_one_finishes_its_work():
    code = """
import threading
from bayesgp.runtime.threads import pool
def late():
    threading.main_thread().join()
    with pool(2) as each:
        print(*each(abs, [-1, -2, -3]))
threading.Thread(target=late).start()
"""
    assert printed(code) == ["1", "2", "3"]
