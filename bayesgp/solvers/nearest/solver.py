"""The nearest-neighbour solver, and its factor, which stores no matrix: each question costs a pass over the blocks."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, NoReturn

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ...covariance.metrics import Distances
from ...covariance.points import among, sizes_of
from ...covariance.terms import Correlation
from ...runtime.arrays import Array, pick, pytree, static, xp
from ...runtime.linalg import invert_triangle, log_triangle, qr
from ..design import Design, Targets
from ..information import has_information
from ..interface import (
    Averaged,
    FieldDraw,
    Kriged,
    LeftOut,
    Located,
    LogPrior,
    Neighbours,
    Regression,
    Scaling,
    Typical,
    without_each,
)
from ..local import ErrorField, Parameters, covariance_of
from ..pattern import Guide, Pattern
from .blocks import Blocks, Places, draw_in_order, log_volume_of, precision_of, whiten
from .kriging import NearestTargets, krige_simply, locate_targets

# Blocks beyond the head in the prior's sum. Each costs as much as five of the likelihood's, and the prior is smooth.
_PRIOR_BLOCKS = 8


@pytree
class NearestSolver:
    design: Design
    pattern: Pattern
    blocks: Blocks
    prior_blocks: Blocks
    correlation: Correlation = static()

    has_slices: ClassVar[bool] = False

    @staticmethod
    def of(design: Design, pattern: Pattern, correlation: Correlation) -> "NearestSolver":
        blocks = Blocks(Places.of(design, pattern), pattern.blocks, np.ones(len(pattern.blocks)), None)
        return NearestSolver(design, pattern, blocks, blocks.sample(_PRIOR_BLOCKS), correlation)

    def at(self, outer: Float[Array, " outer"]) -> "_Covariance":
        return _Covariance(self, self.correlation.in_extents(outer, self.design.placement.extent))

    def guide(self, typical: Typical) -> Guide:
        parameters, sites = self.at(typical.outer).at(typical.noise_ratio).parameters, self.blocks.places.sites
        noise = None if self.design.noise_shape is None else parameters.variances(sites.noise, sites.nugget)
        return Guide(parameters.outer, noise)

    def locate(self, targets: Targets, typical: Typical, joint: bool = False) -> NearestTargets:
        places, guide = self.blocks.places, self.guide(typical)
        return locate_targets(self.design, self.correlation, places, self.order, targets, guide, joint)

    def locate_blocks(self, targets: Targets, weights: Float[Array, "k m"], typical: Typical) -> NearestTargets:
        return self.locate(targets, typical, joint=True)._replace(weights=weights)

    def neighbours(self) -> Neighbours:
        pattern, points, distances = self.pattern, self.blocks.places.points, self._to_nearest()
        # A place's nearest may share a group's coordinates with it. Steps within a column are then a lower bound.
        steps = distances
        if len(distances) > 1:
            steps = sizes_of(self.design.metrics, list(xp.diff(xp.sort(points, axis=0), axis=0).T))
        return Neighbours(
            first=pick(pattern.first, pattern.place),
            nearest=pick(pick(pattern.first, pattern.nearest), pattern.place),
            distance=pick(distances.max(axis=0), pattern.place),
            least=xp.where(steps > self.design.resolution[:, None], steps, 1.0).min(axis=1),
        )

    def identifies_lengths(self, scaling: Scaling) -> Array:
        """Check the pairs within the head and of each place with its nearest, with an intercept removed."""
        design, places = self.design, self.blocks.places
        within = among(design.metrics, self.blocks.head.points).sizes.reshape(len(design.resolution), -1)
        # The last pair is one of two rows at the same place, if there are any.
        distances = xp.hstack([within, self._to_nearest(), within[:, : min(places.contrasts, 1)]])
        identity = (distances == 0).all(axis=0) & (np.arange(distances.shape[1]) < within.shape[1])

        def centred(row: Array) -> Array:
            return row - row.mean() * design.has_intercept

        return has_information(
            self.correlation, Distances(distances, itself=identity), 1.0, centred, scaling, design.resolution
        )

    def _to_nearest(self) -> Float[Array, "lengths places"]:
        points = self.blocks.places.points
        return sizes_of(self.design.metrics, list((points - pick(points, self.pattern.nearest)).T))

    @property
    def order(self) -> int:
        return self.blocks.table.shape[1]

    @property
    def fills_cores(self) -> bool:
        many_rows = 150_000  # up to here passes run side by side, and Ctrl-C waits about a second for one
        return self.blocks.mesh is not None or len(self.pattern.place) > many_rows

    def most_targets(self) -> int:
        return 2**20  # each chunk of a map costs a pass over the sites, so chunks are large

    def rougher(self) -> tuple["NearestSolver", ...]:
        # Each sample of the blocks moves the mode by a few of the next one's standard deviations.
        fewest_blocks, growth, most_stages = 29, 8, 4
        counts = [fewest_blocks * growth**k for k in range(most_stages)]
        samples = [self.blocks.sample(count) for count in counts if 2 * count <= len(self.blocks.table)]
        prior_blocks = self.blocks.sample(_PRIOR_BLOCKS // 2)
        return tuple(
            dataclasses.replace(self, blocks=blocks, prior_blocks=prior_blocks) for blocks in samples or [self.blocks]
        )

    def finer(self) -> "NearestSolver":
        table = self.pattern.wider
        blocks = dataclasses.replace(self.blocks, table=table, weights=np.ones(len(table)))
        return dataclasses.replace(self, blocks=blocks, prior_blocks=self.blocks.sample(4 * _PRIOR_BLOCKS))

    def padded(self, rows: int) -> "NearestSolver":
        return self

    def spread_over(self, mesh: Mesh | None) -> "NearestSolver":
        return dataclasses.replace(self, blocks=dataclasses.replace(self.blocks, mesh=mesh))


class _Covariance(NamedTuple):
    solver: NearestSolver
    outer: Float[Array, " outer"]  # with the lengths as shares of the sites' extent

    @property
    def level(self) -> Array:
        """The level of the head, which is spread over all the sites."""
        minus_one = self._parameters(np.zeros(())).among(self.solver.blocks.head.points)
        return -minus_one.mean() if self.solver.design.has_intercept else np.ones(())

    def at(self, noise_ratio: Array) -> "_Factor":
        solver = self.solver
        return _Factor(solver.design, solver.blocks, solver.prior_blocks, self._parameters(noise_ratio))

    def slice(self, noise_ratios: Float[Array, " ratios"]) -> NoReturn:
        raise TypeError("This solver has no slices: each noise ratio takes a pass of its own.")

    def draw(self, key: Array, noise_ratio: Array) -> Float[Array, " n"]:
        blocks, places = self.solver.blocks, self.solver.blocks.places
        field_key, noise_key = jax.random.split(key)
        normals = jax.random.normal(field_key, blocks.members.shape)
        means = draw_in_order(self._parameters(noise_ratio), places, blocks.table, normals)
        deviations = xp.sqrt(self._parameters(noise_ratio).variances(places.row_noise, 1.0))
        noise = deviations * jax.random.normal(noise_key, places.place.shape)
        return pick(means, places.place) + places.about_means(noise[:, None])[:, 0]

    def _parameters(self, noise_ratio: Array) -> Parameters:
        return Parameters(self.outer, xp.asarray(noise_ratio), self.solver.correlation)


class _Fitted(NamedTuple):
    """The result of least squares on whitened columns."""

    residuals: Float[Array, "powers n"]
    regression: Regression
    log_determinant: Array
    rounding: Array


class _Universal(NamedTuple):
    shift: Float[Array, "powers m"]
    variance: Float[Array, " m"]  # if the coefficients were known
    trend_root: Float[Array, "m p"]  # times normal variables, the error that the coefficients add


@dataclasses.dataclass(frozen=True)
class _Factor:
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

    def reference_prior(self, scaling: Scaling, any_ratio: bool = True) -> LogPrior:
        basis = self.design.basis / self.design.weights[:, None]
        return LogPrior(log_volume_of(self.prior_blocks, self.parameters, basis, scaling)[None], np.zeros(1))

    def expansion(self, scaling: Scaling) -> None:
        return None

    def krige(self, residuals: Float[Array, "powers n"], targets: Located | Averaged) -> Kriged:
        located = _own(targets)
        found, weights = self._universal(residuals, located), located.weights
        if weights is None:
            return Kriged(found.shift[:, None], (found.variance + xp.sum(found.trend_root**2, axis=1))[None])
        variance = covariance_of(self._error_field(located), weights.T, True)
        variance = variance + xp.sum((weights @ found.trend_root) ** 2, axis=1)
        return Kriged((found.shift @ weights.T)[:, None], variance[None])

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

    def error_covariance(self, targets: Located, weights: Float[Array, " 1"]) -> Float[Array, "m m"]:
        """Return the matrix with the correlations of the draws, and the diagonal of `krige`."""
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


def _own(targets: Located | Averaged) -> NearestTargets:
    assert isinstance(targets, NearestTargets), "targets must be located by the solver that kriges them"
    return targets
