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
from ...gp.checks import MOST_EXACT_SITES, check_exact_draw
from ...gp.noise import Scaling
from ...runtime.arrays import Array, has_tracer, take_tree, xp
from ...runtime.pytrees import pytree, static
from ...runtime.sequences import even_sequence
from ..block_means import Blocks, blocks_of
from ..design import Design, Targets, padded_design
from ..frames import Guide
from ..information import has_information
from ..interface import Neighbours, Typical, may_draw_in_order
from .cholesky import CholeskyFactor, cholesky_factor
from .many import ManyBlocks, ManyTargets, Sequential
from .matrices import DenseTargets, Matrices, matrices_at, noise_diagonal, project, root, weigh
from .spectral import SpectralFactor, spectral_factor

_CROSS_ENTRIES = 2**24  # distances between sites and targets that are held at a time
_MOST_PAIRS = 2048  # for each target of an average; the sequential sampler costs about as much
# The sampler's deviations are checked at some targets, and it is used where they are within these shares of the truth.
_PROBES, _DRAWS_GAP, _AVERAGES_GAP = 24, 0.03, 0.01
_LEAST_SHARE = 0.01  # of the mean deviation; a smaller one, as at an observed site, may be all rounding
_ROUGH_DRAWS = (
    "So many sites are drawn in turn, each given some near ones, and for this model the draws' deviations would be "
    "about {gap:.0%} off. That happens with little noise under a very smooth kernel or a product. Use a coarser grid: "
    "up to {most:,} sites are drawn exactly."
)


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
        count = len(targets.points)
        if joint and may_draw_in_order(count, (self, targets, typical)):
            sequential, gap = self._sequential(targets, typical)
            if gap < _DRAWS_GAP:
                return ManyTargets(targets, self.design, sequential)
            if count > MOST_EXACT_SITES:
                raise ValueError(_ROUGH_DRAWS.format(gap=gap, most=MOST_EXACT_SITES))
            check_exact_draw(self.design.size, count)
        return DenseTargets.of(self.design, targets)

    def locate_blocks(self, targets: Targets, weights: Float[Array, "k m"], typical: Typical) -> Blocks | ManyBlocks:
        blocks = blocks_of(targets, weights)
        if blocks.cost <= _MOST_PAIRS * len(targets.points) or has_tracer(self, targets, typical):
            return blocks
        sequential, gap = self._sequential(targets, typical)
        return ManyBlocks(blocks, sequential) if gap < _AVERAGES_GAP else blocks

    def _sequential(self, targets: Targets, typical: Typical) -> tuple[Sequential, float]:
        """Return the sampler, and by what share its deviations differ from the exact ones at a few of the targets."""
        sequential = Sequential.of(self.design, self.correlation, targets, self.guide(typical))
        factor, none = self.at(typical.outer).at(typical.noise_ratio), np.zeros((1, self.design.size))
        count = len(targets.points)
        probes = (count * even_sequence(_PROBES, 1)[:, 0]).astype(int)
        singly = Blocks(targets.points, 1.0 * (probes[:, None] == np.arange(count)), targets.regressors[probes], ())
        found = np.sqrt(factor.krige_blocks(none, ManyBlocks(singly, sequential)).variance)
        exact = np.sqrt(factor.krige(none, DenseTargets.of(self.design, take_tree(targets, probes))).variance)
        return sequential, float(np.mean(np.abs(found - exact) / np.maximum(exact, _LEAST_SHARE * exact.mean())))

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
