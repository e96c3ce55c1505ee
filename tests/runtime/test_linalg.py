"""No program hands a batch to LAPACK, since two such calls at once deadlock. On a GPU none calls the host."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from examples import COVARIATE, MODEL, SITES, Y, slow_if

import bayesgp as bgp
from bayesgp.runtime import linalg

PARAMS = bgp.Params(0.3, 0.1, 1.0, [1.0, 0.5])
KEY = jax.random.key(0)


def batched_lapack_calls(program):
    """The shapes of matrices with leading axes that the program hands to LAPACK."""
    text = program.lower().as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls
    shapes = [re.search(r": \(tensor<([\dx]+)xf64>", line).group(1) for line in calls]
    return [shape for shape in shapes if shape.count("x") > 1]


def test_a_batched_lapack_call_is_seen():
    assert batched_lapack_calls(jax.jit(jax.vmap(jax.numpy.linalg.qr)).trace(np.ones((3, 5, 2))))


def of_sites(function):
    return lambda sites: function(bgp.Model(sites, COVARIATE, trend="linear"))


def predictions(model):
    posterior = bgp.fit(model, Y, tol=1e-2)
    prediction = bgp.predict(posterior, SITES[:2], COVARIATE[:2])
    return prediction.interval(), prediction.mean(), prediction.sample(KEY, 2), posterior.sample(KEY, 2)


LINEAR = PARAMS._replace(coefficients=[1.0, 0.0, 0.0, 0.5])
PROGRAMS = {
    "gradients": jax.grad(of_sites(lambda model: bgp.log_posterior(model, Y, [-1.0, -2.0]))),
    "given": jax.grad(of_sites(lambda model: bgp.log_density(model, bgp.simulate(KEY, model, LINEAR), LINEAR))),
    "estimates": of_sites(lambda model: (bgp.maximum_likelihood(model, Y), bgp.posterior_mode(model, Y))),
    "slices": of_sites(predictions),
    "sparse_grid": of_sites(lambda model: bgp.fit(model, Y, "sparse_grid", 1e-2).length.median()),
}


@pytest.mark.parametrize("name", slow_if(lambda name: name in ("estimates", "slices", "sparse_grid"), PROGRAMS))
def test_a_batch_of_calls_suits_a_cpu_and_a_gpu(name):
    check_both_platforms(jax.jit(jax.vmap(PROGRAMS[name])).trace(np.stack([SITES, SITES + 1])))


@pytest.mark.slow
def test_a_study_on_a_mesh_suits_a_cpu_and_a_gpu():
    mesh = jax.make_mesh((1,), ("devices",))
    check_both_platforms(jax.jit(lambda key: bgp.coverage.parameters(key, MODEL, PARAMS, 4, mesh=mesh)).trace(KEY))


def check_both_platforms(program):
    assert not batched_lapack_calls(program)
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert "lapack_" not in text
    assert "callback" not in text


def test_the_guard_follows_the_device_that_a_program_is_for():
    program = jax.jit(jax.vmap(lambda u: bgp.log_likelihood(MODEL, Y, u))).trace(np.zeros((7, 2)))
    loops = {name: "stablehlo.while" in program.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "tpu")}
    assert loops == {"cpu": True, "tpu": False}


def test_only_the_guard_names_jax_linalg():
    package = Path(bgp.__file__).parent
    pattern = re.compile(r"(jnp|jax\.numpy|lax|jax\.scipy)(\.| import )linalg|import .*(cho_solve|solve_triangular)")
    found = [path for path in package.rglob("*.py") if pattern.search(path.read_text(encoding="utf-8"))]
    assert found == [package / "runtime/linalg.py"]


def test_one_matrix_that_cannot_be_factorised_leaves_the_rest_of_a_stack():
    found = linalg.whitener(np.array([4.0, -1.0, 0.25])[:, None, None] * np.eye(2))
    np.testing.assert_array_equal(found[:, 0, 0], [0.5, np.nan, 2.0])


@pytest.mark.parametrize("invert", [linalg.invert_triangle, jax.jit(linalg.invert_triangle)], ids=["numpy", "jax"])
def test_an_inverse_whitens_a_nearly_singular_matrix(invert):
    sites = np.linspace(0, 1, 30)
    lower = np.linalg.cholesky(np.exp(-((sites[:, None] - sites) ** 2)) + 1e-13 * np.eye(30))
    error = np.asarray(invert(lower.T)).T @ lower - np.eye(30)
    assert np.abs(error).max() < 10 * np.finfo(float).eps * np.linalg.cond(lower)


def test_a_singular_triangle_leaves_the_rest_of_a_stack_and_the_input():
    upper = np.array([[[2.0, 1], [0, 4]], [[1, 1], [0, 0]], [[1, 3], [0, 1]]])
    expected = [[[0.5, -0.125], [0, 0.25]], np.full((2, 2), np.nan), [[1, -3], [0, 1]]]
    for given in (upper, np.asfortranarray(upper)):
        np.testing.assert_array_equal(linalg.invert_triangle(given), expected)
    assert upper[0, 0, 0] == 2
