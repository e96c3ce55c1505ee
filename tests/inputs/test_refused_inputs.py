"""Input that has no answer gets an error that names the cause, the place and the way out."""

import contextlib
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose

import bayesgp as bgp

RNG = np.random.default_rng(2)
SITES, NEW = RNG.uniform(size=(30, 2)), RNG.uniform(size=(6, 2))
COVARIATES = RNG.normal(size=(30, 2))
Y = np.sin(4 * SITES[:, 0]) + SITES[:, 1] + 0.2 * RNG.normal(size=30)
FRAME = pd.DataFrame(np.column_stack([SITES, COVARIATES, Y]), columns=["east", "north", "depth", "slope", "zinc"])
MODEL = bgp.Model(FRAME[["east", "north"]], FRAME[["depth", "slope"]])
PARAMS = bgp.Params(0.3, 0.1, 1.0, np.zeros(3))
KEY, U = jax.random.key(0), np.zeros(2)

NEED_A_POSTERIOR = {
    "fit": bgp.fit,
    "log_likelihood": lambda model, y: bgp.log_likelihood(model, y, U),
    "log_posterior": lambda model, y: bgp.log_posterior(model, y, U),
    "posterior_derivatives": lambda model, y: bgp.posterior_derivatives(model, y, U),
    "posterior_mode": lambda model, y: bgp.posterior_mode(model, y),
    "maximum_likelihood": bgp.maximum_likelihood,
}
TAKE_Y = NEED_A_POSTERIOR | {
    "log_density": lambda model, y: bgp.log_density(model, y, PARAMS),
    "predict_at": lambda model, y: bgp.predict_at(model, y, PARAMS, NEW, NEW),
}


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


@contextlib.contextmanager
def refused(*phrases):
    with pytest.raises(ValueError) as caught:
        yield
    for phrase in phrases:
        assert phrase in str(caught.value)


def changed(array, index, value):
    array = np.array(array, dtype=float if isinstance(value, float | np.ndarray) else object)
    array[index] = value
    return array


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(MODEL, Y)


@pytest.fixture(params=["predict", "predict_at", "coverage"])
def predict(request, posterior):
    return {
        "predict": lambda *new: bgp.predict(posterior, *new),
        "predict_at": lambda *new: bgp.predict_at(MODEL, Y, PARAMS, *new),
        "coverage": lambda *new: bgp.coverage.predictions(KEY, MODEL, PARAMS, 2, *new),
    }[request.param]


GAPS = np.isin(np.arange(30), [3, 17])


@each(
    {
        "nan": changed(Y, GAPS, np.nan),
        "infinite": changed(Y, GAPS, np.array([np.inf, -np.inf])),
        "none": changed(Y, GAPS, None).tolist(),
        "masked": np.ma.array(Y, mask=GAPS),
        "masked integers": np.ma.array(np.arange(30), mask=GAPS),
        "masked items": list(np.ma.array(Y, mask=GAPS)),
        "masked rows": list(np.ma.array(Y, mask=GAPS)[:, None]),
        "pandas nullable": pd.Series(Y, dtype="Float64").mask(GAPS),
        "pandas flags": pd.Series(Y > 1, dtype="boolean").mask(GAPS),
        "pandas object": pd.Series(changed(Y, GAPS, pd.NA)),
        "polars": pl.Series(changed(np.arange(30), GAPS, None).tolist()),
        "polars flags": pl.Series(changed(Y > 1, GAPS, None).tolist()),
    }
)
def test_missing_values(case):
    with refused("y has NaN, masked (missing) or infinite", "rows 3, 17 ", "Drop"):
        bgp.fit(MODEL, case)
    with refused("sites has NaN", "rows 3, 17 "):
        bgp.Model(case)
    with refused("covariates has NaN", "rows 3, 17 "):
        bgp.Model(SITES, case)


@each(TAKE_Y)
def test_every_entry_point_checks_y(case):
    with refused("y has NaN", "rows 3, 17 "):
        case(MODEL, changed(Y, GAPS, np.nan))
    with refused("y has 29 rows and sites has 30"):
        case(MODEL, Y[1:])
    with refused("indexes of y and sites disagree in rows 0, 1 ", ".to_numpy()"):
        case(MODEL, FRAME.zinc.iloc[np.r_[1, 0, 2:30]])
    with refused("y has shape (30, 2)", "(n,) or (n, 1)"):
        case(MODEL, SITES)
    with refused("Expected a bayesgp.Model"):
        case(SITES, Y)


def test_missing_values_are_placed_by_column_and_a_long_list_is_cut():
    with refused("rows 3, 17 ", "columns 'north'"):
        bgp.Model(FRAME.assign(north=FRAME.north.mask(GAPS)))
    with refused("rows 0, 1, 2, 3, 4, 5, 6, 7 and 22 more", "columns 1"):
        bgp.Model(SITES * [1, np.nan])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (FRAME.assign(soil=Y.astype(str)), "text"),
        (FRAME.assign(soil=changed(Y.astype(str), GAPS, "<0.5")), "rows 3, 17 (counting from 0), such as '<0.5'"),
        (FRAME.assign(soil=Y * 1j), "complex"),
        (pl.DataFrame({"depth": Y, "soil": list("123") * 10}), "text"),
        (pl.DataFrame({"soil": COVARIATES}), "several values in each row"),
        (pd.concat([FRAME.depth, FRAME.slope], axis=1, keys=["soil", "soil"]), "same name"),
    ],
)
def test_columns_that_are_not_numbers(table, cause):
    with refused("'soil'", "covariates", cause):
        bgp.Model(SITES, table)


@pytest.mark.parametrize(
    ("sites", "cause"),
    [
        (None, "sites is None"),
        ([[0, 1], [2]], "differ in length"),
        (np.zeros((5, 3, 2)), "(5, 3, 2)"),
        ({"east": Y}, "sites is a dict"),
        (scipy.sparse.csr_array(SITES), ".toarray()"),
        (pl.LazyFrame({"east": Y}), ".collect()"),
        (xr.Dataset({"east": ("station", Y)}), ".to_dataframe()"),
        ("sites.csv", "'sites.csv'. Pass numbers; if this names a file"),
    ],
)
def test_sites_that_are_not_a_table(sites, cause):
    with refused(cause):
        bgp.Model(sites)


def mostly_numbers(text):
    return changed(Y.astype(str), GAPS, text)


@pytest.mark.parametrize(
    ("column", "advice"),
    [
        (mostly_numbers("<0.5"), "a limit, not a measurement"),
        (["<0.5"] * 28 + ["0.7", "0.9"], "a limit, not a measurement"),
        (mostly_numbers("1,5"), "decimal point"),
        ([f"{value:.2f}".replace(".", ",") for value in Y], "decimal point"),
        (mostly_numbers("n/a"), "a missing value"),
        (mostly_numbers(""), "a missing value"),
        (["#N/A"] * 28 + ["0.7", "0.9"], "a missing value"),
        (mostly_numbers("trace"), "plain numbers"),
        ([f"{value:.2f} m" for value in Y], "no units"),
        (Y.astype(str), "numbers stored as text"),
        (pd.date_range("2020", periods=30).astype(str), "dates stored as text"),
        (changed(Y, GAPS, np.timedelta64(3, "h")), "durations to days"),
        (changed(Y, GAPS, {}), "Replace each dict"),
        (["n/a", "clay", "sand"] * 10, "missing"),
    ],
)
def test_advice_fits_what_a_column_holds(column, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        bgp.Model(SITES, FRAME.assign(soil=column))
    assert "only as covariates" not in str(caught.value)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["clay", "sand", "peat"] * 10),
        pd.Series(["A1", "B2", "3"] * 10),
        pd.Series([1, 2, 3] * 10, dtype="category"),
        pl.Series(list("123") * 10, dtype=pl.Categorical),
        pl.Series(list("123") * 10, dtype=pl.Enum(list("123"))),
    ],
)
def test_categories_are_no_sites(column):
    with refused("Column 'soil' of sites", "only as covariates"):
        bgp.Model((pd if isinstance(column, pd.Series) else pl).DataFrame({"east": Y, "soil": column}))


def test_categories_are_found_among_the_numeric_columns_of_an_array():
    with refused("such as 'clay'", "only as covariates"):
        bgp.Model(FRAME.assign(soil=["clay", "sand"] * 15).to_numpy())


MESH = np.meshgrid(np.arange(6.0), np.arange(5.0))


@each(
    {
        "tuple": tuple(MESH),
        "list": list(MESH),
        "coordinates first": np.stack(MESH),
        "coordinates last": np.stack(MESH, axis=-1),
        "xarray": xr.DataArray(np.stack(MESH, axis=-1)),
        "sparse": np.meshgrid(np.arange(6.0), np.arange(5.0), sparse=True),
    }
)
def test_the_advice_for_a_meshgrid_flattens_it(case):
    calls = {"sites": bgp.Model, "new_sites": lambda grid: bgp.predict_at(MODEL, Y, PARAMS, grid, COVARIATES)}
    if getattr(case, "shape", (0,))[-1] == 2:  # which predict takes as a grid
        del calls["new_sites"]
    for name, call in calls.items():
        with pytest.raises(ValueError, match="flatten") as caught:
            call(case)
        assert "vmap" not in str(caught.value)
        code = str(caught.value).rpartition(": ")[2].removesuffix(".")
        assert_allclose(eval(code, {"np": np, name: case}), np.column_stack([axis.ravel() for axis in MESH]))


@pytest.mark.parametrize(
    ("y", "advice"),
    [
        (Y.reshape(5, 6), r"np.ravel\(y\)"),
        (Y.reshape(5, 3, 2), r"np.ravel\(y\)"),
        (np.ones((7, 6)), "each of the 30 sites"),
        (Y[None], "Transpose"),
        (np.stack([Y, Y]), "vmap"),
    ],
)
def test_only_a_batch_of_y_is_sent_to_vmap(y, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        bgp.fit(MODEL, y)
    assert ("vmap" in str(caught.value)) == (advice == "vmap")


def test_a_covariate_on_a_grid():
    with refused("np.ravel(covariates)"):
        bgp.Model(SITES, Y.reshape(5, 6))
    with refused("np.ravel(new_covariates)"):
        bgp.predict_at(bgp.Model(SITES, Y), Y, PARAMS._replace(coefficients=[0, 0]), NEW, np.ones((2, 3)))


def test_covariates_must_line_up():
    with refused("covariates has 29 rows and sites has 30"):
        bgp.Model(SITES, COVARIATES[1:])
    with refused("covariates has shape (2, 30)", "transpose"):
        bgp.Model(SITES, COVARIATES.T)
    with refused("indexes of covariates and sites disagree in rows 3, 17 "):
        bgp.Model(FRAME.east, FRAME.depth.set_axis(pd.Series(range(30), dtype="Int64").mask(GAPS)))
    with refused("indexes of y and sites disagree"):
        bgp.fit(bgp.Model(SITES, FRAME.depth), FRAME.zinc.sort_values())


@each(
    {
        "two axes": lambda: bgp.Model(SITES.T),
        "with covariates": lambda: bgp.Model(SITES.T, COVARIATES),
        "enough axes to pass for sites": lambda: bgp.fit(bgp.Model(FRAME.to_numpy().T), Y),
        "quadratic": lambda: bgp.Model(np.zeros((2, 3000)), trend="quadratic"),
    }
)
def test_transposed_sites(case):
    with refused("(d, n)", "transpose"):
        case()


def test_new_sites_are_checked(predict):
    with refused("new_sites has", "infinite", "rows 4 ", "columns 'north'"):
        predict(changed(NEW, (4, 1), np.inf), NEW)
    with refused("new_sites has shape (2, 6)", "transposed"):
        predict(NEW.T, NEW)
    with refused("new_sites has shape (6,)", "2 columns"):
        predict(NEW[:, 0], NEW)
    with refused("'x', 'north'", "built with 'east', 'north'"):
        predict(pl.DataFrame(NEW, ["x", "north"]), NEW)


def test_new_covariates_are_checked(predict):
    with refused("covariates (depth, slope)", "new_covariates"):
        predict(NEW)
    with refused("new_covariates has columns 'depth',", "'depth', 'slope'"):
        predict(NEW, FRAME[["depth"]][:6])
    with refused("new_covariates has", "infinite", "rows 2 "):
        predict(NEW, changed(NEW, (2, 0), -np.inf))
    with refused("new_covariates has 5 rows and new_sites has 6"):
        predict(NEW, NEW[1:])
    with refused("indexes of new_covariates and new_sites disagree"):
        predict(FRAME[["east", "north"]][:6], FRAME[["depth", "slope"]][1:7])


def test_a_study_refuses_missing_new_sites():
    with refused("new_sites has NaN", "rows 4 "):
        bgp.coverage.predictions(KEY, MODEL, PARAMS, 2, changed(NEW, (4, 1), np.nan), NEW)
    with refused("new_covariates has NaN", "rows 2 "):
        bgp.coverage.predictions(KEY, MODEL, PARAMS, 2, NEW, np.ma.masked_equal(NEW, NEW[2, 0]))


def test_covariates_that_the_model_lacks():
    with refused("the model has no covariates"):
        bgp.predict_at(bgp.Model(SITES), Y, PARAMS._replace(coefficients=0), NEW, NEW)


@pytest.mark.parametrize(
    ("trend", "per_axis", "regressors", "needed"),
    [("zero", False, 2, 5), ("constant", True, 3, 7), ("linear", False, 5, 8), ("quadratic", False, 8, 11)],
)
def test_too_few_sites(trend, per_axis, regressors, needed):
    model = bgp.Model(SITES[:needed], COVARIATES[:needed], trend=trend, per_axis=per_axis)
    assert len(model.coefficient_names) == regressors
    for count in (0, 1, needed - 1):
        with refused(f"Too few sites: {count}", f"{regressors} regressors", f"at least {needed}"):
            bgp.Model(SITES[:count], COVARIATES[:count], trend=trend, per_axis=per_axis)


def test_sites_at_one_place():
    with refused("All sites are at one place"):
        bgp.Model(np.tile([0.1, 5e6], (30, 1)))
    with refused("All sites are at one place"):
        bgp.Model(SITES * [360, 0] + [0, 90], geographic=True)
    with refused("'north'", "constant", "Drop"):
        bgp.Model(FRAME[["east", "north"]].assign(north=0.1), per_axis=True)


@each(NEED_A_POSTERIOR | {"coverage": lambda model, _: bgp.coverage.parameters(KEY, model, PARAMS, 2)})
def test_equal_distances(case):
    with refused("cannot identify a length", "Add sites"):
        case(bgp.Model(np.eye(30), COVARIATES), Y)


@pytest.mark.parametrize(
    ("covariates", "trend", "cause"),
    [
        (np.ones(30), "constant", "'covariate 0' is a combination of 'intercept'"),
        (np.full(30, 0.1), "constant", "'covariate 0' is a combination of 'intercept'"),
        (np.zeros(30), "zero", "'covariate 0' is zero"),
        (
            FRAME[["depth", "slope"]].assign(feet=FRAME.depth / 0.3048),
            "constant",
            "'feet' is a combination of 'depth'.",
        ),
        (pd.get_dummies(list("abc") * 10), "constant", "'c' is a combination of 'a', 'b'"),
        (FRAME.north + 5e6, "linear", "'north' is a combination of 'axis 1'."),
    ],
)
def test_collinear_regressors(covariates, trend, cause):
    with refused("collinear", cause, "Drop"):
        bgp.Model(SITES, covariates, trend=trend)


@each(NEED_A_POSTERIOR)
def test_y_that_the_regressors_fit_exactly(case):
    for y in (np.zeros(30), np.full(30, 0.1), COVARIATES @ [3, -2] + 1e6):
        with refused("y is constant, or the regressors ('intercept', 'depth', 'slope') fit it exactly"):
            case(MODEL, y)


def test_constant_y_without_an_intercept():
    for covariates, y in ((None, np.full(30, 0.1)), (COVARIATES, COVARIATES @ [3, -2] + 7)):
        with refused("y is constant", "but for a constant"):
            bgp.fit(bgp.Model(SITES, covariates, trend="zero"), y)


def test_a_column_of_ones_can_stand_in_for_the_intercept():
    model = bgp.Model(SITES, np.column_stack([np.ones(30), COVARIATES]), trend="zero")
    assert_allclose(bgp.log_posterior(model, Y, U), bgp.log_posterior(MODEL, Y, U), rtol=1e-10)


TWICE = np.r_[0:29, 4]


@each(NEED_A_POSTERIOR)
def test_a_row_entered_twice(case):
    with refused("improper", "rows (4, 29)", "Remove the duplicate rows"):
        case(bgp.Model(SITES[TWICE], COVARIATES[TWICE]), Y[TWICE])


def test_repeats_that_the_covariates_explain_need_a_contrast_to_spare():
    def fit(pairs):
        rows = np.r_[0 : 30 - pairs, 0:pairs]
        return bgp.fit(bgp.Model(SITES[rows], COVARIATES), Y[rows] + COVARIATES @ [0.3, -0.2])

    assert fit(2).info.converged
    with refused("improper", "(0, 27), (1, 28), (2, 29)"):
        fit(3)


def test_one_place_under_two_longitudes_is_a_repeat():
    sites = changed(SITES * 50, [4, 29], np.array([[-170.3, 10], [189.7, 10]]))
    with refused("improper", "rows (4, 29)"):
        bgp.fit(bgp.Model(sites, geographic=True), Y[TWICE])


def test_geographic_sites():
    beyond = changed(SITES, (GAPS, 1), np.array([90.5, -120]))
    with refused("sites has a latitude beyond ±90 in rows 3, 17", "(longitude, latitude)"):
        bgp.Model(beyond, geographic=True)
    with refused("new_sites has a latitude beyond ±90 in rows 3, 17"):
        bgp.predict_at(bgp.Model(SITES, COVARIATES, geographic=True), Y, PARAMS, beyond, COVARIATES)
    with refused("linear trend", "latitude as a covariate"):
        bgp.Model(SITES, geographic=True, trend="linear")
    with refused("(longitude, latitude)", "(30, 1)"):
        bgp.Model(Y, geographic=True)


def test_unknown_options_list_the_valid_ones(posterior):
    with refused("kernel 'rbf'", "'exponential', 'squared_exponential', 'matern32', 'matern52'", "function"):
        bgp.Model(SITES, kernel="rbf")
    with refused("trend None", "'zero', 'constant', 'linear', 'quadratic'"):
        bgp.Model(SITES, trend=None)
    with refused("method 'mcmc'", "'auto', 'spectral', 'sparse_grid'"):
        bgp.fit(MODEL, Y, method="mcmc")
    with refused("estimator 'ml'", "'bayes', 'maximum_likelihood'"):
        bgp.coverage.predictions(KEY, MODEL, PARAMS, 2, NEW, NEW, estimator="ml")
    with refused("per_axis must be True or False"):
        bgp.Model(SITES, per_axis="no")
    with refused("noise must be True"):
        bgp.predict(posterior, NEW, NEW, noise=0.1)


def test_functions_that_are_not_kernels():
    with refused("jax.numpy"):
        bgp.Model(SITES, kernel=lambda r: np.exp(-r))
    with refused("be 1 at r = 0"):
        bgp.Model(SITES, kernel=lambda r: 2 / (1 + r))


@pytest.mark.parametrize("value", [0, 1, -0.1, 95, np.nan, None, "0.9"])
def test_tol_and_level_out_of_range(value, posterior):
    if value is not None:  # which is the default
        with refused("tol must be a fraction strictly between 0 and 1", str(value)):
            bgp.fit(MODEL, Y, tol=value)
    for call in (
        posterior.length.interval,
        posterior.summary,
        lambda x: bgp.coverage.parameters(KEY, MODEL, PARAMS, 2, x),
    ):
        with refused("level must be a fraction strictly between 0 and 1", str(value)):
            call(value)


def test_probabilities_out_of_range(posterior):
    with refused("probability", "between 0 and 1", "-0.1, 97.5"):
        posterior.coefficients.quantile([-0.1, 0.5, 97.5])


def test_parameters_out_of_range():
    with refused("params.length must be positive"):
        bgp.simulate(KEY, MODEL, PARAMS._replace(length=-1))
    with refused("params.variance must be a finite number"):
        bgp.simulate(KEY, MODEL, PARAMS._replace(variance=np.inf))
    with refused("params.coefficients has shape (2,)", "(3,)"):
        bgp.log_density(MODEL, Y, PARAMS._replace(coefficients=[0, 0]))
    with refused("log noise_ratio", "(2,), not (3,)"):
        bgp.log_prior(MODEL, [0, 0, 0])


def test_too_many_sites_are_refused_before_anything_large_is_allocated():
    sites = np.linspace(0, 1, 20_001)
    tracemalloc.start()
    try:
        with refused("20,001 sites", "32 GB", "limit is 20,000", "max_sites=20001"):
            bgp.Model(sites)
        assert bgp.Model(sites, max_sites=20_001).sites.shape == (20_001, 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6


def test_too_many_sites_for_a_joint_draw(posterior):
    many = np.tile(NEW, (3334, 1))
    with refused("joint draw over 20,004 sites", "GB", "max_sites"):
        bgp.predict(posterior, many, many).sample(KEY, 1)


def test_invalid_data_under_jit_give_nan_and_do_not_converge(posterior):
    @jax.jit
    def fit(sites, covariates, y):
        result = bgp.fit(bgp.Model(sites, covariates), y)
        return result.info.converged, [getattr(result, name).cdf(0.5) for name in bgp.Params._fields]

    converged, cdfs = fit(SITES, COVARIATES, Y)
    assert converged
    assert_allclose(cdfs[0], posterior.length.cdf(0.5), atol=1e-4)
    invalid = {
        "NaN in y": (SITES, COVARIATES, changed(Y, 3, np.nan)),
        "infinite site": (changed(SITES, 3, np.inf), COVARIATES, Y),
        "NaN covariate": (SITES, changed(COVARIATES, 3, np.nan), Y),
        "constant y": (SITES, COVARIATES, np.full(30, 0.1)),
        "exact fit": (SITES, COVARIATES, COVARIATES @ [3, -2]),
        "collinear": (SITES, COVARIATES[:, :1] * [1, 3], Y),
        "one place": (np.full((30, 2), 0.1), COVARIATES, Y),
        "a row twice": (SITES[TWICE], COVARIATES[TWICE], Y[TWICE]),
    }
    results = {name: fit(*arguments) for name, arguments in invalid.items()}
    assert [name for name, (converged, _) in results.items() if converged] == []
    plausible = [name for name, (_, cdfs) in results.items() if not np.isnan(np.hstack(cdfs)).all()]
    assert not plausible, plausible


def test_a_missed_tol_warns_and_shows_in_the_summary(posterior):
    with pytest.warns(bgp.ConvergenceWarning, match="NOT CONVERGED.*larger tol") as caught:
        missed = bgp.fit(MODEL, Y, tol=1e-13)
    assert caught[0].filename == __file__
    assert not missed.info.converged
    assert missed.info.error > 1e-13
    assert str(caught[0].message) in missed.summary()
    assert "NOT CONVERGED" in missed.summary()._repr_html_()
    assert "NOT CONVERGED" not in posterior.summary()
    assert not bgp.predict(missed, NEW, NEW).info.converged
