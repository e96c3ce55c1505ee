"""A brute-force posterior from the textbook formulas, in NumPy. It shares no code with the package."""

import itertools

import numpy as np
from scipy import special, stats

KERNELS = {
    "exponential": (lambda r: np.exp(-r), lambda r: r * np.exp(-r)),
    "squared_exponential": (lambda r: np.exp(-(r**2) / 2), lambda r: r**2 * np.exp(-(r**2) / 2)),
    "matern32": (lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), lambda r: 3 * r**2 * np.exp(-(3**0.5) * r)),
    "matern52": (
        lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        lambda r: 5 * r**2 / 3 * (1 + 5**0.5 * r) * np.exp(-(5**0.5) * r),
    ),
}  # each kernel, and its derivative in the log length


def sample_data(seed, size=24, dimension=2, noise=0.25):
    """Sites, one covariate and values from a wavy surface."""
    rng = np.random.default_rng(seed)
    sites, covariate = rng.random((size, dimension)), rng.normal(size=size)
    y = np.sin(6 * sites[:, 0]) + np.cos(4 * sites[:, -1]) + 0.5 * covariate + noise * rng.normal(size=size)
    return sites, covariate, y


def are_uniform(draws):
    """Whether each column passes the Kolmogorov-Smirnov test."""
    return all(stats.kstest(column, "uniform").pvalue > 1e-3 for column in np.reshape(draws, (len(draws), -1)).T)


def regressors(sites, covariates, trend):
    degree = ["zero", "constant", "linear", "quadratic"].index(trend)
    terms = [t for k in range(degree) for t in itertools.combinations_with_replacement(range(sites.shape[1]), k)]
    columns = [np.prod(sites[:, list(term)], axis=1) for term in terms]
    return np.column_stack([np.empty((len(sites), 0)), *columns, *([] if covariates is None else [covariates])])


def correlation(kernel, a, b, lengths):
    """K and its derivatives in the log lengths. More than one length means the product kernel."""
    if callable(kernel):  # another geometry
        return kernel(a, b, lengths)
    gaps = np.abs(a[:, None] - b[None])
    r = np.linalg.norm(gaps, axis=2)[None] / lengths if len(lengths) == 1 else np.moveaxis(gaps / lengths, 2, 0)
    values, slopes = (function(r) for function in KERNELS[kernel])
    return values.prod(axis=0), [slopes[k] * np.delete(values, k, axis=0).prod(axis=0) for k in range(len(r))]


class Given:
    """Everything given the lengths, for a vector of noise ratios."""

    def __init__(self, kernel, sites, x, y, lengths, ratios):
        self.kernel, self.sites, self.x, self.y, self.lengths, self.ratios = kernel, sites, x, y, lengths, ratios
        self.freedom = len(y) - x.shape[1]
        k, slopes = correlation(kernel, sites, sites, lengths)
        noise = ratios[:, None, None] * np.eye(len(y))
        self.g, self.inverse = k + noise, np.linalg.inv(k + noise)
        self.spread = np.linalg.inv(x.T @ self.inverse @ x)
        r = self.inverse - self.inverse @ x @ self.spread @ x.T @ self.inverse
        self.beta = self.spread @ x.T @ self.inverse @ y
        self.s2 = r @ y @ y
        logdets = np.linalg.slogdet(k + noise)[1] - np.linalg.slogdet(self.spread)[1]
        self.log_likelihood = special.gammaln(self.freedom / 2) - (logdets + self.freedom * np.log(np.pi * self.s2)) / 2
        parts = np.stack([r @ part for part in (*slopes, noise, k + noise)], axis=1)
        sign, logdet = np.linalg.slogdet(np.einsum("kaij,kbji->kab", parts, parts))
        self.log_prior = np.where(sign > 0, logdet / 2, -np.inf)

    def coefficients(self):
        variances = np.diagonal(self.spread, axis1=1, axis2=2)
        return self.beta, np.sqrt(variances * self.s2[:, None] / self.freedom)

    def prediction(self, new_sites, new_x, noise=True):
        cross = correlation(self.kernel, self.sites, new_sites, self.lengths)[0]
        # The universal kriging system.
        system, target = np.pad(self.g, ((0, 0), *[(0, self.x.shape[1])] * 2)), np.vstack([cross, new_x.T])
        system[:, : len(self.y), len(self.y) :], system[:, len(self.y) :, : len(self.y)] = self.x, self.x.T
        weights = np.linalg.solve(system, target[None])
        location = self.y @ weights[:, : len(self.y)]
        variance = 1 + noise * self.ratios[:, None] - (target * weights).sum(axis=1)
        return location, np.sqrt(variance * self.s2[:, None] / self.freedom)


def grid_cdf(points, mass, value):
    """By the sampling theorem: the integral of a sinc function about each of the evenly spaced points."""
    return mass @ (0.5 + special.sici(np.pi * (value - points) / (points[1] - points[0]))[0] / np.pi)


class BruteForce:
    """The posterior of one length on an even grid in the log length and the log noise ratio."""

    def __init__(self, kernel, sites, x, y, prior=None, step=0.125, lengths=(-7, 13), ratios=(-22, 12)):
        self.axes = np.arange(*lengths, step), np.arange(*ratios, 2 * step)
        self.rows = [Given(kernel, sites, x, y, np.exp([t]), np.exp(self.axes[1])) for t in self.axes[0]]
        self.log_prior = np.array([row.log_prior for row in self.rows]) if prior is None else prior
        logs = np.array([row.log_likelihood for row in self.rows]) + self.log_prior
        mass = np.exp(np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf))
        self.mass, self.freedom = mass / mass.sum(), self.rows[0].freedom

    def axis_cdf(self, axis, value):
        return grid_cdf(self.axes[axis], self.mass.sum(axis=1 - axis), np.log(value))

    def variance_cdf(self, value):
        return np.sum(self.mass * stats.chi2.sf(np.array([row.s2 for row in self.rows]) / value, self.freedom))

    def mixture(self, terms):
        """The weights and the t distributions whose location and scale `terms(row)` gives."""
        location, scale = np.moveaxis(np.array([terms(row) for row in self.rows]), 1, 0)
        held = self.mass > 1e-13
        return self.mass[held], stats.t(self.freedom, location[held], scale[held])
