"""Composed kernels beside scikit-learn's point estimates of the same kernels, and the time of a sum."""

import json
import sys
import warnings

import common
import numpy as np
from common import table, timed

import bayesgp as bgp
from bayesgp import Kernel

SETS, HELD_OUT = 4, 300
TWO_SCALES = Kernel("matern32") + Kernel("matern32")


def matern32(r):
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


def draw(random, matrix, noise_ratio):
    return np.linalg.cholesky(matrix + noise_ratio * np.eye(len(matrix))) @ random.normal(size=len(matrix))


def two_scales(seed):
    """All the sites and their values, and how many of them are fitted."""
    random = np.random.default_rng(seed)
    sites = random.random((100 + HELD_OUT, 2))
    gaps = np.linalg.norm(sites[:, None] - sites, axis=2)
    return sites, draw(random, 0.3 * matern32(gaps / 0.08) + 0.7 * matern32(gaps / 0.7), 0.02), 100


def seasons(seed):
    """Five years of monthly values, to forecast the next two."""
    months = np.arange(84.0)[:, None]
    gaps = np.abs(months - months.T)
    cycle = np.exp(-((12 / np.pi * np.sin(np.pi * gaps / 12) / 2.5) ** 2) / 2)
    return months, draw(np.random.default_rng(seed), 0.5 * cycle + 0.5 * matern32(gaps / 30), 0.05), 60


def friedman(seed):
    from simulators import friedman, runs

    sites = np.vstack([runs("Friedman", seed)[0], np.random.default_rng(seed).random((HELD_OUT, 5))])
    return sites, friedman(sites), 50


def cases():
    from sklearn.gaussian_process.kernels import ConstantKernel as Scale
    from sklearn.gaussian_process.kernels import ExpSineSquared, Matern

    return {
        "Two scales": (two_scales, TWO_SCALES, Scale() * Matern(0.1) + Scale() * Matern(1.0)),
        "Seasons": (
            seasons,
            Kernel("squared_exponential", period=12) + Kernel("matern32"),
            Scale() * ExpSineSquared(1.0, 12.0, periodicity_bounds="fixed") + Scale() * Matern(10.0),
        ),
        "Friedman": (friedman, Kernel("matern52", ard=True), Scale() * Matern(np.ones(5), nu=2.5)),
    }


def ours(kernel, sites, y, new_sites, truth):
    posterior = bgp.fit(bgp.Model(sites, kernel=kernel), y)
    prediction = bgp.predict(posterior, new_sites)
    return prediction.mean(), np.log(prediction.pdf(truth)), prediction.cdf(truth), posterior.info.converged


def theirs(kernel, sites, y, new_sites, truth):
    from scipy import stats
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import WhiteKernel

    kernel = kernel + WhiteKernel(0.1, (1e-10, 10))
    peer = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=5, random_state=0).fit(sites, y)
    normal = stats.norm(*peer.predict(new_sites, return_std=True))
    return normal.mean(), normal.logpdf(truth), normal.cdf(truth), True


def scores(method, kernel, data):
    """Means over the data sets, and the number of fits that converged."""
    rows = []
    for seed in range(SETS):
        sites, y, count = data(seed)
        mean, logs, cdfs, converged = method(kernel, sites[:count], y[:count], sites[count:], y[count:])
        rmse = np.sqrt(np.mean((mean - y[count:]) ** 2))
        rows.append((rmse, np.mean(logs), np.mean(np.abs(cdfs - 0.5) < 0.475), converged))
    return *map(float, np.mean(rows, axis=0)[:3]), int(np.sum(rows, axis=0)[3])


def first_sum(seed):
    sites, y, count = two_scales(seed)
    seconds, posterior = timed(lambda: bgp.fit(bgp.Model(sites[:count], kernel=TWO_SCALES), y[:count]))
    default = timed(lambda: bgp.fit(bgp.Model(sites[:count]), y[:count]), 7, warm=True)[0]
    return seed, seconds, default, seconds / default, bool(posterior.info.converged)


def main():
    header = ["Seed", "Sum, new process (s)", "Default model (s)", "Ratio", "Converged"]
    table(header, (common.in_new_process(__file__, seed) for seed in range(3)))
    warnings.simplefilter("ignore")  # the table says what converged
    rows = (
        (name, who, *scores(method, kernel, data))
        for name, (data, *kernels) in cases().items()
        for who, method, kernel in zip(("bayesgp", "scikit-learn"), (ours, theirs), kernels, strict=True)
    )
    table(["Data", "Method", "RMSE", "Log score", "95% coverage", "Converged"], rows)


if __name__ == "__main__":
    print(json.dumps(first_sum(int(sys.argv[1])))) if sys.argv[1:] else main()
