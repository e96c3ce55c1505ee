"""Lay an even grid over a model's sites."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from ..covariance.metrics import Chord
from ..gp.model import Model, labels_of, metrics_of, require_model
from ..inputs import (
    LONGITUDE_LATITUDE,
    MASK,
    MOST_CELLS,
    Values,
    convert,
    find_axes,
    in_order_of,
    optional,
    quoted,
    read,
    with_crs,
)
from ..runtime.arrays import has_tracer
from ..runtime.memory import require_memory

if TYPE_CHECKING:
    import xarray as xr


def grid(model: Model, spacing: Values | None = None, *, within: Values | None = None) -> "xr.Dataset":
    """Return an xarray grid that covers the model's sites, in their CRS, ready for `predict`.

    It holds only coordinates. Add the model's covariates to it as variables, if there are any. Longitude and latitude
    without a CRS are taken to be in EPSG:4326.

    Args:
        model: a `Model`, such as `posterior.model`.
        spacing: the side of a cell, one number or one for each axis. It is in the units of the sites: degrees for
            longitude and latitude, and days for dates. By default there are up to about 10,000 cells.
        within: a distance. Cells that lie further than this from every site are missing in a prediction, and cost
            nothing. It is in the units of the sites, but in km for longitude and latitude. Dates, and a further column
            with a length of its own, do not count toward it. The grid marks the other cells in its coordinate
            "within_reach".
    """
    axes, labels = grid_axes(model, spacing), labels_of(model)
    names = labels.axis_names(len(axes))
    coords: dict[str, object] = {}
    for position, name in enumerate(names):
        if (days := labels.sites.days(position)) is None and position == 1:
            axes[position] = axes[position][::-1]  # a raster starts at its top
        coords[name] = axes[position] if days is None else days.decode(axes[position])
    xarray = optional("xarray")
    dataset = xarray.Dataset(coords=coords)
    if within is not None:
        spatial = _spatial_axes(model)
        is_near = _is_within(model, [axes[k] for k in spatial], spatial, within)
        mask = xarray.Variable([names[k] for k in spatial], is_near)
        dataset = dataset.assign_coords({MASK: mask.T})  # y comes before x
    if labels.crs is not None:
        return with_crs(dataset, labels.crs.wkt)
    return with_crs(dataset, LONGITUDE_LATITUDE if model.geographic else None)


def _spatial_axes(model: Model) -> list[int]:
    """Find the columns that span space. One with a length of its own may be in any unit, as a time is."""
    if model.geographic:
        return [0, 1]
    schema, every = labels_of(model).sites, set(range(model.sites.shape[1]))
    undated = {k for k in every if schema.days(k) is None} or every
    groups = {frozenset(undated & set(metric.columns)) for metric in metrics_of(model)}
    names = labels_of(model).axis_names(len(every))
    if schema.names and (pair := find_axes(tuple(names[k] for k in undated))):
        plane = frozenset(map(names.index, pair))
        groups = {plane, *(group for group in groups if group > plane)}
    widest = [group for group in groups if not any(group < other for other in groups)]
    spaces = [group for group in widest if len(group) > 1] or widest
    if len(spaces) > 1:
        raise ValueError(
            f"within is one distance, but the columns {quoted(names[k] for k in sorted(undated))} have several "
            "lengths, and may differ in unit. Make the grid from a Model of the same sites in which only the columns "
            "of space share a length, as with per_axis=((0, 1), 2). Or leave within out, and select cells yourself."
        )
    return sorted(spaces[0])


def _is_within(
    model: Model, axes: list[Float[np.ndarray, " cells"]], columns: list[int], within: Values
) -> Bool[np.ndarray, "*cells"]:
    """Flag the cells on the axes of these spatial columns that lie near a site."""
    given = read(within, "within")
    if given.values.shape or not given.values > 0:
        raise ValueError(f"within must be one positive number, not {given.values}.")
    unit = "km" if model.geographic else labels_of(model).axis_units(model.sites.shape[1], False)[columns[0]]
    reach = float(convert(given.values, given.unit, unit, "within"))
    shape = [len(axis) for axis in axes]
    count, floats_per_cell = math.prod(shape), 10
    require_memory(floats_per_cell * count, f"A mask of {count:,} cells", "Use a wider spacing.")
    cells = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    sites = np.asarray(model.sites)[:, columns]
    if model.geographic:
        cells, sites = (np.asarray(Chord((0, 1)).embed(points)) for points in (cells, sites))
    is_near = KDTree(sites).query(cells)[0] <= reach
    if not is_near.any():
        raise ValueError(
            f"No cell lies within {reach:g} {unit or 'units'} of a site. Use a larger distance, or a finer spacing."
        )
    return is_near.reshape(shape)


def grid_axes(model: Model, spacing: Values | None = None) -> list[Float[np.ndarray, " cells"]]:
    """Return the rising centres of the cells along each axis."""
    require_model(model)
    if has_tracer(model) or np.ndim(model.sites) != 2:
        raise ValueError("A grid needs one concrete model. Make it outside jit, vmap and grad.")
    if not all(metric.lengths for metric in metrics_of(model)):
        raise ValueError(
            'The column of a "same" term holds group labels, so no grid covers it. Pass a frame of new sites instead.'
        )
    sites = np.array(model.sites)
    if model.geographic:
        sites[:, 0] = _without_a_break(sites[:, 0])
    spans, centre = np.ptp(sites, axis=0), (sites.min(axis=0) + sites.max(axis=0)) / 2
    steps = _default_steps(model, spans) if spacing is None else _read_steps(model, spacing)
    counts = np.ceil(spans / steps - 1e-9) + 1  # so that rounding adds no cell
    if counts.prod() > MOST_CELLS:
        raise ValueError(
            f"That spacing gives {counts.prod():.1e} cells. It is in the units of the sites, which span {spans}."
        )
    require_memory(2 * counts.sum(), f"A grid of {counts.prod():.1e} cells", "Use a wider spacing.")
    axes = [centre[k] + steps[k] * (np.arange(counts[k]) - (counts[k] - 1) / 2) for k in range(len(spans))]
    if model.geographic:
        on_the_globe = np.abs(axes[1]) <= 90
        axes[1] = axes[1][on_the_globe] if on_the_globe.any() else centre[1:2]
    return axes


def _without_a_break(longitudes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Join sites on both sides of the date line across it, if that halves their span."""
    turned = np.sort(longitudes % 360)
    start = turned[(np.diff(turned, append=turned[0] + 360).argmax() + 1) % len(turned)]
    joined = (longitudes % 360 - start) % 360 + (start + 180) % 360 - 180
    return joined if 2 * np.ptp(joined) < np.ptp(longitudes) else longitudes


def _default_steps(
    model: Model, spans: Float[np.ndarray, " d"], cells: int = 10_000, most_on_an_axis: int = 200
) -> Float[np.ndarray, " d"]:
    """Make about as many `cells` as take a second, and square ones unless the axes have units of their own."""
    intervals = max(min(round(cells ** (1 / len(spans))), most_on_an_axis) - 1, 1)
    own_units = len({metric.columns for metric in metrics_of(model)}) > 1 or bool(labels_of(model).sites.encodings)
    return np.where(own_units & (spans > 0), spans, spans.max()) / intervals


def _read_steps(model: Model, spacing: Values) -> Float[np.ndarray, " d"]:
    dimension = model.sites.shape[1]
    given, labels = read(spacing, "spacing"), labels_of(model)
    steps = np.asarray(in_order_of(given, labels.axis_names(dimension)))
    if steps.shape not in ((), (dimension,)) or not (steps > 0).all():
        raise ValueError(f"spacing must be one positive number, or one for each of the {dimension} axes, not {steps}.")
    pairs = zip(np.broadcast_to(steps, dimension), labels.axis_units(dimension, model.geographic), strict=True)
    return np.array([convert(step, given.unit, unit, "spacing") for step, unit in pairs])
