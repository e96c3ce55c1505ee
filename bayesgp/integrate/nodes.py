"""Engines evaluate a target at many points through this module, which also makes every result finite."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..runtime.arrays import Array, Count, choose_tree, pick, take_tree, xp
from ..runtime.mapping import Mapper, Work, belongs_on_the_device, stack_size, workers_for
from ..runtime.threads import MOST_THREADS
from ..runtime.tracing import map_rows, map_stack
from .grouping import group_rows
from .target import Node, Target

S = TypeVar("S")
T = TypeVar("T")

NOTHING = -1e30  # the log density where it cannot be computed

_FADE = 30  # times the inflation; the density is gone before rounding has raised it by a third
_FARTHEST = 21.0  # beyond the domain's upper end, at which a target is still asked
_ROW_COST = 8  # a row takes about as long as this many single nodes
_SHARED_COLUMNS = 20  # scattered nodes that one row serves; they cost little beside its factorisation


def blank_node(target: Target) -> Node:
    """Return the record of a point where the density cannot be computed. It has the shapes of what `Nodes` gives."""
    details = np.zeros(len(target.detail_weights)) if target.cost.is_high else None
    return Node(np.array(NOTHING), np.zeros(()), np.zeros(()), np.ones(()), np.zeros(target.channels), details=details)


def _tamed(target: Target, outer: Array, w: Float[Array, "*stack count free"], with_costly_term: bool = True) -> Node:
    """Beyond the domain the log density falls by one for each unit. `rounding` becomes the unresolved share."""
    domain, blank = target.domain, blank_node(target)
    held, held_w = xp.minimum(outer, domain.upper + _FARTHEST), w
    if not target.cost.is_high:  # a costly target has no offset, so its w has no fixed range
        held_w = xp.clip(w, domain.w[0], domain.w[-1])
    found = target.node(held, held_w, with_costly_term) if w.shape[-2] == 1 else target.row(held, held_w)
    # Where rounding inflates the density it is faded out, smoothly for an interpolant's sake.
    faded = 0.0 if found.inflation is None else _FADE * found.inflation
    outside = xp.abs(outer - held).sum(axis=-1, keepdims=True) + xp.abs(w - held_w).sum(axis=-1)
    found = Node(
        smooth=found.log_density - faded - outside,
        costly_term=found.costly_term - faded,
        offset=found.offset,
        rounding=xp.where(outside > 0, 1.0, xp.minimum(faded + found.rounding, 1.0)),
        channels=found.channels,
        details=None if blank.details is None else found.details,
    )
    finite = xp.isfinite(found.smooth + found.channels.sum(axis=-1) + found.rounding)
    return choose_tree(finite, found, blank)


def for_each(function: Callable[[Target, S], T], target: Target, rows: S) -> T:
    """Apply `function` to the target and each row, or to all the rows at once if the target takes stacks."""
    if target.cost.takes_stacks:
        return map_stack(function, target, rows)
    return map_rows(functools.partial(function, target), rows)


def _nodes(target: Target, points: Array, with_costly_term: bool = True) -> Node:
    outer, w = target.domain.split(points)
    found = for_each(lambda target, row: _tamed(target, *row, with_costly_term), target, (outer, w[:, None]))
    return take_tree(found, np.s_[:, 0])


def _cheap_nodes(target: Target, points: Array) -> Node:
    return _nodes(target, points, with_costly_term=False)


def _rows(target: Target, rows: tuple[Array, Array]) -> Node:
    return for_each(lambda target, row: _tamed(target, *row), target, rows)


def _offsets(target: Target, outer: Array) -> Array:
    return xp.nan_to_num(for_each(type(target).offset, target, outer), posinf=0.0, neginf=0.0)


def width_of(target: Target, columns: int = 0) -> int:
    """Return how many nodes make a batch, or how many rows with this many columns."""
    order = target.cost.order
    return 1 if target.cost.is_high else stack_size(order * (order + columns))


def work_of(target: Target, many: bool = False) -> Work:
    """Plan the work on a target. With `many`, there will be enough nodes to repay compiling."""
    order, advice = target.cost.order, target.cost.advice
    must_send = belongs_on_the_device(order) and not target.cost.compiles_itself
    if target.cost.is_high:
        return Work(order, "fit", "passes", workers=1 if target.cost.fills_cores else MOST_THREADS, compiling=must_send)
    workers = workers_for(width_of(target) * order**2)
    compiling = many or target.cost.repays_compiling or must_send
    return Work(order, "fit", workers=workers, compiling=compiling, advice=advice)


class Nodes(Mapper[Target]):
    """Within this context a target is evaluated at grid coordinates. Only the first `count` results are computed."""

    def __init__(self, target: Target, mesh: Mesh | None = None, *, many: bool = False) -> None:
        super().__init__(target, work_of(target, many), mesh)
        self._width = width_of(target)

    def at(self, points: Float[Array, "count size"], count: Count | None = None) -> Node:
        return self.evenly(_nodes, points, self._width, count)

    def without_costly_term(self, points: Float[Array, "count size"], count: Count) -> Node:
        return self.evenly(_cheap_nodes, points, self._width, count)

    def rows(
        self, outer: Float[Array, "rows outer"], w: Float[Array, "rows columns"], count: Count | None = None
    ) -> Node:
        """Each field has the leading axes of `w`."""
        return self.evenly(_rows, (outer, w[..., None]), width_of(self.shared, w.shape[1]), count)

    def by_rows(self, points: Float[Array, "count size"], count: Count) -> tuple[Node, Count]:
        """Do what `at` does, with one evaluation for the points that share their outer coordinates, and count those."""
        outer, w = self.shared.domain.split(points)
        if self.shared.cost.is_high or not self.shared.domain.free:
            return self.at(points, count), count
        table = group_rows(outer, count, _SHARED_COLUMNS)
        found = self.rows(pick(outer, table.members[:, 0]), pick(w[:, 0], table.members), table.rows)
        return take_tree(found, table.places), table.rows

    def table(self, points: Float[Array, "rows columns size"]) -> tuple[Node, int]:
        """Return the flattened nodes at a few rows of points, and the evaluations that they took."""
        domain, (rows, columns, size) = self.shared.domain, points.shape
        if self.shared.cost.is_high:  # such a scan is too coarse for the costly term to matter
            return self.without_costly_term(points.reshape(-1, size), rows * columns), rows * columns
        if domain.outer > 1 or columns < _ROW_COST:
            return self.at(points.reshape(-1, size)), rows * columns
        outer, w = domain.split(points)
        found = self.rows(outer[:, 0], w[..., 0])
        return jax.tree.map(lambda leaf: leaf.reshape(rows * columns, *leaf.shape[2:]), found), rows

    def offsets(self, outer: Float[Array, "*points outer"]) -> Float[Array, "*points"]:
        if self.shared.cost.is_high:
            return np.zeros(outer.shape[:-1])
        return self.evenly(_offsets, outer.reshape(-1, outer.shape[-1]), self._width).reshape(outer.shape[:-1])

    def to_grid(self, u: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        domain = self.shared.domain
        return domain.shift(u, -self.offsets(domain.split(u)[0]))

    def heights(self, u: Float[Array, "count size"]) -> Float[Array, " count"]:
        """Return the log density at values of `u`, and minus infinity where it cannot be computed."""
        found = self.at(self.to_grid(u)).smooth
        return xp.where(found > NOTHING, found, -np.inf)
