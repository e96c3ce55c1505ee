"""Time and memory of counts with neighbours, beside GPBoost's Laplace estimate: `python benchmarks/counts.py [SIZES]`.

Each fit has a process of its own, so its time includes compiling. GPBoost is left out above 2,000 counts: it takes
many minutes for 20,000.
"""

import json
import sys

import common
import numpy as np

import bayesgp as bgp

NEW = 1000
MOST_FOR_THE_PEER = 2000


def survey(size):
    """Poisson counts with a median rate of one, and their log rates. Random waves need no n x n matrix."""
    rng = np.random.default_rng(0)
    sites = rng.random((size + NEW, 2))
    waves = 10 * rng.normal(size=(500, 2)) / np.abs(rng.normal(size=(500, 1)))
    field = sum(np.cos(sites @ wave + rng.uniform(0, 2 * np.pi)) for wave in waves) / 250**0.5
    return sites[:size], 1.0 * rng.poisson(np.exp(field[:size])), sites[size:], field[size:]


def ours(sites, counts, new_sites):
    def fit():
        return bgp.fit(bgp.Model(sites, family="poisson", noise_ratio=0, neighbours=30), counts)

    fitting, posterior = common.timed(fit)
    assert posterior.info.converged
    return fitting, *common.timed(lambda: np.log(bgp.predict(posterior, new_sites).median()))


def gpboost(sites, counts, new_sites):
    import gpboost as gpb

    def fit():
        peer = gpb.GPModel(gp_coords=sites, cov_function="exponential", likelihood="poisson", gp_approx="vecchia")
        peer.fit(y=counts, X=np.ones((len(counts), 1)))
        return peer

    fitting, peer = common.timed(fit)
    asked = {"gp_coords_pred": new_sites, "X_pred": np.ones((NEW, 1)), "predict_var": True, "predict_response": False}
    return fitting, *common.timed(lambda: peer.predict(**asked)["mu"])


METHODS = {"bayesgp": ours, "GPBoost": gpboost}


def measure(method, size):
    sites, counts, new_sites, truth = survey(size)
    fitting, predicting, found = METHODS[method](sites, counts, new_sites)
    return fitting, predicting, common.peak_gigabytes(), float(np.sqrt(np.mean((found - truth) ** 2)))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        sizes = map(int, sys.argv[1:] or (2000, 20_000, 200_000))
        cases = [(size, name) for size in sizes for name in METHODS if name == "bayesgp" or size <= MOST_FOR_THE_PEER]
        header = ["Counts", "Method", "Fit (s)", "1,000 predictions (s)", "Peak memory (GB)", "RMSE of the log rate"]
        rows = ((f"{size:,}", name, *common.in_new_process(__file__, "--one", name, size)) for size, name in cases)
        common.table(header, rows)
