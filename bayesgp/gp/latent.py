"""The likelihood of non-detects and counts, whose hidden values expectation propagation (EP) integrates out.

At a node, EP turns the outcomes into values with known errors. All that follows is then as in the Gaussian model, on
either solver. Each power of a transform has an iteration of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, frozen, has_tracer, log_sum_exp, pick, pytree, side_by_side, static, xp
from ..runtime.tracing import map_rows
from ..solvers.design import Design
from ..solvers.interface import Averaged, Covariance, Factor, FieldDraw, Kriged, Located, LogPrior, Regression
from .gaussian import Conditional, Gaussian, LogLikelihood, Scored
from .noise import Scales
from .outcomes import Normals, Outcomes, Tilted, tilt
from .priors import Prior
from .propagation import LatentModel, Matched, Solved, matching, nearest, propagate


class _Memory:
    """The nodes of a search. Each starts from those before it, so they must come in a fixed order."""

    def __init__(self) -> None:
        self._places: Array | None = None
        self._cavities: list[Array] = []

    def add(self, place: Array, cavities: Normals) -> None:
        if not has_tracer(place, cavities) and np.isfinite(packed := Solved.pack(cavities)).all():
            self._places = place[None] if self._places is None else np.vstack([self._places, place])
            self._cavities.append(packed.astype(np.float32))  # that is enough for a guess, in half the memory

    def guess(self, place: Array) -> Normals | None:
        if has_tracer(place) or self._places is None:
            return None
        chosen = nearest(self._places, place)
        return Solved(self._places[chosen], np.stack([self._cavities[k] for k in chosen])).at(place)


@pytree
class Latent(Gaussian):
    """A likelihood with hidden values. Its `data` are those of the provisional ones."""

    design: Design
    powers: Float[Array, " powers"]
    values: Float[Array, "powers n"]  # of the process, with a provisional one in each hidden row
    outcomes: Outcomes  # for each power
    tolerance: Array | float = 1e-6  # of EP's `distance`
    solved: Solved | None = None  # by a fit
    memory: _Memory | None = static(default=None)

    is_approximate: ClassVar[bool] = True

    def condition(self, covariance: Covariance, scales: Scales) -> "_LatentConditional":
        return _LatentConditional(self, covariance, scales)

    def for_search(self, tol: float) -> "Latent":
        return dataclasses.replace(self, tolerance=tol / 2, memory=_Memory())

    def solved_at(self, nodes: Float[Array, "count coordinates"]) -> Solved | None:
        assert self.memory is not None
        places = side_by_side(nodes[:, None], self.powers[:, None]).reshape(-1, nodes.shape[1] + 1)
        guesses = [self.memory.guess(place) for place in places]
        return None if None in guesses else Solved(places, np.stack([Solved.pack(own) for own in guesses if own]))

    def starting_from(self, solved: Solved | None) -> "Latent":
        return self if solved is None else dataclasses.replace(self, tolerance=0.02, solved=solved)

    def start(self, place: Array, scale: Array) -> Normals:
        """Guess the cavities. With nothing to go by, each has the spread of all the values."""
        if self.solved is not None:
            return self.solved.at(place)
        zeros = np.zeros(self.design.size)
        return (self.memory and self.memory.guess(place)) or Normals(zeros, zeros + scale**2 / self.design.freedom)


class _LatentConditional(Conditional):
    """The model at one node."""

    likelihood: Latent
    covariance: Covariance

    def __init__(self, likelihood: Latent, covariance: Covariance, scales: Scales) -> None:
        vars(self).update(likelihood=likelihood, covariance=covariance, scales=scales)

    def _model(self, residual: Array, outcomes: Outcomes) -> LatentModel:
        variance = xp.exp(self.scales.log_variance[0])
        return LatentModel(
            self.likelihood.design, self.covariance, self.scales.noise_ratio[0], variance, residual, outcomes
        )

    @property
    def _places(self) -> Float[Array, "powers coordinates"]:
        node = xp.append(self.covariance.outer, self.scales.log_variance[0])
        return frozen(side_by_side(node, self.likelihood.powers[:, None]))

    @functools.cached_property
    def _matched(self) -> Matched:
        """The solution at each power."""
        own = self.likelihood

        def at_power(parts: tuple[Array, Array, Array, Outcomes]) -> Matched:
            place, scale, residual, outcomes = parts
            found = propagate(self._model(scale * residual, outcomes), own.start(place, scale), own.tolerance)
            if own.memory is not None:
                own.memory.add(place, found.cavities)
            return found

        return map_rows(at_power, (self._places, own.data.scale, own.data.residual, own.outcomes))

    @functools.cached_property
    def _moments(self) -> tuple[Normals, Tilted]:
        """The cavities and the tilted densities. A fit has kept the former, but several powers need their evidence."""
        own = self.likelihood
        if own.solved is None or len(own.powers) > 1:
            return self._matched.cavities, self._matched.tilted
        cavities = map_rows(own.solved.at, self._places)
        return cavities, tilt(own.outcomes, cavities, cavities.mean)

    @property
    def log_sum(self) -> Float[Array, "powers 1"]:
        """In the place of log S², the value that goes with the variance, and gives each power its true share."""
        own, freedom = self.likelihood, self.likelihood.variance.freedom
        log_evidence = self._matched.log_evidence if len(own.powers) > 1 else np.zeros(1)
        depth = log_sum_exp(log_evidence, axis=0) - log_evidence
        deep = 100.0  # in logs; powers that are less likely than this are drawn toward it, so that nothing overflows
        log_residual = math.log(freedom) + self.scales.log_variance + 2 / freedom * deep * xp.arcsinh(depth / deep)
        return (log_residual - 2 * xp.log(own.data.scale))[:, None]

    @property
    def rounding(self) -> Float[Array, " 1"]:
        distance = self._matched.distance
        unresolved = xp.where(distance <= self.likelihood.tolerance, 0.0, xp.minimum(distance, 1.0))
        return (self._matched.rounding + unresolved) @ xp.exp(self.log_shares)

    def log_likelihood(self) -> LogLikelihood:
        own = self.likelihood
        total = log_sum_exp(self._matched.log_evidence + own.log_weights, axis=0)
        return LogLikelihood(total[None] + own.log_jacobian, None)

    def log_prior(self, prior: Prior, u: Array, any_ratio: bool = True) -> LogPrior:
        return prior.alone(u, self.covariance, self.scales)

    def regression(self) -> Regression:
        _, shift, root = self._matched.regression
        return Regression(xp.exp(self.log_sum[:, 0]), shift[:, 0] / self.likelihood.data.scale[:, None], root[:, 0])

    def estimate_coefficients(self) -> Kriged:
        return self.regression().coefficients(self.likelihood.design)

    @functools.cached_property
    def _gaussian(self) -> tuple[Factor, Float[Array, "powers n"], Float[Array, "powers p"]]:
        """The factor, the residuals and the change in the least-squares fit, for the site parameters.

        The powers share one factor, at their mean precision. Their values move so that each keeps its own means.
        """
        own, (cavities, tilted) = self.likelihood, self._moments
        values, errors = matching(cavities, tilted)
        shared = 1 / (xp.exp(self.log_shares[:, 0]) @ (1 / errors))
        values = values + (shared - errors) * (values - cavities.mean) / (cavities.variance + errors)
        model = self._model(own.data.residual[0], jax.tree.map(lambda leaf: leaf[0], own.outcomes))
        change, fitted = model.moved(values / own.data.scale[:, None])
        return model.factor(shared), own.data.residual + change, fitted

    @property
    def factor(self) -> Factor:  # type: ignore[override]
        return self._gaussian[0]

    def estimate(self, targets: Located | Averaged) -> Kriged:
        factor, residuals, fitted = self._gaussian
        kriged = factor.krige(residuals, targets)
        return kriged._replace(shift=kriged.shift + (fitted @ targets.regressors.T)[:, None])

    def field_sampler(self, targets: Located) -> Callable[[FieldDraw], Array]:
        factor, residuals, fitted = self._gaussian
        sampler = factor.field_sampler(residuals, targets)
        return lambda draw: sampler(draw) + draw.scale * targets.regressors @ pick(fitted, draw.power)

    def skewness(self) -> Float[Array, "1 powers p+n"]:
        """Estimate it in the coefficients, and in the field at each site, from that of the tilted densities."""
        (factor, residuals, _), matched = self._gaussian, self._matched
        tilted, errors, variance = matched.tilted, matched.site_parameters.variance, xp.exp(self.scales.log_variance)
        skewness = self.likelihood.outcomes.is_hidden * tilted.skewness
        # A hidden value's covariance with anything is that thing's weight on the row, times the row's error.
        weights = self.likelihood.design.to_user @ factor.regression_weights(residuals)
        widths = xp.exp(self.coefficients().log_width[0])
        slopes = weights / widths[..., None] * (errors / xp.sqrt(tilted.variance))[:, None]
        # The field is the hidden value less its noise.
        noise, total = variance * self.scales.new_noise, matched.cavities.variance + errors
        shared = tilted.variance - noise * errors / total
        of_field = shared - noise * errors / total + noise * (1 - noise / total)
        correlation = xp.clip(shared / xp.sqrt(xp.abs(of_field * tilted.variance)), 0.0, 1.0)
        return xp.hstack([xp.sum(skewness[:, None] * slopes**3, axis=-1), skewness * correlation**3])[None]

    def without_each(self, rows: Int[Array, " targets"], held: Array, observed: Array) -> Scored:
        own, (cavities, (log_mass, *_)) = self.likelihood, self._moments
        family, is_hidden, width = own.variance.family, own.outcomes.is_hidden, xp.sqrt(cavities.variance)
        scores = -cavities.mean / width
        log_density = xp.where(is_hidden, log_mass, family.log_pdf(scores) - xp.log(width))
        cdf = xp.where(is_hidden, own.outcomes.mid_cdf(cavities, xp.exp(log_mass)), family.cdf(scores))
        found = own.values + cavities.mean, width, log_density, cdf
        return Scored(*(pick(part, (slice(None), rows))[None] for part in found))
