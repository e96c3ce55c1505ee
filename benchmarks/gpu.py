"""Four tasks on JAX's default device and on the CPU: `python benchmarks/gpu.py [SCALE]`.

It runs from a checkout that is not installed. Without a GPU, a second CPU device stands in for one. A SCALE below 1
shrinks the sites and the replicates. The exit status is 1 if a task does not converge, or the two devices disagree.
"""

import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import common
import jax
import numpy as np
from common import timed

import bayesgp as bgp


def fit_task(model, y, method, tol):
    def gap(first, second):
        laws = [(getattr(first, name), getattr(second, name)) for name in common.MARGINALS]
        cdfs = [other.cdf(law.quantile(common.PROBABILITIES)).T for law, other in laws]
        return np.abs(np.vstack(cdfs) - common.PROBABILITIES).max(), first.info.converged & second.info.converged

    return partial(bgp.fit, model, y, method, tol), gap, tol


def study_task(replicates, tol=1e-4):
    def gap(first, second):
        shares = [np.hstack(jax.tree.leaves(study.coverage)) for study in (first, second)]
        # A rare data set may miss its tol, and stays in the share.
        return np.abs(shares[0] - shares[1]).max(), max(first.not_converged, second.not_converged) <= replicates / 100

    def run():
        model, params = bgp.Model(common.GRID), bgp.Params(0.5, 0.05, 1.0, [1.0])
        return bgp.coverage.parameters(jax.random.key(0), model, params, replicates, tol=tol)

    # Both devices draw the same data, so only a cdf within tol of an interval's end can fall on either side.
    return run, gap, 4 * tol


def tasks(scale):
    """Yield each task's name, its function, the gap between two of its results, and the largest gap allowed."""
    exact, replicates, large = (round(scale * count) for count in (3000, 10_000, 10_000))
    sites, covariates, y = bgp.datasets.meuse()
    yield "Meuse by the sparse grid", *fit_task(bgp.Model(sites, covariates), y, "sparse_grid", 1e-3)
    sites, y = common.random_field(exact)
    yield f"An exact fit of {exact:,} sites", *fit_task(bgp.Model(sites), y, "auto", 1e-4)
    yield f"{replicates:,} coverage replicates", *study_task(replicates)
    sites, y = common.random_field(large)
    yield f"{large:,} sites with 30 neighbours", *fit_task(bgp.Model(sites, neighbours=30), y, "auto", 1e-2)


def on(device, run):
    """The seconds of a first call, those of a second without the compiling if there is time, and the result."""
    patience = 20 if device.platform == "cpu" else 60  # seconds
    with jax.default_device(device):
        first, result = timed(run)
        return (first, timed(run)[0] if first < patience else ""), result


def main(scale):
    jax.config.update("jax_num_cpu_devices", 2)
    host, spare = jax.devices("cpu")
    device = spare if jax.default_backend() == "cpu" else jax.devices()[0]
    print(f"JAX {jax.__version__}: {device} ({device.device_kind}) beside {host}.")
    print("There is no GPU, so these are two CPU devices.\n" if device == spare else "")
    passed = []

    def row(name, run, compare, allowed):
        (ours, result), (theirs, reference) = on(device, run), on(host, run)
        with jax.default_device(host):
            gap, converged = compare(jax.device_put(result, host), reference)
        passed.append(bool(converged and gap <= allowed))
        return name, *ours, *theirs, bool(converged), float(gap), allowed

    header = ["Task", f"{device} (s)", "Again (s)", f"{host} (s)", "Again (s)", "Converged", "Gap", "Gap allowed"]
    common.table(header, (row(*task) for task in tasks(scale)))
    print("The devices agree." if all(passed) else "A task did not converge, or the devices disagree.")
    return all(passed)


if __name__ == "__main__":
    sys.exit(not main(float(sys.argv[1]) if sys.argv[1:] else 1.0))
