"""Read the points of a GeoSeries or a GeoDataFrame."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .libraries import is_instance, optional
from .messages import in_rows, listing

if TYPE_CHECKING:
    from geopandas import GeoSeries


class Points(NamedTuple):
    geometry: "GeoSeries"
    coordinates: Float[np.ndarray, "m 2"]  # NaN where a geometry is missing
    crs: str | None  # as WKT


def has_geometry(values: object) -> bool:
    if is_instance(values, "geopandas", "GeoDataFrame"):
        return values.active_geometry_name in values.columns  # type: ignore[attr-defined]
    return getattr(getattr(values, "dtype", None), "name", None) == "geometry"


def read_points(values: object, name: str) -> Points:
    """Read the points of a value that `has_geometry`. A frame's other columns play no part."""
    geometry = optional("geopandas").GeoSeries(getattr(values, "geometry", values)).copy()
    if (empty := np.flatnonzero(geometry.is_empty)).size:
        raise ValueError(f"{name} has an empty geometry {in_rows(empty)}. Drop those rows from every input.")
    kinds = geometry.geom_type
    if (others := np.flatnonzero(kinds.notna() & (kinds != "Point"))).size:
        raise ValueError(
            f"{name} must hold points, but has a {listing(kinds.iloc[others].unique())} {in_rows(others)}. Take one "
            "point for each with .centroid or .representative_point(). For the mean over a polygon, predict at points "
            "inside it and call .average()."
        )
    if geometry.z.nunique() > 1:
        raise ValueError(
            f"The points of {name} differ in z, whose unit need not be that of x and y. Drop it with .force_2d(), "
            "or pass .get_coordinates(include_z=True) for three dimensions."
        )
    crs = None if geometry.crs is None else geometry.crs.to_wkt()
    return Points(geometry, np.column_stack([geometry.x, geometry.y]), crs)
