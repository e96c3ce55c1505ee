"""The mode finder: the trust region climbs from the peaks of a scan, and through any rougher targets."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import Array, Count, choose_tree, pick, put, stack_trees, take_tree, xp
from ..runtime.linalg import whitener
from ..runtime.tracing import map_rows, repeat
from .target import NOTHING, Climbed, Derivatives, Nodes, Target
from .trust_region import Peak, climb, climb_by_differences

_FLAT = 0.4  # in logs for each standard deviation: near enough to centre a box, and less than a tail's slope of one
VERY_FLAT = 0.02  # for a point estimate; differences do not resolve much less

_STARTS = 3  # peaks that are climbed; most densities have one mode or two
# In logs: a costly climb stops this far below the top. A rougher target's mode is further than that from the true one.
_ROUGH_GAIN = 5.0


class Modes(NamedTuple):
    """A density's modes. The highest comes first, and a missing one repeats it."""

    peaks: Peak  # in `u`, stacked
    modes: Float[Array, "starts size"]  # in grid coordinates, as are the rest
    heights: Float[Array, " starts"]  # the log density at each
    spreads: Float[Array, "starts size size"]  # the covariance of a Gaussian that is fitted at each
    points: Float[Array, "count size"]  # all at which the search has seen the log density
    log_density: Float[Array, " count"]
    evaluations: Array


def find_modes(nodes: Nodes, flat: float = _FLAT, is_rough: bool = False) -> Modes:
    """Find the modes. A search that `is_rough` leaves them where the last rougher target has them, or near the top."""
    worth_keeping = 25.0  # in logs below the highest mode
    only_gain = 0.5  # in logs below the top, where a rough search stops if the target has no rougher ones
    if nodes.shared.rougher():
        found = _through_stages(nodes, flat, is_rough)
    else:
        found = _scan_and_climb(nodes, flat, only_gain if is_rough else 0.0)
    modes = nodes.to_grid(found.peaks.x)
    # They are judged by the nodes' density, which discounts what rounding has inflated.
    heights = xp.where(found.exist, nodes.at(modes, found.exist.sum()).smooth, NOTHING)
    order = xp.argsort(-heights)
    order = xp.where(pick(heights, order) > heights.max() - worth_keeping, order, order[0])
    peaks = take_tree(found.peaks, order)
    return Modes(
        peaks=peaks,
        modes=pick(modes, order),
        heights=pick(heights, order),
        spreads=_spreads(nodes, peaks),
        points=xp.vstack([found.points, modes]),
        log_density=xp.concatenate([found.log_density, heights]),
        evaluations=found.evaluations + found.exist.sum(),
    )


def _scan_and_climb(nodes: Nodes, flat: float, small_gain: float) -> Climbed:
    """Find the modes of this very target. Differences climb as `climb_by_differences` does."""
    worth_climbing = 40.0  # in logs below the scan's best; a coarse scan can miss a peak's top by tens
    costly_share = 0.75  # of a costly scan's points, that a peak must exceed otherwise
    target, is_costly = nodes.shared, nodes.shared.cost.is_high
    table = target.scan()
    points = table.reshape(-1, table.shape[-1])
    scan, scanned = nodes.table(table)
    lowest = scan.smooth.max() - worth_climbing
    if is_costly:  # such a scan is too coarse to judge by, but most of it lies on the plateau of pure noise
        lowest = xp.minimum(lowest, xp.quantile(scan.smooth, costly_share))
    heights = xp.where(scan.smooth >= lowest, scan.smooth, -np.inf).reshape(table.shape[:2])
    u = target.domain.shift(points, scan.offset).reshape(table.shape)
    most = 2 if is_costly else 7 if target.domain.has_many_modes else _STARTS
    starts, exist = best_peaks(u, heights, most)

    derivatives = target.derivatives_near(pick(scan.channels, scan.smooth.argmax()))

    def ascend(peak: Peak) -> Peak:
        if derivatives is not None:
            return climb(lambda u: _within_fold(target, derivatives, u), peak)
        climbs = 1 if small_gain else 2  # a guess tells the scales for differences only well enough for a rough climb
        return repeat(climbs, lambda _, peak: climb_by_differences(nodes.on_a_stencil, peak, flat, small_gain), peak)

    guesses = stack_trees([Peak.guess(start, target.domain.sharpness**-0.5) for start in starts])
    peaks = repeat(exist.sum(), functools.partial(_replace_one, ascend), guesses)
    return Climbed(peaks, exist, points, scan.smooth, scanned + peaks.evaluations.sum())


def best_peaks(
    points: Float[Array, "rows columns d"], values: Float[Array, "rows columns"], count: int = _STARTS
) -> tuple[Float[Array, "count d"], Bool[Array, " count"]]:
    """Return the points at the highest local maxima of `values`, and which of them exist."""
    values = xp.where(xp.isnan(values), -np.inf, values)
    rows, columns = values.shape
    padded = xp.pad(values, 1, constant_values=-np.inf)
    around = xp.stack([padded[i : i + rows, j : j + columns] for i in range(3) for j in range(3)]).max(axis=0)
    heights = xp.where(values >= around, values, -np.inf).ravel()
    best = xp.argsort(-heights)[:count]
    return pick(points.reshape(rows * columns, -1), best), xp.isfinite(pick(heights, best))


def _within_fold(target: Target, derivatives: Callable[[Array], Derivatives], u: Array) -> Derivatives:
    """Return NaN outside the image that is kept, so that the trust region rejects a step to there."""
    found = derivatives(u)
    return found._replace(value=xp.where((target.folded(u) == u).all(), found.value, np.nan))


def _through_stages(nodes: Nodes, flat: float, is_rough: bool) -> Climbed:
    """Follow the roughest target's best mode through the others, and unless the search `is_rough`, to the very top."""
    target = nodes.shared
    stages = [(rough, _ROUGH_GAIN) for rough in target.rougher()[1:]]
    if not is_rough:
        stages += [(target, 0.0)] * 2  # a rough peak's widths may be too wide for precise differences
    found, best = rough_peaks(target), None
    for stage, small_gain in stages:
        with Nodes(stage) as finer:
            if best is None:
                best = xp.where(found.exist, finer.heights(found.peaks.x), -np.inf).argmax()
            found = _climb_one(finer, found, best, flat, small_gain)
    return found


def rough_peaks(target: Target) -> Climbed:
    """Find the modes of the roughest target: by a scan, or from those of a like target that it has been given."""
    with Nodes((*target.rougher(), target)[0]) as rough:
        if (found := target.earlier_peaks()) is None:
            found = _scan_and_climb(rough, _FLAT, _ROUGH_GAIN)
        else:
            found = _climb_one(rough, found, found.best, _FLAT, _ROUGH_GAIN)
    # What the scan has seen is no part of the target's own density.
    peaks = map_rows(functools.partial(_folded, target), found.peaks)
    return Climbed(peaks, found.exist, found.points[:0], np.zeros(0), np.array(0))


def _folded(target: Target, peak: Peak) -> Peak:
    """Take a peak to the image that is kept. That map is linear near it, so differences give its matrix."""
    fold_step = 1e-7  # too short to cross a fold
    x = target.folded(peak.x)
    matrix = (target.folded(peak.x + fold_step * np.eye(len(x))) - x) / fold_step
    root = whitener(matrix.T @ matrix)
    inverse = root @ root.T @ matrix.T
    image = peak._replace(x=x, hessian=inverse @ peak.hessian @ inverse.T)
    return choose_tree(xp.isfinite(target.log_fold(peak.x)), peak, image)


def _climb_one(nodes: Nodes, found: Climbed, position: Array, flat: float, small_gain: float) -> Climbed:
    """Go on from one of some peaks. Only this work is counted."""
    ascend = functools.partial(climb_by_differences, nodes.on_a_stencil, flat=flat, small_gain=small_gain)
    peaks = _replace_one(ascend, position, found.peaks._replace(evaluations=0 * found.peaks.evaluations))
    return found._replace(peaks=peaks, evaluations=peaks.evaluations.sum())


def _replace_one(function: Callable[[Peak], Peak], position: Count, peaks: Peak) -> Peak:
    return jax.tree.map(lambda old, new: put(old, position, new), peaks, function(take_tree(peaks, position)))


def _spreads(nodes: Nodes, peaks: Peak) -> Float[Array, "starts size size"]:
    """Return the covariance of a Gaussian at each peak, in grid coordinates."""
    offset_step = 1e-3  # for the offset's slope by differences
    most_curvature = 1e4  # so that a mode is at least 0.01 wide, unless its domain is sharper than that
    # The Jacobian of the grid coordinates in `u`, by central differences.
    size = peaks.x.shape[1]
    moved = nodes.to_grid(peaks.x[:, None, None] + offset_step * np.stack([np.eye(size), -np.eye(size)]))
    jacobian = (moved[:, 0] - moved[:, 1]).mT / (2 * offset_step)
    variances, axes = peaks.principal_axes()
    least = 1 / max(most_curvature, nodes.shared.domain.sharpness)
    root = jacobian @ axes * xp.sqrt(xp.maximum(variances, least))[:, None, :]
    return root @ root.mT
