"""The engine finds the mode and a box, interpolates in it, and fills a fine grid or a cloud from the polynomial."""

import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ...numerics import importance, leja
from ...quadrature.chart import Chart
from ...quadrature.cloud import Cloud
from ...runtime.arrays import Array, Scalar, has_tracer, take_tree, xp
from ...runtime.loops import repeat
from ..axes import ModeAxes
from ..modes import find_modes
from ..nodes import Nodes
from ..results import CLOUD_SIZES, MOST_GRID_COORDINATES, Errors, Filled, Fitted, Scattered, Sizes
from ..target import Domain, Target
from .growth import Grown, grow

# Shares of tol. In a cloud the first and the last two are independent errors, which add as squares.
_INTERPOLATION, _FACES, _THINNING, _POINTS = 0.4, 0.15, 0.25, 0.35
_TRAINING_ROUNDS, _MOST_POINTS = 4, 2**17
# The mass bends away from the axes, and a second box costs more than a roomy one.
_OUTER_ROOM, _INNER_ROOM = 1.25, 1.45

_USUAL_TOL = 1e-3  # the grid grows below this
_LEAST_ROWS, _ROWS_PER_ROOT, _PLANE_ROWS = 384, 5.0, 97


def sizes_for(domain: Domain, tol: Scalar) -> Sizes:
    """The columns follow the ridge, so they are few however narrow that is. Rows must still overlap along it."""
    if domain.outer > MOST_GRID_COORDINATES:
        return CLOUD_SIZES
    growth = 2 if has_tracer(tol) or tol < _USUAL_TOL else 1
    rows = max(_LEAST_ROWS, round(_ROWS_PER_ROOT * math.sqrt(domain.sharpness))) if domain.outer == 1 else _PLANE_ROWS
    return Sizes(
        growth * rows, growth * 96, kept_rows=512, nodes=4096 * domain.outer, bins=1024, thinning_share=_THINNING
    )


class _Found(NamedTuple):
    grown: Grown
    axes: ModeAxes
    peak: Array  # the log density that the polynomial is relative to
    evaluations: Array


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    """A costly target spreads each node over the mesh itself."""
    domain = target.domain
    each_face = _FACES * tol / (2 * domain.size)
    with Nodes(target) as nodes:
        modes = find_modes(nodes)
        axes, peak = ModeAxes.of(modes, domain.outer, straight=True), modes.log_density.max()
        box, probes = axes.box(modes, axes.heights(nodes), domain.size, -xp.log(each_face), is_costly=True)
        mode, units = modes.modes[0], np.eye(domain.size)
        room = np.repeat([_OUTER_ROOM, _INNER_ROOM], [domain.outer, domain.free])
        chart = Chart(
            mode, (axes.to_grid(units) - mode).T, axes.from_grid(mode + units).T, room * box.lower, room * box.upper
        )
        grown = grow(nodes, chart, peak, _INTERPOLATION * tol, each_face)
    return _Found(grown, axes, peak, modes.evaluations + probes + grown.evaluations)


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Filled | Scattered:
    return (_scatter if target.domain.outer > MOST_GRID_COORDINATES else _fill_grid)(target, tol, sizes, found)


def _scatter(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Scattered:
    """The points are drawn along the chart's axes."""
    chart, polynomial = found.grown.chart, found.grown.polynomial
    wanted = polynomial._replace(surpluses=polynomial.surpluses[:, : 1 + target.channels])

    def evaluate(x: Float[Array, "count size"]) -> importance.Evaluated:
        values = wanted.at(chart.cube_of(x))
        log_density = values[:, 0] + target.log_fold(chart.mode + x @ chart.axes.T)
        is_inside = ((x > chart.lower) & (x < chart.upper)).all(axis=1)
        return importance.Evaluated(xp.where(is_inside, log_density, -np.inf), values[:, 1:], 0)

    widths = found.axes.widths
    start = importance.Trained.start(0 * widths[None], xp.diag(widths)[None], target.channels, _TRAINING_ROUNDS)
    trained = repeat(_TRAINING_ROUNDS, lambda _, trained: trained.one_more_round(evaluate), start)
    sample = importance.integrate(evaluate, trained, _POINTS * tol, _MOST_POINTS)
    padded = Cloud(chart.mode + sample.points @ chart.axes.T, sample.weights)
    cloud, channels = take_tree((padded, sample.values), importance.filled_rows(sample.rounds))
    rule, thinning = cloud.thin(_THINNING * tol, sizes.nodes)
    budget = xp.sqrt(found.grown.error**2 + sample.error**2 + thinning**2)
    return Scattered(
        padded=padded,
        cloud=cloud,
        channels=channels.T,
        offset=np.zeros(len(channels)),
        log_integral=found.peak + sample.log_integral,
        rule=rule,
        errors=Errors(budget, _rounding(found.grown), found.grown.survey.beyond.sum()),
        evaluations=found.evaluations,
        fitted=Fitted(chart, polynomial),
    )


def _fill_grid(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Filled:
    chart, polynomial = found.grown.chart, found.grown.polynomial
    with Nodes(target) as nodes:
        grid, _ = found.axes.fine_grid(nodes, chart.lower, chart.upper, sizes)
    cube, cells = chart.cube_axes(grid), grid.volumes.shape
    log_density, *channels = (polynomial.on_grid(cube, k).reshape(cells) for k in range(1 + target.channels))
    return Filled(
        grid=grid,
        log_density=found.peak + log_density,
        channels=xp.stack(channels),
        offset=np.zeros(cells[:-1]),
        errors=Errors(found.grown.error, _rounding(found.grown), found.grown.survey.beyond.sum()),
        evaluations=found.evaluations,
        fitted=Fitted(chart, polynomial),
    )


def _rounding(grown: Grown) -> Array:
    """Return its mean over the nodes, weighted by their densities."""
    polynomial = grown.polynomial
    log_density = polynomial.at(leja.node(polynomial.degrees))[:, 0]
    weights = xp.exp(log_density - log_density.max()) * (np.arange(len(log_density)) < polynomial.terms)
    return weights @ grown.rounding / weights.sum()
