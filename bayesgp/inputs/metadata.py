"""Follow the CF attributes of a variable: its packing, its missing values and its unit.

xarray unpacks and pint converts. What the attributes do not settle is refused, with the call that settles it.
"""

import functools
import math
import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..runtime.arrays import Array
from .libraries import is_data_array, optional

if TYPE_CHECKING:
    import pint
    import xarray as xr

DEGREE = "degree"

_Attributes: TypeAlias = Mapping[Hashable, object]

_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_RANGES = ("valid_range", "valid_min", "valid_max")
_NUMBER = r"[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?"
_DIFFERENCE = " as a difference"

# Units as CF files and GIS tools spell them, by their names in pint. Stored models hold the former.
_SYNONYMS = {
    DEGREE: r"(decimal |arc ?)?(deg(rees?)?|°) ?(e|n|east|north)?",
    "degC": r"(deg(rees?)?|°)? ?(c|celsius)",
    "degF": r"(deg(rees?)?|°)? ?(f|fahrenheit)",
    "kelvin": r"(deg(rees?)?|°)? ?(k|kelvins?)",
    "metre": r"m|met(er|re)s?",
    "km": r"km|kilomet(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "foot": r"ft|f(oo|ee)t",
    "survey_foot": r"us survey f(oo|ee)t|us-ft",
    "mile": r"(statute )?miles?",
    "nautical_mile": r"kmi|nautical miles?",
    "radian": r"radians?",
    "second": r"s|seconds?",
    "minute": r"minutes?",
    "hour": r"h|hours?",
    "day": r"d|days?",
    "percent": r"%|percent(age)?|pct",
    "1e-3": r"1\.?e-0*3|0?\.001|psu",  # of salinity
}


class Stated(NamedTuple):
    """What the attributes of a column said about its numbers."""

    unit: str | None = None
    was_packed: bool = False  # until it was read
    are_flags: bool = False  # codes that `flag_values` lists, and not amounts
    median_before: float | None = None  # before it was unpacked, if arithmetic may have unpacked it already


def apply_attributes(values: np.ndarray, variable: "xr.Variable", name: str) -> tuple[np.ndarray, Stated]:
    """Unpack the `values` of a variable, with NaN or None for those that are missing."""
    attrs = variable.attrs
    if values.dtype.kind in "OU":
        marks = [attrs[key] for key in _FILLS if isinstance(attrs.get(key), str)]
        return np.where(np.isin(values, marks), np.array(None), values) if marks else values, Stated()
    if values.dtype.kind not in "iuf" or not attrs:
        return values, Stated()
    if "_Unsigned" in attrs and values.dtype.kind in "iu":
        values = _decode_cf(values, {"_Unsigned": str(attrs["_Unsigned"]).lower()})
    fills = [fill for key in _FILLS for fill in _stored_numbers(variable, key)]
    missing = np.isnan(values) | _is_among(values, fills)

    # xarray and rioxarray move a packing to the encoding once they have applied it.
    applied = _packing(variable.encoding, name)
    pending = {} if applied else _packing(attrs, name)
    stored = values
    if applied:
        stored = (values.astype(float) - applied["add_offset"]) / applied["scale_factor"]
        stored = stored.round() if _type_in_file(variable).kind in "iu" else stored
        missing |= _is_among(stored, fills)
    if pending:
        _check_still_packed(stored[~missing], pending, variable, name)
        values = _decode_cf(stored.astype(float), pending)

    # Flags stay signed when xarray applies `_Unsigned`, and its arithmetic then forgets that it did.
    is_flag = np.isin(stored, _stored_numbers(variable, "flag_values") + _as_unsigned(attrs.get("flag_values")))
    if not isinstance(variable, optional("xarray").IndexVariable):  # an axis has no gaps, and may be shifted by a turn
        missing |= _is_invalid(stored, values, missing | is_flag, variable, name)
    are_flags = bool(is_flag[~missing].any())
    if are_flags and not is_flag[~missing].all():
        raise ValueError(
            f"{name} holds both codes that its attribute flag_values lists, and other numbers. If those others are "
            "amounts, set the attribute valid_range to their range, and codes outside it count as missing. If they "
            "are categories too, add them to flag_values."
        )
    values = np.where(missing, np.nan, values) if missing.any() else values
    is_in_doubt = bool(pending) and not _is_from_a_file(variable) and not missing.all()
    median_before = float(np.median(stored[~missing])) if is_in_doubt else None
    return values, Stated(stated_unit(attrs), bool(pending), are_flags, median_before)


def without_a_fill_of_zero(values: object) -> object:
    """Let zero be a value, as it is in weights whose raster marks the cells outside a block in that way."""
    if not is_data_array(values):
        return values
    copy = values.copy(deep=False)
    copy.attrs = {key: value for key, value in values.attrs.items() if key not in _FILLS or np.any(value != 0)}
    return copy


def _decode_cf(values: np.ndarray, attrs: Mapping[str, object]) -> np.ndarray:
    xarray = optional("xarray")
    return xarray.decode_cf(xarray.DataArray(values, attrs=attrs).to_dataset(name="v")).v.values


def _packing(attrs: _Attributes, name: str) -> dict[str, float]:
    """Return the `scale_factor` and `add_offset`, or nothing if they change no value."""
    neutral, packing = {"scale_factor": 1.0, "add_offset": 0.0}, {}
    for key, by_band in zip(neutral, ("scales", "offsets"), strict=True):
        packing[key], *others = {*_numbers(attrs.get(key)), *_numbers(attrs.get(by_band))} or {neutral[key]}
        if others:
            raise ValueError(
                f"{name} has a {key} for each band, in its attribute {by_band!r}. Open it with "
                "rioxarray.open_rasterio(..., band_as_variable=True), which gives each band its own."
            )
    return {} if packing == neutral else packing


def _is_from_a_file(variable: "xr.Variable") -> bool:
    """Say whether a variable is as it was opened. Arithmetic keeps a packing among the attributes, but no encoding."""
    return bool({"rasterio_dtype", "dtype"} & set(variable.encoding))


def _check_still_packed(present: np.ndarray, packing: dict[str, float], variable: "xr.Variable", name: str) -> None:
    """Raise unless these can be a file's numbers."""
    distinct = np.unique(present)
    if _type_in_file(variable).kind in "iu":
        are_stored = not np.any(distinct % 1)
    elif _is_from_a_file(variable):
        are_stored = True
    else:  # `.where` makes floats of the integers, and unpacking would have given a varying field fractions
        would_show = distinct.size > 1 and any(number % 1 for number in packing.values())
        lost_its_width = _is_unsigned(variable) and np.any(distinct < 0)
        are_stored = would_show and not np.any(distinct % 1) and not lost_its_width
    is_from_a_comparison = np.array_equal(distinct, [0, 1])
    if present.size and (is_from_a_comparison or not are_stored):
        raise ValueError(
            f"{name} has a scale_factor or add_offset, but its values may or may not be unpacked already. If it is "
            "still packed, open it with mask_and_scale=True, or apply xarray.decode_cf to its Dataset before any "
            "arithmetic. If it is not, delete those attributes."
        )


def _is_invalid(
    stored: np.ndarray, values: np.ndarray, is_code: np.ndarray, variable: "xr.Variable", name: str
) -> np.ndarray:
    """Find the cells outside `valid_range`, which xarray does not apply. Fills and flags are marked by `is_code`."""
    given = [variable.attrs[key] for key in _RANGES if key in variable.attrs]
    if not given:
        return np.zeros(stored.shape, bool)
    in_file, is_float = _type_in_file(variable), np.asarray(given[0]).dtype.kind == "f"
    is_unpacked = _is_range_unpacked(stored[~is_code], is_float, variable, name)
    numbers = values if is_unpacked else stored
    lower, upper = _ends(
        *(_numbers(variable.attrs.get(key)) if is_unpacked else _stored_numbers(variable, key) for key in _RANGES)
    )

    distinct = np.unique(numbers[~is_code])
    has_fractions = bool(np.any(distinct != distinct.round()))
    is_wider = in_file.kind == "i" and np.iinfo(in_file).max < upper < 256**in_file.itemsize
    if (is_wider or upper < lower) and not has_fractions:
        if not -np.inf < lower < 0 and np.any(distinct < 0):
            raise ValueError(
                f"{name} has signed integers, but a valid_range that ends at {upper:g}, as of unsigned ones. Open it "
                "with mask_and_scale=False, and set its attribute _Unsigned to 'true'. Or else correct that range."
            )
        upper = (_as_unsigned(given[-1]) or [upper])[-1]
    rounding = 4 * float(np.finfo(np.float32).eps) if numbers.dtype.kind == "f" else 0.0
    lowest, highest = lower * (1 - math.copysign(rounding, lower)), upper * (1 + math.copysign(rounding, upper))

    # Codes for missing values are few. If a varying field lies outside, the range is for other numbers than these.
    inside = distinct[(lowest <= distinct) & (distinct <= highest)].size
    if distinct.size == 1 and not inside:
        raise ValueError(
            f"{name} holds only the value {distinct[0]:g}, which is outside its valid range, {lower:g} to {upper:g}. "
            "If it is a true value, delete the attribute valid_range, or valid_min and valid_max. If it marks missing "
            "cells, set the attribute missing_value to it."
        )
    if distinct.size - inside > max(inside, 1):
        if has_fractions and not inside:  # it has been unpacked or converted since, which kept the attributes
            return np.zeros(stored.shape, bool)
        if is_float != has_fractions or not inside:
            raise ValueError(
                f"Most values of {name} lie outside its valid range, {lower:g} to {upper:g}, which may be for packed "
                "numbers or for unpacked ones. Delete the attribute valid_range, or valid_min and valid_max, and mask "
                "any cells that are not valid with .where."
            )
    return (numbers < lowest) | (numbers > highest)


def _is_range_unpacked(stored: np.ndarray, is_float: bool, variable: "xr.Variable", name: str) -> bool:
    """Say whether a valid range is of the unpacked values, although CF states it for the stored numbers, in their type.

    As netCDF-Java has it, that is so for floats on a file of integers. But GDAL makes floats of any range.
    """
    lower, upper = _ends(*(_numbers(variable.attrs.get(key)) for key in _RANGES))
    if lower % 1 > 0 or upper % 1 > 0:
        return True
    in_file, packing = _type_in_file(variable), _packing(variable.encoding, name) or _packing(variable.attrs, name)
    if not (packing and is_float and in_file.kind in "iu") or "rasterio_dtype" in variable.encoding:
        return False
    # Some files only have the type wrong: their range fits the integers, and is wider than the packing can reach.
    distinct = np.unique(stored)
    fits = 2 * np.count_nonzero((lower <= distinct) & (distinct <= upper)) > distinct.size
    count = 256**in_file.itemsize
    return not (fits and abs(packing["scale_factor"]) * count < upper - lower < count)


def _ends(both: list[float], least: list[float], most: list[float]) -> tuple[float, float]:
    return (both[:1] or least or [-np.inf])[0], (both[1:] or most or [np.inf])[0]


def _type_in_file(variable: "xr.Variable") -> np.dtype:
    return np.dtype(variable.encoding.get("rasterio_dtype", variable.encoding.get("dtype", variable.dtype)))


def _stored_numbers(variable: "xr.Variable", key: str) -> list[float]:
    """Read an attribute that has the type of the stored numbers, and so shares their `_Unsigned`."""
    numbers = _numbers(variable.attrs.get(key))
    if not _is_unsigned(variable) or _type_in_file(variable).kind == "f":
        return numbers
    return [number % 256 ** _type_in_file(variable).itemsize if number < 0 else number for number in numbers]


def _is_unsigned(variable: "xr.Variable") -> bool:
    return str(variable.attrs.get("_Unsigned", variable.encoding.get("_Unsigned"))).lower() == "true"


def _as_unsigned(attribute: object) -> list[float]:
    """Read an attribute of signed integers as unsigned ones of their own width. Any other gives nothing."""
    array = np.asarray(attribute)
    return _numbers(array.astype(f"u{array.itemsize}")) if array.dtype.kind == "i" else []


def _numbers(attribute: object) -> list[float]:
    """Read an attribute as numbers. GDAL may have left it as text."""
    items = re.findall(_NUMBER, attribute) if isinstance(attribute, str) else np.ravel(np.array(attribute, object))
    return [float(item) for item in items if item is not None]


def _is_among(values: np.ndarray, fills: list[float]) -> np.ndarray:
    """Find the fills, although they or the values may have passed through single precision."""
    with np.errstate(over="ignore"):
        rounded = np.array(fills if values.dtype.kind == "f" else [], np.float32)
    return np.isin(values, [*fills, *map(float, rounded)])


# Units


def stated_unit(attrs: _Attributes) -> str | None:
    """Read the `units` attribute. An unusual calendar, or being a difference of temperatures, becomes part of it."""
    unit, calendar = str(attrs.get("units", "")).strip(), str(attrs.get("calendar", "standard")).lower()
    if unit.lower() in ("", "-", "none", "unknown", "unitless", "dimensionless"):
        return None
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return f"{unit} in the {calendar} calendar"
    return unit + _DIFFERENCE if "difference" in str(attrs.get("units_metadata")) else unit


def has_unit(values: object) -> bool:
    return is_data_array(values) and stated_unit(values.attrs) is not None


def convert(values: Array, unit: str | None, wanted: str | None, name: str) -> Array:
    """Express `values` in the `wanted` unit. They stay as they are if either unit is not stated."""
    if unit is None or wanted is None:
        return values
    source, target = _name_in_pint(unit), _name_in_pint(wanted)
    if source == target:
        return values
    advice = "Convert the values if they need it, and correct or delete the attribute 'units'."
    if "1" in (source, target):
        converted = _convert_pure_number(values, source, target)
    elif " since " in source + target:
        converted = _convert_times(values, source, target)
        advice = "Give dates in the standard calendar, such as those of xarray.decode_cf."
    else:
        converted = _convert_by_pint(values, source, target, is_difference=_DIFFERENCE in unit + wanted)
    if converted is not None:
        return converted
    if source.replace("Mg", "tonne").lower() == target.replace("Mg", "tonne").lower():  # "hpa" is "hPa"
        return values
    raise ValueError(f"{name} has the units {unit!r}, which cannot be converted to {wanted!r}. {advice}")


def check_same_unit(unit: str | None, wanted: str | None, name: str, other: str) -> None:
    """Raise if two units differ, where it is not safe to convert from one to the other."""
    if convert(np.ones(()), unit, wanted, name) != 1:
        raise ValueError(
            f"{name} has the units {unit!r}, but {other} has {wanted!r}. Convert the values if they need it, and "
            "correct the attribute 'units'."
        )


def _name_in_pint(unit: str) -> str:
    unit = unit.removesuffix(_DIFFERENCE)
    words = unit.lower().replace("_", " ")
    return next((name for name, spellings in _SYNONYMS.items() if re.fullmatch(spellings, words)), unit)


def _convert_pure_number(values: Array, unit: str, wanted: str) -> Array | None:
    """Convert to or from "1", which is a fraction beside another fraction, and otherwise stands for no unit."""
    size = _convert_by_pint(np.ones(()), wanted if unit == "1" else unit, "1")
    if size is None or "1e-3" in (unit, wanted):  # CF gives the same salinities both of these units
        return values
    if math.isclose(size, 1e-3):  # "g/kg" is 1,000 times a humidity in "1", but equals a salinity
        return None
    return _convert_by_pint(values, unit, wanted)


def _convert_by_pint(values: Array, unit: str, wanted: str, is_difference: bool = False) -> Array | None:
    registry = _registry()
    try:
        (size, source), (wanted_size, target) = _parse(unit), _parse(wanted)
    except Exception:  # pint's parser raises many kinds, AssertionError among them
        return None
    # Angles have no dimension in pint, but a root unit, so a slope in degrees does not pass for one in percent.
    if registry.get_root_units(source)[1] != registry.get_root_units(target)[1]:
        return None

    def to_target(numbers: Array) -> Array:
        return registry.convert(size * numbers, source, target) / wanted_size

    origin = to_target(np.zeros(()))
    # "ft" is also written for the US survey foot.
    if origin == 0 and math.isclose(to_target(np.ones(())), 1, rel_tol=1e-5):
        return values
    return to_target(values) - origin if is_difference else to_target(values)


def _parse(unit: str) -> tuple[float, "pint.Unit"]:
    """Split off a multiple, as in "100 km" or rioxarray's "0.3048 metre", and write "m s-1" as "m s**-1"."""
    multiple, rest = re.findall(rf"(?:({_NUMBER})(?: +(?=\w)|$))?(.*)", unit)[0]
    text = re.sub(r"(?<=[A-Za-z])(?=-?\d)", "**", _name_in_pint(rest))
    is_miscased = text.isalpha() and text not in _registry()  # as "Yards" is
    return float(multiple or 1), _registry().parse_units(text.lower() if is_miscased else text)


@functools.cache
def _registry() -> "pint.UnitRegistry":
    """Make a registry of our own, since importing that of cf-xarray would replace the user's."""
    return optional("pint").UnitRegistry()


def _convert_times(values: Array, unit: str, wanted: str) -> Array | None:
    """Convert between units such as "days since 2000-01-01", by the dates that 0 and 1 stand for in each."""
    try:
        own, other = (_decode_cf(np.arange(2), {"units": text}) for text in (unit, wanted))
    except ValueError:
        return None
    if "calendar" in unit + wanted or not own.dtype.kind == other.dtype.kind == "M":
        return None
    step = other[1] - other[0]
    start, wanted_start = (dates[0].astype("datetime64[us]") for dates in (own, other))  # nanoseconds may overflow
    return values * ((own[1] - own[0]) / step) + (start - wanted_start) / step.astype("timedelta64[us]")
