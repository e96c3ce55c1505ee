"""Read arrays, columns and frames of finite numbers, with their labels.

Columns are matched by name. Rows whose labels disagree are refused.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, SupportsFloat, TypeAlias

import numpy as np
from jaxtyping import Int

from ..runtime.arrays import Array, has_tracer
from .arrays import Table, as_array, as_column, as_table, decode, is_list_of_grids, is_missing
from .geography import find_axes
from .libraries import is_data_array, is_pandas
from .messages import listing, numbered, quoted
from .metadata import Stated, check_same_unit

if TYPE_CHECKING:
    import xarray as xr

Names: TypeAlias = tuple[str, ...]

# What people call the xarray dimension that runs over columns. It shows which way up a square array is.
COLUMN_DIMENSIONS = frozenset(
    {"axis", "axes", "column", "columns", "component", "coord", "coordinate", "coordinates", "coords", "covariate"}
    | {"covariates", "dim", "dimension", "feature", "features", "lonlat", "variable", "xy", "xyz"}
)


class Index(Protocol):
    """The labels of rows: a pandas index, which is also how xarray holds a dimension's coordinate."""

    def __iter__(self) -> Iterator[Hashable]: ...
    def __len__(self) -> int: ...
    def append(self, other: "Index") -> "Index": ...
    def astype(self, dtype: type) -> "Index": ...
    def equals(self, other: "Index") -> bool: ...
    def factorize(self) -> tuple[np.ndarray, "Index"]: ...
    def to_flat_index(self) -> "Index": ...


class Columns(NamedTuple):
    """Numbers, with the labels that came with them."""

    values: Array  # float64, in the shape that was given
    names: Names | None  # one for each column
    index: Index | None  # type: ignore[assignment]  # hides tuple.index, which nothing calls
    stated: tuple[Stated, ...] = ()  # one for each column, or empty if nothing is known

    @property
    def unit(self) -> str | None:
        """Give the unit of the first column, if it has one."""
        return self.stated[0].unit if self.stated else None

    def select(self, order: list[int]) -> "Columns":
        """Put the columns in this order, with their labels."""
        names = self.names and tuple(self.names[k] for k in order)
        stated = self.stated and tuple(self.stated[k] for k in order)
        return Columns(self.values[:, order], names, self.index, stated)


class _SupportsArray(Protocol):
    def __array__(self) -> object: ...


Values: TypeAlias = SupportsFloat | _SupportsArray | Sequence["Values"] | Columns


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


def read_like(values: object, name: str, width: int, names: Names | None) -> Columns:
    """Read new rows for a table that has `width` columns, matched by name where both have names.

    The result has the table's `names`, or its own if the table has none. Its values need not be finite.
    """
    columns = _read_table(values, name)
    shape = columns.values.shape
    check_upright(values, name, names)
    if len(shape) < 2:
        columns = _vector_as_rows(columns, width, names)
    elif _is_permutation(labels := as_names(column_labels(values)), names):
        columns = columns._replace(names=labels)  # even 0, 1, ... are names, if the table has those in another order
    if columns.values.shape[1] != width and len(shape) == 2 and shape[0] == width:
        raise ValueError(f"{wrong_width(name, shape, width)} It looks transposed.")
    if names and columns.names:
        columns = columns.select(column_positions(columns.names, names, name))
    if columns.values.shape[1] != width:
        advice = f" {_ravel_advice(name)}" if width == 1 else ""
        raise ValueError(wrong_width(name, shape, width) + advice)
    return columns._replace(names=names or columns.names)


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
        raise ValueError(f"{name} has missing labels in rows {numbered(np.array(gaps))}. Give every row a group.")
    groups: dict[object, list[int]] = {}
    for row, labels in enumerate(rows):
        groups.setdefault(labels[0] if len(labels) == 1 else labels, []).append(row)
    return {label: np.array(members) for label, members in groups.items()}


def check_finite(columns: Columns, name: str, allow_missing: bool = False) -> None:
    array, names = columns.values, columns.names
    if has_tracer(array) or np.isfinite(array).all():
        return
    if array.ndim == 0:
        raise ValueError(f"{name} must be a finite number, not {array}.")
    bad = (np.isinf(array) if allow_missing else ~np.isfinite(array)).reshape(len(array), -1)
    if not bad.any():
        return
    where = "in rows " + numbered(np.flatnonzero(bad.any(axis=1)))
    if names or bad.shape[1] > 1:
        where += ", columns " + listing(repr(names[k]) if names else k for k in np.flatnonzero(bad.any(axis=0)))
    if allow_missing:
        raise ValueError(f"{name} has infinite values {where}. Use NaN for a site that is to be left out.")
    raise ValueError(
        f"{name} has NaN, masked (missing) or infinite values {where}. "
        "Drop those rows from every input, or fill them in. A fill value, or one outside a valid range, is missing."
    )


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


def _read_columns(table: Table, name: str) -> Columns:
    if repeated := [text for text, count in Counter(as_names(table.labels)).items() if count > 1]:
        raise ValueError(f"{name} has columns with the same name: {quoted(repeated)}. Rename or drop one.")
    columns = [(decode(column, title), title) for column, title in table.titled(name)]
    values = np.column_stack([as_column(column, title) for column, title in columns])
    return Columns(values, names_of_columns(table, len(columns)), None, tuple(column.stated for column, _ in columns))


def _vector_as_rows(vector: Columns, width: int, names: Names | None) -> Columns:
    """Take a vector as one row of a wide table, and as any number of rows of a table with one column."""
    if width > 1 and vector.values.size > 0:
        own_names = names_of_one_row(vector.index, names)
        return Columns(vector.values.reshape(1, -1), own_names, None, vector.stated * vector.values.size)
    return Columns(vector.values.reshape(-1, width), None, vector.index, vector.stated * width)


# Labels of columns


def column_labels(values: object) -> list[Hashable] | None:
    """List the labels of a frame's columns, or of the second dimension of a DataArray."""
    if is_data_array(values):
        coordinate = _coordinate(values, values.dims[1]) if len(values.dims) == 2 else None
        return None if coordinate is None else list(coordinate)
    table = as_table(values)
    return None if table is None else table.labels


def names_of_columns(values: object, width: int) -> Names | None:
    labels = column_labels(values)
    if labels is None:
        own_name = _own_name(values)
        return (own_name,) if own_name and width == 1 else None
    names = as_names(labels)
    only_numbered = labels == list(range(len(labels)))
    return None if only_numbered or len(set(names)) < len(names) else names


def _own_name(values: object) -> str | None:
    """Find the name of a single column. That of a wider array is the name of none of its columns."""
    label = getattr(values, "name", None)
    is_one_column = getattr(values, "shape", ())[1:] in ((), (1,))
    return label if isinstance(label, str) and label and is_one_column else None


def names_of_one_row(labels: Index | None, names: Names | None) -> Names | None:
    """Name the columns of one row by its labels. Integers count only if they are `names`."""
    if labels is None or (_are_positions(labels) and not _is_permutation(as_names(labels), names)):
        return None
    return as_names(labels)


def as_names(labels: Iterable[Hashable] | None) -> Names:
    return () if labels is None else tuple(map(str, labels))


def _is_permutation(given: Names, names: Names | None) -> bool:
    """Say whether `given` holds each of `names` once, in any order."""
    return names is not None and len(set(given)) == len(given) > 0 and sorted(given) == sorted(names)


def are_column_names(labels: Names, names: Names | None) -> bool:
    """Say whether `labels` are a table's `names`, or a pair such as longitude and latitude, in any order."""
    return _is_permutation(labels, names) or (len(labels) == 2 and find_axes(labels) is not None)


def column_positions(given: Names, names: Names, name: str) -> list[int]:
    """Find where each of a model's `names` is among the `given` ones."""
    if set(given) != set(names):
        raise ValueError(
            f"{name} has columns {quoted(given)}, but the model was built with {quoted(names)}. "
            "Select or rename the columns, or pass a plain array in the model's order."
        )
    return [given.index(column) for column in names]


def in_order_of(vector: Columns, names: Names | None) -> Array:
    """Put the values of a vector in the order of `names` if those are its labels."""
    given = as_names(vector.index)
    if names is None or len(given) != len(names):
        return vector.values
    if _is_permutation(given, names):
        return vector.values[np.array([given.index(name) for name in names])]
    is_moved = any(label != name and label in names for label, name in zip(given, names, strict=True))
    if is_moved and vector.index is not None and not _are_positions(vector.index):
        raise ValueError(f"The labels {quoted(given)} are partly the model's, in another order. Use {quoted(names)}.")
    return vector.values


def check_upright(values: object, name: str, names: Names | None) -> None:
    """Raise if the labels of a square table show that it is transposed, which its shape cannot."""
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if len(shape) != 2 or not shape[0] == shape[1] > 1:
        return
    if are_column_names(as_names(column_labels(values)), names):
        return
    row_index = row_labels(values)
    down = () if row_index is None or _are_positions(row_index) else as_names(row_index)
    dims = values.dims if is_data_array(values) else ()
    has_columns_first = [str(dim).lower() in COLUMN_DIMENSIONS for dim in dims] == [True, False]
    if are_column_names(down, names) or has_columns_first:
        raise ValueError(
            f"The labels of {name} show that it is transposed: its dimensions are in the order (columns, sites). "
            f"Pass {name}.T, to have one row for each site."
        )


# Labels of rows


def row_labels(values: object) -> Index | None:
    if is_data_array(values):
        return _coordinate(values, values.dims[0]) if values.dims else None
    return values.index if is_pandas(values) else None


def check_aligned(name: str, columns: Columns, sites_name: str, sites: Columns) -> None:
    """Raise unless `columns` has one row for each site, in the same order."""
    rows, count = len(columns.values), len(sites.values)
    if rows != count:
        advice = _length_advice(name, columns.values.shape, sites_name, sites.values.shape)
        raise ValueError(f"Lengths differ: {name} has {rows} rows and {sites_name} has {count}. {advice}")
    check_same_labels(name, columns.index, sites_name, sites.index)


def check_same_labels(name: str, index: Index | None, sites_name: str, site_index: Index | None) -> None:
    """Raise if two indexes of one length disagree."""
    if index is None or site_index is None or len(index) != len(site_index) or index.equals(site_index):
        return
    # Equal or missing labels of any dtype share a code.
    joined = index.to_flat_index().astype(object).append(site_index.to_flat_index().astype(object))
    codes, site_codes = np.split(joined.factorize()[0], 2)
    differing = np.flatnonzero(codes != site_codes)
    if not differing.size:
        return
    if np.array_equal(np.sort(codes), np.sort(site_codes)):
        advice = "They hold the same labels in another order. Align them with .loc or .reindex (.sel in xarray), or"
    else:
        advice = "They hold different labels. Select the same rows of each, in the same order, or"
    raise ValueError(
        f"The indexes of {name} and {sites_name} disagree in rows {numbered(differing)}. "
        f"{advice} pass .to_numpy() to pair rows by position."
    )


def refuse_unmatched_labels(
    values: object, name: str, shape: tuple[int, ...], things: str = "these distributions"
) -> None:
    """Raise if a labelled vector is to be paired with an array of this shape, which has no labels."""
    labels = row_labels(values) if getattr(values, "shape", None) == shape[-1:] else None
    if labels is not None and len(labels) > 1 and not _are_positions(labels):
        raise ValueError(
            f"{name} has labels, but {things} have none to match them with. Check the order, and pass "
            f"{name}.to_numpy() to pair them by position."
        )


def _coordinate(array: "xr.DataArray", dimension: Hashable) -> Index | None:
    return array.coords[dimension].to_index() if dimension in array.coords else None


def _are_positions(labels: Index) -> bool:
    return all(isinstance(label, int | np.integer) for label in labels)


# Advice on shapes


def wrong_width(name: str, shape: tuple[int, ...], width: int) -> str:
    columns = "1 column" if width == 1 else f"{width} columns"
    return f"{name} has shape {shape}, but needs one row for each site and {columns}."


def grid_advice(values: object, shape: tuple[int, ...], name: str) -> str:
    """Say how to flatten `values`, whose `shape` has three or more dimensions."""
    if_first = f"np.column_stack([np.ravel(axis) for axis in {name}])"
    if_last = f"np.asarray({name}).reshape(-1, {shape[-1]})"
    coordinates = len(shape) - 1  # a grid has one for each of its own dimensions
    if is_list_of_grids(values):
        code = if_first
    elif shape[0] == shape[-1]:
        code = f"{if_first} if its first axis picks the column, or {if_last} if its last does"
    elif coordinates in (shape[0], shape[-1]):
        code = if_first if shape[0] == coordinates else if_last
    else:
        code = if_first if shape[0] < shape[-1] else if_last
    return f"{name} has shape {shape}, but needs one row for each site. If it is a grid, flatten it: {code}."


def _vector_advice(shape: tuple[int, ...], name: str, count: int) -> str:
    if shape == (1, count):
        return "Transpose it."
    if np.prod(shape) == count:
        return _ravel_advice(name)
    if count in shape:
        return "Pass one variable at a time, or use jax.vmap for a batch."
    return f"Give one value for each of the {count} sites. {_ravel_advice(name)}"


def _length_advice(name: str, shape: tuple[int, ...], sites_name: str, sites_shape: tuple[int, ...]) -> str:
    (rows, width), (count, dimension) = shape, sites_shape
    if width == count > rows:
        return f"{name} has shape {shape}: transpose it, to have one row for each site."
    if rows * width == count > 0:
        return _ravel_advice(name)
    if rows == dimension > 1:
        return f"{sites_name} has shape {sites_shape}, which looks like (d, n): transpose it to (n, d)."
    return "Give each the same rows."


def _ravel_advice(name: str) -> str:
    return f"If it holds values on a grid, flatten it in the order of the sites: np.ravel({name})."
