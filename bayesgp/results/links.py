"""A link maps a quantity to the real line, on which its law is held."""

from typing import ClassVar, NamedTuple

import numpy as np

from ..runtime.arrays import Array, Scalar, logistic, xp
from ..runtime.pytrees import pytree, static

_LARGEST = 1e300  # stands in for infinity
_LOWEST_LOG = -745.0  # below the logarithm of every positive float64


class Mapped(NamedTuple):
    z: Array
    slope: Scalar  # dz/dx
    below: Array  # whether x lies below the quantity's range


class Link:
    linear: ClassVar[bool] = False
    has_floor: ClassVar[bool] = False  # whether the law may have mass below the range, which then lies at zero

    def forward(self, x: Array) -> Mapped:
        raise NotImplementedError

    def inverse(self, z: Array) -> Array:
        raise NotImplementedError

    def growth(self, z: Array) -> Array:
        """Return the slope of `inverse`, for a quantity that has moments."""
        raise NotImplementedError


@pytree
class Line(Link):
    """This link leaves a quantity as it is, between fixed bounds."""

    lower: Scalar = static()
    upper: Scalar = static()

    linear: ClassVar[bool] = True

    def forward(self, x: Array) -> Mapped:
        return Mapped(xp.clip(x, -_LARGEST, _LARGEST), 1.0, x < self.lower)

    def inverse(self, z: Array) -> Array:
        return xp.clip(z, self.lower, self.upper)


WHOLE_LINE = Line(-np.inf, np.inf)


@pytree
class Window(Line):
    """The bounds of this line depend on the data, so they are not static."""

    lower: Array
    upper: Array


@pytree
class Logarithm(Link):
    """This link takes the logarithm of a positive quantity."""

    def forward(self, x: Array) -> Mapped:
        inside = xp.minimum(xp.where(x <= 0, 1.0, x), _LARGEST)
        return Mapped(xp.log(inside), 1 / inside, x <= 0)

    def inverse(self, z: Array) -> Array:
        return xp.exp(z)

    def growth(self, z: Array) -> Array:
        return xp.exp(z)


@pytree
class Logit(Link):
    """This link takes the log odds of a share."""

    def forward(self, x: Array) -> Mapped:
        inside = xp.where((x <= 0) | (x >= 1), 0.5, x)
        z = xp.where(x >= 1, -_LOWEST_LOG, xp.log(inside) - xp.log1p(-inside))
        return Mapped(z, 1 / (inside * (1 - inside)), x <= 0)

    def inverse(self, z: Array) -> Array:
        return logistic(z)

    def growth(self, z: Array) -> Array:
        return self.inverse(z) * self.inverse(-z)


@pytree
class ShiftedLogarithm(Link):
    """This link maps a quantity x ≥ 0 to log((x + shift) / centre)."""

    shift: Array
    centre: Array

    has_floor: ClassVar[bool] = True

    def forward(self, x: Array) -> Mapped:
        shifted = xp.clip(x, 0.0, _LARGEST) + self.shift
        inside = xp.where(shifted == 0, 1.0, shifted)
        z = xp.where(shifted == 0, _LOWEST_LOG, xp.log(inside) - xp.log(self.centre))
        return Mapped(z, xp.where(shifted == 0, 0.0, 1 / inside), x < 0)

    def inverse(self, z: Array) -> Array:
        return xp.maximum(self.centre * xp.exp(z) - self.shift, 0.0)

    def growth(self, z: Array) -> Array:
        return self.centre * xp.exp(z)
