"""Every variant of the likelihood passes this suite, against a brute force. A new one is an entry in `CASES`."""

import functools

import jax
import numpy as np
import pytest
import reference
from examples import COVARIATE, ERRORS, RAIN, SITES, SKEWED, Y
from scipy import stats
from variant_reference import TAIL, BruteForce

import bayesgp as bgp

TOL = 1e-4
KEY = jax.random.key(0)
LEVELS = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
MATERN = ("exponential", "matern32", "matern52")
# Between the sites, beside one of them, and far outside.
NEW_SITES, NEW_COVARIATE = np.array([[0.3, 0.6], SITES[0] + 0.01, [1.5, 1.2]]), np.array([0.0, COVARIATE[0], 3.0])

LENGTHS, RATIOS, VARIANCES = np.arange(-7, 13, 0.25), np.arange(-22, 12, 0.5), np.arange(-16, 18, 0.2)
FINE_LENGTHS, KINKED_LENGTHS = np.arange(-7, 14, 0.05), np.arange(-4, 14, 0.004)
CASES = {
    "unknown noise": (Y, [LENGTHS, RATIOS], {}),
    "fixed noise": (Y, [FINE_LENGTHS], {"noise_ratio": 0.1}),
    "log": (SKEWED, [LENGTHS, RATIOS], {"transform": "log"}),
    "box_cox": (RAIN, [LENGTHS, RATIOS], {"transform": "box_cox"}),
    "kernels": (Y, [LENGTHS, RATIOS], {"kernel": MATERN}),
    "no noise": (Y, [FINE_LENGTHS], {"noise_ratio": 0.0}),
    "equal errors": (Y, [LENGTHS, VARIANCES], {"noise_std": 0.25, "nugget": False}),
    "unequal errors": (Y, [LENGTHS, VARIANCES], {"noise_std": ERRORS, "nugget": False}),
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
    options = {name: value for name, value in options.items() if name not in ("per_axis", "nugget")}  # the axes say so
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


@pytest.mark.slow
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
    model = bgp.Model(SITES, COVARIATE, kernel=MATERN, transform="box_cox", noise_ratio=0.1)
    params = bgp.Params(0.4, None, 0.7, [1.0, 0.3], kernel=1, power=0.4, centre=1.5, shift=0.02)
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


@pytest.mark.slow
def test_maximum_likelihood_finds_the_power_too():
    model = bgp.Model(SITES, COVARIATE, transform="box_cox", noise_ratio=0.1)
    best = bgp.maximum_likelihood(model, RAIN).params
    for name in ("length", "variance", "coefficients", "power"):
        for factor in (0.99, 1.01):
            moved = best._replace(**{name: factor * getattr(best, name)})
            assert bgp.log_density(model, RAIN, moved) < bgp.log_density(model, RAIN, best)
