"""Plots of the posterior of the parameters: singly, in pairs, and as the variogram that they imply."""

import numbers
from collections.abc import Iterator
from typing import NamedTuple

import contourpy  # comes with matplotlib
import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from ..covariance.metrics import Distances, Metric, norm
from ..covariance.table import Parameter, Support
from ..gp.choices import design_of
from ..gp.model import Model, correlations_of, has_counts, metrics_of, trials_of
from ..gp.parameters import Params, parameter_labels, with_unit
from ..gp.space import Space, space_of
from ..gp.transforms import empirical_variances, transform_for
from ..inputs import Values, choose, listing, read_count, read_fraction
from ..integrate.surface import Surface
from ..results.parameter_draws import draw_coordinates
from ..results.posterior import Posterior, marginals_of, response_of, solution_of
from ..runtime.arrays import Array, to_numpy
from ..runtime.boundary import own_settings
from ..runtime.linalg import cholesky, invert_triangle
from ..runtime.memory import require_memory
from ..solvers.design import split
from .canvas import Style, concrete, labelled, legend, line, logarithmic, percent, read_level

_CURVE_POINTS = 400


def marginal(
    posterior: Posterior, parameter: str, index: int | None = None, *, ax: Axes | None = None, **style: Style
) -> Axes:
    """Draw the density of one parameter, with its equal-tailed 95% interval shaded.

    The length, the noise ratio and the variance have long tails, so they get a log axis and the density of their
    log10: area is still probability.

    Args:
        posterior: the result of `fit`.
        parameter: "length", "noise_ratio", "variance", "coefficients", "power", "angle" or "share".
        index: which of the coefficients, lengths, angles or shares, where there are several.
    """
    posterior = concrete(posterior)
    choose("parameter", parameter, [name for name in Params._fields if hasattr(Posterior, name)])
    space = space_of(posterior.model, response_of(posterior))
    by_name = _labels(posterior.model, space)
    if parameter not in by_name:
        raise ValueError(f"This model has no unknown {parameter}. It has {listing(list(by_name))}.")
    labels, distribution = by_name[parameter], marginals_of(posterior)[parameter]
    if not labels:
        raise ValueError('This model has no coefficients: its trend is "zero" and it has no covariates.')
    k = _read_index(0 if index is None and len(labels) == 1 else index, "index", labels)
    levels = [0.002, 0.025, 0.25, 0.75, 0.975, 0.998]  # the ends of the curve, its interval and its quartiles
    first, lower, left, right, upper, last = np.reshape(distribution.quantile(levels), (len(levels), -1))[:, k]
    rows = space.table.get(parameter, [])
    positive = parameter == "variance" or any(row.support is Support.POSITIVE for row in rows)
    if positive:
        x = np.geomspace(first, last, _CURVE_POINTS)
    else:
        reach = 6 * (right - left)  # an intercept's tails can be long enough to squeeze its peak into a spike
        x = np.linspace(max(first, left - reach), min(last, right + reach), _CURVE_POINTS)
    density = np.asarray(distribution.pdf(x[:, None]))[:, k] * (x * np.log(10) if positive else 1.0)

    ax = labelled(ax, labels[k], "density of log10" if positive else "density")
    logarithmic(ax, "x" if positive else "")
    colour = line(ax, x, density, style).get_color()
    shade = ax.fill_between(x, density, where=(lower <= x) & (x <= upper), color=colour, alpha=0.2, linewidth=0)
    shade.sticky_edges.y.append(0.0)
    legend(ax)
    return ax


def _labels(model: Model, space: Space) -> dict[str, list[str]]:
    """Return the labels of a summary, spelt for an axis."""
    labels = {
        name: [label.replace(name, name.replace("_", " "), 1) for label in own]
        for name, own in parameter_labels(model, space).items()
    }
    coefficients = [name if name == "intercept" else f"coefficient of {name}" for name in model.coefficient_names]
    return labels | {"coefficients": coefficients}


def _read_index(index: object, name: str, labels: list[str]) -> int:
    count = len(labels)
    if isinstance(index, bool) or not isinstance(index, numbers.Integral) or not -count <= int(index) < count:
        options = ", ".join(f"{k} ({label})" for k, label in enumerate(labels))
        raise ValueError(f"{name} must be one of {options}, not {index!r}.")
    return int(index) % count


def joint(
    posterior: Posterior,
    pair: tuple[int, int] = (0, -1),
    *,
    levels: Values = (0.5, 0.8, 0.95),
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw contours of the joint density of two parameters.

    They are counted through the lengths, any shares, any unknown noise ratio and, with `noise_std`, censored values or
    counts, the variance. Other entries, and several kernels, are integrated out by smoothing draws from a fixed key.

    Args:
        posterior: the result of `fit`.
        pair: the positions of the parameters on the horizontal and the vertical axis.
        levels: (k,) the probability that each contour encloses.
    """
    posterior = concrete(posterior)
    rows, labels = _read_pair(posterior, pair)
    shares = np.sort(read_fraction(levels, "levels").ravel())
    logs, density, mass = _mesh(posterior, rows)
    order = np.argsort(-density, axis=None)
    heights = np.interp(shares, np.cumsum(mass.ravel()[order]), density.ravel()[order])
    contours = contourpy.contour_generator(logs[..., 0], logs[..., 1], density, line_type="ChunkCombinedNan")

    ax = labelled(ax, *labels)
    logarithmic(ax, "xy")
    name = style.pop("label", None)
    shared: dict[str, Style] = {}  # the first contour's colour
    for level, height, width in zip(shares, heights, np.linspace(2.4, 0.8, len(shares)), strict=True):
        points = contours.lines(height)[0][0]
        x, y = np.exp(points).T if points is not None else np.zeros((2, 0))
        label = f"{name}, {percent(level)}" if name else percent(level)
        shared = {"color": line(ax, x, y, style, linewidth=width, label=label, **shared).get_color()}
    legend(ax)
    return ax


def nodes(posterior: Posterior, pair: tuple[int, int] = (0, -1), *, ax: Axes | None = None, **style: Style) -> Axes:
    """Draw the nodes of the quadrature, such as the sparse grid, on the same axes as `joint`.

    Args:
        posterior: the result of `fit`, whose `nodes` are drawn unless their weight is zero.
        pair: the positions of the parameters on the horizontal and the vertical axis.
    """
    posterior = concrete(posterior)
    rows, labels = _read_pair(posterior, pair)
    x, y = _values(rows, posterior.nodes[posterior.weights != 0]).T
    ax = labelled(ax, *labels)
    logarithmic(ax, "xy")
    dots = {"linestyle": "none", "marker": ".", "markersize": 3, "markeredgewidth": 0, "color": "0.25", "zorder": 1}
    line(ax, x, y, style, label=f"{len(x):,} nodes", **dots)
    legend(ax)
    return ax


def _read_pair(posterior: Posterior, pair: tuple[int, int]) -> tuple[list[Parameter], list[str]]:
    """Return the two rows of the table that `pair` names, and their labels. A circular one has no log axis."""
    space = space_of(posterior.model, response_of(posterior))
    by_name = _labels(posterior.model, space)
    table = {name: rows for name, rows in space.table.items() if rows[0].support is not Support.HALF_TURN}
    rows = [row for name in table for row in table[name]]
    labels = [label for name in table for label in by_name[name]]
    if len(labels) < 2:
        raise ValueError(
            'With a fixed noise ratio and one length there is no pair. Draw marginal(posterior, "length").'
        )
    columns = [_read_index(index, "Each entry of pair", labels) for index in pair] if np.iterable(pair) else []
    if len(columns) != 2 or columns[0] == columns[1]:
        raise ValueError(f"pair must be two different positions among {listing(labels)}, not {pair!r}.")
    return [rows[k] for k in columns], [labels[k] for k in columns]


def _values(rows: list[Parameter], u: Array) -> np.ndarray:
    """Return the values of these rows along a last axis."""
    return np.stack([row.value(u) for row in rows], axis=-1)


class _Mesh(NamedTuple):
    """A joint density on (rows, columns) cells."""

    logs: np.ndarray  # (rows, columns, 2): of the two parameters
    density: np.ndarray
    mass: np.ndarray


def _mesh(posterior: Posterior, rows: list[Parameter], count: int = 200_000) -> _Mesh:
    """Take the density from a grid that has these two axes, or else from enough draws for a smooth 95% contour."""
    solution = solution_of(posterior)
    first, *others = solution.densities
    if posterior.nodes.shape[-1] == 2 and not others and isinstance(first, Surface):
        v = first.grid.nodes
        u = solution.warp.forward(v)
        shape = [axis.size for axis in first.grid.axes]
        volumes = first.grid.volumes * np.exp(solution.warp.log_slopes(v).sum(axis=-1))
        density = np.reshape(first.mass / volumes, shape)
        return _Mesh(np.reshape(np.log(_values(rows, u)), (*shape, 2)), density, np.reshape(first.mass, shape))
    with own_settings(frozenset()):
        draws = draw_coordinates(jax.random.key(0), solution, count).u
        return _from_draws(np.log(_values(rows, draws)))


def _from_draws(draws: np.ndarray, bins: int = 160, beyond: float = 1e-4, smoothing: float = 0.12) -> _Mesh:
    """Make a smoothed histogram. It is taken in uncorrelated coordinates, so that a thin ridge stays thin.

    A share of the draws may lie `beyond` each end, before a margin. The `smoothing` is in interquartile ranges.
    """
    root = np.asarray(cholesky(np.cov(draws.T)))
    scores = draws @ np.asarray(invert_triangle(root.T))
    lower, left, right, upper = np.quantile(scores, [beyond, 0.25, 0.75, 1 - beyond], axis=0)
    margin = (upper - lower) / 10
    counts, edges = np.histogramdd(scores, bins, np.column_stack([lower - margin, upper + margin]).tolist())
    centres = np.stack(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij"), axis=-1)
    widths = smoothing * (right - left) / (upper - lower + 2 * margin) * bins
    return _Mesh(centres @ root.T, gaussian_filter(counts, np.maximum(widths, 1.0)), counts / len(draws))


def variogram(
    posterior: Posterior,
    *,
    bins: int = 15,
    level: float = 0.95,
    draws: int = 500,
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw the posterior median and interval of `variance * (noise_ratio + 1 - kernel)` over the empirical variogram.

    The empirical one is of the least-squares residuals, at a sample of 5,000 sites if there are more. Fitting a trend
    pulls it down at long distances. Both are on the scale of the process, and known errors add their mean variance to
    the curve. Counts enter as empirical links with such errors. Censored values enter at their limits, which lowers
    the empirical variogram.

    Args:
        posterior: the result of `fit`, for a model whose terms each have one length on the same columns.
        bins: the number of equal bins of distance, which reach to about half the sites' diameter.
        level: the probability of the interval at each distance.
        draws: the number of posterior draws, from a fixed key. Each costs one matrix factorisation.
    """
    posterior = concrete(posterior)
    model = posterior.model
    points = np.asarray(_lag_metric(model).embed(model.sites))
    bins, level, draws = read_count(bins, "bins"), read_level(level), read_count(draws, "draws")
    floats = 6 * bins + 4 * draws * _CURVE_POINTS  # three sums twice over, and the curves with their temporaries
    require_memory(floats, f"A variogram of {bins:,} bins and {draws:,} draws", "Use fewer.")
    with own_settings(frozenset()):  # a user's kernel runs in JAX
        lags, empirical = _empirical(points, _residual(posterior), bins)
        x = np.linspace(0, 1.05 * lags.max(), _CURVE_POINTS)
        curves = _curves(posterior, draws, x)
    lower, median, upper = np.quantile(curves, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)

    ax = labelled(ax, with_unit("distance", model), "semivariance")
    colour = line(ax, x, median, style, label="posterior median").get_color()
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0, label=f"{percent(level)} interval")
    ax.plot(lags, empirical, "ko", markersize=4, label="empirical")[0].sticky_edges.y.append(0.0)
    ax.update_datalim([(0.0, 0.0)])
    ax.margins(x=0)
    legend(ax)
    return ax


def _lag_metric(model: Model) -> Metric:
    """Return the metric whose distance is the lag, which must decide the correlation."""
    metrics = metrics_of(model)
    lengths = {sum(row.name == "length" for row in metric.parameters) for metric in metrics}
    if len({metric.columns for metric in metrics}) > 1 or lengths != {1}:
        raise ValueError(
            "With per_axis or anisotropic, or terms on different columns, the variogram depends on direction. "
            "Fit one length, or a sum on the same columns, to draw it."
        )
    return metrics[0] if metrics[0].is_flat else Metric(metrics[0].columns)


def _curves(posterior: Posterior, count: int, lags: np.ndarray) -> np.ndarray:
    """Return the variogram of each of some draws, with shape (draws, lags)."""
    model, key = posterior.model, jax.random.key(0)
    draws = to_numpy(posterior.sample(key, count))
    _, kernel, u = draw_coordinates(key, solution_of(posterior), count)  # the same draws, since the key is the same
    distances = Distances(np.stack([metric.at_lag(lags) for metric in metrics_of(model)]))
    rises = [-own.minus_one(distances, u[:, : own.size]) for own in correlations_of(model, response_of(posterior))]
    known = 0.0 if model.noise_std is None else np.mean(model.noise_std**2)
    if has_counts(model):
        known = np.mean(empirical_variances(np.asarray(posterior.y), trials_of(model)))
    return draws.variance[:, None] * (draws.noise_ratio[:, None] + np.array(rises)[kernel, np.arange(count)]) + known


def _residual(posterior: Posterior) -> np.ndarray:
    """Return the least-squares residuals on the scale of the process. An unknown power is taken at its median."""
    model, response = posterior.model, response_of(posterior)
    design = design_of(model, response)
    power = 0.0 if posterior.power is None else posterior.power.median()
    data = split(design, transform_for(model, response, np.reshape(power, 1)).forward(response.y))
    return np.asarray(data.scale[0] * data.residual[0] / design.weights)


def _empirical(points: np.ndarray, residual: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean distance and the semivariance of each bin that holds a pair."""
    most = 5000  # their 12 million pairs leave no visible error
    kept = np.sort(np.random.default_rng(0).permutation(len(points))[:most])
    points, residual = points[kept], residual[kept]
    # Longer lags have few pairs, all from the rim. The median keeps some pairs in any design.
    some = slice(None, None, -(-len(points) // 1000))  # a thousand sites give it well enough
    median = np.median(np.concatenate([lags for lags, _ in _pairs(points[some], residual[some])]))
    span = (0.0, max(max(lags.max() for lags, _ in _pairs(points, residual)) / 2, median))
    totals = np.zeros((3, bins))
    for lags, halves in _pairs(points, residual):
        totals += [np.histogram(lags, bins, span, weights=weights)[0] for weights in (None, lags, halves)]
    counts, lag_sums, sums = totals[:, totals[0] > 0]
    return lag_sums / counts, sums / counts


def _pairs(points: np.ndarray, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the distance and half the squared difference of each pair of sites, a block at a time."""
    height = max(2**20 // len(points), 1)  # about a million pairs
    for start in range(0, len(points) - 1, height):
        rows, later = slice(start, start + height), slice(start, None)
        lags = np.asarray(norm([column[rows, None] - column[later] for column in points.T]))
        once = np.triu(np.ones(lags.shape, bool), 1)
        yield lags[once], (values[rows, None] - values[later])[once] ** 2 / 2
