"""This module says what the sparse grid interpolates, and how its error is measured."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import TINY, Array, Count, pack, side_by_side, unpack, xp
from ...runtime.sequences import even_sequence
from ..axes import ModeAxes
from ..box import Box
from ..chebyshev import hierarchy
from ..nodes import Nodes
from ..sparse_interpolation import SparseGrid, approximate
from ..target import Node, Target

# The grid interpolates this root of the density. A root is wider and smoother, so it needs far fewer nodes, and
# raising it back makes the density positive and flattens the oscillations in its tails.
ROOT = 3
CANCELLATION = 0.3  # errors of both signs add up in a cdf, so about this share of their absolute sum remains

_SHARE = 0.5  # of tol, for the interpolant
_LOOSEST = 5e-3  # with fewer nodes than this tol takes, their error estimate cannot be trusted
_HIGHEST = 50.0  # in logs above the highest mode that was found; it keeps a missed one finite
_DEPTH = 5  # levels that are always evaluated, since the mass may fill only a corner of the box
_CAUTION = 0.05  # the share of the latest surpluses that counts as error; they overstate it by far
_CHECKS_IN_A_ROW = 4  # points off the grid that share their outer coordinates, and so an evaluation


class _Budget(NamedTuple):
    nodes: int
    checks: int  # points off the grid, which measure the error


_BUDGETS = {1: _Budget(512, 64), 2: _Budget(16384, 192), 3: _Budget(131072, 2048)}  # by the number of axes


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

    def held_at(x: Float[Array, "*points size"], found: Node) -> Array:
        height = xp.minimum(found.smooth - peak, _HIGHEST)
        root, mass = xp.exp(height / ROOT - log_factor(x).sum(axis=-1)), xp.exp(height) * box.warp(x).volume
        held = Held(
            root=root,
            weighted=root[..., None] * found.channels,
            mass=mass,
            unresolved=mass * found.rounding,
            channels=found.channels,
            offset=found.offset,
        )
        return pack(held, like)

    def values_at(x: Array, count: Array) -> tuple[Array, Count]:
        found, evaluations = nodes.by_rows(axes.to_grid(box.warp(x).points), count)
        return held_at(x, found), evaluations

    def lines_at(first: Array, count: Array) -> Array:
        x = side_by_side(first[:, None, None], hierarchy().points[:, None])
        points = axes.to_grid(box.warp(x).points)
        return held_at(x, nodes.rows(points[:, 0, :1], points[..., 1], count))

    def error(x: Array, values: Array, guesses: Array) -> Array:
        true, guess = unpack(values, like), unpack(guesses, like)
        guessed_mass = (guess.root * xp.exp(log_factor(x).sum(axis=1))) ** ROOT * box.warp(x).volume
        misses = (guess.weighted.T - guess.root * true.channels.T) / (true.root + TINY)
        in_channels = nodes.shared.channel_error(true.channels.T, misses)
        return xp.abs(true.mass - guessed_mass) + true.mass * xp.minimum(in_channels, 1.0)

    def tolerance(integrals: Array) -> Array:
        return _SHARE / CANCELLATION * xp.minimum(tol, _LOOSEST) * xp.abs(unpack(integrals, like).mass)

    domain = nodes.shared.domain
    budget = _BUDGETS[domain.size]
    rows = budget.checks // _CHECKS_IN_A_ROW**domain.free
    checks = np.hstack(
        [
            np.repeat(even_sequence(rows, domain.outer), budget.checks // rows, axis=0),
            even_sequence(budget.checks, domain.size)[:, domain.outer :],
        ]
    )
    lines = lines_at if domain.outer == domain.free else None  # two outer coordinates have too many lines to keep
    return approximate(values_at, error, tolerance, domain.size, budget.nodes, _DEPTH, 2 * checks - 1, _CAUTION, lines)
