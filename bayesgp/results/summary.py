"""The table of medians and intervals, as text, as HTML and as a frame."""

import html
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..inputs import Values, optional, read_one_fraction
from ..runtime.arrays import Array

if TYPE_CHECKING:
    import pandas as pd


class Group(NamedTuple):
    """An array of distributions, with a label for each."""

    labels: list[str]
    quantile: Callable[[Values], Array]


class _Table(NamedTuple):
    labels: list[str]
    columns: list[str]
    values: np.ndarray


class Summary(str):
    """Text that prints as itself at a prompt, and as a table in a notebook."""

    _html = ""
    _table: "_Table | None" = None

    def to_frame(self) -> "pd.DataFrame":
        """Return the table as a pandas frame of unrounded numbers, with a row for each parameter."""
        if self._table is None:
            raise ValueError("This summary was stored as text alone. Call summary() on its posterior again.")
        labels, columns, values = self._table
        pandas = optional("pandas")
        return pandas.DataFrame(values, pandas.Index(labels, name="parameter"), columns)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(groups: list[Group], level: Values, notes: list[str]) -> Summary:
    tail = float(1 - read_one_fraction(level, "level")) / 2
    table = _Table(
        labels=[label for group in groups for label in group.labels],
        columns=["median", f"{100 * tail:g}%", f"{100 * (1 - tail):g}%"],
        values=np.vstack(
            [np.reshape(np.asarray(group.quantile([0.5, tail, 1 - tail])), (3, -1)).T for group in groups]
        ),
    )
    rows = [
        ["", *table.columns],
        *([label, *_numbers(own)] for label, own in zip(table.labels, table.values, strict=True)),
    ]
    summary = Summary("\n".join([*_lines(rows), *notes]))
    summary._table = table
    summary._html = _as_html(rows) + "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return summary


def _numbers(values: np.ndarray, least: int = 4, most: int = 16) -> list[str]:
    """Write the `least` significant digits, or as many as it takes to tell the values apart."""
    gap, size = np.diff(np.sort(values)).min(), abs(values[0])
    needed = 2 + math.ceil(math.log10(size / gap)) if 0 < gap < size < math.inf else 0
    digits = min(max(needed, least), most)
    return [f"{value:#.{digits}g}".rstrip(".") for value in values]


def _lines(rows: list[list[str]]) -> list[str]:
    label_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([label.ljust(label_width), *map(str.rjust, cells, widths)]) for label, *cells in rows]


def _as_html(rows: list[list[str]]) -> str:
    def markup(row: list[str], tag: str) -> str:
        label, *cells = row
        return f"<tr><th>{html.escape(label)}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>"

    header, *body = rows
    cells = "".join(markup(row, "td") for row in body)
    return f"<table><thead>{markup(header, 'th')}</thead><tbody>{cells}</tbody></table>"
