"""Results explain themselves at a prompt and in a notebook."""

import pickle

import jax
import numpy as np
import pytest

import bayesgp as bgp

SITES, COVARIATES, Y = bgp.datasets.meuse()
POSTERIOR = bgp.fit(bgp.Model(SITES, COVARIATES), Y)


def test_a_posterior_shows_its_summary():
    assert repr(POSTERIOR).endswith(POSTERIOR.summary())
    assert POSTERIOR.summary()._repr_html_() in POSTERIOR._repr_html_()


def test_a_summary_is_a_frame_of_unrounded_numbers():
    frame = pickle.loads(pickle.dumps(POSTERIOR.summary(0.9))).to_frame()
    assert list(frame.columns) == ["median", "5%", "95%"]
    assert list(frame.index[:3]) == ["length", "noise_ratio", "variance"]
    np.testing.assert_allclose(frame.loc["length"], [POSTERIOR.length.median(), *POSTERIOR.length.interval(0.9)])
    np.testing.assert_allclose(frame["median"].iloc[3:], POSTERIOR.coefficients.median())


def test_a_few_distributions_show_their_medians_and_intervals():
    prediction = bgp.predict(POSTERIOR, SITES[:3] + 0.01, COVARIATES[:3])
    for shown in (POSTERIOR.length, POSTERIOR.coefficients, prediction, prediction.average()):
        numbers = [line.split()[-3:] for line in repr(shown).splitlines()[2:]]
        expected = np.column_stack([shown.median(), *shown.interval()])
        np.testing.assert_allclose(np.array(numbers, float), expected, rtol=1e-3)


def test_a_map_shows_its_shape_and_computes_nothing(monkeypatch):
    grid = bgp.datasets.meuse_grid()
    prediction = bgp.predict(POSTERIOR, grid.sites, grid.covariates)
    monkeypatch.setattr(type(prediction), "_apply", None)
    assert repr(prediction) == "Prediction(shape=(3103,))"


def test_loo_shows_its_scores_and_still_unpacks():
    found = bgp.loo(POSTERIOR)
    mean, cdf, log_density, _ = found
    rmse, coverage = np.sqrt(np.mean((mean - Y) ** 2)), np.mean((cdf > 0.025) & (cdf < 0.975))
    expected = f"155 rows: RMSE {rmse:.4g}, mean log score {log_density.mean():.4g}, 95% coverage {coverage:.3f}"
    assert expected in repr(found) == repr(pickle.loads(pickle.dumps(found)))


@pytest.mark.parametrize(
    "result", [POSTERIOR, POSTERIOR.length, bgp.loo(POSTERIOR)], ids=lambda one: type(one).__name__
)
def test_a_repr_is_safe_for_traced_abstract_and_batched_results(result):
    shown = []

    def show(traced):
        shown.extend([repr(traced), repr(result)])

    jax.jit(show)(result)
    assert shown[1] == repr(result)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 30), result)
    for text in (shown[0], repr(jax.eval_shape(lambda same: same, result)), repr(batch)):
        assert text.startswith(type(result).__name__) and "median" not in text and "score" not in text
