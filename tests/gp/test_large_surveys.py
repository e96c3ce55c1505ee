"""Presence and absence, rows that share a site, and hidden values with neighbours."""

import pickle

import jax
import latent_reference as brute
import numpy as np
import pytest
import reference
from scipy import special, stats

import bayesgp as bgp
from bayesgp.api.loo import uniform_if_calibrated

RNG = np.random.default_rng(5)
SITES, NEW = RNG.random((320, 2)), RNG.random((5, 2))
MATRIX = reference.correlation("exponential", SITES, SITES, np.array([0.3]))[0]
FIELD = np.linalg.cholesky(MATRIX) @ RNG.normal(size=320)
PRESENT, COUNTS = 1.0 * RNG.binomial(1, special.expit(2 * FIELD)), 1.0 * RNG.poisson(np.exp(FIELD))
LEVELS = np.array([0.05, 0.3, 0.7, 0.95])


def gap(first, second):
    return float(np.abs(first.cdf(second.quantile(LEVELS)).T - LEVELS).max())


def largest_gap(first, second, new_covariates=None):
    pairs = [(getattr(first, name), getattr(second, name)) for name in ("length", "variance", "coefficients")]
    pairs.append([bgp.predict(posterior, NEW, new_covariates) for posterior in (first, second)])
    return max(gap(*pair) for pair in pairs)


def test_presence_has_no_noise_unless_that_is_stated_or_the_prior_is_ones_own():
    assert bgp.Model(SITES, family="binomial", trials=np.ones(320)).noise_ratio == 0
    assert bgp.Model(SITES, family="binomial", noise_ratio=0.1).noise_ratio == 0.1
    assert bgp.Model(SITES, family="binomial", prior=lambda u: -u @ u).noise_ratio is None
    assert bgp.Model(SITES, family="binomial", trials=2).noise_ratio is None


def test_the_prior_of_presence_is_that_of_counts_times_a_power_of_the_links_share():
    sites, y, u = SITES[:30], PRESENT[:30], np.log([0.4, 2.5])
    of_counts = brute.AtNode(sites, brute.Counts(y, np.ones(30), True), u, 0.0, power_of_two=4).log_prior()
    matrix = reference.correlation("exponential", sites, sites, np.array([0.4]))[0]
    share = 1 / (1 + 2.5 * (1 - matrix.mean()) / (np.pi**2 / 3))
    found = bgp.log_prior(bgp.Model(sites, family="binomial"), u, y=y)
    assert float(found) == pytest.approx(of_counts + 1.5 * np.log(share), abs=1e-8)


@pytest.mark.parametrize("trend", ["constant", "quadratic"])
def test_the_posterior_of_presence_falls_as_one_over_the_variance(trend):
    model = bgp.Model(SITES[:40], family="binomial", trend=trend)
    near, far = (bgp.log_posterior(model, PRESENT[:40], [-1.0, log_variance]) for log_variance in (10.0, 12.0))
    assert float(far - near) == pytest.approx(-2, abs=0.05)


def test_presence_depends_neither_on_the_unit_nor_on_which_outcome_is_one():
    usual = bgp.fit(bgp.Model(SITES[:60], family="binomial"), PRESENT[:60])
    turned = bgp.fit(bgp.Model(1e4 * SITES[:60], family="binomial"), 1 - PRESENT[:60])
    assert usual.info.converged and gap(usual.variance, turned.variance) < 0.01
    chances = bgp.predict(turned, 1e4 * NEW).quantile(LEVELS)
    assert np.abs(1 - bgp.predict(usual, NEW).cdf(1 - chances).T - LEVELS).max() < 0.01


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_prior_does_not_depend_on_how_counts_are_split_into_rows(family):
    site, sizes = np.repeat(np.arange(12), 3), 1.0 * RNG.integers(1, 5, 36)
    y, name = np.minimum(COUNTS[:36], sizes), "exposure" if family == "poisson" else "trials"

    def log_prior(sites, sizes, y):
        return bgp.log_prior(bgp.Model(sites, family=family, noise_ratio=0, **{name: sizes}), [-1.0, 0.3], y=y)

    pooled = log_prior(SITES[:12], np.bincount(site, sizes), np.bincount(site, y))
    assert float(log_prior(SITES[site], sizes, y)) == pytest.approx(float(pooled), abs=1e-7)


def test_merged_rows_have_the_densities_of_the_dense_model():
    sites, age = SITES[np.arange(320) % 20], FIELD
    dense, merged = (bgp.Model(sites, age, family="poisson", neighbours=count) for count in (None, 4))
    u = np.log([0.3, 0.2, 0.8])
    assert float(bgp.log_likelihood(merged, COUNTS, u)) == pytest.approx(float(bgp.log_likelihood(dense, COUNTS, u)))
    changes = [np.diff([bgp.log_prior(model, u + step, y=COUNTS) for step in (0, 1)]) for model in (dense, merged)]
    assert changes[0] == pytest.approx(changes[1], abs=0.05)


@pytest.mark.slow
def test_many_rows_at_few_sites_need_no_neighbours(tmp_path):
    site = np.arange(2400) % 20
    y = np.random.default_rng(0).binomial(1, special.expit(FIELD[site]))
    rows = bgp.fit(bgp.Model(SITES[site], family="binomial"), y)
    pooled = bgp.fit(bgp.Model(SITES[:20], family="binomial", trials=120, noise_ratio=0), np.bincount(site, y))
    assert largest_gap(rows, pooled) < 0.01
    bgp.save(tmp_path / "fit", rows)
    np.testing.assert_array_equal(*(bgp.predict(own, NEW).median() for own in (rows, bgp.load(tmp_path / "fit"))))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("options", "y", "flags"),
    [
        ({"family": "binomial"}, PRESENT, {}),
        ({"noise_ratio": 0.1}, np.maximum(FIELD, -0.5), {"below": FIELD < -0.5}),
    ],
    ids=["presence", "non-detects"],
)
def test_neighbours_give_nearly_the_exact_results(options, y, flags):
    near, exact = (
        bgp.fit(bgp.Model(SITES, SITES[:, 0], neighbours=count, **options), y, **flags) for count in (12, None)
    )
    assert 0 < largest_gap(near, exact, NEW[:, 0]) < min(0.01 + near.approximation_error, 0.05)
    assert np.abs(bgp.loo(near).cdf - bgp.loo(exact).cdf).mean() < 0.01
    prediction = bgp.predict(near, NEW, NEW[:, 0])
    cdfs = prediction.cdf(prediction.sample(jax.random.key(0), 2000))
    assert np.abs(np.quantile(cdfs, LEVELS, axis=0).T - LEVELS).max() < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_thousands_of_counts_converge_and_hold_the_truth():
    model = bgp.Model(np.random.default_rng(0).random((4000, 2)), family="poisson", noise_ratio=0, neighbours=12)
    posterior = bgp.fit(model, bgp.simulate(jax.random.key(0), model, bgp.Params(0.1, None, 1.0, [1.0])))
    assert posterior.info.converged
    for marginal, truth in ((posterior.length, 0.1), (posterior.variance, 1.0), (posterior.coefficients, 1.0)):
        assert 0.005 < marginal.cdf(truth) < 0.995


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_few_neighbours_serve_for_a_rare_species_at_dense_sites():
    """Absences hardly screen one another. With the few knots that measured values take, the gap is far wider."""
    sites = np.random.default_rng(0).random((18_000, 2))
    few, many = (bgp.Model(sites, family="binomial", neighbours=count) for count in (8, 20))
    y = bgp.simulate(jax.random.key(0), few, bgp.Params(0.4, None, 4.0, [-4.5]))
    found, better = (float(bgp.log_likelihood(model, y, np.log([0.4, 4.0]))) for model in (few, many))
    assert found == pytest.approx(better, abs=10)


def test_a_right_model_of_presence_or_non_detects_looks_calibrated():
    y, limit = FIELD[:150], np.quantile(FIELD[:150], 0.7)
    censored = bgp.fit(bgp.Model(SITES[:150], noise_ratio=0), np.maximum(y, limit), below=y < limit)
    for posterior in (censored, bgp.fit(bgp.Model(SITES[:150], family="binomial"), PRESENT[:150])):
        scores = bgp.loo(posterior)
        assert np.var(scores.cdf) < 0.8 / 12
        assert np.var(uniform_if_calibrated(scores)) == pytest.approx(1 / 12, rel=0.15)
        assert stats.kstest(uniform_if_calibrated(scores), "uniform").pvalue > 0.2
        assert np.array_equal(*map(uniform_if_calibrated, (scores, pickle.loads(pickle.dumps(scores)))))
