"""A shape is a kernel as a function of r = distance / length. It is held less one, to stay precise near r = 0.

Its derivatives are taken in the log length.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import polynomial

from ..runtime.arrays import Array, Scalar, has_tracer, piecewise, with_axes, xp
from ..runtime.tracing import compiled

Shape: TypeAlias = str | Callable[[jax.Array], jax.Array]

SAME = "same"  # in the place of a shape: one between equal labels, and zero between all others
_SERIES_BELOW = 0.125  # under this argument the closed form of K - 1 cancels, so a Taylor series takes over
_FARTHEST = 1e30  # an argument is capped here, so that its powers stay finite
VANISHED = 200.0  # exp(-200) counts as zero, and its square is not yet a slow, denormal number


class Absorbed(NamedTuple):
    """A polynomial trend of this `degree` absorbs a shape's terms in r², ..., r^(2 degree) exactly.

    Where `active`, they are left out, which keeps the precision of what remains.
    """

    degree: int = 0
    active: Array | bool = False  # for each of a stack


KEEP_ALL = Absorbed()


class Decaying(NamedTuple):
    """The shape `polynomial(a) * exp(-a)` with `a = factor * r**power`."""

    factor: float
    power: int
    polynomial: tuple[float, ...]

    def evaluate(self, r: Array, order: int, absorbed: Absorbed) -> Array:
        expansion, a = _expand(self, order, absorbed.degree), self.argument(r)

        def closed(a: Array) -> Array:
            a = xp.minimum(a, VANISHED)
            value = xp.exp(-a)
            if len(expansion.closed) > 1:
                value *= horner(expansion.closed, a)
            return value if order else value - 1

        if expansion.absorbed.any():
            a = xp.minimum(a, _FARTHEST)
            is_small = a < _SERIES_BELOW
            # The series lacks the absorbed terms, and the closed form has them.
            missing = xp.where(is_small, 1.0, 0.0) - with_axes(absorbed.active, a.ndim - np.ndim(absorbed.active))
            value = piecewise(a, is_small, lambda a: horner(expansion.kept, a), closed)
            return value + missing * horner(expansion.absorbed, a)
        if order > 0:  # nothing cancels
            return closed(a)
        if len(self.polynomial) == 1:
            return decay_minus_one(a)
        return piecewise(a, a < _SERIES_BELOW, lambda a: horner(expansion.kept, a), closed)

    def slope_within(self, product: Array, r: Array) -> Array:
        """Return the first derivative of a `product` that has the shape at `r` as a factor, with no exponential."""
        a = xp.minimum(self.argument(r), VANISHED)
        return product * horner(_expand(self, 1, 0).closed, a) / horner(np.array(self.polynomial), a)

    @property
    def square_coefficient(self) -> float:
        return _expand(self, 0, 0).kept[2 // self.power] * self.factor ** (2 // self.power)

    def argument(self, r: Array) -> Array:
        a = r if self.power == 1 else xp.minimum(r, _FARTHEST) ** self.power
        return a if self.factor == 1 else self.factor * a


class _Compact(NamedTuple):
    """The shape `polynomial(r)` up to r = 1, where it reaches zero and stays."""

    polynomial: tuple[float, ...]

    @property
    def square_coefficient(self) -> float:
        return self.polynomial[2]

    def evaluate(self, r: Array, order: int, absorbed: Absorbed) -> Array:
        coefficients = _differentiate_series(np.array([0.0, *self.polynomial[1:]]), 1, order)
        return xp.where(r < 1, horner(coefficients, xp.minimum(r, 1.0)), -1.0 if order == 0 else 0.0)


SHAPES: dict[str, Decaying | _Compact] = {
    "exponential": Decaying(1.0, 1, (1.0,)),
    "squared_exponential": Decaying(0.5, 2, (1.0,)),
    "matern32": Decaying(math.sqrt(3), 1, (1.0, 1.0)),
    "matern52": Decaying(math.sqrt(5), 1, (1.0, 1.0, 1 / 3)),
    "spherical": _Compact((1.0, -1.5, 0.0, 0.5)),
}
FAMILIES = {"matern": ("exponential", "matern32", "matern52")}


class _Expansion(NamedTuple):
    """A derivative of a decaying shape, as coefficients of the powers of its argument."""

    closed: np.ndarray  # of the polynomial that multiplies exp(-a)
    kept: np.ndarray  # of the Taylor series, less its constant and the absorbed terms
    absorbed: np.ndarray


@functools.cache
def _expand(form: Decaying, order: int, degree: int) -> _Expansion:
    terms = 13  # enough for float64 where the series is used
    closed = np.array(form.polynomial)
    for _ in range(order):
        # The derivative in the log length is -power * a * d/da.
        closed = form.power * polynomial.polymulx(polynomial.polysub(closed, polynomial.polyder(closed)))
    exponential = [(-1) ** k / math.factorial(k) for k in range(terms)]
    series = np.convolve(form.polynomial, exponential)[:terms]
    series[np.abs(series) < 1e-15] = 0  # terms that cancel exactly
    series[0] = 0
    series = _differentiate_series(series, form.power, order)
    is_absorbed = np.isin(form.power * np.arange(terms), np.arange(2, 2 * degree + 1, 2))
    return _Expansion(closed, series * ~is_absorbed, (series * is_absorbed)[: 2 * degree + 1])


def _differentiate_series(series: np.ndarray, power: int, order: int) -> np.ndarray:
    """Term k is proportional to length^(-power k)."""
    return series * (-power * np.arange(len(series))) ** order


def minus_one(shape: Shape, r: Array, order: int = 0, absorbed: Absorbed = KEEP_ALL) -> Array:
    """Return the shape less one at `r`, or its derivative of this `order`."""
    if isinstance(shape, str):
        return SHAPES[shape].evaluate(r, order, absorbed if absorbed.active is not False else KEEP_ALL)
    if has_tracer(r):
        return _users_shape(shape, r, order)
    size = 2**13  # values at a time: one shape, so it compiles once
    blocks = np.pad(np.ravel(r), (0, -r.size % size)).reshape(-1, size)
    return np.ravel([_users_shape(shape, block, order) for block in blocks])[: r.size].reshape(r.shape)


@compiled
def _users_shape(shape: Callable[[jax.Array], jax.Array], r: Array, order: int) -> Array:
    def derivative(r: Array, order: int) -> Array:
        if order == 0:
            # Such shapes as r**1.5 or sin(r) / r have no value or no derivative at zero.
            return xp.where(r == 0, 0.0, shape(xp.where(r == 0, 1.0, r)) - 1.0)
        return jax.jvp(lambda r: derivative(r, order - 1), (r,), (-r,))[1]

    return derivative(r, order)


def square_coefficient(shape: Shape, absorbed: Absorbed) -> Scalar:
    """Return the coefficient of r² in the shape's series at zero, which gives a prediction its curvature at a site."""
    return _square_coefficient(shape) * (1 - absorbed.active * (absorbed.degree > 0))


@functools.lru_cache(64)
def _square_coefficient(shape: Shape) -> float:
    if isinstance(shape, str):
        return SHAPES[shape].square_coefficient
    # The derivative in the log length is -r (c₁ + 2 c₂ r + 3 c₃ r² + ...), and has no constant to cancel.
    near, steps = 1e-4, np.arange(1.0, 4.0)  # such steps in r leave the coefficient about seven digits
    slopes = np.asarray(minus_one(shape, near * steps, 1)) / (near * steps)
    return -float(polynomial.polyfit(steps, slopes, 2)[1]) / (2 * near)


def decaying_form(shape: Shape) -> Decaying | None:
    form = SHAPES[shape] if isinstance(shape, str) else None
    return form if isinstance(form, Decaying) else None


def smoothness(shape: Shape) -> float:
    """Return how many derivatives a field of this shape has. A user's shape may give it any number."""
    form = SHAPES.get(shape) if isinstance(shape, str) else None
    if isinstance(form, _Compact):
        return 0
    return len(form.polynomial) - 1 if form is not None and form.power == 1 else math.inf


def has_kinks(shape: Shape) -> bool:
    """Tell whether the posterior has a kink at each distance between two sites, where their correlation ends."""
    return isinstance(shape, str) and isinstance(SHAPES[shape], _Compact)


@functools.lru_cache(64)
def log_reach(shape: Shape, negligible: float = 1e-7) -> float:
    """Return the logarithm of the distance, in lengths, beyond which no data could detect the correlation."""
    if has_kinks(shape):
        return -1e-4  # just inside, where the prior is still positive
    log_r = np.linspace(-6, 18, 481)
    felt = np.abs(1 + minus_one(shape, np.exp(log_r))) > negligible
    return float(np.max(np.where(felt, log_r, log_r[0])))


def shape_name(shape: Shape) -> str:
    return shape if isinstance(shape, str) else getattr(shape, "__name__", type(shape).__name__)


def horner(coefficients: np.ndarray, x: Array) -> Array:
    """Evaluate the polynomial with these coefficients, from the constant up."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x
        if coefficient:
            total += coefficient
    return total


def decay_minus_one(a: Array) -> Array:
    """Return exp(-a) - 1 to full precision, for `a` that is not negative."""
    if has_tracer(a):
        return _traced_decay(a)
    negative = np.asarray(-a)
    return np.expm1(negative, out=negative)


@jax.custom_jvp
def _traced_decay(a: Array) -> Array:
    """Write exp(-a) as a power of two times exp(rest). With XLA's own `expm1`, large fits take a fifth longer."""
    taylor = 1 / np.cumprod(np.arange(1.0, 15.0))  # of (exp(x) - 1) / x; enough for float64 while |x| < log(2) / 2
    bias, fraction_bits = 1023, 52  # of a float64
    decayed = 40.0  # beyond this, exp(-a) - 1 rounds to -1
    a = jnp.where(a > decayed, decayed, a)
    halvings = jnp.floor(a / math.log(2) + 0.5)
    rest = halvings * math.log(2) - a
    # The processor works on the two halves of the series at once.
    series = rest * (horner(taylor[::2], rest**2) + rest * horner(taylor[1::2], rest**2))
    # Adding 2^52 leaves a whole number in the lowest bits, from which it is shifted into the exponent.
    exponent = lax.bitcast_convert_type(2.0**fraction_bits + bias - halvings, np.int64)
    power = lax.bitcast_convert_type(exponent << fraction_bits, np.float64)
    return power * series + (power - 1)


@_traced_decay.defjvp
def _decay_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _traced_decay(*primals), -jnp.exp(-primals[0]) * tangents[0]
