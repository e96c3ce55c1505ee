"""This module finds the Gauss rule of a distribution that is given as masses at points (Golub and Welsch, 1969)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import TINY, Array, Count, row_dots, xp
from ..runtime.linalg import eigh


class Gauss(NamedTuple):
    nodes: Float[Array, "*batch most"]
    weights: Float[Array, "*batch most"]


def gauss_rule(points: Float[Array, " size"], mass: Float[Array, "*batch size"], most: int, count: Count) -> Gauss:
    """Return a rule of `count` nodes, padded to `most` with nodes of no weight. `mass` adds up to one."""
    used, beyond = np.arange(most) < xp.asarray(count)[..., None], 2 * xp.abs(points).max()  # so padding sorts last
    # The three-term recurrence of the orthonormal polynomials, times the root of the mass.
    before, current = xp.zeros_like(mass), xp.sqrt(mass + TINY)
    beside, matrix = xp.zeros_like(mass[..., :1]), xp.zeros((most, most))
    for k, unit in enumerate(np.eye(most)):
        centre = row_dots(points * current, current)[..., None]
        row = xp.where(used[..., k, None], centre * unit + beside * np.eye(most, k=-1)[k], beyond * unit)
        matrix = matrix + unit[:, None] * row[..., None, :]
        following = (points - centre) * current - beside * before
        beside = xp.sqrt(row_dots(following, following) + TINY)[..., None]
        before, current = current, following / beside
    nodes, vectors = eigh(matrix)
    return Gauss(xp.clip(nodes, points.min(), points.max()), used * vectors[..., 0, :] ** 2)
