"""Convert between units of length, angle, time and temperature, as CF writes them."""

import functools
import math
import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .libraries import is_data_array, optional
from .packing import decode_cf

DEGREE = "degree"

_NO_UNIT = ("", "1", "-", "none", "unknown", "unitless", "dimensionless")
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_MULTIPLE = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?)? ?(.*)")  # "100 km", or rioxarray's "0.3048 metre"
_SAME_SIZE = 1e-5  # "ft" is also written for the US survey foot, which is 2e-6 longer


class Measure(NamedTuple):
    """A value in this unit is `size * value + origin` in metres, radians, seconds or kelvin."""

    kind: str
    size: float
    origin: float = 0.0


_NOT_IN_PROJ = {
    DEGREE: Measure("angular", math.radians(1)),
    "mile": Measure("linear", 1609.344),
    **dict.fromkeys(("s", "sec", "second"), Measure("duration", 1)),
    **dict.fromkeys(("min", "minute"), Measure("duration", 60)),
    **dict.fromkeys(("h", "hr", "hour"), Measure("duration", 3600)),
    **dict.fromkeys(("d", "day"), Measure("duration", 86_400)),
    **dict.fromkeys(("k", "kelvin"), Measure("temperature", 1)),
    **dict.fromkeys(("c", "celsiu"), Measure("temperature", 1, 273.15)),  # a final "s" is dropped as a plural's
    **dict.fromkeys(("f", "fahrenheit"), Measure("temperature", 5 / 9, 459.67 * 5 / 9)),
}


def stated_unit(attrs: Mapping[Hashable, object]) -> str | None:
    """Read the `units` attribute. An unusual calendar becomes part of the unit."""
    unit, calendar = str(attrs.get("units", "")).strip(), str(attrs.get("calendar", "standard")).lower()
    if unit.lower() in _NO_UNIT:
        return None
    return unit if calendar in _USUAL_CALENDARS else f"{unit} in the {calendar} calendar"


def has_unit(values: object) -> bool:
    return is_data_array(values) and stated_unit(values.attrs) is not None


def convert(values: Array, unit: str | None, wanted: str | None, name: str) -> Array:
    """Express `values` in the `wanted` unit. They stay as they are if either unit is not stated."""
    if unit is None or wanted is None or _spelling(unit) == _spelling(wanted):
        return values
    source, target = measure(unit), measure(wanted)
    problem = f"{name} has the units {unit!r}, which cannot be converted to {wanted!r}."
    advice = "Convert the values if they need it, and correct or delete the attribute 'units'."
    if (source is None or target is None) and " since " in unit + wanted:
        advice = "Give dates in the standard calendar, such as those of xarray.decode_cf."
    if source is None or target is None or source.kind != target.kind:
        raise ValueError(f"{problem} {advice}")
    ratio = 1.0 if math.isclose(source.size, target.size, rel_tol=_SAME_SIZE) else source.size / target.size
    return ratio * values + (source.origin - target.origin) / target.size


def check_same_unit(unit: str | None, wanted: str | None, name: str, other: str) -> None:
    """Raise if two units differ, where it is not safe to convert from one to the other."""
    if convert(np.ones(()), unit, wanted, name) != 1:
        raise ValueError(
            f"{name} has the units {unit!r}, but {other} has {wanted!r}. Convert the values if they need it, and "
            "correct the attribute 'units'."
        )


def measure(unit: str) -> Measure | None:
    """Look a unit up. One that is not a known length, angle, time or temperature gives None."""
    if " since " in unit:
        return _measure_dates(unit)
    multiple, word = _MULTIPLE.findall(_spelling(unit))[0]
    found = _NOT_IN_PROJ.get(word) or _proj_units().get(word)
    return found and found._replace(size=found.size * float(multiple or 1))


def _spelling(unit: str) -> str:
    text = unit.lower().replace("_", " ").replace("meter", "metre").replace("feet", "foot")
    if re.fullmatch(r"(decimal |arc ?)?(deg(rees?)?|°) ?(e|n|east|north)?", text):
        return DEGREE
    return re.sub("^(degrees?|deg|°) ?|(?<=[a-z]{2})s$", "", text)  # "degC" is "C", and "days" is "day"


@functools.cache
def _proj_units() -> dict[str, Measure]:
    units = optional("pyproj").database.get_units_map().values()
    return {
        _spelling(name): Measure(unit.category, unit.conv_factor)
        for unit in units
        for name in (unit.name, unit.proj_short_name)
        if name and unit.conv_factor and unit.category in ("linear", "angular")
    }


def _measure_dates(unit: str) -> Measure | None:
    """xarray decodes the times 0 and 1, which give the origin in UTC and the step."""
    try:
        start, after = decode_cf(np.arange(2), {"units": unit})
    except ValueError:
        return None
    if unit.endswith("calendar") or not isinstance(start, np.datetime64):
        return None
    second = np.timedelta64(1, "s")
    return Measure("date", (after - start) / second, (start - np.datetime64(0, "s")) / second)
