"""Points, grids, categories and dates give the answers of the same data as plain arrays."""

import datetime
import itertools
import pickle
import subprocess
import sys

import geopandas as gpd
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayesgp as bgp
from bayesgp.results import predictive as prediction_module
from bayesgp.sklearn import BayesianGPRegressor

DUTCH = "EPSG:28992"
RNG = np.random.default_rng(5)
CORNER = np.array([180_000.0, 331_000.0])
SITES, NEW = CORNER + 1000 * RNG.random((30, 2)), CORNER + 1000 * RNG.random((6, 2))
DEPTH, NEW_DEPTH = RNG.random(30), RNG.random(6)
Y = np.sin(SITES[:, 0] / 200) + DEPTH + 0.2 * RNG.normal(size=30)
PARAMS = bgp.Params(300.0, 0.1, 1.0, [0.2, 1.0])
RESULTS = ["mean", "std", "median", "lower", "upper"]

# A square grid, so that only labels can tell its axes apart.
EAST, NORTH = CORNER[0] + 200 * np.arange(5), CORNER[1] + 900 - 200 * np.arange(5)
CELLS = np.stack(np.meshgrid(EAST, NORTH), axis=-1)
FIELD = RNG.random((5, 5))
HOLES = np.isin(np.arange(25), [1, 13, 14]).reshape(5, 5)


def points(sites, crs=DUTCH, **options):
    return gpd.GeoSeries(gpd.points_from_xy(*sites.T), crs=crs, **options)


def raster(crs=DUTCH, values=FIELD):
    dataset = xr.Dataset({"depth": (("y", "x"), values)}, {"x": EAST, "y": NORTH})
    return dataset if crs is None else dataset.rio.write_crs(crs)


def moved(sites, source, target):
    return np.column_stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*sites.T))


def at(model, *new, params=PARAMS):
    return bgp.predict_at(model, Y, params, *new).mean()


def five(prediction, level=0.95):
    return np.array([prediction.mean(), prediction.std(), prediction.median(), *prediction.interval(level)])


PLAIN = bgp.Model(SITES, DEPTH)
NAMED = bgp.Model(pd.DataFrame(SITES, columns=["x", "y"]), pd.Series(DEPTH, name="depth"))
MAPPED = bgp.Model(points(SITES), pd.Series(DEPTH, name="depth"))


@pytest.fixture(scope="module")
def plain():
    return bgp.fit(PLAIN, Y)


@pytest.fixture(scope="module")
def mapped():
    return bgp.fit(MAPPED, Y)


@pytest.fixture(scope="module")
def on_cells(plain):
    """The five results, shape (5, y, x), with NaN in the holes."""
    return np.where(HOLES, np.nan, five(bgp.predict(plain, CELLS.reshape(-1, 2), FIELD.ravel())).reshape(5, 5, 5))


# Points


def test_points_are_sites(plain, mapped):
    assert_array_equal(mapped.length.interval(), plain.length.interval())
    assert "length (metre)" in mapped.summary()
    frame = gpd.GeoDataFrame({"note": "a", "depth": NEW_DEPTH}, geometry=points(NEW))
    for new in ((frame,), (frame, frame[["depth"]]), (frame.geometry, NEW_DEPTH), (NEW, NEW_DEPTH)):
        assert_array_equal(bgp.predict(mapped, *new).mean(), bgp.predict(plain, NEW, NEW_DEPTH).mean())
    assert_array_equal(bgp.Model(frame.rename_geometry("place")).sites, NEW)


@pytest.mark.parametrize("crs", ["EPSG:4326", "OGC:CRS84", "EPSG:3035", "EPSG:4807"])  # two list north first
def test_points_in_another_crs_are_reprojected(crs):
    new = points(NEW).to_crs(crs)
    assert_allclose(at(MAPPED, new, NEW_DEPTH), at(PLAIN, NEW, NEW_DEPTH), atol=1e-4)
    frame = bgp.predict_at(MAPPED, Y, PARAMS, new, NEW_DEPTH).to_frame()
    assert frame.crs == new.crs
    assert frame.geometry.equals(new)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:4807"])  # the second is in grads from Paris
def test_a_geographic_crs_means_geographic(crs):
    sites, new = SITES / 100 - [1798, 3265], NEW / 100 - [1798, 3265]
    model, globe = bgp.Model(points(sites, 4326).to_crs(crs), DEPTH), bgp.Model(sites, DEPTH, geographic=True)
    assert model.geographic
    assert_allclose(model.sites, sites, atol=1e-6)
    for one in (model, globe):
        assert_allclose(at(one, points(new, 4326).to_crs(3857), NEW_DEPTH), at(globe, new, NEW_DEPTH), atol=1e-6)


def test_lengths_in_feet():
    posterior = bgp.fit(bgp.Model(points(SITES, "EPSG:2263"), DEPTH), Y)
    assert "length (US survey foot)" in posterior.summary()
    assert bgp.plot.marginal(posterior, "length").get_xlabel() == "length (US survey foot)"
    plt.close("all")
    in_metres = points(NEW * 1200 / 3937, "EPSG:32118")  # the same projection
    assert_allclose(at(posterior.model, in_metres, NEW_DEPTH), at(PLAIN, NEW, NEW_DEPTH), atol=1e-5)


def test_points_follow_columns_named_north_first():
    model = bgp.Model(pd.DataFrame(SITES[:, ::-1], columns=["north", "east"]), DEPTH)
    assert_allclose(at(model, points(NEW, None), NEW_DEPTH), at(PLAIN, NEW, NEW_DEPTH), rtol=1e-9)


def with_geometry(sites, geometry):
    series = points(sites)
    series.iloc[2] = geometry
    return series


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: at(MAPPED, points(NEW, None), NEW_DEPTH), "new_sites has no CRS.*set_crs"),
        (lambda: at(MAPPED, raster(None)), "new_sites has no CRS.*write_crs"),
        (lambda: at(PLAIN, points(NEW), NEW_DEPTH), "the model's sites have no CRS"),
        (lambda: at(NAMED, raster()), "the model's sites have no CRS"),
        (lambda: at(MAPPED, points(NEW, 4326), NEW_DEPTH), "really are in that CRS"),
        (lambda: bgp.Model(with_geometry(SITES, shapely.Point())), "empty geometry in rows 2 "),
        (lambda: at(MAPPED, with_geometry(NEW, shapely.Point()), NEW_DEPTH), "empty geometry in rows 2 "),
        (lambda: bgp.Model(with_geometry(SITES, shapely.box(0, 0, 1, 1))), "Polygon in rows 2 "),
        (lambda: bgp.Model(with_geometry(SITES, None)), "missing.* in rows 2 "),
        (lambda: bgp.Model(points(np.column_stack([SITES, DEPTH]))), "differ in z"),
        (lambda: bgp.Model(list(points(SITES))), "in a GeoSeries"),
        (lambda: bgp.Model(points(SITES), geographic=True), "projected CRS"),
        (lambda: bgp.Model(points(SITES / 1e4, "ESRI:104971")), "not of the Earth"),
        (lambda: bgp.Model(points(SITES, index=range(1, 31)), pd.Series(DEPTH)), "indexes of covariates and sites"),
        (lambda: at(MAPPED, gpd.GeoDataFrame(geometry=points(NEW))), r"covariates \(depth\)"),
        (lambda: at(MAPPED, raster().rename(depth="height")), "lacks the model's covariates 'depth'"),
        (lambda: at(NAMED, raster(None).drop_vars("x")), "needs 'x', 'y' among them"),
        (lambda: at(MAPPED, raster().drop_vars("depth"), FIELD), "needs named dimensions"),
        (lambda: at(MAPPED, raster().drop_vars("depth"), raster().depth[::-1]), "are not those of new_sites"),
        (lambda: at(MAPPED, raster().drop_vars("depth"), raster(3035).depth), "new_covariates has the CRS"),
        (lambda: at(PLAIN, CELLS[:4], FIELD[:4].T), r"need \(4, 5, 1\)"),
        (lambda: bgp.Model(SITES, np.where(DEPTH > 0.9, np.nan, DEPTH)), "covariates has NaN"),
        (lambda: bgp.grid(MAPPED, -1), "positive"),
        (lambda: bgp.grid(MAPPED, 1e-4), "units of the sites"),
        (lambda: bgp.predict_at(PLAIN, Y, PARAMS, NEW, NEW_DEPTH).to_frame(95), "level must be"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


# Grids

HOLED = raster(values=np.where(HOLES, np.nan, FIELD))
GRIDS = {
    "as a raster": HOLED,
    "x first": HOLED.transpose("x", "y"),
    "reversed": HOLED.isel(x=slice(None, None, -1), y=slice(None, None, -1)),
    "other names": HOLED.rename(x="easting", y="northing"),
    "one band": HOLED.expand_dims(band=[1]),
    "other variables": HOLED.assign(rain=("month", np.arange(12))),
    "a fill value": HOLED.assign(depth=HOLED.depth.fillna(-9999).assign_attrs(_FillValue=-9999.0)),
    "a DataArray": HOLED.depth,
    "as NetCDF opens": HOLED.rename(spatial_ref="projection").reset_coords("projection"),
}


@pytest.mark.parametrize("form", GRIDS)
def test_a_grid_in_any_order(form, mapped, on_cells):
    grid = GRIDS[form]
    prediction, depth = bgp.predict(mapped, grid), grid if form == "a DataArray" else grid.depth
    found = prediction.to_xarray()
    assert list(found) == RESULTS
    assert (found["mean"].dims, prediction.shape) == (depth.dims, depth.shape)
    assert found.rio.crs == found["std"].rio.crs == DUTCH
    assert_allclose(found.to_dataarray(), five(prediction), rtol=1e-9)
    usual = found.rename(easting="x", northing="y") if form == "other names" else found
    assert_allclose(usual.squeeze().sel(x=EAST, y=NORTH).to_dataarray().transpose(..., "y", "x"), on_cells, rtol=1e-9)


def test_covariates_beside_a_grid(mapped, on_cells):
    for depth in (HOLED, HOLED.depth, HOLED.depth.rename("band_data")):
        assert_allclose(bgp.predict(mapped, HOLED.drop_vars("depth"), depth).mean(), on_cells[0], rtol=1e-9)


def test_a_grid_in_another_crs():
    lon, lat = np.linspace(5.74, 5.75, 5), np.linspace(50.975, 50.97, 5)
    grid = xr.Dataset({"depth": (("lat", "lon"), FIELD)}, {"lon": lon, "lat": lat})
    cells = np.stack(np.meshgrid(lon, lat), axis=-1)
    prediction = bgp.predict_at(MAPPED, Y, PARAMS, grid.rio.write_crs(4326))
    assert_allclose(prediction.mean().ravel(), at(PLAIN, moved(cells.reshape(-1, 2), 4326, DUTCH), FIELD.ravel()))
    assert prediction.to_xarray().rio.crs == "EPSG:4326"
    assert_allclose(prediction.to_xarray()["mean"].rio.bounds(), (5.73875, 50.969375, 5.75125, 50.975625))
    globe = bgp.Model(moved(SITES, DUTCH, 4326), DEPTH, geographic=True)
    assert_array_equal(at(globe, grid), at(globe, cells, FIELD))


def test_arrays_of_any_shape(plain, on_cells):
    holed_sites = np.where(HOLES[..., None], [np.nan, 0], CELLS)
    for new in (
        (holed_sites, FIELD),
        (CELLS, np.ma.array(FIELD, mask=HOLES)),
        (holed_sites.tolist(), FIELD[..., None]),
    ):
        prediction = bgp.predict(plain, *new)
        assert_allclose(five(prediction), on_cells, rtol=1e-9)
    assert_allclose(prediction.cdf(on_cells[3]), np.where(HOLES, np.nan, 0.025), atol=1e-9)
    assert prediction.quantile([0.1, 0.9]).shape == prediction.pdf(np.zeros((2, 1, 1))).shape == (2, 5, 5)
    assert_allclose(prediction.to_frame().loc[(3, 2)], on_cells[:, 3, 2], rtol=1e-9)
    assert_allclose(prediction.to_xarray().to_dataarray(), on_cells, rtol=1e-9)


def test_a_table_whose_dimensions_sound_like_axes():
    table = xr.DataArray(NEW, {"n": np.arange(6), "x": [0, 1]})
    assert_array_equal(at(PLAIN, table, NEW_DEPTH), at(PLAIN, NEW, NEW_DEPTH))


def test_a_stack_follows_its_labels():
    stack = xr.DataArray(CELLS[..., ::-1], {"row": list("abcde"), "axis": ["y", "x"]}, ["row", "column", "axis"])
    depth = xr.DataArray(FIELD.T, dims=["column", "row"])
    prediction = bgp.predict_at(NAMED, Y, PARAMS, stack.transpose("axis", ...), depth)
    assert_allclose(prediction.to_xarray()["mean"].sel(row="b"), at(PLAIN, CELLS[1], FIELD[1]), rtol=1e-9)


@pytest.mark.parametrize("depth", [[np.nan] * 6, [0, 1, None, 0, 1, 0]])
def test_missing_rows_of_a_table(depth, plain):
    missing = np.isnan(np.array(depth, float))
    prediction = bgp.predict(plain, NEW, depth)
    wanted = np.where(missing, np.nan, five(bgp.predict(plain, NEW, np.nan_to_num(np.array(depth, float)))))
    assert_allclose(five(prediction), wanted, rtol=1e-9)
    assert_allclose(prediction.to_frame().T, wanted, rtol=1e-9)
    assert_array_equal(np.isnan(prediction.covariance()), missing[:, None] | missing)
    assert_array_equal(np.isnan(prediction.sample(jax.random.key(0), 2)), [missing, missing])


def test_a_large_map_is_worked_through_once_and_holes_cost_nothing(mapped, on_cells, monkeypatch):
    kriged, predictive = [], prediction_module.mixture_at
    monkeypatch.setattr(prediction_module, "_chunk_size", lambda *_: 8)
    monkeypatch.setattr(prediction_module, "mixture_at", lambda *a: kriged.append(len(a[1].sites)) or predictive(*a))
    assert_allclose(bgp.predict(mapped, HOLED).to_xarray().to_dataarray(), on_cells, rtol=1e-9)
    assert kriged == [8, 8, 6]


def test_a_compiled_function_keeps_each_prediction_s_labels():
    same = jax.jit(lambda prediction: prediction)
    for index in (list("abcdef"), list("uvwxyz")):
        prediction = bgp.predict_at(MAPPED, Y, PARAMS, points(NEW, index=index), NEW_DEPTH)
        assert list(same(prediction).to_frame().index) == index


@pytest.mark.slow
def test_a_grid_with_holes_under_vmap():
    batch = jax.vmap(lambda y: bgp.predict_at(MAPPED, y, PARAMS, HOLED))(np.stack([Y, Y]))
    assert_allclose(batch.mean(), [at(MAPPED, HOLED)] * 2, rtol=1e-9)


def test_grid_covers_the_sites():
    grid = bgp.grid(MAPPED, 50)
    assert (grid.rio.crs, grid.rio.resolution()) == (DUTCH, pytest.approx((50, -50)))
    margins = np.abs(np.reshape(grid.rio.bounds(), (2, 2)) - [SITES.min(axis=0), SITES.max(axis=0)])
    assert np.all((margins >= 25) & (margins < 50))
    for model in (bgp.Model(SITES), bgp.Model(points(SITES)), bgp.Model(pd.DataFrame(SITES, columns=["u", "v"]))):
        grid, params = bgp.grid(model), PARAMS._replace(coefficients=0.2)
        cells = np.stack(np.meshgrid(*(grid[name] for name in grid.dims)), axis=-1)
        assert max(cells.shape) == 100
        assert_array_equal(at(model, grid, params=params), at(bgp.Model(SITES), cells, params=params))


def test_grid_crosses_the_date_line_and_stops_at_the_pole():
    sites = np.column_stack([(10 * DEPTH + 355) % 360 - 180, np.linspace(80, 90, 30)])
    grid = bgp.grid(bgp.Model(sites, geographic=True), 3)
    assert 170 < grid.x.min() < 180 < grid.x.max() < 190
    assert grid.y.max() <= 90


def test_columns_of_longitude_and_latitude_reach_a_geotiff(tmp_path):
    model = bgp.Model(pd.DataFrame(moved(SITES, DUTCH, 4326), columns=["lon", "lat"]), geographic=True)
    grid = bgp.grid(model, 0.002)
    bgp.predict(bgp.fit(model, Y), grid).to_xarray()["mean"].rio.to_raster(tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as raster:
        assert raster.rio.crs.to_epsg() == 4326
        assert_allclose(raster.x, grid.lon)
        assert_allclose(raster.y, grid.lat)


def test_the_cells_within_a_polygon_are_a_mask():
    model = bgp.Model(points(SITES))
    prediction = bgp.predict(bgp.fit(model, Y), grid := bgp.grid(model, 100))
    polygon = points(SITES).geometry.union_all().envelope.buffer(-200)
    west, south, east, north = polygon.bounds
    inside = (grid.x > west) & (grid.x < east) & (grid.y > south) & (grid.y < north)
    assert_allclose(prediction.average(prediction.to_frame().within(polygon)).mean(), prediction.average(inside).mean())


def test_maps_use_the_grid(mapped, on_cells):
    posterior = bgp.fit(bgp.Model(points(SITES)), Y)
    ax = bgp.plot.mean_map(posterior)
    assert_allclose(ax.collections[0].get_array()[::-1], bgp.predict(posterior, bgp.grid(posterior.model)).mean())
    assert ax.get_xlabel() == "x (metre)"
    assert_allclose(bgp.plot.mean_map(mapped, HOLED).collections[0].get_array()[::-1].filled(np.nan), on_cells[0])
    with pytest.raises(ValueError, match=r"covariates \(depth\)"):
        bgp.plot.width_map(mapped)
    plt.close("all")


# Results


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("fedcba"), name="well"),
        pd.Index([3, 3, 1, 1, 0, 0]),
        pd.MultiIndex.from_product([[0, 1], list("abc")]),
    ],
)
def test_results_keep_the_index(index, plain, mapped):
    wanted = five(bgp.predict(plain, NEW, NEW_DEPTH), 0.8)
    for new in (pd.DataFrame(NEW, index), points(NEW).set_axis(index)):
        prediction = bgp.predict(mapped, new, NEW_DEPTH)
        frame, dataset = prediction.to_frame(0.8), prediction.to_xarray(level=0.8)
        assert frame.index.equals(index)
        assert dataset["mean"].to_series().index.equals(index)
        assert_allclose(frame[RESULTS].T, wanted, rtol=1e-9)
        assert_allclose(dataset.to_dataarray(), wanted, rtol=1e-9)
    assert frame.geometry.equals(new)
    assert dataset.rio.crs == DUTCH
    assert_array_equal(dataset.y, NEW[:, 1])


def test_a_grid_as_a_frame(mapped, on_cells):
    frame = bgp.predict(mapped, HOLED.transpose("x", "y")).to_frame()
    row = frame.loc[(EAST[1], NORTH[3])]
    assert (frame.crs, row.geometry) == (DUTCH, shapely.Point(EAST[1], NORTH[3]))
    assert_allclose(row[RESULTS].astype(float), on_cells[:, 3, 1], rtol=1e-9)


@pytest.mark.parametrize("masked", [True, False])
def test_from_a_geopackage_and_a_geotiff_to_a_geotiff(masked, tmp_path, on_cells):
    gpd.GeoDataFrame({"depth": DEPTH, "zinc": Y}, geometry=points(SITES)).to_file(tmp_path / "samples.gpkg")
    place = rasterio.Affine(200, 0, EAST[0] - 100, 0, -200, NORTH[0] + 100)
    profile = {"width": 5, "height": 5, "count": 1, "dtype": "float64", "crs": DUTCH, "transform": place}
    with rasterio.open(tmp_path / "depth.tif", "w", nodata=-9999, **profile) as file:
        file.write(np.where(HOLES, -9999, FIELD), 1)

    samples = gpd.read_file(tmp_path / "samples.gpkg")
    depth = rioxarray.open_rasterio(tmp_path / "depth.tif", masked=masked).squeeze("band", drop=True)
    posterior = bgp.fit(bgp.Model(samples, samples[["depth"]]), samples.zinc)
    bgp.predict(posterior, depth.to_dataset(name="depth")).to_xarray().rio.to_raster(tmp_path / "map.tif")

    with rasterio.open(tmp_path / "map.tif") as file:
        assert (file.crs, file.transform, list(file.descriptions)) == (DUTCH, place, RESULTS)
        assert np.isnan(file.nodata)
        cell, hole = file.sample([(EAST[1] + 60, NORTH[3] - 60), (EAST[1], NORTH[0])])
    assert_allclose(cell, on_cells[:, 3, 1], rtol=1e-9)
    assert np.isnan(hole).all()


# Categories

SOIL, NEW_SOIL = np.array(["sand", "clay", "peat"] * 10), np.array(["sand", "peat", "sand"] * 2)
SOIL_PARAMS = PARAMS._replace(coefficients=[0.2, 1.0, -2.0, 3.0])
CATEGORIES = {
    "text": lambda depth, soil: pd.DataFrame({"depth": depth, "soil": soil}),
    "categorical": lambda depth, soil: pd.DataFrame({"depth": depth, "soil": pd.Categorical(soil)}),
    "polars text": lambda depth, soil: pl.DataFrame({"depth": depth, "soil": soil}),
    "polars categorical": lambda depth, soil: pl.DataFrame(
        {"depth": depth, "soil": pl.Series(soil, dtype=pl.Categorical)}
    ),
    "rows": lambda depth, soil: [[number, str(text)] for number, text in zip(depth, soil, strict=True)],
}


def dummies(depth, soil):
    return np.column_stack([depth, soil == "peat", soil == "sand"])


@pytest.mark.parametrize(("first", "second"), list(itertools.pairwise([*CATEGORIES, "text"])))
def test_categories_are_contrasts(first, second):
    model, plain = bgp.Model(SITES, CATEGORIES[first](DEPTH, SOIL)), bgp.Model(SITES, dummies(DEPTH, SOIL))
    stem = "covariate 1" if first == "rows" else "soil"
    assert model.coefficient_names[2:] == (f"{stem}[peat]", f"{stem}[sand]")
    found = at(model, NEW, CATEGORIES[second](NEW_DEPTH, NEW_SOIL), params=SOIL_PARAMS)
    assert_array_equal(found, at(plain, NEW, dummies(NEW_DEPTH, NEW_SOIL), params=SOIL_PARAMS))


def test_the_order_of_levels():
    order = ["sand", "unused", "peat", "clay"]
    for soil in (pd.Series(pd.Categorical(SOIL, order), name="soil"), pl.Series("soil", SOIL, pl.Enum(order))):
        assert bgp.Model(SITES, soil).coefficient_names == ("intercept", "soil[peat]", "soil[clay]")
        assert bgp.Model(SITES, soil, trend="zero").coefficient_names == ("soil[sand]", "soil[peat]", "soil[clay]")


def test_unseen_and_missing_levels():
    table = CATEGORIES["text"]
    model = bgp.Model(SITES, table(DEPTH, SOIL))
    with pytest.raises(ValueError, match="'soil' of new_covariates has the unseen level 'loam' in rows 4 "):
        at(model, NEW, table(NEW_DEPTH, [*NEW_SOIL[:4], "loam", "clay"]), params=SOIL_PARAMS)
    found = at(model, NEW, table(NEW_DEPTH, [*NEW_SOIL[:4], None, ""])[["soil", "depth"]], params=SOIL_PARAMS)
    assert_array_equal(np.isnan(found), [False] * 4 + [True] * 2)
    one = at(model, NEW[0], table(NEW_DEPTH, NEW_SOIL).iloc[0, ::-1], params=SOIL_PARAMS)
    assert_allclose(one, found[:1], rtol=1e-9)
    with pytest.raises(ValueError, match="missing.* in rows 29 "):
        bgp.Model(SITES, table(DEPTH, [*SOIL[:-1], None]))
    with pytest.raises(ValueError, match="only the level 'clay'"):
        bgp.Model(SITES, table(DEPTH, ["clay"] * 30))


def test_a_raster_of_codes():
    model = bgp.Model(points(SITES), pd.Series([10, 2] * 15, dtype="category", name="depth"))
    codes = np.where(FIELD > 0.5, 10.0, 2.0)
    found = at(model, raster(values=np.where(HOLES, np.nan, codes)))
    assert_allclose(found, np.where(HOLES, np.nan, at(bgp.Model(SITES, [1, 0] * 15), CELLS, codes == 10)), rtol=1e-9)


# Dates

DAYS = np.sort(RNG.choice(400, 30, replace=False)) / 4
DAYS -= DAYS[0]
NEW_DAYS = np.array([-3.5, 0, 10.25, 20, 55.75, 120])
DAY_PARAMS = PARAMS._replace(length=10.0, coefficients=[0.2, 0.01])


def times(days):
    """They cross the start of summer time."""
    return pd.Series(pd.Timestamp("2021-02-20 06:00") + pd.to_timedelta(days, "D"), name="t")


NAIVE = {
    "seconds": lambda t: t.astype("datetime64[s]"),
    "nanoseconds": lambda t: t.astype("datetime64[ns]").to_frame(),
    "hours": lambda t: t.to_numpy().astype("datetime64[h]"),
    "objects": lambda t: [stamp.to_pydatetime() for stamp in t],
    "index": pd.DatetimeIndex,
    "polars": lambda t: pl.Series("t", t.to_numpy().astype("datetime64[ms]")),
    "xarray": lambda t: xr.DataArray(t.to_numpy()),
}
ZONED = {
    "UTC": lambda t: t.dt.tz_localize("UTC"),
    "Amsterdam": lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Europe/Amsterdam"),
    "objects": lambda t: [s.to_pydatetime() for s in t.dt.tz_localize("UTC").dt.tz_convert("America/Denver")],
    "polars": lambda t: NAIVE["polars"](t).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
}


@pytest.mark.parametrize("forms", [NAIVE, ZONED], ids=["naive", "zoned"])
def test_dates_are_days_in_any_unit_or_zone(forms):
    wanted = at(bgp.Model(DAYS, DAYS), NEW_DAYS, NEW_DAYS, params=DAY_PARAMS)
    for first in forms.values():
        model = bgp.Model(first(times(DAYS)), first(times(DAYS)))
        assert_array_equal(model.sites[:, 0], DAYS)
        for second in forms.values():
            assert_array_equal(at(model, second(times(NEW_DAYS)), second(times(NEW_DAYS)), params=DAY_PARAMS), wanted)


def test_dates_beyond_the_range_of_nanoseconds():
    model = bgp.Model(SITES, np.datetime64("1500-01-01") + np.arange(30))
    days = (datetime.date(2021, 2, 20) - datetime.date(1500, 1, 1)).days + 0.25 + NEW_DAYS
    found = at(model, NEW, times(NEW_DAYS).astype("datetime64[ns]"))
    assert_array_equal(found, at(bgp.Model(SITES, np.arange(30)), NEW, days))


def test_kinds_of_time_are_not_mixed():
    naive, zoned = bgp.Model(SITES, times(DAYS)), bgp.Model(SITES, ZONED["UTC"](times(DAYS)))
    with pytest.raises(ValueError, match="holds dates with a time zone, but .* no time zone"):
        at(naive, NEW, ZONED["UTC"](times(NEW_DAYS)))
    with pytest.raises(ValueError, match="holds dates with no time zone"):
        at(zoned, NEW, times(NEW_DAYS))
    with pytest.raises(ValueError, match="holds other values, but .* dates"):
        at(naive, NEW, NEW_DAYS)
    with pytest.raises(ValueError, match="holds dates or durations"):
        at(PLAIN, NEW, times(NEW_DAYS))
    with pytest.raises(ValueError, match="missing.* in rows 0 "):
        bgp.Model(times(DAYS).mask(DAYS == 0))
    assert_array_equal(np.isnan(at(zoned, NEW, ZONED["UTC"](times(NEW_DAYS).mask(NEW_DAYS == 0)))), NEW_DAYS == 0)


@pytest.mark.parametrize("form", [NAIVE["seconds"], ZONED["Amsterdam"]])
def test_a_grid_in_space_and_time(form):
    model = bgp.Model(pd.DataFrame({"depth": DEPTH, "t": form(times(DAYS))}), per_axis=True)
    plain, params = bgp.Model(np.column_stack([DEPTH, DAYS]), per_axis=True), bgp.Params([0.5, 9.0], 0.1, 1.0, 0.0)
    found = bgp.predict_at(model, Y, params, bgp.grid(model, [0.25, 7])).to_xarray()
    grid = bgp.grid(plain, [0.25, 7]).sortby("y")
    assert list(found.indexes["t"]) == list(form(times(grid.y.values)))
    assert_allclose(found["mean"], at(plain, grid, params=params), rtol=1e-9)


def test_the_estimator_reads_points_and_dates():
    estimator = BayesianGPRegressor().fit(gpd.GeoDataFrame(geometry=points(SITES)), Y)
    wanted = BayesianGPRegressor().fit(SITES, Y).predict(NEW)
    assert_allclose(estimator.predict(points(NEW).to_crs(3035)), wanted, atol=1e-4)
    estimator.fit(ZONED["UTC"](times(DAYS)).to_frame(), Y)
    wanted = BayesianGPRegressor().fit(DAYS[:, None], Y).predict(NEW_DAYS[:, None])
    assert_array_equal(estimator.predict(ZONED["Amsterdam"](times(NEW_DAYS)).to_frame()), wanted)
    assert "length (days)" in estimator.posterior_.summary()


# Keeping it


def test_labels_survive_a_file_and_a_pickle(tmp_path):
    model = bgp.Model(points(SITES), pd.DataFrame({"soil": SOIL, "t": ZONED["UTC"](times(DAYS))}))
    posterior = bgp.fit(model, Y)
    new = gpd.GeoDataFrame({"t": ZONED["Amsterdam"](times(NEW_DAYS)), "soil": NEW_SOIL}, geometry=points(NEW))
    wanted = bgp.predict(posterior, new.to_crs(4326)).to_frame()
    bgp.save(tmp_path / "fit.bgp", posterior)
    for restored in (bgp.load(tmp_path / "fit.bgp"), pickle.loads(pickle.dumps(posterior))):
        assert hash(jax.tree.structure(restored.model)) == hash(jax.tree.structure(model))
        assert jax.tree.structure(restored.model) == jax.tree.structure(model)
        assert pickle.loads(pickle.dumps(bgp.predict(restored, new.to_crs(4326)))).to_frame().equals(wanted)
    prediction = bgp.predict_at(MAPPED, Y, PARAMS, HOLED)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(prediction)).to_xarray(), prediction.to_xarray())


def test_the_extra_is_imported_only_on_use(monkeypatch):
    program = (
        "import sys, numpy as np, bayesgp as bgp;"
        "t = np.datetime64('2021') + np.arange(9); model = bgp.Model(t, list('abababbba'));"
        "bgp.predict_at(model, range(9), bgp.Params(1, 1, 1, [0, 0]), t[:2], ['a', None]).average().mean();"
        "print({'pandas', 'polars', 'xarray', 'geopandas', 'rioxarray', 'pyproj', 'pint'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, encoding="utf-8", check=True)
    assert run.stdout.strip() == "set()"
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"bayesgp\[geo\]"):
        bgp.grid(PLAIN)
