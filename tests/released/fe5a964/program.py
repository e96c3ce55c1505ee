"""A program written against commit fe5a964 that calls every public name that it added. It must keep running.

The upgrade steps of the changelog are applied: `nugget=False` beside `noise_std`, and `y_transform`.
"""

import tempfile
from pathlib import Path

import geopandas as gpd
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd

import bayesgp as bgp
from bayesgp.sklearn import BayesianGPRegressor

matplotlib.use("Agg")
key, rng = jax.random.key(0), np.random.default_rng(0)
sites, new = rng.random((60, 2)), rng.random((4, 2))
field = np.sin(5 * sites @ [1.0, 0.5]) + sites[:, 1] + 0.15 * rng.normal(size=60)
few, y = sites[:24], field[:24]


def near(found, expected, tolerance=1e-3):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


# Transforms and several kernels.
assert np.all(bgp.datasets.meuse(log=False).y > 100)
model = bgp.Model(few, kernel=("exponential", "matern32"), transform="box_cox")
assert model.kernel == ("exponential", "matern32") and model.transform == "box_cox"
assert model.noise_ratio is model.noise_std is model.neighbours is None and model.anisotropic is False
skewed = bgp.fit(model, np.exp(y), tol=1e-2)
assert 0 < skewed.power.median() < 2 and skewed.angle is None and skewed.approximation_error == 0
near(skewed.kernel_probabilities.sum(), 1)
draws = skewed.sample(key, 2)
assert isinstance(draws, bgp.Params) and draws.power.shape == draws.kernel.shape == (2,) and draws.angle is None
params = bgp.Params(0.3, 0.1, 1.0, [2.0], kernel=1, power=0.5, centre=2.0, shift=0.0)
assert np.isfinite(bgp.log_density(model, np.exp(y), params)) and bgp.simulate(key, model, params).shape == (24,)
assert bgp.predict_at(model, np.exp(y), params, new).cdf(0.0).shape == (4,)
u = [-1.0, -2.0]
parts = bgp.log_likelihood(model, np.exp(y), u, power=0.5) + bgp.log_prior(model, u)
near(bgp.log_posterior(model, np.exp(y), u, power=0.5), parts)
single = bgp.Model(few, transform="box_cox")
mode = bgp.posterior_mode(single, np.exp(y), power=0.5)
near(bgp.posterior_derivatives(single, np.exp(y), mode.u, power=0.5).gradient, [0, 0])
logged = bgp.predict(bgp.fit(bgp.Model(few, kernel="matern", transform="log"), np.exp(y), tol=1e-2), new)
near(np.log(logged.median()), bgp.predict(bgp.fit(bgp.Model(few, kernel="matern"), y), new).median(), 1e-2)

# Stated noise.
exact = bgp.fit(bgp.Model(few, kernel="spherical", noise_ratio=0), y, tol=1e-2)
assert exact.noise_ratio is None and exact.model.noise_ratio == 0
near(bgp.predict(exact, few[:2]).mean(), y[:2])
measured = bgp.fit(bgp.Model(few, noise_std=np.full(24, 0.15), nugget=False), y)
assert measured.noise_ratio is None and measured.model.noise_std.shape == (24,) and bgp.loo(measured).info.converged
assert bgp.predict_at(measured.model, y, bgp.Params(0.3, None, 1.0, [0.0]), new).std().shape == (4,)

# Groups of columns, dates, and a rotated field.
table = pd.DataFrame({"east": few[:, 0], "day": pd.Timestamp("2021-01-01") + pd.to_timedelta(90 * few[:, 1], "D")})
grouped = bgp.fit(bgp.Model(table, per_axis=["east", ("day",)], noise_ratio=0.05), y, tol=1e-2)
assert grouped.model.per_axis == ((0,), (1,)) and grouped.length.shape == (2,) and "days" in grouped.summary()
assert list(bgp.predict(grouped, table[:2]).to_frame()) == ["mean", "std", "median", "lower", "upper"]
rotated = bgp.fit(bgp.Model(sites, anisotropic=True), field, tol=5e-2)
assert rotated.model.anisotropic and rotated.length.median()[0] > rotated.length.median()[1]
assert rotated.angle.interval(0.5)[0] < 135 and rotated.nodes.shape[1] == 4
stretched = bgp.Params([0.5, 0.2], 0.1, 1.0, [0.0], angle=30.0)
assert bgp.predict_at(rotated.model, field, stretched, new).mean().shape == (4,)

# Neighbours.
large = bgp.fit(bgp.Model(sites, neighbours=4, max_sites=1000), field)
assert large.model.neighbours == 4 and 0 <= large.approximation_error < 0.5
near(bgp.predict(large, new).median(), bgp.predict(bgp.fit(bgp.Model(sites), field), new).median(), 0.1)

# Points, grids, categories and blocks.
samples = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*(1000 * few + [180e3, 331e3]).T), crs=28992)
samples["soil"] = np.where(few[:, 1] > 0.5, "sand", "clay")
mapped = bgp.fit(bgp.Model(samples, samples[["soil"]]), y)
assert mapped.model.coefficient_names == ("intercept", "soil[sand]")
grid = bgp.grid(model=mapped.model, spacing=250)
grid["soil"] = grid.y.copy(data=np.where(grid.y > 331_500, "sand", "clay"))
cells = bgp.predict(mapped, grid, noise=False)
assert cells.to_xarray(level=0.9)["lower"].dims == ("y", "x") and cells.to_frame(level=0.9).crs == samples.crs
average = cells.average(weights=grid.x < 180_500)
assert average.info.converged and average.interval(0.9)[0] < average.mean() < average.mean() + average.std()
near(average.cdf(average.quantile(0.3)), 0.3)
near(np.diag(bgp.predict(mapped, samples[:3]).covariance()), bgp.predict(mapped, samples[:3]).std() ** 2)


# Files.
def own(r):
    return jnp.exp(-r)


with tempfile.TemporaryDirectory() as folder:
    bgp.save(path=Path(folder) / "fit.bgp", posterior=bgp.fit(bgp.Model(few, kernel=own), y, tol=1e-2))
    assert bgp.load(path=Path(folder) / "fit.bgp", kernel=own).model.kernel is own

# Plots and the estimator.
axes = [bgp.plot.marginal(skewed, "power"), bgp.plot.marginal(rotated, "angle"), bgp.plot.mean_map(measured)]
assert all(ax.has_data() for ax in axes)
options = {"anisotropic": False, "noise_ratio": None, "noise_std": None, "neighbours": None}
estimator = BayesianGPRegressor(y_transform="log", **options).fit(few, np.exp(np.column_stack([y, -y])))
assert estimator.get_params()["y_transform"] == estimator.y_transform == "log" and len(estimator.posterior_) == 2
assert estimator.predict(new).shape == (4, 2)
with_errors = BayesianGPRegressor(noise_std=np.full(24, 0.15), nugget=False).fit(few, y)
near(with_errors.predict(new), bgp.predict(measured, new).mean())
assert with_errors.predict(new, return_cov=True)[1].shape == (4, 4)
assert with_errors.sample_y(new, n_samples=3, random_state=0).shape == (4, 3)
print("ran to the end")
