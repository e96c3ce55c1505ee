"""An axis has points that thin out away from a centre."""

from jaxtyping import Float

from ..runtime.arrays import Array, Scalar, pytree, static, xp


@pytree
class Axis:
    """An axis has `size` points `centre + scale * sinh(start + step * i)`: dense in a peak, sparse along its tails.

    Users' pickles hold this class, by its module and its fields.
    """

    centre: Array  # where the points are densest
    scale: Array  # within this distance of the centre, they are nearly even
    start: Array
    step: Array
    size: int = static()

    @staticmethod
    def between(lower: Scalar, upper: Scalar, centre: Array, scale: Scalar, size: int) -> "Axis":
        """Return the axis whose first point is `lower` and whose last is `upper`."""
        ends = xp.stack([xp.asarray(lower), xp.asarray(upper)])
        start, stop = asinh((ends - centre) / scale)
        return Axis(centre, xp.asarray(scale, float), start, step=(stop - start) / (size - 1), size=size)

    def value(self, index: Scalar) -> Array:
        """Return the point at `index`, which need not be whole."""
        growth = xp.exp(self.start + self.step * index)
        return self.centre + self.scale * (growth - 1 / growth) / 2

    def index(self, value: Scalar) -> Array:
        """Invert `value`."""
        return (asinh((value - self.centre) / self.scale) - self.start) / self.step

    def spacing(self, value: Scalar) -> Array:
        """Return the derivative of `value` with respect to the index: step · √(scale² + (value - centre)²)."""
        return self.step * xp.sqrt(self.scale**2 + (value - self.centre) ** 2)

    @property
    def points(self) -> Float[Array, " size"]:
        return self.value(xp.arange(self.size))


def asinh(x: Array) -> Array:
    """Return ±log(|x| + √(1 + x²)). It is accurate in absolute terms only, and far faster than `xp.arcsinh`."""
    sign = xp.where(x < 0, -1.0, 1.0)  # `xp.sign` would make the derivative zero at zero
    return sign * xp.log(sign * x + xp.sqrt(1 + x * x))
