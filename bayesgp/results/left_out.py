"""Leave-one-out predictions have a closed form at the nodes of a rule."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..gp.families import Family
from ..gp.gaussian import Conditional
from ..gp.transforms import Transform, measured_rows
from ..runtime.arrays import TINY, Array, log_sum_exp, take_tree, xp
from .blocks import apply
from .mixtures import Components, as_variable
from .nodes import at_nodes
from .sources import Conditioning, FromPosterior

_CANCELLATION = 1e-13  # times the square of a row's score: a few hundred roundings
_RIM_SHARE = 1 / 30  # of tol: the mass of the lightest nodes, which stand for what lies beyond the rule


class Terms(NamedTuple):
    """These describe each observation under the distribution that the others give it, at every kernel's nodes."""

    weights: Float[Array, "nodes powers"]  # under the posterior that the rules were made for
    location: Float[Array, "nodes powers rows"]
    scale: Float[Array, "nodes powers rows"]
    log_density: Float[Array, "nodes powers rows"]  # on the scale of `y`
    cdf: Float[Array, "nodes powers rows"]


class Scores(NamedTuple):
    mean: Float[Array, " rows"]
    cdf: Float[Array, " rows"]
    log_density: Float[Array, " rows"]


class Reweighted(NamedTuple):
    weights: Float[Array, "nodes powers rows"]
    magnification: Float[Array, " rows"]  # of the rule's error, at most
    beyond: Float[Array, " rows"]  # an estimate of the mass that has moved off the rule


class _Rows(NamedTuple):
    rows: Int[Array, " rows"]
    held: Float[Array, "powers rows"]  # the values of the process that the likelihood holds there
    observed: Float[Array, "powers rows"]
    log_slope: Float[Array, "powers rows"]


def _terms(conditional: Conditional, inputs: _Rows) -> Terms:
    location, width, log_density, cdf = conditional.without_each(inputs.rows, inputs.held, inputs.observed)
    return Terms(xp.exp(conditional.log_shares).T, location, width, log_density + inputs.log_slope, cdf)


def terms_at(
    conditioning: Conditioning, source: FromPosterior, rows: Int[Array, " rows"], held: Array | None = None
) -> Terms:
    """`held` is what the likelihood has in the place of `y`, if it leaves a row out."""
    transform, y = conditioning.transform, source.y
    log_slope = xp.where(measured_rows(source.model), transform.log_slope(y), 0.0)
    by_row = transform.forward(y if held is None else held), transform.forward(y), log_slope
    inputs = _Rows(rows, *take_tree(by_row, (slice(None), rows)))
    parts = []
    for problem, rule, share in zip(conditioning.problems, conditioning.rules, conditioning.shares, strict=True):
        found = at_nodes(_terms, rule, problem, inputs, label="loo", targets=len(rows))
        parts.append(found._replace(weights=share * rule.weights[:, None] * found.weights))
    return Terms(*(xp.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def rounding_errors(conditioning: Conditioning, terms: Terms, source: FromPosterior) -> Float[Array, " n"]:
    """Estimate what rounding does to each row's cdf. S² without a row is a difference, which cancels for a wild one."""
    scores = measured_rows(source.model) * (conditioning.transform.forward(source.y) - terms.location) / terms.scale
    weights = terms.weights[..., None]
    return _CANCELLATION * xp.sum(xp.where(weights > 0, weights * scores**2, 0.0), axis=(0, 1))


def reweight(terms: Terms, tol: Array) -> Reweighted:
    """Go from the posterior of all the data to each observation's posterior without it."""
    weights = terms.weights.ravel()
    # Up to a constant, the posterior without an observation is the full one over that observation's density.
    logs = xp.where(weights[:, None] > 0, -terms.log_density.reshape(len(weights), -1), -np.inf)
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


def score(transform: Transform, family: Family, terms: Terms, weights: Float[Array, "nodes powers #rows"]) -> Scores:
    count = terms.location.shape[-1]
    components = Components(weights, terms.location, terms.scale)
    variable = as_variable([components], np.ones(1), family, transform)
    logs = xp.where(weights > 0, xp.log(weights + TINY) + terms.log_density, -np.inf)
    mean, _ = apply(variable, "moments", np.zeros((1, count)))
    return Scores(
        mean=transform.expected(mean),
        cdf=xp.clip(xp.sum(weights * terms.cdf, axis=(0, 1)), 0.0, 1.0),
        log_density=log_sum_exp(logs.reshape(-1, count), axis=0),
    )
