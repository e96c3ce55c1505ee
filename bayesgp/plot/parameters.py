"""These plots show the posterior of the parameters, singly and in pairs, and the nodes that integrate it."""

import numbers
from typing import NamedTuple

import contourpy  # comes with matplotlib
import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from ..gp.model import Model, written_kernels
from ..gp.space import Space, space_of
from ..gp.titles import angle_labels, length_labels, share_labels
from ..inputs import Values, choose, read_fraction
from ..integrate.surface import Surface
from ..results.parameter_draws import draw_coordinates
from ..results.posterior import Posterior, solution_of
from ..runtime.linalg import cholesky, invert_triangle
from ..runtime.settings import own_settings
from .canvas import Style, concrete, labelled, legend, line, logarithmic, percent

_LOGARITHMIC = ("length", "noise_ratio", "variance")
_PARAMETERS = (*_LOGARITHMIC, "coefficients", "power", "angle", "share")
_ABSENT = {
    "noise_ratio": "states its noise",
    "power": 'lacks transform="box_cox"',
    "angle": "is not anisotropic",
    "share": "has no sum of kernels",
}
_SHOWN = [0.002, 0.025, 0.25, 0.75, 0.975, 0.998]  # the ends of a curve, its interval and its quartiles
_CURVE_POINTS = 400
_REACH = 6  # interquartile ranges; an intercept's tails can be long enough to squeeze its peak into a spike

_DRAWS = 200_000  # enough for a smooth 95% contour
_BINS = 160
_BEYOND = 1e-4  # the share of the draws that may lie beyond each end of the histogram, before its margin
_SMOOTHING = 0.12  # of the interquartile range


def _labels(model: Model, parameter: str) -> list[str]:
    if parameter == "coefficients":
        return [name if name == "intercept" else f"coefficient of {name}" for name in model.coefficient_names]
    if parameter == "length":
        return length_labels(model, "length[{}]" if written_kernels(model) else "length along {}")
    if parameter in ("angle", "share"):
        return (angle_labels if parameter == "angle" else share_labels)(model)
    return [parameter.replace("_", " ")]


def _read_index(index: object, name: str, labels: list[str]) -> int:
    count = len(labels)
    if isinstance(index, bool) or not isinstance(index, numbers.Integral) or not -count <= int(index) < count:
        options = ", ".join(f"{k} ({label})" for k, label in enumerate(labels))
        raise ValueError(f"{name} must be one of {options}, not {index!r}.")
    return int(index) % count


def _read_pair(model: Model, pair: tuple[int, int]) -> tuple[list[int], list[str]]:
    """Return the two columns of `u` that `pair` names, and their labels."""
    space = space_of(model)
    labels = [_labels(model, parameter)[position] for parameter, position in space.coordinates]
    if len(labels) < 2:
        raise ValueError(
            'With a fixed noise ratio and one length there is no pair. Draw marginal(posterior, "length").'
        )
    columns = [_read_index(index, "Each entry of pair", labels) for index in pair] if np.iterable(pair) else []
    if len(columns) != 2 or columns[0] == columns[1]:
        raise ValueError(f"pair must be two different positions in u = {space.describe()}, not {pair!r}.")
    return columns, [labels[k] for k in columns]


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
    choose("parameter", parameter, _PARAMETERS)
    labels, distribution = _labels(posterior.model, parameter), getattr(posterior, parameter)
    if distribution is None:
        raise ValueError(f"This model has no unknown {parameter}, since it {_ABSENT[parameter]}.")
    if not labels:
        raise ValueError('This model has no coefficients: its trend is "zero" and it has no covariates.')
    k = _read_index(0 if index is None and len(labels) == 1 else index, "index", labels)
    first, lower, left, right, upper, last = np.reshape(distribution.quantile(_SHOWN), (len(_SHOWN), -1))[:, k]
    positive = parameter in _LOGARITHMIC
    if positive:
        x = np.geomspace(first, last, _CURVE_POINTS)
    else:
        reach = _REACH * (right - left)
        x = np.linspace(max(first, left - reach), min(last, right + reach), _CURVE_POINTS)
    density = np.asarray(distribution.pdf(x[:, None]))[:, k] * (x * np.log(10) if positive else 1.0)

    ax = labelled(ax, labels[k], "density of log10" if positive else "density")
    logarithmic(ax, "x" if positive else "")
    colour = line(ax, x, density, style).get_color()
    shade = ax.fill_between(x, density, where=(lower <= x) & (x <= upper), color=colour, alpha=0.2, linewidth=0)
    shade.sticky_edges.y.append(0.0)
    legend(ax)
    return ax


class _Mesh(NamedTuple):
    """A mesh holds a joint density on (rows, columns) cells."""

    u: np.ndarray  # (rows, columns, 2): the two coordinates
    density: np.ndarray
    mass: np.ndarray


def _mesh(posterior: Posterior, space: Space, columns: list[int]) -> _Mesh:
    solution = solution_of(posterior)
    first, *others = solution.densities
    if len(space.coordinates) == 2 and not others and isinstance(first, Surface):
        u, warp = solution.warp.forward(first.grid.nodes), solution.warp
        shape = [axis.size for axis in first.grid.axes]
        volumes = first.grid.volumes * np.exp(warp.log_slopes(first.grid.nodes).sum(axis=-1))
        density = np.reshape(first.mass / volumes, shape)
        return _Mesh(np.reshape(u[..., np.array(columns)], (*shape, 2)), density, np.reshape(first.mass, shape))
    with own_settings(frozenset()):
        draws = draw_coordinates(jax.random.key(0), solution, _DRAWS).u
        return _from_draws(np.asarray(space.logs(draws))[:, columns])


def _from_draws(draws: np.ndarray) -> _Mesh:
    """Make a smoothed histogram. It is taken in uncorrelated coordinates, so that a thin ridge stays thin."""
    root = np.asarray(cholesky(np.cov(draws.T)))
    scores = draws @ np.asarray(invert_triangle(root.T))
    lower, left, right, upper = np.quantile(scores, [_BEYOND, 0.25, 0.75, 1 - _BEYOND], axis=0)
    margin = (upper - lower) / 10
    counts, edges = np.histogramdd(scores, _BINS, np.column_stack([lower - margin, upper + margin]).tolist())
    centres = np.stack(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij"), axis=-1)
    widths = _SMOOTHING * (right - left) / (upper - lower + 2 * margin) * _BINS
    return _Mesh(centres @ root.T, gaussian_filter(counts, np.maximum(widths, 1.0)), counts / _DRAWS)


def joint(
    posterior: Posterior,
    pair: tuple[int, int] = (0, -1),
    *,
    levels: Values = (0.5, 0.8, 0.95),
    ax: Axes | None = None,
    **style: Style,
) -> Axes:
    """Draw contours of the joint density of two parameters. They are counted through the lengths, any shares, any
    unknown noise ratio and, with `noise_std`, censored values or counts, the variance.

    Other entries, and several kernels, are integrated out by smoothing draws from a fixed key.

    Args:
        posterior: the result of `fit`.
        pair: the positions of the parameters on the horizontal and the vertical axis.
        levels: (k,) the probability that each contour encloses.
    """
    posterior = concrete(posterior)
    columns, labels = _read_pair(posterior.model, pair)
    shares = np.sort(read_fraction(levels, "levels").ravel())
    space = space_of(posterior.model)
    u, density, mass = _mesh(posterior, space, columns)
    order = np.argsort(-density, axis=None)
    heights = np.interp(shares, np.cumsum(mass.ravel()[order]), density.ravel()[order])
    contours = contourpy.contour_generator(u[..., 0], u[..., 1], density, line_type="ChunkCombinedNan")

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
    columns, labels = _read_pair(posterior.model, pair)
    x, y = np.exp(space_of(posterior.model).logs(posterior.nodes))[posterior.weights != 0][:, columns].T
    ax = labelled(ax, *labels)
    logarithmic(ax, "xy")
    dots = {"linestyle": "none", "marker": ".", "markersize": 3, "markeredgewidth": 0, "color": "0.25", "zorder": 1}
    line(ax, x, y, style, label=f"{len(x):,} nodes", **dots)
    legend(ax)
    return ax
