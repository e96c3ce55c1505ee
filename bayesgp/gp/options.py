"""Read the options of a `Model`, and refuse those that do not combine."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..covariance.terms import Correlation
from ..inputs import Columns, Values, check_aligned, listing, read, read_count
from ..runtime.arrays import Array, require_concrete, xp
from ..solvers import trends
from ..solvers.interface import MOST_EXACT_SITES
from ..solvers.pattern import block_width
from .checks import refuse_rows, require
from .correlations import Axes, Groups
from .kernel import Column, Kernel

PerAxis: TypeAlias = bool | Sequence[Column | Sequence[Column]]

TRANSFORMS = ("log", "box_cox")
FAMILIES = ("gaussian", "poisson", "binomial")

_EXCLUSIONS = {
    ("noise_std", "noise_ratio"): (
        "Drop noise_ratio: any noise beside the known errors is estimated, and nugget=False says that there is none."
    ),
    ("noise_std", "transform"): (
        "Errors in y are not Gaussian on another scale. Transform y yourself and give its errors on that scale, or "
        "drop noise_std."
    ),
    ("nugget", "noise_ratio"): "nugget=True estimates the ratio that noise_ratio fixes. Drop one.",
    ("family", "transform"): "Counts are already modelled on the scale of logs or log odds. Drop transform.",
    ("family", "noise_std"): "A count's own size says how precise it is. Drop noise_std.",
    ("anisotropic", "per_axis"): "Each says how the lengths differ. Drop one.",
    ("anisotropic", "geographic"): "Project the sites to a plane, as .to_crs does, and drop geographic.",
    ("per_axis", "a kernel that is a Kernel"): (
        'Multiply a Kernel for each group of columns instead, as in Kernel("matern32", [0, 1]) * Kernel("matern32", 2).'
    ),
    ("anisotropic", "a kernel that is a Kernel"): "Give it to the term instead, as in Kernel(..., anisotropic=True).",
}
_GROUPS_EXAMPLE = "such as ((0, 1), (2,))"


def check_combination(options: Mapping[str, object], written: tuple[Kernel, ...]) -> None:
    """Refuse options of a model, given by name, that exclude or need each other. `written` is from `as_written`."""
    family, trend = options["family"], str(options["trend"])
    stated = {name for name, value in options.items() if value is not None and value is not False}
    if family == "gaussian":
        stated.remove("family")
    if written:
        stated.add("a kernel that is a Kernel")
    for (first, second), reason in _EXCLUSIONS.items():
        if {first, second} <= stated:
            raise ValueError(f"{first} cannot be combined with {second}. {reason}")
    check_family(family, options["exposure"], options["trials"])
    if "nugget" in stated and "noise_std" not in stated:
        raise ValueError(
            "nugget=True is for a model with noise_std. Leave it out: without noise_std the nugget is estimated "
            "anyway, as the noise ratio."
        )
    if options["transform"] == "box_cox" and trend == "zero":
        raise ValueError(
            'transform="box_cox" needs an intercept, since each power shifts the values. Use trend="constant", '
            "and drop any covariate that is a column of ones."
        )
    if "geographic" in stated and trends.TRENDS[trend] > 0:
        raise ValueError(
            f"A {trend} trend in degrees breaks at the date line, so geographic=True refuses it. "
            'Use trend="constant", and pass latitude as a covariate.'
        )


def check_family(family: object, exposure: object, trials: object) -> None:
    """Refuse an exposure or trials that this family does not have."""
    for name, given, owner in (("exposure", exposure, "poisson"), ("trials", trials, "binomial")):
        if given is not None and family != owner:
            raise ValueError(
                f'{name} is for family="{owner}", and this model has family="{family}". Leave it out, or build the '
                f'Model with family="{owner}".'
            )


def check_axes(axes: Axes, count: int) -> None:
    """Refuse options that do not suit the columns of so many sites."""
    shape, groups = (count, axes.dimension), axes.per_axis
    if not axes.dimension:
        raise ValueError(f"sites has shape {shape}, and so no coordinates. Give each site at least one.")
    if axes.anisotropic and axes.dimension != 2:
        raise ValueError(f"anisotropic is for sites in a plane, with two columns, not {axes.dimension}. Use per_axis.")
    if axes.geographic and axes.dimension < 2:
        raise ValueError(f"geographic sites must start with (longitude, latitude), but their shape is {shape}.")
    if axes.geographic and groups and (groups is True or [0, 1] not in map(sorted, groups)):
        raise ValueError(
            "per_axis cannot be combined with geographic unless longitude and latitude are a group of their own, "
            f"{_GROUPS_EXAMPLE}. Without per_axis they are, and each further column has a length of its own."
        )


def read_per_axis(per_axis: PerAxis, axes: Axes) -> bool | Groups:
    """Return a flag, or groups of positions. A column on its own is a group of one."""
    if isinstance(per_axis, bool | np.bool_):
        return bool(per_axis)
    if not isinstance(per_axis, tuple | list):
        raise ValueError(f"per_axis must be True or False, or groups of columns {_GROUPS_EXAMPLE}, not {per_axis!r}.")
    entries = [entry if isinstance(entry, tuple | list | range) else (entry,) for entry in per_axis]
    groups = tuple(tuple(axes.position(column, "per_axis") for column in entry) for entry in entries)
    if not all(groups):
        raise ValueError(f"per_axis has an empty group: {per_axis!r}.")
    counts = np.bincount([column for group in groups for column in group], minlength=axes.dimension)
    for wrong, fault in ((counts > 1, "repeats"), (counts == 0, "leaves out")):
        if wrong.any():
            columns = listing(repr(axes.names[k]) if axes.names else k for k in np.flatnonzero(wrong))
            raise ValueError(
                f"per_axis {fault} column {columns} of sites. Put each column in one group, {_GROUPS_EXAMPLE}."
            )
    return groups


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


def read_exposure(exposure: Values | None, sites: Columns) -> Columns | None:
    if (columns := read_for_each_site(exposure, "exposure", sites)) is None:
        return None
    advice = "It is the time, area or population that a count comes from, and not its logarithm. Drop rows with none."
    return columns._replace(values=refuse_rows(columns.values, columns.values <= 0, "exposure is not positive", advice))


def read_trials(trials: Values | None, sites: Columns) -> Columns | None:
    if (columns := read_for_each_site(trials, "trials", sites)) is None:
        return None
    values, advice = without_rounding(columns.values), "It is the number that were examined. Drop rows with none."
    is_bad = (values < 1) | (values != xp.round(values))
    return columns._replace(values=refuse_rows(values, is_bad, "trials is not a positive whole number", advice))


def without_rounding(counts: Array) -> Array:
    """Return as whole numbers the counts that miss one only by rounding, as a share times its trials does."""
    share, large = 1e-6, 1e5  # a count may err by this share, as in float32, up to that of a large one
    whole = xp.round(counts)
    miss = xp.abs(counts - whole)
    return xp.where((miss > 0) & (miss < share * xp.clip(whole, 1, large)), whole + 0.0, counts)


def read_max_sites(max_sites: int | None, neighbours: int | None) -> int:
    if max_sites is None:
        return MOST_EXACT_SITES if neighbours is None else 5_000_000  # some 10 GB
    return read_count(max_sites, "max_sites")


def check_neighbours(neighbours: int, sites: Array, noise_std: Array | None, correlation: Correlation) -> None:
    """Refuse a model that the nearest-neighbour approximation cannot serve in a reasonable time."""
    most_parameters = 8  # more would take thousands of passes over the sites
    most_neighbours = 300  # a hundred times the time of 30
    require_concrete(
        (sites, noise_std if correlation.nuggets else None),
        "neighbours needs concrete sites, and beside a nugget concrete errors, to put them in order. These are traced. "
        "Build the Model outside jit, vmap and grad, and close over it or pass it in.",
    )
    if (parameters := correlation.size - correlation.nuggets) > most_parameters:
        raise ValueError(
            f"neighbours takes a kernel with up to {most_parameters} parameters, and this one has {parameters}: one "
            "for each length, three for a rotated term, and one for each part of a sum but the last. Let some columns "
            "share a length, or drop neighbours."
        )
    if neighbours > most_neighbours and len(sites) > min(block_width(neighbours), MOST_EXACT_SITES):
        raise ValueError(
            f"neighbours={neighbours} is more than the limit of {most_neighbours}, since the time for each site grows "
            "with its square. 30 is usual, and 100 is many."
        )
