"""Time and memory against the number of sites, and the memory of a large map. Linux only."""

import json
import sys

import common
import numpy as np
from common import timed

import bayesgp as bgp


def fit(size):
    sites, y = common.random_field(size)
    seconds, posterior = timed(lambda: bgp.fit(bgp.Model(sites), y))
    memory, matrix = common.peak_gigabytes(), np.exp(-10 * np.linalg.norm(sites[:, None] - sites, axis=2))
    eigh = timed(lambda: np.linalg.eigh(matrix), 3)[0]
    return [
        size,
        int(posterior.info.evaluations),
        bool(posterior.info.converged),
        seconds,
        round(seconds / eigh),
        memory,
    ]


def large_map(count):
    sites, covariates, y = bgp.datasets.meuse()
    posterior, rng = bgp.fit(bgp.Model(sites, covariates), y), np.random.default_rng(0)
    prediction = bgp.predict(posterior, rng.uniform(sites.min(0), sites.max(0), (count, 2)), rng.random(count))
    return [timed(lambda: (prediction.mean(), prediction.interval()))[0], common.peak_gigabytes()]


def main():
    rows = [common.in_new_process(__file__, "fit", size) for size in (400, 800, 1550, 3000)]
    common.table(["Sites", "Slices", "Converged", "Seconds", "Times one eigh", "Peak memory (GB)"], rows)
    seconds, memory = common.in_new_process(__file__, "map", 300_000)
    print(f"Mean and 95% interval at 300,000 sites from the Meuse fit: {seconds:.0f} s and {memory:.2f} GB.")


if __name__ == "__main__":
    print(json.dumps({"fit": fit, "map": large_map}[sys.argv[1]](int(sys.argv[2])))) if sys.argv[1:] else main()
