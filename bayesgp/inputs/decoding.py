"""Open the containers of every library. Whatever its role, a value's metadata is followed here."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import narwhals as nw
import numpy as np

from ..runtime.arrays import has_tracer
from .columns import Stated
from .grids import is_list_of_grids, sparse_grid_advice
from .libraries import is_dataset, is_instance, is_pandas, is_variable, optional
from .non_numbers import is_date, is_missing
from .packing import unpack
from .units import stated_unit

if TYPE_CHECKING:
    import xarray as xr

# Methods that turn a container which NumPy cannot read into one that it can: SciPy's sparse arrays, polars's lazy
# frames and xarray's datasets.
_CONVERSIONS = ("toarray", "collect", "to_dataframe")
_EXACT_INTEGERS = 2**53  # from here on, a float loses the last digits of an id


@dataclasses.dataclass(frozen=True, eq=False)
class Decoded:
    """This pairs a NumPy array, in which NaN, NaT or None is a missing value, with the metadata that it cannot hold."""

    values: np.ndarray
    categories: tuple[object, ...] | None = None  # of a categorical column; empty if it states no order
    zoned: bool = False  # whether the values are dates that had a time zone, and are now in UTC
    flagged: bool = False  # whether the values are numbers that CF's `flag_values` declares to be codes
    stated: Stated = Stated()

    def holding(self, values: np.ndarray) -> "Decoded":
        """Give the same metadata to `values`, which are these in another arrangement."""
        return dataclasses.replace(self, values=values)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """This holds the columns of a frame, each of its own type."""

    labels: list[Hashable]
    columns: list[object]

    def titled(self, name: str) -> list[tuple[object, str]]:
        """Pair each column with what a message calls it."""
        pairs = zip(self.columns, self.labels, strict=True)
        return [(column, f"Column {label!r} of {name}") for column, label in pairs]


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
    values, packing = unpack(decoded.values, variable, name)
    unit = stated_unit(variable.attrs) if values.dtype.kind in "iuf" else None
    return Decoded(values, zoned=decoded.zoned, flagged="flag_values" in variable.attrs, stated=Stated(unit, packing))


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
    return array.dtype == float and bool((np.abs(array) >= _EXACT_INTEGERS).any())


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
    plain = unmask(values, name)
    try:
        array = np.asarray(plain)
    except TypeError as error:
        raise _not_an_array(values, name) from error
    except ValueError:
        if is_list_of_grids(values):
            raise ValueError(sparse_grid_advice(name)) from None
        raise ValueError(f"The rows of {name} differ in length. Give every row the same number of values.") from None
    if isinstance(plain, list) and (array.dtype.kind not in "biufcMV" or _may_lose_digits(array)):
        # NumPy would give numbers the type of the text or durations beside them, and round long ids to floats.
        return np.array(_items(plain), object)
    # NumPy wraps whatever it cannot read as one object.
    if array.ndim == 0 and array.dtype.kind == "O":
        item = array.item()
        if not (np.isscalar(item) or is_missing(item) or is_date(item)):
            raise _not_an_array(values, name)
    return array


def _items(values: object) -> object:
    """Nest lists all the way down, since an array of dates in an array of objects may leave only its ticks."""
    if isinstance(values, np.ndarray) and not values.ndim:
        return values[()]
    return [_items(item) for item in values] if isinstance(values, list) or np.ndim(values) else values  # type: ignore


def _not_an_array(values: object, name: str) -> ValueError:
    advice = next((f" Call its .{method}() first." for method in _CONVERSIONS if hasattr(values, method)), "")
    if is_dataset(values):
        advice += " If it has fill values or packed numbers, apply xarray.decode_cf before that."
    return ValueError(f"{name} is a {type(values).__name__}, not an array, list, column or frame.{advice}")
