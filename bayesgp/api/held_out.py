"""Some rows are scored by a fit of the other rows alone, which has its own prior and transform."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..gp.families import Family
from ..gp.likelihoods import count_outcomes
from ..gp.model import Model, censored_sides, has_counts, is_latent
from ..gp.observation import observe
from ..gp.outcomes import mid_cdf_beyond
from ..gp.reading import NewSites
from ..gp.subsets import only_rows, rows_to_fit
from ..gp.tilting import Normals, tilt
from ..gp.transforms import PowerTransform, Transform, transform_for
from ..results.left_out import Scores, Terms, score
from ..results.mixtures import components_of, wanted_at
from ..results.posterior import rules_of
from ..results.sources import FromPosterior
from ..runtime.arrays import TINY, Array, put
from ..runtime.progress import progress
from .integration import Plan, integrate
from .neighbours import exact_if_few, with_chosen_neighbours

REFIT_POWERS, _COSTLY_POWERS = 24, 10  # nodes for an unknown power; the second where each takes an iteration


class Group(NamedTuple):
    name: str  # for an error, should the other rows be refused
    rows: Int[np.ndarray, " rows"]


def rescore(
    source: FromPosterior, tol: Array, groups: list[Group], scores: Scores, errors: Array
) -> tuple[Scores, Float[Array, " n"]]:
    """Replace the `scores` and the `errors` of each group's rows."""
    with progress("loo", "refits", len(groups)) as bar:
        for name, rows in groups:
            try:
                found, error = _held_out(source, tol, np.isin(np.arange(len(source.y)), rows))
            except ValueError as refusal:
                raise ValueError(f"Without {name}, the other rows cannot be fitted. Among them: {refusal}") from None
            scores, errors = Scores(*map(put, scores, [rows] * len(scores), found)), put(errors, rows, error)
            bar.update()
    return scores, errors


def _held_out(source: FromPosterior, tol: Array, is_held: Bool[np.ndarray, " n"]) -> tuple[Scores, Array]:
    observation = observe(exact_if_few(rows_to_fit(source.model, ~is_held)), source.y[~is_held])
    observation = with_chosen_neighbours(observation, None)
    total = integrate(observation, Plan("auto", tol, tol)).total
    powers = _COSTLY_POWERS if is_latent(source.model) else REFIT_POWERS
    rest = FromPosterior(observation.model, observation.y, rules_of(total), powers)

    held, y, conditioning = only_rows(source.model, is_held), source.y[is_held], rest.conditioning()
    errors = None if held.noise_std is None else np.broadcast_to(held.noise_std, len(y))
    wanted = wanted_at(rest, conditioning, NewSites(held.sites, held.covariates, errors), np.array(True))
    parts = components_of(conditioning, wanted, "loo", len(y))
    parts = [part._replace(weights=share * part.weights) for share, part in zip(total.shares, parts, strict=True)]
    weights, location, scale = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    transform, family = conditioning.transform, conditioning.problem.likelihood.variance.family
    if has_counts(held):  # their link holds the exposures or the trials of its own rows
        transform = transform_for(held, y, np.zeros(1))
        log_density, cdf = _of_counts(held, y, Normals(location - transform.forward(y), scale**2))
    else:
        log_density, cdf = _of_values(held, y, transform, family, location, scale)
    terms = Terms(weights[..., 0], location, scale, log_density, cdf)
    return score(transform, family, terms, weights), total.errors.sum()


def _of_counts(model: Model, y: Float[Array, " rows"], offsets: Normals) -> tuple[Array, Array]:
    outcomes = count_outcomes(model, y)
    log_probability = tilt(outcomes, offsets, offsets.mean).log_mass
    return log_probability, outcomes.mid_cdf(offsets, np.exp(log_probability))


def _of_values(
    model: Model, y: Float[Array, " rows"], transform: Transform, family: Family, location: Array, scale: Array
) -> tuple[Array, Array]:
    """A zero that the other rows gave no shift for is scored as censored, since the prediction has a mass there."""
    sides = np.zeros(len(y)) if (flagged := censored_sides(model)) is None else flagged
    if isinstance(transform, PowerTransform):
        sides = np.where((sides == 0) & (y + transform.shift == 0), -1.0, sides)
    scores = (transform.forward(y) - location) / scale
    beyond = family.cdf(np.where(sides > 0, -scores, scores))
    log_density = family.log_pdf(scores) - np.log(scale) + transform.log_slope(y)
    if_measured, if_censored = (log_density, beyond), (np.log(beyond + TINY), mid_cdf_beyond(sides, beyond))
    return jax.tree.map(functools.partial(np.where, sides == 0), if_measured, if_censored)
