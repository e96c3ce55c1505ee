"""Standard distributions for large mixtures.

JAX's incomplete beta and gamma functions take a microsecond a value and seconds to compile. Degrees of freedom
are known when tracing, so each cdf is a spline through SciPy's values instead, good to 1e-10.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from .arrays import Array, xp
from .splines import Spline, monotone_spline

_HALF = 1024  # knots on each side of zero
_BEND = 3.0  # half of them lie within this distance of it


class Family:
    """A distribution on the real line with a width near one."""

    def log_pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _exact(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cdf and the pdf, in NumPy."""
        raise NotImplementedError

    def cdf_and_pdf(self, x: Array) -> tuple[Array, Array]:
        x = xp.clip(x, -1e100, 1e100)
        shrink = 1 / (_BEND + xp.where(x < 0, -x, x))
        value, slope = _table(self)(_HALF * (1 + x * shrink))
        return value, slope * (_HALF * _BEND) * shrink**2


@functools.cache
def _table(family: Family) -> Spline:
    share = np.arange(1 - _HALF, _HALF) / _HALF
    cdf, pdf = family._exact(_BEND * share / (1 - np.abs(share)))
    slopes = pdf * _BEND / (1 - np.abs(share)) ** 2 / _HALF
    return monotone_spline(np.concatenate([[0.0], cdf, [1.0]]), np.pad(slopes, 1))


@dataclasses.dataclass(frozen=True)
class Normal(Family):
    variance = 1.0

    def log_pdf(self, x: Array) -> Array:
        return -(x**2 + math.log(2 * math.pi)) / 2

    def _exact(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.ndtr(x), np.exp(self.log_pdf(x))


@dataclasses.dataclass(frozen=True)
class StudentT(Family):
    freedom: int

    @property
    def variance(self) -> float:
        return self.freedom / (self.freedom - 2)

    def log_pdf(self, x: Array) -> Array:
        constant = special.betaln(self.freedom / 2, 0.5) + math.log(self.freedom) / 2
        return -(self.freedom + 1) / 2 * xp.log1p(x**2 / self.freedom) - constant

    def _exact(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.stdtr(self.freedom, x), np.exp(self.log_pdf(x))


@dataclasses.dataclass(frozen=True)
class LogInverseChiSquared(Family):
    """The distribution of log(freedom / chi-squared) / width."""

    freedom: int

    @property
    def width(self) -> float:
        return math.sqrt(2 / self.freedom)

    def log_pdf(self, x: Array) -> Array:
        shape = self.freedom / 2
        log_gamma = math.log(shape) - xp.clip(x * self.width, -600, 1e100)
        return shape * log_gamma - xp.exp(log_gamma) - math.lgamma(shape) + math.log(self.width)

    def _exact(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = self.freedom / 2
        return special.gammaincc(shape, shape * np.exp(np.minimum(-x * self.width, 600))), np.exp(self.log_pdf(x))
