"""Censored values and counts, against a brute force and against the Gaussian fits that they must approach."""

import functools
import pickle

import jax
import jax.numpy as jnp
import latent_reference as brute
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from examples import slow_if
from scipy import special, stats

import bayesgp as bgp
from bayesgp.gp import propagation

plt.switch_backend("agg")

RNG = np.random.default_rng(3)
SITES, NEW = RNG.random((24, 2)), np.array([[0.5, 0.5], [0.1, 0.85], [1.3, 0.2]])
MATRIX = reference.correlation("exponential", SITES, SITES, np.array([0.3]))[0] + 0.1 * np.eye(24)
FIELD = np.linalg.cholesky(MATRIX) @ RNG.normal(size=24)
LOW, HIGH = np.quantile(FIELD, [0.3, 0.9])
CLIPPED, FLAGS = np.clip(FIELD, LOW, HIGH), {"below": FIELD < LOW, "above": FIELD > HIGH}
SIDE = 1.0 * FLAGS["above"] - FLAGS["below"]
EXPOSURE, TRIALS = RNG.uniform(2, 8, 24), 1.0 * RNG.integers(8, 30, 24)
COUNTS, SUCCESSES = (
    1.0 * RNG.poisson(EXPOSURE * np.exp(FIELD)),
    1.0 * RNG.binomial(TRIALS.astype(int), special.expit(1.5 * FIELD)),
)
LEVELS = np.array([0.05, 0.3, 0.7, 0.95])

POISSON, BINOMIAL = {"family": "poisson", "exposure": EXPOSURE}, {"family": "binomial", "trials": TRIALS}
# The slope of the logarithm at each measured value, and the geometric mean for the intercept's unit.
LOGGED = brute.Censored(CLIPPED, SIDE, CLIPPED[SIDE == 0].mean() - CLIPPED[SIDE == 0].sum())
# The model's options, y, the flags, the same for the brute force, and the link.
CASES = {
    "limits": ({}, CLIPPED, FLAGS, brute.Censored(CLIPPED, SIDE), lambda x: x),
    "log": ({"transform": "log", "noise_ratio": 0.1}, np.exp(CLIPPED), FLAGS, LOGGED, np.log),
    "poisson": (POISSON | {"noise_ratio": 0.0}, COUNTS, {}, brute.Counts(COUNTS, EXPOSURE), np.log),
    "overdispersed": (POISSON, COUNTS, {}, brute.Counts(COUNTS, EXPOSURE), np.log),
    "binomial": (BINOMIAL | {"noise_ratio": 0.2}, SUCCESSES, {}, brute.Counts(SUCCESSES, TRIALS, True), special.logit),
}
QUICK = ("log", "poisson", "binomial")
each_case = pytest.mark.parametrize("name", CASES)
each_fit = pytest.mark.parametrize("name", slow_if(lambda name: name not in QUICK, CASES))


@functools.cache
def fitted(name):
    options, y, flags, *_ = CASES[name]
    return bgp.fit(bgp.Model(SITES, **options), y, **flags)


def point(options):
    return np.log([0.4, 0.8] if "noise_ratio" in options else [0.4, 0.15, 0.8])


def gap(first, second):
    return float(np.abs(first.cdf(second.quantile(LEVELS)).T - LEVELS).max())


@each_case
def test_the_densities_match_the_brute_force(name):
    options, y, flags, outcomes, _ = CASES[name]
    model, u = bgp.Model(SITES, **options), point(options)
    node = brute.AtNode(SITES, outcomes, u, options.get("noise_ratio"), power_of_two=15)
    assert float(bgp.log_likelihood(model, y, u, **flags)) == pytest.approx(node.log_likelihood, abs=0.01)
    assert float(bgp.log_prior(model, u, y=y, **flags)) == pytest.approx(node.log_prior(), abs=1e-8)
    assert float(bgp.log_posterior(model, y, u, **flags)) == pytest.approx(
        node.log_likelihood + node.log_prior(), abs=0.01
    )


@each_fit
def test_the_fit_matches_the_brute_force(name):
    options, _, _, outcomes, link = CASES[name]
    posterior, fixed = fitted(name), options.get("noise_ratio")
    step = 0.35 if fixed is not None else 0.6
    axes = [np.arange(-6, 7, step), *[np.arange(-12, 8, step)] * (fixed is None), np.arange(-8, 8, step)]
    values = np.column_stack(
        [posterior.coefficients.quantile(LEVELS), link(bgp.predict(posterior, NEW).quantile(LEVELS))]
    )
    mass, cdfs, log_evidence = brute.on_a_lattice(SITES, outcomes, axes, fixed, NEW, values, 8 if fixed is None else 9)
    allowed = 0.01 + 0.005  # tol, and the brute force's own error
    assert np.abs(cdfs - LEVELS[:, None]).max() < allowed + posterior.approximation_error
    marginals = [marginal for marginal in (posterior.length, posterior.noise_ratio, posterior.variance) if marginal]
    for k, (axis, marginal) in enumerate(zip(axes, marginals, strict=True)):
        below = np.cumsum(np.moveaxis(mass, k, 0).reshape(len(axis), -1).sum(axis=1))
        assert np.abs(marginal.cdf(np.exp(axis + step / 2)) - below).max() < allowed
    assert float(posterior.log_evidence) == pytest.approx(log_evidence, abs=0.05)
    assert 0 < posterior.approximation_error < 0.05
    assert "expectation propagation" in posterior.summary()


def test_the_approximation_error_is_that_of_the_worst_prediction():
    posterior = fitted("poisson")
    values = np.log(bgp.predict(posterior, SITES + 1e-4).quantile([0.5]))
    axes = [np.arange(-6, 7, 0.5), np.arange(-5, 8, 0.5)]
    cdfs = brute.on_a_lattice(SITES, CASES["poisson"][3], axes, 0.0, SITES + 1e-4, np.c_[0, values], 11)[1]
    assert 0.6 < np.abs(cdfs[:, 1:] - 0.5).max() / posterior.approximation_error < 1.5


def test_without_a_flagged_row_the_fit_is_the_usual_one():
    model, none = bgp.Model(SITES), np.zeros(24, bool)
    found, usual = bgp.fit(model, FIELD, below=none, above=none), bgp.fit(model, FIELD)
    assert found.summary() == usual.summary()
    assert found.below is None
    u = np.log([0.4, 0.15, 0.8])
    assert bgp.log_posterior(model, FIELD, u[:2], below=none) == bgp.log_posterior(model, FIELD, u[:2])
    known = bgp.log_posterior(bgp.Model(SITES, noise_std=0.0, nugget=True), FIELD, u)
    assert float(bgp.log_posterior(model, FIELD, u, below=none)) == pytest.approx(float(known), abs=1e-6)


def test_a_fitted_model_does_not_pass_its_flags_on():
    posterior = fitted("log")
    np.testing.assert_array_equal(posterior.below, FLAGS["below"])
    plain = bgp.Model(SITES, **CASES["log"][0])
    assert bgp.fit(posterior.model, np.exp(FIELD)).summary() == bgp.fit(plain, np.exp(FIELD)).summary()


def test_a_limit_that_says_nothing_changes_nothing():
    def flat(u):
        return -((u[0] + 1) ** 2) / 2

    options = {"noise_ratio": 0.1, "prior": flat}
    found = bgp.fit(bgp.Model(SITES, **options), np.append(FIELD[:-1], 1e9), below=np.arange(24) == 23)
    rest = bgp.fit(bgp.Model(SITES[:-1], **options), FIELD[:-1])
    for name in ("length", "variance", "coefficients"):
        assert gap(getattr(found, name), getattr(rest, name)) < 0.01
    assert gap(bgp.predict(found, NEW), bgp.predict(rest, NEW)) < 0.01


@pytest.mark.parametrize("exposure", [1e4, 1e10])
def test_large_counts_approach_their_logarithms_with_known_errors(exposure):
    counts = 1.0 * np.random.default_rng(0).poisson(exposure * np.exp(FIELD))
    found = bgp.fit(bgp.Model(SITES, family="poisson", exposure=exposure, noise_ratio=0), counts)
    limit = bgp.fit(bgp.Model(SITES, noise_std=counts**-0.5, nugget=False), np.log(counts / exposure))
    for name in ("length", "variance", "coefficients"):
        assert gap(getattr(found, name), getattr(limit, name)) < 0.01
    rates = np.exp(bgp.predict(limit, NEW).quantile(LEVELS))
    assert np.abs(bgp.predict(found, NEW).cdf(rates).T - LEVELS).max() < 0.01
    assert found.approximation_error < exposure**-0.5


def test_counts_at_one_site_act_as_their_sum():
    parts = np.floor(COUNTS / 3)
    split = bgp.Model(
        np.tile(SITES, (2, 1)), family="poisson", exposure=np.r_[0.4 * EXPOSURE, 0.6 * EXPOSURE], noise_ratio=0
    )
    whole = bgp.Model(SITES, **CASES["poisson"][0])
    points = np.log([[0.2, 0.5], [3.0, 4.0]])
    changes = [
        np.diff([bgp.log_likelihood(model, y, u) for u in points])
        for model, y in ((split, np.r_[parts, COUNTS - parts]), (whole, COUNTS))
    ]
    assert changes[0] == pytest.approx(changes[1], abs=0.03)


@pytest.mark.parametrize("options", [{}, {"noise_std": np.linspace(0.05, 2.0, 24), "nugget": True}], ids=["", "errors"])
def test_one_censored_value_has_a_closed_form(options):
    model, params, last = bgp.Model(SITES, **options), bgp.Params(0.3, 0.1, 1.0, [0.2]), np.arange(24) == 23
    covariance = MATRIX + np.diag(np.zeros(24) + options.get("noise_std", 0)) ** 2
    weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    given = stats.norm(0.2 + weights @ (FIELD[:-1] - 0.2), np.sqrt(covariance[-1, -1] - weights @ covariance[:-1, -1]))
    rest = stats.multivariate_normal(np.full(23, 0.2), covariance[:-1, :-1]).logpdf(FIELD[:-1])
    found = bgp.log_density(model, FIELD, params, above=last)
    assert float(found) == pytest.approx(rest + given.logsf(FIELD[-1]), abs=1e-6)

    hidden = stats.truncnorm((FIELD[-1] - given.mean()) / given.std(), np.inf, given.mean(), given.std())
    at_mean, moved = (bgp.predict_at(model, np.append(FIELD[:-1], hidden.mean() + k), params, NEW) for k in (0, 1))
    slopes, prediction = moved.mean() - at_mean.mean(), bgp.predict_at(model, FIELD, params, NEW, above=last)
    np.testing.assert_allclose(prediction.mean(), at_mean.mean(), atol=1e-5)
    expected = at_mean.covariance() + hidden.var() * np.outer(slopes, slopes)
    np.testing.assert_allclose(prediction.covariance(), expected, atol=1e-5)
    assert float(prediction.average().std()) == pytest.approx(np.sqrt(expected.mean()), abs=1e-5)


def test_a_censored_site_without_noise_is_not_taken_for_its_limit():
    model, params = bgp.Model(SITES, noise_ratio=0), bgp.Params(0.3, None, 1.0, [0.0])
    prediction = bgp.predict_at(model, CLIPPED, params, SITES, **FLAGS)
    np.testing.assert_array_equal(np.sign(prediction.mean() - CLIPPED), SIDE)
    np.testing.assert_array_equal(prediction.std() > 0, SIDE != 0)
    np.testing.assert_array_equal(prediction.cdf(CLIPPED), SIDE <= 0)
    np.testing.assert_array_equal(prediction.pdf(CLIPPED - 0.01 * SIDE)[SIDE != 0], 0)
    assert (SIDE * (prediction.quantile([0.001, 0.999]) - CLIPPED) >= 0).all()


@pytest.mark.slow
def test_box_cox_sums_the_likelihood_over_its_powers():
    rain = np.maximum(FIELD - LOW, 0) ** 2
    model, dry = bgp.Model(SITES, transform="box_cox", noise_ratio=0.1), rain == 0
    posterior = bgp.fit(model, rain, below=dry)
    centre, powers = stats.gmean(rain[~dry]), np.arange(0.025, 2, 0.05)
    axes, points = [np.arange(-5, 6, 0.5), np.arange(-4, 8, 0.4)], np.array([[0.0], [0.5], [2.0]])
    found = []
    for power in powers:
        values, at_points = (centre * (1 + ((y / centre) ** power - 1) / power) for y in (rain, points))
        found.append(brute.on_a_lattice(SITES, brute.Censored(values, -1.0 * dry), axes, 0.1, NEW, at_points, 7)[1:])
    cdfs, log_evidence = map(np.array, zip(*found, strict=True))
    shares = special.softmax(log_evidence)
    assert np.abs(posterior.power.cdf(powers + 0.025) - np.cumsum(shares)).max() < 0.02
    assert np.abs(bgp.predict(posterior, NEW).cdf(points) - np.tensordot(shares, cdfs, 1)[:, 1:]).max() < 0.02
    draws = posterior.sample(jax.random.key(0), 4000)
    assert (draws.shift == 0).all() and draws.centre[0] == pytest.approx(centre)
    for name in ("power", "variance", "coefficients"):
        cdf = np.ravel(getattr(posterior, name).cdf(getattr(draws, name)))
        assert stats.kstest(cdf, "uniform").statistic < 0.035


@pytest.mark.parametrize("name", slow_if(lambda name: name not in QUICK, ["limits", *QUICK]))
def test_loo_matches_predictions_without_the_row(name):
    options, y, flags, outcomes, link = CASES[name]
    options = options | {"prior": lambda u: -(u + 1) @ (u + 1) / 2}  # which does not change with the rows
    found = bgp.loo(bgp.fit(bgp.Model(SITES, **options), y, **flags))
    for row in (np.flatnonzero(SIDE < 0)[0], np.flatnonzero(SIDE == 0)[0]):
        rest = functools.partial(np.delete, obj=row, axis=0)
        model = bgp.Model(
            rest(SITES), **{key: rest(value) if np.ndim(value) else value for key, value in options.items()}
        )
        prediction = bgp.predict(bgp.fit(model, rest(y), **jax.tree.map(rest, flags)), SITES[[row]])
        if not flags:
            law = outcomes._replace(size=outcomes.size[row]).law(link(prediction.quantile(np.arange(0.0005, 1, 0.001))))
            density, cdf, mean = (
                law.pmf(y[row]).mean(),
                (law.cdf(y[row]) - law.pmf(y[row]) / 2).mean(),
                law.mean().mean(),
            )
        else:
            density, cdf, mean = (
                np.ravel(part)[0] for part in (prediction.pdf(y[row]), prediction.cdf(y[row]), prediction.mean())
            )
            density, cdf = (cdf, cdf / 2) if SIDE[row] else (density, cdf)
        assert float(found.cdf[row]) == pytest.approx(cdf, abs=0.015)
        assert float(found.log_density[row]) == pytest.approx(np.log(density), abs=0.05)
        assert float(found.mean[row]) == pytest.approx(mean, rel=0.03, abs=0.02)


@pytest.mark.parametrize("name", QUICK)
def test_a_stored_posterior_predicts_the_same(name, tmp_path):
    posterior = fitted(name)
    bgp.save(tmp_path / "fit", posterior)
    expected = bgp.predict(posterior, NEW).median()
    for copy in (bgp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(posterior))):
        assert copy.summary() == posterior.summary()
        np.testing.assert_array_equal(bgp.predict(copy, NEW).median(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log", "overdispersed", "binomial"])
def test_draws_and_averages_follow_the_marginals(name):
    posterior, sites = fitted(name), np.vstack([NEW, SITES[FLAGS["below"]][:1] + 0.01])
    prediction, draws = bgp.predict(posterior, sites), posterior.sample(jax.random.key(0), 8000)
    values = prediction.sample(jax.random.key(1), 8000)
    cdfs = [
        prediction.cdf(values),
        posterior.variance.cdf(draws.variance),
        posterior.coefficients.cdf(draws.coefficients),
    ]
    assert max(stats.kstest(column, "uniform").statistic for column in np.column_stack(cdfs).T) < 0.025
    assert stats.kstest(prediction.average().cdf(values.mean(axis=1)), "uniform").statistic < 0.025
    if name == "binomial":
        np.testing.assert_allclose([prediction.mean(), prediction.std()], [values.mean(0), values.std(0)], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log", "binomial"])
def test_the_plots_take_hidden_values(name):
    posterior = fitted(name)
    drawn = bgp.plot.exceedance_map(posterior, NEW, threshold=0.4, ax=plt.subplots()[1])
    np.testing.assert_allclose(drawn.collections[0].get_array(), 1 - bgp.predict(posterior, NEW).cdf(0.4))
    assert bgp.plot.joint(posterior, ax=plt.subplots()[1]).get_ylabel() == "variance"
    curve, points = bgp.plot.variogram(posterior, bins=3, draws=32, ax=plt.subplots()[1]).lines
    assert 0.5 < np.interp(points.get_xdata(), *curve.get_data()).sum() / points.get_ydata().sum() < 3

    options, y, flags, *_ = CASES[name]
    along = bgp.fit(bgp.Model(SITES[:, 0], **options), y, **flags)
    _, *data = bgp.plot.band(along, np.linspace(0, 1, 20), ax=plt.subplots()[1]).lines
    expected = [y[side == SIDE] for side in (0, -1, 1)] if flags else [y / TRIALS]
    for drawn, values in zip(data, expected, strict=True):
        np.testing.assert_array_equal(drawn.get_ydata(), values)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [POISSON, POISSON | {"exposure": 1e7}, BINOMIAL], ids=["small", "large", "binomial"]
)
def test_simulated_counts_have_their_distribution(options):
    model, keys = bgp.Model(SITES, **options), jax.random.split(jax.random.key(0), 1000)
    counts = np.array(jax.vmap(lambda key: bgp.simulate(key, model, bgp.Params(0.3, 0.0, 1e-20, [0.4])))(keys))
    law = brute.Counts(None, options.get("exposure", TRIALS), "trials" in options).law(0.4)
    spread = law.cdf(counts) - np.random.default_rng(0).random(counts.shape) * law.pmf(counts)
    assert stats.kstest(spread.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["limits", "overdispersed"])
def test_the_log_posterior_has_its_true_derivatives(name):
    options, y, flags, *_ = CASES[name]
    model, u, steps = bgp.Model(SITES, **options), point(options), 0.02 * np.eye(3)
    function = functools.partial(bgp.log_posterior, model, y, **flags)
    gradient = jax.jit(jax.grad(function))
    found = bgp.posterior_derivatives(model, y, u, **flags)
    np.testing.assert_allclose(gradient(u), [(function(u + h) - function(u - h)) / 0.04 for h in steps], atol=2e-3)
    np.testing.assert_allclose(found.gradient, gradient(u), atol=1e-6)
    np.testing.assert_allclose(found.hessian, [(gradient(u + h) - gradient(u - h)) / 0.04 for h in steps], atol=3e-3)
    assert np.abs(gradient(bgp.posterior_mode(model, y, **flags).u)).max() < 0.1


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", ["log", "binomial"])
def test_a_batch_of_traced_fits_matches_plain_ones_and_gives_nan_for_bad_data(name):
    options, y, flags, *_ = CASES[name]

    def quantiles(y, flags):
        posterior = bgp.fit(bgp.Model(SITES, **options), y, **flags)
        return (
            posterior.variance.quantile(LEVELS),
            bgp.predict(posterior, NEW).quantile(LEVELS),
            posterior.info.converged,
        )

    bad = {"below": np.ones(24, bool), "above": np.zeros(24, bool)} if flags else {}
    batch = jnp.stack([y, y if flags else 0 * y]), jax.tree.map(lambda *rows: jnp.stack(rows), flags, bad)
    variance, prediction, converged = jax.jit(jax.vmap(quantiles))(*batch)
    np.testing.assert_array_equal(converged, [True, False])
    assert np.isnan(variance[1]).all() and np.isnan(prediction[1]).all()
    np.testing.assert_allclose(fitted(name).variance.cdf(variance[0]), LEVELS, atol=0.01)
    assert np.abs(bgp.predict(fitted(name), NEW).cdf(prediction[0]).T - LEVELS).max() < 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("limits", [{}, {"lower_limit": 0.7}], ids=["counts", "limits"])
def test_a_study_covers_new_values(limits):
    model, params = bgp.Model(SITES, **CASES["log" if limits else "poisson"][0]), bgp.Params(0.3, None, 1.0, [0.0])
    found = bgp.coverage.predictions(
        jax.random.key(0), model, params, 12, np.random.default_rng(0).random((40, 2)), level=0.7, tol=0.05, **limits
    )
    assert abs(found.coverage - 0.7) < 3 * found.standard_error < 0.2
    assert found.not_converged == 0


def test_a_fit_says_if_expectation_propagation_has_not_converged(monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_SWEEPS", 0)
    options, y, flags, *_ = CASES["log"]
    with pytest.warns(bgp.ConvergenceWarning, match="expectation propagation did not converge"):
        assert not bgp.fit(bgp.Model(SITES, **options), y, **flags).info.converged


def test_a_censored_fit_returns_its_model_as_it_was_given():
    sites = np.linspace(0, 1, 16)
    y, errors = 1e-7 * np.sin(6 * sites), np.where(np.arange(16) % 4, 1e-8, 1e6)  # whose unit `y` has to choose
    model = bgp.Model(sites, noise_std=errors, nugget=False)
    posterior = bgp.fit(model, np.maximum(y, -8e-8), below=y < -8e-8)
    assert posterior.below.any()
    jax.tree.map(np.testing.assert_array_equal, posterior.model, model)
