import jax
import numpy as np
import pytest
import reference

import bayesgp as bgp

TOL = 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4])
def test_the_spherical_kernel_converges_on_60_sites(seed):
    sites, covariate, y = reference.sample_data(seed, size=60, noise=0.6)
    if seed == 4:  # a short range, which leaves mass at the length where the prior begins
        y = bgp.simulate(jax.random.key(seed), bgp.Model(sites, kernel="spherical"), bgp.Params(0.15, 0.1, 1.0, [0.0]))
    model = bgp.Model(sites, covariate, kernel="spherical")
    posterior, finer = bgp.fit(model, y), bgp.fit(model, y, tol=TOL / 3)
    levels = np.linspace(0.002, 0.998, 499)
    assert np.abs(finer.length.cdf(posterior.length.quantile(levels)) - levels).max() < posterior.info.error
