"""Follow the attributes by which a raster marks missing values and packs numbers into integers.

xarray's decoder does the unpacking, but it knows neither `nodata` nor `valid_range`, and it trusts attributes that
arithmetic has left on values which are already unpacked.
"""

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from .columns import Packing
from .libraries import is_data_array, is_instance, optional

if TYPE_CHECKING:
    import xarray as xr

_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_NUMBER = re.compile(r"[-+]?\.?\d[\d.]*(?:e[-+]?\d+)?", re.IGNORECASE)
_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of a value that was unpacked in single precision
_CLEAR = 0.1  # of a step of the packing: with more rounding than this, any value would seem to lie on a step
_AVERAGED = 16  # the mean of up to four by four packed cells is a whole number of these parts


def unpack(values: np.ndarray, variable: "xr.Variable", name: str) -> tuple[np.ndarray, Packing | None]:
    """Mask and scale the `values` of a variable. The packing is returned too, if it was undone here."""
    attrs, encoding = variable.attrs, variable.encoding
    if values.dtype.kind in "OU":
        fills = [attrs[key] for key in _FILLS if isinstance(attrs.get(key), str)]
        return np.where(np.isin(values, fills), np.array(None), values) if fills else values, None
    if values.dtype.kind not in "iuf" or not attrs:
        return values, None
    if "_Unsigned" in attrs and values.dtype.kind in "iu":
        values = decode_cf(values, {"_Unsigned": str(attrs["_Unsigned"]).lower()})
    fills = [fill for key in _FILLS for fill in _numbers(attrs, key, values.dtype)]
    missing = _is_among(values, fills) | np.isnan(values)

    # xarray and rioxarray move a packing to the encoding once they have applied it.
    applied, packing = _packing(encoding, name), None
    if applied is None and (stated := _packing(attrs, name)) is not None:
        is_packed = _is_packed(values[~missing], stated, encoding, name)
        applied, packing = (None, stated) if is_packed else (stated, None)
    stored = values if applied is None else applied.stored(values)
    if applied is not None and np.dtype(encoding.get("dtype", int)).kind in "iu":
        stored = stored.round()
    if packing is not None:
        values = decode_cf(values.astype(float), {"scale_factor": packing.scale, "add_offset": packing.offset})
    missing |= _is_among(stored, fills)
    if not is_instance(variable, "xarray", "IndexVariable"):  # an axis has no gaps, and is often shifted by a turn
        missing |= _is_invalid(stored, values, missing, attrs)
    return np.where(missing, np.nan, values) if missing.any() else values, packing


def decode_cf(values: np.ndarray, attrs: Mapping[str, object]) -> np.ndarray:
    """Let xarray apply these attributes to an array."""
    xarray = optional("xarray")
    return xarray.decode_cf(xarray.DataArray(values, attrs=attrs).to_dataset(name="v")).v.values


def without_a_fill_of_zero(values: object) -> object:
    """Let zero be a value, as it is in weights whose raster marks the cells outside a block in that way."""
    if not is_data_array(values):
        return values
    copy = values.copy(deep=False)
    copy.attrs = {key: value for key, value in values.attrs.items() if key not in _FILLS or np.any(value != 0)}
    return copy


def _numbers(attrs: Mapping[Hashable, object], key: str, dtype: np.dtype) -> list[float]:
    """Read an attribute as it compares with values of `dtype`. GDAL may have left it as text."""
    given = attrs.get(key)
    items = _NUMBER.findall(given) if isinstance(given, str) else np.ravel(np.array(given, object))
    numbers = [float(item) for item in items if item is not None]
    if dtype.kind == "u" and "_Unsigned" in attrs:
        return [number % 256**dtype.itemsize if number < 0 else number for number in numbers]
    return numbers


def _is_among(values: np.ndarray, fills: list[float]) -> np.ndarray:
    """A fill and the values may each have passed through single precision without the other."""
    with np.errstate(over="ignore"):
        rounded = np.array(fills if values.dtype.kind == "f" else [], np.float32)
    return np.isin(values, [*fills, *map(float, rounded)])


def _packing(attrs: Mapping[Hashable, object], name: str) -> Packing | None:
    found = []
    for keys, default in ((("scale_factor", "scales"), 1.0), (("add_offset", "offsets"), 0.0)):
        numbers = {number for key in keys for number in _numbers(attrs, key, np.dtype(float))} or {default}
        if len(numbers) > 1:
            raise ValueError(
                f"{name} has a {keys[0]} for each band, in its attribute {keys[1]!r}. Open it with "
                "rioxarray.open_rasterio(..., band_as_variable=True), which gives each band its own."
            )
        found.append(numbers.pop())
    return None if Packing(*found) == Packing() else Packing(*found)


def _is_packed(values: np.ndarray, packing: Packing, encoding: Mapping[Hashable, object], name: str) -> bool:
    """Say whether values that carry a packing are still packed, and were not unpacked by hand or turned into a mask."""
    in_file = np.dtype(str(encoding.get("rasterio_dtype", encoding.get("dtype", "object")))).kind  # "O" if unknown
    values = values[np.isfinite(values)]
    are_whole = np.all(values % 1 == 0)
    if not values.size or in_file == "f" or (are_whole and in_file != "O"):
        return True
    steps = packing.stored(values)
    rounding = _ROUNDING * (np.abs(values.astype(float)) + abs(packing.offset)) / abs(packing.scale)
    on_steps = np.all((np.abs(steps - steps.round()) <= rounding) & (rounding < _CLEAR))
    # Steps smaller than one seldom give nothing but whole numbers.
    is_by_chance = values.dtype.kind == "f" and on_steps and (abs(packing.scale) >= 1 or np.ptp(values) == 0)
    if are_whole and not is_by_chance and not _is_mask(values):
        return True
    if on_steps and np.any(_AVERAGED * values.astype(float) % 1):
        return False
    raise ValueError(
        f"{name} has scale_factor={packing.scale:g} and add_offset={packing.offset:g}, but its values may or "
        "may not be unpacked already. Open it with mask_and_scale=True, or apply xarray.decode_cf if it is still "
        "packed. If it is not, delete those attributes."
    )


def _is_mask(values: np.ndarray) -> bool:
    """Say whether the values are zeros and ones, as from a comparison, which keeps a raster's attributes."""
    return np.array_equal(np.unique(values), [0, 1])


def _is_invalid(
    stored: np.ndarray, values: np.ndarray, missing: np.ndarray, attrs: Mapping[Hashable, object]
) -> np.ndarray:
    """Find the values outside `valid_range`. CF states it for the stored numbers, but some files for the values."""
    both = _numbers(attrs, "valid_range", stored.dtype)
    lower = (both[:1] or _numbers(attrs, "valid_min", stored.dtype) or [-np.inf])[0]
    upper = (both[1:] or _numbers(attrs, "valid_max", stored.dtype) or [np.inf])[0]
    suits_stored = all(np.isinf(end) or end.is_integer() for end in (lower, upper))
    for numbers in (stored, values) if suits_stored else (values, stored):
        slack = _ROUNDING if numbers.dtype.kind == "f" else 0.0
        ends = np.array([lower, upper]) * (1 + slack * np.sign([-lower, upper]))
        outside = (numbers < ends[0]) | (numbers > ends[1])
        if not np.all(outside | missing):
            return outside
    # A range that leaves no value of a varying field is from before a change of units, which kept the attributes.
    is_stale = _is_mask(values[~missing]) or (stored.dtype.kind == "f" and np.unique(stored[~missing]).size > 1)
    return np.full(stored.shape, not is_stale)
