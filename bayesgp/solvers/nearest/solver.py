"""The nearest-neighbour solver, and its factor, which stores no matrix: each question costs a pass over the blocks.

G is the product of the knots' columns plus a rest, which has Vecchia's approximation. A pass whitens those columns
beside the regressors, and Woodbury's identity gives G⁻¹.
"""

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
from ...runtime.arrays import EPSILON, TINY, Array, pick, pytree, static, xp
from ...runtime.linalg import cholesky, log_triangle, whitener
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
from ..knots import Groups, Knots
from ..local import ErrorField, Parameters, covariance_of
from ..pattern import Guide, Pattern, head_of, knots_in_head
from .blocks import Blocks, Places, Whitened, draw_in_order, log_volume_of, whiten
from .kriging import Effects, NearestTargets, krige_simply, locate_targets

# Blocks beyond the head in the prior's sum. Each costs as much as five of the likelihood's, and the prior is smooth.
_PRIOR_BLOCKS = 8
_MOST_ENTRIES = 2**25  # of the knots' columns that leaving out holds at a time; more take further passes


@pytree
class NearestSolver:
    design: Design
    pattern: Pattern
    blocks: Blocks
    prior_blocks: Blocks
    knots: Int[Array, " knots"]  # places
    correlation: Correlation = static()

    has_slices: ClassVar[bool] = False

    @staticmethod
    def of(design: Design, pattern: Pattern, correlation: Correlation) -> "NearestSolver":
        blocks = Blocks(Places.of(design, pattern), pattern.blocks, np.ones(len(pattern.blocks)), None)
        head = pattern.blocks[head_of(pattern.blocks)]
        knots = head[:0] if pattern.knots is None else pick(head, pattern.knots)
        return NearestSolver(design, pattern, blocks, blocks.sample(_PRIOR_BLOCKS), knots, correlation)

    def at(self, outer: Float[Array, " outer"]) -> "_Covariance":
        return _Covariance(self, self.correlation.in_extents(outer, self.design.placement.extent))

    def guide(self, typical: Typical) -> Guide:
        parameters, sites = self.at(typical.outer).parameters(typical.noise_ratio), self.blocks.places.sites
        noise = None if self.design.noise_shape is None else parameters.variances(sites.noise, sites.nugget)
        return Guide(parameters.outer, noise)

    def locate(self, targets: Targets, typical: Typical, joint: bool = False) -> NearestTargets:
        places, guide = self.blocks.places, self.guide(typical)
        return locate_targets(self.design, self.correlation, places, self.pattern, targets, guide, joint)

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
        # A sample goes without knots, which it would overfit, since its blocks count many times each.
        rough = dataclasses.replace(self, prior_blocks=prior_blocks)
        return tuple(dataclasses.replace(rough, blocks=own, knots=self.knots[:0]) for own in samples) or (rough,)

    def finer(self) -> "NearestSolver":
        table = self.pattern.wider
        blocks = dataclasses.replace(self.blocks, table=table, weights=np.ones(len(table)))
        if head_of(table) == len(table) - 1:  # the head holds every place, so even the prior can be exact
            return NearestSolver(
                self.design, self.pattern._replace(groups=None), blocks, blocks, self.knots[:0], self.correlation
            )
        more = self._with_knots(2 * len(self.knots))
        return dataclasses.replace(more, blocks=blocks, prior_blocks=self.blocks.sample(4 * _PRIOR_BLOCKS))

    def for_hidden_values(self) -> "NearestSolver":
        """Return the solver with as many knots as leaving out can well hold in one pass.

        An absence says so little that neighbours hardly screen a site from the rest, and the knots must carry more.
        """
        if not len(self.knots):
            return self
        return self._with_knots(max(_MOST_ENTRIES // 2 // len(self.pattern.first), len(self.knots)))

    def _with_knots(self, count: int) -> "NearestSolver":
        head = self.blocks.table[head_of(self.blocks.table)]
        return dataclasses.replace(self, knots=pick(head, knots_in_head(min(count, self.order), self.order)))

    def padded(self, rows: int) -> "NearestSolver":
        return self

    def spread_over(self, mesh: Mesh | None) -> "NearestSolver":
        return dataclasses.replace(self, blocks=dataclasses.replace(self.blocks, mesh=mesh))


class _Covariance(NamedTuple):
    solver: NearestSolver
    outer: Float[Array, " outer"]  # with the lengths as shares of the sites' extent

    @property
    def level(self) -> Array:
        return self.spread if self.solver.design.has_intercept else np.ones(())

    @property
    def spread(self) -> Array:
        """That of the head, which stands for all the sites."""
        head = self.solver.blocks.head
        return (
            -(head.present @ self.parameters(np.zeros(())).among(head.points) @ head.present) / head.present.sum() ** 2
        )

    def at(self, noise_ratio: Array, extra: Float[Array, " n"] | None = None) -> "_Factor":
        solver, parameters, knots = self.solver, self.parameters(noise_ratio), self._knots()
        if extra is not None:
            places, parameters = solver.blocks.places.with_noise(parameters, extra), self.parameters(np.ones(()))
            blocks, sample = (dataclasses.replace(own, places=places) for own in (solver.blocks, solver.prior_blocks))
            solver = dataclasses.replace(solver, blocks=blocks, prior_blocks=sample)
        return _Factor(solver, dataclasses.replace(parameters, knots=knots), knots)

    def slice(self, noise_ratios: Float[Array, " ratios"]) -> NoReturn:
        raise TypeError("This solver has no slices: each noise ratio takes a pass of its own.")

    def draw(self, key: Array, noise_ratio: Array) -> Float[Array, " n"]:
        blocks, places, knots = self.solver.blocks, self.solver.blocks.places, self._knots()
        parameters = dataclasses.replace(self.parameters(noise_ratio), knots=knots)
        field_key, noise_key = jax.random.split(key)
        normals = jax.random.normal(field_key, blocks.members.shape)
        effects = jax.random.normal(jax.random.fold_in(key, 2), (knots.rank,))
        means = knots.common @ effects + draw_in_order(parameters, places, blocks.table, normals, effects)
        deviations = xp.sqrt(parameters.variances(places.row_noise, 1.0))
        noise = deviations * jax.random.normal(noise_key, places.place.shape)
        return pick(means, places.place) + places.about_means(noise[:, None])[:, 0]

    def parameters(self, noise_ratio: Array) -> Parameters:
        return Parameters(self.outer, xp.asarray(noise_ratio), self.solver.correlation)

    def _knots(self) -> Knots:
        solver, points = self.solver, self.solver.blocks.places.points
        places, terms = np.zeros((2, 0), int) if solver.pattern.groups is None else solver.pattern.groups.T
        groups = Groups.of(solver.correlation, self.outer, pick(points, places), terms)
        return Knots.of(pick(points, solver.knots), groups, self.outer)


class _Fitted(NamedTuple):
    """The result of generalised least squares."""

    residuals: Float[Array, "powers n"]
    effects: Effects  # in the regressors and the residuals
    regression: Regression  # an intercept includes the field at the first knot
    log_determinant: Array
    rounding: Array


class _Universal(NamedTuple):
    shift: Float[Array, "powers m"]
    variance: Float[Array, " m"]  # if the coefficients were known
    trend_root: Float[Array, "m p"]  # times normal variables, the error that the coefficients add
    knots_root: Float[Array, "m rank"]  # the same for the knots, whose part `variance` includes

    @property
    def root(self) -> Float[Array, "m p+rank"]:
        return xp.hstack([self.trend_root, self.knots_root])

    @property
    def rest(self) -> Float[Array, " m"]:
        """The variance that is left to the sequential sampler."""
        return xp.maximum(self.variance - xp.sum(self.knots_root**2, axis=1), EPSILON * self.variance)


@dataclasses.dataclass(frozen=True)
class _Factor:
    solver: NearestSolver
    parameters: Parameters
    knots: Knots
    # One pass gives the determinant and all about some residuals, so it is kept with them.
    _passes: list[_Fitted] = dataclasses.field(default_factory=list)

    @property
    def design(self) -> Design:
        return self.solver.design

    @property
    def blocks(self) -> Blocks:
        return self.solver.blocks

    @property
    def log_determinant(self) -> Float[Array, " 1"]:
        return self._any_pass().log_determinant[None]

    @property
    def rounding(self) -> Float[Array, " 1"]:
        return self._any_pass().rounding[None]

    def regression(self, residuals: Float[Array, "powers n"]) -> Regression:
        found = self._fitted(residuals)
        if not (self.design.has_intercept and len(self.knots.points)):
            return found.regression
        # Take the field at the first knot out of the intercept.
        (residual_sum, shift, root), ones, common = found.regression, self.design.ones_in_basis, self.knots.common
        of_basis, of_residuals = xp.split(common @ found.effects.mean, [len(ones)])
        shift = shift - (of_residuals - shift @ of_basis)[:, None] * ones
        root = xp.hstack(
            [root[0] + ones[:, None] * (of_basis @ root[0]), ones[:, None] * (common @ found.effects.root)]
        )
        return Regression(residual_sum, shift, cholesky(root @ root.T)[None])

    def residual_sum(self, residuals: Float[Array, "powers n"]) -> Float[Array, "powers 1"]:
        return self._fitted(residuals).regression.residual_sum[:, None]

    def coefficients(self, residuals: Float[Array, "powers n"]) -> Kriged:
        return self.regression(residuals).coefficients(self.design)

    def reference_prior(self, scaling: Scaling, any_ratio: bool = True) -> LogPrior:
        basis = self.design.basis / self.design.weights[:, None]
        parameters, learnt = dataclasses.replace(self.parameters, knots=None), np.zeros((0, 0))
        if count := len(self.knots.groups.points):
            groups_alone = Knots.of(self.knots.points[:0], self.knots.groups, self.knots.outer)
            parameters, fitted = dataclasses.replace(parameters, knots=groups_alone), self._any_pass()
            through_trend = fitted.effects.mean[:, : basis.shape[1]] @ fitted.regression.root[0]
            errors = xp.hstack([fitted.effects.root, through_trend])[-count:]
            learnt = np.eye(count) - errors @ errors.T
        found = log_volume_of(self.solver.prior_blocks, parameters, self.solver.knots, basis, learnt, scaling)
        return LogPrior(found[None], np.zeros(1))

    def expansion(self, scaling: Scaling) -> None:
        return None

    def krige(self, residuals: Float[Array, "powers n"], targets: Located | Averaged) -> Kriged:
        located = _own(targets)
        found, weights = self._universal(residuals, located), located.weights
        if weights is None:
            return Kriged(found.shift[:, None], (found.variance + xp.sum(found.trend_root**2, axis=1))[None])
        field = self._error_field(located)
        variance = covariance_of(field, (weights * field.stretch(found.rest)).T, True)
        variance = variance + xp.sum((weights @ found.root) ** 2, axis=1)
        return Kriged((found.shift @ weights.T)[:, None], variance[None])

    def left_out(self, residuals: Float[Array, "powers n"], rows: Int[Array, " targets"]) -> LeftOut:
        diagonal, product = self._precision_by_row(residuals, rows)
        regression = self._fitted(residuals).regression
        of_basis, of_residuals = xp.split(product, [self.design.basis.shape[1]])
        precision = diagonal - xp.sum((regression.root[0].T @ of_basis) ** 2, axis=0)
        scores = of_residuals - regression.shift @ of_basis
        return without_each(scores[:, None], precision[None], regression.residual_sum[:, None])

    def regression_weights(self, residuals: Float[Array, "powers n"]) -> Float[Array, "p n"]:
        product = self._precision_by_row(residuals, np.arange(self.design.size))[1]
        (root,) = self._fitted(residuals).regression.root
        return root @ root.T @ product[: len(root)]

    def _precision_by_row(self, residuals: Array, rows: Array) -> tuple[Array, Float[Array, "columns targets"]]:
        """Return what `_precision` does, for these rows."""
        places, columns = self.blocks.places, self._columns(residuals)
        merged_diagonal, merged_product = self._precision(residuals)
        place, shares = pick(places.place, rows), pick(places.shares, rows)
        within = pick(places.contrast_weights(self.parameters), rows) ** 2
        diagonal = shares**2 * pick(merged_diagonal, place) + (1 - shares) * within
        return diagonal, shares * pick(merged_product, place).T + within * pick(places.about_means(columns), rows).T

    def field_sampler(self, residuals: Float[Array, "powers n"], targets: Located) -> Callable[[FieldDraw], Array]:
        found, field = self._universal(residuals, _own(targets)), self._error_field(_own(targets))
        root, stretch = found.root, field.stretch(found.rest)
        count, rank = root.shape

        def draw(inputs: FieldDraw) -> Array:
            field_key, trend_key = jax.random.split(inputs.field_key)
            error = stretch * field.draw(field_key, count) + root @ jax.random.normal(trend_key, (rank,))
            noise = xp.sqrt(inputs.new_noise) * jax.random.normal(inputs.noise_key, (count,))
            return inputs.scale * pick(found.shift, inputs.power) + inputs.deviation * (error + noise)

        return draw

    def error_covariance(self, targets: Located, weights: Float[Array, " 1"]) -> Float[Array, "m m"]:
        """Return the matrix with the correlations of the draws, and the diagonal of `krige`."""
        found = self._universal(self._any_pass().residuals, _own(targets))
        errors = self._error_field(_own(targets))
        field = covariance_of(errors, xp.diag(errors.stretch(found.rest)), False)
        field = field + found.knots_root @ found.knots_root.T
        stretch = xp.sqrt(found.variance / xp.diagonal(field))
        return weights[0] * (stretch[:, None] * field * stretch + found.trend_root @ found.trend_root.T)

    def _error_field(self, located: NearestTargets) -> ErrorField:
        assert located.drawing is not None, "targets must be located for joint use"
        return located.drawing.field(self.parameters, self.blocks.places.sites, located.targets.points)

    def _columns(self, residuals: Float[Array, "powers n"]) -> Float[Array, "n columns"]:
        """Return the regressors and the residuals, without the design's weights."""
        columns = xp.hstack([self.design.basis, residuals.T])
        return columns if self.design.noise_shape is None else columns / self.design.weights[:, None]

    @property
    def _common(self) -> Float[Array, " rank"]:
        """An intercept absorbs what all the sites share. Their columns would otherwise cancel at long lengths."""
        return self.knots.common * (not self.design.has_intercept)

    def _any_pass(self) -> _Fitted:
        return self._passes[-1] if self._passes else self._fitted(np.zeros((0, self.design.size)))

    def _fitted(self, residuals: Float[Array, "powers n"]) -> _Fitted:
        if not (self._passes and self._passes[-1].residuals is residuals):
            self._pass(residuals)
        return self._passes[-1]

    def _pass(
        self, residuals: Float[Array, "powers n"], by_place: bool = False, directions: Array | None = None
    ) -> Float[Array, "places some"]:
        """Make a pass, keep its fit, and return `Whitened.by_place`."""
        values = self.blocks.places.means(self._columns(residuals))
        found = whiten(self.blocks, self.parameters, self._common, values, by_place, directions)
        self._passes.append(self._fit(residuals, found))
        return found.by_place

    def _fit(self, residuals: Float[Array, "powers n"], found: Whitened) -> _Fitted:
        """Integrate out the knots' effects, by Woodbury's identity, and then the coefficients."""
        places, rank, count = self.blocks.places, self.knots.rank, self.design.basis.shape[1]
        knots_root = whitener(np.eye(rank) + found.gram[:rank, :rank])
        links = knots_root.T @ found.gram[:rank, rank:]
        gram, log_determinant = found.gram[rank:, rank:], found.log_determinant - 2 * log_triangle(knots_root)
        if self.design.noise_shape is not None:
            log_determinant += 2 * xp.log(self.design.weights).sum()
        if places.contrasts:
            contrasts = places.contrast_weights(self.parameters)[:, None] * places.about_means(self._columns(residuals))
            gram = gram + contrasts.T @ contrasts
            log_determinant += places.contrast_log_determinant(self.parameters)

        resolution = EPSILON * xp.diagonal(gram)[count:]  # of S²
        gram = gram - links.T @ links
        root = whitener(gram[:count, :count])
        fitted = root.T @ gram[:count, count:]
        residual_sum = xp.maximum(xp.diagonal(gram)[count:] - xp.sum(fitted**2, axis=0), resolution)
        cancelled = self.design.freedom / 2 * xp.max(resolution / (residual_sum + TINY), initial=0.0)
        return _Fitted(
            residuals=residuals,
            effects=Effects(self._common, knots_root @ links, knots_root),
            regression=Regression(residual_sum, (root @ fitted).T, root[None]),
            log_determinant=log_determinant - 2 * log_triangle(root),
            rounding=found.raised + xp.sqrt(found.squared_rounding) + cancelled,
        )

    def _precision(self, residuals: Float[Array, "powers n"]) -> tuple[Array, Float[Array, "places columns"]]:
        """Return the diagonal of G⁻¹ among the places, and its product with the regressors and the residuals."""
        rank, count = self.knots.rank, self.design.basis.shape[1] + len(residuals)
        width = max(_MOST_ENTRIES // len(self.blocks.places.first), count)
        # One pass does, unless its columns are too many to hold. Then a first pass finds the directions for others.
        whole = self._pass(residuals, by_place=True) if rank + count <= width else None
        _, mean, root = self._fitted(residuals).effects

        def along(directions: Float[Array, "columns some"]) -> Float[Array, "places 1+some"]:
            if whole is None:
                return self._pass(residuals, by_place=True, directions=directions)
            return xp.hstack([whole[:, :1], whole[:, 1:] @ directions])

        found, roots = along(xp.vstack([-mean, np.eye(count)])), xp.pad(root, ((0, count), (0, 0)))
        lost = (xp.sum(along(roots[:, start : start + width])[:, 1:] ** 2, axis=1) for start in range(0, rank, width))
        return found[:, 0] - sum(lost), found[:, 1:]

    def _universal(self, residuals: Array, located: NearestTargets) -> _Universal:
        places, fitted = self.blocks.places, self._fitted(residuals)
        effects, regression = fitted.effects, fitted.regression
        simple = krige_simply(self.parameters, effects, places, located, places.means(self._columns(residuals)))
        of_basis, of_residuals = xp.split(simple.values, [self.design.basis.shape[1]], axis=1)
        missed = located.targets.regressors - of_basis
        shift = of_residuals.T + regression.shift @ missed.T
        return _Universal(shift, simple.variance, missed @ regression.root[0], simple.root)


def _own(targets: Located | Averaged) -> NearestTargets:
    assert isinstance(targets, NearestTargets), "targets must be located by the solver that kriges them"
    return targets
