"""The joint distribution of a prediction over its sites: draws, and the covariance.

Each draw picks a node, and the draws at one row of nodes share its factorisation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..gp.checks import check_size
from ..gp.model import most_square, neighbour_pattern
from ..gp.problem import Problem, by_rows_or_nodes
from ..gp.transforms import Transform
from ..integrate.rules import Rule
from ..runtime.arrays import Array, Count, has_tracer, pick, xp
from ..runtime.derivatives import no_derivative
from ..runtime.host import on_host
from ..runtime.mapping import fold
from ..runtime.memory import require_memory
from ..runtime.threads import one_blas_thread
from ..runtime.tracing import branch, compiled, repeat
from ..solvers.interface import FieldDraw, Located, check_exact_draw, may_draw_in_order
from .chains import in_steps, moved_by
from .counts import draw_counts
from .laws import Moments
from .parameter_draws import BLOCK, NO_DERIVATIVE
from .predictive import Request, Wanted, components_of, known_values, wanted_at

DRAWS = 2**15  # for what has no closed form under a transform


class _Chosen(NamedTuple):
    """The node of each draw."""

    key: Array  # for the rest of each draw
    nodes: Int[Array, " count"]  # rising, and counted through all the kernels' rules
    slots: Int[Array, " count"]  # where each draw goes in the result


class _Kernel(NamedTuple):
    """What the draws from one kernel need."""

    problem: Problem
    rule: Rule
    chosen: _Chosen  # with the nodes counted from this rule's first
    wanted: Wanted[Located]
    transform: Transform
    steps: Float[Array, "count m"] | None  # draws of an uncertain covariate


def check_draws(request: Request, cells: int, count: int) -> None:
    """Raise unless there is memory for joint draws at the new sites, which lie among so many `cells`."""
    model, sites = request.source.model, len(request.new.sites)
    if neighbour_pattern(model) is None and not may_draw_in_order(sites, (request.source, request.new)):
        check_size(sites, most_square(model), "An exact joint draw", None)
        check_exact_draw(len(model.sites), sites)
    else:
        per_site = 400 if neighbour_pattern(model) is None else 1000  # at the sequential sampler's peak, with any knots
        require_memory(per_site * sites, f"A joint draw over {sites:,} sites", "Use fewer sites.")
    to_choose = 4  # for each draw, to pick its node and sort it
    floats = count * (sites + cells + to_choose)
    require_memory(floats, f"{count:,} draws at {cells:,} sites", "Draw fewer at a time, with a new key for each call.")
    if request.earlier is not None:
        check_draws(request.earlier, cells + sites, count)


def draw_predictions(key: Array, request: Request, count: int) -> Float[Array, "count m"]:
    """Return joint draws on the scale of `y`."""
    source, new, noise, earlier = no_derivative(request, NO_DERIVATIVE)
    steps = earlier and in_steps(new, draw_predictions(_earlier_key(key), earlier, count))
    conditioning = source.conditioning(trim=False)  # fixed shapes, since the draws are compiled
    wanted = wanted_at(conditioning, new, noise, joint=True)
    weights = [share * rule.weights for share, rule in zip(conditioning.shares, conditioning.rules, strict=True)]
    chosen = _choose(key, xp.concatenate(weights), count)

    draws: Array = np.zeros((count, len(new.sites)))
    for problem, rule in zip(conditioning.problems, conditioning.rules, strict=True):
        kernel = _Kernel(problem, rule, chosen, wanted, conditioning.transform, steps)
        draws = fold(_draw_row, kernel, draws, rule.rows, len(rule.starts), "draws")
        chosen = chosen._replace(nodes=chosen.nodes - len(rule.weights))
    if new.errors is not None:
        draws = _with_errors(chosen.key, draws, new.errors)
    if new.effort is not None:
        draws = _as_counts(chosen.key, draws, new.effort, source.model.family == "binomial")
    known = known_values(conditioning, new, wanted.targets)
    return draws if known is None else known.imposed_on(draws)


def _fixed_draws(request: Request) -> Iterator[Float[Array, "some m"]]:
    """Yield `DRAWS` joint draws in batches, the same in every call."""
    most_values, sites = 2**24, len(request.new.sites)  # held at a time
    count = min(DRAWS, 2 ** (max(most_values // sites, 1).bit_length() - 1))
    check_draws(request, sites, count)
    for batch in range(DRAWS // count):
        yield draw_predictions(seeded_key(np.array(batch)), request, count)


@compiled
def seeded_key(seed: Array) -> Array:
    """Return the same key whatever JAX's default generator is."""
    return jax.random.key(seed, impl="threefry2x32")


@compiled
def _earlier_key(key: Array) -> Array:
    """Return a stream apart from those that the draws split off."""
    return jax.random.fold_in(key, 2**31)


@compiled
def _choose(key: Array, weights: Array, count: int) -> _Chosen:
    key, node_key = jax.random.split(key)
    nodes = jax.random.choice(node_key, len(weights), (count,), p=weights)
    order = jnp.argsort(nodes)
    return _Chosen(key, nodes[order], order)


@compiled
def _with_errors(key: Array, draws: Float[Array, "count m"], errors: Float[Array, " m"]) -> Float[Array, "count m"]:
    """Add known errors, with the first key that the draws have not taken."""
    return draws + errors * jax.random.normal(jax.random.fold_in(key, len(draws)), draws.shape)


def _as_counts(key: Array, means: Float[Array, "count m"], effort: Float[Array, " m"], binomial: bool) -> Array:
    """Draw a count at each rate or probability, with the first key that the draws have not taken."""

    def draw(inputs: tuple[Array, Array, Array]) -> Array:
        seed, means, effort = map(np.asarray, inputs)
        return draw_counts(np.random.default_rng(seed), means, effort, binomial)

    inputs = _seed(key, np.array(len(means))), means, effort
    return on_host(draw, inputs, means) if has_tracer(inputs) else draw(inputs)


@compiled
def _seed(key: Array, stream: Array) -> Int[Array, " 4"]:
    return jax.random.bits(jax.random.fold_in(key, stream), (4,), jnp.uint32)


def _draw_row(kernel: _Kernel, draws: Array, row: Array) -> Array:
    """Fill in the draws whose nodes lie in this row of the rule."""
    problem, rule, chosen, wanted, transform, steps = kernel
    data, variance = problem.likelihood.data, problem.likelihood.variance
    first, stop = jnp.sum(chosen.nodes < rule.starts[row]), jnp.sum(chosen.nodes < rule.batches.end(row))

    def draw_all() -> Array:
        conditional = problem.given(rule.nodes[rule.batches.padded(row)])
        sampler = conditional.field_sampler(wanted.targets)
        log_residual, log_shares = conditional.log_residual, conditional.log_shares

        def one(position: Array) -> Array:
            key = jax.random.fold_in(chosen.key, position)
            field_key, noise_key, variance_key, power_key = jax.random.split(key, 4)
            column = chosen.nodes[position] - rule.starts[row]
            power = jax.random.categorical(power_key, log_shares[:, column])
            log_variance = pick(conditional.scales.log_variance, column)
            deviation = variance.draw_deviation(variance_key, log_residual[power, column], log_variance)
            new_noise = wanted.noise_share * pick(conditional.scales.new_noise, column)
            draw = FieldDraw(field_key, noise_key, column, power, data.scale[power], deviation, new_noise)
            if steps is None:
                return transform.inverse(wanted.base[power] + sampler(draw), power)
            field = moved_by(wanted.base[power] + sampler(draw._replace(new_noise=np.zeros(()))), steps[position])
            noise = jax.random.normal(jax.random.fold_in(noise_key, 2**31), field.shape)
            return transform.inverse(field + deviation * jnp.sqrt(new_noise) * noise, power)

        def block(k: Count, draws: Array) -> Array:
            positions = first + k * BLOCK + jnp.arange(BLOCK)
            slots = jnp.where(positions < stop, chosen.slots[positions], len(draws))
            return jnp.asarray(draws).at[slots].set(jax.vmap(one)(positions), mode="drop")

        return repeat(-((first - stop) // BLOCK), block, draws)

    return branch(stop > first, draw_all, lambda: draws)


def exact_covariance(request: Request) -> Float[Array, "m m"]:
    """Add the mean of the covariances at the nodes to the covariance of their means. That needs a linear model."""
    source, new, noise = request.source, request.new, request.noise
    conditioning = source.conditioning()
    wanted = wanted_at(conditioning, new, noise, joint=True)
    parts = components_of(conditioning, wanted, "covariance", len(new.sites))
    weights = xp.concatenate([conditioning.shares[k] * part.weights[:, 0, 0] for k, part in enumerate(parts)])
    means = xp.concatenate([part.location[:, 0] for part in parts])
    gaps = means - weights @ means
    total: Array = gaps.T @ (weights[:, None] * gaps)
    with one_blas_thread(max(len(source.response.y), len(total))):
        for problem, rule, share in zip(conditioning.problems, conditioning.rules, conditioning.shares, strict=True):
            total = by_rows_or_nodes(_add_rows, rule, problem, (share, wanted, total))
    if new.errors is not None:
        total = total + xp.diag(new.errors**2)
    known = known_values(conditioning, new, wanted.targets)
    if known is not None:
        total = xp.where(known.exact[:, None] | known.exact, 0.0, total)
    return (total + total.T) / 2


class _Sum(NamedTuple):
    matrix: Float[Array, "m m"]
    rows: Array  # how many are in it; `fold` may offer the last one twice


def _add_rows(rule: Rule, problem: Problem, inputs: tuple[Array, Wanted[Located], Array]) -> Float[Array, "m m"]:
    """Add one kernel's share of the mean covariance to a total."""
    share, wanted, total = inputs
    kernel, start = (problem, rule, share, wanted), _Sum(total, np.array(0))
    return fold(_add_row, kernel, start, rule.rows, len(rule.starts), "covariance", compiling=False).matrix


def _add_row(kernel: tuple[Problem, Rule, Array, Wanted[Located]], total: _Sum, row: Array) -> _Sum:
    problem, rule, share, wanted = kernel
    nodes = rule.batches.padded(row)
    conditional = problem.given(pick(rule.nodes, nodes))
    variance = problem.likelihood.variance.family.variance * xp.exp(conditional.log_estimate[0])
    counts = (xp.diff(nodes, prepend=-1) > 0) & (row == total.rows)
    weights = xp.where(counts, share * pick(rule.weights, nodes) * variance, 0.0)
    noise = wanted.noise_share * (weights @ conditional.scales.new_noise) * np.eye(len(total.matrix))
    matrix = total.matrix + conditional.factor.error_covariance(wanted.targets, weights) + noise
    return _Sum(matrix, xp.asarray(row + 1))


def drawn_covariance(request: Request, moments: Moments, cuts: Float[Array, "2 m"]) -> Float[Array, "m m"]:
    """Scale the correlation of draws that are held within `cuts` by the exact deviations, for a transform."""
    mean, std = moments
    most_deviations = 1e100  # stands in for a draw that has overflowed
    products: Array = np.zeros((len(mean), len(mean)))
    sums: Array = np.zeros(len(mean))
    for draws in _fixed_draws(request):
        standard = (xp.clip(draws, cuts[0], cuts[1]) - mean) / xp.where(std > 0, std, 1.0)
        standard = xp.minimum(standard, most_deviations)
        products, sums = products + standard.T @ standard, sums + standard.sum(axis=0)
    spread = products - sums[:, None] * sums / DRAWS
    sizes = xp.diagonal(spread)
    factors = std / xp.sqrt(xp.where(sizes > 0, sizes, 1.0))
    return factors[:, None] * factors * spread
