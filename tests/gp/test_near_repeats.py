"""Equal values at sites that nearly coincide get a warning."""

import warnings

import numpy as np
import pytest

import bayesgp as bgp


def rain():
    rng = np.random.default_rng(1)
    sites = 1e4 * rng.random((60, 2))
    return sites, np.maximum(4 * np.sin(sites[:, 0] / 2e3) + rng.normal(size=60), 0).round(1)


@pytest.mark.filterwarnings("ignore::bayesgp.ConvergenceWarning")
def test_equal_values_a_hair_apart_are_named():
    sites, y = rain()
    first, second = np.flatnonzero(y == 0)[:2]
    model = bgp.Model(np.vstack([sites, sites[[first, second]] + [0.01, 0]]))
    with pytest.warns(UserWarning, match=rf"\({first}, 60\).*\({second}, 61\)"):
        bgp.fit(model, np.append(y, [0, 0]), tol=1e-2)


def test_equal_values_at_ordinary_distances_are_not():
    sites, y = rain()
    with warnings.catch_warnings(action="error"):
        assert bgp.fit(bgp.Model(sites), y, tol=1e-2).info.converged
