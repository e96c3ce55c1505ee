"""The engine for four or more outer coordinates: low-discrepancy points under a fitted proposal.

The points that train the proposal also fit a surrogate, which then spares the work at most of the later points. It
stands in for whole nodes, but for the riskiest, if that adds little enough error. Failing that, it may stand in for
their costly terms. Heavy points and remote ones are evaluated either way.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from ..runtime.arrays import TINY, Array, Scalar, pack, unpack
from ..runtime.linalg import whitener
from .importance import STANDARD_ERRORS, Evaluated, Proposal, Trained, draw_sample, training
from .modes import Modes, find_modes
from .results import Errors, Scattered, Sizes
from .rules import Cloud, systematic_sample, thin_cloud
from .target import NOTHING, Domain, Nodes, Target, blank_node

# Shares of tol, and the points get the rest. The three errors are independent, so they add as squares.
_WHOLE_NODES, _COSTLY_TERMS, _THINNING = 0.7, 0.6, 0.4
# Rounds of training: the fewest, as many as a proposal needs on its own, and the most for a surrogate's sake.
_FEWEST_ROUNDS, _USUAL_ROUNDS, _MOST_ROUNDS = 3, 6, 12


class _Basis(NamedTuple):
    """A quadratic that levels off, and multiquadrics: in each coordinate alone, and around some anchors."""

    centre: Float[Array, " d"]
    deviation: Float[Array, " d"]
    whitener: Float[Array, "d d"]
    anchors: Float[Array, "anchors d"]  # whitened

    def at(self, points: Float[Array, "count d"]) -> Float[Array, "count terms"]:
        softness = 3.0  # in standard deviations: the quadratic terms level off beyond this
        knots = np.arange(-2.0, 3.0)  # in standard deviations, of the terms in one coordinate
        count, dimension = points.shape
        gaps = points - self.centre
        white = gaps @ self.whitener
        soft = np.tanh(white / softness)
        i, j = np.triu_indices(dimension)
        alone = np.sqrt(1 + ((gaps / self.deviation)[..., None] - knots) ** 2).reshape(count, -1)
        lengths = np.vecdot(white, white)[:, None] + np.vecdot(self.anchors, self.anchors)
        squares = lengths - white @ (2 * self.anchors.T)
        radial = np.sqrt(dimension + squares)  # rounded off within a typical distance from the centre
        return np.hstack([np.ones((count, 1)), white, soft[:, i] * soft[:, j], alone, radial])


class Surrogate(NamedTuple):
    """A regression of smooth functions. One more function after those predicts the size of its miss in the first."""

    basis: _Basis
    coefficients: Float[Array, "terms functions"]

    def at(self, points: Float[Array, "count d"]) -> Float[Array, "count functions"]:
        step = 256  # points at a time, whose terms then stay in the cache
        blocks = (points[start : start + step] for start in range(0, len(points), step))
        return np.vstack([self.basis.at(block) @ self.coefficients for block in blocks])


class _Trust(NamedTuple):
    """How far a surrogate is trusted."""

    surrogate: Surrogate  # of packed nodes
    whole_nodes: bool  # whether it stands in for those, or only for their costly terms
    most_risk: float  # of a guess that is kept
    error: Array  # that this leaves in any cdf


class _Judged(NamedTuple):
    is_heavy: Bool[Array, " count"]
    is_remote: Bool[Array, " count"]  # and not heavy
    risk: Float[Array, " count"]  # the expected error in a point's weight, over the mean weight


def integrate(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> Scattered:
    """Find the modes, train a proposal and a surrogate around them, and weight points by the density."""
    # Compiling repays itself above the first if every point of the sample is evaluated, and else above the second.
    least_work, heavy_work = 15_000, 25_000
    order, like = target.cost.work.order, blank_node(target)
    work = target.domain.outer * order**2
    with Nodes(target, mesh) as nodes:
        modes = find_modes(nodes)
    with Nodes(target, mesh, many=work > heavy_work) as nodes:
        trained, trust = _train(nodes, _first_proposal(target.domain, modes), tol)

    guessing = 0.0 if trust is None else trust.error
    allowed = np.sqrt((1 - _THINNING**2) * tol**2 - guessing**2)
    if modes.log_density.max() <= NOTHING:  # nothing can be computed, as with invalid data, so more points are no help
        allowed = np.array(np.inf)
    with Nodes(target, mesh, many=work > (heavy_work if trust and trust.whole_nodes else least_work)) as nodes:
        evaluate = functools.partial(_guess, nodes, trained, trust) if trust else functools.partial(_evaluate, nodes)
        budget = 2**19 if order <= 64 else 2**18 if order <= 150 else 2**16  # each takes a few minutes
        sample = draw_sample(evaluate, trained.proposal, allowed, budget, functools.partial(_to_u, target))

    cloud, values = Cloud(sample.points, sample.weights), unpack(sample.values, like)
    rule, thinning = thin_cloud(cloud, _THINNING * tol, sizes.nodes)
    rounding = cloud.mass @ values.rounding
    if trust:  # a surrogate does not tell where rounding inflates its term, but its training did
        rounding = np.maximum(rounding, trained.weights @ unpack(trained.values, like).rounding)
    return Scattered(
        cloud=cloud,
        channels=values.channels.T,
        offset=values.offset,
        log_integral=sample.log_integral,
        rule=rule,
        errors=Errors(np.sqrt(sample.error**2 + guessing**2 + thinning**2), rounding),
        evaluations=modes.evaluations + len(trained.points) + sample.cost,
    )


def _first_proposal(domain: Domain, modes: Modes) -> Proposal:
    """Return components at the modes, and one far out on the ridge along which all the lengths grow together.

    That ridge can hold a few percent of the mass, and be too thin for the others ever to meet it. Many modes leave no
    component for it, but their proposal is tempered.
    """
    along = 4.0 * (np.arange(domain.size) < domain.outer)  # in logs
    centres = np.vstack([modes.modes, modes.modes[0] + along])
    return Proposal.around(centres, np.vstack([modes.spreads, modes.spreads[:1] + np.outer(along, along) / 4]))


def _to_u(target: Target, points: Float[Array, "count size"], values: Array) -> Float[Array, "count size"]:
    return target.domain.shift(points, unpack(values, blank_node(target)).offset)


def _evaluate(nodes: Nodes, points: Float[Array, "count size"]) -> Evaluated:
    found = nodes.at(points)
    return Evaluated(found.smooth, pack(found, blank_node(nodes.shared)), len(points))


def _train(nodes: Nodes, proposal: Proposal, tol: Array) -> tuple[Trained, _Trust | None]:
    """Train until a surrogate is good enough for whole nodes, or has no prospect of that. Return its cheapest use."""
    power = 0.65 if nodes.shared.domain.has_many_modes else 1.0  # a low one spreads the proposal over minor modes
    allowed = _WHOLE_NODES * tol
    for rounds, trained in enumerate(training(functools.partial(_evaluate, nodes), proposal, power), 1):
        if rounds < _FEWEST_ROUNDS:
            continue
        for_nodes, for_terms = _assess(nodes.shared, trained)
        least = np.min([trust.error for trust in for_nodes])
        has_prospects = least * np.sqrt(rounds / _MOST_ROUNDS) < allowed <= least
        if for_nodes[0].error < allowed or (rounds >= _USUAL_ROUNDS and not has_prospects):
            break
    fallback = for_terms if for_terms.error < _COSTLY_TERMS * tol else None
    return trained, next((trust for trust in for_nodes if trust.error < allowed), fallback)


def _assess(target: Target, trained: Trained) -> tuple[list[_Trust], _Trust]:
    """Fit a surrogate, and return its uses for whole nodes, the boldest first, and its use for the costly terms."""
    risky_shares = np.array([0.08, 0.16, 0.25, 0.35])  # of the points; evaluating more would cost as the terms do
    _, points, values, weights, log_factors, _ = trained
    surrogate, guesses = fit_surrogate(points, weights, values)
    true, guess = unpack(values, blank_node(target)), unpack(guesses, blank_node(target))

    def error(log_density: Array, judged: _Judged, most_risk: float, other_misses: Scalar) -> Array:
        changes = np.exp(true.smooth + log_factors) - np.exp(log_density + log_factors)
        is_guessed = ~(judged.is_heavy | judged.is_remote | (judged.risk > most_risk))
        other_misses = is_guessed * np.fmin(other_misses, 1.0)
        return surrogate_error(_to_u(target, points, values), weights, np.where(is_guessed, changes, 0.0), other_misses)

    whole = _judge(trained, points, guess.smooth, guesses[:, -1])
    risks = [np.inf, *np.sort(whole.risk)[::-1][(risky_shares * len(points)).astype(int)]]
    in_channels = target.channel_error(true.channels.T, (guess.channels - true.channels).T)
    others = in_channels + np.abs(guess.offset - true.offset)
    for_nodes = [_Trust(surrogate, True, risk, error(guess.smooth, whole, risk, others)) for risk in risks]

    with_term = true.smooth - true.costly_term + guess.costly_term
    term_error = error(with_term, _judge(trained, points, with_term, 0.0), np.inf, 0.0)
    return for_nodes, _Trust(surrogate, False, np.inf, term_error)


def _judge(trained: Trained, points: Float[Array, "count size"], log_density: Array, miss: Scalar) -> _Judged:
    """Judge some guesses at the log density, which are expected to `miss` by this much."""
    heavy = 2.5  # times the mean weight; at a heavier point a wrong guess would matter
    remote = 0.85  # a point is in the tails, where spikes may hide, if the proposal's guards have this share of it
    least_weight = 0.3  # of the mean, that a guess is taken to have, since it may be too low
    parts = trained.proposal.guarded().densities(points)
    offered = parts.sum(axis=0) + TINY
    weight = np.exp(log_density - trained.log_integral) / offered
    is_remote = parts[len(trained.proposal.shares) :].sum(axis=0) > remote * offered
    return _Judged(~(weight < heavy), is_remote & (weight < heavy), miss * (np.fmin(weight, heavy) + least_weight))


def _guess(nodes: Nodes, trained: Trained, trust: _Trust, points: Float[Array, "count size"]) -> Evaluated:
    """Guess where that is trusted, and evaluate elsewhere."""
    like, cost = blank_node(nodes.shared), 0
    guesses = trust.surrogate.at(points)
    guess = unpack(guesses, like)._replace(rounding=np.zeros(len(points)))  # not smooth, but the training shows it
    if not trust.whole_nodes:
        cheap, cost = nodes.without_costly_term(points, len(points)), len(points)
        guess = cheap._replace(smooth=cheap.smooth + guess.costly_term, costly_term=guess.costly_term)

    is_heavy, is_remote, risk = _judge(trained, points, guess.smooth, guesses[:, -1])
    # With many coordinates, remote points are many and nearly weightless, so each stands for a few of them.
    stride = 4 if points.shape[1] > 6 else 1
    is_kept = is_remote & (np.cumsum(is_remote) % stride == 0)
    is_exact = np.where(is_remote, is_kept, is_heavy | (risk > trust.most_risk))
    values = np.array(pack(guess, like))
    if is_exact.any():
        values[is_exact] = _evaluate(nodes, points[is_exact]).values
    log_density = unpack(values, like).smooth + np.where(is_remote, np.log(stride * is_kept), 0.0)
    return Evaluated(log_density, values, cost + int(is_exact.sum()))


def fit_surrogate(
    points: Float[Array, "count d"], weights: Float[Array, " count"], values: Float[Array, "count functions"]
) -> tuple[Surrogate, Float[Array, "count functions+1"]]:
    """Return a surrogate, and its guess at each point from a fit to all the others. The `weights` add up to one."""
    anchors = 384  # of the radial terms; more would fit a little better, at the square of the cost
    ridge = 1e-8  # keeps the normal equations regular
    largest_miss = 2.0  # that counts in predicting the misses; a few wild ones would swamp the rest
    tempered = weights**0.75  # so that the fit follows the tails too
    centre, shares = weights @ points, tempered / tempered.sum()
    gaps = points - centre
    spread = (gaps.T * weights) @ gaps
    chosen = systematic_sample(shares, anchors)
    root = whitener(spread)
    basis = _Basis(centre, np.sqrt(np.diagonal(spread)), root, gaps[chosen] @ root)

    terms = basis.at(points)
    weighted = np.sqrt(shares)[:, None] * terms
    inverse_root = whitener(weighted.T @ weighted + ridge * np.eye(terms.shape[1]))
    white = weighted @ inverse_root
    leverage = np.vecdot(white, white)[:, None]

    def solve(values: Array) -> tuple[Array, Array]:
        coefficients = inverse_root @ (white.T @ (np.sqrt(shares)[:, None] * values))
        return coefficients, (terms @ coefficients - leverage * values) / (1 - leverage)

    coefficients, guesses = solve(values)
    of_misses, guessed_misses = solve(np.minimum(np.abs(guesses - values)[:, :1], largest_miss))
    return Surrogate(basis, np.hstack([coefficients, of_misses])), np.hstack([guesses, guessed_misses])


def surrogate_error(
    points: Float[Array, "count d"], weights: Float[Array, " count"], changes: Array, other_misses: Scalar
) -> Array:
    """Add what `changes` in the weights do to the cdfs at these points, and what they might do by chance at others.

    `other_misses` are further errors at each point, on the scale of a log weight, that have no known sign.
    """
    seen = np.abs(np.cumsum((changes - changes.sum() * weights)[np.argsort(points, axis=0)], axis=0)).max()
    by_chance = STANDARD_ERRORS / 2 * np.sqrt(np.sum(changes**2 + (weights * other_misses) ** 2))
    unseen = 6 * weights @ weights  # a few points' worth of mass may lie where none of them fell
    return np.sqrt(seen**2 + by_chance**2 + unseen**2)
