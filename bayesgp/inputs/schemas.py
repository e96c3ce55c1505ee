"""Learn how a table with dates or categories becomes numbers, and read later tables in the same way."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..runtime.arrays import Array, has_tracer, put
from .categories import Codes, Ids, Levels, learn_codes, learn_ids, learn_levels
from .columns import Columns, Index, Names, Stated
from .dates import Days, learn_days
from .decoding import Decoded, as_table, decode
from .labels import check_upright, names_of_one_row, row_labels
from .numbers import as_column, shape_of
from .tables import column_positions, names_of_columns, read_like, read_matrix, wrong_width

Encoding: TypeAlias = Days | Levels | Codes | Ids


class Roles(NamedTuple):
    """Lists columns by position or by name. None stands for all of them."""

    labels: Sequence[int | str | None] = ()  # those that tell groups apart
    coordinates: Sequence[int | str | None] = ()  # those that have a distance
    lone_labels: Sequence[int | str] = ()  # None among the coordinates does not stand for these


@dataclasses.dataclass(frozen=True)
class Schema:
    """This describes the columns of a table as they were given."""

    names: Names | None = None
    encodings: tuple[Encoding | None, ...] = ()  # for each column, or empty if all hold numbers
    units: tuple[str | None, ...] = ()  # for each column of numbers, or empty if none was stated

    def given_names(self, stem: str, width: int) -> Names:
        """Name each given column of a table that became `width` columns of numbers."""
        return self.names or tuple(f"{stem} {k}" for k in range(len(self.encodings) or width))

    def number_names(self, stem: str, width: int) -> Names:
        """Name each of the `width` columns of numbers."""
        given = self.given_names(stem, width)
        pairs = zip(given, self.encodings or (None,) * len(given), strict=True)
        return tuple(part for name, encoding in pairs for part in (encoding.names(name) if encoding else [name]))

    def codes(self, position: int) -> bool:
        return bool(self.encodings) and isinstance(self.encodings[position], Codes)

    def rows_by_level(self, stem: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """Flag the rows of each level of each column of categories, from the numbers that the table became."""
        found: dict[str, np.ndarray] = {}
        start = 0
        for name, encoding in zip(self.given_names(stem, values.shape[1]), self.encodings, strict=False):
            width = len(encoding.names(name)) if encoding else 1
            if isinstance(encoding, Levels):
                flags = values[:, start : start + width].T > 0
                rows = [flags.sum(axis=0) == 0] * encoding.has_reference + list(flags)
                found |= {f"{name}[{level}]": own for level, own in zip(encoding.levels, rows, strict=True)}
            start += width
        return found

    def days(self, position: int) -> Days | None:
        encoding = self.encodings[position] if self.encodings else None
        return encoding if isinstance(encoding, Days) else None


class _Split(NamedTuple):
    """This holds the columns of a table, each still of its own type."""

    columns: list[Decoded]
    names: Names | None
    index: Index | None  # type: ignore[assignment]  # hides tuple.index, which nothing calls


def learn_table(
    values: object, name: str, *, categories: bool, intercept: bool = True, roles: Roles | None = None
) -> tuple[Columns, Schema]:
    """Read a table as finite numbers, and record how it became those.

    Without an `intercept`, the first column of categories keeps all its levels. Categories and long ids become codes
    in the columns whose `roles` are those of labels.
    """
    split = _split(values, name) or _Split([], names=None, index=None)
    roles = roles or Roles()
    encodings: list[Encoding | None] = []
    for position, column in enumerate(split.columns):
        title = _title(split.names, position, name)
        has_reference = intercept or any(isinstance(earlier, Levels) for earlier in encodings)
        levels = learn_levels(column, title, has_reference) if categories else None
        aliases = {None, position, position - len(split.columns), split.names[position] if split.names else position}
        is_label = not aliases.isdisjoint(roles.labels)
        as_coordinate = aliases if aliases.isdisjoint(roles.lone_labels) else aliases - {None}
        is_coordinate = not as_coordinate.isdisjoint(roles.coordinates)
        codes = learn_codes(column) if is_label else None
        ids = learn_ids(column) if is_label and not is_coordinate else None
        encodings.append(codes or ids or levels or learn_days(column, title))
    if any(encodings):
        schema = Schema(split.names, tuple(encodings))
        columns = read_matrix(_encode(split, schema, name), name)
    else:
        columns = read_matrix(values, name)
        schema = Schema(columns.names)
    units = tuple(stated.unit for stated in columns.stated)
    return columns, dataclasses.replace(schema, units=units if any(units) else ())


def read_new_table(values: object, name: str, schema: Schema, width: int) -> Columns:
    """Read new rows for a table that became `width` columns of numbers. Missing values are NaN.

    Traced arrays and `Columns` can hold no dates or text, so they are taken as those numbers, but for traced ids.
    """
    split = _split(values, name) if schema.encodings else None
    if split is None:
        names = schema.number_names("column", width) if schema.encodings else schema.names
        columns = read_like(values, name, width, names)
        for k, encoding in enumerate(schema.encodings):
            if isinstance(encoding, Ids) and has_tracer(columns.values):
                codes = encoding.encode_traced(columns.values[:, k])
                columns = columns._replace(values=put(columns.values, (slice(None), k), codes))
        return columns
    count = len(schema.encodings)
    check_upright(values, name, schema.names)
    if len(split.columns) == 1 and as_table(values) is None:
        split = _vector_as_rows(split, count, schema.names)
    if schema.names and split.names:
        order = column_positions(split.names, schema.names, name)
        split = split._replace(columns=[split.columns[k] for k in order])
    if len(split.columns) != count:
        raise ValueError(wrong_width(name, shape_of(values, name), count))
    return _encode(split, schema, name)


def _vector_as_rows(vector: _Split, count: int, names: Names | None) -> _Split:
    """A vector is one row of a wide table, and any number of rows of a table with one column."""
    column = vector.columns[0]
    if count == 1 or not len(column.values):
        return _Split(vector.columns * count, names=None, index=vector.index)
    cells = [column.holding(item) for item in column.values[:, None]]
    return _Split(cells, names_of_one_row(vector.index, names), index=None)


def _encode(split: _Split, schema: Schema, name: str) -> Columns:
    parts: list[Array] = []
    stated: list[Stated] = []
    for position, (column, encoding) in enumerate(zip(split.columns, schema.encodings, strict=True)):
        title = _title(schema.names, position, name)
        if encoding is not None and column.values.ndim == 1:
            parts.append(encoding.encode(column, title))
        else:
            parts.append(as_column(column, title)[:, None])
        stated += [Stated() if encoding else column.stated] * parts[-1].shape[1]
    names = schema.names and schema.number_names("column", len(stated))
    return Columns(np.hstack(parts), names, split.index, tuple(stated))


def _title(names: Names | None, position: int, name: str) -> str:
    return f"Column {names[position] if names else position!r} of {name}"


def _split(values: object, name: str) -> _Split | None:
    """Decode each column of a table. What is no table gives None, and reading it as numbers then says why."""
    if values is None or isinstance(values, Columns):
        return None
    if (table := as_table(values)) is not None:
        if len(set(map(str, table.labels))) < len(table.labels):
            return None
        columns = [decode(column, title) for column, title in table.titled(name)]
    else:
        whole = decode(values, name)
        if whole.values.ndim > 2 or has_tracer(whole.values):
            return None
        parts = whole.values.T if whole.values.ndim == 2 else [whole.values.reshape(-1)]
        columns = [whole.holding(part) for part in parts]
    return _Split(columns, names_of_columns(values, len(columns)), row_labels(values))
