"""A lattice of nearly regular simplices gives each point continuous weights on at most d + 1 lattice points.

It is the unit cubes, each cut into simplices along its main diagonal, and then squeezed along that diagonal. Each
lattice point has a volume of one to itself.
"""

import numpy as np
from jaxtyping import Float

from ..runtime.sequences import even_sequence


def around(points: Float[np.ndarray, "m d"], cut: float) -> tuple[np.ndarray, Float[np.ndarray, "m corners"]]:
    """Return the whole-number labels (m, corners, d) of the corners of each point's simplex, and their weights.

    These are the barycentric coordinates less `cut` times the largest, so that most points have one or two corners.
    """
    dimension = points.shape[1]
    skewed = points @ _to_cubes(dimension) - even_sequence(1, dimension)
    base = np.floor(skewed)
    within = skewed - base
    order = np.argsort(-within, axis=1, kind="stable")
    steps = np.argsort(order, axis=1)[:, None] < np.arange(dimension + 1)[:, None]
    weights = -np.diff(np.take_along_axis(within, order, axis=1), axis=1, prepend=1.0, append=0.0)
    weights = np.maximum(weights - cut * weights.max(axis=1, keepdims=True), 0.0)
    return base[:, None] + steps, weights / weights.sum(axis=1, keepdims=True)


def position(labels: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d"]:
    """Return where the lattice points with these labels lie. None is on a round number, where ties would be likely."""
    dimension = labels.shape[1]
    return (labels + even_sequence(1, dimension)) @ np.linalg.inv(_to_cubes(dimension))


def _to_cubes(dimension: int) -> Float[np.ndarray, "d d"]:
    stretch = np.sqrt(dimension + 1)  # along the diagonal
    return (np.eye(dimension) + (stretch - 1) / dimension) / stretch ** (1 / dimension)
