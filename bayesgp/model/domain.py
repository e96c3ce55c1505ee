"""The region of the parameters that holds the posterior and that float64 can resolve, from the design alone."""

import math

from ..numerics.arrays import EPSILON, Array, xp
from .design import Design
from .kernels import log_reach

LONGEST = 21.0  # an internal log length; the posterior's tail falls about as fast as 1 / length


def shortest(design: Design) -> Array:
    """The internal log lengths (lengths,) below which no two sites are correlated, and the prior vanishes."""
    distances = design.distances
    nearest = xp.where(distances > design.resolution[:, None, None], distances, 1.0).min(axis=(1, 2))
    return xp.log(nearest) - log_reach(design.kernel)


def noise_range(size: int) -> tuple[float, float]:
    """The least and the greatest log of the noise ratio over `Covariance.level`.

    Eigenvalues reach `size` times that level. Below the least they round to more than the noise; above the
    greatest the noise drowns them, and the prior has fallen by e^-17.
    """
    return math.log(8 * EPSILON * size), math.log(size) + 17
