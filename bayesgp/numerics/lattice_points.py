"""These low-discrepancy points of the unit cube are a Korobov lattice sequence under fixed shifts.

The first 2^m of them form a lattice for every m (Hickernell, Hong, L'Ecuyer and Lemieux, 2000). They integrate about as
well as Sobol points do, for which SciPy would take a second or more to load.
"""

import functools

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, Count, pick

_BITS = 14
_COUNT = 2**_BITS
# Of 1,500 odd numbers, this one had the least worst-case error over 4 to 12 dimensions and 256 to 16,384 points.
_GENERATOR = 3771
_SHIFTS = 32


def lattice_points(dimension: int, index: Array, shift: Count) -> Float[Array, "count dimension"]:
    """Return the points with these indices, under one shift or one for each. No coordinate is 0 or 1."""
    shifts = np.random.default_rng(0).random((_SHIFTS, dimension))
    return (pick(_unshifted(dimension), index) + pick(shifts, shift)) % 1


@functools.cache
def _unshifted(dimension: int) -> Float[np.ndarray, "_COUNT dimension"]:
    bits = np.arange(_COUNT)[:, None] >> np.arange(_BITS) & 1
    reversed_index = bits @ 2 ** np.arange(_BITS)[::-1]
    steps = [pow(_GENERATOR, k, _COUNT) for k in range(dimension)]
    return reversed_index[:, None] * steps % _COUNT / _COUNT
