import numpy as np
import pytest
from scipy import stats

from bayesgp.numerics import importance
from bayesgp.numerics.surrogate import Surrogate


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
