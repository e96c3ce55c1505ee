"""Read arrays, columns and frames of finite numbers, with their labels."""

from collections import Counter

import numpy as np

from ..runtime.arrays import Array, has_tracer
from .columns import Columns, Names
from .decoding import Table, as_table, decode
from .grids import grid_advice, ravel_advice
from .labels import as_names, check_aligned, check_upright, column_labels, is_permutation, names_of_one_row, row_labels
from .messages import in_rows, listing, quoted
from .numbers import as_array, as_column
from .units import check_same_unit


def read(values: object, name: str) -> Columns:
    """Read a list, array, column or frame of finite numbers, with at most two dimensions."""
    columns = _read_labelled(values, name)
    if columns.values.ndim > 2:
        raise ValueError(f"{name} has shape {columns.values.shape}: too many dimensions. Use jax.vmap for a batch.")
    check_finite(columns, name)
    return columns


def read_matrix(values: object, name: str) -> Columns:
    """Read a table with one row for each site. A vector is taken as one column."""
    columns = _read_table(values, name)
    check_finite(columns, name)
    return columns if columns.values.ndim == 2 else columns._replace(values=columns.values.reshape(-1, 1))


def read_vector(values: object, name: str, sites: Columns, noise_unit: str | None = None) -> Array:
    """Read one value for each of the `sites`, as shape (n,). It must be in the unit of their errors."""
    columns = _read_labelled(values, name)
    shape = columns.values.shape
    if shape[1:] not in ((), (1,)):
        advice = _vector_advice(shape, name, len(sites.values))
        raise ValueError(f"{name} has shape {shape}, but must be (n,) or (n, 1). {advice}")
    column = read_matrix(columns, name)
    check_aligned(name, column, "sites", sites)
    check_same_unit(column.unit, noise_unit, name, "noise_std")
    return column.values[:, 0]


def _vector_advice(shape: tuple[int, ...], name: str, count: int) -> str:
    if shape == (1, count):
        return "Transpose it."
    if np.prod(shape) == count:
        return ravel_advice(name)
    if count in shape:
        return "Pass one variable at a time, or use jax.vmap for a batch."
    return f"Give one value for each of the {count} sites. {ravel_advice(name)}"


def read_like(values: object, name: str, width: int, names: Names | None) -> Columns:
    """Read new rows for a table that has `width` columns, matched by name where both have names.

    The result has the table's `names`, or its own if the table has none. Its values need not be finite.
    """
    columns = _read_table(values, name)
    shape = columns.values.shape
    check_upright(values, name, names)
    if len(shape) < 2:
        columns = _vector_as_rows(columns, width, names)
    elif is_permutation(labels := as_names(column_labels(values)), names):
        columns = columns._replace(names=labels)  # even 0, 1, ... are names, if the table has those in another order
    if columns.values.shape[1] != width and len(shape) == 2 and shape[0] == width:
        raise ValueError(f"{wrong_width(name, shape, width)} It looks transposed.")
    if names and columns.names:
        columns = columns.select(column_positions(columns.names, names, name))
    if columns.values.shape[1] != width:
        advice = f" {ravel_advice(name)}" if width == 1 else ""
        raise ValueError(wrong_width(name, shape, width) + advice)
    return columns._replace(names=names or columns.names)


def wrong_width(name: str, shape: tuple[int, ...], width: int) -> str:
    columns = "1 column" if width == 1 else f"{width} columns"
    return f"{name} has shape {shape}, but needs one row for each site and {columns}."


def _vector_as_rows(vector: Columns, width: int, names: Names | None) -> Columns:
    """A vector is one row of a wide table, and any number of rows of a table with one column."""
    if width > 1 and vector.values.size > 0:
        own_names = names_of_one_row(vector.index, names)
        return Columns(vector.values.reshape(1, -1), own_names, None, vector.stated * vector.values.size)
    return Columns(vector.values.reshape(-1, width), None, vector.index, vector.stated * width)


def column_positions(given: Names, names: Names, name: str) -> list[int]:
    """Find where each of a model's `names` is among the `given` ones."""
    if set(given) != set(names):
        raise ValueError(
            f"{name} has columns {quoted(given)}, but the model was built with {quoted(names)}. "
            "Select or rename the columns, or pass a plain array in the model's order."
        )
    return [given.index(column) for column in names]


def _read_table(values: object, name: str) -> Columns:
    columns = _read_labelled(values, name)
    if columns.values.ndim > 2:
        raise ValueError(grid_advice(values, columns.values.shape, name))
    return columns


def _read_labelled(values: object, name: str) -> Columns:
    """Read numbers of any shape, finite or not."""
    if values is None:
        raise ValueError(f"{name} is None. Pass an array, a list, a column or a frame of numbers.")
    if isinstance(values, Columns):
        return values
    if (table := as_table(values)) is not None:
        return _read_columns(table, name)._replace(index=row_labels(values))
    own_name = _own_name(values)
    title = f"Column {own_name!r} of {name}" if own_name else name
    decoded = decode(values, title)
    array = as_array(decoded, title)
    width = array.shape[1] if array.ndim > 1 else 1
    return Columns(array, names_of_columns(values, width), row_labels(values), (decoded.stated,) * width)


def _own_name(values: object) -> str | None:
    """Find the name of a single column. That of a wider array is the name of none of its columns."""
    label = getattr(values, "name", None)
    is_one_column = getattr(values, "shape", ())[1:] in ((), (1,))
    return label if isinstance(label, str) and label and is_one_column else None


def names_of_columns(values: object, width: int) -> Names | None:
    labels = column_labels(values)
    if labels is None:
        own_name = _own_name(values)
        return (own_name,) if own_name and width == 1 else None
    names = as_names(labels)
    only_numbered = labels == list(range(len(labels)))
    return None if only_numbered or len(set(names)) < len(names) else names


def _read_columns(table: Table, name: str) -> Columns:
    if repeated := [text for text, count in Counter(as_names(table.labels)).items() if count > 1]:
        raise ValueError(f"{name} has columns with the same name: {quoted(repeated)}. Rename or drop one.")
    columns = [(decode(column, title), title) for column, title in table.titled(name)]
    values = np.column_stack([as_column(column, title) for column, title in columns])
    return Columns(values, names_of_columns(table, len(columns)), None, tuple(column.stated for column, _ in columns))


def check_finite(columns: Columns, name: str, allow_missing: bool = False) -> None:
    array, names = columns.values, columns.names
    if has_tracer(array) or np.isfinite(array).all():
        return
    if array.ndim == 0:
        raise ValueError(f"{name} must be a finite number, not {array}.")
    bad = (np.isinf(array) if allow_missing else ~np.isfinite(array)).reshape(len(array), -1)
    if not bad.any():
        return
    where = in_rows(np.flatnonzero(bad.any(axis=1)))
    if names or bad.shape[1] > 1:
        where += ", columns " + listing(repr(names[k]) if names else k for k in np.flatnonzero(bad.any(axis=0)))
    if allow_missing:
        raise ValueError(f"{name} has infinite values {where}. Use NaN for a site that is to be left out.")
    raise ValueError(
        f"{name} has NaN, masked (missing) or infinite values {where}. "
        "Drop those rows from every input, or fill them in. A fill value, or one outside a valid range, is missing."
    )
