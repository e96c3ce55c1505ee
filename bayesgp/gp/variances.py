"""The process variance is either integrated out or given at each node, and these two classes hold all that differs.

`log_residual` is the log of the paper's S² = y'Ry, in the units of the process. `log_variance` is that of `Scales`.
"""

import math
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np

from ..runtime.arrays import Array, Scalar, xp
from ..runtime.pytrees import pytree, static
from ..solvers.interface import Slopes
from .families import Family, Normal, StudentT


class LogLikelihood(NamedTuple):
    """The log likelihood is `smooth - exp(log_steep)`. Both are linear in logarithms, so they interpolate well."""

    smooth: Array
    log_steep: Array | None

    @property
    def value(self) -> Array:
        return self.smooth if self.log_steep is None else self.smooth - xp.exp(self.log_steep)


@pytree
class IntegratedVariance:
    """Under the prior 1 / variance, the variance is S² over a chi-squared variable, and a prediction is Student's t."""

    freedom: int = static()

    is_steep: ClassVar[bool] = False  # whether the log likelihood has a `log_steep`

    @property
    def family(self) -> Family:
        return StudentT(int(self.freedom))

    @property
    def spread(self) -> float:
        """This is the variance of the log variance at a node."""
        return 2 / self.freedom

    def log_estimate(self, log_residual: Array, log_variance: Array) -> Array:
        """Return the log of what multiplies a kriging variance to give the squared width of a prediction."""
        return log_residual - xp.log(self.freedom)

    def log_likelihood(self, log_determinant: Scalar, log_residual: Array, log_variance: Array) -> LogLikelihood:
        constant = math.lgamma(self.freedom / 2) - self.freedom / 2 * math.log(math.pi)
        return LogLikelihood(constant - (log_determinant + self.freedom * log_residual) / 2, None)

    def residual_slopes(self, slopes: Slopes, log_residual: Array, log_variance: Array) -> Slopes:
        """Return what S² adds to the derivatives of the log likelihood, from `Expansion.log_residual_sum`."""
        return Slopes(-self.freedom / 2 * slopes.gradient, -self.freedom / 2 * slopes.hessian)

    def draw_deviation(self, key: Array, log_residual: Array, log_variance: Array) -> Array:
        """Draw the root of the process variance."""
        return xp.exp(log_residual / 2) / xp.sqrt(xp.sum(jax.random.normal(key, (self.freedom,)) ** 2))

    def as_arrays(self) -> "IntegratedVariance":
        """Return the same for predictions, but with its degrees of freedom as data, so that programs are shared."""
        return _AnyFreedom(cast(int, np.array(float(self.freedom))))


@pytree
class _AnyFreedom(IntegratedVariance):
    freedom: int


@pytree
class GivenVariance:
    """The variance is a coordinate or a stated value, so a prediction at a node is normal."""

    freedom: int = static()

    is_steep: ClassVar[bool] = True

    @property
    def family(self) -> Family:
        return Normal()

    @property
    def spread(self) -> float:
        return 0.0

    def log_estimate(self, log_residual: Array, log_variance: Array) -> Array:
        return xp.broadcast_to(log_variance, log_residual.shape)

    def log_likelihood(self, log_determinant: Scalar, log_residual: Array, log_variance: Array) -> LogLikelihood:
        log_spread = math.log(2 * math.pi) + self.log_estimate(log_residual, log_variance)
        smooth = -(log_determinant + self.freedom * log_spread) / 2
        return LogLikelihood(smooth, log_residual - log_variance - math.log(2))

    def residual_slopes(self, slopes: Slopes, log_residual: Array, log_variance: Array) -> Slopes:
        misfit, (gradient, hessian) = xp.exp(log_residual - log_variance) / 2, slopes
        return Slopes(-misfit * gradient, -misfit * (hessian + gradient[:, None] * gradient))

    def draw_deviation(self, key: Array, log_residual: Array, log_variance: Array) -> Array:
        return xp.exp(log_variance / 2)

    def as_arrays(self) -> "GivenVariance":
        """A prediction does not depend on the degrees of freedom."""
        return GivenVariance(0)


Variance = IntegratedVariance | GivenVariance
