"""An emulator interpolates costly functions near a peak from scattered points, and says how uncertain it is.

It is kernel regression. The kernel is a quadratic one, in units of the peak's widths, times a Gaussian one. So each
function is taken to be a quadratic whose coefficients vary slowly, as a log density is along a curved ridge.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import TINY, Array, row_dots, xp
from ..runtime.linalg import log_triangle, whitener

_LINEAR = 100.0  # times the rest's variance, for a linear function, which is then fitted almost freely
_JITTER = 1e-11  # of the diagonal, so that the kernel's matrix can be factorised


class Kernel(NamedTuple):
    centre: Float[Array, " d"]
    widths: Float[Array, " d"]
    length: Array  # over which the quadratic's coefficients vary

    def scores(self, points: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        return (points - self.centre) / self.widths

    def between(self, rows: Float[Array, "*rows d"], columns: Float[Array, "columns d"]) -> Array:
        first, second = ((points - self.centre) / self.length for points in (rows, columns))
        squares = row_dots(first, first)[..., None] + row_dots(second, second) - 2 * first @ second.T
        linear = 1 + self.scores(rows) @ self.scores(columns).T / len(self.centre)
        return linear * (_LINEAR + linear * xp.exp(-squares / 2))

    def diagonal(self, points: Float[Array, "count d"]) -> Float[Array, " count"]:
        linear = 1 + xp.mean(self.scores(points) ** 2, axis=-1)
        return linear * (_LINEAR + linear)

    def trend(self, points: Float[Array, "*points d"], channels: int) -> Float[Array, "*points channels"]:
        """The first function is a log density, which far from the known points falls as a Gaussian's does."""
        return -xp.sum(self.scores(points) ** 2, axis=-1, keepdims=True) / 2 * np.eye(channels)[0]


class Emulator(NamedTuple):
    kernel: Kernel
    points: Float[Array, "count d"]
    coefficients: Float[Array, "count channels"]  # zero at unused points
    level: Float[Array, " channels"]

    def at(self, points: Float[Array, "*points d"]) -> Float[Array, "*points channels"]:
        return self.given(points, self.kernel.between(points, self.points))

    def shrunk(self, factor: float) -> "Emulator":
        """Return the same functions of the points over this `factor`."""
        return self._replace(kernel=Kernel(*(part / factor for part in self.kernel)), points=self.points / factor)

    def given(self, points: Float[Array, "*points d"], cross: Array) -> Float[Array, "*points channels"]:
        """`cross` is the kernel between these points and its own."""
        return self.level + self.kernel.trend(points, len(self.level)) + cross @ self.coefficients


class Guess(NamedTuple):
    values: Float[Array, "count channels"]
    variance: Float[Array, " count"]  # of their errors, over the square of each function's amplitude
    links: Float[Array, "count known"]  # their products are what the known points take off the kernel


class Regressed(NamedTuple):
    emulator: Emulator
    root: Float[Array, "known known"]  # of the inverse of the kernel's matrix
    amplitudes: Float[Array, " channels"]
    log_evidence: Array  # of the first function

    def guess(self, points: Float[Array, "count d"]) -> Guess:
        kernel = self.emulator.kernel
        cross = kernel.between(points, self.emulator.points)
        links, diagonal = cross @ self.root, kernel.diagonal(points)
        variance = xp.maximum(diagonal - row_dots(links, links), _JITTER * diagonal)
        return Guess(self.emulator.given(points, cross), variance, links)

    def deviation(self, guess: Guess) -> Float[Array, " count"]:
        """Return that of the first function's error."""
        return self.amplitudes[0] * xp.sqrt(guess.variance)


def regress(
    kernel: Kernel,
    points: Float[Array, "count d"],
    values: Float[Array, "count channels"],
    slack: Float[Array, " count"],
    is_used: Bool[Array, " count"],
) -> Regressed:
    """The emulator may miss each point by about its `slack`, in units of the amplitudes."""
    count, used = xp.sum(is_used), 1.0 * is_used
    matrix = used[:, None] * kernel.between(points, points) * used
    root = whitener(matrix + xp.diag(xp.where(is_used, slack**2 + _JITTER * kernel.diagonal(points), 1.0)))
    log_determinant, root = -2 * log_triangle(root), root * used
    level = values[0] - kernel.trend(points[0], values.shape[1])
    white = root.T @ (values - level - kernel.trend(points, values.shape[1]))
    variances = xp.sum(white**2, axis=0) / count + TINY
    log_evidence = -(count * xp.log(variances[0]) + log_determinant) / 2
    return Regressed(Emulator(kernel, points, root @ white, level), root, xp.sqrt(variances), log_evidence)
