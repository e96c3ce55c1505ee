"""Transforms, several kernels and stated noise under `jit`, `vmap` and `grad`, and in coverage studies.

Each case takes long to compile, so one program serves several options and all three transformations.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import bayesgp as bgp
from bayesgp.runtime.compiling import compiled

KEY = jax.random.key(0)
TOL = 1e-4
SITES, _, Y = reference.sample_data(0, size=14)
NEW_SITES = np.array([[0.3, 0.6], SITES[0]])
STEP = 1e-5 * np.random.default_rng(0).normal(size=len(Y))

CASES = {
    "box_cox": (np.maximum(Y + 0.7, 0) ** 1.5, {"transform": "box_cox", "noise_ratio": 0.1}),
    "kernels": (np.exp(Y), {"kernel": ("matern32", "spherical"), "transform": "log", "noise_ratio": 0.0}),
    "errors": (Y, {"noise_std": np.linspace(0, 0.6, len(Y))}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_jit_vmap_and_grad_match_plain_calls(case):
    y, options = CASES[case]
    model = bgp.Model(SITES, **options)

    def analyse(y):
        posterior = bgp.fit(model, y)
        prediction = bgp.predict(posterior, NEW_SITES)
        marginals = [posterior.length, posterior.variance, posterior.coefficients, posterior.power]
        cdfs = [marginal.cdf(0.5) for marginal in marginals if marginal is not None]
        # A trace takes other nodes for the power. They agree in the cdf, but a mean magnifies its far tail.
        centre = prediction.mean() if posterior.power is None else prediction.median()
        outputs = jnp.hstack([*cdfs, posterior.kernel_probabilities[0], prediction.cdf(0.9), centre])
        return outputs.sum(), (outputs, posterior.info.converged)

    batch = np.stack([y, y[::-1], np.where(y == y.max(), -1.0 if "transform" in options else np.nan, y)])
    gradients, (outputs, converged) = jax.jit(jax.vmap(jax.grad(analyse, has_aux=True)))(batch)
    assert converged.tolist() == [True, True, False]
    assert np.isnan(outputs[2, :3]).all()
    for y, gradient, found in zip(batch[:2], gradients, outputs, strict=False):
        np.testing.assert_allclose(found, analyse(y)[1][0], atol=TOL, rtol=TOL)
        step = STEP * (y != 0)  # a zero cannot move down
        difference = (analyse(y + step)[0] - analyse(y - step)[0]) / 2
        assert gradient @ step == pytest.approx(difference, abs=10 * TOL * np.linalg.norm(gradient * step))


def test_a_study_of_predictions_counts_closed_intervals():
    """Values at zero, and values at a site without noise, lie where the cdf jumps."""
    model = bgp.Model(SITES, transform="box_cox", noise_ratio=0.0)
    params, count = bgp.WideParams(0.3, None, 1.0, [0.5], power=0.8), 6
    hits = []
    for replicate in range(count):
        data_key, _, value_key = jax.random.split(jax.random.fold_in(KEY, replicate), 3)
        y = bgp.simulate(data_key, model, params)
        values = bgp.predict_at(model, y, params, NEW_SITES).sample(value_key, 1)[0]
        lower, upper = bgp.predict(bgp.fit(model, y, tol=1e-3), NEW_SITES).interval(0.5)
        hits.append((lower <= values) & (values <= upper))
    result = bgp.coverage.predictions(KEY, model, params, count, NEW_SITES, level=0.5, tol=1e-3)
    assert 0.5 < np.mean(hits) < 1
    assert result.coverage == pytest.approx(np.mean(hits))


def test_a_study_of_parameters_leaves_out_what_is_stated():
    model, params, count = bgp.Model(SITES, **CASES["errors"][1]), bgp.Params(0.3, None, 1.0, np.ones(1)), 8
    cdfs = []
    for replicate in range(count):
        posterior = bgp.fit(model, bgp.simulate(jax.random.fold_in(KEY, replicate), model, params))
        cdfs.append([posterior.length.cdf(0.3), posterior.variance.cdf(1.0), posterior.coefficients.cdf(1.0)[0]])
    found = bgp.coverage.parameters(KEY, model, params, count, level=0.5).coverage
    assert found.noise_ratio is None
    expected = np.mean(np.abs(np.array(cdfs) - 0.5) < 0.25, axis=0)
    np.testing.assert_allclose([found.length, found.variance, found.coefficients[0]], expected)


def test_our_compiler_options_leave_a_batch_of_draws_as_it_is():
    model = bgp.Model(np.random.default_rng(0).random((30, 2)), kernel="spherical")
    params = bgp.Params(*map(np.array, (0.5, 0.1, 1.0, [1.0])))

    def draws(model, params, replicates):
        def one(replicate):
            data_key, site_key, value_key = jax.random.split(jax.random.fold_in(KEY, replicate), 3)
            y, sites = bgp.simulate(data_key, model, params), jax.random.uniform(site_key, (10, 2))
            return bgp.predict_at(model, y, params, sites).sample(value_key, 1)[0]

        return jax.vmap(one)(replicates)

    arguments = model, params, np.arange(100)
    np.testing.assert_allclose(compiled(draws)(*arguments), jax.jit(draws)(*arguments), atol=1e-8, equal_nan=False)
