"""Back ends, and what we use of JAX's internals."""

from pathlib import Path

import jax
import numpy as np
import pytest
from examples import SITES, Y, printed

import bayesgp as bgp
from bayesgp.runtime import backends
from bayesgp.runtime.batching import one_at_a_time

PARAMS = bgp.Params(0.3, 0.1, 1.0, [1.0])


@pytest.mark.slow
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


def test_a_plain_call_uses_the_chosen_device_or_that_of_its_data(monkeypatch):
    program = """
import jax, numpy as np, bayesgp as bgp
from bayesgp.runtime import compiling
jax.config.update("jax_enable_x64", True)
first, second = jax.devices()
used, run = set(), compiling._run

def watched(*arguments):
    result = run(*arguments)
    used.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
    return result

compiling._run = watched

def noting(call):
    used.clear()
    result = call()
    print(sum(1 + device.id for device in used), *(device.id for device in jax.tree.leaves(result)[0].devices()))
    return result

def analyse(y):
    posterior = noting(lambda: bgp.fit(bgp.Model(sites), y))
    print(noting(lambda: bgp.predict(posterior, sites[:2] + 0.01).mean())[0])

sites, _, y = bgp.datasets.example_1()
analyse(y)
analyse(jax.device_put(y, second))
with jax.default_device(second):
    analyse(y)
"""
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    plain, by_data, chosen = np.array(printed(program), float).reshape(3, 5)
    assert plain[:4].tolist() == [0, 0, 0, 0]  # NumPy did the work, and the results are on the first device
    assert by_data[:4].tolist() == chosen[:4].tolist() == [2, 1, 2, 1]
    np.testing.assert_allclose([by_data[4], chosen[4]], plain[4], rtol=1e-8)


@pytest.mark.slow
def test_hidden_values_are_fitted_on_the_chosen_device(monkeypatch):
    program = """
import jax, numpy as np, bayesgp as bgp
from bayesgp.runtime import compiling
used, run = set(), compiling._run

def watched(*arguments):
    result = run(*arguments)
    used.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
    return result

compiling._run = watched
sites, _, y = bgp.datasets.example_1()
limit = np.quantile(y, 0.2)
for device in jax.devices():
    with jax.default_device(device):
        posterior = bgp.fit(bgp.Model(sites, noise_ratio=0.1), np.maximum(y, limit), below=y < limit)
    print(sum(1 + device.id for device in used), posterior.length.median())
"""
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    plain, chosen = np.array(printed(program), float).reshape(2, 2)
    assert (plain[0], chosen[0]) == (0, 2)
    assert chosen[1] == pytest.approx(plain[1], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "sparse_grid", "predict", "study"])
def test_the_main_calls_lower_for_cuda(name):
    model = bgp.Model(SITES)
    function, argument = {
        "fit": (lambda y: bgp.fit(model, y), Y),
        "sparse_grid": (lambda y: bgp.fit(model, y, "sparse_grid"), Y),
        "predict": (lambda posterior: bgp.predict(posterior, SITES).interval(), bgp.fit(model, Y)),
        "study": (lambda key: bgp.coverage.parameters(key, model, PARAMS, 4).coverage, jax.random.key(0)),
    }[name]
    text = jax.jit(function).trace(argument).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert "lapack_" not in text
    assert "callback" not in text
