"""Neighbours are searched for in frames: linear maps of the points, in which the nearest are the most correlated.

A frame divides each coordinate by its length, and undoes any rotation. Each part of a sum has its own, unless they
agree, and the neighbours come from all of them in turn. Where known errors differ, one more frame lifts each site
along a further axis, as far as its noise lowers its correlation with the field. So precise sites come first there.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from ..covariance import shapes
from ..covariance.metrics import Distances, norm
from ..covariance.points import Metrics, slots
from ..covariance.terms import Correlation, Term
from ..runtime.arrays import TINY, Array
from ..runtime.sequences import even_sequence
from . import ordering

_STEP = 0.25  # a guide's logarithms are rounded to this, so that the order of the rows cannot change a frame
_FLOOR = 1e-6  # of a frame's extent: the least that any axis gets. It settles ties, and keeps the frame invertible
_BETWEEN_LEVELS = 4.0  # in extents, so that all the sites of one group are nearer than any of another
_ALIKE = 1.4  # frames whose axes are stretched alike to within this factor choose nearly the same neighbours
_TIE_BREAK = 1e-7  # of the least spacing that the points could have
_LIFTS = np.geomspace(1e-9, 30.0, 200)  # in lengths, at which the shape is tabulated


class Guide(NamedTuple):
    """These are rough values of the parameters, by which neighbours are chosen."""

    outer: Float[Array, " outer"]  # with the lengths as shares of the sites' extent
    noise: Float[Array, " places"] | None = None  # each one's variance over the process's, if known errors differ


class Frame(NamedTuple):
    matrix: Float[np.ndarray, "dimension axes"]  # under it the sites span about one
    lifts: Float[np.ndarray, " places"] | None = None

    def of_sites(self, points: Float[np.ndarray, "places dimension"]) -> Float[np.ndarray, "places all_axes"]:
        return points @ self.matrix if self.lifts is None else np.column_stack([points @ self.matrix, self.lifts])

    def of_targets(self, points: Float[np.ndarray, "*shape dimension"]) -> Float[np.ndarray, "*shape all_axes"]:
        """A target is the field itself, so it is not lifted."""
        return points @ np.pad(self.matrix, ((0, 0), (0, int(self.lifts is not None))))


class Frames(NamedTuple):
    each: tuple[Frame, ...]  # the first has all the columns with a length, and orders the sites
    for_cells: Frame  # like the first, but it keeps all groups apart


class Mapped(NamedTuple):
    """These are some points in each frame, moved by a hair so that no two distances are equal, as on a grid."""

    as_sites: list[np.ndarray]
    as_targets: list[np.ndarray]

    @staticmethod
    def of(points: Float[np.ndarray, "n dimension"], frames: Sequence[Frame]) -> "Mapped":
        def untied(mapped: np.ndarray) -> np.ndarray:
            return mapped + _TIE_BREAK / len(mapped) * even_sequence(*mapped.shape)

        as_sites = [untied(frame.of_sites(points)) for frame in frames]
        pairs = zip(frames, as_sites, strict=True)
        return Mapped(
            as_sites, [own if frame.lifts is None else untied(frame.of_targets(points)) for frame, own in pairs]
        )

    @property
    def leading(self) -> Float[np.ndarray, "n axes"]:
        return self.as_sites[0]

    def predecessors(self, earlier: np.ndarray, blocks: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Do what `ordering.nearest_predecessors` does, and take from each frame in turn."""
        searches = (
            ordering.nearest_predecessors(sites, targets, earlier, blocks, count)
            for sites, targets in zip(self.as_sites, self.as_targets, strict=True)
        )
        for parts in zip(*searches, strict=True):
            yield ordering.first_distinct(ordering.in_turn(parts), count)


def needs_guide(correlation: Correlation, has_unequal_errors: bool) -> bool:
    """Tell whether the choice of neighbours depends on the parameters, as it does not for one plain distance."""
    metrics = {metric for metric in correlation.metrics if metric.lengths}
    return has_unequal_errors or len(metrics) > 1 or any(metric.lengths > 1 for metric in metrics)


def frames_of(
    correlation: Correlation, unit: Float[np.ndarray, " dimension"], points: np.ndarray, guide: Guide | None
) -> Frames:
    """A point's coordinates are in multiples of `unit`. Without a guide, each length is the extent of its columns."""
    outer = np.zeros(correlation.size) if guide is None else _rounded(np.nan_to_num(guide.outer))
    own, from_own = _distinct_coordinates(correlation.metrics, unit)
    forms = [
        from_own[:, slot] @ _form(term, u, points[:, slot]) @ from_own[:, slot].T
        for term, u, slot in zip(correlation.terms, correlation.by_term(outer), slots(correlation.metrics), strict=True)
    ]
    zero, has_length = np.zeros_like(forms[0]), [term.lengths > 0 for term in correlation.terms]

    def total(terms: tuple[int, ...] | range, with_length: bool) -> np.ndarray:
        return sum((forms[k] for k in terms if has_length[k] == with_length), zero)

    # The part with the most columns leads, or of several the one with the shortest length.
    parts = [_Part(total(terms, True), total(terms, False)) for terms in correlation.products]
    parts.sort(key=lambda part: (-np.count_nonzero(part.scaled.diagonal()), -part.rate))
    leading = parts[0].form
    for part in parts[1:]:
        missing = np.diag(leading.diagonal() == 0)
        leading = leading + missing @ part._replace(levels=zero).form @ missing

    def frame(form: np.ndarray) -> Frame:
        return Frame(own @ np.linalg.cholesky(form + _FLOOR**2 * np.eye(len(form))))

    each = [frame(leading)]
    for candidate in (frame(part.form) for part in parts):
        if not any(_are_alike(candidate, other) for other in each):
            each.append(candidate)
    if guide is not None and guide.noise is not None and any(has_length):
        shape = correlation.terms[has_length.index(True)].shape
        each.append(each[0]._replace(lifts=_lifts(shape, np.asarray(guide.noise)) / parts[0].rate))
    return Frames(tuple(each), frame(leading + total(range(len(forms)), False)))


def choose_alike(first: Frames, second: Frames) -> bool:
    """Tell whether two sets of frames would choose nearly the same neighbours."""
    return len(first.each) == len(second.each) and all(map(_are_alike, first.each, second.each))


class _Part(NamedTuple):
    """This is one part of a sum. Its squared distance is the sum of two quadratic forms in a gap."""

    scaled: Float[np.ndarray, "axes axes"]  # from the terms with lengths
    levels: Float[np.ndarray, "axes axes"]  # from those that only tell groups apart

    @property
    def rate(self) -> float:
        """This is one over the shortest length."""
        return float(np.sqrt(np.linalg.eigvalsh(self.scaled)[-1] + TINY))

    @property
    def form(self) -> Float[np.ndarray, "axes axes"]:
        return self.scaled / self.rate**2 + self.levels


def _rounded(logs: Array) -> np.ndarray:
    return _STEP * np.round(np.asarray(logs) / _STEP)


def _distinct_coordinates(metrics: Metrics, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Terms that share a column repeat it in a point. Return matrices that drop the repeats, and that restore them."""
    names: dict[int, Hashable] = {}
    for metric, slot in zip(metrics, slots(metrics), strict=True):
        is_plain = len(metric.sources) == len(metric.columns)
        names |= {place: metric.sources[k] if is_plain else (metric, k) for k, place in enumerate(slot)}
    ordered = [names[place] for place in range(len(unit))]
    first = np.array([ordered.index(name) for name in ordered])
    kept = np.unique(first)
    return np.eye(len(unit))[:, kept], (kept[:, None] == first) * unit[first] / unit


def _form(term: Term, u: Array, points: Float[np.ndarray, "n columns"]) -> Float[np.ndarray, "columns columns"]:
    """Return the matrix of a term's squared scaled distance, from its values at the sums of two unit gaps."""
    units = np.eye(points.shape[1])
    if not term.lengths:
        steps = [np.diff(np.unique(column)).min(initial=1.0) for column in points.T]
        return units * (_BETWEEN_LEVELS / np.maximum(steps, _FLOOR)) ** 2
    gaps = list(units[:, :, None] + units[:, None, :])
    distances = Distances(np.stack([norm(part) for part in term.metric.components(gaps)]))
    squares = np.asarray(term.metric.scaled(distances, u).r) ** 2
    singly = squares.diagonal() / 4
    return (squares - singly - singly[:, None]) / 2


def _lifts(shape: shapes.Shape, noise: Float[np.ndarray, " places"]) -> Float[np.ndarray, " places"]:
    """Return in lengths the distance at which an exact value would correlate with the field as each noisy one does."""
    typical = np.log(noise.mean() + TINY)
    noise = np.nan_to_num(noise * np.exp(_rounded(typical) - typical))
    lost = np.maximum.accumulate(-np.asarray(shapes.minus_one(shape, _LIFTS)))
    return np.interp(-np.expm1(-np.log1p(noise) / 2), lost, _LIFTS)


def _are_alike(first: Frame, second: Frame) -> bool:
    stretches = linalg.svdvals(np.linalg.pinv(first.matrix) @ second.matrix)
    return bool(stretches[0] < _ALIKE * stretches[-1]) and (first.lifts is None) == (second.lifts is None)
