"""This module locates targets among the sites, and kriges each from its cell's sites."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...covariance.points import sizes_of
from ...model.design import Design, Targets
from ...runtime.arrays import Array, frozen, has_tracer, pick, take_tree, totals, xp
from ...runtime.chunks import map_chunks
from .blocks import Block
from .cells import BLOCK, cells_of, drawing_blocks, kriging_blocks
from .local import Parameters, factorise_locally
from .places import Places, entries


class NearestTargets(NamedTuple):
    targets: Targets
    members: Int[Array, "blocks members"]  # padded
    sites: Int[Array, "blocks width"]  # places
    slots: Int[Array, " m"]  # where each target is in `members`
    same_place: Int[Array, " m"]  # or -1
    place: Int[Array, " n"]
    drawing: Int[Array, "drawn_blocks drawn_width"] | None  # of places and then targets, counted on from them

    def coincident(self, rows: Bool[Array, " n"]) -> Int[Array, " m"]:
        """A fit has at most one row without noise at each place."""
        count = len(self.place)
        by_place = totals(self.place, rows * (1.0 + np.arange(count)), count).astype(int) - 1
        return xp.where(self.same_place >= 0, entries(by_place, self.same_place), -1)


class NearestMeans(NamedTuple):
    targets: NearestTargets
    weights: Float[Array, "k m"]


def locate_targets(design: Design, places: Places, width: int, targets: Targets, joint: bool) -> NearestTargets:
    count, drawing = len(targets.points), None
    if has_tracer(places.points, targets.points):
        if joint:
            raise ValueError(
                "With neighbours, joint draws, averages and covariances need concrete sites to put in order. "
                "Close over the model and the new sites, and do not pass them through jit, vmap or grad."
            )
        members, slots = np.arange(count)[:, None], np.arange(count)
        sites, nearest = _on_the_host(frozen(places.points), frozen(targets.points), width)
    else:
        points = np.asarray(targets.points)
        cells = cells_of(np.asarray(places.points), points, width)
        members, nearest = kriging_blocks(cells), cells.nearest
        sites, slots = cells.sites[cells.cell[members[:, 0]]], np.argsort(members, axis=None)[members.size - count :]
        if joint:
            order = drawing_blocks(cells, points)
            drawing = np.hstack([cells.sites[cells.cell[order[:, -BLOCK]]], order + len(places.points) * (order >= 0)])
    apart = sizes_of(design.metrics, list((pick(places.points, nearest) - targets.points).T))
    same = (apart <= design.resolution[:, None]).all(axis=0)
    return NearestTargets(targets, members, sites, slots, xp.where(same, nearest, -1), places.place, drawing)


def _on_the_host(sites: Array, targets: Array, width: int) -> tuple[Array, Array]:
    """Find the sites of each traced target, and its nearest. The k-d tree runs when their values are known."""

    def search(site_bits: np.ndarray, target_bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known, wanted = (np.array(bits).view(np.float64)[..., 0] for bits in (site_bits, target_bits))
        cells = cells_of(known, wanted, width)
        return cells.sites[cells.cell], cells.nearest.astype(np.int32)

    shapes = jax.ShapeDtypeStruct((len(targets), width), np.int32), jax.ShapeDtypeStruct((len(targets),), np.int32)
    # As bits, since a callback's thread rounds to float32 unless jax_enable_x64 is on for the whole process.
    bits = (jax.lax.bitcast_convert_type(points, np.uint32) for points in (sites, targets))
    return jax.pure_callback(search, shapes, *bits, vmap_method="sequential")


class Simple(NamedTuple):
    """Simple kriging takes a mean of zero."""

    values: Float[Array, "m columns"]
    variance: Float[Array, " m"]


class _Cell(NamedTuple):
    block: Block
    targets: Float[Array, "members dimension"]


def krige_simply(
    parameters: Parameters, places: Places, located: NearestTargets, values: Float[Array, "places columns"]
) -> Simple:
    def gather(chosen: np.ndarray) -> _Cell:
        table = pick(located.sites, chosen)
        targets = entries(located.targets.points, pick(located.members, chosen))
        return _Cell(Block(places.sites(table), entries(values, table)), targets)

    found = map_chunks(_krige_cell, parameters, gather, len(located.sites), order=located.sites.shape[1])
    by_slot = Simple(found.values.reshape(located.members.size, values.shape[1]), found.variance.ravel())
    return take_tree(by_slot, located.slots)


def _krige_cell(parameters: Parameters, cell: _Cell) -> Simple:
    """What is kriged is a target's difference from the anchor."""
    (sites, values), count = cell.block, len(cell.targets)
    local = factorise_locally(parameters, sites)
    anchor, cross = local.differences.anchor, parameters.between(sites.points, cell.targets)
    white = local.whiten(jnp.hstack([cross - local.to_anchor[:, None], values]))
    links, scores = white[:, :count], white[:, count:]
    variance = local.to_anchor[anchor] - 2 * cross[anchor] - jnp.sum(links**2, axis=0)
    return Simple(values[anchor] + links.T @ scores, jnp.maximum(variance, local.floor))
