"""Threads, BLAS limits, back ends, and what we use of JAX's internals."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import reference
import threadpoolctl

import bayesgp as bgp
from bayesgp.runtime import backends, blas
from bayesgp.runtime.batching import one_at_a_time
from bayesgp.runtime.threads import one_blas_thread, pool

SITES, COVARIATE, Y = reference.sample_data(0)
PARAMS = bgp.Params(0.3, 0.1, 1.0, [1.0])


def printed(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8", timeout=300)
    assert run.stdout, run.stderr
    return run.stdout.split()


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


@pytest.mark.parametrize("more", ["", "del jax.extend.core.take_current_trace"])
def test_a_jax_that_has_renamed_its_internals_gives_the_same_answers(more):
    program = """
import numpy as np, bayesgp as bgp
jax.config.update("jax_enable_x64", True)
sites, _, y = bgp.datasets.example_1()
model = bgp.Model(sites)
print(bgp.fit(model, y).length.median(), bgp.simulate(jax.random.key(0), model, bgp.Params(0.3, 0.1, 1.0, [1.0]))[0])
print(jax.jit(lambda u: bgp.log_likelihood(model, y, u) + float(bgp.log_prior(model, [0.0, 0.0])))(np.zeros(2)))
"""
    renamed = f"""
import sys, jax, jax.extend.core, optax
del jax.core.Tracer, jax.core.eval_context
sys.modules["jax._src.xla_bridge"] = None
{more}
"""
    expected = []
    exec(program, {"jax": jax, "print": lambda *values: expected.extend(map(float, values))})
    np.testing.assert_allclose(np.array(printed(renamed + program), float), expected, rtol=1e-9)


def test_only_one_module_names_the_internals_of_jax():
    texts = {path.name: path.read_text(encoding="utf-8") for path in Path(bgp.__file__).parent.rglob("*.py")}
    assert [name for name, text in texts.items() if "jax.core" in text or "jax._src" in text] == ["internals.py"]


def test_a_back_end_without_float64_is_named(monkeypatch):
    model, key = bgp.Model(SITES), jax.random.key(0)
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    for call in (lambda: bgp.simulate(key, model, PARAMS), lambda: jax.jit(lambda y: bgp.fit(model, y))(Y)):
        with pytest.raises(ValueError, match="float64.*METAL.*default_device"):
            call()
    with jax.default_device(jax.devices("cpu")[0]):
        assert bgp.simulate(key, model, PARAMS).dtype == np.float64
    with jax.enable_x64(False):  # NumPy does all of this
        assert bgp.fit(model, Y).info.converged


def test_a_back_end_that_rounds_is_found_by_trying_it(monkeypatch):
    assert backends._has_float64.__wrapped__("other")
    monkeypatch.setattr(jax, "jit", lambda function: lambda values: function(values.astype(np.float32)))
    assert not backends._has_float64.__wrapped__("other")


@pytest.mark.parametrize("host", ["cpu", "gpu"])
def test_a_batch_is_a_loop_only_in_a_program_for_a_cpu(host, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: host)
    rows, shift = np.arange(12.0).reshape(4, 3), np.array([1.0, 2.0, 3.0])
    mapped = jax.jit(jax.vmap(lambda row: one_at_a_time(lambda row, shift: (row * shift).sum(), row, shift)))
    program = mapped.trace(rows)
    loops = {name: "stablehlo.while" in program.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "tpu")}
    assert loops == {"cpu": True, "tpu": False}
    np.testing.assert_array_equal(mapped(rows), rows @ shift)
