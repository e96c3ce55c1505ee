"""A program written against commit 860552c that calls every public name. It must keep running unchanged."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np

import bayesgp as bgp
from bayesgp.__main__ import main
from bayesgp.sklearn import BayesianGPRegressor

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)


def near(found, expected, tolerance=1e-3):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


# Data sets, and the command line.
sites, covariates, y = data = bgp.datasets.meuse()
assert isinstance(data, bgp.datasets.Dataset) and data.sites is sites and data.covariates is covariates
grid, example = bgp.datasets.meuse_grid(), bgp.datasets.example_1()
assert grid.y is None and example.covariates is None
main([])

# The model and its fit.
sites, covariates, y = sites[::6], covariates[::6], y[::6]
new = grid.sites[::400], grid.covariates[::400]
options = {"kernel": "exponential", "trend": "constant", "per_axis": False, "geographic": False, "max_sites": 100}
model = bgp.Model(sites=sites, covariates=covariates, **options)
assert all(getattr(model, name) == value for name, value in options.items())
assert model.sites.shape == (26, 2) and model.covariates.shape == (26, 1)
assert model.coefficient_names == ("intercept", "covariate 0")
posterior = bgp.fit(model=model, y=y, method="spectral", tol=1e-4, mesh=None)
assert isinstance(posterior, bgp.Posterior) and posterior.model.trend == "constant"
near(posterior.y, y)
near(bgp.fit(model, y, "sparse_grid", 1e-2).length.cdf(0.3), posterior.length.cdf(0.3), 1e-2)
near(bgp.fit(bgp.Model(sites, covariates, kernel=lambda r: jnp.exp(-r)), y).length.cdf(0.3), posterior.length.cdf(0.3))
error, converged, evaluations, cause = info = posterior.info
assert info.converged and info.error < 1e-4 and info.evaluations > 0 and info.explain().startswith("Converged")
assert "noise_ratio" in posterior.summary(level=0.9) and "<table>" in posterior.summary()._repr_html_()
assert posterior.nodes.shape == (len(posterior.weights), 2)
near(posterior.weights.sum(), 1)
with warnings.catch_warnings(record=True, action="always") as caught:
    bgp.fit(model, y, tol=1e-13)
assert caught[0].category is bgp.ConvergenceWarning

prediction = bgp.predict(posterior=posterior, new_sites=new[0], new_covariates=new[1], noise=True)
assert isinstance(prediction, bgp.Prediction) and prediction.info.converged
for law in (posterior.length, posterior.noise_ratio, posterior.variance, posterior.coefficients, prediction):
    lower, upper = law.interval(level=0.9)
    near(law.cdf(x=upper), np.full(law.shape, 0.95))
    near(law.quantile(q=0.5), law.median())
    assert np.all(law.pdf(x=lower) > 0)
assert prediction.mean().shape == prediction.std().shape == (8,)
assert prediction.sample(key=key, count=3).shape == (3, 8)
draws = posterior.sample(key=key, count=3)
assert isinstance(draws, bgp.Params) and draws.length.shape == (3,) and draws.coefficients.shape == (3, 2)
mean, cdf, log_density, info = left_out = bgp.loo(posterior=posterior)
assert left_out.mean.shape == left_out.cdf.shape == left_out.log_density.shape == (26,) and left_out.info.converged

# Densities and point estimates.
u, hessian, steps, converged = mode = bgp.posterior_mode(model=model, y=y)
value, gradient, hessian = derivatives = bgp.posterior_derivatives(model=model, y=y, u=mode.u)
assert mode.converged and mode.steps > 0
near(derivatives.gradient, [0, 0])
near(derivatives.hessian, mode.hessian)
near(bgp.log_posterior(model=model, y=y, u=u), derivatives.value)
near(bgp.log_likelihood(model=model, y=y, u=u) + bgp.log_prior(model=model, u=u), value)
near(jax.jit(jax.grad(lambda u: bgp.log_posterior(model, y, u)))(u), [0, 0])
best, steps, converged = estimate = bgp.maximum_likelihood(model=model, y=y)
params = bgp.Params(length=0.3, noise_ratio=0.2, variance=0.2, coefficients=[7.0, -2.5])
assert bgp.log_density(model=model, y=y, params=estimate.params) > bgp.log_density(model, y, params)
assert bgp.simulate(key=key, model=model, params=params).shape == (26,)
fixed = bgp.predict_at(model=model, y=y, params=params, new_sites=new[0], new_covariates=new[1], noise=False)
near(fixed.median(), fixed.mean())

# Coverage studies.
batching = {"level": 0.9, "chunk_size": 4, "mesh": None}
study = bgp.coverage.parameters(key=key, model=model, params=params, replicates=4, tol=1e-3, **batching)
coverage, standard_error, not_converged = study
assert isinstance(study, bgp.coverage.Coverage) and isinstance(study.coverage, bgp.Params)
assert study.standard_error.coefficients.shape == (2,) and study.not_converged == 0
plug_in = {"new_sites": new[0], "new_covariates": new[1], "estimator": "maximum_likelihood", "tol": 1e-3}
assert bgp.coverage.predictions(key, model, params, 4, **plug_in, **batching).coverage > 0.4
near(bgp.coverage.normal_mean(key, size=5, mean=1.0, replicates=400, **batching).coverage, 0.9, 0.03)
known = {"prior": "jeffreys", "known_mean": True}
near(bgp.coverage.normal_variance(key, size=5, variance=1.0, replicates=400, **known, **batching).coverage, 0.9, 0.03)
near(bgp.coverage.study(key, simulate=jax.random.uniform, cdf=abs, replicates=400, **batching).coverage, 0.9, 0.03)

# Plots.
line = bgp.fit(bgp.Model(example.sites, kernel="squared_exponential", trend="zero"), example.y, tol=1e-2)
axes = [
    bgp.plot.marginal(posterior, parameter="coefficients", index=1, ax=None, color="red"),
    bgp.plot.joint(posterior, pair=(0, -1), levels=[0.5]),
    bgp.plot.nodes(posterior, pair=(1, 0)),
    bgp.plot.band(line, new_sites=[0.1, 0.2], new_covariates=None, level=0.9, noise=False),
    bgp.plot.mean_map(posterior, new_sites=new[0], new_covariates=new[1]),
    bgp.plot.width_map(posterior, *new, level=0.9, noise=False),
    bgp.plot.exceedance_map(posterior, *new, threshold=6.0, noise=False),
    bgp.plot.variogram(posterior, bins=5, level=0.9, draws=3),
    bgp.plot.calibration(left_out=left_out),
]
assert all(ax.has_data() for ax in axes)

# The estimator.
estimator = BayesianGPRegressor(method="auto", tol=1e-3, **options).fit(X=sites, y=y)
mean, std = estimator.predict(X=new[0], return_std=True)
near(mean, bgp.predict(estimator.posterior_, new[0]).mean())
assert estimator.n_features_in_ == 2 and estimator.score(sites, y) > 0
assert list(inspect.signature(BayesianGPRegressor).parameters)[0] == "kernel"
print("ran to the end")
