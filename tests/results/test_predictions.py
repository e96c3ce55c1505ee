"""The moments, densities and draws of predictions."""

import pickle

import jax
import numpy as np
import pytest
import reference
from examples import COVARIATE, MODEL, NEW_COVARIATE, NEW_SITES, SITES, Y, brute_force
from scipy import stats
from scipy.spatial.distance import cdist

import bayesgp as bgp


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(bgp.Model(SITES, COVARIATE), Y)


def test_prediction_moments_and_density_match_brute_force(posterior):
    new_x = reference.regressors(NEW_SITES, NEW_COVARIATE, "constant")
    weights, components = brute_force("exponential", "constant").mixture(lambda row: row.prediction(NEW_SITES, new_x))
    prediction, mean = bgp.predict(posterior, NEW_SITES, NEW_COVARIATE), weights @ components.mean()
    np.testing.assert_allclose(prediction.mean(), mean, atol=1e-4)
    variance = weights @ (components.var() + (components.mean() - mean) ** 2)
    np.testing.assert_allclose(prediction.std(), np.sqrt(variance), rtol=1e-4)
    np.testing.assert_allclose(prediction.pdf(mean + 0.3), weights @ components.pdf(mean + 0.3), rtol=1e-4)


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


def test_prediction_at_fixed_parameters_is_gaussian_conditioning():
    new_sites, new_covariate = np.array([[0.5, 0.5], SITES[3]]), np.array([0.3, 1.0])
    model, params = bgp.Model(SITES, COVARIATE), bgp.Params(0.4, 0.1, 2.0, [1.0, 0.5])
    k = reference.correlation("exponential", *[np.vstack([SITES, new_sites])] * 2, np.array([0.4]))[0]
    weights = np.linalg.solve(k[:24, :24] + 0.1 * np.eye(24), k[:24, 24:])
    mean, covariance = (
        1 + 0.5 * new_covariate + (Y - 1 - 0.5 * COVARIATE) @ weights,
        2 * (k[24:, 24:] - k[24:, :24] @ weights),
    )
    for noise in (False, True):
        prediction = bgp.predict_at(model, Y, params, new_sites, new_covariate, noise)
        expected = stats.norm(mean, np.sqrt(np.diag(covariance) + 0.2 * noise))
        np.testing.assert_allclose(prediction.mean(), expected.mean(), rtol=1e-10)
        np.testing.assert_allclose(prediction.std(), expected.std(), rtol=1e-10)
        np.testing.assert_allclose(prediction.interval(0.9), expected.interval(0.9), rtol=1e-8)
    draws = prediction.sample(jax.random.key(0), 20_000)
    np.testing.assert_allclose(np.cov(draws.T), covariance + 0.2 * np.eye(2), atol=0.03)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_moments_scale_with_extreme_units(scale):
    plain, scaled = (bgp.predict(bgp.fit(MODEL, y), SITES[:3] + 0.1, COVARIATE[:3]) for y in (Y, scale * Y))
    np.testing.assert_allclose(scaled.std() / scale, plain.std(), rtol=1e-6)
    np.testing.assert_allclose(scaled.mean() / scale, plain.mean(), rtol=1e-6)


@pytest.mark.parametrize("lacking", [("variance",), ("coefficients",), ("variance", "coefficients")])
def test_predict_at_integrates_out_what_is_none(lacking):
    params = bgp.Params(0.4, 0.2, 1.5, np.array([0.3, -0.2]))
    x, new_x = np.column_stack([np.ones(len(Y)), COVARIATE]), np.column_stack([np.ones(3), NEW_COVARIATE])
    inverse = np.linalg.inv(np.exp(-cdist(SITES, SITES) / 0.4) + 0.2 * np.eye(len(Y)))
    cross, spread = np.exp(-cdist(NEW_SITES, SITES) / 0.4), np.linalg.inv(x.T @ inverse @ x)
    is_free = "coefficients" in lacking
    coefficients = spread @ x.T @ inverse @ Y if is_free else params.coefficients
    residual, gap, freedom = Y - x @ coefficients, new_x - cross @ inverse @ x, len(Y) - 2 * is_free
    mean = new_x @ coefficients + cross @ inverse @ residual
    share = 1.2 - np.diag(cross @ inverse @ cross.T) + is_free * np.diag(gap @ spread @ gap.T)
    expected = stats.norm(mean, np.sqrt(1.5 * share))
    if "variance" in lacking:
        expected = stats.t(freedom, mean, np.sqrt(share * (residual @ inverse @ residual) / freedom))
    found = bgp.predict_at(MODEL, Y, params._replace(**dict.fromkeys(lacking)), NEW_SITES, NEW_COVARIATE)
    np.testing.assert_allclose(found.quantile(0.9), expected.ppf(0.9), rtol=1e-7)
    np.testing.assert_allclose(np.diag(found.covariance()), expected.var(), rtol=1e-7)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).covariance(), found.covariance())
    if len(lacking) == 2:  # each case would compile draws of its own
        below = np.mean(found.sample(jax.random.key(0), 2000) < expected.ppf(0.9), axis=0)
        np.testing.assert_allclose(below, 0.9, atol=0.03)


def test_known_errors_need_the_variance_in_predict_at():
    with pytest.raises(ValueError, match="Give it as params.variance"):
        bgp.predict_at(bgp.Model(SITES, noise_std=0.1), Y, bgp.Params(0.4, None, None, None), NEW_SITES)
