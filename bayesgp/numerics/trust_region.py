"""Trust-region minimisation with exact derivatives, and an exact solution of each subproblem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .arrays import EPSILON, TINY, Array
from .roots import rising_root


class Minimum(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    hessian: Array
    steps: Array  # rejected ones included
    converged: Array  # the gradient is zero and the Hessian positive definite


def solve_subproblem(gradient: Array, hessian: Array, radius: Array) -> tuple[Array, Array]:
    """The step s that minimises g's + s'Hs / 2 within `radius`, and its multiplier m: (H + mI) s = -g."""
    values, vectors = jnp.linalg.eigh(hessian)
    slopes, gaps = vectors.T @ gradient, values - values[0]
    # The unknown is the least eigenvalue of H + mI. Near the hard case it is tiny, and m itself could not hold it.
    reach = jnp.linalg.norm(gradient) / radius
    least = jnp.maximum(values[0], EPSILON**2 * (reach + jnp.abs(values).max()) + TINY)

    def shortfall(log_shift: Array) -> tuple[Array, Array]:
        shift = jnp.exp(log_shift)
        squares = (slopes / (gaps + shift)) ** 2
        return jnp.log(radius**2 / squares.sum()) / 2, shift * jnp.sum(squares / (gaps + shift)) / squares.sum()

    inside = jnp.linalg.norm(slopes / (gaps + least)) <= radius
    upper = jnp.log(least + reach)
    shift = jnp.where(inside, least, jnp.exp(rising_root(shortfall, upper, jnp.log(least), upper, 1e-13)))
    step = -slopes / (gaps + shift)
    # The hard case: the gradient has no part along the most negative curvature, which must fill up the step.
    filler = jnp.copysign(jnp.sqrt(jnp.maximum(radius**2 - step[1:] @ step[1:], 0.0)), step[0])
    step = step.at[0].set(jnp.where(inside & (values[0] < 0), filler, step[0]))
    return vectors @ step, shift - values[0]


def minimise(
    derivatives: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    tolerance: float = 1e-8,
    most_steps: Array = 100,
) -> Minimum:
    """Minimise a function, given its value, gradient and Hessian. A point where any of them is NaN is rejected."""

    def step(carry: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        here, radius, _ = carry
        # The first pass only evaluates the start, so that `derivatives` is traced and compiled once.
        first = here.steps < 0
        move = jnp.where(first, 0.0, solve_subproblem(here.gradient, here.hessian, radius)[0])
        value, gradient, hessian = derivatives(here.x + move)
        promised = here.gradient @ move + move @ here.hessian @ move / 2
        # A change too small to trust in the values is measured by the gradients instead.
        change = jnp.where(promised > -1e-6, (here.gradient + gradient) @ move / 2, value - here.value)
        ratio = jnp.where(jnp.isfinite(value + gradient.sum() + hessian.sum()), change / promised, 0.0)
        accepted, size = first | (ratio > 0.25), jnp.linalg.norm(move)
        radius = jnp.where(accepted, jnp.where((ratio > 0.75) & (size > 0.99 * radius), 2 * radius, radius), size / 4)
        flat = (jnp.abs(gradient).max() <= tolerance) & (jnp.linalg.eigvalsh(hessian)[0] > 0)
        there = Minimum(here.x + move, value, gradient, hessian, here.steps, flat)
        here = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), there, here)
        return here._replace(steps=here.steps + 1), radius, here.converged | ~(radius > 1e-13)

    size = len(start)
    blank = Minimum(
        jnp.asarray(start, float), jnp.array(jnp.inf), jnp.ones(size), jnp.eye(size), jnp.array(-1), jnp.array(False)
    )
    carry = (blank, jnp.ones(()), jnp.array(False))
    return lax.while_loop(lambda carry: ~carry[2] & (carry[0].steps < most_steps), step, carry)[0]
