"""This module finds the laws of one kernel's parameters, from its posterior on a grid or on a cloud."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..gp.problem import Problem
from ..integrate.interpolation import Axis
from ..integrate.rules import Cloud
from ..integrate.surface import Grid, Surface, below_peak, between_rows, within_rows
from ..integrate.warp import Unwarped, Warp
from ..runtime.arrays import TINY, Array, frozen, pick, row_dots, stack_trees, xp
from .histograms import binned_marginal, sheared_marginal, variance_marginal, warped_table
from .laws import Mixture, Table


class Marginals(NamedTuple):
    """These are the laws of the parameters' logarithms."""

    lengths: Table  # (lengths,)
    inner: Table | None  # None if there is no inner coordinate
    variance: Mixture | None  # None if it is the inner coordinate
    power_mass: Float[Array, " powers"]
    shares: Table | None = None  # of their logits
    nugget: Table | None = None


class OnGrid(NamedTuple):
    marginals: Marginals
    error: Array  # from lumping the mass at the grid's points
    log_variance: Float[Array, "*rows"]  # its mean along each row


def _variance(problem: Problem, log_residual: Array, mass: Array, bins: int) -> tuple[Mixture | None, Array]:
    """Return its law unless it is a coordinate, and the mass at each power."""
    if problem.space.noise.parameter != "variance":
        return variance_marginal(problem.likelihood, log_residual, mass, bins)
    if len(log_residual) == 1:
        return None, np.ones(1)
    return None, xp.exp(problem.likelihood.log_shares(log_residual)).reshape(len(log_residual), -1) @ mass.ravel()


def on_a_cloud(problem: Problem, cloud: Cloud, log_residual: Float[Array, "powers count"], bins: int) -> Marginals:
    space, correlation = problem.space, problem.space.correlation
    u, mass = problem.prior.warp.forward(cloud.nodes), cloud.mass

    def laws(columns: Iterable[Array]) -> Table:
        return stack_trees([binned_marginal(column, mass) for column in columns])

    return Marginals(
        laws(correlation.report(u).T),
        binned_marginal(space.inner(u)[:, 0], mass) if space.noise.free else None,
        *_variance(problem, log_residual, mass, bins),
        shares=laws(correlation.share_logits(u)) if correlation.shares else None,
        nugget=binned_marginal(space.outer(u)[:, -1], mass) if correlation.nuggets else None,
    )


def on_a_surface(problem: Problem, surface: Surface, log_density: Array, log_residual: Array, bins: int) -> OnGrid:
    (grid, mass), variance = surface, problem.likelihood.variance
    correlation, warp = problem.space.correlation, problem.prior.warp
    lengths = stack_trees([_outer_marginal(surface, warp, k) for k in range(correlation.lengths)])
    marginals = Marginals(lengths, None, *_variance(problem, log_residual, mass, bins))
    # A grid has room for one coordinate besides a length, so any sum has two parts.
    if correlation.shares:
        marginals = marginals._replace(
            shares=stack_trees([_outer_marginal(surface, warp, 1, sign) for sign in (1, -1)])
        )
    if correlation.nuggets:
        marginals = marginals._replace(nugget=_outer_marginal(surface, warp, 1))
    likeliest = pick(log_residual, marginals.power_mass.argmax())
    log_variance = variance.log_estimate(likeliest, problem.space.noise.scales(_inner_in_u(grid, warp)).log_variance)

    error: Array = np.zeros(())
    if grid.inner_axis is not None:
        inner = _inner_marginal(surface, grid.inner_axis, below_peak(log_density))
        marginals = marginals._replace(inner=_in_u(inner, warp, correlation.size))
        error = between_rows(mass, grid.inner[..., 0], 0.0)
    if marginals.variance is not None:
        error = error + sum(
            way(mass, log_variance, variance.spread) for way in (between_rows, within_rows)
        )
    return OnGrid(marginals, error, frozen(row_dots(mass, log_variance) / mass.sum(axis=-1)))


def _outer_marginal(surface: Surface, warp: Unwarped, k: int, sign: int = 1) -> Table:
    """Return the law of coordinate k times `sign`. The rotation's diagonal holds the axis that moves it the most."""
    grid = surface.grid
    axis, stretch = grid.axes[k], grid.rotation[k, k]
    mass = xp.moveaxis(surface.mass.sum(axis=-1), k, -1).reshape(-1, axis.size)
    first = xp.moveaxis(grid.outer[..., k], k, -1).reshape(-1, axis.size)[:, 0]
    log_density = xp.log(mass / axis.spacing(axis.points) + TINY)
    table = sheared_marginal(log_density, mass, axis, sign * (first - stretch * axis.points[0]), sign * stretch)
    return _in_u(table, warp, k, sign)


def _inner_in_u(grid: Grid, warp: Unwarped) -> Array:
    return warp.forward(grid.nodes)[..., len(grid.origin) :] if isinstance(warp, Warp) else grid.inner


def _in_u(table: Table, warp: Unwarped, k: int, sign: int = 1) -> Table:
    return warped_table(table, warp.along(k, sign)) if isinstance(warp, Warp) else table


def _inner_marginal(surface: Surface, axis: Axis, log_density: Array) -> Table:
    grid = surface.grid
    row_volumes = grid.volumes[..., :1] / axis.spacing(axis.points[0])
    return sheared_marginal(log_density + xp.log(row_volumes), surface.mass, axis, grid.offset[..., 0], 1.0)
