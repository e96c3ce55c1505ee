"""Record how new sites were arranged and labelled, so that results can be given back in the same way."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import Array, pick, put
from .arrays import as_array
from .geography import MAP_AXES, check_same_crs, crs_of, crs_of_points, unit_of, with_crs
from .libraries import is_data_array, is_pandas, optional
from .metadata import convert, stated_unit
from .tables import Index, Names, check_same_labels, row_labels

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from geopandas import GeoSeries

_Results: TypeAlias = Mapping[str, np.ndarray]  # each in the shape of the sites
_SITE = "site"  # the dimension of rows whose index has no name


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Sites that came as a table, which may have an index, or as an array of any shape."""

    index: Index | None = None

    def equals(self, other: object) -> bool:
        return isinstance(other, Rows) and _same_index(self.index, other.index)

    def to_frame(self, results: _Results) -> "pd.DataFrame":
        pandas, shape = optional("pandas"), _shape(results)
        dims = self._dims(shape)
        index = self.index if len(dims) == 1 else pandas.MultiIndex.from_product(map(range, shape), names=dims)
        return pandas.DataFrame({name: values.ravel() for name, values in results.items()}, index=index)

    def to_xarray(self, results: _Results) -> "xr.Dataset":
        xarray, pandas = optional("xarray"), optional("pandas")
        dims = self._dims(_shape(results))
        if isinstance(self.index, pandas.MultiIndex):
            coords = xarray.Coordinates.from_pandas_multiindex(self.index, _SITE)
        else:
            coords = None if self.index is None else {dims[0]: self.index}
        return xarray.Dataset({name: (dims, values) for name, values in results.items()}, coords)

    def align(self, values: object, name: str, shape: tuple[int, ...]) -> object:
        dims = self._dims(shape)
        if is_data_array(values) and values.ndim:
            if set(dims) == set(values.dims) or (len(dims) == 1 and dims[0] in values.dims):
                values = values.transpose(..., *dims)
            check_same_labels(name, row_labels(values.T), "new_sites", self.index)
        elif is_pandas(values) and values.ndim == 1:
            check_same_labels(name, values.index, "new_sites", self.index)
        elif is_pandas(values) and self.index is not None:
            columns = _labels(values.columns)
            is_by_row = _labels(values.index) is not None and values.index.equals(self.index)
            if is_by_row and len(self.index) > 1 and not _same_index(columns, self.index):
                raise ValueError(
                    f"{name} has a row for each site, but the sites must run along its columns. Pass {name}.T."
                )
            check_same_labels(name, columns, "new_sites", self.index)
        return values

    def _dims(self, shape: tuple[int, ...]) -> Names:
        name = getattr(self.index, "name", None) or _SITE
        return (name,) if len(shape) == 1 else tuple(f"dim_{k}" for k in range(len(shape)))


@dataclasses.dataclass(frozen=True, eq=False)
class Geometries:
    """Sites that came as points, which keep their own CRS."""

    geometry: "GeoSeries"

    def equals(self, other: object) -> bool:
        points = self.geometry
        return isinstance(other, Geometries) and points.crs == other.geometry.crs and points.equals(other.geometry)

    def to_frame(self, results: _Results) -> "pd.DataFrame":
        name = self.geometry.name or "geometry"
        frame = Rows(self.geometry.index).to_frame(results)
        frame[name] = self.geometry.array.copy()
        return optional("geopandas").GeoDataFrame(frame, geometry=name)

    def to_xarray(self, results: _Results) -> "xr.Dataset":
        dataset = Rows(self.geometry.index).to_xarray(results)
        coords = {axis: (tuple(dataset.dims), getattr(self.geometry, axis).to_numpy()) for axis in MAP_AXES[:2]}
        return with_crs(dataset.assign_coords(coords), crs_of_points(self.geometry))

    def align(self, values: object, name: str, shape: tuple[int, ...]) -> object:
        return Rows(self.geometry.index).align(values, name, shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """Sites that came as an xarray grid."""

    template: "xr.DataArray"  # only its dimensions and coordinates matter
    crs: str | None = None  # as WKT
    axes: Names = ()  # the coordinates that are x and y in that CRS

    def equals(self, other: object) -> bool:
        return isinstance(other, Cells) and self.crs == other.crs and self.template.equals(other.template)

    def to_frame(self, results: _Results) -> "pd.DataFrame":
        dataset = self._dataset(results)
        frame = dataset.to_dataframe(dim_order=self.template.dims)[list(results)]
        if self.crs is None:
            return frame
        geopandas = optional("geopandas")
        x, y = (dataset[axis].variable.set_dims(self.template.sizes).values.ravel() for axis in self.axes)
        return geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy(x, y), crs=self.crs)

    def to_xarray(self, results: _Results) -> "xr.Dataset":
        dataset = self._dataset(results)
        for name, axis in zip(self.axes, "XY", strict=False):  # so that rioxarray knows them by any name
            dataset[name].attrs.setdefault("axis", axis)
        return with_crs(dataset, self.crs)

    def align(self, values: object, name: str, shape: tuple[int, ...]) -> object:
        """Take values on the axes of the results, or on those that the grid came with."""
        if is_pandas(values):
            values = self._from_pandas(values, name)
        if not is_data_array(values):
            return values
        if not set(values.dims) & set(self.template.dims) and _is_positional(values, len(shape)):
            return values
        shared = [axis for axis in self.axes if axis in values.coords]
        is_as_given = all(_agree(values[axis].variable, self.template[axis].variable) for axis in shared)
        return on_cells(values, self.template if is_as_given else self._in_unit_of_crs, name, self.crs)

    def _from_pandas(self, values: "pd.DataFrame | pd.Series", name: str) -> object:
        """Read a column that has a row for each cell, or else take its axes as dimensions of the grid."""
        if values.index.nlevels > 1 or (values.ndim == 1 < self.template.ndim and values.size == self.template.size):
            check_same_labels(name, _labels(values.index), "new_sites", self._in_unit_of_crs.to_series().index)
            return values
        dims = [axis.name for axis in values.axes]
        if not set(dims) <= set(self.template.dims):
            dims = list(self.template.dims[-values.ndim :])
            if values.shape != self.template.shape[-values.ndim :]:
                return values
        coords = {
            dim: axis.rename(dim) for dim, axis in zip(dims, values.axes, strict=True) if _labels(axis) is not None
        }
        return optional("xarray").DataArray(as_array(values, name), coords, dims)

    @functools.cached_property
    def _in_unit_of_crs(self) -> "xr.DataArray":
        """The template with its axes as plain numbers in the CRS, since GIS tools ignore their attributes."""
        if self.crs is None:
            return self.template
        unit, converted = unit_of(self.crs), {}
        for name in self.axes:
            axis = self.template[name].variable
            values = convert(as_array(axis, name), stated_unit(axis.attrs), unit, name)
            if not np.array_equal(values, axis.values, equal_nan=True):
                attrs = {key: axis.attrs[key] for key in ("axis", "long_name", "standard_name") if key in axis.attrs}
                converted[name] = axis.dims, values, attrs | {"units": unit}
        if not converted:
            return self.template
        template = self.template.assign_coords(converted).copy()
        for coordinate in template.coords.values():
            coordinate.attrs.pop("GeoTransform", None)  # it may be in either unit, and rioxarray would trust it
        return template

    def _dataset(self, results: _Results) -> "xr.Dataset":
        variables = {name: (self.template.dims, values) for name, values in results.items()}
        return optional("xarray").Dataset(variables, self._in_unit_of_crs.coords).copy(deep=True)


Arrangement: TypeAlias = Rows | Geometries | Cells


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The static part of a prediction. Only the sites that are present are computed, as a flat list."""

    shape: tuple[int, ...]
    present: Bool[np.ndarray, " cells"] | None = None  # None if all are
    arrangement: Arrangement = Rows()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def align(self, values: object, name: str) -> object:
        """Put the sites' dimensions last in a labelled value, and raise if its labels disagree with theirs."""
        return self.arrangement.align(values, name, self.shape)

    def label(self, values: object) -> "xr.DataArray":
        """Give an array whose last axes have this shape the sites' dimensions, coordinates and CRS."""
        array = np.array(self.align(values, "values"))
        leading = array.ndim - len(self.shape)
        if leading < 0 or array.shape[leading:] != self.shape:
            raise ValueError(f"values has shape {array.shape}, but its last axes must have the shape {self.shape}.")
        like = self.arrangement.to_xarray({"values": np.zeros(self.shape)})["values"]
        dims = (*(f"axis_{k}" for k in range(leading)), *like.dims)
        labelled = optional("xarray").DataArray(array, like.coords, dims, attrs=like.attrs)
        labelled.encoding = {
            key: own for key, own in like.encoding.items() if key != "_FillValue" or array.dtype == float
        }
        return labelled

    def gather(self, values: Float[Array, "*batch cells"]) -> Float[Array, "*batch m"]:
        return values if self.present is None else pick(values, (..., np.flatnonzero(self.present)))

    def scatter(self, values: Float[Array, "*batch m"]) -> Float[Array, "*batch cells"]:
        """Undo `gather`, with NaN at the missing sites."""
        if self.present is None:
            return values
        return put(np.full((*values.shape[:-1], self.size), np.nan), (..., np.flatnonzero(self.present)), values)

    def unflatten(self, values: Float[Array, "*batch m"]) -> Array:
        return self.scatter(values).reshape(values.shape[:-1] + self.shape)

    # JAX compares layouts to decide whether a compiled program, and the labels of its result, can be reused.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Layout) or self.shape != other.shape:
            return False
        same_gaps = np.array_equal(np.asarray(self.present), np.asarray(other.present))
        return same_gaps and self.arrangement.equals(other.arrangement)

    def __hash__(self) -> int:
        return hash(self.shape)


def on_cells(values: "xr.DataArray", template: "xr.DataArray", name: str, crs: str | None = None) -> "xr.DataArray":
    """Spread a DataArray over the dimensions of `template`, in their order and after any of its own."""
    own = {dim: size for dim, size in values.sizes.items() if dim not in template.dims}
    lacking = {size for dim, size in template.sizes.items() if dim not in values.dims and size > 1}
    # A dimension of its own that is as long as one that it lacks is probably that one, under another name.
    if (own and len(own) == values.ndim) or lacking & set(own.values()):
        raise ValueError(f"{name} has the dimensions {values.dims}, but new_sites has {template.dims}. Rename them.")
    check_same_crs(crs_of(values, name), [crs, crs_of(template, "new_sites")], name)
    check_same_cells(values, template, name)
    labels = {dim: values[dim].variable for dim in own if dim in values.coords}
    spread = optional("xarray").DataArray(
        values.variable.set_dims({**own, **template.sizes}), labels, attrs=values.attrs
    )
    spread.encoding = values.encoding
    return spread


def check_same_cells(values: "xr.DataArray | xr.Dataset", grid: "xr.DataArray | xr.Dataset", name: str) -> None:
    """Raise if the dimensions that `values` shares with a grid run over other cells.

    Scalar coordinates say where the values came from, such as the year of a survey, so they may differ.
    """
    shared = [key for key in values.coords if key in grid.coords and values[key].dims and grid[key].dims]
    pairs = [(values[key].variable, grid[key].variable) for key in shared]
    same_sizes = all(grid.sizes.get(dim, size) == size for dim, size in values.sizes.items())
    if not (same_sizes and all(_agree(*pair) for pair in pairs)):
        raise ValueError(
            f"The coordinates of {name} are not those of new_sites, in the same order. Put it on the same grid with "
            ".reindex_like, .interp_like or .rio.reproject_match."
        )


def _agree(first: "xr.Variable", second: "xr.Variable", slack: float = 0.01) -> bool:
    """Compare coordinates to within `slack` of a step between cells, since some are stored in single precision."""
    if dict(first.sizes) != dict(second.sizes):
        return False
    first = first.transpose(*second.dims)
    if first.equals(second):
        return True
    if not first.dtype.kind == second.dtype.kind == "f":
        return False
    steps = [np.abs(np.diff(second.values, axis=k)) for k in range(second.ndim)]
    step = max((np.median(each[each > 0]) for each in steps if np.any(each > 0)), default=0.0)
    return np.allclose(first.values, second.values, rtol=0, atol=slack * step, equal_nan=True)


def _shape(results: _Results) -> tuple[int, ...]:
    return next(iter(results.values())).shape


def _same_index(first: Index | None, second: Index | None) -> bool:
    return first is second if first is None or second is None else first.equals(second)


def _is_positional(values: "xr.DataArray", count: int) -> bool:
    """Say whether the last `count` dimensions of an array say nothing, since they have a size of one or no name."""
    return all(values.sizes[dim] == 1 or str(dim).startswith("dim_") for dim in values.dims[-count:])


def _labels(index: "pd.Index") -> Index | None:
    """Return an index, unless it is the unnamed 0, 1, ... that pandas supplies."""
    return None if index.name is None and index.equals(optional("pandas").RangeIndex(len(index))) else index
