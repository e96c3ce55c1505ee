"""This module finds the covariance of a prediction over its sites, with the parameters integrated out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..gp.problem import Problem
from ..gp.reading import NewSites
from ..integrate.rules import Rule
from ..runtime.arrays import Array, pick, xp
from ..runtime.loops import fold
from ..runtime.threads import one_blas_thread
from ..solvers.interface import Located
from .draws import DRAWS, fixed_draws
from .laws import Moments
from .mixtures import Wanted, components_of, known_values, wanted_at
from .nodes import by_rows_or_nodes
from .sources import Source

_MOST_DEVIATIONS = 1e100  # stands in for a draw that has overflowed


class _Kernel(NamedTuple):
    problem: Problem
    rule: Rule
    share: Array
    wanted: Wanted[Located]


class _Sum(NamedTuple):
    matrix: Float[Array, "m m"]
    rows: Array  # how many are in it; `fold` may offer the last one twice


def exact_covariance(source: Source, new: NewSites, noise: Array) -> Float[Array, "m m"]:
    """With no transform, add the mean of the covariances at the nodes to the covariance of their means."""
    conditioning = source.conditioning()
    wanted = wanted_at(source, conditioning, new, noise, joint=True)
    parts = components_of(conditioning, wanted, "covariance", len(new.sites))
    weights = xp.concatenate([conditioning.shares[k] * part.weights[:, 0, 0] for k, part in enumerate(parts)])
    means = xp.concatenate([part.location[:, 0] for part in parts])
    gaps = means - weights @ means
    total: Array = gaps.T @ (weights[:, None] * gaps)
    with one_blas_thread(max(len(source.y), len(total))):
        for problem, rule, share in zip(conditioning.problems, conditioning.rules, conditioning.shares, strict=True):
            total = by_rows_or_nodes(_add_rows, rule, problem, (share, wanted, total))
    if new.errors is not None:
        total = total + xp.diag(new.errors**2)
    known = known_values(source, conditioning, new, wanted.targets)
    if known is not None:
        total = xp.where(known.exact[:, None] | known.exact, 0.0, total)
    return (total + total.T) / 2


def _add_rows(rule: Rule, problem: Problem, inputs: tuple[Array, Wanted[Located], Array]) -> Float[Array, "m m"]:
    share, wanted, total = inputs
    kernel, start = _Kernel(problem, rule, share, wanted), _Sum(total, np.array(0))
    return fold(_add_row, kernel, start, rule.rows, len(rule.starts), "covariance", compiling=False).matrix


def _add_row(kernel: _Kernel, total: _Sum, row: Array) -> _Sum:
    problem, rule, share, wanted = kernel
    nodes = rule.batches.padded(row)
    conditional = problem.given(pick(rule.nodes, nodes))
    variance = problem.likelihood.variance.family.variance * xp.exp(conditional.log_estimate[0])
    counts = (xp.diff(nodes, prepend=-1) > 0) & (row == total.rows)
    weights = xp.where(counts, share * pick(rule.weights, nodes) * variance, 0.0)
    noise = wanted.noise_share * (weights @ conditional.scales.new_noise) * np.eye(len(total.matrix))
    matrix = total.matrix + conditional.factor.error_covariance(wanted.targets, weights) + noise
    loadings = conditional.loadings(wanted)
    return _Sum(matrix + weights[0] * loadings.T @ loadings, xp.asarray(row + 1))


def drawn_covariance(
    source: Source, new: NewSites, noise: Array, moments: Moments, cuts: Float[Array, "2 m"]
) -> Float[Array, "m m"]:
    """Under a transform, scale the correlation of draws that are held within `cuts` by the exact deviations."""
    mean, std = moments.mean, moments.std
    products: Array = np.zeros((len(mean), len(mean)))
    sums: Array = np.zeros(len(mean))
    for draws in fixed_draws(source, new, noise):
        standard = (xp.clip(draws, cuts[0], cuts[1]) - mean) / xp.where(std > 0, std, 1.0)
        standard = xp.minimum(standard, _MOST_DEVIATIONS)
        products, sums = products + standard.T @ standard, sums + standard.sum(axis=0)
    spread = products - sums[:, None] * sums / DRAWS
    sizes = xp.diagonal(spread)
    factors = std / xp.sqrt(xp.where(sizes > 0, sizes, 1.0))
    return factors[:, None] * factors * spread
