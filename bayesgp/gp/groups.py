"""This module reads which columns of the sites share a length, and gives each such group its metric."""

import numbers
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..covariance.metrics import Chord, Metric, Rotated
from ..covariance.points import Metrics
from ..inputs import listing, quoted
from .kernel import Column

Groups: TypeAlias = tuple[tuple[int, ...], ...]  # of columns
PerAxis: TypeAlias = bool | Sequence[Column | Sequence[Column]]

_EXAMPLE = "such as ((0, 1), (2,))"


def read_per_axis(per_axis: PerAxis, names: tuple[str, ...] | None, dimension: int) -> bool | Groups:
    """Return a flag, or groups of positions. A column on its own is a group of one."""
    if isinstance(per_axis, bool | np.bool_):
        return bool(per_axis)
    if not isinstance(per_axis, tuple | list):
        raise ValueError(f"per_axis must be True or False, or groups of columns {_EXAMPLE}, not {per_axis!r}.")
    entries = [entry if isinstance(entry, tuple | list | range) else (entry,) for entry in per_axis]
    groups = tuple(tuple(position_of(column, names, dimension, "per_axis") for column in entry) for entry in entries)
    if not all(groups):
        raise ValueError(f"per_axis has an empty group: {per_axis!r}.")
    counts = np.bincount([column for group in groups for column in group], minlength=dimension)
    for wrong, fault in ((counts > 1, "repeats"), (counts == 0, "leaves out")):
        if wrong.any():
            columns = listing(repr(names[k]) if names else k for k in np.flatnonzero(wrong))
            raise ValueError(f"per_axis {fault} column {columns} of sites. Put each column in one group, {_EXAMPLE}.")
    return groups


def position_of(column: object, names: tuple[str, ...] | None, dimension: int, asker: str) -> int:
    if isinstance(column, str) and names and column in names:
        return names.index(column)
    if isinstance(column, numbers.Integral) and not isinstance(column, bool) and -dimension <= int(column) < dimension:
        return int(column) % dimension
    named = f", or one of the names {quoted(names)}" if names else "; these sites have no names"
    raise ValueError(f"{asker} names the column {column!r}, but needs a position from 0 to {dimension - 1}{named}.")


def check_combination(shape: tuple[int, ...], per_axis: bool | Groups, geographic: bool, anisotropic: bool) -> None:
    dimension = shape[1]
    if anisotropic and per_axis:
        raise ValueError("anisotropic cannot be combined with per_axis: each says how the lengths differ. Drop one.")
    if anisotropic and geographic:
        raise ValueError("anisotropic cannot be combined with geographic. Project the sites to a plane.")
    if anisotropic and dimension != 2:
        raise ValueError(f"anisotropic is for sites in a plane, with two columns, not {dimension}. Use per_axis.")
    if geographic and dimension < 2:
        raise ValueError(f"geographic sites must start with (longitude, latitude), but their shape is {shape}.")
    if geographic and per_axis and (per_axis is True or [0, 1] not in map(sorted, per_axis)):
        raise ValueError(
            "per_axis cannot be combined with geographic unless longitude and latitude are a group of their own, "
            f"{_EXAMPLE}. Without per_axis they are, and each further column has a length of its own."
        )


def metrics_for(dimension: int, per_axis: bool | Groups, geographic: bool, anisotropic: bool) -> Metrics:
    """Spell out a model's options as a metric for each group of columns. The kernel is multiplied over them."""
    together = 1 if per_axis else 2 if geographic else dimension
    usual = (tuple(range(together)), *((k,) for k in range(together, dimension)))
    first = Rotated if anisotropic else Chord if geographic else Metric
    groups = per_axis if isinstance(per_axis, tuple) else usual
    return tuple((first if 0 in group else Metric)(group) for group in groups)
