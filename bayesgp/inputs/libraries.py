"""Recognise the objects of optional libraries without importing them, and import them on use."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, TypeGuard

from narwhals import dependencies

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def is_instance(values: object, library: str, *classes: str) -> bool:
    """Say whether `values` is of one of a library's classes. It cannot be if nobody has imported the library."""
    return isinstance(values, tuple(getattr(sys.modules.get(library), name, ()) for name in classes))


def is_data_array(values: object) -> TypeGuard["xr.DataArray"]:
    return is_instance(values, "xarray", "DataArray")


def is_variable(values: object) -> TypeGuard["xr.DataArray | xr.Variable"]:
    return is_instance(values, "xarray", "DataArray", "Variable")


def is_dataset(values: object) -> TypeGuard["xr.Dataset"]:
    return is_instance(values, "xarray", "Dataset")


def is_pandas(values: object) -> TypeGuard["pd.DataFrame | pd.Series"]:
    return dependencies.is_pandas_like_dataframe(values) or dependencies.is_pandas_like_series(values)


def optional(name: str) -> ModuleType:
    """Import a library of the `geo` extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f'This needs {name}, which is optional: pip install "bayesgp[geo]".') from error
