"""The Gaussian likelihood has the coefficients integrated out, and is summed over the powers of a transform."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Protocol, cast

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import TINY, Array, log_sum_exp, take_tree, xp
from ..runtime.pytrees import pytree
from ..solvers.design import Data
from ..solvers.interface import Covariance, Expansion, Factor, Kriged, Regression, SingleFactor, Slopes, factorise
from .noise import Scales
from .variances import LogLikelihood, Variance


class Coefficients(NamedTuple):
    """This is the conditional distribution of each coefficient."""

    score: Float[Array, "nodes powers p"]  # its shift from the least-squares estimate, over its width
    log_width: Float[Array, "nodes powers p"]


class Shifted(NamedTuple):
    """This is the conditional distribution of some targets, on the scale of the process."""

    shift: Float[Array, "nodes powers targets"]  # from a first estimate
    width: Float[Array, "nodes powers targets"]


class Scored(NamedTuple):
    """This is the distribution of some observations given the others, and what it says of their outcomes."""

    location: Float[Array, "nodes powers targets"]
    width: Float[Array, "nodes powers targets"]
    log_density: Float[Array, "nodes powers targets"]  # on the scale of the process, or a log probability
    cdf: Float[Array, "nodes powers targets"]


class Linear(Protocol):
    """These are some targets, whose estimates are linear in the values."""

    @property
    def regressors(self) -> Float[Array, "targets p"]:
        """These are in the design's basis."""

    def krige(self, factor: Factor, residuals: Float[Array, "powers n"]) -> Kriged: ...


@pytree
class Gaussian:
    data: Data
    log_weights: Float[Array, " powers"]  # of the quadrature over the power, with the transform's Jacobian
    log_jacobian: Array  # of the design
    left_out: Array | None  # a row that the likelihood omits, while the prior stays that of the whole design
    variance: Variance

    is_approximate: ClassVar[bool] = False  # if so, each node takes an iteration, and has no derivatives by hand

    @property
    def variance_without_one(self) -> Variance:
        """This is the variance as all the observations but one know it."""
        return dataclasses.replace(self.variance, freedom=self.variance.freedom - (self.left_out is None))

    def condition(self, covariance: Covariance, scales: Scales) -> "Conditional":
        return self.given(factorise(covariance, scales.noise_ratio), scales)

    def finer(self) -> "Gaussian":
        """Return a likelihood that is closer to the exact one, or the exact one itself."""
        return self

    def given(self, factor: Factor, scales: Scales) -> "Conditional":
        return Conditional(self, factor, Scales(*map(xp.ravel, scales)))

    def log_residual(self, log_sum: Float[Array, " powers *points"]) -> Float[Array, " powers *points"]:
        """Return log S² in the units of the process, from that of the unit residuals."""
        return log_sum + 2 * _along_powers(xp.log(self.data.scale), log_sum)

    def log_shares(self, log_residual: Float[Array, " powers *points"]) -> Float[Array, " powers *points"]:
        """Return the log probability of each power. Powers differ only in S², since their Jacobians are one."""
        if len(self.log_weights) == 1:
            return xp.zeros_like(log_residual)
        logs = _along_powers(self.log_weights, log_residual) - self.variance.freedom * log_residual / 2
        return logs - log_sum_exp(logs, axis=0)

    def shifted(self, kriged: Kriged, log_estimate: Float[Array, "powers nodes #targets"]) -> Shifted:
        """Put a solver's answer into the units of the process. `log_estimate` is that of the variance."""
        shift, width = (
            self.data.scale[:, None, None] * kriged.shift,
            xp.exp(log_estimate / 2) * xp.sqrt(kriged.variance),
        )
        return Shifted(shift.swapaxes(0, 1), width.swapaxes(0, 1))

    def coefficients(self, kriged: Kriged, log_estimate: Float[Array, "powers nodes"]) -> Coefficients:
        """A shift can grow without bound along the ridge, but its ratio to the width cannot."""
        shift, width = self.shifted(kriged, log_estimate[..., None])
        return Coefficients(shift / width, xp.log(width))

    def at_power(self, index: Array) -> "Gaussian":
        """Return the same likelihood at one of its powers."""
        return dataclasses.replace(self, data=take_tree(self.data, xp.reshape(index, 1)), log_weights=np.zeros(1))


def _along_powers(values: Float[Array, " powers"], like: Array) -> Array:
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


class _Sums(NamedTuple):
    log_sum: Float[Array, "powers nodes"]  # log S² of the unit residuals
    log_determinant: Float[Array, " nodes"]


@dataclasses.dataclass(frozen=True)
class Conditional:
    """A conditional is the model given `u`, at the nodes of one factor: a row of them, or a stack of rows."""

    likelihood: Gaussian
    factor: Factor
    scales: Scales

    @functools.cached_property
    def _sums(self) -> _Sums:
        residual, row = self.likelihood.data.residual, self.likelihood.left_out
        if row is None:
            return _Sums(xp.log(self.factor.residual_sum(residual) + TINY), self.factor.log_determinant)
        kriged, rest = self.factor.left_out(residual, xp.reshape(row, 1))
        return _Sums(xp.log(rest[..., 0] + TINY), self.factor.log_determinant - xp.log(kriged.variance[:, 0]))

    @property
    def log_sum(self) -> Float[Array, "powers nodes"]:
        """This is log S² of the unit residuals."""
        return self._sums.log_sum

    @functools.cached_property
    def log_residual(self) -> Float[Array, "powers nodes"]:
        return self.likelihood.log_residual(self.log_sum)

    @property
    def log_shares(self) -> Float[Array, "powers nodes"]:
        return self.likelihood.log_shares(self.log_residual)

    @property
    def log_estimate(self) -> Float[Array, "powers nodes"]:
        return self.likelihood.variance.log_estimate(self.log_residual, self.scales.log_variance)

    @property
    def rounding(self) -> Float[Array, " nodes"]:
        """The log likelihood may be off by this much, beyond any approximation that is meant."""
        return self.factor.rounding

    def log_likelihood(self) -> LogLikelihood:
        """A variance that is given comes with one power, so a steep part is never summed over powers."""
        own = self.likelihood
        smooth, steep = own.variance.log_likelihood(
            self._sums.log_determinant, self.log_residual, self.scales.log_variance
        )
        total = log_sum_exp(smooth + own.log_weights[:, None], axis=0) + own.log_jacobian
        return LogLikelihood(total, None if steep is None else steep[0])

    def slopes(self, expansion: Expansion) -> Slopes:
        """Return the derivatives of the log likelihood, at one node and one power."""
        own, determinant = self.likelihood, expansion.log_determinant()
        of_sum = expansion.log_residual_sum(own.data.residual[0])
        residual = own.variance.residual_slopes(of_sum, self.log_residual[0, 0], self.scales.log_variance[0])
        return Slopes(residual.gradient - determinant.gradient / 2, residual.hessian - determinant.hessian / 2)

    def regression(self) -> Regression:
        """This takes a single node."""
        return cast(SingleFactor, self.factor).regression(self.likelihood.data.residual)

    def estimate_coefficients(self) -> Kriged:
        return self.factor.coefficients(self.likelihood.data.residual)

    def coefficients(self) -> Coefficients:
        return self.likelihood.coefficients(self.estimate_coefficients(), self.log_estimate)

    def skewness(self) -> Float[Array, "1 powers quantities"]:
        """Estimate the skewness that is left out at a single node, in the coefficients and in some predictions."""
        return np.zeros((1, len(self.likelihood.log_weights), 1))

    def estimate(self, linear: Linear) -> Kriged:
        return linear.krige(self.factor, self.likelihood.data.residual)

    def loadings(self, linear: Linear) -> Float[Array, "hidden targets"]:
        """Return a root of the covariance that hidden values add to the estimates, over the process variance."""
        return np.zeros((0, len(linear.regressors)))

    def draw_change(self, key: Array, power: Array) -> Float[Array, " n"] | None:
        """Draw how far any hidden values lie from those that the likelihood holds."""
        return None

    def predict(self, linear: Linear, noise_share: Float[Array, "*#targets"]) -> Shifted:
        """Each target has this share of one observation's noise variance."""
        kriged = self.estimate(linear)
        noisy = kriged._replace(variance=kriged.variance + noise_share * self.scales.new_noise[:, None])
        return self.likelihood.shifted(noisy, self.log_estimate[..., None])

    def without_each(
        self, rows: Int[Array, " targets"], held: Array, observed: Float[Array, "powers targets"]
    ) -> Scored:
        """Predict each of these rows from the others. A row that is left out has another value `held` for it."""
        kriged, rest = self.factor.left_out(self.likelihood.data.residual, rows)
        variance = self.likelihood.variance_without_one
        log_residual = self.likelihood.log_residual(xp.log(rest + TINY))
        log_estimate = variance.log_estimate(log_residual, self.scales.log_variance[:, None])
        shift, width = self.likelihood.shifted(kriged, log_estimate)
        scores = (observed - held - shift) / width
        return Scored(held + shift, width, variance.family.log_pdf(scores) - xp.log(width), variance.family.cdf(scores))
