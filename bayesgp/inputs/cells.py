"""Match a DataArray to the cells of a grid."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.memory import require_memory
from .crs import crs_name, crs_of, same_crs
from .libraries import optional

if TYPE_CHECKING:
    import xarray as xr

MOST_CELLS = 10**9  # whose coordinates alone take 16 GB; such a grid surely has a spacing in the wrong unit
_FLOATS_PER_CELL = 4  # two coordinates, and their copy in a table
_SAME_PLACE = 0.01  # of the step between cells, which allows for coordinates that were stored in single precision


def check_cell_count(shape: Iterable[int]) -> None:
    count, advice = math.prod(shape), "Use a coarser grid, or predict one tile at a time."
    if count > MOST_CELLS:
        raise ValueError(f"new_sites has {count:.1e} cells, and the limit is {MOST_CELLS:.0e}. {advice}")
    require_memory(_FLOATS_PER_CELL * count, f"A map of {count:,} cells", advice)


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


def check_same_crs(own: str | None, known: Iterable[str | None], name: str) -> None:
    """Raise if a value has a CRS, and the grid is known only by others."""
    others = [crs for crs in known if crs is not None]
    if own is not None and others and not any(same_crs(own, crs) for crs in others):
        raise ValueError(
            f"{name} has the CRS {crs_name(own)} and new_sites has {crs_name(others[0])}. "
            "Put them on one grid with .rio.reproject_match."
        )


def _agree(first: "xr.Variable", second: "xr.Variable") -> bool:
    if set(first.dims) != set(second.dims):
        return False
    first = first.transpose(*second.dims)
    if first.equals(second):
        return True
    if not first.dtype.kind == second.dtype.kind == "f":
        return False
    steps = [np.abs(np.diff(second.values, axis=k)) for k in range(second.ndim)]
    step = max((np.median(each[each > 0]) for each in steps if np.any(each > 0)), default=0.0)
    return np.allclose(first.values, second.values, rtol=0, atol=_SAME_PLACE * step, equal_nan=True)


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
