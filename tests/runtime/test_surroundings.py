"""What a call does with the caller's back end, forks, promotion rules and stderr."""

import io
import multiprocessing
import sys

import jax
import numpy as np
import pytest
from examples import MODEL, Y

import bayesgp as bgp

PARAMS = bgp.Params(0.3, 0.1, 1.0, [1.0, 0.5])
KEY = jax.random.key(0)


def test_a_back_end_without_float64_is_named(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    for call in (lambda: bgp.simulate(KEY, MODEL, PARAMS), lambda: jax.jit(lambda y: bgp.fit(MODEL, y))(Y)):
        with pytest.raises(ValueError, match="float64.*METAL.*default_device"):
            call()
    with jax.default_device(jax.devices("cpu")[0]):
        assert bgp.simulate(KEY, MODEL, PARAMS).dtype == np.float64
    with jax.enable_x64(False):  # NumPy does all of this
        assert bgp.fit(MODEL, Y).info.converged


def in_a_fork(task):
    if task == "fit":
        return float(bgp.fit(MODEL, Y).length.median())
    return bgp.simulate(KEY, MODEL, PARAMS)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_fits_and_names_spawn_where_it_needs_jax():
    expected = in_a_fork("fit")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(in_a_fork, ["fit"]).get(120) == expected
        with pytest.raises(RuntimeError, match="spawn"):
            pool.apply_async(in_a_fork, ["draw"]).get(120)


@pytest.mark.slow
def test_strict_promotion_changes_nothing():
    def answers():
        posterior = bgp.fit(MODEL, Y)
        gradient = jax.jit(jax.grad(lambda u: bgp.log_posterior(MODEL, Y, u)))(np.array([-1.0, -2.0]))
        return jax.tree.leaves((posterior.length.median(), posterior.sample(KEY, 2), gradient))

    expected = answers()
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = answers()
    np.testing.assert_allclose(np.concatenate(found, axis=None), np.concatenate(expected, axis=None), rtol=1e-12)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, closed(), type("Log", (), {"write": len})()])
def test_any_stderr_will_do(stream, monkeypatch):
    expected = bgp.fit(MODEL, Y).length.median()
    monkeypatch.setattr(sys, "stderr", stream)
    assert bgp.fit(MODEL, Y).length.median() == expected
