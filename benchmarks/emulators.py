"""Held-out scores on standard emulator functions, beside scikit-learn and SMT.

With the argument `nuts`, it sets the marginals of three to five lengths beside those of NUTS.
"""

import sys
import warnings

import common
import numpy as np
from common import table
from numpyro.diagnostics import effective_sample_size
from scipy import stats
from simulators import SIMULATORS, runs
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from smt.surrogate_models import KRG

import bayesgp as bgp

NAMES = ("Branin", "Hartmann", "Ishigami", "Friedman", "Borehole")
DESIGNS, HELD_OUT = 3, 500


def fit_scikit_learn(sites, y, product=False):
    """A length for each axis, a noise term and five restarts. With `product`, the kernel is ours."""
    count = sites.shape[1]
    shape = kernels.Matern(np.ones(count), nu=2.5)
    if product:
        shape = np.prod([_AlongAxis(axis=k) for k in range(count)])
    kernel = kernels.ConstantKernel(1.0, (1e-5, 1e8)) * shape + kernels.WhiteKernel(1e-3, (1e-10, 10))
    return GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=5, random_state=0).fit(sites, y)


class _AlongAxis(kernels.Matern):
    def __init__(self, length_scale=1.0, length_scale_bounds=(1e-5, 1e5), nu=2.5, axis=0):
        super().__init__(length_scale, length_scale_bounds, nu)
        self.axis = axis

    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(X[:, [self.axis]], None if Y is None else Y[:, [self.axis]], eval_gradient)


def fit_smt(sites, y):
    model = KRG(corr="matern52", theta0=[1e-2] * sites.shape[1], print_global=False)
    model.set_training_values(sites, y)
    model.train()
    return model


# Each method gives a distribution at the new sites, and whether it converged.
def ours(**options):
    def method(sites, y, new_sites):
        posterior = bgp.fit(bgp.Model(sites, per_axis=True, **options), y, tol=1e-2)
        return bgp.predict(posterior, new_sites), bool(posterior.info.converged)

    return method


def scikit_learn(product):
    return lambda sites, y, new: (stats.norm(*fit_scikit_learn(sites, y, product).predict(new, return_std=True)), True)


def smt(sites, y, new_sites):
    model = fit_smt(sites, y)
    return stats.norm(model.predict_values(new_sites)[:, 0], np.sqrt(model.predict_variances(new_sites)[:, 0])), True


METHODS = {
    "Matérn 5/2": ours(kernel="matern52"),
    "The same, `noise_ratio=0`": ours(kernel="matern52", noise_ratio=0),
    "Squared exponential": ours(kernel="squared_exponential"),
    "scikit-learn": scikit_learn(product=False),
    "scikit-learn, product kernel": scikit_learn(product=True),
    "SMT": smt,
}


def scores(method, name, seed):
    sites, y = runs(name, seed)
    new_sites = np.random.default_rng(seed).random((HELD_OUT, sites.shape[1]))
    truth, (found, converged) = SIMULATORS[name][0](new_sites), method(sites, y, new_sites)
    return np.sqrt(np.mean((found.mean() - truth) ** 2)), np.mean(abs(found.cdf(truth) - 0.5) < 0.475), converged


def cell(method, name):
    rmse, coverage, converged = np.mean([scores(method, name, seed) for seed in range(DESIGNS)], axis=0)
    return f"{rmse:.3g} ({coverage:.2f}){'' if converged == 1 else ' †'}"


def against_nuts(inputs):
    """The last input has no effect."""
    sites = stats.qmc.LatinHypercube(inputs, rng=0).random(10 * inputs)
    y = np.sin(3 * sites[:, :-1] + np.arange(inputs - 1)).sum(axis=1) + sites[:, 0] * sites[:, 1]
    y += 0.05 * np.random.default_rng(0).normal(size=len(y))
    model, q = bgp.Model(sites, kernel="matern52", per_axis=True), np.array([0.1, 0.5, 0.9])
    posterior, draws = bgp.fit(model, y), np.exp(common.nuts(model, y, bgp.posterior_mode(model, y).u, 1000, 6000))
    below = 1.0 * (draws[:, None] < np.column_stack([posterior.length.quantile(q), posterior.noise_ratio.quantile(q)]))
    gaps = abs(below.mean(axis=0) - q[:, None])
    errors = np.sqrt((q * (1 - q))[:, None] / effective_sample_size(below[None]))
    return inputs, float(posterior.info.error), gaps.max(), (gaps / errors).max()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # scikit-learn's about its bounds; ours are marked in the table
    if sys.argv[1:] == ["nuts"]:
        table(["Inputs", "Stated error", "Largest cdf gap", "In NUTS standard errors"], map(against_nuts, (3, 4, 5)))
    else:
        table(
            ["Method", *NAMES], ([label, *(cell(method, name) for name in NAMES)] for label, method in METHODS.items())
        )
