"""Low-discrepancy points of the unit cube: a simple sequence for probes, and a lattice for integrals.

The second is a Korobov lattice sequence under fixed shifts, whose first 2^m points form a lattice for every m
(Hickernell, Hong, L'Ecuyer and Lemieux, 2000). They integrate about as well as Sobol points do, for which SciPy would
take a second or more to load.
"""

import functools

import numpy as np
from jaxtyping import Float

from .arrays import Array, Count, pick

_BITS = 15
_COUNT = 2**_BITS
# Of 1,500 odd numbers, these have the least worst-case error on 256 to 16,384 points, in 4 to 12 dimensions
# and in 2 or 3.
GENERATOR, LOW_GENERATOR = 3771, 1157
SHIFTS = 32  # a traced call would not notice a shift beyond these, or an index beyond _COUNT


def even_sequence(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """Fill the unit cube evenly, and on no grid, with multiples of powers of a generalised golden ratio."""
    golden = np.abs(np.roots([1, *[0] * (dimension - 1), -1, -1])).max()
    return (0.5 + np.arange(1, count + 1)[:, None] / golden ** np.arange(1, dimension + 1)) % 1


def lattice_points(
    dimension: int, index: Array, shift: Count, generator: int = GENERATOR
) -> Float[Array, "count dimension"]:
    """Return the points with these indices, under one shift or one for each. No coordinate is 0 or 1."""
    shifts = np.random.default_rng(0).random((SHIFTS, dimension))
    return (pick(_unshifted(dimension, generator), index) + pick(shifts, shift)) % 1


@functools.cache
def _unshifted(dimension: int, generator: int) -> Float[np.ndarray, "_COUNT dimension"]:
    bits = np.arange(_COUNT)[:, None] >> np.arange(_BITS) & 1
    reversed_index = bits @ 2 ** np.arange(_BITS)[::-1]
    steps = [pow(generator, k, _COUNT) for k in range(dimension)]
    return reversed_index[:, None] * steps % _COUNT / _COUNT
