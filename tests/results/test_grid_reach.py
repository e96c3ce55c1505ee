"""A grid can leave out the cells that lie far from every site, and dates are drawn on a calendar."""

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from refusals import refused
from scipy.spatial.distance import cdist

import bayesgp as bgp

plt.switch_backend("agg")
RNG = np.random.default_rng(0)
TURNS = RNG.uniform(0, 5, 30)
RING = pd.DataFrame({"east": 2 * np.cos(TURNS), "north": np.sin(TURNS)})
Y = np.sin(TURNS) + 0.2 * RNG.normal(size=30)
DATES = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.sort(RNG.permutation(400)[:30]), "D")


def test_far_cells_are_missing_and_the_rest_are_unchanged():
    posterior = bgp.fit(bgp.Model(RING), Y)
    grid = bgp.grid(posterior.model, 0.15, within=0.3)
    found, whole = (bgp.predict(posterior, own).to_xarray() for own in (grid, bgp.grid(posterior.model, 0.15)))
    cells = whole["mean"].to_dataframe().reset_index()[["east", "north"]]
    is_near = cdist(cells, RING).min(axis=1).reshape(whole["mean"].shape) <= 0.3
    assert 0.2 < is_near.mean() < 0.7
    np.testing.assert_allclose(found["mean"], np.where(is_near, whole["mean"], np.nan))
    assert bgp.plot.mean_map(posterior, grid, ax=plt.subplots()[1]).collections[0].get_array().count() == is_near.sum()
    plt.close("all")


def test_covariates_can_be_added_to_a_masked_grid():
    posterior = bgp.fit(bgp.Model(RING, pd.DataFrame({"height": RING.east**2})), Y)
    grid = bgp.grid(posterior.model, 0.2, within=0.3)
    found = bgp.predict(posterior, grid.assign(height=grid.east**2 + 0 * grid.north)).to_xarray()
    assert (found["mean"].notnull() == grid.within_reach).all()


def test_the_reach_is_in_km_on_the_globe_and_leaves_time_out():
    table = pd.DataFrame({"lon": 180 + RING.east, "lat": 60 + RING.north, "day": DATES})
    grid = bgp.grid(bgp.Model(table, geographic=True), [0.2, 0.1, 100], within=30)
    assert grid.within_reach.dims == ("lat", "lon")
    cells = np.radians(grid.within_reach.to_dataframe().reset_index()[["lon", "lat"]].to_numpy())[:, None]
    lon, lat = np.radians([table.lon, table.lat])
    cosine = np.sin(cells[..., 1]) * np.sin(lat) + np.cos(cells[..., 1]) * np.cos(lat) * np.cos(cells[..., 0] - lon)
    np.testing.assert_array_equal(grid.within_reach.values.ravel(), 6371.0088 * np.arccos(cosine).min(axis=1) <= 30)


SURVEY = RING.assign(t=np.arange(0.0, 60, 2))
BESIDE_TIME = {
    "a group": (SURVEY, {"per_axis": [("east", "north"), "t"]}),
    "a length each": (SURVEY, {"per_axis": True}),
    "time first": (SURVEY[["t", "east", "north"]].to_numpy(), {"per_axis": [0, (1, 2)]}),
    "a product": (SURVEY.to_numpy(), {"kernel": bgp.Kernel("matern32", (0, 1)) * bgp.Kernel("exponential", 2)}),
    "no time": (RING, {"per_axis": True}),
}


@pytest.mark.parametrize("case", BESIDE_TIME)
def test_a_numeric_time_with_its_own_length_does_not_count(case):
    sites, options = BESIDE_TIME[case]
    mask = bgp.grid(bgp.Model(sites, **options), 0.2, within=0.3).within_reach.T
    assert mask.ndim == 2
    is_near = cdist(mask.to_series().index.to_frame(), RING).min(axis=1) <= 0.3
    assert 0.2 < is_near.mean() < 0.8
    np.testing.assert_array_equal(mask.values.ravel(), is_near)


def test_a_reach_is_refused_where_space_cannot_be_told_from_time():
    for sites in (SURVEY[["east", "t"]], SURVEY[["east", "t"]].to_numpy(), SURVEY.to_numpy()):
        with refused("within is one distance", "per_axis=((0, 1), 2)"):
            bgp.grid(bgp.Model(sites, per_axis=True), within=0.3)
    assert bgp.grid(bgp.Model(sites, per_axis=((0, 1), 2)), within=0.3).within_reach.dims == ("y", "x")
    assert bgp.grid(bgp.Model(sites), within=3).within_reach.ndim == 3  # one length means one unit


@pytest.mark.parametrize(("within", "phrase"), [(0, "positive"), ([1, 2], "one positive"), (1e-6, "No cell")])
def test_a_bad_reach_is_refused(within, phrase):
    with refused(phrase):
        bgp.grid(bgp.Model(RING), within=within)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_band_over_dates_has_a_calendar_axis(zone):
    dates = DATES.tz_localize(zone)
    ax = bgp.plot.band(bgp.fit(bgp.Model(dates), Y), dates, ax=plt.subplots()[1])
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), mdates.date2num(dates), rtol=0, atol=1e-6)
    limits = ax.get_xlim()
    ax.plot(dates, Y)
    ax.figure.canvas.draw()
    assert ax.get_xlim() == pytest.approx(limits)
    assert "2022" in [label.get_text() for label in ax.get_xticklabels()]
    plt.close("all")


def test_a_map_over_dates_has_a_calendar_axis():
    posterior = bgp.fit(bgp.Model(pd.DataFrame({"depth": 80 * TURNS, "day": DATES})), Y)
    ax = bgp.plot.mean_map(posterior, bgp.grid(posterior.model, 40), ax=plt.subplots()[1])
    ax.figure.canvas.draw()
    assert "2022" in [label.get_text() for label in ax.get_yticklabels()]
    assert len(ax.lines[0].get_ydata()) == 30
    plt.close("all")
