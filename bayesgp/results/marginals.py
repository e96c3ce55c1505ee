"""The laws of one kernel's parameters, from its posterior mass on a grid or on a cloud of points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..covariance.table import Parameter, Support
from ..gp.families import LogInverseChiSquared
from ..gp.gaussian import Gaussian
from ..gp.problem import Problem
from ..integrate.interpolation import Axis, log_interpolate, monotone_spline
from ..integrate.rules import Cloud
from ..integrate.surface import Surface, below_peak, between_rows, within_rows
from ..integrate.warp import Warp
from ..runtime.arrays import TINY, Array, frozen, pick, row_dots, stack_trees, totals, xp
from ..runtime.tracing import map_rows
from .laws import Law, Mixture, Table

HALF_TURN = 180.0  # degrees
_NO_MASS = 1e-13  # in a cell; a million such cells would not show at any tol
_AT_THE_END = 1e-6  # in cells; a point this far beyond an axis is on it, but for rounding
_HISTOGRAM_KNOTS = 129  # for scattered points, whose own error is larger than these bins'


class Marginals(NamedTuple):
    """The law of each parameter by its name, on the scale of its support, and the mass at each power.

    A circular parameter has none here, since its law is laid out around a mode that all the kernels share.
    """

    laws: dict[str, Law]
    power_mass: Float[Array, " powers"]


class OnGrid(NamedTuple):
    marginals: Marginals
    error: Array  # from lumping the mass at the grid's points
    log_variance: Float[Array, "*rows"]  # its mean along each row


def on_a_cloud(problem: Problem, cloud: Cloud, log_residual: Float[Array, "powers count"], bins: int) -> Marginals:
    """Return the marginals of weighted points, as smoothed histograms."""
    u = problem.prior.warp.forward(cloud.nodes)

    def law_of(row: Parameter) -> Table:
        values = row.unconstrained(u)
        axis, deviation = _axis_for(values, cloud.mass, _HISTOGRAM_KNOTS)
        return _histogram(axis, values, cloud.mass, deviation)

    return _marginals(law_of, problem, log_residual, cloud.mass, bins)


def on_a_surface(problem: Problem, surface: Surface, log_density: Array, log_residual: Array, bins: int) -> OnGrid:
    """Return the marginals of a filled grid, on which each parameter is one coordinate or its negative."""
    (grid, mass), variance, warp = surface, problem.likelihood.variance, problem.prior.warp

    def law_of(row: Parameter) -> Table:
        (k,), sign = row.positions, int(row.read(np.ones(1)))
        is_outer = k < problem.space.correlation.size
        table = _outer_marginal(surface, k, sign) if is_outer else _inner_marginal(surface, below_peak(log_density))
        return _warped(table, warp.along(k, sign)) if isinstance(warp, Warp) else table

    marginals = _marginals(law_of, problem, log_residual, mass, bins)
    inner = problem.space.inner(warp.forward(grid.nodes)) if isinstance(warp, Warp) else grid.inner
    likeliest = pick(log_residual, marginals.power_mass.argmax())
    log_variance = variance.log_estimate(likeliest, problem.space.noise.scales(inner).log_variance)

    error: Array = np.zeros(())
    if grid.inner_axis is not None:
        error = between_rows(mass, grid.inner[..., 0], 0.0)
    if "variance" not in problem.space.table:
        error = error + sum(way(mass, log_variance, variance.spread) for way in (between_rows, within_rows))
    return OnGrid(marginals, error, frozen(row_dots(mass, log_variance) / mass.sum(axis=-1)))


def _marginals(
    law_of: Callable[[Parameter], Table], problem: Problem, log_residual: Array, mass: Array, bins: int
) -> Marginals:
    """Gather the law of each row of the table, and that of a variance which has been integrated out."""
    space, powers = problem.space, len(log_residual)
    laws: dict[str, Law] = {
        name: stack_trees(list(map(law_of, rows))) if space.shape_of(rows) else law_of(rows[0])
        for name, rows in space.table.items()
        if rows[0].support is not Support.HALF_TURN
    }
    if "variance" not in laws:
        laws["variance"], power_mass = _variance_marginal(problem.likelihood, log_residual, mass, bins)
    elif powers == 1:
        power_mass = np.ones(1)
    else:
        power_mass = xp.exp(problem.likelihood.log_shares(log_residual)).reshape(powers, -1) @ mass.ravel()
    return Marginals(laws, power_mass)


def _outer_marginal(surface: Surface, k: int, sign: int) -> Table:
    """Return the law of coordinate k times `sign`. The rotation's diagonal holds the axis that moves it the most."""
    grid = surface.grid
    axis, stretch = grid.axes[k], grid.rotation[k, k]
    mass = xp.moveaxis(surface.mass.sum(axis=-1), k, -1).reshape(-1, axis.size)
    first = xp.moveaxis(grid.outer[..., k], k, -1).reshape(-1, axis.size)[:, 0]
    log_density = xp.log(mass / axis.spacing(axis.points) + TINY)
    return _sheared_marginal(log_density, mass, axis, sign * (first - stretch * axis.points[0]), sign * stretch)


def _inner_marginal(surface: Surface, log_density: Array) -> Table:
    grid, axis = surface.grid, surface.grid.axes[-1]
    row_volumes = grid.volumes[..., :1] / axis.spacing(axis.points[0])
    return _sheared_marginal(log_density + xp.log(row_volumes), surface.mass, axis, grid.offset[..., 0], 1.0)


def _sheared_marginal(
    log_density: Float[Array, "*rows columns"],
    mass: Float[Array, "*rows columns"],
    axis: Axis,
    shift: Float[Array, "*rows"],
    stretch: Array | float,
) -> Table:
    """Return the law of `shift[row] + stretch * axis.points[column]`.

    `log_density` is each row's density along `axis`, and `mass` the same as cell masses.
    """
    # The rows are summed at as many knots in either try of a plane, so that a traced fit knows the table's shape.
    knots = max(axis.size, 160)
    coarse, deviation = _axis_for(shift[..., None] + stretch * axis.points, mass, knots)

    def density(slab: tuple[Float[Array, "rows columns"], Float[Array, " rows"]]) -> Float[Array, " knots"]:
        log_density, shift = slab
        index = axis.index((coarse.points - shift[:, None]) / stretch)
        inside = (index > -_AT_THE_END) & (index < axis.size - 1 + _AT_THE_END)
        return xp.sum(inside * xp.exp(log_interpolate(log_density, xp.clip(index, 0, axis.size - 1))), axis=0)

    # A plane of rows is summed a line at a time, which stays in the cache.
    slabs = log_density.reshape(-1, *log_density.shape[-2:]), shift.reshape(-1, shift.shape[-1])
    per_index = map_rows(density, slabs).sum(axis=0) * coarse.spacing(coarse.points)

    refinement = 4  # Simpson's rule on cells this much narrower leaves only the interpolation's error
    cells = refinement * (coarse.size - 1)
    fine = Axis(coarse.centre, coarse.scale, coarse.start, coarse.step / refinement, cells + 1)
    logs = xp.log(per_index + _NO_MASS * frozen(per_index.max()) + TINY)
    half_steps = np.arange(2 * cells + 1) / (2 * refinement)
    return simpson_table(fine, xp.exp(log_interpolate(logs[None], half_steps[None])[0]), deviation)


def _warped(table: Table, warp: Warp) -> Table:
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


def _variance_marginal(
    likelihood: Gaussian, log_residual: Float[Array, " powers *cells"], mass: Float[Array, "*cells"], bins: int
) -> tuple[Mixture, Array]:
    """Return the law of the log variance, and the mass at each power.

    The variance is S² over a chi-squared variable, so only the distribution of S² matters: bin it finely.
    """
    powers, freedom = len(log_residual), likelihood.variance.freedom
    bins *= math.ceil(math.sqrt(freedom / 200))  # those given suit this many degrees of freedom
    # Many cells are binned in equal slabs, as many as divide them, to bound the memory.
    count = math.gcd(mass.size, 2**10) if log_residual.size > 2**22 else 1
    slabs = log_residual.reshape(powers, count, -1).swapaxes(0, 1), mass.reshape(count, -1)

    def by_power(log_residual: Array, mass: Array) -> Array:
        if powers == 1:
            return mass[None]
        return mass * xp.exp(likelihood.log_shares(log_residual))

    extents = map_rows(lambda slab: _extent(slab[0], by_power(*slab)), slabs)
    lower, upper = extents[:, 0].min(), extents[:, 1].max()
    step = (upper - lower + 1e-3) / (bins - 3)  # never zero, and with a spare bin at each end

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


def circular_marginal(angles: Float[Array, " count"], mass: Float[Array, " count"]) -> tuple[Table, Array]:
    """Return the law of weighted angles in degrees over the half turn that centres on their mode, and its start."""
    phases = 2 * np.pi / HALF_TURN * angles
    resultant = xp.hypot(mass @ xp.cos(phases), mass @ xp.sin(phases))
    deviation = HALF_TURN / (2 * np.pi) * xp.sqrt(TINY - 2 * xp.log(xp.minimum(resultant, 1.0)))
    deviation = xp.minimum(deviation, 40.0)  # that of an even distribution is infinite
    mode = _circular_mode(angles, mass, 0.3 * deviation)  # this much smoothing leaves no peak that is only noise
    lower, upper = mode - HALF_TURN / 2, mode + HALF_TURN / 2
    axis = Axis.between(lower, upper, mode, 2 * deviation, _HISTOGRAM_KNOTS)
    return _histogram(axis, wrapped(angles, lower), mass, deviation), lower


def _circular_mode(angles: Array, mass: Array, width: Array, bins: int = 720) -> Array:
    """Return the peak of a smoothed histogram."""
    lowest = -45.0  # the mode jumps by a period here, well away from the usual angles of 0 and 90
    step = HALF_TURN / bins
    counts = totals(xp.round((angles - lowest) / step).astype(int) % bins, mass, bins)
    # Not `convolve`: under `vmap`, a window of NaN would spoil the rest of the batch.
    gaps = wrapped(step * (np.arange(bins)[:, None] - np.arange(bins)), -HALF_TURN / 2)
    return lowest + step * xp.argmax(xp.exp(-((gaps / width) ** 2) / 2) @ counts)


def wrapped(angles: Array, lower: Array | float) -> Array:
    """Move the angles into the half turn that starts at `lower`."""
    return lower + (angles - lower) % HALF_TURN


def _histogram(axis: Axis, values: Float[Array, " count"], mass: Float[Array, " count"], deviation: Array) -> Table:
    smoothing = np.array([-1, 4, 10, 4, -1]) / 16  # of fourth order: it takes out noise, and leaves the peak's shape
    cells = totals(xp.clip(axis.index(values).astype(int), 0, axis.size - 2), mass, axis.size - 1)
    cells = xp.maximum(xp.convolve(xp.pad(cells, 2, "symmetric"), smoothing, "valid"), 0.0)
    return _table(axis, cells, (xp.pad(cells, (1, 0)) + xp.pad(cells, (0, 1))) / 2, deviation)


def simpson_table(axis: Axis, slopes: Float[Array, " half_steps"], deviation: Array) -> Table:
    """Integrate a density that is given per unit of the axis's index, at each knot and halfway between."""
    return _table(axis, (slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]) / 6, slopes[::2], deviation)


def _table(axis: Axis, cell_masses: Array, slopes: Array, deviation: Array) -> Table:
    cdf = xp.cumsum(xp.pad(cell_masses, (1, 0)))
    return Table(axis, monotone_spline(cdf / cdf[-1], slopes / cdf[-1]), deviation)


def _axis_for(values: Array, mass: Array, size: int) -> tuple[Axis, Array]:
    """Return an axis that covers the mass, and the standard deviation."""
    values, mass = frozen((values, mass))
    mean = xp.vdot(mass, values)
    deviation = xp.sqrt(xp.vdot(mass, (values - mean) ** 2))
    centre = xp.vdot(mass**2, values) / xp.vdot(mass, mass)  # near the peak, however long the tails
    lower, upper = _extent(values, mass)
    peak_scale = 2.0  # in logs; beyond this distance from the peak, the knots thin out
    return Axis.between(lower, upper, centre, peak_scale, size), deviation


def _extent(values: Array, mass: Array) -> Float[Array, " 2"]:
    """Return the least and the greatest of the values that have any mass."""
    values, present = frozen(values), mass > _NO_MASS
    return xp.stack([xp.where(present, values, np.inf).min(), xp.where(present, values, -np.inf).max()])
