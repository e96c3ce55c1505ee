"""Coverage studies of models with a transform or with stated noise."""

import jax
import numpy as np
import pytest
import reference

import bayesgp as bgp

KEY = jax.random.key(0)
SITES, _, Y = reference.sample_data(0, size=14)
NEW_SITES = np.array([[0.3, 0.6], SITES[0]])


@pytest.mark.slow
def test_a_study_of_predictions_counts_closed_intervals():
    """Values at zero, and values at a site without noise, lie where the cdf jumps."""
    model = bgp.Model(SITES, transform="box_cox", noise_ratio=0.0)
    plain, count = bgp.Params(0.3, None, 1.0, [1.1]), 6  # no replicate has so many zeros that they are censored
    untransformed, params = bgp.Model(SITES, noise_ratio=0.0), plain._replace(power=0.8)
    hits = []
    for replicate in range(count):
        data_key, _, value_key = jax.random.split(jax.random.fold_in(KEY, replicate), 3)
        y = bgp.simulate(data_key, model, params)
        process = bgp.simulate(data_key, untransformed, plain)
        z = bgp.predict_at(untransformed, process, plain, NEW_SITES).sample(value_key, 1)[0, 0]
        values = np.array([np.maximum(1 + 0.8 * (z - 1), 0) ** (1 / 0.8), y[0]])
        lower, upper = bgp.predict(bgp.fit(model, y, tol=1e-3), NEW_SITES).interval(0.5)
        hits.append((lower <= values) & (values <= upper))
    result = bgp.coverage.predictions(KEY, model, params, count, NEW_SITES, level=0.5, tol=1e-3)
    assert 0.5 < np.mean(hits) < 1
    assert result.coverage == pytest.approx(np.mean(hits))


@pytest.mark.slow
def test_a_study_of_parameters_leaves_out_what_is_stated():
    model = bgp.Model(SITES, noise_std=np.linspace(0, 0.6, len(Y)), nugget=False)
    params, count = bgp.Params(0.3, None, 1.0, np.ones(1)), 8
    cdfs = []
    for replicate in range(count):
        posterior = bgp.fit(model, bgp.simulate(jax.random.fold_in(KEY, replicate), model, params))
        cdfs.append([posterior.length.cdf(0.3), posterior.variance.cdf(1.0), posterior.coefficients.cdf(1.0)[0]])
    found = bgp.coverage.parameters(KEY, model, params, count, level=0.5).coverage
    assert found.noise_ratio is None
    expected = np.mean(np.abs(np.array(cdfs) - 0.5) < 0.25, axis=0)
    np.testing.assert_allclose([found.length, found.variance, found.coefficients[0]], expected)
