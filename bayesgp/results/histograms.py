"""This module turns masses on many points into the law of one quantity."""

import math

import numpy as np
from jaxtyping import Float

from ..gp.families import LogInverseChiSquared
from ..gp.gaussian import Gaussian
from ..integrate.interpolation import Axis, log_interpolate, monotone_spline
from ..integrate.warp import Warp
from ..runtime.arrays import TINY, Array, frozen, totals, xp
from ..runtime.loops import map_rows
from .laws import Mixture, Table

_NO_MASS = 1e-13  # in a cell; a million such cells would not show at any tol
_PEAK_SCALE = 2.0  # in logs; beyond this distance from its peak, a table's knots thin out
_LEAST_KNOTS = 144  # at which the rows of a grid are summed
_REFINEMENT = 4  # Simpson's rule on cells this much narrower leaves only the interpolation's error
_AT_THE_END = 1e-6  # in cells; a point this far beyond an axis is on it, but for rounding
_HISTOGRAM_KNOTS = 129  # for scattered points, whose own error is larger than these bins'
_SMOOTHING = np.array([-1, 4, 10, 4, -1]) / 16  # of fourth order: it takes out noise, and leaves the peak's shape
_BINNED_FREEDOM = 200  # the variance's bins suit this many degrees of freedom, and grow as the root of more
_LEAST_RANGE = 1e-3  # of log S², so that its bins have a width
_MOST_CELLS = 2**22  # times powers, that are binned at once


def _extent(values: Array, mass: Array) -> Float[Array, " 2"]:
    """Return the least and the greatest of the values that have any mass."""
    values, present = frozen(values), mass > _NO_MASS
    return xp.stack([xp.where(present, values, np.inf).min(), xp.where(present, values, -np.inf).max()])


def _axis_for(values: Array, mass: Array, size: int) -> tuple[Axis, Array]:
    """Return an axis that covers the mass, and the standard deviation."""
    values, mass = frozen((values, mass))
    mean = xp.sum(mass * values)
    deviation = xp.sqrt(xp.sum(mass * (values - mean) ** 2))
    centre = xp.sum(mass**2 * values) / xp.sum(mass**2)  # near the peak, however long the tails
    lower, upper = _extent(values, mass)
    return Axis.between(lower, upper, centre, _PEAK_SCALE, size), deviation


def _table(axis: Axis, cell_masses: Array, slopes: Array, deviation: Array) -> Table:
    cdf = xp.cumsum(xp.pad(cell_masses, (1, 0)))
    return Table(axis, monotone_spline(cdf / cdf[-1], slopes / cdf[-1]), deviation)


def simpson_table(axis: Axis, slopes: Float[Array, " half_steps"], deviation: Array) -> Table:
    """Integrate a density that is given per unit of the axis's index, at each knot and halfway between."""
    return _table(axis, (slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]) / 6, slopes[::2], deviation)


def sheared_marginal(
    log_density: Float[Array, "*rows columns"],
    mass: Float[Array, "*rows columns"],
    axis: Axis,
    shift: Float[Array, "*rows"],
    stretch: Array | float,
) -> Table:
    """Return the law of `shift[row] + stretch * axis.points[column]`.

    `log_density` is each row's density along `axis`, and `mass` the same as cell masses.
    """
    coarse, deviation = _axis_for(shift[..., None] + stretch * axis.points, mass, max(axis.size, _LEAST_KNOTS))

    def density(slab: tuple[Float[Array, "rows columns"], Float[Array, " rows"]]) -> Float[Array, " knots"]:
        log_density, shift = slab
        index = axis.index((coarse.points - shift[:, None]) / stretch)
        inside = (index > -_AT_THE_END) & (index < axis.size - 1 + _AT_THE_END)
        return xp.sum(inside * xp.exp(log_interpolate(log_density, xp.clip(index, 0, axis.size - 1))), axis=0)

    # A plane of rows is summed a line at a time, which stays in the cache.
    slabs = log_density.reshape(-1, *log_density.shape[-2:]), shift.reshape(-1, shift.shape[-1])
    per_index = map_rows(density, slabs).sum(axis=0) * coarse.spacing(coarse.points)

    cells = _REFINEMENT * (coarse.size - 1)
    fine = Axis(coarse.centre, coarse.scale, coarse.start, coarse.step / _REFINEMENT, cells + 1)
    logs = xp.log(per_index + _NO_MASS * frozen(per_index.max()) + TINY)
    half_steps = np.arange(2 * cells + 1) / (2 * _REFINEMENT)
    return simpson_table(fine, xp.exp(log_interpolate(logs[None], half_steps[None])[0]), deviation)


def warped_table(table: Table, warp: Warp) -> Table:
    """Return the law of a quantity's image under a warp of one coordinate."""
    old = table.axis
    lower, upper, centre = warp.forward(xp.stack([old.value(0), old.value(old.size - 1), old.centre])[:, None])[:, 0]
    slope = xp.exp(warp.log_slopes(old.centre[None])[0])
    axis = Axis.between(lower, upper, centre, slope * old.scale, old.size)
    v = warp.inverse(axis.points[:, None])
    cdf, pdf = table.cdf_and_pdf(xp.clip(v[:, 0], old.value(_AT_THE_END), old.value(old.size - 1 - _AT_THE_END)))
    slopes = pdf * xp.exp(-warp.log_slopes(v)[:, 0]) * axis.spacing(axis.points)
    # At a bound both factors vanish, so the end cells are taken to be parabolas.
    rises = xp.diff(cdf)
    slopes = xp.hstack([2 * rises[0] - slopes[1], slopes[1:-1], 2 * rises[-1] - slopes[-2]])
    return _table(axis, rises, slopes, slope * table.width)


def binned_marginal(values: Float[Array, " count"], mass: Float[Array, " count"]) -> Table:
    """Return the law of scattered `values`, as a smoothed histogram."""
    axis, deviation = _axis_for(values, mass, _HISTOGRAM_KNOTS)
    return histogram_table(axis, values, mass, deviation)


def histogram_table(
    axis: Axis, values: Float[Array, " count"], mass: Float[Array, " count"], deviation: Array
) -> Table:
    cells = totals(xp.clip(axis.index(values).astype(int), 0, axis.size - 2), mass, axis.size - 1)
    cells = xp.maximum(xp.convolve(xp.pad(cells, 2, "symmetric"), _SMOOTHING, "valid"), 0.0)
    return _table(axis, cells, (xp.pad(cells, (1, 0)) + xp.pad(cells, (0, 1))) / 2, deviation)


def variance_marginal(
    likelihood: Gaussian, log_residual: Float[Array, " powers *cells"], mass: Float[Array, "*cells"], bins: int
) -> tuple[Mixture, Array]:
    """Return the law of the log variance, and the mass at each power.

    The variance is S² over a chi-squared variable, so only the distribution of S² matters: bin it finely.
    """
    powers, freedom = len(log_residual), likelihood.variance.freedom
    bins *= math.ceil(math.sqrt(freedom / _BINNED_FREEDOM))
    # Many cells are binned in equal slabs, as many as divide them, to bound the memory.
    count = math.gcd(mass.size, 2**10) if log_residual.size > _MOST_CELLS else 1
    slabs = log_residual.reshape(powers, count, -1).swapaxes(0, 1), mass.reshape(count, -1)

    def by_power(log_residual: Array, mass: Array) -> Array:
        if powers == 1:
            return mass[None]
        return mass * xp.exp(likelihood.log_shares(log_residual))

    extents = map_rows(lambda slab: _extent(slab[0], by_power(*slab)), slabs)
    lower, upper = extents[:, 0].min(), extents[:, 1].max()
    step = (upper - lower + _LEAST_RANGE) / (bins - 3)  # with a spare bin at each end

    def deposit(slab: tuple[Array, Array]) -> tuple[Array, Array]:
        """Share each mass between the two nearest bins."""
        masses = by_power(*slab)
        position = 1 + xp.clip((slab[0] - lower) / step, 0, bins - 3).ravel()
        cell = position.astype(int)
        upper_share = totals(cell, masses.ravel() * (position - cell), bins)
        return totals(cell, masses.ravel(), bins) - upper_share + xp.roll(upper_share, 1), masses.sum(axis=1)

    weights, power_mass = (part.sum(axis=0) for part in map_rows(deposit, slabs))
    # Sharing adds step² / 6 to the variance, on average. This takes it out again.
    weights = weights - (xp.roll(weights, 1) - 2 * weights + xp.roll(weights, -1)) / 12
    family = LogInverseChiSquared(freedom)
    location = lower + step * (np.arange(bins) - 1) - math.log(freedom)
    return Mixture(weights, location, np.full(1, family.width), family), power_mass
