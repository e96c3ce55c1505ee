"""Arrays and pytrees, with operations that run in NumPy on concrete values and in JAX on traced ones.

XLA takes seconds to compile a fit for each new shape, and keeps the result in memory. NumPy needs neither. So code
is written once, against `xp`: a plain call runs it in NumPy, and `jit`, `vmap` and `grad` trace it.
"""

import dataclasses
from collections.abc import Callable, Iterable
from types import EllipsisType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from scipy.sparse import csr_array

Array: TypeAlias = jax.Array | np.ndarray  # a tracer is a jax.Array
Scalar: TypeAlias = Array | float
Count: TypeAlias = Array | int
_Place: TypeAlias = Array | int | np.integer | slice | EllipsisType | None
Index: TypeAlias = _Place | tuple[_Place, ...]
T = TypeVar("T")

EPSILON = float(np.finfo(np.float64).eps)
TINY = 1e-300  # added to what may be zero before a logarithm or a division

_CONCRETE = frozenset(
    {np.ndarray, np.float64, np.int64, np.bool_, float, int, bool, str, slice, EllipsisType, type, type(None)}
)


class _Namespace:
    """A namespace of the functions of `jax.numpy` if any argument is traced, and of `numpy` otherwise."""

    def __getattr__(self, name: str) -> Callable[..., Array]:
        if name.startswith("_") or name == "linalg":
            raise AttributeError(f"xp has no {name}. Factorisations go through runtime/linalg.py.")
        concrete, traced = getattr(np, name), getattr(jnp, name)

        def function(*args: object, **kwargs: object) -> Array:
            return (traced if has_tracer(*args, *kwargs.values()) else concrete)(*args, **kwargs)

        setattr(self, name, function)
        return function


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


# Traced or concrete


def is_tracer(leaf: object) -> bool:
    return isinstance(leaf, Tracer)


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def has_tracer(*trees: object) -> bool:
    """Say whether any leaf is traced."""
    for tree in trees:
        if type(tree) in _CONCRETE:  # the usual case, and this runs before every operation
            continue
        if has_tracer(*tree) if isinstance(tree, tuple | list) else any(map(is_tracer, jax.tree.leaves(tree))):
            return True
    return False


def is_concrete(tree: object) -> bool:
    """Say whether every leaf is an array that can be computed with: not traced, nor a shape, nor in low precision."""
    leaves = jax.tree.leaves(tree)
    if has_tracer(leaves) or not all(map(is_array, leaves)):
        return False
    return all(leaf.dtype == np.float64 for leaf in leaves if leaf.dtype.kind in "fV")


def is_known(flag: Array | np.bool_ | bool) -> bool:
    """Say whether `flag` is concrete and true. A traced flag can neither raise nor choose a branch."""
    return not has_tracer(flag) and bool(flag)


def require_concrete(tree: object, message: str) -> None:
    """Raise a `ValueError` with this message if any leaf is traced."""
    if has_tracer(tree):
        raise ValueError(message)


def to_numpy(tree: T) -> T:
    """Turn concrete leaves into NumPy arrays, which keep float64 whatever `jax_enable_x64` says. Random keys stay."""

    def needs_jax(leaf: object) -> bool:
        if is_tracer(leaf):
            return True
        return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)

    return jax.tree.map(lambda leaf: leaf if needs_jax(leaf) else np.asarray(leaf), tree)


def frozen(tree: T) -> T:
    """Apply `stop_gradient`, but leave concrete values concrete."""
    if type(tree) in _CONCRETE:
        return tree
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if has_tracer(leaf) else leaf, tree)


# Operations that `xp` lacks


def pick(array: Array, index: Index) -> Array:
    """Return `array[index]`, for indices known to be in range and not negative."""
    if has_tracer(array, index):
        return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return array[index]


def put(array: Array, index: Index, values: Scalar) -> Array:
    """Return a copy of `array` with `values` at `index`."""
    if has_tracer(array, index, values):
        return jnp.asarray(array).at[index].set(values)
    copy = np.array(array)
    copy[index] = values
    return copy


def totals(bins: Array, values: Array, size: int) -> Array:
    """Sum the `values` that fall in each of `size` bins."""
    if has_tracer(bins, values):
        return jnp.zeros(size).at[bins].add(values, mode="drop")
    return np.bincount(np.clip(bins, 0, size), values, size)[:size]


def row_totals(bins: Array, weights: Array, rows: Array, size: int) -> Array:
    """Sum the weighted `rows` that fall in each of `size` bins. A sparse product needs no copy of the rows."""
    if has_tracer(bins, weights, rows):
        return jnp.zeros((size, rows.shape[1])).at[bins].add(weights[:, None] * rows)
    return csr_array((weights, (bins, np.arange(len(bins)))), shape=(size, len(bins))) @ rows


def first_true(flags: Array, size: int, fill: int) -> Array:
    """Return the indices of the first `size` true flags, padded with `fill`."""
    if has_tracer(flags):
        return jnp.nonzero(flags, size=size, fill_value=fill)[0]
    found = np.flatnonzero(flags)[:size]
    return np.pad(found, (0, size - len(found)), constant_values=fill)


def side_by_side(*parts: Array) -> Array:
    """Join arrays along their last axis, and broadcast the others."""
    leading = np.broadcast_shapes(*{part.shape[:-1] for part in parts})
    if has_tracer(parts):
        return jnp.concatenate([jnp.broadcast_to(part, (*leading, part.shape[-1])) for part in parts], axis=-1)
    # Assigning broadcasts several times sooner than `broadcast_to`, and a slice does this often.
    joined, stop = np.empty((*leading, sum(part.shape[-1] for part in parts)), np.result_type(*parts)), 0
    for part in parts:
        start, stop = stop, stop + part.shape[-1]
        joined[..., start:stop] = part
    return joined


def row_dots(a: Array, b: Array) -> Array:
    """Sum `a * b` along the last axis, in the form that is quicker where it runs."""
    return jnp.sum(a * b, axis=-1) if has_tracer(a, b) else np.vecdot(a, b)


def piecewise(x: Array, chosen: Array, inside: Callable[[Array], Array], outside: Callable[[Array], Array]) -> Array:
    """Return `inside(x)` where `chosen`, and `outside(x)` elsewhere. NumPy evaluates `inside` only where needed."""
    if has_tracer(x, chosen) or np.ndim(x) == 0:
        return xp.where(chosen, inside(xp.where(chosen, x, 0.0)), outside(x))
    if chosen.all():
        return inside(x)
    values, places = np.ascontiguousarray(outside(x)), np.flatnonzero(chosen)
    values.put(places, inside(x.take(places)))
    return values


def with_axes(values: Scalar, count: int) -> Array:
    """Add this many trailing axes, along which `values` then broadcast."""
    return xp.reshape(values, np.shape(values) + (1,) * count)


def log_sum_exp(logs: Array, axis: int) -> Array:
    if logs.shape[axis] == 1:
        return logs.squeeze(axis)
    top = frozen(logs.max(axis=axis, keepdims=True))
    top = xp.where(xp.isfinite(top), top, 0.0)
    return top.squeeze(axis) + xp.log(xp.exp(logs - top).sum(axis=axis))


def normalised(logs: Array) -> Array:
    """Turn the logarithms of weights into shares that add up to one along the first axis."""
    return xp.exp(logs - log_sum_exp(logs, axis=0))


def logistic(z: Array) -> Array:
    return 1 / (1 + xp.exp(-z))


# Pytrees


def static(default: object = dataclasses.MISSING) -> Any:  # noqa: ANN401  (it stands in for a field of any type)
    """Mark a field of a `pytree` as part of its structure."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Make a class an immutable dataclass that JAX can map over."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def take_tree(tree: T, index: Index) -> T:
    """Apply `pick` to every leaf."""
    return jax.tree.map(lambda leaf: pick(leaf, index), tree)


def stack_trees(trees: list[T]) -> T:
    """Stack pytrees of one structure into one, whose leaves gain a first axis."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def choose_tree(flag: Array, if_true: T, if_false: T) -> T:
    """Apply `where` to the leaves of two pytrees of one structure. Any axes of `flag` are their leading ones."""

    def choose(first: Array, second: Array) -> Array:
        return xp.where(with_axes(flag, np.ndim(first) - np.ndim(flag)), first, second)

    return jax.tree.map(choose, if_true, if_false)


def merged(leaves: Iterable[T], is_replaced: Iterable[object], new: Iterable[T]) -> list[T]:
    """Return the leaves, with the next of `new` in the place of each that is flagged."""
    remaining = iter(new)
    return [next(remaining) if flag else leaf for leaf, flag in zip(leaves, is_replaced, strict=True)]


def pack(record: T, like: T) -> Array:
    """Join the leaves of `record` into shape (..., size). Each has the shape of `like`'s, after leading axes.

    A loop that stores records pays for each array that it stores, so it holds them packed.
    """
    columns = []
    for leaf, model in zip(jax.tree.leaves(record), jax.tree.leaves(like), strict=True):
        leading = leaf.shape[: leaf.ndim - model.ndim]
        columns.append(leaf.reshape(*leading, model.size))
    return xp.concatenate(columns, axis=-1)


def unpack(packed: Array, like: T) -> T:
    """Split an array that `pack` made into a record again."""
    models, structure = jax.tree.flatten(like)
    leaves, start = [], 0
    for model in models:
        stop = start + model.size
        leaves.append(packed[..., start:stop].reshape(packed.shape[:-1] + model.shape))
        start = stop
    return jax.tree.unflatten(structure, leaves)
