"""Array operations that run in NumPy on concrete values and in JAX on traced ones.

XLA takes seconds to compile the many small steps around the matrix factorisations, and NumPy takes milliseconds to
run them. Those steps are written once, against `xp`, so that a plain call compiles only its heavy kernels.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array: TypeAlias = Any  # a NumPy array, a JAX array or a tracer
T = TypeVar("T")

EPSILON = float(np.finfo(np.float64).eps)
TINY = 1e-300


def has_tracer(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


class _Namespace:
    """`xp.name(...)` is `jax.numpy.name(...)` if any argument is traced, and `numpy.name(...)` otherwise."""

    def __init__(self, concrete: Any, traced: Any) -> None:
        self._modules = concrete, traced

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        concrete, traced = (getattr(module, name) for module in self._modules)

        def function(*args: Any, **kwargs: Any) -> Any:
            return (traced if has_tracer(args, kwargs) else concrete)(*args, **kwargs)

        setattr(self, name, function if callable(concrete) else _Namespace(concrete, traced))
        return getattr(self, name)


xp = _Namespace(np, jnp)


def frozen(tree: T) -> T:
    """`stop_gradient`, leaving concrete values concrete."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if has_tracer(leaf) else leaf, tree)


def pick(array: Array, index: Any) -> Array:
    """`array[index]`, for indices known to be in range and not negative."""
    if has_tracer(array, index):
        return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return array[index]


def put(array: Array, index: Any, values: Array) -> Array:
    """A copy of `array` with `values` at `index`."""
    if has_tracer(array, index, values):
        return jnp.asarray(array).at[index].set(values)
    array = np.array(array)
    array[index] = values
    return array


def totals(bins: Array, values: Array, size: int) -> Array:
    """The sum of the `values` that fall in each of `size` bins."""
    if has_tracer(bins, values):
        return jnp.zeros(size).at[bins].add(values, mode="drop")
    return np.bincount(np.clip(bins, 0, size), values, size)[:size]


def first_true(flags: Array, size: int, fill: int) -> Array:
    """The indices of the first `size` true flags, padded with `fill`."""
    if has_tracer(flags):
        return jnp.nonzero(flags, size=size, fill_value=fill)[0]
    found = np.flatnonzero(flags)[:size]
    return np.pad(found, (0, size - len(found)), constant_values=fill)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, run by Python as long as nothing is traced, so that Ctrl-C can stop it."""
    while not has_tracer(state) and not has_tracer(going := condition(state)):
        if not going:
            return state
        state = body(state)
    return lax.while_loop(condition, body, state)
