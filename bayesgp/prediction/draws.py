"""Each joint draw of a prediction picks a node, and draws at one row of nodes share its factorisation."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..model.checks import FACTOR_MATRICES
from ..model.model import neighbour_pattern
from ..model.reading import NewSites
from ..posterior.draws import BLOCK, NO_DERIVATIVE
from ..runtime.arrays import Array, Count, pick, to_numpy, xp
from ..runtime.compiling import compiled
from ..runtime.derivatives import no_derivative
from ..runtime.loops import branch, fold, repeat
from ..runtime.memory import require_memory
from ..runtime.pytrees import pytree, static
from ..solvers.interface import FieldDraw, Located
from .mixtures import known_values
from .sources import Conditioning, Source

DRAWS = 2**15  # for what has no closed form under a transform
_MOST_VALUES = 2**24  # of those draws that are held at a time
_FLOATS_TO_CHOOSE = 4  # for each draw, to pick its node and sort it


class _Chosen(NamedTuple):
    key: Array  # for the rest of each draw
    nodes: Int[Array, " count"]  # rising, and counted through all the kernels' rules
    slots: Int[Array, " count"]  # where each draw goes in the result


@pytree
class _Inputs:
    conditioning: Conditioning
    chosen: _Chosen
    targets: Located
    base: Float[Array, "powers m"]
    noisy: Array
    kernel: int = static()


def check_draws(source: Source, sites: int, cells: int, count: int) -> None:
    """Raise unless there is memory for joint draws at so many `sites`, which lie among so many `cells`."""
    if neighbour_pattern(source.model) is None:  # a model of few sites is exact even if it has `neighbours`
        floats = FACTOR_MATRICES * (len(source.model.sites) + sites) ** 2
        require_memory(floats, f"An exact joint draw over {sites:,} sites", "Use fewer sites.")
    floats = count * (sites + cells + _FLOATS_TO_CHOOSE)
    require_memory(floats, f"{count:,} draws at {cells:,} sites", "Draw fewer at a time, with a new key for each call.")


def draw_predictions(key: Array, source: Source, new: NewSites, noise: Array, count: int) -> Float[Array, "count m"]:
    source, new = no_derivative(to_numpy((source, new)), NO_DERIVATIVE)
    conditioning = source.conditioning(trim=False)  # fixed shapes, since the draws are compiled
    targets, base = source.place(conditioning, new)
    located = conditioning.solver.locate(targets, joint=True)
    weights = [share * rule.weights for share, rule in zip(conditioning.shares, conditioning.rules, strict=True)]
    chosen = _choose(key, xp.concatenate(weights), count)
    noisy = noise & conditioning.noise.in_new_values

    draws: Array = np.zeros((count, len(new.sites)))
    for kernel, rule in enumerate(conditioning.rules):
        inputs = _Inputs(conditioning, chosen, located, base, noisy, kernel)
        draws = fold(_draw_row, inputs, draws, rule.rows, len(rule.starts), "draws")
    known = known_values(source, conditioning, new, located)
    return draws if known is None else xp.where(known.exact, known.value, draws)


def fixed_draws(source: Source, new: NewSites, noise: Array) -> Iterator[Float[Array, "some m"]]:
    """Yield `DRAWS` joint draws in batches, the same in every call."""
    count = min(DRAWS, 2 ** (max(_MOST_VALUES // len(new.sites), 1).bit_length() - 1))
    check_draws(source, len(new.sites), len(new.sites), count)
    for batch in range(DRAWS // count):
        yield draw_predictions(seeded_key(np.array(batch)), source, new, noise, count)


@compiled
def seeded_key(seed: Array) -> Array:
    """Return the same key whatever JAX's default generator is."""
    return jax.random.key(seed, impl="threefry2x32")


@compiled
def _choose(key: Array, weights: Array, count: int) -> _Chosen:
    key, node_key = jax.random.split(key)
    nodes = jax.random.choice(node_key, len(weights), (count,), p=weights)
    order = jnp.argsort(nodes)
    return _Chosen(key, nodes[order], order)


def _draw_row(inputs: _Inputs, draws: Array, row: Array) -> Array:
    conditioning, chosen = inputs.conditioning, inputs.chosen
    rule, data, variance = (
        conditioning.rules[inputs.kernel],
        conditioning.likelihood.data,
        conditioning.likelihood.variance,
    )
    nodes = chosen.nodes - sum(len(earlier.weights) for earlier in conditioning.rules[: inputs.kernel])
    first, stop = jnp.sum(nodes < rule.starts[row]), jnp.sum(nodes < rule.batches.end(row))

    def draw_all() -> Array:
        given = conditioning.problems[inputs.kernel].given(rule.nodes[rule.batches.padded(row)])
        sampler = given.factor.field_sampler(data.residual, inputs.targets)
        log_residual, log_shares = given.log_residual, given.log_shares

        def one(position: Array) -> Array:
            field_key, noise_key, variance_key, power_key = jax.random.split(
                jax.random.fold_in(chosen.key, position), 4
            )
            column = nodes[position] - rule.starts[row]
            power = jax.random.categorical(power_key, log_shares[:, column])
            log_variance = pick(given.scales.log_variance, column)
            deviation = variance.draw_deviation(variance_key, log_residual[power, column], log_variance)
            field = sampler(FieldDraw(field_key, noise_key, column, power, data.scale[power], deviation, inputs.noisy))
            return conditioning.transform.inverse(inputs.base[power] + field, power)

        def block(k: Count, draws: Array) -> Array:
            positions = first + k * BLOCK + jnp.arange(BLOCK)
            slots = jnp.where(positions < stop, chosen.slots[positions], len(draws))
            return jnp.asarray(draws).at[slots].set(jax.vmap(one)(positions), mode="drop")

        return repeat(-((first - stop) // BLOCK), block, draws)

    return branch(stop > first, draw_all, lambda: draws)
