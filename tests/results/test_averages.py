"""Block means and covariances, against the textbook formulas and against joint draws."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import slow_if
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

import bayesgp as bgp
from bayesgp.results import averages

RNG = np.random.default_rng(7)
SITES, NEW = RNG.random((30, 2)), 0.3 + 0.4 * RNG.random((8, 2))
DEPTH, NEW_DEPTH = RNG.random(30), RNG.random(8)
Y = np.exp(0.6 * np.sin(5 * SITES[:, 0]) + 0.5 * DEPTH + 0.15 * RNG.normal(size=30))
ERRORS = np.where(np.arange(30) < 3, 0.0, 0.05 + 0.4 * RNG.random(30))
WEIGHTS = np.array([[1.0] * 8, [3, 1, 0, 0, 0, 0, 2, 0], [0, 0, 0, 1, 0, 0, 0, 0]])
SHARES = WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
PARAMS = bgp.Params(0.3, 0.2, 1.5, np.array([0.2, 1.0]))
KEY, COUNT = jax.random.key(11), 2**15  # as many as the library draws, so that one program serves both
DRAW_ERROR = 0.009  # of a cdf from that many, 99 times in 100
KERNELS = {"exponential": lambda r: np.exp(-r), "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)}


def correlation(a, b, kernel, length):
    if np.ndim(length):
        return np.prod([KERNELS[kernel](cdist(a[:, [k]], b[:, [k]]) / length[k]) for k in range(2)], axis=0)
    return KERNELS[kernel](cdist(a, b) / length)


def simple_kriging(new, new_depth, y=Y, params=PARAMS, kernel="exponential", noise=True):
    length, ratio, variance, (level, slope) = params[:4]
    cross = correlation(SITES, new, kernel, length)
    gain = np.linalg.solve(correlation(SITES, SITES, kernel, length) + ratio * np.eye(30), cross)
    covariance = correlation(new, new, kernel, length) + noise * ratio * np.eye(len(new)) - cross.T @ gain
    return level + slope * new_depth + (y - level - slope * DEPTH) @ gain, variance * covariance


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize(("kernel", "length"), [("exponential", 0.3), ("matern32", 4.0), ("matern32", [0.2, 0.6])])
def test_the_textbook_formula_at_fixed_parameters(kernel, length, noise):
    model, params = bgp.Model(SITES, DEPTH, kernel=kernel, per_axis=np.ndim(length) > 0), PARAMS._replace(length=length)
    prediction = bgp.predict_at(model, Y, params, NEW, NEW_DEPTH, noise)
    mean, covariance = simple_kriging(NEW, NEW_DEPTH, Y, params, kernel, noise)
    assert_allclose(prediction.covariance(), covariance, atol=1e-12)
    wanted = stats.norm(SHARES @ mean, np.diag(SHARES @ covariance @ SHARES.T) ** 0.5)
    average = prediction.average(WEIGHTS)
    assert_allclose([average.mean(), average.std()], [wanted.mean(), wanted.std()], rtol=1e-10)
    assert_allclose(average.quantile(LEVELS), wanted.ppf(LEVELS[:, None]), rtol=1e-8)
    assert_allclose(prediction.average().std(), wanted.std()[0], rtol=1e-10, strict=True)


def universal_kriging(posterior):
    """The mean and covariance at `NEW`, summed over the engine's own nodes."""
    model = posterior.model

    def regressors(sites, depth):
        return np.column_stack([*{"zero": [], "linear": [np.ones(len(sites)), sites]}[model.trend], depth])

    old, new, total, square = regressors(SITES, DEPTH), regressors(NEW, NEW_DEPTH), 0, 0
    # Nodes without weight lie where the textbook formula cannot be evaluated.
    heavy = np.asarray(posterior.weights) > 1e-9
    for (length, second), weight in zip(
        np.exp(posterior.nodes)[heavy], np.asarray(posterior.weights)[heavy], strict=True
    ):
        known = model.noise_std is not None
        noise = np.diag(ERRORS**2 / second) if known else second * np.eye(30)
        system = np.block([[correlation(SITES, SITES, model.kernel, length) + noise, old], [old.T, 0 * old.T @ old]])
        cross = np.vstack([correlation(SITES, NEW, model.kernel, length), new.T])
        solved = np.linalg.solve(system, np.column_stack([cross, np.append(Y, 0 * new[0])]))
        mean, spread = Y @ solved[:30, :-1], correlation(NEW, NEW, model.kernel, length) - cross.T @ solved[:, :-1]
        variance = second if known else Y @ solved[:30, -1] / (30 - old.shape[1] - 2)
        total, square = total + weight * mean, square + weight * (variance * spread + np.outer(mean, mean))
    return total, square - np.outer(total, total)


@pytest.mark.parametrize(
    "options", [{"trend": "zero"}, {"trend": "linear"}, {"trend": "linear", "noise_std": ERRORS, "nugget": False}]
)
def test_the_textbook_formula_summed_over_the_posterior(options):
    posterior = bgp.fit(bgp.Model(SITES, DEPTH, **options), Y)
    prediction = bgp.predict(posterior, NEW, NEW_DEPTH, noise=False)
    mean, covariance = universal_kriging(posterior)
    assert_allclose(prediction.covariance(), covariance, atol=1e-3 * covariance.max())
    assert_allclose(prediction.average(WEIGHTS).mean(), SHARES @ mean, atol=1e-4)
    assert_allclose(prediction.average(WEIGHTS).std() ** 2, np.diag(SHARES @ covariance @ SHARES.T), rtol=1e-3)


MODELS = {
    "default": {},
    "two kernels": {"kernel": ("exponential", "squared_exponential"), "trend": "quadratic"},
    "known errors": {"noise_std": ERRORS, "nugget": False},
    "log": {"transform": "log"},
    "box_cox": {"transform": "box_cox"},
}


@pytest.mark.parametrize("name", slow_if(lambda name: name not in ("default", "log"), MODELS))
def test_joint_draws(name):
    posterior = bgp.fit(bgp.Model(SITES, DEPTH, **MODELS[name]), Y)
    prediction = bgp.predict(posterior, NEW, NEW_DEPTH)
    draws, average = np.asarray(prediction.sample(KEY, COUNT)), prediction.average(WEIGHTS)
    means, covariance = draws @ SHARES.T, np.asarray(prediction.covariance())
    gap = np.abs(average.cdf(np.quantile(means, LEVELS, axis=0)) - LEVELS[:, None]).max()
    assert gap < DRAW_ERROR + average.info.error < 0.02
    assert_allclose(average.mean(), means.mean(axis=0), atol=0.03 * means.std(axis=0).max())
    assert_allclose(average.std(), means.std(axis=0), rtol=0.03)
    assert_allclose(np.corrcoef(draws.T), covariance / np.outer(prediction.std(), prediction.std()), atol=0.03)
    assert_allclose(np.diag(covariance), prediction.std() ** 2, rtol=1e-8)
    # The last block is one site, whose distribution is known exactly.
    assert np.abs(average.cdf(prediction.quantile(LEVELS)[:, 3:4])[:, 2] - LEVELS).max() < average.info.error
    if posterior.model.transform is None:
        assert_allclose(average.std() ** 2, np.diag(SHARES @ covariance @ SHARES.T), rtol=1e-8)


def logged(new=NEW, new_depth=NEW_DEPTH):
    return bgp.predict_at(bgp.Model(SITES, DEPTH, transform="log"), Y, PARAMS._replace(variance=0.4), new, new_depth)


def lognormal(new=NEW, new_depth=NEW_DEPTH):
    return simple_kriging(new, new_depth, np.log(Y), PARAMS._replace(variance=0.4))


def test_the_lognormal_formula():
    centre, spread = lognormal()
    mean = np.exp(centre + np.diag(spread) / 2)
    covariance, average = np.outer(mean, mean) * np.expm1(spread), logged().average(WEIGHTS)
    assert_allclose(logged().covariance(), covariance, atol=0.02 * covariance.max())
    assert_allclose(average.mean(), SHARES @ mean, rtol=0.01)
    assert_allclose(average.std() ** 2, np.diag(SHARES @ covariance @ SHARES.T), rtol=0.04)
    one = stats.lognorm(spread[3, 3] ** 0.5, scale=np.exp(centre[3]))
    assert_allclose(average.pdf(one.ppf(LEVELS[1:-1, None]))[:, 2], one.pdf(one.ppf(LEVELS[1:-1])), rtol=0.15)
    assert_allclose(average.cdf(average.quantile(LEVELS)), np.tile(LEVELS[:, None], 3), atol=1e-12)
    assert_allclose(average.cdf(average.quantile([0, 1])), [[0] * 3, [1] * 3], atol=1e-12)
    assert np.isfinite(average.quantile([0, 1])).all()
    assert_array_equal(average.cdf([[-1], [np.inf]]), [[0] * 3, [1] * 3])
    assert_array_equal(pickle.loads(pickle.dumps(average)).median(), logged().average(WEIGHTS).median())


@pytest.mark.parametrize("most_drawn", [8, 4], ids=["whole", "thinned"])
def test_the_noise_of_a_lognormal_block_averages_out_on_the_scale_of_y(most_drawn, monkeypatch):
    monkeypatch.setattr(averages, "_MOST_DRAWN", most_drawn)
    params = PARAMS._replace(variance=0.2, noise_ratio=3.0)
    average = bgp.predict_at(bgp.Model(SITES, DEPTH, transform="log"), Y, params, NEW, NEW_DEPTH, False).average()
    centre, spread = simple_kriging(NEW, NEW_DEPTH, np.log(Y), params, noise=False)
    mean = np.exp(centre + (np.diag(spread) + 0.2 * 3.0) / 2)
    assert_allclose(average.mean(), mean.mean(), rtol=0.01)
    assert_allclose(average.std(), np.sqrt(mean @ np.expm1(spread) @ mean) / 8, rtol=0.03)


@pytest.mark.parametrize("sites", [1, pytest.param(32, marks=pytest.mark.slow)])
def test_noise_that_reaches_below_zero_averages_to_the_mean_of_a_censored_normal(sites):
    params = bgp.Params(1e-6, 1e6, 1e-6, [0.0], power=1.0)  # the field is zero, and the noise standard normal
    block = bgp.predict_at(bgp.Model(SITES, transform="box_cox"), Y, params, square(6)[:sites], noise=False)
    assert_allclose(block.average().interval(), stats.norm.pdf(0), rtol=0.01)


@pytest.mark.slow
def test_overdispersion_averages_out_of_a_prevalence():
    model, params = bgp.Model(SITES, family="binomial", trials=20), bgp.Params(0.3, 4.0, 0.5, [-3.0])
    noisy, field = (bgp.predict_at(model, np.floor(Y), params, NEW, noise=noise) for noise in (True, False))
    assert field.mean().mean() < 0.7 * noisy.mean().mean()
    assert_allclose(field.average().mean(), noisy.mean().mean(), rtol=0.02)


def square(side):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)


@pytest.mark.slow
def test_a_thinned_block_is_within_its_stated_error(monkeypatch):
    monkeypatch.setattr(averages, "_MOST_DRAWN", 64)  # so that the whole block can be drawn for comparison
    new = square(24)
    weights = np.array([1 + new[:, 0], np.arange(576) < 40, np.arange(576) >= 536])
    average = logged(new, new[:, 1]).average(weights)
    draws = np.exp(RNG.multivariate_normal(*lognormal(new, new[:, 1]), COUNT, method="cholesky"))
    means = draws @ weights.T / weights.sum(axis=1)
    gap = np.abs(average.cdf(np.quantile(means, LEVELS, axis=0)) - LEVELS[:, None]).max()
    assert gap < average.info.error < 0.04


@pytest.mark.parametrize("jitter", [0, 0.01], ids=["even grid", "scattered"])
@pytest.mark.parametrize("length", [0.3, [0.2, 0.6]])
def test_a_large_block_in_chunks(length, jitter):
    new = square(36) * [1, 0.5] + jitter * RNG.random((36**2, 2))
    weights = np.array([RNG.random(len(new)) * (RNG.random(len(new)) < 0.9), new[:, 0] < 0.2, new[:, 1] == new[0, 1]])
    model, params = bgp.Model(SITES, DEPTH, per_axis=np.ndim(length) > 0), PARAMS._replace(length=length)
    average = bgp.predict_at(model, Y, params, new, new[:, 0]).average(weights)
    mean, covariance = simple_kriging(new, new[:, 0], params=params)
    shares = weights / weights.sum(axis=1, keepdims=True)
    assert_allclose(average.mean(), shares @ mean, rtol=1e-10)
    assert_allclose(average.std() ** 2, np.diag(shares @ covariance @ shares.T), rtol=1e-9)


@pytest.mark.parametrize("new", [square(200), RNG.random((6000, 2))], ids=["even grid", "scattered"])
def test_no_matrix_of_all_pairs(new):
    prediction = bgp.predict_at(bgp.Model(SITES, DEPTH), Y, PARAMS, new, new[:, 0])
    tracemalloc.start()
    assert prediction.average().std() > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 3


def test_sites_that_were_observed_exactly():
    model = bgp.Model(SITES, DEPTH, noise_ratio=0.0)
    prediction = bgp.predict(bgp.fit(model, Y), np.vstack([SITES[:2], NEW]), np.append(DEPTH[:2], NEW_DEPTH))
    assert not np.any(prediction.covariance()[:2])
    assert_allclose(prediction.average(np.arange(10) < 2).interval(), Y[:2].mean(), atol=1e-6)


def test_weights_follow_labels_and_skip_holes():
    model = bgp.Model(pd.DataFrame(SITES, columns=["x", "y"]), pd.Series(DEPTH, name="depth"))
    depth = xr.DataArray(RNG.random((3, 3)), {"y": [0.9, 0.5, 0.1], "x": [0.2, 0.4, 0.6]})
    prediction = bgp.predict_at(model, Y, PARAMS, xr.Dataset({"depth": depth.where(depth != depth[0, 1])}))
    weights = xr.concat([depth**2, depth], "block")
    flat = weights.values.reshape(2, 9)
    wanted = np.nansum(flat * prediction.mean().ravel(), axis=1) / np.delete(flat, 1, axis=1).sum(axis=1)
    for form in (weights.transpose("x", "block", "y"), weights.values, flat):
        assert_allclose(prediction.average(form).mean(), wanted, rtol=1e-10)
    assert_allclose(prediction.average().mean(), np.nanmean(prediction.mean()), rtol=1e-10)
    with pytest.raises(ValueError, match="coordinates of weights are not those"):
        prediction.average(depth.sortby("y"))
    with pytest.raises(ValueError, match="zero at every site that is not missing"):
        prediction.average(depth == depth[0, 1])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(7), r"must be \(8,\), or \(k, 8\)"),
        (WEIGHTS.T, r"shape \(8, 3\)"),
        (-1.0, "negative"),
        (WEIGHTS - 1, "negative"),
        ([np.nan] + [1] * 7, "missing"),
        (WEIGHTS * [[1], [0], [1]], "zero in block 1 "),
        (pd.Series(np.ones(8))[::-1], "indexes of weights and new_sites disagree"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        logged(pd.DataFrame(NEW)).average(weights)


def test_a_covariance_that_is_too_large():
    with pytest.raises(ValueError, match="A covariance over 36 sites"):
        bgp.predict_at(bgp.Model(SITES, DEPTH, max_sites=30), Y, PARAMS, square(6), np.ones(36)).covariance()


@pytest.mark.slow
def test_under_jit_and_vmap():
    def results(posterior, weights):
        prediction = bgp.predict(posterior, NEW, NEW_DEPTH)
        return prediction.average(weights).std(), prediction.covariance()

    posteriors = [bgp.fit(bgp.Model(SITES, DEPTH), y) for y in (Y, np.sin(9 * SITES[:, 1]) + Y / 9)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *posteriors)
    found = jax.jit(jax.vmap(results))(batch, WEIGHTS[:2])
    for k, posterior in enumerate(posteriors):
        for part, wanted in zip(found, results(posterior, WEIGHTS[k]), strict=True):
            assert_allclose(part[k], wanted, rtol=1e-7)


def test_one_weight_serves_every_site():
    prediction = bgp.predict(bgp.fit(bgp.Model(SITES), Y), NEW)
    total = prediction.total(2500)
    assert_allclose(total.mean(), 2500 * prediction.mean().sum(), rtol=1e-6)
    assert_allclose(total.std(), 2500 * np.sqrt(prediction.covariance().sum()), rtol=1e-6)
