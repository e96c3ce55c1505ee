"""A brute force for censored values and counts: importance sampling of the hidden values at each node of a lattice.

It has an exponential kernel and a constant trend, and shares no code with the package.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist


def off_the_mean(covariance):
    """The paper's R, and the log of the two determinants."""
    inverse = np.linalg.inv(covariance)
    side = inverse.sum(axis=1)
    return inverse - np.outer(side, side) / side.sum(), np.linalg.slogdet(covariance)[1] + np.log(side.sum())


class Censored(NamedTuple):
    y: np.ndarray  # on the scale of the process
    side: np.ndarray  # -1 below, 1 above
    log_jacobian: float = 0.0

    errors = 0.0

    def sample(self, precision, uniforms):
        """Draw each hidden value in turn within its bounds (Geweke, Hajivassiliou and Keane)."""
        hidden = self.side != 0
        flip, covariance = -self.side[hidden], np.linalg.inv(precision[np.ix_(hidden, hidden)])
        mean = self.y[hidden] - covariance @ (precision @ self.y)[hidden]
        root, limit = np.linalg.cholesky(flip[:, None] * covariance * flip), flip * (self.y[hidden] - mean)
        normals, log_proposal = np.zeros((len(uniforms), len(mean))), -np.log(np.diag(root)).sum()
        for k in range(len(mean)):
            log_chance = special.log_ndtr((limit[k] - normals @ root[k]) / root[k, k])
            normals[:, k] = special.ndtri_exp(np.log(uniforms[:, k]) + log_chance)
            log_proposal = log_proposal - normals[:, k] ** 2 / 2 - np.log(2 * np.pi) / 2 - log_chance
        values = np.tile(self.y, (len(uniforms), 1))
        values[:, hidden] = mean + flip * (normals @ root.T)
        return values, self.log_jacobian - log_proposal


class Counts(NamedTuple):
    y: np.ndarray
    size: np.ndarray  # exposures or trials
    binomial: bool = False

    @property
    def errors(self):
        return 1 / (self.y + 0.5) + (1 / (self.size - self.y + 0.5) if self.binomial else 0)

    def law(self, f):
        return stats.binom(self.size, special.expit(f)) if self.binomial else stats.poisson(self.size * np.exp(f))

    def sample(self, precision, uniforms):
        """Draw from Laplace's approximation, a little widened."""
        f = np.log((self.y + 0.5) / (self.size - self.y + 0.5 if self.binomial else self.size))
        for _ in range(12):
            mean = self.size * (special.expit(f) if self.binomial else np.exp(f))
            hessian = precision + np.diag(mean * (special.expit(-f) if self.binomial else 1))
            f = f + np.linalg.solve(hessian, self.y - mean - precision @ f)
        root, normals = 1.1 * np.linalg.cholesky(np.linalg.inv(hessian)), special.ndtri(uniforms)
        values = f + normals @ root.T
        log_proposal = -(normals**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - np.log(np.diag(root)).sum()
        if self.binomial:
            logs = self.y * values - self.size * np.logaddexp(0, values) + np.log(special.comb(self.size, self.y))
        else:
            logs = self.y * (values + np.log(self.size)) - self.size * np.exp(values) - special.gammaln(self.y + 1)
        return values, logs.sum(axis=1) - log_proposal


class AtNode:
    """The model at one value of `u`. The noise ratio is its second entry, unless it is `fixed`."""

    def __init__(self, sites, outcomes, u, fixed=None, power_of_two=10):
        self.sites, self.outcomes, self.is_fixed = sites, outcomes, fixed is not None
        self.length, self.variance, self.ratio = np.exp(u[0]), np.exp(u[-1]), np.exp(u[1]) if fixed is None else fixed
        self.r = cdist(sites, sites) / self.length
        self.covariance = self.variance * (np.exp(-self.r) + self.ratio * np.eye(len(sites)))
        precision, log_determinant = off_the_mean(self.covariance)
        self.values, logs = outcomes.sample(precision, _uniforms(len(sites), power_of_two))
        log_determinant = log_determinant + (len(sites) - 1) * np.log(2 * np.pi)
        logs = logs - (log_determinant + np.sum(self.values @ precision * self.values, axis=1)) / 2
        self.log_likelihood, self.weights = special.logsumexp(logs) - np.log(len(logs)), special.softmax(logs)

    def log_prior(self):
        identity = np.eye(len(self.sites))
        precision = off_the_mean(self.covariance + self.outcomes.errors * identity)[0]
        slopes = [self.variance * self.r * np.exp(-self.r), self.covariance]
        slopes += [] if self.is_fixed else [self.variance * self.ratio * identity]
        products = np.array([precision @ slope for slope in slopes])
        return np.linalg.slogdet(np.einsum("aij,bji->ab", products, products))[1] / 2

    def cdfs(self, new_sites, values):
        """At `values` (rows, 1 + new sites) of the intercept and of the process with its noise."""
        count = len(self.sites)
        system = np.block([[self.covariance, np.ones((count, 1))], [np.ones(count), 0]])
        cross = self.variance * np.exp(-cdist(self.sites, new_sites) / self.length)
        sides = np.vstack([np.column_stack([np.zeros(count), cross]), np.ones(1 + len(new_sites))])
        solved = np.linalg.solve(system, sides)
        own = np.append(0, np.full(len(new_sites), self.variance * (1 + self.ratio)))
        deviations = np.sqrt(own - np.sum(solved * sides, axis=0))
        return self.weights @ special.ndtr((values[:, None] - self.values @ solved[:count]) / deviations)


_CACHE = {}


def _uniforms(dimension, power_of_two):
    if (dimension, power_of_two) not in _CACHE:
        _CACHE[dimension, power_of_two] = stats.qmc.Sobol(dimension, seed=0).random_base2(power_of_two)
    return _CACHE[dimension, power_of_two]


def on_a_lattice(sites, outcomes, axes, fixed, new_sites, values, power_of_two=8):
    """The mass at each node, the cdfs of `AtNode.cdfs`, and the log evidence. The axes are even."""
    logs, cdfs = [], []
    for u in itertools.product(*axes):
        node = AtNode(sites, outcomes, u, fixed, power_of_two)
        logs.append(node.log_likelihood + node.log_prior())
        cdfs.append(node.cdfs(new_sites, values))
    mass = special.softmax(logs)
    log_evidence = special.logsumexp(logs) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    return mass.reshape([len(axis) for axis in axes]), np.tensordot(mass, cdfs, 1), log_evidence
