"""Plots of predictions: a band along one dimension, a map over two, and their calibration."""

import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv

from ..api.loo import LeaveOneOut, uniform_if_calibrated
from ..api.predict import predict
from ..gp.model import Model, column_names, is_linear, labels_of, metrics_of
from ..inputs import Columns, Values, listing, read
from ..inputs.encodings import Days
from ..results.grid import grid_axes
from ..results.posterior import Posterior, response_of
from ..results.prediction import Prediction, as_a_list
from ..runtime.arrays import Array, require_concrete, to_numpy
from ..solvers.geometry import find_lattice
from .canvas import Style, concrete, labelled, legend, line, percent, read_level

_OVERSHOOT = 3.0  # under a transform, values this many times above all the data and all the medians go off the scale


def _predict(
    posterior: Posterior,
    new_sites: Values | None,
    new_covariates: Values | None,
    noise: bool,
    term: int | None,
    dimension: int,
) -> tuple[Model, np.ndarray, Prediction]:
    model = concrete(posterior).model
    if model.sites.shape[1] != dimension:
        raise ValueError(
            f"This plot needs sites of dimension {dimension}, but the model's have {model.sites.shape[1]}. "
            "band draws one dimension and the maps two; for more, plot a slice of bayesgp.predict."
        )
    new_sites = _default_grid(model, term) if new_sites is None else new_sites
    sites, prediction = as_a_list(predict(posterior, new_sites, new_covariates, noise, term=term))
    if not len(sites):
        raise ValueError("new_sites is empty or all missing, so there is nothing to draw. Pass at least one site.")
    return model, _as_drawn(model, sites), prediction


def _default_grid(model: Model, term: int | None) -> Columns:
    """List the cells of `bayesgp.grid`, with no need for xarray."""
    if model.covariates.shape[1] and term is None:
        raise ValueError(
            f"The model has covariates ({listing(column_names(model)[model.sites.shape[1] :])}), so a map needs "
            "new_sites and the covariates there. Add them to bayesgp.grid(model), and pass that."
        )
    sites = np.column_stack([axis.ravel() for axis in np.meshgrid(*grid_axes(model))])
    return Columns(sites, names=None, index=None)


def _axis_titles(model: Model, unnamed: tuple[str, ...]) -> list[str]:
    labels = labels_of(model)
    if labels.crs is not None:
        return list(unnamed) if model.geographic else [f"{name} ({labels.crs.unit})" for name in unnamed]
    names = labels.sites.names or unnamed
    return [name + _time_note(labels.sites.days(k)) for k, name in enumerate(names)]


def _time_note(days: Days | None) -> str:
    return "" if days is None else {"naive": "", "zoned": " (UTC)", "duration": " (days)"}[days.kind]


def _as_drawn(model: Model, sites: Array) -> np.ndarray:
    """Count dates from Matplotlib's epoch, so that whatever else is drawn at a date lines up."""
    times = map(labels_of(model).sites.days, range(sites.shape[1]))
    return np.asarray(sites) + [date2num(np.datetime64(days.origin)) if days and days.origin else 0.0 for days in times]


def _with_calendars(ax: Axes, model: Model) -> Axes:
    for position, axis in enumerate((ax.xaxis, ax.yaxis)[: model.sites.shape[1]]):
        if (days := labels_of(model).sites.days(position)) is not None and days.origin is not None:
            axis.axis_date(datetime.UTC)
            axis.set_major_locator(locator := AutoDateLocator(datetime.UTC, minticks=3, maxticks=8))
            axis.set_major_formatter(ConciseDateFormatter(locator, datetime.UTC))
    return ax


def _observed(posterior: Posterior) -> np.ndarray:
    """Return `y` on the scale of a prediction, which for counts is per unit of exposure or per trial."""
    sizes = (size for size in (posterior.model.exposure, posterior.model.trials) if size is not None)
    return np.asarray(posterior.y) / np.asarray(next(sizes, 1.0))


def _draw_data(ax: Axes, posterior: Posterior) -> None:
    """Draw the observations. A limit is a triangle that points to where the value lies."""
    sides, y = to_numpy(response_of(posterior).sides), _observed(posterior)
    x = _as_drawn(posterior.model, posterior.model.sites)[:, 0]
    for side, marker, label in ((0, ".", "observed"), (-1, "v", "below a limit"), (1, "^", "above a limit")):
        rows = np.full(len(y), side == 0) if sides is None else sides == side
        if rows.any():
            ax.plot(x[rows], y[rows], "k" + marker, fillstyle="none" if side else "full", label=label)


def _ceiling(posterior: Posterior, prediction: Prediction, values: Array) -> float | None:
    """Return the largest datum or median if a transform's heavy tail takes some `values` far above it."""
    ceiling, highest = _observed(posterior).max(), np.nan_to_num(values).max()
    if is_linear(posterior.model) or not highest > _OVERSHOOT * ceiling:
        return None
    ceiling = max(ceiling, np.asarray(prediction.median()).max())
    return float(ceiling) if highest > _OVERSHOOT * ceiling else None


def _readable(posterior: Posterior, prediction: Prediction, values: Array, style: dict[str, Style]) -> dict[str, Style]:
    """End the colour scale at the ceiling, unless the style sets a scale of its own."""
    ceiling = None if {"norm", "vmax", "clim"} & style.keys() else _ceiling(posterior, prediction, values)
    if ceiling is None or (style.get("vmin") or 0) >= ceiling:
        return style
    return {"vmin": 0.0, "vmax": ceiling} | style


def _centre(prediction: Prediction, term: int | None) -> tuple[str, Array]:
    """Return the mean, or a term's median. Like the intercept, a term's level may have no mean."""
    return ("mean", prediction.mean()) if term is None else ("median", prediction.median())


def band(
    posterior: Posterior,
    new_sites: Values,
    new_covariates: Values | None = None,
    *,
    level: float = 0.95,
    noise: bool = True,
    term: int | None = None,
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw the predictive mean and its equal-tailed interval of probability `level` over the data, in one dimension.

    `new_sites` is (m,) or (m, 1), in any order. It, `new_covariates`, `noise` and `term` are as in `predict`.
    A term is drawn by its median, and without the data, which lie on another scale.
    """
    level = read_level(level)
    model, sites, prediction = _predict(posterior, new_sites, new_covariates, noise, term, 1)
    order = np.argsort(sites[:, 0])
    name, centre = _centre(prediction, term)
    x, mean, lower, upper = np.array([sites[:, 0], centre, *prediction.interval(level)])[:, order]
    quantity = {"gaussian": "value", "poisson": "rate", "binomial": "probability"}[model.family]
    quantity = quantity if term is None else f"term {term}"
    ax = labelled(ax, _axis_titles(model, ("site",))[0], quantity)
    colour = line(ax, x, mean, style, label=name).get_color()
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0, label=f"{percent(level)} interval")
    if term is None:
        _draw_data(ax, posterior)
        if (ceiling := _ceiling(posterior, prediction, np.fmax(mean, upper))) is not None:
            ax.set_ylim(0, _OVERSHOOT * ceiling)
    legend(ax)
    return _with_calendars(ax, model)


def mean_map(
    posterior: Posterior,
    new_sites: Values | None = None,
    new_covariates: Values | None = None,
    *,
    term: int | None = None,
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw a map of the predictive mean, with the observed sites marked.

    `new_sites`, `new_covariates` and `term` are as in `predict`, and the default is `bayesgp.grid`. The map is in
    the model's CRS. Sites on an even grid there, which may have holes, are drawn as cells, and any others as dots.
    Under a transform, where some means are far above all the data and all the medians, the colours end at those.
    A cell whose mean is NaN stays blank. A term is drawn by its median.
    """
    model, sites, prediction = _predict(posterior, new_sites, new_covariates, True, term, 2)
    name, mean = _centre(prediction, term)
    style = _readable(posterior, prediction, mean, style) if term is None else style
    return _map(model, sites, mean, name, ax, style)


def width_map(
    posterior: Posterior,
    new_sites: Values | None = None,
    new_covariates: Values | None = None,
    *,
    level: float = 0.95,
    noise: bool = True,
    term: int | None = None,
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw a map of the width of the equal-tailed interval of probability `level`.

    `new_sites` and `new_covariates` are as in `mean_map`, and `noise` and `term` as in `predict`.
    """
    level = read_level(level)
    model, sites, prediction = _predict(posterior, new_sites, new_covariates, noise, term, 2)
    lower, upper = prediction.interval(level)
    style = {"cmap": "magma"} | style
    style = _readable(posterior, prediction, upper - lower, style) if term is None else style
    return _map(model, sites, upper - lower, f"width of the {percent(level)} interval", ax, style)


def exceedance_map(
    posterior: Posterior,
    new_sites: Values | None = None,
    new_covariates: Values | None = None,
    *,
    threshold: float,
    noise: bool = True,
    term: int | None = None,
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw a map of the probability of a value above `threshold`, one number in the units of `y`.

    `new_sites` and `new_covariates` are as in `mean_map`, and `noise` and `term` as in `predict`.
    """
    limit = read(threshold, "threshold").values
    if limit.shape:
        raise ValueError(f"threshold must be one number, not an array of shape {limit.shape}.")
    model, sites, prediction = _predict(posterior, new_sites, new_covariates, noise, term, 2)
    defaults = {"cmap": "YlOrRd"} | ({} if {"norm", "clim"} & style.keys() else {"vmin": 0.0, "vmax": 1.0})
    return _map(model, sites, 1 - prediction.cdf(limit), f"probability above {float(limit):.4g}", ax, defaults | style)


def _map(model: Model, sites: np.ndarray, values: Array, label: str, ax: Axes | None, style: dict[str, Style]) -> Axes:
    ax = labelled(ax, *_axis_titles(model, ("longitude", "latitude") if model.geographic else ("x", "y")))
    label = style.pop("label", label)
    lattice = find_lattice(sites, 0.05)  # a site may lie this share of a cell from its centre
    if lattice is not None and min(lattice.shape) > 1:
        x, y = (lattice.first[k] + lattice.steps[k] * (np.arange(lattice.shape[k] + 1) - 0.5) for k in range(2))
        image = np.full(lattice.shape[::-1], np.nan)
        image[lattice.cells[:, 1], lattice.cells[:, 0]] = values
        style = {"rasterized": True} | style  # a vector file would show seams between the cells
        colours: ScalarMappable = ax.pcolormesh(x, y, image, **style)
    else:
        area = 30_000 / len(sites)  # in square points
        style = {"s": np.clip(area, 1, 80), "linewidths": 0} | style
        colours = ax.scatter(sites[:, 0], sites[:, 1], c=np.asarray(values), **style)
    # An inset follows the map's own height, which the fixed aspect sets.
    extend = "max" if np.greater(values, colours.get_clim()[1]).any() else None
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0.0, 0.05, 1.0)), label=label, extend=extend)

    spans, centre = np.ptp(sites, axis=0), (sites.min(axis=0) + sites.max(axis=0)) / 2
    observed = _as_drawn(model, model.sites)
    if model.geographic:  # into the same turn of the globe as the map
        observed[:, 0] -= 360 * np.round((observed[:, 0] - centre[0]) / 360)
    lower, upper = np.transpose([ax.get_xbound(), ax.get_ybound()])
    near = ((lower <= observed) & (observed <= upper)).all(axis=1)  # the others would widen a close-up
    ax.plot(*observed[near].T, "o", markersize=3, color="white", markeredgecolor="black", markeredgewidth=0.6)
    is_one_unit = spans.max() < 5 * spans.min()  # as far as axes with lengths of their own can tell
    if model.geographic:
        ax.set_aspect(1 / max(np.cos(np.radians(centre[1])), 0.1))
    elif len({metric.columns for metric in metrics_of(model)}) == 1 or is_one_unit:
        ax.set_aspect("equal")
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(locator := axis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=5)
    return _with_calendars(ax, model)


def calibration(left_out: LeaveOneOut, *, ax: Axes | None = None, **style: Style) -> Axes:
    """Draw the sorted leave-one-out `cdf` values (n,) against uniform quantiles. A good model follows the diagonal.

    `left_out` is the result of `loo`. The band holds each point with probability 95% if the values are independent,
    which they are only roughly. A curve that is too flat in the middle means that the intervals are too wide.
    """
    if not isinstance(left_out, LeaveOneOut):
        raise ValueError(f"Expected the result of bayesgp.loo(posterior), not {type(left_out).__name__}.")
    problem = "A plot needs one concrete result. Draw it outside jit and vmap, from a single fit."
    require_concrete(left_out, problem)
    if np.ndim(left_out.cdf) != 1:
        raise ValueError(problem)
    values = np.sort(uniform_if_calibrated(left_out))
    ranks = np.arange(1, len(values) + 1)
    uniform = ranks / (len(values) + 1)
    ax = labelled(ax, "uniform quantile", "leave-one-out cdf")
    if not ax.has_data():  # models that share the axes share one band
        lower, upper = betaincinv(ranks, ranks[::-1], [[0.025], [0.975]])
        ax.fill_between(uniform, lower, upper, color="0.88", linewidth=0, label="95% if calibrated")
        ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    line(ax, uniform, values, style)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    legend(ax)
    return ax
