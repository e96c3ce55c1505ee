import functools
import pickle

import jax
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesgp as bgp

SITES, COVARIATE, Y = reference.sample_data(0)
NEW_SITES, NEW_COVARIATE = np.array([[0.5, 0.5], SITES[3] + 0.01, [1.4, -0.2]]), np.array([0.3, COVARIATE[3], -1.0])
PROBABILITIES = np.array([0.001, 0.025, 0.2, 0.5, 0.8, 0.975, 0.999])
MARGINALS = ("length", "noise_ratio", "variance", "coefficients")


@functools.cache
def brute_force(kernel, trend):
    # The textbook formulas lose their precision at long lengths, sooner for a smooth kernel.
    x, lengths = reference.regressors(SITES, COVARIATE, trend), (-7, 13 if kernel == "exponential" else 5.5)
    return reference.BruteForce(kernel, SITES, x, Y, lengths=lengths)


def largest_error(posterior, exact, trend):
    errors = []
    for axis, marginal in enumerate((posterior.length, posterior.noise_ratio)):
        errors.append([exact.axis_cdf(axis, value) for value in marginal.quantile(PROBABILITIES)])
    errors.append([exact.variance_cdf(value) for value in posterior.variance.quantile(PROBABILITIES)])
    new_x = reference.regressors(NEW_SITES, NEW_COVARIATE, trend)
    mixtures = [(posterior.coefficients, reference.Given.coefficients)]
    for noise in (True, False):
        terms = functools.partial(reference.Given.prediction, new_sites=NEW_SITES, new_x=new_x, noise=noise)
        mixtures.append((bgp.predict(posterior, NEW_SITES, NEW_COVARIATE, noise), terms))
    for marginal, terms in mixtures:
        weights, components = exact.mixture(terms)
        errors.extend(np.transpose([weights @ components.cdf(row) for row in marginal.quantile(PROBABILITIES)]))
    return np.abs(np.array(errors) - PROBABILITIES).max()


@pytest.mark.parametrize(
    ("kernel", "trend", "method", "tol"),
    [
        ("exponential", "constant", "spectral", 1e-2),
        ("exponential", "constant", "spectral", 1e-5),
        ("exponential", "constant", "sparse_grid", 1e-2),
        ("exponential", "constant", "sparse_grid", 1e-4),
        ("squared_exponential", "constant", "spectral", 1e-4),
        ("matern32", "zero", "spectral", 1e-4),
    ],
)
def test_cdfs_match_brute_force(kernel, trend, method, tol):
    posterior = bgp.fit(bgp.Model(SITES, COVARIATE, kernel=kernel, trend=trend), Y, method, tol)
    assert posterior.info.converged
    assert largest_error(posterior, brute_force(kernel, trend), trend) <= tol


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(bgp.Model(SITES, COVARIATE), Y)


@pytest.mark.parametrize("method", ["spectral", "sparse_grid"])
def test_nodes_and_weights_integrate_a_function(method):
    posterior, exact = bgp.fit(bgp.Model(SITES, COVARIATE), Y, method), brute_force("exponential", "constant")
    expected = np.sum(exact.mass * np.outer(np.tanh(exact.axes[0]), np.tanh(exact.axes[1] / 3)))
    found = posterior.weights @ (np.tanh(posterior.nodes[:, 0]) * np.tanh(posterior.nodes[:, 1] / 3))
    assert found == pytest.approx(expected, abs=1e-4)
    cdf = posterior.noise_ratio.cdf(np.geomspace(1e-20, 1e10, 5000))
    assert np.all(np.diff(cdf) >= -1e-15)
    np.testing.assert_allclose(cdf[np.array([0, -1])], [0, 1], atol=1e-15)


def test_prediction_moments_and_density_match_brute_force(posterior):
    new_x = reference.regressors(NEW_SITES, NEW_COVARIATE, "constant")
    weights, components = brute_force("exponential", "constant").mixture(lambda row: row.prediction(NEW_SITES, new_x))
    prediction, mean = bgp.predict(posterior, NEW_SITES, NEW_COVARIATE), weights @ components.mean()
    np.testing.assert_allclose(prediction.mean(), mean, atol=1e-4)
    variance = weights @ (components.var() + (components.mean() - mean) ** 2)
    np.testing.assert_allclose(prediction.std(), np.sqrt(variance), rtol=1e-4)
    np.testing.assert_allclose(prediction.pdf(mean + 0.3), weights @ components.pdf(mean + 0.3), rtol=1e-4)


def test_meuse_gives_the_papers_medians():
    sites, covariates, y = bgp.datasets.meuse()
    posterior = bgp.fit(bgp.Model(sites, covariates), y)
    medians = np.hstack([getattr(posterior, name).median() for name in MARGINALS])
    np.testing.assert_allclose(medians, [0.22, 0.31, 0.16, 6.99, -2.56], atol=0.01)


@pytest.mark.parametrize("name", MARGINALS)
def test_marginals_are_consistent(posterior, name):
    marginal = getattr(posterior, name)
    x = marginal.quantile(PROBABILITIES[1:].reshape(2, 3))
    assert x.shape == (2, 3, *marginal.shape)
    np.testing.assert_allclose(marginal.cdf(x).reshape(6, -1).T, PROBABILITIES[1:] + 0 * x.reshape(6, -1).T, atol=1e-9)
    step = 1e-6 * np.abs(x)
    np.testing.assert_allclose(marginal.pdf(x), (marginal.cdf(x + step) - marginal.cdf(x - step)) / (2 * step), 1e-4)
    np.testing.assert_allclose(marginal.interval(0.6), marginal.quantile([0.2, 0.8]))
    assert np.all(marginal.quantile(0) == (-np.inf if name == "coefficients" else 0))
    np.testing.assert_allclose(marginal.cdf(-np.inf), 0, atol=1e-12)
    np.testing.assert_allclose(marginal.cdf(marginal.quantile(1)), 1, atol=1e-12)
    assert not hasattr(marginal, "mean")


def test_parameter_draws_follow_the_joint_posterior(posterior):
    draws = posterior.sample(jax.random.key(0), 4000)
    for name in MARGINALS:
        assert reference.are_uniform(getattr(posterior, name).cdf(getattr(draws, name)))
    # Given the other parameters, the coefficients are Gaussian about their generalised least-squares estimate.
    x, distances = reference.regressors(SITES, COVARIATE, "constant"), []
    for length, ratio, variance, beta in zip(*(np.asarray(field[:500]) for field in draws), strict=True):
        row = reference.Given("exponential", SITES, x, Y, length[None], ratio[None])
        distances.append((beta - row.beta[0]) @ np.linalg.solve(variance * row.spread[0], beta - row.beta[0]))
    assert stats.kstest(distances, "chi2", (2,)).pvalue > 1e-3


@pytest.mark.parametrize("noise", [True, False])
def test_prediction_draws_are_joint(posterior, noise):
    prediction = bgp.predict(posterior, NEW_SITES[[0, 0, 2]], NEW_COVARIATE[[0, 0, 2]], noise)
    draws = prediction.sample(jax.random.key(1), 4000)
    assert reference.are_uniform(prediction.cdf(draws))
    assert np.allclose(draws[:, 0], draws[:, 1], atol=1e-4) != noise


def test_a_large_map_matches_its_parts(posterior):
    rng = np.random.default_rng(0)
    sites, covariate, some = rng.random((70_000, 2)), rng.normal(size=70_000), [0, 66_000, 69_999]
    whole, part = bgp.predict(posterior, sites, covariate), bgp.predict(posterior, sites[some], covariate[some])
    assert whole._stored is None
    np.testing.assert_allclose(np.asarray(whole.std())[some], part.std(), rtol=1e-10)
    np.testing.assert_allclose(np.asarray(whole.cdf(covariate))[some], part.cdf(covariate[some]), atol=1e-10)


def test_leave_one_out_matches_brute_force_with_the_full_prior():
    y = Y + 6 * (np.arange(24) == 5)  # an outlier, whose absence moves the posterior far
    result, x = bgp.loo(bgp.fit(bgp.Model(SITES, COVARIATE), y)), reference.regressors(SITES, COVARIATE, "constant")
    assert result.info.converged
    for row in (0, 5):
        rest, prior = np.arange(24) != row, brute_force("exponential", "constant").log_prior
        exact = reference.BruteForce("exponential", SITES[rest], x[rest], y[rest], prior)
        weights, components = exact.mixture(lambda given, row=row: given.prediction(SITES[[row]], x[[row]]))
        assert result.mean[row] == pytest.approx(weights @ components.mean()[:, 0], abs=1e-4)
        assert result.cdf[row] == pytest.approx(weights @ components.cdf(y[row])[:, 0], abs=1e-4)
        assert result.log_density[row] == pytest.approx(np.log(weights @ components.pdf(y[row])[:, 0]), abs=5e-3)


def test_the_same_call_gives_the_same_bits(posterior):
    again = pickle.loads(pickle.dumps(bgp.fit(bgp.Model(SITES, COVARIATE), Y)))
    jax.tree.map(np.testing.assert_array_equal, again, posterior)


def quartiles(sites, covariate, y, new_sites, new_covariate):
    posterior = bgp.fit(bgp.Model(sites, covariate), y)
    marginals = [getattr(posterior, name) for name in MARGINALS] + [bgp.predict(posterior, new_sites, new_covariate)]
    return [np.asarray(marginal.quantile([0.25, 0.75])) for marginal in marginals]


scales = st.floats(-6, 6).map(lambda power: 10.0**power)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(
    st.integers(0, 1000), st.sampled_from([(1e3, 5e6), (1e-4, 0.0), (1.0, -40.0)]), scales, st.floats(-1e3, 1e3), scales
)
def test_units_origins_and_order_do_not_matter(seed, frame, y_scale, y_shift, covariate_scale):
    sites, covariate, y = reference.sample_data(seed)
    (unit, origin), order = frame, np.random.default_rng(seed).permutation(len(y))
    length, noise_ratio, variance, coefficients, prediction = quartiles(sites, covariate, y, NEW_SITES, NEW_COVARIATE)
    moved = quartiles(
        unit * sites[order] + origin,
        covariate_scale * covariate[order],
        y_scale * (y[order] + y_shift),
        unit * NEW_SITES + origin,
        covariate_scale * NEW_COVARIATE,
    )
    np.testing.assert_allclose(moved[0] / unit, length, rtol=1e-6)
    np.testing.assert_allclose(moved[1], noise_ratio, rtol=1e-6)
    np.testing.assert_allclose(moved[2] / y_scale**2, variance, rtol=1e-6)
    np.testing.assert_allclose(moved[3] / y_scale * [1, covariate_scale] - [y_shift, 0], coefficients, atol=1e-6)
    np.testing.assert_allclose(moved[4] / y_scale - y_shift, prediction, atol=1e-6)
