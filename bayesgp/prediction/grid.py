"""This module lays an even grid over a model's sites."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..inputs import MOST_CELLS, Values, convert, in_order_of, optional, read, with_crs
from ..model.model import Model, labels_of, metrics_of, require_model
from ..runtime.arrays import has_tracer
from ..runtime.memory import require_memory

if TYPE_CHECKING:
    import xarray as xr

_CELLS = 10_000  # about this many by default, which take a second or so
_MOST_ALONG_AN_AXIS = 200  # by default; a curve needs no more
_SLACK = 1e-9  # of a step, so that rounding adds no cell


def grid(model: Model, spacing: Values | None = None) -> "xr.Dataset":
    """Return an xarray grid that covers the model's sites, in their CRS, ready for `predict`.

    It holds only coordinates. Add the model's covariates to it as variables, if there are any.

    Args:
        model: a `Model`, such as `posterior.model`.
        spacing: the side of a cell, one number or one for each axis. It is in the units of the sites: degrees for
            longitude and latitude, and days for dates. By default there are up to about 10,000 cells.
    """
    axes, labels = grid_axes(model, spacing), labels_of(model)
    coords: dict[str, object] = {}
    for position, (name, axis) in enumerate(zip(labels.axis_names(len(axes)), axes, strict=True)):
        if (days := labels.sites.days(position)) is not None:
            coords[name] = days.decode(axis)
        else:
            coords[name] = axis[::-1] if position == 1 else axis  # a raster starts at its top
    return with_crs(optional("xarray").Dataset(coords=coords), None if labels.crs is None else labels.crs.wkt)


def grid_axes(model: Model, spacing: Values | None = None) -> list[Float[np.ndarray, " cells"]]:
    """Return the rising centres of the cells along each axis."""
    require_model(model)
    if has_tracer(model) or np.ndim(model.sites) != 2:
        raise ValueError("A grid needs one concrete model. Make it outside jit, vmap and grad.")
    if not all(metric.lengths for metric in metrics_of(model)):
        raise ValueError(
            'A column of a "same" term holds levels, so no grid covers it. Pass new sites that name theirs.'
        )
    sites = np.array(model.sites)
    if model.geographic:
        sites[:, 0] = _without_a_break(sites[:, 0])
    spans, centre = np.ptp(sites, axis=0), (sites.min(axis=0) + sites.max(axis=0)) / 2
    steps = _default_steps(model, spans) if spacing is None else _read_steps(model, spacing)
    counts = np.ceil(spans / steps - _SLACK) + 1
    if counts.prod() > MOST_CELLS:
        raise ValueError(
            f"That spacing gives {counts.prod():.1e} cells. It is in the units of the sites, which span {spans}."
        )
    require_memory(2 * counts.sum(), f"A grid of {counts.prod():.1e} cells", "Use a wider spacing.")
    axes = [centre[k] + steps[k] * (np.arange(counts[k]) - (counts[k] - 1) / 2) for k in range(len(spans))]
    if model.geographic:
        axes[1] = axes[1][np.abs(axes[1]) <= 90] if (np.abs(axes[1]) <= 90).any() else centre[1:2]
    return axes


def _without_a_break(longitudes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Sites on both sides of the date line are joined across it, if that halves their span."""
    turned = np.sort(longitudes % 360)
    start = turned[(np.diff(turned, append=turned[0] + 360).argmax() + 1) % len(turned)]
    joined = (longitudes % 360 - start) % 360 + (start + 180) % 360 - 180
    return joined if 2 * np.ptp(joined) < np.ptp(longitudes) else longitudes


def _default_steps(model: Model, spans: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
    """Make the cells square, unless the axes have units of their own."""
    intervals = max(min(round(_CELLS ** (1 / len(spans))), _MOST_ALONG_AN_AXIS) - 1, 1)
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
