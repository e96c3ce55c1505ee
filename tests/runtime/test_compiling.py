"""What is compiled, how often, and how long it is kept."""

import gc
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import reference

import bayesgp as bgp
from bayesgp.runtime import tracing

KEY = jax.random.key(0)


def test_compiled_programs_are_freed_as_new_shapes_come():
    def programs():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    doubled, most = tracing.compiled(lambda values: 2 * values), tracing._MOST_PROGRAMS
    before = programs()
    for size in range(3 * most):
        doubled(np.ones(size))
    assert programs() - before <= most + 2


def test_threads_that_meet_a_new_program_compile_it_once(caplog):
    @tracing.compiled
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


def test_plain_calls_with_one_length_compile_nothing_and_draws_compile_once(caplog):
    def analyse(seed):
        sites, covariate, y = reference.sample_data(seed, size=23)
        posterior = bgp.fit(bgp.Model(sites, covariate), y)
        prediction = bgp.predict(posterior, sites, covariate)
        posterior.summary(), prediction.interval(), prediction.std(), bgp.loo(posterior)
        return prediction

    with jax.log_compiles():
        first, second = analyse(0), analyse(1)
        assert "Compiling" not in caplog.text
        first.sample(KEY, 2)
        assert "Compiling" in caplog.text
        caplog.clear()
        second.sample(KEY, 2)
    assert "Compiling" not in caplog.text


def test_a_batch_is_a_loop_only_in_a_program_for_a_cpu():
    rows, shift = np.arange(12.0).reshape(4, 3), np.array([1.0, 2.0, 3.0])
    mapped = jax.jit(jax.vmap(lambda row: tracing.one_at_a_time(lambda row, shift: (row * shift).sum(), row, shift)))
    program = mapped.trace(rows)
    loops = {name: "stablehlo.while" in program.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "tpu")}
    assert loops == {"cpu": True, "tpu": False}
    np.testing.assert_array_equal(mapped(rows), rows @ shift)


@pytest.mark.slow
def test_our_compiler_options_leave_a_batch_of_draws_as_it_is():
    model = bgp.Model(np.random.default_rng(0).random((30, 2)), kernel="spherical")
    params = bgp.Params(*map(np.array, (0.5, 0.1, 1.0, [1.0])))

    def draws(model, params, replicates):
        def one(replicate):
            data_key, site_key, value_key = jax.random.split(jax.random.fold_in(KEY, replicate), 3)
            y, sites = bgp.simulate(data_key, model, params), jax.random.uniform(site_key, (10, 2))
            return bgp.predict_at(model, y, params, sites).sample(value_key, 1)[0]

        return jax.vmap(one)(replicates)

    arguments = model, params, np.arange(100)
    found = tracing.compiled(draws)(*arguments)
    np.testing.assert_allclose(found, jax.jit(draws)(*arguments), atol=1e-8, equal_nan=False)
