"""The scikit-learn estimator."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import BaggingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bayesgp as bgp
from bayesgp.sklearn import BayesianGPRegressor

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(size=(30, 2)), RNG.uniform(size=(6, 2))
Y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.1 * RNG.normal(size=30)


@pytest.fixture(scope="module")
def fitted():
    return BayesianGPRegressor().fit(X, Y)


@pytest.mark.filterwarnings("ignore:Merged duplicate rows")  # iris has one
@parametrize_with_checks([BayesianGPRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_mean_and_std_are_the_moments_of_the_density_of_a_new_observation(fitted):
    mean, std = fitted.predict(NEW, return_std=True)
    grid = np.linspace(-4, 6, 1001)[:, None]
    mass = np.asarray(bgp.predict(bgp.fit(bgp.Model(X), Y), NEW, noise=True).pdf(grid)) * 0.01
    assert_allclose(mean, (mass * grid).sum(axis=0), atol=1e-8)
    assert_allclose(std**2, (mass * (grid - mean) ** 2).sum(axis=0), atol=1e-8)
    assert_array_equal(fitted.predict(NEW), mean)
    assert all(type(part) is np.ndarray and part.flags.writeable for part in (mean, std))


def test_no_new_rows(fitted):
    assert [part.shape for part in fitted.predict(NEW[:0], return_std=True)] == [(0,), (0,)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "rbf"}, "Unknown kernel"),
        ({"trend": "cubic"}, "Unknown trend"),
        ({"method": "mcmc"}, "Unknown method"),
        ({"tol": 2.0}, "tol must be"),
        ({"max_sites": 29}, "limit is 29"),
        ({"per_axis": True, "geographic": True}, "per_axis cannot be combined with geographic"),
    ],
)
def test_every_parameter_reaches_the_library(options, message):
    with pytest.raises(ValueError, match=message):
        BayesianGPRegressor(**options).fit(X, Y)


def test_pipeline_and_cross_validation():
    sites, y = np.vstack([X, NEW]), np.append(Y, np.sin(4 * NEW[:, 0]) + NEW[:, 1])
    scores = cross_val_score(make_pipeline(StandardScaler(), BayesianGPRegressor()), sites, y, cv=6)
    standard = (sites - X.mean(axis=0)) / X.std(axis=0)
    last = bgp.predict(bgp.fit(bgp.Model(standard[:30]), Y), standard[30:]).mean()
    assert_allclose(scores[-1], 1 - np.mean((last - y[30:]) ** 2) / y[30:].var(), rtol=1e-8)
    assert np.median(scores) > 0.8


def test_exact_repeats_are_merged_with_a_warning(fitted):
    rows = np.r_[0:10, 3, 10:30, 3, 7]
    with pytest.warns(UserWarning, match="rows 10, 31, 32 .* 30 distinct rows") as caught:
        merged = BayesianGPRegressor().fit(X[rows], Y[rows])
    assert caught[0].filename == __file__
    assert_array_equal(merged.predict(NEW, return_std=True), fitted.predict(NEW, return_std=True))


@pytest.mark.filterwarnings("error")
def test_a_repeated_site_with_another_value_is_kept():
    assert_array_equal(BayesianGPRegressor().fit(X[np.r_[0, 0:29]], Y).posterior_.y, Y)


@pytest.mark.filterwarnings("error")
def test_rounded_replicates_that_agree_all_count():
    sites = np.repeat(X[:10], 4, axis=0)
    scores = np.round(2 * np.repeat(Y[:10], 4) + 0.4 * np.random.default_rng(1).normal(size=40))
    assert len(np.unique(np.column_stack([sites, scores]), axis=0)) < 25
    expected = bgp.predict(bgp.fit(bgp.Model(sites), scores, tol=1e-2), NEW).mean()
    assert_allclose(BayesianGPRegressor(tol=1e-2).fit(sites, scores).predict(NEW), expected, rtol=1e-9)


def test_copies_among_replicates_that_differ_are_merged():
    with pytest.warns(UserWarning, match="rows 30, 31 "):
        merged = BayesianGPRegressor(tol=1e-2).fit(X[np.r_[0, 0:29, 4, 7]], Y[np.r_[0:30, 5, 8]])
    assert_array_equal(merged.posterior_.y, Y)


@pytest.mark.filterwarnings("ignore:Merged duplicate rows")
@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"noise_std": 0.1}, 12),
        ({"noise_std": 0.1, "nugget": False}, 14),
        ({"noise_ratio": 0.1}, 14),
        ({"noise_ratio": 0}, 12),
    ],
)
def test_copies_count_only_if_all_their_noise_is_stated(options, count):
    rows = np.r_[0:12, 3, 7]
    assert len(BayesianGPRegressor(tol=5e-2, **options).fit(X[rows], Y[rows]).posterior_.y) == count


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_column_names_reach_the_posterior(frame, fitted):
    named = BayesianGPRegressor().fit(frame({"east": X[:, 0], "north": X[:, 1]}), Y)
    swapped = frame({"north": NEW[:, 1], "east": NEW[:, 0]})
    assert_allclose(bgp.predict(named.posterior_, swapped).mean(), fitted.predict(NEW), rtol=1e-9)
    with pytest.raises(ValueError, match="same order"):
        named.predict(swapped)


@pytest.mark.filterwarnings("error")
def test_float64_with_x64_off_and_across_a_pickle(fitted):
    expected, stored = fitted.predict(NEW, return_std=True), pickle.dumps(fitted)
    with jax.enable_x64(False):
        for estimator in (BayesianGPRegressor().fit(X, Y), pickle.loads(stored)):
            assert_allclose(estimator.predict(NEW, return_std=True), expected, rtol=1e-12)


def test_masked_values_are_refused(fitted):
    with pytest.raises(ValueError, match="y contains NaN"):
        BayesianGPRegressor().fit(X, np.ma.masked_equal(Y, Y[4]))
    with pytest.raises(ValueError, match="X contains NaN"):
        BayesianGPRegressor().fit(np.ma.masked_equal(X, X[4, 0]), Y)
    with pytest.raises(ValueError, match="X contains NaN"):
        fitted.predict(np.ma.masked_equal(NEW, NEW[4, 0]))


@pytest.mark.parametrize(("trend", "y"), [("constant", np.full(30, 0.1)), ("linear", X @ [2, -1] + 3)])
def test_a_refit_with_no_posterior_raises_and_leaves_no_stale_answer(trend, y):
    estimator = BayesianGPRegressor().fit(X, Y)
    with pytest.raises(ValueError, match="fit it exactly"):
        estimator.set_params(trend=trend).fit(X, y)
    with pytest.raises(NotFittedError):
        estimator.predict(NEW)


TIMES = pd.date_range("2021-01-01", periods=30, unit="us")
DATES = {
    "pandas": pd.Series(TIMES),
    "time zone": pd.Series(TIMES.tz_localize("UTC")),
    "durations": pd.Series(TIMES - TIMES[0]),
    "periods": pd.Series(TIMES.to_period("D")),
    "date objects": pd.Series(TIMES.date),
    "categorical dates": pd.Series(TIMES, dtype="category"),
    "polars": pl.Series(TIMES.to_numpy()),
    "polars time zone": pl.Series(TIMES.to_numpy()).dt.replace_time_zone("UTC"),
    "polars dates": pl.Series(TIMES.to_numpy()).dt.date(),
    "polars times": pl.Series(TIMES.to_numpy()).dt.time(),
    "polars durations": pl.Series((TIMES - TIMES[0]).to_numpy()),
    "numpy": TIMES.to_numpy(),
    "numpy durations": (TIMES - TIMES[0]).to_numpy(),
    "list": list(TIMES.to_numpy()),
    "list of durations": list((TIMES - TIMES[0]).to_numpy()),
    "xarray": xr.DataArray(TIMES.to_numpy()),
}


def table_with(column):
    """Two columns, in the library of `column`. The other is numeric wherever that library can mix the two."""
    if isinstance(column, list):
        return [list(row) for row in zip(X[:, 0], column, strict=True)]
    if isinstance(column, np.ndarray | xr.DataArray):
        table = np.column_stack([column, column])
        return table if isinstance(column, np.ndarray) else xr.DataArray(table)
    library = pd if isinstance(column, pd.Series) else pl
    return library.DataFrame({"east": X[:, 0], "t": column})


@pytest.mark.parametrize("column", DATES.values(), ids=DATES)
def test_dates_are_never_read_as_numbers(column, fitted):
    with pytest.raises(ValueError, match="y holds dates or durations"):
        BayesianGPRegressor().fit(X, column)
    with pytest.raises(ValueError, match="X holds dates or durations"):
        fitted.predict(table_with(column))


@pytest.mark.parametrize("form", DATES)
def test_dates_are_days(form):
    if form == "polars times":
        with pytest.raises(ValueError, match="X holds dates or durations"):
            BayesianGPRegressor().fit(table_with(DATES[form]), Y)
        return
    table, days = table_with(DATES[form]), np.arange(30.0)
    plain = np.column_stack([days if isinstance(table, np.ndarray | xr.DataArray) else X[:, 0], days])
    found = BayesianGPRegressor().fit(table, Y).predict(table[4:10])
    assert_allclose(found, BayesianGPRegressor().fit(plain, Y).predict(plain[4:10]), rtol=1e-9)


@pytest.mark.slow
def test_covariance_and_draws(fitted):
    mean, covariance = fitted.predict(NEW, return_cov=True)
    assert_allclose(np.diag(covariance), fitted.predict(NEW, return_std=True)[1] ** 2, rtol=1e-9)
    draws = fitted.sample_y(NEW, 20_000)
    assert draws.shape == (6, 20_000)
    assert_allclose(draws.mean(axis=1), mean, atol=0.03 * covariance.max() ** 0.5)
    assert_allclose(np.cov(draws), covariance, atol=0.04 * covariance.max())
    assert_array_equal(fitted.sample_y(NEW, 20_000, random_state=np.random.RandomState(0)), draws)
    assert not np.array_equal(fitted.sample_y(NEW, 20_000, random_state=1), draws)
    with pytest.raises(RuntimeError, match="At most one"):
        fitted.predict(NEW, return_std=True, return_cov=True)


OUTPUTS = np.exp(np.column_stack([Y, 0.5 * Y + X[:, 1] ** 2, 1 - Y]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": "matern", "y_transform": "log"}, {"y_transform": "box_cox"}, {"noise_std": 0.2, "nugget": False}],
)
def test_several_outputs_are_fitted_as_each_alone(options):
    together = BayesianGPRegressor(**options).fit(X, OUTPUTS)
    alone = [BayesianGPRegressor(**options).fit(X, y).predict(NEW, return_std=True) for y in OUTPUTS.T]
    assert_allclose(together.predict(NEW, return_std=True), np.stack(alone, axis=-1), rtol=1e-7)


def test_several_outputs_share_their_slices(monkeypatch):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(len(matrix)) or eigh(matrix))
    together = BayesianGPRegressor().fit(X, OUTPUTS)
    needed = [int(posterior.info.evaluations) for posterior in together.posterior_]
    assert max(needed) <= calls.count(len(X)) < sum(needed) / 2
    assert together.predict(NEW, return_cov=True)[1].shape == (6, 6, 3)
    assert together.sample_y(NEW, 20_000).shape == (6, 3, 20_000)
    assert_array_equal(pickle.loads(pickle.dumps(together)).predict(NEW), together.predict(NEW))


def test_a_faulty_prior_is_named_with_several_outputs():
    with pytest.raises(ValueError, match="one real number"):
        BayesianGPRegressor(prior=lambda u: -(u**2)).fit(X, OUTPUTS)


def test_rows_are_paired_by_position_whatever_their_labels(fitted):
    dated = BayesianGPRegressor().fit(pd.DataFrame(X, index=TIMES), pd.Series(Y, index=TIMES[::-1]))
    assert_allclose(dated.predict(NEW), fitted.predict(NEW), rtol=1e-9)


def labelled(values, names):
    return xr.DataArray(values, dims=["station", "axis"], coords={"axis": names})


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("table", [lambda values, names: pd.DataFrame(values, columns=names), pl.DataFrame, labelled])
def test_latitude_named_first(table):
    with pytest.raises(ValueError, match="latitude first"):
        BayesianGPRegressor(geographic=True).fit(table(X, ["lat", "lon"]), Y)
    plain = BayesianGPRegressor(geographic=True).fit(X, Y)
    assert_allclose(plain.predict(table(NEW[:, ::-1], ["lat", "lon"])), plain.predict(NEW), rtol=1e-9)


def test_the_column_labels_of_xarray_are_followed(fitted):
    named = BayesianGPRegressor().fit(labelled(X, ["u", "v"]), Y)
    assert_allclose(named.predict(labelled(NEW[:, ::-1], ["v", "u"])), fitted.predict(NEW), rtol=1e-9)
    with pytest.raises(ValueError, match="transposed"):
        named.predict(labelled(NEW[:2], ["u", "v"]).T)


ERRORS = 0.05 + 0.2 * X[:, 0]  # so that a row shows which error is its own


def has_its_own_errors(estimator):
    model = estimator.posterior_.model
    return np.allclose(model.noise_std, 0.05 + 0.2 * model.sites[:, 0])


@pytest.mark.parametrize("routing", [False, True])
def test_errors_follow_their_rows_through_cross_validation(routing):
    estimator, folds = BayesianGPRegressor(nugget=False, tol=1e-2), KFold(2, shuffle=True, random_state=0)
    with sklearn.config_context(enable_metadata_routing=routing):
        found = cross_validate(estimator, X, Y, cv=folds, params={"noise_std": ERRORS}, return_estimator=True)
        search = GridSearchCV(estimator, {"trend": ["constant"]}, cv=folds).fit(X, Y, noise_std=pd.Series(ERRORS))
    assert all(map(has_its_own_errors, [*found["estimator"], search.best_estimator_]))


def test_errors_follow_their_rows_through_bagging_and_pipelines():
    with sklearn.config_context(enable_metadata_routing=True):
        bagged = BaggingRegressor(make_pipeline(BayesianGPRegressor(nugget=False, tol=1e-2)), 2, random_state=0)
        assert all(has_its_own_errors(one[-1]) for one in bagged.fit(X, Y, noise_std=ERRORS).estimators_)
        bagged.set_params(estimator=BayesianGPRegressor(nugget=False, tol=1e-2))
        assert all(map(has_its_own_errors, bagged.fit(X, Y, noise_std=ERRORS).estimators_))


@pytest.mark.parametrize(("own", "given"), [(ERRORS, None), (list(ERRORS[:20]), None), (0.1, ERRORS)])
def test_errors_by_row_in_the_constructor_point_to_fit(own, given):
    with pytest.raises(ValueError, match=r"fit\(X, y, noise_std="):
        BayesianGPRegressor(noise_std=own).fit(X, Y, noise_std=given)


def test_equal_errors_in_the_constructor_serve_any_rows():
    found = BayesianGPRegressor(noise_std=np.full(30, 0.1), nugget=False, tol=1e-2).fit(X[:20], Y[:20])
    expected = bgp.fit(bgp.Model(X[:20], noise_std=0.1, nugget=False), Y[:20], tol=1e-2)
    assert_allclose(found.predict(NEW), bgp.predict(expected, NEW).mean(), rtol=1e-9)


def test_errors_given_to_fit_have_a_nugget():
    assert BayesianGPRegressor(tol=5e-2).fit(X[:15], Y[:15], noise_std=ERRORS[:15]).posterior_.noise_ratio is not None


def test_y_transform_does_not_make_a_transformer():
    estimator, standard = BayesianGPRegressor(y_transform="log", tol=1e-2), StandardScaler().fit_transform(X)
    assert clone(estimator).y_transform == "log" and "y_transform='log'" in repr(estimator)
    expected = bgp.predict(bgp.fit(bgp.Model(standard, transform="log"), np.exp(Y), tol=1e-2), standard).mean()
    for last in (estimator, GridSearchCV(estimator, {"y_transform": ["log"]}, cv=2), make_pipeline(estimator)):
        pipeline = make_pipeline(StandardScaler(), last).set_output(transform="pandas").fit(X, np.exp(Y))
        assert_allclose(pipeline.predict(X), expected)
        assert not hasattr(pipeline, "transform")
