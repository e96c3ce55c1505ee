"""Kernel regression that interpolates costly functions near a peak, and says how uncertain it is.

The kernel is a quadratic one, in units of the peak's widths, times a Gaussian one. So each function is taken to be a
quadratic whose coefficients vary slowly, as a log density is along a curved ridge.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import TINY, Array, row_dots, xp
from ..runtime.linalg import log_triangle, whitener

_LINEAR = 100.0  # times the rest's variance, for a linear function, which is then fitted almost freely
_JITTER = 1e-12  # of the diagonal, so that a thousand nodes can be factorised. No deviation falls below its root


class Chart(NamedTuple):
    """Coordinates x along the principal axes of a peak."""

    origin: Float[Array, " d"]
    rotation: Float[Array, "d d"]  # each row is an axis

    def x_at(self, u: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        return (u - self.origin) @ self.rotation.T

    def u_at(self, x: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        return self.origin + x @ self.rotation


class EmulatorKernel(NamedTuple):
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
        """Return the prior mean. The first function is a log density, which far away falls as a Gaussian's does."""
        return -xp.sum(self.scores(points) ** 2, axis=-1, keepdims=True) / 2 * np.eye(channels)[0]


class Emulator(NamedTuple):
    """The mean of a regression, which alone can be traced."""

    kernel: EmulatorKernel
    points: Float[Array, "count d"]
    coefficients: Float[Array, "count channels"]  # zero at any padding
    level: Float[Array, " channels"]

    def at(self, points: Float[Array, "*points d"]) -> Float[Array, "*points channels"]:
        return self.given(points, self.kernel.between(points, self.points))

    def given(self, points: Float[Array, "*points d"], cross: Array) -> Float[Array, "*points channels"]:
        """Return the values, given the kernel between these points and its own."""
        return self.level + self.kernel.trend(points, len(self.level)) + cross @ self.coefficients


class Guess(NamedTuple):
    values: Float[Array, "count channels"]
    deviation: Float[Array, " count"]  # of the first function's error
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
        variance = np.maximum(diagonal - np.vecdot(links, links), _JITTER * diagonal)
        return Guess(self.emulator.given(points, cross), self.amplitudes[0] * np.sqrt(variance), variance, links)


def regress(
    kernel: EmulatorKernel,
    points: Float[Array, "count d"],
    values: Float[Array, "count channels"],
    slack: Float[Array, " count"],
) -> Regressed:
    """Fit an emulator, which may miss each point by about its `slack`, in units of the amplitudes."""
    root = whitener(kernel.between(points, points) + np.diag(slack**2 + _JITTER * kernel.diagonal(points)))
    level = values[0] - kernel.trend(points[0], values.shape[1])
    white = root.T @ (values - level - kernel.trend(points, values.shape[1]))
    variances = np.mean(white**2, axis=0) + TINY
    log_evidence = log_triangle(root) - len(points) * np.log(variances[0]) / 2
    return Regressed(Emulator(kernel, points, root @ white, level), root, np.sqrt(variances), log_evidence)
