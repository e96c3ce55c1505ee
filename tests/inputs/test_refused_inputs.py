"""Input that has no answer gets an error that names the cause, the place and the way out."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose
from refusals import (
    COVARIATES,
    FRAME,
    GAPS,
    KEY,
    MODEL,
    NEED_A_POSTERIOR,
    NEW,
    PARAMS,
    SITES,
    Y,
    changed,
    each,
    refused,
)

import bayesgp as bgp

TAKE_Y = NEED_A_POSTERIOR | {
    "log_density": lambda model, y: bgp.log_density(model, y, PARAMS),
    "predict_at": lambda model, y: bgp.predict_at(model, y, PARAMS, NEW, NEW),
}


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
        ({"east": Y}, "sites is a dict. Convert it with pandas.DataFrame"),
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
        *((mostly_numbers(text), "below=") for text in ("ND<10", "ND", "b.d.l.", "<LOD", "0.5 U", "not detected")),
        (["n/a", "ND < 10"] * 14 + ["12", "17"], "below="),
        (mostly_numbers("1,5"), "decimal point"),
        ([f"{value:.2f}".replace(".", ",") for value in Y], "decimal point"),
        (mostly_numbers("n/a"), "a missing value"),
        (mostly_numbers(""), "a missing value"),
        (["#N/A"] * 28 + ["0.7", "0.9"], "a missing value"),
        (mostly_numbers("trace"), "plain numbers"),
        ([f"{value:.2f} m" for value in Y], "no units"),
        (Y.astype(str), "numbers stored as text"),
        (pd.date_range("2020", periods=30).astype(str), "dates stored as text"),
        *(
            (pd.date_range("2020", periods=3, freq="40D").repeat(10).strftime(form), "dates stored as text")
            for form in ("%d.%m.%Y", "%Y.%m.%d %H:%M", "%b %d, %Y", "%A, %d %B %Y", "%d%b%y", "%B %Y", "%Y-%m", "%b-%y")
        ),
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
        pd.Series(["ND", "SD", "MN"] * 10),
        pd.Series(["May", "March 2", "Marsh 2020"] * 10),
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
