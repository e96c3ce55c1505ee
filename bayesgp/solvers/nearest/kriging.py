"""This module locates targets among the sites, and kriges each from the sites of its cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ...covariance.points import sizes_of
from ...covariance.terms import Correlation
from ...runtime.arrays import TINY, Array, frozen, has_tracer, pick, totals, with_axes, xp
from ...runtime.chunks import map_chunks
from ..design import Design, Targets
from ..frames import Guide, frames_of, needs_guide
from ..local import Parameters, entries, factorise_locally
from ..sequential import EARLIER, Drawing, drawing_order
from .blocks import Block
from .cells import MOST_CELLS, KrigingBlocks, cells_of, drawing_groups, kriging_blocks
from .places import Places

_STEP = 1e-8  # of the sites' extent, for the slopes of the cells' weights
_FEW_TARGETS = 1000  # under a traced guide each takes factorisations of its own, so more than these go without one


class NearestTargets(NamedTuple):
    targets: Targets
    blocks: KrigingBlocks
    shares: Float[Array, "m MOST_CELLS"]  # of each target's cells
    same_place: Int[Array, " m"]  # or -1
    place: Int[Array, " n"]
    drawing: Drawing | None

    def coincident(self, rows: Bool[Array, " n"]) -> Int[Array, " m"]:
        """A fit has at most one row without noise at each place."""
        count = len(self.place)
        by_place = totals(self.place, rows * (1.0 + np.arange(count)), count).astype(int) - 1
        return xp.where(self.same_place >= 0, entries(by_place, self.same_place), -1)


class NearestMeans(NamedTuple):
    targets: NearestTargets
    weights: Float[Array, "k m"]

    @property
    def error(self) -> float:
        return 0.0


class _Asked(NamedTuple):
    """This is all that the choice of cells depends on."""

    sites: Float[Array, "places dimension"]
    unit: Float[Array, " dimension"]
    targets: Float[Array, "m dimension"]
    guide: Guide | None


def locate_targets(
    design: Design, correlation: Correlation, places: Places, width: int, targets: Targets, guide: Guide, joint: bool
) -> NearestTargets:
    count, drawing = len(targets.points), None
    asked = frozen(_Asked(places.points, design.placement.unit, targets.points, None))
    is_traced = has_tracer(places.points, targets.points)
    can_follow = is_traced or not has_tracer(guide) or (count <= _FEW_TARGETS and not joint)
    if needs_guide(correlation, guide.noise is not None) and can_follow:
        asked = asked._replace(guide=frozen(guide))
    if is_traced and joint:
        raise ValueError(
            "With neighbours, joint draws, averages and covariances need concrete sites to put in order. "
            "Close over the model and the new sites, and do not pass them through jit, vmap or grad."
        )
    if is_traced or has_tracer(asked):
        sites, stepped, nearest = _on_the_host(correlation, width, asked)
        change = (targets.points - asked.targets).T[..., None]  # zero, but for its derivative
        weights: Array = stepped[0] + xp.sum(change * (stepped[1:] - stepped[0]), axis=0) / _STEP
        slots = np.arange(count * MOST_CELLS)
        blocks = KrigingBlocks(slots[:, None] // MOST_CELLS, sites.reshape(-1, width), slots.reshape(-1, MOST_CELLS))
    else:
        known, unit, wanted, guide = jax.tree.map(np.asarray, asked)
        frames = frames_of(correlation, unit, known, guide)
        cells = cells_of(known, wanted, frames, width)
        blocks, weights, nearest = kriging_blocks(cells), cells.weights, cells.nearest
        if joint:
            order = drawing_order(wanted, frames, drawing_groups(cells))
            drawing = Drawing(cells.sites[cells.cell[order[:, EARLIER], 0]], order)
    apart = sizes_of(design.metrics, list((pick(places.points, nearest) - targets.points).T))
    same = (apart <= design.resolution[:, None]).all(axis=0)
    return NearestTargets(targets, blocks, weights, xp.where(same, nearest, -1), places.place, drawing)


def _on_the_host(correlation: Correlation, width: int, asked: _Asked) -> tuple[Array, Array, Array]:
    """Find, once the values are known, the sites and the weights of each target's cells, and its nearest site.

    The weights come at the target and then a step away along each axis, for their derivatives.

    Floats travel as bits, since a callback's thread rounds to float32 unless jax_enable_x64 is on for the process.
    """
    count, dimension = asked.targets.shape

    def search(bits: _Asked) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        known, unit, wanted, guide = jax.tree.map(lambda leaf: np.array(leaf).view(np.float64)[..., 0], bits)
        moved = wanted + _STEP * np.eye(dimension + 1, dimension, -1)[:, None]
        cells = cells_of(known, moved.reshape(-1, dimension), frames_of(correlation, unit, known, guide), width)
        cell, weights = (part.reshape(dimension + 1, count, MOST_CELLS) for part in (cells.cell, cells.weights))
        # The moved targets may list the same cells in another order.
        weights = np.sum(weights[:, :, None] * (cell[:, :, None] == cell[0, ..., None]), axis=-1)
        weights = weights / weights.sum(axis=-1, keepdims=True).clip(TINY)
        sites = np.where(cell[0, ..., None] < 0, -1, cells.sites[cell[0]])
        return sites, weights[..., None].view(np.uint32), cells.nearest[:count].astype(np.int32)

    shapes = (
        jax.ShapeDtypeStruct((count, MOST_CELLS, width), np.int32),
        jax.ShapeDtypeStruct((dimension + 1, count, MOST_CELLS, 2), np.uint32),
        jax.ShapeDtypeStruct((count,), np.int32),
    )
    bits = jax.tree.map(lambda leaf: lax.bitcast_convert_type(leaf, np.uint32), asked)
    sites, weights, nearest = jax.pure_callback(search, shapes, bits, vmap_method="sequential")
    return sites, lax.bitcast_convert_type(weights, np.float64), nearest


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
    """Blend the cells' estimates. Their mean variance is no less than that of the blend."""
    blocks = located.blocks

    def gather(chosen: np.ndarray) -> _Cell:
        table = pick(blocks.sites, chosen)
        targets = entries(located.targets.points, pick(blocks.members, chosen))
        return _Cell(Block(places.sites.at(table), entries(values, table)), targets)

    def blend(by_block: Array) -> Array:
        by_slot = by_block.reshape(blocks.members.size, *by_block.shape[2:])
        pairs = zip(located.shares.T, blocks.slots.T, strict=True)
        return xp.asarray(sum(with_axes(weight, by_slot.ndim - 1) * pick(by_slot, slot) for weight, slot in pairs))

    found = map_chunks(_krige_cell, parameters, gather, len(blocks.sites), order=blocks.sites.shape[1])
    return Simple(*map(blend, found))


def _krige_cell(parameters: Parameters, cell: _Cell) -> Simple:
    """What is kriged is a target's difference from the anchor."""
    (sites, values), count = cell.block, len(cell.targets)
    local = factorise_locally(parameters, sites)
    anchor, cross = local.differences.anchor, parameters.between(sites.points, cell.targets)
    white = local.whiten(jnp.hstack([cross - local.to_anchor[:, None], values]))
    links, scores = white[:, :count], white[:, count:]
    variance = local.to_anchor[anchor] - 2 * cross[anchor] - jnp.sum(links**2, axis=0)
    return Simple(values[anchor] + links.T @ scores, jnp.maximum(variance, local.floor))
