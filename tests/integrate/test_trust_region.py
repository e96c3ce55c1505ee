import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import valley

from bayesgp.integrate.trust_region import minimise, solve_subproblem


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
