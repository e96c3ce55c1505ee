"""The nearest-neighbour solver on fields that are stretched, composed or measured unevenly, beside the dense solver."""

import jax
import numpy as np
import pytest
from examples import field, parameter_gap, stated_gap

import bayesgp as bgp
from bayesgp.gp.model import NO_RESPONSE, neighbour_pattern
from bayesgp.solvers.pattern import MOST_GROUPS

pytestmark = pytest.mark.usefixtures("optimised", "approximate_even_if_few")

RNG = np.random.default_rng(0)
SITES, NEW_SITES = RNG.random((260, 2)), RNG.random((30, 2))
NEIGHBOURS = 12
GROUPED = np.column_stack([SITES, RNG.integers(8, size=len(SITES))])
REPEATED = np.vstack([SITES[:30], SITES[:15], SITES[:10], SITES[:25]])
NETWORK = np.column_stack([np.tile(SITES[:6], (45, 1)), np.repeat(np.arange(45.0), 6)])
K = bgp.Kernel


def simulated(sites, params, **options):
    return np.asarray(bgp.simulate(jax.random.key(1), bgp.Model(sites, **options), params))


def in_deviations(found, exact):
    return (found.mean() - exact.mean()) / exact.std()


EXACT_IN_THE_HEAD = {
    "rotated": (REPEATED, {"anisotropic": True}),
    "sum": (REPEATED, {"kernel": K("exponential") + K("matern32", ard=True)}),
    "same": (np.vstack([GROUPED[:50], GROUPED[:30]]), {"kernel": K("exponential", [0, 1]) + K("same", [2])}),
    "nugget": (REPEATED, {"noise_std": np.resize([0.1, 0.3, 0.3, 0.3, 0.0], 80), "nugget": True}),
}


@pytest.mark.parametrize("case", EXACT_IN_THE_HEAD)
def test_the_densities_are_exact_where_every_predecessor_is_a_neighbour(case):
    """Repeats make too many rows for the dense solver to take over, at few enough places to fit into the head."""
    sites, options = EXACT_IN_THE_HEAD[case]
    near, exact = (bgp.Model(sites, neighbours=k, **options) for k in (NEIGHBOURS, None))
    assert neighbour_pattern(near) is not None
    y = field(sites[:, :2], 0)
    u = np.linspace(-1.5, -0.5, bgp.gp.space.space_of(exact, NO_RESPONSE).size)
    assert bgp.log_likelihood(near, y, u) == pytest.approx(float(bgp.log_likelihood(exact, y, u)), abs=1e-7)
    assert bgp.log_prior(near, u) == pytest.approx(float(bgp.log_prior(exact, u)), abs=1e-6)


FIELDS = {
    "rotated": (SITES, bgp.Params([0.5, 0.06], 0.05, 1.0, [0.0], angle=30.0), {"anisotropic": True}),
    "network": (NETWORK, bgp.Params([2.0, 1.0], 0.05, 1.0, [0.0]), {"per_axis": ((0, 1), (2,))}),
    "groups": (
        GROUPED,
        bgp.Params(0.2, 0.05, 1.0, [0.0], [0.6, 0.4]),
        {"kernel": K("exponential", [0, 1]) + K("same", [2])},
    ),
    "two_scales": (
        SITES,
        bgp.Params([0.05, 0.4], 0.02, 1.0, [0.0], [0.4, 0.6]),
        {"kernel": K("matern32") + K("matern32")},
    ),
    "nugget": (
        SITES,
        bgp.Params(0.2, 0.2, 1.0, [0.0]),
        {"noise_std": np.resize([0.02, 1.0, 1.0], 260), "nugget": True},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", FIELDS)
def test_a_fit_is_within_its_stated_error(case):
    """The reference takes thousands of factorisations, so half the sites do where their posterior is narrow enough."""
    sites, params, options = FIELDS[case]
    sites = sites if case == "rotated" else sites[:140]
    options = options | ({"noise_std": options["noise_std"][:140]} if "noise_std" in options else {})
    y, new_sites = simulated(sites, params, **options), sites[:30] + 0.02 * (np.arange(sites.shape[1]) < 2)
    found, exact = (bgp.fit(bgp.Model(sites, neighbours=k, **options), y, tol=1e-2) for k in (NEIGHBOURS, None))
    assert parameter_gap(found, exact) < stated_gap(found, exact)
    near, best = (bgp.predict(posterior, new_sites) for posterior in (found, exact))
    # What the neighbours lose is little, and the stated variance makes up for it.
    widening = np.mean((near.std() / best.std()) ** 2) - 1
    assert -0.02 < widening < 0.1
    assert np.mean(in_deviations(near, best) ** 2) < 2 * max(widening, 0) + 0.01


@pytest.mark.slow
def test_the_choice_of_neighbours_is_the_same_in_any_order_and_is_kept(tmp_path):
    sites, params, options = FIELDS["network"]
    y, order = simulated(sites, params, **options), RNG.permutation(len(sites))
    model = bgp.Model(sites, neighbours=NEIGHBOURS, **options)
    posterior = bgp.fit(model, y)
    bgp.save(tmp_path / "fit", posterior)
    shuffled = bgp.fit(bgp.Model(sites[order], neighbours=NEIGHBOURS, **options), y[order])
    for other in (shuffled, bgp.fit(posterior.model, y), bgp.load(tmp_path / "fit")):
        np.testing.assert_array_equal(neighbour_pattern(other.model).blocks, neighbour_pattern(posterior.model).blocks)
        np.testing.assert_allclose(other.length.median(), posterior.length.median(), rtol=1e-4)

    u = np.log([*params.length, params.noise_ratio])
    exact = bgp.log_likelihood(bgp.Model(sites, **options), y, u)
    chosen, plain = (abs(bgp.log_likelihood(own, y, u) - exact) for own in (posterior.model, model))
    assert chosen < plain / 5


def test_a_new_station_is_kriged_from_the_days_that_matter():
    sites, params, options = FIELDS["network"]
    y, new_sites = simulated(sites, params, **options), np.column_stack([np.full((45, 2), 0.5), np.arange(45.0)])
    near, exact = (bgp.Model(sites, neighbours=k, **options) for k in (NEIGHBOURS, None))
    found, expected = (bgp.predict_at(model, y, params, new_sites) for model in (near, exact))
    assert np.abs(in_deviations(found, expected)).max() < 0.02


def test_group_effects_leave_predictions_and_the_prior_as_the_exact_ones():
    sites, params, options = FIELDS["groups"]
    y, new_sites = simulated(sites, params, **options), np.column_stack([NEW_SITES, np.arange(30) % 9])  # one is new
    near, exact = (bgp.Model(sites, neighbours=k, **options) for k in (NEIGHBOURS, None))
    found, expected = (bgp.predict_at(model, y, params, new_sites, noise=False) for model in (near, exact))
    np.testing.assert_allclose(found.std(), expected.std(), rtol=0.01)
    assert np.abs(in_deviations(found, expected)).max() < 0.1
    points = [(-1.5, log_ratio, -1.0) for log_ratio in (-2.0, 0.0, 3.0, 10.0)]
    assert np.ptp([bgp.log_prior(near, u) - bgp.log_prior(exact, u) for u in points]) < 0.15


def test_only_an_added_term_with_few_groups_becomes_columns():
    labels = np.column_stack([GROUPED, np.arange(len(SITES)) % (MOST_GROUPS + 1)])
    space, few, many = K("exponential", [0, 1]), K("same", [2]), K("same", [3])
    added, multiplied = (
        neighbour_pattern(bgp.Model(labels, kernel=kernel, neighbours=NEIGHBOURS)).groups
        for kernel in (space + few + many, space * few + many)
    )
    assert np.asarray(added)[:, 1].tolist() == [1] * 8
    assert not len(multiplied)


def test_rough_readings_do_not_crowd_out_precise_ones():
    errors = np.where(np.arange(len(SITES)) < 15, 0.02, 3.0)
    options, params = {"kernel": "matern52", "noise_std": errors, "nugget": False}, bgp.Params(0.5, None, 1.0, [0.0])
    y = simulated(SITES, params, **options)
    found = bgp.predict_at(bgp.Model(SITES, neighbours=NEIGHBOURS, **options), y, params, NEW_SITES)
    alone = bgp.predict_at(
        bgp.Model(SITES[:15], kernel="matern52", noise_std=errors[:15], nugget=False), y[:15], params, NEW_SITES
    )
    assert found.std().mean() < alone.std().mean()


LINES = np.array([(u, v) for v in np.linspace(0, 1, 4) for u in np.linspace(0, 1, 65)])
NOISY = field(LINES, 0, 0.3, noise=0.5, kernel="matern32")


def across_the_lines(points):
    model = bgp.Model(LINES, kernel="matern32", neighbours=4)
    return bgp.predict_at(model, NOISY, bgp.Params(0.3, 0.25, 1.0, [0.0]), points, noise=False)


def test_there_may_be_no_targets_or_remote_ones():
    assert across_the_lines(np.zeros((0, 2))).mean().shape == (0,)
    assert np.isnan(across_the_lines(np.full((1, 2), np.nan)).mean()).all()
    with pytest.warns(UserWarning, match="far outside"):
        assert across_the_lines(np.full((1, 2), 1e200)).std()[0] == pytest.approx(1.0)


def test_a_map_has_no_steps():
    """A step would stay as high where the sites are ten times as close."""
    steps = []
    for count in (3000, 30_000):
        prediction = across_the_lines(np.linspace([0.1, 0.05], [0.8, 0.95], count))
        steps.append([np.abs(np.diff(values)).max() for values in (prediction.mean(), prediction.std())])
    assert (np.array(steps[1]) < np.array(steps[0]) / 5).all()


@pytest.mark.slow
def test_the_slope_of_a_map_includes_that_of_the_blend():
    points, step = NEW_SITES, np.array([1e-6, 0.0])
    slopes = jax.grad(lambda points: across_the_lines(points).mean().sum())(points)[:, 0]
    differences = across_the_lines(points + step).mean() - across_the_lines(points - step).mean()
    np.testing.assert_allclose(slopes, differences / 2e-6, atol=1e-4)
