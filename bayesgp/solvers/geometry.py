"""Orderings, searches and lattices on plain sets of points, in NumPy and SciPy's k-d tree.

Everything takes about n log n. A table of indices is padded with -1.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..runtime.sequences import even_sequence
from ..runtime.threads import usable_cores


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
    level_ratio = 6  # of one level's points to those before; from 4 to 30 is as accurate, and 2 is twice as bad
    while len(rows) > coarsest:
        kept = max(len(rows) // level_ratio, coarsest)
        runs = np.arange(len(rows) + 1) * kept // len(rows)
        is_kept = np.diff(runs) > 0  # the last of each run
        if ranks is not None:
            rows = rows[np.lexsort((-ranks[rows], runs[:-1]))]
        levels.append(rows[~is_kept])
        rows = rows[is_kept]
    return [rows, *reversed(levels)]


def compact_groups(points: Float[np.ndarray, "n d"], rows: Int[np.ndarray, " count"], size: int) -> list[np.ndarray]:
    """Split `rows` into compact groups of `size`, by halving along the widest axis. The last may be short."""
    if len(rows) <= size:
        return [rows]
    own = points[rows]
    cut = size * -(-len(rows) // (2 * size))
    order = rows[np.argpartition(own[:, np.ptp(own, axis=0).argmax()], cut)]
    return compact_groups(points, order[:cut], size) + compact_groups(points, order[cut:], size)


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
    each = -(-count // 4)  # neighbours that each member asks for
    queried = 2**19  # neighbours that are held at a time
    step = max(queried // (blocks.shape[1] * each), 1)
    for start in range(0, len(blocks), step):
        some = blocks[start : start + step]
        members = asking[np.where(some >= 0, some, some[:, :1])]
        near = nearest(tree, members, each).swapaxes(1, 2).reshape(len(some), -1)
        candidates = [np.where(block_of[near] < start + np.arange(len(some))[:, None], rows[near], -1)]
        if len(earlier):
            candidates.append(earlier[nearest(earlier_tree, members.mean(axis=1), count)])
        yield first_distinct(np.hstack(candidates), count)


def nearest(tree: KDTree, points: Float[np.ndarray, "*shape d"], count: int) -> Int[np.ndarray, "*shape most"]:
    """Return the `count` nearest of the tree's points, nearest first, or all of them."""
    count = min(count, tree.n)
    threaded = 2000  # queries; fewer do not repay starting threads
    workers = usable_cores() if points[..., 0].size > threaded else 1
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


def padded(groups: list[np.ndarray], size: int) -> Int[np.ndarray, "groups size"]:
    table = np.full((len(groups), size), -1, np.int32)
    table[np.arange(size) < np.array([len(group) for group in groups])[:, None]] = np.concatenate(groups)
    return table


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


class Lattice(NamedTuple):
    first: Float[np.ndarray, " d"]  # the centre of the first cell
    steps: Float[np.ndarray, " d"]  # one along an axis with a single cell
    cells: Int[np.ndarray, "m d"]  # of each point

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.cells.max(axis=0) + 1).tolist())


def find_lattice(points: Float[np.ndarray, "m d"], tolerance: float) -> Lattice | None:
    """Return the grid that the points fill much of, if each lies within `tolerance` steps of a cell's centre."""
    first, spans = points.min(axis=0), np.ptp(points, axis=0)
    spans = np.where(spans > 0, spans, 1.0)
    gaps = np.diff(np.sort(points, axis=0), axis=0)
    rounding = 1e-5  # of the span: a smaller gap between coordinates is no step of a grid
    least = np.where(gaps > rounding * spans, gaps, spans).min(axis=0, initial=spans.max())
    steps = spans / np.maximum(np.round(spans / least), 1)
    positions = (points - first) / steps
    cells = positions.round()
    sparsest = 20  # cells for each point, for the points still to count as a grid
    if np.prod(cells.max(axis=0) + 1) > sparsest * len(points) or np.abs(positions - cells).max() > tolerance:
        return None
    return Lattice(first, steps, cells.astype(int))


def simplex_corners(points: Float[np.ndarray, "m d"], cut: float) -> tuple[np.ndarray, Float[np.ndarray, "m corners"]]:
    """Return the whole-number labels (m, corners, d) of the corners of each point's simplex, and their weights.

    The simplices are nearly regular: the unit cubes, each cut along its main diagonal, and then squeezed along that.
    Each corner has a volume of one to itself. The weights are continuous in the point. They are its barycentric
    coordinates less `cut` times the largest, so that most points have one or two corners.
    """
    dimension = points.shape[1]
    skewed = points @ _to_cubes(dimension) - even_sequence(1, dimension)
    base = np.floor(skewed)
    within = skewed - base
    order = np.argsort(-within, axis=1, kind="stable")
    steps = np.argsort(order, axis=1)[:, None] < np.arange(dimension + 1)[:, None]
    weights = -np.diff(np.take_along_axis(within, order, axis=1), axis=1, prepend=1.0, append=0.0)
    weights = np.maximum(weights - cut * weights.max(axis=1, keepdims=True), 0.0)
    return base[:, None] + steps, weights / weights.sum(axis=1, keepdims=True)


def corner_positions(labels: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d"]:
    """Return where the corners with these labels lie. None is on a round number, where ties would be likely."""
    dimension = labels.shape[1]
    return (labels + even_sequence(1, dimension)) @ np.linalg.inv(_to_cubes(dimension))


def _to_cubes(dimension: int) -> Float[np.ndarray, "d d"]:
    stretch = np.sqrt(dimension + 1)  # along the diagonal
    return (np.eye(dimension) + (stretch - 1) / dimension) / stretch ** (1 / dimension)
