"""These functions make immutable records that JAX can map over, and pack a record into one array."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

from .arrays import Array, xp

T = TypeVar("T")


def static(default: object = dataclasses.MISSING) -> Any:  # noqa: ANN401  (it stands in for a field of any type)
    """Mark a field of a `pytree` as part of its structure."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Make a class an immutable dataclass that JAX can map over."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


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
