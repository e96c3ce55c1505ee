import numpy as np
import pytest
from scipy import stats

from bayesgp.gp.families import LogInverseChiSquared, StudentT


@pytest.mark.parametrize("freedom", [2, 3, 30, 3000])
def test_tabulated_cdfs_match_scipy(freedom):
    x, family = np.sinh(np.linspace(-5, 5, 1001)), LogInverseChiSquared(freedom)
    np.testing.assert_allclose(StudentT(freedom).cdf_and_pdf(x)[0], stats.t.cdf(x, freedom), rtol=0, atol=1e-10)
    expected = stats.chi2.sf(freedom * np.exp(-x * family.width), freedom)
    np.testing.assert_allclose(family.cdf_and_pdf(x)[0], expected, rtol=0, atol=1e-10)
