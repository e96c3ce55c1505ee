"""What the benchmarks share: timing, the peers, and the measure of error."""

import itertools
import json
import subprocess
import sys
import time

import jax
import numpy as np

import bayesgp as bgp

jax.config.update("jax_enable_x64", True)

PROBABILITIES = np.array([0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995])
MARGINALS = ("length", "noise_ratio", "variance", "coefficients")
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 10)] * 2), axis=-1).reshape(-1, 2)  # the paper's 10 x 10 sites


def timed(function, repeats=1, warm=False):
    """The median seconds of `function()`, and its result. With `warm`, a first call compiles and is not counted."""
    seconds = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[warm:])), result


def random_field(size):
    """Random sites, and noisy values of a field with an exponential kernel. Random waves need no n x n matrix."""
    rng = np.random.default_rng(0)
    sites = rng.random((size, 2))
    waves = 10 * rng.normal(size=(2, 500)) / np.abs(rng.normal(size=500))
    field = np.cos(sites @ waves + rng.uniform(0, 2 * np.pi, 500)).sum(axis=1) / 250**0.5
    return sites, field + 0.5 * rng.normal(size=size)


def in_new_process(script, *arguments, **options):
    """The JSON on the last line that a script prints."""
    command = [sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, **options).stdout.splitlines()[-1])


def peak_gigabytes():
    """This process's peak resident memory. Linux only."""
    with open("/proc/self/status", encoding="utf-8") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9


def table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)
    print()


def fit_bbai(sites, covariates, y, tolerance=1e-4):
    from bbai.gp import BayesianGaussianProcessRegression, Power1CovarianceFunction

    peer = BayesianGaussianProcessRegression(kernel=Power1CovarianceFunction(), tolerance=tolerance)
    return peer.fit(sites, y, np.column_stack([np.ones(len(y)), *([] if covariates is None else [covariates])]))


def bbai_marginals(peer):
    return [peer.marginal_length_, peer.marginal_noise_ratio_, peer.marginal_sigma2_signal_, *peer.marginal_regressors_]


def exact_quantiles(model, y):
    """Shape (probabilities, parameters), from a spectral fit far tighter than any that is measured against it."""
    exact = bgp.fit(model, y, tol=3e-7)
    return np.column_stack([getattr(exact, name).quantile(PROBABILITIES) for name in MARGINALS])


def cdf_error(posterior, quantiles):
    parts = (*quantiles[:, :3].T, quantiles[:, 3:])
    cdfs = np.column_stack([getattr(posterior, name).cdf(x) for name, x in zip(MARGINALS, parts, strict=True)])
    return float(np.abs(cdfs - PROBABILITIES[:, None]).max())


def bbai_cdf_error(peer, quantiles):
    cdfs = [[marginal.cdf(x) for marginal, x in zip(bbai_marginals(peer), row, strict=True)] for row in quantiles]
    return float(np.abs(np.array(cdfs) - PROBABILITIES[:, None]).max())


def nuts(model, y, start, warmup, draws):
    """Draws of `u` from NumPyro's NUTS on `log_posterior`."""
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda u: -bgp.log_posterior(model, y, u), dense_mass=True)
    sampler = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), init_params=start)
    return np.asarray(sampler.get_samples())
