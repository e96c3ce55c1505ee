"""These checks refuse sites and regressors that no data could give a posterior. Nothing here is of size n²."""

import math

import numpy as np
from jaxtyping import Bool, Float

from ..covariance.points import Metrics
from ..inputs import in_rows, listing, quoted
from ..runtime.arrays import Array, is_known, xp
from ..runtime.linalg import invert_triangle, qr
from ..runtime.memory import in_bytes, require_memory
from ..solvers import trends
from ..solvers.design import ROUNDING
from ..solvers.interface import FACTOR_MATRICES

NEGLIGIBLE = 1e-10  # a relative size that rounding in the inputs can explain
_MATRICES = 10  # of size n², at the peak of a fit
_COVARIANCE_MATRICES = 6  # of size m², at the peak of a prediction's covariance
_NEAREST_FLOATS = 250  # for each site, at the peak of a fit with neighbours
_NOTABLE_WEIGHT = 1e-6  # of a regressor in a collinear combination, for it to be named


def require(value: Array, allowed: Array, message: str) -> Array:
    """Return `value`. If it is not allowed this raises, or gives NaN under a trace."""
    if is_known(~allowed.all()):
        raise ValueError(f"{message}, not {value}.")
    return xp.where(allowed, value, np.nan)


def _peak_of_fit(count: int, exact: bool) -> int:
    return count * (_MATRICES * count if exact else _NEAREST_FLOATS)


def check_size(count: int, limit: int, what: str, neighbours: int | None) -> None:
    if count > limit:
        advice = "Approximate with Model(..., neighbours=30), use" if neighbours is None else "Use"
        raise ValueError(
            f"{what} over {count:,} sites would need about {in_bytes(_peak_of_fit(count, neighbours is None))} of "
            f"memory, and the limit is {limit:,} sites. {advice} fewer sites, or raise the limit with "
            f"Model(..., max_sites={count})."
        )


def check_fit_memory(count: int, exact: bool) -> None:
    advice = "Approximate with Model(..., neighbours=30), or use" if exact else "Use"
    require_memory(_peak_of_fit(count, exact), f"A fit over {count:,} sites", f"{advice} fewer sites.")


def check_square(count: int, limit: int) -> None:
    what, advice = f"A covariance over {count:,} sites", "Use fewer sites, or average() or sample()."
    if count > limit:
        raise ValueError(
            f"{what} would take {in_bytes(count**2)} of memory, and the limit is {limit:,} sites. {advice} "
            "An exact model's limit is its max_sites."
        )
    require_memory(_COVARIANCE_MATRICES * count**2, what, advice)


def check_count(shape: tuple[int, ...], labels: int, covariates: int, trend: str, lengths: int) -> None:
    count, dimension = shape
    degree = trends.TRENDS[trend]
    # Counted, not listed: transposed sites would have millions of quadratic terms.
    regressors = (math.comb(dimension - labels + degree, degree) if degree >= 0 else 0) + covariates
    needed = regressors + lengths + 2
    if count < needed or dimension == 0:
        turn = f" If sites is (d, n) = {shape}, transpose it to (n, d)." if dimension > count else ""
        raise ValueError(
            f"Too few sites: {count} with {dimension} coordinates each, but {regressors} regressors and the covariance "
            f"need at least {needed}. Add sites, or use a simpler trend or fewer covariates.{turn}"
        )
    what = f"{regressors:,} regressors at {count:,} sites"
    require_memory(FACTOR_MATRICES * count * regressors, what, "Use a simpler trend or fewer covariates.")


def check_latitudes(sites: Float[Array, "n d"], name: str) -> None:
    beyond = xp.abs(sites[:, 1]) > 90
    if is_known(beyond.any()):
        raise ValueError(
            f"{name} has a latitude beyond ±90 in rows {listing(np.flatnonzero(beyond))}. "
            "With geographic=True the columns are (longitude, latitude), in degrees and in that order."
        )


def check_geographic(sites: Float[Array, "n d"], trend: str) -> None:
    if trends.TRENDS[trend] > 0:
        raise ValueError(
            f"A {trend} trend in degrees breaks at the date line, so geographic=True refuses it. "
            'Use trend="constant", and pass latitude as a covariate.'
        )
    check_latitudes(sites, "sites")


def check_spread(sites: Float[Array, "n d"], names: tuple[str, ...], metrics: Metrics) -> None:
    embedded = {metric: np.asarray(metric.embed(sites)) for metric in metrics}
    constant = [metric for metric, own in embedded.items() if np.ptp(own, axis=0).max() <= ROUNDING * np.abs(own).max()]
    if len(constant) == len(embedded):
        raise ValueError("All sites are at one place, so no length can be estimated. Check the columns of sites.")
    if flat := [repr(names[k]) for metric in constant for k in metric.columns]:
        raise ValueError(f"Column {listing(flat)} of sites is constant, so its length cannot be estimated. Drop it.")


def is_dependent(
    triangle: Float[Array, "p p"], standard: trends.Standard, terms: list[trends.Monomial]
) -> Bool[Array, " p"]:
    """Flag each regressor that those before it explain to within the rounding of its values."""
    rounding = 2 * ROUNDING * xp.abs(standard.centre) / standard.spread
    used = np.array([[k in term for k in range(len(rounding))] for term in terms]).reshape(len(terms), len(rounding))
    norms = xp.sqrt((triangle**2).sum(axis=0))
    return xp.abs(xp.diagonal(triangle)) <= (NEGLIGIBLE + used @ rounding) * norms


def check_regressors(
    columns: Float[Array, "n columns"], terms: list[trends.Monomial], names: tuple[str, ...], intercept: bool
) -> None:
    standard = trends.Standard.of(columns, intercept)
    triangle = qr(standard.regressors(columns, terms)).triangle
    dependent = np.flatnonzero(is_dependent(triangle, standard, terms))
    if dependent.size:
        first = dependent[0]
        weights = invert_triangle(triangle[:first, :first]) @ triangle[:first, first]
        others = [names[k] for k in np.flatnonzero(np.abs(weights) > _NOTABLE_WEIGHT)] or list(names[:intercept])
        cause = f"a combination of {quoted(others)}" if others else "zero"
        raise ValueError(
            f"The regressors are collinear: {names[first]!r} is {cause}. Drop that column or use a simpler trend; "
            'every trend but "zero" already has a column of ones.'
        )


def refuse_rows(values: Array, is_bad: Array, fault: str, advice: str) -> Array:
    """Raise an error that names the bad rows. Traced values cannot raise, and become NaN there."""
    if is_known(is_bad.any()):
        where = in_rows(np.flatnonzero(is_bad)) if is_bad.ndim else f"({values})"
        raise ValueError(f"{fault} {where}. {advice}")
    return xp.where(is_bad, np.nan, values)
