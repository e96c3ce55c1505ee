"""Quasi-Monte Carlo integration of a density in several dimensions, under a proposal that is fitted to it.

The points are a lattice's, under fixed shifts, so the result is the same every time. The spread between the
shifts measures the error. Point i of a sample is lattice point `i // _SHIFTS` under shift `i % _SHIFTS`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..runtime import linalg
from ..runtime.arrays import TINY, Array, Scalar, log_sum_exp, logistic, normalised
from ..runtime.sequences import GENERATOR, LOW_GENERATOR, lattice_points
from .results import MOST_POINTS
from .roots import rising_root
from .rules import systematic_sample

STANDARD_ERRORS = 3  # in a stated error, which the true one then seldom exceeds

_SHIFTS = 16  # more would steady the error's estimate, but leave each shift fewer points, which are less even
_MOST_INVERTED = 4  # dimensions; in more, the gain from a smooth map onto the proposal does not repay its time
_LOGISTIC_VARIANCE = np.pi**2 / 3


class Proposal(NamedTuple):
    """A mixture of sheared products of logistic distributions, whose tails are exponential like a posterior's.

    A point of component k is `centres[k] + roots[k] @ t`, where the coordinates of t are independent.
    """

    shares: Float[Array, " k"]  # they add up to one
    centres: Float[Array, "k d"]
    roots: Float[Array, "k d d"]  # lower triangular

    @staticmethod
    def around(centres: Float[Array, "peaks d"], spreads: Float[Array, "peaks d d"]) -> "Proposal":
        """Return a first guess, whose components take the peaks in turn."""
        components = 7  # several for each peak, to follow a skewed or curved one; every point pays for each
        widening = 1.5  # too wide a proposal wastes points, but too narrow a one misses mass
        peak, dimension = np.arange(components) % len(centres), centres.shape[1]
        roots = linalg.cholesky(spreads)[peak]
        # Equal components would stay equal under `refit`, so fixed offsets set them apart.
        offsets = np.random.default_rng(1).normal(size=(components, 1, dimension)) / np.sqrt(dimension)
        return Proposal(
            shares=np.full(components, 1 / components),
            centres=centres[peak] + np.sum(roots * offsets, axis=2),
            roots=widening / np.sqrt(_LOGISTIC_VARIANCE) * roots,
        )

    def guarded(self) -> "Proposal":
        """Return the mixture with defensive components after its own.

        One is much wider than all the others, and keeps the weights of rare points in long tails small. It is too wide
        to hit a thin ridge, so each component also gets a copy that is stretched along its longest axis.
        """
        wide_share, widening = 0.07, 2.2
        stretched_share, stretch = 0.18, 3.0
        mean, squares = self.shares @ self.centres, self.roots @ self.roots.mT
        gaps = (self.centres - mean)[..., None]
        spread = np.tensordot(self.shares, squares + gaps @ gaps.mT / _LOGISTIC_VARIANCE, 1)
        values, vectors = linalg.eigh(squares)
        longest = vectors[..., -1:] * np.sqrt(values[:, None, -1:])
        stretched = squares + (stretch**2 - 1) * longest @ longest.mT
        guards = Proposal(
            shares=np.append(np.full(len(squares), stretched_share / len(squares)), wide_share),
            centres=np.vstack([self.centres, mean]),
            roots=linalg.cholesky(np.concatenate([stretched, widening**2 * spread[None]])),
        )
        return self.with_part(guards)

    def with_part(self, part: "Proposal") -> "Proposal":
        """Add components. They keep their shares, and the others make room."""
        rest = self._replace(shares=(1 - part.shares.sum()) * self.shares)
        return Proposal(*(np.concatenate(pair) for pair in zip(rest, part, strict=True)))

    def patch(self, points: Float[Array, "count d"], share: float) -> "Proposal":
        """Return a part with a small component at each point."""
        root = linalg.cholesky(np.tensordot(self.shares, self.roots @ self.roots.mT, 1))
        sizes = np.resize([0.6, 0.3], len(points))  # in turns, as shares of a typical component's
        return Proposal(np.full(len(points), share / len(points)), points, sizes[:, None, None] * root)

    def transform(self, uniform: Float[Array, "count d+1"]) -> Float[Array, "count d"]:
        """Make points of the mixture from points of the unit cube, whose first coordinate picks the component."""
        component = np.sum(uniform[:, :1] > np.cumsum(self.shares)[:-1], axis=1)
        t = np.log(uniform[:, 1:] / (1 - uniform[:, 1:]))
        return self.centres[component] + np.sum(self.roots[component] * t[:, None], axis=2)

    def invert(self, uniform: Float[Array, "count d"]) -> Float[Array, "count d"]:
        """Make points of the mixture by inverting the cdf of each coordinate given the earlier ones (Rosenblatt, 1952).

        That takes longer than `transform`, but has no jumps, so a lattice stays even.
        """
        points, odds = np.empty(uniform.shape), self.shares[:, None]
        centres = self.centres.T[..., None] + np.zeros(len(uniform))  # of each component, given the earlier coordinates
        for axis, roots in enumerate(self.roots.T):
            scales = roots[axis, :, None]
            points[:, axis] = _quantile(odds / odds.sum(axis=0), centres[axis], scales, uniform[:, axis])
            t = (points[:, axis] - centres[axis]) / scales
            odds = odds / (scales * np.cosh(t / 2) ** 2)
            centres = centres + roots[..., None] * t
        return points

    def density(self, points: Float[Array, "count d"]) -> Float[Array, " count"]:
        step = max(65_536 // self.centres.size, 1)  # so that NumPy's temporaries stay in the processor's cache
        blocks = (points[start : start + step] for start in range(0, len(points), step))
        return np.concatenate([self.densities(block).sum(axis=0) for block in blocks])

    def densities(self, points: Float[Array, "count d"]) -> Float[Array, "k count"]:
        """Return each component's part of the density: share / det(root) · ∏ exp(-|t|) / (1 + exp(-|t|))²."""
        t = linalg.invert_triangle(self.roots.mT).mT @ (points.T - self.centres[..., None])
        determinants = np.diagonal(self.roots, axis1=1, axis2=2).prod(axis=1)
        tails = np.exp(-np.abs(t))
        return (self.shares / determinants)[:, None] * tails.prod(axis=1) / (1 + tails).prod(axis=1) ** 2

    def refit(self, points: Float[Array, "count d"], weights: Float[Array, " count"]) -> "Proposal":
        """Take one step of expectation-maximisation, for `weights` that add up to one."""
        widening = 1.08  # of the spread of the mass that a component covers
        even_share = 0.1  # of the points are split evenly between the components, so that none dies out
        densities = self.densities(points)
        claimed = densities * weights / (densities.sum(axis=0) + TINY)  # each component's part of each weight
        mass, one_point = claimed.sum(axis=1), np.sum(weights**2)
        centres = (claimed @ points + one_point * self.centres) / (mass + one_point)[:, None]

        gaps = points.T - centres[..., None]
        scatter = widening**2 / _LOGISTIC_VARIANCE * (claimed[:, None] * gaps) @ gaps.mT
        pooled = scatter.sum(axis=0) + one_point * (self.roots @ self.roots.mT).mean(axis=0)
        # A few points' worth of weight pull each component's shape toward that of all, so that it stays regular.
        pull = 3 * points.shape[1] * one_point
        return Proposal(
            shares=(1 - even_share) * mass / mass.sum() + even_share / len(mass),
            centres=centres,
            roots=linalg.cholesky((scatter + pull * pooled) / (mass + pull)[:, None, None]),
        )


def _quantile(shares: Array, centres: Float[Array, "k count"], scales: Array, levels: Float[Array, " count"]) -> Array:
    """Return the quantiles of mixtures of logistic distributions. In logits their cdfs are nearly straight."""
    goal = np.log(levels / (1 - levels))

    def excess(x: Array) -> tuple[Array, Array]:
        below = logistic((x - centres) / scales)
        cdf = np.sum(shares * below, axis=0)
        pdf = np.sum(shares / scales * below * (1 - below), axis=0)
        return np.log(cdf / np.abs(1 - cdf)) - goal, pdf / (cdf * (1 - cdf))

    own = centres + scales * goal  # the quantile of each component
    return rising_root(excess, np.sum(shares * own, axis=0), own.min(axis=0), own.max(axis=0), tolerance=1e-4)


def invert_table(table: Float[Array, "*box"], uniform: Float[Array, "count d"]) -> tuple[Array, Array]:
    """Do what `Proposal.invert` does for a density that is linear between whole indices. Return that density too."""
    count, each = len(uniform), np.arange(len(uniform))
    points = np.empty(uniform.shape)
    # The lines of the table around each point's earlier coordinates, and their weights.
    lines, weights = np.zeros((count, 1), int), np.ones((count, 1))
    for axis, size in enumerate(table.shape):
        marginal = table.reshape(-1, size, math.prod(table.shape[axis + 1 :])).sum(axis=2)
        heights = (weights[:, None] @ marginal[lines])[:, 0]
        cdf = np.cumsum(heights, axis=1) - (heights + heights[:, :1]) / 2
        goal = uniform[:, axis] * cdf[:, -1]
        cell = np.sum(cdf[:, 1:-1] < goal[:, None], axis=1)
        low, high = heights[each, cell], heights[each, cell + 1]
        rest = goal - cdf[each, cell]
        density = np.sqrt(np.maximum(low**2 + 2 * (high - low) * rest, 0.0))
        share = np.clip(2 * rest / (low + density + TINY), 0.0, 1.0)[:, None]
        points[:, axis] = cell + share[:, 0]
        below = lines * size + cell[:, None]
        lines = np.hstack([below, below + 1])
        weights = np.hstack([weights * (1 - share), weights * share])
    return points, density


class Evaluated(NamedTuple):
    log_density: Float[Array, " count"]
    values: Float[Array, "count channels"]  # to keep for each point
    cost: int


Evaluate: TypeAlias = Callable[[Float[Array, "count d"]], Evaluated]


class Trained(NamedTuple):
    """A proposal, and the points that it was fitted to."""

    proposal: Proposal
    points: Float[Array, "count d"]
    values: Float[Array, "count channels"]
    weights: Float[Array, " count"]  # the heaviest are levelled, and they add up to one
    log_factors: Float[Array, " count"]  # added to the log density, they give the log weights before that
    log_integral: Array


class Sample(NamedTuple):
    points: Float[Array, "count d"]
    values: Float[Array, "count channels"]
    weights: Float[Array, " count"]  # they add up to one
    error: Array  # of a marginal cdf
    log_integral: Array
    cost: int


def training(evaluate: Evaluate, proposal: Proposal, power: float = 1.0, size: int = 1024) -> Iterator[Trained]:
    """Yield a better proposal after each round, which draws `size` points from it and refits it to all so far.

    A point's weight is its density over the sum of all the rounds' proposals, so a poor early one does no harm. The
    proposal follows this `power` of the density, and a low one spreads it over minor modes and long arms.
    """
    past: list[Proposal] = []
    batches: list[Evaluated] = []
    dimension = proposal.centres.shape[1]
    points, offered = np.zeros((0, dimension)), np.zeros(0)
    while True:
        guarded = proposal.guarded()
        new = guarded.transform(lattice_points(dimension + 1, np.arange(size), _SHIFTS + len(past)))
        batches.append(evaluate(new))
        points = np.vstack([points, new])
        offered = np.append(offered, _summed_density(past, new)) + guarded.density(points)
        past.append(guarded)

        log_density, values, _ = _joined(batches)
        log_factors = -np.log(size * offered + TINY)
        tempered = normalised(_levelled(power * log_density + log_factors))
        for _ in range(5):  # a refit is slow to converge, but needs no new evaluations
            proposal = proposal.refit(points, tempered)
        log_weights = _levelled(log_density + log_factors)
        log_integral = log_sum_exp(log_weights, axis=0)
        yield Trained(proposal, points, values, normalised(log_weights), log_factors - log_integral, log_integral)


def draw_sample(
    evaluate: Evaluate,
    proposal: Proposal,
    tolerance: Scalar,
    budget: int,
    to_u: Callable[[Array, Array], Array] = lambda points, values: points,
) -> Sample:
    """Draw points until the error is within `tolerance` or there are `budget` of them, a multiple of 4,096.

    The error is that of the cdfs of `to_u(points, values)`, which the sample gives as its points.

    Where a few points carry much of the weight, they have found mass that the proposal lacks, such as a thin spike.
    Each later round then gives some of its points to a patch around the heaviest. A point's weight is its density over
    the sum of all the rounds' proposals, so it falls as patches cover it.
    """
    size = 4096  # of a round; a power of two, at which the points form a lattice
    least_rounds = 4  # a small sample can miss rare heavy points, and then understates its own error
    uneven = 1.8  # points for each effective one; a proposal that fits leaves fewer
    parts = 32  # of each coordinate's range; a lattice can be far less even across one cut than across the next
    patch_points, patch_share = 16, 0.35  # that a patch covers, and its share of a round

    dimension = proposal.centres.shape[1]
    mixture = guarded = proposal.guarded()
    patches: list[Proposal] = []
    batches: list[Evaluated] = []
    points, u, log_density = np.zeros((0, dimension)), np.zeros((0, dimension)), np.zeros(0)
    proposed, patched = np.zeros(0), np.zeros(0)  # the density of `guarded`, and the sum of all the patches'
    cells = np.zeros((dimension, 0), int)  # the part of each coordinate's range in which each point lies
    for rounds in range(1, budget // size + 1):
        new = _sample_points(mixture, len(points) + np.arange(size))
        found = evaluate(new)
        batches.append(found)
        points = np.vstack([points, new])
        u = np.vstack([u, to_u(new, found.values)])
        log_density = np.append(log_density, found.log_density)
        proposed = np.append(proposed, guarded.density(new))
        patched = np.append(patched, _summed_density(patches, new))
        if rounds < least_rounds:
            continue

        offered = (rounds - patch_share * len(patches)) * proposed + patched
        log_weights = log_density - np.log(size * offered + TINY)
        weights = normalised(log_weights)
        if rounds == least_rounds:  # the cuts then stay, so that no point is placed twice
            cuts = [_cuts(values, weights, parts) for values in u.T]
        unplaced = u[cells.shape[1] :]
        cells = np.hstack([cells, list(map(np.searchsorted, cuts, unplaced.T))])
        # Too many points are resampled in the end, which rounds each weight up or down.
        resampling = (len(u) > MOST_POINTS) * STANDARD_ERRORS / 4 * np.sqrt(len(u)) / MOST_POINTS
        error = np.hypot(_cdf_error(cells, weights, parts), resampling)
        if not error > tolerance:  # more points cannot mend NaN
            break
        mixture = guarded
        if len(points) * (weights @ weights) > uneven:
            patches.append(proposal.patch(points[np.argsort(-weights)[:patch_points]], patch_share))
            patched = patched + patches[-1].density(points)
            mixture = guarded.with_part(patches[-1])
    _, values, cost = _joined(batches)
    if len(u) > MOST_POINTS:
        kept, counts = np.unique(systematic_sample(weights, MOST_POINTS), return_counts=True)
        u, values, weights = u[kept], values[kept], counts / MOST_POINTS
    return Sample(u, values, weights, error, log_sum_exp(log_weights, axis=0), cost)


def _sample_points(mixture: Proposal, numbers: Int[Array, " count"]) -> Float[Array, "count d"]:
    """Return the points of a sample that have these numbers."""
    dimension = mixture.centres.shape[1]
    index, shift = np.divmod(numbers, _SHIFTS)
    if dimension > _MOST_INVERTED:
        return mixture.transform(lattice_points(dimension + 1, index, shift))
    generator = LOW_GENERATOR if dimension < 4 else GENERATOR
    return mixture.invert(lattice_points(dimension, index, shift, generator))


def _cuts(values: Float[Array, " count"], weights: Float[Array, " count"], parts: int) -> Float[Array, " parts-1"]:
    """Return the quantiles that cut the weight into equal parts."""
    order = np.argsort(values)
    ranks = np.searchsorted(np.cumsum(weights[order])[:-1], np.arange(1, parts) / parts)
    return values[order[ranks]]


def _joined(batches: list[Evaluated]) -> Evaluated:
    log_densities, values, costs = zip(*batches, strict=True)
    return Evaluated(np.concatenate(log_densities), np.concatenate(values), sum(costs))


def _summed_density(mixtures: list[Proposal], points: Float[Array, "count d"]) -> Float[Array, " count"]:
    return sum((mixture.density(points) for mixture in mixtures), np.zeros(len(points)))


def _levelled(log_weights: Float[Array, " count"], heaviest: int = 8) -> Float[Array, " count"]:
    """Level the heaviest weights. A poor proposal gives a few points all the weight, and a fit to them collapses."""
    return np.minimum(log_weights, np.sort(log_weights)[-heaviest])


def _cdf_error(cells: Int[Array, "d count"], weights: Float[Array, " count"], parts: int) -> Array:
    """Return three standard errors of the coordinates' cdfs where they are least certain, from the shifts' spread.

    If shift s has the weight W_s, of which B_s lies below a cut, the cdf there is the ratio F = Σ B_s / Σ W_s.
    With S shifts and Σ W_s = 1, its variance is Σ (B_s - F W_s)² · S / (S - 1).
    """
    shift = np.arange(len(weights)) % _SHIFTS
    within = np.array([np.bincount(own * _SHIFTS + shift, weights, parts * _SHIFTS) for own in cells])
    below = within.reshape(-1, parts, _SHIFTS).cumsum(axis=1)
    residuals = below - below[:, -1:] * below.sum(axis=2, keepdims=True)
    return STANDARD_ERRORS * np.sqrt(np.sum(residuals**2, axis=2).max() * _SHIFTS / (_SHIFTS - 1))
