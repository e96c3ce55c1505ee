"""Checks on concrete sites and covariates: their spread, their rank, their outliers, and new rows far outside them.

Outliers leave a posterior, but seldom the one that the user meant, so they get a warning. What is surely a code for a
missing value is refused. The tables of checks are at the end. Nothing here is of size n².
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..covariance.metrics import Chord, Periodic
from ..covariance.points import Metrics
from ..inputs import listing, numbered, quoted, warn
from ..runtime.arrays import Array, xp
from ..runtime.linalg import invert_triangle, qr
from ..solvers import trends
from ..solvers.design import ROUNDING
from .checks import NEGLIGIBLE, Check, refuse_rows, run_checks

_CODE_RATIO = 3.0  # a usual code for a missing value is an outlier this many times as far out as any other row
_HUGE = 1e19  # the fill values of floating-point formats lie above this


@dataclasses.dataclass(frozen=True)
class Table:
    """The columns of [sites, covariates], with the statistics that their checks share."""

    columns: Float[np.ndarray, "n columns"]
    names: tuple[str, ...]
    metrics: Metrics
    trend: str
    monomials: list[trends.Monomial]

    @functools.cached_property
    def groups(self) -> list["_Group"]:
        """The columns that share a length form a group, and each covariate is a group of its own."""
        shared = dict.fromkeys(tuple(sorted(metric.columns)) for metric in self.metrics if metric.lengths)
        dimension = 1 + max(max(metric.columns) for metric in self.metrics)
        groups = []
        for columns in [*shared, *((k,) for k in range(dimension, len(self.names)))]:
            metrics = tuple(metric for metric in self.metrics if tuple(sorted(metric.columns)) == columns)
            groups.append(_Group(columns, quoted(self.names[k] for k in columns), self.columns[:, columns], metrics))
        return groups

    @functools.cached_property
    def constant(self) -> Metrics:
        """The metrics under which all the sites are at one place."""
        points = {metric: np.asarray(metric.embed(self.columns)) for metric in self.metrics}
        return tuple(key for key, own in points.items() if np.ptp(own, axis=0).max() <= ROUNDING * np.abs(own).max())

    @functools.cached_property
    def standard(self) -> trends.Standard:
        return trends.Standard.of(self.columns, trends.has_intercept(self.trend))

    @functools.cached_property
    def triangle(self) -> Float[Array, "p p"]:
        return qr(self.standard.regressors(self.columns, self.monomials)).triangle


class _Group(NamedTuple):
    """Columns of a table that are judged together, and the metrics on them. A covariate has none."""

    columns: tuple[int, ...]
    title: str
    values: Float[np.ndarray, "n group"]
    metrics: Metrics

    @property
    def is_on_the_globe(self) -> bool:
        return any(isinstance(metric, Chord) for metric in self.metrics)

    def points(self, values: Float[np.ndarray, "m group"]) -> Float[np.ndarray, "m dimension"]:
        """Put values of these columns into coordinates whose distance is Euclidean."""
        return np.asarray(Chord(tuple(range(len(self.columns)))).embed(values)) if self.is_on_the_globe else values


class Outliers(NamedTuple):
    """The rows of a group of columns, or of `y`, that lie far from all the others."""

    title: str
    values: Float[np.ndarray, "n group"]
    is_far: Bool[np.ndarray, " n"]
    is_fill: Bool[np.ndarray, " n"]  # those of them that are surely codes for a missing value


class _NewRows(NamedTuple):
    data: _Group
    values: Float[np.ndarray, "m group"]


def check_sites(table: Table) -> None:
    """Refuse sites and regressors that no data could give a posterior."""
    run_checks(_SPREAD, table)
    with blaming_outliers(table):
        run_checks([_COLLINEAR], table)


def check_latitudes(sites: Float[Array, "n d"], name: str) -> None:
    advice = "With geographic=True the columns are (longitude, latitude), in degrees and in that order."
    refuse_rows(sites[:, 1], xp.abs(sites[:, 1]) > 90, f"{name} has a latitude beyond ±90", advice)


def screen_new_rows(table: Table, new: Float[np.ndarray, "m columns"]) -> None:
    """Refuse codes for missing values among new covariates, and warn once if the new rows lie far outside the data."""
    groups = [_NewRows(group, new[:, group.columns]) for group in table.groups if len(new)]
    run_checks([_NEW_FILL_VALUES], *(rows for rows in groups if not rows.data.metrics))
    messages: list[str] = []
    run_checks([_FAR_OUTSIDE], *groups, report=messages.append)
    if messages:
        warn(messages[0])


@contextlib.contextmanager
def blaming_outliers(table: Table | None) -> Iterator[None]:
    """Name any outliers in a refusal of the design. Beside such a row, all the others look like a single place."""
    try:
        yield
    except ValueError as refusal:
        outliers = [] if table is None else outliers_in(table)
        run_checks([FILL_VALUES], *outliers)
        messages: list[str] = []
        if run_checks([OUTLIERS], *outliers, report=messages.append):
            raise
        raise ValueError(" ".join([*messages, f"With them, the model is refused: {refusal}"])) from None


# Rank


def is_dependent(
    triangle: Float[Array, "p p"], standard: trends.Standard, terms: list[trends.Monomial]
) -> Bool[Array, " p"]:
    """Flag each regressor that those before it explain to within the rounding of its values."""
    rounding = 2 * ROUNDING * xp.abs(standard.centre) / standard.spread
    used = np.array([[k in term for k in range(len(rounding))] for term in terms]).reshape(len(terms), len(rounding))
    norms = xp.sqrt((triangle**2).sum(axis=0))
    return xp.abs(xp.diagonal(triangle)) <= (NEGLIGIBLE + used @ rounding) * norms


def _describe_collinear(table: Table, is_collinear: Bool[np.ndarray, " p"]) -> str:
    names = [trends.monomial_name(term, table.names) for term in table.monomials]
    first, triangle = is_collinear.argmax(), table.triangle
    weights = invert_triangle(triangle[:first, :first]) @ triangle[:first, first]
    notable = 1e-6  # a smaller weight is rounding
    others = [names[k] for k in np.flatnonzero(np.abs(weights) > notable)] or names[: trends.has_intercept(table.trend)]
    cause = f"a combination of {quoted(others)}" if others else "zero"
    return (
        f"The regressors are collinear: {names[first]!r} is {cause}. Drop that column or use a simpler trend; "
        'every trend but "zero" already has a column of ones.'
    )


# Outliers


def outliers_in(table: Table) -> list[Outliers]:
    """Find the outliers in each group of columns."""
    found = []
    for group in table.groups:
        is_far = _far_values(group.values[:, 0]) if len(group.columns) == 1 else _far_sites(group)
        found.append(Outliers(group.title, group.values, is_far, is_far & _is_fill(group.values).any(axis=1)))
    return found


def outliers_in_y(y: Float[np.ndarray, " n"], noise_std: Array | None, is_limit: Bool[np.ndarray, " n"]) -> Outliers:
    """Find the values that lie far from the rest. One that is within five of its own errors does no harm."""
    is_far = _far_values(y)
    if noise_std is not None and is_far.any():
        is_far &= np.abs(y - np.median(y[~is_far])) > 5 * np.asarray(noise_std)
    # A limit may be the top of a sensor's range. A huge value swamps every result, so it cannot pass unnoticed.
    return Outliers("y", y[:, None], is_far, is_far & _is_fill(y) & ~is_limit & (np.abs(y) < _HUGE))


def _far_sites(group: _Group) -> Bool[np.ndarray, " n"]:
    origin_ratio = 5.0  # as `_CODE_RATIO`, for a site at (0, 0), which a local grid may well include
    points = group.points(group.values)
    distances = _norms(points - np.median(points, axis=0))
    is_far, coded, at_origin = _beyond_a_gap(distances), _is_code(group.values).any(axis=1), ~group.values.any(axis=1)
    radius = distances[~(is_far | coded | at_origin)].max(initial=0.0) or np.inf
    return is_far | coded & (distances > _CODE_RATIO * radius) | at_origin & (distances > origin_ratio * radius)


def _far_values(values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Flag the outliers. Each distinct value counts once, so that a fill value is found however many rows hold it."""
    distinct, positions = np.unique(values, return_inverse=True)
    is_far, coded = _beyond_a_gap(np.abs(distinct - distinct[len(distinct) // 2])), _is_code(distinct)
    near = distinct[~is_far]
    # Amounts that spread over orders of magnitude have wide gaps at the top, which are ordinary in logarithms.
    if is_far.any() and near[0] >= 0:
        is_far &= (distinct < near[-1]) | (distinct >= near[-1] * (near[-1] / np.median(near)) ** 2)
    others = distinct[~(is_far | coded)]
    if len(others) > 1:
        centre = np.median(others)
        is_apart = np.abs(distinct - centre) > _CODE_RATIO * np.abs(others - centre).max()
        is_far |= coded & (is_apart | (distinct < 0) & (others[0] >= 0))
    return is_far[positions]


def _beyond_a_gap(distances: Float[np.ndarray, " n"], ratio: float = 30.0) -> Bool[np.ndarray, " n"]:
    """Flag the few distances that are `ratio` times as large as all the rest."""
    rising = np.unique(distances)
    most = max(3, int(0.1 * len(rising)))  # more are a cluster of their own
    least_others = 5  # the spread of fewer says nothing
    last = rising[max(len(rising) - most, least_others) - 1 :]
    gaps = np.flatnonzero(last[1:] / ratio > last[:-1])
    return distances > (last[gaps[0]] if gaps.size else np.inf)


def _is_code(values: np.ndarray) -> np.ndarray:
    """Flag the usual codes for a missing value, of either sign. A huge value is one if no other is near its size."""
    nines = [10.0**digits - 10.0**-decimals for digits in range(2, 10) for decimals in range(4)]  # 99, 99.9, ...
    integer_limits = [2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)]
    codes, sizes = np.sort(nines + integer_limits), np.abs(values)
    nearest = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, sizes)]
    is_huge = (sizes > _HUGE) & ((sizes > _HUGE) | (sizes < 1e10)).all()
    return is_huge | (np.abs(sizes - nearest) <= 1e-7 * nearest)  # a file may have rounded it to float32


def _is_fill(values: np.ndarray) -> np.ndarray:
    """Flag the codes that are next to never measured. 99 may well be, and an even one such as 65536 may be a titre."""
    is_large = (values >= 9999) & (values % 2 != 0) | (values > _HUGE)
    return _is_code(values) & ((values < 0) | is_large)


def _norms(gaps: Float[np.ndarray, "n dimension"]) -> Float[np.ndarray, " n"]:
    """Return the Euclidean norm of each row, which does not overflow in extreme units."""
    return np.hypot.reduce(gaps, axis=1, initial=0.0)


# New rows


def _new_fill_values(new: _NewRows) -> Bool[np.ndarray, " m"]:
    """Flag the codes that lie far outside the data, as those of a raster without its attributes do."""
    values = new.values[:, 0]
    is_fill = _is_fill(values)
    others = np.append(new.data.values, values[~is_fill])
    return is_fill & (np.abs(values - np.clip(values, others.min(), others.max())) > np.ptp(others))


def _why_far(new: _NewRows) -> str:
    """Name the likely slip if nearly all the new rows lie far outside the data, or where one would put them."""
    group = new.data
    if any(isinstance(metric, Periodic) for metric in group.metrics):  # it predicts at any distance
        return ""
    data = group.points(group.values)
    lower, upper = data.min(axis=0), data.max(axis=0)
    extent = _norms((upper - lower)[None])[0]

    def gaps(values: np.ndarray) -> Float[np.ndarray, " m"]:
        points = group.points(values)
        return _norms(points - np.clip(points, lower, upper))

    may_be_near = 0.01  # of the new rows: a grid in the wrong unit may still have its corner among the data
    gap = np.sort(gaps(new.values))[int(may_be_near * len(new.values))]
    if not gap > extent > 0:
        return ""
    if len(group.columns) == 2 and np.median(gaps(new.values[:, ::-1])) == 0:
        return "They would lie among the data with the two columns swapped."
    if np.median(gaps(1000 * new.values)) == 0 and not group.is_on_the_globe:
        return "They would lie among the data if multiplied by 1,000, so check their units."
    # A forecast or a wide map goes less than ten extents. No site is that far from a large region, so 1,000 km count.
    if gap > 10 * extent or group.is_on_the_globe and gap > 1000:
        return "Check that both have the same units, origin, order of columns and coordinate system."
    return ""


# The tables


def _format(row: Float[np.ndarray, " group"]) -> str:
    text = ", ".join(f"{value:.7g}" for value in row)
    return text if len(row) == 1 else f"({text})"


def _span(values: Float[np.ndarray, "n group"]) -> str:
    return f"from {_format(values.min(axis=0))} to {_format(values.max(axis=0))}"


_SPREAD: tuple[Check[Table], ...] = (
    Check(
        lambda table: set(table.constant) == set(table.metrics),
        lambda *_: "All sites are at one place, so no length can be estimated. Check the columns of sites.",
    ),
    Check(
        lambda table: bool(table.constant),
        lambda table, _: (
            f"Column {quoted(table.names[k] for metric in table.constant for k in metric.columns)} of sites is "
            "constant, so its length cannot be estimated. Drop it."
        ),
    ),
)
_COLLINEAR: Check[Table] = Check(
    lambda table: is_dependent(table.triangle, table.standard, table.monomials), _describe_collinear
)
FILL_VALUES: Check[Outliers] = Check(
    lambda found: found.is_fill,
    lambda found, rows: (
        f"Rows {numbered(np.flatnonzero(rows))} of {found.title} hold {_format(found.values[rows][0])}, a usual code "
        f"for a missing value. The other rows run {_span(found.values[~found.is_far])}. Drop those rows from every "
        "input, or give them their true values."
    ),
)
OUTLIERS: Check[Outliers] = Check(
    lambda found: found.is_far,
    lambda found, rows: (
        f"Rows {numbered(np.flatnonzero(rows))} of {found.title} hold "
        f"{listing(dict.fromkeys(map(_format, found.values[rows])), 3)}, far from all the other rows, which run "
        f"{_span(found.values[~rows])}. Such outliers can decide the whole fit. If they are fill values for missing "
        "data, typos or in another unit, correct or drop those rows."
    ),
)
_NEW_FILL_VALUES: Check[_NewRows] = Check(
    _new_fill_values,
    lambda new, rows: (
        f"The new covariate {new.data.title} holds {_format(new.values[rows][0])} at {rows.sum():,} sites, which is a "
        f"usual code for a missing value. The data run {_span(new.data.values)}. Put NaN in its place."
    ),
)
_FAR_OUTSIDE: Check[_NewRows] = Check(
    lambda new: bool(_why_far(new)),
    lambda new, _: (
        f"The new sites lie far outside the data in {new.data.title}: they run {_span(new.values)}, and the data "
        f"{_span(new.data.values)}. So far away, a prediction is only the trend extrapolated. {_why_far(new)}"
    ),
)
