"""A program written against commit 5e2f856 that uses what it added. It must keep running.

The upgrade steps of the changelog are applied: `nugget=False` beside `noise_std`, errors by row given to the
estimator's `fit`, and `y_transform`.
"""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bayesgp as bgp
from bayesgp import Kernel
from bayesgp.sklearn import BayesianGPRegressor

key, rng = jax.random.key(0), np.random.default_rng(0)
sites, new = rng.random((24, 2)), rng.random((3, 2))
y = np.sin(5 * sites @ [1.0, 0.5]) + sites[:, 1] + 0.2 * rng.normal(size=24)
errors, amounts = np.linspace(0.05, 0.2, 24), np.exp(y)


def near(found, expected, tolerance=1e-3):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


# Error bars, with and without a nugget.
smooth = bgp.fit(bgp.Model(sites, noise_std=errors, nugget=False), y, tol=1e-2)
rough = bgp.fit(bgp.Model(sites, noise_std=errors, nugget=True), y, tol=1e-2)
assert smooth.noise_ratio is None and rough.model.nugget and rough.nodes.shape[1] == 3
near(bgp.predict(rough, new, noise_std=0.3).std() ** 2, bgp.predict(rough, new).std() ** 2 + 0.09)
assert np.all(bgp.predict(rough, new, noise=False).std() < bgp.predict(rough, new).std())
assert not bgp.Model(sites, nugget=False).nugget

# Kernels that add and multiply.
plots = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "farm": list("abcd") * 6})
kernel = Kernel(shape="exponential", columns=("x", "y")) + Kernel("same", "farm")
farms = bgp.fit(bgp.Model(plots, kernel=kernel, noise_ratio=0.1), y + (plots.farm == "a"), tol=1e-2)
assert farms.share.shape == (2,) and "farm" in farms.summary() and len(farms.summary().to_frame()) > 3
assert bgp.predict(farms, pd.DataFrame({"x": 0.5, "y": 0.5, "farm": ["a", "a new farm"]})).median().shape == (2,)
draws = farms.sample(key, 2)
assert isinstance(draws, bgp.Params)
near(draws.share.sum(axis=1), [1, 1])
assert np.isfinite(bgp.log_density(farms.model, y, bgp.Params(0.3, None, 1.0, [0.0], share=[0.7, 0.3])))
for kernel, u in (
    (Kernel("matern52", ard=True), [-1.0, -1.0, -2.0]),
    (Kernel("matern32", anisotropic=True), [-1.0, 0.1, 0.2, -2.0]),
    (Kernel("matern32", 0, period=0.7) * Kernel("exponential", 1), [-1.0, -1.0, -2.0]),
):
    assert np.isfinite(bgp.log_posterior(bgp.Model(sites, kernel=kernel), y, u))


# A prior of one's own, the evidence, and files.
def informed(u):
    return jax.scipy.stats.norm.logpdf(u, -1.5, 1.0).sum()


posterior = bgp.fit(bgp.Model(sites, prior=informed), y, tol=1e-2)
near(bgp.log_prior(posterior.model, [-1.5, -1.5]), -np.log(2 * np.pi))
with tempfile.TemporaryDirectory() as folder:
    bgp.save(Path(folder) / "fit.bgp", posterior)
    near(bgp.load(Path(folder) / "fit.bgp", prior=informed).log_evidence, posterior.log_evidence)
assert bgp.predict_at(posterior.model, y, bgp.Params(0.3, 0.1, None, None), new).median().shape == (3,)
assert bgp.loo(smooth, groups=np.arange(24) % 2).log_density.shape == (24,)

# Non-detects and counts.
flags, logged = amounts < 0.8, bgp.Model(sites, transform="log", noise_ratio=0.1)
censored = bgp.fit(logged, np.maximum(amounts, 0.8), below=flags)
assert np.array_equal(censored.below, flags) and not censored.above.any() and censored.approximation_error < 0.2
assert np.isfinite(bgp.log_posterior(logged, np.minimum(amounts, 3), [-1.0, 0.0], above=amounts > 3))
rates = bgp.fit(bgp.Model(sites, family="poisson", exposure=5.0, noise_ratio=0), rng.poisson(5 * amounts))
assert rates.model.exposure == 5 and np.corrcoef(np.log(bgp.predict(rates, sites).median()), y)[0, 1] > 0.7
chances, positive = bgp.Model(sites, family="binomial", trials=12), rng.binomial(12, amounts / (1 + amounts))
assert np.isfinite(bgp.log_prior(chances, [-1.0, -2.0, 0.0], y=positive))
assert bgp.simulate(key, chances, bgp.Params(0.3, 0.1, 1.0, [0.0])).max() <= 12

# The estimator.
estimator = BayesianGPRegressor(nugget=False, tol=1e-2).fit(sites, y, noise_std=errors)
near(estimator.predict(new), bgp.predict(smooth, new).mean())
estimator = BayesianGPRegressor(y_transform="log", prior=informed, tol=1e-2).fit(sites, amounts)
near(np.log(bgp.predict(estimator.posterior_, new).median()), bgp.predict(posterior, new).median(), 1e-2)
print("ran to the end")
