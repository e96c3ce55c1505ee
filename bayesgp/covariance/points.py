"""Sites become points: the coordinates of every metric side by side, each scaled to an extent of one.

No precision then depends on the user's units.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, has_tracer, pick, xp
from .metrics import Distances, Metric, norm, vanishing_square

Metrics: TypeAlias = tuple[Metric, ...]  # of a correlation's terms, in their order


@functools.cache
def slots(metrics: Metrics) -> list[np.ndarray]:
    """Return where each metric's coordinates lie in a point. They follow the order of the sites' columns."""
    places = np.argsort(np.argsort([column for metric in metrics for column in metric.sources], kind="stable"))
    return np.split(places, np.cumsum([len(metric.sources) for metric in metrics])[:-1])


def _in_slots(metrics: Metrics, parts: Sequence[Array]) -> Array:
    """Join a part for each metric along the last axis, in the order of a point's coordinates."""
    return xp.take(xp.concatenate(parts, axis=-1), np.argsort(np.concatenate(slots(metrics))), axis=-1)


def embed(metrics: Metrics, sites: Float[Array, "n d"]) -> Float[Array, "n dimension"]:
    """Return the coordinates of the sites in the user's units."""
    return _in_slots(metrics, [metric.embed(sites) for metric in metrics])


def by_coordinate(metrics: Metrics, values: Sequence[Array]) -> Float[Array, " dimension"]:
    """Give each coordinate the value of its metric."""
    return _in_slots(metrics, [value * np.ones(len(own)) for value, own in zip(values, slots(metrics), strict=True)])


class Placement(NamedTuple):
    """A point is the embedded site less `origin`, over `unit`."""

    origin: Float[Array, " dimension"]
    unit: Float[Array, " dimension"]
    extent: Float[Array, " distances"]  # of the sites, which is the unit of each length's coordinates
    remoteness: Float[Array, " distances"]  # how far the origin is from zero, in extents

    @staticmethod
    def of(metrics: Metrics, coordinates: Float[Array, "n dimension"]) -> "Placement":
        origin = coordinates.mean(axis=0)
        extents = [2 * _radius(pick(coordinates - origin, (slice(None), own))) for own in slots(metrics)]
        is_measured = by_coordinate(metrics, [np.array(metric.lengths > 0) for metric in metrics])  # labels are exact
        sums = [xp.abs(pick(is_measured * origin, own)).sum() for own in slots(metrics)]
        owners = np.repeat(np.arange(len(metrics)), [metric.distances for metric in metrics])  # of each distance
        extent, offset = (pick(xp.stack(values), owners) for values in (extents, sums))
        return Placement(origin, by_coordinate(metrics, extents), extent, offset / extent)

    def place(self, coordinates: Float[Array, "m dimension"]) -> Float[Array, "m dimension"]:
        return (coordinates - self.origin) / self.unit


def _radius(offsets: Float[Array, "n columns"]) -> Array:
    largest = xp.abs(offsets).max()  # divided out, since squares of extreme units overflow
    return largest * xp.sqrt(((offsets / largest) ** 2).sum(axis=1).max())


def _components(metrics: Metrics, gaps: Sequence[Array]) -> list[Sequence[Array]]:
    pairs = zip(metrics, slots(metrics), strict=True)
    return [part for metric, own in pairs for part in metric.components([gaps[k] for k in own])]


def sizes_of(metrics: Metrics, gaps: Sequence[Array]) -> Float[Array, " distances *pairs"]:
    """Return the distance that each length scales, from the gap in each coordinate."""
    return xp.stack([norm(part) for part in _components(metrics, gaps)])


def _gaps(rows: Float[Array, "rows dimension"], columns: Float[Array, "columns dimension"]) -> list[Array]:
    return [rows[:, k, None] - columns[None, :, k] for k in range(rows.shape[1])]


def among(metrics: Metrics, points: Float[Array, "n dimension"]) -> Distances:
    """Return the distances of all pairs of some points."""
    return Distances(sizes_of(metrics, _gaps(points, points)), itself=np.eye(len(points), dtype=bool))


class Pairs(NamedTuple):
    """The pairs of some points. Holding each pair once halves the work of a symmetric matrix."""

    distances: Distances
    places: Int[np.ndarray, "n n"] | None  # of each entry among those pairs; None if the distances are square

    @staticmethod
    def once_each(metrics: Metrics, points: Float[np.ndarray, "n dimension"]) -> "Pairs":
        rows, columns = np.triu_indices(len(points))
        places = np.empty((len(points), len(points)), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        sizes = sizes_of(metrics, [axis[rows] - axis[columns] for axis in points.T])
        return Pairs(Distances(sizes, itself=rows == columns), places)

    def square(self, values: Array) -> Float[Array, "*stack n n"]:
        """Lay a value for each pair out as a matrix."""
        return values if self.places is None else xp.take(values, self.places, axis=-1, mode="clip")


def between(
    metrics: Metrics, rows: Float[Array, "rows dimension"], columns: Float[Array, "columns dimension"]
) -> Distances:
    """Return the distances from one set of points to another, which may move onto the first."""
    gaps = _gaps(rows, columns)
    if not has_tracer(gaps):
        return Distances(sizes_of(metrics, gaps))
    vanishing = xp.stack([vanishing_square(part) for part in _components(metrics, gaps)])
    return Distances(sizes_of(metrics, gaps), vanishing)
