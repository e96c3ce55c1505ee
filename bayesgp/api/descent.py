"""This module minimises a JAX function by optax's L-BFGS."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from ..runtime.arrays import Array, Count
from ..runtime.loops import while_loop
from ..runtime.settings import vary

if TYPE_CHECKING:
    import optax

_MEMORY = 6  # past steps, which is as many as most problems here have coordinates


class Descent(NamedTuple):
    x: Float[Array, " d"]
    value: Array
    slope: Array  # the largest entry of the gradient
    steps: Array


class _State(NamedTuple):
    best: Descent
    gain: Array  # of the last step
    solver: "optax.OptState"


def descend(function: Callable[[Array], Array], start: Array, flat: float, most_steps: Count) -> Descent:
    """Go down until the slope is within `flat` or a step gains nothing. NaN counts as infinitely high."""
    import optax  # slow to load, and needed only here

    solver = optax.lbfgs(memory_size=_MEMORY)

    def loss(x: Array) -> Array:
        value = function(x)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def going(state: _State) -> Array:
        return (state.best.slope > flat) & (state.gain > 0) & (state.best.steps < most_steps)

    def step(state: _State) -> _State:
        x = state.best.x
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=state.solver)
        update, after = solver.update(gradient, state.solver, x, value=value, grad=gradient, value_fn=loss)
        reached, slope = optax.tree.get(after, "value"), jnp.abs(optax.tree.get(after, "grad")).max()
        return _State(Descent(x + update, reached, slope, state.best.steps + 1), value - reached, after)

    unknown = jnp.array(jnp.inf)
    first = _State(Descent(start, unknown, unknown, jnp.array(0)), unknown, vary(solver.init(start)))
    return while_loop(going, step, first).best
