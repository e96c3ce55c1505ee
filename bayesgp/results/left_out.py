"""Scores of observations under predictions that have not seen them.

At each node, the prediction of a row from the others has a closed form. Only the weights of the nodes are in question:
they come from reweighting the whole posterior, or from a new fit.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..gp.choices import count_outcomes
from ..gp.families import Family
from ..gp.gaussian import Conditional
from ..gp.model import Model, has_counts, measured_rows
from ..gp.outcomes import Normals, mid_cdf_beyond, tilt
from ..gp.problem import at_nodes
from ..gp.reading import NewSites
from ..gp.transforms import PowerTransform, Transform, count_link
from ..runtime.arrays import TINY, Array, log_sum_exp, take_tree, xp
from ..runtime.tracing import staged
from .distribution import apply
from .info import Info
from .prediction_rules import Trials, choose_powers, weights_within
from .predictive import Components, Conditioning, FromPosterior, as_variable, components_of, wanted_at


class Scores(NamedTuple):
    """The mean of each row's prediction, and its cdf and log density at the observed value."""

    mean: Float[Array, " rows"]
    cdf: Float[Array, " rows"]
    log_density: Float[Array, " rows"]
    error: Float[Array, "*#rows"]  # in the cdf


class _Terms(NamedTuple):
    """The components of each row's prediction, at every kernel's nodes, and what each says of the observed value."""

    weights: Float[Array, "nodes powers #rows"]
    location: Float[Array, "nodes powers rows"]
    scale: Float[Array, "nodes powers rows"]
    log_density: Float[Array, "nodes powers rows"]  # on the scale of `y`
    cdf: Float[Array, "nodes powers rows"]

    def mixed(self) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        """Return the cdf and the log density of each row's mixture."""
        cdf = xp.clip(xp.sum(self.weights * self.cdf, axis=(0, 1)), 0.0, 1.0)
        logs = xp.where(self.weights > 0, xp.log(self.weights + TINY) + self.log_density, -np.inf)
        return cdf, log_sum_exp(logs.reshape(-1, len(cdf)), axis=0)

    def scores(self, family: Family, transform: Transform, error: Array) -> Scores:
        variable = as_variable([Components(self.weights, self.location, self.scale)], np.ones(1), family, transform)
        mean, _ = apply(variable, "moments", np.zeros((1, *variable.shape)))
        return Scores(transform.expected(mean), *self.mixed(), error)


def score_by_reweighting(conditioning: Conditioning, error: Array, tol: Array) -> Scores:
    """Score every row, by reweighting a posterior of all the data whose own error is `error`."""
    terms = _closed_form(conditioning, np.arange(len(conditioning.source.response.y)))
    gain = _gain(terms)
    errors = _reweighting_errors(conditioning, terms.weights, gain, error, tol) + _rounding_errors(conditioning, terms)
    family = conditioning.problem.likelihood.variance_without_one.family
    return terms._replace(weights=terms.weights * gain).scores(family, conditioning.transform, errors)


def score_left_out_row(conditioning: Conditioning, rows: Int[Array, " 1"], held: Array, error: Array) -> Scores:
    """Score the row that the likelihood leaves out. `held` is what the likelihood has in the place of `y`."""
    family = conditioning.problem.likelihood.variance_without_one.family
    return _closed_form(conditioning, rows, held).scores(family, conditioning.transform, error)


def score_new_rows(
    conditioning: Conditioning, model: Model, y: Float[Array, " rows"], sides: Array | None, error: Array
) -> Scores:
    """Score rows that are no part of the fit. They have this `model`, and the `y` and `sides` of a `Response`."""
    errors = None if model.noise_std is None else np.broadcast_to(model.noise_std, len(y))
    wanted = wanted_at(conditioning, NewSites(model.sites, model.covariates, errors), np.array(True))
    by_kernel = zip(conditioning.shares, components_of(conditioning, wanted, "loo", len(y)), strict=True)
    parts = [part._replace(weights=share * part.weights) for share, part in by_kernel]
    weights, location, scale = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    transform, family = conditioning.transform, conditioning.problem.likelihood.variance.family
    if has_counts(model):  # their link holds the exposures or the trials of its own rows
        transform = count_link(model)
        log_density, cdf = _of_counts(model, y, Normals(location - transform.forward(y), scale**2))
    else:
        log_density, cdf = _of_values(y, sides, transform, family, location, scale)
    return _Terms(weights, location, scale, log_density, cdf).scores(family, transform, error)


def with_powers_to_reweight(
    source: FromPosterior, info: Info, tol: Array
) -> tuple[FromPosterior, Info, Bool[Array, " n"]]:
    """Choose the nodes for any unknown power, and flag the rows that no rule serves."""
    if source.rules.power is None:
        return source, info, np.zeros(len(source.response.y), bool)
    return choose_powers(source, info, tol, len(source.response.y), _scores_by_rule, may_skip=True)


@staged
def _scores_by_rule(trials: Trials, rows: Array) -> Array:
    """Measure each rule for the power by the cdfs, and by the densities, since an outlier's cdf is near one anyway."""
    to_cdf = 0.25  # an error in a log density moves a cdf by at most about this share of it
    terms = _closed_form(trials.conditioning(), rows)

    def figures(span: slice) -> Array:
        part = take_tree(terms, np.s_[:, span])._replace(weights=weights_within(terms.weights, span))
        cdf, log_density = part._replace(weights=part.weights * _gain(part)).mixed()
        return xp.stack([cdf, to_cdf * log_density])

    return xp.stack([figures(span) for span in trials.spans()])


def _closed_form(conditioning: Conditioning, rows: Int[Array, " rows"], held: Array | None = None) -> _Terms:
    """Predict each row from the others at every node, which keeps the weight that it has in its rule."""
    transform, source, y = conditioning.transform, conditioning.source, conditioning.source.response.y
    log_slope = xp.where(measured_rows(source.model, source.response), transform.log_slope(y), 0.0)
    by_row = transform.forward(y if held is None else held), transform.forward(y), log_slope
    inputs = rows, *take_tree(by_row, (slice(None), rows))
    parts = []
    for problem, rule, share in zip(conditioning.problems, conditioning.rules, conditioning.shares, strict=True):
        found = at_nodes(_without_each, rule, problem, inputs, label="loo", targets=len(rows))
        parts.append(found._replace(weights=share * rule.weights[:, None, None] * found.weights))
    return _Terms(*(xp.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _without_each(conditional: Conditional, inputs: tuple[Array, Array, Array, Array]) -> _Terms:
    rows, held, observed, log_slope = inputs
    location, width, log_density, cdf = conditional.without_each(rows, held, observed)
    return _Terms(xp.exp(conditional.log_shares).T[..., None], location, width, log_density + log_slope, cdf)


def _gain(terms: _Terms) -> Float[Array, "nodes powers rows"]:
    """Return the ratio of the posterior without each row to the whole one. It is one over that row's density."""
    logs = xp.where(terms.weights > 0, -terms.log_density, -np.inf)
    gain = xp.exp(logs - logs.max(axis=(0, 1)))
    return gain / (terms.weights.ravel() @ gain.reshape(-1, gain.shape[-1]))


def _reweighting_errors(
    conditioning: Conditioning, weights: Array, gain: Float[Array, "nodes powers n"], error: Array, tol: Array
) -> Float[Array, " n"]:
    """Estimate each row's error in the cdf, from how far the `gain` magnifies the rule's `error`."""
    weights, gain = weights.ravel(), gain.reshape(weights.size, -1)
    magnification = xp.sqrt(weights @ gain**2)  # at most
    if conditioning.problem.is_costly:  # a Gauss rule has no rim, and errs as the square of the gain's variance
        two_nodes = 0.01  # about what they leave in a cdf when that variance is one
        return xp.add(error, two_nodes * (magnification**2 - 1) ** 2)
    # The rule stops a little beyond its lightest nodes. What they gain, the mass beyond them gains too.
    rising, rim_mass = xp.sort(weights), tol / 30
    rim = xp.where(xp.cumsum(rising) < rim_mass, rising, 0.0).max()
    rim = xp.maximum(rim, xp.where(weights > 0, weights, 1.0).min())
    beyond = xp.where(weights <= rim, weights, 0.0) @ gain
    return xp.maximum(error * magnification / 2, error) + beyond


def _rounding_errors(conditioning: Conditioning, terms: _Terms) -> Float[Array, " n"]:
    """Estimate what rounding does to each row's cdf. S² without a row is a difference, which cancels for a wild one."""
    cancellation = 1e-13  # times the square of a row's score: a few hundred roundings
    model, response = conditioning.source.model, conditioning.source.response
    misses = conditioning.transform.forward(response.y) - terms.location
    scores = measured_rows(model, response) * misses / terms.scale
    return cancellation * xp.sum(xp.where(terms.weights > 0, terms.weights * scores**2, 0.0), axis=(0, 1))


def _of_counts(model: Model, y: Float[Array, " rows"], offsets: Normals) -> tuple[Array, Array]:
    """Return the log probability and the mid-cdf of each count."""
    outcomes = count_outcomes(model, y)
    log_probability = tilt(outcomes, offsets, offsets.mean).log_mass
    return log_probability, outcomes.mid_cdf(offsets, np.exp(log_probability))


def _of_values(
    y: Float[Array, " rows"], sides: Array | None, transform: Transform, family: Family, location: Array, scale: Array
) -> tuple[Array, Array]:
    """Return the log density and the cdf of each value, or the log probability and the mid-cdf if it is censored.

    A zero that the other rows gave no shift for counts as censored, since the prediction has a mass there.
    """
    sides = np.zeros(len(y)) if sides is None else sides
    if isinstance(transform, PowerTransform):
        sides = np.where((sides == 0) & (y + transform.shift == 0), -1.0, sides)
    scores = (transform.forward(y) - location) / scale
    beyond = family.cdf(np.where(sides > 0, -scores, scores))
    log_density = family.log_pdf(scores) - np.log(scale) + transform.log_slope(y)
    if_measured, if_censored = (log_density, beyond), (np.log(beyond + TINY), mid_cdf_beyond(sides, beyond))
    return jax.tree.map(functools.partial(np.where, sides == 0), if_measured, if_censored)
