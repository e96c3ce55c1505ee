"""Read the numbers in any container as a float64 array."""

import contextlib

import numpy as np

from ..runtime.arrays import Array
from .decoding import as_table, decode
from .non_numbers import AS_COVARIATE, describe_non_numbers, has_dates, is_missing, is_number

_USE_DAYS = 'Convert dates to days since one fixed start, and durations to days: (t - start) / np.timedelta64(1, "D").'


def as_array(values: object, name: str) -> Array:
    """Read any numbers as float64, with NaN for those that are missing."""
    if (table := as_table(values)) is not None:
        return np.column_stack([as_column(column, title) for column, title in table.titled(name)])
    decoded = decode(values, name)
    array = decoded.values
    if has_dates(array):
        refuse_dates(decoded, name)
    if decoded.categories is not None:
        raise ValueError(f"{name} is categorical. If its labels are amounts, convert them to floats. {AS_COVARIATE}")
    if array.dtype.kind in "OUST":  # objects, or one of three kinds of text
        array = _read_objects(array, name)
    elif array.dtype.kind == "c":
        raise ValueError(f"{name} holds complex numbers. Take their real part or their modulus first.")
    elif array.dtype.names:
        raise ValueError(f"{name} holds records, not real numbers. Pass its fields as the columns of a frame or array.")
    return array.astype(float)  # a copy: later changes to the caller's array do not reach us


def as_column(values: object, name: str) -> Array:
    """Read one column of a table as numbers."""
    column = as_array(values, name)
    if column.ndim != 1:
        raise ValueError(f"{name} holds several values in each row. Give each a column.")
    return column


def shape_of(values: object, name: str) -> tuple[int, ...]:
    """Find the shape of an array or of nested lists, which need not hold numbers."""
    return getattr(values, "shape", None) or decode(values, name).values.shape


def _read_objects(array: np.ndarray, name: str) -> np.ndarray:
    items = array.astype(object)
    items[np.vectorize(is_missing, otypes=[bool])(items)] = np.nan
    if not all(map(is_number, items.flat)):
        raise ValueError(f"{name} holds {describe_non_numbers(items)}")
    return items


def holds_dates(values: object) -> bool:
    """Say whether there are dates or durations anywhere in a table."""
    return _title_of_dates(values, "values") is not None


def refuse_dates(values: object, name: str) -> None:
    """Raise for values that a cast to float would turn into ticks of some unit."""
    if (title := _title_of_dates(values, name)) is not None:
        raise ValueError(f"{title} holds dates or durations, not real numbers. {_USE_DAYS}")


def _title_of_dates(values: object, name: str) -> str | None:
    table = as_table(values)
    for column, title in [(values, name)] if table is None else table.titled(name):
        with contextlib.suppress(ValueError):  # whoever reads the values next says what else is wrong
            if has_dates(decode(column, title).values):
                return title
    return None
