"""The region of the parameters that holds the posterior and that float64 can resolve, from the design alone."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..numerics.tracing import EPSILON, Array
from .design import Design
from .factors import covariance
from .kernels import log_reach


def length_range(design: Design) -> tuple[Array, Array]:
    """The least and the greatest internal log length, each of shape (lengths,).

    Below the least no two sites are correlated, and the prior vanishes. Above the greatest, rounding hides what
    the regressors leave of the kernel.
    """
    distances = design.distances
    nearest = jnp.where(distances > design.resolution[:, None, None], distances, 1.0).min(axis=(1, 2))
    reach = log_reach(design.kernel)

    def is_resolved(log_length: Array) -> Array:
        matrix = covariance(design, jnp.full(design.lengths, log_length))
        return jnp.minimum(matrix.level, -matrix.minus_one.mean()) > 2e4 * matrix.rounding

    def halve(_: Array, bounds: Array) -> Array:
        middle = bounds.mean()
        return bounds.at[jnp.where(is_resolved(middle), 0, 1)].set(middle)

    longest = lax.fori_loop(0, 5, halve, np.array([0.0, 25.0]))[0]
    return jnp.log(nearest) - reach, jnp.full(design.lengths, longest)


def noise_range(size: int) -> tuple[float, float]:
    """The least and the greatest log of the noise ratio over `Covariance.level`.

    Eigenvalues reach `size` times that level. Below the least they round to more than the noise; above the
    greatest the noise drowns them, and the prior has fallen by e^-17.
    """
    return math.log(8 * EPSILON * size), math.log(size) + 17
