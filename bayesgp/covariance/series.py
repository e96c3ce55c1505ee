"""These are power series: Horner's rule, and the exponential that fills most matrices of correlations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..runtime.arrays import Array, has_tracer

_TAYLOR = 1 / np.cumprod(np.arange(1.0, 15.0))  # of (exp(x) - 1) / x; enough for float64 while |x| < log(2) / 2
_DECAYED = 40.0  # beyond this, exp(-a) - 1 rounds to -1
_EXPONENT_BIAS, _FRACTION_BITS = 1023, 52  # of a float64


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
    a = jnp.where(a > _DECAYED, _DECAYED, a)
    halvings = jnp.floor(a / math.log(2) + 0.5)
    rest = halvings * math.log(2) - a
    # The processor works on the two halves of the series at once.
    series = rest * (horner(_TAYLOR[::2], rest**2) + rest * horner(_TAYLOR[1::2], rest**2))
    # Adding 2^52 leaves a whole number in the lowest bits, from which it is shifted into the exponent.
    exponent = lax.bitcast_convert_type(2.0**_FRACTION_BITS + _EXPONENT_BIAS - halvings, np.int64)
    power = lax.bitcast_convert_type(exponent << _FRACTION_BITS, np.float64)
    return power * series + (power - 1)


@_traced_decay.defjvp
def _decay_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _traced_decay(*primals), -jnp.exp(-primals[0]) * tangents[0]
