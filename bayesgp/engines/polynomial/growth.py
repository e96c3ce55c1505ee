"""The polynomial grows where the mass is, and the box grows where the mass reaches a face."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...numerics import leja
from ...numerics.leja import Polynomial
from ...quadrature.chart import Chart
from ...runtime.arrays import Array, choose_tree, pick, put, take_tree, xp
from ...runtime.loops import while_loop
from ..nodes import NOTHING, Nodes
from ..target import Target
from .survey import Survey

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
    survey: Survey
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
        return Grown(chart, blank, rounding, np.zeros(size, int), unknown, Survey.blank(size), boxes, evaluations)

    def leaks(state: Grown) -> Array:
        return (state.survey.beyond > allowed).any() & (state.boxes < _MOST_BOXES)

    def is_full(state: Grown) -> Array:
        return state.polynomial.terms >= len(blank.degrees)

    def step(state: Grown) -> Grown:
        lower, upper = xp.where(state.survey.beyond > allowed, _WIDENING, 1.0) * xp.stack(
            [state.chart.lower, state.chart.upper]
        )
        wider = start(state.chart._replace(lower=lower, upper=upper), state.boxes + 1, state.evaluations)
        state = choose_tree(leaks(state) & ((state.error < _SETTLED) | is_full(state)), wider, state)
        found = take_tree(nodes.at(state.chart.u_of(leja.node(state.following))[None]), 0)
        assert found.details is not None
        values = xp.concatenate([xp.maximum(found.smooth - peak, -_LOWEST)[None], found.channels, found.details])
        polynomial = state.polynomial.with_term(state.following, xp.nan_to_num(values))
        used = polynomial.trimmed()
        survey = state.survey.following(target, state.chart, used)
        # The first terms go by their degrees, since a cubic is needed before the mass can be told.
        early = polynomial.terms < fewest
        outlook = used.outlook(xp.where(early, 0.1 ** used.degrees.sum(axis=1), _sizes(target, used, survey)))
        return state._replace(
            polynomial=polynomial,
            rounding=put(state.rounding, state.polynomial.terms, found.rounding),
            following=outlook.degrees,
            error=xp.where(early, np.inf, _TO_CDF * outlook.remainder),
            survey=survey,
            evaluations=state.evaluations + 1,
        )

    def unfinished(state: Grown) -> Array:
        return (peak > NOTHING) & (leaks(state) | ((state.error > budget) & ~is_full(state)))

    return while_loop(unfinished, step, start(chart, np.array(1), np.array(0)))


def _sizes(target: Target, polynomial: Polynomial, survey: Survey) -> Float[Array, " terms"]:
    """Return how much each term moves the log density, or a channel or a detail on the same scale."""
    in_density, channels, details = xp.split(xp.abs(polynomial.surpluses), [1, 1 + target.channels], axis=1)
    in_channels = target.channel_error(polynomial.surpluses[:1, 1 : 1 + target.channels].T, channels.T)
    mean = math.prod(pick(row, degrees) for row, degrees in zip(survey.mean_basis, polynomial.degrees.T, strict=True))
    return xp.hstack([in_density, in_channels[:, None], target.detail_weights * details]).max(axis=1) * mean
