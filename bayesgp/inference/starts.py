"""Where searches start: the peaks of a coarse scan whose range comes from the sites' distances."""

import numpy as np

from ..model.design import Design
from ..model.kernels import log_reach
from ..numerics.arrays import Array, pick, xp


def scan_lengths(design: Design, count: int) -> Array:
    """Internal log lengths (count, lengths), from where typical neighbours barely correlate to far beyond the sites."""
    apart = (design.distances > design.resolution[:, None, None]).any(axis=0)
    neighbour = xp.median(xp.where(apart, design.distances.max(axis=0), 1.0).min(axis=1))
    lower = xp.log(neighbour) - xp.minimum(log_reach(design.kernel), 3.0) + 0.7
    return (lower + (3.0 - lower) * np.linspace(0, 1, count))[:, None] * np.ones(design.lengths)


def best_peaks(points: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The `points` (rows, columns, d) at the highest `count` local maxima of `values`, and which of them exist."""
    values = xp.where(xp.isnan(values), -np.inf, values)
    padded, (rows, columns) = xp.pad(values, 1, constant_values=-np.inf), values.shape
    around = xp.stack([padded[i : i + rows, j : j + columns] for i in range(3) for j in range(3)]).max(axis=0)
    heights = xp.where(values >= around, values, -np.inf).ravel()
    best = xp.argsort(-heights)[:count]
    return pick(points.reshape(rows * columns, -1), best), xp.isfinite(heights[best])
