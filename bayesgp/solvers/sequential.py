"""The sequential sampler draws a field at many targets: block by block, each given some sites and earlier targets.

The field is zero at the sites, so its values are the errors of simple kriging from them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from ..runtime.arrays import Array, pick, xp
from ..runtime.chunks import map_chunks
from ..runtime.compiling import compiled
from ..runtime.linalg import invert_triangle
from ..runtime.settings import vary
from . import ordering
from .frames import Frames, Mapped
from .local import Parameters, Sites, factorise_locally

BLOCK = 32  # targets that share one factorisation
EARLIER = 64  # targets that a block is drawn given, besides its sites
_JITTER = 1e-7  # under an infinitely smooth kernel, each block would otherwise magnify the errors of those before it


def drawing_order(
    targets: Float[np.ndarray, "m d"], frames: Frames, groups: Sequence[np.ndarray]
) -> Int[np.ndarray, "blocks EARLIER+BLOCK"]:
    """List some earlier targets and then its own for each block, from coarse to fine. No block mixes the `groups`."""
    mapped = Mapped.of(np.nan_to_num(targets, posinf=0.0, neginf=0.0), [f for f in frames.each if f.lifts is None])
    levels = [ordering.coarse_to_fine(mapped.leading, rows, BLOCK) for rows in groups]
    earlier, tables = np.zeros(0, int), []
    for depth in range(max(map(len, levels))):
        stage = [own[depth] for own in levels if depth < len(own)]
        blocks = [block for rows in stage for block in ordering.compact_groups(mapped.leading, rows, BLOCK)]
        members = ordering.padded(blocks, BLOCK)
        tables.append(np.hstack([np.concatenate(list(mapped.predecessors(earlier, members, EARLIER))), members]))
        earlier = np.concatenate([earlier, *stage])
    return np.concatenate(tables)


class ErrorField(NamedTuple):
    """A block's errors are `weights @ earlier errors + root @ normals`."""

    weights: Float[Array, "blocks BLOCK EARLIER"]
    root: Float[Array, "blocks BLOCK BLOCK"]
    earlier: Int[Array, "blocks EARLIER"]  # targets; padding is one past the last
    members: Int[Array, "blocks BLOCK"]

    def draw(self, key: Array, count: int) -> Float[Array, " count"]:
        def step(errors: jax.Array, inputs: tuple[ErrorField, Array]) -> tuple[jax.Array, None]:
            (weights, root, earlier, members), normals = inputs
            drawn = weights @ errors.at[earlier].get(mode="fill", fill_value=0.0) + root @ normals
            return errors.at[members].set(drawn, mode="drop"), None

        return lax.scan(step, vary(jnp.zeros(count)), (self, jax.random.normal(key, self.members.shape)))[0]


class Drawing(NamedTuple):
    """For each block, these are the sites that it is drawn given, and its row of a `drawing_order`."""

    sites: Int[Array, "blocks width"]
    order: Int[Array, "blocks EARLIER+BLOCK"]

    def field(self, parameters: Parameters, sites: Sites, targets: Float[Array, "m d"]) -> ErrorField:
        at_targets = Sites.without_noise(targets)

        def gather(chosen: np.ndarray) -> Sites:
            parts = sites.at(pick(self.sites, chosen)), at_targets.at(pick(self.order, chosen))
            return jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=1), *parts)

        width = self.sites.shape[1] + EARLIER + BLOCK
        weights, root = map_chunks(_given_earlier, parameters, gather, len(self.order), order=width)
        own = xp.where(self.order >= 0, self.order, len(targets))
        return ErrorField(weights, root, own[:, :EARLIER], own[:, EARLIER:])


def _given_earlier(parameters: Parameters, sites: Sites) -> tuple[Array, Array]:
    """Return a block's weights and root. The field is zero at the anchor, so differences from it are the errors."""
    jitter = _JITTER if parameters.correlation.smoothness == np.inf else 0.0
    lower = factorise_locally(parameters, sites, jitter).lower[-BLOCK - EARLIER :, -BLOCK - EARLIER :]
    earlier, members = np.s_[:EARLIER], np.s_[EARLIER:]
    return lower[members, earlier] @ invert_triangle(lower[earlier, earlier].T).T, lower[members, members]


@compiled
def covariance_of(field: ErrorField, weights: Float[Array, "m k"], diagonal: bool) -> Array:
    """Return the covariance of k weighted sums of the errors, or its `diagonal`. It runs the draws backwards."""

    def step(state: tuple[jax.Array, jax.Array], block: ErrorField) -> tuple[tuple[jax.Array, jax.Array], None]:
        (pending, total), (to_earlier, root, earlier, members) = state, block
        own = pending.at[members].get(mode="fill", fill_value=0.0)
        loadings = root.T @ own
        total = total + (jnp.sum(loadings**2, axis=0) if diagonal else loadings.T @ loadings)
        return (pending.at[earlier].add(to_earlier.T @ own, mode="drop"), total), None

    zero = jnp.zeros(weights.shape[1:] * (1 if diagonal else 2))
    return lax.scan(step, vary((jnp.asarray(weights), zero)), field, reverse=True)[0][1]
