"""Turn one column of categories, of group labels or of dates into numbers, in a way that a model can keep."""

import contextlib
import dataclasses
import datetime
import re
from decimal import Decimal
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, xp
from .arrays import Decoded, as_column, as_text, holds_categories, is_missing, is_number, spells_date
from .libraries import optional
from .messages import numbered, quoted

# Categories


@dataclasses.dataclass(frozen=True)
class Levels:
    """A column of categories, held as one 0/1 column for each level but the reference."""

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
                f"{name} has the unseen level {quoted(unseen)} in rows {numbered(rows)}. The model was built with "
                f"{quoted(self.levels)}. Use one of those, or mark these values as missing."
            )
        kept = self.levels[self.has_reference :]
        if len(codes) * len(kept) > 10**9:  # entries, which would take 8 GB
            raise ValueError(f"{name} has {len(self.levels):,} levels and {len(codes):,} rows. Use fewer of either.")
        contrasts = (np.array(found, object)[:, None] == np.array(kept, object)).astype(float)
        contrasts[[level is None for level in found]] = np.nan
        return contrasts[codes]


def learn_levels(column: Decoded, name: str, has_reference: bool) -> Levels | None:
    """Find the levels of a column of categories, in their stated order or else sorted. Other columns give None."""
    if column.categories is None and not column.stated.are_flags and not _is_text(column.values):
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
    is_blank = re.fullmatch(r"\s*(#?n/a)?\s*", text, re.IGNORECASE)  # "none" and "NA" may well be levels
    return None if is_blank else text


# Group labels


@dataclasses.dataclass(frozen=True)
class Codes:
    """A column of the sites that only tells groups apart, held as one code for each level.

    Text has its position as its code, a long id its position plus a half, and a float itself. No id is a code, so a
    model's own `sites` can be read again if its labels were numbers.
    """

    levels: tuple[str, ...] | tuple[int, ...] | tuple[float, ...]

    @property
    def are_numbers(self) -> bool:
        return any(not isinstance(level, str) for level in self.levels)

    def names(self, name: str) -> tuple[str, ...]:
        return (name,)

    def encode(self, column: Decoded, name: str) -> Float[np.ndarray, "rows 1"]:
        """Give each row its code. Each level that the model has not seen is a new group."""
        if self.are_numbers:
            pairs = zip(column.values.tolist(), np.isnan(as_column(column, name)), strict=True)
            found, rows = [None if is_absent else item for item, is_absent in pairs], np.arange(len(column.values))
        else:
            found, rows = _factorise(column.values)
        codes = self._codes()
        unseen = [level for level in dict.fromkeys(found) if level is not None and level not in codes]
        self._check_new(list(map(str, unseen)), column, name)
        first_new = max(codes.values(), default=-1) + 1
        codes |= {level: first_new + k for k, level in enumerate(unseen)}
        return np.array([codes.get(level, np.nan) for level in found], float)[rows, None]

    def encode_traced(self, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Encode labels that are numbers. A float that stands for several ids gives NaN."""
        keys, codes = np.array(list(self._codes().items()), float).T
        matches = values[:, None] == keys
        unseen = codes.max() + 1 + xp.searchsorted(xp.sort(values), values)
        found = xp.where(matches.any(axis=1), xp.take(codes, matches.argmax(axis=1)), unseen)
        return xp.where(xp.isnan(values) | (matches.sum(axis=1) > 1), np.nan, found)

    def _codes(self) -> dict[object, float]:
        codes: dict[object, float] = {}
        levels: tuple[str | float, ...] = self.levels
        for position, level in enumerate(levels):
            if isinstance(level, int):
                codes[level] = codes[position + 0.5] = position + 0.5
            else:
                codes[level] = position if isinstance(level, str) else level
        return codes

    def _check_new(self, unseen: list[str], column: Decoded, name: str) -> None:
        """Refuse what looks like the model's own groups in another type, such as 41 for "0041"."""
        meanings = {_meaning(str(level)) for level in self.levels}
        numbers = [own for own in meanings if isinstance(own, Decimal) and own.adjusted() < 20]  # as int64 can hold
        _check_digits([int(own) for own in numbers if own == int(own)], column, name)
        kinds, is_text = tuple(set(map(type, meanings))), _has_text(column)
        has_dates = any(spells_date(str(level)) for level in self.levels)
        # Any text may name a new group, unless it is a date and the model writes its dates in another way.
        typed = [level for level in unseen if not is_text or (has_dates and spells_date(level))]
        alike = [level for level in unseen if _meaning(level) in meanings] or _in_another_precision(unseen, numbers)
        if alike := alike or [level for level in typed if not isinstance(_meaning(level), kinds)]:
            raise ValueError(
                f"{name} holds {quoted(alike)}, but the model's groups are written as {quoted(self.levels)}. Give the "
                "labels in that type and spelling. If these are new groups, give them labels of that type which cannot "
                "be taken for the model's."
            )


def learn_codes(column: Decoded) -> Codes | None:
    """Find the levels of a column that holds categories or any text. Other columns give None."""
    if column.categories is None and not _has_text(column) and column.values.dtype != bool:
        return None
    return Codes(tuple(sorted({level for level in _factorise(column.values)[0] if level is not None})))


def learn_numeric_codes(column: Decoded, long_id: float = 1e6) -> Codes | None:
    """Find the levels of a column of numbers. Short whole ones survive any type, so they need none.

    The solvers scale a column by its extent, and tell neighbours apart to one part in `long_id`.
    """
    if column.values.ndim != 1 or column.values.dtype.kind not in "iufO":
        return None
    items = column.values.tolist()
    if not all(map(is_number, items)):
        return None
    if not all(float(item).is_integer() for item in items):
        return Codes(tuple(sorted(set(items)))) if all(isinstance(item, float) for item in items) else None
    return Codes(tuple(sorted(set(map(int, items))))) if any(abs(item) > long_id for item in items) else None


def _has_text(column: Decoded) -> bool:
    return column.values.dtype.kind in "OUST" and any(isinstance(item, str | bytes) for item in column.values)


def _check_digits(ids: list[int], column: Decoded, name: str) -> None:
    """Refuse floats that one of the `ids` turns into when it loses its last digits."""
    as_float = column.values.dtype.type if column.values.dtype.kind == "f" else float
    rounded = {float(as_float(own)) for own in ids if own != float(as_float(own))}
    if rounded and any(isinstance(item, float) and item in rounded for item in column.values.tolist()):
        raise ValueError(f"{name} holds floats, which lack the last digits of the model's ids. Give integers.")


def _in_another_precision(unseen: list[str], numbers: list[Decimal]) -> list[str]:
    """Find the levels that differ from one of the fractional `numbers` only in that one of the two is a float32."""
    fractions = {float(own) for own in numbers if own % 1}
    singles = {float(np.float32(own)) for own in fractions}
    values = {level: float(value) for level in unseen if isinstance(value := _meaning(level), Decimal)}
    with np.errstate(over="ignore"):
        return [level for level, value in values.items() if value in singles or float(np.float32(value)) in fractions]


def _meaning(level: str) -> Decimal | datetime.datetime | str:
    """Return the number or the date that a level spells, or else the level."""
    with contextlib.suppress(ArithmeticError):
        if (number := Decimal({"True": "1", "False": "0"}.get(level, level))).is_finite():
            return number
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(level)
    return level


# Dates and durations

_DAY = np.timedelta64(1, "D")
# The kinds of time, which cannot be compared with each other. Stored models hold the keys.
_KINDS = {"naive": "dates with no time zone", "zoned": "dates with a time zone", "duration": "durations"}


@dataclasses.dataclass(frozen=True)
class Days:
    """A column of times, held as days since the earliest that the model saw."""

    kind: str
    origin: str | None  # ISO 8601; None for durations

    @property
    def unit(self) -> str:
        zone = " UTC" if self.kind == "zoned" else ""
        return "days" if self.origin is None else f"days since {self.origin}{zone}"

    def names(self, name: str) -> tuple[str, ...]:
        return (name,)

    def encode(self, column: Decoded, name: str) -> Float[np.ndarray, "rows 1"]:
        times = _read_times(column, name)
        if times is None and all(map(is_missing, column.values)):
            return np.full((len(column.values), 1), np.nan)
        if times is None or _kind_of_time(times) != self.kind:
            found = "other values" if times is None else _KINDS[_kind_of_time(times)]
            raise ValueError(
                f"{name} holds {found}, but the model was built with {_KINDS[self.kind]} there. Pass the same kind: "
                "pandas.to_datetime reads text, and .dt.tz_localize adds or removes a zone."
            )
        if self.origin is None:
            return (times.values / _DAY)[:, None]
        # Whole days are taken apart, since nanoseconds overflow within three centuries.
        origin = np.datetime64(self.origin)
        day, first_day = times.values.astype("datetime64[D]"), origin.astype("datetime64[D]")
        fraction = (times.values - day) / _DAY - (origin - first_day) / _DAY
        return ((day - first_day) / _DAY + fraction)[:, None]

    def decode(self, days: Float[np.ndarray, " rows"]) -> object:
        """Turn days back into times, to the microsecond."""
        elapsed = np.round(days * (_DAY / np.timedelta64(1, "us"))).astype("timedelta64[us]")
        ticks = elapsed if self.origin is None else np.datetime64(self.origin, "us") + elapsed
        return optional("pandas").DatetimeIndex(ticks, tz="UTC") if self.kind == "zoned" else ticks


def learn_days(column: Decoded, name: str) -> Days | None:
    """Find the kind and the origin of a column of times. Other columns give None."""
    times = _read_times(column, name)
    if times is None:
        return None
    if (kind := _kind_of_time(times)) == "duration":
        return Days(kind, origin=None)
    earliest = np.sort(times.values)[0] if len(times.values) else np.datetime64("NaT", "D")  # missing ones sort last
    return Days(kind, str(np.datetime_as_string(earliest, unit="auto")))


def _read_times(column: Decoded, name: str) -> Decoded | None:
    """Read a column as datetime64, in UTC if it has a zone, or as timedelta64. Other columns give None."""
    array = column.values
    if array.ndim != 1 or array.dtype.kind not in "MmO":
        return None
    if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M"):
        raise ValueError(f"{name} holds durations in months or years, whose lengths vary. Give them in days.")
    if array.dtype.kind != "O":
        return column
    present = np.array([not is_missing(item) for item in array], bool)
    found = []
    for item in array[present]:
        if (time := _read_time(item)) is None:
            return None
        found.append(time)
    if not found:
        return None
    if len(kinds := sorted(set(map(_kind_of_time, found)))) > 1:
        raise ValueError(f"{name} mixes {' and '.join(_KINDS[kind] for kind in kinds)}. Use one kind.")
    known = np.array([time.values for time in found])
    ticks = np.full(len(array), "NaT", known.dtype)
    ticks[present] = known
    return found[0].holding(ticks)


def _read_time(item: object) -> Decoded | None:
    if hasattr(item, "start_time"):  # a pandas period
        item = item.start_time
    zoned = isinstance(item, datetime.datetime) and item.utcoffset() is not None
    if hasattr(item, "asm8"):  # pandas's own scalars, which may hold nanoseconds
        item = item.asm8
    elif zoned and isinstance(item, datetime.datetime):
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return Decoded(np.asarray(np.timedelta64(item)))
    if isinstance(item, datetime.date | np.datetime64):
        return Decoded(np.asarray(np.datetime64(item)), zoned=zoned)
    return None


def _kind_of_time(times: Decoded) -> str:
    return "duration" if times.values.dtype.kind == "m" else "zoned" if times.zoned else "naive"


Encoding: TypeAlias = Levels | Codes | Days
