"""Non-detects and counts, beside NumPyro's NUTS on the hidden values themselves and GPBoost's Laplace estimate.

python benchmarks/latent.py DIOXIN_CSV RONGELAP_CSV

The first has the columns x, y, tcdd and censored (R package CensSpatial), and the second x, y, count and seconds
(R package geoCount). Errors are against our own fit with a tighter tol.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import PROBABILITIES, table, timed
from scipy import special

import bayesgp as bgp

WARMUP, DRAWS, PREDICTING_DRAWS = 300, 700, 350
TIGHT_TOL = 4e-3


def new_sites(sites):
    """Halfway between some pairs of successive sites."""
    return (sites[1:] + sites[:-1])[::8] / 2


def errors(tight, sites, parameter_cdf, predictive_cdf):
    """The largest cdf error over the covariance's parameters, and over some predictions."""
    names = [name for name in ("length", "noise_ratio", "variance") if getattr(tight, name)]
    found = predictive_cdf(np.asarray(bgp.predict(tight, sites).quantile(PROBABILITIES)))
    of_predictions = float(np.abs(found - PROBABILITIES[:, None]).max())
    if parameter_cdf is None:
        return "no posterior", of_predictions
    found = np.array([parameter_cdf(name, getattr(tight, name).quantile(PROBABILITIES)) for name in names])
    return float(np.abs(found - PROBABILITIES).max()), of_predictions


def ours(model, y, **flags):
    posterior = bgp.fit(model, y, **flags)
    return lambda name, x: getattr(posterior, name).cdf(x), lambda x: bgp.predict(
        posterior, new_sites(model.sites)
    ).cdf(x)


def nuts(model, log_prior, start, hidden):
    """`hidden(z)` gives the process at the sites and the log probability of the outcomes, for `start = (u, z)`."""
    from numpyro.infer import MCMC, NUTS

    has_nugget = len(start[0]) == 3
    gaussian = bgp.Model(model.sites, noise_std=0.0, nugget=has_nugget)  # its `u` ends with the log variance

    def potential(state):
        process, log_probability = hidden(state[1])
        return -(bgp.log_likelihood(gaussian, process, state[0]) + log_prior(state[0]) + log_probability)

    sampler = MCMC(NUTS(potential_fn=potential), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    sampler.run(jax.random.key(0), init_params=start)
    u, z = map(np.asarray, sampler.get_samples())
    draws = {"length": np.exp(u[:, 0]), "noise_ratio": np.exp(u[:, 1]) * has_nugget, "variance": np.exp(u[:, -1])}

    def predictive_cdf(x):
        def given(k):
            params = bgp.Params(draws["length"][k], draws["noise_ratio"][k], draws["variance"][k], None)
            return bgp.predict_at(gaussian, hidden(z[k])[0], params, new_sites(model.sites)).cdf(np.log(x))

        return np.mean([given(k) for k in range(0, DRAWS, DRAWS // PREDICTING_DRAWS)], axis=0)

    return lambda name, x: (draws[name][:, None] <= x).mean(axis=0), predictive_cdf


def gpboost(model, counts):
    import gpboost as gpb

    peer = gpb.GPModel(gp_coords=model.sites, cov_function="exponential", likelihood="poisson")
    peer.fit(y=counts, X=np.ones((len(counts), 1)), offset=np.log(model.exposure))

    def predictive_cdf(x):
        sites = new_sites(model.sites)
        others = {
            "X_pred": np.ones((len(sites), 1)),
            "offset": np.log(model.exposure),
            "offset_pred": np.zeros(len(sites)),
        }
        found = peer.predict(gp_coords_pred=sites, predict_var=True, predict_response=False, **others)
        return special.ndtr((np.log(x) - found["mu"]) / np.sqrt(found["var"]))

    return None, predictive_cdf


def race(name, model, y, flags, provisional, peers):
    gaussian, _ = timed(lambda: bgp.fit(bgp.Model(model.sites), provisional), repeats=5, warm=True)
    tight = bgp.fit(model, y, tol=TIGHT_TOL, **flags)
    for method, run in ({"bayesgp": functools.partial(ours, model, y, **flags)} | peers).items():
        seconds, cdfs = timed(run)
        yield name, method, seconds, round(seconds / gaussian), *errors(tight, new_sites(model.sites), *cdfs)


def dioxin(path):
    data = pd.read_csv(path)
    model, y, below = (
        bgp.Model(data[["x", "y"]].to_numpy(), transform="log"),
        data.tcdd.to_numpy(),
        data.censored.to_numpy() == 1,
    )

    def hidden(z):
        return jnp.log(y).at[np.flatnonzero(below)].add(-jax.nn.softplus(z)), jax.nn.log_sigmoid(z).sum()

    start = bgp.posterior_mode(model, y, below=below).u, np.zeros(below.sum())
    sampler = functools.partial(nuts, model, functools.partial(bgp.log_prior, model, below=below), start, hidden)
    return race("Dioxin", model, y, {"below": below}, np.log(y), {"NUTS": sampler})


def rongelap(path):
    data = pd.read_csv(path)
    counts, seconds = data["count"].to_numpy(float), data.seconds.to_numpy(float)
    model = bgp.Model(data[["x", "y"]].to_numpy(), family="poisson", exposure=seconds, noise_ratio=0)

    def hidden(z):
        offset = z / np.sqrt(counts)
        return np.log(counts / seconds) + offset, counts @ (offset - jnp.expm1(offset))

    start = bgp.posterior_mode(model, counts).u, np.zeros(len(counts))
    sampler = functools.partial(nuts, model, functools.partial(bgp.log_prior, model, y=counts), start, hidden)
    peers = {"GPBoost": functools.partial(gpboost, model, counts), "NUTS": sampler}
    return race("Rongelap", model, counts, {}, np.log(counts / seconds), peers)


if __name__ == "__main__":
    header = ["Data", "Method", "Seconds", "Over a Gaussian fit", "cdf error of parameters", "of predictions"]
    table(header, (row for run, path in zip((dioxin, rongelap), sys.argv[1:], strict=True) for row in run(path)))
