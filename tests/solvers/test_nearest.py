"""The nearest-neighbour solver: its pattern, its distance from the dense solver, its memory and its limits."""

import tracemalloc

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from examples import field, parameter_gap, stated_gap

import bayesgp as bgp
from bayesgp.gp.model import neighbour_pattern

plt.switch_backend("agg")
pytestmark = pytest.mark.usefixtures("optimised", "approximate_even_if_few")

KEY = jax.random.key(0)
LEVELS = np.array([0.025, 0.2, 0.5, 0.8, 0.975])
NEIGHBOURS = 12  # up to 72 sites are then exact


ALL_SITES = np.random.default_rng(0).random((290, 2))
ALL_HEIGHTS = np.random.default_rng(1).normal(size=290)
ALL_Y = field(ALL_SITES, 2) + 0.5 * ALL_HEIGHTS
(SITES, NEW_SITES), (HEIGHT, NEW_HEIGHT), (Y, NEW_Y) = (np.split(a, [250]) for a in (ALL_SITES, ALL_HEIGHTS, ALL_Y))
MODEL, EXACT_MODEL = bgp.Model(SITES, HEIGHT, neighbours=NEIGHBOURS), bgp.Model(SITES, HEIGHT)
GRID = np.stack(np.meshgrid(np.arange(18.0), np.arange(14.0)), axis=-1).reshape(-1, 2)
DESIGNS = {
    "scattered": SITES,
    "grid": GRID,
    "line": np.linspace(0, 1, 250)[:, None],
    "cube": np.random.default_rng(3).random((250, 3)),
    "clusters": np.repeat(SITES[:5], 50, axis=0) + 1e-3 * SITES,
    "repeats": np.vstack([SITES[:200], SITES[:30], SITES[:20]]),
}


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(MODEL, Y)


@pytest.fixture(scope="module")
def exact():
    return bgp.fit(EXACT_MODEL, Y)


def assert_close_to_exact(posterior, exact, new, new_y):
    assert parameter_gap(posterior, exact) < stated_gap(posterior, exact)
    cdfs = [bgp.predict(fitted, *new).cdf(new_y) for fitted in (posterior, exact)]
    assert np.abs(cdfs[0] - cdfs[1]).mean() < 0.02


@pytest.mark.parametrize("design", DESIGNS)
def test_each_site_is_drawn_once_given_enough_of_its_predecessors(design):
    sites = DESIGNS[design]
    pattern, seen = neighbour_pattern(bgp.Model(sites, neighbours=NEIGHBOURS)), set()
    for block in np.asarray(pattern.blocks):
        before, members = (set(part[part >= 0]) for part in np.split(block, [2 * len(block) // 3]))
        assert before <= seen
        assert len(before) >= min(NEIGHBOURS, len(seen))
        assert not members & seen
        seen |= members
    assert len(seen) == len(np.unique(sites, axis=0))


def test_the_prior_follows_the_exact_one_along_the_ridge():
    points = [(-3.0, -1.0), (-1.5, -2.0), (-1.5, -8.0), (2.0, -5.0), (9.0, -12.0), (-1.0, 2.0)]  # the last is noisy
    gaps = [bgp.log_prior(MODEL, u) - bgp.log_prior(EXACT_MODEL, u) for u in points]
    assert np.abs(gaps).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_any_design_is_close_to_exact_in_any_order_of_the_rows(design):
    sites = DESIGNS[design]
    length = 0.2 * np.ptp(sites)
    y, u, order = field(sites, 4, length), np.log([length, 0.1]), np.random.default_rng(0).permutation(len(sites))
    model, shuffled = (bgp.Model(rows, neighbours=NEIGHBOURS) for rows in (sites, sites[order]))
    found = float(bgp.log_posterior(model, y, u))
    assert abs(found - bgp.log_posterior(bgp.Model(sites), y, u)) < 1
    assert abs(found - bgp.log_posterior(shuffled, y[order], u)) < 1e-8

    params, new_sites = bgp.Params(length, 0.1, 1.0, [0.0]), (sites[1:40] + sites[:39]) / 2
    means = [bgp.predict_at(*data, params, new_sites).mean() for data in ((model, y), (shuffled, y[order]))]
    np.testing.assert_allclose(*means, atol=1e-9)


def test_a_matern_field_without_noise_is_finite_at_any_length():
    """Just beyond its series, the shape is rounded far more coarsely than its small K - 1 would suggest."""
    sites = np.random.default_rng(0).random((1500, 1))
    model, y = bgp.Model(sites, kernel="matern52", noise_ratio=0.0, neighbours=30), np.sin(4 * sites[:, 0])
    assert np.isfinite([bgp.log_posterior(model, y, np.log([length])) for length in np.geomspace(0.1, 100, 20)]).all()
    prediction = bgp.predict_at(model, y, bgp.Params(4.0, 0.0, 1.0, [0.0]), NEW_SITES[:, :1])
    np.testing.assert_allclose(prediction.mean(), np.sin(4 * NEW_SITES[:, 0]), atol=1e-6)


def test_the_dense_solver_takes_over_if_every_row_is_a_neighbour(exact):
    assert neighbour_pattern(bgp.Model(SITES, HEIGHT, neighbours=len(Y) - 1)) is None
    assert exact.approximation_error == 0


def test_with_every_predecessor_it_is_the_exact_posterior():
    """Repeats make too many rows for the dense solver to take over, at few enough places to fit into the head."""
    sites = np.vstack([SITES[:70], SITES[:30]])
    y, model = field(sites, 5), bgp.Model(sites, trend="linear", neighbours=NEIGHBOURS)
    found, exact = bgp.fit(model, y, tol=1e-3), bgp.fit(bgp.Model(sites, trend="linear"), y)
    assert neighbour_pattern(found.model) is not None
    assert parameter_gap(found, exact) < 1e-3
    assert found.approximation_error < 1e-6
    cdfs = [bgp.predict(fitted, NEW_SITES).cdf(NEW_Y) for fitted in (found, exact)]
    np.testing.assert_allclose(*cdfs, atol=1e-2)


def test_the_posterior_is_within_its_stated_error(posterior, exact):
    assert 0 < posterior.approximation_error < 0.1
    assert_close_to_exact(posterior, exact, (NEW_SITES, NEW_HEIGHT), NEW_Y)
    assert "Approximation error with 12 neighbours" in posterior.summary()
    assert "would help" not in posterior.summary()


@pytest.mark.slow
def test_too_few_neighbours_are_reported():
    sites = np.random.default_rng(0).random((1000, 2))
    y = field(sites, 1, 0.15, noise=0.1, kernel="matern52")
    rough, exact = (bgp.fit(bgp.Model(sites, kernel="matern52", neighbours=k), y, tol=1e-2) for k in (1, None))
    assert 0.2 < rough.approximation_error < 3 * parameter_gap(rough, exact)
    assert "More neighbours would help" in rough.summary()


OPTIONS = {
    "zero": {"trend": "zero"},
    "quadratic": {"trend": "quadratic"},
    "geographic": {"geographic": True},
    "per_axis": {"per_axis": True},
    "box_cox": {"transform": "box_cox"},
    "kernels": {"kernel": ("exponential", "matern32"), "transform": "log"},
    "noise_ratio": {"noise_ratio": 0.1},
    "noise_std": {"noise_std": np.linspace(0, 0.6, len(Y)), "nugget": False},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", OPTIONS)
def test_each_option_is_within_its_stated_error(case):
    options = OPTIONS[case]
    y, new_y = (np.exp(values / 2) if "transform" in options else values for values in (Y, NEW_Y))
    found, exact = (bgp.fit(bgp.Model(SITES, HEIGHT, neighbours=k, **options), y, tol=1e-2) for k in (NEIGHBOURS, None))
    assert_close_to_exact(found, exact, (NEW_SITES, NEW_HEIGHT), new_y)


@pytest.mark.slow
def test_a_gap_is_kriged_from_all_its_sides():
    sites = np.random.default_rng(0).random((1500, 2))
    y, inside = field(sites, 0, 0.5, noise=0.05), np.hypot(*(sites - 0.5).T) < 0.25
    params = bgp.Params(0.5, 0.0025, 1.0, [0.0])
    found, exact = (
        bgp.predict_at(bgp.Model(sites[~inside], neighbours=k), y[~inside], params, sites[inside]) for k in (30, None)
    )

    def from_the_nearest(target):
        rows = np.flatnonzero(~inside)[np.argsort(np.hypot(*(sites[~inside] - target).T))[:30]]
        return bgp.predict_at(bgp.Model(sites[rows]), y[rows], params, target[None]).mean()[0]

    means = np.array([found.mean(), [from_the_nearest(target) for target in sites[inside]]])
    ours, one_sided = np.mean(((means - exact.mean()) / exact.std()) ** 2, axis=1)
    assert ours < 0.01  # of the squared error that an exact prediction makes
    assert ours < one_sided / 5


@pytest.mark.slow
def test_joint_draws_covariances_and_averages_follow_the_exact_ones(posterior, exact):
    new_sites = 0.4 + 0.015 * GRID[:150]
    found, expected = (bgp.predict(fitted, new_sites, np.zeros(150), noise=False) for fitted in (posterior, exact))
    covariance, scale = expected.covariance(), np.outer(expected.std(), expected.std())
    np.testing.assert_allclose(found.covariance() / scale, covariance / scale, atol=0.05)
    draws = found.sample(KEY, 4000)
    np.testing.assert_allclose(np.cov(draws.T) / scale, covariance / scale, atol=0.12)
    assert reference.are_uniform(found.average().cdf(draws.mean(axis=1)))
    np.testing.assert_allclose(found.average().cdf(expected.average().quantile(LEVELS)), LEVELS, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.1, 0.3])
def test_draws_under_the_squared_exponential_are_as_wide_as_stated(length):
    sites = np.random.default_rng(0).random((600, 2))
    model, y = (
        bgp.Model(sites, kernel="squared_exponential", neighbours=30),
        field(sites, 0, length, 3e-4, "squared_exponential"),
    )
    prediction = bgp.predict_at(model, y, bgp.Params(length, 1e-7, 1.0, [0.0]), GRID / [17, 13], noise=False)
    np.testing.assert_allclose(prediction.sample(KEY, 4000).std(axis=0), prediction.std(), rtol=0.15)


def test_leaving_one_out_follows_the_exact_model(posterior, exact):
    found, expected = bgp.loo(posterior), bgp.loo(exact)
    assert np.abs(found.cdf - expected.cdf).mean() < 0.02
    assert found.log_density.sum() == pytest.approx(expected.log_density.sum(), abs=2)


@pytest.mark.slow
def test_fit_and_predict_under_vmap_over_y(posterior):
    def analyse(y):
        fitted = bgp.fit(MODEL, y)
        cdfs = bgp.predict(fitted, NEW_SITES[:3], NEW_HEIGHT[:3]).cdf(NEW_Y[:3])
        return jnp.hstack([fitted.length.cdf(0.2), fitted.variance.cdf(1.0), cdfs]), fitted.info.converged

    found, converged = jax.vmap(analyse)(np.stack([Y, 2 * Y, np.where(Y > 2, np.nan, Y)]))
    assert converged.tolist() == [True, True, False]
    np.testing.assert_allclose(found[:2], [analyse(y)[0] for y in (Y, 2 * Y)], atol=1e-2)
    assert np.isnan(found[2]).all()


@pytest.mark.slow
def test_nothing_is_of_the_size_of_a_square():
    """One matrix over the sites or the targets would take 1.2 GB."""
    sites, new_sites = np.random.default_rng(0).random((2, 12_000, 2))
    params = bgp.Params(0.1, 0.1, 1.0, [0.0])
    tracemalloc.start()
    try:
        model = bgp.Model(sites, neighbours=4)
        posterior = bgp.fit(model, bgp.simulate(KEY, model, params))
        prediction = bgp.predict(posterior, new_sites)
        results = prediction.sample(KEY, 1), prediction.average().std(), bgp.loo(posterior).cdf
        bgp.plot.variogram(posterior, draws=32, ax=plt.subplots()[1])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        plt.close("all")
    assert peak < 5e8
    assert all(np.isfinite(result).all() for result in results)
    assert reference.are_uniform(results[-1])
    assert 0.001 < posterior.noise_ratio.cdf(0.1) < 0.999


REFUSALS = [
    ("neighbours=30", lambda: bgp.Model(np.zeros((20_001, 2)))),
    ("limit is 5,000,000", lambda: bgp.Model(np.arange(5_000_001.0), neighbours=30)),
    ("limit of 300", lambda: bgp.Model(np.arange(30_000.0), neighbours=301)),
    ("neighbours", lambda: bgp.Model(SITES, neighbours=0)),
    ("neighbours", lambda: bgp.Model(SITES, neighbours=2.5)),
    ("up to 8 parameters", lambda: bgp.Model(np.tile(DESIGNS["cube"], 3), per_axis=True, neighbours=10)),
    ("concrete sites", lambda: jax.jit(lambda sites: bgp.Model(sites, neighbours=10))(SITES)),
    ("for exact models", lambda: bgp.fit(MODEL, Y, "spectral")),
]


@pytest.mark.parametrize(("cause", "call"), REFUSALS)
def test_a_refusal_names_its_cause(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()
