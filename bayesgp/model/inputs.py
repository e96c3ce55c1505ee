"""The one place where what users pass becomes float64 arrays, or a clear error."""

import numbers
import reprlib
from collections import Counter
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


def unmask(values: Any) -> Any:
    """Masked entries as NaN, since `numpy.asarray` would use whatever lies under the mask."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return [unmask(row) for row in values]
    if np.ma.isMaskedArray(values) and values.dtype.kind in "biufO":
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return values


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType"


def _is_number(item: Any) -> bool:
    return isinstance(item, numbers.Real | np.bool_ | Decimal)


def _spells_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError):
        return False
    return True


def _describe_text(items: np.ndarray) -> str:
    """An example, and the rows. One entry such as "<0.5" makes a whole column text, so those come first."""
    other = ~np.vectorize(_is_number, otypes=[bool])(items)
    unreadable = ~np.vectorize(_spells_number, otypes=[bool])(items)
    bad = unreadable if unreadable.any() else other
    rows = f" in rows {listing(np.unique(np.nonzero(bad)[0]))} (counting from 0)" if items.ndim else ""
    return f"text or other non-numeric values{rows}, such as {reprlib.repr(items[bad][0])}"


def as_array(values: Any, name: str) -> Array:
    """Any numbers as float64; missing ones become NaN."""
    if has_tracer(values):
        return jnp.asarray(values, dtype=float)
    advice = "Convert it to numbers first; categories need one 0/1 column each, leaving one out."
    if str(getattr(values, "dtype", "")).lower().startswith(("categor", "enum")):
        raise ValueError(f"{name} is categorical. {advice}")
    try:
        array = np.asarray(unmask(values))
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Give every row the same number of values.") from None
    if array.dtype.kind in "OUST":
        if array.ndim == 0 and not (values is None or np.isscalar(array.item()) or _is_missing(array.item())):
            way = next((f" Call its .{way}() first." for way in ("toarray", "collect") if hasattr(values, way)), "")
            raise ValueError(f"{name} is a {type(values).__name__}, not an array, list, column or frame.{way}")
        array = array.astype(object)
        array[np.vectorize(_is_missing, otypes=[bool])(array)] = np.nan
        if not all(map(_is_number, array.flat)):
            raise ValueError(f"{name} holds {_describe_text(array)}. {advice}")
    elif array.dtype.kind in "Mmc" or array.dtype.names:
        what = {"c": "complex numbers", "M": "dates", "m": "durations", "V": "records"}[array.dtype.kind]
        raise ValueError(f"{name} holds {what}, not real numbers. Convert it to numbers first.")
    return array.astype(np.float64)  # a copy: later changes to the caller's array do not reach us


def _read_frame(frame: Any, name: str) -> tuple[Array, tuple[str, ...] | None]:
    labels = list(frame.columns)
    names = tuple(map(str, labels))
    if repeated := [text for text, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{name} has columns with the same name: {listing(map(repr, repeated))}. Rename or drop one.")
    columns = [as_array(frame[label], f"Column {label!r} of {name}") for label in labels]
    if nested := [repr(text) for text, column in zip(names, columns, strict=True) if column.ndim != 1]:
        raise ValueError(f"Column {listing(nested)} of {name} holds several values in each row. Give each a column.")
    return np.column_stack(columns), None if labels == list(range(len(labels))) else names


def read(values: Any, name: str) -> Columns:
    """A list, array, column or frame of finite numbers, with at most two dimensions."""
    if values is None:
        raise ValueError(f"{name} is None. Pass an array, a list, a column or a frame of numbers.")
    index = values.index if hasattr(values, "iloc") else None
    if isinstance(values, Columns):
        array, names, index = values
    elif hasattr(values, "shape") and len(getattr(values, "columns", ())):
        array, names = _read_frame(values, name)
    else:
        label = getattr(values, "name", None)
        names = (label,) if isinstance(label, str) and label else None
        array = as_array(values, f"Column {label!r} of {name}" if names else name)
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}. Pass one row for each site; use jax.vmap for a batch.")
    if not has_tracer(array) and not np.isfinite(array).all():
        if array.ndim == 0:
            raise ValueError(f"{name} must be a finite number, not {array}.")
        bad = ~np.isfinite(array.reshape(len(array), -1))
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
    shape = array.shape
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
        turn = " It looks transposed." if len(shape) == 2 and shape[0] == width else ""
        raise ValueError(f"{name} has shape {shape}, but needs one row for each site and {width} columns.{turn}")
    return Columns(array, names, index)


def check_aligned(name: str, columns: Columns, sites_name: str, sites: Columns) -> None:
    """Raise unless `columns` has one row for each site, in the same order."""
    rows, shape = len(columns.values), sites.values.shape
    if rows != shape[0]:
        advice = "Give each the same rows."
        if columns.values.shape[1] == shape[0] > rows:
            advice = f"{name} has shape {columns.values.shape}: transpose it, to have one row for each site."
        elif rows == shape[1] > 1:
            advice = f"{sites_name} has shape {shape}, which looks like (d, n): transpose it to (n, d)."
        raise ValueError(f"Lengths differ: {name} has {rows} rows and {sites_name} has {shape[0]}. {advice}")
    if columns.index is not None and sites.index is not None and not columns.index.equals(sites.index):
        # By labels, whatever their dtype, with every missing label equal to every other.
        first, second = (index.to_flat_index().astype(object) for index in (columns.index, sites.index))
        codes = first.append(second).factorize()[0]
        if (differing := np.flatnonzero(codes[:rows] != codes[rows:])).size:
            raise ValueError(
                f"The pandas indexes of {name} and {sites_name} disagree in rows {listing(differing)} (counting from "
                "0). Align them with .loc or .reindex, or pass .to_numpy() to pair rows by position."
            )


def read_fraction(value: Any, name: str, *, closed: bool = False) -> Array:
    """Numbers between 0 and 1. A traced value outside becomes NaN."""
    ends = "" if closed else "strictly "
    if value is None or isinstance(value, str):
        raise ValueError(f"{name} must be a fraction {ends}between 0 and 1, not {value!r}.")
    array = as_array(value, name)
    inside = (array >= 0) & (array <= 1) if closed else (array > 0) & (array < 1)
    if has_tracer(array):
        return jnp.where(inside, array, jnp.nan)
    if not inside.all():
        raise ValueError(f"{name} must be a fraction {ends}between 0 and 1, not {listing(array[~inside].ravel())}.")
    return array


def read_one_fraction(value: Any, name: str) -> Array:
    fraction = read_fraction(value, name)
    if fraction.shape != ():
        raise ValueError(f"{name} must be one number, not an array of shape {fraction.shape}.")
    return fraction


def read_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer (static under jit), not {value!r}.")
    return int(value)
