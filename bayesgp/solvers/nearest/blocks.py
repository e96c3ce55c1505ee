"""Passes over the blocks of Vecchia's approximation: to whiten, to draw, and for the prior.

Rows that share a site merge exactly: their weighted mean stands for them, and their contrasts are pure noise.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ...runtime.arrays import EPSILON, Array, pick, pytree, row_totals, static, totals, xp
from ...runtime.boundary import vary
from ...runtime.linalg import Orthogonal, cholesky, invert_triangle, qr, whitener
from ...runtime.mapping import fold, map_chunks
from ...runtime.tracing import map_rows, staged
from ..design import Design
from ..information import log_volume, scale_rows, squared_heights
from ..interface import Scaling
from ..knots import Groups
from ..local import Local, Parameters, Sites, entries, factorise_locally
from ..pattern import Pattern, head_of, members_of

_SLAB = 512  # blocks whose whitened columns are held at a time
# Entries of the whitened derivatives of G: in the total scale, in the noise, and in each outer coordinate.
# They are scaled so that their dot products are the information.
_Entries: TypeAlias = list[Array]


class Places(NamedTuple):
    """The distinct sites, each with the weighted mean of its rows."""

    sites: Sites  # with the noise of each mean
    place: Int[Array, " n"]
    first: Int[Array, " places"]
    row_noise: Float[Array, " n"]
    shares: Float[Array, " n"]  # of each row in its mean

    @staticmethod
    def of(design: Design, pattern: Pattern) -> "Places":
        row_noise = np.ones(design.size) if design.noise_shape is None else design.noise_shape / design.weights**2
        return Places.merging(pick(design.points, pattern.first), pattern.place, pattern.first, row_noise)

    @staticmethod
    def merging(points: Array, place: Array, first: Array, row_noise: Float[Array, " n"]) -> "Places":
        alone = pick(totals(place, np.ones(len(place)), len(first)), place) == 1
        least_noise = 1e-10  # of a row that shares its site: its weight in the mean must stay finite
        row_noise = xp.where(alone, row_noise, xp.maximum(row_noise, least_noise))
        precision = 1 / xp.where(alone, 1.0, row_noise)
        shares = precision / pick(totals(place, precision, len(first)), place)
        sites = Sites.without_noise(points)
        sites = sites._replace(noise=pick(row_noise * shares, first), nugget=totals(place, shares**2, len(first)))
        return Places(sites, place, first, row_noise, shares)

    def with_noise(self, parameters: Parameters, extra: Float[Array, " n"]) -> "Places":
        """Return the places whose noise at a ratio of one is that at these parameters, plus `extra` variances."""
        merged = Places.merging(self.points, self.place, self.first, parameters.variances(self.row_noise, 1.0) + extra)
        nugget, sites = parameters.correlation.nugget(parameters.outer), merged.sites  # the parameters add it again
        sites = sites._replace(noise=sites.noise - nugget * sites.nugget)
        return merged._replace(sites=sites, row_noise=merged.row_noise - nugget)

    @property
    def points(self) -> Float[Array, "places dimension"]:
        return self.sites.points

    @property
    def contrasts(self) -> int:
        return len(self.place) - len(self.first)

    def means(self, values: Float[Array, "n columns"]) -> Float[Array, "places columns"]:
        if not self.contrasts:
            return pick(values, self.first)
        return row_totals(self.place, self.shares, values, len(self.first))

    def about_means(self, values: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        return values - pick(self.means(values), self.place)

    def contrast_weights(self, parameters: Parameters) -> Float[Array, " n"]:
        """Return one over the deviation of each row's own noise, and zero for a row that is alone."""
        shared = self.shares < 1
        return shared / xp.sqrt(xp.where(shared, parameters.variances(self.row_noise, 1.0), 1.0))

    def contrast_log_determinant(self, parameters: Parameters) -> Array:
        variances = xp.where(self.shares < 1, parameters.variances(self.row_noise, 1.0), 1.0)
        return xp.log(variances).sum() - xp.log(pick(variances * self.shares, self.first)).sum()


class Block(NamedTuple):
    """The neighbours of a block, and then its members."""

    sites: Sites
    values: Float[Array, "width columns"]


@pytree
class Blocks:
    """The blocks of Vecchia's approximation, and not the regions that `average` takes."""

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
        crowding = 3  # a sample's strata grow as this power, so that the few coarse blocks are all in it
        beyond = steps + np.round((total - head - count) * (steps / count) ** crowding).astype(int)
        edges = np.concatenate([np.arange(head), head + beyond])
        chosen, sizes = (edges[:-1] + edges[1:] - 1) // 2, (self.members >= 0).sum(axis=1)
        strata = xp.diff(pick(xp.cumsum(xp.pad(self.weights * sizes, (1, 0))), edges))
        return Blocks(self.places, pick(self.table, chosen), strata / pick(sizes, chosen), self.mesh)


class Whitened(NamedTuple):
    """What a pass finds. Z is the knots' columns and then some values, and UU' stands for the inverse of the rest."""

    gram: Float[Array, "columns columns"]  # Z'UU'Z
    log_determinant: Array
    raised: Array  # tr(G⁻¹ dG), for the noise that was added to reach the floor
    squared_rounding: Array  # what rounding adds to the variance of the log likelihood
    by_place: Float[Array, "places some"]  # if asked for: what stands for the diagonal of UU', and for UU'Z


@pytree
class _Asked:
    parameters: Parameters
    common: Float[Array, " rank"]  # is added to the loadings
    by_place: bool = static()
    directions: Float[Array, "columns some"] | None


def whiten(
    blocks: Blocks,
    parameters: Parameters,
    common: Float[Array, " rank"],
    values: Float[Array, "places values"],
    by_place: bool = False,
    directions: Float[Array, "columns some"] | None = None,
) -> Whitened:
    """Make a pass. It sums over a slab of blocks at a time, so that the knots' columns are never held whole.

    What it finds `by_place` is for each column, or else along some `directions` among them.
    """
    chunk = 32  # blocks that `map_chunks` takes at a time; several slabs are whole chunks
    total, columns = len(blocks.table), len(common) + values.shape[1]
    count = -(-total // _SLAB)
    size = total if count == 1 else chunk * -(-total // (count * chunk))
    slabs = np.arange(total + -total % size).reshape(-1, size)
    some = columns if directions is None else directions.shape[1]
    nothing = np.zeros((len(values), by_place * (1 + some)))
    zero = Whitened(np.zeros((columns, columns)), np.zeros(()), np.zeros(()), np.zeros(()), nothing)
    inputs = blocks, _Asked(parameters, common, by_place, directions), values, slabs
    if len(slabs) == 1:
        found = _add_slab(inputs, zero, np.array(0))
    else:
        found = fold(_add_slab, inputs, zero, len(slabs), len(slabs), "pass", compiling=False)
    # So far it is of the field at each place. Add the place's own noise.
    noise = parameters.variances(blocks.places.sites.noise, blocks.places.sites.nugget)
    return found._replace(by_place=found.by_place / (1 + noise[:, None] * found.by_place[:, :1]))


def _add_slab(inputs: tuple[Blocks, _Asked, Array, Array], sums: Whitened, index: Array) -> Whitened:
    blocks, asked, values, slabs = inputs
    slab = pick(slabs, index)
    kept = xp.minimum(slab, len(blocks.table) - 1)
    table, weights = pick(blocks.table, kept), pick(blocks.weights, kept) * (slab == kept)

    def gather(chosen: np.ndarray) -> Block:
        rows = pick(table, chosen)
        return Block(blocks.places.sites.at(rows), entries(values, rows))

    width = table.shape[1]
    white, pivots, added, floor, parts = map_chunks(
        _whiten_block, asked, gather, len(table), order=width, mesh=blocks.mesh
    )
    white, precision = xp.sqrt(weights)[:, None, None] * white[..., :-1], white[..., -1] ** 2
    white = white.reshape(pivots.size, white.shape[2])
    parts = parts.reshape(table.size, parts.shape[2])
    by_place = row_totals(xp.maximum(table, 0).ravel(), xp.repeat(weights, width), parts, len(values))
    terms = 2 * xp.log(pivots), added * precision, (floor[:, None] / width * precision) ** 2
    log_determinant, raised, squared_rounding = (weights @ own.sum(axis=1) for own in terms)
    found = Whitened(white.T @ white, log_determinant, raised, squared_rounding, by_place)
    return jax.tree.map(xp.add, sums, found)


def _whiten_block(asked: _Asked, block: Block) -> tuple[Array, ...]:
    """Return the members' rows of U'Z, their pivots and added noise, the floor, and this block's part of `by_place`.

    The caller sums them, since XLA would compile two kernels for each sum.
    """
    local, width = factorise_locally(asked.parameters, block.sites), len(block.values)
    members = slice(width - members_of(width), None)
    # Whitened, random signs have the mean square that the diagonal of G⁻¹ has. They are the last column.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], width)
    white = local.whiten_beside_knots(asked.common, xp.column_stack([block.values, signs]))
    by_place: Array = np.zeros((width, 0))
    if asked.by_place:
        columns = white[:, :-1] if asked.directions is None else white[:, :-1] @ asked.directions
        by_place = _told_by_members(local, asked.parameters.variances(block.sites.noise, block.sites.nugget), columns)
    pivots = local.lower.ravel()[:: width + 1]
    return white[members], pivots[members], local.added[members], local.floor, by_place


def _told_by_members(
    local: Local, noise: Float[Array, " width"], white: Float[Array, "width some"]
) -> Float[Array, "width 1+some"]:
    """Return what the members add to the precision of the field at each place, without that place's own value.

    Beside it is what they add to that precision times the error of the place's prediction, for each column.

    Summed over the blocks, these give the field's distribution under Vecchia's approximation with the place free of
    noise. The diagonal of UU' would be simpler, but for a noisy place that many blocks share it can leave the field a
    negative variance.
    """
    least_share = 1e-12  # rounding hides a smaller one
    root = local.weights_on_values(invert_triangle(local.lower.T))
    is_member = np.arange(len(root)) >= len(root) - members_of(len(root))
    of_neighbours, of_members = root**2 @ ~is_member, root**2 @ is_member  # parts of the noisy value's precision
    # The field's share in the variance of a place's prediction, from the neighbours and then from the whole block.
    before = xp.maximum(1 - noise * of_neighbours, least_share)
    after = xp.maximum(before - noise * of_members, least_share)
    gain = of_members / (before * after)
    weights = root * xp.where(is_member, 1 / after[:, None], (noise * gain)[:, None])
    return xp.column_stack([gain, weights @ white])


def draw_in_order(
    parameters: Parameters,
    places: Places,
    table: Int[Array, "blocks width"],
    normals: Float[Array, "blocks members"],
    effects: Float[Array, " rank"],
) -> Float[Array, " places"]:
    """Draw each block's members given its neighbours, and given these weights of the knots' loadings."""
    members, count = normals.shape[1], len(places.points)

    def step(values: jax.Array, block: tuple[Array, Array]) -> tuple[jax.Array, None]:
        rows, normal = block
        local = factorise_locally(parameters, places.sites.at(rows))
        mean, own = local.explained.loadings @ effects, rows[-members:]
        white = jnp.concatenate([local.whiten((entries(values, rows) - mean)[:, None])[:-members], normal[:, None]])
        drawn = (mean + local.from_differences(local.lower @ white)[:, 0])[-members:]
        return values.at[jnp.where(own >= 0, own, count)].set(drawn, mode="drop"), None

    return lax.scan(step, vary(jnp.zeros(count)), (table, normals))[0]


def log_volume_of(
    sample: Blocks,
    parameters: Parameters,
    knots: Int[Array, " knots"],
    basis: Float[Array, "n p"],
    learnt: Float[Array, "groups groups"],
    scaling: Scaling,
) -> Array:
    """Return half the log determinant of the approximation's Fisher information.

    That is the information of the head plus what the members of each other block add to their neighbours and the
    `knots` (Guinness, 2021). The regressors are integrated out of each term, or the prior would fall too slowly at
    long lengths. The terms are alike, so a sample of the blocks does.

    They take as known the effects of any groups that are columns. Those add a term of their own, by the share of their
    covariance that is `learnt` from all the data.
    """
    places, last = sample.places, head_of(sample.table)
    # The trend's columns come first, and they are what matters at long lengths.
    restricted = places.means(basis[:, : min(sample.members.shape[1] // 2, len(places.first) - 1)])
    head = _in_head(parameters, Block(sample.head, entries(restricted, sample.table[last])))
    table, weights = sample.table[last + 1 :], sample.weights[last + 1 :]
    parts = [head, _in_contrasts(parameters, places)] if places.contrasts else [head]
    if parameters.knots is not None:
        parts.append(_in_groups(parameters.knots.groups, learnt))
    if len(table):
        rest = _beside_knots(sample, knots, restricted)
        found = map_rows(functools.partial(_in_block, parameters), rest)
        parts.append([xp.sqrt(weights)[:, None, None] * row for row in found])
    total, noise, *outer = (xp.concatenate([part.ravel() for part in row]) for row in zip(*parts, strict=True))
    return log_volume(squared_heights([*scale_rows(scaling, total, noise, np.array(False)), *outer]))


def _beside_knots(sample: Blocks, knots: Int[Array, " knots"], values: Float[Array, "places columns"]) -> Block:
    """Return the blocks beyond the head, with some knots in the place of their furthest neighbours.

    Each of those knots stands for its share of all the places before the block, so it has the noise of their mean.
    """
    last, members = head_of(sample.table), sample.members.shape[1]
    table, knots = sample.table[last + 1 :], knots[:members]
    near = table[:, : -members - len(knots)]
    far = xp.where((near[..., None] == knots).any(axis=1), -1, knots)
    table = xp.hstack([near, far, table[:, -members:]])
    sizes = sample.weights * (sample.members >= 0).sum(axis=1)
    before = (xp.cumsum(sizes) - sizes / 2)[last + 1 :, None]
    is_knot = np.repeat([False, True, False], [near.shape[1], len(knots), members])
    shares, sites = xp.where(is_knot, len(knots) / before, 1.0), sample.places.sites.at(table)
    return Block(sites._replace(noise=shares * sites.noise, nugget=shares * sites.nugget), entries(values, table))


@staged
def _in_head(parameters: Parameters, block: Block) -> _Entries:
    local = factorise_locally(parameters, block.sites)
    inverse = invert_triangle(local.lower.T).T
    removed = _span(inverse @ local.differences(block.values)).basis
    projector = np.eye(len(removed)) - removed @ removed.T
    return _entries_between(parameters, block, local, inverse, projector, projector)


@staged
def _in_block(parameters: Parameters, block: Block) -> _Entries:
    """Return the entries of the members' universal kriging errors. One with a neighbour stands for its mirror too."""
    local, members = factorise_locally(parameters, block.sites), members_of(len(block.values))
    inverse = invert_triangle(local.lower.T).T
    regressors = inverse @ local.differences(block.values)
    removed, triangle = _span(regressors[:-members])
    through_trend = regressors[-members:] @ invert_triangle(triangle) @ removed.T
    covariance = np.eye(members) + through_trend @ through_trend.T
    errors = whitener(covariance).T @ xp.hstack([-through_trend, np.eye(members)])
    neighbours = xp.pad(np.eye(len(removed)) - removed @ removed.T, ((0, members), (0, 0)))
    return _entries_between(parameters, block, local, inverse, errors, xp.hstack([math.sqrt(2) * neighbours, errors.T]))


def _in_contrasts(parameters: Parameters, places: Places) -> _Entries:
    """Return the entries for the contrasts within places. They are all noise, of which a nugget may have a share."""
    nuggets = parameters.correlation.nuggets
    total: Array = np.full(1, math.sqrt(places.contrasts))
    share: Array = np.zeros(1)
    if nuggets:
        total = xp.sqrt(1 - places.shares)
        share = parameters.variances(np.zeros(()), 1.0) / parameters.variances(places.row_noise, 1.0)
    return [total, total * (1 - share), *[0 * total] * (len(parameters.outer) - nuggets), *[total * share] * nuggets]


def _in_groups(groups: Groups, learnt: Float[Array, "groups groups"]) -> _Entries:
    """Return the entries for the groups' effects. Two derivatives a and b of their log variances share a'(S∘S)b."""
    squares = learnt**2
    root = cholesky(squares + EPSILON * (squares.sum() + EPSILON) * np.eye(len(squares)))
    return [root.sum(axis=0), np.zeros(len(root)), *(groups.slopes @ root)]


def _entries_between(
    parameters: Parameters, block: Block, local: Local, inverse: Array, rows: Array, columns: Array
) -> _Entries:
    """Return the entries between these `rows` and `columns`, which are combinations of the rows of `inverse`, L⁻¹."""
    sites = block.sites
    slopes = parameters.slopes(sites)
    left, right = local.weights_on_values((rows @ inverse).T).T, local.weights_on_values(inverse.T @ columns)
    noise = left * (parameters.noise_ratio * sites.noise) @ right
    return [rows * local.present @ columns, noise, *(left @ slope @ right for slope in slopes)]


def _span(regressors: Float[Array, "size p"]) -> Orthogonal:
    """Return a QR decomposition that stays invertible where the regressors are collinear among a few sites."""
    share = 1e-9  # of a regressor's size: less than a quadratic's bend within one block of millions
    ridge = share * xp.sqrt(xp.sum(regressors**2, axis=0) + share**2)
    basis, triangle = qr(xp.vstack([regressors, xp.diag(ridge)]))
    return Orthogonal(basis[: len(regressors)], triangle)
