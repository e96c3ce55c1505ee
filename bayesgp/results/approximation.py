"""An estimate of how far the posterior moves when the solver is replaced by a finer one, and EP by the truth.

The change in the log density is measured on either side of the mass along each axis, and taken as a sum of one
term for each axis. The rule's nodes are reweighted by it.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..gp.families import Normal
from ..gp.gaussian import Conditional
from ..gp.problem import Problem
from ..integrate.emulation import Chart
from ..integrate.rules import Rule
from ..runtime.arrays import TINY, Array, pick, xp
from ..runtime.mapping import Mapper, Work

PROBES_PER_AXIS = 4  # evaluations: on either side of the mass, of the problem and of its finer one
_SIDE = 1.5  # standard deviations from the mean, where the distribution is not very skewed
_WIDTH_TO_CDF = 1 / math.sqrt(2 * math.pi * math.e)  # the most that a normal cdf moves with its log width
_SKEWNESS_TO_CDF = 1 / (6 * math.sqrt(2 * math.pi))  # and with its skewness, by Edgeworth's series


class Approximation(NamedTuple):
    """What an exact solver and likelihood would change, as far as can be told."""

    gap: Array  # in the cdf of any parameter
    log_evidence: Array


def approximation_of(
    problem: Problem, work: Work, chart: Chart, rule: Rule, log_variance: Float[Array, " nodes"]
) -> Approximation:
    x = chart.x_at(rule.nodes)
    centre, deviation = _moments(x, rule.weights)
    steps = _SIDE * deviation * np.stack([-np.eye(len(centre)), np.eye(len(centre))])
    points = chart.u_at(centre + steps.reshape(-1, len(centre)))
    with Mapper(problem, work) as mapper:
        own, fine, skewness = mapper.evenly(_probe_both, points, 1)

    lower, upper = (fine.log_density - own.log_density).reshape(2, -1)
    change = (x - centre) / (_SIDE * deviation) @ (upper - lower) / 2
    gains = rule.weights * xp.exp(change - change.max())
    log_evidence = (lower + upper).mean() / 2 + change.max() + xp.log(gains.sum())

    # Given `u`, the other parameters move too.
    shares = own.log_shares.T, fine.log_shares.T
    by_power = xp.abs(xp.cumsum(xp.exp(shares[1]) - xp.exp(shares[0]), axis=0)).mean(axis=1).max()
    likeliest = shares[0].sum(axis=1).argmax()

    def mean_change(before: Array, after: Array) -> Array:
        return pick((after - before).mean(axis=0), likeliest)

    before = _moments(xp.column_stack([rule.nodes, log_variance]), rule.weights)
    moved = log_variance + mean_change(own.log_variance, fine.log_variance)
    after = _moments(xp.column_stack([rule.nodes, moved]), gains / gains.sum())
    at_a_node = np.append(np.zeros(len(centre)), problem.likelihood.variance.spread)
    widths = [xp.sqrt(deviation**2 + at_a_node) for _, deviation in (before, after)]
    gaps = [
        _gap((after[0] - before[0]) / widths[0], xp.log(widths[1] / widths[0])),
        _gap(mean_change(own.score, fine.score), mean_change(own.log_width, fine.log_width)),
        _SKEWNESS_TO_CDF * xp.abs(pick(skewness.mean(axis=0), likeliest)),
        by_power[None],
    ]
    return Approximation(xp.minimum(xp.concatenate(gaps).max(), 1.0), log_evidence)


class _Probe(NamedTuple):
    log_density: Float[Array, "*points"]
    log_shares: Float[Array, "*points powers"]
    log_variance: Float[Array, "*points powers"]
    score: Float[Array, "*points powers p"]
    log_width: Float[Array, "*points powers p"]


def _probe_both(problem: Problem, u: Float[Array, "1 size"]) -> tuple[_Probe, _Probe, Array]:
    """Probe one node with the problem's solver and with its finer one, and estimate the skewness there."""
    given, finer = problem.given(u), problem.solver.finer()
    own = fine = _probe(problem, given, u)
    if finer is not problem.solver:
        problem = problem.with_solver(finer).with_likelihood(given.held_fixed())
        fine = _probe(problem, problem.given(u), u)
    return own, fine, given.skewness()


def _probe(problem: Problem, given: Conditional, u: Float[Array, "1 size"]) -> _Probe:
    log_density = problem.logs_of(given, u[0]).posterior[None]
    return _Probe(log_density, given.log_shares.T, given.log_estimate.T, *given.coefficients())


def _moments(values: Float[Array, "nodes k"], weights: Float[Array, " nodes"]) -> tuple[Array, Array]:
    mean = weights @ values
    return mean, xp.sqrt(weights @ (values - mean) ** 2 + TINY)


def _gap(shift: Array, log_stretch: Array) -> Array:
    """Return about the largest gap between two normal cdfs."""
    return xp.hypot(2 * Normal().cdf_and_pdf(xp.abs(shift) / 2)[0] - 1, _WIDTH_TO_CDF * log_stretch)
