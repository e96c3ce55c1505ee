"""This module applies a variable's method to many values, a cache's worth at a time."""

import math
from typing import Literal, TypeAlias

import jax
import numpy as np

from ..runtime.arrays import Array, has_tracer
from ..runtime.compiling import staged
from ..runtime.loops import map_rows
from ..runtime.threads import MOST_THREADS, threads
from .laws import with_families_as_arrays
from .variables import Variable

Method: TypeAlias = Literal["cdf", "pdf", "quantile", "moments"]

_BLOCK = 2**16  # components at a time: NumPy's temporaries then stay in the cache, and dwarf Python's overhead


def apply(variable: Variable, method: Method, x: Array) -> Array:
    """Evaluate `method` at each row of `x`, whose shape is (rows, *variable.shape)."""
    return _apply(with_families_as_arrays(variable) if has_tracer(variable, x) else variable, method, x)


@staged
def _apply(variable: Variable, method: Method, x: Array) -> Array:
    traced = has_tracer(variable, x)
    if len(x) == 1 and traced or not x.size:
        return getattr(variable, method)(x)
    if traced:  # row by row, so that memory does not grow with the number of values
        return map_rows(lambda row: getattr(variable, method)(row[None])[0], x)
    if not variable.shape:
        return _by_rows(variable, method, x)

    axis, count = len(variable.shape) - 1, variable.shape[-1]
    width = max(_BLOCK * count // (variable.law.cost * x.size), 1)

    def block(start: int) -> Array:
        columns = (slice(None),) * axis + (slice(start, start + width),)
        part = jax.tree.map(
            lambda leaf: np.ascontiguousarray(leaf[columns] if leaf.shape[axis] > 1 else leaf), variable
        )
        return _by_rows(part, method, x[..., start : start + width])

    starts = range(0, count, width)
    with threads(0, min(len(starts) // 2, MOST_THREADS)) as each:
        return np.concatenate(list(each(block, starts)), axis=-1)


def _by_rows(variable: Variable, method: Method, x: Array) -> Array:
    height = max(_BLOCK // (variable.law.cost * math.prod(variable.shape)), 1)
    return np.concatenate([getattr(variable, method)(x[start : start + height]) for start in range(0, len(x), height)])
