"""This module finds the Fisher information of the approximation, from which its reference prior follows.

The information is that of the head plus what the members of each other block add to their neighbours (Guinness, 2021).
The regressors are integrated out of each term, or the prior would fall too slowly at long lengths. The terms are
alike, so a sample of the blocks does.
"""

import functools
import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ...gp.noise import Scaling
from ...runtime.arrays import Array, xp
from ...runtime.compiling import compiled, staged
from ...runtime.linalg import Orthogonal, invert_triangle, qr, whitener
from ...runtime.loops import map_rows
from ..information import log_volume, scale_rows, squared_heights
from ..local import Local, Parameters, entries, factorise_locally
from ..pattern import head_of, members_of
from .blocks import Block, Blocks
from .places import Places

_RIDGE = 1e-9  # of a regressor's size: less than a quadratic's bend within one block of millions

# These are entries of the whitened derivatives of G: in the total scale, in the noise, and in each outer coordinate.
# They are scaled so that their dot products are the information.
_Whitened: TypeAlias = list[Array]


def log_volume_of(sample: Blocks, parameters: Parameters, basis: Float[Array, "n p"], scaling: Scaling) -> Array:
    places, last = sample.places, head_of(sample.table)
    # The trend's columns come first, and they are what matters at long lengths.
    restricted = places.means(basis[:, : min(sample.members.shape[1] // 2, len(places.first) - 1)])
    head = _in_head(parameters, Block(sample.head, entries(restricted, sample.table[last])))
    table, weights = sample.table[last + 1 :], sample.weights[last + 1 :]
    parts = [head, _in_contrasts(parameters, places)] if places.contrasts else [head]
    if len(table):
        rest = Block(places.sites.at(table), entries(restricted, table))
        found = map_rows(functools.partial(_in_block, parameters), rest)
        parts.append([xp.sqrt(weights)[:, None, None] * row for row in found])
    total, noise, *outer = (xp.concatenate([part.ravel() for part in row]) for row in zip(*parts, strict=True))
    return log_volume(squared_heights([*scale_rows(scaling, total, noise, np.array(False)), *outer]))


def _in_contrasts(parameters: Parameters, places: Places) -> _Whitened:
    """Contrasts within a place are all noise, of which a nugget may have a share."""
    nuggets = parameters.correlation.nuggets
    total: Array = np.full(1, math.sqrt(places.contrasts))
    share: Array = np.zeros(1)
    if nuggets:
        total = xp.sqrt(1 - places.shares)
        share = parameters.variances(np.zeros(()), 1.0) / parameters.variances(places.row_noise, 1.0)
    return [total, total * (1 - share), *[0 * total] * (len(parameters.outer) - nuggets), *[total * share] * nuggets]


def _whitened(
    parameters: Parameters, block: Block, local: Local, inverse: Array, rows: Array, columns: Array
) -> _Whitened:
    """Return the entries between these `rows` and `columns`, which are combinations of the rows of `inverse`, L⁻¹."""
    sites, differences = block.sites, local.differences
    slopes = parameters.slopes(sites)
    left, right = differences.transposed((rows @ inverse).T).T, differences.transposed(inverse.T @ columns)
    noise = left * (parameters.noise_ratio * sites.noise) @ right
    return [rows * differences.present @ columns, noise, *(left @ slope @ right for slope in slopes)]


def _span(regressors: Float[Array, "size p"]) -> Orthogonal:
    """Return a QR decomposition that stays invertible where the regressors are collinear among a few sites."""
    ridge = _RIDGE * xp.sqrt(xp.sum(regressors**2, axis=0) + _RIDGE**2)
    basis, triangle = qr(xp.vstack([regressors, xp.diag(ridge)]))
    return Orthogonal(basis[: len(regressors)], triangle)


@staged
def _in_head(parameters: Parameters, block: Block) -> _Whitened:
    local = factorise_locally(parameters, block.sites)
    inverse = invert_triangle(local.lower.T).T
    removed = _span(inverse @ local.differences.of_values(block.values)).basis
    projector = np.eye(len(removed)) - removed @ removed.T
    return _whitened(parameters, block, local, inverse, projector, projector)


@compiled
def _in_block(parameters: Parameters, block: Block) -> _Whitened:
    """The rows are the members' errors of universal kriging. An entry against a neighbour stands for its mirror too."""
    local, members = factorise_locally(parameters, block.sites), members_of(len(block.values))
    inverse = invert_triangle(local.lower.T).T
    regressors = inverse @ local.differences.of_values(block.values)
    removed, triangle = _span(regressors[:-members])
    through_trend = regressors[-members:] @ invert_triangle(triangle) @ removed.T
    covariance = np.eye(members) + through_trend @ through_trend.T
    errors = whitener(covariance).T @ xp.hstack([-through_trend, np.eye(members)])
    neighbours = xp.pad(np.eye(len(removed)) - removed @ removed.T, ((0, members), (0, 0)))
    return _whitened(parameters, block, local, inverse, errors, xp.hstack([math.sqrt(2) * neighbours, errors.T]))
