"""Leave-one-out predictions in closed form, at the nodes of a rule."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..distributions.blocks import apply
from ..distributions.variables import CutMoments
from ..model.design import Data
from ..model.likelihood import conditional_family, conditional_scale, log_power_shares
from ..model.space import Point
from ..numerics.special import Family, log_sum_exp
from ..posterior.problem import log_residual_of
from ..quadrature.rule import at_nodes
from ..runtime.arrays import TINY, Array, pick, xp
from ..runtime.pytrees import pytree, static
from ..solvers.interface import Factor
from .mixtures import Components, as_variable
from .sources import Conditioning

_RIM_SHARE = 1 / 30  # of tol: the mass of the lightest nodes, which stand for what lies beyond the rule


class Terms(NamedTuple):
    """Each observation under the distribution that the others give it, at the nodes of all the kernels."""

    weights: Float[Array, "nodes powers"]  # under the posterior that the rules were made for
    location: Float[Array, "nodes powers rows"]
    scale: Float[Array, "nodes powers rows"]
    log_density: Float[Array, "nodes powers rows"]  # on the scale of `y`


class Scores(NamedTuple):
    mean: Float[Array, " rows"]
    cdf: Float[Array, " rows"]
    log_density: Float[Array, " rows"]
    cut_decides_mean: Float[Array, " rows"]


class Reweighted(NamedTuple):
    weights: Float[Array, "nodes powers rows"]
    magnification: Float[Array, " rows"]  # of the rule's error, at most
    beyond: Float[Array, " rows"]  # an estimate of the mass that has moved off the rule


@pytree
class _Inputs:
    data: Data
    log_weights: Float[Array, " powers"]
    rows: Int[Array, " rows"]
    values: Float[Array, "powers rows"]
    log_slope: Float[Array, "powers rows"]
    freedom: int = static()
    family: Family = static()


def _family(conditioning: Conditioning) -> Family:
    return conditional_family(conditioning.design.freedom - 1, conditioning.space.noise.integrates_variance)


def _terms(factor: Factor, point: Point, inputs: _Inputs) -> Terms:
    data = inputs.data
    kriged, rest = factor.left_out(data.residual, inputs.rows)
    log_variance = None if point.log_variance is None else point.log_variance[:, None]
    scale = conditional_scale(inputs.freedom - 1, log_residual_of(rest, data), log_variance) * xp.sqrt(kriged.variance)
    shift, scale = (data.scale[:, None, None] * kriged.shift).swapaxes(0, 1), scale.swapaxes(0, 1)
    log_residual = log_residual_of(factor.residual_sum(data.residual), data)
    return Terms(
        weights=xp.exp(log_power_shares(inputs.freedom, log_residual, inputs.log_weights)).T,
        location=inputs.values + shift,
        scale=scale,
        log_density=inputs.family.log_pdf(shift / scale) - xp.log(scale) + inputs.log_slope,
    )


def terms_at(conditioning: Conditioning, y: Float[Array, " n"], rows: Int[Array, " rows"]) -> Terms:
    transform, space = conditioning.transform, conditioning.space
    inputs = _Inputs(
        data=conditioning.data,
        log_weights=conditioning.log_weights,
        rows=rows,
        values=transform.forward(pick(y, rows)),
        log_slope=transform.log_slope(pick(y, rows)),
        freedom=conditioning.design.freedom,
        family=_family(conditioning),
    )
    parts = []
    for solver, rule, share in zip(conditioning.solvers, conditioning.rules, conditioning.shares, strict=True):
        found = at_nodes(_terms, rule, solver, space, inputs, label="loo", targets=len(rows))
        parts.append(found._replace(weights=share * rule.weights[:, None] * found.weights))
    return Terms(*(xp.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _log_gain(terms: Terms) -> Float[Array, "nodes powers rows"]:
    """Up to a constant, the posterior without an observation is the full one over that observation's density."""
    return xp.where(terms.weights[..., None] > 0, -terms.log_density, -np.inf)


def reweight(terms: Terms, tol: Array) -> Reweighted:
    """From the posterior of all the data to each observation's posterior without it."""
    weights = terms.weights.ravel()
    logs = _log_gain(terms).reshape(len(weights), -1)
    gain = xp.exp(logs - logs.max(axis=0))
    gain = gain / (weights @ gain)
    # The rule stops a little beyond its lightest nodes. What they gain, the mass beyond them gains too.
    rising = xp.sort(weights)
    rim = xp.where(xp.cumsum(rising) < _RIM_SHARE * tol, rising, 0.0).max()
    rim = xp.maximum(rim, xp.where(weights > 0, weights, 1.0).min())
    return Reweighted(
        weights=(weights[:, None] * gain).reshape(terms.location.shape),
        magnification=xp.sqrt(weights @ gain**2),
        beyond=xp.where(weights <= rim, weights, 0.0) @ gain,
    )


def reweight_powers(terms: Terms) -> Float[Array, "nodes powers rows"]:
    """For rules whose nodes already leave the observation out: only the shares of the powers still include it."""
    logs = xp.log(terms.weights + TINY)[..., None] - terms.log_density
    shares = xp.exp(logs - log_sum_exp(logs, axis=1)[:, None])
    return terms.weights.sum(axis=1)[:, None, None] * shares


def score(conditioning: Conditioning, terms: Terms, weights: Array, values: Float[Array, " rows"]) -> Scores:
    components = Components(weights, terms.location, terms.scale)
    variable = as_variable([components], np.ones(1), _family(conditioning), conditioning.transform)
    logs = xp.where(weights > 0, xp.log(weights + TINY) + terms.log_density, -np.inf)
    moments = CutMoments(*apply(variable, "moments", values[None]))
    return Scores(
        mean=moments.mean,
        cut_decides_mean=moments.cut_decides_mean,
        cdf=apply(variable, "cdf", values[None])[0],
        log_density=log_sum_exp(logs.reshape(-1, len(values)), axis=0),
    )
