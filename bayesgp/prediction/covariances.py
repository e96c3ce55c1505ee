"""The covariance of a prediction over its sites, with the parameters integrated out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..distributions.variables import CutMoments
from ..model.reading import NewSites
from ..runtime.arrays import Array, Count, has_tracer, pick, xp
from ..runtime.loops import fold
from ..runtime.pytrees import pytree, static
from ..runtime.threads import one_blas_thread
from ..solvers.interface import Located
from .draws import DRAWS, fixed_draws
from .mixtures import Wanted, components_of, known_values
from .sources import Conditioning, Source

_MOST_DEVIATIONS = 1e100  # stands in for a draw that has overflowed


@pytree
class _Inputs:
    conditioning: Conditioning
    targets: Located
    noisy: Array
    kernel: int = static()


class _Sum(NamedTuple):
    matrix: Float[Array, "m m"]
    rows: Array  # how many are in it; `fold` may offer the last one twice


def exact_covariance(source: Source, new: NewSites, noise: Array) -> Float[Array, "m m"]:
    """For a model with no transform: the mean of the covariances at the nodes, plus the covariance of their means."""
    conditioning = source.conditioning()
    targets, base = source.place(conditioning, new)
    located, noisy = conditioning.solver.locate(targets, joint=True), noise & conditioning.noise.in_new_values
    parts = components_of(conditioning, Wanted(located, base, noisy), "covariance", len(new.sites))
    weights = xp.concatenate([conditioning.shares[k] * part.weights[:, 0, 0] for k, part in enumerate(parts)])
    means = xp.concatenate([part.location[:, 0] for part in parts])
    gaps = means - weights @ means
    total: Array = gaps.T @ (weights[:, None] * gaps)
    for kernel in range(len(conditioning.rules)):
        total = _add_kernel(_Inputs(conditioning, located, noisy, kernel), total)
    known = known_values(source, conditioning, new, located)
    if known is not None:
        total = xp.where(known.exact[:, None] | known.exact, 0.0, total)
    return (total + total.T) / 2


def _add_kernel(inputs: _Inputs, matrix: Array) -> Array:
    rule, total = inputs.conditioning.rules[inputs.kernel], _Sum(matrix, np.array(0))
    if has_tracer(inputs, total):
        return fold(_add_row, inputs, total, rule.rows, len(rule.starts), "covariance").matrix
    with one_blas_thread(max(inputs.conditioning.design.size, len(matrix))):
        for row in range(int(rule.rows)):
            total = _add_row(inputs, total, row)
    return total.matrix


def _add_row(inputs: _Inputs, total: _Sum, row: Count) -> _Sum:
    conditioning = inputs.conditioning
    rule = conditioning.rules[inputs.kernel]
    nodes = rule.batches.padded(row)
    given = conditioning.problems[inputs.kernel].given(pick(rule.nodes, nodes))
    variance = conditioning.likelihood.variance.family.variance * xp.exp(given.log_estimate[0])
    counts = (xp.diff(nodes, prepend=-1) > 0) & (row == total.rows)
    weights = xp.where(counts, conditioning.shares[inputs.kernel] * pick(rule.weights, nodes) * variance, 0.0)
    noise = inputs.noisy * (weights @ given.scales.noise_ratio) * np.eye(len(total.matrix))
    return _Sum(total.matrix + given.factor.error_covariance(inputs.targets, weights) + noise, xp.asarray(row + 1))


def drawn_covariance(
    source: Source, new: NewSites, noise: Array, moments: CutMoments, cuts: Float[Array, "2 m"]
) -> Float[Array, "m m"]:
    """Under a transform: the correlation of draws that are held within `cuts`, times the exact deviations."""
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
