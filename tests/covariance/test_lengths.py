"""Three lengths, groups of columns, time on the globe and a rotation, against brute forces from the textbook."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from examples import MARGINALS, stated_gap
from scipy import stats

import bayesgp as bgp
from bayesgp.integrate import engines
from bayesgp.integrate import points as engine
from bayesgp.integrate.target import Nodes
from bayesgp.results.marginals import circular_marginal

plt.switch_backend("agg")

KEY = jax.random.key(0)
LEVELS = (0.1, 0.5, 0.9)
CUBE, _, CUBE_Y = reference.sample_data(1, size=16, dimension=3, noise=0.0)
PLANE = np.random.default_rng(0).random((36, 2))


def grouped(groups, kernel="exponential"):
    def correlation(a, b, lengths):
        parts = [reference.correlation(kernel, a[:, g], b[:, g], lengths[[k]]) for k, g in enumerate(groups)]
        values = np.array([value for value, _ in parts])
        return values.prod(axis=0), [slope * np.delete(values, k, 0).prod(0) for k, (_, (slope,)) in enumerate(parts)]

    return correlation


def turn(degrees):
    """Rows times this matrix are turned anticlockwise."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


def rotated(kernel):
    """Its parameters are the long length, the short one and the angle."""

    def correlation(a, b, parameters):
        long, short, degrees = parameters
        along, across = np.moveaxis((a[:, None] - b) @ turn(-degrees) / [long, short], -1, 0)
        value, slope = (function(np.hypot(along, across)) for function in reference.KERNELS[kernel])
        slope = slope / np.maximum(along**2 + across**2, 1e-300)
        return value, [slope * along**2, slope * across**2, slope * along * across * (long / short - short / long)]

    return correlation


def draw(correlation, sites, parameters, noise_ratio, seed):
    matrix = correlation(sites, sites, np.array(parameters))[0] + noise_ratio * np.eye(len(sites))
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(sites))


PLANE_Y = draw(rotated("matern32"), PLANE, (0.5, 0.25, 30), 0.05, 0)


class Grid:
    """The posterior on a product of even axes, which `parameters` maps to those of the correlation, and of one for
    the log noise ratio."""

    def __init__(self, correlation, sites, y, axes, log_ratios, parameters=np.exp):
        x, self.freedom, self.log_ratios = np.ones((len(y), 1)), len(y) - 1, log_ratios
        self.new_site, cells = sites[:2].mean(axis=0, keepdims=True), []
        for point in itertools.product(*axes):
            row = reference.Given(correlation, sites, x, y, parameters(np.array(point)), np.exp(log_ratios))
            location, scale = row.prediction(self.new_site, x[:1])
            cells.append([row.log_likelihood + row.log_prior, row.s2, location[:, 0], scale[:, 0]])
        logs, self.s2, self.location, self.scale = np.moveaxis(cells, 1, 0).reshape(4, *map(len, axes), -1)
        self.mass = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()

    def along(self, axis):
        return np.moveaxis(self.mass, axis, 0).reshape(self.mass.shape[axis], -1).sum(axis=1)

    def assert_the_rest_agrees(self, posterior, tol):
        prediction, held = bgp.predict(posterior, self.new_site), self.mass > 1e-12
        for q in LEVELS:
            ratio, variance = posterior.noise_ratio.quantile(q), float(posterior.variance.quantile(q))
            value = float(prediction.quantile(q)[0])
            cdfs = [
                reference.grid_cdf(self.log_ratios, self.along(-1), np.log(ratio)),
                self.mass[held] @ stats.chi2.sf(self.s2[held] / variance, self.freedom),
                self.mass[held] @ stats.t.cdf(value, self.freedom, self.location[held], self.scale[held]),
            ]
            np.testing.assert_allclose(cdfs, q, atol=tol)


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "step", "tol"), [([[0], [1], [2]], 0.8, 1e-2), ([[0, 2], [1]], 0.4, 1e-3)])
def test_three_lengths_and_a_group_match_brute_force(groups, step, tol):
    axis = np.arange(-4.5, 13, step)
    grid = Grid(grouped(groups), CUBE, CUBE_Y, [axis] * len(groups), np.arange(-22, 7, 0.8))
    posterior = bgp.fit(bgp.Model(CUBE, per_axis=groups), CUBE_Y, tol=tol)
    for q in LEVELS:
        cdfs = [reference.grid_cdf(axis, grid.along(k), np.log(x)) for k, x in enumerate(posterior.length.quantile(q))]
        np.testing.assert_allclose(cdfs, q, atol=tol)
    grid.assert_the_rest_agrees(posterior, tol)


@pytest.mark.slow
@pytest.mark.parametrize("whole", [True, False], ids=["nodes", "prior"])
def test_a_surrogate_moves_no_cdf(monkeypatch, whole):
    """Both fits have the same points, so the surrogate is all that differs."""
    sites, _, y = reference.sample_data(1, size=40, dimension=3, noise=0.0)
    model, spared, cheap = bgp.Model(sites, kernel="matern52", per_axis=True), [], Nodes.without_costly_term
    monkeypatch.setattr(Nodes, "without_costly_term", lambda *inputs: spared.append(inputs[-1]) or cheap(*inputs))
    monkeypatch.setattr(engines, "MOST_LATTICE_COORDINATES", 2)
    monkeypatch.setattr(engine, "_USUAL_ROUNDS", engine._FEWEST_ROUNDS)
    monkeypatch.setattr(engine, "_WHOLE_NODES", engine._WHOLE_NODES * whole)
    found = bgp.fit(model, y, tol=3e-2)
    monkeypatch.setattr(engine, "_WHOLE_NODES", 0.0)
    monkeypatch.setattr(engine, "_COSTLY_TERMS", 0.0)
    exact = bgp.fit(model, y, tol=3e-2)
    assert found.info.evaluations < exact.info.evaluations / 3 if whole else sum(spared) > found.info.evaluations / 2
    for name, q in itertools.product(MARGINALS, LEVELS):
        np.testing.assert_allclose(getattr(found, name).cdf(getattr(exact, name).quantile(q)), q, atol=4e-3)


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(bgp.Model(PLANE, kernel="matern32", anisotropic=True), PLANE_Y)


@pytest.mark.slow
def test_a_rotation_matches_brute_force(posterior):
    """The grid is over the log short length, the log stretch and the angle. The reference prior suits any."""

    def parameters(point):
        return np.array([np.exp(point[0] + point[1]), np.exp(point[0]), point[2]])

    axes = np.arange(-4.5, 2, 0.4), np.arange(0.1, 4.6, 0.2), np.arange(-7.5, 75, 3)
    grid = Grid(rotated("matern32"), PLANE, PLANE_Y, axes, np.arange(-11, 1, 0.8), parameters)
    by_stretch = grid.mass.sum(axis=(2, 3)).T
    for q in LEVELS:
        long, short = np.log(posterior.length.quantile(q))
        cdfs = [
            sum(reference.grid_cdf(axes[0] + gap, mass, long) for gap, mass in zip(axes[1], by_stretch, strict=True)),
            reference.grid_cdf(axes[0], grid.along(0), short),
            np.interp(posterior.angle.quantile(q), axes[2] + 1.5, np.cumsum(grid.along(2))),
        ]
        np.testing.assert_allclose(cdfs, q, atol=1e-2)
    grid.assert_the_rest_agrees(posterior, 1e-2)
    assert abs(axes[2][grid.along(2).argmax()] - (posterior.angle.quantile(0) + 90)) < 4


@pytest.mark.slow
def test_rotating_the_sites_rotates_the_angle_and_leaves_the_rest(posterior):
    degrees = 130  # which takes the angle past the end of its period
    turned = bgp.fit(bgp.Model(PLANE @ turn(degrees) + 7, kernel="matern32", anisotropic=True), PLANE_Y)
    for q in LEVELS:
        for name in MARGINALS:
            np.testing.assert_allclose(getattr(turned, name).cdf(getattr(posterior, name).quantile(q)), q, atol=0.02)
        lowest = turned.angle.quantile(0)
        angle = lowest + (posterior.angle.quantile(q) + degrees - lowest) % 180
        np.testing.assert_allclose(turned.angle.cdf(angle), q, atol=0.02)


@pytest.mark.slow
def test_a_stretched_field_is_predicted_nearly_as_if_the_stretch_were_known():
    sites = np.random.default_rng(1).random((600, 2))
    y, known = draw(rotated("exponential"), sites, (0.6, 0.15, 30), 0.01, 1), sites @ turn(-30) / [4, 1]

    def error(sites, **options):
        fitted = bgp.fit(bgp.Model(sites[:100], **options), y[:100])
        return np.sqrt(np.mean((bgp.predict(fitted, sites[100:]).mean() - y[100:]) ** 2)), fitted

    (ours, fitted), (best, _), (isotropic, _) = error(sites, anisotropic=True), error(known), error(sites)
    assert ours < 1.05 * best < isotropic
    assert 0.005 < fitted.angle.cdf(30) < 0.995


@pytest.mark.slow
@pytest.mark.parametrize("seed", [pytest.param(6, id="smooth"), pytest.param(1, id="spiky")])
def test_isotropic_fields_converge_however_wide_their_angle(seed):
    fitted = bgp.fit(bgp.Model(PLANE, anisotropic=True), draw(rotated("exponential"), PLANE, (0.3, 0.3, 0), 0.1, seed))
    assert fitted.info.converged
    assert np.diff(fitted.angle.quantile([0, 1]))[0] == pytest.approx(180)
    assert np.diff(fitted.angle.interval(0.95))[0] > 150


@pytest.mark.slow
@pytest.mark.parametrize("u", [[-1.0, -1.0, -1.0, -2.0], [0.3, -1.5, -2.0, -3.0]])
def test_the_derivatives_of_a_rotated_model_match_differences(posterior, u):
    found, steps = bgp.posterior_derivatives(posterior.model, PLANE_Y, u), 1e-5 * np.eye(4)
    ahead, behind = (
        [bgp.posterior_derivatives(posterior.model, PLANE_Y, u + s) for s in side] for side in (steps, -steps)
    )
    gradient, hessian = ((np.array([d[k] for d in ahead]) - np.array([d[k] for d in behind])) / 2e-5 for k in (0, 1))
    np.testing.assert_allclose(found.gradient, gradient, atol=1e-6)
    np.testing.assert_allclose(found.hessian, hessian, atol=1e-6)


@pytest.mark.slow
def test_differences_find_the_mode_of_a_rotated_model(posterior):
    mode = bgp.posterior_mode(posterior.model, PLANE_Y)
    _, gradient, hessian = bgp.posterior_derivatives(posterior.model, PLANE_Y, mode.u)
    assert mode.converged
    assert np.sqrt(gradient @ np.linalg.solve(-hessian, gradient)) < 0.02  # in standard deviations
    np.testing.assert_allclose(mode.hessian, hessian, atol=2e-3 * np.abs(hessian).max())


@pytest.mark.slow
def test_parameters_with_an_angle_go_in_and_come_out(posterior):
    model, params = posterior.model, bgp.Params([0.8, 0.2], 0.05, 2.0, [0.1], angle=30.0)
    matrix = 2 * (rotated("matern32")(PLANE, PLANE, (0.8, 0.2, 30))[0] + 0.05 * np.eye(len(PLANE)))
    expected = stats.multivariate_normal(np.full(len(PLANE), 0.1), matrix).logpdf(PLANE_Y)
    for same in (params, params._replace(length=[0.2, 0.8], angle=120.0), params._replace(angle=-150.0)):
        np.testing.assert_allclose(bgp.log_density(model, PLANE_Y, same), expected, rtol=1e-10)

    draws = posterior.sample(KEY, 1000)
    assert reference.are_uniform(
        np.column_stack([posterior.angle.cdf(draws.angle), posterior.length.cdf(draws.length)])
    )
    best = bgp.maximum_likelihood(model, PLANE_Y).params
    height = bgp.log_density(model, PLANE_Y, best)
    assert all(bgp.log_density(model, PLANE_Y, best._replace(angle=best.angle + step)) < height for step in (-2, 2))


def test_an_angle_is_centred_on_its_mode_whatever_else_is_in_the_batch():
    angles, mass = stats.norm(85, 10).ppf(np.linspace(1e-4, 1 - 1e-4, 5000)), np.full(5000, 1 / 5000)
    batch = np.stack([(angles + 90) % 180 - 90, np.nan * angles])
    laws, starts = jax.jit(jax.vmap(lambda angles: circular_marginal(angles, mass)))(batch)
    law = jax.tree.map(lambda leaf: np.asarray(leaf[0]), laws)
    assert starts[0] == pytest.approx(-5, abs=0.3)
    np.testing.assert_allclose(law.cdf(stats.norm(85, 10).ppf(LEVELS)), LEVELS, atol=0.3 * stats.norm(0, 10).pdf(12.8))


@pytest.mark.slow
def test_the_summary_and_the_plots_show_the_angle(posterior):
    assert all(label in posterior.summary() for label in ("length[long axis]", "length[short axis]", "angle (degrees)"))
    x, density = bgp.plot.marginal(posterior, "angle", ax=plt.subplots()[1]).lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.03)
    long, short = bgp.plot.nodes(posterior, (0, 1), ax=plt.subplots()[1]).lines[0].get_data()
    assert (long >= short).all()
    plt.close("all")


DAYS = np.arange(30) % 6 * 2.0
STATIONS = np.repeat(np.random.default_rng(2).random((5, 2)) * [30, 20] + [165, 40], 6, axis=0)
WEATHER = pd.DataFrame({"lon": STATIONS[:, 0], "lat": STATIONS[:, 1], "time": pd.to_datetime(DAYS, unit="D")})
WEATHER_Y = np.sin(STATIONS[:, 0] / 9) + np.cos(DAYS / 4) + 0.2 * np.random.default_rng(3).normal(size=30)


def test_time_on_the_globe_is_chords_times_days():
    east, north = np.radians(STATIONS.T)
    chords = 6371.0088 * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    points, lengths = np.column_stack([chords, DAYS]), np.array([900.0, 5.0])
    row = reference.Given(grouped([[0, 1, 2], [3]]), points, np.ones((30, 1)), WEATHER_Y, lengths, np.array([0.1]))
    for options in ({}, {"per_axis": [("lon", "lat"), "time"]}):
        found = bgp.log_posterior(bgp.Model(WEATHER, geographic=True, **options), WEATHER_Y, np.log([*lengths, 0.1]))
        np.testing.assert_allclose(found, row.log_likelihood + row.log_prior, rtol=1e-9)


@pytest.mark.slow
def test_a_map_in_space_and_time_follows_its_labels():
    fitted = bgp.fit(bgp.Model(WEATHER, geographic=True), WEATHER_Y, tol=1e-2)
    assert all(label in fitted.summary() for label in ("length[lon, lat] (km)", "length[time] (days)"))
    cube = xr.Dataset(coords={"time": WEATHER.time[:2].to_numpy(), "lat": [50.0, 45.0], "lon": [-175.0, 170.0]})
    found = bgp.predict(fitted, cube).to_xarray()["mean"].sel(lon=-175.0, lat=45.0, time=WEATHER.time[1])
    row = WEATHER[1:2].assign(lon=185.0, lat=45.0)
    np.testing.assert_allclose(found, bgp.predict(fitted, row).mean()[0], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("approximate_even_if_few")
def test_two_groups_work_with_neighbours():
    sites, groups = np.random.default_rng(0).random((200, 3)) * [1, 1, 50], ((0, 1), (2,))
    y = draw(grouped([[0, 1], [2]]), sites, (0.4, 30.0), 0.1, 0)
    found, exact = (bgp.fit(bgp.Model(sites, per_axis=groups, neighbours=k), y, tol=1e-2) for k in (12, None))
    for q in LEVELS:
        np.testing.assert_allclose(found.length.cdf(exact.length.quantile(q)), q, atol=stated_gap(found, exact))


REFUSALS = [
    ("leaves out column 1", CUBE, {"per_axis": ((0,), (2,))}),
    ("repeats column 1", CUBE, {"per_axis": ((0, 1), (1, 2))}),
    ("empty group", CUBE, {"per_axis": ((0, 1, 2), ())}),
    ("column 3, but needs a position", CUBE, {"per_axis": ((0, 1), (3,))}),
    ("'day'.*'lon'", WEATHER, {"per_axis": (("lon", "lat"), ("day",))}),
    ("group of their own", WEATHER, {"per_axis": ((0,), (1, 2)), "geographic": True}),
    ("latitude first", WEATHER[["lat", "lon", "time"]], {"geographic": True}),
    ("as the first two", WEATHER[["time", "lon", "lat"]], {"geographic": True}),
    ("'time' of sites is constant", WEATHER[::6], {"geographic": True}),
    ("in a plane", CUBE, {"anisotropic": True}),
    ("True or False", PLANE, {"anisotropic": 30}),
]


@pytest.mark.parametrize(("cause", "sites", "options"), REFUSALS)
def test_a_refusal_names_its_cause(cause, sites, options):
    with pytest.raises(ValueError, match=cause):
        bgp.Model(sites, **options)
