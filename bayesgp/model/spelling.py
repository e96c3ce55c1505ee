"""This module spells a `Kernel` out as a correlation on the columns of some sites, or says why it does not fit them."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..covariance.ard import Ard
from ..covariance.metrics import Chord, Metric
from ..covariance.periodic import Periodic
from ..covariance.products import Product
from ..covariance.rotated import Rotated
from ..covariance.same import SAME, Levels, Same
from ..covariance.shapes import shape_name
from ..covariance.sums import Sum
from ..covariance.terms import Correlation, Term
from ..inputs import Roles, Schema
from .groups import position_of
from .kernel import Combination, Kernel, terms_in

MOST_PARAMETERS = 16  # lengths and shares; a fit has been measured with ten, and takes far longer with each further one
_CYCLES = (1.0, 7.0, 365.25)  # in days
_UNEVEN = 0.15  # how far the steps of a regular series may differ, as months do


class Axes(NamedTuple):
    """These describe the columns of the sites."""

    dimension: int
    names: tuple[str, ...] | None
    geographic: bool

    def title(self, columns: tuple[int, ...]) -> str:
        return ", ".join(self.names[k] if self.names else f"axis {k}" for k in columns)


@functools.lru_cache(64)
def spell(kernel: Kernel, axes: Axes) -> Correlation:
    if isinstance(kernel, Combination):
        return (Sum if kernel.shape == "+" else Product)(tuple(spell(part, axes) for part in kernel.parts))
    columns = _columns(kernel, axes)
    if kernel.shape == SAME:
        return Same(SAME, Levels(columns))
    if axes.geographic and {0, 1} & set(columns):
        if not {0, 1} <= set(columns) or kernel.anisotropic or kernel.period is not None:
            raise ValueError(
                f"{kernel} cannot be combined with geographic: longitude and latitude stay in one term and share one "
                "length, with no angle or period. Take both columns, or project the sites to a plane."
            )
        others = tuple(k for k in columns if k > 1)
        metrics = [Chord((0, 1)), *(Metric((k,)) for k in others)] if kernel.ard else [Chord((0, 1, *others))]
    else:
        metrics = _flat_metrics(kernel, columns)
    if kernel.shape == "spherical" and len(columns) + isinstance(metrics[0], Chord) > 3:
        raise ValueError(
            f'{kernel} is a valid covariance in up to three dimensions. Use "exponential", which is as rough.'
        )
    terms = tuple(Term(kernel.shape, metric) for metric in metrics)
    return Ard(terms) if len(terms) > 1 else terms[0]


def _columns(kernel: Kernel, axes: Axes) -> tuple[int, ...]:
    given = range(axes.dimension) if kernel.columns is None else kernel.columns
    columns = tuple(position_of(column, axes.names, axes.dimension, repr(kernel)) for column in given)
    if len(set(columns)) < len(columns):
        raise ValueError(f"{kernel} names a column twice. Name each once.")
    # Their order means something only to a list of lengths and to an angle.
    return columns if kernel.ard or kernel.anisotropic else tuple(sorted(columns))


def _flat_metrics(kernel: Kernel, columns: tuple[int, ...]) -> list[Metric]:
    if kernel.period is not None:
        if len(columns) != 1:
            raise ValueError(
                f"{kernel} has a period, which is for one column and not {len(columns)}. Name that column."
            )
        return [Periodic(columns, kernel.period)]
    if kernel.anisotropic:
        if len(columns) != 2:
            raise ValueError(
                f"{kernel} is anisotropic, which is for two columns and not {len(columns)}. Name those two."
            )
        return [Rotated(columns)]
    return [Metric((k,)) for k in columns] if kernel.ard else [Metric(columns)]


def level_columns(kernels: tuple[Kernel, ...]) -> Roles | None:
    """List the columns of the "same" terms and those of the others. Without such a term, return None."""
    terms = [term for kernel in kernels for term in terms_in(kernel)]
    labels = [column for term in terms if term.shape == SAME for column in term.columns or [None]]
    coordinates = [column for term in terms if term.shape != SAME for column in term.columns or [None]]
    return Roles(labels, coordinates) if labels else None


def check_kernels(kernels: tuple[Kernel, ...], axes: Axes, schema: Schema) -> None:
    """Refuse kernels that no values of these columns could serve."""
    first, correlation = kernels[0], spell(kernels[0], axes)
    for other in kernels[1:]:
        if (spell(other, axes).metrics, spell(other, axes).addends) != (correlation.metrics, correlation.addends):
            raise ValueError(
                f"{first} and {other} cannot be averaged over, since their parameters differ. They may differ only in "
                "their shapes. Fit each, and compare them by loo."
            )
    if unused := sorted(set(range(axes.dimension)).difference(*(metric.columns for metric in correlation.metrics))):
        raise ValueError(
            f"{first} does not use the column {axes.title(tuple(unused))} of sites. Drop it, give it a term, or pass "
            "it as a covariate."
        )
    if not correlation.lengths:
        raise ValueError(f'{first} has no length. Add a term that has one, or pass the "same" columns as covariates.')
    if correlation.size > MOST_PARAMETERS:
        raise ValueError(
            f"{first} has {correlation.size} lengths and shares, and the limit is {MOST_PARAMETERS}. Use fewer terms, "
            "or let some columns share a length."
        )
    _check_text(first, axes, schema)


def _check_text(kernel: Kernel, axes: Axes, schema: Schema) -> None:
    for column in filter(schema.codes, range(axes.dimension)):
        title = f"Column {axes.title((column,))} of sites holds categories"
        for term in terms_in(kernel):
            if term.shape != SAME and column in _columns(term, axes):
                raise ValueError(f"{title}, so {term} has no distance along it. Name that term's columns.")


def check_levels(kernel: Kernel, axes: Axes, schema: Schema, sites: Float[np.ndarray, "n d"]) -> None:
    """Refuse a "same" or a periodic term that these sites leave with nothing to do."""
    for term in terms_in(kernel):
        metric = spell(term, axes).metrics[0]
        if not isinstance(metric, Levels | Periodic):
            continue
        if isinstance(metric, Periodic) and schema.days(metric.columns[0]):
            _check_period(term, metric.period, sites[:, metric.columns[0]])
        count = len(np.unique(metric.embed(sites), axis=0))
        if count == 1:
            cause = "one level" if term.shape == SAME else "the same phase"
            raise ValueError(f"In {term}, all the rows have {cause}, so the term is constant. Drop it.")
        if count == len(sites) and term.shape == SAME:
            raise ValueError(f"In {term}, the rows' levels are all distinct, so the term is only noise. Drop it.")


def _check_period(term: Kernel, period: float, days: Float[np.ndarray, " n"]) -> None:
    """Refuse a period that evidently counts the steps of a regular series, such as 12 for monthly dates."""
    steps = np.diff(np.unique(days))
    regular = steps[np.abs(steps / np.median(steps) - 1) < _UNEVEN] if steps.size else steps
    if 2 * regular.size <= steps.size:
        return
    step = regular.mean()
    counts_a_cycle = abs(step - 1) > _UNEVEN and np.isclose(period * step, _CYCLES, rtol=0.01).any()
    if counts_a_cycle or period < (1 - _UNEVEN) * step:
        raise ValueError(
            f"In {term}, the period is in days, since the column holds times, and those are {step:.4g} days apart. A "
            "year is period=365.25, a week 7 and a day 1. If you do mean this period, give the times as numbers."
        )


def term_titles(kernels: tuple[Kernel, ...], axes: Axes) -> list[str]:
    """Name the term and the columns of each metric. A term has each of the shapes that it takes in these kernels."""
    titles: list[str] = []
    terms = terms_in(kernels[0])
    for place, term in enumerate(terms, 1):
        period = "" if term.period is None else f", period {term.period:g}"
        for metric in spell(term, axes).metrics:
            names = dict.fromkeys(shape_name(spell(kernel, axes).terms[len(titles)].shape) for kernel in kernels)
            titles.append(
                f"{place}: " * (len(terms) > 1) + f"{'/'.join(names)} of {axes.title(metric.columns)}{period}"
            )
    return titles
