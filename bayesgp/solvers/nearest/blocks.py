"""A pass runs over all the blocks, to whiten values, to apply the precision matrix, or to draw in order."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ...runtime.arrays import Array, pick, totals, xp
from ...runtime.chunks import map_chunks
from ...runtime.linalg import invert_triangle
from ...runtime.pytrees import pytree, static
from ...runtime.settings import vary
from ..local import Parameters, Sites, entries, factorise_locally
from ..pattern import head_of, members_of
from .places import Places

T = TypeVar("T")

_CROWDING = 3  # a sample's strata grow as this power, so that the few coarse blocks are all in it


class Block(NamedTuple):
    """A block holds its neighbours, and then its members."""

    sites: Sites
    values: Float[Array, "width columns"]


@pytree
class Blocks:
    """These are the blocks of Vecchia's approximation, and not the regions that `average` takes."""

    places: Places
    table: Int[Array, "blocks width"]
    weights: Float[Array, " blocks"]  # how many blocks each stands for
    mesh: Mesh | None = static()

    @property
    def members(self) -> Int[Array, "blocks members"]:
        return self.table[:, -members_of(self.table.shape[1]) :]

    @property
    def head(self) -> Sites:
        return self.places.sites.at(self.table[head_of(self.table)])

    def sample(self, count: int) -> "Blocks":
        """Keep the head and about `count` other blocks, each weighted by the sites in its stratum."""
        total, head = len(self.table), head_of(self.table) + 1
        if total <= head + count:
            return self
        steps = np.arange(count + 1)
        beyond = steps + np.round((total - head - count) * (steps / count) ** _CROWDING).astype(int)
        edges = np.concatenate([np.arange(head), head + beyond])
        chosen, sizes = (edges[:-1] + edges[1:] - 1) // 2, (self.members >= 0).sum(axis=1)
        strata = xp.diff(pick(xp.cumsum(xp.pad(self.weights * sizes, (1, 0))), edges))
        return Blocks(self.places, pick(self.table, chosen), strata / pick(sizes, chosen), self.mesh)

    def map(self, function: Callable[[Parameters, Block], T], parameters: Parameters, values: Array) -> T:
        """`values` has a row for each place."""

        def gather(chosen: np.ndarray) -> Block:
            table = pick(self.table, chosen)
            return Block(self.places.sites.at(table), entries(values, table))

        return map_chunks(function, parameters, gather, len(self.table), order=self.table.shape[1], mesh=self.mesh)


class Whitened(NamedTuple):
    values: Float[Array, "rows columns"]  # U'z, where UU' is the approximation to the inverse of G
    log_determinant: Array
    raised: Array  # tr(G⁻¹ dG), for the noise that was added to reach the floor
    squared_rounding: Array  # what rounding adds to the variance of the log likelihood


def whiten(blocks: Blocks, parameters: Parameters, values: Float[Array, "places columns"]) -> Whitened:
    found, weights = blocks.map(_whiten_block, parameters, values), blocks.weights
    white = xp.sqrt(weights)[:, None, None] * found.values
    return Whitened(
        values=white.reshape(blocks.members.size, values.shape[1]),
        log_determinant=weights @ found.log_determinant,
        raised=weights @ found.raised,
        squared_rounding=weights @ found.squared_rounding,
    )


def _whiten_block(parameters: Parameters, block: Block) -> Whitened:
    local, width = factorise_locally(parameters, block.sites), len(block.values)
    members = slice(width - members_of(width), None)
    # Whitened, random signs have the mean square that the diagonal of G⁻¹ has.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], width)
    white = local.whiten(jnp.column_stack([block.values, signs]))[members]
    precision = white[:, -1] ** 2
    return Whitened(
        values=white[:, :-1],
        log_determinant=2 * jnp.log(jnp.diagonal(local.lower)[members]).sum(),
        raised=local.added[members] @ precision,
        squared_rounding=jnp.sum((local.floor / width * precision) ** 2),
    )


class Precision(NamedTuple):
    diagonal: Float[Array, " rows"]
    product: Float[Array, "rows columns"]


def precision_of(blocks: Blocks, parameters: Parameters, values: Float[Array, "places columns"]) -> Precision:
    """Return the diagonal of UU', and its product with `values`."""
    found = blocks.map(_block_precision, parameters, values)

    def by_place(parts: Array) -> Array:
        return totals(xp.maximum(blocks.table, 0).ravel(), parts.ravel(), len(values))

    products = [by_place(found.product[..., k]) for k in range(values.shape[1])]
    return Precision(by_place(found.diagonal), xp.stack(products, axis=1))


def _block_precision(parameters: Parameters, block: Block) -> Precision:
    local = factorise_locally(parameters, block.sites)
    inverse = invert_triangle(local.lower.T)[:, -members_of(len(block.values)) :]
    columns = local.differences.transposed(inverse)  # this block's, of U
    return Precision(jnp.sum(columns**2, axis=1), columns @ (inverse.T @ local.differences.of_values(block.values)))


def draw_in_order(
    parameters: Parameters, places: Places, table: Int[Array, "blocks width"], normals: Float[Array, "blocks members"]
) -> Float[Array, " places"]:
    """Draw each block's members given its neighbours."""
    members, count = normals.shape[1], len(places.points)

    def step(values: jax.Array, block: tuple[Array, Array]) -> tuple[jax.Array, None]:
        rows, normal = block
        local = factorise_locally(parameters, places.sites.at(rows))
        white = jnp.concatenate([local.whiten(entries(values, rows)[:, None])[:-members], normal[:, None]])
        drawn, own = local.differences.undo(local.lower @ white)[-members:, 0], rows[-members:]
        return values.at[jnp.where(own >= 0, own, count)].set(drawn, mode="drop"), None

    return lax.scan(step, vary(jnp.zeros(count)), (table, normals))[0]
