"""A metric measures the distance between sites on some of their columns, and says how its lengths scale that."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import Array, frozen, has_tracer, with_axes, xp
from . import shapes
from .shapes import Absorbed, Shape
from .table import Parameter, Support

EARTH_RADIUS = 6371.0088  # km
SAME_LABEL = 1e-12  # of the columns' extent; labels that differ by less are the same
# XLA may round the gap between equal points to about 1e-17 in one place of a program, and to zero in another. So no
# test for an exact zero is safe, and a traced gap below this counts as zero.
_ROUNDING = 1e-15
_DIRECTIONS = np.radians([0.0, 60.0, 120.0])
# cosh 2ρ and its first two derivatives as series in ρ², which have no kink at isotropy. They hold for ρ up to 35.
_COSH_SERIES = np.array(
    [[4 ** (k + j) * math.perm(k + j, j) / math.factorial(2 * (k + j)) for j in range(3)] for k in range(80)]
)


class Distances(NamedTuple):
    """The distances of some pairs of points: one for each length, before that scales it.

    A metric without a length has one too.

    A distance has no derivative where it is zero, and gets a derivative of zero there. Its square does curve, so for
    points that may be differentiated, `vanishing` holds that square where it is zero, and a plain zero elsewhere.
    """

    sizes: Float[Array, " distances *pairs"]
    vanishing: Float[Array, " distances *pairs"] | None = None
    itself: Bool[Array, "*pairs"] | None = None  # flags the pairs of a row with itself, if there can be any

    def part(self, span: slice) -> "Distances":
        return Distances(self.sizes[span], None if self.vanishing is None else self.vanishing[span], self.itself)

    def over_lengths(self, u: Float[Array, "*stack lengths"]) -> Float[Array, " lengths *stack_and_pairs"]:
        """Divide each distance by its own length."""
        rates = self.for_each_pair(xp.moveaxis(xp.exp(-u), -1, 0))
        return xp.expand_dims(self.sizes, tuple(range(1, u.ndim))) * rates

    def weighted_square(self, weights: Float[Array, " distances *rest"]) -> Array:
        """Add up the squares of the distances, with these weights."""
        return xp.tensordot(weights, self.sizes**2, (0, 0))

    def for_each_pair(self, values: Float[Array, "*stack"]) -> Array:
        """Add axes to `values`, so that each of them broadcasts against all the pairs."""
        return with_axes(values, self.sizes.ndim - 1)


class Scaled(NamedTuple):
    """The distance in units of the length, with its square where that vanishes, as in `Distances`."""

    r: Float[Array, "*pairs"]
    vanishing: Float[Array, "*pairs"] | None

    def minus_one(self, shape: Shape, absorbed: Absorbed) -> Float[Array, "*pairs"]:
        """Return a shape of this distance, less one."""
        value = shapes.minus_one(shape, self.r, 0, absorbed)
        return value if self.vanishing is None else value + shapes.square_coefficient(shape, absorbed) * self.vanishing


@dataclasses.dataclass(frozen=True)
class Metric:
    """The Euclidean distance on some columns, over one length. Other metrics override what differs.

    Its coordinates `u` are log lengths, in the unit of the distances that it is given.
    """

    columns: tuple[int, ...]

    lengths: ClassVar[int] = 1  # coordinates in `u`. The search takes each for a log length, whatever the user sees
    is_flat: ClassVar[bool] = True  # whether its squared distance is a polynomial in the columns

    @property
    def parameters(self) -> list[Parameter]:
        """Its rows in the table of parameters."""
        return [Parameter("length")]

    @property
    def distances(self) -> int:
        return max(self.lengths, 1)

    @property
    def sources(self) -> tuple[int, ...]:
        """The column of the sites that each coordinate of `embed` stands for."""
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
        """Return the derivative of a shape of this distance in each coordinate, along a first axis."""
        return shapes.minus_one(shape, self.scaled(distances, u).r, 1, absorbed)[None]


@dataclasses.dataclass(frozen=True)
class Chord(Metric):
    """The chord through the Earth in km. Its first columns hold longitude and latitude, in degrees.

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


@dataclasses.dataclass(frozen=True)
class Periodic(Metric):
    """The chord between the values of one column, wrapped around a circle."""

    period: float

    is_flat: ClassVar[bool] = False

    @property
    def sources(self) -> tuple[int, ...]:
        return self.columns * 2

    def embed(self, sites: Float[Array, "n d"]) -> Float[Array, "n 2"]:
        phases = 2.0**30  # in a period. Sites a whole number of periods apart then coincide, despite their rounding
        turns = sites[:, self.columns[0]] / self.period
        phase = xp.round(frozen(turns) * phases) % phases / phases + (turns - frozen(turns))
        angle = 2 * math.pi * phase
        return self.period / (2 * math.pi) * xp.stack([xp.cos(angle), xp.sin(angle)], axis=1)

    def at_lag(self, lags: Array) -> Array:
        return self.period / math.pi * xp.abs(xp.sin(math.pi * lags / self.period))


@dataclasses.dataclass(frozen=True)
class Levels(Metric):
    """Columns that only tell groups apart, so that their distance has no length."""

    lengths: ClassVar[int] = 0

    @property
    def parameters(self) -> list[Parameter]:
        return []

    def merges(self, sites: Array) -> Array:
        """Tell whether labels that differ by one or more lie too close, beside the others, to be told apart."""
        labels = xp.sort(self.embed(sites), axis=0)
        steps, widest_extent = xp.diff(labels, axis=0), 2 * (labels[-1] - labels[0]).sum()
        return ((steps >= 1) & (steps <= SAME_LABEL * widest_extent)).any()


@dataclasses.dataclass(frozen=True)
class Rotated(Metric):
    """The distance in the plane after a rotation and a stretch.

    The scaled distance of a gap δ is r = |exp(-S) δ|, where the symmetric S has the log lengths as its eigenvalues. The
    coordinates are u_k = e_k'S e_k, for the directions e_k at 0°, 60° and 120°. They cover every S once, with nothing
    special at isotropy, where all three are equal. And each moves like a log length, so engines treat them as such.

    With m the mean of u and ρ² = ⅔ Σ (u_k - m)², the log lengths are m ± ρ. Then r² = Σ c_k (e_k'δ)², and c is minus
    the gradient of ½ tr exp(-2S) = exp(-2m) cosh 2ρ.
    """

    lengths: ClassVar[int] = len(_DIRECTIONS)

    @property
    def parameters(self) -> list[Parameter]:
        """The lengths are written along and across the first direction, and the angle then turns them."""
        own = tuple(range(self.lengths))

        def stretch(u: Array) -> tuple[Array, Array]:
            """Return ρ times the sine and the cosine of twice the angle."""
            return 2 / 3 * u @ np.sin(2 * _DIRECTIONS), 2 / 3 * u @ np.cos(2 * _DIRECTIONS)

        def length(sign: int, label: str) -> Parameter:
            return Parameter(
                "length",
                own,
                read=lambda u: u.mean(axis=-1) + sign * xp.hypot(*stretch(u)),
                write=lambda u, value: u + xp.log(value) * (1 + sign * np.cos(2 * _DIRECTIONS)) / 2,
                label=label,
            )

        angle = Parameter(
            "angle",
            own,
            read=lambda u: xp.degrees(xp.arctan2(*stretch(u))) / 2,
            write=lambda u, value: u.mean() + stretch(u)[1] * xp.cos(2 * (_DIRECTIONS - xp.radians(value))),
            support=Support.HALF_TURN,
            unit="degrees",
        )
        return [length(1, "long axis"), length(-1, "short axis"), angle]

    def components(self, gaps: Sequence[Array]) -> list[Sequence[Array]]:
        return [[math.cos(angle) * gaps[0] + math.sin(angle) * gaps[1]] for angle in _DIRECTIONS]

    def scaled(self, distances: Distances, u: Array) -> Scaled:
        (g0, g1, _), dx = _cosh_terms(u)
        weights = 2 / 3 * g0 - g1 * dx
        return scaled_by_square(xp.maximum(distances.weighted_square(weights), 0.0), weights, distances)

    def slopes(self, shape: Shape, distances: Distances, u: Array, absorbed: Absorbed) -> Array:
        (g0, g1, g2), dx = _cosh_terms(u)
        square = xp.maximum(distances.weighted_square(2 / 3 * g0 - g1 * dx), 0.0)
        ddx = with_axes(4 / 3 * (np.eye(3) - 1 / 3), u.ndim - 1)
        gradient = 2 / 3 * g1 * (dx[:, None] + dx) - 4 / 9 * g0 - g2 * dx[:, None] * dx - g1 * ddx
        return slope_in_square(shape, square) * distances.weighted_square(gradient)


def _cosh_terms(u: Float[Array, "*stack 3"]) -> tuple[Float[Array, " 3 *stack"], Float[Array, " 3 *stack"]]:
    """Return g_j, which is exp(-2m) times derivative j of cosh 2ρ in x = ρ², and the gradient of x in `u`.

    Then ∂g_j = -⅔ g_j + g_(j+1) ∂x.
    """
    mean = u.mean(axis=-1, keepdims=True)
    x = 2 / 3 * xp.sum((u - mean) ** 2, axis=-1, keepdims=True)
    powers = (x + 1e-30) ** np.arange(len(_COSH_SERIES))  # at zero, their automatic derivatives would not be finite
    return xp.moveaxis(xp.exp(-2 * mean) * (powers @ _COSH_SERIES), -1, 0), 4 / 3 * xp.moveaxis(u - mean, -1, 0)


def scaled_by_square(square: Array, weights: Array, distances: Distances) -> Scaled:
    """Return the distance whose `square` is the sum of the squared `distances` times these `weights`."""
    if distances.vanishing is None:
        return Scaled(_root(square), None)
    # A gap may vanish in one of the distances, or in all.
    vanishing, coincide = xp.tensordot(weights, distances.vanishing, (0, 0)), square == 0
    return Scaled(_root(xp.where(coincide, 0.0, square + vanishing)), xp.where(coincide, vanishing, 0.0))


def slope_in_square(shape: Shape, square: Array) -> Array:
    """Return the derivative of the shape in r², or zero where r is."""
    return shapes.minus_one(shape, _root(square), 1) / xp.where(square == 0, 1.0, -2 * square)


def norm(gaps: Sequence[Array]) -> Array:
    """Return the Euclidean norm of gaps between points, entry by entry. Where it is zero, so is its derivative."""
    if len(gaps) > 1:
        return _root(_sum_of_squares(gaps), _ROUNDING**2)
    size = xp.abs(gaps[0])
    return xp.where(size < _ROUNDING, 0.0, size) if has_tracer(size) else size


def vanishing_square(gaps: Sequence[Array]) -> Array:
    """Return the square of `norm` with its true derivatives where that is zero, and a plain zero elsewhere."""
    squared = _sum_of_squares(gaps)
    return xp.where(squared < _ROUNDING**2, squared, 0.0)


def _root(squared: Array, least: float = 1e-100) -> Array:
    """Return the square root. Below `least`, a traced one is zero and has a derivative of zero.

    The default lies below the squared scaled distance of any two points that differ.
    """
    if not has_tracer(squared):
        return np.sqrt(squared)
    return xp.where(squared < least, 0.0, xp.sqrt(xp.maximum(squared, least)))


def _sum_of_squares(gaps: Sequence[Array]) -> Array:
    return xp.asarray(sum(gap**2 for gap in gaps))
