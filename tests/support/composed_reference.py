"""A brute force for any covariance matrix that is given as a function of `u`. Its derivatives are differences."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

STEP = 1e-4


def log_terms(covariance, y, u, integrates_variance):
    """The log likelihood, the log prior, R and S² at each row of `u`, under a constant mean."""
    matrix, size = covariance(u), len(y)
    inverse = np.linalg.inv(matrix)
    side = inverse.sum(axis=2)
    total = side.sum(axis=1)
    r = inverse - side[:, :, None] * side[:, None] / total[:, None, None]
    square = y @ r @ y
    misfit = square + (size - 1) * np.log(2 * np.pi)
    if integrates_variance:
        misfit = (size - 1) * np.log(np.pi * square) - 2 * special.gammaln((size - 1) / 2)
    likelihood = -(np.linalg.slogdet(matrix)[1] + np.log(total) + misfit) / 2
    slopes = [(covariance(u + step) - covariance(u - step)) / (2 * STEP) for step in STEP * np.eye(u.shape[1])]
    rows = np.stack([r @ slope for slope in slopes + [matrix] * integrates_variance], axis=1)
    return likelihood, np.linalg.slogdet(np.einsum("kaij,kbji->kab", rows, rows))[1] / 2, r, square


class BruteForce(NamedTuple):
    u: np.ndarray
    mass: np.ndarray
    location: np.ndarray  # of the last row, given the others
    scale: np.ndarray
    family: object

    @staticmethod
    def of(covariance, y, axes, integrates_variance=True, keep=lambda u: np.ones(len(u), bool)):
        """`covariance(u)` has one row more than `y`, which is predicted."""
        u, parts = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)), []
        u = u[keep(u)]
        for some in np.array_split(u, len(u) // 500):
            likelihood, prior, _, square = log_terms(lambda u: covariance(u)[:, :-1, :-1], y, some, integrates_variance)
            inverse = np.linalg.inv(covariance(some))
            side = inverse.sum(axis=2)
            last = inverse[:, -1] - side[:, -1:] * side / side.sum(axis=1, keepdims=True)
            variance = (square / (len(y) - 1) if integrates_variance else 1) / last[:, -1]
            parts.append((likelihood + prior, -last[:, :-1] @ y / last[:, -1], np.sqrt(variance)))
        logs, location, scale = map(np.concatenate, zip(*parts, strict=True))
        mass = special.softmax(np.nan_to_num(logs, nan=-np.inf))
        return BruteForce(u, mass, location, scale, stats.t(len(y) - 1) if integrates_variance else stats.norm)

    def cdf(self, k, x):
        """The cdf of coordinate k, by a sum of sinc functions through its masses."""
        values, places = np.unique(self.u[:, k], return_inverse=True)
        steps = (x - values) / (values[1] - values[0])
        return np.bincount(places, self.mass) @ (0.5 + special.sici(np.pi * steps)[0] / np.pi)

    def predictive_cdf(self, x):
        return np.nansum(self.mass * self.family.cdf((x - self.location) / self.scale))
