"""Leave-one-out for rows that move the posterior far, against fits and brute forces without those rows."""

import numpy as np
import pytest
import reference
from examples import COVARIATE, SITES, Y, brute_force
from scipy import stats

import bayesgp as bgp

ROW = 3


def with_value(y, value):
    return np.where(np.arange(len(y)) == ROW, value, y)


@pytest.mark.filterwarnings("ignore:Rows .* far from all")
@pytest.mark.parametrize("fill", [-4321.0, 1e9, 1e20])
def test_a_fill_value_does_not_enter_its_own_prediction(fill):
    sites, _, y = reference.sample_data(0)
    clean, spoilt = (bgp.loo(bgp.fit(bgp.Model(sites), values)) for values in (y, with_value(y, fill)))
    assert spoilt.info.converged
    assert spoilt.mean[ROW] == pytest.approx(float(clean.mean[ROW]), abs=1e-4)
    assert spoilt.cdf[ROW] == pytest.approx(float(fill > 0), abs=1e-9)


@pytest.mark.filterwarnings("ignore:Rows .* far from all")
def test_a_typo_under_box_cox_is_refitted():
    """Its prediction is nearly that of a fit without it, whose prior and geometric mean differ a little."""
    sites, _, y = reference.sample_data(0)
    y = y + 10
    found = bgp.loo(bgp.fit(bgp.Model(sites, transform="box_cox"), with_value(y, 1000 * y[ROW])))
    without = bgp.fit(bgp.Model(np.delete(sites, ROW, 0), transform="box_cox"), np.delete(y, ROW))
    expected = bgp.predict(without, sites[ROW][None])
    assert found.info.converged
    assert abs(found.mean[ROW] - expected.mean()[0]) < 0.05 * expected.std()[0]


@pytest.mark.slow
def test_two_lengths_are_refitted_for_an_outlier():
    sites, _, y = reference.sample_data(2, size=16, noise=0.1)
    y = with_value(y, y[ROW] + 4)
    found = bgp.loo(bgp.fit(bgp.Model(sites, per_axis=True), y, tol=1e-3))
    assert found.info.converged

    ones, others, ratios = np.ones((len(y), 1)), np.arange(len(y)) != ROW, np.exp(np.arange(-22.0, 12.0, 0.5))
    logs, means, cdfs = [], [], []
    for lengths in np.exp(np.mgrid[-7:13:0.5, -7:13:0.5].reshape(2, -1).T):
        log_prior = reference.Given("exponential", sites, ones, y, lengths, ratios).log_prior
        given = reference.Given("exponential", sites[others], ones[others], y[others], lengths, ratios)
        location, scale = (part[:, 0] for part in given.prediction(sites[ROW][None], ones[:1]))
        logs.append(log_prior + given.log_likelihood)
        means.append(location)
        cdfs.append(stats.t.cdf((y[ROW] - location) / scale, given.freedom))
    weights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
    assert found.mean[ROW] == pytest.approx(np.nansum(weights * means) / weights.sum(), abs=2e-3)
    assert found.cdf[ROW] == pytest.approx(np.nansum(weights * cdfs) / weights.sum(), abs=1e-3)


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
