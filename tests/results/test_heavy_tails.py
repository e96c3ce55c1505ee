"""Moments that the cut of the tails decides, and the slopes of quantiles at sites that are known exactly."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayesgp as bgp
from bayesgp import plot
from bayesgp.results import averages
from bayesgp.sklearn import BayesianGPRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

RNG = np.random.default_rng(4)
SITES = RNG.random((20, 2))
FIELD = 2 * SITES[:, 0] + np.sin(3 * SITES[:, 1])
AMOUNTS = np.exp(FIELD + 0.05 * RNG.normal(size=20))
NEW = np.array([[0.5, 0.5], [np.nan, 0.0], [9.0, 9.0], [-30.0, 0.0]])
OPTIONS = {"kernel": "matern52", "transform": "log"}


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(bgp.Model(SITES, **OPTIONS), AMOUNTS)


def lognormal(deviation):
    params = bgp.Params(1e-6, 0.0, deviation**2, [0.0])
    return bgp.predict_at(bgp.Model(SITES, transform="log"), AMOUNTS, params, NEW[:1])


def lognormal_moment(order, deviation, tail=1e-4):
    cut, shift = stats.norm.isf(tail), order * deviation
    return np.exp(shift**2 / 2) * (stats.norm.cdf(cut - shift) - stats.norm.cdf(-cut - shift)) / (1 - 2 * tail)


def test_a_mean_is_nan_once_other_cuts_would_double_it():
    assert lognormal_moment(1, 3, 1e-5) < 2 * lognormal_moment(1, 3, 1e-3)
    assert lognormal(3).mean() == pytest.approx(lognormal_moment(1, 3), rel=1e-3)
    assert lognormal_moment(1, 4, 1e-5) > 2 * lognormal_moment(1, 4, 1e-3)
    assert np.isnan(lognormal(4).mean())


def test_a_deviation_is_nan_before_the_mean_is():
    assert lognormal(1.5).std() ** 2 == pytest.approx(lognormal_moment(2, 1.5) - lognormal_moment(1, 1.5) ** 2, 1e-3)
    assert np.isnan(lognormal(3).std())


@pytest.mark.parametrize("method", ["mean", "std", "to_frame"])
def test_moments_are_nan_far_from_the_data_and_only_there(posterior, method):
    found, near = (np.asarray(getattr(bgp.predict(posterior, sites), method)()) for sites in (NEW, NEW[:1]))
    assert np.isnan(found.reshape(4, -1)[2:, 0]).all()
    assert found.flat[0] == pytest.approx(near.flat[0])
    assert np.isfinite(bgp.predict(posterior, NEW).interval())[:, 2:].all()


def test_a_covariance_is_nan_where_a_deviation_is(posterior):
    prediction = bgp.predict(posterior, NEW[[0, 3]])  # two sites, so that the averages below reuse its draws' program
    np.testing.assert_allclose(prediction.covariance(), [[prediction.std()[0] ** 2, np.nan], [np.nan, np.nan]])
    assert prediction.std()[0] > 0


@pytest.mark.slow
def test_a_trace_gives_nan_at_the_same_sites(posterior):
    prediction = bgp.predict(posterior, NEW[[0, 2, 3]])
    found = jax.jit(lambda p: p.std())(prediction)
    np.testing.assert_allclose(found, [prediction.std()[0], np.nan, np.nan], rtol=1e-3)


def test_averages_lose_their_moments_and_keep_their_medians(posterior):
    prediction = bgp.predict(posterior, NEW)
    average = prediction.average(np.eye(4)[[0, 3]])
    assert np.isnan([average.mean(), average.std()]).tolist() == [[False, True]] * 2
    np.testing.assert_allclose(prediction.cdf(average.median()[:, None])[[0, 1], [0, 3]], 0.5, atol=0.01)
    np.testing.assert_allclose(jax.jit(lambda average: average.interval())(average), average.interval())


@pytest.mark.slow
def test_a_thinned_average_without_means_keeps_its_median(posterior, monkeypatch):
    prediction = bgp.predict(posterior, 9 + np.mgrid[:4, :4].T / 4)
    whole = prediction.average()
    monkeypatch.setattr(averages, "_MOST_DRAWN", 8)
    thinned = prediction.average()
    assert np.isnan(prediction.mean()).all() and np.isnan(thinned.mean())
    assert abs(thinned.cdf(whole.median()) - 0.5) < thinned.info.error + whole.info.error < 0.1


def test_the_estimator_predicts_the_median_where_there_is_no_mean():
    estimator = BayesianGPRegressor(OPTIONS["kernel"], y_transform="log").fit(SITES, AMOUNTS)
    prediction = bgp.predict(estimator.posterior_, NEW[[0, 2, 3]])
    np.testing.assert_allclose(estimator.predict(NEW[[0, 2, 3]]), [prediction.mean()[0], *prediction.median()[1:]])


def test_loo_scores_rows_that_have_no_mean():
    found = bgp.loo(bgp.fit(bgp.Model(SITES[:5], transform="log"), AMOUNTS[:5] ** 3, tol=1e-2))
    assert np.isnan(found.mean).any() and np.isfinite([found.cdf, found.log_density]).all()


def test_a_mass_at_zero_gives_the_mean_of_a_censored_normal_and_no_warning():
    model, params = bgp.Model(SITES, FIELD, transform="box_cox"), bgp.Params(1e-6, 0.0, 1.0, [0.0, 1.0], power=1.0)
    levels = np.linspace(-5, 3, 80)
    prediction = bgp.predict_at(model, AMOUNTS, params, np.full((80, 2), 0.5), levels)
    np.testing.assert_allclose(prediction.mean(), levels * stats.norm.cdf(levels) + stats.norm.pdf(levels), atol=5e-4)
    assert prediction.std().max() < 1.001


def test_plots_stay_on_the_scale_of_the_data(posterior):
    cells = np.mgrid[-2:3:0.5, -2:3:0.5].T
    top = max(AMOUNTS.max(), bgp.predict(posterior, cells).median().max())
    colours = plot.width_map(posterior, cells, ax=Figure().subplots()).collections[0]
    assert (colours.get_clim(), colours.colorbar.extend) == ((0, pytest.approx(top)), "max")
    blank = plot.mean_map(posterior, cells, ax=Figure().subplots()).collections[0].get_array().mask
    assert 0 < blank.sum() == np.isnan(bgp.predict(posterior, cells).mean()).sum() < 100
    assert plot.mean_map(posterior, cells + 9, ax=Figure().subplots()).collections[0].get_array().mask.all()
    assert plot.width_map(posterior, cells, ax=Figure().subplots(), vmax=7).collections[0].norm.vmax == 7

    line = bgp.fit(bgp.Model(SITES[:, 0], **OPTIONS), np.exp(2 * SITES[:, 0] + 0.01 * FIELD**3))
    limits = plot.band(line, np.linspace(0, 9, 20), ax=Figure().subplots()).get_ylim()
    assert limits == (0, pytest.approx(3 * bgp.predict(line, np.linspace(0, 9, 20)).median().max()))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_quantile_at_an_exact_site_has_the_slopes_of_the_mean(transform):
    model = bgp.Model(SITES, kernel="matern52", noise_ratio=0, transform=transform)
    params = bgp.Params(0.5, None, 1.0, [1.0])

    def median(x, y):
        return bgp.predict_at(model, y, params, x[None]).median()[0]

    in_site, in_y = jax.jit(jax.grad(median, (0, 1)))(SITES[0], AMOUNTS)
    differences = [(median(SITES[0] + h, AMOUNTS) - median(SITES[0] - h, AMOUNTS)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(in_site, differences, rtol=1e-3)
    np.testing.assert_allclose(in_y, np.eye(20)[0], atol=1e-3)
