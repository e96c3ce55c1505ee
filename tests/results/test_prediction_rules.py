"""A large map takes few nodes, and stays within its stated error of a far tighter fit."""

import pickle

import numpy as np
import pytest
import reference

import bayesgp as bgp
from bayesgp.results import prediction_rules

SITES, COVARIATE, Y = reference.sample_data(0, size=40)
RANDOM = np.random.default_rng(1)
CELLS, CELL_COVARIATE = RANDOM.uniform(-0.3, 1.3, (1000, 2)), RANDOM.choice(np.ravel(COVARIATE), 1000)
LEVELS = np.array([0.02, 0.3, 0.7, 0.98])

OPTIONS = {
    "default": {},
    "smooth_with_a_trend": {"kernel": "matern52", "trend": "linear"},
    "fixed_noise": {"noise_ratio": 0.05},
    "known_errors": {"noise_std": np.linspace(0.1, 0.3, 40), "nugget": False},
    "box_cox": {"transform": "box_cox"},
    "two_lengths": {"per_axis": True},
}


def nodes_of(prediction):
    return sum(np.count_nonzero(rule.weights) for rule in prediction._source.rules.by_kernel)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_large_map_is_within_its_stated_error(name):
    model, y = bgp.Model(SITES, COVARIATE, **OPTIONS[name]), np.exp(Y / 3) if name == "box_cox" else Y
    posterior = bgp.fit(model, y, tol=1e-3)
    large = bgp.predict(posterior, CELLS, CELL_COVARIATE)
    assert nodes_of(large) < np.count_nonzero(posterior.weights)
    assert posterior.info.error < large.info.error <= 1e-3

    some = np.s_[::7]  # too few for a smaller rule
    exact = bgp.predict(bgp.fit(model, y, tol=1e-4), CELLS[some], CELL_COVARIATE[some])
    gaps = exact.cdf(large.quantile(LEVELS)[:, some]) - LEVELS[:, None]
    assert np.abs(gaps).max() < large.info.error + exact.info.error


def test_a_map_keeps_the_fits_rule_where_the_small_ones_disagree(monkeypatch):
    posterior = bgp.fit(bgp.Model(SITES, COVARIATE), Y)
    monkeypatch.setattr(prediction_rules, "_MAP_COUNTS", (2, 3))
    large = bgp.predict(posterior, CELLS, CELL_COVARIATE)
    assert large.info.error == posterior.info.error
    np.testing.assert_allclose(
        large.mean()[:5], bgp.predict(posterior, CELLS[:5], CELL_COVARIATE[:5]).mean(), rtol=1e-12
    )


def test_an_average_takes_the_fits_rule_also_after_pickling():
    posterior = bgp.fit(bgp.Model(SITES, COVARIATE), Y, tol=1e-3)
    large = pickle.loads(pickle.dumps(bgp.predict(posterior, CELLS, CELL_COVARIATE)))
    small = bgp.predict(posterior, CELLS[:50], CELL_COVARIATE[:50])
    assert nodes_of(large) < nodes_of(small)
    np.testing.assert_allclose(
        large.average(1.0 * (np.arange(1000) < 50)).interval(), small.average().interval(), rtol=1e-10
    )
