"""This module writes the table of medians and intervals."""

import html
import math
from typing import NamedTuple

import numpy as np

from ..distributions.interface import Distribution
from ..inputs import Values, read_one_fraction

_LEAST_DIGITS, _MOST_DIGITS = 4, 16


class Group(NamedTuple):
    """A group is a marginal with a label for each of its entries."""

    labels: list[str]
    marginal: Distribution


class Summary(str):
    """A summary is text that prints as itself at a prompt, and as a table in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(groups: list[Group], level: Values, notes: list[str]) -> Summary:
    tail = float(1 - read_one_fraction(level, "level")) / 2
    rows = [["", "median", f"{100 * tail:g}%", f"{100 * (1 - tail):g}%"]]
    for labels, marginal in groups:
        quantiles = np.reshape(np.asarray(marginal.quantile([0.5, tail, 1 - tail])), (3, -1)).T
        rows += [[label, *_numbers(values)] for label, values in zip(labels, quantiles, strict=True)]
    summary = Summary("\n".join([*_lines(rows), *notes]))
    summary._html = _table(rows) + "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return summary


def _numbers(values: np.ndarray) -> list[str]:
    """Write four significant digits, or as many as it takes to tell the values apart."""
    gap, size = np.diff(np.sort(values)).min(), abs(values[0])
    needed = 2 + math.ceil(math.log10(size / gap)) if 0 < gap < size < math.inf else 0
    digits = min(max(needed, _LEAST_DIGITS), _MOST_DIGITS)
    return [f"{value:#.{digits}g}".rstrip(".") for value in values]


def _lines(rows: list[list[str]]) -> list[str]:
    label_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([label.ljust(label_width), *map(str.rjust, cells, widths)]) for label, *cells in rows]


def _table(rows: list[list[str]]) -> str:
    def markup(row: list[str], tag: str) -> str:
        label, *cells = row
        return f"<tr><th>{html.escape(label)}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>"

    header, *body = rows
    cells = "".join(markup(row, "td") for row in body)
    return f"<table><thead>{markup(header, 'th')}</thead><tbody>{cells}</tbody></table>"
