import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from examples import COVARIATE, GRID, SITES, Y
from scipy import stats

import bayesgp as bgp

REPEATED = np.vstack([SITES[:20], SITES[:4]])
U = np.array([-1.0, -2.0])


@pytest.mark.parametrize(
    ("kernel", "trend", "per_axis"),
    [
        ("exponential", "constant", False),
        ("squared_exponential", "zero", False),
        ("matern32", "quadratic", False),
        ("matern52", "linear", True),
    ],
)
def test_densities_match_the_textbook(kernel, trend, per_axis):
    sites = 3 * SITES + 1
    model = bgp.Model(sites, COVARIATE, kernel=kernel, trend=trend, per_axis=per_axis)
    x, lengths = reference.regressors(sites, COVARIATE, trend), np.array([0.7, 2.0][: 1 + per_axis])
    given = reference.Given(kernel, sites, x, Y, lengths, np.array([0.01, 5.0]))
    for ratio, likelihood, prior in zip(given.ratios, given.log_likelihood, given.log_prior, strict=True):
        u = np.log([*lengths, ratio])
        assert bgp.log_likelihood(model, Y, u) == pytest.approx(likelihood, abs=1e-8)
        assert bgp.log_prior(model, u) == pytest.approx(prior, abs=1e-8)
        assert bgp.log_posterior(model, Y, u) == pytest.approx(likelihood + prior, abs=1e-8)
    beta = np.linspace(-1, 1, x.shape[1])
    covariance = 2 * (reference.correlation(kernel, sites, sites, lengths)[0] + 0.1 * np.eye(len(Y)))
    expected = stats.multivariate_normal(x @ beta, covariance).logpdf(Y)
    assert bgp.log_density(model, Y, bgp.Params(lengths, 0.1, 2.0, beta)) == pytest.approx(expected, rel=1e-10)


def test_a_kernel_of_ones_own_matches_the_built_in():
    own, built_in = bgp.Model(SITES, COVARIATE, kernel=lambda r: jnp.exp(-r)), bgp.Model(SITES, COVARIATE)
    assert bgp.log_posterior(own, Y, U) == pytest.approx(float(bgp.log_posterior(built_in, Y, U)), abs=1e-10)
    assert bgp.fit(built_in, Y).length.cdf(bgp.fit(own, Y).length.median()) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.slow
def test_gradients_match_differences_on_a_regular_grid():
    def density(u, y, covariate, sites):
        model = bgp.Model(sites, covariate)
        return bgp.log_posterior(model, y, u) + bgp.log_density(model, y, bgp.Params(jnp.exp(u[0]), 0.1, 1.0, u))

    arguments = (U, Y, COVARIATE, GRID)
    gradients = jax.jit(jax.grad(density, argnums=(0, 1, 2, 3)))(*arguments)
    for k, gradient in enumerate(gradients):
        step = 1e-6 * np.random.default_rng(k).normal(size=gradient.shape)
        up, down = (density(*arguments[:k], arguments[k] + s, *arguments[k + 1 :]) for s in (step, -step))
        assert np.sum(gradient * step) == pytest.approx(float(up - down) / 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "trend"), [("exponential", "constant"), ("squared_exponential", "zero"), ("matern32", "quadratic")]
)
def test_hand_derivatives_match_autodiff(kernel, trend):
    def gradient(u, model):
        value, slope = jax.value_and_grad(lambda u: bgp.log_posterior(model, Y, u))(u)
        return slope, (value, slope)

    automatic = jax.jit(jax.jacfwd(gradient, has_aux=True))
    for sites in (SITES, GRID, REPEATED):
        model = bgp.Model(sites, kernel=kernel, trend=trend)
        for u in np.array([[-1.5, -2.0], [1.0, -5.0]]):
            hessian, (value, slope) = automatic(u, model)
            for found, expected in zip(bgp.posterior_derivatives(model, Y, u), (value, slope, hessian), strict=True):
                np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


def test_simulated_values_have_the_stated_mean_and_covariance():
    model, params = bgp.Model(SITES, COVARIATE), bgp.Params(0.4, 0.2, 3.0, [1.0, -2.0])
    draws = jax.vmap(lambda key: bgp.simulate(key, model, params))(jax.random.split(jax.random.key(0), 4000))
    covariance = 3 * (reference.correlation("exponential", SITES, SITES, np.array([0.4]))[0] + 0.2 * np.eye(24))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - (1 - 2 * COVARIATE)).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(24), atol=0.1)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
