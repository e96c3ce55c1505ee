"""Kernels as a user writes them: names, functions, `Kernel` terms with their sums and products, and tuples of these."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..covariance.shapes import FAMILIES, SAME, SHAPES, Shape, shape_name
from ..inputs import choose, listing, quoted, read_flag
from ..runtime.arrays import require_concrete
from ..runtime.boundary import require_backend

Column: TypeAlias = int | str


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Kernel:
    """One term of a correlation function. Terms add and multiply, and `Model(kernel=)` takes the result.

    In `a + b`, the terms have unknown shares of the variance, which add up to one. `a * b` is their product.

    Args:
        shape: a kernel's name or function, as `Model` takes it. Or "same", which is 1 between sites that are equal in
            the `columns`, and 0 elsewhere. It has no length, and its columns are labels of any type.
        columns: those of the sites that the term depends on, by position or by name. By default it takes them all,
            but for a label that a "same" term names.
        ard: give each column its own length, within one scaled distance.
        anisotropic: in two columns, the term has a long and a short length, at an unknown angle.
        period: wrap one column around a circle of this circumference, and measure the chord. For dates it is in days,
            or a timedelta.

    Lengths, shares and angles are listed in the order written, with a part's share before the shares within it. Of two
    equal terms in a sum the shorter comes first, unless a prior of your own tells them apart. Kernels that differ only
    in their shapes can be averaged over, and all the terms that name "matern" have the same smoothness.

    A label that the data lack is a new group. A model with labels has no `bayesgp.grid`. Ids of more than 15 digits
    need a column of integers or text, since floats round them. Traced ids that span about 1e11 times their least gap
    give NaN, so number the groups from zero. With `neighbours`, an added "same" term is exact up to 200 groups. With
    more, each site takes some of its neighbours from its group.

    With `geographic=True`, longitude and latitude stay in one term and share one length, under `ard` too. Any other
    column within that length must be in km.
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
            shape=_read_shape(shape, ", or a function of distance / length", [SAME]),
            columns=_read_columns(columns),
            ard=read_flag(ard, "ard"),
            anisotropic=read_flag(anisotropic, "anisotropic"),
            period=period,
        )
        vars(self).update(period=None if period is None else _read_period(period, self))
        options = _options(self)
        if self.shape == SAME and options:
            raise ValueError(f'In {self}, "same" has no length, so it cannot take {listing(options)}.')
        if len(options) > 1:
            raise ValueError(
                f"In {self}, {options[0]} cannot be combined with {options[1]}. Multiply two terms instead."
            )

    def __add__(self, other: "Kernel") -> "Kernel":
        return _combine("+", self, other)

    def __mul__(self, other: "Kernel") -> "Kernel":
        return _combine("*", self, other)

    def __radd__(self, other: "Kernel") -> "Kernel":
        return _combine("+", other, self)

    def __rmul__(self, other: "Kernel") -> "Kernel":
        return _combine("*", other, self)

    def __repr__(self) -> str:
        arguments = [repr(self.shape) if isinstance(self.shape, str) else shape_name(self.shape)]
        if self.columns is not None:
            arguments.append(repr(self.columns[0] if len(self.columns) == 1 else self.columns))
        arguments += [f"{name}={getattr(self, name)!r}" for name in _options(self)]
        return f"Kernel({', '.join(arguments)})"


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Combination(Kernel):
    """A sum or a product of kernels. Its `shape` is the operator."""

    parts: tuple[Kernel, ...]

    __match_args__ = ("shape", "parts")  # what is stored

    def __init__(self, shape: str, parts: tuple[Kernel, ...]) -> None:
        vars(self).update(shape=shape, columns=None, ard=False, anisotropic=False, period=None, parts=parts)

    def __repr__(self) -> str:
        return f" {self.shape} ".join(f"({part})" if part.shape == "+" else repr(part) for part in self.parts)


Member: TypeAlias = Shape | Kernel  # one of the kernels that a model averages over
Kernels: TypeAlias = Member | Sequence[Member]


def read_kernel(kernel: Kernels) -> Member | tuple[Member, ...]:
    """Check the `kernel` of a model, and return it in a form that can be hashed."""
    given = kernel.tolist() if isinstance(kernel, np.ndarray) else kernel
    entries = tuple(map(_read_member, given if isinstance(given, tuple | list) else (given,)))
    members = expand_kernels(entries)
    if not members:
        raise ValueError("kernel is empty. Name at least one kernel.")
    if repeated := {name_of(member): None for member in members if members.count(member) > 1}:
        raise ValueError(f"kernel names {quoted(repeated)} twice, which would double its weight. Name each once.")
    return entries if isinstance(given, tuple | list) else entries[0]


def expand_kernels(kernel: Kernels) -> tuple[Member, ...]:
    """List the kernels that a model averages over, with a family such as "matern" written out.

    All the terms of a `Kernel` that name the family take each of its members together.
    """
    if isinstance(kernel, str):
        return FAMILIES.get(kernel, (kernel,))
    if isinstance(kernel, Kernel):
        families = [FAMILIES[term.shape] for term in terms_in(kernel) if term.shape in FAMILIES]
        return tuple(_member(kernel, k) for k in range(len(families[0]))) if families else (kernel,)
    if callable(kernel):
        return (kernel,)
    return tuple(member for entry in kernel for member in expand_kernels(entry))


def terms_in(*kernels: Member) -> list[Kernel]:
    """List the terms of some kernels in the order written. A bare name or function has none."""
    terms = []
    for kernel in kernels:
        if isinstance(kernel, Combination):
            terms += terms_in(*kernel.parts)
        elif isinstance(kernel, Kernel):
            terms.append(kernel)
    return terms


def shapes_in(kernels: tuple[Member, ...]) -> list[Shape]:
    """List the name or function of every kernel, and of every term."""
    bare = [kernel for kernel in kernels if not isinstance(kernel, Kernel)]
    return bare + [term.shape for term in terms_in(*kernels)]


def as_written(kernel: Kernels) -> tuple[Kernel, ...]:
    """Return each of a model's kernels as a `Kernel` if the user wrote any as one, and else none."""
    members = expand_kernels(kernel)
    if not terms_in(*members):
        return ()
    return tuple(member if isinstance(member, Kernel) else Kernel(member) for member in members)


def name_of(kernel: Member) -> str:
    return repr(kernel) if isinstance(kernel, Kernel) else shape_name(kernel)


def _member(kernel: Kernel, position: int) -> Kernel:
    if isinstance(kernel, Combination):
        return Combination(str(kernel.shape), tuple(_member(part, position) for part in kernel.parts))
    if isinstance(kernel.shape, str) and kernel.shape in FAMILIES:
        return dataclasses.replace(kernel, shape=FAMILIES[kernel.shape][position])
    return kernel


def _combine(operator: str, *kernels: object) -> Kernel:
    parts: list[Kernel] = []
    for kernel in kernels:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"Both sides of {operator} must be a bayesgp.Kernel, not {kernel!r}. Write a name as Kernel(name). "
                "A term needs no factor, since the variance and the shares are integrated out."
            )
        parts += kernel.parts if isinstance(kernel, Combination) and kernel.shape == operator else [kernel]
    return Combination(operator, tuple(parts))


def _options(kernel: Kernel) -> list[str]:
    """List the options that are set."""
    flags = [name for name in ("ard", "anisotropic") if getattr(kernel, name)]
    return flags if kernel.period is None else [*flags, "period"]


def _read_member(kernel: Member) -> Member:
    if isinstance(kernel, Kernel):
        return kernel
    return _read_shape(kernel, ", a function of distance / length, a bayesgp.Kernel, or a tuple of these")


def _read_shape(shape: Shape, alternatives: str, more_names: Sequence[str] = ()) -> Shape:
    if not callable(shape):
        return choose("kernel", shape, [*SHAPES, *FAMILIES, *more_names], alternatives)
    _check_function(shape)
    return shape


def _check_function(kernel: Callable[[jax.Array], jax.Array]) -> None:
    require_backend()
    r = np.array([[1e-100, 0.01], [1.0, 100.0]])
    try:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            values, _ = jax.jvp(kernel, (jnp.asarray(r),), (jnp.asarray(r),))
    except TypeError as error:
        raise ValueError("A kernel must be a function of one array, r, written with jax.numpy.") from error
    require_concrete(values, "A kernel must not close over traced values. Fix its own parameters as Python numbers.")
    values = np.asarray(values)
    if values.shape != r.shape or not (abs(values[0, 0] - 1) < 1e-8 and np.all(np.abs(values) <= 1 + 1e-12)):
        raise ValueError(
            "A kernel must work elementwise, be 1 at r = 0 and stay within [-1, 1]: the variance is a parameter of "
            f"its own. At r = 0, 0.01, 1 and 100 this one gives {listing(values.ravel())}."
        )


def _read_columns(columns: object) -> tuple[Column, ...] | None:
    if columns is None:
        return None
    entries = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not entries or not all(isinstance(k, str | numbers.Integral) and not isinstance(k, bool) for k in entries):
        raise ValueError(f"A Kernel's columns must be one or more positions or names of columns, not {columns!r}.")
    return tuple(int(column) if isinstance(column, numbers.Integral) else str(column) for column in entries)


def _read_period(period: object, kernel: Kernel) -> float:
    if isinstance(period, np.timedelta64):
        if np.datetime_data(period.dtype)[0] in "YM":
            raise ValueError(f"In {kernel}, months and years differ in length. Give the period in days, as 365.25.")
        period = period / np.timedelta64(1, "D")
    elif isinstance(period, datetime.timedelta):
        period = period / datetime.timedelta(1)
    if not isinstance(period, numbers.Real) or isinstance(period, bool) or not 0 < float(period) < math.inf:
        raise ValueError(f"In {kernel}, the period must be one positive number.")
    return int(period) if isinstance(period, numbers.Integral) else float(period)
