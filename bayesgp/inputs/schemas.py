"""Read a model's own sites and covariates, record how they became numbers, and read later tables in the same way."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, has_tracer, put
from .arrays import Decoded, as_column, as_table, decode, shape_of
from .encodings import Codes, Days, Encoding, Levels, learn_codes, learn_days, learn_levels, learn_numeric_codes
from .geography import (
    MAP_AXES,
    Crs,
    check_longitude_first,
    crs_name,
    crs_of_points,
    has_geometry,
    read_points,
    reproject,
    unit_of,
    working_crs,
)
from .metadata import DEGREE, Stated, check_same_unit
from .tables import (
    Columns,
    Index,
    Names,
    check_aligned,
    check_upright,
    column_positions,
    names_of_columns,
    names_of_one_row,
    read_like,
    read_matrix,
    row_labels,
    wrong_width,
)


@dataclasses.dataclass(frozen=True)
class Schema:
    """The columns of a table as they were given."""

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

    def encoding(self, position: int) -> Encoding | None:
        return self.encodings[position] if self.encodings else None

    def has_categories(self, position: int) -> bool:
        """Say whether a column held text or categories, and now holds their codes."""
        encoding = self.encoding(position)
        return isinstance(encoding, Codes) and not encoding.are_numbers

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
        encoding = self.encoding(position)
        return encoding if isinstance(encoding, Days) else None


@dataclasses.dataclass(frozen=True)
class Labels:
    """All that a model learns from its input besides numbers. New sites are read by it."""

    sites: Schema = Schema()
    covariates: Schema = Schema()
    crs: Crs | None = None
    noise_unit: str | None = None  # that of `noise_std`, which `y` must share

    def axis_names(self, dimension: int) -> Names:
        """List what a grid calls each column of the sites."""
        usual = MAP_AXES[:dimension] if dimension <= len(MAP_AXES) else None
        return self.sites.names or usual or self.sites.given_names("axis", dimension)

    def axis_units(self, dimension: int, geographic: bool) -> list[str | None]:
        """List the unit of each column of the sites, or None where it is not known."""
        units = list(self.sites.units or (None,) * dimension)
        if geographic or self.crs is not None:
            units[:2] = [DEGREE if geographic or self.crs is None else unit_of(self.crs.wkt)] * 2
        return ["day" if self.sites.days(k) else unit for k, unit in enumerate(units)]


class Sites(NamedTuple):
    """Sites that have been read already."""

    columns: Columns
    schema: Schema
    crs: Crs | None


class Expected(NamedTuple):
    """What a model asks of new sites, with its own values to compare them with."""

    labels: Labels
    sites: Array
    covariates: Array  # as numbers
    geographic: bool

    @property
    def dimension(self) -> int:
        return self.sites.shape[-1]

    @property
    def width(self) -> int:
        return self.covariates.shape[-1]

    @property
    def on_earth(self) -> bool:
        return self.geographic or self.labels.crs is not None

    @property
    def axis_names(self) -> Names:
        return self.labels.axis_names(self.dimension)

    @property
    def covariate_names(self) -> Names:
        return self.labels.covariates.given_names("covariate", self.width)

    def without_covariates(self, dropped: Collection[str]) -> "Expected":
        """Return what the model asks if these covariates are not to be read."""
        schema, names = self.labels.covariates, self.covariate_names
        encodings = schema.encodings or (None,) * len(names)
        owners = [
            name for name, own in zip(names, encodings, strict=True) for _ in (own.names(name) if own else [name])
        ]
        kept = [name not in dropped for name in names]
        kept_numbers = np.array([name not in dropped for name in owners], bool)
        rest = Schema(
            schema.names and tuple(itertools.compress(names, kept)),
            tuple(itertools.compress(schema.encodings, kept)),
            tuple(itertools.compress(schema.units, kept_numbers)),
        )
        labels = dataclasses.replace(self.labels, covariates=rest)
        return self._replace(labels=labels, covariates=self.covariates[:, kept_numbers])


class Roles(NamedTuple):
    """What a kernel does with the columns of the sites, by position or by name. None stands for all of them."""

    labels: Sequence[int | str | None] = ()  # those that tell groups apart
    coordinates: Sequence[int | str | None] = ()  # those that have a distance
    lone_labels: Sequence[int | str] = ()  # None among the coordinates does not stand for these


def learn_sites(values: object, name: str, roles: Roles | None = None) -> Sites:
    """Read a model's sites. The columns whose `roles` are those of labels may hold categories."""
    if isinstance(values, Sites):
        return values
    if not has_geometry(values):
        return Sites(*_learn_table(values, name, categories=False, roles=roles), crs=None)
    points, names = read_points(values, name), MAP_AXES[:2]
    crs, coordinates = None, np.column_stack([points.x, points.y])
    if (given := crs_of_points(points)) is not None:
        crs = working_crs(given, name)
        coordinates = reproject(coordinates, given, crs.wkt, name)
    return Sites(read_matrix(Columns(coordinates, names, points.index), name), Schema(names), crs)


def is_geographic(sites: Sites, stated: bool) -> bool:
    """Say whether the sites are longitude and latitude. A CRS decides, if there is one."""
    if sites.crs is None:
        if stated:
            check_longitude_first(sites.schema.names, "sites")
            check_same_unit(sites.columns.unit, DEGREE, "sites", "a model with geographic=True")
        return stated
    if stated and not sites.crs.geographic:
        raise ValueError(
            f"sites has the projected CRS {crs_name(sites.crs.wkt)}, but geographic=True is for longitude and "
            "latitude. Drop that option, or convert the sites with .to_crs(4326)."
        )
    return sites.crs.geographic


def learn_covariates(values: object, sites: Sites, intercept: bool) -> tuple[Columns, Labels]:
    """Read the covariates, which may be None, and gather their labels with those of the sites."""
    given = np.zeros((len(sites.columns.values), 0)) if values is None else values
    columns, schema = _learn_table(given, "covariates", categories=True, intercept=intercept)
    check_aligned("covariates", columns, "sites", sites.columns)
    return columns, Labels(sites.schema, schema, sites.crs)


def _learn_table(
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
        ids = learn_numeric_codes(column) if is_label and not is_coordinate else None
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
            if isinstance(encoding, Codes) and encoding.are_numbers and has_tracer(columns.values):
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


class _Split(NamedTuple):
    """The columns of a table, each still of its own type."""

    columns: list[Decoded]
    names: Names | None
    index: Index | None  # type: ignore[assignment]  # hides tuple.index, which nothing calls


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


def _vector_as_rows(vector: _Split, count: int, names: Names | None) -> _Split:
    """Take a vector as one row of a wide table, and as any number of rows of a table with one column."""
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
