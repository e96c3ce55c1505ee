"""New sites and their weighted means, as the dense solver holds them.

Over very many targets, the field comes from the sequential sampler, and kriging stays exact. That field has no noise.
It runs over the sites and the targets together, and is pinned at the first site.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...covariance.metrics import Distances
from ...covariance.points import between
from ...covariance.terms import Correlation
from ...runtime.arrays import Array, has_tracer, pick, take_tree, xp
from ...runtime.tracing import map_rows
from ..design import Design, Targets
from ..geometry import find_lattice
from ..local import Drawing, ErrorField, Parameters, Sites, covariance_of, drawing_order
from ..pattern import Guide, frames_of
from .matrices import Matrices

# A stationary function of two sets of points, such as K - 1.
_Pairwise: TypeAlias = Callable[[Float[Array, "rows d"], Float[Array, "columns d"]], Float[Array, "rows columns"]]
_ENTRIES = 2**20  # of a correlation matrix that are held at a time


class DenseTargets(NamedTuple):
    points: Float[Array, "m dimension"]
    regressors: Float[Array, "m p"]
    distances: Distances  # from the sites
    resolution: Float[Array, " lengths"]

    @staticmethod
    def of(design: Design, targets: Targets) -> "DenseTargets":
        return DenseTargets(*targets, between(design.metrics, design.points, targets.points), design.resolution)

    def in_chunks(self) -> list["DenseTargets"]:
        """Split concrete targets, so that NumPy's temporaries stay in the cache."""
        _, sites, count = self.distances.sizes.shape
        width = max(2**16 // sites, 384)  # fewer would slow a product
        spans = (slice(start, start + width) for start in range(0, max(count, 1), width))
        return [
            DenseTargets(
                self.points[span], self.regressors[span], take_tree(self.distances, (..., span)), self.resolution
            )
            for span in spans
        ]

    def coincident(self, rows: Bool[Array, " n"]) -> Int[Array, " m"]:
        same = (self.distances.sizes <= self.resolution[:, None, None]).all(axis=0) & rows[:, None]
        return xp.where(same.any(axis=0), same.argmax(axis=0), -1)


class ManyTargets(NamedTuple):
    """Too many targets for a square matrix. Their distances to the sites are found a chunk at a time."""

    points: Float[Array, "m dimension"]
    regressors: Float[Array, "m p"]
    design: Design
    drawing: Drawing

    def coincident(self, rows: Bool[Array, " n"]) -> Int[Array, " m"]:
        return self.by_chunks(lambda chunk: chunk.coincident(rows))

    def by_chunks(self, function: Callable[[DenseTargets], Array]) -> Array:
        """Apply a function that has one result for each target."""
        count, width = len(self.points), max(_ENTRIES // self.design.size, 1)
        rows = np.minimum(np.arange(count + -count % width), count - 1).reshape(-1, width)
        chunks = Targets(pick(self.points, rows), pick(self.regressors, rows))
        found = map_rows(lambda chunk: function(DenseTargets.of(self.design, chunk)), chunks)
        return found.ravel()[:count]

    def sampler(self, matrices: Matrices) -> Callable[[Array], Float[Array, " n+m"]]:
        """Return a function of a key. An intercept absorbs the field's level, which is then left out."""
        points = xp.vstack([self.design.points, self.points])
        to_first, errors = _pinned_field(self.drawing, points, matrices.correlation, matrices.outer)

        def draw(key: Array) -> Array:
            first_key, rest_key = jax.random.split(key)
            at_first = (to_first + (not self.design.has_intercept)) * jax.random.normal(first_key)
            return at_first + errors.draw(rest_key, len(points))

        return draw


def drawing_for(design: Design, correlation: Correlation, targets: Targets, guide: Guide) -> Drawing:
    """Put the sites and the targets in order for the sequential sampler."""
    points = np.vstack([design.points, targets.points])
    frames = frames_of(correlation, np.asarray(design.placement.unit), points, guide)
    order = drawing_order(points, frames, [np.arange(len(points))])
    return Drawing(np.zeros((len(order), 1), int), order, np.zeros(order.shape, bool))


def _pinned_field(
    drawing: Drawing, points: Float[Array, "n+m dimension"], correlation: Correlation, outer: Array
) -> tuple[Float[Array, " n+m"], ErrorField]:
    """Return K - 1 between the first site and each point, and the errors of kriging from that site alone."""
    parameters, first = Parameters(outer, np.zeros(()), correlation), points[:1]
    return parameters.between(first, points)[0], drawing.field(parameters, Sites.without_noise(first), points)


class _Pairs(NamedTuple):
    """All the pairs of a row and a column. In each mean, a pair has the product of their weights."""

    rows: Float[Array, "rows d"]
    row_weights: Float[Array, "k rows"]
    columns: Float[Array, "columns d"]
    column_weights: Float[Array, "k columns"]

    @property
    def cost(self) -> int:
        return len(self.rows) * len(self.columns)

    def mean(self, correlation: _Pairwise) -> Float[Array, " k"]:
        sums = _weighted_sums(correlation, self.rows, self.columns, self.column_weights)
        return xp.sum(self.row_weights.T * sums, axis=-2)


class DenseMeans(NamedTuple):
    """Some weighted means of the field, for which nothing is of size m². Each row of `weights` adds up to one."""

    points: Float[Array, "m d"]
    weights: Float[Array, "k m"]
    regressors: Float[Array, "k p"]  # the mean of each one's
    pairs: tuple[_Pairs, ...]
    drawing: Drawing | None = None  # for too many scattered points to sum over their pairs

    @staticmethod
    def of(targets: Targets, weights: Float[Array, "k m"]) -> "DenseMeans":
        together = _Pairs(targets.points, weights, targets.points, weights)
        pairs: tuple[_Pairs, ...] = (together,)
        few_sites = 512  # up to this many, all pairs cost too little to be worth avoiding
        if not has_tracer(together) and len(targets.points) > few_sites:
            points = np.asarray(targets.points)
            apart = tuple(_cheapest_pairs(points[row != 0], row[row != 0]) for row in np.asarray(weights))
            pairs = apart if sum(part.cost for part in apart) < together.cost else pairs
        return DenseMeans(targets.points, weights, weights @ targets.regressors, pairs)

    @property
    def error(self) -> float:
        """The error in a cdf whose deviation is a little over 1% off. The solver checks the sampler for less."""
        return 0.0 if self.drawing is None else 0.003

    def cross(self, matrices: Matrices) -> Float[Array, "*stack n k"]:
        """Return K - 1 between the weighted sites and the means."""
        design = matrices.design
        return design.weights[:, None] * _weighted_sums(matrices.between, design.points, self.points, self.weights)

    def within(self, matrices: Matrices) -> Float[Array, "*stack k"]:
        """Return K - 1 averaged over the pairs of each mean's points, those of a point with itself included."""
        return xp.concatenate([part.mean(matrices.between) for part in self.pairs], axis=-1)

    def within_by_sampler(self, matrices: Matrices, cross: Array, estimates: Float[Array, "*stack n k"]) -> Array:
        """Return about the same, given the `cross` and the weights on the sites of unbiased `estimates`.

        Only the estimates' errors take their variance from the sampler, so that its own error is a share of theirs.
        """
        design, correlation = matrices.design, matrices.correlation
        points = xp.vstack([design.points, self.points])

        def error_variance(own: tuple[Array, Array]) -> Array:
            assert self.drawing is not None
            outer, at_sites = own
            weights = xp.vstack([-at_sites, self.weights.T])
            to_first, errors = _pinned_field(self.drawing, points, correlation, outer)
            along = to_first @ weights
            field = along * (along + 2 * weights.sum(axis=0)) + covariance_of(errors, weights, True)
            return correlation.nugget(outer) * xp.sum(at_sites**2, axis=0) + field

        pairs = matrices.outer, design.weights[:, None] * estimates
        whole = error_variance(pairs) if estimates.ndim == 2 else map_rows(error_variance, pairs)
        return whole - xp.sum(estimates * (matrices.reduced @ estimates - 2 * cross), axis=-2)


def _cheapest_pairs(points: Float[np.ndarray, "m d"], weights: Float[np.ndarray, " m"]) -> _Pairs:
    """Return the pairs of one mean. On an even grid, those with the same lag merge into one pair."""
    on_lattice = 1e-7  # of a step; it allows for the rounding of map coordinates, and moves a correlation by less
    pairs = _Pairs(points, weights[None], points, weights[None])
    lattice = find_lattice(points, on_lattice)
    if lattice is None:
        return pairs
    shape = [2 * count - 1 for count in lattice.shape]
    if np.prod(shape, dtype=float) >= pairs.cost:
        return pairs
    # The weight of each lag is the autocorrelation of the weights. The padding keeps it from wrapping round.
    image = np.zeros(shape)
    np.add.at(image, tuple(lattice.cells.T), weights)
    by_lag = np.fft.irfftn(np.abs(np.fft.rfftn(image)) ** 2, shape, axes=range(len(shape)))
    offsets = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in shape), indexing="ij", copy=False)
    lags = np.stack(offsets, axis=-1).reshape(-1, len(shape)) * lattice.steps
    return _Pairs(np.zeros((1, len(shape))), np.ones((1, 1)), lags, by_lag.reshape(1, -1))


def _weighted_sums(
    correlation: _Pairwise, points: Float[Array, "rows d"], others: Float[Array, "m d"], weights: Float[Array, "k m"]
) -> Float[Array, "rows k"]:
    """Compute `correlation(points, others) @ weights.T`, a chunk of the others at a time."""
    width = max(_ENTRIES // len(points), 1)
    chunks = (slice(start, start + width) for start in range(0, len(others), width))
    return xp.asarray(sum(correlation(points, others[chunk]) @ weights[:, chunk].T for chunk in chunks))
