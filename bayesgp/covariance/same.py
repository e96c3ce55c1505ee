"""This term is one between sites whose values are the same in some columns, and zero between all others."""

import dataclasses
from typing import ClassVar

import numpy as np

from ..runtime.arrays import Array, xp
from .metrics import Distances, Metric
from .shapes import KEEP_ALL, Absorbed
from .terms import Term

SAME = "same"
_ROUNDING = 1e-12  # of the columns' extent; values that differ by less are the same


@dataclasses.dataclass(frozen=True)
class Levels(Metric):
    """The columns of this metric only tell groups apart, so its distance has no length."""

    lengths: ClassVar[int] = 0
    reported: ClassVar[int] = 0

    def merges(self, sites: Array) -> Array:
        """Tell whether labels that differ by one or more lie too close, beside the others, to be told apart."""
        labels = xp.sort(self.embed(sites), axis=0)
        steps, widest_extent = xp.diff(labels, axis=0), 2 * (labels[-1] - labels[0]).sum()
        return ((steps >= 1) & (steps <= _ROUNDING * widest_extent)).any()


@dataclasses.dataclass(frozen=True)
class Same(Term):
    def minus_one(self, distances: Distances, u: Array, absorbed: Absorbed = KEEP_ALL) -> Array:
        return xp.where(distances.sizes[0] > _ROUNDING, -1.0, 0.0) + distances.for_each_pair(np.zeros(u.shape[:-1]))
