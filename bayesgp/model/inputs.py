"""The one place where what users pass becomes float64 arrays, or a clear error."""

import numbers
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..numerics.arrays import Array, has_tracer


class Columns(NamedTuple):
    values: Array  # float64, in the shape that was given
    names: tuple[str, ...] | None
    index: Any  # a pandas index, or None


def listing(items: Iterable[Any], most: int = 8) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def choose(name: str, value: Any, options: Iterable[str], other: str = "") -> None:
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, options))}{other}.")


def as_array(values: Any, name: str) -> Array:
    """Any numbers as float64; missing ones become NaN."""
    if has_tracer(values):
        return jnp.asarray(values, dtype=float)
    kind = str(getattr(values, "dtype", "")).lower()
    advice = "Convert it to numbers first; categories need one 0/1 column each, leaving one out."
    if kind.startswith(("categor", "enum")):
        raise ValueError(f"{name} is categorical. {advice}")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Give every row the same number of values.") from None
    if array.dtype == object:
        missing = [item is None or type(item).__name__ == "NAType" for item in array.flat]
        array = np.where(np.reshape(missing, array.shape), np.nan, array)
        for item in array.flat:
            if not isinstance(item, numbers.Real | np.bool_ | Decimal):
                raise ValueError(f"{name} holds text or other non-numeric values, such as {item!r}. {advice}")
    elif array.dtype.kind in "USMmc" or array.dtype.names:
        what = {"c": "complex numbers", "M": "dates", "m": "durations", "V": "records"}.get(array.dtype.kind, "text")
        raise ValueError(f"{name} holds {what}, not real numbers. {advice}")
    array = array.astype(np.float64)  # a copy: later changes to the caller's array do not reach us
    return np.where(values.mask, np.nan, array) if np.ma.isMaskedArray(values) else array


def read(values: Any, name: str) -> Columns:
    """A list, array, column or frame of finite numbers, with at most two dimensions."""
    if values is None:
        raise ValueError(f"{name} is None. Pass an array, a list, a column or a frame of numbers.")
    names = None
    index = values.index if hasattr(values, "iloc") else None
    if hasattr(values, "columns") and len(values.columns):
        labels = list(values.columns)
        if len(set(labels)) < len(labels):
            raise ValueError(f"{name} has columns with the same name: {listing(labels)}. Rename or drop one.")
        array = np.column_stack([as_array(values[label], f"Column {label!r} of {name}") for label in labels])
        names = None if labels == list(range(len(labels))) else tuple(map(str, labels))
    else:
        label = getattr(values, "name", None)
        names = (label,) if isinstance(label, str) and label else None
        array = as_array(values, f"Column {label!r} of {name}" if names else name)
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}. Pass one row for each site; use jax.vmap for a batch.")
    if not has_tracer(array) and not np.isfinite(array).all():
        bad = ~np.isfinite(array.reshape(len(np.atleast_1d(array)), -1))
        columns = [repr(names[k]) if names else k for k in np.flatnonzero(bad.any(axis=0))]
        where = f", columns {listing(columns)}" if names or bad.shape[1] > 1 else ""
        raise ValueError(
            f"{name} has NaN, masked (missing) or infinite values in rows {listing(np.flatnonzero(bad.any(axis=1)))} "
            f"(counting from 0){where}. Drop those rows from every input, or fill them in."
        )
    return Columns(array, names, index)


def read_matrix(values: Any, name: str) -> Columns:
    """Like `read`, with a vector taken as one column."""
    columns = read(values, name)
    return columns if columns.values.ndim == 2 else columns._replace(values=columns.values.reshape(-1, 1))


def read_like(values: Any, name: str, width: int, names: tuple[str, ...] | None) -> Columns:
    """New rows for a table that has `width` columns, matched by name where both have names."""
    array, given, index = read(values, name)
    if array.ndim < 2:
        one_row = width > 1 and array.size > 0
        given = tuple(map(str, index)) if one_row and index is not None and index.dtype.kind not in "iu" else None
        array, index = (array.reshape(1, -1), None) if one_row else (array.reshape(-1, width), index)
    if names and given:
        if set(given) != set(names):
            raise ValueError(
                f"{name} has columns {listing(map(repr, given))}, but the model was built with "
                f"{listing(map(repr, names))}. Select or rename the columns, or pass a plain array."
            )
        array = array[:, [given.index(column) for column in names]]
    if array.shape[1] != width:
        turn = " It looks transposed." if array.shape[0] == width else ""
        raise ValueError(f"{name} has shape {array.shape}, but needs one row for each site and {width} columns.{turn}")
    return Columns(array, names, index)


def check_aligned(name: str, columns: Columns, sites_name: str, sites: Columns) -> None:
    """Raise unless `columns` has one row for each site, in the same order."""
    rows, shape = len(columns.values), sites.values.shape
    if rows != shape[0]:
        advice = "Give each the same rows."
        if rows == shape[1] > 1:
            advice = f"{sites_name} has shape {shape}, which looks like (d, n): transpose it to (n, d)."
        raise ValueError(f"Lengths differ: {name} has {rows} rows and {sites_name} has {shape[0]}. {advice}")
    if columns.index is not None and sites.index is not None and not columns.index.equals(sites.index):
        differing = [k for k, (a, b) in enumerate(zip(columns.index, sites.index, strict=True)) if a != b]
        raise ValueError(
            f"The pandas indexes of {name} and {sites_name} disagree in rows {listing(differing)} (counting from 0). "
            "Align them with .loc or .reindex, or pass .to_numpy() to pair rows by position."
        )


def read_fraction(value: Any, name: str, *, closed: bool = False) -> Array:
    """Numbers between 0 and 1. A traced value outside becomes NaN."""
    array = as_array(value, name)
    inside = (array >= 0) & (array <= 1) if closed else (array > 0) & (array < 1)
    if has_tracer(array):
        return jnp.where(inside, array, jnp.nan)
    if not inside.all():
        ends = "" if closed else "strictly "
        raise ValueError(f"{name} must be a fraction {ends}between 0 and 1, not {listing(array[~inside].ravel())}.")
    return array


def read_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer (static under jit), not {value!r}.")
    return int(value)
