"""Whatever its role or its library, a value's metadata is followed or refused. Plain arrays give the right answers."""

import pickle

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayesgp as bgp
from bayesgp.sklearn import BayesianGPRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Use `@`", "ignore:Transform that is non-rect")

UTM = "EPSG:32633"
RNG = np.random.default_rng(11)
SITES = [480_000.0, 5_500_000.0] + 40_000 * RNG.random((20, 2))
HEIGHT, Y = 100 + 20 * RNG.random(20), RNG.normal(size=20)
EAST, NORTH = 485_000.0 + 10_000 * np.arange(4), 5_535_000.0 - 10_000 * np.arange(4)
CELLS = np.stack(np.meshgrid(EAST, NORTH), axis=-1)
STORED = RNG.integers(0, 200, (4, 4)).astype("int16")
FIELD, HOLE = 100 + 0.1 * STORED, np.arange(16).reshape(4, 4) == 6


def moved(cells, source=UTM, target=4326):
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.stack(transformer.transform(cells[..., 0], cells[..., 1]), axis=-1)


def predicted(model, *new, y=Y):
    length = 20.0 if model.geographic else np.ptp(model.sites[:, 0]) / 2
    coefficients = np.linspace(0.1, 0.2, len(model.coefficient_names))
    return bgp.predict_at(model, y, bgp.Params(length, 0.1, 1.0, coefficients), *new)


def at(model, *new):
    return predicted(model, *new).mean()


def raster(values=FIELD, **attrs):
    return xr.DataArray(values, {"y": NORTH, "x": EAST}, ("y", "x"), "height", attrs).rio.write_crs(UTM)


def column(values, **attrs):
    return xr.DataArray(values, dims="site", attrs=attrs)


POINTS = gpd.GeoSeries(gpd.points_from_xy(*SITES.T), crs=UTM)
MAPPED, WITH_HEIGHT = bgp.Model(POINTS), bgp.Model(POINTS, pd.Series(HEIGHT, name="height"))
DEGREES = moved(CELLS)
GLOBES = {
    "unnamed": bgp.Model(moved(SITES), geographic=True),
    "lon": bgp.Model(pd.DataFrame(moved(SITES), columns=["lon", "lat"]), geographic=True),
    "longitude": bgp.Model(pd.DataFrame(moved(SITES), columns=["longitude", "latitude"]), geographic=True),
    "points": bgp.Model(POINTS.to_crs(4326)),
}


# Where the cells are

ANGLES = {"lon": (("y", "x"), DEGREES[..., 0]), "lat": (("y", "x"), DEGREES[..., 1])}
CURVED = xr.Dataset({"field": (("y", "x"), FIELD)}, ANGLES)
PROJECTED = CURVED.assign_coords(x=EAST, y=NORTH)
GRIDS = {
    "projected": PROJECTED.rio.write_crs(UTM),
    "projected, with no angles": PROJECTED.drop_vars(["lon", "lat"]).rio.write_crs(UTM),
    "projected, with no CRS": PROJECTED,
    "no axes": CURVED,
    "no axes, but a CRS": CURVED.rio.write_crs(UTM),
    "cell numbers": CURVED.assign_coords(x=range(4), y=range(4)),
    "cell numbers, with a CRS": CURVED.assign_coords(x=range(4), y=range(4)).rio.write_crs(UTM),
    "cell numbers, in degrees": CURVED.assign_coords(x=range(4), y=range(4)).rio.write_crs(4326),
    "a DataArray": CURVED.field,
    "as variables": PROJECTED.reset_coords(),
    "as an ocean model": CURVED.rename(lon="nav_lon", lat="nav_lat"),
    "marked by CF": CURVED.assign_coords(
        lon=CURVED.lon.assign_attrs(units="degrees_east"), lat=CURVED.lat.assign_attrs(standard_name="latitude")
    ).rename(lon="a", lat="b"),
    "in radians": CURVED.assign_coords({k: np.radians(CURVED[k]).assign_attrs(units="radians") for k in ANGLES}),
    "packed": CURVED.assign_coords(
        {k: (CURVED[k] * 1e8).round().astype(int).assign_attrs(scale_factor=1e-8) for k in ANGLES}
    ),
    "beside other variables": PROJECTED.drop_vars(["lon", "lat"])
    .assign(long_term=CURVED.field.variable, lat_heat=CURVED.field.variable, lon=("well", [0]), lat=("well", [0]))
    .rio.write_crs(UTM),
    "a window of cell numbers": CURVED.assign_coords(x=np.arange(7.0, 11), y=np.arange(7.0, 11)).rio.write_crs(UTM),
    "cell numbers and a station": CURVED.assign_coords(x=range(4), y=range(4), station_lon=3.0, station_lat=4.0),
    "axes in the unit 1": PROJECTED.drop_vars(["lon", "lat"])
    .assign_coords(x=("x", EAST, {"units": "1"}), y=("y", NORTH, {"units": "-"}))
    .rio.write_crs(UTM),
    "a stack": xr.DataArray(DEGREES, {"x": range(4), "y": range(4)}, ("y", "x", "axis")),
}


@pytest.mark.parametrize("globe", GLOBES)
@pytest.mark.parametrize("form", GRIDS)
def test_a_model_in_degrees_reads_a_grid_at_its_longitudes_and_latitudes(form, globe):
    prediction = predicted(GLOBES[globe], GRIDS[form])
    assert_allclose(prediction.mean(), at(GLOBES["unnamed"], DEGREES), atol=1e-5)
    assert_allclose(prediction.cdf(prediction.to_xarray()["median"].T), 0.5)


@pytest.mark.parametrize("form", [form for form in GRIDS if "spatial_ref" in GRIDS[form].coords])
def test_a_projected_model_reads_such_grids_too(form):
    for model, wanted in ((MAPPED, at(MAPPED, CELLS)), (GLOBES["lon"], at(GLOBES["lon"], DEGREES))):
        frame = predicted(model, GRIDS[form]).to_frame()
        assert_allclose(frame["mean"], wanted.ravel(), atol=1e-6)
        assert_allclose(frame.to_crs(UTM).get_coordinates(), CELLS.reshape(-1, 2))


def with_angles(cells, source, **attrs):
    angles = moved(cells, source)
    coords = {"x": ("x", cells[0, :, 0], attrs), "y": ("y", cells[:, 0, 1], attrs)}
    return xr.Dataset(coords=coords | {"lon": (("y", "x"), angles[..., 0]), "lat": (("y", "x"), angles[..., 1])})


@pytest.mark.parametrize("kind", [float, int])
def test_a_raster_of_one_metre_keeps_its_crs(kind):
    cells = np.stack(np.meshgrid(500_000 + np.arange(4), 5_520_000 - np.arange(4)), axis=-1).astype(kind)
    for model in (MAPPED, GLOBES["lon"]):
        frame = predicted(model, with_angles(cells, UTM).rio.write_crs(UTM)).to_frame()
        assert frame.crs == UTM
        assert_array_equal(frame.get_coordinates(), cells.reshape(-1, 2))


CONIC = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [49.0, 52.0],
    "longitude_of_central_meridian": 15.0,
    "latitude_of_projection_origin": 50.0,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35_786_023.0,
    "longitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}


@pytest.mark.parametrize(
    ("true", "stated", "unit", "size"),
    [
        (CONIC | {"false_easting": 50e3}, CONIC | {"false_easting": 50.0}, "km", 1e3),
        (SATELLITE, SATELLITE, "rad", SATELLITE["perspective_point_height"]),
    ],
)
def test_axes_that_the_crs_does_not_place_give_way_to_the_angles(true, stated, unit, size):
    crs = pyproj.CRS.from_cf(true)
    grid = with_angles(moved(CELLS, UTM, crs), crs).assign(mapping=((), 0, stated))
    grid = grid.assign_coords({k: (k, grid[k].values / size, {"units": unit}) for k in "xy"})
    for model, cells in ((MAPPED, CELLS), (GLOBES["lon"], DEGREES), (GLOBES["points"], DEGREES)):
        frame = predicted(model, grid).to_frame()
        assert_allclose(frame["mean"], at(model, cells).ravel(), atol=1e-6)
        assert_allclose(frame.to_crs(UTM).get_coordinates(), CELLS.reshape(-1, 2))


@pytest.mark.parametrize("link", [{}, {"grid_mapping": "mapping"}])
def test_a_false_origin_of_no_sure_unit_is_refused_without_angles(link):
    true = CONIC | {"false_easting": 50e3}
    crs = pyproj.CRS.from_cf(true)
    in_metres = with_angles(moved(CELLS, UTM, crs), crs, units="m").drop_vars(["lon", "lat"])
    in_metres = in_metres.assign(field=(("y", "x"), FIELD, link), mapping=((), 0, true))
    in_km = in_metres.assign_coords({k: (k, in_metres[k].values / 1e3, {"units": "km"}) for k in "xy"})
    in_km = in_km.assign(mapping=((), 0, CONIC | {"false_easting": 50.0}))
    for model in (MAPPED, GLOBES["lon"]):
        with pytest.raises(ValueError, match="'km', and a false easting.*write_crs"):
            at(model, in_km)
        assert_allclose(at(model, in_km.rio.write_crs(crs)), at(model, in_metres), atol=1e-6)


def test_a_model_in_degrees_reads_the_angles_and_the_results_keep_the_axes():
    grid = PROJECTED.assign_coords(x=EAST + 200).rio.write_crs(UTM)  # as on another datum
    frame = predicted(GLOBES["lon"], grid).to_frame()
    assert_allclose(frame["mean"], at(GLOBES["lon"], DEGREES).ravel())
    assert frame.crs == UTM
    assert_allclose(at(MAPPED, grid), at(MAPPED, CELLS + [200, 0]))


def test_other_coordinates_may_be_named_like_angles():
    lon, lat, model = DEGREES[0, :, 0], DEGREES[:, 0, 1], GLOBES["unnamed"]
    cells = np.stack(np.meshgrid(lon, lat), axis=-1)
    grid = xr.Dataset({"field": (("lat", "lon"), FIELD)}, {"lon": lon, "lat": lat})
    curved = {"lon2d": (("lat", "lon"), cells[..., 0]), "lat2d": (("lat", "lon"), cells[..., 1])}
    edges = {"lon_b": np.arange(5.0), "lat_b": np.arange(5.0)}
    for others in (edges, curved, {"cos_lat": np.cos(grid.lat)}, {"station_lon": 3.0, "station_lat": 4.0}):
        named = grid.assign_coords(others)
        assert_allclose(at(model, named), at(model, cells))
        assert_allclose(at(model, named.rename(lon="lon_deg", lat="lat_deg")), at(model, cells))
    assert_allclose(at(model, grid.assign_coords(**curved, lon=range(4), lat=range(4))), at(model, cells))
    with pytest.raises(ValueError, match="several longitudes"):
        at(model, CURVED.rename(lon="nav_lon", lat="nav_lat").assign_coords(edges))


def test_a_model_of_unnamed_numbers_cannot_choose_between_two_pairs():
    grid, model = GRIDS["cell numbers"], bgp.Model(moved(SITES))
    with pytest.raises(ValueError, match="both 'x', 'y' and 'lon', 'lat'.*drop_vars"):
        at(model, grid)
    assert_allclose(at(model, grid.drop_vars(["x", "y"])), at(model, DEGREES))
    assert_allclose(at(bgp.Model(SITES), PROJECTED.drop_vars(["lon", "lat"])), at(MAPPED, CELLS))


def test_a_rotated_pole():
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40.0,
        "grid_north_pole_longitude": -165.0,
    }
    axes = {"rlon": np.linspace(-0.1, 0.1, 4), "rlat": np.linspace(-0.3, -0.1, 4)}
    bare = xr.Dataset(coords=axes)
    cells = moved(np.stack(np.meshgrid(*axes.values()), axis=-1), pyproj.CRS.from_cf(pole))
    angles = {"lon": (("rlat", "rlon"), cells[..., 0]), "lat": (("rlat", "rlon"), cells[..., 1])}
    for globe in GLOBES.values():
        for grid in (bare.assign(pole=((), 0, pole)), bare.assign_coords(angles)):
            assert_allclose(at(globe, grid), at(globe, cells), atol=1e-6)
        with pytest.raises(ValueError, match="rotated pole"):
            at(globe, bare)


def test_a_rotated_geotiff(tmp_path):
    place = rasterio.Affine(8000, 3000, 482_000, 3000, -8000, 5_530_000)
    profile = {"width": 4, "height": 4, "count": 1, "dtype": "float64", "crs": UTM, "transform": place}
    with rasterio.open(tmp_path / "turned.tif", "w", **profile) as file:
        file.write(FIELD, 1)
    grid, centres = rioxarray.open_rasterio(tmp_path / "turned.tif"), np.arange(4) + 0.5
    cells = np.stack(place * np.meshgrid(centres, centres), axis=-1)
    assert_allclose(at(WITH_HEIGHT, grid)[0], at(WITH_HEIGHT, cells, FIELD))
    assert_allclose(at(MAPPED, grid)[0], at(MAPPED, cells))
    assert_allclose(at(GLOBES["lon"], grid.squeeze()), at(GLOBES["lon"], moved(cells)))
    predicted(MAPPED, grid).to_xarray()["mean"].rio.to_raster(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.transform == place
    with pytest.raises(ValueError, match="rotated geotransform"):
        at(WITH_HEIGHT, raster().rio.write_transform(place))


def test_the_grid_alone_says_when_to_predict():
    model = bgp.Model(pd.DataFrame({"x": SITES[:, 0], "time": 1e4 * Y}), pd.Series(HEIGHT, name="height"))
    grid, height = xr.Dataset(coords={"x": EAST, "time": 5e3}), xr.DataArray(FIELD[0], {"x": EAST, "time": -9e3}, "x")
    wanted = at(model, np.column_stack([EAST, [5e3] * 4]), FIELD[0])
    for covariates in (height, height.expand_dims("time"), height.to_dataset(name="height").reset_coords()):
        assert_allclose(at(model, grid, covariates), wanted)
    assert_allclose(at(model, grid.expand_dims("time"), height).ravel(), wanted)


def test_covariates_on_other_curved_cells_are_refused():
    model = bgp.Model(moved(SITES), HEIGHT, geographic=True)
    with pytest.raises(ValueError, match="are not those of new_sites"):
        at(model, CURVED.drop_vars("field"), CURVED.field[::-1])


def test_a_table_in_another_crs_is_refused():
    table = xr.DataArray(SITES, dims=("site", "axis"))
    assert_array_equal(at(MAPPED, table.rio.write_crs(UTM)), at(MAPPED, SITES))
    with pytest.raises(ValueError, match="an array with the CRS"):
        at(MAPPED, table.rio.write_crs(32634))


def test_too_many_cells_or_levels_are_refused_before_they_are_built():
    axis = np.arange(5e4)
    for new in (xr.Dataset(coords={"x": axis, "y": axis}), np.broadcast_to(0.0, (len(axis), len(axis), 2))):
        with pytest.raises(ValueError, match="2.5e.09 cells"):
            at(bgp.Model(SITES), new)
    with pytest.raises(ValueError, match="50,000 levels in 50,000 rows"):
        bgp.Model(axis, pd.Categorical(axis), neighbours=10)
    with pytest.raises(ValueError, match="25,000 levels and 50,000 rows"):
        bgp.Model(axis, pd.Categorical(axis // 2), neighbours=10)


# Units


@pytest.mark.parametrize(
    ("unit", "size"), [("km", 1e3), ("kilometers", 1e3), ("100 km", 1e5), ("ft", 0.3048), ("m", 1)]
)
def test_axes_are_converted_to_the_unit_of_the_crs_or_of_the_sites(unit, size):
    grid = raster().assign_coords({k: (k, raster()[k].values / size, {"units": unit}) for k in "xy"})
    frame = predicted(MAPPED, grid).to_frame()
    assert_allclose(frame["mean"], at(MAPPED, CELLS).ravel())
    assert_allclose(frame.get_coordinates(), CELLS.reshape(-1, 2))
    assert_allclose(at(GLOBES["lon"], grid), at(GLOBES["lon"], DEGREES))
    in_metres = bgp.Model(xr.DataArray(SITES, attrs={"units": "metres"}))
    assert_allclose(at(in_metres, grid.drop_vars("spatial_ref")), at(MAPPED, CELLS))
    for model in (in_metres, MAPPED):
        assert_allclose(at(model, xr.DataArray(CELLS / size, attrs={"units": unit})), at(MAPPED, CELLS))
        assert_allclose(np.diff(bgp.grid(model, xr.DataArray(5000 / size, attrs={"units": unit})).x), 5000)


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [(1e3, {"units": "km"}), (0.3048, {"units": "ft"}), (250, {"scale_factor": 250.0, "valid_max": 30_000})],
)
def test_files_lie_on_the_same_ground_whatever_the_unit_of_the_axes(stored, attrs, tmp_path):
    grid = raster().assign_coords({k: (k, raster()[k].values / stored, attrs) for k in "xy"})
    if "scale_factor" in attrs:
        grid = grid.assign_coords({k: grid[k].astype(int) for k in "xy"})
    grid = grid.rio.write_transform()
    before, prediction = grid.copy(deep=True), predicted(MAPPED, grid)
    results, frame = prediction.to_xarray(), prediction.to_frame()
    results.to_netcdf(tmp_path / "map.nc", engine="scipy")
    with xr.open_dataset(tmp_path / "map.nc", decode_coords="all") as stored_results:
        for cells in (results, results["mean"], stored_results, frame["mean"].to_xarray().rio.write_crs(UTM)):
            cells.sortby("y", ascending=False).rio.to_raster(tmp_path / "map.tif", recalc_transform=False)
            with rasterio.open(tmp_path / "map.tif") as file:
                assert_allclose(file.bounds, [480_000, 5_500_000, 520_000, 5_540_000], rtol=0, atol=1e-3)
                assert_allclose(file.read(1), at(MAPPED, CELLS), atol=1e-6)
    assert_allclose(at(MAPPED, results), at(MAPPED, CELLS))
    for medians in (
        results["median"].T,
        frame["median"].unstack().sort_index(ascending=False),
        grid.copy(data=results["median"]),
    ):
        assert_allclose(prediction.cdf(medians), 0.5)
    assert grid.identical(before)


@pytest.mark.parametrize(
    ("unit", "other", "values"),
    [
        ("m", "cm", 100 * FIELD),
        ("degC", "K", FIELD + 273.15),
        ("Celsius", "degrees_F", 1.8 * FIELD + 32),
        ("mm/day", "mm d-1", FIELD),
        ("mm/day", "m s-1", FIELD / 86_400e3),
        ("hPa", "Pa", 100 * FIELD),
        ("1", "%", 100 * FIELD),
        ("1", "ppm", 1e6 * FIELD),
        ("%", "-", FIELD),
        ("ppm", "unitless", FIELD),
        ("dimensionless", "mg/kg", FIELD),
        ("1e-3", "1", FIELD),
        ("1", "0.001", FIELD),
        ("PSU", "1", FIELD),
        ("NDVI", "1", FIELD),
        ("1", "pH", FIELD),
        ("PSU", "psu", FIELD),
        ("ppm", "PPM", FIELD),
        ("hPa", "hpa", FIELD),
        ("mm", "MM", FIELD),
        ("kg m-2", "Kg m-2", FIELD),
        ("m", "Yards", FIELD / 0.9144),
        ("Mg", "mg", 1e9 * FIELD),
        ("Meters", "KM", FIELD / 1000),
        ("US survey foot", "m", FIELD * 1200 / 3937),
        ("deg C", "Kelvin", FIELD + 273.15),
        ("days since 2000-01-01", "hours since 2000-01-03", 24 * (FIELD - 2)),
    ],
)
def test_covariates_are_converted_to_the_models_unit(unit, other, values):
    model, wanted = bgp.Model(POINTS, column(HEIGHT, units=unit)), at(WITH_HEIGHT, CELLS, FIELD)
    assert_allclose(at(pickle.loads(pickle.dumps(model)), raster(values, units=other)), wanted)
    assert_allclose(at(model, CELLS, raster(values, units=other)), wanted)
    assert_allclose(at(model, CELLS[0], column(values[0], units=other)), wanted[0])


def test_a_difference_of_temperatures_is_not_shifted():
    difference = {"units_metadata": "temperature: difference"}
    for own, new in ((difference, difference), (difference, {}), ({}, difference)):
        model = bgp.Model(POINTS, column(HEIGHT, units="K", **own))
        assert_allclose(at(model, raster(1.8 * FIELD, units="degF", **new)), at(WITH_HEIGHT, raster()))


def test_the_estimator_follows_units_and_fill_values():
    estimator = BayesianGPRegressor(tol=1e-2).fit(xr.DataArray(SITES, attrs={"units": "m"}), Y)
    assert_allclose(
        estimator.predict(xr.DataArray(CELLS[0] / 1000, attrs={"units": "km"})), estimator.predict(CELLS[0])
    )
    with pytest.raises(ValueError, match="NaN"):
        estimator.fit(SITES, column(Y, _FillValue=Y[3]))


def test_units_that_cannot_be_converted():
    in_metres = raster().drop_vars("spatial_ref").assign_coords(x=("x", EAST / 1e5, {"units": "m"}))
    both = np.column_stack([HEIGHT, Y])
    for call in (
        lambda: at(GLOBES["unnamed"], in_metres),
        lambda: bgp.Model(xr.DataArray(SITES / 1e7, attrs={"units": "radians"}), geographic=True),
        lambda: at(bgp.Model(POINTS, column(HEIGHT, units="m")), raster(units="K")),
        lambda: at(bgp.Model(POINTS, column(HEIGHT, units="1")), raster(units="g/kg")),
        lambda: at(bgp.Model(POINTS, column(HEIGHT, units="MgC")), raster(units="mgC")),
        lambda: at(bgp.Model(POINTS, column(HEIGHT, units="degrees")), raster(units="%")),
        lambda: at(bgp.Model(POINTS, column(HEIGHT, units="m")), raster(units="m a.s.l.")),
        lambda: at(bgp.Model(POINTS, column(HEIGHT, units="days since 2000-01-01")), raster(units="days")),
        lambda: bgp.fit(bgp.Model(SITES, noise_std=column(HEIGHT, units="ppb")), column(Y, units="ppm")),
        lambda: bgp.fit(bgp.Model(SITES, noise_std=column(HEIGHT, units="cm")), column(Y, units="m")),
        lambda: at(
            bgp.Model(SITES, xr.DataArray(both, attrs={"units": "m"})), SITES, xr.DataArray(both, attrs={"units": "km"})
        ),
    ):
        with pytest.raises(ValueError, match="has the units"):
            call()
    for attrs in ({"units": "NDVI"}, {}):  # as the message advises
        assert_array_equal(
            at(bgp.Model(POINTS, column(HEIGHT, units="NDVI")), raster(**attrs)), at(WITH_HEIGHT, raster())
        )


# Fill values and packed numbers

SINGLE = 1e-5  # the spacing of single-precision numbers near 100
PACKING = {"scale_factor": 0.1, "add_offset": 100.0}
ENCODED = {
    "_FillValue": (np.where(HOLE, -9999, FIELD), {"_FillValue": -9999.0}),
    "missing_value": (np.where(HOLE, 1e20, FIELD).astype("float32"), {"missing_value": [-1, 1e20]}),
    "nodata": (np.where(HOLE, 0, FIELD), {"nodata": 0}),
    "valid_range": (np.where(HOLE, 999, FIELD), {"valid_range": [0, 500]}),
    "valid_min": (np.where(HOLE, -5, FIELD), {"valid_min": 0}),
    "packed": (np.where(HOLE, -1, STORED), PACKING | {"_FillValue": -1}),
    "packed with a range": (np.where(HOLE, 201, STORED), PACKING | {"valid_range": [0, 200]}),
    "packed with a range of floats": (
        np.where(HOLE, 254, STORED).astype("uint8"),
        PACKING | {"valid_range": np.float32([0, 200])},
    ),
    "unsigned": (np.where(HOLE, 255, STORED).astype("int8"), PACKING | {"_Unsigned": "true", "_FillValue": -1}),
    "amounts with flags": (np.where(HOLE, 999, FIELD), {"valid_range": [0, 500], "flag_values": [998, 999]}),
}


@pytest.mark.parametrize("form", ENCODED)
def test_a_raster_is_decoded_in_every_role(form):
    values, attrs = ENCODED[form]
    grid, plain = raster(values, **attrs), np.where(HOLE, np.nan, FIELD)
    for new in (
        (grid,),
        (grid.to_dataset(),),
        (raster().coords.to_dataset(), grid),
        (CELLS, grid),
        (CELLS, list(grid)),
    ):
        assert_allclose(at(WITH_HEIGHT, *new), at(WITH_HEIGHT, CELLS, plain), atol=SINGLE)
    prediction = predicted(MAPPED, raster(), y=HEIGHT)
    assert_allclose(prediction.cdf(grid.T), prediction.cdf(plain), atol=1e-4)

    holed, whole = column(values.ravel(), **attrs), column(values[~HOLE], **attrs)
    for read in (
        lambda v: bgp.Model(v).sites[:, 0],
        lambda v: bgp.Model(SITES[: len(v)], v).covariates[:, 0],
        lambda v: bgp.Model(SITES[: len(v)], noise_std=v).noise_std,
    ):
        assert_allclose(read(whole), FIELD[~HOLE], rtol=1e-6)
        with pytest.raises(ValueError, match="missing.* in rows 6 "):
            read(holed)
    model = bgp.Model(SITES[:15])
    assert_allclose(predicted(model, CELLS, y=whole).mean(), predicted(model, CELLS, y=FIELD[~HOLE]).mean(), rtol=1e-6)
    with pytest.raises(ValueError, match="missing.* in rows 6 "):
        bgp.fit(bgp.Model(SITES[:16]), holed)


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_packed_geotiff_is_unpacked_once(options, tmp_path):
    raster(np.where(HOLE, -1, STORED), _FillValue=-1, **PACKING).rio.to_raster(tmp_path / "packed.tif")
    found = at(WITH_HEIGHT, rioxarray.open_rasterio(tmp_path / "packed.tif", **options))
    assert_allclose(found[0], at(WITH_HEIGHT, CELLS, np.where(HOLE, np.nan, FIELD)), atol=SINGLE)


@pytest.mark.parametrize("fill", [np.nan, -9999.0, 256, 0.5])
def test_a_fill_value_that_the_type_cannot_hold_masks_nothing(fill):
    model, flags = bgp.Model(POINTS, pd.Series(Y > 0, name="height")), HOLE.astype("uint8")
    assert_array_equal(at(model, raster(flags, _FillValue=fill)), at(model, CELLS, flags))


UNSETTLED = {
    "unpacked by hand": (FIELD, PACKING, "may or may not be unpacked"),
    "a comparison": (1 * HOLE, PACKING, "may or may not be unpacked"),
    "whole either way": (2.0 * STORED, {"scale_factor": 2.0}, "may or may not be unpacked"),
    "floats of signed bytes": (STORED - 100.0, PACKING | {"_Unsigned": "true"}, "may or may not be unpacked"),
    "integers outside their range": (STORED, {"valid_range": [200, 350]}, "Most values .* valid range"),
    "a range that may be stale": (FIELD, {"valid_range": [117, 350]}, "Most values .* valid range"),
    "flags among amounts": (STORED, {"flag_values": [STORED[0, 0]]}, "flag_values"),
}


@pytest.mark.parametrize("value", [110.0, 110.5])
def test_a_constant_field_outside_its_range_is_refused(value):
    field = np.full((4, 4), value)
    with pytest.raises(ValueError, match="only the value 110.* valid range.*missing_value"):
        at(WITH_HEIGHT, raster(field, valid_range=[1000, 1200]))
    assert np.isnan(at(WITH_HEIGHT, raster(field, valid_range=[1000, 1200], missing_value=value))).all()
    assert_allclose(at(WITH_HEIGHT, raster(field, actual_range=[1000, 1200])), at(WITH_HEIGHT, CELLS, field))


@pytest.mark.parametrize("case", UNSETTLED)
def test_attributes_that_do_not_settle_the_values_are_refused(case):
    values, attrs, cause = UNSETTLED[case]
    with pytest.raises(ValueError, match=cause):
        at(WITH_HEIGHT, raster(values, **attrs))


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_packed_geotiff_may_be_masked_or_averaged(options, tmp_path):
    attrs = {"scale_factor": 0.1, "valid_range": "1000, 1200", "_FillValue": 0}
    raster(np.where(HOLE, 0, STORED + 1000).astype("uint16"), **attrs).rio.to_raster(tmp_path / "packed.tif")
    grid = rioxarray.open_rasterio(tmp_path / "packed.tif", **options).squeeze().rename("height")
    for new in (grid.where(grid > 0), grid.astype(float), grid.expand_dims("time").mean("time", keep_attrs=True)):
        assert_allclose(at(WITH_HEIGHT, new), at(WITH_HEIGHT, CELLS, np.where(HOLE, np.nan, FIELD)), atol=SINGLE)


@pytest.mark.parametrize("kind", [float, int])
def test_a_raster_that_was_unpacked_by_hand_and_rounded_is_not_unpacked_again(kind, tmp_path):
    raster(STORED + 1000, scale_factor=0.1).rio.to_raster(tmp_path / "packed.tif")
    packed = rioxarray.open_rasterio(tmp_path / "packed.tif").squeeze().rename("height")
    rounded = (0.1 * packed).round().astype(kind).assign_attrs(packed.attrs)
    with pytest.raises(ValueError, match="may be unpacked already.*delete those attributes"):
        at(WITH_HEIGHT, rounded)
    del rounded.attrs["scale_factor"]
    assert_allclose(at(WITH_HEIGHT, rounded), at(WITH_HEIGHT, CELLS, rounded.values))


def test_a_geotiff_of_floats_may_have_a_scale(tmp_path):
    raster((FIELD / 2).astype("float32"), scale_factor=2.0).rio.to_raster(tmp_path / "floats.tif")
    found = at(WITH_HEIGHT, rioxarray.open_rasterio(tmp_path / "floats.tif"))
    assert_allclose(found[0], at(WITH_HEIGHT, CELLS, FIELD), atol=SINGLE)


@pytest.mark.parametrize("unpack", [True, False])
@pytest.mark.parametrize(
    ("field", "ends", "scale", "offset"),
    [
        (FIELD + 180, [150, 400], 0.01, 477.66),
        (101_000.0 + STORED, [87_000, 115_000], 1.0, 119_765.0),
        (0.1 * (STORED - STORED.min()), [-5, 40], 0.01, 0.0),
        (FIELD, [0, 1e5], 0.01, 105.0),
        (np.full((4, 4), 10.0), [-5, 40], 0.01, 0.0),
    ],
)
def test_a_range_of_floats_on_a_file_of_integers_is_unpacked(field, ends, scale, offset, unpack, tmp_path):
    packing = {"dtype": "int16", "scale_factor": scale, "add_offset": offset, "_FillValue": 32766}
    grid = raster(np.where(HOLE, ends[0] - scale, field), valid_range=np.float32(ends))
    grid.to_netcdf(tmp_path / "packed.nc", engine="scipy", encoding={"height": packing})
    model = bgp.Model(POINTS, field.mean() + 50 * Y)
    found = at(model, xr.load_dataset(tmp_path / "packed.nc", mask_and_scale=unpack))
    assert_allclose(found, at(model, CELLS, np.where(HOLE, np.nan, field)))


def test_a_range_that_gdal_made_floats_is_still_of_the_stored_integers(tmp_path):
    raster(np.where(HOLE, 254, STORED), scale_factor=0.1, valid_range="{0,200}").rio.to_raster(tmp_path / "leaf.tif")
    grid = rioxarray.open_rasterio(tmp_path / "leaf.tif", mask_and_scale=True)
    assert grid.valid_range.dtype == float
    assert_array_equal(np.isnan(at(WITH_HEIGHT, grid))[0], HOLE)


@pytest.mark.parametrize("attrs", [{}, {"valid_range": np.int8([1, -36])}])
@pytest.mark.parametrize("codes", [[10, 190], [130, 190]])
def test_signed_flags_of_unsigned_bytes_stay_categories(codes, attrs):
    flags = np.uint8(codes).view("int8")
    packed = column(np.tile(flags, 10), flag_values=flags, _Unsigned="true", **attrs)
    cover = xr.decode_cf(packed.to_dataset(name="cover")).cover
    for given in (cover, cover.astype("uint8"), cover.where(cover > 0)):
        assert bgp.Model(SITES, given).coefficient_names == ("intercept", "cover[190]")


@pytest.mark.parametrize("ends", [np.int16([0, 254]), np.int8([0, -2])])
def test_signed_bytes_must_say_that_they_are_unsigned(ends):
    signed = raster(STORED.astype("int8"), valid_range=ends)
    with pytest.raises(ValueError, match="valid_range.*_Unsigned to 'true'"):
        at(WITH_HEIGHT, signed)
    assert_allclose(at(WITH_HEIGHT, signed.assign_attrs(_Unsigned="true")), at(WITH_HEIGHT, CELLS, STORED))


def test_a_packed_raster_is_refused_if_the_model_may_hold_its_stored_integers(tmp_path):
    model = bgp.Model(POINTS, np.round(10 * HEIGHT))
    raster(STORED + 1000, scale_factor=0.1, _FillValue=-1).rio.to_raster(tmp_path / "packed.tif")
    for masked in (False, True):
        packed = rioxarray.open_rasterio(tmp_path / "packed.tif", masked=masked).squeeze().rename("height")
        with pytest.raises(ValueError, match="scale_factor.* stored integers.*decode_cf"):
            at(model, packed)
        assert_allclose(at(model, xr.decode_cf(packed.to_dataset())), at(model, CELLS, FIELD), atol=SINGLE)


def test_weights_follow_their_attributes():
    prediction = predicted(MAPPED, raster())
    assert_allclose(prediction.average(raster(STORED, **PACKING).T).mean(), prediction.average(FIELD).mean())
    assert_allclose(prediction.average(raster(1 * HOLE, _FillValue=0)).mean(), prediction.mean()[HOLE][0])
    with pytest.raises(ValueError, match="missing"):
        prediction.average(raster(np.where(HOLE, 255, 1), _FillValue=255))


# The labels of what is passed to cdf


def test_cdf_follows_the_dimensions_of_a_grid():
    prediction = predicted(MAPPED, raster())
    x = raster(RNG.normal(size=(4, 4)))
    for given in (x.T, x.to_pandas().T, x.values, xr.DataArray(x.values), pd.DataFrame(x.values)):
        assert_array_equal(prediction.cdf(given), prediction.cdf(x.values))
    for given in (x[:, 0], x[:, 0].to_series()):
        assert_array_equal(prediction.pdf(given), prediction.pdf(x.values[:, :1]))
    assert_array_equal(prediction.cdf(xr.concat([x, -x], "k").T), prediction.cdf(np.stack([x, -x])))
    assert_array_equal(prediction.cdf(x[0, 0]), prediction.cdf(x.values[0, 0]))
    assert_allclose(jax.jit(lambda p: p.cdf(x.T))(prediction), prediction.cdf(x.values), atol=1e-6)
    for given, message in (
        (x[::-1], "coordinates of x"),
        (x.to_pandas()[::-1], "coordinates of x"),
        (x.assign_coords(x=EAST + 5000), "coordinates of x"),
        (x.rename(x="east"), "dimensions"),
        (x.rename(x="east", y="north"), "dimensions"),
        (x.rio.write_crs(32634), "x has the CRS"),
    ):
        with pytest.raises(ValueError, match=message):
            prediction.cdf(given)
    assert_allclose(prediction.average(abs(x).to_series()).mean(), prediction.average(abs(x.values)).mean())
    with pytest.raises(ValueError, match="another order"):
        prediction.average(abs(x).T.to_series().swaplevel())


@pytest.mark.parametrize("as_points", [False, True])
def test_cdf_checks_the_index_of_a_table(as_points):
    index = pd.Index(list("abcd"), name="well")
    prediction = predicted(MAPPED, POINTS[:4].set_axis(index) if as_points else pd.DataFrame(SITES[:4], index))
    table = pd.DataFrame(RNG.normal(size=(4, 4)), columns=index)
    for given in (table, xr.DataArray(table), xr.DataArray(table).T):
        assert_array_equal(prediction.cdf(given), prediction.cdf(table.to_numpy()))
    assert_array_equal(prediction.cdf(table.iloc[0]), prediction.cdf(table.to_numpy()[0]))
    for given in (table.iloc[0, ::-1], table.iloc[0, ::-1].to_xarray(), table.iloc[:, ::-1]):
        with pytest.raises(ValueError, match="another order"):
            prediction.cdf(given)
    with pytest.raises(ValueError, match="a row for each site"):
        prediction.cdf(table.T)


def test_a_file_keeps_units_and_a_marginal_refuses_labels(tmp_path):
    posterior = bgp.fit(bgp.Model(POINTS, column(HEIGHT, units="m")), Y, tol=1e-2)
    bgp.save(tmp_path / "fit.bgp", posterior)
    assert_allclose(
        at(bgp.load(tmp_path / "fit.bgp").model, raster(100 * FIELD, units="cm")), at(WITH_HEIGHT, raster())
    )
    medians = pd.Series(np.asarray(posterior.coefficients.median()), ["intercept", "height"])
    with pytest.raises(ValueError, match="x has labels.*to_numpy"):
        posterior.coefficients.cdf(medians[::-1])
    assert_allclose(posterior.coefficients.cdf(medians.to_numpy()), 0.5, atol=1e-6)


def test_labels_that_are_partly_the_models_must_be_in_its_order():
    def mean(coefficients):
        return bgp.predict_at(WITH_HEIGHT, Y, bgp.Params(1e4, 0.1, 1.0, coefficients), CELLS, FIELD).mean()

    coefficients = pd.Series({"const": 1.0, "height": 0.01})
    assert_array_equal(mean(coefficients), mean([1.0, 0.01]))
    with pytest.raises(ValueError, match="another order. Use 'intercept', 'height'"):
        mean(coefficients[::-1])


# Every library's frames and columns

FRAMES = {
    "arrow": pa.table,
    "arrow batch": pa.record_batch,
    "polars": pl.DataFrame,
    "polars struct": lambda columns: pl.DataFrame(columns).to_struct(),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_of_any_library_is_matched_by_name(form):
    frame, soil = FRAMES[form], ["sand", "clay"] * 10
    model = bgp.Model(frame({"x": SITES[:, 0], "y": SITES[:, 1]}), frame({"soil": soil, "height": HEIGHT}))
    assert model.coefficient_names == ("intercept", "soil[sand]", "height")
    found = at(model, frame({"y": NORTH, "x": EAST}), frame({"height": [1, 2, None, 4], "soil": [None, *soil[:3]]}))
    plain = bgp.Model(SITES, np.column_stack([[1, 0] * 10, HEIGHT]))
    assert_allclose(found, at(plain, np.column_stack([EAST, NORTH]), [[np.nan, 1], [1, 2], [0, np.nan], [1, 4]]))


@pytest.mark.parametrize(
    "form", [lambda a: pl.Series("xy", a), lambda a: pl.Series("xy", a.tolist()), lambda a: pa.array(a.tolist())]
)
def test_a_column_of_pairs_is_a_table(form):
    assert_array_equal(at(bgp.Model(form(SITES)), form(CELLS[0])), at(bgp.Model(SITES), CELLS[0]))


CATEGORICAL = {
    "arrow": lambda codes: pa.array(codes).dictionary_encode(),
    "arrow chunks": lambda codes: pa.chunked_array(
        [pa.array(part).dictionary_encode() for part in (codes[:2], codes[2:])]
    ),
    "arrow table": lambda codes: pa.table({"soil": pa.array(codes).dictionary_encode()}),
    "pandas": pd.Categorical,
    "pandas index": pd.CategoricalIndex,
    "pandas on arrow": lambda codes: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(codes).dictionary_encode())),
    "xarray": lambda codes: xr.Dataset({"soil": ("site", pd.Categorical(codes))}).soil,
}


@pytest.mark.parametrize("form", CATEGORICAL)
def test_codes_of_categories_are_not_amounts(form):
    codes, coded = [1, 2, 3, 2] * 5, CATEGORICAL[form]
    model = bgp.Model(SITES, coded(codes))
    assert_array_equal(model.covariates, np.equal.outer(codes, [2, 3]))
    assert_array_equal(np.isnan(at(model, CELLS[0], coded([3, None, 1, 2]))), [False, True, False, False])
    for call in (lambda: bgp.Model(coded(codes)), lambda: bgp.fit(MAPPED, coded(codes))):
        with pytest.raises(ValueError, match="is categorical"):
            call()


def test_flags_and_ordered_dictionaries_are_categories():
    ordered = pa.DictionaryArray.from_arrays([0, 1] * 10, ["low", "high"], ordered=True)
    assert bgp.Model(SITES, ordered).coefficient_names[1:] == ("covariate 0[high]",)
    flags = column([1, 2, 5, 2] * 5, flag_values=[1, 2, 5]).rename("cover")
    assert bgp.Model(SITES, flags).coefficient_names[1:] == ("cover[2]", "cover[5]")


TIMES = {
    "index": lambda t: t,
    "pandas array": lambda t: t.array,
    "arrow": pa.array,
    "arrow table": lambda t: pa.table({"t": t}),
    "pandas on arrow": lambda t: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(t))),
    "polars": lambda t: pl.from_arrow(pa.array(t)),
    "xarray": lambda t: xr.DataArray(t, dims="site"),
    "xarray coordinate": lambda t: xr.Dataset(coords={"t": t}).t,
    "grid": lambda t: xr.Dataset(coords={"t": t}),
    "rows of arrays": lambda t: [xr.DataArray(t[k : k + 1], dims="site") for k in range(len(t))],
}


@pytest.mark.parametrize("form", TIMES)
def test_a_time_zone_is_kept_by_every_container(form):
    times = pd.date_range("2021-03-20", periods=20, tz="UTC", name="t")
    zoned, naive = bgp.Model(times.to_frame()), bgp.Model(times.tz_localize(None).to_frame())
    new, wanted = times[3:7] + pd.Timedelta(hours=6), at(bgp.Model(np.arange(20)), np.arange(3, 7) + 0.25)
    assert_allclose(at(zoned, TIMES[form](new.tz_convert("Asia/Tokyo"))), wanted)
    assert_allclose(at(naive, TIMES[form](new.tz_localize(None))), wanted)
    with pytest.raises(ValueError, match="holds dates with a time zone"):
        at(naive, TIMES[form](new.tz_convert("Asia/Tokyo")))
    with pytest.raises(ValueError, match="holds dates with no time zone"):
        at(zoned, TIMES[form](new.tz_localize(None)))


def test_the_zone_of_one_time_of_a_grid():
    times = pd.date_range("2021-03-20", periods=20, tz="UTC")
    model = bgp.Model(pd.DataFrame({"x": Y, "t": times}))
    grid = xr.Dataset(coords={"x": [0.0, 1.0], "t": times.tz_convert("Asia/Tokyo")[3]})
    assert_allclose(at(model, grid), at(model, pd.DataFrame({"x": [0.0, 1.0], "t": times[3]})))
