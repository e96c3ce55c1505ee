"""Sites as points in a unit-sized space, and the distances between them."""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array, xp

EARTH_RADIUS = 6371.0088  # km


class Frame(NamedTuple):
    """Points are `(coordinates - origin) / unit`, so nothing inside depends on the user's units."""

    origin: Array  # (dimension,)
    unit: Array  # (lengths,): the extent of the sites, in all or along each axis

    def place(self, coordinates: Array) -> Array:
        return (coordinates - self.origin) / self.unit


def cartesian(sites: Array, geographic: bool) -> Array:
    """Coordinates in which distance is Euclidean: for longitude and latitude, km in three dimensions."""
    if not geographic:
        return sites
    longitude, latitude = xp.radians(sites[:, 0] % 360), xp.radians(sites[:, 1])
    latitude = xp.where(xp.abs(sites[:, 1]) > 90, np.nan, latitude)  # traced values cannot raise
    ring = xp.cos(latitude)
    return EARTH_RADIUS * xp.stack([ring * xp.cos(longitude), ring * xp.sin(longitude), xp.sin(latitude)], axis=1)


def frame_of(coordinates: Array, per_axis: bool) -> Frame:
    origin = coordinates.mean(axis=0)
    squares = (coordinates - origin) ** 2
    return Frame(origin, 2 * xp.sqrt((squares if per_axis else squares.sum(axis=1, keepdims=True)).max(axis=0)))


def distances(rows: Array, columns: Array, per_axis: bool) -> Array:
    """Shape (lengths, rows, columns). Where two points coincide, the derivative is zero."""
    gaps = (rows[:, k, None] - columns[None, :, k] for k in range(rows.shape[1]))
    if per_axis:
        return xp.stack([gap * xp.sign(gap) for gap in gaps])
    squared: Array = sum(gap**2 for gap in gaps)
    return xp.where(squared == 0, 0.0, xp.sqrt(xp.where(squared == 0, 1.0, squared)))[None]
