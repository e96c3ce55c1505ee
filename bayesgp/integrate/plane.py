"""The engine for two outer coordinates, which takes slices on a grid over their plane and interpolates between them.

The grid covers a box along the Hessian's axes, and its columns follow the ridge in w. It is doubled several times. Each
time the new slices are interpolated, and only those whose error matters are evaluated. That error is the difference
between two orders of interpolation.
"""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ..runtime.arrays import TINY, Array, Count, normalised
from ..runtime.linalg import whitener
from .box import ModeAxes
from .interpolation import Axis, even_stencil
from .modes import find_modes
from .results import DENSITY_TO_CDF, HIDDEN, ROWS_WITHOUT_COLUMNS, Errors, Filled, Sizes
from .surface import W_SCALE, Grid, axes_over, row_coordinates, summed
from .target import Domain, Nodes, Target

_DEEPEST = 80.0  # the log density levels off this far below its peak, so that a cliff does not make a polynomial ring
_STRIDE = 3  # every third column is enough for an estimate


class _Layout(NamedTuple):
    axes: ModeAxes
    rows: tuple[Axis, Axis]  # along the outer principal axes, with coordinates a
    ridge: Float[Array, "rows rows"]  # w at each row, where the columns' coordinate is zero
    columns: Axis
    peak: Array  # of the log density
    evaluations: Array


class _Rows(NamedTuple):
    """The fields of `Node` that the grid holds."""

    smooth: Float[Array, "*rows columns"]  # relative to the peak
    rounding: Float[Array, "*rows columns"]
    channels: Float[Array, "*rows columns channels"]
    offset: Float[Array, "*rows 1"]


def sizes_for(domain: Domain, tol: float) -> Sizes:
    """Return the sizes for two outer coordinates. The sparse grid takes them too, and alone may lack an inner one."""
    # The rows are one more than a multiple of eight, so that they can be halved three times.
    usual = Sizes(rows=97, columns=144, kept_rows=128, nodes=16384, bins=4096)
    tight = Sizes(rows=145, columns=160, kept_rows=128, nodes=65536, bins=8192)
    if not domain.free:
        return usual._replace(rows=ROWS_WITHOUT_COLUMNS * usual.rows)
    return usual if tol >= 1e-4 else tight


def integrate(target: Target, tol: Array, sizes: Sizes, mesh: Mesh | None) -> Filled:
    """Lay out a grid around the mode, and fill it."""
    share = 0.3  # of tol, for the interpolation between slices
    loosest = 1e-3  # with fewer slices than this tol takes, their error estimate cannot be trusted
    with Nodes(target, mesh) as nodes:
        layout = _find_layout(nodes, tol, sizes)
        cells, error, evaluations = _fill(nodes, layout, share * np.minimum(tol, loosest))
    offset, axes = cells.offset[..., 0], layout.axes
    grid = Grid((*layout.rows, layout.columns), axes.origin, axes.rotation, (layout.ridge + offset)[..., None])
    surface = summed(grid, cells.smooth).surface
    # Where there is no mass, the channels are noise.
    centre = cells.channels.reshape(cells.smooth.size, -1)[cells.smooth.argmax()]
    channels = np.where(cells.smooth[..., None] > -_DEEPEST / 2, cells.channels, centre)
    return Filled(
        grid=grid,
        log_density=layout.peak + cells.smooth,
        channels=np.moveaxis(channels, -1, 0),
        offset=offset,
        errors=Errors(error, np.sum(surface.mass * np.clip(cells.rounding, 0.0, 1.0)), surface.mass_beyond()),
        evaluations=layout.evaluations + evaluations,
    )


def _find_layout(nodes: Nodes, tol: Array, sizes: Sizes) -> _Layout:
    modes, w = find_modes(nodes), nodes.shared.domain.w[:, 0]
    axes = ModeAxes.of(modes, 2)

    def slices(a: Float[Array, "count 2"], count: Count | None = None) -> Float[Array, "count w"]:
        return nodes.rows(axes.outer(a), np.tile(w, (len(a), 1)), count).smooth

    def highest(a: Float[Array, "count 2"], count: Count) -> tuple[Array, Count]:
        return slices(a, count).max(axis=1), count

    box, probes = axes.box(modes, highest, 2, tol)
    first, second = axes_over(box.lower, box.upper, 2, sizes.rows, sizes.columns)

    a = row_coordinates((first, second))
    pilot = a[::6, ::6].reshape(-1, 2)  # these few slices find the ridge
    log_mass = slices(pilot) + np.log(first.spacing(pilot[:, 0]) * second.spacing(pilot[:, 1]))[:, None]
    mass = normalised(log_mass.ravel()).reshape(log_mass.shape)
    coefficients = _fit_ridge(pilot, w, mass)
    gaps = w - (_ridge_terms(pilot) @ coefficients)[:, None]
    columns = _columns(gaps.ravel(), mass.ravel(), tol, sizes.columns)
    evaluations = modes.evaluations + probes + len(pilot)
    return _Layout(axes, (first, second), _ridge_terms(a) @ coefficients, columns, modes.log_density.max(), evaluations)


def _ridge_terms(a: Float[Array, "*points 2"]) -> Float[Array, "*points terms"]:
    levelling = 3.0  # in logs from the mode: where the ridge may level off
    return np.concatenate([np.ones_like(a[..., :1]), a, np.tanh(a / levelling)], axis=-1)


def _fit_ridge(a: Float[Array, "count 2"], w: Array, mass: Float[Array, "count w"]) -> Float[Array, " terms"]:
    """Fit the mean of w in each slice, as a smooth function."""
    tempering = 0.25  # the fit is under this power of the mass, so that it follows the tails too
    damping = 1e-4  # keeps it finite
    by_slice, terms = mass.sum(axis=1), _ridge_terms(a)
    weighted = terms.T * by_slice**tempering
    root = whitener(weighted @ terms + damping * np.eye(terms.shape[1]))
    return root @ (weighted @ (mass @ w / (by_slice + TINY)) @ root)


def _columns(gaps: Float[Array, " cells"], mass: Float[Array, " cells"], tol: Array, size: int) -> Axis:
    """Return an axis that covers the cells' `gaps` to the ridge."""
    tail = tol / 1000  # the mass that the pilot may see beyond each end,
    margin = 1.0  # and a margin for what it does not see
    order = np.argsort(gaps)
    lower, upper = gaps[order[np.searchsorted(np.cumsum(mass[order])[:-1], [tail, 1 - tail])]]
    return Axis.between(lower - margin, upper + margin, np.zeros(()), W_SCALE, size)


def _fill(nodes: Nodes, layout: _Layout, tolerance: Array, doublings: int = 3) -> tuple[_Rows, Array, int]:
    """Return the grid's values, their error, and the evaluations that they took."""
    size = layout.rows[0].size

    def every(stride: int) -> Int[Array, "2 points"]:
        return np.mgrid[:size:stride, :size:stride].reshape(2, -1)

    cells = _evaluate(nodes, layout, every(2**doublings))
    error, evaluations = np.zeros(()), len(cells.smooth)
    for remaining in reversed(range(doublings)):
        places, side = every(2**remaining), (size - 1) // 2 ** (remaining + 1) + 1
        worse = _doubled(_sampled(cells), side, order=6)
        cells = _doubled(cells, side, order=8)
        errors = _errors(nodes.shared, layout, places, _sampled(cells), worse)
        # The last doubling has the most points to spare, so it keeps most of the tolerance.
        allowed = (tolerance - error) / (1 + remaining) ** 2
        worst_first = np.argsort(-errors)
        from_here_on = np.cumsum(errors[worst_first][::-1])[::-1]
        chosen = worst_first[from_here_on > allowed]
        if len(chosen):
            for guesses, exact in zip(cells, _evaluate(nodes, layout, places[:, chosen]), strict=True):
                np.asarray(guesses)[chosen] = exact
        error = error + from_here_on[len(chosen) :].max(initial=0.0)
        evaluations += len(chosen)
    return _Rows(*(part.reshape(size, size, *part.shape[1:]) for part in cells)), error, evaluations


def _evaluate(nodes: Nodes, layout: _Layout, places: Int[Array, "2 points"]) -> _Rows:
    i, j = places
    outer = layout.axes.outer(row_coordinates(layout.rows)[i, j])
    found = nodes.rows(outer, layout.ridge[i, j, None] + layout.columns.points)
    return _Rows(
        np.logaddexp(found.smooth - layout.peak, -_DEEPEST), found.rounding, found.channels, found.offset[:, :1]
    )


def _doubled(cells: _Rows, side: int, order: int) -> _Rows:
    """Interpolate a flattened square of rows halfway between its points."""
    matrix = even_stencil(np.arange(2 * side - 1) / 2, side, order).matrix(side)

    def double(values: Array) -> Array:
        rows = (matrix @ values.reshape(side, -1)).reshape(len(matrix), side, -1)
        return (matrix @ rows).reshape(-1, *values.shape[1:])

    return _Rows(*map(double, cells))


def _errors(target: Target, layout: _Layout, places: Array, better: _Rows, worse: _Rows) -> Float[Array, " points"]:
    """Return what each place adds to the error of a cdf, from two guesses there."""
    first, second, columns = (axis.spacing(axis.points) for axis in (*layout.rows, layout.columns))
    volumes = (first[places[0]] * second[places[1]])[:, None] * columns[::_STRIDE]
    height, in_density = better.smooth, np.abs(better.smooth - worse.smooth)
    total = np.sum(volumes * np.exp(np.minimum(height, 0.0)))
    possible = volumes * np.exp(np.minimum(height + HIDDEN * in_density, np.maximum(height, 0.0))) / total
    channels, other = (guess.channels.transpose(2, 0, 1) for guess in (better, worse))
    in_others = target.channel_error(channels, other - channels) + np.abs(better.offset - worse.offset)
    # More slices cannot mend rounding.
    mendable = np.clip(in_density + in_others - np.abs(better.rounding), 0.0, 1.0)
    return DENSITY_TO_CDF * np.sum(possible * mendable, axis=1)


def _sampled(rows: _Rows) -> _Rows:
    """Take every third column. Where rounding makes a guess spike between those, the nearest one shows the spike."""
    spike = 3.0  # a log density that the columns resolve never stands this far above both its neighbours
    left, middle, right = rows.smooth[:, :-2], rows.smooth[:, 1:-1], rows.smooth[:, 2:]
    is_spike = (middle > np.maximum(left, right) + spike) & (middle > -_DEEPEST / 4)  # deeper ones have no mass
    padded = np.pad(np.where(is_spike, middle, -np.inf), ((0, 0), (2, 2)), constant_values=-np.inf)
    beside = np.maximum(padded[:, :-2:_STRIDE], padded[:, 2::_STRIDE])
    taken = _Rows(*(part[:, ::_STRIDE] for part in rows))
    return taken._replace(smooth=np.maximum(taken.smooth, beside))
