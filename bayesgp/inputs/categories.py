"""Turn text and categorical columns into contrasts, or into codes."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float

from .decoding import Decoded
from .messages import in_rows, quoted
from .non_numbers import as_text, holds_categories, is_missing, is_number

_BLANK = re.compile(r"\s*(#?n/a)?\s*", re.IGNORECASE)  # "none" and "NA" may well be levels
_MOST_ENTRIES = 10**9  # in a table of contrasts, which then takes 8 GB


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
        numbers = [np.nan if level is None else known.setdefault(level, len(known)) for level in found]
        return np.array(numbers, float)[codes, None]


def learn_codes(column: Decoded) -> Codes | None:
    """Find the levels of a column that holds categories or any text. Other columns give None."""
    is_text = column.values.dtype.kind in "OUST" and any(isinstance(item, str | bytes) for item in column.values)
    if column.categories is None and not is_text and column.values.dtype != bool:
        return None
    return Codes(tuple(sorted({level for level in _factorise(column.values)[0] if level is not None})))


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
