"""This module gives the joint errors of kriging many targets, but for the coefficients' part.

They are a field that is drawn as if every observed value were zero: block by block, each given its cell's sites and
some earlier targets.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from ...runtime.arrays import Array, pick, xp
from ...runtime.chunks import map_chunks
from ...runtime.compiling import compiled
from ...runtime.linalg import invert_triangle
from ...runtime.settings import vary
from .cells import BLOCK, EARLIER
from .local import Parameters, Sites, factorise_locally
from .places import Places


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


def error_field(
    parameters: Parameters, places: Places, targets: Array, table: Int[Array, "blocks width"]
) -> ErrorField:
    """`table` holds places, and then targets, which are counted on from the places."""
    joined = places._replace(points=xp.vstack([places.points, targets]), noise=xp.pad(places.noise, (0, len(targets))))
    weights, root = map_chunks(
        _given_earlier, parameters, lambda chosen: joined.sites(pick(table, chosen)), len(table), order=table.shape[1]
    )
    own = xp.where(table >= 0, table - len(places.points), len(targets))
    return ErrorField(weights, root, own[:, -BLOCK - EARLIER : -BLOCK], own[:, -BLOCK:])


def _given_earlier(parameters: Parameters, sites: Sites) -> tuple[Array, Array]:
    """Return a block's weights and root. The field is zero at the anchor, so differences from it are the errors."""
    lower = factorise_locally(parameters, sites).lower[-BLOCK - EARLIER :, -BLOCK - EARLIER :]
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
