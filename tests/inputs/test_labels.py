"""A label is followed or refused, and never ignored."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayesgp as bgp
from bayesgp import inputs

RNG = np.random.default_rng(3)
SITES, NEW = RNG.uniform(size=(30, 2)) * [12, 6] + [5, 58], RNG.uniform(size=(6, 2)) * [12, 6] + [5, 58]
COVARIATES, NEW_COVARIATES = RNG.normal(size=(30, 2)), RNG.normal(size=(6, 2))
Y = np.sin(SITES[:, 0] / 3) + 0.2 * RNG.normal(size=30)
PARAMS = bgp.Params(50.0, 0.1, 1.0, np.array([0.5, 1.0, -2.0]))
STATIONS = np.array([f"s{k}" for k in range(30)])
SHUFFLE = RNG.permutation(30)


def mean(model, new_sites=NEW, new_covariates=NEW_COVARIATES, y=Y, params=PARAMS):
    return bgp.predict_at(model, y, params, new_sites, new_covariates).mean()


def globe(sites=SITES):
    return bgp.Model(sites, COVARIATES, geographic=True)


def frame(values, names):
    return pd.DataFrame(values, columns=list(names))


def labelled(values, names=None, rows=None, name=None):
    coords = {"axis": None if names is None else list(names), "station": rows}
    given = {dimension: labels for dimension, labels in coords.items() if labels is not None}
    return xr.DataArray(values, dims=["station", "axis"][: values.ndim], coords=given, name=name)


TABLES = {"pandas": frame, "polars": lambda values, names: pl.DataFrame(values, list(names)), "xarray": labelled}

LATITUDE_FIRST = [
    ("lat", "lon"),
    ("Latitude", "Longitude"),
    ("LAT", "LONG"),
    ("lat", "lng"),
    ("lat_deg", "lon_deg"),
    ("Lat (°N)", "Lon (°E)"),
    ("decimalLatitude", "decimalLongitude"),
    ("GPSLat", "GPSLon"),
    ("XLAT", "XLONG"),
    ("lat2", "lon2"),
    ("lat_x", "lon_x"),
    ("y", "x"),
    ("POINT_Y", "POINT_X"),
    ("northing", "easting"),
    ("lat", "other"),
    ("other", "lon"),
    ("other", "x"),
]


@pytest.mark.parametrize("names", LATITUDE_FIRST, ids="/".join)
def test_latitude_named_first(names):
    with pytest.raises(ValueError, match="latitude first") as caught:
        globe(frame(SITES[:, ::-1], names))
    assert str(list(names[::-1])) in str(caught.value)
    expected = mean(globe())
    assert_array_equal(mean(globe(frame(SITES, names[::-1]))), expected)
    assert_array_equal(mean(globe(), frame(NEW[:, ::-1], names)), expected)
    assert_array_equal(mean(globe(), frame(NEW, names[::-1])), expected)


@pytest.mark.parametrize(
    "names", [("plate", "along"), ("flat", "colony"), ("x1", "x2"), ("y_0", "y_1"), ("lat_lon_0", "lat_lon_1")]
)
def test_names_that_say_nothing_keep_their_order(names):
    assert_array_equal(globe(frame(SITES, names)).sites, SITES)
    assert_array_equal(mean(globe(), frame(NEW, names)), mean(globe()))


@pytest.mark.parametrize("names", [("lat", "Latitude"), ("lon", "lng")])
def test_names_that_contradict(names):
    with pytest.raises(ValueError, match="sites has columns .* both name a"):
        globe(frame(SITES, names))
    with pytest.raises(ValueError, match="new_sites has columns .* both name a"):
        mean(globe(), frame(NEW, names))


def test_names_on_a_plane_say_nothing():
    assert_array_equal(bgp.Model(frame(SITES, ["lat", "lon"])).sites, SITES)


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_latitude_first_in_every_library(table):
    with pytest.raises(ValueError, match="latitude first"):
        globe(table(SITES[:, ::-1], ["lat", "lon"]))
    for model in (globe(), globe(table(SITES, ["lon", "lat"]))):
        assert_array_equal(mean(model, table(NEW[:, ::-1], ["lat", "lon"])), mean(globe()))


@pytest.mark.parametrize(
    "row", [frame(NEW[:, ::-1], ["lat", "lon"]).iloc[0], labelled(NEW[:, ::-1], ["lat", "lon"], name="place")[0]]
)
def test_one_row_with_latitude_first(row):
    for model in (globe(), globe(frame(SITES, ["lon", "lat"]))):
        assert_array_equal(mean(model, row, NEW_COVARIATES[0]), mean(globe(), NEW[0], NEW_COVARIATES[0]))


def test_traced_sites_follow_their_names():
    found = jax.jit(lambda new: mean(globe(), inputs.Columns(new, ("lat", "lon"), None)))(NEW[:, ::-1])
    assert_allclose(found, mean(globe()), rtol=1e-9)


def test_a_stored_model_with_latitude_first_does_not_predict():
    expected = inputs.Expected(inputs.Labels(inputs.Schema(("lat", "lon"))), SITES, SITES[:, :0], geographic=True)
    with pytest.raises(ValueError, match="latitude first"):
        inputs.read_new_rows(NEW, None, expected, allow_missing=True)


ROWS = {
    "xarray": lambda values, rows: labelled(values, rows=rows),
    "pandas": lambda values, rows: pd.DataFrame(values, index=rows),
}


@pytest.mark.parametrize("first", ROWS.values(), ids=ROWS)
@pytest.mark.parametrize("second", ROWS.values(), ids=ROWS)
def test_row_labels_must_agree(first, second):
    model = bgp.Model(first(SITES, STATIONS), second(COVARIATES, STATIONS))
    new = first(NEW, STATIONS[:6])
    found = mean(model, new, second(NEW_COVARIATES, STATIONS[:6]), second(Y, STATIONS))
    assert_array_equal(found, mean(bgp.Model(SITES, COVARIATES)))
    with pytest.raises(ValueError, match="of y and sites disagree.*another order"):
        mean(model, y=second(Y[SHUFFLE], STATIONS[SHUFFLE]))
    with pytest.raises(ValueError, match="of y and sites disagree.*another order"):
        mean(bgp.Model(SITES, first(COVARIATES, STATIONS)), y=second(Y[SHUFFLE], STATIONS[SHUFFLE]))
    with pytest.raises(ValueError, match="of y and sites disagree.*different labels.*order"):
        mean(model, y=second(Y, np.arange(30)))
    with pytest.raises(ValueError, match="of covariates and sites disagree.*another order"):
        bgp.Model(first(SITES, STATIONS), second(COVARIATES[SHUFFLE], STATIONS[SHUFFLE]))
    with pytest.raises(ValueError, match="of new_covariates and new_sites disagree.*another order"):
        mean(model, new, second(NEW_COVARIATES[::-1], STATIONS[5::-1]))


def test_a_dimension_with_no_coordinate_is_paired_by_position():
    model = bgp.Model(labelled(SITES, rows=STATIONS), labelled(COVARIATES))
    assert_array_equal(mean(model, y=labelled(Y)), mean(bgp.Model(SITES, COVARIATES)))


def test_grids_stacked_in_two_orders():
    grid = xr.DataArray(Y.reshape(5, 6), coords={"row": list("abcde"), "column": np.arange(6)})
    y = grid.stack(station=["row", "column"])
    model = bgp.Model(xr.DataArray(SITES, dims=["station", "axis"], coords=y.coords), COVARIATES)
    assert_array_equal(mean(model, y=y), mean(bgp.Model(SITES, COVARIATES)))
    with pytest.raises(ValueError, match="order"):
        mean(model, y=grid.stack(station=["column", "row"]))


def test_the_column_labels_of_xarray_are_names():
    model = bgp.Model(labelled(SITES, "uv"), labelled(COVARIATES, ["depth", "slope"]))
    assert model.coefficient_names == ("intercept", "depth", "slope")
    found = mean(model, labelled(NEW[:, ::-1], "vu"), frame(NEW_COVARIATES[:, ::-1], ["slope", "depth"]))
    assert_array_equal(found, mean(model))
    with pytest.raises(ValueError, match="'u', 'w', but the model was built with 'u', 'v'"):
        mean(model, labelled(NEW, "uw"))


def test_integers_as_column_names():
    model = bgp.Model(frame(SITES, [1, 0]), COVARIATES)
    new = frame(NEW[:, ::-1], [0, 1])
    assert_array_equal(mean(model, new), mean(model))
    assert_array_equal(mean(model, new.iloc[0], NEW_COVARIATES[0]), mean(model, NEW[0], NEW_COVARIATES[0]))


def test_transposed_dimensions():
    with pytest.raises(ValueError, match="transpose"):
        bgp.Model(labelled(SITES, "uv", STATIONS).T)
    with pytest.raises(ValueError, match="transpose"):
        mean(bgp.Model(labelled(SITES, "uv"), COVARIATES), labelled(NEW, "uv", STATIONS[:6]).T)


@pytest.mark.parametrize(
    ("sites", "square"),
    [
        (frame(SITES, "uv"), labelled(NEW[:2], "uv").rename(axis="which")),
        (frame(SITES, "uv"), frame(NEW[:2], "uv")),
        (SITES, labelled(NEW[:2], ["lon", "lat"]).rename(axis="which")),
        (SITES, labelled(NEW[:2])),
    ],
)
def test_a_square_table_is_transposed_if_its_labels_say_so(sites, square):
    model = globe(sites)
    assert_array_equal(mean(model, square, NEW_COVARIATES[:2]), mean(model, NEW[:2], NEW_COVARIATES[:2]))
    with pytest.raises(ValueError, match="new_sites show that it is transposed"):
        mean(model, square.T, NEW_COVARIATES[:2])


def test_the_name_of_an_array_names_one_column_only():
    wide = bgp.Model(labelled(SITES, name="xy"), labelled(COVARIATES, name="soil"), trend="linear")
    assert wide.coefficient_names == ("intercept", "axis 0", "axis 1", "covariate 0", "covariate 1")
    for depth in (Y, Y[:, None]):
        assert bgp.Model(SITES, labelled(depth, name="depth")).coefficient_names == ("intercept", "depth")
    model = bgp.Model(frame(SITES, "uv"), COVARIATES)
    assert_array_equal(mean(model, labelled(NEW, name="xy")), mean(model))


def test_labelled_parameters_are_matched_by_name():
    model = bgp.Model(frame(SITES, "uv"), frame(COVARIATES, ["depth", "slope"]), per_axis=True)
    named = PARAMS._replace(
        length=pd.Series({"v": 3.0, "u": 7.0}), coefficients=pd.Series({"slope": -2, "intercept": 0.5, "depth": 1})
    )
    assert_array_equal(mean(model, params=named), mean(model, params=PARAMS._replace(length=[7.0, 3.0])))


def means_of_groups(known, asked):
    """Predict in three groups, whose labels in the model are `known`."""
    sites = frame(SITES, "uv").assign(group=known.take(np.arange(30) % 3))
    model = bgp.Model(sites, kernel=bgp.Kernel("matern32", ("u", "v")) * bgp.Kernel("same", "group"))
    return mean(model, frame(NEW[:3], "uv").assign(group=asked), None, params=bgp.Params(5.0, 0.1, 1.0, 0.0))


FRACTIONS, DAYS = np.array([0.1, 0.5, 2.3]), pd.date_range("2021-03-01", periods=3)


@pytest.mark.parametrize(
    ("labels", "new"),
    [
        (FRACTIONS, 1.5),
        (FRACTIONS.astype("float32"), 0.2),
        (2**60 + np.arange(3), 2**60 + 5),
        (np.array([*"abc"]), "z"),
    ],
)
def test_labels_of_any_type_give_the_same_groups(labels, new):
    asked = np.array([labels[2], new, labels[0]], labels.dtype)
    assert_allclose(means_of_groups(labels, asked), means_of_groups(np.arange(3), [2, 7, 0]))


@pytest.mark.parametrize(
    ("known", "asked"),
    [
        (FRACTIONS, FRACTIONS.astype("float32")),
        (FRACTIONS.astype("float32"), FRACTIONS),
        (pd.Categorical(FRACTIONS.astype("float32")), FRACTIONS),
        (pd.Categorical(DAYS), DAYS.strftime("%d/%m/%Y")),
        (pd.Categorical(DAYS.strftime("%d/%m/%Y")), DAYS.astype(str)),
    ],
)
def test_known_groups_in_another_spelling_are_not_new(known, asked):
    with pytest.raises(ValueError, match="'group' of new_sites holds .* groups are written as"):
        means_of_groups(known, asked)
