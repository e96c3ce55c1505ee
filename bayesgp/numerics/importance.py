"""Quasi-Monte Carlo quadrature of a density in several dimensions, under a proposal that is fitted to it.

The points are Sobol's, under fixed digital shifts, so the result is the same every time. The spread between the
shifts measures the error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import TINY, Array, pick, put, totals, while_loop, xp

_SHIFTS = 16
_COMPONENTS = 8
_ROUND = 4096  # points at a time
_TRAINING = 6  # rounds that fit the proposal


class Proposal(NamedTuple):
    """A mixture of sheared products of t distributions with four degrees of freedom, whose tails cover any other."""

    shares: Array  # (k,)
    centres: Array  # (k, d)
    roots: Array  # (k, d, d), lower triangular

    def transform(self, uniform: Array) -> Array:
        """Points (count, d) from `uniform` (count, d + 1), whose first column picks the component."""
        which = xp.sum(uniform[:, :1] > xp.cumsum(self.shares)[:-1], axis=1)
        root = xp.sqrt(4 * uniform[:, 1:] * (1 - uniform[:, 1:]))
        t = xp.sign(uniform[:, 1:] - 0.5) * 2 * xp.sqrt(xp.maximum(xp.cos(xp.arccos(root) / 3) / root - 1, 0.0))
        return pick(self.centres, which) + xp.sum(pick(self.roots, which) * t[:, None], axis=2)

    def densities(self, points: Array) -> Array:
        """Each component's share of the density, up to a constant: shape (k, count)."""
        t = (points - self.centres[:, None]) @ xp.linalg.inv(self.roots).transpose(0, 2, 1)
        heights = self.shares / xp.diagonal(self.roots, axis1=1, axis2=2).prod(axis=1)
        return heights[:, None] * (1 + t**2 / 4).prod(axis=2) ** -2.5

    def refit(self, points: Array, weights: Array) -> "Proposal":
        """One step of expectation-maximisation. Each component is pulled toward its old self by a few points' worth."""
        parts = self.densities(points)
        parts = parts * weights / (parts.sum(axis=0) + TINY)
        mass, pull = parts.sum(axis=1), points.shape[1] * xp.sum(weights**2)
        centres = (parts @ points + pull * self.centres) / (mass + pull)[:, None]
        gaps = points - centres[:, None]
        scatter = 0.8 * (parts[..., None] * gaps).transpose(0, 2, 1) @ gaps + pull * self.roots @ self.roots.transpose(
            0, 2, 1
        )
        return Proposal(
            0.9 * mass + 0.1 / len(mass), centres, xp.linalg.cholesky(scatter / (mass + pull)[:, None, None])
        )


class Sample(NamedTuple):
    points: Array  # (budget, d)
    values: Array  # (budget, channels): the first is the log density
    weights: Array  # (budget,): zero for unused points
    error: Array  # three standard errors of a marginal cdf
    evaluations: Array


@functools.cache
def _sobol(dimension: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.stats import qmc  # slow to load

    points = qmc.Sobol(dimension, bits=30, rng=0).random(count)
    return (points * 2**30).astype(np.int32), np.random.default_rng(0).integers(2**30, size=(2 * _SHIFTS, dimension))


def _normalised(logs: Array) -> Array:
    weights = xp.exp(logs - logs.max())
    return weights / weights.sum()


def integrate(
    evaluate: Callable[[Array], Array], centres: Array, roots: Array, tolerance: Array, channels: int, budget: int
) -> Sample:
    """Weighted points for a density that has peaks at `centres` (k, d), with Cholesky factors `roots` of their spread.

    `evaluate` maps points (count, d) to values (count, channels). Points are added until the error is within
    `tolerance`, or until there are `budget` of them.
    """
    dimension = centres.shape[1]
    digits, shifts = _sobol(dimension + 1, max(budget // _SHIFTS, _ROUND))

    def draw(proposal: Proposal, index: Array, shift: Array) -> tuple[Array, Array, Array]:
        points = proposal.transform(((pick(digits, index) ^ pick(shifts, shift)) + 0.5) / 2**30)
        values = evaluate(points)
        return points, values, values[:, 0] - xp.log(proposal.densities(points).sum(axis=0) + TINY)

    def train(state: tuple[Proposal, int]) -> tuple[Proposal, int]:
        proposal, rounds = state
        points, _, logs = draw(proposal, np.arange(_ROUND), _SHIFTS + rounds)
        # While the proposal is poor, a few points have all the weight. Capping them keeps the fit from collapsing.
        weights = _normalised(xp.minimum(logs, xp.sort(logs)[-32]))
        return while_loop(
            lambda fit: fit[1] < 8, lambda fit: (fit[0].refit(points, weights), fit[1] + 1), (proposal, 0)
        )[0], rounds + 1

    which = np.arange(_COMPONENTS) % len(centres)
    offsets = np.random.default_rng(1).normal(size=(_COMPONENTS, 1, dimension))
    first = Proposal(
        np.full(_COMPONENTS, 1 / _COMPONENTS),
        centres[which] + xp.sum(roots[which] * offsets, axis=2),
        1.2 * roots[which],
    )
    proposal = while_loop(lambda state: state[1] < _TRAINING, train, (first, 0))[0]

    def extend(state: tuple[Sample, Array]) -> tuple[Sample, Array]:
        sample, logs = state
        slots = sample.evaluations + np.arange(_ROUND)
        new = draw(proposal, slots // _SHIFTS, slots % _SHIFTS)
        points, values, logs = (put(old, slots, part) for old, part in zip((*sample[:2], logs), new, strict=True))
        weights = _normalised(logs)
        return Sample(points, values, weights, _error(points, weights), slots[-1] + 1), logs

    def unfinished(state: tuple[Sample, Array]) -> Array:
        count = state[0].evaluations
        return ((state[0].error > tolerance) | (count < 4 * _ROUND)) & (count < budget)

    blank = xp.zeros_like(proposal.centres, shape=(budget, dimension))
    values = xp.zeros_like(blank, shape=(budget, channels))
    start = Sample(blank, values, blank[:, 0], np.array(np.inf), np.array(0))
    sample = while_loop(unfinished, extend, (start, blank[:, 0] - np.inf))[0]
    return sample._replace(evaluations=sample.evaluations + _TRAINING * _ROUND)


def _error(points: Array, weights: Array) -> Array:
    """Three standard errors of the least certain coordinate's cdf near its middle, from the spread between shifts."""
    mean = weights @ points
    scores = (points - mean) / xp.sqrt(weights @ (points - mean) ** 2)
    bins = (scores > -0.6).astype(int) + (scores > 0) + (scores > 0.6)
    cells = bins + 4 * np.arange(points.shape[1]) + 4 * points.shape[1] * (np.arange(len(weights)) % _SHIFTS)[:, None]
    spread = xp.broadcast_to(weights[:, None], cells.shape).ravel()
    cdfs = totals(cells.ravel(), spread, 4 * points.shape[1] * _SHIFTS).reshape(_SHIFTS, -1, 4).cumsum(axis=2)
    residuals = cdfs[..., :3] - cdfs[..., 3:] * cdfs[..., :3].sum(axis=0)
    return 3 * xp.sqrt(xp.sum(residuals**2, axis=0).mean(axis=1).max() * _SHIFTS / (_SHIFTS - 1))
