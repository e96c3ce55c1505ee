"""This module says what the sparse grid interpolates, and how its error is measured."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics.box import Box
from ...numerics.sparse_grid import SparseGrid, approximate
from ...runtime.arrays import TINY, Array, xp
from ...runtime.pytrees import pack, unpack
from ..axes import ModeAxes
from ..nodes import Nodes
from ..target import Target

# The grid interpolates this root of the density. A root is wider and smoother, so it needs far fewer nodes, and
# raising it back makes the density positive and flattens the oscillations in its tails.
ROOT = 3
CANCELLATION = 0.3  # errors of both signs add up in a cdf, so about this share of their absolute sum remains

_SHARE = 0.5  # of tol, for the interpolant
_LOOSEST = 5e-3  # with fewer nodes than this tol takes, their error estimate cannot be trusted
_HIGHEST = 50.0  # in logs above the highest mode that was found; it keeps a missed one finite
_DEPTH = 5  # levels that are always evaluated, since the mass may fill only a corner of the box
_CAUTION = 0.05  # the share of the latest surpluses that counts as error; they overstate it by far


class Budget(NamedTuple):
    nodes: int
    checks: int  # points off the grid, which measure the error


BUDGETS = {1: Budget(512, 64), 2: Budget(16384, 192), 3: Budget(131072, 2048)}  # by the number of axes


class Held(NamedTuple):
    """These are the functions that the grid holds."""

    root: Array  # of the density, over the separable factor
    weighted: Float[Array, "*points channels"]  # that times each channel
    mass: Array  # the density, for each volume of the cube
    unresolved: Array  # the part of it that float64 does not resolve
    channels: Float[Array, "*points channels"]
    offset: Array

    @staticmethod
    def like(target: Target) -> "Held":
        scalar, by_channel = np.zeros(()), np.zeros(target.channels)
        return Held(scalar, by_channel, scalar, scalar, by_channel, scalar)


def log_factor(x: Array) -> Array:
    """Return one axis of the separable factor: a parabola in the logarithm, which damps oscillations toward the faces.

    The paper takes it from the density along the axis. A ridge off that axis then makes the ratio huge.
    """
    return -(x**2) / 4


def interpolate(nodes: Nodes, axes: ModeAxes, box: Box, peak: Array, tol: Array) -> SparseGrid:
    like = Held.like(nodes.shared)

    def values_at(x: Array, count: Array) -> Array:
        points, volume = box.warp(x)
        found = nodes.at(axes.to_grid(points), count)
        height = xp.minimum(found.smooth - peak, _HIGHEST)
        root, mass = xp.exp(height / ROOT - log_factor(x).sum(axis=1)), xp.exp(height) * volume
        held = Held(
            root=root,
            weighted=root[:, None] * found.channels,
            mass=mass,
            unresolved=mass * found.rounding,
            channels=found.channels,
            offset=found.offset,
        )
        return pack(held, like)

    def error(x: Array, values: Array, guesses: Array) -> Array:
        true, guess = unpack(values, like), unpack(guesses, like)
        guessed_mass = (guess.root * xp.exp(log_factor(x).sum(axis=1))) ** ROOT * box.warp(x).volume
        misses = (guess.weighted.T - guess.root * true.channels.T) / (true.root + TINY)
        in_channels = nodes.shared.channel_error(true.channels.T, misses)
        return xp.abs(true.mass - guessed_mass) + true.mass * xp.minimum(in_channels, 1.0)

    def tolerance(integrals: Array) -> Array:
        return _SHARE / CANCELLATION * xp.minimum(tol, _LOOSEST) * xp.abs(unpack(integrals, like).mass)

    size = len(axes.widths)
    budget = BUDGETS[size]
    return approximate(values_at, error, tolerance, size, budget.nodes, _DEPTH, budget.checks, _CAUTION)
