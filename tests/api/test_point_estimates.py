import jax
import numpy as np
import pytest
import reference
from examples import COVARIATE, SITES, Y
from scipy import optimize, stats

import bayesgp as bgp


def test_example_1_gives_the_papers_estimate():
    sites, _, y = bgp.datasets.example_1()
    result = bgp.maximum_likelihood(bgp.Model(sites, kernel="squared_exponential", trend="zero"), y)
    assert result.converged
    assert result.params.variance == pytest.approx(34.42, abs=0.005)
    assert result.params.length == pytest.approx(0.035, abs=0.0005)
    assert result.params.noise_ratio < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("per_axis", [False, True])
def test_maximum_likelihood_matches_a_general_optimiser(per_axis):
    x = reference.regressors(SITES, COVARIATE, "constant")

    def loss(p):
        k = reference.correlation("matern32", SITES, SITES, np.exp(p[4:]))[0] + np.exp(p[3]) * np.eye(24)
        return -stats.multivariate_normal(x @ p[:2], np.exp(p[2]) * k).logpdf(Y)

    best = optimize.minimize(loss, [0, 0, 0, -2] + [-1] * (1 + per_axis))
    model = bgp.Model(SITES, COVARIATE, kernel="matern32", per_axis=per_axis)
    result = bgp.maximum_likelihood(model, Y)
    assert result.converged
    assert bgp.log_density(model, Y, result.params) == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.slow
def test_the_mode_is_the_highest_point_and_works_under_vmap():
    model, x = bgp.Model(SITES, COVARIATE), reference.regressors(SITES, COVARIATE, "constant")

    def loss(u):
        given = reference.Given("exponential", SITES, x, Y, np.exp(u[:1]), np.exp(u[1:]))
        return -(given.log_likelihood + given.log_prior)[0]

    mode = bgp.posterior_mode(model, Y)
    assert mode.converged
    np.testing.assert_allclose(mode.u, optimize.brute(loss, [(-3, 3), (-8, 2)]), atol=1e-3)
    np.testing.assert_allclose(mode.hessian, bgp.posterior_derivatives(model, Y, mode.u).hessian, rtol=1e-8)
    batch = jax.jit(jax.vmap(lambda y: bgp.posterior_mode(model, y)))(np.stack([Y[::-1], Y]))
    np.testing.assert_allclose(batch.u, [bgp.posterior_mode(model, Y[::-1]).u, mode.u], atol=1e-6)
