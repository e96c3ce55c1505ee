"""One part of a sum alone, against the textbook formula."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import bayesgp as bgp
from bayesgp import Kernel

pytestmark = pytest.mark.usefixtures("approximate_even_if_few")

RNG = np.random.default_rng(5)
SITES = np.column_stack([RNG.random((700, 2)), np.arange(700) % 7])
NEW = np.column_stack([RNG.random((8, 2)), np.arange(8)])  # the last group is new
DEPTH = RNG.random(700)
Y = np.sin(5 * SITES[:, 0]) + np.cos(SITES[:, 2]) + DEPTH + 0.3 * RNG.normal(size=700)
KERNEL = Kernel("exponential", (0, 1)) + Kernel("squared_exponential", (0, 1)) + Kernel("same", 2)
PARAMS = bgp.Params([0.1, 0.4], 0.1, 2.0, None, share=[0.2, 0.5, 0.3])


def parts(a, b):
    r = cdist(a[:, :2], b[:, :2])
    return 0.4 * np.exp(-r / 0.1), np.exp(-((r / 0.4) ** 2) / 2), 0.6 * (a[:, 2:] == b[:, 2])


def textbook(size, term, intercept=True, errors=0.0):
    """The mean and the covariance, with the coefficients integrated out."""
    sites, regressors = SITES[:size], np.column_stack([DEPTH[:size], *[np.ones(size)] * intercept])
    inverse = np.linalg.inv(sum(parts(sites, sites)) + (0.2 + errors**2) * np.eye(size))
    side = inverse @ regressors
    precision, cross = inverse - side @ np.linalg.solve(regressors.T @ side, side.T), parts(NEW, sites)[term]
    return cross @ precision @ Y[:size], parts(NEW, NEW)[term] - cross @ precision @ cross.T


def predicted(size, term, y=Y, new=NEW, **options):
    return bgp.predict_at(
        bgp.Model(SITES[:size], DEPTH[:size], kernel=KERNEL, **options), y[:size], PARAMS, new, term=term
    )


@pytest.mark.parametrize("term", range(3))
@pytest.mark.parametrize(
    "options", [{}, {"trend": "zero"}, {"noise_std": 0.1 + DEPTH[:30]}, {"transform": "log", "y": np.exp(Y)}]
)
def test_the_textbook_formula(term, options):
    prediction = pickle.loads(pickle.dumps(predicted(30, term, **options)))
    mean, covariance = textbook(30, term, "trend" not in options, options.get("noise_std", 0.0))
    assert_allclose([prediction.mean(), prediction.std() ** 2], [mean, np.diag(covariance)], atol=1e-10)
    assert_allclose(prediction.covariance(), covariance, atol=1e-10)
    total = prediction.total()
    assert_allclose([total.mean(), total.std() ** 2], [mean.sum(), covariance.sum()], atol=1e-9)


@pytest.mark.slow
def test_joint_draws():
    draws, (mean, covariance) = predicted(30, 1).sample(jax.random.key(0), 20_000), textbook(30, 1)
    assert_allclose(draws.mean(axis=0), mean, atol=0.03)
    assert_allclose(np.cov(draws.T), covariance, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("term", [0, 2])
def test_neighbours_are_nearly_exact(term):
    prediction = predicted(700, term, neighbours=15)
    mean, covariance = textbook(700, term)
    assert_allclose((prediction.mean() - mean) / prediction.std(), 0, atol=0.1)
    assert_allclose(prediction.std() ** 2, np.diag(covariance), rtol=0.05)
    with pytest.raises(ValueError, match="a term has no joint draws"):
        prediction.average()


@pytest.mark.parametrize("transform", [None, "box_cox"])
def test_a_fit_gives_each_group_its_effect(transform):
    sites, kernel = SITES[:42, ::2], Kernel("exponential", 0) + Kernel("same", 1)
    posterior = bgp.fit(bgp.Model(sites, kernel=kernel, noise_ratio=0.2, transform=transform), 9 + Y[:42], tol=1e-2)
    effects = bgp.predict(posterior, NEW[:, ::2], term=1)
    assert np.corrcoef(effects.mean()[:7], np.cos(np.arange(7)))[0, 1] > 0.9
    assert abs(effects.mean()[7]) < 1e-8 and effects.cdf(0.0)[7] == pytest.approx(0.5)
    drawn = bgp.plot.mean_map(posterior, NEW[:, ::2], term=1).collections[0].get_array()
    plt.close()
    assert_allclose(drawn, effects.median())


def test_the_terms_and_the_trend_add_up_to_the_field():
    months, kernel = np.arange(30.0), Kernel("matern32", period=12) + Kernel("matern32")
    posterior = bgp.fit(bgp.Model(months, kernel=kernel, trend="zero", noise_ratio=0.1), Y[:30], tol=1e-2)
    season, trend = (bgp.predict(posterior, months + 0.5, term=term) for term in (0, 1))
    assert_allclose(season.mean() + trend.mean(), bgp.predict(posterior, months + 0.5).mean(), atol=1e-8)
    (line,) = bgp.plot.band(posterior, months + 0.5, term=0).lines
    plt.close()
    assert_allclose(line.get_ydata(), season.median())


def test_a_tiny_share_beside_a_huge_variance_keeps_its_precision():
    """Only the product of the two matters, and here the other term is all but a constant."""
    months, kernel = np.arange(30.0), Kernel("matern32", period=12) + Kernel("matern32")

    def season(share):
        params = bgp.Params([2.0, 1e12], 0.1 * share, 1 / share, None, share=[share, 1 - share])
        return bgp.predict_at(bgp.Model(months, kernel=kernel), Y[:30], params, months, term=0).mean()

    assert_allclose(season(1e-14), season(0.5), atol=1e-4)


@pytest.mark.parametrize(("term", "message"), [(3, "from 0 to 2"), (-1, "from 0 to 2"), ("same", "Python integer")])
def test_a_term_that_the_kernel_lacks(term, message):
    with pytest.raises(ValueError, match=message):
        predicted(30, term)


def test_a_term_needs_a_sum_and_is_no_observation():
    model, params = bgp.Model(SITES[:30], family="poisson"), bgp.Params(1.0, 0.1, 1.0, None)
    with pytest.raises(ValueError, match="a kernel that is a sum"):
        bgp.predict_at(model, np.arange(30), params, NEW, term=0)
    with pytest.raises(ValueError, match="not an observation"):
        bgp.predict_at(model, np.arange(30), params, NEW, term=0, exposure=1)
