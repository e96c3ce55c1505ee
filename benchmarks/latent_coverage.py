"""How often 95% prediction intervals hold the truth with non-detects or counts, beside the usual substitutes.

python benchmarks/latent_coverage.py [REPLICATES] [presence]

With "presence", how often those of the parameters and the probabilities do under the prior of presence and absence.
"""

import sys

import jax
import numpy as np
from common import table
from scipy import special

import bayesgp as bgp

COUNT, NEW = 50, 20  # sites; the new ones are drawn afresh for each replicate
SITES = np.random.default_rng(0).random((COUNT, 2))
TRUTH = bgp.Params(length=0.3, noise_ratio=0.1, variance=1.0, coefficients=[0.0])
LIMIT = np.exp(np.sqrt(TRUTH.variance * (1 + TRUTH.noise_ratio)) * special.ndtri(0.4))
LOG_ODDS, TRIALS = -2.0, 10
TOL = 2e-2


def place(model, y, new_sites, values, **flags):
    """The predictive cdf and log density at the true values, and whether the fit converged."""
    prediction = bgp.predict(bgp.fit(model, y, tol=TOL, **flags), new_sites)
    return prediction.cdf(values), jax.numpy.log(prediction.pdf(values)), prediction.info.converged


def by_link(y, variances, new_sites, process, log_slope):
    """The same for empirical links with their known errors. `log_slope` takes the density to the rate's scale."""
    cdf, log_density, converged = place(bgp.Model(SITES, noise_std=variances**0.5), y, new_sites, process)
    return cdf, log_density - log_slope, converged


def non_detects(rng, process, new_sites, truth):
    y, model = np.exp(process), bgp.Model(SITES, transform="log")
    yield "`below=`", place(model, np.maximum(y, LIMIT), new_sites, np.exp(truth), below=y < LIMIT)
    yield "half the limit", place(model, np.where(y < LIMIT, LIMIT / 2, y), new_sites, np.exp(truth))


def poisson(rng, process, new_sites, truth):
    y = 1.0 * rng.poisson(np.exp(process))
    yield '`family="poisson"`', place(bgp.Model(SITES, family="poisson"), y, new_sites, np.exp(truth))
    yield "log(y + ½)", by_link(np.log(y + 0.5), 1 / (y + 0.5), new_sites, truth, truth)


def binomial(rng, process, new_sites, truth):
    y, chance = 1.0 * rng.binomial(TRIALS, special.expit(LOG_ODDS + process)), special.expit(LOG_ODDS + truth)
    yield '`family="binomial"`', place(bgp.Model(SITES, family="binomial", trials=TRIALS), y, new_sites, chance)
    both = np.array([y, TRIALS - y]) + 0.5
    links, variances = np.log(both[0] / both[1]), (1 / both).sum(axis=0)
    yield "empirical logit", by_link(links, variances, new_sites, LOG_ODDS + truth, np.log(chance * (1 - chance)))


STUDIES = {"40% non-detects": non_detects, "Counts, median rate 1": poisson, "10 trials, median chance 0.12": binomial}


def study(name, replicates):
    results = {}
    for seed in range(replicates):
        rng = np.random.default_rng(seed + 1)
        sites = np.vstack([SITES, rng.random((NEW, 2))])
        process = np.asarray(bgp.simulate(jax.random.key(seed), bgp.Model(sites), TRUTH))
        for method, found in STUDIES[name](rng, process[:COUNT], sites[COUNT:], process[COUNT:]):
            results.setdefault(method, []).append(found)
    for method, found in results.items():
        cdf, log_density, converged = map(np.array, zip(*found, strict=True))
        hits = (np.abs(cdf - 0.5) < 0.475).mean(axis=1)
        figures = hits.mean(), hits.std() / replicates**0.5, (cdf < 0.025).mean(), log_density.mean()
        yield name, method, *(f"{figure:.3f}" for figure in figures), int((~converged).sum())


def presence(count, length, variance, replicates):
    """Each replicate has sites and a covariate of its own. The true intercept is -0.5, and the slope 1."""
    truth, found = bgp.Params(length, 0.0, variance, [-0.5, 1.0]), []
    for seed in range(replicates):
        rng = np.random.default_rng(seed + 1)
        sites, depth = rng.random((count + NEW, 2)), rng.normal(size=count + NEW)
        chance = special.expit(bgp.simulate(jax.random.key(seed), bgp.Model(sites, depth), truth))
        model = bgp.Model(sites[:count], depth[:count], family="binomial")
        posterior = bgp.fit(model, rng.random(count) < chance[:count], tol=TOL)
        cdfs = (
            posterior.length.cdf(length),
            posterior.variance.cdf(variance),
            *posterior.coefficients.cdf(np.array(truth.coefficients)),
            bgp.predict(posterior, sites[count:], depth[count:]).cdf(chance[count:]),
        )
        found.append([*(np.mean(np.abs(cdf - 0.5) < 0.475) for cdf in cdfs), not posterior.info.converged])
    *covered, failed = np.array(found, float).T
    return count, length, variance, *(f"{hits.mean():.2f}" for hits in covered), int(failed.sum())


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    if sys.argv[2:] == ["presence"]:
        header = ["Sites", "True length", "True variance", "Length", "Variance", "Intercept", "Slope", "Probabilities"]
        cases = (100, 0.2, 1.0), (100, 0.2, 4.0)
        table([*header, "Not converged"], (presence(*case, replicates) for case in cases))
    else:
        header = ["Data", "Method", "Coverage", "Standard error", "Truth below", "Log score", "Not converged"]
        table(header, (row for name in STUDIES for row in study(name, replicates)))
