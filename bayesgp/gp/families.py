"""Standard distributions for large mixtures.

Incomplete beta and gamma functions take a microsecond a value, and seconds to compile. Degrees of freedom are known
before tracing, so each cdf is a spline through SciPy's values instead, good to 1e-10.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from ..integrate.interpolation import Cubic, monotone_spline
from ..runtime.arrays import Array, Scalar, has_tracer, pick, pytree, xp

_HALF = 1024  # cells on each side of zero
_MIDDLE = 3.0  # half of them lie within this distance of it
_FARTHEST = 1e100  # stands in for infinity
_LARGEST_EXPONENT = 600.0  # short of overflow


class Family:
    """A distribution on the real line with a width near one."""

    @property
    def variance(self) -> Scalar:
        raise NotImplementedError

    def log_pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def exact_cdf(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @property
    def cubics(self) -> Cubic:
        return _cubics(self)

    def as_arrays(self) -> "Family | None":
        """Return the same as a pytree of arrays, if that lets compiled programs serve other degrees of freedom too."""
        return None

    def cdf(self, x: Array) -> Array:
        (constant, linear, square, cube), t, _ = self._cell(x)
        return constant + t * (linear + t * (square + t * cube))

    def cdf_and_pdf(self, x: Array) -> tuple[Array, Array]:
        """Evaluate the spline and its derivative together, by Horner's rule, for the inner loop of every map."""
        (constant, linear, square, cube), t, shrink = self._cell(x)
        cube = cube * t
        square = square + cube
        cube = (cube + square) * t
        linear = linear + square * t
        return constant + linear * t, (linear + cube) * (_HALF * _MIDDLE) * shrink**2

    def _cell(self, x: Array) -> tuple[list[Array], Array, Array]:
        """Return the cubic that holds each `x`, the position within it, and the map's factor there."""
        x = xp.clip(x, -_FARTHEST, _FARTHEST)
        size = xp.where(x < 0, -x, x) if has_tracer(x) else np.abs(x)  # JAX's abs has no slope at 0
        shrink = 1 / (_MIDDLE + size)
        position = _HALF * (1 + x * shrink)
        if has_tracer(x):
            cell = position.astype(np.int32)
            cubic = [pick(column, xp.clip(cell, 0, 2 * _HALF)) for column in self.cubics]
        else:
            cell = position.astype(np.intp)
            cubic = [column.take(cell, mode="clip") for column in self.cubics]
        return cubic, position - cell, shrink


@functools.lru_cache(64)  # a growing design meets a new number of degrees of freedom in each round
def _cubics(family: Family) -> Cubic:
    """Return the cdf on each cell, by powers of the position within it. One more cell stands for infinity."""
    share = np.arange(1 - _HALF, _HALF) / _HALF
    x = _MIDDLE * share / (1 - np.abs(share))
    slopes = np.exp(family.log_pdf(x)) * _MIDDLE / (1 - np.abs(share)) ** 2 / _HALF
    spline = monotone_spline(np.concatenate([[0.0], family.exact_cdf(x), [1.0, 1.0]]), np.pad(slopes, (1, 2)))
    return spline.cubic(np.arange(2 * _HALF + 1))


@dataclasses.dataclass(frozen=True)
class Normal(Family):
    @property
    def variance(self) -> Scalar:
        return 1.0

    def log_pdf(self, x: Array) -> Array:
        return -(x**2 + math.log(2 * math.pi)) / 2

    def exact_cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(x)


@dataclasses.dataclass(frozen=True)
class StudentT(Family):
    freedom: int

    @property
    def variance(self) -> Scalar:
        return self.freedom / (self.freedom - 2) if self.freedom > 2 else math.inf

    def log_pdf(self, x: Array) -> Array:
        return _student_log_pdf(x, self.freedom, self._log_norm)

    def exact_cdf(self, x: np.ndarray) -> np.ndarray:
        return special.stdtr(self.freedom, x)

    def as_arrays(self) -> Family:
        return _AnyStudentT(
            np.array(float(self.freedom)), np.array(self._log_norm), np.array(self.variance), self.cubics
        )

    @property
    def _log_norm(self) -> float:
        return special.betaln(self.freedom / 2, 0.5) + math.log(self.freedom) / 2


@pytree
class _AnyStudentT(Family):
    freedom: Array
    log_norm: Array
    second_moment: Array
    table: Cubic

    @property
    def variance(self) -> Scalar:
        return self.second_moment

    @property
    def cubics(self) -> Cubic:
        return self.table

    def log_pdf(self, x: Array) -> Array:
        return _student_log_pdf(x, self.freedom, self.log_norm)


def _student_log_pdf(x: Array, freedom: Scalar, log_norm: Scalar) -> Array:
    return -(freedom + 1) / 2 * xp.log1p(x**2 / freedom) - log_norm


@dataclasses.dataclass(frozen=True)
class LogInverseChiSquared(Family):
    """The distribution of log(freedom / chi-squared) / width."""

    freedom: int

    @property
    def width(self) -> float:
        return math.sqrt(2 / self.freedom)

    def log_pdf(self, x: Array) -> Array:
        shape = self.freedom / 2
        log_value = math.log(shape) - xp.clip(x * self.width, -_LARGEST_EXPONENT, _FARTHEST)
        return shape * log_value - xp.exp(log_value) - math.lgamma(shape) + math.log(self.width)

    def exact_cdf(self, x: np.ndarray) -> np.ndarray:
        shape = self.freedom / 2
        return special.gammaincc(shape, shape * np.exp(np.minimum(-x * self.width, _LARGEST_EXPONENT)))
