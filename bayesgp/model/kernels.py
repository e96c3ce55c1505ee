"""Correlation kernels, held as K - 1: at long lengths K is nearly all ones, and the rest is what matters."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from ..numerics.arrays import Array, xp

Kernel: TypeAlias = str | Callable[[Array], Array]


class _Form(NamedTuple):
    """The kernel `polynomial(a) * exp(-a)` with `a = factor * r**power`."""

    factor: float
    power: int
    polynomial: tuple[float, ...]


KERNELS = {
    "exponential": _Form(1.0, 1, (1.0,)),
    "squared_exponential": _Form(0.5, 2, (1.0,)),
    "matern32": _Form(math.sqrt(3), 1, (1.0, 1.0)),
    "matern52": _Form(math.sqrt(5), 1, (1.0, 1.0, 1 / 3)),
}


def minus_one(kernel: Kernel, r: Array, degree: int = 0, reduce: Array = False) -> Array:
    """The kernel minus one at `r` = distance / length. Built-in kernels keep their relative precision near zero.

    If `reduce`, they also lose their terms in r², ..., r^(2 degree), which a trend of that degree absorbs exactly.
    """
    if callable(kernel):
        # Such kernels as r**1.5 or sin(r) / r have no value or no derivative at zero.
        return xp.where(r == 0, 0.0, kernel(xp.where(r == 0, 1.0, r)) - 1.0)
    factor, power, polynomial = KERNELS[kernel]
    a = factor * xp.minimum(r, 1e3 if not degree else xp.where(reduce, 1e30, 1e3)) ** power
    series = np.convolve(polynomial, [(-1) ** k / math.factorial(k) for k in range(13)])[:13]
    series[np.abs(series) < 1e-15] = series[0] = 0
    absorbed = series * [k * power in range(2, 2 * degree + 1, 2) for k in range(13)]
    near, far = _horner(series - absorbed, xp.minimum(a, 0.125)), _horner(polynomial, a) * xp.exp(-a) - 1
    if not degree:
        return xp.where(a < 0.125, near, far)
    terms = _horner(absorbed[:5], a)
    return xp.where(a < 0.125, near + xp.where(reduce, 0.0, terms), far - xp.where(reduce, terms, 0.0))


def _horner(coefficients: Array, x: Array) -> Array:
    total: Array = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def correlation(kernel: Kernel, distances: Array, log_lengths: Array, degree: int = 0) -> Array:
    """K - 1 for the product kernel over `distances` (lengths, rows, columns).

    Beyond the sites' extent, where a length exceeds one, the terms that a trend of this `degree` absorbs are left out.
    """
    total = None
    for distance, log_length in zip(distances, log_lengths, strict=True):
        term = minus_one(kernel, distance * xp.exp(-log_length), degree, log_length > 0)
        total = term if total is None else total + term + total * term
    return total


def correlation_derivatives(
    kernel: Kernel, distances: Array, log_lengths: Array, orders: np.ndarray, degree: int
) -> list[Array]:
    """Derivatives of K. A row of `orders` (derivatives, lengths) has the order in each log length."""

    def differentiate(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda t: jax.jvp(function, (t,), (xp.ones_like(t),))[1]

    def factors(distance: Array, log_length: Array) -> list[Array]:
        functions: list[Callable[[Array], Array]] = [
            lambda t: 1 + minus_one(kernel, distance * xp.exp(-t), degree, log_length > 0)
        ]
        for _ in range(orders.max()):
            functions.append(differentiate(functions[-1]))
        return [function(log_length) for function in functions]

    by_axis = [factors(*pair) for pair in zip(distances, log_lengths, strict=True)]
    return [math.prod(axis[order] for axis, order in zip(by_axis, row, strict=True)) for row in orders]


def log_reach(kernel: Kernel) -> Array:
    """The logarithm of the distance, in lengths, beyond which correlation stays under 1e-7."""
    log_r = np.linspace(-6, 18, 481)
    felt = xp.abs(1 + minus_one(kernel, xp.exp(log_r))) > 1e-7
    return xp.max(xp.where(felt, log_r, log_r[0]))
