"""Read the container of any library as a NumPy array, and that as float64, or say what is wrong with its entries."""

import contextlib
import dataclasses
import datetime
import numbers
import re
import reprlib
from collections.abc import Hashable
from decimal import Decimal
from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import narwhals as nw
import numpy as np

from ..runtime.arrays import Array, has_tracer
from .libraries import is_dataset, is_instance, is_pandas, is_variable, optional
from .messages import numbered
from .metadata import Stated, apply_attributes

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, eq=False)
class Decoded:
    """A NumPy array, in which NaN, NaT or None is a missing value, with the metadata that it cannot hold."""

    values: np.ndarray
    categories: tuple[object, ...] | None = None  # of a categorical column; empty if it states no order
    zoned: bool = False  # whether the values are dates that had a time zone, and are now in UTC
    stated: Stated = Stated()

    def holding(self, values: np.ndarray) -> "Decoded":
        """Give the same metadata to `values`, which are these in another arrangement."""
        return dataclasses.replace(self, values=values)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The columns of a frame, each of its own type."""

    labels: list[Hashable]
    columns: list[object]

    def titled(self, name: str) -> list[tuple[object, str]]:
        """Pair each column with what a message calls it."""
        pairs = zip(self.columns, self.labels, strict=True)
        return [(column, f"Column {label!r} of {name}") for column, label in pairs]


def as_array(values: object, name: str) -> Array:
    """Read any numbers as float64, with NaN for those that are missing."""
    if (table := as_table(values)) is not None:
        return np.column_stack([as_column(column, title) for column, title in table.titled(name)])
    decoded = decode(values, name)
    array = decoded.values
    if _has_dates(array):
        refuse_dates(decoded, name)
    if decoded.categories is not None:
        raise ValueError(f"{name} is categorical. If its labels are amounts, convert them to floats. {_AS_COVARIATE}")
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


def holds_dates(values: object) -> bool:
    """Say whether there are dates or durations anywhere in a table."""
    return _title_of_dates(values, "values") is not None


def refuse_dates(values: object, name: str) -> None:
    """Raise for values that a cast to float would turn into ticks of some unit."""
    if (title := _title_of_dates(values, name)) is not None:
        raise ValueError(
            f"{title} holds dates or durations, not real numbers. Convert dates to days since one fixed start, and "
            'durations to days: (t - start) / np.timedelta64(1, "D").'
        )


def _title_of_dates(values: object, name: str) -> str | None:
    table = as_table(values)
    for column, title in [(values, name)] if table is None else table.titled(name):
        with contextlib.suppress(ValueError):  # whoever reads the values next says what else is wrong
            if _has_dates(decode(column, title).values):
                return title
    return None


# Containers


def as_table(values: object) -> Table | None:
    """Split a pandas, polars or Arrow frame, or a column of structs. Anything else gives None."""
    if isinstance(values, Table):
        return values
    if is_instance(values, "pyarrow", "RecordBatch"):
        values = optional("pyarrow").table(values)
    if is_pandas(values):  # narwhals refuses repeated names, which not every caller minds
        pairs = list(values.items()) if values.ndim == 2 else []
    elif nw.dependencies.is_into_dataframe(values):
        pairs = [(series.name, series.to_native()) for series in nw.from_native(values, eager_only=True).iter_columns()]
    elif (series := _as_series(values)) is not None and isinstance(series.dtype, nw.Struct):
        pairs = [(field.name, series.struct.field(field.name).to_native()) for field in series.dtype.fields]
    else:
        return None
    return Table([label for label, _ in pairs], [column for _, column in pairs]) if pairs else None


def decode(values: object, name: str) -> Decoded:
    """Read a number, a list, or an array or column of any library."""
    if isinstance(values, Decoded):
        return values
    if has_tracer(values):  # it holds floats and has no metadata, so it passes wherever NumPy's floats would
        return Decoded(cast(np.ndarray, jnp.asarray(values, dtype=float)))
    if is_variable(values):
        return _decode_variable(getattr(values, "variable", values), name)  # type: ignore[arg-type]
    if (series := _as_series(values)) is not None:
        return _decode_series(series, name)
    return Decoded(_to_numpy(values, name))


def unmask(values: object, name: str = "The data") -> object:
    """Decode what `numpy.asarray` would misread, and leave the rest as it is."""
    if isinstance(values, float | int | str):  # the usual item of a long list
        return values
    if isinstance(values, list | tuple):
        return [unmask(item, name) for item in values]
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biufOUSMm":
        kind = values.dtype.kind
        hole = np.array("NaT", values.dtype) if kind in "Mm" else np.array(None) if kind in "US" else np.nan
        return np.where(np.ma.getmaskarray(values), hole, values.data)
    if is_instance(values, "pyarrow", "Scalar"):
        return values.as_py()  # type: ignore[attr-defined]
    if is_variable(values) or is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        decoded = decode(values, name)
        if not decoded.zoned:
            return decoded.values
        stamps = optional("pandas").DatetimeIndex(decoded.values.ravel(), tz="UTC")
        return np.asarray(stamps, object).reshape(decoded.values.shape)[()]
    return values


def _decode_variable(variable: "xr.Variable", name: str) -> Decoded:
    if variable.ndim == 1 and not isinstance(variable.dtype, np.dtype):  # zones and categories, which pandas holds
        decoded = decode(variable.to_index(), name)
    else:
        decoded = Decoded(variable.values)
    if decoded.categories is not None:
        return decoded
    values, stated = apply_attributes(decoded.values, variable, name)
    return Decoded(values, zoned=decoded.zoned, stated=stated)


def _as_series(values: object) -> nw.Series | None:
    if is_variable(values):
        return None
    if is_instance(values, "pyarrow", "Array"):
        values = optional("pyarrow").chunked_array([values])
    elif is_instance(getattr(values, "dtype", None), "pandas.api.extensions", "ExtensionDtype"):  # also in an index
        values = optional("pandas").Series(values)
    return nw.from_native(values, series_only=True) if nw.dependencies.is_into_series(values) else None


def _decode_series(series: nw.Series, name: str) -> Decoded:
    dtype = series.dtype
    if isinstance(dtype, nw.Categorical | nw.Enum):
        # Arrow's own way to NumPy puts a category in the place of a null.
        items = np.fromiter(series.to_list(), object, len(series))
        return Decoded(items, _stated_order(series))
    if isinstance(dtype, nw.Array | nw.List):
        return Decoded(_to_numpy(series.to_list(), name))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        return Decoded(series.to_numpy(), zoned=True)
    array = np.asarray(series.to_native())
    if dtype.is_integer() and _may_lose_digits(array):  # a null has turned them into floats
        array = np.array(series.to_list(), object)
    return Decoded(array)


def _may_lose_digits(array: np.ndarray) -> bool:
    return array.dtype == float and bool((np.abs(array) >= 2**53).any())  # a float has that many bits


def _stated_order(series: nw.Series) -> tuple[object, ...]:
    native = series.to_native()
    if isinstance(series.dtype, nw.Enum):
        return series.dtype.categories
    if is_pandas(native):
        return tuple(getattr(native.dtype, "categories", ()))
    if is_instance(native, "pyarrow", "ChunkedArray") and native.type.ordered:
        return tuple(native.combine_chunks().dictionary.to_pylist())
    return ()


def _to_numpy(values: object, name: str) -> np.ndarray:
    if isinstance(values, dict):
        for label, column in values.items():
            decode(column, f"{name}[{label!r}]")  # one that no frame could hold, such as a Prediction, says why
        raise ValueError(f"{name} is a dict. Convert it with pandas.DataFrame, or with pandas.Series for one column.")
    plain = unmask(values, name)
    try:
        array = np.asarray(plain)
    except TypeError as error:
        raise _not_an_array(values, name) from error
    except ValueError as error:
        if "with a sequence" not in str(error):  # the object has said why it is no array
            raise
        if is_list_of_grids(values):
            raise ValueError(
                f"{name} holds arrays of different shapes. If it is a sparse meshgrid, flatten it to one row for each "
                f"site: np.column_stack([axis.ravel() for axis in np.broadcast_arrays(*{name})])."
            ) from None
        raise ValueError(f"The rows of {name} differ in length. Give every row the same number of values.") from None
    if isinstance(plain, list) and (array.dtype.kind not in "biufcMV" or _may_lose_digits(array)):
        # NumPy would give numbers the type of the text or durations beside them, and round long ids to floats.
        return np.array(_items(plain), object)
    # NumPy wraps whatever it cannot read as one object.
    if array.ndim == 0 and array.dtype.kind == "O":
        item = array.item()
        if not (np.isscalar(item) or is_missing(item) or _is_date(item)):
            raise _not_an_array(values, name)
    return array


def _items(values: object) -> object:
    """Nest lists all the way down, since an array of dates in an array of objects may leave only its ticks."""
    if isinstance(values, np.ndarray) and not values.ndim:
        return values[()]
    return [_items(item) for item in values] if isinstance(values, list) or np.ndim(values) else values  # type: ignore


def _not_an_array(values: object, name: str) -> ValueError:
    conversions = ("toarray", "collect", "to_dataframe")  # of sparse arrays, lazy frames and datasets
    advice = next((f" Call its .{method}() first." for method in conversions if hasattr(values, method)), "")
    if is_dataset(values):
        advice += " If it has fill values or packed numbers, apply xarray.decode_cf before that."
    return ValueError(f"{name} is a {type(values).__name__}, not an array, list, column or frame.{advice}")


def is_list_of_grids(values: object) -> bool:
    """Say whether `values` is what `numpy.meshgrid` returns: one array for each coordinate."""
    return isinstance(values, list | tuple) and all(getattr(item, "ndim", 0) >= 2 for item in values)


# Entries that are not numbers, and text as spreadsheets and laboratories write it

_GAP = re.compile(r"\W*(n\W?a|null|none|missing|no ?data)?\W*", re.IGNORECASE)  # "n/a", "#N/A", "-", ""
_LIMIT = re.compile(r".*[<>≤≥]")  # "<0.5", "ND<10"
_NON_DETECT = re.compile(  # "ND", "b.d.l.", "ND (0.5)", "0.5 U", "not detected". Such words may also be levels
    r"[\W\d]*(n\W?d|b\W?d\W?l?|b?lo[dqr]|bql|blq|mdl|uj?|[lg]t|no[nt]\W?detect\w*|(below|less|above)\b.*)[\W\d]*",
    re.IGNORECASE,
)
_COMMA = re.compile(r"\s*[-+]?[\d.]*,\d[\d,.]*\s*")  # "1,5", "1,200.5"
_MONTH = r"(jan|feb|ma[ry]|apr|ju[nl]|aug|sept?|oct|nov|dec)(r?uary|ch|il|e|y|ust|[eo]m?ber)?"
_DAY = r"\d\d?(st|nd|rd|th)?"
_DATE_FORMS = (
    r"\d{1,4}(?P<mark>[-/. ])\d\d?(?P=mark)\d{1,4}",  # "2021-03-01", "1/3/2021", "2021.03.01"
    r"((19|20)\d\d([-/][01]\d|-?Q[1-4]|-W\d\d)|[01]?\d/(19|20)\d\d)\s*$",  # "2021-03", "2021Q1", "03/2021"
    rf"(\d{{4}}|{_DAY})\W*{_MONTH}\W*\d",  # "1 March 2021", "01MAR21", "2021-Mar-01"
    rf"{_MONTH}\W+({_DAY}\W+\d\d|(19|20)\d\d)",  # "Mar 1, 2021", "March 2021"
    rf"({_MONTH}(\W+\d\d|\d{{4}})|{_DAY}\W+{_MONTH}|Q[1-4]\W+\d{{4}})\s*$",  # "Mar-21", "1-Mar", "Q1 2021"
)
_DATE = re.compile(rf"\s*((mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?({'|'.join(_DATE_FORMS)})", re.IGNORECASE)
_QUANTITY = re.compile(r"(\W*|n\W?d\W*[<≤]\s*)\d", re.IGNORECASE)  # "1,5", "12 m", "$5" or "ND<10", but not "A1"
_AS_COVARIATE = "Categories can serve only as covariates, in a column that holds them when the model is built."


def is_number(item: object) -> bool:
    # NumPy counts a duration as an integer.
    return isinstance(item, numbers.Real | np.bool_ | Decimal) and not isinstance(item, np.timedelta64)


def is_missing(item: object) -> bool:
    if isinstance(item, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(np.isnan(item))
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def as_text(item: object) -> str:
    return item.decode("utf-8", errors="replace") if isinstance(item, bytes) else str(item)


def holds_categories(column: np.ndarray) -> bool:
    """Say whether most entries are names, and not measurements or dates that were read as text."""
    texts = [as_text(item) for item in column]
    present = [text for text in texts if text != "nan" and not _GAP.fullmatch(text)]
    quantities = [text for text in present if _QUANTITY.match(text) or spells_date(text)]
    return len(quantities) < len(present) / 2


def spells_date(text: str) -> bool:
    return bool(_DATE.match(text))


def _is_date(item: object) -> bool:
    kinds = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
    return isinstance(item, kinds) or type(item).__name__ == "Period"


def _has_dates(array: np.ndarray) -> bool:
    return array.dtype.kind in "Mm" or (array.dtype.kind == "O" and any(map(_is_date, array.flat)))


def _read_objects(array: np.ndarray, name: str) -> np.ndarray:
    items = array.astype(object)
    items[np.vectorize(is_missing, otypes=[bool])(items)] = np.nan
    if not all(map(is_number, items.flat)):
        raise ValueError(f"{name} holds {_describe_non_numbers(items)}")
    return items


def _describe_non_numbers(items: np.ndarray) -> str:
    """Say where an array of objects holds something other than numbers, with an example and advice."""
    # One entry such as "<0.5" makes a whole column text, so the entries that spell no number are the ones to show.
    bad = ~np.vectorize(_spells_number, otypes=[bool])(items)
    if not bad.any():
        bad = ~np.vectorize(is_number, otypes=[bool])(items)
    example = items[bad][0]
    rows = " in rows " + numbered(np.unique(np.nonzero(bad)[0])) if items.ndim else ""
    column = items[:, np.nonzero(bad)[1][0]] if items.ndim == 2 else items.ravel()
    return f"text or other non-numeric values{rows}, such as {reprlib.repr(example)}. {_advice(example, column)}"


def _advice(example: object, column: np.ndarray) -> str:
    or_categories = 'If they are the levels of a covariate, say so with .astype("category").'
    if hasattr(example, "geom_type"):
        return "Geometries can serve only as sites, in a GeoSeries or as the active column of a GeoDataFrame."
    if not isinstance(example, str | bytes):
        return f"Replace each {type(example).__name__} with one real number."
    if limit := _limit_in(column):
        return (
            f"{limit!r} is a limit, not a measurement. In y, put the limit's number there and flag the row, as in "
            "fit(model, y, below=flags), or above=. Elsewhere, put a number in its place, or drop the row."
        )
    if _spells_number(example):
        return f"These are numbers stored as text: convert them to floats. {or_categories}"
    text = as_text(example)
    if spells_date(text):
        return (
            "These are dates stored as text: convert them with pandas.to_datetime, and give it their format=. "
            + or_categories
        )
    if holds_categories(column):
        return _AS_COVARIATE if column.size > 1 else "Pass numbers; if this names a file or a column, pass its values."
    if _GAP.fullmatch(text):
        return "That marks a missing value. Drop those rows from every input, or fill them in."
    if _COMMA.fullmatch(text):
        return 'Write numbers with a decimal point and no commas; pandas.read_csv takes decimal="," or thousands=",".'
    return f"Write those entries as plain numbers, with no units or notes, or drop those rows. {or_categories}"


def _limit_in(column: np.ndarray) -> str | None:
    """Find an entry that stands for a censored value, in a column that has some quantities."""
    texts = [as_text(item) for item in column if isinstance(item, str | bytes) or is_number(item)]
    limits = (text for text in texts if _LIMIT.match(text) or _NON_DETECT.fullmatch(text))
    return next(limits, None) if any(map(_QUANTITY.match, texts)) else None


def _spells_number(item: object) -> bool:
    if not isinstance(item, str | bytes):
        return is_number(item)
    try:
        float(item)
    except ValueError:
        return False
    return True
