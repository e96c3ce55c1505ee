"""Every prior passes this suite, with each kind of noise. A new prior is an entry in `PRIORS`."""

import jax.numpy as jnp
import numpy as np
import pytest
import reference
from examples import COVARIATE, ERRORS, SITES, Y
from scipy import stats
from variant_reference import BruteForce

import bayesgp as bgp


def fisher_information(sites, x, u, **noise):
    return BruteForce(sites, x, Y, np.reshape(u, (-1, 1)), **noise).log_prior[0]


def cauchy(u):
    return -jnp.log(np.pi * (1 + u**2)).sum()


# The options that choose each prior, and the textbook's form of its logarithm.
PRIORS = {
    "reference": ({}, fisher_information),
    "own": ({"prior": cauchy}, lambda sites, x, u, **noise: stats.cauchy.logpdf(u).sum()),
}
NOISES = {"unknown": {}, "fixed": {"noise_ratio": 0.1}, "none": {"noise_ratio": 0.0}, "known": {"noise_std": ERRORS}}
POINTS = np.array([[-1.0, -2.0], [0.5, 1.0], [-2.5, -5.0]])

each_prior, each_noise = pytest.mark.parametrize("prior", PRIORS), pytest.mark.parametrize("noise", NOISES)


def model_and_points(prior, noise):
    model = bgp.Model(SITES, COVARIATE, nugget=False, **PRIORS[prior][0], **NOISES[noise])
    return model, POINTS[:, :1] if "noise_ratio" in NOISES[noise] else POINTS


@each_prior
@each_noise
def test_a_prior_is_its_textbook_formula(prior, noise):
    model, points = model_and_points(prior, noise)
    x = reference.regressors(SITES, COVARIATE, "constant")
    expected = [PRIORS[prior][1](SITES, x, u, **NOISES[noise]) for u in points]
    np.testing.assert_allclose([bgp.log_prior(model, u) for u in points], expected, rtol=0, atol=1e-8)


@each_prior
@each_noise
def test_the_derivatives_of_the_posterior_include_those_of_the_prior(prior, noise):
    model, points = model_and_points(prior, noise)

    def log_posterior(u):
        return bgp.log_likelihood(model, Y, u) + bgp.log_prior(model, u)

    for u in points:
        differences = [(log_posterior(u + step) - log_posterior(u - step)) / 2e-5 for step in 1e-5 * np.eye(len(u))]
        np.testing.assert_allclose(bgp.posterior_derivatives(model, Y, u).gradient, differences, rtol=0, atol=1e-6)


def test_the_tail_keeps_its_precision():
    # Far along the ridge the likelihood is constant and the reference prior falls as 1 / length.
    model = bgp.Model(SITES, COVARIATE)
    near, far = (bgp.log_posterior(model, Y, POINTS[0] + [shift, -shift]) for shift in (18.0, 22.0))
    assert far - near == pytest.approx(-4.0, abs=1e-4)
