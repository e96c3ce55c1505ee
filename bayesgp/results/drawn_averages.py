"""Under a transform, weighted means of `y` have no closed form. They come from joint draws with a fixed key.

A block with too many sites to draw is thinned to an even sample of them. The sample's mean has the right expectation
but too much spread, so it is shrunk by the ratio that the same two means have, exactly, on the scale of the process.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..gp.checks import check_size
from ..gp.reading import NewSites
from ..runtime.arrays import Array, has_tracer, take_tree, xp
from ..runtime.memory import require_memory
from .averages import block_components
from .draws import DRAWS, fixed_draws
from .sampled import Sampled
from .sources import Source

_MOST_DRAWN = 1024  # sites in one joint draw, whose cost grows with their square
_LARGEST_DRAW = 1e300  # stands in for one that has overflowed, which a weight of zero would turn into NaN
# No cdf of the draws is further than this from the truth, 99 times in 100 (Dvoretzky, Kiefer and Wolfowitz).
_SAMPLING_ERROR = math.sqrt(math.log(2 / 0.01) / (2 * DRAWS))


class Drawn(NamedTuple):
    variable: Sampled
    error: float  # in any cdf


def drawn_average(
    source: Source, new: NewSites, noise: Array, weights: Float[Array, "k m"], means: Callable[[NewSites], Array]
) -> Drawn:
    """Draw the weighted means of `y`. `means` gives the mean of a new observation at some sites."""
    require_memory(3 * DRAWS * len(weights), f"Draws of {len(weights):,} averages", "Average fewer blocks at a time.")
    if has_tracer(source, new, noise, weights):  # which sites to keep would not be known
        check_size(
            len(new.sites),
            source.model.max_sites,
            "An average under a transform and a JAX trace",
            source.model.neighbours,
        )
        return Drawn(Sampled.of(_draw(source, new, noise, weights)), _SAMPLING_ERROR)

    weights = np.asarray(weights)
    is_large = np.count_nonzero(weights, axis=1) > _MOST_DRAWN
    draws, error = np.empty((DRAWS, len(weights))), 0.0
    for group in _groups(weights, np.flatnonzero(~is_large)):
        draws[:, group] = _draw_used(source, new, noise, weights[group])
    for block in np.flatnonzero(is_large):
        used = np.flatnonzero(weights[block])
        sites = take_tree(new, used)
        draws[:, block], coarse = _thinned(source, sites, noise, weights[block, used], np.asarray(means(sites))).T
        error = max(error, _largest_gap(draws[:, block], coarse))
    return Drawn(Sampled.of(draws), _SAMPLING_ERROR + error)


def _groups(weights: Float[np.ndarray, "k m"], blocks: Int[np.ndarray, " some"]) -> Iterator[list[int]]:
    """Yield runs of `blocks` whose sites fit in one joint draw."""
    group: list[int] = []
    used = np.zeros(weights.shape[1], bool)
    for block in blocks:
        used |= weights[block] > 0
        if used.sum() > _MOST_DRAWN:
            yield group
            group, used = [], weights[block] > 0
        group.append(block)
    if group:
        yield group


def _draw(source: Source, new: NewSites, noise: Array, weights: Float[Array, "k m"]) -> Float[Array, "draws k"]:
    batches = fixed_draws(source, new, noise, averaged=True)
    return xp.concatenate([xp.minimum(draws, _LARGEST_DRAW) @ weights.T for draws in batches])


def _draw_used(source: Source, new: NewSites, noise: Array, weights: Float[np.ndarray, "k m"]) -> np.ndarray:
    """Only the sites that have weight are drawn. They are padded to a power of two, since each count must compile."""
    used = np.flatnonzero(weights.any(axis=0))
    padding = 2 ** (len(used) - 1).bit_length() - len(used)
    sites = take_tree(new, np.pad(used, (0, padding), mode="edge"))
    return np.asarray(_draw(source, sites, noise, np.pad(weights[:, used], ((0, 0), (0, padding)))))


def _thinned(
    source: Source, new: NewSites, noise: Array, weights: Float[np.ndarray, " m"], means: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "draws 2"]:
    """Draw one block's mean from a sample of its sites, and from half of that sample to show the error."""
    total = weights @ means
    if total == 0:  # all of it lies at zero
        return np.zeros((DRAWS, 2))
    conditioning = source.conditioning()
    shares = weights if np.isnan(total) else weights * means / total
    chosen = _even_sample(np.asarray(source.place(conditioning, new)[0].points), shares)
    samples = np.array([np.bincount(some, minlength=len(shares)) / len(some) for some in (chosen, chosen[::2])])
    if np.isnan(total):  # there is no mean to shrink toward
        return _draw_used(source, new, noise, samples)
    ratios = _draw_used(source, new, noise, samples / np.where(means > 0, means, 1.0))

    parts, _ = block_components(source, conditioning, new, noise, np.vstack([shares, samples]))
    variances = conditioning.shares @ np.array([(part.weights * part.scale**2).sum(axis=(0, 1)) for part in parts])
    return total * np.maximum(1 + np.sqrt(variances[0] / variances[1:]) * (ratios - 1), 0.0)


def _even_sample(points: Float[np.ndarray, "m d"], shares: Float[np.ndarray, " m"]) -> Int[np.ndarray, " drawn"]:
    """Choose sites at even steps of their shares, along a path that keeps neighbours together."""
    path = KDTree(points, leafsize=1).indices
    return path[np.searchsorted(np.cumsum(shares[path]), (np.arange(_MOST_DRAWN) + 0.5) / _MOST_DRAWN)]


def _largest_gap(first: Float[np.ndarray, " draws"], second: Float[np.ndarray, " draws"]) -> float:
    """Return the largest gap between the cdfs of two sets of draws."""
    first, second = np.sort(first), np.sort(second)
    return float(np.abs(np.searchsorted(first, first, "right") - np.searchsorted(second, first, "right")).max() / DRAWS)
