"""A pattern says which neighbours each site is conditioned on. It depends on the sites, and on any guide.

Rows at one site are merged into a place. Places are ordered from coarse to fine, in compact blocks, and the members
of a block share their neighbours, so that one small factorisation serves them all.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..covariance.points import Placement, by_coordinate, embed, slots
from ..covariance.terms import Correlation
from ..runtime.arrays import Array
from ..runtime.progress import progress
from . import ordering
from .frames import Guide, Mapped, frames_of

# A block has this many members for each neighbour that is asked for, and they share twice as many neighbours as there
# are members. That gave the least error for the time.
_MEMBERS_PER_NEIGHBOUR = 2
_VECTOR = 8  # members come in multiples of this, which suits the processor
_PARTS = 3  # of a block: two of neighbours and one of members
# The pattern that measures the error is _WIDEST times as wide if there are at most _FEW_PLACES and its width stays
# within _QUICK_ORDER. Otherwise it is _WIDER times as wide.
_WIDER, _WIDEST = 2, 4
_FEW_PLACES, _QUICK_ORDER = 10_000, 800
_SAME_PLACE = 2.0**-48  # of the coordinates' size: rounding


class Pattern(NamedTuple):
    """Each row of `blocks` holds the places of a block's neighbours, and then of its members. Padding is -1.

    The first three blocks are the head: each has all its predecessors as neighbours.
    """

    place: Int[Array, " n"]  # of each row
    first: Int[Array, " places"]  # the first row at each place
    nearest: Int[Array, " places"]  # the nearest place at another site
    blocks: Int[Array, "blocks width"]
    wider: Int[Array, "fewer_blocks more_width"]  # the same with more neighbours
    guide: Float[Array, " outer"] | None = None  # the parameters that chose them, unless the sites alone did


def block_width(neighbours: int) -> int:
    """Up to this many sites fit into the head, and are treated exactly."""
    return _PARTS * _VECTOR * -(-_MEMBERS_PER_NEIGHBOUR * neighbours // _VECTOR)


def members_of(width: int) -> int:
    return width // _PARTS


def neighbours_of(width: int) -> int:
    """Return the most neighbours that give this width."""
    return members_of(width) // _MEMBERS_PER_NEIGHBOUR


def head_of(blocks: Int[Array, "blocks width"]) -> int:
    """Return the block whose neighbours and members are the whole head."""
    return min(_PARTS, len(blocks)) - 1


def pattern_of(
    sites: Float[np.ndarray, "n d"],
    correlation: Correlation,
    neighbours: int,
    errors: Float[np.ndarray, " n"] | None = None,
    guide: Guide | None = None,
) -> Pattern:
    """Nothing here depends on the order of the rows, since the places are sorted by their coordinates.

    Beside a nugget, rows merge exactly only if their known errors are equal too, so it comes with those `errors`.
    """
    metrics = correlation.metrics
    coordinates = np.asarray(embed(metrics, sites))
    sizes = by_coordinate(metrics, [np.abs(coordinates[:, own]).max() for own in slots(metrics)])
    keys = np.round((coordinates - coordinates.min(axis=0)) / (_SAME_PLACE * np.asarray(sizes)))
    first_at_site, site = ordering.distinct(keys)
    first, place = first_at_site, site
    if errors is not None:
        first, place = ordering.distinct(np.column_stack([errors, site]))

    placement = Placement.of(metrics, coordinates)
    points = np.asarray(placement.place(coordinates))
    at_sites, points = points[first_at_site], points[first]
    nearest = place[first_at_site][ordering.nearest(KDTree(at_sites), at_sites, 2)[:, -1]][site[first]]
    frames = frames_of(correlation, np.asarray(placement.unit), points, guide).each

    width = block_width(neighbours)
    small = len(points) <= _FEW_PLACES and _WIDEST * width <= _QUICK_ORDER
    mapped, widths = Mapped.of(points, frames), (width, width * (_WIDEST if small else _WIDER))
    blocks, wider = (_blocks(mapped, frames[-1].lifts, size) for size in widths)
    place, first, nearest = (rows.astype(np.int32) for rows in (place, first, nearest))
    return Pattern(place, first, nearest, blocks, wider, None if guide is None else guide.outer)


def _blocks(mapped: Mapped, lifts: np.ndarray | None, width: int) -> Int[np.ndarray, "blocks width"]:
    """Precise places come early, so that the noisy ones are conditioned on them."""
    points, members = mapped.leading, members_of(width)
    earlier, *levels = ordering.coarse_to_fine(points, np.arange(len(points)), width, lifts)
    starts = range(0, len(earlier), members)
    head = [[earlier[:start] for start in starts], [earlier[start : start + members] for start in starts]]
    tables = [np.hstack([ordering.padded(head[0], width - members), ordering.padded(head[1], members)])]
    with progress("neighbours", "sites", len(points)) as bar:
        for level in levels:
            blocks = ordering.padded(ordering.compact_groups(points, level, members), members)
            found = []
            for part in mapped.predecessors(earlier, blocks, width - members):
                found.append(part)
                bar.update(len(part) * members)
            tables.append(np.hstack([np.concatenate(found), blocks]))
            earlier = np.concatenate([earlier, level])
    return np.concatenate(tables)
