"""Over very many targets, an exact model takes its field from the sequential sampler. Kriging stays exact.

That field has no noise. It runs over the sites and the targets together, and is pinned at the first site.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...covariance.terms import Correlation
from ...runtime.arrays import Array, take_tree, xp
from ...runtime.loops import map_rows
from ..block_means import Blocks
from ..design import Design, Targets
from ..frames import Guide, frames_of
from ..local import Parameters, Sites
from ..sequential import Drawing, ErrorField, covariance_of, drawing_order
from .matrices import DenseTargets, Matrices

_ENTRIES = 2**20  # between the sites and the targets, that are held at a time
_CDF_ERROR = 0.003  # of an average whose deviation is a little over 1% off; the solver checks for less


class _Field(NamedTuple):
    """A value is its correlation with the first site times the value there, plus an error."""

    to_first: Float[Array, " points"]  # that correlation, less one
    errors: ErrorField


class Sequential(NamedTuple):
    points: Float[Array, "n+m dimension"]  # the sites, and then the targets
    drawing: Drawing

    @staticmethod
    def of(design: Design, correlation: Correlation, targets: Targets, guide: Guide) -> "Sequential":
        points = np.vstack([design.points, targets.points])
        frames = frames_of(correlation, np.asarray(design.placement.unit), points, guide)
        order = drawing_order(points, frames, [np.arange(len(points))])
        return Sequential(points, Drawing(np.zeros((len(order), 1), int), order))

    def sampler(self, matrices: Matrices) -> Callable[[Array], Float[Array, " n+m"]]:
        """Return a function of a key. An intercept absorbs the field's level, which is then left out."""
        to_first, errors = self._field(matrices.correlation, matrices.outer)

        def draw(key: Array) -> Array:
            first_key, rest_key = jax.random.split(key)
            at_first = (to_first + (not matrices.design.has_intercept)) * jax.random.normal(first_key)
            return at_first + errors.draw(rest_key, len(self.points))

        return draw

    def variance(self, correlation: Correlation, outer: Array, weights: Float[Array, "n+m k"]) -> Float[Array, " k"]:
        """Return that of some weighted sums under K - 1."""
        to_first, errors = self._field(correlation, outer)
        along = to_first @ weights
        return along * (along + 2 * weights.sum(axis=0)) + covariance_of(errors, weights, True)

    def _field(self, correlation: Correlation, outer: Array) -> _Field:
        parameters, first = Parameters(outer, np.zeros(()), correlation), self.points[:1]
        errors = self.drawing.field(parameters, Sites.without_noise(first), self.points)
        return _Field(parameters.between(first, self.points)[0], errors)


class ManyTargets(NamedTuple):
    """These are too many for a square matrix, and their distances to the sites are found a chunk at a time."""

    targets: Targets
    design: Design
    sequential: Sequential

    def coincident(self, rows: Bool[Array, " n"]) -> Int[Array, " m"]:
        return self.by_chunks(lambda chunk: chunk.coincident(rows))

    def by_chunks(self, function: Callable[[DenseTargets], Array]) -> Array:
        """Apply a function that has one result for each target."""
        count, width = len(self.targets.points), max(_ENTRIES // self.design.size, 1)
        rows = np.minimum(np.arange(count + -count % width), count - 1).reshape(-1, width)
        found = map_rows(lambda some: function(DenseTargets.of(self.design, some)), take_tree(self.targets, rows))
        return found.ravel()[:count]


class ManyBlocks(NamedTuple):
    """These are weighted means over too many scattered targets for a sum over their pairs."""

    blocks: Blocks
    sequential: Sequential

    @property
    def weights(self) -> Float[Array, "k m"]:
        return self.blocks.weights

    @property
    def error(self) -> float:
        return _CDF_ERROR

    def within(self, matrices: Matrices, cross: Array, estimates: Float[Array, "*stack n k"]) -> Array:
        """Return what `Blocks.within` does, given their `cross` with the sites and the weights of unbiased `estimates`.

        Only the estimates' errors take their variance from the sampler, so that its own error is a share of theirs.
        """
        at_sites, correlation = matrices.design.weights[:, None] * estimates, matrices.correlation

        def of_errors(own: tuple[Array, Array]) -> Array:
            outer, weights = own
            nugget = correlation.nugget(outer) * xp.sum(weights**2, axis=0)
            return nugget + self.sequential.variance(correlation, outer, xp.vstack([-weights, self.weights.T]))

        pairs = matrices.outer, at_sites
        whole = of_errors(pairs) if estimates.ndim == 2 else map_rows(of_errors, pairs)
        return whole - xp.sum(estimates * (matrices.reduced @ estimates - 2 * cross), axis=-2)
