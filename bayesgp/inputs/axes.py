"""Find the variables of an xarray grid that say where its cells are, and in which CRS."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..runtime.arrays import has_tracer
from .columns import Names
from .crs import LONGITUDE_LATITUDE, has_true_angles, unit_of
from .geographic import are_angles, axis_named, find_axes
from .libraries import optional
from .messages import quoted
from .numbers import as_array
from .sites import Expected
from .units import DEGREE, measure, stated_unit

if TYPE_CHECKING:
    import xarray as xr

_CF_MARKS = frozenset({"standard_name", "long_name", "units", "axis", "_CoordinateAxisType"})
_EDGES = re.compile("bnds|bounds|vertices|corner", re.IGNORECASE)
_ROTATED = re.compile("r(lon|lat)|grid_(longitude|latitude)", re.IGNORECASE)
_PAIR = ("longitude", "latitude")


class Axes(NamedTuple):
    """These variables of a grid place its cells. The first two are x and y in a CRS."""

    names: Names
    crs: str | None  # as WKT


def find_grid_axes(grid: "xr.Dataset", crs: str | None, expected: Expected) -> tuple[Axes, Axes] | None:
    """Find the variables that hold the model's columns, and those that place the results on a map.

    The two differ where a model of longitude and latitude reads those of a projected grid. A grid that lacks
    some column gives None.
    """
    own, count = expected.axis_names, expected.dimension
    any_names_do = expected.on_earth or (expected.labels.sites.names is None and count == 2)
    # A model that was itself built on the angles about a rotated pole knows no others.
    if any_names_do and count > 1 and not _ROTATED.fullmatch(own[0]):
        read, shown = _find_on_a_map(grid, crs, expected)
        read = read._replace(names=read.names + own[2:])
    else:
        shown = Axes(own[:2], crs if count > 1 else None)  # a CRS says nothing about a single axis, such as time
        read = Axes(own, None if expected.on_earth else shown.crs)
    is_complete = len(read.names) == count and set(read.names) <= set(grid.variables)
    return (read, shown) if is_complete else None


def check_not_rotated(grid: "xr.Dataset", axes: Names) -> None:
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


def _find_on_a_map(grid: "xr.Dataset", crs: str | None, expected: Expected) -> tuple[Axes, Axes]:
    own = expected.axis_names[:2]
    marked = _marked_by_cf(grid)
    planes = _planes(grid, marked, own)
    # The numbers of rows and columns are the last resort.
    plane = next((pair for pair in planes if not _counts_cells(grid, pair)), ())
    fallback = planes[0] if planes else ()
    is_projected = crs is not None and not has_true_angles(crs)
    if crs is not None and plane and unit_of(crs) != DEGREE and _holds_angles(grid, plane):
        plane = ()  # such as a satellite's scan angles
    if is_projected and plane and not are_angles(own):
        return (Axes(plane, crs),) * 2

    angles = _angles(grid, marked, expected, plane)
    if not expected.on_earth:
        return (Axes(_nearest(grid, [fallback, plane, angles], expected), crs),) * 2
    if is_projected and angles and _are_true_angles(grid, angles):
        read = Axes(angles, LONGITUDE_LATITUDE)
        return read, Axes(plane, crs) if plane else read
    if is_projected:
        return (Axes(plane or angles or fallback, crs),) * 2
    if angles:  # on a globe they need no CRS
        return Axes(angles, crs or (LONGITUDE_LATITUDE if expected.geographic else None)), Axes(angles, crs)
    names = plane or fallback
    if names and _is_about_another_pole(grid, names[0]):
        raise ValueError(
            f"The coordinates {quoted(names)} of new_sites are about a rotated pole, but it does not say which. Keep "
            "its grid mapping, as open_dataset(..., decode_coords='all') does, or its true longitude and latitude."
        )
    return (Axes(names, crs),) * 2


def _marked_by_cf(grid: "xr.Dataset") -> dict[str, list[str]]:
    """List the variables that CF attributes mark as "X", "Y", "longitude" and "latitude"."""
    marks = {
        name: ((), 0, {key: str(variable.attrs[key]) for key in _CF_MARKS & set(variable.attrs)})
        for name, variable in grid.variables.items()
        if _CF_MARKS & set(variable.attrs) and not _EDGES.search(str(name))
    }
    if not marks:
        return {}
    optional("cf_xarray")
    accessor = optional("xarray").Dataset(coords=marks).cf
    return accessor.axes | accessor.coordinates


def _planes(grid: "xr.Dataset", marked: dict[str, list[str]], own: Names) -> list[Names]:
    """List the pairs that may be the grid's own x and y, the likeliest first."""
    angles = {name for key in _PAIR for name in marked.get(key, ()) if name not in grid.dims}
    angles |= {str(name) for name in grid.variables if axis_named(str(name)) and not _is_about_another_pole(grid, name)}
    names = tuple(str(name) for name in grid.variables if name not in angles and not _EDGES.search(str(name)))
    by_marks = tuple(name for key in "XY" for name in marked.get(key, ()) if name in names)
    pairs = [own, find_axes(names) or (), by_marks, ("xc", "yc")]  # the last are rioxarray's, on a rotated raster
    return [pair for pair in pairs if len(pair) == 2 and set(pair) <= set(names)]


def _angles(grid: "xr.Dataset", marked: dict[str, list[str]], expected: Expected, plane: Names) -> Names:
    """Find the longitude and latitude of the cells, if the grid has them."""
    own = expected.axis_names[:2]
    if are_angles(own) and set(own) <= set(grid.variables):
        return own
    # Beside x and y, a variable such as "lat_heat" or the longitude of a station does not place the cells.
    dims = {dim for name in plane for dim in grid[name].dims}
    roles = {
        name: axis_named(name)
        for name in map(str, grid.variables)
        if not plane or name in grid.coords or name.isalpha()
    }
    roles |= {name: key for key in _PAIR for name in marked.get(key, ())}
    usable = [
        name
        for name in roles
        if not (_EDGES.search(name) or _is_about_another_pole(grid, name))
        and (name not in expected.covariate_names or name in grid.coords)
        and (not dims or dims & set(grid[name].dims))
    ]
    found = [[name for name in usable if roles[name] == key] for key in _PAIR]
    if not all(found):
        return ()
    longitudes, latitudes = (_likeliest(grid, names) for names in found)
    if len(longitudes) > 1 or len(latitudes) > 1:
        raise ValueError(
            f"new_sites has several longitudes and latitudes: {quoted(longitudes + latitudes)}. Keep one of each, "
            "and remove the others with .drop_vars."
        )
    return longitudes[0], latitudes[0]


def _likeliest(grid: "xr.Dataset", names: list[str]) -> list[str]:
    """Prefer anything to cell numbers, then an axis to another coordinate, and that to a variable."""
    ranks = [(_counts_cells(grid, (name,)), name not in grid.dims, name not in grid.coords) for name in names]
    return [name for name, rank in zip(names, ranks, strict=True) if rank == min(ranks)]


def _nearest(grid: "xr.Dataset", pairs: list[Names], expected: Expected) -> Names:
    """Choose the pair that lies nearest to the sites of a model whose columns have no names."""
    pairs = list(dict.fromkeys(filter(None, pairs)))
    if len(pairs) < 2 or has_tracer(expected.sites):
        return pairs[0] if pairs else ()

    def distance(pair: Names) -> float:
        centre = [np.nanmean(as_array(grid[name], name)) for name in pair]
        return float(np.linalg.norm(centre - np.mean(expected.sites, axis=0)))

    return min(pairs, key=distance)


def _counts_cells(grid: "xr.Dataset", names: Names) -> bool:
    """Say whether each variable only numbers the cells or their centres, from zero or one, up or down."""
    axes = [np.sort(grid[name].values) for name in names if grid[name].ndim == 1 and grid[name].dtype.kind in "iuf"]
    whole_steps = all(axis.size and axis[0] >= 0 and np.all(np.diff(axis) == 1) for axis in axes)
    is_unstated = all(stated_unit(grid[name].attrs) is None for name in names)
    # A window cut from a grid keeps its numbers, so integers with no unit count wherever they start.
    from_the_start = all(axis[0] <= 1 or (axis.dtype.kind != "f" and is_unstated) for axis in axes if axis.size)
    return len(axes) == len(names) and whole_steps and from_the_start


def _holds_angles(grid: "xr.Dataset", pair: Names) -> bool:
    unit = stated_unit(grid[pair[0]].attrs)
    return unit is not None and (found := measure(unit)) is not None and found.kind == "angular"


def _are_true_angles(grid: "xr.Dataset", pair: Names) -> bool:
    """Say whether a projected grid's "lon" and "lat" are degrees, and not its own axes under those names."""
    return not set(pair) <= set(grid.dims) and not np.any(np.abs(as_array(grid[pair[1]], pair[1])) > 90)


def _is_about_another_pole(grid: "xr.Dataset", name: object) -> bool:
    return bool(_ROTATED.fullmatch(str(grid[name].attrs.get("standard_name", name))))
