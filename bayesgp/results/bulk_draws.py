"""Very many joint draws at a few hundred sites, for the averages that have no closed form.

A solver's sampler pays for each draw, and must compile. Here each node's covariance among the sites is factorised once,
and all its draws are one product in NumPy.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg.lapack import dpstrf

from ..gp.gaussian import Conditional
from ..gp.transforms import Transform
from ..runtime.linalg import cholesky
from ..runtime.mapping import progress
from ..runtime.sequences import even_sequence
from ..runtime.threads import one_blas_thread
from ..solvers.interface import Located
from .chains import in_steps, moved_by
from .counts import draw_counts
from .joint import DRAWS
from .predictive import Request, Wanted, known_values, wanted_at

_BATCH = 256  # draws at a time, which then stay in the cache


def draw_in_bulk(request: Request, generator: np.random.Generator) -> Float[np.ndarray, "draws m"]:
    """Return `DRAWS` joint draws of `y`, in the order of the nodes. Undrawn noise is averaged out on that scale."""
    source, new, noise, earlier = request
    conditioning = source.conditioning()
    wanted = wanted_at(conditioning, new, noise, joint=True)
    weights = [share * rule.weights for share, rule in zip(conditioning.shares, conditioning.rules, strict=True)]
    draws = np.full((DRAWS, len(new.sites)), np.nan)
    if not all(np.isfinite(part).all() for part in (*weights, wanted.base)):
        return draws
    if earlier is not None:  # each of its draws is then replaced by the one that it leads to
        draws = np.asarray(in_steps(new, generator.permutation(draw_in_bulk(earlier, generator))))
    # Each node takes its share of the draws.
    ends = np.append(0, np.round(DRAWS * np.cumsum(np.concatenate(weights)))).astype(int)
    with one_blas_thread(conditioning.solver.order), progress("average", "draws", DRAWS) as bar:
        for problem, rule in zip(conditioning.problems, conditioning.rules, strict=True):
            for first, stop in zip(rule.starts, [*rule.starts[1:], len(rule.weights)], strict=True):
                if (own := ends[first : stop + 1])[-1] > own[0]:
                    conditional = problem.given(rule.nodes[first:stop])
                    _draw_row(draws, own, conditional, wanted, request, conditioning.transform, generator)
                    bar.update(own[-1] - own[0])
            ends = ends[len(rule.weights) :]
    if new.errors is not None:
        draws += np.asarray(new.errors) * generator.standard_normal(draws.shape)
    if new.effort is not None:
        return draw_counts(generator, draws, np.asarray(new.effort), source.model.family == "binomial")
    if (known := known_values(conditioning, new, wanted.targets)) is not None:
        return np.asarray(known.imposed_on(draws))
    return draws


def _draw_row(
    draws: Float[np.ndarray, "draws m"],
    ends: Int[np.ndarray, " nodes+1"],
    conditional: Conditional,
    wanted: Wanted[Located],
    request: Request,
    transform: Transform,
    generator: np.random.Generator,
) -> None:
    """Fill in the draws between the `ends` of each node in one row."""
    variance, model = conditional.likelihood.variance, request.source.model
    is_logged = (model.transform == "log" or model.family == "poisson") and request.source.term is None
    means = wanted.base + conditional.predict(wanted.targets, np.zeros(())).shift
    for column in np.flatnonzero(np.diff(ends)):
        noise_ratio = conditional.scales.new_noise[column]
        covariance = conditional.factor.error_covariance(wanted.targets, np.eye(len(ends) - 1)[column])
        root = _root(np.asarray(covariance))
        shares = np.exp(conditional.log_shares[:, column])
        for start in range(ends[column], ends[column + 1], _BATCH):
            count = min(_BATCH, ends[column + 1] - start)
            power = np.searchsorted(np.cumsum(shares)[:-1], generator.random((count, 1)))
            deviation = np.exp(conditional.log_estimate[power, column] / 2)
            if not variance.is_given:
                deviation *= np.sqrt(variance.freedom / generator.chisquare(variance.freedom, (count, 1)))
            z = means[column, power[:, 0]] + deviation * (generator.standard_normal((count, len(root))) @ root)
            z = np.asarray(z if request.earlier is None else moved_by(z, draws[start : start + count]))
            noise = deviation * np.sqrt(noise_ratio)
            if request.noise or not noise_ratio:
                values = transform.inverse(z + noise * generator.standard_normal(z.shape), power)
            elif is_logged:
                values = np.exp(z + noise**2 / 2)
            else:
                values = _over_noise(transform, z, noise, power)
            draws[start : start + count] = values


def _root(covariance: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "rank m"]:
    """Return a Cholesky factor. That of a singular matrix is pivoted, and stops where only rounding is left."""
    lower = np.asarray(cholesky(covariance))
    if np.isfinite(lower).all() or not np.isfinite(covariance).all():
        return lower.T
    upper, pivots, rank, _ = dpstrf(covariance.T)
    return np.triu(upper[:rank])[:, np.argsort(pivots)]


def _over_noise(
    transform: Transform, z: Float[np.ndarray, "count m"], deviation: Float[np.ndarray, "count 1"], power: np.ndarray
) -> Float[np.ndarray, "count m"]:
    """Average `y` over normal noise, by the trapezoid rule from -6 to 6. Ten nodes give 1e-6 for a smooth transform.

    The kink of Box-Cox at zero takes more. So the sites' nodes are staggered, and a few sites get many each.
    """
    count = max(10, 256 // z.shape[1])
    nodes = 12 * (np.arange(count)[:, None] + even_sequence(z.shape[1], 1).T) / count - 6
    weights = np.exp(-(nodes**2) / 2)
    pairs = zip(nodes, weights / weights.sum(axis=0), strict=True)
    return np.asarray(sum(weight * transform.inverse(z + deviation * node, power) for node, weight in pairs))
