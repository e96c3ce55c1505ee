"""How input is refused or warned about, and the limits on the size of a problem.

A concrete fault raises a `ValueError` that names it. A traced one cannot raise, so it turns the result into NaN.
"""

import math
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..inputs import numbered
from ..runtime.arrays import Array, is_known, xp
from ..runtime.memory import in_bytes, require_memory
from ..solvers import trends
from ..solvers.interface import FACTOR_MATRICES

Subject = TypeVar("Subject")

NEGLIGIBLE = 1e-10  # a relative size that rounding in the inputs can explain


class Check(NamedTuple, Generic[Subject]):
    """A row in a table of checks. Its subject holds the data, and the statistics that several rows share."""

    test: Callable[[Subject], Array | np.bool_ | bool]  # flags the fault, or the rows or columns that have it
    message: Callable[[Subject, np.ndarray], str]  # from those flags, if they are concrete and any is true


def _refuse(message: str) -> None:
    raise ValueError(message)


def run_checks(checks: Iterable[Check[Subject]], *subjects: Subject, report: Callable[[str], None] = _refuse) -> Array:
    """Run each check on each subject, and tell whether all pass. A concrete fault is reported: by default, raised."""
    valid: Array = np.array(True)
    for check in checks:
        for subject in subjects:
            flags = xp.asarray(check.test(subject))
            if is_known(flags.any()):
                report(check.message(subject, np.asarray(flags)))
            valid = valid & ~flags.any()
    return valid


def require(value: Array, allowed: Array, message: str) -> Array:
    """Return `value`. If it is not allowed this raises, or gives NaN under a trace."""
    if is_known(~allowed.all()):
        raise ValueError(f"{message}, not {value}.")
    return xp.where(allowed, value, np.nan)


def refuse_rows(values: Array, is_bad: Array, fault: str, advice: str) -> Array:
    """Return `values`. If some are bad this raises and names their rows, or gives NaN there under a trace."""
    if is_known(is_bad.any()):
        where = "in rows " + numbered(np.flatnonzero(is_bad)) if is_bad.ndim else f"({values})"
        raise ValueError(f"{fault} {where}. {advice}")
    return xp.where(is_bad, np.nan, values)


# Limits on size


def check_count(shape: tuple[int, ...], labels: int, covariates: int, trend: str, parameters: int) -> None:
    """Refuse sites that are too few for the regressors and the parameters. So many `labels` are outside the trend."""
    count, dimension = shape
    degree = trends.TRENDS[trend]
    # Counted, not listed: transposed sites would have millions of quadratic terms.
    regressors = (math.comb(dimension - labels + degree, degree) if degree >= 0 else 0) + covariates
    needed = regressors + parameters + 2
    if count < needed:
        turn = f" If sites is (d, n) = {shape}, transpose it to (n, d)." if dimension > count else ""
        raise ValueError(
            f"Too few sites: {count} with {dimension} coordinates each, but {regressors} regressors and the covariance "
            f"need at least {needed}. Add sites, or use a simpler trend or fewer covariates.{turn}"
        )
    what = f"{regressors:,} regressors at {count:,} sites"
    require_memory(FACTOR_MATRICES * count * regressors, what, "Use a simpler trend or fewer covariates.")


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
    require_memory(6 * count**2, what, advice)  # so many matrices at its peak


def _peak_of_fit(count: int, exact: bool) -> int:
    """Return the floats that a fit holds at its peak: ten square matrices, or with neighbours 250 for each site."""
    return count * (10 * count if exact else 250)
