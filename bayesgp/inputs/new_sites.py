"""Read new sites of any form as rows of numbers in a model's own columns, units and CRS."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, has_tracer, xp
from .arrays import Table, as_array, shape_of
from .geography import (
    LONGITUDE_LATITUDE,
    check_longitude_first,
    crs_name,
    crs_of,
    crs_of_points,
    find_axes,
    has_geometry,
    is_latitude_first,
    read_points,
    reproject,
    same_crs,
    unit_of,
)
from .layouts import Geometries, Layout, Rows
from .libraries import is_data_array, is_dataset, is_pandas, optional
from .messages import listing
from .metadata import check_same_unit, convert
from .rasters import Flat, flatten_raster, flatten_stack, is_raster, is_stack
from .schemas import Expected, read_new_table
from .tables import Columns, as_names, check_aligned, check_finite


def read_new_rows(
    new_sites: object, new_covariates: object, expected: Expected, allow_missing: bool
) -> tuple[Float[Array, "cells d"], Float[Array, "cells q"], Layout]:
    """Return the sites and their covariates with a row for each site, missing ones included, and their layout."""
    if new_covariates is not None and not expected.width:
        given = new_covariates.values if isinstance(new_covariates, Columns) else new_covariates
        if is_dataset(given) or np.size(given):  # type: ignore[arg-type]
            raise ValueError("new_covariates were given, but the model has no covariates. Leave them out.")
        new_covariates = None
    flat = _flatten(new_sites, new_covariates, expected)
    sites = _read_sites(flat, expected)
    covariates = _read_covariates(flat.covariates, sites, expected)
    missing = np.full(len(sites.values), flat.is_masked)
    for name, columns in (("new_sites", sites), ("new_covariates", covariates)):
        check_finite(columns, name, allow_missing)
        if not has_tracer(columns.values):
            missing |= np.isnan(columns.values).any(axis=1)
    arrangement = flat.arrangement or Rows(covariates.index if sites.index is None else sites.index)
    layout = Layout(flat.shape or missing.shape, ~missing if missing.any() else None, arrangement)
    return sites.values, covariates.values, layout


def join_columns(columns: Mapping[str, object], sites: object, expected: Expected) -> object:
    """Make one table, stack or Dataset of some covariates. A grid or a GeoDataFrame may hold the others."""
    if not columns:
        return None
    names = expected.covariate_names if len(columns) == len(expected.covariate_names) else tuple(columns)
    values = list(columns.values())
    if is_raster(sites, expected) and all(map(is_data_array, values)):
        return optional("xarray").Dataset(dict(zip(names, values, strict=True)))
    if is_stack(sites) or has_tracer(values):
        return xp.stack([as_array(own, f"new_covariates[{name!r}]") for name, own in columns.items()], axis=-1)
    if len(shapes := {shape_of(own, "new_covariates") for own in values}) > 1 or len(*shapes) != 1:
        raise ValueError(
            f"The columns of new_covariates have the shapes {listing(shapes)}. Give each one value for each site."
        )
    return Table(list(names), values)


def _flatten(sites: object, covariates: object, expected: Expected) -> Flat:
    if isinstance(sites, Columns):
        return Flat(sites, covariates, shape=None)
    if has_geometry(sites):
        return _flatten_points(sites, covariates, expected)
    if is_raster(sites, expected):
        return flatten_raster(sites, covariates, expected)
    _check_crs_of_values(sites, expected)
    if is_stack(sites):
        return flatten_stack(sites, covariates, expected)
    return Flat(sites, covariates, shape=None)


def _check_crs_of_values(sites: object, expected: Expected) -> None:
    """Raise for a table in another CRS, which may be that of its values or only of the grid that they came from."""
    own = expected.labels.crs
    crs = crs_of(sites, "new_sites") if is_data_array(sites) else None
    if crs is not None and own is not None and not own.geographic and not same_crs(crs, own.wkt):
        raise ValueError(
            f"new_sites is an array with the CRS {crs_name(crs)}, but the model's sites have {crs_name(own.wkt)}. Only "
            "points and grids are reprojected. Pass one of those, or .to_numpy() if the values are in the model's CRS."
        )


def _flatten_points(sites: object, covariates: object, expected: Expected) -> Flat:
    """Take the coordinates of points, and from a GeoDataFrame the covariates too."""
    if expected.dimension != 2 or expected.labels.sites.encodings:
        raise ValueError(
            f"new_sites holds points, but the model's sites have the columns {listing(expected.axis_names)}. "
            "Pass a plain frame with those columns; .get_coordinates() gives the points' x and y."
        )
    points, frame = read_points(sites, "new_sites"), sites if is_pandas(sites) and sites.ndim == 2 else None
    names, wanted = expected.axis_names, expected.labels.covariates.names
    if covariates is None and frame is not None and wanted and set(wanted) <= set(as_names(frame.columns)):
        covariates = frame[[label for label in frame.columns if str(label) in wanted]]
    columns = Columns(np.column_stack([points.x, points.y]), find_axes(names) or names, points.index)
    return Flat(columns, covariates, None, Geometries(points), crs_of_points(points), crs_setter=".set_crs")


def _read_sites(flat: Flat, expected: Expected) -> Columns:
    schema = expected.labels.sites
    sites = read_new_table(flat.sites, "new_sites", schema, expected.dimension)
    if expected.geographic:
        check_longitude_first(schema.names, "The model")  # a stored one may have latitude first
        if sites.names and is_latitude_first(sites.names, "new_sites"):
            sites = sites.select([1, 0, *range(2, expected.dimension)])
    units = expected.labels.axis_units(expected.dimension, expected.geographic)
    own = expected.labels.crs
    if flat.crs is None:
        if own is not None and flat.crs_setter is not None:
            raise ValueError(
                f"new_sites has no CRS, but the model's sites have {crs_name(own.wkt)}. "
                f"State its CRS with {flat.crs_setter}."
            )
        return _in_units(sites, units, "new_sites")
    if own is None and not expected.geographic:
        raise ValueError(
            f"new_sites has the CRS {crs_name(flat.crs)}, but the model's sites have no CRS. Build the model from "
            "points that have one, or pass plain coordinates."
        )
    units[:2] = [unit_of(flat.crs)] * 2
    values = np.array(_in_units(sites, units, "new_sites").values)
    values[:, :2] = reproject(values[:, :2], flat.crs, LONGITUDE_LATITUDE if own is None else own.wkt, "new_sites")
    return sites._replace(values=values)


def _read_covariates(values: object, sites: Columns, expected: Expected) -> Columns:
    count, width = len(sites.values), expected.width
    if values is None and width and count:
        names = listing(expected.covariate_names)
        raise ValueError(f"The model has covariates ({names}). Pass their values at the new sites as new_covariates.")
    if values is None:
        return Columns(np.zeros((count, width)), None, None)
    covariates = read_new_table(values, "new_covariates", expected.labels.covariates, width)
    check_aligned("new_covariates", covariates, "new_sites", sites)
    units = expected.labels.covariates.units
    if len(units) > 1:  # one attribute served several covariates, and may have been meant for only one of them
        for stated, unit in zip(covariates.stated, units, strict=False):
            check_same_unit(stated.unit, unit, "new_covariates", "the model's array of covariates")
        units = ()
    _check_packing(covariates, expected)
    return _in_units(covariates, units, "new_covariates")


def _in_units(columns: Columns, units: Sequence[str | None], name: str) -> Columns:
    if not any(units) or not any(stated.unit for stated in columns.stated):
        return columns
    parts = zip(columns.values.T, columns.stated, units, strict=True)
    return columns._replace(values=np.column_stack([convert(part, own.unit, unit, name) for part, own, unit in parts]))


def _check_packing(covariates: Columns, expected: Expected) -> None:
    """Raise if a covariate has just been unpacked, but the model's own values may be on the scale that it had."""
    if has_tracer(expected.covariates):
        return
    for k, stated in enumerate(covariates.stated):
        if not stated.was_packed:
            continue
        own = np.asarray(expected.covariates)[..., k]
        if not np.any(own % 1):
            raise ValueError(
                "A new covariate has a scale_factor or add_offset, but the model's own values are whole numbers, so "
                "they may be its stored integers. Unpack the raster with mask_and_scale=True or xarray.decode_cf, and "
                "take the model's values from that too if they came from it."
            )
        if stated.median_before is not None and own.min() <= stated.median_before <= own.max():
            raise ValueError(
                "A new covariate has a scale_factor or add_offset, but its values lie among the model's own as they "
                "are, so they may be unpacked already. If they are, delete those attributes. If not, open the raster "
                "with mask_and_scale=True, or apply xarray.decode_cf to its Dataset."
            )
