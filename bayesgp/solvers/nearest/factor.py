"""This factor is R at one noise ratio. Nothing is stored: each question costs a pass over the blocks."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ...gp.noise import Scaling
from ...runtime.arrays import Array, pick, xp
from ...runtime.linalg import invert_triangle, log_triangle, qr
from ..design import Design
from ..interface import Averaged, FieldDraw, Information, Kriged, LeftOut, Located, Regression, without_each
from ..local import Parameters
from ..sequential import ErrorField, covariance_of
from .blocks import Blocks, precision_of, whiten
from .information import log_volume_of
from .kriging import NearestMeans, NearestTargets, krige_simply


class _Fitted(NamedTuple):
    """This is the result of least squares on whitened columns."""

    residuals: Float[Array, "powers n"]
    regression: Regression
    log_determinant: Array
    rounding: Array


class _Universal(NamedTuple):
    shift: Float[Array, "powers m"]
    variance: Float[Array, " m"]  # if the coefficients were known
    trend_root: Float[Array, "m p"]  # times normal variables, the error that the coefficients add


@dataclasses.dataclass(frozen=True)
class NearestFactor:
    design: Design
    blocks: Blocks
    prior_blocks: Blocks
    parameters: Parameters
    # One pass gives the determinant and all about some residuals, so it is kept with them.
    _passes: list[_Fitted] = dataclasses.field(default_factory=list)

    @property
    def log_determinant(self) -> Float[Array, " 1"]:
        return self._any_pass().log_determinant[None]

    @property
    def rounding(self) -> Float[Array, " 1"]:
        return self._any_pass().rounding[None]

    def regression(self, residuals: Float[Array, "powers n"]) -> Regression:
        if not (self._passes and self._passes[-1].residuals is residuals):
            self._passes.append(self._fit(residuals))
        return self._passes[-1].regression

    def residual_sum(self, residuals: Float[Array, "powers n"]) -> Float[Array, "powers 1"]:
        return self.regression(residuals).residual_sum[:, None]

    def coefficients(self, residuals: Float[Array, "powers n"]) -> Kriged:
        return self.regression(residuals).coefficients(self.design)

    def information(self, scaling: Scaling, any_ratio: bool = True) -> Information:
        basis = self.design.basis / self.design.weights[:, None]
        return Information(log_volume_of(self.prior_blocks, self.parameters, basis, scaling)[None], np.zeros(1))

    def expansion(self, scaling: Scaling) -> None:
        return None

    def krige(self, residuals: Float[Array, "powers n"], targets: Located) -> Kriged:
        found = self._universal(residuals, _own(targets))
        return Kriged(found.shift[:, None], (found.variance + xp.sum(found.trend_root**2, axis=1))[None])

    def left_out(self, residuals: Float[Array, "powers n"], rows: Int[Array, " targets"]) -> LeftOut:
        places, regression, columns = self.blocks.places, self.regression(residuals), self._columns(residuals)
        merged = precision_of(self.blocks, self.parameters, places.means(columns))
        place, shares = pick(places.place, rows), pick(places.shares, rows)
        within = pick(places.contrast_weights(self.parameters), rows) ** 2
        diagonal = shares**2 * pick(merged.diagonal, place) + (1 - shares) * within
        product = shares * pick(merged.product, place).T + within * pick(places.about_means(columns), rows).T
        of_basis, of_residuals = xp.split(product, [self.design.basis.shape[1]])
        precision = diagonal - xp.sum((regression.root[0].T @ of_basis) ** 2, axis=0)
        scores = of_residuals - regression.shift @ of_basis
        return without_each(scores[:, None], precision[None], regression.residual_sum[:, None])

    def field_sampler(self, residuals: Float[Array, "powers n"], targets: Located) -> Callable[[FieldDraw], Array]:
        found, field = self._universal(residuals, _own(targets)), self._error_field(_own(targets))
        count, regressors = found.trend_root.shape

        def draw(inputs: FieldDraw) -> Array:
            field_key, trend_key = jax.random.split(inputs.field_key)
            error = field.draw(field_key, count) + found.trend_root @ jax.random.normal(trend_key, (regressors,))
            noise = xp.sqrt(inputs.new_noise) * jax.random.normal(inputs.noise_key, (count,))
            return inputs.scale * pick(found.shift, inputs.power) + inputs.deviation * (error + noise)

        return draw

    def krige_blocks(self, residuals: Float[Array, "powers n"], blocks: Averaged) -> Kriged:
        assert isinstance(blocks, NearestMeans), "blocks must be located by the solver that kriges them"
        found, weights = self._universal(residuals, blocks.targets), blocks.weights
        variance = covariance_of(self._error_field(blocks.targets), weights.T, True)
        variance = variance + xp.sum((weights @ found.trend_root) ** 2, axis=1)
        return Kriged((found.shift @ weights.T)[:, None], variance[None])

    def error_covariance(self, targets: Located, weights: Float[Array, " 1"]) -> Float[Array, "m m"]:
        """Its correlations are those of the draws, and its diagonal is that of `krige`."""
        found = self._universal(self._any_pass().residuals, _own(targets))
        field = covariance_of(self._error_field(_own(targets)), np.eye(len(found.variance)), False)
        stretch = xp.sqrt(found.variance / xp.diagonal(field))
        return weights[0] * (stretch[:, None] * field * stretch + found.trend_root @ found.trend_root.T)

    def _error_field(self, located: NearestTargets) -> ErrorField:
        assert located.drawing is not None, "targets must be located for joint use"
        return located.drawing.field(self.parameters, self.blocks.places.sites, located.targets.points)

    def _columns(self, residuals: Float[Array, "powers n"]) -> Float[Array, "n columns"]:
        """Return the regressors and the residuals, without the design's weights."""
        columns = xp.hstack([self.design.basis, residuals.T])
        return columns if self.design.noise_shape is None else columns / self.design.weights[:, None]

    def _any_pass(self) -> _Fitted:
        if not self._passes:
            self.regression(np.zeros((0, self.design.size)))
        return self._passes[-1]

    def _fit(self, residuals: Float[Array, "powers n"]) -> _Fitted:
        places, columns = self.blocks.places, self._columns(residuals)
        found = whiten(self.blocks, self.parameters, places.means(columns))
        white, log_determinant = found.values, found.log_determinant
        if self.design.noise_shape is not None:
            log_determinant += 2 * xp.log(self.design.weights).sum()
        if places.contrasts:
            contrasts = places.contrast_weights(self.parameters)[:, None] * places.about_means(columns)
            white = xp.vstack([white, contrasts])
            log_determinant += places.contrast_log_determinant(self.parameters)

        regressors, values = xp.split(white, [self.design.basis.shape[1]], axis=1)
        basis, triangle = qr(regressors)
        fitted, inverse = basis.T @ values, invert_triangle(triangle)
        return _Fitted(
            residuals=residuals,
            regression=Regression(
                residual_sum=xp.sum((values - basis @ fitted) ** 2, axis=0),
                shift=(inverse @ fitted).T,
                root=inverse[None] * xp.sign(xp.diagonal(inverse)),  # so that it varies smoothly with the parameters
            ),
            log_determinant=log_determinant + 2 * log_triangle(triangle),
            rounding=found.raised + xp.sqrt(found.squared_rounding),
        )

    def _universal(self, residuals: Array, located: NearestTargets) -> _Universal:
        places, regression = self.blocks.places, self.regression(residuals)
        simple = krige_simply(self.parameters, places, located, places.means(self._columns(residuals)))
        of_basis, of_residuals = xp.split(simple.values, [self.design.basis.shape[1]], axis=1)
        missed = located.targets.regressors - of_basis
        return _Universal(of_residuals.T + regression.shift @ missed.T, simple.variance, missed @ regression.root[0])


def _own(targets: Located) -> NearestTargets:
    assert isinstance(targets, NearestTargets), "targets must be located by the solver that kriges them"
    return targets
