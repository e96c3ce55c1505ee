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
    "1": r"-|unitless|dimensionless",
}


class Stated(NamedTuple):
    """What the attributes of a column said about its numbers."""

    unit: str | None = None
    was_packed: bool = False  # until it was read
    are_flags: bool = False  # codes that `flag_values` lists, and not amounts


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
        _check_still_packed(stored[~missing], variable, name)
        values = _decode_cf(stored.astype(float), pending)

    is_flag = np.isin(stored, _stored_numbers(variable, "flag_values"))
    if not isinstance(variable, optional("xarray").IndexVariable):  # an axis has no gaps, and may be shifted by a turn
        missing |= _is_invalid(stored, values, missing | is_flag, variable, name)
    are_flags = bool(is_flag[~missing].any())
    if are_flags and not is_flag[~missing].all():
        raise ValueError(
            f"{name} holds both its flag_values and other numbers. If those are amounts, give their ends as the "
            "attribute 'valid_range', outside which flags are missing. If all are categories, list them in flag_values."
        )
    values = np.where(missing, np.nan, values) if missing.any() else values
    return values, Stated(stated_unit(attrs), bool(pending), are_flags)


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


def _check_still_packed(present: np.ndarray, variable: "xr.Variable", name: str) -> None:
    """Raise unless these are a file's integers. Arithmetic keeps a packing among the attributes, but no encoding."""
    are_integers = _type_in_file(variable).kind in "iu" and not np.any(present % 1)
    is_from_a_comparison = np.array_equal(np.unique(present), [0, 1])
    if present.size and (is_from_a_comparison or not are_integers):
        raise ValueError(
            f"{name} has a scale_factor or add_offset, but its values may or may not be unpacked already. If it is "
            "still packed, open it with mask_and_scale=True, or apply xarray.decode_cf to its Dataset. If it is not, "
            "delete those attributes."
        )


def _is_invalid(
    stored: np.ndarray, values: np.ndarray, is_code: np.ndarray, variable: "xr.Variable", name: str
) -> np.ndarray:
    """Find the cells outside `valid_range`, which xarray does not apply. Fills and flags are marked by `is_code`."""
    both = _stored_numbers(variable, "valid_range")
    lower = (both[:1] or _stored_numbers(variable, "valid_min") or [-np.inf])[0]
    upper = (both[1:] or _stored_numbers(variable, "valid_max") or [np.inf])[0]
    # CF states the range for the stored integers, which cannot be meant if it has fractions.
    numbers = stored if all(np.isinf(end) or end.is_integer() for end in (lower, upper)) else values
    in_file = _type_in_file(variable)
    is_wider = in_file.kind == "i" and (np.iinfo(in_file).max < upper < np.inf or upper < lower)
    if is_wider and not -np.inf < lower < 0 and np.any(numbers[~is_code] < 0):
        raise ValueError(
            f"{name} has signed integers, but a valid_range that ends at {upper:g}, as of unsigned ones. Open it "
            "with mask_and_scale=False, and set its attribute _Unsigned to 'true'. Or else correct that range."
        )
    rounding = 4 * float(np.finfo(np.float32).eps) if numbers.dtype.kind == "f" else 0.0
    ends = np.array([lower, upper]) * (1 + rounding * np.sign([-lower, upper]))
    is_outside = (numbers < ends[0]) | (numbers > ends[1])
    if np.all(is_outside | is_code) and np.unique(numbers[~is_code]).size > 1:
        raise ValueError(
            f"No value of {name} lies in its valid range, {lower:g} to {upper:g}, which CF states for the numbers as "
            "they were stored. If it no longer holds, delete the attribute valid_range, or valid_min and valid_max."
        )
    return is_outside


def _type_in_file(variable: "xr.Variable") -> np.dtype:
    return np.dtype(variable.encoding.get("rasterio_dtype", variable.encoding.get("dtype", variable.dtype)))


def _stored_numbers(variable: "xr.Variable", key: str) -> list[float]:
    """Read an attribute that has the type of the stored numbers, and so shares their `_Unsigned`."""
    numbers = _numbers(variable.attrs.get(key))
    if str(variable.attrs.get("_Unsigned", variable.encoding.get("_Unsigned"))).lower() != "true":
        return numbers
    return [number % 256 ** _type_in_file(variable).itemsize if number < 0 else number for number in numbers]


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
    if unit.lower() in ("", "none", "unknown"):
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
    if " since " in source + target:
        converted = _convert_times(values, source, target)
        advice = "Give dates in the standard calendar, such as those of xarray.decode_cf."
    else:
        converted = _convert_by_pint(values, source, target, is_difference=_DIFFERENCE in unit + wanted)
        advice = "Convert the values if they need it, and correct or delete the attribute 'units'."
    if converted is None:
        raise ValueError(f"{name} has the units {unit!r}, which cannot be converted to {wanted!r}. {advice}")
    return converted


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


def _convert_by_pint(values: Array, unit: str, wanted: str, is_difference: bool) -> Array | None:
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
    if origin == 0 and math.isclose(
        to_target(np.ones(())), 1, rel_tol=1e-5
    ):  # "ft" is also written for the US survey foot
        return values
    return to_target(values) - origin if is_difference else to_target(values)


def _parse(unit: str) -> tuple[float, "pint.Unit"]:
    """Split off a multiple, as in "100 km" or rioxarray's "0.3048 metre", and write "m s-1" as "m s**-1"."""
    multiple, rest = re.findall(rf"(?:({_NUMBER})(?: +(?=\w)|$))?(.*)", unit)[0]
    return float(multiple or 1), _registry().parse_units(re.sub(r"(?<=[A-Za-z])(?=-?\d)", "**", _name_in_pint(rest)))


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
