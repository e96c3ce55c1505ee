"""Turn dates and durations of any library, unit or time zone into days."""

import dataclasses
import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .decoding import Decoded
from .libraries import optional
from .non_numbers import is_missing

_DAY = np.timedelta64(1, "D")
_MICROSECONDS_IN_A_DAY = 86_400e6
# The kinds of time, which cannot be compared with each other. Stored models hold the keys.
_KINDS = {"naive": "dates with no time zone", "zoned": "dates with a time zone", "duration": "durations"}


class _Times(NamedTuple):
    ticks: np.ndarray  # datetime64, in UTC if there is a zone, or timedelta64
    kind: str


@dataclasses.dataclass(frozen=True)
class Days:
    """A column of times is held as days since the earliest that the model saw."""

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
        if times is None or times.kind != self.kind:
            found = "other values" if times is None else _KINDS[times.kind]
            raise ValueError(
                f"{name} holds {found}, but the model was built with {_KINDS[self.kind]} there. Pass the same kind: "
                "pandas.to_datetime reads text, and .dt.tz_localize adds or removes a zone."
            )
        if self.origin is None:
            return (times.ticks / _DAY)[:, None]
        # Whole days are taken apart, since nanoseconds overflow within three centuries.
        origin = np.datetime64(self.origin)
        day, first_day = times.ticks.astype("datetime64[D]"), origin.astype("datetime64[D]")
        fraction = (times.ticks - day) / _DAY - (origin - first_day) / _DAY
        return ((day - first_day) / _DAY + fraction)[:, None]

    def decode(self, days: Float[np.ndarray, " rows"]) -> object:
        """Turn days back into times, to the microsecond."""
        elapsed = np.round(days * _MICROSECONDS_IN_A_DAY).astype("timedelta64[us]")
        ticks = elapsed if self.origin is None else np.datetime64(self.origin, "us") + elapsed
        return optional("pandas").DatetimeIndex(ticks, tz="UTC") if self.kind == "zoned" else ticks


def learn_days(column: Decoded, name: str) -> Days | None:
    """Find the kind and the origin of a column of times. Other columns give None."""
    times = _read_times(column, name)
    if times is None:
        return None
    if times.kind == "duration":
        return Days(times.kind, origin=None)
    earliest = np.sort(times.ticks)[0] if len(times.ticks) else np.datetime64("NaT", "D")  # missing ones sort last
    return Days(times.kind, str(np.datetime_as_string(earliest, unit="auto")))


def _read_times(column: Decoded, name: str) -> _Times | None:
    array = column.values
    if array.ndim != 1:
        return None
    if array.dtype.kind == "M":
        return _Times(array, "zoned" if column.zoned else "naive")
    if array.dtype.kind == "m":
        if np.datetime_data(array.dtype)[0] in ("Y", "M"):
            raise ValueError(f"{name} holds durations in months or years, whose lengths vary. Give them in days.")
        return _Times(array, "duration")
    return _read_objects(array, name) if array.dtype.kind == "O" else None


def _read_objects(items: np.ndarray, name: str) -> _Times | None:
    present = np.array([not is_missing(item) for item in items], bool)
    found = []
    for item in items[present]:
        if (time := _read_time(item)) is None:
            return None
        found.append(time)
    kinds = sorted({time.kind for time in found})
    if not kinds:
        return None
    if len(kinds) > 1:
        raise ValueError(f"{name} mixes {' and '.join(_KINDS[kind] for kind in kinds)}. Use one kind.")
    known = np.array([time.ticks for time in found])
    ticks = np.full(len(items), "NaT", known.dtype)
    ticks[present] = known
    return _Times(ticks, kinds[0])


def _read_time(item: object) -> _Times | None:
    if hasattr(item, "start_time"):  # a pandas period
        item = item.start_time
    zoned = isinstance(item, datetime.datetime) and item.utcoffset() is not None
    if hasattr(item, "asm8"):  # pandas's own scalars, which may hold nanoseconds
        item = item.asm8
    elif zoned and isinstance(item, datetime.datetime):
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return _Times(np.asarray(np.timedelta64(item)), "duration")
    if isinstance(item, datetime.date | np.datetime64):
        return _Times(np.asarray(np.datetime64(item)), "zoned" if zoned else "naive")
    return None
