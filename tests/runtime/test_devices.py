"""Devices and meshes. The number of devices is fixed when JAX starts, so this file also runs as a script."""

import functools
import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference

import bayesgp as bgp
from bayesgp.runtime import tracing

SITES, COVARIATE, Y = reference.sample_data(0)
U = np.array([-1.0, -2.0])


def study(mesh):
    result = bgp.coverage.normal_variance(jax.random.key(0), 5, 1.0, 201, level=0.5, chunk_size=4, mesh=mesh)
    return np.hstack(jax.tree.leaves(result)).tolist()


def large(mesh):
    sites, _, y = reference.sample_data(0, size=1100)
    posterior = bgp.fit(bgp.Model(sites, neighbours=4, noise_ratio=0.1), y, tol=1e-2, mesh=mesh)
    return [float(posterior.length.median()), float(posterior.approximation_error), int(posterior.info.evaluations)]


def across_hosts(mesh):
    return {"study": study(mesh), "large": large(mesh)}


def fits(mesh):
    posteriors = [
        bgp.fit(bgp.Model(SITES, COVARIATE), Y, method, 1e-3, mesh=mesh) for method in ("spectral", "sparse_grid")
    ]
    traced = functools.partial(bgp.fit, bgp.Model(SITES, COVARIATE), tol=1e-3, mesh=mesh)
    posteriors.append(traced(Y) if mesh is None else jax.jit(traced)(Y))
    return [[float(p.length.median()), float(p.variance.median()), int(p.info.evaluations)] for p in posteriors]


def idioms(mesh):
    """Each answer under one of JAX's ways to shard, less the plain one."""
    model, spec = bgp.Model(SITES, COVARIATE), jax.sharding.PartitionSpec(*mesh.axis_names)
    ys = np.stack([Y, Y + SITES[:, 1]])
    sharded = jax.device_put(ys, jax.sharding.NamedSharding(mesh, spec))

    def answers(y, u=U):
        posterior = bgp.fit(model, y, tol=1e-3)
        mean = bgp.predict(posterior, SITES[:1] + 0.1, COVARIATE[:1]).mean()[0]
        slope = jax.grad(lambda u: bgp.log_posterior(model, y, u))(u)[0]
        return jax.numpy.stack([posterior.length.cdf(0.5), mean, slope])

    expected = np.stack([answers(y) for y in ys])
    found = [jax.jit(jax.vmap(answers))(sharded)]
    with jax.set_mesh(mesh):
        # JAX adds up the shards' gradients in a `u` that they share, so each has its own.
        found.append(jax.jit(jax.shard_map(lambda y: answers(y[0], U + 0 * y[0, 0])[None], out_specs=spec))(sharded))
        found.append(np.stack([answers(y) for y in ys]))
        coverage = bgp.coverage.normal_mean(jax.random.key(0), 5, 1.0, 100, mesh=mesh).coverage
    plain = bgp.coverage.normal_mean(jax.random.key(0), 5, 1.0, 100).coverage
    return [float(np.abs(np.asarray(values) - expected).max()) for values in found] + [float(coverage) - float(plain)]


def choices(_):
    """For each way to choose a device: those that ran programs, those that hold the results, and the answers."""
    used, run_program = set(), tracing._run

    def watched(*arguments):
        result = run_program(*arguments)
        used.update(devices_of(result))
        return result

    def devices_of(tree):
        return sorted({device.id for leaf in jax.tree.leaves(tree) for device in leaf.devices()})

    def noted(call):
        used.clear()
        result = call()
        return result, [sorted(used), devices_of(jax.tree.leaves(result)[0])]

    def analyse(y):
        posterior, fitting = noted(lambda: bgp.fit(bgp.Model(SITES), y))
        mean, predicting = noted(lambda: bgp.predict(posterior, SITES[:2] + 0.01).mean())
        return {"devices": [fitting, predicting], "answer": float(mean[0])}

    def censored():
        model, limit = bgp.Model(SITES, noise_ratio=0.1), np.quantile(Y, 0.2)
        posterior, fitting = noted(lambda: bgp.fit(model, np.maximum(Y, limit), below=limit > Y))
        return {"devices": fitting, "answer": float(posterior.length.median())}

    tracing._run, second = watched, jax.devices()[1]
    found = {"plain": analyse(Y), "by data": analyse(jax.device_put(Y, second)), "plain, censored": censored()}
    with jax.default_device(second):
        return found | {"chosen": analyse(Y), "chosen, censored": censored()}


def run(*commands):
    script, environment = [sys.executable, __file__], os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    processes = [
        subprocess.Popen([*script, *command], stdout=subprocess.PIPE, encoding="utf-8", env=environment)
        for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.mark.slow
def test_a_plain_call_uses_the_chosen_device_or_that_of_its_data():
    (found,) = run(["choices"])
    in_numpy, on_the_second = [[], [0]], [[1], [1]]
    assert found["plain"]["devices"] == [in_numpy, in_numpy]
    for name in ("by data", "chosen"):
        assert found[name]["devices"] == [on_the_second, on_the_second]
        assert found[name]["answer"] == pytest.approx(found["plain"]["answer"], rel=1e-8)
    assert found["plain, censored"]["devices"] == in_numpy
    assert found["chosen, censored"]["devices"] == on_the_second
    assert found["chosen, censored"]["answer"] == pytest.approx(found["plain, censored"]["answer"], rel=1e-5)


@pytest.mark.slow
def test_three_devices_give_the_fits_of_one():
    np.testing.assert_allclose(run(["fits"])[0], fits(None), rtol=1e-9)


@pytest.mark.slow
def test_sharded_vmap_shard_map_and_an_ambient_mesh_change_no_answer():
    np.testing.assert_allclose(run(["idioms"])[0], np.zeros(4), atol=1e-3)


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_study_and_the_large_fit_of_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    expected = across_hosts(None)
    for found in run(["hosts", address, "0"], ["hosts", address, "1"]):
        assert found["study"] == expected["study"]
        np.testing.assert_allclose(found["large"], expected["large"], rtol=1e-7)


if __name__ == "__main__":
    task = {"choices": choices, "fits": fits, "idioms": idioms, "hosts": across_hosts}[sys.argv[1]]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 3 if task is fits else 2)
    if task is across_hosts:
        address, rank = sys.argv[2], int(sys.argv[3])
        jax.distributed.initialize(
            address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
        )
    print(json.dumps(task(jax.make_mesh((jax.device_count(),), ("devices",)))))
