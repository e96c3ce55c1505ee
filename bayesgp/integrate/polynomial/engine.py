"""The engine finds the mode and a box, interpolates in it, and fills a fine grid from the polynomial."""

import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from ...runtime.arrays import Array, Scalar, has_tracer, xp
from .. import leja
from ..axes import ModeAxes
from ..chart import Chart
from ..modes import find_modes
from ..nodes import Nodes
from ..results import Errors, Filled, Fitted, Sizes, mean_rounding
from ..surface import Grid
from ..target import Domain, Target
from .growth import Grown, grow

_INTERPOLATION, _EACH_FACE, _THINNING = 0.4, 0.03, 0.25  # shares of tol
# The mass bends away from the axes, and a second box costs more than a roomy one.
_OUTER_ROOM, _INNER_ROOM = 1.25, 1.45

_USUAL_TOL = 1e-3  # the grid grows below this
_LINE = Sizes(rows=384, columns=96, kept_rows=512, nodes=4096, bins=1024, thinning_share=_THINNING)
_PLANE = _LINE._replace(rows=97, nodes=8192)  # for two outer coordinates
_ROWS_PER_ROOT = 5.0  # of the domain's sharpness, at least, along a line


def sizes_for(domain: Domain, tol: Scalar) -> Sizes:
    """The columns follow the ridge, so they are few however narrow that is. Rows must still overlap along it."""
    growth = 2 if has_tracer(tol) or tol < _USUAL_TOL else 1
    line = _LINE._replace(rows=max(_LINE.rows, round(_ROWS_PER_ROOT * math.sqrt(domain.sharpness))))
    sizes = line if domain.outer == 1 else _PLANE
    return sizes._replace(rows=growth * sizes.rows, columns=growth * sizes.columns)


class _Found(NamedTuple):
    grown: Grown
    grid: Grid
    peak: Array  # the log density that the polynomial is relative to
    evaluations: Array


def search(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> _Found:
    """A costly target spreads each node over the mesh itself."""
    domain = target.domain
    with Nodes(target) as nodes:
        modes = find_modes(nodes)
        axes, peak = ModeAxes.of(modes, domain.outer, straight=True), modes.log_density.max()
        box, probes = axes.box(modes, axes.heights(nodes), domain.size, -xp.log(_EACH_FACE * tol), is_costly=True)
        mode, units = modes.modes[0], np.eye(domain.size)
        room = np.repeat([_OUTER_ROOM, _INNER_ROOM], [domain.outer, domain.free])
        chart = Chart(
            mode, (axes.to_grid(units) - mode).T, axes.from_grid(mode + units).T, room * box.lower, room * box.upper
        )
        grown = grow(nodes, chart, peak, _INTERPOLATION * tol, _EACH_FACE * tol)
        grid, _ = axes.fine_grid(nodes, grown.chart.lower, grown.chart.upper, sizes)
    return _Found(grown, grid, peak, modes.evaluations + probes + grown.evaluations)


def fill(target: Target, tol: Array, sizes: Sizes, found: _Found) -> Filled:
    grid, (chart, polynomial, *_) = found.grid, found.grown
    cube, cells = chart.cube_axes(grid), grid.volumes.shape
    log_density, *channels = (polynomial.on_grid(cube, k).reshape(cells) for k in range(1 + target.channels))
    rounding = mean_rounding(polynomial.at(leja.node(polynomial.degrees))[:, 0], found.grown.rounding, polynomial.terms)
    return Filled(
        grid=grid,
        log_density=found.peak + log_density,
        channels=xp.stack(channels),
        offset=np.zeros(cells[:-1]),
        errors=Errors(found.grown.error, rounding, found.grown.beyond.sum()),
        evaluations=found.evaluations,
        fitted=Fitted(chart, polynomial),
    )
