"""These plots check a fitted model against its data."""

from collections.abc import Iterator

import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv

from ..api.loo import LeaveOneOut
from ..covariance.metrics import Distances, Metric, norm
from ..gp.choices import design_of
from ..gp.model import Model, correlations_of, has_counts, metrics_of, trials_of
from ..gp.titles import with_unit
from ..gp.transforms import empirical_variances, transform_for
from ..inputs import read_count
from ..results.parameter_draws import draw_coordinates
from ..results.posterior import Posterior, solution_of
from ..runtime.arrays import require_concrete, to_numpy
from ..runtime.memory import require_memory
from ..runtime.settings import own_settings
from ..solvers.design import split
from .canvas import Style, concrete, labelled, legend, line, percent, read_level

_PAIRS = 2**20  # of sites that are held at a time
_SAMPLED_SITES = 1000  # whose pairs give the median distance
_MOST_SITES = 5000  # in the empirical variogram; their 12 million pairs leave no visible error
_CURVE_POINTS = 200


def _pairs(points: np.ndarray, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the distance and half the squared difference of each pair of sites, a block at a time."""
    height = max(_PAIRS // len(points), 1)
    for start in range(0, len(points) - 1, height):
        rows, later = slice(start, start + height), slice(start, None)
        lags = np.asarray(norm([column[rows, None] - column[later] for column in points.T]))
        once = np.triu(np.ones(lags.shape, bool), 1)
        yield lags[once], (values[rows, None] - values[later])[once] ** 2 / 2


def _empirical(points: np.ndarray, residual: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean distance and the semivariance of each bin that holds a pair."""
    kept = np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_SITES])
    points, residual = points[kept], residual[kept]
    # Longer lags have few pairs, all from the rim. The median keeps some pairs in any design.
    some = slice(None, None, -(-len(points) // _SAMPLED_SITES))
    median = np.median(np.concatenate([lags for lags, _ in _pairs(points[some], residual[some])]))
    span = (0.0, max(max(lags.max() for lags, _ in _pairs(points, residual)) / 2, median))
    totals = np.zeros((3, bins))
    for lags, halves in _pairs(points, residual):
        totals += [np.histogram(lags, bins, span, weights=weights)[0] for weights in (None, lags, halves)]
    counts, lag_sums, sums = totals[:, totals[0] > 0]
    return lag_sums / counts, sums / counts


def _residual(posterior: Posterior) -> np.ndarray:
    """Return the least-squares residuals on the scale of the process. An unknown power is taken at its median."""
    design, power = design_of(posterior.model), 0.0 if posterior.power is None else posterior.power.median()
    transform = transform_for(posterior.model, posterior.y, np.reshape(power, 1))
    data = split(design, transform.forward(posterior.y))
    return np.asarray(data.scale[0] * data.residual[0] / design.weights)


def _curves(posterior: Posterior, count: int, lags: np.ndarray) -> np.ndarray:
    """Return the variogram of each of some draws, with shape (draws, lags)."""
    model, key = posterior.model, jax.random.key(0)
    draws, (_, kernel, u) = to_numpy(posterior.sample(key, count)), draw_coordinates(key, solution_of(posterior), count)
    distances = Distances(np.stack([metric.at_lag(lags) for metric in metrics_of(model)]))
    rises = [-own.minus_one(distances, u[:, : own.size]) for own in correlations_of(model)]
    known = 0.0 if model.noise_std is None else np.mean(model.noise_std**2)
    if has_counts(model):
        known = np.mean(empirical_variances(np.asarray(posterior.y), trials_of(model)))
    return draws.variance[:, None] * (draws.noise_ratio[:, None] + np.array(rises)[kernel, np.arange(count)]) + known


def _lag_metric(model: Model) -> Metric:
    """Return the metric whose distance is the lag, which must decide the correlation."""
    metrics = metrics_of(model)
    if len({metric.columns for metric in metrics}) > 1 or any(metric.lengths != 1 for metric in metrics):
        raise ValueError(
            "With per_axis, anisotropic or time, or terms on different columns, the variogram depends on direction. "
            "Fit one length, or a sum on the same columns, to draw it."
        )
    return metrics[0] if metrics[0].is_flat else Metric(metrics[0].columns)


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
    values = np.sort(np.asarray(left_out.cdf))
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
