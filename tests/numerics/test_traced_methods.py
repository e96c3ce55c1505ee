import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bayesgp.numerics import importance
from bayesgp.numerics.box import bracket
from bayesgp.numerics.interpolation import Axis
from bayesgp.numerics.refinement import SPACING, refine
from bayesgp.numerics.roots import rising_root
from bayesgp.numerics.sparse_grid import approximate
from bayesgp.numerics.special import LogInverseChiSquared, StudentT
from bayesgp.numerics.splines import Spline, monotone_spline
from bayesgp.numerics.stencils import even_stencil, log_interpolate, stencil
from bayesgp.numerics.surrogate import Surrogate
from bayesgp.numerics.trust_region import minimise, solve_subproblem
from bayesgp.runtime.arrays import xp
from bayesgp.runtime.boundary import public


@pytest.fixture(autouse=True)
def failures_show_as_nan():
    """As they do inside every public function."""
    with np.errstate(all="ignore"):
        yield


def subproblems():
    rng = np.random.default_rng(0)
    for _ in range(100):
        rotation, values = np.linalg.qr(rng.normal(size=(4, 4)))[0], np.sort(rng.normal(rng.normal(), size=4))
        hessian, radius = rotation * values @ rotation.T, np.exp(2 * rng.normal())
        for along_least in (1.0, 1e-10, 0.0):  # the last is the hard case
            yield rotation @ (rng.normal(size=4) * [along_least, 1, 1, 1]), hessian, radius
        yield np.zeros(4), hessian, radius
    yield np.array([0.0, 0.0, 1.0, 1.0]), np.diag([-2.0, -2.0, 1.0, 3.0]), 5.0


@pytest.mark.parametrize("solve", [solve_subproblem, jax.jit(solve_subproblem)], ids=["numpy", "jit"])
def test_subproblem_meets_its_optimality_conditions(solve):
    for gradient, hessian, radius in subproblems():
        step, multiplier = map(np.asarray, solve(gradient, hessian, radius))
        shifted = hessian + multiplier * np.eye(4)
        np.testing.assert_allclose(shifted @ step, -gradient, atol=1e-10 * (1 + radius))
        assert multiplier >= -1e-12
        assert np.linalg.eigvalsh(shifted)[0] >= -1e-10
        assert np.linalg.norm(step) <= radius * (1 + 1e-10)
        assert multiplier * (1 - np.linalg.norm(step) / radius) < 1e-9


@pytest.mark.parametrize(
    ("function", "start", "minimum"),
    [
        (lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), [-1.2, 1.0, -0.5], [1, 1, 1]),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 4) ** 2, [0.0, 0.0], [0, 2]),  # starts on a saddle
        (lambda x: 10 * x[0] - jnp.log(x[0]), [0.9], [0.1]),  # the first step lands on NaN
    ],
)
def test_trust_region_finds_the_minimum(function, start, minimum):
    result = minimise(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)), np.array(start))
    assert result.converged
    np.testing.assert_allclose(np.abs(result.x), minimum, atol=1e-7)


def valley(a):
    """The derivatives of Rosenbrock's function, whose minimum is at (a, a²)."""

    def derivatives(x):
        u, gap = x[0], x[1] - x[0] ** 2
        gradient = xp.stack([-400 * u * gap - 2 * (a - u), 200 * gap])
        hessian = xp.stack([800 * u**2 - 400 * gap + 2, -400 * u, -400 * u, 200 + 0 * u]).reshape(2, 2)
        return 100 * gap**2 + (a - u) ** 2, gradient, hessian

    return derivatives


def test_trust_region_stays_in_numpy_in_a_plain_call():
    def derivatives(x):
        assert type(x) is np.ndarray
        return valley(1.0)(x)

    result = minimise(derivatives, np.array([-1.2, 1.0]))
    assert result.converged
    assert all(isinstance(leaf, np.ndarray | np.generic) for leaf in result)
    assert minimise(derivatives, np.array([-1.2, 1.0]), most_steps=3).steps == 3


def test_trust_region_gives_up_where_everything_is_nan():
    assert not minimise(lambda x: (np.nan, x * np.nan, np.full((3, 3), np.nan)), np.zeros(3)).converged


def grid_for(function, dimension, tolerance, budget=16384, depth=3):
    def error(_, values, guesses):
        return np.abs(values - guesses)[:, 0] / 2**dimension

    return approximate(lambda x, _: function(x)[:, None], error, lambda _: tolerance, dimension, budget, depth)


def test_grid_is_exact_on_the_polynomials_it_spans():
    def polynomial(x):
        return 1 + x[:, 0] ** 8 + x[:, 0] ** 4 * x[:, 1] ** 2 - 3 * x[:, 0] * x[:, 1] ** 2 * x[:, 2]

    grid, points = grid_for(polynomial, 3, 1e-12), np.random.default_rng(0).uniform(-1, 1, (50, 3))
    interpolant = grid.interpolant
    assert grid.converged
    np.testing.assert_allclose(interpolant(points)[:, 0], polynomial(points), atol=1e-12)
    assert interpolant.weights(interpolant.basis_integrals) @ grid.values[:, 0] == pytest.approx(
        8 * (1 + 1 / 9 + 1 / 15)
    )
    product = np.array(list(itertools.product(*points[:3].T)))
    np.testing.assert_allclose(interpolant.on_grid(list(points[:3].T), 0).ravel(), polynomial(product), atol=1e-12)


def genz(name, dimension):
    """A test function of Genz (1984) on the unit cube, and its integral."""
    a, w = 2.0 / np.arange(1, dimension + 1), np.linspace(0.3, 0.6, dimension)
    corners = np.array(list(itertools.product((0, 1), repeat=dimension)))
    return {
        "oscillatory": (lambda x: np.cos(1 + x @ a), (np.exp(1j) * np.prod((np.exp(1j * a) - 1) / (1j * a))).real),
        "product_peak": (
            lambda x: np.prod(1 / (1 + (a * (x - w)) ** 2), axis=1),
            np.prod((np.arctan(a * (1 - w)) + np.arctan(a * w)) / a),
        ),
        "corner_peak": (
            lambda x: (1 + x @ a / 2) ** -(dimension + 1.0),
            np.sum((-1.0) ** corners.sum(axis=1) / (1 + corners @ a / 2))
            / special.factorial(dimension)
            / np.prod(a / 2),
        ),
        "gaussian": (
            lambda x: np.exp(-np.sum((a * (x - w)) ** 2, axis=1)),
            np.prod(np.sqrt(np.pi) / (2 * a) * (special.erf(a * (1 - w)) + special.erf(a * w))),
        ),
    }[name]


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("name", ["oscillatory", "product_peak", "corner_peak", "gaussian"])
def test_grid_meets_its_tolerance_on_genz_functions(name, dimension):
    function, integral = genz(name, dimension)
    grid = grid_for(lambda x: function((x + 1) / 2), dimension, 1e-4)
    assert grid.converged
    assert grid.interpolant.integral()[0] / 2**dimension == pytest.approx(integral, abs=1e-4)
    points = np.random.default_rng(0).random((200, dimension))
    assert np.abs(grid.interpolant(2 * points - 1)[:, 0] - function(points)).mean() < 1e-4


def test_grid_adapts_to_the_axis_that_matters_and_reports_its_budget():
    numbers = grid_for(lambda x: np.exp(np.sin(5 * x[:, 0])) + x[:, 1], 2, 1e-8).interpolant.numbers
    assert numbers[:, 0].max() > 32
    assert numbers[:, 1].max() <= 8
    assert not grid_for(lambda x: 1.0 * (x.sum(axis=1) > 0.1), 2, 1e-8, budget=512).converged


def test_grid_in_one_dimension_gives_values_moments_and_weights():
    grid = grid_for(lambda x: np.exp(np.sin(3 * x[:, 0])), 1, 1e-9, budget=256)
    interpolant, x = grid.interpolant, np.linspace(-1, 1, 41)
    assert grid.converged
    np.testing.assert_allclose(interpolant.on_grid([x], 0), np.exp(np.sin(3 * x)), atol=1e-8)
    mass = np.exp(-(x**2))
    weights = interpolant.weights(interpolant.moments([x], mass))
    assert weights @ grid.values[:, 0] == pytest.approx(mass @ np.exp(np.sin(3 * x)))
    assert not grid_for(lambda x: 1.0 * (x[:, 0] > 0.1), 1, 1e-9, budget=256).converged


def test_weights_match_the_integral_over_several_blocks():
    grid = grid_for(lambda x: np.exp(-3 * np.sum((x - 0.2) ** 2, axis=1)), 3, 1e-5)
    interpolant = grid.interpolant
    assert interpolant.count > 512
    weights = interpolant.weights(interpolant.basis_integrals)
    np.testing.assert_allclose(weights @ grid.values, interpolant.integral(), rtol=1e-12)


def test_box_in_one_dimension_holds_a_skewed_density():
    def skewed(x):
        return 1 + x[:, 0] - np.exp(x[:, 0])

    box, _ = bracket(lambda x, _: -skewed(x), np.full(1, 0.01), np.zeros((1, 1)), 10.0)  # the probes stop short
    ends = np.stack([box.lower, box.upper])
    assert np.all(skewed(ends) <= -10)
    np.testing.assert_allclose(box.unwarp(ends), [[-1], [1]])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    points, volume = box.warp(nodes[:, None])
    assert weights @ (volume * np.exp(skewed(points))) == pytest.approx(np.e, rel=1e-4)


def test_box_follows_a_ridge_that_leaves_the_axes():
    def banana(x):
        return -(x[:, 0] ** 2) / 2 - (x[:, 1] - 0.5 * x[:, 0] ** 2) ** 2 / 2

    box, _ = bracket(lambda x, _: -banana(x), np.ones(2), np.zeros((1, 2)), 10.0)
    points = np.random.default_rng(0).uniform(-20, 20, (100_000, 2))
    high = points[banana(points) > -9]
    assert np.all((box.lower < high) & (high < box.upper))
    np.testing.assert_allclose(box.warp(box.unwarp(high))[0], high, atol=1e-10)


def test_scattered_points_integrate_a_skewed_density():
    mix = np.tril(np.ones((5, 5)))

    def evaluate(points):  # sums of the logarithms of gamma variables
        z = points @ np.linalg.inv(mix).T
        return np.sum(2 * z - np.exp(np.minimum(z, 50)), axis=1), z[:, 3:]

    trained = importance.train(evaluate, np.zeros((1, 5)), np.eye(5)[None], 2)
    sample = importance.integrate(evaluate, trained, 5e-3, 2**17)
    np.testing.assert_allclose(sample.values, np.diff(sample.points)[:, 2:], atol=1e-9)
    assert sample.error <= 5e-3
    for value in (0.5, 2.0, 4.0):
        found = sample.weights @ (np.exp(sample.points[:, 4] - sample.points[:, 3]) < value)
        assert found == pytest.approx(stats.gamma.cdf(value, 2), abs=5e-3)


@pytest.mark.parametrize(("factor", "smooth"), [(np.logaddexp, True), (lambda a, b: 0.3 * np.sin(4 * a), False)])
def test_a_surrogate_states_what_it_does_to_a_cdf(factor, smooth):
    points, others = np.split(np.random.default_rng(0).normal(size=(403_000, 3)), [3000])
    surrogate = Surrogate.of(points, np.full(3000, 1 / 3000), factor(*points.T[:2]))
    guess, covered = surrogate.at(others)
    weights = np.exp(np.where(covered, guess - factor(*others.T[:2]), 0.0))
    shift = max(
        abs(np.average(others[:, 0] < cut, weights=weights) - np.mean(others[:, 0] < cut)) for cut in (-1, 0, 1)
    )
    assert shift < surrogate.error
    assert (surrogate.error < 5e-3) == smooth
    assert covered.mean() > 0.9
    assert not surrogate.at(np.array([[6.0, 0.0, 0.0]]))[1][0]


def bisect_bump(centre, capacity, budget):
    def evaluate(points, _):
        return xp.exp(-((points / SPACING - centre) ** 2))

    def assess(state, order):
        rises = xp.diff(state.values[order], append=0.0)
        return xp.abs(rises) * xp.diff(state.points[order], append=0) / SPACING

    return refine(evaluate, assess, np.zeros(()), np.array(9), capacity, budget, 2)


def test_refinement_meets_its_budget_or_fills_its_capacity():
    state = bisect_bump(3.3, 2048, 5e-3)
    assert state.error <= 5e-3
    assert 512 < state.count == state.evaluations < 2048
    points = state.points[: state.count]
    assert len(set(points)) == len(points)
    np.testing.assert_allclose(state.values[: state.count], np.exp(-((points / SPACING - 3.3) ** 2)))
    assert bisect_bump(3.3, 2048, 1e-6).count == 2048


def test_refinement_stops_at_its_capacity_when_errors_are_equal():
    state = refine(lambda points, _: 1.0 * points, lambda _, order: np.ones(len(order)), np.zeros(()), 9, 12, 0.1, 4)
    assert state.count == 12
    np.testing.assert_array_equal(state.values[:12], state.points[:12])


def test_an_array_of_splines_matches_each_alone():
    rng = np.random.default_rng(0)
    splines = [monotone_spline(np.cumsum(rng.random(9)), 3 * rng.random(9)) for _ in range(2)]
    x = np.linspace(-1, 9, 201)
    values, slopes = Spline(*np.stack(splines, axis=1))(x[:, None])
    assert np.all(np.diff(values, axis=0) >= -1e-14)
    for k, spline in enumerate(splines):
        np.testing.assert_array_equal(spline(x), (values[:, k], slopes[:, k]))
    assert np.isnan(splines[0](np.array(np.nan))[0])


def test_pickled_classes_keep_their_modules():
    assert b"bayesgp.numerics.interpolation" in pickle.dumps(Axis)
    assert b"bayesgp.numerics.splines" in pickle.dumps(Spline)


# Each of these maps a number to some arrays, through one routine.


def through_box(a):
    return bracket(lambda x, _: a * xp.sum(x**2, axis=1), np.ones(1), np.zeros((1, 1)), 10.0)


def through_grid(a):
    def evaluate(x, _):
        return xp.exp(-a * xp.sum(x**2, axis=1, keepdims=True))

    grid = approximate(evaluate, lambda _, values, guesses: xp.abs(values - guesses)[:, 0], lambda _: 1e-3, 2, 512)
    interpolant, axes = grid.interpolant, [np.linspace(-1, 1, 5)] * 2
    weights = interpolant.weights(interpolant.moments(axes, np.ones((5, 5))))
    return interpolant.count, interpolant.on_grid(axes, 0), weights @ grid.values


def through_importance(a):
    def evaluate(points):
        return -a * xp.sum(points**2, axis=1), points[:, :1] ** 2

    trained = importance.train(evaluate, a * np.zeros((1, 2)), np.eye(2)[None], 1)
    sample = importance.integrate(evaluate, trained, 1e-2, 2**14)
    return sample.weights @ sample.values, sample.error, sample.evaluations


def through_interpolation(a):
    axis, x = Axis.between(-a, 2 * a, np.zeros(()), 1.0, 12), a * np.linspace(0, 1, 7)
    values, many = -(axis.points**2), np.linspace(-1, 3, 600)
    return (
        stencil(axis.points, 10, x, 4).apply(values),
        stencil(many, 590, x, 4).apply(np.sin(many)),
        even_stencil(axis.index(x), 12, 4).matrix(12),
        log_interpolate(values[None], axis.index(x)[None]),
    )


def through_refinement(a):
    return [(state.points, state.error) for state in (bisect_bump(a, 80, 0.1), bisect_bump(a, 160, 0.01))]


def through_roots(a):
    return rising_root(lambda x: (x**3 + x - a, 3 * x**2 + 1), a * np.zeros(2), -9.0, 9.0, 1e-12)


def through_splines(a):
    return monotone_spline(np.arange(5.0) ** a, np.ones(5))(a * np.linspace(-1, 4, 9))


def through_trust_region(a):
    result = minimise(valley(a), a * np.array([-1.0, 1.0]))
    return result.x, result.converged


ROUTINES = [
    through_box,
    through_grid,
    through_importance,
    through_interpolation,
    through_refinement,
    through_roots,
    through_splines,
    through_trust_region,
]


@pytest.mark.parametrize("routine", ROUTINES)
def test_routines_agree_in_numpy_and_under_jit_and_vmap(routine):
    numbers = np.array([1.3, 2.1])
    plain = [routine(a) for a in numbers]
    batch = jax.jit(jax.vmap(routine))(numbers)
    traced = [jax.jit(routine)(numbers[0]), jax.tree.map(lambda leaf: leaf[1], batch)]
    for found, expected in zip(jax.tree.leaves(traced), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("routine", ROUTINES)
def test_routines_trace_inside_shard_map(routine):
    mesh, rows = jax.sharding.Mesh(np.array(jax.devices()[:1]), "rows"), jax.sharding.PartitionSpec("rows")
    sharded = jax.shard_map(jax.vmap(public(routine)), mesh=mesh, in_specs=rows, out_specs=rows)
    jax.eval_shape(sharded, np.array([1.3, 2.1]))


@pytest.mark.parametrize("freedom", [2, 3, 30, 3000])
def test_tabulated_cdfs_match_scipy(freedom):
    x, family = np.sinh(np.linspace(-5, 5, 1001)), LogInverseChiSquared(freedom)
    np.testing.assert_allclose(StudentT(freedom).cdf_and_pdf(x)[0], stats.t.cdf(x, freedom), rtol=0, atol=1e-10)
    expected = stats.chi2.sf(freedom * np.exp(-x * family.width), freedom)
    np.testing.assert_allclose(family.cdf_and_pdf(x)[0], expected, rtol=0, atol=1e-10)
