"""Read the labels of rows and columns. Columns are matched by name; rows whose labels disagree are refused."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.arrays import Array
from .columns import Columns, Index, Names
from .decoding import as_table
from .geographic import find_axes
from .grids import ravel_advice
from .libraries import is_data_array, is_pandas
from .messages import in_rows, quoted

if TYPE_CHECKING:
    import xarray as xr

# What people call the xarray dimension that runs over columns. It shows which way up a square array is.
COLUMN_DIMENSIONS = frozenset(
    {"axis", "axes", "column", "columns", "component", "coord", "coordinate", "coordinates", "coords", "covariate"}
    | {"covariates", "dim", "dimension", "feature", "features", "lonlat", "variable", "xy", "xyz"}
)


def row_labels(values: object) -> Index | None:
    if is_data_array(values):
        return _coordinate(values, values.dims[0]) if values.dims else None
    return values.index if is_pandas(values) else None


def column_labels(values: object) -> list[Hashable] | None:
    """List the labels of a frame's columns, or of the second dimension of a DataArray."""
    if is_data_array(values):
        coordinate = _coordinate(values, values.dims[1]) if len(values.dims) == 2 else None
        return None if coordinate is None else list(coordinate)
    table = as_table(values)
    return None if table is None else table.labels


def _coordinate(array: "xr.DataArray", dimension: Hashable) -> Index | None:
    return array.coords[dimension].to_index() if dimension in array.coords else None


def as_names(labels: Iterable[Hashable] | None) -> Names:
    return () if labels is None else tuple(map(str, labels))


def is_permutation(given: Names, names: Names | None) -> bool:
    """Say whether `given` holds each of `names` once, in any order."""
    return names is not None and len(set(given)) == len(given) > 0 and sorted(given) == sorted(names)


def are_column_names(labels: Names, names: Names | None) -> bool:
    """Say whether `labels` are a table's `names`, or a pair such as longitude and latitude, in any order."""
    return is_permutation(labels, names) or (len(labels) == 2 and find_axes(labels) is not None)


def in_order_of(vector: Columns, names: Names | None) -> Array:
    """Put the values of a vector in the order of `names` if those are its labels."""
    given = as_names(vector.index)
    if names is None or len(given) != len(names):
        return vector.values
    if is_permutation(given, names):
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
    if are_column_names(down, names) or _has_columns_first(values):
        raise ValueError(
            f"The labels of {name} show that it is transposed: its dimensions are in the order (columns, sites). "
            f"Pass {name}.T, to have one row for each site."
        )


def _are_positions(labels: Index) -> bool:
    return all(isinstance(label, int | np.integer) for label in labels)


def _has_columns_first(values: object) -> bool:
    if not is_data_array(values):
        return False
    first, second = (str(dimension).lower() in COLUMN_DIMENSIONS for dimension in values.dims)
    return first and not second


def names_of_one_row(labels: Index | None, names: Names | None) -> Names | None:
    """Name the columns of one row by its labels. Integers count only if they are `names`."""
    if labels is None or (_are_positions(labels) and not is_permutation(as_names(labels), names)):
        return None
    return as_names(labels)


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
        f"The indexes of {name} and {sites_name} disagree {in_rows(differing)}. "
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


def _length_advice(name: str, shape: tuple[int, ...], sites_name: str, sites_shape: tuple[int, ...]) -> str:
    (rows, width), (count, dimension) = shape, sites_shape
    if width == count > rows:
        return f"{name} has shape {shape}: transpose it, to have one row for each site."
    if rows * width == count > 0:
        return ravel_advice(name)
    if rows == dimension > 1:
        return f"{sites_name} has shape {sites_shape}, which looks like (d, n): transpose it to (n, d)."
    return "Give each the same rows."
