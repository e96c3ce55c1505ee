"""This module finds rows that lie far from all the others, and new sites that lie far from all the data.

Such input has a posterior, but seldom the one that the user meant. The functions here take concrete arrays, and
return the sentences that a warning should carry. What is surely a code for a missing value is refused.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..covariance.metrics import Chord, Periodic
from ..covariance.points import Metrics
from ..inputs import listing

_STRAY_RATIO = 30.0  # a stray is this many times as far from the median as any other row
_CODE_RATIO = 3.0  # the same for a row that holds a usual code for a missing value
_ORIGIN_RATIO = 5.0  # and for a site at (0, 0), which a local grid may well include
_STRAY_SHARE, _FEW_STRAYS = 0.1, 3  # of the distinct values; more than both of these are a cluster of their own
_LEAST_OTHERS = 5  # distinct values, below which their spread says nothing
_NINES = [10.0**digits - 10.0**-decimals for digits in range(2, 10) for decimals in range(4)]  # 99, 99.9, ...
_INTEGER_LIMITS = [2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)]
_CODES = np.sort(_NINES + _INTEGER_LIMITS)  # with either sign
_LEAST_FILL = 9999  # a smaller code that is positive, such as 99, may well be a measurement
_ORDINARY, _GIANT = 1e10, 1e19  # the fill values of floating-point formats lie above the second
_FLOAT32 = 1e-7  # how far a code may have been rounded in a file
_ERROR_BARS = 5.0  # a value within this many of its own errors of the median does no harm

_FAR_EXTENTS = 10.0  # from the data. A forecast or a wide map goes less far, and the wrong unit further
_FAR_ON_THE_GLOBE = 1000.0  # km, since no site is ten extents from a large region
_MAY_BE_NEAR = 0.01  # of the new sites: a grid in the wrong unit may still have its corner among the data
_UNIT_FACTOR = 1000.0  # between metres and km


class Table(NamedTuple):
    """A table holds the columns of [sites, covariates], with their names and the metrics of the sites."""

    columns: Float[np.ndarray, "n columns"]
    names: tuple[str, ...]
    metrics: Metrics

    def groups(self) -> list[tuple[int, ...]]:
        """The columns that share a length form a group, and each covariate is a group of its own."""
        shared = [tuple(sorted(metric.columns)) for metric in self.metrics if metric.lengths]
        dimension = 1 + max(max(metric.columns) for metric in self.metrics)
        return [*dict.fromkeys(shared), *((k,) for k in range(dimension, len(self.names)))]

    def repeats(self, group: tuple[int, ...]) -> bool:
        """Tell whether a term is periodic in these columns, so that it predicts at any distance."""
        return any(isinstance(metric, Periodic) and metric.columns == group for metric in self.metrics)

    def is_on_the_globe(self, group: tuple[int, ...]) -> bool:
        return any(isinstance(metric, Chord) and set(group) == set(metric.columns) for metric in self.metrics)

    def points(self, group: tuple[int, ...], values: Float[np.ndarray, "m group"]) -> Float[np.ndarray, "m dimension"]:
        """Put values of a group's columns into coordinates whose distance is Euclidean."""
        return np.asarray(Chord(tuple(range(len(group)))).embed(values)) if self.is_on_the_globe(group) else values

    def title(self, group: tuple[int, ...]) -> str:
        return listing(repr(self.names[k]) for k in group)


def describe_stray_rows(table: Table) -> list[str]:
    """Return one message for each group of columns in which a few rows lie far from the rest."""
    messages = []
    for group in table.groups():
        values = table.columns[:, group]
        stray = _stray_values(values[:, 0]) if len(group) == 1 else _stray_sites(values, table.points(group, values))
        if stray.any():
            _refuse_fill_values(table.title(group), values, stray)
            messages.append(_describe(table.title(group), values, stray))
    return messages


def describe_stray_values(
    y: Float[np.ndarray, " n"], noise_std: np.ndarray | None, is_limit: Bool[np.ndarray, " n"]
) -> list[str]:
    """Return a message if a few values of `y` lie far from the rest, and their error bars do not excuse that."""
    stray = _stray_values(y)
    if noise_std is not None and stray.any():
        stray &= np.abs(y - np.median(y[~stray])) > _ERROR_BARS * noise_std
    # A limit may be the top of a sensor's range. A giant swamps every result, so it cannot pass unnoticed.
    _refuse_fill_values("y", y[:, None], stray & ~is_limit & (np.abs(y) < _GIANT))
    return [_describe("y", y[:, None], stray)] if stray.any() else []


def check_new_covariates(table: Table, new: Float[np.ndarray, "m q"]) -> None:
    """Refuse codes for missing values that lie far outside the data, as those of a raster without its attributes."""
    for k in range(-new.shape[1], 0):
        known, is_fill = table.columns[:, k], _is_fill(new[:, k])
        others = np.append(known, new[~is_fill, k])
        is_far = np.abs(new[:, k] - np.clip(new[:, k], others.min(), others.max())) > np.ptp(others)
        if (fills := is_fill & is_far).any():
            raise ValueError(
                f"The new covariate {table.names[k]!r} holds {new[fills, k][0]:.7g} at {fills.sum():,} sites, which "
                f"is a usual code for a missing value. The data run {_span(known[:, None])}. Put NaN in its place."
            )


def _refuse_fill_values(title: str, values: Float[np.ndarray, "n group"], stray: Bool[np.ndarray, " n"]) -> None:
    if (fills := stray & _is_fill(values).any(axis=1)).any():
        raise ValueError(
            f"Rows {listing(np.flatnonzero(fills))} (counting from 0) of {title} hold {_format(values[fills][0])}, a "
            f"usual code for a missing value. The other rows run {_span(values[~stray])}. Drop those rows from every "
            "input, or give them their true values."
        )


@contextlib.contextmanager
def blaming_strays(table: Table | None) -> Iterator[None]:
    """Name any stray rows in a refusal of the design. Beside such a row, all the others look like a single place."""
    try:
        yield
    except ValueError as refusal:
        if table is None or not (messages := describe_stray_rows(table)):
            raise
        raise ValueError(" ".join([*messages, f"With them, the model is refused: {refusal}"])) from None


def _describe(title: str, values: Float[np.ndarray, "n group"], stray: Bool[np.ndarray, " n"]) -> str:
    shown = listing(dict.fromkeys(map(_format, values[stray])), most=3)
    return (
        f"Rows {listing(np.flatnonzero(stray))} (counting from 0) of {title} hold {shown}, far from all the other "
        f"rows, which run {_span(values[~stray])}. Such outliers can decide the whole fit. If they are fill values "
        "for missing data, typos or in another unit, correct or drop those rows."
    )


def _format(row: Float[np.ndarray, " group"]) -> str:
    text = ", ".join(f"{value:.7g}" for value in row)
    return text if len(row) == 1 else f"({text})"


def _span(values: Float[np.ndarray, "n group"]) -> str:
    return f"from {_format(values.min(axis=0))} to {_format(values.max(axis=0))}"


def _norms(gaps: Float[np.ndarray, "n dimension"]) -> Float[np.ndarray, " n"]:
    """Return the Euclidean norm of each row, which does not overflow in extreme units."""
    return np.hypot.reduce(gaps, axis=1, initial=0.0)


def _beyond_a_gap(distances: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Flag the few distances that are many times as large as all the rest."""
    rising = np.unique(distances)
    most = max(_FEW_STRAYS, int(_STRAY_SHARE * len(rising)))
    last = rising[max(len(rising) - most, _LEAST_OTHERS) - 1 :]
    gaps = np.flatnonzero(last[1:] / _STRAY_RATIO > last[:-1])
    return distances > (last[gaps[0]] if gaps.size else np.inf)


def _is_code(values: np.ndarray) -> np.ndarray:
    """Flag the usual codes for a missing value. Giants such as 1e20 count if nothing else is of nearly their size."""
    sizes = np.abs(values)
    is_giant = (sizes > _GIANT) & ((sizes > _GIANT) | (sizes < _ORDINARY)).all()
    nearest = _CODES[np.searchsorted((_CODES[1:] + _CODES[:-1]) / 2, sizes)]
    return is_giant | (np.abs(sizes - nearest) <= _FLOAT32 * nearest)


def _is_fill(values: np.ndarray) -> np.ndarray:
    """Flag the codes that are next to never measured. An even one, such as 65536, may be a titre or a size."""
    is_large = (values >= _LEAST_FILL) & (values % 2 != 0) | (values > _GIANT)
    return _is_code(values) & ((values < 0) | is_large)


def _stray_sites(values: Float[np.ndarray, "n group"], points: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Flag the stray rows of several coordinates. `points` holds the same rows where distance is Euclidean."""
    distances = _norms(points - np.median(points, axis=0))
    stray, coded, at_origin = _beyond_a_gap(distances), _is_code(values).any(axis=1), ~values.any(axis=1)
    radius = distances[~(stray | coded | at_origin)].max(initial=0.0) or np.inf
    return stray | coded & (distances > _CODE_RATIO * radius) | at_origin & (distances > _ORIGIN_RATIO * radius)


def _stray_values(values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Each distinct value counts once, so that a fill value is found however many rows hold it."""
    distinct, positions = np.unique(values, return_inverse=True)
    distances, coded = np.abs(distinct - distinct[len(distinct) // 2]), _is_code(distinct)
    stray = _beyond_a_gap(distances)
    if stray.any():
        stray &= ~_continues_a_skewed_tail(distinct, distinct[~stray])
    others = distinct[~(stray | coded)]
    if len(others) > 1:
        centre = np.median(others)
        is_far = np.abs(distinct - centre) > _CODE_RATIO * np.abs(others - centre).max()
        stray |= coded & (is_far | (distinct < 0) & (others[0] >= 0))
    return stray[positions]


def _continues_a_skewed_tail(values: np.ndarray, others: Float[np.ndarray, " rising"]) -> np.ndarray:
    """Amounts that spread over orders of magnitude have wide gaps at the top, which are ordinary in logarithms."""
    if others[0] < 0:
        return np.zeros(len(values), bool)
    width = 2 * np.log(others[-1] / np.median(others))  # about the range of their logarithms
    return (values > others[-1]) & (values < others[-1] * np.exp(width))


def describe_far_sites(table: Table, new: Float[np.ndarray, "m columns"]) -> list[str]:
    """Return a message for the first group of columns in which all the new rows lie far outside the data."""
    for group in table.groups() if len(new) else []:
        if not table.repeats(group) and (cause := _why_far(table, group, new[:, group])):
            return [
                f"The new sites lie far outside the data in {table.title(group)}: they run {_span(new[:, group])}, "
                f"and the data {_span(table.columns[:, group])}. So far away, a prediction is only the trend "
                f"extrapolated. {cause}"
            ]
    return []


def _why_far(table: Table, group: tuple[int, ...], new: Float[np.ndarray, "m group"]) -> str | None:
    """New sites that are not very far still count if a usual slip explains where they are."""
    data = table.points(group, table.columns[:, group])
    lower, upper = data.min(axis=0), data.max(axis=0)
    extent = _norms((upper - lower)[None])[0]

    def gaps(values: np.ndarray) -> Float[np.ndarray, " m"]:
        points = table.points(group, values)
        return _norms(points - np.clip(points, lower, upper))

    gap = np.sort(gaps(new))[int(_MAY_BE_NEAR * len(new))]
    if not gap > extent > 0:
        return None
    if len(group) == 2 and np.median(gaps(new[:, ::-1])) == 0:
        return "They would lie among the data with the two columns swapped."
    if np.median(gaps(new * _UNIT_FACTOR)) == 0 and not table.is_on_the_globe(group):
        return "They would lie among the data if multiplied by 1,000, so check their units."
    if gap > _FAR_EXTENTS * extent or table.is_on_the_globe(group) and gap > _FAR_ON_THE_GLOBE:
        return "Check that both have the same units, origin, order of columns and coordinate system."
    return None
