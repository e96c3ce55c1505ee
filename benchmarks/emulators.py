"""One length per axis: standard emulator functions beside scikit-learn, and three to five inputs beside NUTS."""

import warnings
from functools import partial

import common
import numpy as np
from common import table, timed
from numpyro.diagnostics import effective_sample_size
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import bayesgp as bgp


def branin(x):
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    return (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def hartmann3(x):
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]) / 1e4
    return -np.exp(-np.sum(widths * (x[:, None] - centres) ** 2, axis=2)) @ [1.0, 1.2, 3.0, 3.2]


def friedman(x):
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def design(dimension, seed):
    sites = stats.qmc.LatinHypercube(dimension, rng=seed).random(10 * dimension)
    return sites, bgp.Model(sites, kernel="matern52", per_axis=True)


def scores(function, dimension, seed):
    sites, model = design(dimension, seed)
    new = np.random.default_rng(seed).random((500, dimension))
    posterior, truth = bgp.fit(model, function(sites), tol=1e-2), function(new)
    kernel = kernels.ConstantKernel(1.0, (1e-5, 1e8)) * kernels.Matern(np.ones(dimension), nu=2.5)
    kernel += kernels.WhiteKernel(1e-3, (1e-10, 10))
    peer = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=5, random_state=0)
    theirs = stats.norm(*peer.fit(sites, function(sites)).predict(new, return_std=True))
    ours = bgp.predict(posterior, new)
    rows = [
        [np.mean((p.mean() - truth) ** 2) ** 0.5, logs.mean(), np.mean(abs(p.cdf(truth) - 0.5) < 0.475)]
        for p, logs in ((ours, np.log(ours.pdf(truth))), (theirs, theirs.logpdf(truth)))
    ]
    return [*np.transpose(rows).ravel(), posterior.info.converged]


def against_nuts(dimension):
    """The last input has no effect."""
    sites, model = design(dimension, 0)
    y = np.sin(3 * sites[:, :-1] + np.arange(dimension - 1)).sum(axis=1) + sites[:, 0] * sites[:, 1]
    y += 0.05 * np.random.default_rng(0).normal(size=len(y))
    seconds, posterior = timed(partial(bgp.fit, model, y, tol=1e-2))
    draws, q = np.exp(common.nuts(model, y, bgp.posterior_mode(model, y).u, 1000, 6000)), np.array([0.1, 0.5, 0.9])
    below = 1.0 * (draws[:, None] < np.column_stack([posterior.length.quantile(q), posterior.noise_ratio.quantile(q)]))
    gaps, errors = (
        abs(below.mean(axis=0) - q[:, None]),
        np.sqrt((q * (1 - q))[:, None] / effective_sample_size(below[None])),
    )
    info = posterior.info
    return (
        dimension,
        seconds,
        int(info.evaluations),
        bool(info.converged),
        float(info.error),
        gaps.max(),
        (gaps / errors).max(),
    )


def main():
    warnings.simplefilter("ignore")  # scikit-learn's about its bounds; ours are counted in the tables
    header = ["Inputs", "Seconds, compiling included", "Factorisations", "Converged", "Stated error"]
    table([*header, "Largest cdf gap to NUTS", "In NUTS standard errors"], [against_nuts(d) for d in (3, 4, 5)])
    rows = []
    for function, dimension in ((branin, 2), (hartmann3, 3), (friedman, 5)):
        *means, converged = np.mean([scores(function, dimension, seed) for seed in range(3)], axis=0)
        rows.append((function.__name__, 10 * dimension, *means, f"{3 * converged:.0f} of 3"))
    header = [f"{score}, {who}" for score in ("RMSE", "Log score", "95% coverage") for who in ("ours", "scikit-learn")]
    table(["Function", "Sites", *header, "Converged"], rows)


if __name__ == "__main__":
    main()
