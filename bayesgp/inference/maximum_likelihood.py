"""The maximum-likelihood estimate, for comparison with the full posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..model.densities import observe, whiten
from ..model.design import Data, Design
from ..model.domain import LONGEST, noise_range, shortest
from ..model.factors import covariance
from ..model.model import Model, Params
from ..numerics.arrays import Array, has_tracer
from ..numerics.linalg import eigh
from ..numerics.parallel import one_blas_thread
from ..numerics.tracing import compiled, float64, no_derivative
from ..posterior.info import warn
from .starts import best_peaks, scan_lengths

_STARTS = 3
_MOST_STEPS = 200
_SLOPE = 1e-5  # of the log likelihood, in log parameters, that counts as zero


class MaximumLikelihood(NamedTuple):
    """The estimate `params`, the L-BFGS `steps` from the best start, and whether they `converged`."""

    params: Params
    steps: Array
    converged: Array


@float64
def maximum_likelihood(model: Model, y: Any) -> MaximumLikelihood:
    """The parameters that maximise `log_density` for `y` (n,), by L-BFGS from the best peaks of a scan.

    The maximum is often on a boundary, such as a noise ratio of zero. The search then ends where the likelihood
    has levelled off.
    """
    design, data = no_derivative(observe(model, y), "maximum_likelihood has no derivative. log_density has.")
    with one_blas_thread(design.size):
        result = jax.block_until_ready(estimate(design, data))
    if not has_tracer(result) and not result.converged:
        warn("The likelihood was still rising where the search stopped, perhaps because the data have no noise.")
    return result


def _profile(design: Design, residual: Array, u: Array) -> tuple[Array, tuple[Array, Array]]:
    """Minus the log likelihood at the best coefficients and variance, and those two."""
    full = covariance(design.without_regressors(), u[:-1]).projected
    white, log_determinant = whiten(full, jnp.exp(u[-1]), jnp.column_stack([design.basis, residual]))
    # At its optimum the shift has no first-order effect, so it needs no derivative.
    directions, triangle = jnp.linalg.qr(lax.stop_gradient(white[:, :-1]))
    shift = jax.scipy.linalg.solve_triangular(triangle, directions.T @ lax.stop_gradient(white[:, -1]))
    variance = jnp.mean((white[:, -1] - white[:, :-1] @ shift) ** 2)
    return (log_determinant + design.size * jnp.log(variance)) / 2, (shift, variance)


def _scan(design: Design, residual: Array) -> tuple[Array, Array]:
    """The profile likelihood on a grid. One eigendecomposition at each length serves all ratios, and all of a batch."""
    log_lengths, log_ratios = scan_lengths(design, 24), jnp.linspace(-16.0, 4.0, 21)

    def row(log_length: Array) -> Array:
        vectors, values = eigh(covariance(design.without_regressors(), log_length).projected)
        inverse = 1 / (jnp.maximum(values, 0.0) + jnp.exp(log_ratios)[:, None])
        basis, scores = vectors.T @ design.basis, residual @ vectors
        directions = jnp.linalg.qr(jnp.sqrt(inverse)[:, :, None] * basis)[0] * jnp.sqrt(inverse)[:, :, None]
        residual_sum = inverse @ scores**2 - jnp.sum(jnp.einsum("knp,n->kp", directions, scores) ** 2, axis=1)
        return (jnp.log(inverse).sum(axis=1) - design.size * jnp.log(residual_sum)) / 2

    shape = (len(log_lengths), len(log_ratios))
    ratios = jnp.broadcast_to(log_ratios, shape)[..., None]
    points = jnp.concatenate([jnp.broadcast_to(log_lengths[:, None], (*shape, design.lengths)), ratios], axis=2)
    return points, lax.map(row, log_lengths)


@compiled
def estimate(design: Design, data: Data) -> MaximumLikelihood:
    import optax  # slow to load, and needed only here

    lower = jnp.append(shortest(design) - 2, noise_range(design.size)[0])
    upper = jnp.full(design.lengths + 1, LONGEST)
    solver = optax.lbfgs(memory_size=6)

    def loss(u: Array) -> Array:
        value = _profile(design, data.residual, jnp.clip(u, lower, upper))[0]
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, state, _, _, steps = carry
        value, gradient = optax.value_and_grad_from_state(loss)(u, state=state)
        update, state = solver.update(gradient, state, u, value=value, grad=gradient, value_fn=loss)
        slope = jnp.abs(optax.tree.get(state, "grad")).max()
        return u + update, state, slope, value - optax.tree.get(state, "value"), steps + 1

    def descend(start: Array, wanted: Array) -> tuple[Array, ...]:
        def going(carry: tuple[Any, ...]) -> Array:
            _, _, slope, gain, steps = carry
            return wanted & (slope > _SLOPE) & (gain > 0) & (steps < _MOST_STEPS)

        u, state, slope, _, steps = lax.while_loop(going, step, (start, solver.init(start), jnp.inf, jnp.inf, 0))
        return jnp.clip(u, lower, upper), optax.tree.get(state, "value"), slope, steps

    starts, found = best_peaks(*_scan(design, data.residual), _STARTS)
    us, losses, slopes, steps = lax.map(lambda pair: descend(*pair), (starts, found))
    best = jnp.nan_to_num(losses, nan=jnp.inf).argmin()
    shift, variance = _profile(design, data.residual, us[best])[1]
    values = jnp.exp(us[best] + design.log_units) + 0 * variance  # invalid traced data give NaN throughout
    coefficients = design.to_user @ (data.fitted + data.scale * shift)
    params = Params(values[:-1] if design.per_axis else values[0], values[-1], variance * data.scale**2, coefficients)
    # Rounding can end the line search a little before the slope is met.
    converged = (slopes[best] < 100 * _SLOPE) & (us[best, -1] > lower[-1]) & jnp.isfinite(variance)
    return MaximumLikelihood(params, steps[best], converged)
