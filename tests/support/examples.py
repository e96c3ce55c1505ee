"""Data, brute forces and plain functions that several files of tests share."""

import functools
import subprocess
import sys

import numpy as np
import pytest
import reference

import bayesgp as bgp
from bayesgp.integrate.refinement import SPACING, refine
from bayesgp.runtime.arrays import xp

SITES, COVARIATE, Y = reference.sample_data(0)
NEW_SITES, NEW_COVARIATE = np.array([[0.5, 0.5], SITES[3] + 0.01, [1.4, -0.2]]), np.array([0.3, COVARIATE[3], -1.0])
PROBABILITIES = np.array([0.001, 0.025, 0.2, 0.5, 0.8, 0.975, 0.999])
MARGINALS = ("length", "noise_ratio", "variance", "coefficients")

MODEL = bgp.Model(SITES, COVARIATE)

GRID = np.stack(np.meshgrid(np.linspace(0, 1, 6), np.linspace(0, 1, 4)), axis=-1).reshape(-1, 2)
SKEWED, RAIN = np.exp(Y / 2), np.maximum(Y + 2, 0) ** 1.5  # the second has two zeros, too few to censor
ERRORS = np.linspace(0, 0.6, len(Y))


@functools.cache
def brute_force(kernel, trend):
    # The textbook formulas lose their precision at long lengths, sooner for a smooth kernel.
    x, lengths = reference.regressors(SITES, COVARIATE, trend), (-7, 13 if kernel == "exponential" else 5.5)
    return reference.BruteForce(kernel, SITES, x, Y, lengths=lengths)


def printed(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8", timeout=300)
    assert run.stdout, run.stderr
    return run.stdout.split()


def valley(a):
    """The derivatives of Rosenbrock's function, whose minimum is at (a, a²)."""

    def derivatives(x):
        u, gap = x[0], x[1] - x[0] ** 2
        gradient = xp.stack([-400 * u * gap - 2 * (a - u), 200 * gap])
        hessian = xp.stack([800 * u**2 - 400 * gap + 2, -400 * u, -400 * u, 200 + 0 * u]).reshape(2, 2)
        return 100 * gap**2 + (a - u) ** 2, gradient, hessian

    return derivatives


def bisect_bump(centre, capacity, budget):
    def evaluate(points, _):
        return xp.exp(-((points / SPACING - centre) ** 2))

    def assess(state, order):
        rises = xp.diff(state.values[order], append=0.0)
        return xp.abs(rises) * xp.diff(state.points[order], append=0) / SPACING

    return refine(evaluate, assess, np.zeros(()), np.array(9), capacity, budget, 2)


def field(sites, seed, length=0.2, noise=0.3, kernel="exponential"):
    rng = np.random.default_rng(seed)
    matrix = reference.correlation(kernel, sites, sites, np.atleast_1d(length))[0]
    return np.linalg.cholesky(matrix + (noise**2 + 1e-10) * np.eye(len(sites))) @ rng.normal(size=len(sites))


def parameter_gap(posterior, exact):
    names = [name for name in (*bgp.Params._fields[:4], "power", "share") if getattr(exact, name) is not None]
    levels = np.array([0.025, 0.2, 0.5, 0.8, 0.975])
    cdfs = [getattr(posterior, name).cdf(getattr(exact, name).quantile(levels)) for name in names]
    return max(np.abs(np.reshape(cdf, (len(levels), -1)) - levels[:, None]).max(initial=0) for cdf in cdfs)


def stated_gap(posterior, exact):
    """The most by which two fits say that their cdfs differ."""
    return float(posterior.approximation_error + posterior.info.error + exact.info.error)


def slow_if(is_slow, cases):
    """The cases of one parameter, with the mark `slow` on some."""
    return [pytest.param(case, marks=[pytest.mark.slow] if is_slow(case) else []) for case in cases]
