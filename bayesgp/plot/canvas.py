"""The axes, styles and options that the plots share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib import cbook, pyplot, rcParams
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from ..inputs import Values, read_one_fraction
from ..results.posterior import Posterior, solution_of
from ..runtime.arrays import require_concrete, to_numpy

Style: TypeAlias = Any  # the value of a keyword that goes to matplotlib, which takes every type


def concrete(posterior: Posterior) -> Posterior:
    """Return a single posterior in NumPy arrays, which keep float64 whatever `jax_enable_x64` says."""
    require_concrete(posterior, "A plot needs concrete values. Draw it outside jit, vmap and grad.")
    solution_of(posterior)  # which refuses anything else
    return to_numpy(posterior)


def read_level(level: Values) -> float:
    return float(read_one_fraction(level, "level"))


def percent(fraction: float) -> str:
    return f"{100 * fraction:g}%"


def labelled(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Label `ax`, or new axes. Call this after the checks, so that an error leaves no empty figure."""
    if ax is None:
        ax = pyplot.subplots(layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.set(xlabel=_literal(xlabel), ylabel=_literal(ylabel))
    return ax


def _literal(label: str) -> str:
    """Escape the dollar signs in a label made from the names of columns, which matplotlib would read as maths."""
    return label.replace("$", r"\$") if rcParams["text.parse_math"] else label


def line(ax: Axes, x: np.ndarray, y: np.ndarray, style: dict[str, Style], **defaults: Style) -> Line2D:
    """Draw a line in the user's `style`, which may use matplotlib's short names."""
    return ax.plot(x, y, **defaults | cbook.normalize_kwargs(style, Line2D))[0]


def legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")


class _RoundNumbers(LogLocator):
    """Ticks go at powers of ten, and at round multiples on a short axis, where matplotlib's own labels collide."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        lower, upper = sorted((vmin, vmax))
        multiples = (1, 1.5, 2, 3, 5, 7) if upper < 6 * lower else (1, 2, 5) if upper < 100 * lower else (1,)
        return LogLocator(subs=multiples, numticks=6).tick_values(vmin, vmax)


def _tick_label(value: float, _: int | None) -> str:
    if 1e-3 <= value < 1e4:
        return f"{value:g}"
    digits, power = f"{value:e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"


def logarithmic(ax: Axes, names: str) -> None:
    """Give a log scale to the axes in `names`: "x" or "xy"."""
    for name in names:
        ax.set(**{f"{name}scale": "log"})
        axis = getattr(ax, f"{name}axis")
        axis.set_major_locator(_RoundNumbers())
        axis.set_major_formatter(_tick_label)
        axis.set_minor_formatter(NullFormatter())
