"""Regression, kriging, leave-one-out and draws from R = V diag(inverse) V', however V was found.

Each target starts from its least-squares estimate, whose error is then corrected by the residuals.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ...covariance.points import among
from ...runtime.arrays import TINY, Array, has_tracer, pick, side_by_side, xp
from ..design import Targets
from ..interface import Averaged, Expansion, FieldDraw, Kriged, LeftOut, Located, Regression, Scaling, without_each
from .matrices import Matrices, noise_diagonal, root
from .targets import DenseMeans, DenseTargets, ManyTargets


class _Errors(NamedTuple):
    """The errors of the least-squares estimates of some targets, before the noise."""

    regressors: Float[Array, "targets p"]
    link: Float[Array, "*stack rank targets"]  # their covariance with the residual along each of the factor's vectors
    variance: Float[Array, "*stack targets"]
    ones: Float[Array, " targets"]  # their weight on the ones that K - 1 omits


@dataclasses.dataclass(frozen=True)
class DenseFactor:
    """R = vectors @ diag(inverse[k]) @ vectors.T at each noise ratio k."""

    matrices: Matrices
    vectors: Float[Array, "*stack n rank"]
    inverse: Float[Array, "*stack ratios rank"]
    noise_ratios: Float[Array, "*stack ratios"]
    log_determinant: Float[Array, " all_ratios"]
    rounding: Float[Array, " all_ratios"]

    def residual_sum(self, residuals: Float[Array, "powers n"]) -> Float[Array, "powers ratios"]:
        return self._by_power((residuals @ self.vectors) ** 2 @ self.inverse.mT)

    def coefficients(self, residuals: Float[Array, "powers n"]) -> Kriged:
        return self._correct(self._coefficient_errors(self.matrices.design.to_user), residuals)

    def regression(self, residuals: Float[Array, "powers n"]) -> Regression:
        basis, noise_ratio = self.matrices.design.basis, self.noise_ratios[0]
        residual_sum = self.residual_sum(residuals)[:, 0]
        if not basis.shape[1]:
            return Regression(residual_sum, residuals[:, :0], np.zeros((1, 0, 0)))
        errors = self._coefficient_errors(np.eye(basis.shape[1]))
        link = errors.link - noise_ratio * self._noise_link()
        weighted = self.inverse.T * link
        signal = self.matrices.along_basis()[0] + errors.ones[:, None] * errors.ones
        spread = signal + noise_ratio * self._noise_spread() - link.T @ weighted
        # As a correlation matrix: the intercept's variance can dwarf the others'.
        sizes = xp.sqrt(xp.diagonal(spread) + TINY)
        lower = sizes[:, None] * root(spread / xp.outer(sizes, sizes))
        return Regression(residual_sum, residuals @ self.vectors @ weighted, lower[None])

    def regression_weights(self, residuals: Float[Array, "powers n"]) -> Float[Array, "p n"]:
        design = self.matrices.design
        return (design.basis + self.regression(np.eye(design.size)).shift).T * design.weights

    def expansion(self, scaling: Scaling) -> Expansion | None:
        return None

    def krige(self, residuals: Float[Array, "powers n"], targets: Located | Averaged) -> Kriged:
        if isinstance(targets, DenseMeans):
            return self._correct(self._errors_of_means(targets), residuals)
        whole = self._with_distances(targets)
        chunks = [whole] if has_tracer(self.vectors, residuals, targets) else whole.in_chunks()
        found = [self._correct(self._field_errors(chunk), residuals) for chunk in chunks]
        return Kriged(*(xp.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))

    def error_covariance(self, targets: Located, weights: Float[Array, " ratios"]) -> Float[Array, "m m"]:
        """Return the matrix whose diagonal `_correct` finds. Each term is summed over the ratios before it is m × m."""
        matrices, basis = self.matrices, self.matrices.design.basis
        points, regressors, distances, _ = self._with_distances(targets)
        cross = matrices.cross(distances)
        errors, noise_link = self._errors_of(regressors, cross), self._noise_link()
        total, noise = weights.sum(), weights @ self.noise_ratios
        plain, once, twice = ((weights * self.noise_ratios**power) @ self.inverse for power in range(3))

        field = total * (matrices.between(points, points) + errors.ones[:, None] * errors.ones)
        spread = total * (basis.T @ matrices.reduced @ basis) + noise * self._noise_spread()
        spread = spread - noise_link.T @ (twice[:, None] * noise_link)
        side = noise_link.T @ (once[:, None] * errors.link) - total * (basis.T @ cross)
        trend = regressors @ (side + spread @ regressors.T / 2)
        return field + trend + trend.T - errors.link.T @ (plain[:, None] * errors.link)

    def left_out(self, residuals: Float[Array, "powers n"], rows: Int[Array, " targets"]) -> LeftOut:
        vectors = pick(self.vectors.mT, (..., rows)) * pick(self.matrices.design.weights, rows)
        scores = self._by_power(self._weighted_scores(residuals) @ vectors[..., None, :, :])
        return without_each(scores, (self.inverse @ vectors**2).reshape(scores.shape[1:]), self.residual_sum(residuals))

    def field_sampler(self, residuals: Float[Array, "powers n"], targets: Located) -> Callable[[FieldDraw], Array]:
        """Return a function that draws the kriged value plus the error that kriging makes on a simulated field.

        That takes one more factorisation, whatever the noise ratios.
        """
        design = self.matrices.design
        assert isinstance(targets, DenseTargets | ManyTargets), "targets must be located by the solver that kriges them"
        regressors, count = targets.regressors, design.size + len(targets.points)
        if isinstance(targets, DenseTargets):
            field, link = self._exact_sampler(targets.points), self._field_errors(targets).link
            nugget: Array = np.zeros(())
        else:
            field = targets.sampler(self.matrices)
            nugget = self.matrices.correlation.nugget(self.matrices.outer) * design.weights**2
            trend_link = self._trend_link(self.matrices.reduced @ design.basis)

        def along(scores: Float[Array, " rank"]) -> Float[Array, " m"]:
            """Return `scores @ link`."""
            if isinstance(targets, DenseTargets):
                return scores @ link
            weights = self.vectors @ scores
            through_trend = xp.column_stack([self._ones(regressors), regressors]) @ (scores @ trend_link)
            return through_trend + targets.by_chunks(lambda chunk: weights @ self.matrices.cross(chunk.distances))

        def draw(inputs: FieldDraw) -> Array:
            noise_ratio = pick(self.noise_ratios, inputs.column)
            latent = field(inputs.field_key)
            noise = jax.random.normal(inputs.noise_key, (count,))
            at_sites = xp.sqrt(noise_ratio * noise_diagonal(design) + nugget) * noise[: design.size]
            seen = inputs.deviation * (design.weights * latent[: design.size] + at_sites)
            wanted = (latent + xp.sqrt(inputs.new_noise) * noise)[design.size :]
            residual = inputs.scale * pick(residuals, inputs.power)
            scores = pick(self.inverse, inputs.column) * ((residual - seen) @ self.vectors)
            correction = along(scores) - noise_ratio * regressors @ (scores @ self._noise_link())
            return correction + inputs.deviation * wanted - regressors @ (seen @ design.basis)

        return draw

    def _exact_sampler(self, targets: Float[Array, "m d"]) -> Callable[[Array], Float[Array, " n+m"]]:
        """Return a function of a key that draws the field at the sites, with any nugget, and at the targets."""
        design = self.matrices.design
        points = xp.vstack([design.points, targets])
        is_seen = np.diag(np.arange(len(points)) < design.size)  # a target's nugget is part of its noise
        distances = among(design.metrics, points)._replace(itself=is_seen)
        field = self.matrices.correlation.minus_one(distances, self.matrices.outer)
        # An intercept absorbs the field's level, so pin that at one site and keep the precision of K - 1.
        is_pinned = design.has_intercept
        if (addend := self.matrices.correlation.addend) is not None:
            among_sites = np.outer(np.diagonal(is_seen), np.diagonal(is_seen))
            field, is_pinned = xp.where(among_sites, field, addend.minus_one(distances, self.matrices.outer)), False
        field_root = root(field - field[:1] - field[:, :1] + field[0, 0] if is_pinned else field + 1)
        return lambda key: field_root @ jax.random.normal(key, (len(points),))

    def _noise_link(self) -> Float[Array, "rank p"]:
        """Return V'DX, by which unequal noise links a least-squares estimate to the residual. Equal noise does not."""
        design = self.matrices.design
        return self.vectors.mT @ (design.basis * (0.0 if design.noise_shape is None else design.noise_shape[:, None]))

    def _noise_spread(self) -> Float[Array, "p p"]:
        """Return X'DX, the covariance that the noise gives the least-squares estimate, at a noise ratio of one."""
        design = self.matrices.design
        return design.basis.T @ (noise_diagonal(design)[:, None] * design.basis)

    def _coefficient_errors(self, regressors: Float[Array, "targets p"]) -> _Errors:
        """Return the errors for the targets `regressors @ coefficients`.

        Terms that the trend absorbs change no prediction, but they are part of the coefficients' uncertainty.
        """
        ones = -regressors @ self.matrices.design.ones_in_basis
        return self._trend_errors(regressors, ones, *self.matrices.along_basis())

    def _with_distances(self, targets: Located | Averaged) -> DenseTargets:
        if isinstance(targets, ManyTargets):
            return DenseTargets.of(self.matrices.design, Targets(targets.points, targets.regressors))
        assert isinstance(targets, DenseTargets), "targets must be located by the solver that kriges them"
        return targets

    def _field_errors(self, targets: DenseTargets) -> _Errors:
        errors = self._errors_of(targets.regressors, self.matrices.cross(targets.distances))
        if (addend := self.matrices.correlation.addend) is None:
            return errors
        return errors._replace(variance=errors.variance + (addend.share(self.matrices.outer)[..., None] - 1))

    def _errors_of_means(self, means: DenseMeans) -> _Errors:
        cross = means.cross(self.matrices)
        errors = self._errors_of(means.regressors, cross)
        if means.drawing is None:
            within = means.within(self.matrices)
        else:
            middle = self.inverse[..., self.inverse.shape[-2] // 2, :, None]  # any of the noise ratios would do
            estimates = self.matrices.design.basis @ errors.regressors.T + self.vectors @ (middle * errors.link)
            within = means.within_by_sampler(self.matrices, cross, estimates)
        return errors._replace(variance=errors.variance + within)

    def _errors_of(self, regressors: Float[Array, "targets p"], cross: Float[Array, "n targets"]) -> _Errors:
        """Return the errors, whose variance leaves out each target's own K - 1. That is zero for a single site."""
        design = self.matrices.design
        side = self.matrices.reduced @ design.basis
        errors = self._trend_errors(regressors, self._ones(regressors), design.basis.T @ side, side)
        link = self.vectors.mT @ cross
        link += errors.link
        return errors._replace(
            link=link,
            variance=errors.variance - 2 * xp.sum(regressors.T * (design.basis.T @ cross), axis=-2),
        )

    def _trend_errors(self, regressors: Array, ones: Array, spread: Array, side: Array) -> _Errors:
        """Return the trend's part of the errors, where `spread` is X'(K - 1)X, and `side` is (K - 1)X."""
        variance = _quadratic_forms(regressors, spread) + ones**2
        link = self._trend_link(side) @ xp.column_stack([ones, regressors]).T
        return _Errors(regressors, link, variance, ones)

    def _trend_link(self, side: Array) -> Float[Array, "*stack rank 1+p"]:
        """Return the link for a unit of `ones`, and of each regressor."""
        return self.vectors.mT @ side_by_side(self.matrices.design.constant[:, None], -side)

    def _ones(self, regressors: Float[Array, "targets p"]) -> Float[Array, " targets"]:
        """Return `_Errors.ones`. An intercept makes it exactly zero, or its rounding would swamp K - 1."""
        design = self.matrices.design
        is_absorbed = design.has_intercept and self.matrices.correlation.addend is None  # an addend has no trend
        return (1 - regressors @ design.ones_in_basis) * (not is_absorbed)

    def _weighted_scores(self, residuals: Array) -> Float[Array, "*stack powers ratios rank"]:
        return (residuals @ self.vectors)[..., None, :] * self.inverse[..., None, :, :]

    def _by_power(self, values: Array) -> Float[Array, "powers all_ratios ..."]:
        """Join the ratios of a stack along one axis, for `values` of shape (*stack, powers, ratios, ...)."""
        if self.noise_ratios.ndim == 1:
            return values
        return values.swapaxes(0, 1).reshape(values.shape[1], self.noise_ratios.size, *values.shape[3:])

    def _correct(self, errors: _Errors, residuals: Array) -> Kriged:
        link, ratios, targets = errors.link, self.noise_ratios[..., None], len(errors.regressors)
        noise = ratios * _quadratic_forms(errors.regressors, self._noise_spread())
        variance = errors.variance[..., None, :] + noise - self.inverse @ link**2
        # Scale the smaller operand: under vmap this product is repeated for each residual.
        if targets < ratios.shape[-2]:
            shift = self.inverse[..., None, :, :] @ ((residuals @ self.vectors)[..., None] * link[..., None, :, :])
        else:
            scores = self._weighted_scores(residuals)
            shift = (scores.reshape(*link.shape[:-2], -1, link.shape[-2]) @ link).reshape(*scores.shape[:-1], targets)
        if self.matrices.design.noise_shape is not None:
            change = self._unequal_noise(errors, residuals)
            shift, variance = shift + change.shift, variance + change.variance
        # A variance below rounding is unknown, but it is not negative.
        leverage = xp.sum(errors.regressors**2, axis=1) + errors.ones**2 / self.matrices.design.count
        variance = xp.maximum(variance, self.matrices.rounding[..., None, None] * leverage)
        return Kriged(self._by_power(shift), variance.reshape(ratios.size, targets))

    def _unequal_noise(self, errors: _Errors, residuals: Array) -> Kriged:
        """Return what changes when the link is `errors.link - noise_ratio * noise_link @ regressors.T`."""
        regressors, ratios = errors.regressors, self.noise_ratios[..., None]
        noise_link = self._noise_link()[..., None, :, :]
        pull = (ratios * self.inverse)[..., None, :] * noise_link.mT  # (*stack, ratios, p, rank)
        shift = -xp.einsum("...kpr,...qr->...qkp", pull, residuals @ self.vectors) @ regressors.T
        mixed = xp.sum((pull @ errors.link[..., None, :, :]) * regressors.T, axis=-2)
        return Kriged(shift, 2 * mixed - ratios * _quadratic_forms(regressors, pull @ noise_link))


def _quadratic_forms(rows: Float[Array, "targets p"], matrix: Float[Array, "*batch p p"]) -> Array:
    return xp.sum((rows @ matrix) * rows, axis=-1)
