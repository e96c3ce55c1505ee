"""Tell from their names which of two columns is the longitude."""

import re

from .columns import Columns, Names
from .messages import quoted

# What is often joined to "lat" or "lon" with no break, as in "XLAT", "gpslon" or "latdd".
_BEFORE = "(x|r|geo|gps|dec|decimal|deg|site|start|end|mid|cent|intpt)?"
_AFTER = "(s|d|dd|deg|degs|degrees?|dec|wgs|coords?)?"
# Each pattern matches one whole word of a column's name, so that "plate" and "along" match neither.
_ANGLES = {
    "longitude": f"{_BEFORE}(lon|long|lng){_AFTER}|.*longitud.*|l(ä|ae)ngengrad",
    "latitude": f"{_BEFORE}lat{_AFTER}|.*latitud.*|breite(ngrad)?",
}
# These count only where neither name is an angle's: "lon_y" is a longitude with the suffix of a merge.
_MAP_AXES = {
    "longitude": "(coord)?x(coord(inate)?s?|pos)?|e|east(ings?)?",
    "latitude": "(coord)?y(coord(inate)?s?|pos)?|n|north(ings?)?",
}


def longitude_first(columns: Columns, name: str) -> Columns:
    """Put geographic `columns` in the order (longitude, latitude). Names that say nothing leave them as they are."""
    if columns.names is None or not _is_latitude_first(columns.names, name):
        return columns
    return columns.select([1, 0, *range(2, len(columns.names))])


def check_longitude_first(names: Names | None, name: str) -> None:
    """Raise if `names` say (latitude, longitude).

    A model's own sites are refused, not reordered: a plain array of new sites could then be meant in either order.
    """
    if names is not None and _is_latitude_first(names, name):
        raise ValueError(
            f"{name} has columns {quoted(names)}, which puts latitude first, but geographic=True needs the order "
            f"(longitude, latitude). Select them as {[names[1], names[0], *names[2:]]}, and keep that order in any "
            "plain array of new sites."
        )


def are_angles(names: Names) -> bool:
    """Say whether `names` start with a longitude and then a latitude, and not just x and y."""
    return [axis_named(text) for text in names[:2]] == ["longitude", "latitude"]


def find_axes(names: Names) -> Names | None:
    """Find the one pair among `names` that reads as (x, y), or failing that as (longitude, latitude)."""
    for spellings in (_MAP_AXES, _ANGLES):
        x, y = ([text for text in names if axis_named(text, spellings) == axis] for axis in spellings)
        if len(x) == len(y) == 1:
            return x[0], y[0]
    return None


def _is_latitude_first(names: Names, name: str) -> bool:
    if len(names) < 2:  # the check of the shape has more to say
        return False
    first, second, *further = (axis_named(text) for text in names)
    if any(further) and not (first and second):
        raise ValueError(
            f"{name} has columns {quoted(names)}, but geographic=True needs (longitude, latitude) as the first two. "
            "Put time or depth after them."
        )
    if first is not None and first == second:
        raise ValueError(
            f"{name} has columns {quoted(names)}, which both name a {first}, but geographic=True needs "
            "(longitude, latitude). Select one of each, or rename them."
        )
    if first is None and second is None:
        first, second = (axis_named(text, _MAP_AXES) for text in names[:2])
    if first == second:  # as for "x1" and "x2", which only number the columns
        return False
    return first == "latitude" or second == "longitude"


def axis_named(text: str, spellings: dict[str, str] = _ANGLES) -> str | None:
    """Say whether a word of `text` names the "longitude" or the "latitude". Both or neither give None."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)  # "decimalLat", "GPSLat"
    words = re.findall(r"[^\W\d_]+", spaced.lower())
    axes = [axis for axis, pattern in spellings.items() if any(re.fullmatch(pattern, w) for w in words)]
    return axes[0] if len(axes) == 1 else None
