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
