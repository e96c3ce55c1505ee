"""A grid lumps its mass at points, so the cdf of any quantity rises in steps. This module estimates that error."""

import math

import numpy as np

from ..runtime.arrays import TINY, Array, frozen, xp


def _error(mass: Array, step: Array, spread: Array | float) -> Array:
    """Take the first term of Poisson's sum, for `mass` at points `step` apart that each has the variance `spread`."""
    return mass / math.pi * xp.exp(-2 * math.pi**2 * spread / (step**2 + TINY))


def _every_other(mass: Array, values: Array) -> tuple[Array, Array]:
    """Keep enough for an estimate. Masses are scaled as for one line of the whole grid, and steps must be halved."""
    halved = (slice(None, None, 2),) * mass.ndim
    return frozen((mass[halved] * 2 ** (sum(size > 1 for size in mass.shape) - 1), values[halved]))


def within_rows(mass: Array, values: Array, spread: float) -> Array:
    """Return the error in the cdf of `values` from the steps between columns."""
    if mass.shape[-1] == 1:
        return np.zeros(())
    mass, values = _every_other(mass, values)
    errors = _error(mass[..., 1:], xp.diff(values) / 2, spread)
    return errors.reshape(-1, errors.shape[-1]).sum(axis=0).max()


def between_rows(mass: Array, values: Array, spread: float) -> Array:
    """Return the error from the steps between rows: along a ridge, one row's values may not reach the next row's."""
    mass, values = _every_other(mass, values)
    row_mass = mass.sum(axis=-1) + TINY
    mean = xp.sum(mass * values, axis=-1) / row_mass
    row_spread = xp.sum(mass * (values - mean[..., None]) ** 2, axis=-1) / row_mass / 2 + spread  # halved, for skew

    def along(k: int) -> Array:
        cells, masses, spreads = (xp.moveaxis(part, k, 0)[1:] for part in (mass, row_mass, row_spread))
        step = xp.sum(cells * xp.diff(xp.moveaxis(values, k, 0), axis=0), axis=-1) / masses / 2
        return _error(masses, step, spreads).reshape(len(masses), -1).sum(axis=1).max()

    return xp.stack([along(k) for k in range(row_mass.ndim)]).sum()
