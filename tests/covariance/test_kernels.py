"""`Kernel`, its sums and products, and the nugget."""

import datetime
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from composed_reference import BruteForce, log_terms
from scipy import special, stats
from sklearn.base import clone

import bayesgp as bgp
from bayesgp import Kernel, plot
from bayesgp.gp.model import NO_RESPONSE, correlations_of
from bayesgp.gp.parameters import parameter_labels
from bayesgp.gp.space import space_of
from bayesgp.sklearn import BayesianGPRegressor

plt.switch_backend("agg")

KEY, COUNT, LEVELS = jax.random.key(0), 20, (0.1, 0.5, 0.9)
RANDOM = np.random.default_rng(3)
ALL = np.column_stack([RANDOM.random((COUNT + 1, 2)), np.arange(COUNT + 1) % 4])  # the last row is predicted
SITES, NEW = ALL[:-1], ALL[-1:]
ERRORS = np.append(RANDOM.uniform(0.05, 0.3, COUNT), 0.2)
Y = np.sin(5 * SITES[:, 0]) + np.cos(4 * SITES[:, 1]) + 0.5 * np.sin(2 * SITES[:, 2]) + 0.3 * RANDOM.normal(size=COUNT)
GAPS, EYE = np.abs(ALL[:, None] - ALL), np.eye(COUNT + 1)
PLANE, SAME = np.hypot(GAPS[..., 0], GAPS[..., 1]), GAPS[..., 2] == 0
GROUPS = Kernel("exponential", (0, 1)) + Kernel("same", 2)
TWO_SCALES = Kernel("exponential") + Kernel("exponential")


def textbook(formula):
    """Give `formula` the exponential of each coordinate, ready to broadcast against a matrix."""
    return lambda u: formula(*np.exp(u).T[..., None, None])


def matern32(r):
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


@textbook
def with_groups(length, odds, noise):
    return (odds * np.exp(-PLANE / length) + SAME) / (1 + odds) + noise * EYE


@textbook
def product(east, north, noise):
    return np.exp(-GAPS[..., 0] / east - GAPS[..., 1] / north) * SAME + noise * EYE


@textbook
def with_nugget(length, noise, variance):
    return variance * (np.exp(-PLANE / length) + noise * EYE) + np.diag(ERRORS**2)


@textbook
def two_scales(short, long, odds):
    return (odds * np.exp(-PLANE / short) + np.exp(-PLANE / long)) / (1 + odds) + 0.05 * EYE


@textbook
def nested(east, north, cycle, inner, outer, noise):
    ard, chord = matern32(np.hypot(GAPS[..., 0] / east, GAPS[..., 1] / north)), np.sin(np.pi * GAPS[..., 0] / 0.3)
    season = np.exp(-0.3 / np.pi * np.abs(chord) / cycle)
    return (outer * ard * (inner * season + SAME) / (1 + inner) + SAME) / (1 + outer) + noise * EYE


NESTED = Kernel("matern32", (0, 1), ard=True) * (Kernel("exponential", 0, period=0.3) + Kernel("same", 2)) + Kernel(
    "same", 2
)
CASES = {
    "sum": (bgp.Model(SITES, kernel=GROUPS), with_groups),
    "product": (
        bgp.Model(SITES, kernel=Kernel("exponential", 0) * Kernel("exponential", 1) * Kernel("same", 2)),
        product,
    ),
    "nugget": (bgp.Model(SITES[:, :2], noise_std=ERRORS[:-1]), with_nugget),
    "two_scales": (bgp.Model(SITES[:, :2], kernel=TWO_SCALES, noise_ratio=0.05), two_scales),
    "nested": (bgp.Model(SITES, kernel=NESTED), nested),
}


@pytest.fixture(scope="module")
def fitted():
    posteriors = {}
    return lambda name: posteriors.get(name) or posteriors.setdefault(name, bgp.fit(CASES[name][0], Y, tol=1e-2))


@pytest.mark.parametrize("name", CASES)
def test_the_densities_are_the_textbooks(name):
    model, covariance = CASES[name]
    size = correlations_of(model, NO_RESPONSE)[0].size + (name != "two_scales")
    u = np.linspace(-1.3, 0.4, size)
    likelihood, prior, _, _ = log_terms(lambda u: covariance(u)[:, :-1, :-1], Y, u[None], name != "nugget")
    assert bgp.log_likelihood(model, Y, u) == pytest.approx(likelihood[0], abs=1e-9)
    assert bgp.log_prior(model, u) == pytest.approx(prior[0], abs=1e-6)


@pytest.mark.slow
def test_the_derivatives_of_a_composed_kernel_match_differences():
    model, u, steps = CASES["nested"][0], np.linspace(-1.3, 0.4, 6), 1e-4 * np.eye(6)
    found = bgp.posterior_derivatives(model, Y, u)
    after, before = ([bgp.posterior_derivatives(model, Y, u + sign * step) for step in steps] for sign in (1, -1))
    for field, derivative in (("value", found.gradient), ("gradient", found.hessian)):
        changes = [getattr(a, field) - getattr(b, field) for a, b in zip(after, before, strict=True)]
        np.testing.assert_allclose(derivative, np.array(changes) / 2e-4, atol=1e-5)


AXES = {  # the lengths, and then the rest
    "sum": ((-6, 9), (-8, 12), (-14, 7)),
    "product": ((-7, 10), (-7, 10), (-14, 7)),
    "nugget": ((-6, 8), (-14, 8), (-8, 9)),
    "two_scales": ((-7.5, 8), (-5.2, 11), (-12, 9)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AXES)
def test_a_fit_matches_brute_force(name, fitted):
    model, covariance = CASES[name]
    posterior, axes = fitted(name), [np.arange(*ends, 0.6) for ends in AXES[name]]
    keep = {"keep": lambda u: u[:, 0] < u[:, 1]} if name == "two_scales" else {}
    exact = BruteForce.of(covariance, Y, axes, name != "nugget", **keep)
    errors = {"noise_std": ERRORS[-1]} if name == "nugget" else {}
    prediction = bgp.predict(posterior, NEW[:, : model.sites.shape[1]], **errors)
    for q in LEVELS:
        share = [] if posterior.share is None else [special.logit(posterior.share.quantile(q)[0])]
        rest = [posterior.noise_ratio] * (name != "two_scales") + [posterior.variance] * (name == "nugget")
        u = np.hstack([np.log(posterior.length.quantile(q)), *share, *(np.log(own.quantile(q)) for own in rest)])
        np.testing.assert_allclose([exact.cdf(k, x) for k, x in enumerate(u)], q, atol=1e-2)
        assert exact.predictive_cdf(prediction.quantile(q)[0]) == pytest.approx(q, abs=1e-2)


@pytest.mark.parametrize(
    ("columns", "options", "kernel"),
    [
        (2, {"per_axis": True}, Kernel("matern32", 0) * Kernel("matern32", 1)),
        (3, {"per_axis": ((0, 2), 1)}, Kernel("matern32", (2, 0)) * Kernel("matern32", -2)),
        (2, {"geographic": True}, Kernel("matern32", ard=True)),
        (3, {"geographic": True}, Kernel("matern32", (0, 1)) * Kernel("matern32", 2)),
        (2, {"anisotropic": True}, Kernel("matern32", anisotropic=True)),
    ],
)
def test_an_option_equals_its_spelling_as_a_kernel(columns, options, kernel):
    plain = bgp.Model(SITES[:, :columns], kernel="matern32", **options)
    spelt = bgp.Model(SITES[:, :columns], kernel=kernel, geographic="geographic" in options)
    assert correlations_of(spelt, NO_RESPONSE) == correlations_of(plain, NO_RESPONSE)
    u = np.linspace(0.5, -2, correlations_of(plain, NO_RESPONSE)[0].size + 1)
    assert bgp.log_posterior(spelt, Y, u) == bgp.log_posterior(plain, Y, u)


def test_a_kernel_reads_as_it_was_written_and_survives_pickling():
    text = "Kernel('matern32', ('x', 'y'), ard=True) * (Kernel('exponential', 2, period=12) + Kernel('same', 'id'))"
    kernel = eval(text)
    assert repr(kernel) == text
    assert pickle.loads(pickle.dumps(kernel)) == kernel != kernel * kernel
    assert Kernel("matern32", period=datetime.timedelta(hours=12)) == Kernel("matern32", period=0.5)


def test_equal_terms_are_put_in_order_without_changing_the_correlation():
    own = Kernel("exponential", (0, 1))
    model = bgp.Model(SITES, kernel=own + Kernel("same", 2) + own + own)
    (correlation,), u = correlations_of(model, NO_RESPONSE), np.array([0.5, -1.0, -2.0, 0.3, 1.1, -0.6, -2.0])
    ordered = np.append(correlation.in_order(u[:-1]), u[-1])
    assert ordered[:3].tolist() == [-2.0, -1.0, 0.5]
    assert bgp.log_posterior(model, Y, ordered) == pytest.approx(bgp.log_posterior(model, Y, u))
    assert (correlation.log_orderings(ordered), correlation.log_orderings(u)) == (pytest.approx(np.log(6)), -np.inf)


@pytest.mark.parametrize("name", ["sum", "nugget", "nested"])
def test_the_density_and_the_prediction_at_given_parameters_are_gaussian(name):
    model, covariance = CASES[name]
    params, u = {
        "sum": (bgp.Params(0.4, 0.1, 2.0, [0.3], [0.75, 0.25]), [0.4, 3, 0.1]),
        "nugget": (bgp.Params(0.4, 0.1, 2.0, [0.3]), [0.4, 0.1, 2.0]),
        "nested": (bgp.Params([0.4, 0.5, 0.2], 0.1, 2.0, [0.3], [0.8, 0.6, 0.4, 0.2]), [0.4, 0.5, 0.2, 1.5, 4, 0.1]),
    }[name]
    matrix = covariance(np.log([u]))[0] * (1 if name == "nugget" else 2.0)
    expected = stats.multivariate_normal.logpdf(Y, np.full(COUNT, 0.3), matrix[:-1, :-1])
    assert bgp.log_density(model, Y, params) == pytest.approx(expected)
    errors = {"noise_std": ERRORS[-1]} if name == "nugget" else {}
    prediction = bgp.predict_at(model, Y, params, NEW[:, : model.sites.shape[1]], **errors)
    weights = np.linalg.solve(matrix[:-1, :-1], matrix[-1, :-1])
    assert prediction.mean()[0] == pytest.approx(0.3 + weights @ (Y - 0.3))
    assert prediction.std()[0] ** 2 == pytest.approx(matrix[-1, -1] - weights @ matrix[-1, :-1])


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({}, "length|noise_ratio|variance"),
        ({"per_axis": True, "noise_ratio": 0.1}, "length[axis 0]|length[axis 1]|variance"),
        ({"geographic": True, "transform": "box_cox"}, "length (km)|noise_ratio|variance|power"),
        (
            {"anisotropic": True, "noise_std": 0.1},
            "length[long axis]|length[short axis]|angle (degrees)|noise_ratio|variance",
        ),
        (
            {"kernel": Kernel("matern32", 0) + Kernel("spherical", anisotropic=True), "noise_ratio": 0.1},
            "length[1: matern32 of axis 0]|length[2: spherical of axis 0, axis 1, long axis]|"
            "length[2: spherical of axis 0, axis 1, short axis]|angle[2: spherical of axis 0, axis 1] (degrees)|"
            "share[1: matern32 of axis 0]|share[2: spherical of axis 0, axis 1]|variance",
        ),
    ],
)
def test_each_parameter_has_a_label_in_the_order_of_the_summary(options, labels):
    model = bgp.Model(SITES[:, :2], trend="constant", **options)
    by_name = parameter_labels(model, space_of(model, NO_RESPONSE))
    assert [label for own in by_name.values() for label in own] == [*labels.split("|"), "intercept"]


def test_text_levels_dates_and_names_reach_the_summary_the_files_and_the_estimator(tmp_path):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(900 * SITES[:, 0]), "D")
    frame = pd.DataFrame({"day": days, "farm": np.array(list("abcd"))[SITES[:, 2].astype(int)]})
    kernel = Kernel("exponential", "day", period=365.25) * Kernel("same", "farm")
    posterior = bgp.fit(bgp.Model(frame, kernel=kernel), Y)
    assert "length[1: exponential of day, period 365.25] (days)" in posterior.summary()
    numbers = bgp.Model(
        np.column_stack([np.round(900 * SITES[:, 0]), SITES[:, 2]]),
        kernel=Kernel("exponential", 0, period=365.25) * Kernel("same", 1),
    )
    np.testing.assert_allclose(posterior.length.median(), bgp.fit(numbers, Y).length.median(), rtol=1e-3)

    new = pd.DataFrame({"farm": ["b", "new", "new", "other"], "day": days[[1, 1, 1, 1]]})
    prediction = bgp.predict(posterior, new, noise=False)
    matrix = np.asarray(prediction.covariance())
    assert matrix[0, 0] < matrix[1, 1] == pytest.approx(matrix[1, 2])
    assert matrix[1, 3] < matrix[1, 2] / 2  # two new groups share only the mean
    bgp.save(tmp_path / "fit", posterior)
    np.testing.assert_array_equal(bgp.predict(bgp.load(tmp_path / "fit"), new, noise=False).mean(), prediction.mean())
    estimator = clone(BayesianGPRegressor(kernel)).fit(frame, Y)
    np.testing.assert_allclose(estimator.predict(new[["day", "farm"]]), prediction.mean())
    with pytest.raises(ValueError, match="holds group labels"):
        bgp.grid(posterior.model)


WELLS, AT = np.append(SITES[:, 2], [1, 4, 4, 5]).astype(int), np.vstack([SITES[:, :2], RANDOM.random((4, 2))])
SLOPED = bgp.Params(0.4, 0.1, 2.0, [0.3, -1.0, 0.5], [0.75, 0.25])
IDS = {
    "short": np.array([700, 12, 9999, 35, 1, 10**9]),
    "uneven": np.array([1, 2, 3, 10**15, 4, 10**15 + 1]),
    "long": 2**60 + np.array([1, 2, 3, 0, 4, 5]),
    "text": np.array(["0041", "0042", "0107", "12e456", "0043", "new"]),
}


def wells(ids):
    return pd.DataFrame({"x": AT[:, 0], "y": AT[:, 1], "well": ids[WELLS]})


def kriged_by_hand():
    """Return the mean and the covariance at the four new rows, of which three are in two new wells."""
    matrix = 1.5 * np.exp(-np.linalg.norm(AT[:, None] - AT, axis=2) / 0.4) + 0.5 * (WELLS[:, None] == WELLS)
    matrix, trend = matrix + 0.2 * np.eye(len(AT)), 0.3 + AT @ [-1.0, 0.5]
    weights = np.linalg.solve(matrix[:COUNT, :COUNT], matrix[:COUNT, COUNT:]).T
    return trend[COUNT:] + weights @ (Y - trend[:COUNT]), matrix[COUNT:, COUNT:] - weights @ matrix[:COUNT, COUNT:]


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: frame.astype(object).to_numpy().tolist()])
@pytest.mark.parametrize("name", IDS)
def test_a_label_is_no_coordinate_and_keeps_its_digits(name, form):
    table = form(wells(IDS[name]))
    model = pickle.loads(pickle.dumps(bgp.Model(table[:COUNT], kernel=GROUPS, trend="linear")))
    prediction, (mean, covariance) = bgp.predict_at(model, Y, SLOPED, table[COUNT:]), kriged_by_hand()
    np.testing.assert_allclose(prediction.mean(), mean)
    np.testing.assert_allclose(prediction.covariance(), covariance, atol=1e-12)


@pytest.mark.parametrize("name", IDS)
def test_a_term_without_columns_leaves_a_label_out(name):
    table = wells(IDS[name])
    model = bgp.Model(table[:COUNT], kernel=Kernel("exponential") + Kernel("same", "well"), trend="linear")
    np.testing.assert_allclose(bgp.predict_at(model, Y, SLOPED, table[COUNT:]).mean(), kriged_by_hand()[0])


def test_it_must_name_its_columns_if_they_may_be_labels():
    table = wells(IDS["short"]).assign(year=WELLS // 2)
    with pytest.raises(ValueError, match="Name its columns"):
        bgp.Model(table, kernel=Kernel("exponential") + Kernel("same", ("well", "year")))
    with pytest.raises(ValueError, match="name the columns of"):
        bgp.Model(table[["year"]], kernel=Kernel("exponential") + Kernel("same", "year"))


def test_long_ids_may_be_traced_or_missing_or_the_models_own_sites():
    table = wells(IDS["uneven"]).to_numpy()
    model = bgp.Model(table[:COUNT], kernel=GROUPS, trend="linear")
    traced = jax.jit(lambda new: bgp.predict_at(model, Y, SLOPED, new).covariance())(table[COUNT:])
    np.testing.assert_allclose(traced, kriged_by_hand()[1], atol=1e-12)
    own, given = (bgp.predict_at(model, Y, SLOPED, sites).mean() for sites in (model.sites, table[:COUNT]))
    np.testing.assert_array_equal(own, given)

    frame = wells(IDS["long"]).astype({"well": "Int64"})
    frame.loc[COUNT + 3, "well"] = pd.NA
    found = bgp.predict_at(bgp.Model(frame[:COUNT], kernel=GROUPS, trend="linear"), Y, SLOPED, frame[COUNT:]).mean()
    np.testing.assert_allclose(found, [*kriged_by_hand()[0][:3], np.nan])


def test_a_model_of_traced_ids_gives_the_plain_answer_or_else_nan():
    def density(ids):
        sites = jax.numpy.column_stack([SITES[:, :2], ids[WELLS[:COUNT]]])
        return bgp.log_likelihood(bgp.Model(sites, kernel=GROUPS, trend="linear"), Y, np.array([-1.0, 0.5, -2.0]))

    found = [jax.jit(density)(ids) for ids in (1e15 + np.arange(6), 1.0 * IDS["uneven"])]
    np.testing.assert_allclose(found, [density(np.arange(6)), np.nan])


def test_a_label_that_also_has_a_length_stays_in_the_trend():
    kernel = Kernel("exponential", ("x", "y")) * Kernel("exponential", "well") + Kernel("same", 2)
    model = bgp.Model(wells(10**9 * np.arange(6)), kernel=kernel, trend="linear")
    assert model.coefficient_names == ("intercept", "x", "y", "well")
    np.testing.assert_array_equal(model.sites[:, 2], 1e9 * WELLS)


@pytest.mark.parametrize(
    ("ids", "asked"),
    [
        (IDS["text"], 41),
        (IDS["text"], "41.0"),
        (np.array(list("abcdef")), 1),
        (IDS["short"], "12"),
        (IDS["long"], float(2**60 + 1)),
        (20200101 + 2 * np.arange(6), np.float32(20200101)),
        ((2**53 + np.arange(1, 7)).astype(str), float(2**53 + 3)),
        (IDS["long"].astype(str), float(2**60 + 1)),
        (np.array([f"0{day}/02/2020" for day in range(1, 7)]), pd.Timestamp("2020-02-01")),
    ],
)
def test_labels_of_another_type_are_refused(ids, asked):
    model = bgp.Model(wells(ids)[:COUNT], kernel=GROUPS, trend="linear")
    with pytest.raises(ValueError, match="Column 'well' of new_sites"):
        bgp.predict_at(model, Y, SLOPED, pd.DataFrame({"x": [0.5], "y": 0.5, "well": asked}))


@pytest.mark.parametrize(
    ("step", "steps", "days"),
    [("MS", 12, 365.25), ("QS", 4, 365.25), ("W", 52, 365.25), ("h", 24, 1), ("3h", 24, 1), ("6D", 2, 7)],
)
def test_a_period_on_dates_does_not_count_their_steps(step, steps, days):
    dates = pd.date_range("2020", periods=60, freq=step).delete([7, 8, 30])
    bgp.Model(dates, kernel=Kernel("matern32", period=days))
    with pytest.raises(ValueError, match="the period is in days"):
        bgp.Model(dates, kernel=Kernel("matern32", period=steps))


def test_uneven_visits_take_a_period_in_days_however_short():
    months = pd.date_range("2020", periods=60, freq="MS") + pd.to_timedelta(np.arange(60) ** 2 * 7.3 % 28, "D")
    for period in (1, pd.Timedelta("12h25min"), 365.25):
        assert bgp.Model(months, kernel=Kernel("matern32", period=period)).sites.shape == (60, 1)
    with pytest.raises(ValueError, match="the period is in days"):
        bgp.Model(months, kernel=Kernel("matern32", period=12))


def test_a_tuple_of_kernels_is_averaged_over_and_a_function_is_passed_to_load(tmp_path):
    def cauchy(r):
        return 1 / (1 + r**2) ** 2

    kernels = Kernel(cauchy, (0, 1)), Kernel("matern")
    posterior, plain = (
        bgp.fit(bgp.Model(SITES[:, :2], kernel=kernel), Y, tol=1e-2) for kernel in (kernels, (cauchy, "matern"))
    )
    np.testing.assert_array_equal(posterior.kernel_probabilities, plain.kernel_probabilities)
    bgp.save(tmp_path / "fit", posterior)
    assert bgp.load(tmp_path / "fit", kernel=kernels).summary() == posterior.summary()


def test_a_nugget_is_in_a_prediction_unless_it_is_of_the_field(fitted):
    posterior, new, errors = fitted("nugget"), ALL[-3:, :2], np.array([0.0, 0.5, 1.0])
    field, plain, with_errors = (
        bgp.predict(posterior, new, **options) for options in ({"noise": False}, {}, {"noise_std": errors})
    )
    nugget = plain.std() ** 2 - field.std() ** 2
    np.testing.assert_allclose(nugget, posterior.weights @ np.exp(posterior.nodes[:, 1:].sum(axis=1)))
    np.testing.assert_allclose(with_errors.covariance(), field.covariance() + np.diag(nugget + errors**2), atol=1e-10)
    assert with_errors.average().std() ** 2 == pytest.approx(with_errors.covariance().mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sum", "nugget", "two_scales"])
def test_draws_estimates_scores_and_plots_follow_the_posterior(name, fitted, tmp_path):
    posterior, model = fitted(name), CASES[name][0]
    bgp.save(tmp_path / "fit", posterior)
    assert bgp.load(tmp_path / "fit").summary() == posterior.summary()
    draws = pickle.loads(pickle.dumps(posterior.sample(KEY, 2000)))
    for field in ("length", "noise_ratio", "variance", "share"):
        if (marginal := getattr(posterior, field)) is not None:
            np.testing.assert_allclose(np.mean(getattr(draws, field) < marginal.median(), axis=0), 0.5, atol=0.04)

    errors = {"noise_std": 0.3} if name == "nugget" else {}
    prediction = bgp.predict(posterior, ALL[-3:, : model.sites.shape[1]], **errors)
    values = prediction.sample(KEY, 4000)
    np.testing.assert_allclose(np.mean(values < prediction.quantile(0.2), axis=0), 0.2, atol=0.025)
    assert np.mean(values.mean(axis=1) < prediction.average().quantile(0.2)) == pytest.approx(0.2, abs=0.025)

    estimate, some = (
        bgp.maximum_likelihood(model, Y).params,
        [jax.tree.map(lambda leaf, k=k: leaf[k], draws) for k in range(20)],
    )
    assert bgp.log_density(model, Y, estimate) > max(bgp.log_density(model, Y, draw) for draw in some)
    assert np.isfinite(bgp.simulate(KEY, model, estimate)).all()
    assert stats.kstest(bgp.loo(posterior).cdf, "uniform").pvalue > 0.05

    assert plot.joint(posterior, (0, 1)).lines
    if name != "nugget":
        assert plot.marginal(posterior, "share", 1, ax=plt.subplots()[1]).get_xlabel().startswith("share[2: ")
    if name != "sum":
        curve, points = plot.variogram(posterior, bins=3, draws=32, ax=plt.subplots()[1]).lines
        assert 0.5 < np.interp(points.get_xdata(), *curve.get_data()).sum() / points.get_ydata().sum() < 2
    plt.close("all")


@pytest.mark.slow
def test_a_term_that_the_data_do_not_need_takes_a_small_share():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 10, 40))
    y = np.sin(2 * np.pi * times) + 0.5 * np.cos(4 * np.pi * times) + 0.1 * random.normal(size=40)
    posterior = bgp.fit(bgp.Model(times, kernel=Kernel("matern32", period=1) + Kernel("exponential")), y)
    lower, upper = posterior.length.interval(0.9)
    assert posterior.info.converged
    assert posterior.share.median()[1] < 0.02
    assert upper[1] / lower[1] > 50


@pytest.mark.slow
def test_a_study_of_a_sum_scores_the_shares_as_plain_fits_do():
    model, params = CASES["two_scales"][0], bgp.Params([1.0, 0.1], None, 1.0, [0.0], [0.6, 0.4])
    study = bgp.coverage.parameters(KEY, model, params, 3, level=0.5, tol=5e-2)
    fits = [bgp.fit(model, bgp.simulate(jax.random.fold_in(KEY, k), model, params), tol=5e-2) for k in range(3)]
    for field, truth in (("length", [0.1, 1.0]), ("share", [0.4, 0.6])):  # the shorter term comes first
        hits = [np.abs(getattr(fit, field).cdf(truth) - 0.5) < 0.25 for fit in fits]
        np.testing.assert_allclose(getattr(study.coverage, field), np.mean(hits, axis=0))


def model_of(kernel, sites=SITES, **options):
    return lambda: bgp.fit(bgp.Model(sites, kernel=kernel, **options), Y)


NAMED = pd.DataFrame({"x": SITES[:, 0], "farm": list("abcd") * 5})
FARMS = Kernel("exponential", "x") + Kernel("same", "farm")
REFUSALS = {
    r"Kernel\('exponential', 5\) names the column 5": model_of(Kernel("exponential", 5)),
    "does not use the column axis 2": model_of(Kernel("exponential", (0, 1))),
    "names a column twice": model_of(Kernel("exponential", (0, 1, 2, -1))),
    r"period=2\) has a period, which is for one column": model_of(Kernel("exponential", period=2)),
    r"period=0\), the period must be one positive": lambda: Kernel("exponential", period=0),
    "is for two columns and not 3": model_of(Kernel("exponential", anisotropic=True)),
    "ard cannot be combined with period": lambda: Kernel("exponential", ard=True, period=1),
    '"same" has no length': lambda: Kernel("same", ard=True),
    r"Kernel\('same', 0\), the rows' levels are all distinct": model_of(Kernel("same", 0) + Kernel("matern32")),
    "all the rows have one level": model_of(GROUPS, SITES * [1, 1, 0]),
    "all the rows have the same phase": model_of(Kernel("exponential", (0, 1)) * Kernel("matern32", 2, period=1)),
    "has no length. Add a term": model_of(Kernel("same"), SITES[:, 2]),
    "per_axis cannot be combined with a kernel that is a Kernel": model_of(GROUPS, per_axis=True),
    "cannot be combined with geographic": model_of(Kernel("matern32", 0) * Kernel("matern32", (1, 2)), geographic=True),
    r"cannot tell the parameters.*share\[": model_of(GROUPS + Kernel("same", 2)),
    r"cannot tell the parameters.*length\[2: exponential": model_of(Kernel("exponential") * Kernel("exponential")),
    "17 lengths and shares, and the limit is 16": model_of(sum([Kernel("exponential")] * 8, Kernel("matern32"))),
    "cannot be averaged over": model_of((GROUPS, Kernel("exponential"))),
    "holds categories, so Kernel": model_of(FARMS + Kernel("matern32", "farm"), NAMED),
    "nugget=True is for a model with noise_std": model_of("exponential", nugget=True),
    "this model has no angle": lambda: bgp.log_density(CASES["nugget"][0], Y, bgp.Params(1, 1, 1, [0], angle=30)),
    r"needs params.share, for share\[1: exponential": lambda: bgp.log_density(
        CASES["sum"][0], Y, bgp.Params(1, 1, 1, [0])
    ),
    "must add up to one": lambda: bgp.log_density(CASES["sum"][0], Y, bgp.Params(1, 1, 1, [0], [0.5, 0.7])),
    "is for a model with known errors": lambda: bgp.predict(model_of("exponential")(), NEW, noise_std=0.1),
    "zero or more at every new site": lambda: bgp.predict(
        model_of("exponential", noise_std=0.2, nugget=False)(), NEW, noise_std=-1
    ),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_term_and_the_cause(cause):
    with pytest.raises(ValueError, match=cause):
        REFUSALS[cause]()


def test_a_term_takes_no_factor():
    with pytest.raises(TypeError, match="needs no factor"):
        2.0 * Kernel("exponential")
