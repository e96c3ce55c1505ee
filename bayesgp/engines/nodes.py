"""Engines evaluate a target at many points through this module, which also makes every result finite."""

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..runtime.arrays import Array, Count, take_tree, xp
from ..runtime.loops import map_rows
from ..runtime.mapping import Mapper, Work, belongs_on_the_device, workers_for
from ..runtime.threads import MOST_THREADS
from .target import Node, Target

NOTHING = -1e30  # the log density where it cannot be computed

_FADE = 30  # times the inflation; the density is gone before rounding has raised it by a third
_FARTHEST = 21.0  # beyond the domain's upper end, at which a target is still asked
_ROW_COST = 8  # in nodes
_FEW_OFFSETS = 200  # these do not repay compiling
_ENTRIES, _MOST_NODES = 160_000, 64  # of the matrices in a batch, which then takes some milliseconds


def blank_node(target: Target) -> Node:
    """Return the record of a point where the density cannot be computed. It has the shapes of what `Nodes` gives."""
    details = np.zeros(len(target.detail_weights)) if target.cost.is_high else None
    return Node(np.array(NOTHING), np.zeros(()), np.zeros(()), np.ones(()), np.zeros(target.channels), details=details)


def _tamed(target: Target, outer: Array, w: Float[Array, "count free"], with_costly_term: bool = True) -> Node:
    """Beyond the domain the log density falls by one for each unit. `rounding` becomes the unresolved share."""
    domain, blank = target.domain, blank_node(target)
    held, held_w = xp.minimum(outer, domain.upper + _FARTHEST), w
    if not target.cost.is_high:  # without an offset, w has no range of its own
        held_w = xp.clip(w, domain.w[0], domain.w[-1])
    found = target.node(held, held_w, with_costly_term) if len(w) == 1 else target.row(held, held_w)
    # Where rounding inflates the density it is faded out, smoothly for an interpolant's sake.
    faded = 0.0 if found.inflation is None else _FADE * found.inflation
    outside = xp.abs(outer - held).sum() + xp.abs(w - held_w).sum(axis=1)
    found = Node(
        smooth=found.log_density - faded - outside,
        costly_term=found.costly_term - faded,
        offset=found.offset,
        rounding=xp.where(outside > 0, 1.0, xp.minimum(faded + found.rounding, 1.0)),
        channels=found.channels,
        details=None if blank.details is None else found.details,
    )
    finite = xp.isfinite(found.smooth + found.channels.sum(axis=1) + found.rounding)
    return jax.tree.map(lambda own, other: xp.where(finite, own.T, other[..., None]).T, found, blank)


def _nodes(target: Target, points: Array, with_costly_term: bool = True) -> Node:
    outer, w = target.domain.split(points)
    return map_rows(lambda point: take_tree(_tamed(target, *point, with_costly_term), 0), (outer, w[:, None]))


def _cheap_nodes(target: Target, points: Array) -> Node:
    return _nodes(target, points, with_costly_term=False)


def _rows(target: Target, rows: tuple[Array, Array]) -> Node:
    return map_rows(lambda row: _tamed(target, *row), rows)


def _offsets(target: Target, outer: Array) -> Array:
    return xp.nan_to_num(map_rows(target.offset, outer), posinf=0.0, neginf=0.0)


def work_of(target: Target, many: bool = False) -> Work:
    """Plan the work on a target. With `many`, there will be thousands of nodes."""
    order, is_high, advice = target.cost
    if is_high:
        return Work(order, "fit", "passes", workers=1)
    compiling = many or belongs_on_the_device(order)
    return Work(
        order, "fit", workers=MOST_THREADS if compiling else workers_for(order**2), compiling=compiling, advice=advice
    )


class Nodes(Mapper[Target]):
    """Within this context a target is evaluated at grid coordinates. Only the first `count` results are computed."""

    def __init__(self, target: Target, mesh: Mesh | None = None, *, many: bool = False) -> None:
        super().__init__(target, work_of(target, many), mesh)
        self._width = 1 if target.cost.is_high else int(np.clip(_ENTRIES // target.cost.order**2, 1, _MOST_NODES))

    def at(self, points: Float[Array, "count size"], count: Count | None = None) -> Node:
        return self.evenly(_nodes, points, self._width, count)

    def without_costly_term(self, points: Float[Array, "count size"], count: Count) -> Node:
        return self.evenly(_cheap_nodes, points, self._width, count)

    def rows(
        self, outer: Float[Array, "rows outer"], w: Float[Array, "rows columns"], count: Count | None = None
    ) -> Node:
        """Each field has the leading axes of `w`."""
        return self.evenly(_rows, (outer, w[..., None]), max(self._width // _ROW_COST, 1), count)

    def table(self, points: Float[Array, "rows columns size"]) -> tuple[Node, int]:
        """Return the flattened nodes at a few rows of points, and the evaluations that they took."""
        domain, (rows, columns, size) = self.shared.domain, points.shape
        if self.shared.cost.is_high or domain.outer > 1 or columns < _ROW_COST:
            return self.at(points.reshape(-1, size)), rows * columns
        outer, w = domain.split(points)
        found = self.evenly(_rows, (outer[:, 0], w), 1, seldom=True)
        return jax.tree.map(lambda leaf: leaf.reshape(rows * columns, *leaf.shape[2:]), found), rows

    def offsets(self, outer: Float[Array, "*points outer"]) -> Float[Array, "*points"]:
        if self.shared.cost.is_high:
            return np.zeros(outer.shape[:-1])
        flat = outer.reshape(-1, outer.shape[-1])
        found = _offsets(self.shared, flat) if len(flat) < _FEW_OFFSETS else self.evenly(_offsets, flat, self._width)
        return found.reshape(outer.shape[:-1])

    def to_grid(self, u: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        domain = self.shared.domain
        return domain.shift(u, -self.offsets(domain.split(u)[0]))

    def heights(self, u: Float[Array, "count size"]) -> Float[Array, " count"]:
        """Return the log density at values of `u`, and minus infinity where it cannot be computed."""
        found = self.at(self.to_grid(u)).smooth
        return xp.where(found > NOTHING, found, -np.inf)
