"""Both engines on one core, and on a mesh of two CPU devices. Linux only."""

import json
import os
import sys
from functools import partial

import common
import jax
import numpy as np

import bayesgp as bgp

CASES = [("spectral", 155, 1e-4), ("spectral", 400, 1e-4), ("sparse_grid", 155, 1e-3)]


def measure(devices):
    mesh, results = jax.make_mesh((devices,), ("cores",)) if devices > 1 else None, []
    for method, size, tol in CASES:
        sites, covariates, y = bgp.datasets.meuse()
        if size != len(y):
            sites, covariates = np.random.default_rng(0).random((size, 2)), None
            y = bgp.simulate(jax.random.key(0), bgp.Model(sites), bgp.Params(0.1, 0.3, 1.0, [0.0]))
        fit = partial(bgp.fit, bgp.Model(sites, covariates), y, method, tol, mesh=mesh)
        seconds, posterior = common.timed(fit, 7 if method == "spectral" else 3, warm=True)
        results.append((seconds, float(posterior.length.median())))
    print(json.dumps(results))


def main():
    runs = []
    for count in (1, 2):
        settings = os.environ | {"OPENBLAS_NUM_THREADS": "1", "JAX_NUM_CPU_DEVICES": str(count)}
        pin = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:count])
        runs.append(common.in_new_process(__file__, count, env=settings, preexec_fn=pin))
    rows = [(*case[:2], a[0], b[0], a[0] / b[0], abs(a[1] / b[1] - 1)) for case, a, b in zip(CASES, *runs, strict=True)]
    common.table(["Engine", "Sites", "One core (s)", "Two cores (s)", "Ratio", "Change in the median length"], rows)


if __name__ == "__main__":
    measure(int(sys.argv[1])) if sys.argv[1:] else main()
