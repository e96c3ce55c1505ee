"""This module gathers items with equal keys into the rows of a table, with shapes that a trace can fix."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, Count, first_true, pick, xp


class Table(NamedTuple):
    members: Int[Array, "items width"]  # the items in each row, padded with its last
    rows: Array  # that are in use
    places: tuple[Int[Array, " items"], Int[Array, " items"]]  # each item's row and column


def group_rows(keys: Float[Array, "items d"], count: Count, width: int) -> Table:
    """Group the first `count` items. A group of more than `width` takes several rows."""
    positions = np.arange(len(keys))
    order = xp.lexsort((*keys.T, positions >= count))
    rising = pick(keys, order)
    groups = xp.cumsum((xp.diff(rising, axis=0, prepend=rising[:1]) != 0).any(axis=1))
    column = (positions - xp.searchsorted(groups, groups)) % width
    opens_row = (column == 0) & (positions < count)
    row, starts = xp.maximum(xp.cumsum(opens_row) - 1, 0), first_true(opens_row, len(keys), 0)
    stops = xp.minimum(xp.searchsorted(row, positions, side="right"), count)
    members = pick(order, xp.minimum(starts[:, None] + np.arange(width), xp.maximum(stops - 1, 0)[:, None]))
    back = xp.argsort(order)
    return Table(members, opens_row.sum(), (pick(row, back), pick(column, back)))
