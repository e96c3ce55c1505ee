"""This module spells a `Kernel` out as a correlation on the columns of some sites, or says why it does not fit them."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..covariance.metrics import Chord, Levels, Metric, Periodic, Rotated
from ..covariance.shapes import SAME, shape_name
from ..covariance.terms import Ard, Correlation, Product, Same, Sum, Term
from ..inputs import Roles, Schema
from .groups import position_of
from .kernel import Column, Combination, Kernel, terms_in

MOST_PARAMETERS = 16  # lengths and shares; a fit has been measured with ten, and takes far longer with each further one
_CYCLES = (1.0, 7.0, 365.25)  # in days
_UNEVEN = 0.15  # how far the steps of a regular series may differ, as months do


class Axes(NamedTuple):
    """These describe the columns of the sites."""

    dimension: int
    names: tuple[str, ...] | None
    geographic: bool
    labels: tuple[Column, ...]  # those that the other terms leave out by default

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
    def positions(given: Iterable[Column]) -> tuple[int, ...]:
        return tuple(position_of(column, axes.names, axes.dimension, repr(kernel)) for column in given)

    left_out = () if kernel.shape == SAME else positions(axes.labels)
    columns = positions(kernel.columns or [k for k in range(axes.dimension) if k not in left_out])
    if not columns:
        raise ValueError(f'Every column of sites is the label of a "same" term, so name the columns of {kernel}.')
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
    return Roles(labels, coordinates, lone_labels(kernels)) if labels else None


def lone_labels(kernels: tuple[Kernel, ...]) -> tuple[Column, ...]:
    """List the columns that a "same" term names alone. Several together may be the coordinates of a station."""
    named = [term.columns or () for kernel in kernels for term in terms_in(kernel) if term.shape == SAME]
    return tuple(columns[0] for columns in named if len(columns) == 1)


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
    _check_defaults(first, axes)


def _check_defaults(kernel: Kernel, axes: Axes) -> None:
    """Refuse a term that would take by default some columns that may be labels, such as a farm and a year."""
    groups = [set(_columns(term, axes)) for term in terms_in(kernel) if term.shape == SAME]
    for term in terms_in(kernel):
        columns = set(_columns(term, axes))
        if (
            term.shape != SAME
            and term.columns is None
            and any(group & columns and not group >= columns for group in groups)
        ):
            raise ValueError(f'{term} would measure distance along the columns of a "same" term too. Name its columns.')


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
    if not steps.size or period in (*_CYCLES, 365):
        return
    usual = steps[np.abs(steps / np.median(steps) - 1) < _UNEVEN]
    is_regular = 2 * usual.size > steps.size
    step, slack = (usual.mean(), 0.01) if is_regular else (steps.mean(), 0.05)
    counts_a_cycle = abs(step - 1) > _UNEVEN and np.isclose(period * step, _CYCLES, rtol=slack).any()
    counts_hours = period == 24 and step < 1 - _UNEVEN
    is_within_a_step = is_regular and period % 1 == 0 and period < (1 - _UNEVEN) * step
    if counts_a_cycle or counts_hours or is_within_a_step:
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
