"""Factors of the covariance of a few sites at a time, and the sequential sampler that chains them.

Every value but the first, the anchor, is replaced by its difference from that. The ones that K - 1 omits then touch
the anchor's variance alone, so the rest keeps its precision at any length.

The sampler draws a field at many targets: block by block, each given some sites and earlier targets. The field is
zero at the sites, so its values are the errors of simple kriging from them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ..covariance.points import among, between
from ..covariance.terms import Correlation
from ..runtime.arrays import EPSILON, Array, frozen, pick, pytree, static, totals, xp
from ..runtime.boundary import vary
from ..runtime.linalg import cholesky, invert_triangle, solve_lower
from ..runtime.mapping import map_chunks
from ..runtime.tracing import branch, compiled
from . import geometry
from .knots import Explained, Knots, rounded_entry
from .pattern import Frames, Mapped

_BLOCK = 32  # targets that share one factorisation
EARLIER = 64  # targets that a block is drawn given, besides its sites


@pytree
class Parameters:
    outer: Float[Array, " outer"]  # with the lengths as shares of the sites' extent
    noise_ratio: Array
    correlation: Correlation = static()
    knots: Knots | None = None  # a local factor leaves out what these explain

    def explain(self, points: Float[Array, "size dimension"]) -> Explained:
        """Return what any knots explain. A branch keeps XLA from fusing its input into each entry, which is slow."""
        knots = self.knots
        nothing = Explained(np.zeros((len(points), 0 if knots is None else knots.rank)), np.full(len(points), 0.5))
        if knots is None or not knots.rank:
            return nothing
        return branch(~xp.isnan(self.noise_ratio).any(), lambda: knots.explain(points), lambda: nothing)

    def among(self, points: Array) -> Float[Array, "size size"]:
        """Return K - 1 among these points, without any nugget."""
        return self.correlation.minus_one(among(self.correlation.metrics, points)._replace(itself=None), self.outer)

    def between(self, rows: Array, columns: Array) -> Float[Array, "rows columns"]:
        return self.correlation.minus_one(between(self.correlation.metrics, rows, columns), self.outer)

    def variances(self, noise: Array, nugget: Array | float) -> Array:
        """Return the variances of some noise, from their values at a noise ratio of one and at a nugget of one."""
        return self.noise_ratio * noise + self.correlation.nugget(self.outer) * nugget

    def slopes(self, sites: "Sites") -> Float[Array, "outer size size"]:
        """Return the derivatives of K among these sites, with any nugget, less those of any groups' columns."""
        distances = among(self.correlation.metrics, sites.points)._replace(itself=xp.diag(sites.nugget))
        slopes = self.correlation.slopes(distances, self.outer)
        if self.knots is None:
            return slopes
        loadings = self.knots.groups.loadings(sites.points)
        return slopes - (loadings * self.knots.groups.slopes[:, None]) @ loadings.T


class Sites(NamedTuple):
    points: Float[Array, "*sets size dimension"]
    noise: Float[Array, "*sets size"]  # the variance at a noise ratio of one
    nugget: Float[Array, "*sets size"]  # and at a nugget of one
    present: Bool[Array, "*sets size"]  # false at padding

    @staticmethod
    def without_noise(points: Float[Array, "size dimension"]) -> "Sites":
        return Sites(points, np.zeros(len(points)), np.zeros(len(points)), np.ones(len(points), bool))

    def at(self, table: Int[Array, "*sets size"]) -> "Sites":
        """Gather from one list of sites, for a padded table of positions in it."""
        return Sites(entries(self.points, table), entries(self.noise, table), entries(self.nugget, table), table >= 0)


def entries(values: Array, table: Int[Array, "*shape"]) -> Array:
    """Return `values[table]`, with the first value at the table's padding."""
    return xp.take(values, xp.maximum(table, 0), axis=0, mode="clip")


class Local(NamedTuple):
    """The factor T G T' = LL', with the identity at padding. G leaves out what any knots explain.

    T takes values to the anchor's value and the others' differences from it, and padding to zero.
    """

    lower: Float[Array, "size size"]
    anchor: Array
    present: Float[Array, " size"]
    others: Float[Array, " size"]  # one where present, except at the anchor
    to_anchor: Float[Array, " size"]  # G - 1 between the anchor and each site
    floor: Array  # the least noise variance that rounding leaves meaningful
    added: Float[Array, " size"]  # to the noise variance, to reach that
    explained: Explained
    loadings: Float[Array, "size rank"]  # T times those in `explained`

    def whiten(self, values: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        """Return in row i the standardised error of value i, given those before it."""
        return solve_lower(self.lower, self.differences(values))

    def whiten_beside_knots(self, common: Float[Array, " rank"], values: Float[Array, "size columns"]) -> Array:
        """Whiten the knots' columns, which are the loadings plus `common`, and then the values."""
        columns = self.loadings + (self.present - self.others)[:, None] * common
        return solve_lower(self.lower, xp.hstack([columns, self.differences(values)]))

    def differences(self, values: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        """Apply T."""
        return self.present[:, None] * values - self.others[:, None] * values[self.anchor]

    def from_differences(self, differences: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        return differences + self.others[:, None] * differences[self.anchor]

    def weights_on_values(self, weights: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        """Apply T' to weights on the differences."""
        return self.present[:, None] * weights - (self.present - self.others)[:, None] * (self.others @ weights)


def factorise_locally(parameters: Parameters, sites: Sites) -> Local:
    """Factorise G, with no noise variance below its rounding."""
    size, anchor = len(sites.present), xp.asarray(xp.argmax(sites.present))
    present = xp.asarray(sites.present, float)
    others = present * (np.arange(size) != anchor)
    from_anchor = parameters.between(pick(sites.points, anchor)[None], sites.points)[0] * present
    entry = rounded_entry(parameters.correlation, xp.abs(from_anchor).max(), size)
    entry = entry + (0.0 if parameters.knots is None else parameters.knots.rounding)
    floor = frozen(xp.asarray(EPSILON * size * entry + EPSILON**2))
    asked = parameters.variances(sites.noise, sites.nugget)
    noise = xp.maximum(asked, floor)

    to_anchor = from_anchor + pick(noise, anchor) * (present - others)
    side = present * to_anchor - others * pick(to_anchor, anchor) / 2
    explained = parameters.explain(sites.points)
    loadings = present[:, None] * explained.loadings - others[:, None] * pick(explained.loadings, anchor)
    offsets = present * explained.offsets - others * pick(explained.offsets, anchor)
    low_rank = loadings @ loadings.T

    def covariance() -> Array:
        """Return T G T'. The offsets stand for the ones that K - 1 omits, and T leaves them at the anchor alone."""
        correlations = xp.outer(present, present) * parameters.among(sites.points)
        differenced = correlations - xp.outer(others, side) - xp.outer(side, others)
        at_anchor = xp.outer(present - others, offsets) + xp.outer(offsets, present - others)
        return differenced + at_anchor - low_rank + xp.diag(noise * present + (1 - present))

    # A branch keeps XLA from fusing the vectors above into each entry. It can then vectorise, at four times the speed.
    matrix = branch(xp.any(sites.present), covariance, lambda: xp.diag(1 - present))
    # It is symmetric, and its transpose is laid out as LAPACK wants it.
    return Local(cholesky(matrix.T), anchor, present, others, to_anchor, floor, noise - asked, explained, loadings)


def drawing_order(
    targets: Float[np.ndarray, "m d"], frames: Frames, groups: Sequence[np.ndarray]
) -> Int[np.ndarray, "blocks EARLIER+BLOCK"]:
    """List some earlier targets and then its own for each block, from coarse to fine. No block mixes the `groups`."""
    mapped = Mapped.of(np.nan_to_num(targets, posinf=0.0, neginf=0.0), [f for f in frames.each if f.lifts is None])
    levels = [geometry.coarse_to_fine(mapped.leading, rows, _BLOCK) for rows in groups]
    earlier, tables = np.zeros(0, int), []
    for depth in range(max(map(len, levels))):
        stage = [own[depth] for own in levels if depth < len(own)]
        blocks = [block for rows in stage for block in geometry.compact_groups(mapped.leading, rows, _BLOCK)]
        members = geometry.padded(blocks, _BLOCK)
        tables.append(np.hstack([np.concatenate(list(mapped.predecessors(earlier, members, EARLIER))), members]))
        earlier = np.concatenate([earlier, *stage])
    return np.concatenate(tables)


class ErrorField(NamedTuple):
    """The sampler at some parameters: a block's errors are `weights @ earlier errors + root @ normals`."""

    weights: Float[Array, "blocks BLOCK EARLIER"]
    root: Float[Array, "blocks BLOCK BLOCK"]
    earlier: Int[Array, "blocks EARLIER"]  # targets; padding is one past the last
    members: Int[Array, "blocks BLOCK"]
    variances: Float[Array, "blocks BLOCK"]  # of the members, given the block's sites alone

    def stretch(self, variances: Float[Array, " count"]) -> Float[Array, " count"]:
        """Return the factors that give the errors these variances."""
        return xp.sqrt(variances / totals(self.members.ravel(), self.variances.ravel(), len(variances)))

    def draw(self, key: Array, count: int) -> Float[Array, " count"]:
        def step(errors: jax.Array, inputs: tuple[ErrorField, Array]) -> tuple[jax.Array, None]:
            (weights, root, earlier, members, _), normals = inputs
            drawn = weights @ errors.at[earlier].get(mode="fill", fill_value=0.0) + root @ normals
            return errors.at[members].set(drawn, mode="drop"), None

        return lax.scan(step, vary(jnp.zeros(count)), (self, jax.random.normal(key, self.members.shape)))[0]


class Drawing(NamedTuple):
    """The sites that each block is drawn given, and its row of a `drawing_order`."""

    sites: Int[Array, "blocks width"]
    order: Int[Array, "blocks EARLIER+BLOCK"]
    foreign: Bool[Array, "blocks EARLIER+BLOCK"]  # flags the targets that were drawn given other sites

    def field(self, parameters: Parameters, sites: Sites, targets: Float[Array, "m d"]) -> ErrorField:
        at_targets = Sites.without_noise(targets)

        def gather(chosen: np.ndarray) -> tuple[Sites, Array]:
            parts = sites.at(pick(self.sites, chosen)), at_targets.at(pick(self.order, chosen))
            return jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=1), *parts), pick(self.foreign, chosen)

        width = self.sites.shape[1] + EARLIER + _BLOCK
        weights, root, variances = map_chunks(_given_earlier, parameters, gather, len(self.order), order=width)
        own = xp.where(self.order >= 0, self.order, len(targets))
        return ErrorField(weights, root, own[:, :EARLIER], own[:, EARLIER:], variances)


def _given_earlier(parameters: Parameters, block: tuple[Sites, Array]) -> tuple[Array, Array, Array]:
    """Return a block's weights, root and variances. The field is zero at the anchor, so differences are errors."""
    sites, foreign = block
    lower = factorise_locally(parameters, sites).lower[-_BLOCK - EARLIER :, -_BLOCK - EARLIER :]
    earlier, members, variances = np.s_[:EARLIER], np.s_[EARLIER:], xp.sum(lower**2, axis=1)
    if parameters.correlation.smoothness == np.inf:
        # Such a kernel extrapolates, and would magnify whatever in the earlier draws does not fit this block's law.
        # So it reads them as if they had noise, with these shares of their variances.
        given_others, given_the_same = 1e-2, 1e-7
        lower = cholesky(lower @ lower.T + xp.diag(xp.where(foreign, given_others, given_the_same) * variances))
    weights = lower[members, earlier] @ invert_triangle(lower[earlier, earlier].T).T
    return weights, lower[members, members], variances[members]


@compiled
def covariance_of(field: ErrorField, weights: Float[Array, "m k"], diagonal: bool) -> Array:
    """Return the covariance of k weighted sums of the errors, or its `diagonal`. It runs the draws backwards."""

    def step(state: tuple[jax.Array, jax.Array], block: ErrorField) -> tuple[tuple[jax.Array, jax.Array], None]:
        (pending, total), (to_earlier, root, earlier, members, _) = state, block
        own = pending.at[members].get(mode="fill", fill_value=0.0)
        loadings = root.T @ own
        total = total + (jnp.sum(loadings**2, axis=0) if diagonal else loadings.T @ loadings)
        return (pending.at[earlier].add(to_earlier.T @ own, mode="drop"), total), None

    zero = jnp.zeros(weights.shape[1:] * (1 if diagonal else 2))
    return lax.scan(step, vary((jnp.asarray(weights), zero)), field, reverse=True)[0][1]
