"""Build the pieces of error messages, and point warnings at the user's line."""

import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path


def listing(items: Iterable[object], most: int = 8) -> str:
    """List the first `most` items, and say how many are left out."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def quoted(names: Iterable[object]) -> str:
    return listing(map(repr, names))


def numbered(rows: Iterable[object]) -> str:
    return f"{listing(rows)} (counting from 0)"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
