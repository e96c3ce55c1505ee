"""Read labels of any kind that sort the sites into groups."""

import numpy as np
from jaxtyping import Int

from .columns import Columns
from .decoding import as_table, decode
from .labels import check_aligned, refuse_unmatched_labels, row_labels
from .messages import in_rows
from .non_numbers import is_missing


def read_groups(values: object, name: str, sites: Columns) -> dict[object, Int[np.ndarray, " rows"]]:
    """Return the rows that have each label. A table's labels are the tuples of its columns."""
    table = as_table(values)
    columns = [decode(column, name).values for column in ([values] if table is None else table.columns)]
    if not columns or any(column.shape[1:] not in ((), (1,)) or not column.ndim for column in columns):
        raise ValueError(f"{name} must hold one label for each site, such as a station's name or a block's number.")
    rows = list(zip(*(column.ravel() for column in columns), strict=True))
    check_aligned(name, Columns(np.zeros((len(rows), 1)), None, row_labels(values)), "sites", sites)
    if sites.index is None:
        refuse_unmatched_labels(values, name, (len(rows),), "the rows of this posterior")
    if gaps := [row for row, labels in enumerate(rows) if any(map(is_missing, labels))]:
        raise ValueError(f"{name} has missing labels {in_rows(np.array(gaps))}. Give every row a group.")
    groups: dict[object, list[int]] = {}
    for row, labels in enumerate(rows):
        groups.setdefault(labels[0] if len(labels) == 1 else labels, []).append(row)
    return {label: np.array(members) for label, members in groups.items()}
