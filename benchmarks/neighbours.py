"""The nearest-neighbour fit beside the exact one, on fourteen data sets: `python benchmarks/neighbours.py [SATELLITE]`.

SATELLITE is the path of Heaton et al.'s land surface temperatures, as in `large.py`. Two of the data sets come from it.
"""

import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
from common import PROBABILITIES, table

import bayesgp as bgp

HELD_OUT = 300
PARAMETERS = ("length", "noise_ratio", "variance", "coefficients", "power", "angle", "share")


def uniform(count, dimension=2):
    return np.random.default_rng(count).random((count + HELD_OUT, dimension))


def simulated(sites, length, noise_ratio, record=bgp.Params, **options):
    model = bgp.Model(sites, **options)
    params = record(length, noise_ratio, 1.0, np.ones(len(model.coefficient_names)))
    return sites, np.asarray(bgp.simulate(jax.random.key(len(sites)), model, params)), options


def data_sets(satellite):
    """Sites, values and the model's options. The last rows are held out."""
    rng = np.random.default_rng(0)
    grid = rng.permutation(np.stack(np.meshgrid(np.arange(60.0), np.arange(40.0)), axis=-1).reshape(-1, 2))
    clusters = rng.random((25, 2))[rng.integers(25, size=2100)] + 0.02 * rng.normal(size=(2100, 2))
    repeats = rng.random((1200, 2))[rng.integers(1200, size=1900)]
    globe = (uniform(1700) - 0.5) * [360, 150]
    yield "Exponential", *simulated(uniform(2000), 0.1, 0.05)
    yield "Matérn 3/2, noisy", *simulated(uniform(1500), 0.2, 0.5, kernel="matern32")
    yield "Matérn 5/2, linear trend", *simulated(uniform(1550), 0.1, 0.01, kernel="matern52", trend="linear")
    yield "Regular grid, long length", *simulated(grid, 100.0, 0.001)
    yield "Clusters, log", *simulated(clusters, 0.05, 0.1, transform="log")
    yield "Repeated sites, weak signal", *simulated(repeats, 0.1, 5.0)
    yield "Three dimensions", *simulated(uniform(1600, 3), 0.3, 0.1)
    yield "The globe", *simulated(globe, 2000.0, 0.1, geographic=True)
    # An exact fit of these takes thousands of factorisations, so they are smaller.
    network = np.column_stack([np.tile(rng.random((12, 2)), (75, 1)), np.repeat(np.arange(75.0), 12)])
    rotated, summed = partial(bgp.Params, angle=30.0), partial(bgp.Params, share=[0.5, 0.5])
    two_scales = bgp.Kernel("matern32") + bgp.Kernel("matern32")
    yield "Rotated, 5 to 1", *simulated(uniform(400), [0.4, 0.08], 0.05, rotated, anisotropic=True)
    yield "12 stations on 75 days", *simulated(rng.permutation(network), [1.0, 2.0], 0.05, per_axis=((0, 1), (2,)))
    yield "A sum of two scales", *simulated(uniform(410), [0.04, 0.3], 0.02, summed, kernel=two_scales)
    along, line, across = uniform(2000, 3).T
    lines = np.column_stack([along, (np.floor(10 * line) + 0.1 * across) / 10])
    yield "Along ten lines, noisy", *simulated(lines, 0.3, 0.5)
    if satellite:
        data = pd.read_csv(satellite).query("train == 1").to_numpy()
        corner = np.argsort(np.abs(data[:, :2] - np.median(data[:, :2], axis=0)).max(axis=1))[:2300]
        for name, rows in (("sample", rng.choice(len(data), 2000, replace=False)), ("window", rng.permutation(corner))):
            yield f"Satellite, {name}", data[rows, :2], data[rows, 2], {"trend": "linear"}


def largest_gap(posterior, exact):
    names = [name for name in PARAMETERS if getattr(exact, name) is not None]
    cdfs = [getattr(posterior, name).cdf(getattr(exact, name).quantile(PROBABILITIES)) for name in names]
    return float(np.abs(np.column_stack(cdfs) - PROBABILITIES[:, None]).max())


def compare(name, sites, y, options):
    (sites, new_sites), (y, new_y) = np.split(sites, [-HELD_OUT]), np.split(y, [-HELD_OUT])
    posterior = bgp.fit(bgp.Model(sites, neighbours=30, **options), y)
    exact = bgp.fit(bgp.Model(sites, **options), y, tol=1e-3 if posterior.nodes.shape[1] == 2 else 1e-2)
    gaps = np.abs(bgp.predict(posterior, new_sites).cdf(new_y) - bgp.predict(exact, new_sites).cdf(new_y))
    errors = float(posterior.approximation_error), largest_gap(posterior, exact), float(gaps.mean())
    return name, f"{len(y):,}", *(f"{error:.3f}" for error in errors)


if __name__ == "__main__":
    header = ["Data", "Sites", "Stated error", "True gap", "Mean predictive gap"]
    rows = (compare(*data) for data in data_sets(sys.argv[1] if len(sys.argv) > 1 else None))
    table(header, rows)
