"""The dense solver keeps its precision at long lengths."""

import numpy as np
import pytest

import bayesgp as bgp


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "trend"), [("matern52", "linear"), ("squared_exponential", "quadratic")])
def test_harmonics_beside_a_trend_converge_to_the_coefficients_of_the_other_engine(kernel, trend):
    """The sparse grid takes the coefficients at its rule's nodes, and the slices interpolate them along the ridge."""
    rng = np.random.default_rng(1)
    t = np.arange(96) / 12
    harmonics = np.column_stack([wave(2 * np.pi * k * t) for k in (1, 2) for wave in (np.sin, np.cos)])
    y = 0.2 * t + np.cos(t / 1.2) + harmonics @ [1.0, 0.2, -0.3, 0.5] + 0.2 * rng.normal(size=len(t))
    model = bgp.Model(t, harmonics, kernel=kernel, trend=trend)
    posterior, other = bgp.fit(model, y), bgp.fit(model, y, "sparse_grid", 1e-3)
    assert posterior.info.converged
    np.testing.assert_allclose(other.coefficients.cdf(posterior.coefficients.quantile(0.2)), 0.2, atol=1e-3)
