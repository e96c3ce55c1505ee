"""The choice of the neighbours that each site is conditioned on.

Rows at one site are merged into a place. Places are ordered from coarse to fine, in compact blocks, and the members
of a block share their neighbours, so that one small factorisation serves them all.

Neighbours are searched for in frames: linear maps of the points, in which the nearest are the most correlated. A frame
divides each coordinate by its length, and undoes any rotation. Each part of a sum has its own, unless they agree, and
the neighbours come from all of them in turn. Where known errors differ, one more frame lifts each site along a further
axis, as far as its noise lowers its correlation with the field. So precise sites come first there.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg
from scipy.spatial import KDTree

from ..covariance import shapes
from ..covariance.metrics import Distances, norm
from ..covariance.points import Metrics, Placement, by_coordinate, embed, slots
from ..covariance.terms import Correlation, Term
from ..runtime.arrays import TINY, Array
from ..runtime.mapping import progress
from ..runtime.sequences import even_sequence
from . import geometry

# A block has this many members for each neighbour that is asked for, and they share twice as many neighbours as there
# are members. That gave the least error for the time.
_MEMBERS_PER_NEIGHBOUR = 2
_PARTS = 3  # of a block: two of neighbours and one of members
_FLOOR = 1e-6  # of a frame's extent: the least that any axis gets. It settles ties, and keeps the frame invertible
MOST_GROUPS = 200  # of an added "same" term, for their effects to be columns


class Guide(NamedTuple):
    """Rough values of the parameters, by which neighbours are chosen."""

    outer: Float[Array, " outer"]  # with the lengths as shares of the sites' extent
    noise: Float[Array, " places"] | None = None  # each one's variance over the process's, if known errors differ


class Pattern(NamedTuple):
    """The neighbours of each block of places.

    Each row of `blocks` holds the places of a block's neighbours, and then of its members. Padding is -1. The first
    three blocks are the head: each has all its predecessors as neighbours.
    """

    place: Int[Array, " n"]  # of each row
    first: Int[Array, " places"]  # the first row at each place
    nearest: Int[Array, " places"]  # the nearest place at another site
    blocks: Int[Array, "blocks width"]
    wider: Int[Array, "fewer_blocks more_width"]  # the same with more neighbours
    guide: Float[Array, " outer"] | None = None  # the parameters that chose them, unless the sites alone did
    knots: Int[Array, " knots"] | None = None  # their positions in the head
    groups: Int[Array, "groups 2"] | None = None  # of those that are columns: a place in each, and its term


def pattern_of(
    sites: Float[np.ndarray, "n d"],
    correlation: Correlation,
    neighbours: int,
    errors: Float[np.ndarray, " n"] | None = None,
    guide: Guide | None = None,
) -> Pattern:
    """Choose the neighbours, alike for any order of the rows, since the places are sorted by their coordinates.

    Beside a nugget, rows merge exactly only if their known errors are equal too, so it comes with those `errors`.
    """
    metrics = correlation.metrics
    coordinates = np.asarray(embed(metrics, sites))
    sizes = by_coordinate(metrics, [np.abs(coordinates[:, own]).max() for own in slots(metrics)])
    same_place = 2.0**-48  # of the coordinates' size: rounding
    keys = np.round((coordinates - coordinates.min(axis=0)) / (same_place * np.asarray(sizes)))
    first_at_site, site = geometry.distinct(keys)
    first, place = first_at_site, site
    if errors is not None:
        first, place = geometry.distinct(np.column_stack([errors, site]))

    placement = Placement.of(metrics, coordinates)
    points = np.asarray(placement.place(coordinates))
    at_sites, points = points[first_at_site], points[first]
    nearest = place[first_at_site][geometry.nearest(KDTree(at_sites), at_sites, 2)[:, -1]][site[first]]
    width = block_width(neighbours)
    knots, groups = None, None
    if len(points) > width:  # or else the head is exact
        knots, groups = knots_in_head(_knot_count(len(points), width), width), _groups_of(correlation, points)
    frames = frames_of(correlation, np.asarray(placement.unit), points, guide, groups).each

    # The pattern that measures the error is four times as wide where that is still quick, and otherwise twice.
    is_quick = len(points) <= 10_000 and 4 * width <= 800
    mapped = Mapped.of(points, frames)
    blocks, wider = (_blocks(mapped, frames[-1].lifts, size) for size in (width, (4 if is_quick else 2) * width))
    place, first, nearest = (rows.astype(np.int32) for rows in (place, first, nearest))
    return Pattern(place, first, nearest, blocks, wider, None if guide is None else guide.outer, knots, groups)


def _knot_count(places: int, width: int) -> int:
    """Take all of the head where passes are a small part of a fit's time, and less as they grow, down to an eighth.

    All of it makes a pass four times as long, and an eighth one and a half times.
    """
    quick, sparsest = 2500, 8  # places, and places of the head for each knot
    return width // min(-(-places // quick), sparsest)


def knots_in_head(count: int, width: int) -> Int[np.ndarray, " count"]:
    """Return even positions in the head, which runs along a curve through all the sites.

    The first few are spread evenly too, which keeps the precision of their Cholesky factor as pivoting would.
    """
    return (even_sequence(count, 1)[:, 0].argsort().argsort() * width // count).astype(np.int32)


def _groups_of(correlation: Correlation, points: Float[np.ndarray, "places dimension"]) -> Int[np.ndarray, "groups 2"]:
    """List a place in each group of every added "same" term that has few enough, beside the term."""
    found = [np.zeros((0, 2), np.int32)]
    for term, *factors in correlation.products:
        if not factors and not correlation.terms[term].lengths:
            first, _ = geometry.distinct(points[:, slots(correlation.metrics)[term]])
            if len(first) <= MOST_GROUPS:
                found.append(np.column_stack([first, np.full(len(first), term)]))
    return np.concatenate(found, dtype=np.int32)


def _blocks(mapped: "Mapped", lifts: np.ndarray | None, width: int) -> Int[np.ndarray, "blocks width"]:
    """Return the table of blocks. Precise places come early, so that the noisy ones are conditioned on them."""
    points, members = mapped.leading, members_of(width)
    earlier, *levels = geometry.coarse_to_fine(points, np.arange(len(points)), width, lifts)
    starts = range(0, len(earlier), members)
    head = [[earlier[:start] for start in starts], [earlier[start : start + members] for start in starts]]
    tables = [np.hstack([geometry.padded(head[0], width - members), geometry.padded(head[1], members)])]
    with progress("neighbours", "sites", len(points)) as bar:
        for level in levels:
            blocks = geometry.padded(geometry.compact_groups(points, level, members), members)
            found = []
            for part in mapped.predecessors(earlier, blocks, width - members):
                found.append(part)
                bar.update(len(part) * members)
            tables.append(np.hstack([np.concatenate(found), blocks]))
            earlier = np.concatenate([earlier, level])
    return np.concatenate(tables)


def block_width(neighbours: int) -> int:
    """Return the places in a block with its neighbours. Up to this many fit into the head, and are treated exactly."""
    vector = 8  # members come in multiples of this, which suits the processor
    return _PARTS * vector * -(-_MEMBERS_PER_NEIGHBOUR * neighbours // vector)


def members_of(width: int) -> int:
    return width // _PARTS


def neighbours_of(width: int) -> int:
    """Return the most neighbours that give this width."""
    return members_of(width) // _MEMBERS_PER_NEIGHBOUR


def head_of(blocks: Int[Array, "blocks width"]) -> int:
    """Return the block whose neighbours and members are the whole head."""
    return min(_PARTS, len(blocks)) - 1


class Frame(NamedTuple):
    matrix: Float[np.ndarray, "dimension axes"]  # under it the sites span about one
    lifts: Float[np.ndarray, " places"] | None = None

    def of_sites(self, points: Float[np.ndarray, "places dimension"]) -> Float[np.ndarray, "places all_axes"]:
        return points @ self.matrix if self.lifts is None else np.column_stack([points @ self.matrix, self.lifts])

    def of_targets(self, points: Float[np.ndarray, "*shape dimension"]) -> Float[np.ndarray, "*shape all_axes"]:
        """Map targets. A target is the field itself, so it is not lifted."""
        return points @ np.pad(self.matrix, ((0, 0), (0, int(self.lifts is not None))))


class Frames(NamedTuple):
    each: tuple[Frame, ...]  # the first has all the columns with a length, and orders the sites
    for_cells: Frame  # like the first, but it keeps all groups apart


class Mapped(NamedTuple):
    """Some points in each frame, moved by a hair so that no two distances are equal, as on a grid."""

    as_sites: list[np.ndarray]
    as_targets: list[np.ndarray]

    @staticmethod
    def of(points: Float[np.ndarray, "n dimension"], frames: Sequence[Frame]) -> "Mapped":
        tie_break = 1e-7  # of the least spacing that the points could have

        def untied(mapped: np.ndarray) -> np.ndarray:
            return mapped + tie_break / len(mapped) * even_sequence(*mapped.shape)

        as_sites = [untied(frame.of_sites(points)) for frame in frames]
        pairs = zip(frames, as_sites, strict=True)
        return Mapped(
            as_sites, [own if frame.lifts is None else untied(frame.of_targets(points)) for frame, own in pairs]
        )

    @property
    def leading(self) -> Float[np.ndarray, "n axes"]:
        return self.as_sites[0]

    def predecessors(self, earlier: np.ndarray, blocks: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Do what `geometry.nearest_predecessors` does, and take from each frame in turn."""
        searches = (
            geometry.nearest_predecessors(sites, targets, earlier, blocks, count)
            for sites, targets in zip(self.as_sites, self.as_targets, strict=True)
        )
        for parts in zip(*searches, strict=True):
            yield geometry.first_distinct(geometry.in_turn(parts), count)


def needs_guide(correlation: Correlation, has_unequal_errors: bool) -> bool:
    """Tell whether the choice of neighbours depends on the parameters, as it does not for one plain distance."""
    metrics = {metric for metric in correlation.metrics if metric.lengths}
    return has_unequal_errors or len(metrics) > 1 or any(metric.lengths > 1 for metric in metrics)


def frames_of(
    correlation: Correlation,
    unit: Float[np.ndarray, " dimension"],
    points: np.ndarray,
    guide: Guide | None,
    groups: Int[Array, "groups 2"] | None = None,
) -> Frames:
    """Return the frames, for points in multiples of `unit`. Without a guide, each length is its columns' extent.

    The `groups` that are columns need no neighbours, so their terms have no part in any frame.
    """
    in_columns = set() if groups is None else set(np.asarray(groups)[:, 1].tolist())
    outer = np.zeros(correlation.size) if guide is None else _rounded(np.nan_to_num(guide.outer))
    own, from_own = _distinct_coordinates(correlation.metrics, unit)
    forms = [
        from_own[:, slot] @ _form(term, u, points[:, slot]) @ from_own[:, slot].T
        for term, u, slot in zip(correlation.terms, correlation.by_term(outer), slots(correlation.metrics), strict=True)
    ]
    zero, has_length = np.zeros_like(forms[0]), [term.lengths > 0 for term in correlation.terms]

    def total(terms: tuple[int, ...] | range, with_length: bool) -> np.ndarray:
        return sum((forms[k] for k in terms if has_length[k] == with_length and k not in in_columns), zero)

    # The part with the most columns leads, or of several the one with the shortest length.
    parts = [
        _Part(total(terms, True), total(terms, False)) for terms in correlation.products if terms[0] not in in_columns
    ]
    parts.sort(key=lambda part: (-np.count_nonzero(part.scaled.diagonal()), -part.rate))
    leading = parts[0].form
    for part in parts[1:]:
        missing = np.diag(leading.diagonal() == 0)
        leading = leading + missing @ part._replace(levels=zero).form @ missing

    def frame(form: np.ndarray) -> Frame:
        return Frame(own @ np.linalg.cholesky(form + _FLOOR**2 * np.eye(len(form))))

    each = [frame(leading)]
    for candidate in (frame(part.form) for part in parts):
        if not any(_are_alike(candidate, other) for other in each):
            each.append(candidate)
    if guide is not None and guide.noise is not None and any(has_length):
        shape = correlation.terms[has_length.index(True)].shape
        each.append(each[0]._replace(lifts=_lifts(shape, np.asarray(guide.noise)) / parts[0].rate))
    return Frames(tuple(each), frame(leading + total(range(len(forms)), False)))


def choose_alike(first: Frames, second: Frames) -> bool:
    """Tell whether two sets of frames would choose nearly the same neighbours."""
    return len(first.each) == len(second.each) and all(map(_are_alike, first.each, second.each))


class _Part(NamedTuple):
    """One part of a sum. Its squared distance is the sum of two quadratic forms in a gap."""

    scaled: Float[np.ndarray, "axes axes"]  # from the terms with lengths
    levels: Float[np.ndarray, "axes axes"]  # from those that only tell groups apart

    @property
    def rate(self) -> float:
        """One over the shortest length."""
        return float(np.sqrt(np.linalg.eigvalsh(self.scaled)[-1] + TINY))

    @property
    def form(self) -> Float[np.ndarray, "axes axes"]:
        return self.scaled / self.rate**2 + self.levels


def _rounded(logs: Array) -> np.ndarray:
    step = 0.25  # a guide's logarithms are rounded to this, so that the order of the rows cannot change a frame
    return step * np.round(np.asarray(logs) / step)


def _distinct_coordinates(metrics: Metrics, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return matrices that drop and restore the coordinates that a point repeats, where terms share a column."""
    names: dict[int, Hashable] = {}
    for metric, slot in zip(metrics, slots(metrics), strict=True):
        is_plain = len(metric.sources) == len(metric.columns)
        names |= {place: metric.sources[k] if is_plain else (metric, k) for k, place in enumerate(slot)}
    ordered = [names[place] for place in range(len(unit))]
    first = np.array([ordered.index(name) for name in ordered])
    kept = np.unique(first)
    return np.eye(len(unit))[:, kept], (kept[:, None] == first) * unit[first] / unit


def _form(term: Term, u: Array, points: Float[np.ndarray, "n columns"]) -> Float[np.ndarray, "columns columns"]:
    """Return the matrix of a term's squared scaled distance, from its values at the sums of two unit gaps."""
    units = np.eye(points.shape[1])
    between_levels = 4.0  # in extents, so that all the sites of one group are nearer than any of another
    if not term.lengths:
        steps = [np.diff(np.unique(column)).min(initial=1.0) for column in points.T]
        return units * (between_levels / np.maximum(steps, _FLOOR)) ** 2
    gaps = list(units[:, :, None] + units[:, None, :])
    distances = Distances(np.stack([norm(part) for part in term.metric.components(gaps)]))
    squares = np.asarray(term.metric.scaled(distances, u).r) ** 2
    singly = squares.diagonal() / 4
    return (squares - singly - singly[:, None]) / 2


def _lifts(shape: shapes.Shape, noise: Float[np.ndarray, " places"]) -> Float[np.ndarray, " places"]:
    """Return in lengths the distance at which an exact value would correlate with the field as each noisy one does."""
    typical = np.log(noise.mean() + TINY)
    noise = np.nan_to_num(noise * np.exp(_rounded(typical) - typical))
    distances = np.geomspace(1e-9, 30.0, 200)  # in lengths, at which the shape is tabulated
    lost = np.maximum.accumulate(-np.asarray(shapes.minus_one(shape, distances)))
    return np.interp(-np.expm1(-np.log1p(noise) / 2), lost, distances)


def _are_alike(first: Frame, second: Frame) -> bool:
    stretches = linalg.svdvals(np.linalg.pinv(first.matrix) @ second.matrix)
    alike = 1.4  # frames whose axes are stretched alike to within this factor choose nearly the same neighbours
    return bool(stretches[0] < alike * stretches[-1]) and (first.lifts is None) == (second.lifts is None)
