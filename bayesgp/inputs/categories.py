"""Turn text, categories and long ids into contrasts, or into codes."""

import contextlib
import dataclasses
import datetime
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, xp
from .decoding import Decoded
from .messages import in_rows, quoted
from .non_numbers import as_text, holds_categories, is_missing, is_number
from .numbers import as_column

_BLANK = re.compile(r"\s*(#?n/a)?\s*", re.IGNORECASE)  # "none" and "NA" may well be levels
_MOST_ENTRIES = 10**9  # in a table of contrasts, which then takes 8 GB
_LONG_ID = 1e6  # the solvers scale a column by its extent, and tell neighbours apart to one part in this many


@dataclasses.dataclass(frozen=True)
class Levels:
    """A column of categories is held as one 0/1 column for each level but the reference."""

    levels: tuple[str, ...]
    has_reference: bool  # whether an intercept stands for the first level

    def names(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}[{level}]" for level in self.levels[self.has_reference :])

    def encode(self, column: Decoded, name: str) -> Float[np.ndarray, "rows contrasts"]:
        found, codes = _factorise(column.values)
        known = {None, *self.levels}
        if unseen := [level for level in found if level not in known]:
            rows = np.flatnonzero(np.array([level not in known for level in found])[codes])
            raise ValueError(
                f"{name} has the unseen level {quoted(unseen)} {in_rows(rows)}. The model was built with "
                f"{quoted(self.levels)}. Use one of those, or mark these values as missing."
            )
        kept = self.levels[self.has_reference :]
        if len(codes) * len(kept) > _MOST_ENTRIES:
            raise ValueError(f"{name} has {len(self.levels):,} levels and {len(codes):,} rows. Use fewer of either.")
        contrasts = (np.array(found, object)[:, None] == np.array(kept, object)).astype(float)
        contrasts[[level is None for level in found]] = np.nan
        return contrasts[codes]


@dataclasses.dataclass(frozen=True)
class Codes:
    """A column of the sites that only tells groups apart is held as the position of each row's level."""

    levels: tuple[str, ...]

    def names(self, name: str) -> tuple[str, ...]:
        return (name,)

    def encode(self, column: Decoded, name: str) -> Float[np.ndarray, "rows 1"]:
        """Each level that the model has not seen is a new group."""
        found, codes = _factorise(column.values)
        known = {level: position for position, level in enumerate(self.levels)}
        self._check_new([level for level in found if level is not None and level not in known], column, name)
        numbers = [np.nan if level is None else known.setdefault(level, len(known)) for level in found]
        return np.array(numbers, float)[codes, None]

    def _check_new(self, unseen: list[str], column: Decoded, name: str) -> None:
        """Refuse what looks like the model's own groups in another type, such as 41 for "0041"."""
        meanings = {_meaning(level) for level in self.levels}
        numbers = [own for own in meanings if isinstance(own, Decimal) and own.adjusted() < 20]  # as int64 can hold
        _check_digits([int(own) for own in numbers if own == int(own)], column, name)
        alike = [level for level in unseen if _meaning(level) in meanings]
        if not alike and not _has_text(column):
            kinds = tuple(set(map(type, meanings)))
            alike = [level for level in unseen if not isinstance(_meaning(level), kinds)]
        if alike:
            raise ValueError(
                f"{name} holds {quoted(alike)}, but the model's groups are written as {quoted(self.levels)}. Give the "
                "labels in that type and spelling. A new group needs a label that spells no known one in another way."
            )


@dataclasses.dataclass(frozen=True)
class Ids:
    """A column of long whole numbers that only tell groups apart is held as each one's position plus a half.

    No id is such a code, so a model's own `sites` can be read again.
    """

    ids: tuple[int, ...]

    def names(self, name: str) -> tuple[str, ...]:
        return (name,)

    def encode(self, column: Decoded, name: str) -> Float[np.ndarray, "rows 1"]:
        """Each id that the model has not seen is a new group."""
        is_absent, items, known = np.isnan(as_column(column, name)), column.values.tolist(), self._codes()
        _check_digits(self.ids, column, name)
        pairs = zip(items, is_absent, strict=True)
        codes = [np.nan if absent else known.setdefault(item, len(known) + 0.5) for item, absent in pairs]
        return np.array(codes, float)[:, None]

    def encode_traced(self, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """A float that stands for several ids gives NaN."""
        keys, codes = np.array(list(self._codes().items()), float).T
        matches = values[:, None] == keys
        unseen = len(keys) + 0.5 + xp.searchsorted(xp.sort(values), values)
        found = xp.where(matches.any(axis=1), xp.take(codes, matches.argmax(axis=1)), unseen)
        return xp.where(xp.isnan(values) | (matches.sum(axis=1) > 1), np.nan, found)

    def _codes(self) -> dict[float, float]:
        return {key: position + 0.5 for position, own in enumerate(self.ids) for key in (own, position + 0.5)}


def learn_codes(column: Decoded) -> Codes | None:
    """Find the levels of a column that holds categories or any text. Other columns give None."""
    if column.categories is None and not _has_text(column) and column.values.dtype != bool:
        return None
    return Codes(tuple(sorted({level for level in _factorise(column.values)[0] if level is not None})))


def learn_ids(column: Decoded) -> Ids | None:
    """Find the values of a column of whole numbers, if some are long. Short ones serve as their own codes."""
    if column.values.ndim != 1 or column.values.dtype.kind not in "iufO":
        return None
    items = column.values.tolist()
    if not all(is_number(item) and float(item).is_integer() for item in items):
        return None
    return Ids(tuple(sorted(set(map(int, items))))) if any(abs(item) > _LONG_ID for item in items) else None


def _has_text(column: Decoded) -> bool:
    return column.values.dtype.kind in "OUST" and any(isinstance(item, str | bytes) for item in column.values)


def _check_digits(ids: Sequence[int], column: Decoded, name: str) -> None:
    """Refuse floats that one of the `ids` turns into when it loses its last digits."""
    as_float = column.values.dtype.type if column.values.dtype.kind == "f" else float
    rounded = {float(as_float(own)) for own in ids if own != float(as_float(own))}
    if rounded and any(isinstance(item, float) and item in rounded for item in column.values.tolist()):
        raise ValueError(f"{name} holds floats, which lack the last digits of the model's ids. Give integers.")


def _meaning(level: str) -> Decimal | datetime.datetime | str:
    """Return the number or the date that a level spells, or else the level."""
    with contextlib.suppress(ArithmeticError):
        if (number := Decimal({"True": "1", "False": "0"}.get(level, level))).is_finite():
            return number
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(level)
    return level


def learn_levels(column: Decoded, name: str, has_reference: bool) -> Levels | None:
    """Find the levels of a column of categories, in their stated order or else sorted. Other columns give None."""
    if column.categories is None and not column.flagged and not _is_text(column.values):
        return None
    seen = {level for level in _factorise(column.values)[0] if level is not None}
    order = [_level(item) for item in column.categories or ()]
    levels = tuple(dict.fromkeys([level for level in order if level in seen] + sorted(seen)))
    if len(levels) <= has_reference:
        found = f"only the level {levels[0]!r}" if levels else "only missing values"
        raise ValueError(f"{name} has {found}, so there is no contrast to estimate. Drop that column.")
    if len(levels) >= max(len(column.values) - 1, 3):
        raise ValueError(
            f"{name} has {len(levels):,} levels in {len(column.values):,} rows, which leaves too few rows to estimate "
            "anything else. If it only identifies the rows, drop that column."
        )
    return Levels(levels, has_reference)


def _is_text(array: np.ndarray) -> bool:
    """Say whether `array` holds the names of things. Measurements that were read as text do not count."""
    if array.ndim != 1 or array.dtype.kind not in "OUST":
        return False
    present = [item for item in array if not is_missing(item)]
    return all(isinstance(item, str | bytes) for item in present) and holds_categories(np.array(present, object))


def _factorise(array: np.ndarray) -> tuple[list[str | None], np.ndarray]:
    """Find the distinct levels, with None for a missing one, and the position of each row's among them."""
    if array.dtype.kind != "O":
        distinct, codes = np.unique(array, return_inverse=True)
        return [_level(item) for item in distinct], codes
    positions: dict[str | None, int] = {}
    codes = np.array([positions.setdefault(_level(item), len(positions)) for item in array], int)
    return list(positions), codes


def _level(item: object) -> str | None:
    """Spell a level in one way, so that the 2.0 of a raster is the 2 of a frame."""
    if is_missing(item):
        return None
    if isinstance(item, np.datetime64):
        return str(np.datetime_as_string(item, unit="auto"))
    if hasattr(item, "to_datetime64"):
        return _level(item.to_datetime64())
    text = as_text(item)
    if is_number(item):
        return text.removesuffix(".0")
    return None if _BLANK.fullmatch(text) else text
