"""The solvers' shared steps toward the determinant of the paper's information matrix Σ.

Call V'MV the whitened M, for R = VV'. Then Σ is the Gram matrix of the whitened derivatives of the covariance, in the
unknown scales and in the outer coordinates. Its determinant cancels in the tails, so it is taken as a volume, by
orthogonalising them.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..covariance.metrics import Distances
from ..covariance.terms import Correlation
from ..runtime.arrays import TINY, Array, frozen, has_tracer, row_dots, xp
from ..runtime.linalg import qr_triangle, whitener
from ..runtime.tracing import branch, map_rows
from .interface import Scaling


def scale_rows(scaling: Scaling, total: Array, smaller: Array, signal_is_smaller: Array) -> list[Array]:
    """Return the whitened derivatives in the unknown scales, or rows that span the same volume.

    Signal and noise add up to `total` once whitened. Only the `smaller` of the two keeps its precision.
    """
    if scaling is Scaling.TOTAL:
        return [total]
    if scaling is Scaling.SIGNAL:
        return [xp.where(signal_is_smaller, smaller, total - smaller)]
    return [total, smaller]


def squared_heights(rows: list[Array]) -> list[Array]:
    """Return, by Gram-Schmidt along the last axis, the squared norm of what each row adds to those before it."""
    done: list[Array] = []
    norms: list[Array] = []
    for row in rows:
        for other, norm in zip(done, norms, strict=True):
            row = row - other * (row_dots(row, other) / norm)[..., None]
        done.append(row)
        norms.append(row_dots(row, row) + TINY)
    return norms


def stacked_heights(rows: Float[Array, "rows *stack entries"]) -> Float[Array, " rows *stack"]:
    """Return `squared_heights` for many rows: from their Gram matrix, unless that cancels and QR must be used."""
    lines = xp.moveaxis(rows, 0, -2)
    # NumPy's `@` holds the GIL if its result is small, however long it takes. `dot` does not.
    gram = map_rows(lambda own: xp.dot(own, own.T), lines.reshape(-1, *lines.shape[-2:]))
    gram = gram.reshape(*lines.shape[:-1], len(rows))
    inverse_root = whitener(frozen(gram))  # if it fails, its derivative must not reach the other branch
    # The trace of the inverse, for rows of unit norm. It is NaN if the factorisation failed.
    condition = row_dots(xp.diagonal(gram, axis1=-2, axis2=-1), row_dots(inverse_root, inverse_root))
    most_condition = 1e6  # of a Gram matrix, which then gives the heights to ten digits
    heights = branch(
        xp.all(condition < most_condition),
        lambda: 1 / xp.diagonal(whitener(gram) if has_tracer(gram) else inverse_root, axis1=-2, axis2=-1),
        lambda: xp.diagonal(qr_triangle(lines.mT), axis1=-2, axis2=-1),
    )
    return xp.moveaxis(heights, -1, 0) ** 2 + TINY


def log_volume(squared_heights: list[Array]) -> Array:
    return xp.asarray(sum(map(xp.log, squared_heights))) / 2


def has_information(
    correlation: Correlation,
    distances: Distances,
    weights: Array | float,
    project: Callable[[Array], Array],
    scaling: Scaling,
    resolution: Array,
) -> Bool[Array, " outer"]:
    """Flag each parameter whose derivative of the covariance is independent of the scales' and the earlier ones'.

    The matrices are compared once projected, at some pairs of rows that have these `weights`. One shape and one value
    of the parameters stand for all.
    """
    assert distances.itself is not None
    probe, places = correlation.with_shape("exponential"), np.arange(correlation.size)
    probe_length = 1 / 3  # of the sites' extent
    probe_step = 0.4  # in logs between its parameters, so that equal terms of a sum differ
    u = np.where(places < correlation.lengths, math.log(probe_length), 0.0) - probe_step * places * (probe.shares > 0)
    noise = [1.0 * distances.itself] if scaling is Scaling.SIGNAL_AND_NOISE else []
    rows = [*noise, weights * (1 + probe.minus_one(distances, u)), *(weights * probe.slopes(distances, u))]
    heights = xp.stack(squared_heights([project(row).ravel() for row in rows]))
    dependent = 1e-13  # the share of a matrix that rounding leaves when it is a combination of others
    least = 2 * TINY + (dependent + resolution.max()) ** 2 * xp.stack([xp.sum(row**2) for row in rows])
    return (heights > least)[-correlation.size :] & (heights > least)[: -correlation.size].all()
