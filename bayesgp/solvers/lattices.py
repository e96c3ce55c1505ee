"""This module recognises points that lie on an even grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_ROUNDING = 1e-5  # of the span: a smaller gap between coordinates is no step of a grid
_SPARSEST = 20  # cells for each point, for the points still to count as a grid


class Lattice(NamedTuple):
    first: Float[np.ndarray, " d"]  # the centre of the first cell
    steps: Float[np.ndarray, " d"]  # one along an axis with a single cell
    cells: Int[np.ndarray, "m d"]  # of each point

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.cells.max(axis=0) + 1).tolist())


def find_lattice(points: Float[np.ndarray, "m d"], tolerance: float) -> Lattice | None:
    """Return the grid that the points fill much of, if each lies within `tolerance` steps of a cell's centre."""
    first, spans = points.min(axis=0), np.ptp(points, axis=0)
    spans = np.where(spans > 0, spans, 1.0)
    gaps = np.diff(np.sort(points, axis=0), axis=0)
    least = np.where(gaps > _ROUNDING * spans, gaps, spans).min(axis=0, initial=spans.max())
    steps = spans / np.maximum(np.round(spans / least), 1)
    positions = (points - first) / steps
    cells = positions.round()
    if np.prod(cells.max(axis=0) + 1) > _SPARSEST * len(points) or np.abs(positions - cells).max() > tolerance:
        return None
    return Lattice(first, steps, cells.astype(int))
