"""Read points and coordinate reference systems, and tell longitude from latitude by name.

The order is always (x, y), as in GeoPandas and in rasters.
"""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .libraries import is_data_array, is_instance, optional
from .messages import listing, numbered, quoted
from .metadata import DEGREE

if TYPE_CHECKING:
    import xarray as xr
    from geopandas import GeoSeries

LONGITUDE_LATITUDE = "EPSG:4326"
MAP_AXES = ("x", "y", "z")  # what GeoPandas and rioxarray call the coordinates


def has_geometry(values: object) -> bool:
    if is_instance(values, "geopandas", "GeoDataFrame"):
        return values.active_geometry_name in values.columns  # type: ignore[attr-defined]
    return getattr(getattr(values, "dtype", None), "name", None) == "geometry"


def read_points(values: object, name: str) -> "GeoSeries":
    """Read the points of a value that `has_geometry`. A frame's other columns play no part."""
    geometry = optional("geopandas").GeoSeries(getattr(values, "geometry", values)).copy()
    if (empty := np.flatnonzero(geometry.is_empty)).size:
        raise ValueError(f"{name} has an empty geometry in rows {numbered(empty)}. Drop those rows from every input.")
    kinds = geometry.geom_type
    if (others := np.flatnonzero(kinds.notna() & (kinds != "Point"))).size:
        raise ValueError(
            f"{name} must hold points, but has a {listing(kinds.iloc[others].unique())} in rows {numbered(others)}. "
            "Take one point for each with .centroid or .representative_point(). For the mean over a polygon, predict "
            "at points inside it and call .average()."
        )
    if geometry.z.nunique() > 1:
        raise ValueError(
            f"The points of {name} differ in z, whose unit need not be that of x and y. Drop it with .force_2d(), "
            "or pass .get_coordinates(include_z=True) for three dimensions."
        )
    return geometry


def crs_of_points(points: "GeoSeries") -> str | None:
    return None if points.crs is None else points.crs.to_wkt()


# Coordinate reference systems, which are passed around as WKT


@dataclasses.dataclass(frozen=True)
class Crs:
    """The coordinate reference system of a model's sites."""

    wkt: str
    unit: str  # of the coordinates
    geographic: bool


def working_crs(wkt: str, name: str) -> Crs:
    """Choose the system for sites that came in this one. It is the same, unless its angles are not degrees."""
    crs = optional("pyproj").CRS(wkt)
    if crs.is_geocentric:
        raise ValueError(f"{name} has the geocentric CRS {crs.name!r}. Convert it with .to_crs(4326).")
    if crs.is_geographic and not 6.3e6 < crs.ellipsoid.semi_major_metre < 6.4e6:  # as for every ellipsoid of the Earth
        raise ValueError(f"{name} has the CRS {crs.name!r}, which is not of the Earth. Project it with .to_crs.")
    if crs.is_geographic and not math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1)):
        crs = optional("pyproj").CRS(LONGITUDE_LATITUDE)
    return Crs(crs.to_wkt(), crs.axis_info[0].unit_name, crs.is_geographic)


def crs_of(values: "xr.Dataset | xr.DataArray", name: str) -> str | None:
    """Read the CRS of xarray data as WKT, if it states one."""
    dataset = values.to_dataset(name="values") if is_data_array(values) else values
    attributes = set(dataset.attrs).union(*(variable.attrs for variable in dataset.variables.values()))
    marks = {"crs", "crs_wkt", "spatial_ref", "grid_mapping_name"}  # the attributes that rioxarray reads
    if not marks & attributes:
        return None
    rioxarray = optional("rioxarray")
    try:
        found = [dataset.rio.crs]
    except rioxarray.exceptions.RioXarrayError as error:
        raise ValueError(f"{name} has no single CRS: {error} State one with .rio.write_crs.") from error
    # rioxarray finds the variable that describes a CRS only if it is a coordinate, and is linked to by name.
    for key, variable in dataset.variables.items():
        if not variable.ndim and marks & set(variable.attrs):
            found.append(optional("xarray").DataArray(0, {key: variable}).rio.write_grid_mapping(key).rio.crs)
    return next((crs.to_wkt() for crs in found if crs), None)


def with_crs(dataset: "xr.Dataset", crs: str | None) -> "xr.Dataset":
    if crs is None:
        return dataset
    optional("rioxarray")
    for variable in dataset.data_vars.values():
        variable.encoding["_FillValue"] = np.nan
    return dataset.rio.write_crs(crs)


def unit_of(wkt: str) -> str:
    """Write the unit of a grid's axes in this CRS as rioxarray does, to which any angle is in degrees."""
    crs = optional("pyproj").CRS(wkt)
    metres = crs.axis_info[0].unit_conversion_factor
    return DEGREE if crs.is_geographic else "metre" if metres == 1 else f"{metres} metre"


def has_true_angles(wkt: str) -> bool:
    """Say whether the coordinates are longitude and latitude, and not a projection or angles about a rotated pole."""
    crs = optional("pyproj").CRS(wkt)
    return crs.is_geographic and not crs.is_derived


def crs_name(wkt: str) -> str:
    return repr(optional("pyproj").CRS(wkt).name)


def same_crs(first: str, second: str) -> bool:
    return first == second or optional("pyproj").CRS(first).equals(second, ignore_axis_order=True)


def check_same_crs(own: str | None, known: Sequence[str | None], name: str) -> None:
    """Raise if a value has a CRS, and the grid is known only by others."""
    others = [crs for crs in known if crs is not None]
    if own is not None and others and not any(same_crs(own, crs) for crs in others):
        raise ValueError(
            f"{name} has the CRS {crs_name(own)} and new_sites has {crs_name(others[0])}. "
            "Put them on one grid with .rio.reproject_match."
        )


def reproject(points: Float[np.ndarray, "m 2"], source: str, target: str, name: str) -> Float[np.ndarray, "m 2"]:
    """Take points from one CRS to another. Missing points stay missing."""
    if same_crs(source, target):
        return points
    pyproj = optional("pyproj")
    fault = f"{name} cannot be reprojected from the CRS {crs_name(source)} to {crs_name(target)}"
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(f"{fault}: pyproj knows no transformation between them. Give it in the latter.") from error
    missing = np.isnan(points).any(axis=1)
    moved = np.column_stack(transformer.transform(*points.T))
    if (lost := np.flatnonzero(~missing & ~np.isfinite(moved).all(axis=1))).size:
        raise ValueError(f"{fault} in rows {numbered(lost)}. Check that its coordinates really are in that CRS.")
    return np.where(missing[:, None], np.nan, moved)


# Names of axes

# What is often joined to "lat" or "lon" with no break, as in "XLAT", "gpslon" or "latdd".
_BEFORE = "(x|r|geo|gps|dec|decimal|deg|site|start|end|mid|cent|intpt)?"
_AFTER = "(s|d|dd|deg|degs|degrees?|dec|wgs|coords?)?"
# Each pattern matches one whole word of a column's name, so that "plate" and "along" match neither.
_ANGLES = {
    "longitude": f"{_BEFORE}(lon|long|lng){_AFTER}|.*longitud.*|l(ä|ae)ngengrad",
    "latitude": f"{_BEFORE}lat{_AFTER}|.*latitud.*|breite(ngrad)?",
}
# These count only where neither name is an angle's: "lon_y" is a longitude with the suffix of a merge.
_PLANE = {
    "longitude": "(coord)?x(coord(inate)?s?|pos)?|e|east(ings?)?",
    "latitude": "(coord)?y(coord(inate)?s?|pos)?|n|north(ings?)?",
}


def axis_named(text: str, spellings: dict[str, str] = _ANGLES) -> str | None:
    """Say whether a word of `text` names the "longitude" or the "latitude". Both or neither give None."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)  # "decimalLat", "GPSLat"
    words = re.findall(r"[^\W\d_]+", spaced.lower())
    axes = [axis for axis, pattern in spellings.items() if any(re.fullmatch(pattern, w) for w in words)]
    return axes[0] if len(axes) == 1 else None


def find_axes(names: Sequence[str]) -> tuple[str, str] | None:
    """Find the one pair among `names` that reads as (x, y), or failing that as (longitude, latitude)."""
    for spellings in (_PLANE, _ANGLES):
        x, y = ([text for text in names if axis_named(text, spellings) == axis] for axis in spellings)
        if len(x) == len(y) == 1:
            return x[0], y[0]
    return None


def check_longitude_first(names: Sequence[str] | None, name: str) -> None:
    """Raise if `names` say (latitude, longitude).

    A model's own sites are refused, not reordered: a plain array of new sites could then be meant in either order.
    """
    if names is not None and is_latitude_first(names, name):
        raise ValueError(
            f"{name} has columns {quoted(names)}, which puts latitude first, but geographic=True needs the order "
            f"(longitude, latitude). Select them as {[names[1], names[0], *names[2:]]}, and keep that order in any "
            "plain array of new sites."
        )


def is_latitude_first(names: Sequence[str], name: str) -> bool:
    """Say whether geographic columns are named (latitude, longitude). Raise if their names fit neither order."""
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
        first, second = (axis_named(text, _PLANE) for text in names[:2])
    if first == second:  # as for "x1" and "x2", which only number the columns
        return False
    return first == "latitude" or second == "longitude"
