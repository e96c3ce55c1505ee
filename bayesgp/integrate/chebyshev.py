"""This is the hierarchical polynomial basis on nested Chebyshev-Lobatto points in [-1, 1].

Level 0 has the centre and level i has 2^i + 1 points. Points are numbered in the order in which levels add them.
Each has one basis function: the Lagrange polynomial of the level that added it.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from ..runtime.arrays import Array, xp

TOP_LEVEL = 7  # every evaluation pays for all SIZE basis functions, and one more level would double them
SIZE = 2**TOP_LEVEL + 1  # points in all
ADDED = np.array([1, 2, *(2 ** np.arange(1, TOP_LEVEL))])  # points that each level adds
FIRST = np.cumsum(ADDED) - ADDED  # the number of the first of them


class Hierarchy(NamedTuple):
    points: Float[np.ndarray, " SIZE"]
    coefficients: Float[np.ndarray, "SIZE SIZE"]  # each row is a basis function, as a Chebyshev series
    integrals: Float[np.ndarray, " SIZE"]  # of each basis function over [-1, 1]


@functools.cache
def hierarchy() -> Hierarchy:
    """Return the points and basis functions of every level."""
    points = _nested_points()
    coefficients = np.zeros((SIZE, SIZE))
    for first, stop in zip(FIRST, FIRST + ADDED, strict=True):
        # The columns of the inverse Vandermonde matrix are the level's Lagrange polynomials.
        lagrange = np.linalg.inv(chebyshev.chebvander(points[:stop], stop - 1)).T
        coefficients[first:stop, :stop] = lagrange[first:]
    # The integral of T_k is 2 / (1 - k²) for even k, and zero for odd k.
    even_degrees = np.arange(0, SIZE, 2)
    integrals = coefficients[:, ::2] @ (2 / (1 - even_degrees**2))
    return Hierarchy(points, coefficients, integrals)


def _nested_points() -> Float[np.ndarray, " SIZE"]:
    """Return the centre, the ends, and then for each level the points halfway, in angle, between all earlier ones."""
    halfway = [-np.cos(np.pi * (2 * np.arange(count) + 1) / (2 * count)) for count in ADDED[2:]]
    return np.concatenate([[0.0, -1.0, 1.0], *halfway])


def basis(x: Float[Array, "*batch points"]) -> Float[Array, "*batch SIZE points"]:
    """Evaluate every basis function at `x`, from the Chebyshev polynomials T_k(x) = cos(k arccos x)."""
    angles = xp.arccos(xp.clip(x[..., None, :], -1.0, 1.0))
    polynomials = xp.cos(np.arange(SIZE)[:, None] * angles)
    return hierarchy().coefficients @ polynomials
