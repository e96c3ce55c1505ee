"""This module orders points from coarse to fine in compact blocks, and finds each block's nearest predecessors.

All of it is NumPy and SciPy's k-d tree, in about n log n. A table of indices is padded with -1.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..runtime.threads import usable_cores

_QUERIED = 2**21  # neighbours that are held at a time
_LEVEL_RATIO = 6  # of the points in one level and those before; from 4 to 30 is as accurate, and 2 is twice as bad
_EACH = 4  # a block's neighbours over those that each member asks for
_THREADED = 2000  # queries; fewer do not repay starting threads


def distinct(keys: Float[np.ndarray, "n d"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row with each distinct key, in the order of the keys, and each row's position among those."""
    order = np.lexsort(keys.T)
    is_new = np.diff(keys[order], axis=0, prepend=np.nan).any(axis=1)
    position = np.empty(len(keys), int)
    position[order] = np.cumsum(is_new) - 1
    return order[is_new], position


def position_in_run(values: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Count for each of some sorted values how many equal ones come before it."""
    return np.arange(len(values)) - np.searchsorted(values, values)


def compact_groups(points: Float[np.ndarray, "n d"], rows: Int[np.ndarray, " count"], size: int) -> list[np.ndarray]:
    """Split `rows` into compact groups of `size`, by halving along the widest axis. The last may be short."""
    if len(rows) <= size:
        return [rows]
    own = points[rows]
    cut = size * -(-len(rows) // (2 * size))
    order = rows[np.argpartition(own[:, np.ptp(own, axis=0).argmax()], cut)]
    return compact_groups(points, order[:cut], size) + compact_groups(points, order[cut:], size)


def coarse_to_fine(
    points: Float[np.ndarray, "n d"],
    rows: Int[np.ndarray, " count"],
    coarsest: int,
    ranks: Float[np.ndarray, " n"] | None = None,
) -> list[np.ndarray]:
    """Split `rows` into levels. Each is spread evenly, and is several times as large as those before it.

    Of points that lie together, the one with the lowest of the `ranks` comes first.
    """
    if len(rows) <= coarsest:
        return [rows]
    # The leaves of a balanced tree run along a curve that keeps neighbours together.
    rows = rows[KDTree(points[rows], leafsize=1).indices]
    levels = []
    while len(rows) > coarsest:
        kept = max(len(rows) // _LEVEL_RATIO, coarsest)
        runs = np.arange(len(rows) + 1) * kept // len(rows)
        is_kept = np.diff(runs) > 0  # the last of each run
        if ranks is not None:
            rows = rows[np.lexsort((-ranks[rows], runs[:-1]))]
        levels.append(rows[~is_kept])
        rows = rows[is_kept]
    return [rows, *reversed(levels)]


def padded(groups: list[np.ndarray], size: int) -> Int[np.ndarray, "groups size"]:
    table = np.full((len(groups), size), -1, np.int32)
    table[np.arange(size) < np.array([len(group) for group in groups])[:, None]] = np.concatenate(groups)
    return table


def nearest(tree: KDTree, points: Float[np.ndarray, "*shape d"], count: int) -> Int[np.ndarray, "*shape most"]:
    """Return the `count` nearest of the tree's points, nearest first, or all of them."""
    count = min(count, tree.n)
    workers = usable_cores() if points[..., 0].size > _THREADED else 1
    return tree.query(points, count, workers=workers)[1].reshape(*points.shape[:-1], count)


def first_distinct(candidates: Int[np.ndarray, "rows many"], count: int) -> Int[np.ndarray, "rows count"]:
    """Return the first `count` different entries of each row that are not padding."""
    candidates = np.pad(candidates, ((0, 0), (0, max(count - candidates.shape[1], 0))), constant_values=-1)
    width = candidates.shape[1]
    value, place = np.divmod(np.sort(candidates.astype(np.int64) * width + np.arange(width), axis=1), width)
    is_first = (np.diff(value, axis=1, prepend=-1) > 0) & (value >= 0)
    places = np.sort(np.where(is_first, place, width), axis=1)[:, :count]
    return np.where(places < width, np.take_along_axis(candidates, places % width, axis=1), -1).astype(np.int32)


def in_turn(tables: Sequence[Int[np.ndarray, "*shape count"]]) -> Int[np.ndarray, "*shape all"]:
    """Join tables along their last axis: the first entry of each, then the second of each, and so on."""
    return np.stack(tables, axis=-1).reshape(*tables[0].shape[:-1], -1)


def nearest_predecessors(
    points: Float[np.ndarray, "n d"],
    asking: Float[np.ndarray, "n d"],
    earlier: Int[np.ndarray, " earlier"],
    blocks: Int[np.ndarray, "blocks size"],
    count: int,
) -> Iterator[Int[np.ndarray, "some count"]]:
    """Yield for each block `count` rows from `earlier` and from the blocks before it. They come in parts.

    Every member's nearest comes first, then every member's second nearest, and so on. Any places left go to
    the `earlier` rows that are nearest to the block's centre. A member looks from its row of `asking`.
    """
    present = blocks >= 0
    rows = np.concatenate([earlier, blocks[present]])
    block_of = np.concatenate([np.full(len(earlier), -1), np.nonzero(present)[0]])
    tree, earlier_tree = KDTree(points[rows]), KDTree(points[earlier])
    each = -(-count // _EACH)
    step = max(_QUERIED // (blocks.shape[1] * each), 1)
    for start in range(0, len(blocks), step):
        some = blocks[start : start + step]
        members = asking[np.where(some >= 0, some, some[:, :1])]
        near = nearest(tree, members, each).swapaxes(1, 2).reshape(len(some), -1)
        candidates = [np.where(block_of[near] < start + np.arange(len(some))[:, None], rows[near], -1)]
        if len(earlier):
            candidates.append(earlier[nearest(earlier_tree, members.mean(axis=1), count)])
        yield first_distinct(np.hstack(candidates), count)
