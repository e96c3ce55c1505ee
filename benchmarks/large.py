"""Large data: `python benchmarks/large.py scale`, `race FILE [TREND]`, `stretched FILE [TREND]` or `choose FILE`.

FILE is a CSV file of longitude, latitude, value and `train`, such as the land surface temperatures of Heaton et al.
(2019), from github.com/finnlindgren/heatoncomparison.
"""

import itertools
import json
import sys

import jax
import numpy as np
import pandas as pd
from common import in_new_process, peak_gigabytes, table, timed
from scipy import stats
from scipy.spatial import KDTree

import bayesgp as bgp

NEIGHBOURS, GPBOOST_NEIGHBOURS = 30, 20  # GPBoost's is its default
SIZES = (100_000, 1_000_000)
TRUTH = bgp.Params(length=0.1, noise_ratio=0.05, variance=1.0, coefficients=[0.0])
CANDIDATES = [
    {"anisotropic": anisotropic, "trend": trend}
    for anisotropic, trend in itertools.product((False, True), ("constant", "linear"))
]


def fit_simulated(count):
    sites = np.random.default_rng(0).random((count, 2))
    y = bgp.simulate(jax.random.key(0), bgp.Model(sites, neighbours=NEIGHBOURS), TRUTH)
    seconds, posterior = timed(lambda: bgp.fit(bgp.Model(sites, neighbours=NEIGHBOURS), y))
    info = posterior.info
    return seconds, int(info.evaluations), bool(info.converged), float(posterior.approximation_error), peak_gigabytes()


def scale():
    header = ["Sites", "Seconds", "Passes", "Converged", "Approximation error", "Peak memory (GB)"]
    table(header, ((f"{count:,}", *in_new_process(__file__, "--size", count)) for count in SIZES))


def split(path):
    data = pd.read_csv(path)
    train, test = (data[data.train == flag].to_numpy() for flag in (1, 0))
    return train[:, :2], train[:, 2], test[:, :2], test[:, 2]


def scores(truth, mean, std):
    """RMSE, and the CRPS and 95% coverage of a normal distribution."""
    z = np.asarray((truth - mean) / std)
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return [f"{score:.3f}" for score in (np.sqrt(np.mean((truth - mean) ** 2)), crps.mean(), np.mean(abs(z) < 1.96))]


def ours(sites, y, new_sites, truth, **options):
    def moments():
        prediction = bgp.predict(posterior, new_sites)
        return prediction.mean(), prediction.std()

    fitting, posterior = timed(lambda: bgp.fit(bgp.Model(sites, neighbours=NEIGHBOURS, **options), y))
    predicting, found = timed(moments)
    return fitting, predicting, *scores(truth, *found)


def gpboost(sites, y, new_sites, truth, trend, kernel="matern"):
    from gpboost import GPModel

    def regressors(points):
        return np.column_stack([np.ones(len(points)), *((points - sites.mean(axis=0)).T if trend == "linear" else ())])

    def fit():
        options = {"cov_fct_shape": 0.5, "gp_approx": "vecchia", "num_neighbors": GPBOOST_NEIGHBOURS}
        return GPModel(gp_coords=sites, cov_function=kernel, **options).fit(y=y, X=regressors(sites))

    fitting, model = timed(fit)
    predicting, found = timed(
        lambda: model.predict(gp_coords_pred=new_sites, X_pred=regressors(new_sites), predict_var=True)
    )
    return fitting, predicting, *scores(truth, found["mu"], np.sqrt(found["var"]))


def race(path, trend="constant"):
    data = split(path)
    rows = [("bayesgp", *ours(*data, trend=trend)), ("GPBoost", *gpboost(*data, trend))]
    table(["", "Fit (s)", "Predict (s)", "RMSE", "CRPS", "95% coverage"], rows)


def stretched(path, trend="linear"):
    """GPBoost's anisotropic kernel has a length for each axis, and no angle."""
    data = split(path)
    runs = {
        "bayesgp": lambda: ours(*data, trend=trend, anisotropic=True),
        "GPBoost, isotropic": lambda: gpboost(*data, trend),
        "GPBoost, anisotropic": lambda: gpboost(*data, trend, "matern_ard"),
    }
    rows = ((name, *run()) for name, run in runs.items())
    table(["", "Fit (s)", "Predict (s)", "RMSE", "CRPS", "95% coverage"], rows)


def choose(path):
    """Each candidate predicts the training values under a mirror image of the gaps."""
    sites, y, new_sites, _ = split(path)
    mirrored = sites.min(axis=0) + sites.max(axis=0) - sites
    hidden = KDTree(new_sites).query(mirrored)[0] < KDTree(sites).query(mirrored)[0]
    found = [ours(sites[~hidden], y[~hidden], sites[hidden], y[hidden], **options)[2:] for options in CANDIDATES]
    rows = [(*options.values(), *row) for options, row in zip(CANDIDATES, found, strict=True)]
    table(["Anisotropic", "Trend", "RMSE", "CRPS", "95% coverage"], rows)


if __name__ == "__main__":
    if sys.argv[1] == "--size":
        print(json.dumps(fit_simulated(int(sys.argv[2]))))
    else:
        {"scale": scale, "race": race, "stretched": stretched, "choose": choose}[sys.argv[1]](*sys.argv[2:])
