"""Joint draws: the kernel and `u` from their density, and the other parameters from their conditionals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..gp.choices import design_of, likelihood_for, solvers_for
from ..gp.costly import Interpolated
from ..gp.gaussian import Gaussian
from ..gp.model import Model, Response
from ..gp.parameters import Params, params_at
from ..gp.space import Space, space_of
from ..gp.transforms import Powers, Transform, transform_for
from ..integrate.warp import Unwarped
from ..runtime.arrays import Array, pytree, to_numpy
from ..runtime.derivatives import no_derivative
from ..runtime.mapping import fold
from ..runtime.memory import require_memory
from ..runtime.tracing import compiled, map_rows, switch
from ..solvers.design import split
from ..solvers.interface import Factor, Regression, Solver
from .power_grid import PowerDensity, PowerGrid
from .solution import Solution

NO_DERIVATIVE = "sample() has no derivative, since it picks among nodes. Differentiate mean, cdf or quantile instead."
BLOCK = 32  # draws made at a time


class Chosen(NamedTuple):
    """The kernel and `u` of each draw."""

    key: Array  # for the conditionals
    kernel: Int[Array, " count"]
    u: Float[Array, "count coordinates"]


class _Conditional(NamedTuple):
    variance: Array
    coefficients: Array
    power: Array


@pytree
class _Inputs:
    chosen: Chosen
    solvers: tuple[Solver, ...]
    space: Space
    y: Array
    powers: PowerGrid | None
    likelihood: Gaussian  # at the nodes for the power
    interpolated: tuple[Interpolated, ...]
    warp: Unwarped
    transform: Transform


def draw_parameters(key: Array, model: Model, response: Response, solution: Solution, count: int) -> Params[Array]:
    """Return `count` independent joint draws."""
    model, response, solution = no_derivative(to_numpy((model, response, solution)), NO_DERIVATIVE)
    design, space, power = design_of(model, response), space_of(model, response), solution.rules.power
    floats = 2 * count * (design.basis.shape[1] + space.size + len(Params._fields))  # the draws, and a copy in work
    require_memory(floats, f"{count:,} draws", "Draw fewer at a time, with a new key for each call.")
    chosen = draw_coordinates(key, solution, count)
    powers = Powers.single() if power is None else power.grid.powers
    y, transform = response.y, transform_for(model, response, powers.values)
    likelihood = likelihood_for(model, response, design, space.noise, transform.forward(y), powers)
    solvers, grid = solvers_for(model, response, design), power and power.grid
    inputs = _Inputs(chosen, solvers, space, y, grid, likelihood, solution.interpolated, solution.warp, transform)
    blank = _Conditional(np.zeros(count), np.zeros((count, design.basis.shape[1])), np.zeros(count))
    blocks = -(-count // BLOCK)
    drawn = fold(_draw_block, inputs, blank, blocks, blocks, "draws")
    return params_at(model, response, chosen.u, kernel=chosen.kernel, **drawn._asdict())


@compiled
def draw_coordinates(key: Array, solution: Solution, count: int) -> Chosen:
    """Draw the kernel and `u` from their posterior."""
    key, node_key = jax.random.split(key)
    shares = solution.rules.shares
    # This stream is apart from those that the densities split off. Another would change every seeded draw.
    kernel = jax.random.choice(jax.random.fold_in(node_key, len(shares) + 2), len(shares), (count,), p=shares)
    by_kernel = jnp.stack([density.draw(node_key, count) for density in solution.densities])
    return Chosen(key, kernel, solution.warp.forward(by_kernel[kernel, jnp.arange(count)]))


def _draw_block(inputs: _Inputs, draws: _Conditional, block: Array) -> _Conditional:
    def one(index: Array) -> _Conditional:
        kernels = range(len(inputs.solvers))
        return switch(inputs.chosen.kernel[index], lambda kernel: _draw_one(inputs, kernel, index), kernels)

    indices = block * BLOCK + jnp.arange(min(BLOCK, len(inputs.chosen.u)))
    return jax.tree.map(lambda old, new: old.at[indices].set(new, mode="drop"), draws, map_rows(one, indices))


class _AtPower(NamedTuple):
    power: Array
    fitted: Float[Array, " p"]
    scale: Array
    regression: Regression  # with one power


def _draw_one(inputs: _Inputs, kernel: int, index: Array) -> _Conditional:
    variance_key, normal_key, power_key = jax.random.split(jax.random.fold_in(inputs.chosen.key, index), 3)
    design, u = inputs.solvers[0].design, inputs.chosen.u[index]
    scales = inputs.space.scales(u)
    if inputs.interpolated:
        found = _by_regression(power_key, inputs, inputs.interpolated[kernel].at(inputs.warp.inverse(u)).regression)
    elif inputs.likelihood.is_approximate:
        covariance, at_node = inputs.solvers[kernel].at(inputs.space.outer(u)), inputs.space.scales(u[None])
        found = _by_regression(power_key, inputs, inputs.likelihood.condition(covariance, at_node).regression())
    else:
        found = _by_factor(power_key, inputs, inputs.solvers[kernel].at(inputs.space.outer(u)).at(scales.noise_ratio))
    residual_sum, shift, (root,) = found.regression
    log_residual = jnp.log(residual_sum[0]) + 2 * jnp.log(found.scale)
    deviation = inputs.likelihood.variance.draw_deviation(variance_key, log_residual, scales.log_variance)
    coefficients = (
        found.fitted + found.scale * shift[0] + deviation * root @ jax.random.normal(normal_key, root.shape[1:])
    )
    return _Conditional(deviation**2, design.to_user @ coefficients, found.power)


def _draw_power(key: Array, inputs: _Inputs, residual_sum: Float[Array, " powers"]) -> Array:
    if inputs.powers is None:
        return jnp.zeros(())
    log_residual = inputs.likelihood.log_residual(jnp.log(residual_sum))
    return PowerDensity(inputs.powers, -inputs.likelihood.variance.freedom * log_residual / 2).draw(key)


def _by_factor(key: Array, inputs: _Inputs, factor: Factor) -> _AtPower:
    power = _draw_power(key, inputs, factor.residual_sum(inputs.likelihood.data.residual)[:, 0])
    data = split(inputs.solvers[0].design, inputs.transform.at_powers(power[None]).forward(inputs.y))
    return _AtPower(power, data.fitted[0], data.scale[0], factor.regression(data.residual))


def _by_regression(key: Array, inputs: _Inputs, regression: Regression) -> _AtPower:
    """Draw the power, and interpolate there a `regression` that is known at the nodes for the power."""
    power, data = _draw_power(key, inputs, regression.residual_sum), inputs.likelihood.data
    by_power = regression, data.fitted, data.scale
    if inputs.powers is not None:
        stencil = inputs.powers.between(power[None])
        by_power = jax.tree.map(lambda leaf: stencil.apply(leaf) if len(leaf) > 1 else leaf, by_power)
    regression, fitted, scale = by_power
    return _AtPower(power, fitted[0], scale[0], regression)
