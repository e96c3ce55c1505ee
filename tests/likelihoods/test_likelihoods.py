"""Transforms, several kernels and stated noise, against a brute force."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
import reference
from scipy import stats
from variant_reference import TAIL, BruteForce

import bayesgp as bgp

TOL = 1e-4
KEY = jax.random.key(0)
LEVELS = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
MATERN = ("exponential", "matern32", "matern52")

SITES, COVARIATE, Y = reference.sample_data(0)
SKEWED, RAIN = np.exp(Y / 2), np.maximum(Y + 1, 0) ** 1.5  # the second has zeros
ERRORS = np.linspace(0, 0.6, len(Y))
# Between the sites, beside one of them, and far outside.
NEW_SITES, NEW_COVARIATE = np.array([[0.3, 0.6], SITES[0] + 0.01, [1.5, 1.2]]), np.array([0.0, COVARIATE[0], 3.0])

LENGTHS, RATIOS, VARIANCES = np.arange(-7, 13, 0.25), np.arange(-22, 12, 0.5), np.arange(-16, 18, 0.2)
FINE_LENGTHS, KINKED_LENGTHS = np.arange(-7, 14, 0.05), np.arange(-4, 14, 0.004)
CASES = {
    "log": (SKEWED, [LENGTHS, RATIOS], {"transform": "log"}),
    "box_cox": (RAIN, [LENGTHS, RATIOS], {"transform": "box_cox"}),
    "kernels": (Y, [LENGTHS, RATIOS], {"kernel": MATERN}),
    "no noise": (Y, [FINE_LENGTHS], {"noise_ratio": 0.0}),
    "equal errors": (Y, [LENGTHS, VARIANCES], {"noise_std": 0.25}),
    "unequal errors": (Y, [LENGTHS, VARIANCES], {"noise_std": ERRORS}),
    "spherical": (Y, [KINKED_LENGTHS], {"kernel": ("spherical",), "noise_ratio": 0.05}),
    "all at once": (RAIN, [FINE_LENGTHS], {"kernel": MATERN, "transform": "box_cox", "noise_ratio": 0.1}),
    "per_axis": (SKEWED, [LENGTHS, LENGTHS], {"per_axis": True, "transform": "log", "noise_ratio": 0.1}),
}


def regressors(sites, covariate):
    return reference.regressors(sites, covariate, "constant")


@functools.cache
def fitted(case, method="auto"):
    y, _, options = CASES[case]
    return bgp.fit(bgp.Model(SITES, COVARIATE, **options), y, method)


@functools.cache
def exact(case):
    y, axes, options = CASES[case]
    options = {name: value for name, value in options.items() if name != "per_axis"}  # the axes say so
    return BruteForce(SITES, regressors(SITES, COVARIATE), y, axes, **options)


def assert_levels(cdf, quantiles):
    found = np.array([cdf(value) for value in np.asarray(quantiles)])
    assert np.abs(found.T - LEVELS).max() < TOL


@pytest.mark.parametrize(
    ("case", "method"), [*((case, "auto") for case in CASES), ("box_cox", "sparse_grid"), ("no noise", "sparse_grid")]
)
def test_marginals(case, method):
    posterior, truth, options = fitted(case, method), exact(case), CASES[case][2]
    for axis, quantiles in enumerate(np.reshape(posterior.length.quantile(LEVELS), (len(LEVELS), -1)).T):
        assert_levels(functools.partial(truth.axis_cdf, axis), quantiles)
    assert_levels(truth.variance_cdf, posterior.variance.quantile(LEVELS))
    assert_levels(truth.coefficients().cdf, posterior.coefficients.quantile(LEVELS))
    np.testing.assert_allclose(posterior.kernel_probabilities, truth.kernel_probabilities(), atol=TOL)

    assert (posterior.noise_ratio is None) == ("noise_ratio" in options or "noise_std" in options)
    if posterior.noise_ratio is not None:
        assert_levels(functools.partial(truth.axis_cdf, 1), posterior.noise_ratio.quantile(LEVELS))
    assert (posterior.power is None) == (options.get("transform") != "box_cox")
    if posterior.power is not None:
        assert_levels(truth.power_cdf, posterior.power.quantile(LEVELS))


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_predictive_quantiles_and_densities(case, noise):
    prediction = bgp.predict(fitted(case), NEW_SITES, NEW_COVARIATE, noise)
    truth = exact(case).prediction(NEW_SITES, regressors(NEW_SITES, NEW_COVARIATE), noise)
    quantiles = np.asarray(prediction.quantile(LEVELS))
    cdfs = np.array([truth.cdf(row) for row in quantiles])
    np.testing.assert_allclose(prediction.cdf(quantiles), cdfs, atol=TOL)
    # A quantile within the mass at zero is zero, where the cdf is beyond its level.
    gaps = cdfs - LEVELS[:, None]
    assert np.abs(np.where(quantiles == 0, np.minimum(gaps, 0), gaps)).max() < TOL
    np.testing.assert_allclose(prediction.pdf(quantiles[2]), truth.pdf(quantiles[2]), rtol=10 * TOL)


@pytest.mark.parametrize("case", [case for case in CASES if case not in ("box_cox", "per_axis")])
def test_predictive_moments(case):
    prediction = bgp.predict(fitted(case), NEW_SITES, NEW_COVARIATE)
    truth = exact(case).prediction(NEW_SITES, regressors(NEW_SITES, NEW_COVARIATE))
    cut = "transform" in CASES[case][2]
    mean, std = truth.cut_moments(*np.asarray(prediction.quantile([TAIL, 1 - TAIL]))) if cut else truth.moments()
    assert np.abs((prediction.mean() - mean) / std).max() < 3 * TOL
    np.testing.assert_allclose(prediction.std(), std, rtol=10 * TOL)


@pytest.mark.parametrize("case", CASES)
def test_leave_one_out(case):
    y, found = CASES[case][0], bgp.loo(fitted(case))
    for row in (1, y.argmax()):  # without the first, Box-Cox is integrated afresh
        truth = exact(case).left_out(row)
        assert found.cdf[row] == pytest.approx(truth.cdf(y[[row]])[0], abs=TOL)
        assert found.log_density[row] == pytest.approx(np.log(truth.pdf(y[[row]]))[0], abs=4 * TOL)
        if "transform" not in CASES[case][2]:
            assert found.mean[row] == pytest.approx(truth.moments()[0][0], abs=TOL)


def test_leave_one_out_converges_where_an_outlier_moves_the_power():
    assert bgp.loo(bgp.fit(bgp.Model(SITES, COVARIATE, transform="box_cox"), SKEWED)).info.converged


def test_predictions_that_move_with_the_power_get_more_nodes_for_it():
    sites, covariate, y = reference.sample_data(1, size=12, noise=0.05)
    y, options = y - y.min() + 0.01, {"transform": "box_cox", "noise_ratio": 0.01}
    new = np.random.default_rng(0).random((40, 3))
    prediction = bgp.predict(bgp.fit(bgp.Model(sites, covariate, **options), y), new[:, :2], new[:, 2])
    truth = BruteForce(sites, regressors(sites, covariate), y, [FINE_LENGTHS], **options)
    truth = truth.prediction(new[:, :2], regressors(new[:, :2], new[:, 2]))
    quantiles = np.asarray(prediction.quantile(LEVELS))
    error = np.abs(prediction.cdf(quantiles) - np.array([truth.cdf(row) for row in quantiles])).max()
    assert error < prediction.info.error < TOL


def test_a_prediction_warns_if_no_rule_for_the_power_will_do():
    sites, covariate, y = reference.sample_data(1, size=8, noise=0.05)
    posterior = bgp.fit(bgp.Model(sites, covariate, transform="box_cox"), np.exp(2 * y), tol=1e-5)
    assert bgp.predict(posterior, sites + 0.01, covariate).info.converged
    with pytest.warns(bgp.ConvergenceWarning, match="as the power varies"):
        assert not bgp.predict(posterior, sites, np.linspace(-8, 8, 8)).info.converged


@pytest.mark.parametrize("case", ["all at once", "unequal errors"])
def test_draws_follow_the_marginals_and_the_predictions(case):
    posterior, count = fitted(case), 1500
    draws = posterior.sample(KEY, count)
    for name in ("length", "variance", "coefficients", "power"):
        if (marginal := getattr(posterior, name)) is not None:
            assert reference.are_uniform(np.asarray(marginal.cdf(getattr(draws, name))))
    if case == "all at once":
        expected = count * np.asarray(posterior.kernel_probabilities)
        assert stats.chisquare(np.bincount(draws.kernel, minlength=3), expected).pvalue > 1e-3

    prediction = bgp.predict(posterior, NEW_SITES, NEW_COVARIATE)
    quantiles = np.asarray(prediction.quantile(LEVELS))
    shares = np.mean(np.asarray(prediction.sample(KEY, count))[:, None] <= quantiles, axis=0)
    expected = np.asarray(prediction.cdf(quantiles))
    assert (np.abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / count)).all()


def test_density_and_prediction_at_given_parameters():
    model = fitted("all at once").model
    params = bgp.WideParams(0.4, None, 0.7, [1.0, 0.3], kernel=1, power=0.4, centre=1.5, shift=0.02)
    sites, lengths = np.vstack([SITES, NEW_SITES]), np.array([0.4])
    covariance = 0.7 * (reference.correlation("matern32", sites, sites, lengths)[0] + 0.1 * np.eye(len(sites)))
    mean, seen = 1.0 + 0.3 * np.concatenate([COVARIATE, NEW_COVARIATE]), slice(len(Y))
    ratio = (RAIN + 0.02) / 1.5
    z = 1.5 * (1 + (ratio**0.4 - 1) / 0.4)
    density = stats.multivariate_normal(mean[seen], covariance[seen, seen]).logpdf(z) + np.log(ratio**-0.6).sum()
    assert bgp.log_density(model, RAIN, params) == pytest.approx(density)

    kriged = mean[len(Y) :] + covariance[len(Y) :, seen] @ np.linalg.solve(covariance[seen, seen], z - mean[seen])
    median = bgp.predict_at(model, RAIN, params, NEW_SITES, NEW_COVARIATE).median()
    np.testing.assert_allclose(median, 1.5 * (1 + 0.4 * (kriged / 1.5 - 1)) ** 2.5 - 0.02, rtol=1e-7)


def test_maximum_likelihood_finds_the_power_too():
    model = bgp.Model(SITES, COVARIATE, transform="box_cox", noise_ratio=0.1)
    best = bgp.maximum_likelihood(model, RAIN).params
    for name in ("length", "variance", "coefficients", "power"):
        for factor in (0.99, 1.01):
            moved = best._replace(**{name: factor * getattr(best, name)})
            assert bgp.log_density(model, RAIN, moved) < bgp.log_density(model, RAIN, best)


def test_moments_hold_at_an_observed_site_where_the_density_has_a_spike():
    prediction = bgp.predict(fitted("log"), SITES[:4], COVARIATE[:4])
    levels = TAIL + (1 - 2 * TAIL) * (1 - np.cos(np.pi * (np.arange(400) + 0.5) / 400)) / 2
    quantiles, weights = np.asarray(prediction.quantile(levels)), np.sqrt((levels - TAIL) * (1 - TAIL - levels))
    mean = np.average(quantiles, axis=0, weights=weights)
    std = np.sqrt(np.average((quantiles - mean) ** 2, axis=0, weights=weights))
    assert np.abs((prediction.mean() - mean) / std).max() < 3 * TOL
    np.testing.assert_allclose(prediction.std(), std, rtol=10 * TOL)


def test_a_prediction_that_is_all_at_zero_has_moments_of_zero():
    model, params = fitted("box_cox").model, bgp.WideParams(0.1, 0.1, 1.0, [1.0, 1.0], power=1.0)
    prediction = bgp.predict_at(model, RAIN, params, [[5.0, 5.0]], [-20.0])
    np.testing.assert_allclose([prediction.mean(), prediction.std()], 0, atol=1e-6)


def test_box_cox_puts_no_mass_below_zero():
    dry = RAIN == 0
    prediction = bgp.predict(fitted("box_cox"), SITES[dry] + 0.01, COVARIATE[dry])
    assert (prediction.cdf(0.0) > 0.05).all()
    assert (prediction.cdf(-1e-9) == 0).all()
    assert (prediction.quantile(0.01) == 0).all()


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {"noise_ratio": 0}),
        (Y, {"noise_std": 0}),
        (RAIN, {"noise_ratio": 0, "transform": "box_cox", "kernel": "matern"}),
    ],
)
def test_without_noise_an_observed_site_has_its_value_and_no_width(y, options):
    posterior = bgp.fit(bgp.Model(SITES, COVARIATE, **options), y)
    prediction = bgp.predict(posterior, SITES, COVARIATE)
    for values in (prediction.mean(), *prediction.interval()):
        np.testing.assert_array_equal(values, y)
    np.testing.assert_array_equal(prediction.std(), 0)
    # That is the limit from nearby, and not only a special case.
    np.testing.assert_allclose(bgp.predict(posterior, SITES + 1e-12, COVARIATE).interval(), [y, y], atol=1e-3)


def test_only_the_rows_with_no_error_are_interpolated():
    std = bgp.predict(fitted("unequal errors"), SITES, COVARIATE).std()
    assert std[0] == 0
    assert ((std[1:] > 0) & (std[1:] < ERRORS[1:])).all()


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern52"])
def test_a_smooth_kernel_without_noise_interpolates_and_says_what_is_uncertain(kernel):
    sites = np.linspace(0, 1, 30)
    with pytest.warns(bgp.ConvergenceWarning, match="still interpolate.*the length, the variance"):
        posterior = bgp.fit(bgp.Model(sites, kernel=kernel, noise_ratio=0), np.sin(3 * sites))
    np.testing.assert_array_equal(bgp.predict(posterior, sites).mean(), np.sin(3 * sites))
    between = (sites[1:] + sites[:-1]) / 2
    lower, upper = bgp.predict(posterior, between).interval()
    assert ((lower < np.sin(3 * between)) & (np.sin(3 * between) < upper)).all()
    assert (upper - lower < np.abs(np.diff(np.sin(3 * sites))).max() / 100).all()


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_the_spherical_kernel_converges_on_60_sites(seed):
    sites, covariate, y = reference.sample_data(seed, size=60, noise=0.6)
    if seed == 4:  # a short range, which leaves mass at the length where the prior begins
        y = bgp.simulate(jax.random.key(seed), bgp.Model(sites, kernel="spherical"), bgp.Params(0.15, 0.1, 1.0, [0.0]))
    model = bgp.Model(sites, covariate, kernel="spherical")
    posterior, finer = bgp.fit(model, y), bgp.fit(model, y, tol=TOL / 3)
    levels = np.linspace(0.002, 0.998, 499)
    assert np.abs(finer.length.cdf(posterior.length.quantile(levels)) - levels).max() < posterior.info.error


def changed(values, rows, value):
    return np.where(np.isin(np.arange(len(values)), rows), value, values)


TWICE = np.vstack([SITES[:-1], SITES[2]])


@pytest.mark.parametrize(
    ("sites", "y", "options", "message"),
    [
        (SITES, changed(SKEWED, [3, 7], -1), {"transform": "log"}, r"negative in rows 3, 7\b"),
        (SITES, changed(SKEWED, [3, 7], -1), {"transform": "box_cox"}, r"negative in rows 3, 7\b"),
        (SITES, changed(SKEWED, [5], 0), {"transform": "log"}, r"zero in rows 5\b.*box_cox"),
        (SITES, SKEWED, {"transform": "box_cox", "trend": "zero"}, "needs an intercept"),
        (SITES, SKEWED, {"transform": "sqrt"}, "transform.*box_cox"),
        (SITES, Y, {"noise_std": changed(ERRORS, [4], -0.1)}, r"noise_std is negative in rows 4\b"),
        (SITES, Y, {"noise_std": changed(ERRORS, [4], np.nan)}, r"noise_std.*rows 4\b"),
        (SITES, Y, {"noise_std": ERRORS[1:]}, "noise_std.*23.*24"),
        (pd.DataFrame(SITES), Y, {"noise_std": pd.Series(ERRORS)[::-1]}, "(?s)(?=.*noise_std)(?=.*index)"),
        (SITES, Y, {"noise_ratio": -0.1}, "noise_ratio must be zero or more"),
        (SITES, Y, {"noise_ratio": ERRORS}, "one number.*noise_std"),
        (TWICE, Y, {"noise_ratio": 0}, r"\(2, 23\).*different values at one site"),
        (TWICE, Y, {"noise_std": changed(ERRORS, [2, 23], 0)}, r"\(2, 23\).*different values at one site"),
        (TWICE, changed(Y, [23], Y[2]), {"noise_ratio": 0}, r"\(2, 23\).*duplicate"),
        (np.hstack([SITES, SITES**2]), Y, {"kernel": "spherical"}, "up to three dimensions"),
        (SITES, Y, {"kernel": ("matern", "matern32")}, "'matern32' twice"),
        (SITES, Y, {"kernel": ()}, "kernel is empty"),
    ],
)
def test_bad_input_names_its_cause_and_rows(sites, y, options, message):
    with pytest.raises(ValueError, match=message):
        bgp.fit(bgp.Model(sites, **options), y)
