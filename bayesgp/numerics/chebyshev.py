"""The hierarchical polynomial basis on nested Chebyshev-Lobatto points in [-1, 1].

Level 0 has the centre and level i has 2^i + 1 points. Points are numbered in the order in which levels add them.
Each has one basis function: the Lagrange polynomial of the level that added it.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .arrays import Array, xp

TOP_LEVEL = 7
SIZE = 2**TOP_LEVEL + 1
ADDED = np.array([1, 2, *(2 ** np.arange(1, TOP_LEVEL))])  # points that each level adds
FIRST = np.cumsum(ADDED) - ADDED  # the number of the first of them


class Hierarchy(NamedTuple):
    points: np.ndarray  # (SIZE,)
    coefficients: np.ndarray  # (SIZE, SIZE): each basis function as a Chebyshev series
    integrals: np.ndarray  # (SIZE,)


@functools.cache
def hierarchy() -> Hierarchy:
    added = [-np.cos(np.pi * (2 * np.arange(count) + 1) / (2 * count)) for count in ADDED[2:]]
    points, coefficients = np.concatenate([[0.0, -1.0, 1.0], *added]), np.zeros((SIZE, SIZE))
    for first, stop in zip(FIRST, FIRST + ADDED, strict=True):
        coefficients[first:stop, :stop] = np.linalg.inv(chebyshev.chebvander(points[:stop], stop - 1)).T[first:]
    return Hierarchy(points, coefficients, coefficients[:, ::2] @ (2 / (1 - np.arange(0, SIZE, 2) ** 2)))


def basis(x: Array) -> Array:
    """Every basis function at `x` (..., points): shape (..., SIZE, points)."""
    return hierarchy().coefficients @ xp.cos(np.arange(SIZE)[:, None] * xp.arccos(xp.clip(x[..., None, :], -1.0, 1.0)))
