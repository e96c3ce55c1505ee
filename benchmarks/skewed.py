"""Held-out scores of real variables beside scikit-learn and PyKrige, and the cost of the wider model on Meuse.

    python benchmarks/skewed.py [FOLDER]

FOLDER holds CSV files, and a `variables.csv` whose columns file, x, y and value name a file and three of its columns.
Without it, only the timing runs.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import table, timed
from pykrige.ok import OrdinaryKriging
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import bayesgp as bgp

WIDE = {"kernel": "matern", "transform": "box_cox"}
SIZES, SPLITS, MOST_HELD_OUT, LEAST_HELD_OUT = (25, 90), 4, 150, 20
LEVELS = np.arange(0.025, 1, 0.05)  # the middles of 20 equal shares; the first and the last bound the 95% interval
ROUNDS = 3


# Each method returns the predictive mean (m,) and the quantiles (levels, m).
def ours(**options):
    def method(sites, y, new_sites):
        prediction = bgp.predict(bgp.fit(bgp.Model(sites, **options), y, tol=1e-3), new_sites)
        mean = prediction.mean()
        return np.where(np.isnan(mean), prediction.median(), mean), np.asarray(prediction.quantile(LEVELS))

    return method


def normal(mean, std):
    return mean, mean + np.outer(ndtri(LEVELS), std)


def scikit_learn_moments(sites, y, new_sites):
    kernel = 1.0 * kernels.Matern(length_scale=0.2, nu=0.5) + kernels.WhiteKernel(noise_level=0.1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # an estimate at its bound
        regressor = GaussianProcessRegressor(kernel, normalize_y=True).fit(sites, y)
    return regressor.predict(new_sites, return_std=True)


def scikit_learn(sites, y, new_sites):
    return normal(*scikit_learn_moments(sites, y, new_sites))


def scikit_learn_on_logs(sites, y, new_sites):
    shift = 0.0 if y.min() > 0 else y[y > 0].min() / 2  # as ours does for zeros
    mean, std = scikit_learn_moments(sites, np.log(y + shift), new_sites)
    return np.exp(mean + std**2 / 2) - shift, np.maximum(np.exp(normal(mean, std)[1]) - shift, 0)


def pykrige(sites, y, new_sites):
    mean, variance = OrdinaryKriging(*sites.T, y, variogram_model="exponential").execute("points", *new_sites.T)
    return normal(np.asarray(mean), np.sqrt(np.maximum(np.asarray(variance), 0)))


METHODS = {
    "matern, box_cox": ours(**WIDE),
    "default": ours(),
    "scikit-learn": scikit_learn,
    "scikit-learn, log y": scikit_learn_on_logs,
    "PyKrige": pykrige,
}


def judge(truth, mean, quantiles):
    """The CRPS is twice the mean over the levels of the quantile loss."""
    above = quantiles - truth
    loss = np.maximum((1 - LEVELS[:, None]) * above, -LEVELS[:, None] * above)
    lower, upper = quantiles[[0, -1]]
    return {
        "crps": 2 * loss.mean(),
        "square": np.mean((mean - truth) ** 2),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
    }


def held_out(folder):
    for entry in pd.read_csv(folder / "variables.csv").to_dict("records"):
        data = pd.read_csv(folder / f"{entry['file']}.csv")[[entry["x"], entry["y"], entry["value"]]].dropna()
        sites, y = data.to_numpy(float)[:, :2], data.to_numpy(float)[:, 2]
        sites = (sites - sites.min(axis=0)) / np.ptp(sites, axis=0).max()  # scikit-learn's start assumes this scale
        for size in (size for size in SIZES if size + LEAST_HELD_OUT <= len(y)):
            for split in range(SPLITS):
                seen, unseen, _ = np.split(
                    np.random.default_rng([size, split]).permutation(len(y)), [size, size + MOST_HELD_OUT]
                )
                for name, method in METHODS.items():
                    labels = {"variable": f"{entry['file']} {entry['value']}", "sites": size, "method": name}
                    yield labels | judge(y[unseen], *method(sites[seen], y[seen], sites[unseen]))


def compare(folder):
    means = pd.DataFrame(held_out(folder)).groupby(["variable", "sites", "method"]).mean().unstack()
    crps, rmse = (scores.div(scores["scikit-learn"], axis=0) for scores in (means.crps, np.sqrt(means.square)))
    rows = [
        (
            name,
            *(f"{np.exp(np.log(ratios[name]).mean()):.3f}" for ratios in (crps, rmse)),
            f"{crps[name].max():.3f}",
            f"{means.coverage[name].mean():.3f}",
        )
        for name in METHODS
    ]
    table(["Method", "CRPS", "RMSE", "Worst CRPS", "95% coverage"], rows)
    others = [name for name in METHODS if name != "scikit-learn"]
    table(["Variable", "Sites", *others], [(*key, *(f"{x:.3f}" for x in row)) for key, row in crps[others].iterrows()])


def cost():
    (sites, covariates, zinc), grid = bgp.datasets.meuse(log=False), bgp.datasets.meuse_grid()

    def fit_and_map(options):
        posterior = bgp.fit(bgp.Model(sites, covariates, **options), zinc)
        prediction = bgp.predict(posterior, grid.sites, grid.covariates)
        return prediction.mean(), prediction.interval(0.95)

    # In turns, so that a busy machine slows both alike. The first round warms up.
    rounds = [[timed(lambda o=options: fit_and_map(o))[0] for options in ({}, WIDE)] for _ in range(1 + ROUNDS)]
    default, wide = np.median(rounds[1:], axis=0).tolist()
    table(["Default (s)", "matern, box_cox (s)", "Ratio"], [(default, wide, wide / default)])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compare(Path(sys.argv[1]))
    cost()
