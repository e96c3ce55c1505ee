"""Blocks are weighted means over new sites. This module finds their correlations, and nothing here is of size m²."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, has_tracer, xp
from .design import Targets
from .lattices import find_lattice

# This is a stationary function of two sets of points, such as K - 1.
Pairwise: TypeAlias = Callable[[Float[Array, "rows d"], Float[Array, "columns d"]], Float[Array, "rows columns"]]

_ENTRIES = 2**20  # of a correlation matrix that are held at a time
_FEW_SITES = 512  # up to this many, all pairs cost too little to be worth avoiding
_ON_LATTICE = 1e-7  # of a step; it allows for the rounding of map coordinates, and moves a correlation by less


def weighted_sums(
    correlation: Pairwise, points: Float[Array, "rows d"], others: Float[Array, "m d"], weights: Float[Array, "k m"]
) -> Float[Array, "rows k"]:
    """Compute `correlation(points, others) @ weights.T`, a chunk of the others at a time."""
    width = max(_ENTRIES // len(points), 1)
    chunks = (slice(start, start + width) for start in range(0, len(others), width))
    return xp.asarray(sum(correlation(points, others[chunk]) @ weights[:, chunk].T for chunk in chunks))


class _Pairs(NamedTuple):
    """These are the pairs of a row and a column. In each block, a pair has the product of their weights."""

    rows: Float[Array, "rows d"]
    row_weights: Float[Array, "k rows"]
    columns: Float[Array, "columns d"]
    column_weights: Float[Array, "k columns"]

    @property
    def cost(self) -> int:
        return len(self.rows) * len(self.columns)

    def mean(self, correlation: Pairwise) -> Float[Array, " k"]:
        sums = weighted_sums(correlation, self.rows, self.columns, self.column_weights)
        return xp.sum(self.row_weights.T * sums, axis=-2)


class Blocks(NamedTuple):
    """These are k weighted means of the field. Each row of `weights` adds up to one."""

    points: Float[Array, "m d"]
    weights: Float[Array, "k m"]
    regressors: Float[Array, "k p"]  # the mean of each block's, in the coordinates of the design's basis
    pairs: tuple[_Pairs, ...]

    @property
    def error(self) -> float:
        return 0.0

    @property
    def cost(self) -> int:
        """This many pairs are summed by `within`."""
        return sum(part.cost for part in self.pairs)

    def between(self, correlation: Pairwise, points: Float[Array, "rows d"]) -> Float[Array, "rows k"]:
        """Return the mean correlation of each of these points with each block."""
        return weighted_sums(correlation, points, self.points, self.weights)

    def within(self, correlation: Pairwise) -> Float[Array, " k"]:
        """Return the mean correlation over the pairs of each block's points, those of a point with itself included."""
        return xp.concatenate([part.mean(correlation) for part in self.pairs], axis=-1)


def blocks_of(targets: Targets, weights: Float[Array, "k m"]) -> Blocks:
    together = _Pairs(targets.points, weights, targets.points, weights)
    pairs: tuple[_Pairs, ...] = (together,)
    if not has_tracer(together) and len(targets.points) > _FEW_SITES:
        points = np.asarray(targets.points)
        apart = tuple(_cheapest_pairs(points[row != 0], row[row != 0]) for row in np.asarray(weights))
        pairs = apart if sum(part.cost for part in apart) < together.cost else pairs
    return Blocks(targets.points, weights, weights @ targets.regressors, pairs)


def _cheapest_pairs(points: Float[np.ndarray, "m d"], weights: Float[np.ndarray, " m"]) -> _Pairs:
    """On an even grid, the pairs with the same lag between them merge into one pair of the origin and that lag."""
    pairs, lattice = _Pairs(points, weights[None], points, weights[None]), find_lattice(points, _ON_LATTICE)
    if lattice is None:
        return pairs
    shape, axes = [2 * count - 1 for count in lattice.shape], range(points.shape[1])
    if np.prod(shape, dtype=float) >= pairs.cost:
        return pairs
    # The weight of each lag is the autocorrelation of the weights. The padding keeps it from wrapping round.
    image = np.zeros(shape)
    np.add.at(image, tuple(lattice.cells.T), weights)
    by_lag = np.fft.irfftn(np.abs(np.fft.rfftn(image)) ** 2, shape, axes)
    offsets = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in shape), indexing="ij", copy=False)
    lags = np.stack(offsets, axis=-1).reshape(-1, len(shape)) * lattice.steps
    return _Pairs(np.zeros((1, len(shape))), np.ones((1, 1)), lags, by_lag.reshape(1, -1))
