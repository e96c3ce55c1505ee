"""Flatten xarray grids and arrays of shape (..., d) into tables with a row for each cell."""

import math
import re
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..runtime.memory import require_memory
from .arrays import Decoded, Table, as_array, as_table, decode, is_list_of_grids, shape_of
from .geography import (
    LONGITUDE_LATITUDE,
    axis_named,
    check_same_crs,
    crs_of,
    find_axes,
    has_true_angles,
    reproject,
    unit_of,
)
from .layouts import Arrangement, Cells, Rows, check_same_cells, on_cells
from .libraries import is_data_array, is_dataset, optional
from .messages import quoted
from .metadata import DEGREE, convert, stated_unit
from .schemas import Expected
from .tables import COLUMN_DIMENSIONS, Names, are_column_names, as_names, grid_advice

if TYPE_CHECKING:
    import xarray as xr

MASK = "within_reach"  # the coordinate by which `bayesgp.grid` marks the cells to predict
MOST_CELLS = 10**9  # whose coordinates alone take 16 GB; such a grid surely has a spacing in the wrong unit


class Flat(NamedTuple):
    """New sites and their covariates as tables, which are still to be read."""

    sites: object
    covariates: object
    shape: tuple[int, ...] | None  # None if they came as tables
    arrangement: Arrangement | None = None  # None if the tables' index says all
    crs: str | None = None  # of the first two columns of the sites, as WKT
    crs_setter: str | None = None  # the method that states a CRS; None for a form that cannot have one
    is_masked: np.ndarray | bool = False  # for each row, whether a grid leaves it out


# Grids


def is_raster(values: object, expected: Expected) -> bool:
    """Say whether `values` is a Dataset, or a DataArray whose coordinates, not its values, are the sites."""
    if not is_data_array(values):
        return is_dataset(values)
    if expected.dimension < 2 or values.ndim < 2 or _column_dimension(values, expected) is not None:
        return False
    if (found := _find_grid_axes(values.coords.to_dataset(), crs_of(values, "new_sites"), expected)) is None:
        return False
    if values.shape[-1] != expected.dimension:
        return True
    # It has the shape of a table or a stack, whose coordinates may only label its rows.
    axes = found.names
    along_last = [values[name] for name in axes if values.dims[-1] in values[name].dims]
    if values.ndim == 2:  # a table's dimensions may be called "n" and "x", but its columns are not labelled by floats
        return any(axis.dtype.kind in "fM" for axis in along_last)
    return bool(along_last) or (set(axes) <= set(values.dims) and values.dims[-1] not in COLUMN_DIMENSIONS)


def flatten_raster(sites: object, covariates: object, expected: Expected) -> Flat:
    dataset = _as_dataset(sites, expected)
    crs = crs_of(dataset, "new_sites")
    if covariates is not None:
        dataset, crs = _join(dataset, crs, covariates, expected)
    if (axes := _find_grid_axes(dataset, crs, expected)) is None:
        raise ValueError(
            f"new_sites has the coordinates and variables {quoted(dataset.variables)}, but the model needs "
            f"{quoted(expected.axis_names)} among them. Rename them with .rename, or add them with .assign_coords."
        )
    if axes.rival:
        raise ValueError(
            f"new_sites has both {quoted(axes.names)} and {quoted(axes.rival)}, and the model's sites have neither "
            "names nor a CRS to say which they are. Remove the other pair with .drop_vars."
        )
    _check_not_rotated(dataset, axes.names)
    # Results have a CRS only if the grid has one, whatever its axes were taken to be in.
    shown = axes.shown or axes.names[:2]
    shown_crs = (crs if axes.shown else axes.crs or crs) if crs and expected.dimension > 1 else None
    extras = _find_covariate_names(dataset, axes.names + shown, expected)
    masks = [MASK] * (MASK in dataset.coords)
    used = [dataset[name].variable for name in (*extras, *masks, *axes.names)]
    dims = _dimension_order(dataset, used, axes.names)
    if is_data_array(sites) and used[-1].ndim > 1 and set(dims) <= set(sites.dims):  # it keeps its one band
        dims = [dim for dim in sites.dims if dim in dims or sites.sizes[dim] == 1]
    sizes = {dim: dataset.sizes[dim] for dim in dims} or {"site": 1}
    _check_cell_count(sizes.values())

    def table(given: Names, names: Names | None) -> Table:
        return Table(list(names or range(len(given))), [_column(dataset[name], sizes) for name in given])

    bare = dataset.set_coords(axes.names + shown).coords.to_dataset()
    coords = bare.drop_dims([dim for dim in bare.dims if dim not in sizes]).coords
    template = optional("xarray").DataArray(np.broadcast_to(False, tuple(sizes.values())), coords, tuple(sizes))
    return Flat(
        sites=table(axes.names, expected.labels.sites.names),
        covariates=table(extras, expected.labels.covariates.names) if extras else None,
        shape=template.shape,
        arrangement=Cells(template, shown_crs, shown if shown_crs else ()),
        crs=axes.crs,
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


def _check_cell_count(shape: Iterable[int]) -> None:
    count, advice = math.prod(shape), "Use a coarser grid, or predict one tile at a time."
    if count > MOST_CELLS:
        raise ValueError(f"new_sites has {count:.1e} cells, and the limit is {MOST_CELLS:.0e}. {advice}")
    require_memory(4 * count, f"A map of {count:,} cells", advice)  # two coordinates, and their copy in a table


# Where a grid's cells are

_ROTATED = re.compile("r(lon|lat)|grid_(longitude|latitude)", re.IGNORECASE)


class _Axes(NamedTuple):
    """The variables of a grid that hold the model's columns."""

    names: Names
    crs: str | None  # of the first two
    rival: Names = ()  # another pair that the model may equally mean
    shown: Names = ()  # the grid's own x and y, if the results keep them although the model reads its angles


def _find_grid_axes(grid: "xr.Dataset", crs: str | None, expected: Expected) -> _Axes | None:
    """Find the model's columns in a grid, or return None if it lacks some."""
    own, count = expected.axis_names, expected.dimension
    any_names_do = expected.on_earth or (expected.labels.sites.names is None and count == 2)
    # A model that was itself built on the angles about a rotated pole knows no others.
    if any_names_do and count > 1 and not _ROTATED.fullmatch(own[0]):
        pair = _find_on_a_map(grid, crs, expected)
        axes = pair._replace(names=pair.names + own[2:])
    else:  # a CRS says nothing about a single axis, such as time
        axes = _Axes(own, crs if count > 1 and not expected.on_earth else None)
    return axes if len(axes.names) == count and set(axes.names) <= set(grid.variables) else None


def _find_on_a_map(grid: "xr.Dataset", crs: str | None, expected: Expected) -> _Axes:
    """Choose between a grid's own x and y, and its longitude and latitude."""
    names = [str(name) for name in grid.variables if not re.search("(?i)bnds|bounds|vertices|corner", str(name))]
    marked = _marked_by_cf(grid, names)
    plane = _find_plane(grid, names, marked, expected.axis_names[:2])
    angles = _find_angles(grid, names, marked, expected, plane)
    is_projected = expected.on_earth and crs is not None and not has_true_angles(crs)
    if len(angles) > 2 and (not is_projected or not plane or _counts_cells(grid, plane)):
        raise ValueError(
            f"new_sites has several longitudes and latitudes: {quoted(angles)}. Keep one of each, and remove the "
            "others with .drop_vars."
        )
    if not expected.on_earth:
        return _Axes(plane or angles, crs, rival=angles if plane and plane != angles else ())
    if crs is not None and is_projected:
        if not _are_angles_of_cells(grid, angles, plane):
            _check_false_origin(grid, plane or angles)
            return _Axes(plane or angles, crs)
        if not plane or not _are_same_places(grid, plane, crs, angles):
            return _Axes(angles, LONGITUDE_LATITUDE)
        return _Axes(angles, LONGITUDE_LATITUDE, shown=plane) if expected.geographic else _Axes(plane, crs)
    if angles:  # on a globe they need no CRS
        return _Axes(angles, crs or (LONGITUDE_LATITUDE if expected.geographic else None))
    if plane and _is_about_another_pole(grid, plane[0]):
        raise ValueError(
            f"The coordinates {quoted(plane)} of new_sites are about a rotated pole, but it does not say which. Keep "
            "its grid mapping, as open_dataset(..., decode_coords='all') does, or its true longitude and latitude."
        )
    return _Axes(plane, crs)


def _marked_by_cf(grid: "xr.Dataset", names: list[str]) -> dict[str, list[str]]:
    """List the variables that CF attributes mark as "X", "Y", "longitude" and "latitude"."""
    keys = {"standard_name", "long_name", "units", "axis", "_CoordinateAxisType"}
    marks = {name: {key: str(value) for key, value in grid[name].attrs.items() if key in keys} for name in names}
    if not any(marks.values()):
        return {}
    optional("cf_xarray")
    accessor = optional("xarray").Dataset(coords={name: ((), 0, attrs) for name, attrs in marks.items()}).cf
    return accessor.axes | accessor.coordinates


def _find_plane(grid: "xr.Dataset", names: list[str], marked: dict[str, list[str]], own: Names) -> Names:
    """Find the grid's own x and y, if it has them."""
    angles = {*marked.get("longitude", ()), *marked.get("latitude", ())} - set(grid.dims)
    angles |= {name for name in names if axis_named(name) and not _is_about_another_pole(grid, name)}
    others = [name for name in names if name not in angles]
    by_marks = tuple(name for key in "XY" for name in marked.get(key, ()) if name in others)
    pairs = [own, find_axes(others) or (), by_marks, ("xc", "yc")]  # the last are rioxarray's, on a rotated raster
    present = [pair for pair in pairs if len(pair) == 2 and set(pair) <= set(others)]
    return min(present, key=lambda pair: _counts_cells(grid, pair), default=())


def _find_angles(
    grid: "xr.Dataset", names: list[str], marked: dict[str, list[str]], expected: Expected, plane: Names
) -> Names:
    """Find the longitude and latitude of the cells, if the grid has them. All that are equally likely are listed."""
    own, kinds = expected.axis_names[:2], ("longitude", "latitude")
    if tuple(map(axis_named, own)) == kinds and set(own) <= set(names):
        return own
    # Beside x and y, neither the longitude of a station nor a variable such as "lat_heat" places the cells.
    dims = _dims(grid, plane)
    usable = [name for name in names if not dims or dims & set(grid[name].dims)]
    usable = [name for name in usable if not _is_about_another_pole(grid, name)]
    coordinates = [name for name in usable if name in grid.coords]
    variables = [name for name in usable if name not in expected.covariate_names]
    named = {name: axis_named(name) for name in usable if not plane or name in grid.coords or name.isalpha()}

    def of_kind(kind: str, among: list[str]) -> list[str]:
        return [name for name in among if name in marked.get(kind, ()) or named.get(name) == kind]

    longitudes, latitudes = (of_kind(kind, coordinates) or of_kind(kind, variables) for kind in kinds)
    if not (longitudes and latitudes):
        return ()
    found = _likeliest(grid, longitudes) + _likeliest(grid, latitudes)
    # Cell numbers, or the place of a station, may have taken the plain names.
    if _counts_cells(grid, found) or not _dims(grid, found):
        curved = [[name for name in among if grid[name].ndim > 1] for among in (longitudes, latitudes)]
        if all(curved):
            return _likeliest(grid, curved[0]) + _likeliest(grid, curved[1])
    return found


def _likeliest(grid: "xr.Dataset", names: list[str]) -> Names:
    """Prefer an exact name to one such as "cos_lat", and then an axis of the fields to any other variable."""
    axes = {dim for field in grid.variables.values() if field.ndim > 1 for dim in field.dims} or set(grid.dims)
    ranks = {name: (name.lower() in ("lon", "long", "longitude", "lat", "latitude"), name in axes) for name in names}
    return tuple(name for name in names if ranks[name] == max(ranks.values()))


def _are_angles_of_cells(grid: "xr.Dataset", angles: Names, plane: Names) -> bool:
    """Say whether a projected grid's "lon" and "lat" are neither its own axes under those names, nor of other sites."""
    if len(angles) != 2 or set(angles) <= set(grid.dims) or not _dims(grid, plane) <= _dims(grid, angles):
        return False
    return not np.any(np.abs(as_array(grid[angles[1]], angles[1])) > 90)


def _are_same_places(grid: "xr.Dataset", plane: Names, crs: str, angles: Names, slack: float = 1e3) -> bool:
    """Say whether x and y lie at the grid's angles, to within the `slack` in metres by which datums differ.

    Cell numbers do not, nor a satellite's scan angles, nor axes whose false origin in km is taken for one in metres.
    """
    sizes = {dim: grid.sizes[dim] for dim in _dims(grid, angles)}

    def sample(name: str, unit: str) -> np.ndarray:
        column = _column(grid[name], sizes)
        return np.asarray(convert(column.values[:: 1 + len(column.values) // 1000], column.stated.unit, unit, name))

    try:
        points = np.column_stack([sample(name, unit_of(crs)) for name in plane])
        places = reproject(points, crs, LONGITUDE_LATITUDE, "new_sites")
    except ValueError:
        return False
    *_, distances = optional("pyproj").Geod(ellps="WGS84").inv(*places.T, *(sample(name, DEGREE) for name in angles))
    if _counts_cells(grid, plane):  # near the origin of a local CRS, those would pass
        slack = 1.0
    return bool(np.sum(distances > slack) <= np.sum(distances <= slack))


def _counts_cells(grid: "xr.Dataset", names: Names) -> bool:
    """Say whether each variable only numbers the cells: it has no unit, and goes in steps of one from zero or one.

    A window keeps the numbers of its cells, so integers may start further on.
    """
    axes = [grid[name] for name in names]
    if any(
        axis.ndim != 1 or axis.dtype.kind not in "iuf" or stated_unit(axis.attrs) not in (None, "1") for axis in axes
    ):
        return False
    starts = [start for axis in axes if axis.dtype.kind == "f" for start in np.sort(axis.values)[:1]]
    return all(0 <= start <= 1 for start in starts) and all(np.all(np.diff(np.sort(axis.values)) == 1) for axis in axes)


def _dims(grid: "xr.Dataset", names: Names) -> set[Hashable]:
    return {dim for name in names for dim in grid[name].dims}


def _is_about_another_pole(grid: "xr.Dataset", name: object) -> bool:
    return bool(_ROTATED.fullmatch(str(grid[name].attrs.get("standard_name", name))))


def _check_false_origin(grid: "xr.Dataset", axes: Names) -> None:
    """Raise if a false origin has no sure unit. CF gives it that of the axes, but pyproj and many files take metres."""
    attributes = [variable.attrs for variable in grid.variables.values()]
    if any("crs_wkt" in attrs or "spatial_ref" in attrs for attrs in attributes):
        return
    if not any(np.any(attrs.get(key, 0)) for attrs in attributes for key in ("false_easting", "false_northing")):
        return
    for name in axes:
        unit = stated_unit(grid[name].attrs)
        if convert(np.ones(()), unit, "metre", name) != 1:
            raise ValueError(
                f"new_sites has coordinates in {unit!r}, and a false easting or northing that may be in that unit or "
                "in metres. State its CRS with .rio.write_crs, by an EPSG code or a PROJ string."
            )


def _check_not_rotated(grid: "xr.Dataset", axes: Names) -> None:
    """Raise if a grid's geotransform turns it, since two axes of one dimension each then cannot place its cells."""
    if len(axes) < 2 or not set(axes[:2]) <= set(grid.dims):
        return
    transforms = [item.attrs.get("GeoTransform") for item in grid.variables.values()]
    turns = [np.array(text.replace(",", " ").split(), float)[[2, 4]] for text in transforms if isinstance(text, str)]
    affines = [grid.attrs.get("transform"), *(item.attrs.get("transform") for item in grid.variables.values())]
    turns += [np.ravel(affine)[[1, 3]] for affine in affines if np.size(affine) in (6, 9)]  # type: ignore[arg-type]
    if np.any(turns):
        raise ValueError(
            f"new_sites has a rotated geotransform, so {quoted(axes[:2])} do not place its cells. Keep the coordinates "
            "'xc' and 'yc' that rioxarray.open_rasterio gives it, or turn it upright with .rio.reproject."
        )


# Arrays of shape (..., d)


def is_stack(values: object) -> bool:
    """Say whether `values` has more dimensions than a table."""
    return not is_list_of_grids(values) and _depth(values) > 2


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
    _check_cell_count(cells)
    if covariates is not None:
        found = shape_of(covariates, "new_covariates")
        if found[: len(cells)] != cells or len(found) > len(shape):
            raise ValueError(f"new_covariates has shape {found}, but these new_sites need {(*cells, count)}.")
        covariates = _rows(covariates, cells, "new_covariates")
    return Flat(_rows(sites, cells, "new_sites"), covariates, cells, arrangement)


def _depth(values: object) -> int:
    if isinstance(values, list | tuple):
        return 1 + (_depth(values[0]) if values else 0)
    return len(getattr(values, "shape", ()))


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
