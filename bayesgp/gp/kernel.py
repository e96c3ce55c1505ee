"""`Kernel` is how a user writes a term, and sums and products of terms."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from ..covariance.shapes import FAMILIES, SAME, Shape, shape_name
from ..inputs import listing, read_flag
from .shapes import read_shape

Column: TypeAlias = int | str


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Kernel:
    """This is one term of a correlation function. Terms add and multiply, and `Model(kernel=)` takes the result.

    In `a + b`, the terms have unknown shares of the variance, which add up to one. `a * b` is their product.

    Args:
        shape: a kernel's name or function, as `Model` takes it. Or "same", which is 1 between sites that are equal in
            the `columns`, and 0 elsewhere. It has no length, and its columns are labels of any type.
        columns: those of the sites that the term depends on, by position or by name. By default it takes them all,
            but for a label that a "same" term names.
        ard: give each column its own length, within one scaled distance.
        anisotropic: in two columns, the term has a long and a short length, at an unknown angle.
        period: wrap one column around a circle of this circumference, and measure the chord. For dates it is in days.
    """

    shape: Shape
    columns: tuple[Column, ...] | None
    ard: bool
    anisotropic: bool
    period: float | None

    def __init__(
        self,
        shape: Shape,
        columns: Column | Sequence[Column] | None = None,
        *,
        ard: bool = False,
        anisotropic: bool = False,
        period: float | datetime.timedelta | np.timedelta64 | None = None,
    ) -> None:
        vars(self).update(
            shape=read_shape(shape, ", or a function of distance / length", [SAME]),
            columns=_read_columns(columns),
            ard=read_flag(ard, "ard"),
            anisotropic=read_flag(anisotropic, "anisotropic"),
            period=period,
        )
        vars(self).update(period=None if period is None else _read_period(period, self))
        _check_options(self)

    def __add__(self, other: "Kernel") -> "Kernel":
        return Combination("+", _operands("+", self, other))

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Combination("*", _operands("*", self, other))

    def __radd__(self, other: "Kernel") -> "Kernel":
        return Combination("+", _operands("+", other, self))

    def __rmul__(self, other: "Kernel") -> "Kernel":
        return Combination("*", _operands("*", other, self))

    def __repr__(self) -> str:
        arguments = [repr(self.shape) if isinstance(self.shape, str) else shape_name(self.shape)]
        if self.columns is not None:
            arguments.append(repr(self.columns[0] if len(self.columns) == 1 else self.columns))
        arguments += [f"{name}={getattr(self, name)!r}" for name in _options(self)]
        return f"Kernel({', '.join(arguments)})"


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Combination(Kernel):
    """This is a sum or a product. Its `shape` is the operator."""

    parts: tuple[Kernel, ...]

    __match_args__ = ("shape", "parts")  # what is stored

    def __init__(self, shape: str, parts: tuple[Kernel, ...]) -> None:
        vars(self).update(shape=shape, columns=None, ard=False, anisotropic=False, period=None, parts=parts)

    def __repr__(self) -> str:
        return f" {self.shape} ".join(f"({part})" if part.shape == "+" else repr(part) for part in self.parts)


def terms_in(kernel: Kernel) -> list[Kernel]:
    """List the terms in the order written."""
    if isinstance(kernel, Combination):
        return [term for part in kernel.parts for term in terms_in(part)]
    return [kernel]


def family_members(kernel: Kernel) -> tuple[Kernel, ...]:
    """Write out a family such as "matern". All the terms that name it take each of its members together."""
    families = [FAMILIES[term.shape] for term in terms_in(kernel) if term.shape in FAMILIES]
    return tuple(_member(kernel, k) for k in range(len(families[0]))) if families else (kernel,)


def _member(kernel: Kernel, position: int) -> Kernel:
    if isinstance(kernel, Combination):
        return Combination(str(kernel.shape), tuple(_member(part, position) for part in kernel.parts))
    is_family = isinstance(kernel.shape, str) and kernel.shape in FAMILIES
    return dataclasses.replace(kernel, shape=FAMILIES[str(kernel.shape)][position]) if is_family else kernel


def _operands(operator: str, *kernels: object) -> tuple[Kernel, ...]:
    parts: list[Kernel] = []
    for kernel in kernels:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"Both sides of {operator} must be a bayesgp.Kernel, not {kernel!r}. Write a name as Kernel(name). "
                "A term needs no factor, since the variance and the shares are integrated out."
            )
        parts += kernel.parts if isinstance(kernel, Combination) and kernel.shape == operator else [kernel]
    return tuple(parts)


def _options(kernel: Kernel) -> list[str]:
    """List the options that are set."""
    flags = [name for name in ("ard", "anisotropic") if getattr(kernel, name)]
    return flags if kernel.period is None else [*flags, "period"]


def _read_columns(columns: object) -> tuple[Column, ...] | None:
    if columns is None:
        return None
    entries = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not entries or not all(isinstance(k, str | numbers.Integral) and not isinstance(k, bool) for k in entries):
        raise ValueError(f"A Kernel's columns must be one or more positions or names of columns, not {columns!r}.")
    return tuple(int(column) if isinstance(column, numbers.Integral) else str(column) for column in entries)


def _read_period(period: object, kernel: Kernel) -> float:
    if isinstance(period, datetime.timedelta | np.timedelta64):
        if isinstance(period, np.timedelta64) and np.datetime_data(period.dtype)[0] in "YM":
            raise ValueError(f"In {kernel}, months and years differ in length. Give the period in days, as 365.25.")
        period = (
            period / np.timedelta64(1, "D") if isinstance(period, np.timedelta64) else period / datetime.timedelta(1)
        )
    if not isinstance(period, numbers.Real) or isinstance(period, bool) or not 0 < float(period) < math.inf:
        raise ValueError(f"In {kernel}, the period must be one positive number.")
    return int(period) if isinstance(period, numbers.Integral) else float(period)


def _check_options(kernel: Kernel) -> None:
    options = _options(kernel)
    if kernel.shape == SAME and options:
        raise ValueError(f'In {kernel}, "same" has no length, so it cannot take {listing(options)}.')
    if len(options) > 1:
        raise ValueError(f"In {kernel}, {options[0]} cannot be combined with {options[1]}. Multiply two terms instead.")
