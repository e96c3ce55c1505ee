"""Each picture shows the numbers that it claims to."""

import importlib
import io
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.path import Path
from scipy.spatial.distance import pdist

import bayesgp as bgp
from bayesgp import plot

plt.switch_backend("agg")

RANDOM = np.random.default_rng(0)
SITES = RANDOM.uniform(size=(30, 2)) * [400, 300] + [5000, 100]
Y = np.sin(SITES[:, 0] / 70) + np.cos(SITES[:, 1] / 90) + 0.2 * RANDOM.normal(size=30)
# Five columns and four rows, shuffled, with a hole.
GRID = RANDOM.permutation([(x, y) for x in np.linspace(5000, 5400, 5) for y in np.linspace(100, 400, 4)])[1:]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def plane():
    return bgp.fit(bgp.Model(pd.DataFrame(SITES, columns=["east", "north"]), trend="linear"), Y)


@pytest.fixture(scope="module")
def curve():
    model = bgp.Model(SITES[:, 0], kernel=lambda r: jnp.exp(-r), trend="zero")
    return bgp.fit(model, Y, tol=1e-3)


@pytest.fixture(scope="module")
def draws(plane):
    return jax.tree.map(np.asarray, plane.sample(jax.random.key(1), 4000))


def cells_at(ax, sites):
    (mesh,) = ax.collections
    assert isinstance(mesh, QuadMesh)
    corners = np.asarray(mesh.get_coordinates())
    rows, columns = np.searchsorted(corners[:, 0, 1], sites[:, 1]), np.searchsorted(corners[0, :, 0], sites[:, 0])
    return mesh.get_array()[rows - 1, columns - 1].filled(np.nan)


def share_inside(contour, points):
    vertices = np.log(contour.get_xydata())
    loops = np.split(vertices, np.flatnonzero(np.isnan(vertices[:, 0])))
    crossings = sum(Path(loop[np.isfinite(loop[:, 0])]).contains_points(np.log(points)) for loop in loops)
    return np.mean(crossings % 2)


@pytest.mark.parametrize(
    ("parameter", "index", "label", "scale"),
    [
        ("length", None, "length", "log"),
        ("noise_ratio", None, "noise ratio", "log"),
        ("variance", None, "variance", "log"),
        ("coefficients", -1, "coefficient of north", "linear"),
    ],
)
def test_the_area_under_a_marginal_is_probability(plane, parameter, index, label, scale):
    ax = plot.marginal(plane, parameter, index)
    x, density = ax.lines[0].get_data()
    ends = getattr(plane, parameter).cdf(x[[0, -1], None])[:, -1]
    area = np.trapezoid(density, np.log10(x) if scale == "log" else x)
    assert area == pytest.approx(float(ends[1] - ends[0]), abs=1e-3)
    assert area > 0.95
    assert (ax.get_xlabel(), ax.get_xscale()) == (label, scale)


def test_contours_enclose_their_probability(plane, draws):
    points = np.column_stack([draws.length, draws.noise_ratio])
    ax = plot.joint(plane, levels=[0.9, 0.5])
    np.testing.assert_allclose([share_inside(line, points) for line in ax.lines], [0.5, 0.9], atol=0.025)
    turned = plot.joint(plane, (1, 0), levels=0.5)
    assert share_inside(turned.lines[0], points[:, ::-1]) == pytest.approx(0.5, abs=0.025)
    assert (turned.get_xlabel(), turned.get_ylabel()) == ("noise ratio", "length")


@pytest.mark.slow
def test_one_length_per_axis():
    posterior = bgp.fit(bgp.Model(SITES * [1, 100], kernel="matern52", per_axis=True), Y, tol=1e-2)
    draws = posterior.sample(jax.random.key(1), 2000)
    ax = plot.joint(posterior, (1, 2), levels=[0.5, 0.9])
    points = np.column_stack([draws.length[:, 1], draws.noise_ratio])
    np.testing.assert_allclose([share_inside(line, points) for line in ax.lines], [0.5, 0.9], atol=0.04)
    assert ax.get_xlabel() == "length[axis 1]"

    x, density = plot.marginal(posterior, "length", 1).lines[0].get_data()
    assert np.trapezoid(density, np.log10(x)) == pytest.approx(0.996, abs=2e-3)
    assert plot.mean_map(posterior, GRID * [1, 100]).get_aspect() == "auto"
    with pytest.raises(ValueError, match="depends on direction"):
        plot.variogram(posterior)


def test_nodes_leave_out_the_padding(plane):
    expected = np.exp(plane.nodes[plane.weights != 0])
    assert len(expected) < len(plane.nodes)
    np.testing.assert_allclose(plot.nodes(plane).lines[0].get_xydata(), expected)


def test_band_sorts_the_sites(curve):
    sites = np.array([5300.0, 5000.0, 5150.0])
    ax = plot.band(curve, sites, level=0.8, noise=False)
    prediction = bgp.predict(curve, np.sort(sites), noise=False)
    np.testing.assert_allclose(ax.lines[0].get_data(), [np.sort(sites), prediction.mean()])
    outline = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(outline[:, 1]), np.sort(np.ravel(prediction.interval(0.8))))
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), Y)


def test_maps_put_each_value_in_its_cell(plane):
    prediction = bgp.predict(plane, GRID, noise=False)
    lower, upper = prediction.interval(0.5)
    maps = [
        (plot.mean_map(plane, GRID), prediction.mean()),
        (plot.width_map(plane, GRID, level=0.5, noise=False), upper - lower),
        (plot.exceedance_map(plane, GRID, threshold=0.3, noise=False), 1 - prediction.cdf(0.3)),
    ]
    for ax, expected in maps:
        np.testing.assert_allclose(cells_at(ax, GRID), expected)
        assert ax.collections[0].get_array().mask.sum() == 1
        np.testing.assert_array_equal(ax.lines[0].get_xydata(), SITES)
        assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("east", "north", 1.0)


def test_a_map_matches_columns_by_name(plane):
    ax = plot.mean_map(plane, pd.DataFrame({"north": GRID[:, 1], "east": GRID[:, 0]}))
    np.testing.assert_allclose(cells_at(ax, GRID), bgp.predict(plane, GRID).mean())


def test_rounding_does_not_break_a_grid(plane):
    ax = plot.mean_map(plane, GRID + 1e-9 * SITES[: len(GRID)])
    assert ax.collections[0].get_array().shape == (4, 5)


@pytest.mark.parametrize("sites", [SITES[: len(GRID)] + 1, GRID * [1, 0]], ids=["scattered", "transect"])
def test_other_sites_are_dots(plane, sites):
    (dots,) = plot.mean_map(plane, sites).collections
    assert isinstance(dots, PathCollection)
    np.testing.assert_array_equal(dots.get_offsets(), sites)
    np.testing.assert_allclose(dots.get_array(), bgp.predict(plane, sites).mean())


def test_a_close_up_marks_only_its_own_sites(plane):
    ax = plot.mean_map(plane, (GRID + [5000, 100]) / 2)
    assert ax.get_xlim() == pytest.approx((4975, 5225))
    assert 0 < len(ax.lines[0].get_xdata()) < len(SITES)


def test_a_geographic_map_wraps_longitude_and_keeps_shapes():
    sites, grid = ((part - [5200, 250]) / 100 + [-10, 60] for part in (SITES, GRID))
    posterior = bgp.fit(bgp.Model(sites + [360, 0], geographic=True), Y, tol=1e-3)
    ax = plot.mean_map(posterior, grid)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), sites)
    assert ax.get_aspect() == pytest.approx(2.0)
    assert ax.get_xlabel() == "longitude"


def test_variogram(plane, draws):
    median, empirical = plot.variogram(plane, bins=1, draws=4000).lines
    x, curve = median.get_data()
    expected = draws.variance * (draws.noise_ratio + 1 - np.exp(-x[:, None] / draws.length))
    np.testing.assert_allclose(np.mean(expected < curve[:, None], axis=1), 0.5, atol=0.04)

    regressors = np.column_stack([np.ones(len(Y)), SITES])
    residual = Y - regressors @ np.linalg.lstsq(regressors, Y)[0]
    lags, halves = pdist(SITES), pdist(residual[:, None]) ** 2 / 2
    near = lags <= max(lags.max() / 2, np.median(lags)) * (1 + 1e-12)
    np.testing.assert_allclose(empirical.get_xydata(), [[lags[near].mean(), halves[near].mean()]])


def test_calibration_curves_share_one_band(plane):
    left_out = bgp.loo(plane)
    ax = plot.calibration(left_out, ax=plot.calibration(left_out), label="again")
    np.testing.assert_allclose(ax.lines[-1].get_data(), [np.arange(1, 31) / 31, np.sort(left_out.cdf)])
    assert len(ax.collections) == 1
    assert ax.get_legend().get_texts()[-1].get_text() == "again"


def test_given_axes_and_styles_are_used(plane):
    figure, (left, right) = plt.subplots(1, 2)
    assert plot.joint(plane, ax=left, c="red", lw=3) is left
    assert plot.exceedance_map(plane, GRID, threshold=0, ax=right, cmap="Greys", vmax=0.5) is right
    figure.canvas.draw()
    assert {(line.get_color(), line.get_linewidth()) for line in left.lines} == {("red", 3)}
    assert (right.collections[0].get_cmap().name, right.collections[0].get_clim()) == ("Greys", (0, 0.5))
    assert plt.get_fignums() == [figure.number]
    assert plot.exceedance_map(plane, GRID, threshold=0, clim=(0.1, 0.4)).collections[0].get_clim() == (0.1, 0.4)


@pytest.mark.slow
def test_pictures_do_not_depend_on_the_x64_flag(curve):
    def lines():
        axes = [
            plot.marginal(curve, "variance"),
            plot.joint(curve),
            plot.nodes(curve),
            plot.band(curve, [5300.0, 5000.0, 5150.0]),
            plot.variogram(curve, draws=50),
        ]
        return np.concatenate([line.get_xydata() for ax in axes for line in ax.lines])

    expected = lines()
    with jax.enable_x64(False):
        np.testing.assert_allclose(lines(), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plane, _: plot.marginal(plane, "range"), "Unknown parameter"),
        (lambda plane, _: plot.marginal(plane, "coefficients"), r"index must be one of 0 \(intercept\)"),
        (lambda plane, _: plot.marginal(plane, "angle"), "no unknown angle. It has length, noise_ratio"),
        (lambda plane, _: plot.marginal(plane, "length", 1), "index must be"),
        (lambda _, curve: plot.marginal(curve, "coefficients"), "no coefficients"),
        (lambda plane, _: plot.joint(plane, (1, -1)), "two different"),
        (lambda plane, _: plot.joint(plane, 1), "two different"),
        (lambda plane, _: plot.joint(plane, levels=[95]), "levels must be a fraction"),
        (lambda plane, _: plot.nodes(plane, (0, 2)), "entry of pair"),
        (lambda plane, _: plot.nodes(plane.model), "result of bayesgp.fit"),
        (lambda plane, _: plot.nodes(plane, ax=[]), "one matplotlib Axes"),
        (lambda plane, _: plot.band(plane, GRID), "dimension 1"),
        (lambda _, curve: plot.mean_map(curve, GRID), "dimension 2"),
        (lambda plane, _: plot.mean_map(plane, GRID[:0]), "empty"),
        (lambda plane, _: plot.width_map(plane, GRID, level=[0.5, 0.9]), "one number"),
        (lambda plane, _: plot.exceedance_map(plane, GRID, threshold=[0, 1]), "one number"),
        (lambda plane, _: plot.variogram(plane, bins=0), "bins must be"),
        (lambda plane, _: plot.calibration(plane), "result of bayesgp.loo"),
        (lambda plane, _: jax.jit(plot.joint)(plane), "outside jit"),
    ],
)
def test_mistakes_are_explained_and_leave_no_figure(plane, curve, call, message):
    with pytest.raises(ValueError, match=message):
        call(plane, curve)
    assert not plt.get_fignums()


def test_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "bayesgp.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("bayesgp.plot")


@pytest.mark.parametrize("name", ["US$ % of AU$", "$x$", r"a\$b$"])
def test_dollar_signs_in_a_name_are_drawn_as_they_are(name):
    sites = np.linspace(0, 1, 12)
    y = np.sin(5 * sites) + 0.1 * np.random.default_rng(0).normal(size=12)
    posterior = bgp.fit(bgp.Model(pd.DataFrame({name: sites}), trend="linear"), y, tol=1e-2)
    for ax in (bgp.plot.marginal(posterior, "coefficients", 1), bgp.plot.band(posterior, sites)):
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(drawn := io.StringIO(), format="svg")
        assert f"{name}</text>" in drawn.getvalue()
