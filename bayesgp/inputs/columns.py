"""These types describe what a user may pass, and what it becomes once read."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, Protocol, SupportsFloat, TypeAlias

import numpy as np

from ..runtime.arrays import Array

Names: TypeAlias = tuple[str, ...]


class Index(Protocol):
    """Rows are labelled by a pandas index, which is also how xarray holds a dimension's coordinate."""

    def __iter__(self) -> Iterator[Hashable]: ...
    def __len__(self) -> int: ...
    def append(self, other: "Index") -> "Index": ...
    def astype(self, dtype: type) -> "Index": ...
    def equals(self, other: "Index") -> bool: ...
    def factorize(self) -> tuple[np.ndarray, "Index"]: ...
    def to_flat_index(self) -> "Index": ...


class Packing(NamedTuple):
    """A value is `scale * stored + offset`."""

    scale: float = 1.0
    offset: float = 0.0

    def stored(self, values: np.ndarray) -> np.ndarray:
        return (np.asarray(values, float) - self.offset) / self.scale


class Stated(NamedTuple):
    """A column's attributes may state the scale of its numbers."""

    unit: str | None = None
    packing: Packing | None = None  # that which was undone on reading


class Columns(NamedTuple):
    """This holds numbers, with the labels that came with them."""

    values: Array  # float64, in the shape that was given
    names: Names | None  # one for each column
    index: Index | None  # type: ignore[assignment]  # hides tuple.index, which nothing calls
    stated: tuple[Stated, ...] = ()  # one for each column, or empty if nothing is known

    @property
    def unit(self) -> str | None:
        """Give the unit of the first column, if it has one."""
        return self.stated[0].unit if self.stated else None

    def select(self, order: list[int]) -> "Columns":
        """Put the columns in this order, with their labels."""
        names = self.names and tuple(self.names[k] for k in order)
        stated = self.stated and tuple(self.stated[k] for k in order)
        return Columns(self.values[:, order], names, self.index, stated)


class _SupportsArray(Protocol):
    def __array__(self) -> object: ...


Values: TypeAlias = SupportsFloat | _SupportsArray | Sequence["Values"] | Columns
