"""Transforms, several kernels and stated noise under `jit`, `vmap` and `grad`.

Each case takes long to compile, so one program serves several options and all three transformations.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import bayesgp as bgp

TOL = 1e-4
SITES, _, Y = reference.sample_data(0, size=14)
NEW_SITES = np.array([[0.3, 0.6], SITES[0]])
STEP = 1e-5 * np.random.default_rng(0).normal(size=len(Y))

CASES = {
    "box_cox": (np.maximum(Y + 2, 0) ** 1.5, {"transform": "box_cox", "noise_ratio": 0.1}),  # with one zero
    "kernels": (np.exp(Y), {"kernel": ("matern32", "exponential"), "transform": "log", "noise_ratio": 0.0}),
    "errors": (Y, {"noise_std": np.linspace(0, 0.6, len(Y)), "nugget": False}),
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
