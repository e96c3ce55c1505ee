"""A shape is a kernel as a function of r = distance / length. It is held less one, to stay precise near r = 0.

Its derivatives are taken in the log length.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.polynomial import polynomial

from ..runtime.arrays import Array, Scalar, has_tracer, piecewise, with_axes, xp
from ..runtime.compiling import compiled
from .series import decay_minus_one, horner

Shape: TypeAlias = str | Callable[[jax.Array], jax.Array]

_SERIES_BELOW = 0.125  # under this argument the closed form of K - 1 cancels, so a Taylor series takes over
_SERIES_TERMS = 13  # enough for float64 there
_FARTHEST = 1e30  # an argument is capped here, so that its powers stay finite
VANISHED = 200.0  # exp(-200) counts as zero, and its square is not yet a slow, denormal number
_NEGLIGIBLE = 1e-7  # a correlation that no data could detect
_NEAR = 1e-4  # a step in r that leaves the coefficient of r² about seven digits
_BLOCK = 2**13  # values of a user's shape at a time: one shape, so it compiles once


class Absorbed(NamedTuple):
    """A polynomial trend of this `degree` absorbs a shape's terms in r², ..., r^(2 degree) exactly.

    Where `active`, they are left out, which keeps the precision of what remains.
    """

    degree: int = 0
    active: Array | bool = False  # for each of a stack


KEEP_ALL = Absorbed()


class Decaying(NamedTuple):
    """This is the shape `polynomial(a) * exp(-a)` with `a = factor * r**power`."""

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
    """This is the shape `polynomial(r)` up to r = 1, where it reaches zero and stays."""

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
    """This is a derivative of a decaying shape, as coefficients of the powers of its argument."""

    closed: np.ndarray  # of the polynomial that multiplies exp(-a)
    kept: np.ndarray  # of the Taylor series, less its constant and the absorbed terms
    absorbed: np.ndarray


@functools.cache
def _expand(form: Decaying, order: int, degree: int) -> _Expansion:
    closed = np.array(form.polynomial)
    for _ in range(order):
        # The derivative in the log length is -power * a * d/da.
        closed = form.power * polynomial.polymulx(polynomial.polysub(closed, polynomial.polyder(closed)))
    exponential = [(-1) ** k / math.factorial(k) for k in range(_SERIES_TERMS)]
    series = np.convolve(form.polynomial, exponential)[:_SERIES_TERMS]
    series[np.abs(series) < 1e-15] = 0  # terms that cancel exactly
    series[0] = 0
    series = _differentiate_series(series, form.power, order)
    is_absorbed = np.isin(form.power * np.arange(_SERIES_TERMS), np.arange(2, 2 * degree + 1, 2))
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
    blocks = np.pad(np.ravel(r), (0, -r.size % _BLOCK)).reshape(-1, _BLOCK)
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
    steps = np.arange(1.0, 4.0)
    slopes = np.asarray(minus_one(shape, _NEAR * steps, 1)) / (_NEAR * steps)
    return -float(polynomial.polyfit(steps, slopes, 2)[1]) / (2 * _NEAR)


def decaying_form(shape: Shape) -> Decaying | None:
    form = SHAPES[shape] if isinstance(shape, str) else None
    return form if isinstance(form, Decaying) else None


def is_smooth(shape: Shape) -> bool:
    """Tell whether the shape is known to have even powers of r for a trend to absorb."""
    return isinstance(shape, str) and smoothness(shape) > 0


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
def log_reach(shape: Shape) -> float:
    """Return the logarithm of the distance, in lengths, beyond which correlation is negligible."""
    if has_kinks(shape):
        return -1e-4  # just inside, where the prior is still positive
    log_r = np.linspace(-6, 18, 481)
    felt = np.abs(1 + minus_one(shape, np.exp(log_r))) > _NEGLIGIBLE
    return float(np.max(np.where(felt, log_r, log_r[0])))


def shape_name(shape: Shape) -> str:
    return shape if isinstance(shape, str) else getattr(shape, "__name__", type(shape).__name__)
