"""Turn a model's kernel into a correlation function on the columns of its sites, or say why it does not suit them."""

import functools
import numbers
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..covariance.metrics import Chord, Levels, Metric, Periodic, Rotated
from ..covariance.shapes import SAME, Shape, shape_name
from ..covariance.terms import Ard, Correlation, Product, Same, Sum, Term
from ..inputs import Roles, Schema, quoted
from .kernel import Combination, Kernel, Member, terms_in

Groups: TypeAlias = tuple[tuple[int, ...], ...]  # of columns that share a length


class Axes(NamedTuple):
    """The columns of the sites, and what a model's options say about them."""

    dimension: int
    names: tuple[str, ...] | None
    per_axis: bool | Groups = False
    geographic: bool = False
    anisotropic: bool = False
    labels: tuple[int, ...] = ()  # as `label_columns` gives them

    def title(self, columns: tuple[int, ...]) -> str:
        return ", ".join(self.names[k] if self.names else f"axis {k}" for k in columns)

    def position(self, column: object, asker: object) -> int:
        """Return the position of a column that `asker` gives by position or by name."""
        names, count = self.names, self.dimension
        if isinstance(column, str) and names and column in names:
            return names.index(column)
        if isinstance(column, numbers.Integral) and not isinstance(column, bool) and -count <= int(column) < count:
            return int(column) % count
        named = f", or one of the names {quoted(names)}" if names else "; these sites have no names"
        raise ValueError(f"{asker} names the column {column!r}, but needs a position from 0 to {count - 1}{named}.")


@functools.lru_cache(64)
def as_correlation(kernel: Member, axes: Axes) -> Correlation:
    """Return the correlation function of one kernel."""
    if not isinstance(kernel, Kernel):
        return as_correlation(_as_kernel(kernel, axes), axes)
    if isinstance(kernel, Combination):
        return (Sum if kernel.shape == "+" else Product)(tuple(as_correlation(part, axes) for part in kernel.parts))
    columns = _columns(kernel, axes)
    if kernel.shape == SAME:
        return Same(SAME, Levels(columns))
    on_the_globe = axes.geographic and min(columns) < 2
    if kernel.shape == "spherical" and (dimension := len(columns) + on_the_globe) > 3:
        raise ValueError(
            f"{kernel} is a valid covariance in up to three dimensions, and here its distance has {dimension}. Use "
            '"exponential", which is as rough.'
        )
    metrics = _metrics_on_the_globe(kernel, columns) if on_the_globe else _flat_metrics(kernel, columns)
    terms = tuple(Term(kernel.shape, metric) for metric in metrics)
    return Ard(terms) if len(terms) > 1 else terms[0]


def _as_kernel(shape: Shape, axes: Axes) -> Kernel:
    """Write the `Kernel` that a bare shape stands for under `per_axis`, `geographic` and `anisotropic`."""
    together = 1 if axes.per_axis else 2 if axes.geographic else axes.dimension
    usual = (range(together), *((k,) for k in range(together, axes.dimension)))
    groups = axes.per_axis if isinstance(axes.per_axis, tuple) else usual
    if len(groups) == 1:
        return Kernel(shape, anisotropic=axes.anisotropic)
    return Combination("*", tuple(Kernel(shape, group) for group in groups))


def _columns(term: Kernel, axes: Axes) -> tuple[int, ...]:
    if term.columns is not None:
        columns = tuple(axes.position(column, term) for column in term.columns)
    else:
        columns = tuple(k for k in range(axes.dimension) if term.shape == SAME or k not in axes.labels)
    if not columns:
        raise ValueError(f'Every column of sites is the label of a "same" term, so name the columns of {term}.')
    if len(set(columns)) < len(columns):
        raise ValueError(f"{term} names a column twice. Name each once.")
    # Their order means something only to a list of lengths and to an angle.
    return columns if term.ard or term.anisotropic else tuple(sorted(columns))


def _metrics_on_the_globe(term: Kernel, columns: tuple[int, ...]) -> list[Metric]:
    if not {0, 1} <= set(columns) or term.anisotropic or term.period is not None:
        raise ValueError(
            f"{term} cannot be combined with geographic: longitude and latitude stay in one term and share one "
            "length, with no angle or period. Take both columns, or project the sites to a plane."
        )
    others = tuple(k for k in columns if k > 1)
    return [Chord((0, 1)), *(Metric((k,)) for k in others)] if term.ard else [Chord((0, 1, *others))]


def _flat_metrics(term: Kernel, columns: tuple[int, ...]) -> list[Metric]:
    if term.period is not None:
        if len(columns) != 1:
            raise ValueError(f"{term} has a period, which is for one column and not {len(columns)}. Name that column.")
        return [Periodic(columns, term.period)]
    if term.anisotropic:
        if len(columns) != 2:
            raise ValueError(f"{term} is anisotropic, which is for two columns and not {len(columns)}. Name those two.")
        return [Rotated(columns)]
    return [Metric((k,)) for k in columns] if term.ard else [Metric(columns)]


def label_columns(kernels: tuple[Kernel, ...], axes: Axes) -> tuple[int, ...]:
    """List the columns that tell groups apart. One of them is a coordinate only for a term that names it."""
    return tuple(sorted({k for term in _label_terms(kernels) for k in _columns(term, axes)}))


def column_roles(kernels: tuple[Kernel, ...]) -> Roles | None:
    """Say which columns may hold text, before the sites are read. Without a "same" term, return None."""
    terms = terms_in(*kernels)
    labels = [column for term in terms if term.shape == SAME for column in term.columns or [None]]
    coordinates = [column for term in terms if term.shape != SAME for column in term.columns or [None]]
    named = [column for term in _label_terms(kernels) for column in term.columns or []]
    return Roles(labels, coordinates, named) if labels else None


def _label_terms(kernels: tuple[Kernel, ...]) -> list[Kernel]:
    terms = terms_in(*kernels)
    same = [term for term in terms if term.shape == SAME]
    if all(term.columns for term in terms if term.shape != SAME):
        return same
    # Several columns together may be the coordinates of a station, which the other terms then take by default.
    return [term for term in same if len(term.columns or ()) == 1]


def term_titles(kernels: tuple[Kernel, ...], axes: Axes) -> list[str]:
    """Name the term and the columns of each metric. A term has each of the shapes that it takes in these kernels."""
    titles: list[str] = []
    terms = terms_in(kernels[0])
    for place, term in enumerate(terms, 1):
        period = "" if term.period is None else f", period {term.period:g}"
        for metric in as_correlation(term, axes).metrics:
            names = dict.fromkeys(
                shape_name(as_correlation(kernel, axes).terms[len(titles)].shape) for kernel in kernels
            )
            titles.append(
                f"{place}: " * (len(terms) > 1) + f"{'/'.join(names)} of {axes.title(metric.columns)}{period}"
            )
    return titles


def check_kernels(kernels: tuple[Kernel, ...], axes: Axes, schema: Schema) -> None:
    """Refuse kernels that no values of these columns could serve."""
    first, correlation = kernels[0], as_correlation(kernels[0], axes)
    for other in kernels[1:]:
        own = as_correlation(other, axes)
        if (own.metrics, own.addends) != (correlation.metrics, correlation.addends):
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
    most = 16  # a fit has been measured with ten, and takes far longer with each further one
    if correlation.size > most:
        raise ValueError(
            f"{first} has {correlation.size} lengths and shares, and the limit is {most}. Use fewer terms, "
            "or let some columns share a length."
        )
    groups = [set(_columns(term, axes)) for term in terms_in(first) if term.shape == SAME]
    for term in terms_in(first):
        if term.shape == SAME:
            continue
        columns = set(_columns(term, axes))
        if text := sorted(filter(schema.has_categories, columns)):
            raise ValueError(
                f"Column {axes.title((text[0],))} of sites holds categories, so {term} has no distance along it. Name "
                "that term's columns without it, as in Kernel(..., columns=[0, 1])."
            )
        # Some columns that it would take by default may be labels, such as a farm and a year.
        if term.columns is None and any(group & columns and not group >= columns for group in groups):
            raise ValueError(
                f'{term} would measure distance along the columns of a "same" term too. Name its columns, as in '
                "Kernel(..., columns=[0, 1])."
            )


def check_levels(kernel: Kernel, axes: Axes, schema: Schema, sites: Float[np.ndarray, "n d"]) -> None:
    """Refuse a "same" or a periodic term that these sites leave with nothing to do."""
    for term in terms_in(kernel):
        metric = as_correlation(term, axes).metrics[0]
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
    cycles = (1.0, 7.0, 365.25)  # in days
    uneven = 0.15  # how far the steps of a regular series may differ, as months do
    steps = np.diff(np.unique(days))
    if not steps.size or period in (*cycles, 365):
        return
    usual = steps[np.abs(steps / np.median(steps) - 1) < uneven]
    is_regular = 2 * usual.size > steps.size
    step, slack = (usual.mean(), 0.01) if is_regular else (steps.mean(), 0.05)
    counts_a_cycle = abs(step - 1) > uneven and np.isclose(period * step, cycles, rtol=slack).any()
    counts_hours = period == 24 and step < 1 - uneven
    is_within_a_step = is_regular and period % 1 == 0 and period < (1 - uneven) * step
    if counts_a_cycle or counts_hours or is_within_a_step:
        raise ValueError(
            f"In {term}, the period is in days, since the column holds times, and those are {step:.4g} days apart. A "
            "year is period=365.25, a week 7 and a day 1. If you do mean this period, give the times as numbers."
        )
