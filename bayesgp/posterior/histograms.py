"""From masses on many points to a marginal distribution."""

import math

import numpy as np

from ..numerics.arrays import TINY, Array, frozen, totals, xp
from ..numerics.interpolation import Axis, log_interpolate
from ..numerics.special import LogInverseChiSquared
from ..numerics.splines import monotone_spline
from .distributions import Mixture, Table

_NO_MASS = 1e-13


def extent(values: Array, mass: Array) -> tuple[Array, Array]:
    """The range of the values that have any mass."""
    values, present = frozen(values), mass > _NO_MASS
    return xp.where(present, values, np.inf).min(), xp.where(present, values, -np.inf).max()


def _axis_for(values: Array, mass: Array, size: int) -> tuple[Axis, Array]:
    """An axis that covers the mass, and the standard deviation."""
    values, mass = frozen((values, mass))
    mean = xp.sum(mass * values)
    deviation = xp.sqrt(xp.sum(mass * (values - mean) ** 2))
    centre = xp.sum(mass**2 * values) / xp.sum(mass**2)  # near the peak, however long the tails
    return Axis.between(*extent(values, mass), centre, 2.0, size), deviation


def _table(axis: Axis, cell_masses: Array, slopes: Array, deviation: Array) -> Table:
    cdf = xp.cumsum(xp.pad(cell_masses, (1, 0)))
    return Table(axis, monotone_spline(cdf / cdf[-1], slopes / cdf[-1]), deviation)


def sheared_marginal(log_density: Array, mass: Array, axis: Axis, shift: Array, stretch: Array) -> Table:
    """The distribution of `shift[row] + stretch * axis.points[column]`.

    `log_density` (rows, columns) is each row's density along `axis`, and `mass` the same as cell masses.
    """
    coarse, deviation = _axis_for(shift[:, None] + stretch * axis.points, mass, max(axis.size, 144))
    index = axis.index((coarse.points - shift[:, None]) / stretch)
    inside = (index > -1e-6) & (index < axis.size - 1 + 1e-6)
    density = xp.sum(inside * xp.exp(log_interpolate(log_density, xp.clip(index, 0, axis.size - 1))), axis=0)
    # Simpson's rule on cells a quarter as wide leaves only the interpolation's error.
    per_index = density * coarse.spacing(coarse.points)
    logs = xp.log(per_index + _NO_MASS * frozen(per_index.max()) + TINY)
    slopes = xp.exp(log_interpolate(logs[None], xp.arange(8 * coarse.size - 7)[None] / 8)[0])
    fine = Axis(coarse.centre, coarse.scale, coarse.start, coarse.step / 4, 4 * coarse.size - 3)
    return _table(fine, (slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]) / 6, slopes[::2], deviation)


def binned_marginal(values: Array, mass: Array) -> Table:
    """The distribution of scattered `values`, as a smoothed histogram."""
    axis, deviation = _axis_for(values, mass, 129)
    cells = totals(xp.clip(axis.index(values).astype(int), 0, axis.size - 2), mass, axis.size - 1)
    # A fourth-order filter: it takes out the points' noise, and leaves the shape of the peak.
    cells = xp.maximum(xp.convolve(cells, np.array([-1, 4, 10, 4, -1]) / 16, "same"), 0.0)
    return _table(axis, cells, (xp.pad(cells, (1, 0)) + xp.pad(cells, (0, 1))) / 2, deviation)


def variance_marginal(log_residual: Array, mass: Array, freedom: int, bins: int) -> Mixture:
    """The variance is S² over a chi-squared variable, so only the distribution of S² matters: bin it finely."""
    family, bins = LogInverseChiSquared(freedom), bins * math.ceil(math.sqrt(freedom / 200))
    lower, upper = extent(log_residual, mass)
    step = (upper - lower + 1e-3) / (bins - 3)
    position = 1 + xp.clip((log_residual - lower) / step, 0, bins - 3).ravel()
    cell = position.astype(int)
    upper_share = totals(cell, mass.ravel() * (position - cell), bins)
    weights = totals(cell, mass.ravel(), bins) - upper_share + xp.roll(upper_share, 1)
    # Sharing a mass between two bins adds step² / 6 to the variance, on average. This takes it out again.
    weights -= (xp.roll(weights, 1) - 2 * weights + xp.roll(weights, -1)) / 12
    location = lower + step * (xp.arange(bins) - 1) - math.log(freedom)
    return Mixture(weights, location, xp.full(bins, family.width), family, True)
