"""Flatten xarray grids and arrays of shape (..., d) into tables with a row for each cell."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .axes import check_not_rotated, find_grid_axes
from .cells import check_cell_count, check_same_cells, check_same_crs, on_cells
from .columns import Names
from .crs import crs_of
from .decoding import Decoded, Table, as_table, decode
from .geographic import find_axes
from .grids import grid_advice, is_list_of_grids
from .labels import COLUMN_DIMENSIONS, are_column_names, as_names
from .layouts import Arrangement, Cells, Rows
from .libraries import is_data_array, is_dataset, optional
from .messages import NO_COVARIATES, quoted
from .numbers import as_array, shape_of
from .sites import Expected

if TYPE_CHECKING:
    import xarray as xr

MASK = "within_reach"  # the coordinate by which `bayesgp.grid` marks the cells to predict


class Flat(NamedTuple):
    """This holds new sites and their covariates as tables, which are still to be read."""

    sites: object
    covariates: object
    shape: tuple[int, ...] | None  # None if they came as tables
    arrangement: Arrangement | None = None  # None if the tables' index says all
    crs: str | None = None  # of the first two columns of the sites, as WKT
    crs_setter: str | None = None  # the method that states a CRS; None for a form that cannot have one
    is_masked: np.ndarray | bool = False  # for each row, whether a grid leaves it out


def is_raster(values: object, expected: Expected) -> bool:
    """Say whether `values` is a Dataset, or a DataArray whose coordinates, not its values, are the sites."""
    if not is_data_array(values):
        return is_dataset(values)
    if expected.dimension < 2 or values.ndim < 2 or _column_dimension(values, expected) is not None:
        return False
    if (found := find_grid_axes(values.coords.to_dataset(), crs_of(values, "new_sites"), expected)) is None:
        return False
    if values.shape[-1] != expected.dimension:
        return True
    # It has the shape of a table or a stack, whose coordinates may only label its rows.
    axes = found[0].names
    along_last = [values[name] for name in axes if values.dims[-1] in values[name].dims]
    if values.ndim == 2:  # a table's dimensions may be called "n" and "x", but its columns are not labelled by floats
        return any(axis.dtype.kind in "fM" for axis in along_last)
    return bool(along_last) or (set(axes) <= set(values.dims) and values.dims[-1] not in COLUMN_DIMENSIONS)


def flatten_raster(sites: object, covariates: object, expected: Expected) -> Flat:
    dataset = _as_dataset(sites, expected)
    crs = crs_of(dataset, "new_sites")
    if covariates is not None:
        dataset, crs = _join(dataset, crs, covariates, expected)
    if (found := find_grid_axes(dataset, crs, expected)) is None:
        raise ValueError(
            f"new_sites has the coordinates and variables {quoted(dataset.variables)}, but the model needs "
            f"{quoted(expected.axis_names)} among them. Rename them with .rename, or add them with .assign_coords."
        )
    read, shown = found
    check_not_rotated(dataset, read.names)
    extras = _find_covariate_names(dataset, read.names + shown.names, expected)
    masks = [MASK] * (MASK in dataset.coords)
    used = [dataset[name].variable for name in (*extras, *masks, *read.names)]
    dims = _dimension_order(dataset, used, read.names)
    if is_data_array(sites) and used[-1].ndim > 1 and set(dims) <= set(sites.dims):  # it keeps its one band
        dims = [dim for dim in sites.dims if dim in dims or sites.sizes[dim] == 1]
    sizes = {dim: dataset.sizes[dim] for dim in dims} or {"site": 1}
    check_cell_count(sizes.values())

    def table(given: Names, names: Names | None) -> Table:
        return Table(list(names or range(len(given))), [_column(dataset[name], sizes) for name in given])

    bare = dataset.set_coords([*read.names, *shown.names]).coords.to_dataset()
    coords = bare.drop_dims([dim for dim in bare.dims if dim not in sizes]).coords
    template = optional("xarray").DataArray(np.broadcast_to(False, tuple(sizes.values())), coords, tuple(sizes))
    return Flat(
        sites=table(read.names, expected.labels.sites.names),
        covariates=table(extras, expected.labels.covariates.names) if extras else None,
        shape=template.shape,
        arrangement=Cells(template, shown.crs, shown.names if shown.crs else ()),
        crs=read.crs,
        crs_setter=".rio.write_crs",
        is_masked=bool(masks) and _column(dataset[MASK], sizes).values == 0,
    )


def _as_dataset(values: object, expected: Expected) -> "xr.Dataset":
    """Make a Dataset of a grid. A lone DataArray holds the one covariate, unless it has a name of its own."""
    if is_dataset(values):
        return values
    array = cast("xr.DataArray", values)
    own_name = array.name is not None or len(expected.covariate_names) != 1
    name = (array.name or "values") if own_name else expected.covariate_names[0]
    return array.to_dataset(name="values" if name in array.coords else name)


def _join(
    dataset: "xr.Dataset", crs: str | None, covariates: object, expected: Expected
) -> tuple["xr.Dataset", str | None]:
    """Add the covariates to a grid as its variables, and find their common CRS."""
    if not expected.width:
        raise ValueError(NO_COVARIATES)
    if not (is_data_array(covariates) or is_dataset(covariates)):
        raise ValueError(
            "new_sites is an xarray grid, so new_covariates needs named dimensions too. Add each covariate to the "
            f"grid: new_sites.assign({{{expected.covariate_names[0]!r}: (dims, values)}})."
        )
    if is_data_array(covariates) and len(expected.covariate_names) == 1:
        covariates = covariates.rename(expected.covariate_names[0])
    extra = _as_dataset(covariates, expected)
    own = crs_of(extra, "new_covariates")
    check_same_crs(own, [crs], "new_covariates")
    if strays := [dim for dim, size in extra.sizes.items() if size > 1 and dim not in dataset.dims]:
        raise ValueError(f"new_covariates has the dimensions {quoted(strays)}, which new_sites lacks. Rename them.")
    check_same_cells(extra, dataset, "new_covariates")
    # The grid alone says where and when to predict, so only covariates may replace its variables.
    extra = extra.squeeze([dim for dim in extra.dims if dim in dataset.variables and dim not in dataset.dims])
    replaced = set(extra.data_vars) & set(expected.covariate_names) - set(expected.axis_names)
    extra = extra.drop_vars([name for name in extra.variables if name in dataset.variables and name not in replaced])
    return optional("xarray").merge([extra, dataset], join="exact", compat="override"), crs or own


def _find_covariate_names(dataset: "xr.Dataset", axes: Names, expected: Expected) -> Names:
    wanted = expected.covariate_names
    fields = as_names(name for name, field in dataset.data_vars.items() if field.ndim and name not in axes)
    if set(wanted) <= set(as_names(dataset.variables)):
        return wanted
    if expected.labels.covariates.names is None and len(wanted) == len(fields) == 1:
        return fields
    absent = [name for name in wanted if name not in as_names(dataset.variables)]
    raise ValueError(
        f"new_sites lacks the model's covariates {quoted(absent)}; its variables are {quoted(fields) or 'none'}. "
        "Add them with .assign, or rename them with .rename."
    )


def _dimension_order(dataset: "xr.Dataset", used: list["xr.Variable"], axes: Names) -> list[Hashable]:
    """Order the dimensions like a variable that spans the grid. If none does, y and then x come last."""
    dims = list(dict.fromkeys(dim for variable in used for dim in variable.dims))
    for variable in (*used, *dataset.variables.values()):
        if set(variable.dims) == set(dims):
            return list(variable.dims)
    last = [dim for name in reversed(find_axes(axes) or axes[:2]) for dim in dataset[name].dims]
    return [dim for dim in dims if dim not in last] + list(dict.fromkeys(last))


def _column(array: "xr.DataArray", sizes: dict[Hashable, int]) -> Decoded:
    """Decode a variable, and repeat it to have one value for each cell."""
    decoded = decode(array, f"Variable {array.name!r} of new_sites")
    positions = optional("xarray").Variable(array.dims, np.arange(array.size).reshape(array.shape))
    return decoded.holding(decoded.values.ravel()[positions.set_dims(sizes).values.ravel()])


def is_stack(values: object) -> bool:
    """Say whether `values` has more dimensions than a table."""
    return not is_list_of_grids(values) and _depth(values) > 2


def _depth(values: object) -> int:
    if isinstance(values, list | tuple):
        return 1 + (_depth(values[0]) if values else 0)
    return len(getattr(values, "shape", ()))


def flatten_stack(sites: object, covariates: object, expected: Expected) -> Flat:
    """Flatten sites of shape (..., d), with covariates of shape (..., q) or, if there is one, (...)."""
    arrangement: Arrangement = Rows()
    if is_data_array(sites):
        across = _column_dimension(sites, expected) or sites.dims[-1]
        first = sites.drop_vars([name for name in sites.coords if across in sites[name].dims]).isel({across: 0})
        sites, arrangement = sites.transpose(..., across), Cells(optional("xarray").zeros_like(first, bool))
        if is_data_array(covariates):
            aligned = on_cells(covariates, arrangement.template, "new_covariates")
            covariates = aligned.transpose(*arrangement.template.dims, ...)
    shape = shape_of(sites, "new_sites")
    if shape[-1] != expected.dimension:
        raise ValueError(grid_advice(sites, shape, "new_sites"))
    cells, count = shape[:-1], len(expected.covariate_names)
    check_cell_count(cells)
    if covariates is not None and count:
        found = shape_of(covariates, "new_covariates")
        if found[: len(cells)] != cells or len(found) > len(shape):
            raise ValueError(f"new_covariates has shape {found}, but these new_sites need {(*cells, count)}.")
        covariates = _rows(covariates, cells, "new_covariates")
    return Flat(_rows(sites, cells, "new_sites"), covariates, cells, arrangement)


def _column_dimension(stack: "xr.DataArray", expected: Expected) -> Hashable | None:
    """Find the dimension whose labels name the columns of the sites, if there is one."""
    for dim in stack.dims:
        is_short = dim in stack.indexes and stack.sizes[dim] == expected.dimension
        if is_short and are_column_names(as_names(stack.indexes[dim]), expected.axis_names):
            return dim
    return None


def _rows(values: object, cells: tuple[int, ...], name: str) -> object:
    """Give a stack one row for each cell. The labels of a last dimension name the columns."""
    shape = shape_of(values, name)
    size = (math.prod(cells), shape[-1] if len(shape) > len(cells) else 1)
    if as_table(values) is not None:
        return as_array(values, name).reshape(size)
    decoded = decode(values, name)
    rows = decoded.values.reshape(size)
    if is_data_array(values) and len(shape) > len(cells) and values.dims[-1] in values.coords:
        return Table(list(values.indexes[values.dims[-1]]), [decoded.holding(column) for column in rows.T])
    return decoded.holding(rows)
