"""A brute-force posterior for transforms, several kernels and stated noise. It shares no code with the package.

It is a sum over an even grid in the log lengths and the log noise ratio (or log variance), over Gauss-Legendre nodes
for the power, and over the kernels. Every matrix is inverted as it stands.
"""

import itertools
from typing import NamedTuple

import numpy as np
import reference
from numpy.polynomial import legendre
from scipy import special, stats

KERNELS = reference.KERNELS | {
    "spherical": (lambda r: (r < 1) * (1 - 1.5 * r + 0.5 * r**3), lambda r: (r < 1) * 1.5 * (r - r**3))
}
POWER_NODES, POWER_WEIGHTS = legendre.leggauss(32)
TAIL = 1e-4  # cut from each side of a transformed prediction before its mean is taken
LIGHT = 1e-10  # a mixture drops components below this weight


class Scale:
    """The process z as a function of y, with a first axis for the powers."""

    def __init__(self, transform, y):
        self.transform = transform
        self.powers = 1 + POWER_NODES if transform == "box_cox" else np.array([float(transform is None)])
        self.weights = POWER_WEIGHTS if transform == "box_cox" else np.ones(1)
        if transform == "box_cox":
            self.shift = y[y > 0].min() / 2 * (y.min() == 0)
            self.centre = stats.gmean(y + self.shift)

    def __call__(self, y):
        if self.transform == "box_cox":
            return self.centre * (1 + special.boxcox((y + self.shift) / self.centre, self.powers[:, None]))
        return (y if self.transform is None else np.log(y))[None]

    def slope(self, y):
        ratio = (y + self.shift) / self.centre if self.transform == "box_cox" else y
        return ratio ** (self.powers[:, None] - 1)


def correlation(kernel, a, b, lengths):
    """K (nodes, rows, columns) and its derivative in each log length, for `lengths` (nodes, axes)."""
    gaps = np.abs(a.T[:, :, None] - b.T[:, None])
    gaps = np.linalg.norm(gaps, axis=0)[None] if lengths.shape[1] == 1 else gaps
    values, slopes = (function(gaps[:, None] / lengths.T[..., None, None]) for function in KERNELS[kernel])
    return values.prod(axis=0), [slopes[k] * np.delete(values, k, axis=0).prod(axis=0) for k in range(len(gaps))]


class Fitted(NamedTuple):
    """Generalised least squares at each node."""

    inverse: np.ndarray
    spread: np.ndarray
    projector: np.ndarray  # R
    log_determinant: np.ndarray

    @staticmethod
    def of(covariance, x):
        inverse = np.linalg.inv(covariance)
        spread = np.linalg.inv(x.T @ inverse @ x)
        projector = inverse - inverse @ x @ spread @ x.T @ inverse
        return Fitted(inverse, spread, projector, np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(spread)[1])


class Mixture(NamedTuple):
    """Distributions of the process at some targets. Each component belongs to one power."""

    weights: np.ndarray
    power: np.ndarray
    location: np.ndarray
    width: np.ndarray
    family: object
    scale: object

    def cdf(self, values):
        return self.weights @ self.family.cdf(self._scores(values))

    def pdf(self, values):
        slopes = self.scale.slope(values)[self.power]
        return self.weights @ (self.family.pdf(self._scores(values)) / self.width * slopes)

    def moments(self):
        mean = self.weights @ self.location
        return mean, np.sqrt(self.weights @ (self.family.var() * self.width**2 + (self.location - mean) ** 2))

    def cut_moments(self, lower, upper):
        """With the tails cut at these two quantiles. By parts, so that a mass at zero needs no care."""
        nodes, weights = legendre.leggauss(24)
        steps = (1 + nodes[:, None]) / 2
        values = lower + (upper - lower) * steps**3
        above = np.array([1 - TAIL - self.cdf(row) for row in values]) / (1 - 2 * TAIL)
        above *= weights[:, None] * 1.5 * (upper - lower) * steps**2
        mean = lower + above.sum(axis=0)
        return mean, np.sqrt(lower**2 + (2 * values * above).sum(axis=0) - mean**2)

    def _scores(self, values):
        return (self.scale(values)[self.power] - self.location) / self.width


class BruteForce:
    """`axes` are the even grids of the entries of `u`. `mass` has the axes (kernels * nodes, powers)."""

    def __init__(self, sites, x, y, axes, kernel=("exponential",), transform=None, noise_ratio=None, noise_std=None):
        self.sites, self.x, self.y, self.axes, self.kernels = sites, x, y, axes, kernel
        self.noise_ratio, self.noise_std, self.scale = noise_ratio, noise_std, Scale(transform, y)
        grid = np.array(list(itertools.product(*axes)))
        self.which, self.u = np.repeat(np.arange(len(kernel)), len(grid)), np.tile(grid, (len(kernel), 1))
        blocks = np.array_split(np.arange(len(self.u)), len(self.u) // 500 + 1)
        self.log_prior, logs = (np.concatenate(parts) for parts in zip(*map(self._logs, blocks), strict=True))
        mass = self._normalised(logs)
        self.cells = mass.sum(axis=1).reshape(len(kernel), *map(len, axes))
        kept = mass.sum(axis=1) > LIGHT / 10
        self.which, self.u, self.log_prior, self.mass = (a[kept] for a in (self.which, self.u, self.log_prior, mass))
        self.everything = np.arange(len(self.u))

    def kernel_probabilities(self):
        return self.cells.reshape(len(self.kernels), -1).sum(axis=1)

    def axis_cdf(self, axis, value):
        mass = np.moveaxis(self.cells, axis + 1, 0).reshape(len(self.axes[axis]), -1).sum(axis=1)
        return reference.grid_cdf(self.axes[axis], mass, np.log(value))

    def variance_cdf(self, value):
        if self.noise_std is not None:
            return self.axis_cdf(len(self.axes) - 1, value)
        fitted = Fitted.of(self._covariance(self.everything)[0], self.x)
        return np.sum(self.mass * special.chdtrc(len(self.y) - self.x.shape[1], self._sums(fitted) / value))

    def power_cdf(self, value):
        density = legendre.legfit(POWER_NODES, self.mass.sum(axis=0) / POWER_WEIGHTS, len(POWER_NODES) - 1)
        return legendre.legval(value - 1, legendre.legint(density, lbnd=-1))

    def coefficients(self):
        fitted = Fitted.of(self._covariance(self.everything)[0], self.x)
        location = self.scale(self.y) @ fitted.inverse @ self.x @ fitted.spread
        mixture = self._mixture(self.mass, fitted, slice(None), location, np.diagonal(fitted.spread, 0, 1, 2))
        return mixture._replace(scale=lambda values: np.tile(values, (len(self.scale.powers), 1)))

    def prediction(self, new_sites, new_x, noise=True):
        covariance, signal, ratio = self._covariance(self.everything)
        cross = signal[:, None, None] * self._correlation(self.everything, new_sites)[0]
        return self._kriged(self.mass, covariance, slice(None), cross, signal + noise * ratio, new_x)

    def left_out(self, row):
        """The prediction of one observation, with the prior and the transform's constants of all the data."""
        rest, covariance = np.arange(len(self.y)) != row, self._covariance(self.everything)[0]
        inner = covariance[:, rest][:, :, rest]
        mass = self._normalised(self.log_prior[:, None] + self._log_likelihood(Fitted.of(inner, self.x[rest]), rest))
        return self._kriged(mass, inner, rest, covariance[:, rest, row, None], covariance[:, row, row], self.x[[row]])

    def _correlation(self, nodes, others):
        lengths = np.exp(self.u[nodes, : len(self.axes) - (self.noise_ratio is None)])
        found = np.empty((1 + lengths.shape[1], len(nodes), len(self.sites), len(others)))
        for k, kernel in enumerate(self.kernels):
            own = self.which[nodes] == k
            values, slopes = correlation(kernel, self.sites, others, lengths[own])
            found[:, own] = [values, *slopes]
        return found

    def _covariance(self, nodes, k=None):
        """The covariance, in units of the variance unless the errors are known; the signal's factor; the ratio."""
        k = self._correlation(nodes, self.sites)[0] if k is None else k
        last, ones, identity = np.exp(self.u[nodes, -1]), np.ones(len(nodes)), np.eye(len(self.y))
        if self.noise_std is not None:
            return last[:, None, None] * k + identity * self.noise_std**2, last, 0 * ones
        ratio = last if self.noise_ratio is None else self.noise_ratio * ones
        return k + ratio[:, None, None] * identity, ones, ratio

    def _logs(self, nodes):
        k, *slopes = self._correlation(nodes, self.sites)
        covariance, signal, ratio = self._covariance(nodes, k)
        fitted = Fitted.of(covariance, self.x)
        if self.noise_std is not None:
            derivatives = [signal[:, None, None] * part for part in (*slopes, k)]
        else:
            noise = [ratio[:, None, None] * np.eye(len(self.y))] if self.noise_ratio is None else []
            derivatives = [*slopes, *noise, covariance]
        parts = np.stack([fitted.projector @ part for part in derivatives], axis=1)
        sign, log_determinant = np.linalg.slogdet(np.einsum("kaij,kbji->kab", parts, parts))
        log_prior = np.where(sign > 0, log_determinant / 2, -np.inf)
        return log_prior, log_prior[:, None] + self._log_likelihood(fitted, slice(None))

    def _sums(self, fitted, rows=slice(None)):
        z = self.scale(self.y[rows])
        z = z - z.mean(axis=1, keepdims=True)  # every case has an intercept
        return np.sum(z @ fitted.projector * z, axis=-1)

    def _log_likelihood(self, fitted, rows):
        sums, freedom = self._sums(fitted, rows), len(self.y[rows]) - self.x.shape[1]
        misfit = freedom * np.log(sums) if self.noise_std is None else sums
        return np.log(self.scale.slope(self.y[rows])).sum(axis=1) - (fitted.log_determinant[:, None] + misfit) / 2

    def _normalised(self, logs):
        mass = np.exp(logs - logs.max()) * self.scale.weights
        return mass / mass.sum()

    def _kriged(self, mass, covariance, rows, cross, own, new_x):
        """By the universal kriging system."""
        x, size = self.x[rows], covariance.shape[1]
        system = np.pad(covariance, ((0, 0), *[(0, x.shape[1])] * 2))
        system[:, :size, size:], system[:, size:, :size] = x, x.T
        target = np.concatenate([cross, np.tile(new_x.T, (len(cross), 1, 1))], axis=1)
        weights = np.linalg.solve(system, target)
        location = self.scale(self.y[rows]) @ weights[:, :size]
        variance = own[:, None] - np.sum(target * weights, axis=1)
        return self._mixture(mass, Fitted.of(covariance, x), rows, location, variance)

    def _mixture(self, mass, fitted, rows, location, variance):
        node, power = np.nonzero(mass > LIGHT)
        family, factor = stats.norm(), 1.0
        if self.noise_std is None:
            freedom = len(self.y[rows]) - self.x.shape[1]
            family, factor = stats.t(freedom), self._sums(fitted, rows)[node, power, None] / freedom
        width = np.sqrt(factor * variance[node])
        return Mixture(mass[node, power], power, location[node, power], width, family, self.scale)
