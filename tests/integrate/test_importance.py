import itertools

import numpy as np
import pytest
from scipy import ndimage, stats

from bayesgp.integrate.importance import Evaluated, Proposal, draw_sample, invert_table, training
from bayesgp.integrate.points import fit_surrogate, surrogate_error
from bayesgp.runtime.sequences import lattice_points


def test_scattered_points_integrate_a_skewed_density():
    mix = np.tril(np.ones((5, 5)))

    def evaluate(points):  # sums of the logarithms of gamma variables
        z = points @ np.linalg.inv(mix).T
        return Evaluated(np.sum(2 * z - np.exp(np.minimum(z, 50)), axis=1), z[:, 3:], len(z))

    *_, trained = itertools.islice(training(evaluate, Proposal.around(np.zeros((1, 5)), np.eye(5)[None])), 6)
    sample = draw_sample(evaluate, trained.proposal, 5e-3, 2**17)
    np.testing.assert_allclose(sample.values, np.diff(sample.points)[:, 2:], atol=1e-9)
    assert sample.error <= 5e-3
    for value in (0.5, 2.0, 4.0):
        found = sample.weights @ (np.exp(sample.points[:, 4] - sample.points[:, 3]) < value)
        assert found == pytest.approx(stats.gamma.cdf(value, 2), abs=5e-3)


def test_inverting_a_mixture_gives_points_of_its_density():
    """The Jacobian determinant of the map from the cube is one over the density."""
    spread = np.array([[1.0, 0.6, -0.3], [0.6, 2.0, 0.5], [-0.3, 0.5, 0.7]])
    mixture = Proposal.around(np.array([[0.0, 0, 0], [4, -2, 1]]), np.stack([spread, np.eye(3)])).guarded()
    uniform, step = np.random.default_rng(0).uniform(0.01, 0.99, (50, 3)), 1e-5
    slopes = [(mixture.invert(uniform + move) - mixture.invert(uniform - move)) / step / 2 for move in step * np.eye(3)]
    volumes = np.linalg.det(np.stack(slopes, axis=1))
    np.testing.assert_allclose(volumes * mixture.density(mixture.invert(uniform)), 1, rtol=1e-3)


def test_lattice_points_integrate_far_better_than_random_ones():
    means = [np.prod(1 + np.cos(np.pi * lattice_points(5, np.arange(4096), k)) ** 2, axis=1).mean() for k in range(16)]
    assert np.abs(np.array(means) / 1.5**5 - 1).max() < 1e-3  # the standard error of random points is 9e-3


@pytest.mark.parametrize(("factor", "smooth"), [(np.logaddexp, True), (lambda a, b: np.sin(20 * a), False)])
def test_a_surrogate_states_what_it_does_to_a_cdf(factor, smooth):
    points, others = np.split(np.random.default_rng(0).normal(size=(3000 + 2**16, 3)), [3000])
    weights, values = np.full(3000, 1 / 3000), factor(*points.T[:2])
    surrogate, guesses = fit_surrogate(points, weights, values[:, None])
    error = surrogate_error(points, weights, weights * -np.expm1(guesses[:, 0] - values), np.zeros(()))
    ratios = np.exp(surrogate.at(others)[:, 0] - factor(*others.T[:2]))
    shift = max(abs(np.average(others[:, 0] < cut, weights=ratios) - np.mean(others[:, 0] < cut)) for cut in (-1, 0, 1))
    assert shift < error
    assert (error < 5e-3) == smooth


def test_points_from_a_table_have_its_interpolated_density():
    random = np.random.default_rng(0)
    table = np.pad(random.random((3, 4, 2)) * (random.random((3, 4, 2)) < 0.7), 1)
    uniform, step = random.uniform(0.01, 0.99, (200, 3)), 1e-8
    points, density = invert_table(table, uniform)
    np.testing.assert_allclose(density, ndimage.map_coordinates(table, points.T, order=1), atol=1e-12)
    # The map is triangular, so the product of these slopes is its Jacobian.
    slopes = [(invert_table(table, uniform + step * unit)[0] - points) @ unit / step for unit in np.eye(3)]
    np.testing.assert_allclose(density * np.prod(slopes, axis=0), table.sum(), rtol=1e-4)
