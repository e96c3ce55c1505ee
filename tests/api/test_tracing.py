"""`jit`, `vmap` and `grad`, and the library as part of a larger JAX program."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
import reference
from examples import GRID, MARGINALS, MODEL, Y
from numpyro.diagnostics import effective_sample_size

import bayesgp as bgp


def medians(posterior):
    return np.column_stack([np.atleast_2d(getattr(posterior, name).median().T).T for name in MARGINALS[:3]])


@pytest.mark.slow
def test_jit_matches_plain_calls_and_compiles_once():
    @jax.jit
    @chex.assert_max_traces(1)
    def analyse(model, y):
        posterior = bgp.fit(model, y)
        return posterior, bgp.loo(posterior).cdf

    for seed in (0, 1):
        sites, covariate, y = reference.sample_data(seed)
        model = bgp.Model(sites, covariate)
        (traced, cdf), plain = analyse(model, y), bgp.fit(model, y)
        np.testing.assert_allclose(medians(traced), medians(plain), rtol=1e-8)
        np.testing.assert_allclose(cdf, bgp.loo(plain).cdf, atol=1e-8)
        assert traced.info.evaluations == plain.info.evaluations


BATCH = np.stack([Y, Y[::-1], np.full(24, np.nan)])


def assert_batch_matches_plain_calls(posteriors, fit):
    assert posteriors.info.converged.tolist() == [True, True, False]
    assert np.isnan(medians(posteriors)[2]).all()
    for k, y in enumerate(BATCH[:2]):
        single = fit(y)
        np.testing.assert_allclose(medians(posteriors)[k], medians(single)[0], rtol=1e-6)
        np.testing.assert_allclose(posteriors.coefficients.median()[k], single.coefficients.median(), rtol=1e-6)


@pytest.mark.slow
def test_vmap_over_the_sparse_grid_matches_plain_calls():
    def fit(y):
        return bgp.fit(MODEL, y, "sparse_grid", 1e-2)

    assert_batch_matches_plain_calls(jax.jit(jax.vmap(fit))(BATCH), fit)


def test_replicates_share_their_slices():
    program = str(jax.make_jaxpr(jax.vmap(lambda y: bgp.fit(MODEL, y)))(np.stack([Y] * 7)))
    assert "f64[24,24]" in program
    assert "f64[7,24,24]" not in program


def test_jit_vmap_and_grad_through_fit_and_predict_match_plain_calls_and_differences():
    """One program serves all three, since each trace of `fit` takes long to compile."""
    model, new_sites = bgp.Model(GRID), np.array([[0.33, 0.51], GRID[8]])  # a regular grid, and an observed site

    def analyse(y, new_sites):
        posterior = bgp.fit(model, y)
        prediction = bgp.predict(posterior, new_sites)
        total = prediction.mean() + 2 * prediction.cdf(0.3) + 3 * prediction.quantile(0.9)
        return total.sum() + sum(getattr(posterior, name).cdf(0.5).sum() for name in MARGINALS), posterior

    def difference(step, shift):
        return float(analyse(Y + step, new_sites + shift)[0] - analyse(Y - step, new_sites - shift)[0]) / 2

    program = jax.jit(jax.vmap(jax.grad(analyse, argnums=(0, 1), has_aux=True), (0, None)))
    (in_y, in_sites), posteriors = program(BATCH, new_sites)
    assert_batch_matches_plain_calls(posteriors, lambda y: bgp.fit(model, y))
    step = 1e-6 * np.random.default_rng(0).normal(size=24)
    assert in_y[0] @ step == pytest.approx(difference(step, 0), rel=1e-4)
    for shift in 1e-7 * np.eye(4).reshape(4, 2, 2):
        assert np.sum(in_sites[0] * shift) == pytest.approx(difference(0, shift), rel=1e-4)


@pytest.mark.slow
def test_numpyro_draws_agree_with_fit():
    def program():
        u = numpyro.sample("u", numpyro.distributions.ImproperUniform(numpyro.distributions.constraints.real, (), (2,)))
        numpyro.factor("posterior", bgp.log_posterior(MODEL, Y, u))

    sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(program), num_warmup=300, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(0))
    posterior, draws = bgp.fit(MODEL, Y), np.exp(sampler.get_samples()["u"])
    for marginal, column in zip((posterior.length, posterior.noise_ratio), draws.T, strict=True):
        for q in (0.1, 0.5, 0.9):
            below = 1.0 * (column < np.asarray(marginal.quantile(q)))
            assert abs(below.mean() - q) < 4 * np.sqrt(q * (1 - q) / effective_sample_size(below[None]))


@pytest.mark.slow
def test_optax_finds_the_highest_upper_bound():
    sites = np.linspace(0, 1, 12)
    y = -((sites - 0.6) ** 2) + 0.02 * np.random.default_rng(0).normal(size=12)
    posterior, optimiser = bgp.fit(bgp.Model(sites, kernel="matern52"), y), optax.adam(0.02)

    def bound(site):
        return bgp.predict(posterior, site, noise=False).quantile(0.975)

    @jax.jit
    def step(site, state):
        update, state = optimiser.update(jax.grad(lambda site: -bound(site)[0])(site), state)
        return site + update, state

    site = jnp.array([0.3])
    state = optimiser.init(site)
    for _ in range(120):
        site, state = step(site, state)
    grid = np.linspace(0, 1, 501)
    assert site[0] == pytest.approx(grid[np.argmax(bound(grid))], abs=5e-3)
