"""The cavities that EP has found at some nodes, and their interpolation to others.

A node here is the outer coordinates, with the lengths as shares of the sites' extent, and then the log variance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..integrate.interpolation import stencil
from ..runtime.arrays import Array, has_tracer, pick, xp
from ..runtime.linalg import whitener
from .outcomes import Normals


class Memory:
    """The cavities at the nodes of a search. Each starts from those before it, so they must come in a fixed order."""

    def __init__(self) -> None:
        self._nodes: list[Array] = []
        self._packed: list[Array] = []
        self.is_whole = True  # a node that is compiled for a device leaves nothing here

    def add(self, node: Float[Array, " size"], cavities: Normals) -> None:
        if has_tracer(node, cavities):
            self.is_whole = False
        elif np.isfinite(packed := _pack(cavities)).all():
            self._nodes.append(node)
            self._packed.append(packed.astype(np.float32))  # that is enough for a guess, in half the memory

    def guess(self, node: Float[Array, " size"]) -> Normals | None:
        if has_tracer(node) or not self._nodes:
            return None
        chosen, weights = _kriging_weights(np.array(self._nodes), node)
        return _unpack(np.tensordot(weights, [self._packed[k] for k in chosen], 1))


class Solved(NamedTuple):
    """What a posterior keeps of EP at the nodes of its predictions, which then need no iteration."""

    nodes: Float[Array, "count size"]
    powers: Float[Array, " powers"]
    cavities: Float[Array, "count 2 powers n"]  # their means and log variances
    log_residual: Float[Array, "count powers"]  # it gives each power its share

    @staticmethod
    def of(memory: Memory, nodes: Array, powers: Array, log_residual: Array) -> "Solved | None":
        guesses = [guess for node in nodes if memory.is_whole and (guess := memory.guess(node))]
        return Solved(nodes, powers, np.stack([_pack(own) for own in guesses]), log_residual) if guesses else None

    def at_powers(self, powers: Float[Array, " others"]) -> "Solved":
        if len(self.powers) == 1:
            return self

        def interpolated(values: Array, axis: int, order: int) -> Array:
            between = stencil(self.powers, np.array(len(self.powers)), powers, order)
            return xp.moveaxis(between.apply(xp.moveaxis(values, axis, 0)), 0, axis)

        # Near a power of zero the limit of a zero runs off, so the cavities take short stencils.
        return Solved(self.nodes, powers, interpolated(self.cavities, 2, 4), interpolated(self.log_residual, 1, 8))

    def at(self, node: Float[Array, " size"]) -> tuple[Normals, Float[Array, " powers"]]:
        """Return the cavities and `log_residual` at one of the nodes."""
        position = xp.sum((self.nodes - node) ** 2, axis=1).argmin()
        return _unpack(pick(self.cavities, position)), pick(self.log_residual, position)


def _pack(cavities: Normals) -> Float[Array, "2 powers n"]:
    return xp.stack([cavities.mean, xp.log(cavities.variance)])


def _unpack(packed: Float[Array, "2 powers n"]) -> Normals:
    return Normals(packed[0], xp.exp(packed[1]))


def _kriging_weights(nodes: Array, node: Array, most: int = 24) -> tuple[Int[Array, " some"], Float[Array, " some"]]:
    """Return the nearest nodes and their weights in ordinary kriging, which goes back to the mean far from them."""
    length, nugget = 6.0, 1e-9  # the coordinates are logarithms, and the cavities change slowly with them
    chosen = np.sum((nodes - node) ** 2, axis=1).argsort()[:most]
    points = np.vstack([nodes[chosen], node])
    r = np.linalg.norm(points[:, None] - points, axis=-1) / length
    matern = (1 + r + r**2 / 3) * np.exp(-r)
    root = whitener(matern[:-1, :-1] + nugget * np.eye(len(chosen)))
    simple, of_mean = root @ (matern[-1, :-1] @ root), root @ root.sum(axis=0)
    return chosen, simple + (1 - simple.sum()) * of_mean / of_mean.sum()
