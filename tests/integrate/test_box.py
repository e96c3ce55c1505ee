import numpy as np
import pytest

from bayesgp.integrate.box import bracket


def test_box_in_one_dimension_holds_a_skewed_density():
    def skewed(x):
        return 1 + x[:, 0] - np.exp(x[:, 0])

    box, _ = bracket(
        lambda x, count: (-skewed(x), count), np.full(1, 0.01), np.zeros((1, 1)), 10.0
    )  # the probes stop short
    ends = np.stack([box.lower, box.upper])
    assert np.all(skewed(ends) <= -10)
    np.testing.assert_allclose(box.unwarp(ends), [[-1], [1]])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    points, volume = box.warp(nodes[:, None])
    assert weights @ (volume * np.exp(skewed(points))) == pytest.approx(np.e, rel=1e-4)


def test_box_follows_a_ridge_that_leaves_the_axes():
    def banana(x):
        return -(x[:, 0] ** 2) / 2 - (x[:, 1] - 0.5 * x[:, 0] ** 2) ** 2 / 2

    box, _ = bracket(lambda x, count: (-banana(x), count), np.ones(2), np.zeros((1, 2)), 10.0)
    points = np.random.default_rng(0).uniform(-20, 20, (100_000, 2))
    high = points[banana(points) > -9]
    assert np.all((box.lower < high) & (high < box.upper))
    np.testing.assert_allclose(box.warp(box.unwarp(high))[0], high, atol=1e-10)
