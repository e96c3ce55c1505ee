import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bayesgp.numerics import importance
from bayesgp.numerics.box import bracket
from bayesgp.numerics.sparse_grid import approximate
from bayesgp.numerics.special import LogInverseChiSquared, StudentT
from bayesgp.numerics.trust_region import minimise, solve_subproblem


def subproblems():
    rng = np.random.default_rng(0)
    for _ in range(100):
        rotation, values = np.linalg.qr(rng.normal(size=(4, 4)))[0], np.sort(rng.normal(rng.normal(), size=4))
        hessian, radius = rotation * values @ rotation.T, np.exp(2 * rng.normal())
        for along_least in (1.0, 1e-10, 0.0):  # the last is the hard case
            yield rotation @ (rng.normal(size=4) * [along_least, 1, 1, 1]), hessian, radius
        yield np.zeros(4), hessian, radius
    yield np.array([0.0, 0.0, 1.0, 1.0]), np.diag([-2.0, -2.0, 1.0, 3.0]), 5.0


def test_subproblem_meets_its_optimality_conditions():
    solve = jax.jit(solve_subproblem)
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


@pytest.mark.parametrize("dimension", [2, 3, 4, 5])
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


def test_box_follows_a_ridge_that_leaves_the_axes():
    def banana(x):
        return -(x[:, 0] ** 2) / 2 - (x[:, 1] - 0.5 * x[:, 0] ** 2) ** 2 / 2

    box, _ = bracket(banana, np.ones(2), np.zeros((1, 2)), -10.0)
    points = np.random.default_rng(0).uniform(-20, 20, (100_000, 2))
    high = points[banana(points) > -9]
    assert np.all((box.lower < high) & (high < box.upper))
    np.testing.assert_allclose(box.warp(box.unwarp(high))[0], high, atol=1e-10)


def test_scattered_points_integrate_a_skewed_density():
    mix = np.tril(np.ones((5, 5)))

    def log_density(points):  # sums of the logarithms of gamma variables
        z = points @ np.linalg.inv(mix).T
        return np.sum(2 * z - np.exp(np.minimum(z, 50)), axis=1, keepdims=True)

    sample = importance.integrate(log_density, np.zeros((1, 5)), np.eye(5)[None], 5e-3, 1, 2**17)
    assert sample.error <= 5e-3
    for value in (0.5, 2.0, 4.0):
        found = sample.weights @ (np.exp(sample.points[:, 4] - sample.points[:, 3]) < value)
        assert found == pytest.approx(stats.gamma.cdf(value, 2), abs=5e-3)


@pytest.mark.parametrize("freedom", [2, 3, 30, 3000])
def test_tabulated_cdfs_match_scipy(freedom):
    x, family = np.sinh(np.linspace(-5, 5, 1001)), LogInverseChiSquared(freedom)
    np.testing.assert_allclose(StudentT(freedom).cdf_and_pdf(x)[0], stats.t.cdf(x, freedom), rtol=0, atol=1e-10)
    expected = stats.chi2.sf(freedom * np.exp(-x * family.width), freedom)
    np.testing.assert_allclose(family.cdf_and_pdf(x)[0], expected, rtol=0, atol=1e-10)
