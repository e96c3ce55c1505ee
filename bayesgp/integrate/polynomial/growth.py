"""The polynomial grows where the mass is, and the box grows where the mass reaches a face."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...runtime.arrays import TINY, Array, choose_tree, pick, put, take_tree, xp
from ...runtime.tracing import while_loop
from .. import leja
from ..chart import Chart
from ..leja import Polynomial
from ..nodes import NOTHING, Nodes
from ..target import Target

_SURVEY = 48  # points along each axis of the grid on which the mass is followed
_TEMPERING = 0.7  # terms are weighed by this power of the density, lest a wrong dip hide mass
_TO_CDF = 0.2  # a cdf moves by about this share of the terms that came last
_LOWEST = 1e4  # the log density is held within this of the peak, where it cannot be computed
_SETTLED = 0.1  # the error at which the mass on a face is believed
_WIDENING = 1.6
_MOST_BOXES = 6
# Nodes in one box, so that a fit which cannot converge takes minutes: this over the sharpness, within limits.
_WORK, _FEWEST_NODES, _MOST_NODES = 4e6, 96, 512


class Grown(NamedTuple):
    chart: Chart
    polynomial: Polynomial
    rounding: Float[Array, " capacity"]  # at each node
    following: Int[Array, " size"]  # the degrees of the next term
    error: Array
    beyond: Float[Array, "2 size"]  # the mass beyond the lower and the upper faces
    boxes: Array
    evaluations: Array


def grow(nodes: Nodes, chart: Chart, peak: Array, budget: Array, allowed: Array) -> Grown:
    """Go on until the error is within `budget`, and the mass beyond each face within `allowed`.

    The polynomial holds the log density less `peak`, the channels and the details, side by side.
    """
    target, size = nodes.shared, len(chart.mode)
    capacity = int(np.clip(_WORK / target.domain.sharpness, _FEWEST_NODES, _MOST_NODES)) * max(size - 1, 1)
    fewest = math.comb(size + 3, 3)  # a cubic's
    blank = Polynomial.empty(min(capacity, leja.DEGREES**size), size, 1 + target.channels + len(target.detail_weights))

    def start(chart: Chart, boxes: Array, evaluations: Array) -> Grown:
        rounding, unknown = np.zeros(len(blank.degrees)), np.array(np.inf)
        return Grown(chart, blank, rounding, np.zeros(size, int), unknown, np.zeros((2, size)), boxes, evaluations)

    def leaks(state: Grown) -> Array:
        return (state.beyond > allowed).any() & (state.boxes < _MOST_BOXES)

    def is_full(state: Grown) -> Array:
        return state.polynomial.terms >= len(blank.degrees)

    def step(state: Grown) -> Grown:
        lower, upper = xp.where(state.beyond > allowed, _WIDENING, 1.0) * xp.stack(
            [state.chart.lower, state.chart.upper]
        )
        wider = start(state.chart._replace(lower=lower, upper=upper), state.boxes + 1, state.evaluations)
        state = choose_tree(leaks(state) & ((state.error < _SETTLED) | is_full(state)), wider, state)
        found = take_tree(nodes.at(state.chart.u_of(leja.node(state.following))[None]), 0)
        assert found.details is not None
        values = xp.concatenate([xp.maximum(found.smooth - peak, -_LOWEST)[None], found.channels, found.details])
        polynomial = state.polynomial.with_term(state.following, xp.nan_to_num(values))
        survey = _survey(state.chart, polynomial)
        # The first terms go by their degrees, since a cubic is needed before the mass can be told.
        early = polynomial.terms < fewest
        sizes = xp.where(early, 0.1 ** polynomial.degrees.sum(axis=1), _sizes(target, polynomial, survey))
        outlook = polynomial.outlook(sizes * (np.arange(len(sizes)) < polynomial.terms))
        return state._replace(
            polynomial=polynomial,
            rounding=put(state.rounding, state.polynomial.terms, found.rounding),
            following=outlook.degrees,
            error=xp.where(early, np.inf, _TO_CDF * outlook.remainder),
            beyond=survey.beyond,
            evaluations=state.evaluations + 1,
        )

    def unfinished(state: Grown) -> Array:
        return (peak > NOTHING) & (leaks(state) | ((state.error > budget) & ~is_full(state)))

    return while_loop(unfinished, step, start(chart, np.array(1), np.array(0)))


class _Survey(NamedTuple):
    mean_basis: Float[Array, "size degrees"]  # the mean size of each Newton polynomial
    beyond: Float[Array, "2 size"]


def _survey(chart: Chart, polynomial: Polynomial) -> _Survey:
    size, points = len(chart.mode), np.linspace(-1, 1, _SURVEY)
    log_density = polynomial.on_grid([points] * size, 0)
    steps = chart.slope(points[:, None]).T * (points[1] - points[0])
    below_peak, volumes = log_density - log_density.max(), math.prod(xp.ix_(*steps))

    def marginals(power: float) -> Float[Array, "size points"]:
        mass = xp.exp(power * below_peak) * volumes
        sums = xp.stack([mass.sum(axis=tuple(j for j in range(size) if j != k)) for k in range(size)])
        return sums / sums[0].sum()

    # Beyond a face the density falls as it does at the face, but at least by one for each unit.
    profile = marginals(1.0) / steps + TINY
    ends, inward = np.array([0, -1]), np.array([1, -2])
    decay = xp.log(profile[:, inward] / profile[:, ends]) / steps[:, ends]
    mean_basis = marginals(_TEMPERING) @ np.abs(leja.basis(points))
    return _Survey(mean_basis, (profile[:, ends] / xp.maximum(decay, 1.0)).T)


def _sizes(target: Target, polynomial: Polynomial, survey: _Survey) -> Float[Array, " capacity"]:
    """Return how much each term moves the log density, or a channel or a detail on the same scale."""
    in_density, channels, details = xp.split(xp.abs(polynomial.surpluses), [1, 1 + target.channels], axis=1)
    in_channels = target.channel_error(polynomial.surpluses[:1, 1 : 1 + target.channels].T, channels.T)
    mean = math.prod(pick(row, degrees) for row, degrees in zip(survey.mean_basis, polynomial.degrees.T, strict=True))
    return xp.hstack([in_density, in_channels[:, None], target.detail_weights * details]).max(axis=1) * mean
