"""The likelihood of non-detects and counts, whose hidden values expectation propagation (EP) integrates out.

At a node, EP turns the outcomes into values with known errors. All that follows is then as in the Gaussian model, on
either solver. Each power of a transform has an iteration of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, frozen, log_sum_exp, pick, pytree, static, xp
from ..solvers.design import Design
from ..solvers.interface import Averaged, Covariance, Factor, FieldDraw, Kriged, Located, LogPrior, Regression
from .cavities import Memory, Solved
from .gaussian import Conditional, Gaussian, LogLikelihood, Scored
from .noise import Scales
from .outcomes import Normals, Outcomes, Tilted, tilt
from .priors import Prior
from .propagation import LatentModel, Matched, matching, propagate


@pytree
class Latent(Gaussian):
    """A likelihood with hidden values. Its `data` are those of the provisional ones."""

    design: Design
    powers: Float[Array, " powers"]
    values: Float[Array, "powers n"]  # of the process, with a provisional one in each hidden row
    outcomes: Outcomes
    tolerance: Array | float = 1e-5  # of EP's `distance`
    start: Normals | None = None  # the cavities that it starts from
    solved: Solved | None = None  # by a fit
    memory: Memory | None = static(default=None)

    is_approximate: ClassVar[bool] = True

    def condition(self, covariance: Covariance, scales: Scales) -> "_LatentConditional":
        return _LatentConditional(self, covariance, scales)

    def for_search(self, tol: float) -> "Latent":
        # With neighbours the evidence is not stationary. It errs by EP's distance times up to 2e-4 for each row.
        sensitivity = max(2e-4 * self.design.size, 1.0)
        return dataclasses.replace(self, tolerance=tol / 2 / sensitivity, memory=Memory())

    def solved_at(self, nodes: Array, log_residual: Array) -> Solved | None:
        assert self.memory is not None
        return Solved.of(self.memory, nodes, self.powers, log_residual)

    def with_solved(self, solved: Solved | None) -> "Latent":
        return dataclasses.replace(self, solved=solved and solved.at_powers(self.powers))


class _LatentConditional(Conditional):
    """The model at one node."""

    likelihood: Latent
    model: LatentModel

    def __init__(self, likelihood: Latent, covariance: Covariance, scales: Scales) -> None:
        residuals, variance = likelihood.data.scale[:, None] * likelihood.data.residual, xp.exp(scales.log_variance[0])
        model = LatentModel(
            likelihood.design, covariance, scales.noise_ratio[0], variance, residuals, likelihood.outcomes
        )
        vars(self).update(likelihood=likelihood, model=model, scales=scales)

    @property
    def _node(self) -> Float[Array, " coordinates"]:
        return frozen(xp.append(self.model.covariance.outer, self.scales.log_variance[0]))

    @functools.cached_property
    def _matched(self) -> Matched:
        own = self.likelihood
        zeros, spread = np.zeros(own.values.shape), own.data.scale[:, None] ** 2 / own.design.freedom
        start = own.start or (own.memory and own.memory.guess(self._node)) or Normals(zeros, zeros + spread)
        found = propagate(self.model, start, own.tolerance)
        if own.memory is not None:
            own.memory.add(self._node, found.cavities)
        return found

    def held_fixed(self) -> Latent:
        return dataclasses.replace(self.likelihood, tolerance=np.inf, start=self._matched.cavities, memory=None)

    @functools.cached_property
    def _moments(self) -> tuple[Normals, Tilted]:
        """The cavities and the tilted densities."""
        if (solved := self.likelihood.solved) is None:
            return self._matched.cavities, self._matched.tilted
        cavities, _ = solved.at(self._node)
        return cavities, tilt(self.likelihood.outcomes, cavities, cavities.mean)

    @functools.cached_property
    def log_sum(self) -> Float[Array, "powers 1"]:
        """In the place of log S², the value that goes with the variance, and gives each power its true share."""
        own, freedom = self.likelihood, self.likelihood.variance.freedom
        if own.solved is None:
            depth = log_sum_exp(self._matched.log_evidence, axis=0) - self._matched.log_evidence
            deep = 100.0  # in logs; less likely powers are drawn toward this, so that nothing overflows
            log_residual = math.log(freedom) + self.scales.log_variance + 2 / freedom * deep * xp.arcsinh(depth / deep)
        else:
            _, log_residual = own.solved.at(self._node)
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
        return prior.alone(u, self.model.covariance, self.scales)

    def regression(self) -> Regression:
        _, shift, root = self._matched.regression
        return Regression(xp.exp(self.log_sum[:, 0]), shift / self.likelihood.data.scale[:, None], root)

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
        change, fitted = self.model.moved(values / own.data.scale[:, None])
        return self.model.factor(shared), own.data.residual + change, fitted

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

    def skewness(self) -> Float[Array, "1 powers quantities"]:
        """Estimate it in the coefficients but the intercept, and in the field at each site."""
        (factor, residuals, _), matched = self._gaussian, self._matched
        tilted, errors, variance = matched.tilted, matched.site_parameters.variance, self.model.variance
        skewness = self.likelihood.outcomes.is_hidden * tilted.skewness
        # A hidden value's covariance with anything is that thing's weight on the row, times the row's error.
        covariates = slice(int(self.likelihood.design.has_intercept), None)
        weights = (self.likelihood.design.to_user @ factor.regression_weights(residuals))[covariates]
        widths = xp.exp(self.coefficients().log_width[0, :, covariates])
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
