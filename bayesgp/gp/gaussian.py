"""The Gaussian likelihood, with the coefficients integrated out, summed over the powers of a transform.

At some nodes it gives a `Conditional`, from which fits, predictions and draws follow. `log_residual` is the log of the
paper's S² = y'Ry, in the units of the process, and `log_variance` is that of `Scales`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import TINY, Array, Scalar, log_sum_exp, pytree, static, take_tree, xp
from ..solvers.design import Data
from ..solvers.interface import (
    Averaged,
    Covariance,
    Expansion,
    Factor,
    FieldDraw,
    Kriged,
    LeftOut,
    Located,
    LogPrior,
    Regression,
    Slopes,
    factorise,
)
from .cavities import Solved
from .families import Family, Normal, StudentT
from .noise import Scales
from .priors import Prior


class LogLikelihood(NamedTuple):
    """The log likelihood as `smooth - exp(log_steep)`. Both are linear in logarithms, so they interpolate well."""

    smooth: Array
    log_steep: Array | None

    @property
    def value(self) -> Array:
        return self.smooth if self.log_steep is None else self.smooth - xp.exp(self.log_steep)


@pytree
class Variance:
    """The process variance, which is either integrated out or given at each node, as a coordinate or a stated value.

    Under the prior 1 / variance it is S² over a chi-squared variable, and a prediction is Student's t. If it is given,
    a prediction is normal.
    """

    freedom: int = static()
    is_given: bool = static()

    @property
    def is_steep(self) -> bool:
        """Tell whether the log likelihood has a `log_steep`."""
        return self.is_given

    @property
    def family(self) -> Family:
        return Normal() if self.is_given else StudentT(int(self.freedom))

    @property
    def spread(self) -> float:
        """The variance of the log variance at a node."""
        return 0.0 if self.is_given else 2 / self.freedom

    def log_estimate(self, log_residual: Array, log_variance: Array) -> Array:
        """Return the log of what multiplies a kriging variance to give the squared width of a prediction."""
        if self.is_given:
            return xp.broadcast_to(log_variance, log_residual.shape)
        return log_residual - xp.log(self.freedom)

    def log_likelihood(self, log_determinant: Scalar, log_residual: Array, log_variance: Array) -> LogLikelihood:
        if self.is_given:
            log_spread = math.log(2 * math.pi) + self.log_estimate(log_residual, log_variance)
            smooth = -(log_determinant + self.freedom * log_spread) / 2
            return LogLikelihood(smooth, log_residual - log_variance - math.log(2))
        constant = math.lgamma(self.freedom / 2) - self.freedom / 2 * math.log(math.pi)
        return LogLikelihood(constant - (log_determinant + self.freedom * log_residual) / 2, None)

    def residual_slopes(self, slopes: Slopes, log_residual: Array, log_variance: Array) -> Slopes:
        """Return what S² adds to the derivatives of the log likelihood, from `Expansion.log_residual_sum`."""
        gradient, hessian = slopes
        if self.is_given:
            misfit = xp.exp(log_residual - log_variance) / 2
            return Slopes(-misfit * gradient, -misfit * (hessian + gradient[:, None] * gradient))
        return Slopes(-self.freedom / 2 * gradient, -self.freedom / 2 * hessian)

    def draw_deviation(self, key: Array, log_residual: Array, log_variance: Array) -> Array:
        """Draw the root of the process variance."""
        if self.is_given:
            return xp.exp(log_variance / 2)
        return xp.exp(log_residual / 2) / xp.sqrt(xp.sum(jax.random.normal(key, (self.freedom,)) ** 2))

    def as_arrays(self) -> "Variance":
        """Return the same for predictions, but with its degrees of freedom as data, so that programs are shared."""
        return _AnyFreedom(cast(int, np.array(float(self.freedom))), self.is_given)


@pytree
class _AnyFreedom(Variance):
    freedom: int


class Coefficients(NamedTuple):
    """The conditional distribution of each coefficient."""

    score: Float[Array, "nodes powers p"]  # its shift from the least-squares estimate, over its width
    log_width: Float[Array, "nodes powers p"]


class Shifted(NamedTuple):
    """The conditional distribution of some targets, on the scale of the process."""

    shift: Float[Array, "nodes powers targets"]  # from a first estimate
    width: Float[Array, "nodes powers targets"]


class Scored(NamedTuple):
    """The distribution of some observations given the others, and what it says of their outcomes."""

    location: Float[Array, "nodes powers targets"]
    width: Float[Array, "nodes powers targets"]
    log_density: Float[Array, "nodes powers targets"]  # on the scale of the process, or a log probability
    cdf: Float[Array, "nodes powers targets"]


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
        """The variance as all the observations but one know it."""
        return dataclasses.replace(self.variance, freedom=self.variance.freedom - (self.left_out is None))

    def condition(self, covariance: Covariance, scales: Scales) -> "Conditional":
        return self.given(factorise(covariance, scales.noise_ratio), scales)

    def for_search(self, tol: float) -> "Gaussian":
        """Return the likelihood for the nodes of one search, which come in turn. Any iteration need only meet `tol`."""
        return self

    def solved_at(self, nodes: Float[Array, "count size"], log_residual: Array) -> Solved | None:
        """Return what the iterations of that search say of these nodes, which are as `Solved` has them."""
        return None

    def with_solved(self, solved: Solved | None) -> "Gaussian":
        """Return the likelihood for the nodes at which a fit has `solved` any iteration."""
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
        """Return each shift over its width. Unlike the shift, that cannot grow without bound along the ridge."""
        shift, width = self.shifted(kriged, log_estimate[..., None])
        return Coefficients(shift / width, xp.log(width))

    def at_power(self, index: Array) -> "Gaussian":
        """Return the same likelihood at one of its powers."""
        return dataclasses.replace(self, data=take_tree(self.data, xp.reshape(index, 1)), log_weights=np.zeros(1))


def _along_powers(values: Float[Array, " powers"], like: Array) -> Array:
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


@dataclasses.dataclass(frozen=True)
class Conditional:
    """The model given `u`, at the nodes of one factor: a row of them, or a stack of rows."""

    likelihood: Gaussian
    factor: Factor
    scales: Scales

    @functools.cached_property
    def _left_out(self) -> LeftOut | None:
        residual, row = self.likelihood.data.residual, self.likelihood.left_out
        return None if row is None else self.factor.left_out(residual, xp.reshape(row, 1))

    @functools.cached_property
    def log_sum(self) -> Float[Array, "powers nodes"]:
        """The log S² of the unit residuals."""
        if self._left_out is None:
            return xp.log(self.factor.residual_sum(self.likelihood.data.residual) + TINY)
        return xp.log(self._left_out.residual_sum[..., 0] + TINY)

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
        """How far the log likelihood may be off, beyond any approximation that is meant."""
        return self.factor.rounding

    def log_likelihood(self) -> LogLikelihood:
        """Sum over the powers. A variance that is given comes with only one, so a steep part is never summed."""
        own, log_residual = self.likelihood, self.log_residual  # first, so that its pass gives the determinant too
        log_determinant = self.factor.log_determinant
        if self._left_out is not None:
            log_determinant = log_determinant - xp.log(self._left_out.kriged.variance[:, 0])
        smooth, steep = own.variance.log_likelihood(log_determinant, log_residual, self.scales.log_variance)
        total = log_sum_exp(smooth + own.log_weights[:, None], axis=0) + own.log_jacobian
        return LogLikelihood(total, None if steep is None else steep[0])

    def log_prior(self, prior: Prior, u: Float[Array, "nodes size"], any_ratio: bool = True) -> LogPrior:
        return prior.at(u, self.factor, any_ratio)

    def slopes(self, expansion: Expansion) -> Slopes:
        """Return the derivatives of the log likelihood, at one node and one power."""
        own, determinant = self.likelihood, expansion.log_determinant()
        of_sum = expansion.log_residual_sum(own.data.residual[0])
        residual = own.variance.residual_slopes(of_sum, self.log_residual[0, 0], self.scales.log_variance[0])
        return Slopes(residual.gradient - determinant.gradient / 2, residual.hessian - determinant.hessian / 2)

    def regression(self) -> Regression:
        """Estimate the coefficients jointly, at a single node."""
        return self.factor.regression(self.likelihood.data.residual)

    def estimate_coefficients(self) -> Kriged:
        return self.factor.coefficients(self.likelihood.data.residual)

    def coefficients(self) -> Coefficients:
        return self.likelihood.coefficients(self.estimate_coefficients(), self.log_estimate)

    def skewness(self) -> Float[Array, "1 powers quantities"]:
        """Estimate the skewness that is left out at a single node, in the coefficients and in some predictions."""
        return np.zeros((1, len(self.likelihood.log_weights), 1))

    def estimate(self, targets: Located | Averaged) -> Kriged:
        return self.factor.krige(self.likelihood.data.residual, targets)

    def field_sampler(self, targets: Located) -> Callable[[FieldDraw], Array]:
        return self.factor.field_sampler(self.likelihood.data.residual, targets)

    def predict(self, targets: Located | Averaged, noise_share: Float[Array, "*#targets"]) -> Shifted:
        """Return the distribution of some targets, each with this share of one observation's noise variance."""
        kriged = self.estimate(targets)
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
