"""The layout says where the grid goes: a box around the outer coordinates, and columns that follow the ridge in w."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import TINY, Array, Count, normalised, pick, xp
from ...runtime.linalg import whitener
from ..axes import ModeAxes
from ..interpolation import Axis
from ..modes import find_modes
from ..nodes import Nodes
from ..results import Sizes
from ..surface import W_SCALE, axes_over, row_coordinates

_PILOT_STRIDE = 6  # in rows, between the slices that find the ridge
_TEMPERING = 0.25  # the ridge is fitted under this power of the mass, so that it follows the tails too
_BEND = 3.0  # in logs from the mode: where the ridge may level off
_DAMPING = 1e-4  # keeps that fit finite
_NEGLIGIBLE = 1 / 1000  # of tol: the mass that the pilot may see beyond each end of the columns,
_MARGIN = 1.0  # and a margin for what it does not see


class Layout(NamedTuple):
    axes: ModeAxes
    rows: tuple[Axis, Axis]  # along the outer principal axes, with coordinates a
    ridge: Float[Array, "rows rows"]  # w at each row, where the columns' coordinate is zero
    columns: Axis
    peak: Array  # of the log density
    evaluations: Array


def find_layout(nodes: Nodes, tol: Array, sizes: Sizes) -> Layout:
    modes, w = find_modes(nodes), nodes.shared.domain.w[:, 0]
    axes = ModeAxes.of(modes, 2)

    def slices(a: Float[Array, "count 2"], count: Count | None = None) -> Float[Array, "count w"]:
        return nodes.rows(axes.outer(a), np.tile(w, (len(a), 1)), count).smooth

    def highest(a: Float[Array, "count 2"], count: Count) -> tuple[Array, Count]:
        return slices(a, count).max(axis=1), count

    box, probes = axes.box(modes, highest, 2, axes.depth(tol), is_costly=False)
    first, second = axes_over(box.lower, box.upper, 2, sizes.rows, sizes.columns)

    a = row_coordinates((first, second))
    pilot = a[::_PILOT_STRIDE, ::_PILOT_STRIDE].reshape(-1, 2)
    log_mass = slices(pilot) + xp.log(first.spacing(pilot[:, 0]) * second.spacing(pilot[:, 1]))[:, None]
    mass = normalised(log_mass.ravel()).reshape(log_mass.shape)
    coefficients = _fit_ridge(pilot, w, mass)
    columns = _columns((w - (_terms(pilot) @ coefficients)[:, None]).ravel(), mass.ravel(), tol, sizes.columns)
    evaluations = modes.evaluations + probes + len(pilot)
    return Layout(axes, (first, second), _terms(a) @ coefficients, columns, modes.log_density.max(), evaluations)


def _terms(a: Float[Array, "*points 2"]) -> Float[Array, "*points terms"]:
    return xp.concatenate([xp.ones_like(a[..., :1]), a, xp.tanh(a / _BEND)], axis=-1)


def _fit_ridge(a: Float[Array, "count 2"], w: Array, mass: Float[Array, "count w"]) -> Float[Array, " terms"]:
    """Fit the mean of w in each slice, as a smooth function."""
    by_slice, terms = mass.sum(axis=1), _terms(a)
    weighted = terms.T * by_slice**_TEMPERING
    root = whitener(weighted @ terms + _DAMPING * np.eye(terms.shape[1]))
    return root @ (weighted @ (mass @ w / (by_slice + TINY)) @ root)


def _columns(gaps: Float[Array, " cells"], mass: Float[Array, " cells"], tol: Array, size: int) -> Axis:
    """Return an axis that covers the cells' `gaps` to the ridge."""
    order = xp.argsort(gaps)
    below, tail = xp.cumsum(pick(mass, order))[:-1], _NEGLIGIBLE * tol
    lower, upper = pick(gaps, pick(order, xp.searchsorted(below, xp.stack([tail, 1 - tail]))))
    return Axis.between(lower - _MARGIN, upper + _MARGIN, np.zeros(()), W_SCALE, size)
