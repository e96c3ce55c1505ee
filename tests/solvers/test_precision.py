"""The dense solver keeps its precision at long lengths, and the solvers agree on which sites identify a length."""

import numpy as np
import pytest

import bayesgp as bgp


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


TRIANGLE = np.repeat([[0.0, 0.0], [1.0, 0.0], [0.5, 0.75**0.5]], 30, axis=0)
LINE = np.linspace(0, 1, 90)[:, None] ** 2 * [1.0, 2.0]


@pytest.mark.parametrize("neighbours", [None, 4])
@pytest.mark.parametrize(("sites", "per_axis"), [(TRIANGLE, False), (LINE, True)], ids=["triangle", "line"])
def test_sites_that_cannot_identify_the_lengths_are_refused(sites, per_axis, neighbours):
    y = np.random.default_rng(0).normal(size=len(sites))
    with pytest.raises(ValueError, match="cannot identify"):
        bgp.fit(bgp.Model(sites, per_axis=per_axis, neighbours=neighbours), y)
    moved = sites + np.where(sites[:, :1] == 1.0, [0.0, 0.3], 0.0)
    model = bgp.Model(moved, per_axis=per_axis, neighbours=neighbours)
    assert np.isfinite(bgp.log_likelihood(model, y, np.zeros(2 + per_axis)))
