"""A traced fit of any model but the paper's runs on the host, and gives what a plain fit does."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import field

import bayesgp as bgp
from bayesgp.api import integration
from bayesgp.gp.model import neighbour_pattern
from bayesgp.results.posterior import marginals_of, without_emulators

SITES = np.random.default_rng(0).random((24, 2))
Y, NEW, LEVELS = field(SITES, 0), np.array([[0.3, 0.6], [0.9, 0.1]]), np.array([0.1, 0.5, 0.9])


def assert_same(traced, plain, new=NEW):
    assert (traced.info.converged, traced.info.evaluations) == (plain.info.converged, plain.info.evaluations)
    for name, marginal in marginals_of(plain).items():
        np.testing.assert_allclose(getattr(traced, name).quantile(LEVELS), marginal.quantile(LEVELS), rtol=1e-9)
    np.testing.assert_allclose(traced.weights @ traced.nodes, plain.weights @ plain.nodes, rtol=1e-9)
    np.testing.assert_allclose(
        bgp.predict(traced, new).median(), bgp.predict(without_emulators(plain), new).median(), rtol=1e-9
    )


def member(batch, k):
    return jax.tree.map(lambda leaf: leaf[k], batch)


def normal(centre, u):
    return -jnp.sum((u - centre) ** 2) / 2


def test_a_batch_of_two_lengths_equals_plain_fits_and_bad_input_fails_alone():
    model = bgp.Model(SITES, per_axis=True)
    batch = jax.jit(jax.vmap(lambda y: bgp.fit(model, y)))(np.stack([Y, np.full(24, np.nan), np.ones(24)]))
    plain, key = bgp.fit(model, Y), jax.random.key(0)
    assert_same(member(batch, 0), plain)
    np.testing.assert_allclose(member(batch, 0).sample(key, 5).length, plain.sample(key, 5).length, rtol=1e-6)
    for k in (1, 2):
        failed = member(batch, k)
        assert np.isnan(failed.length.median()).all() and np.isnan(bgp.predict(failed, NEW).mean()).all()
        assert "the density is not finite" in failed.info.explain()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"anisotropic": True}, {"tol": 3e-2}),
        ({"per_axis": True, "noise_ratio": 0.1}, {"tol": 1e-2}),
        ({"per_axis": True, "prior": jax.tree_util.Partial(normal, jnp.array([-1.0, -1.0, -2.0]))}, {"tol": 1e-3}),
        ({"noise_ratio": 0.1}, {"below": np.quantile(Y, 0.2) > Y}),
    ],
    ids=["points", "sparse grid", "prior in JAX", "hidden values"],
)
def test_each_engine_gives_what_it_does_in_a_plain_call(options, arguments):
    model = bgp.Model(SITES, **options)
    assert_same(jax.jit(lambda model, y: bgp.fit(model, y, **arguments))(model, Y), bgp.fit(model, Y, **arguments))


@pytest.mark.slow
def test_a_power_and_a_traced_tol_are_within_that_tol_of_a_plain_fit():
    model, y = bgp.Model(SITES, anisotropic=True, transform="box_cox"), np.exp(Y)
    traced, plain = jax.jit(lambda tol: bgp.fit(model, y, tol=tol))(3e-2), bgp.fit(model, y, tol=3e-2)
    for name, marginal in marginals_of(plain).items():
        assert np.abs(getattr(traced, name).cdf(marginal.median()) - 0.5).max() < 3e-2


@pytest.mark.slow
def test_a_traced_fit_has_its_second_try(monkeypatch):
    monkeypatch.setattr(integration, "_fails_by", lambda found, plan, cause: cause == "grid")
    model = bgp.Model(SITES, per_axis=True)
    plain = bgp.fit(model, Y, tol=1e-3)
    assert_same(jax.jit(lambda y: bgp.fit(model, y, tol=1e-3))(Y), plain)
    monkeypatch.undo()
    assert plain.info.evaluations > 1.5 * bgp.fit(model, Y, tol=1e-3).info.evaluations


@pytest.mark.slow
def test_a_traced_fit_chooses_its_neighbours():
    sites = np.random.default_rng(1).random((420, 2))
    model, y = bgp.Model(sites, per_axis=True, neighbours=8), field(sites * [1, 6], 1)
    fit = jax.jit(lambda y: bgp.fit(model, y))
    traced, plain = fit(y), bgp.fit(model, y)
    assert_same(traced, plain)
    given, chosen, found = (neighbour_pattern(own).blocks for own in (model, plain.model, traced.model))
    assert np.array_equal(found, chosen) and not np.array_equal(found, given)
    assert np.array_equal(neighbour_pattern(fit(0 * y).model).blocks, given)


def test_the_unit_of_very_unequal_errors_comes_back_from_the_host():
    model = bgp.Model(SITES, noise_std=np.where(np.arange(24) < 10, 0.1, 1e12))
    assert_same(jax.jit(lambda y: bgp.fit(model, y, tol=1e-2))(Y), bgp.fit(model, Y, tol=1e-2))


def test_what_only_a_plain_fit_could_refuse_gives_nan():
    is_marked = np.arange(24) < 3
    model, counts = bgp.Model(SITES, 1.0 * is_marked, family="poisson", noise_ratio=0.0), 3.0 + np.arange(24) % 5
    with pytest.raises(ValueError, match="separate"):
        bgp.fit(model, counts * ~is_marked)
    failed = jax.jit(lambda y: bgp.fit(model, y))(counts * ~is_marked)
    assert not failed.info.converged
    assert np.isnan(bgp.predict(failed, NEW, [0.0, 1.0]).median()).all() and np.isnan(bgp.loo(failed).cdf).all()


CROWDED = """
import jax, jax.numpy as jnp, numpy as np
import bayesgp as bgp
from bayesgp.runtime.host import on_host
from concurrent.futures import ThreadPoolExecutor

square = jax.jit(lambda a: jnp.sin(a @ a).sum())

def work(values):
    device = jax.config.jax_default_device
    def task(k):
        with jax.default_device(device):
            return float(square(np.zeros((500, 500))))
    with ThreadPoolExecutor(2) as pool:
        return values.sum() + sum(pool.map(task, range(2)))

with jax.enable_x64(True):
    mesh, rows = jax.make_mesh((2,), ("rows",)), jax.sharding.PartitionSpec("rows")
    def sharded(function, values):
        mapped = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=rows, out_specs=rows)
        return np.asarray(jax.jit(mapped)(jax.device_put(values, jax.NamedSharding(mesh, rows))))

    large = np.full((2, 100_000), 1 + 1e-12)
    assert (sharded(lambda row: on_host(work, 2 * row, np.zeros(())), large) == (2 * large).sum(axis=1)).all()

    rng = np.random.default_rng(0)
    sites, ys = rng.random((20, 2)), rng.normal(size=(2, 20))
    model = bgp.Model(sites, per_axis=True, prior=lambda u: -jnp.sum((u + jnp.ones(3)) ** 2))
    def evidence(y, mesh=None):
        return bgp.fit(model, y, tol=1e-2, mesh=mesh).log_evidence
    plain = [evidence(y) for y in ys]
    np.testing.assert_allclose(sharded(evidence, ys), plain, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(lambda y: evidence(y, mesh))(ys[0]), plain[0], rtol=1e-9)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.jit(jax.vmap(evidence))(jax.device_put(ys, rows)), plain, rtol=1e-9)
"""


@pytest.mark.slow
def test_callbacks_on_every_device_can_run_jax_on_one_core_and_keep_float64():
    """Work that shared the threads of the caller's devices would wait for them for ever."""
    one_core = "import os\nif hasattr(os, 'sched_setaffinity'): os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run([sys.executable, "-c", one_core + CROWDED], env=environment, capture_output=True, timeout=600)
    assert run.returncode == 0, run.stderr.decode()
