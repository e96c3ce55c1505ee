"""`fit` against a brute force and the paper, and what must leave its answer as it is."""

import functools
import pickle

import jax
import numpy as np
import pytest
import reference
from examples import COVARIATE, MARGINALS, NEW_COVARIATE, NEW_SITES, PROBABILITIES, SITES, Y, brute_force
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesgp as bgp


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


def test_meuse_gives_the_papers_medians():
    sites, covariates, y = bgp.datasets.meuse()
    posterior = bgp.fit(bgp.Model(sites, covariates), y)
    medians = np.hstack([getattr(posterior, name).median() for name in MARGINALS])
    np.testing.assert_allclose(medians, [0.22, 0.31, 0.16, 6.99, -2.56], atol=0.01)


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
