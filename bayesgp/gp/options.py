"""These functions read the options of a `Model`, and refuse those that do not combine."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..covariance.points import Metrics
from ..covariance.shapes import FAMILIES, Shape, shape_name
from ..covariance.terms import Correlation
from ..inputs import Columns, Values, check_aligned, choose, quoted, read, read_count, read_flag
from ..runtime.arrays import Array, require_concrete
from ..solvers.interface import MOST_EXACT_SITES
from ..solvers.pattern import block_width
from .checks import refuse_rows, require
from .kernel import Kernel, family_members, terms_in
from .shapes import read_shape

Member: TypeAlias = Shape | Kernel  # one of the kernels that a model averages over
Kernels: TypeAlias = Member | Sequence[Member]

TRANSFORMS = ("log", "box_cox")

_MOST_NEAREST_SITES = 5_000_000  # some 10 GB
_MOST_NEIGHBOURS = 300  # a hundred times the time of 30
_MOST_NEAREST_PARAMETERS = 8  # more would take thousands of passes over the sites


def expand_kernels(kernel: Kernels) -> tuple[Member, ...]:
    """List each kernel of a model, with any family written out."""
    if isinstance(kernel, str):
        return FAMILIES.get(kernel, (kernel,))
    if isinstance(kernel, Kernel):
        return family_members(kernel)
    if callable(kernel):
        return (kernel,)
    return tuple(member for entry in kernel for member in expand_kernels(entry))


def read_kernel(kernel: Kernels) -> Member | tuple[Member, ...]:
    given = kernel.tolist() if isinstance(kernel, np.ndarray) else kernel
    entries = tuple(map(_read_one_kernel, given if isinstance(given, tuple | list) else (given,)))
    members = expand_kernels(entries)
    if not members:
        raise ValueError("kernel is empty. Name at least one kernel.")
    if repeated := {name_of(member): None for member in members if members.count(member) > 1}:
        raise ValueError(f"kernel names {quoted(repeated)} twice, which would double its weight.")
    return entries if isinstance(given, tuple | list) else entries[0]


def check_dimension(kernel: Kernels, metrics: Metrics) -> None:
    """A kernel is multiplied over the metrics, so each counts alone."""
    dimension = max(len(metric.sources) for metric in metrics)
    if "spherical" in expand_kernels(kernel) and dimension > 3:
        raise ValueError(
            f"The spherical kernel is a valid covariance in up to three dimensions, and here {dimension} share a "
            'length. Use "exponential", which is as rough.'
        )


def _read_one_kernel(kernel: Member) -> Member:
    if isinstance(kernel, Kernel):
        return kernel
    return read_shape(kernel, ", a function of distance / length, a bayesgp.Kernel, or a tuple of these")


def shapes_in(kernels: tuple[Member, ...]) -> list[Shape]:
    """List the name or function of every term."""
    return [
        shape for k in kernels for shape in ([term.shape for term in terms_in(k)] if isinstance(k, Kernel) else [k])
    ]


def name_of(kernel: Member) -> str:
    return repr(kernel) if isinstance(kernel, Kernel) else shape_name(kernel)


def as_terms(kernels: tuple[Member, ...]) -> tuple[Kernel, ...]:
    """Write every kernel as a `Kernel` if any is one. Otherwise the result is empty."""
    if not any(isinstance(kernel, Kernel) for kernel in kernels):
        return ()
    return tuple(kernel if isinstance(kernel, Kernel) else Kernel(kernel) for kernel in kernels)


def read_transform(transform: str | None, trend: str) -> str | None:
    if transform is not None:
        transform = choose("transform", transform, TRANSFORMS, ", or None")
    if transform == "box_cox" and trend == "zero":
        raise ValueError(
            'transform="box_cox" needs an intercept, since each power shifts the values. Use trend="constant", '
            "and drop any covariate that is a column of ones."
        )
    return transform


def read_noise_ratio(noise_ratio: Values | None) -> Array | None:
    if noise_ratio is None:
        return None
    value = read(noise_ratio, "noise_ratio").values
    if value.shape != ():
        raise ValueError(
            f"noise_ratio must be one number, not an array of shape {value.shape}. "
            "For an error of its own at each site, use noise_std."
        )
    return require(value, value >= 0, "noise_ratio must be zero or more")


def read_for_each_site(given: Values | None, name: str, sites: Columns) -> Columns | None:
    """Read one number, or one for each site."""
    if given is None:
        return None
    columns = read(given, name)
    values = columns.values
    if values.ndim == 2 and values.shape[1] != 1:
        raise ValueError(f"{name} has shape {values.shape}, but must be one number, or one for each site.")
    if values.ndim:
        check_aligned(name, columns._replace(values=values.reshape(-1, 1)), "sites", sites)
        values = values.reshape(-1)
    return columns._replace(values=values)


def read_noise_std(noise_std: Values | None, sites: Columns) -> Columns | None:
    if (columns := read_for_each_site(noise_std, "noise_std", sites)) is None:
        return None
    advice = "It is the standard deviation of an error, so zero or more."
    return columns._replace(values=refuse_rows(columns.values, columns.values < 0, "noise_std is negative", advice))


def read_neighbours(
    neighbours: int | None, sites: Array, errors: Columns | None, correlation: Correlation
) -> int | None:
    if neighbours is None:
        return None
    count = read_count(neighbours, "neighbours")
    require_concrete(
        (sites, errors.values if errors is not None and correlation.nuggets else None),
        "neighbours needs concrete sites, and beside a nugget concrete errors, to put them in order. These are traced. "
        "Build the Model outside jit, vmap and grad, and close over it or pass it in.",
    )
    if correlation.size - correlation.nuggets > _MOST_NEAREST_PARAMETERS:
        raise ValueError(
            f"neighbours takes a kernel with up to {_MOST_NEAREST_PARAMETERS} parameters, and this one has "
            f"{correlation.size - correlation.nuggets}: one for each length, three for a rotated term, and one for "
            "each part of a sum but the last. Let some columns share a length, or drop neighbours."
        )
    if count > _MOST_NEIGHBOURS and len(sites) > min(block_width(count), MOST_EXACT_SITES):
        raise ValueError(
            f"neighbours={count} is more than the limit of {_MOST_NEIGHBOURS}, since the time for each site grows with "
            "its square. 30 is usual, and 100 is many."
        )
    return count


def read_max_sites(max_sites: int | None, neighbours: int | None) -> int:
    if max_sites is None:
        return MOST_EXACT_SITES if neighbours is None else _MOST_NEAREST_SITES
    return read_count(max_sites, "max_sites")


def read_nugget(nugget: bool | None, noise_std: object, noise_ratio: object) -> bool:
    """Say whether there is unknown noise beside known errors, as there is unless the user rules it out."""
    if nugget is None:
        return noise_std is not None
    nugget = read_flag(nugget, "nugget")
    if nugget and noise_ratio is not None:
        raise ValueError("nugget cannot be combined with noise_ratio, since it leaves that ratio unknown. Drop one.")
    if nugget and noise_std is None:
        raise ValueError("nugget=True is for a model with noise_std. Any other has an unknown noise ratio already.")
    return nugget


def check_noise_options(noise_std: object, noise_ratio: object, transform: str | None) -> None:
    if noise_std is not None and noise_ratio is not None:
        raise ValueError(
            "noise_std cannot be combined with noise_ratio. Drop noise_ratio: any noise beside the known errors is "
            "estimated, and nugget=False says that there is none."
        )
    if noise_std is not None and transform is not None:
        raise ValueError(
            "noise_std cannot be combined with transform, since errors in y are not Gaussian on another scale. "
            "Transform y yourself and give its errors on that scale, or drop noise_std."
        )
