"""The density that an engine integrates, and its evaluation at many points.

A target's coordinates `u` are some outer ones, and then at most one inner one. An engine places the inner coordinate by
w = inner - offset(outer), which the target chooses so that w stays nearly constant along the density's ridge. The outer
coordinates and w are the *grid coordinates*. All are like logarithms: a unit is a large move, and a tail falls by about
one for each unit.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import Array, Count, choose_tree, first_true, pick, side_by_side, take_tree, xp
from ..runtime.mapping import Mapper, Work, stack_size
from ..runtime.tracing import map_rows, map_stack
from .trust_region import Peak

S = TypeVar("S")
T = TypeVar("T")

NOTHING = -1e30  # the log density where it cannot be computed


class Derivatives(NamedTuple):
    """The `value`, `gradient` (k,) and `hessian` (k, k) of `log_posterior`."""

    value: Array
    gradient: Array
    hessian: Array


class Node(NamedTuple):
    """A target's record at one point. The log density there is `smooth - exp(log_steep)`."""

    smooth: Float[Array, "*points"]
    costly_term: Float[Array, "*points"]  # the part of `smooth` that takes most of the time, and varies slowly
    offset: Float[Array, "*points"]
    rounding: Float[Array, "*points"]  # how far it may have moved the log density
    channels: Float[Array, "*points channels"]  # other smooth functions, which are wanted wherever the density is
    log_steep: Float[Array, "*points"] | None = None  # of a term that is too steep to be interpolated itself
    inflation: Float[Array, "*points"] | None = None  # how far rounding may have raised `costly_term`
    details: Float[Array, "*points details"] | None = None  # smooth functions that are wanted at a few points only

    @staticmethod
    def plain(log_density: Float[Array, "*points"]) -> "Node":
        zeros = xp.zeros_like(log_density)
        return Node(log_density, zeros, zeros, zeros, zeros[..., None], details=zeros[..., None][..., :0])

    @property
    def log_density(self) -> Float[Array, "*points"]:
        return less_steep(self.smooth, self.log_steep)


class Domain(NamedTuple):
    """Where a density lies, and how hard it is to resolve. All but its arrays must be known before a trace."""

    lower: Float[Array, " outer"]  # below this the density vanishes
    knee: Float[Array, " outer"]  # beyond this it changes more and more slowly
    upper: Float[Array, " outer"]  # and beyond this it is negligible
    w: Float[np.ndarray, "count free"]  # even values that resolve every row; no columns without an inner coordinate
    sharpness: int  # no width is much below one over the root of this
    # It has a single ridge at constant w, or any smooth shape, or kinks along the outer coordinates.
    shape: Literal["ridge", "smooth", "kinked"] = "smooth"
    long_tails: float = 4.0  # a wide peak's tails may hold this many times the mass that borders on an emulator's nodes
    has_many_modes: bool = False  # several modes are usual
    is_steep: bool = False  # its nodes have a `log_steep`, and it is narrower in w
    is_trusted: bool = True  # if not, `w` may not resolve a row after all, and the density may go on below `lower`

    @property
    def outer(self) -> int:
        return len(self.lower)

    @property
    def free(self) -> int:
        """The number of inner coordinates: one or none."""
        return self.w.shape[1]

    @property
    def size(self) -> int:
        return self.outer + self.free

    def split(self, points: Float[Array, "*points size"]) -> tuple[Array, Array]:
        """Return the outer coordinates, and the rest."""
        return points[..., : self.outer], points[..., self.outer :]

    def shift(self, points: Float[Array, "*points size"], offset: Float[Array, "*points"]) -> Array:
        """Add to the inner coordinate. The offset takes grid coordinates to `u`, with a Jacobian of one."""
        outer, rest = self.split(points)
        return side_by_side(outer, rest + offset[..., None])


class Climbed(NamedTuple):
    """What a search for modes has found."""

    peaks: Peak  # stacked
    exist: Bool[Array, " starts"]
    points: Float[Array, "count size"]  # of the scan
    log_density: Float[Array, " count"]
    evaluations: Array

    @property
    def best(self) -> Array:
        return xp.where(self.exist, xp.nan_to_num(self.peaks.height, nan=-np.inf), -np.inf).argmax()


class Cost(NamedTuple):
    """What a node costs, which decides the engine."""

    work: Work  # how to run nodes. One takes about as long as factorising a matrix of its order
    is_high: bool = False  # if so, a node is worth much thought, and there is no offset
    has_rows: bool = False  # whether a row costs a few nodes, and the target takes stacks of `outer` values at once


class Target:
    """A log density with its channels, as an immutable pytree. It needs a `domain`, a `cost`, a `scan` and a `node`."""

    @property
    def domain(self) -> Domain:
        raise NotImplementedError

    @property
    def cost(self) -> Cost:
        raise NotImplementedError

    def scan(self) -> Float[Array, "rows columns size"]:
        """Return grid coordinates at which to look for modes. Each row has one value of the outer coordinates."""
        raise NotImplementedError

    def node(self, outer: Float[Array, " outer"], w: Float[Array, "1 free"], with_costly_term: bool = True) -> Node:
        """Evaluate one point, with a leading axis of one. A target of a high cost gives its details too."""
        raise NotImplementedError

    def row(self, outer: Float[Array, " outer"], w: Float[Array, "count free"], with_details: bool = False) -> Node:
        """Evaluate points that share their outer coordinates, at the cost of a few nodes."""
        return self.node(outer, w)

    def offset(self, outer: Float[Array, " outer"]) -> Array:
        """Return a node's offset alone, at a small part of its cost."""
        return np.zeros(())

    @property
    def channels(self) -> int:
        return 1

    @property
    def detail_weights(self) -> Float[np.ndarray, " details"]:
        """How many times as much as an error in the log density one in each detail counts."""
        return np.zeros(0)

    def channel_error(self, values: Float[Array, " channels *points"], errors: Array) -> Float[Array, "*points"]:
        """Return the error in the log density that matters as much as these `errors` in the channels."""
        return xp.abs(errors).max(axis=0)

    def derivatives_near(self, channels: Float[Array, " channels"]) -> Callable[[Array], Derivatives] | None:
        """Return exact derivatives in `u` near a node with these channels, or None to have differences taken."""
        return None

    def folded(self, u: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        """If the density is symmetric and one image of it is kept, return the image of `u` in that."""
        return u

    def log_fold(self, u: Float[Array, "*points size"]) -> Float[Array, "*#points"]:
        """Return the log of the number of images within that one, and minus infinity outside it.

        A `node` includes this unless its cost is high, since an emulator could not follow it.
        """
        return np.zeros(())

    def near(self, u: Float[Array, " size"]) -> "Target":
        """Return a target that agrees with this one near `u`, and is smooth enough there for small differences."""
        return self

    def rougher(self) -> tuple["Target", ...]:
        """Return cheaper targets with about the same modes, the cheapest first."""
        return ()

    def earlier_peaks(self) -> Climbed | None:
        """Return those of a like target, if a search through the `rougher` ones may start from them."""
        return None


def less_steep(smooth: Array, log_steep: Array | None) -> Array:
    return smooth if log_steep is None else smooth - xp.exp(log_steep)


class Nodes(Mapper[Target]):
    """A context that evaluates a target at grid coordinates, and makes every result finite.

    Only the first `count` results are computed. With `many`, there will be enough nodes to repay compiling.
    """

    def __init__(self, target: Target, mesh: Mesh | None = None, *, many: bool = False) -> None:
        work = target.cost.work
        super().__init__(target, work._replace(compiling=work.compiling or many), mesh)
        self._width = width_of(target)

    def at(self, points: Float[Array, "count size"], count: Count | None = None) -> Node:
        return self.evenly(_nodes, points, self._width, count)

    def without_costly_term(self, points: Float[Array, "count size"], count: Count) -> Node:
        return self.evenly(_cheap_nodes, points, self._width, count)

    def rows(
        self, outer: Float[Array, "rows outer"], w: Float[Array, "rows columns"], count: Count | None = None
    ) -> Node:
        """Evaluate rows. Each field has the leading axes of `w`, which is ignored without an inner coordinate."""
        inner = w[..., None][..., : self.shared.domain.free]
        return self.evenly(_rows, (outer, inner), width_of(self.shared, w.shape[1]), count)

    def by_rows(self, points: Float[Array, "count size"], count: Count) -> tuple[Node, Count]:
        """Do what `at` does, with one evaluation for the points that share their outer coordinates, and count those."""
        shared_columns = 20  # scattered nodes that one row serves; they cost little beside its factorisation
        outer, w = self.shared.domain.split(points)
        if self.shared.cost.is_high or not self.shared.domain.free:
            return self.at(points, count), count
        table = group_rows(outer, count, shared_columns)
        found = self.rows(pick(outer, table.members[:, 0]), pick(w[:, 0], table.members), table.rows)
        return take_tree(found, table.places), table.rows

    def table(self, points: Float[Array, "rows columns size"]) -> tuple[Node, int]:
        """Return the flattened nodes at a few rows of points, and the evaluations that they took."""
        domain = self.shared.domain
        rows, columns, size = points.shape
        if self.shared.cost.is_high:  # such a scan is too coarse for the costly term to matter
            return self.without_costly_term(points.reshape(-1, size), rows * columns), rows * columns
        is_slow_to_compile = self.traced and domain.outer > 1
        if not (self.shared.cost.has_rows and domain.free) or is_slow_to_compile:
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

    def on_a_stencil(self, u: Float[Array, "count size"]) -> Float[Array, " count"]:
        """Return the `heights` at points that lie very close to the first."""
        if (near := self.shared.near(u[0])) is self.shared:
            return self.heights(u)
        with Nodes(near) as nodes:
            return nodes.heights(u)


def blank_node(target: Target) -> Node:
    """Return the record of a point where the density cannot be computed. It has the shapes of what `Nodes` gives."""
    details = np.zeros(len(target.detail_weights)) if target.cost.is_high else None
    return Node(np.array(NOTHING), np.zeros(()), np.zeros(()), np.ones(()), np.zeros(target.channels), details=details)


def _finite_row(
    target: Target, outer: Array, w: Float[Array, "*stack count free"], with_costly_term: bool = True
) -> Node:
    """Return finite nodes, whose `rounding` is the unresolved share. Beyond the domain they fall with slope one."""
    fade = 30  # times the inflation; the density is gone before rounding has raised it by a third
    farthest = 21.0  # beyond the domain's upper end, at which a target is still asked
    domain, blank = target.domain, blank_node(target)
    held = xp.minimum(outer, domain.upper + farthest)
    # A costly target has no offset, so its w has no fixed range.
    held_w = w if target.cost.is_high else xp.clip(w, domain.w[0], domain.w[-1])
    found = target.node(held, held_w, with_costly_term) if w.shape[-2] == 1 else target.row(held, held_w)
    # Where rounding inflates the density it is faded out, smoothly for an interpolant's sake.
    faded = 0.0 if found.inflation is None else fade * found.inflation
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
    if target.cost.has_rows:
        return map_stack(function, target, rows)
    return map_rows(functools.partial(function, target), rows)


def _nodes(target: Target, points: Array, with_costly_term: bool = True) -> Node:
    outer, w = target.domain.split(points)
    found = for_each(lambda target, row: _finite_row(target, *row, with_costly_term), target, (outer, w[:, None]))
    return take_tree(found, np.s_[:, 0])


def _cheap_nodes(target: Target, points: Array) -> Node:
    return _nodes(target, points, with_costly_term=False)


def _rows(target: Target, rows: tuple[Array, Array]) -> Node:
    return for_each(lambda target, row: _finite_row(target, *row), target, rows)


def _offsets(target: Target, outer: Array) -> Array:
    return xp.nan_to_num(for_each(type(target).offset, target, outer), posinf=0.0, neginf=0.0)


def width_of(target: Target, columns: int = 0) -> int:
    """Return how many nodes make a batch, or how many rows with this many columns."""
    order = target.cost.work.order
    return 1 if target.cost.is_high else stack_size(order * (order + columns))


class RowGroups(NamedTuple):
    """Items with equal keys, gathered into rows. Its shapes depend on the number of items alone."""

    members: Int[Array, "items width"]  # the items in each row, padded with its last
    rows: Array  # that are in use
    places: tuple[Int[Array, " items"], Int[Array, " items"]]  # each item's row and column


def group_rows(keys: Float[Array, "items d"], count: Count, width: int) -> RowGroups:
    """Group the first `count` items. A group of more than `width` takes several rows."""
    positions = np.arange(len(keys))
    order = xp.lexsort((*keys.T, positions >= count))
    rising = pick(keys, order)
    groups = xp.cumsum((xp.diff(rising, axis=0, prepend=rising[:1]) != 0).any(axis=1))
    column = (positions - xp.searchsorted(groups, groups)) % width
    opens_row = (column == 0) & (positions < count)
    row = xp.maximum(xp.cumsum(opens_row) - 1, 0)
    starts = first_true(opens_row, len(keys), 0)
    stops = xp.minimum(xp.searchsorted(row, positions, side="right"), count)
    members = pick(order, xp.minimum(starts[:, None] + np.arange(width), xp.maximum(stops - 1, 0)[:, None]))
    back = xp.argsort(order)
    return RowGroups(members, opens_row.sum(), (pick(row, back), pick(column, back)))
