"""These are the dense solver's entry points."""

import functools
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ...covariance.metrics import Distances
from ...covariance.points import Pairs, among
from ...covariance.terms import Correlation
from ...model.blocks import Blocks, blocks_of
from ...model.design import Design, Targets, padded_design
from ...model.frames import Guide
from ...model.noise import Scaling
from ...runtime.arrays import Array, has_tracer, xp
from ...runtime.pytrees import pytree, static
from ..information import has_information
from ..interface import Neighbours, Typical, is_drawn_in_order
from .cholesky import CholeskyFactor, cholesky_factor
from .many import ManyBlocks, ManyTargets, Sequential
from .matrices import DenseTargets, Matrices, matrices_at, noise_diagonal, project, root, weigh
from .spectral import SpectralFactor, spectral_factor

_CROSS_ENTRIES = 2**24  # distances between sites and targets that are held at a time
_MOST_PAIRS = 2048  # for each target of an average; the sequential sampler costs about as much


class DenseCovariance(NamedTuple):
    matrices: Matrices

    @property
    def level(self) -> Array:
        return self.matrices.level

    def at(self, noise_ratio: Array) -> CholeskyFactor:
        return cholesky_factor(self.matrices, noise_ratio)

    def slice(self, noise_ratios: Float[Array, "*stack ratios"]) -> SpectralFactor:
        return spectral_factor(self.matrices, noise_ratios)

    def draw(self, key: Array, noise_ratio: Array) -> Float[Array, " n"]:
        design = self.matrices.design
        full = self.matrices.projected + xp.diag(noise_ratio * noise_diagonal(design))
        return root(full) @ jax.random.normal(key, (design.size,)) / design.weights


@pytree
class DenseSolver:
    design: Design
    correlation: Correlation = static()

    has_slices: ClassVar[bool] = True
    fills_cores: ClassVar[bool] = False

    def at(self, outer: Float[Array, "*stack outer"]) -> DenseCovariance:
        return DenseCovariance(matrices_at(self.design, self.correlation, self._pairs(outer), outer))

    def guide(self, typical: Typical) -> Guide:
        return Guide(self.correlation.in_extents(typical.outer, self.design.placement.extent))

    def locate(self, targets: Targets, typical: Typical, joint: bool = False) -> DenseTargets | ManyTargets:
        if joint and is_drawn_in_order(self.correlation, self.design.points, targets.points):
            return ManyTargets(targets, self.design, self._sequential(targets, typical))
        return DenseTargets.of(self.design, targets)

    def locate_blocks(self, targets: Targets, weights: Float[Array, "k m"], typical: Typical) -> Blocks | ManyBlocks:
        blocks = blocks_of(targets, weights)
        is_cheap = blocks.cost <= _MOST_PAIRS * len(targets.points)
        if is_cheap or not self.correlation.screens or has_tracer(self.design.points, targets.points):
            return blocks
        return ManyBlocks(blocks, self._sequential(targets, typical))

    def _sequential(self, targets: Targets, typical: Typical) -> Sequential:
        return Sequential.of(self.design, self.correlation, targets, self.guide(typical))

    def neighbours(self) -> Neighbours:
        distances = self._distances()
        apart = distances > self.design.resolution[:, None, None]
        elsewhere = apart.any(axis=0)
        # No distance exceeds the extent, which is one.
        to_others = xp.where(elsewhere, distances.max(axis=0), 2.0)
        return Neighbours(
            first=elsewhere.argmin(axis=1),
            nearest=to_others.argmin(axis=1),
            distance=xp.minimum(to_others.min(axis=1), 1.0),
            least=xp.where(apart, distances, 1.0).min(axis=(1, 2)),
        )

    def identifies_lengths(self, scaling: Scaling) -> Array:
        design, ones = self.design, np.ones((self.design.size,) * 2)
        off_regressors = functools.partial(project, design)
        distances = Distances(self._distances(), itself=np.eye(design.size, dtype=bool))
        return has_information(
            self.correlation, distances, weigh(design, ones), off_regressors, scaling, design.resolution
        )

    @property
    def order(self) -> int:
        return self.design.size

    def most_targets(self) -> int:
        return max(_CROSS_ENTRIES // (self.design.size * len(self.design.resolution)), 1)

    def rougher(self) -> tuple["DenseSolver", ...]:
        return ()

    def finer(self) -> "DenseSolver":
        return self

    def padded(self, rows: int) -> "DenseSolver":
        return DenseSolver(padded_design(self.design, rows), self.correlation)

    def spread_over(self, mesh: Mesh | None) -> "DenseSolver":
        return self

    def _distances(self) -> Float[Array, "lengths n n"]:
        pairs = self._pairs()
        return pairs.square(pairs.distances.sizes)

    def _pairs(self, outer: Array | None = None) -> Pairs:
        """NumPy keeps each pair once. XLA fuses the distances into the kernel, and a gather would only slow it."""
        metrics, points = self.design.metrics, self.design.points
        if not isinstance(points, np.ndarray) or has_tracer(outer):
            return Pairs(among(metrics, points), None)
        if "_kept" not in vars(self):
            vars(self)["_kept"] = Pairs.once_each(metrics, points)
        return vars(self)["_kept"]
