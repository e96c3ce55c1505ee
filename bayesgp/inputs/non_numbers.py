"""Recognise values that are not real numbers, and give the advice that fits each kind."""

import datetime
import numbers
import re
import reprlib
from decimal import Decimal

import numpy as np

from .messages import in_rows

_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)

# Text as spreadsheets and laboratories write it.
_GAP = re.compile(r"\W*(n\W?a|null|none|missing|no ?data)?\W*", re.IGNORECASE)  # "n/a", "#N/A", "-", ""
_LIMIT = re.compile(r".*[<>≤≥]")  # "<0.5", "ND<10"
_NON_DETECT = re.compile(  # "ND", "b.d.l.", "ND (0.5)", "0.5 U", "not detected". Such words may also be levels
    r"[\W\d]*(n\W?d|b\W?d\W?l?|b?lo[dqr]|bql|blq|mdl|uj?|[lg]t|no[nt]\W?detect\w*|(below|less|above)\b.*)[\W\d]*",
    re.IGNORECASE,
)
_COMMA = re.compile(r"\s*[-+]?[\d.]*,\d[\d,.]*\s*")  # "1,5", "1,200.5"
_MONTH = r"(jan|feb|ma[ry]|apr|ju[nl]|aug|sept?|oct|nov|dec)(r?uary|ch|il|e|y|ust|[eo]m?ber)?"
_DAY = r"\d\d?(st|nd|rd|th)?"
_DATE_FORMS = (
    r"\d{1,4}(?P<mark>[-/. ])\d\d?(?P=mark)\d{1,4}",  # "2021-03-01", "1/3/2021", "2021.03.01"
    r"((19|20)\d\d([-/][01]\d|-?Q[1-4]|-W\d\d)|[01]?\d/(19|20)\d\d)\s*$",  # "2021-03", "2021Q1", "03/2021"
    rf"(\d{{4}}|{_DAY})\W*{_MONTH}\W*\d",  # "1 March 2021", "01MAR21", "2021-Mar-01"
    rf"{_MONTH}\W+({_DAY}\W+\d\d|(19|20)\d\d)",  # "Mar 1, 2021", "March 2021"
    rf"({_MONTH}(\W+\d\d|\d{{4}})|{_DAY}\W+{_MONTH}|Q[1-4]\W+\d{{4}})\s*$",  # "Mar-21", "1-Mar", "Q1 2021"
)
_DATE = re.compile(rf"\s*((mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?({'|'.join(_DATE_FORMS)})", re.IGNORECASE)
_QUANTITY = re.compile(r"(\W*|n\W?d\W*[<≤]\s*)\d", re.IGNORECASE)  # "1,5", "12 m", "$5" or "ND<10", but not "A1"

_MOSTLY = 0.5  # a column with this share of quantities holds measurements, and one with less holds categories

_PARSE_DATES = "These are dates stored as text: convert them with pandas.to_datetime, and give it their format=."
AS_COVARIATE = "Categories can serve only as covariates, in a column that holds them when the model is built."
_OR_CATEGORIES = 'If they are the levels of a covariate, say so with .astype("category").'


def is_number(item: object) -> bool:
    # NumPy counts a duration as an integer.
    return isinstance(item, numbers.Real | np.bool_ | Decimal) and not isinstance(item, np.timedelta64)


def is_missing(item: object) -> bool:
    if isinstance(item, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(np.isnan(item))
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def is_date(item: object) -> bool:
    return isinstance(item, _DATE_TYPES) or type(item).__name__ == "Period"


def has_dates(array: np.ndarray) -> bool:
    return array.dtype.kind in "Mm" or (array.dtype.kind == "O" and any(map(is_date, array.flat)))


def describe_non_numbers(items: np.ndarray) -> str:
    """Say where an array of objects holds something other than numbers, with an example and advice."""
    # One entry such as "<0.5" makes a whole column text, so the entries that spell no number are the ones to show.
    bad = ~np.vectorize(_spells_number, otypes=[bool])(items)
    if not bad.any():
        bad = ~np.vectorize(is_number, otypes=[bool])(items)
    example = items[bad][0]
    rows = " " + in_rows(np.unique(np.nonzero(bad)[0])) if items.ndim else ""
    column = items[:, np.nonzero(bad)[1][0]] if items.ndim == 2 else items.ravel()
    return f"text or other non-numeric values{rows}, such as {reprlib.repr(example)}. {_advice(example, column)}"


def _advice(example: object, column: np.ndarray) -> str:
    if hasattr(example, "geom_type"):
        return "Geometries can serve only as sites, in a GeoSeries or as the active column of a GeoDataFrame."
    if not isinstance(example, str | bytes):
        return f"Replace each {type(example).__name__} with one real number."
    if limit := _limit_in(column):
        return (
            f"{limit!r} is a limit, not a measurement. In y, put the limit's number there and flag the row, as in "
            "fit(model, y, below=flags), or above=. Elsewhere, put a number in its place, or drop the row."
        )
    if _spells_number(example):
        return f"These are numbers stored as text: convert them to floats. {_OR_CATEGORIES}"
    text = as_text(example)
    if _DATE.match(text):
        return f"{_PARSE_DATES} {_OR_CATEGORIES}"
    if holds_categories(column):
        return AS_COVARIATE if column.size > 1 else "Pass numbers; if this names a file or a column, pass its values."
    if _GAP.fullmatch(text):
        return "That marks a missing value. Drop those rows from every input, or fill them in."
    if _COMMA.fullmatch(text):
        return 'Write numbers with a decimal point and no commas; pandas.read_csv takes decimal="," or thousands=",".'
    return f"Write those entries as plain numbers, with no units or notes, or drop those rows. {_OR_CATEGORIES}"


def _limit_in(column: np.ndarray) -> str | None:
    """Find an entry that stands for a censored value, in a column that has some quantities."""
    texts = [as_text(item) for item in column if isinstance(item, str | bytes) or is_number(item)]
    limits = (text for text in texts if _LIMIT.match(text) or _NON_DETECT.fullmatch(text))
    return next(limits, None) if any(map(_QUANTITY.match, texts)) else None


def holds_categories(column: np.ndarray) -> bool:
    texts = [as_text(item) for item in column]
    present = [text for text in texts if text != "nan" and not _GAP.fullmatch(text)]
    quantities = [text for text in present if _QUANTITY.match(text) or _DATE.match(text)]
    return len(quantities) < _MOSTLY * len(present)


def as_text(item: object) -> str:
    return item.decode("utf-8", errors="replace") if isinstance(item, bytes) else str(item)


def _spells_number(item: object) -> bool:
    if not isinstance(item, str | bytes):
        return is_number(item)
    try:
        float(item)
    except ValueError:
        return False
    return True
