import jax
import numpy as np
import pytest

from bayesgp.runtime.arrays import row_totals


@pytest.mark.parametrize("columns", [0, 3])
@pytest.mark.parametrize("function", [row_totals, jax.jit(row_totals, static_argnums=3)])
def test_row_totals_are_a_product_with_weighted_indicators(function, columns):
    rng = np.random.default_rng(0)
    bins, weights, rows = np.array([2, 0, 2, 4, 2]), rng.random(5), rng.random((5, columns))
    indicators = np.arange(6)[:, None] == bins
    np.testing.assert_allclose(function(bins, weights, rows, 6), (indicators * weights) @ rows, rtol=1e-12)
