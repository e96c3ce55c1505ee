"""Long work shows a progress bar."""

import sys
from typing import NoReturn

from tqdm import tqdm

_DELAY = 2  # seconds; work that ends sooner shows no bar


def progress(label: str, unit: str, total: int | None = None) -> "tqdm[NoReturn]":
    """Make a bar that appears in a terminal or a notebook, but never in a log."""
    if _is_watched():
        return tqdm(desc=label, unit=f" {unit}", total=total, delay=_DELAY, leave=False)  # TQDM_DISABLE may veto it
    return tqdm(total=total, disable=True)


def _is_watched() -> bool:
    try:
        return sys.stderr.isatty() or "ipykernel" in sys.modules
    except (AttributeError, OSError, ValueError):  # no stream, a stand-in that only writes, or a closed one
        return False
