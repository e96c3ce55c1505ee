"""The dense solver, and its two factorisations.

A Cholesky factor serves one noise ratio, as in the paper's Appendix A, and can be differentiated. A slice is an
eigendecomposition, which serves every noise ratio at once.
"""

import dataclasses
import functools
import operator
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ...covariance.metrics import Distances
from ...covariance.points import Pairs, among
from ...covariance.terms import Correlation
from ...runtime.arrays import (
    EPSILON,
    TINY,
    Array,
    has_tracer,
    put,
    pytree,
    row_dots,
    side_by_side,
    static,
    take_tree,
    xp,
)
from ...runtime.linalg import eigh, log_triangle, qr, whitener
from ...runtime.sequences import even_sequence
from ..design import Design, Targets
from ..information import has_information, log_volume, scale_rows, squared_heights, stacked_heights
from ..interface import MOST_EXACT_SITES, LogPrior, Neighbours, Scaling, Typical, check_exact_draw, may_draw_in_order
from ..local import Drawing
from ..pattern import Guide
from .derivatives import DenseExpansion
from .factor import DenseFactor
from .matrices import Matrices, matrices_at, noise_diagonal, project, root, slope_rounding, weigh
from .targets import DenseMeans, DenseTargets, ManyTargets, drawing_for

_MOST_PAIRS = 2048  # for each target of an average; the sequential sampler costs about as much


@pytree
class DenseSolver:
    design: Design
    correlation: Correlation = static()

    has_slices: ClassVar[bool] = True
    fills_cores: ClassVar[bool] = False

    def at(self, outer: Float[Array, "*stack outer"]) -> "_Covariance":
        return _Covariance(matrices_at(self.design, self.correlation, self._pairs(outer), outer))

    def guide(self, typical: Typical) -> Guide:
        return Guide(self.correlation.in_extents(typical.outer, self.design.placement.extent))

    def locate(self, targets: Targets, typical: Typical, joint: bool = False) -> DenseTargets | ManyTargets:
        count = len(targets.points)
        if joint and self.correlation.addend:  # the sequential sampler draws only the whole field
            check_exact_draw(self.design.size, count)
        elif joint and may_draw_in_order(count, (self, targets, typical)):
            drawing, gap = self._checked_drawing(targets, typical)
            if gap < 0.03:  # the share by which the draws' deviations may be off
                return ManyTargets(*targets, self.design, drawing)
            if count > MOST_EXACT_SITES:
                raise ValueError(
                    "A map this large is drawn site by site, each given its near neighbours. For this model the "
                    f"standard deviations would be about {gap:.0%} off. That happens with little noise under a very "
                    f"smooth kernel or a product. Use a coarser grid: up to {MOST_EXACT_SITES:,} sites are drawn "
                    "exactly."
                )
            check_exact_draw(self.design.size, count)
        return DenseTargets.of(self.design, targets)

    def locate_blocks(self, targets: Targets, weights: Float[Array, "k m"], typical: Typical) -> DenseMeans:
        means = DenseMeans.of(targets, weights)
        is_cheap = sum(part.cost for part in means.pairs) <= _MOST_PAIRS * len(targets.points)
        if is_cheap or self.correlation.addend or has_tracer(self, targets, typical):
            return means
        drawing, gap = self._checked_drawing(targets, typical)
        return means._replace(drawing=drawing) if gap < 0.01 else means  # `DenseMeans.error` allows for that

    def _checked_drawing(self, targets: Targets, typical: Typical, count: int = 24) -> tuple[Drawing, float]:
        """Return the sampler, and by what share its deviations differ from the exact ones at `count` of the targets."""
        drawing = drawing_for(self.design, self.correlation, targets, self.guide(typical))
        factor = self.at(typical.outer).at(typical.noise_ratio)
        none = np.zeros((1, self.design.size))  # the variances do not depend on the residuals
        probes = (len(targets.points) * even_sequence(count, 1)[:, 0]).astype(int)
        weights = 1.0 * (probes[:, None] == np.arange(len(targets.points)))
        singly = DenseMeans(targets.points, weights, targets.regressors[probes], (), drawing)
        found = np.sqrt(factor.krige(none, singly).variance)
        exact = np.sqrt(factor.krige(none, DenseTargets.of(self.design, take_tree(targets, probes))).variance)
        least = 0.01 * exact.mean()  # a smaller deviation, as at an observed site, may be all rounding
        return drawing, float(np.mean(np.abs(found - exact) / np.maximum(exact, least)))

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
        design = self.design
        weights = weigh(design, np.ones((design.size, design.size)))
        off_regressors = functools.partial(project, design)
        distances = Distances(self._distances(), itself=np.eye(design.size, dtype=bool))
        return has_information(self.correlation, distances, weights, off_regressors, scaling, design.resolution)

    @property
    def order(self) -> int:
        return self.design.size

    def most_targets(self) -> int:
        entries = 2**24  # distances between sites and targets that are held at a time
        return max(entries // (self.design.size * len(self.design.resolution)), 1)

    def rougher(self) -> tuple["DenseSolver", ...]:
        return ()

    def finer(self) -> "DenseSolver":
        return self

    def padded(self, rows: int) -> "DenseSolver":
        return DenseSolver(self.design.padded(rows), self.correlation)

    def spread_over(self, mesh: Mesh | None) -> "DenseSolver":
        return self

    def _distances(self) -> Float[Array, "lengths n n"]:
        pairs = self._pairs()
        return pairs.square(pairs.distances.sizes)

    def _pairs(self, outer: Array | None = None) -> Pairs:
        """Return the distances. NumPy keeps each pair once, but XLA fuses them into the kernel, and needs no gather."""
        metrics, points = self.design.metrics, self.design.points
        if not isinstance(points, np.ndarray) or has_tracer(outer):
            return Pairs(among(metrics, points), None)
        if "_kept" not in vars(self):
            vars(self)["_kept"] = Pairs.once_each(metrics, points)
        return vars(self)["_kept"]


class _Covariance(NamedTuple):
    matrices: Matrices

    @property
    def outer(self) -> Array:
        return self.matrices.outer

    @property
    def level(self) -> Array:
        return self.matrices.level

    @property
    def spread(self) -> Array:
        return -self.matrices.by_degree[0].mean()

    def at(self, noise_ratio: Array, extra: Float[Array, " n"] | None = None) -> "CholeskyFactor":
        if extra is None:
            return _cholesky_factor(self.matrices, noise_ratio)
        design = self.matrices.design
        known = design.weights**2 * extra
        design = dataclasses.replace(design, noise_shape=noise_ratio * noise_diagonal(design) + known)
        return dataclasses.replace(_cholesky_factor(self.matrices._replace(design=design), np.ones(())), extra=known)

    def slice(self, noise_ratios: Float[Array, "*stack ratios"]) -> "_SpectralFactor":
        return _spectral_factor(self.matrices, noise_ratios)

    def draw(self, key: Array, noise_ratio: Array) -> Float[Array, " n"]:
        design = self.matrices.design
        full = self.matrices.projected + xp.diag(noise_ratio * noise_diagonal(design))
        return root(full) @ jax.random.normal(key, (design.size,)) / design.weights


@dataclasses.dataclass(frozen=True)
class CholeskyFactor(DenseFactor):
    """R = VV', from G = LL' and the QR decomposition of L⁻¹X. V has n columns, and `removed` spans its null space."""

    removed: Float[Array, "*stack n p"]
    extra: Float[Array, " n"] | None = None  # the weighted part of the noise that the prior takes as known

    @property
    def whitened_total(self) -> Float[Array, "*stack n n"]:
        """V'GV: the identity less p directions, along which every whitened matrix vanishes."""
        return np.eye(self.matrices.design.size) - self.removed @ self.removed.mT

    def reference_prior(self, scaling: Scaling, any_ratio: bool = True) -> LogPrior:
        matrices, vectors, ratio = self.matrices, self.vectors, self.noise_ratios[..., None]
        noise = noise_diagonal(matrices.design) if self.extra is None else self.extra
        any_ratio = any_ratio and self.extra is None
        smaller = ratio * noise[:, None] * vectors
        signal_is_smaller = any_ratio & (ratio > matrices.level[..., None, None])
        if any_ratio:  # the signal costs one more product
            smaller = xp.where(signal_is_smaller, matrices.projected @ vectors, smaller)
        scales = scale_rows(scaling, self.whitened_total, vectors.mT @ smaller, signal_is_smaller)
        slopes = matrices.slopes()
        # Each slope is symmetric, so XLA needs only two products for all of them.
        rows = xp.concatenate([xp.stack(scales), (slopes @ vectors).mT @ vectors])
        heights = stacked_heights(rows.reshape(*rows.shape[:-2], -1))

        # The share of each whitened slope's height that rounding in its entries could account for.
        mean_inverse = row_dots(vectors, vectors).sum(axis=-1) / matrices.design.freedom
        inflation = xp.sum((slope_rounding(slopes) * mean_inverse) ** 2 / heights[len(scales) :], axis=0)
        return LogPrior(log_volume(list(heights)).ravel(), inflation.ravel())

    def expansion(self, scaling: Scaling) -> DenseExpansion | None:
        return DenseExpansion.of(self, self.whitened_total, scaling)


def _cholesky_factor(matrices: Matrices, noise_ratio: Float[Array, "*stack"]) -> CholeskyFactor:
    design, basis = matrices.design, matrices.design.basis
    ratios = xp.asarray(noise_ratio)[..., None]
    asked = ratios * noise_diagonal(design)
    noise = xp.maximum(asked, matrices.floor[..., None])
    # The projection left no variance along the regressors. Any may be put back, since R ignores it.
    along = (matrices.level[..., None, None] * basis) @ basis.T
    vectors = whitener(matrices.projected + along + noise[..., None] * np.eye(design.size))
    removed, triangle = qr(vectors.mT @ basis)
    log_determinant = 2 * (log_triangle(triangle) - log_triangle(vectors))
    vectors = vectors - (vectors @ removed) @ removed.mT
    return CholeskyFactor(
        matrices=matrices,
        vectors=vectors,
        inverse=np.ones((1, design.size)),
        noise_ratios=ratios,
        log_determinant=log_determinant.ravel(),
        rounding=row_dots(noise - asked, row_dots(vectors, vectors)).ravel(),  # tr(R dG), for what the floor added
        removed=removed,
    )


class _Spectrum(NamedTuple):
    """Vectors that lie off the regressors, and make both K and D diagonal."""

    vectors: Float[Array, "*stack n rank"]
    signal: Float[Array, "*stack rank"]  # the diagonal of V'KV
    noise: Float[Array, "*stack rank"]  # of V'DV
    norms: Float[Array, "*stack rank"]  # of V'V
    log_volume: Float[Array, "*stack"]  # minus the log determinant of V'V

    def mixed(self, signal: Array, noise: Float[Array, "*stack ratios 1"]) -> Float[Array, "*stack ratios rank"]:
        """Return the diagonal of V'(signal K + noise D)V."""
        return side_by_side(signal, noise) @ xp.stack([self.signal, self.noise], axis=-2)


@dataclasses.dataclass(frozen=True)
class _SpectralFactor(DenseFactor):
    spectrum: _Spectrum

    def reference_prior(self, scaling: Scaling, any_ratio: bool = True) -> LogPrior:
        """Of the whitened derivatives, only those in the outer coordinates are not diagonal."""
        inverse, ratios = self.inverse, self.noise_ratios[..., None]
        signal_is_smaller = ratios >= self.matrices.level[..., None, None]
        smaller = inverse * self.spectrum.mixed(1.0 * signal_is_smaller, ratios * ~signal_is_smaller)
        rows = scale_rows(scaling, np.ones((1, inverse.shape[-1])), smaller, signal_is_smaller)
        slopes = self.matrices.slopes()
        found = self._for_one_length(rows, slopes[0]) if len(slopes) == 1 else self._for_several(rows, slopes)
        return LogPrior(found.value.ravel(), found.inflation.ravel())

    def _for_one_length(self, rows: list[Array], slope: Float[Array, "*stack n n"]) -> LogPrior:
        diagonal, rest = self._whitened(slope)
        *scales, on_diagonal = squared_heights([*rows, diagonal])
        length = on_diagonal + self._product(rest, rest)
        rounding = self.matrices.floor[..., None] * self._mean_inverse
        return LogPrior(log_volume([*scales, length]), rounding**2 / length)

    def _for_several(self, rows: list[Array], slopes: Float[Array, "outer *stack n n"]) -> LogPrior:
        diagonals, rests = self._orthogonalised(slopes)
        # A few more entries in each row stand for all that lies off the diagonal: a Cholesky factor of the products.
        lower: list[list[Array]] = []
        for i, rest in enumerate(rests):
            lower.append([])
            for j in range(i + 1):
                left = self._product(rest, rests[j]) - sum(map(operator.mul, lower[i], lower[j]))
                lower[i].append(left / lower[j][j] if j < i else xp.sqrt(xp.maximum(left, TINY)))
        padded = [side_by_side(row, np.zeros(len(slopes))) for row in rows]
        for diagonal, entries in zip(diagonals, lower, strict=True):
            padded.append(side_by_side(diagonal, xp.stack(entries, axis=-1), np.zeros(len(slopes) - len(entries))))
        heights = squared_heights(padded)
        wholes = xp.stack([sum(entry**2 for entry in entries) for entries in lower])
        unknown = (slope_rounding(slopes)[..., None] * self._mean_inverse) ** 2 + EPSILON * wholes
        return LogPrior(log_volume(heights), xp.sum(unknown / xp.stack(heights[len(rows) :]), axis=0))

    def _orthogonalised(self, slopes: Float[Array, "outer *stack n n"]) -> tuple[list[Array], list[Array]]:
        """Whiten the slopes, and orthogonalise the rests at the middle ratio, since on a ridge they nearly cancel."""
        diagonals, rests = map(list, zip(*map(self._whitened, slopes), strict=True))
        middle = self.inverse[..., self.inverse.shape[-2] // 2, :]
        weights = middle[..., None] * middle[..., None, :]
        for j in range(len(slopes) - 1):
            weighted = weights * rests[j]
            whole = row_dots(weighted, rests[j]).sum(axis=-1) + TINY
            for i in range(j + 1, len(slopes)):
                share = (row_dots(weighted, rests[i]).sum(axis=-1) / whole)[..., None, None]
                diagonals[i] = diagonals[i] - share * diagonals[j]
                rests[i] = rests[i] - share * rests[j]
        return diagonals, rests

    def _whitened(self, slope: Float[Array, "*stack n n"]) -> tuple[Array, Float[Array, "*stack rank rank"]]:
        """Return a whitened slope's diagonal at each noise ratio, and the rest in the eigenvectors' coordinates."""
        turned = self.vectors.mT @ (slope @ self.vectors)
        diagonal = xp.diagonal(turned, axis1=-2, axis2=-1)
        return self.inverse * diagonal[..., None, :], put(turned, (..., *np.diag_indices(turned.shape[-1])), 0.0)

    def _product(self, first: Array, second: Float[Array, "*stack rank rank"]) -> Float[Array, "*stack ratios"]:
        """Return the dot product of two such rests, once whitened."""
        return row_dots(self.inverse @ (first * second), self.inverse)

    @property
    def _mean_inverse(self) -> Float[Array, "*stack ratios"]:
        return (self.inverse @ self.spectrum.norms[..., None])[..., 0] / self.inverse.shape[-1]


def _spectral_factor(matrices: Matrices, noise_ratios: Float[Array, "*stack ratios"]) -> _SpectralFactor:
    shape = matrices.design.noise_shape
    spectrum = _equal_noise(matrices) if shape is None else _unequal_noise(matrices, shape)
    asked = spectrum.mixed(np.ones(1), noise_ratios[..., None])
    floor = matrices.floor[..., None, None] * spectrum.norms[..., None, :]
    total = xp.maximum(asked, floor)
    inverse = 1 / total
    spread = xp.sqrt(inverse**2 @ spectrum.norms[..., None] ** 2 / matrices.design.size)[..., 0]
    return _SpectralFactor(
        matrices=matrices,
        vectors=spectrum.vectors,
        inverse=inverse,
        noise_ratios=noise_ratios,
        log_determinant=(_log_product(total) + spectrum.log_volume[..., None]).ravel(),
        rounding=xp.where((asked < floor).any(axis=-1), 1.0, matrices.rounding[..., None] * spread).ravel(),
        spectrum=spectrum,
    )


def _marked(matrices: Matrices) -> Float[Array, "*stack n n"]:
    """Return K off the regressors, with a negative eigenvalue along them, which sorts them first.

    It is as large as K - 1 was before the projection, or that matrix's rounding would tilt the other eigenvectors.
    """
    basis = matrices.design.basis
    return matrices.projected - ((matrices.level + matrices.entry)[..., None, None] * basis) @ basis.T


def _valid(matrices: Matrices, values: Array, norms: Array) -> Array:
    """Return the eigenvalues of K without rounding's negative ones, and NaN if the user's kernel is not a valid one."""
    # An eigenvalue further below zero than these shares of the level and of the rounding shows an invalid kernel.
    invalid_share, invalid_roundings = 1e-6, 100
    limit = invalid_share * matrices.level + invalid_roundings * matrices.rounding
    return xp.where(values < -limit[..., None] * norms, np.nan, xp.maximum(values, 0.0))


def _equal_noise(matrices: Matrices) -> _Spectrum:
    regressors = matrices.design.basis.shape[1]
    values, vectors = (part[..., regressors:] for part in eigh(_marked(matrices)))
    ones = np.ones(values.shape)
    return _Spectrum(vectors, _valid(matrices, values, ones), ones, ones, np.zeros(values.shape[:-1]))


def _unequal_noise(matrices: Matrices, shape: Float[Array, " n"]) -> _Spectrum:
    """Whiten by the sum of K and D, since D may be singular and K nearly so, and then diagonalise K."""
    basis, level = matrices.design.basis, matrices.level
    regressors = basis.shape[1]
    shape = xp.maximum(shape, (matrices.floor / level)[..., None, None])
    # The projection left no variance along the regressors. Any may be put back, since R ignores it.
    noise = project(matrices.design, shape * np.eye(len(basis))) + basis @ basis.T
    white = whitener(matrices.projected + level[..., None, None] * noise)
    values, rotation = (part[..., regressors:] for part in eigh(white.mT @ _marked(matrices) @ white))
    vectors = white @ rotation
    vectors = vectors - basis @ (basis.T @ vectors)
    norms = xp.sum(vectors**2, axis=-2)
    return _Spectrum(
        vectors=vectors,
        signal=_valid(matrices, values, norms),
        noise=(shape @ vectors**2)[..., 0, :],
        norms=norms,
        log_volume=-2 * log_triangle(white) - regressors * xp.log(level),
    )


def _log_product(values: Float[Array, "*rest rank"]) -> Float[Array, "*rest"]:
    """Sum the logarithms along the last axis, taking those of products of four, since XLA's logarithm is slow."""
    quarter = values.shape[-1] // 4
    a, b, c, d = (values[..., k * quarter : (k + 1) * quarter] for k in range(4))
    return xp.log(a * b * c * d + TINY).sum(axis=-1) + xp.log(values[..., 4 * quarter :]).sum(axis=-1)
