import jax
import numpy as np

from bayesgp.covariance.series import decay_minus_one


def test_the_compiled_decay_is_numpys_to_rounding():
    a = np.concatenate([[0.0, 1e300, np.inf, np.nan], np.geomspace(1e-300, 1e3, 2000), np.linspace(0, 45, 20_000)])
    np.testing.assert_allclose(jax.jit(decay_minus_one)(a), np.expm1(-a), rtol=5e-16, atol=0)


def test_its_derivatives_are_those_of_the_exponential():
    a, first = np.array([0.0, 0.3, 7.0, 100.0]), jax.grad(decay_minus_one)
    np.testing.assert_allclose(jax.vmap(first)(a), -np.exp(-a), rtol=1e-14)
    np.testing.assert_allclose(jax.vmap(jax.grad(first))(a), np.exp(-a), rtol=1e-14)
