"""The posterior's nodes, marginals and draws."""

import jax
import numpy as np
import pytest
import reference
from examples import COVARIATE, MARGINALS, PROBABILITIES, SITES, Y, brute_force
from scipy import stats

import bayesgp as bgp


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
    for length, ratio, variance, beta in zip(
        *(np.asarray(getattr(draws, name)[:500]) for name in MARGINALS), strict=True
    ):
        row = reference.Given("exponential", SITES, x, Y, length[None], ratio[None])
        distances.append((beta - row.beta[0]) @ np.linalg.solve(variance * row.spread[0], beta - row.beta[0]))
    assert stats.kstest(distances, "chi2", (2,)).pvalue > 1e-3
