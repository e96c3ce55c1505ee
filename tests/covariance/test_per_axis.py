import itertools

import jax
import numpy as np
import pytest
import reference
from scipy import stats

import bayesgp as bgp

SITES, COVARIATE, Y = reference.sample_data(0, noise=0.1)
MODEL = bgp.Model(SITES, COVARIATE, kernel="matern52", per_axis=True)


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(MODEL, Y, tol=3e-3)


@pytest.mark.slow
def test_two_lengths_match_brute_force(posterior):
    x, new_site = reference.regressors(SITES, COVARIATE, "constant"), np.array([[0.5, 0.5]])
    axis, ratios = np.arange(-3.5, 4.5, 0.2), np.exp(np.arange(-22, 6, 0.5))
    rows = [reference.Given("matern52", SITES, x, Y, np.exp(t), ratios) for t in itertools.product(axis, axis)]
    logs = np.array([row.log_likelihood + row.log_prior for row in rows])
    mass = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    by_lengths = mass.sum(axis=1).reshape(len(axis), -1)
    for q in (0.1, 0.5, 0.9):
        for k, value in enumerate(np.log(posterior.length.quantile(q))):
            assert reference.grid_cdf(axis, by_lengths.sum(axis=1 - k), value) == pytest.approx(q, abs=3e-3)
        value = np.log(posterior.noise_ratio.quantile(q))
        assert reference.grid_cdf(np.log(ratios), mass.sum(axis=0), value) == pytest.approx(q, abs=3e-3)
    location, scale = np.moveaxis([row.prediction(new_site, np.array([[1.0, 0.3]])) for row in rows], 1, 0)[..., 0]
    value = bgp.predict(posterior, new_site, [0.3]).quantile(0.9)[0]
    assert np.sum(mass * stats.t.cdf(value, 22, location, scale)) == pytest.approx(0.9, abs=3e-3)


@pytest.mark.slow
def test_rescaling_one_axis_rescales_that_length_alone(posterior):
    scaled = bgp.fit(bgp.Model(SITES * [1, 1000], COVARIATE, kernel="matern52", per_axis=True), Y, tol=3e-3)
    np.testing.assert_allclose(scaled.length.median(), posterior.length.median() * np.array([1, 1000]), rtol=1e-6)
    np.testing.assert_allclose(scaled.variance.median(), posterior.variance.median(), rtol=1e-6)


@pytest.mark.slow
def test_draws_and_summary_have_a_length_for_each_axis(posterior):
    draws = posterior.sample(jax.random.key(0), 1000)
    assert reference.are_uniform(posterior.length.cdf(draws.length))
    assert "length[axis 1]" in posterior.summary()


def test_one_axis_is_the_isotropic_model():
    one, isotropic = (bgp.fit(bgp.Model(SITES[:, 0], per_axis=flag), Y) for flag in (True, False))
    assert one.length.shape == (1,)
    assert one.length.median()[0] == pytest.approx(float(isotropic.length.median()), rel=1e-8)


@pytest.mark.slow
def test_an_input_without_effect_converges_to_a_long_length():
    sites = np.random.default_rng(0).random((24, 3))
    y = np.sin(5 * sites[:, 0]) + 2 * sites[:, 1] ** 2 + 0.05 * np.random.default_rng(1).normal(size=24)
    model = bgp.Model(sites, kernel="matern52", per_axis=True)
    posterior = bgp.fit(model, y, tol=1e-2)
    assert posterior.info.converged
    assert posterior.length.median()[2] > 5 * posterior.length.median()[1]
    # Integration by parts: under the posterior, the gradient of its logarithm has mean zero.
    draws = posterior.sample(jax.random.key(0), 1000)
    u = np.log(np.column_stack([draws.length, draws.noise_ratio]))
    slopes = jax.lax.map(jax.grad(lambda u: bgp.log_posterior(model, y, u)), u)
    assert np.all(np.abs(slopes.mean(axis=0)) < 4 * slopes.std(axis=0) / np.sqrt(1000))


def test_the_spectral_engine_refuses_several_lengths():
    with pytest.raises(ValueError, match="takes one length"):
        bgp.fit(MODEL, Y, "spectral")
