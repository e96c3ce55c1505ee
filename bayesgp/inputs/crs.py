"""Read and convert coordinate reference systems. The order is always (x, y), as in GeoPandas and in rasters."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .libraries import is_data_array, optional
from .messages import in_rows
from .units import DEGREE

if TYPE_CHECKING:
    import xarray as xr

LONGITUDE_LATITUDE = "EPSG:4326"
_EARTH_RADII = (6.3e6, 6.4e6)  # in metres; every ellipsoid of the Earth lies between these
_CRS_MARKS = frozenset({"crs", "crs_wkt", "spatial_ref", "grid_mapping_name"})  # attributes that rioxarray reads


@dataclasses.dataclass(frozen=True)
class Crs:
    """A model's sites are in this coordinate reference system."""

    wkt: str
    unit: str  # of the coordinates
    geographic: bool


def working_crs(wkt: str, name: str) -> Crs:
    """Choose the system for sites that came in this one. It is the same, unless its angles are not degrees."""
    crs = optional("pyproj").CRS(wkt)
    if crs.is_geocentric:
        raise ValueError(f"{name} has the geocentric CRS {crs.name!r}. Convert it with .to_crs(4326).")
    if crs.is_geographic and not _EARTH_RADII[0] < crs.ellipsoid.semi_major_metre < _EARTH_RADII[1]:
        raise ValueError(f"{name} has the CRS {crs.name!r}, which is not of the Earth. Project it with .to_crs.")
    if crs.is_geographic and not math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1)):
        crs = optional("pyproj").CRS(LONGITUDE_LATITUDE)
    return Crs(crs.to_wkt(), crs.axis_info[0].unit_name, crs.is_geographic)


def crs_of(values: "xr.Dataset | xr.DataArray", name: str) -> str | None:
    """Read the CRS of xarray data as WKT, if it states one."""
    dataset = values.to_dataset(name="values") if is_data_array(values) else values
    attributes = set(dataset.attrs).union(*(variable.attrs for variable in dataset.variables.values()))
    if not _CRS_MARKS & attributes:
        return None
    rioxarray = optional("rioxarray")
    try:
        found = [dataset.rio.crs]
    except rioxarray.exceptions.RioXarrayError as error:
        raise ValueError(f"{name} has no single CRS: {error} State one with .rio.write_crs.") from error
    # rioxarray finds the variable that describes a CRS only if it is a coordinate, and is linked to by name.
    for key, variable in dataset.variables.items():
        if not variable.ndim and _CRS_MARKS & set(variable.attrs):
            found.append(optional("xarray").DataArray(0, {key: variable}).rio.write_grid_mapping(key).rio.crs)
    return next((crs.to_wkt() for crs in found if crs), None)


def unit_of(wkt: str) -> str:
    """Name the unit of a grid's axes in this CRS. rioxarray labels any angle as degrees."""
    crs = optional("pyproj").CRS(wkt)
    return DEGREE if crs.is_geographic else crs.axis_info[0].unit_name


def has_true_angles(wkt: str) -> bool:
    """Say whether the coordinates are longitude and latitude, and not a projection or angles about a rotated pole."""
    crs = optional("pyproj").CRS(wkt)
    return crs.is_geographic and not crs.is_derived


def crs_name(wkt: str) -> str:
    return repr(optional("pyproj").CRS(wkt).name)


def same_crs(first: str, second: str) -> bool:
    return first == second or optional("pyproj").CRS(first).equals(second, ignore_axis_order=True)


def reproject(points: Float[np.ndarray, "m 2"], source: str, target: str, name: str) -> Float[np.ndarray, "m 2"]:
    """Take points from one CRS to another. Missing points stay missing."""
    if same_crs(source, target):
        return points
    pyproj = optional("pyproj")
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(f"{name} cannot be taken from the CRS {crs_name(source)} to {crs_name(target)}.") from error
    missing = np.isnan(points).any(axis=1)
    moved = np.column_stack(transformer.transform(*points.T))
    if (lost := np.flatnonzero(~missing & ~np.isfinite(moved).all(axis=1))).size:
        raise ValueError(
            f"{name} cannot be taken from the CRS {crs_name(source)} to {crs_name(target)} {in_rows(lost)}. "
            "Check that its coordinates really are in that CRS."
        )
    return np.where(missing[:, None], np.nan, moved)
