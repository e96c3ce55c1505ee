"""Read the arguments that are not data: choices, flags, fractions, counts and random keys."""

import numbers
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, has_tracer
from .arrays import as_array
from .messages import listing


def choose(name: str, value: object, options: Iterable[str], other: str = "") -> str:
    """Return the one of `options` that equals `value`, as a plain string. `other` says what else would do."""
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, options))}{other}.")
    return next(option for option in options if option == value)


def read_flag(value: bool, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def read_fraction(value: object, name: str, *, closed: bool = False) -> Array:
    """Read numbers between 0 and 1. A traced value outside becomes NaN."""
    rule = f"{name} must be a fraction {'' if closed else 'strictly '}between 0 and 1"
    if value is None or isinstance(value, str):
        raise ValueError(f"{rule}, not {value!r}.")
    array = as_array(value, name)
    inside = (array >= 0) & (array <= 1) if closed else (array > 0) & (array < 1)
    if has_tracer(array):
        return jnp.where(inside, array, jnp.nan)
    if not inside.all():
        raise ValueError(f"{rule}, not {listing(array[~inside].ravel())}.")
    return array


def read_one_fraction(value: object, name: str) -> Array:
    fraction = read_fraction(value, name)
    if fraction.shape != ():
        raise ValueError(f"{name} must be one number, not an array of shape {fraction.shape}.")
    return fraction


def read_count(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        under_jit = " (static under jit)" if has_tracer(value) else ""
        raise ValueError(f"{name} must be a positive integer{under_jit}, not {value!r}.")
    return int(value)


def read_key(key: object) -> Array:
    """Check for one random key, from `jax.random.key` or as the raw integers of `jax.random.PRNGKey`."""
    if isinstance(key, jax.Array | np.ndarray):
        is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if (is_typed and key.ndim == 0) or (not is_typed and key.dtype == np.uint32 and key.ndim == 1):
            return key
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
