"""These are the nearest-neighbour solver's entry points."""

import dataclasses
from typing import ClassVar, NamedTuple, NoReturn

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ...covariance.metrics import Distances
from ...covariance.points import among, sizes_of
from ...covariance.terms import Correlation
from ...gp.noise import Scaling
from ...runtime.arrays import Array, pick, xp
from ...runtime.pytrees import pytree, static
from ..design import Design, Targets
from ..frames import Guide
from ..information import has_information
from ..interface import Neighbours, Typical
from ..local import Parameters
from ..pattern import Pattern
from .blocks import Blocks, draw_in_order
from .factor import NearestFactor
from .kriging import NearestMeans, NearestTargets, locate_targets
from .places import Places

_MOST_TARGETS = 2**20  # each chunk of a map costs a pass over the sites, so chunks are large
_MANY_ROWS = 150_000  # up to here passes run side by side, and one that Ctrl-C must wait for takes about a second
# Samples of the blocks, for a search. Each moves the mode by a few of the next one's standard deviations.
_FEWEST_BLOCKS, _GROWTH, _MOST_STAGES = 29, 8, 4
# Blocks beyond the head in the prior's sum. Each costs as much as five of the likelihood's, and the prior is smooth.
_ROUGH_PRIOR_BLOCKS, _PRIOR_BLOCKS, _FINE_PRIOR_BLOCKS = 4, 8, 32


class NearestCovariance(NamedTuple):
    solver: "NearestSolver"
    outer: Float[Array, " outer"]  # with the lengths as shares of the sites' extent

    @property
    def level(self) -> Array:
        """This is the level of the head, which is spread over all the sites."""
        minus_one = self._parameters(np.zeros(())).among(self.solver.blocks.head.points)
        return -minus_one.mean() if self.solver.design.has_intercept else np.ones(())

    def at(self, noise_ratio: Array) -> NearestFactor:
        solver = self.solver
        return NearestFactor(solver.design, solver.blocks, solver.prior_blocks, self._parameters(noise_ratio))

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

    def at(self, outer: Float[Array, " outer"]) -> NearestCovariance:
        return NearestCovariance(self, self.correlation.in_extents(outer, self.design.placement.extent))

    def guide(self, typical: Typical) -> Guide:
        parameters, sites = self.at(typical.outer).at(typical.noise_ratio).parameters, self.blocks.places.sites
        noise = None if self.design.noise_shape is None else parameters.variances(sites.noise, sites.nugget)
        return Guide(parameters.outer, noise)

    def locate(self, targets: Targets, typical: Typical, joint: bool = False) -> NearestTargets:
        places, guide = self.blocks.places, self.guide(typical)
        return locate_targets(self.design, self.correlation, places, self.order, targets, guide, joint)

    def locate_blocks(self, targets: Targets, weights: Float[Array, "k m"], typical: Typical) -> NearestMeans:
        return NearestMeans(self.locate(targets, typical, joint=True), weights)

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
        """The pairs within the head and of each place with its nearest stand for all, and an intercept is removed."""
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
        return self.blocks.mesh is not None or len(self.pattern.place) > _MANY_ROWS

    def most_targets(self) -> int:
        return _MOST_TARGETS

    def rougher(self) -> tuple["NearestSolver", ...]:
        counts = [_FEWEST_BLOCKS * _GROWTH**k for k in range(_MOST_STAGES)]
        samples = [self.blocks.sample(count) for count in counts if 2 * count <= len(self.blocks.table)]
        prior_blocks = self.blocks.sample(_ROUGH_PRIOR_BLOCKS)
        return tuple(
            dataclasses.replace(self, blocks=blocks, prior_blocks=prior_blocks) for blocks in samples or [self.blocks]
        )

    def finer(self) -> "NearestSolver":
        table = self.pattern.wider
        blocks = dataclasses.replace(self.blocks, table=table, weights=np.ones(len(table)))
        return dataclasses.replace(self, blocks=blocks, prior_blocks=self.blocks.sample(_FINE_PRIOR_BLOCKS))

    def padded(self, rows: int) -> "NearestSolver":
        return self

    def spread_over(self, mesh: Mesh | None) -> "NearestSolver":
        return dataclasses.replace(self, blocks=dataclasses.replace(self.blocks, mesh=mesh))
