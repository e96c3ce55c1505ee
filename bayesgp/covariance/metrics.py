"""A metric measures the distance between sites on some of their columns, and says how its lengths scale that."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import Array, has_tracer, with_axes, xp
from . import shapes
from .shapes import Absorbed, Shape

Orders: TypeAlias = Sequence[tuple[int, ...]]  # for each of some derivatives, its order in each parameter

EARTH_RADIUS = 6371.0088  # km
# XLA may round the gap between equal points to about 1e-17 in one place of a program, and to zero in another. So no
# test for an exact zero is safe, and a traced gap below this counts as zero.
_ROUNDING = 1e-15


class Distances(NamedTuple):
    """These are the distances of some pairs of points: one for each length, before that scales it.

    A metric without a length has one too.

    A distance has no derivative where it is zero, and gets a derivative of zero there. Its square does curve, so for
    points that may be differentiated, `vanishing` holds that square where it is zero, and a plain zero elsewhere.
    """

    sizes: Float[Array, " distances *pairs"]
    vanishing: Float[Array, " distances *pairs"] | None = None
    itself: Bool[Array, "*pairs"] | None = None  # flags the pairs of a row with itself, if there can be any

    def part(self, span: slice) -> "Distances":
        return Distances(self.sizes[span], None if self.vanishing is None else self.vanishing[span], self.itself)

    def over_lengths(self, u: Float[Array, "*stack lengths"]) -> list[Array]:
        """Divide each distance by its own length."""
        rates = self.for_each_pair(xp.moveaxis(xp.exp(-u), -1, 0))
        return [size * rate for size, rate in zip(self.sizes, rates, strict=True)]

    def for_each_pair(self, values: Float[Array, "*stack"]) -> Array:
        """Add axes to `values`, so that each of them broadcasts against all the pairs."""
        return with_axes(values, self.sizes.ndim - 1)


class Scaled(NamedTuple):
    """This is the distance in units of the length, with its square where that vanishes, as in `Distances`."""

    r: Float[Array, "*pairs"]
    vanishing: Float[Array, "*pairs"] | None

    def minus_one(self, shape: Shape, absorbed: Absorbed) -> Float[Array, "*pairs"]:
        """Return a shape of this distance, less one."""
        value = shapes.minus_one(shape, self.r, 0, absorbed)
        return value if self.vanishing is None else value + shapes.square_coefficient(shape, absorbed) * self.vanishing


@dataclasses.dataclass(frozen=True)
class Metric:
    """This metric is the Euclidean distance on some columns, over one length. Others override what differs.

    Its parameters `u` are log lengths, in the unit of the distances that it is given.
    """

    columns: tuple[int, ...]

    lengths: ClassVar[int] = 1  # parameters
    reported: ClassVar[int] = 1  # lengths that the user sees
    has_angle: ClassVar[bool] = False
    is_flat: ClassVar[bool] = True  # whether its squared distance is a polynomial in the columns

    @property
    def distances(self) -> int:
        return max(self.lengths, 1)

    @property
    def sources(self) -> tuple[int, ...]:
        """For each coordinate of `embed`, this is the column of the sites that it stands for."""
        return self.columns

    def embed(self, sites: Float[Array, "n d"]) -> Float[Array, "n dimension"]:
        """Return coordinates between which the distance is Euclidean."""
        return sites[:, np.array(self.columns)]

    def at_lag(self, lags: Array) -> Array:
        """Return the distance between sites that lie this far apart."""
        return lags

    def components(self, gaps: Sequence[Array]) -> list[Sequence[Array]]:
        """From the gap in each coordinate, return for each length the gaps whose norm it scales."""
        return [gaps]

    def scaled(self, distances: Distances, u: Float[Array, "*stack lengths"]) -> Scaled:
        rate = distances.for_each_pair(xp.exp(-u[..., 0]))
        vanishing = None if distances.vanishing is None else distances.vanishing[0] * rate**2
        return Scaled(distances.sizes[0] * rate, vanishing)

    def slopes(self, shape: Shape, distances: Distances, u: Array, absorbed: Absorbed) -> Array:
        """Return the derivative of a shape of this distance in each parameter, along a first axis."""
        return shapes.minus_one(shape, self.scaled(distances, u).r, 1, absorbed)[None]

    def derivatives(
        self, shape: Shape, distances: Distances, u: Array, orders: Orders, absorbed: Absorbed
    ) -> list[Array]:
        """Return derivatives of a shape of this distance, none of which is of order zero."""
        r = self.scaled(distances, u).r
        return [shapes.minus_one(shape, r, order, absorbed) for (order,) in orders]

    def report(self, u: Float[Array, "*points lengths"]) -> Float[Array, "*points reported"]:
        """Return the logarithms of the lengths that the user sees."""
        return u

    def angle(self, u: Float[Array, "*points lengths"]) -> Float[Array, "*points"]:
        """Return the angle of the long axis in degrees, for a metric that `has_angle`."""
        raise NotImplementedError

    def parameters(self, log_lengths: Float[Array, " reported"], angle: Array | None) -> Float[Array, " lengths"]:
        """Invert `report` and `angle`."""
        return log_lengths


@dataclasses.dataclass(frozen=True)
class Chord(Metric):
    """This metric is the chord through the Earth in km. Its first columns hold longitude and latitude, in degrees.

    Any others are further coordinates of the same distance.
    """

    @property
    def sources(self) -> tuple[int, ...]:
        return min(self.columns), *sorted(self.columns)

    def embed(self, sites: Float[Array, "n d"]) -> Float[Array, "n dimension"]:
        longitude, latitude, *others = (sites[:, column] for column in sorted(self.columns))
        east = xp.radians(longitude % 360)
        north = xp.where(xp.abs(latitude) > 90, np.nan, xp.radians(latitude))  # traced values cannot raise
        ring = xp.cos(north)
        on_the_globe = ring * xp.cos(east), ring * xp.sin(east), xp.sin(north)
        return xp.stack([*(EARTH_RADIUS * axis for axis in on_the_globe), *others], axis=1)


def norm(gaps: Sequence[Array]) -> Array:
    """Return the Euclidean norm of gaps between points, entry by entry. Where it is zero, so is its derivative."""
    if len(gaps) > 1:
        return root_of(_sum_of_squares(gaps), _ROUNDING**2)
    size = xp.abs(gaps[0])
    return xp.where(size < _ROUNDING, 0.0, size) if has_tracer(size) else size


def vanishing_square(gaps: Sequence[Array]) -> Array:
    """Return the square of `norm` with its true derivatives where that is zero, and a plain zero elsewhere."""
    squared = _sum_of_squares(gaps)
    return xp.where(squared < _ROUNDING**2, squared, 0.0)


def root_of(squared: Array, least: float) -> Array:
    """Return the square root. Below `least`, a traced one is zero and has a derivative of zero."""
    if not has_tracer(squared):
        return np.sqrt(squared)
    return xp.where(squared < least, 0.0, xp.sqrt(xp.maximum(squared, least)))


def _sum_of_squares(gaps: Sequence[Array]) -> Array:
    return xp.asarray(sum(gap**2 for gap in gaps))
