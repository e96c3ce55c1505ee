"""`prediction.label` and `posterior.to_xarray`."""

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesgp as bgp

RNG = np.random.default_rng(0)
SITES = RNG.random((20, 2))
Y = np.sin(6 * SITES[:, 0]) + 0.2 * RNG.normal(size=20)
POINTS = gpd.GeoSeries(gpd.points_from_xy(*(1e3 * SITES + 3e5).T), crs=28992)
MODEL, PARAMS = bgp.Model(POINTS), bgp.Params(300.0, 0.1, 1.0, [0.0])


@pytest.mark.parametrize("form", ["grid", "points", "frame", "stack"])
def test_a_label_is_that_of_the_dataset(form):
    new = {
        "grid": bgp.grid(MODEL, spacing=200),
        "points": POINTS[3:6],
        "frame": pd.DataFrame(MODEL.sites[:3], list("abc"), ["x", "y"]),
        "stack": MODEL.sites[:6].reshape(2, 3, 2),
    }[form]
    prediction = bgp.predict_at(MODEL, Y, PARAMS, new)
    wanted = prediction.to_xarray()
    xr.testing.assert_identical(prediction.label(prediction.mean()).rename("mean"), wanted["mean"])
    ends = prediction.label(prediction.interval())
    xr.testing.assert_allclose(ends.isel(axis_0=1), wanted["upper"])
    assert ends.rio.crs == wanted.rio.crs
    with pytest.raises(ValueError, match="last axes must have the shape"):
        prediction.label(np.zeros(101))


def test_a_labelled_map_can_be_written(tmp_path):
    prediction = bgp.predict_at(MODEL, Y, PARAMS, bgp.grid(MODEL, spacing=200))
    prediction.label(np.uint8(prediction.mean() > 0)).rio.to_raster(tmp_path / "above.tif")
    with xr.open_dataarray(tmp_path / "above.tif", engine="rasterio") as written:
        assert written.rio.crs == 28992 and written.sum() == np.sum(prediction.mean() > 0)


@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")
def test_arviz_reads_the_draws():
    arviz = pytest.importorskip("arviz")
    sites, height = pd.DataFrame(SITES, columns=["east", "north"]), pd.Series(SITES[:, 1] ** 2, name="height")
    posterior = bgp.fit(bgp.Model(sites, height, per_axis=True, noise_ratio=0.1), Y, tol=1e-2)
    draws = posterior.to_xarray(jax.random.key(0), 4000)
    table = arviz.summary(draws, kind="stats", round_to="none")
    assert {"length[east]", "length[north]", "variance", "coefficients[height]"} < set(table.index)
    assert len(table) == 5 and draws.variance.dims == ("chain", "draw")
    assert posterior.coefficients.cdf(draws.coefficients.median(["chain", "draw"]).values) == pytest.approx(
        0.5, abs=0.03
    )
