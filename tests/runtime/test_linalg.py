"""Around the numerics: nothing hangs, leaks, or changes an answer in silence."""

import gc
import io
import multiprocessing
import re
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import reference

import bayesgp as bgp
from bayesgp.runtime import compiling

SITES, COVARIATE, Y = reference.sample_data(0)
MODEL = bgp.Model(SITES, COVARIATE)
PARAMS = bgp.Params(0.3, 0.1, 1.0, [1.0, 0.5])
KEY = jax.random.key(0)


def batched_lapack_calls(function, *arguments):
    """The shapes of matrices with leading axes that the program hands to LAPACK."""
    text = jax.jit(function).lower(*arguments).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls
    shapes = [re.search(r": \(tensor<([\dx]+)xf64>", line).group(1) for line in calls]
    return [shape for shape in shapes if shape.count("x") > 1]


def test_a_batched_lapack_call_is_seen():
    assert batched_lapack_calls(jax.vmap(jax.numpy.linalg.qr), np.ones((3, 5, 2)))


def of_sites(function, **options):
    return lambda sites: function(bgp.Model(sites, COVARIATE, trend="linear", **options))


def predictions(model):
    posterior = bgp.fit(model, Y, tol=1e-2)
    prediction = bgp.predict(posterior, SITES[:2], COVARIATE[:2])
    return prediction.mean(), prediction.sample(KEY, 2), posterior.sample(KEY, 2)


LINEAR = PARAMS._replace(coefficients=[1.0, 0.0, 0.0, 0.5])
PROGRAMS = {
    "gradients": jax.grad(of_sites(lambda model: bgp.log_posterior(model, Y, [-1.0, -2.0]))),
    "given": jax.grad(of_sites(lambda model: bgp.log_density(model, bgp.simulate(KEY, model, LINEAR), LINEAR))),
    "estimates": of_sites(lambda model: (bgp.maximum_likelihood(model, Y), bgp.posterior_mode(model, Y))),
    "slices": of_sites(predictions),
    "sparse_grid": of_sites(lambda model: bgp.fit(model, Y, tol=1e-2).length.median(), per_axis=True),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_no_lapack_call_is_batched(name):
    assert not batched_lapack_calls(jax.vmap(PROGRAMS[name]), np.stack([SITES, SITES + 1]))


def test_the_guard_follows_the_device_that_a_program_is_for():
    program = jax.jit(jax.vmap(lambda u: bgp.log_likelihood(MODEL, Y, u))).trace(np.zeros((7, 2)))
    loops = {name: "stablehlo.while" in program.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "tpu")}
    assert loops == {"cpu": True, "tpu": False}


def test_only_the_guard_names_jax_linalg():
    package = Path(bgp.__file__).parent
    pattern = re.compile(r"(jnp|jax\.numpy|lax|jax\.scipy)(\.| import )linalg|import .*(cho_solve|solve_triangular)")
    found = [path for path in package.rglob("*.py") if pattern.search(path.read_text(encoding="utf-8"))]
    assert found == [package / "runtime/linalg.py"]


def test_compiled_programs_are_freed_as_new_shapes_come():
    def programs():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    doubled, most = compiling.compiled(lambda values: 2 * values), compiling._MOST_PROGRAMS
    before = programs()
    for size in range(3 * most):
        doubled(np.ones(size))
    assert programs() - before <= most + 2


def test_threads_that_meet_a_new_program_compile_it_once(caplog):
    @compiling.compiled
    def slow_to_trace(values):
        time.sleep(0.2)
        return 2 * values

    with ThreadPoolExecutor(4) as executor:
        found = list(executor.map(lambda value: logged(slow_to_trace, np.full(3, value)), range(4)))
    np.testing.assert_array_equal(found, 2 * np.arange(4)[:, None] + np.zeros(3))
    assert caplog.text.count("Finished XLA compilation of jit(slow_to_trace)") == 1


def logged(function, *arguments):
    with jax.log_compiles():
        return function(*arguments)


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


def test_strict_promotion_changes_nothing():
    def answers():
        posterior = bgp.fit(MODEL, Y)
        gradient = jax.jit(jax.grad(lambda u: bgp.log_posterior(MODEL, Y, u)))(np.array([-1.0, -2.0]))
        return jax.tree.leaves((posterior.length.median(), posterior.sample(KEY, 2), gradient))

    expected = answers()
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = answers()
    np.testing.assert_allclose(np.concatenate(found, axis=None), np.concatenate(expected, axis=None), rtol=1e-12)


def rain():
    rng = np.random.default_rng(1)
    sites = 1e4 * rng.random((60, 2))
    return sites, np.maximum(4 * np.sin(sites[:, 0] / 2e3) + rng.normal(size=60), 0).round(1)


@pytest.mark.filterwarnings("ignore::bayesgp.ConvergenceWarning")
def test_equal_values_a_hair_apart_are_named():
    sites, y = rain()
    first, second = np.flatnonzero(y == 0)[:2]
    model = bgp.Model(np.vstack([sites, sites[[first, second]] + [0.01, 0]]))
    with pytest.warns(UserWarning, match=rf"\({first}, 60\).*\({second}, 61\)"):
        bgp.fit(model, np.append(y, [0, 0]), tol=1e-2)


def test_equal_values_at_ordinary_distances_are_not():
    sites, y = rain()
    with warnings.catch_warnings(action="error"):
        assert bgp.fit(bgp.Model(sites), y, tol=1e-2).info.converged


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_moments_scale_with_extreme_units(scale):
    plain, scaled = (bgp.predict(bgp.fit(MODEL, y), SITES[:3] + 0.1, COVARIATE[:3]) for y in (Y, scale * Y))
    np.testing.assert_allclose(scaled.std() / scale, plain.std(), rtol=1e-6)
    np.testing.assert_allclose(scaled.mean() / scale, plain.mean(), rtol=1e-6)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, closed(), type("Log", (), {"write": len})()])
def test_any_stderr_will_do(stream, monkeypatch):
    expected = bgp.fit(MODEL, Y).length.median()
    monkeypatch.setattr(sys, "stderr", stream)
    assert bgp.fit(MODEL, Y).length.median() == expected
