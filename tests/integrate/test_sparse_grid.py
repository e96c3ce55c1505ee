import itertools

import numpy as np
import pytest
from scipy import special

import bayesgp as bgp
from bayesgp.integrate.box import bracket
from bayesgp.integrate.chebyshev import hierarchy
from bayesgp.integrate.sparse_interpolation import approximate
from bayesgp.runtime.sequences import even_sequence
from bayesgp.solvers.dense import solver


def grid_for(function, dimension, tolerance, budget=16384, **options):
    def error(_, values, guesses):
        return np.abs(values - guesses)[:, 0] / 2**dimension

    def evaluate(x, count):
        return function(x)[:, None], count

    checks = 2 * even_sequence(256, dimension) - 1
    return approximate(
        evaluate, error, lambda _: tolerance, budget, 3, checks, function(checks)[:, None], 1.0, **options
    )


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


def test_grid_by_lines_evaluates_each_line_once():
    def function(x):
        return np.exp(-3 * x[..., 0] ** 2 - 2 * (x[..., 1] - x[..., 0] / 2) ** 2)

    def lines(first, count):
        asked.extend(first[:count])
        return function(np.stack(np.meshgrid(first, hierarchy().points, indexing="ij"), axis=-1))[..., None]

    asked = []
    by_lines = grid_for(function, 2, 1e-6, evaluate_lines=lines)
    count, points = by_lines.interpolant.count, np.random.default_rng(0).uniform(-1, 1, (200, 2))
    nodes = by_lines.interpolant.nodes[:count]
    assert by_lines.converged
    np.testing.assert_array_equal(by_lines.values[:count, 0], function(nodes))
    assert np.abs(by_lines.interpolant(points)[:, 0] - function(points)).mean() < 1e-6
    assert sorted(asked) == sorted(set(nodes[:, 0]))
    assert by_lines.evaluations == len(asked)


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


@pytest.mark.parametrize("dimension", [1, 2, 3])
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

    box, _ = bracket(lambda x, count: -skewed(x), np.full(1, 0.01), np.zeros((1, 1)), 10.0)  # the probes stop short
    ends = np.stack([box.lower, box.upper])
    assert np.all(skewed(ends) <= -10)
    np.testing.assert_allclose(box.unwarp(ends), [[-1], [1]])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    points, volume = box.warp(nodes[:, None])
    assert weights @ (volume * np.exp(skewed(points))) == pytest.approx(np.e, rel=1e-4)


def test_box_follows_a_ridge_that_leaves_the_axes():
    def banana(x):
        return -(x[:, 0] ** 2) / 2 - (x[:, 1] - 0.5 * x[:, 0] ** 2) ** 2 / 2

    box, _ = bracket(lambda x, count: -banana(x), np.ones(2), np.zeros((1, 2)), 10.0)
    points = np.random.default_rng(0).uniform(-20, 20, (100_000, 2))
    high = points[banana(points) > -9]
    assert np.all((box.lower < high) & (high < box.upper))
    np.testing.assert_allclose(box.warp(box.unwarp(high))[0], high, atol=1e-10)


def test_the_papers_example_takes_few_slices_and_counts_them_all(monkeypatch):
    def counted(matrices, eigh=solver.eigh):
        stacks.append(len(matrices))
        return eigh(matrices)

    stacks, (sites, covariates, y) = [], bgp.datasets.meuse()
    monkeypatch.setattr(solver, "eigh", counted)
    info = bgp.fit(bgp.Model(sites, covariates), y, "sparse_grid", 1e-3).info
    assert info.converged
    assert sum(stacks) <= info.evaluations < 120
