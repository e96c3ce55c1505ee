"""Reading of the arrays that must agree with a model: `y`, `u`, a power and new sites."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..inputs import (
    Expected,
    Layout,
    Values,
    as_array,
    check_same_unit,
    read,
    read_new_rows,
    read_vector,
    stated_unit,
)
from ..runtime.arrays import Array, take_tree, xp
from .censoring import censor_zeros, read_sides
from .checks import require
from .model import (
    Model,
    Response,
    has_counts,
    has_power,
    labels_of,
    response_for,
    site_columns,
)
from .options import check_family, without_rounding
from .site_checks import check_latitudes
from .space import Space
from .transforms import POWER_RANGE, check_domain


def read_response(
    model: Model,
    y: Values,
    below: Values | None,
    above: Values | None,
    coordinates: int | None = None,
    shift: Values | None = None,
) -> Response:
    """Read `y` and its flags. A caller gives the number of `coordinates` of any `u`, or the `shift` of any `Params`."""
    sides = read_sides(model, y, below, above, coordinates)
    values = check_domain(model, read_vector(y, "y", site_columns(model), labels_of(model).noise_unit))
    return response_for(model, *censor_zeros(model, values, sides, coordinates, shift), shift=None)


def read_u(space: Space, u: Values) -> Float[Array, " size"]:
    values = read(u, "u").values
    if values.shape != (space.size,):
        raise ValueError(f"u must be {space.describe()}, of shape ({space.size},), not {values.shape}.")
    return values


def read_power(model: Model, power: object, name: str = "power") -> Array:
    if not has_power(model):
        if power is not None:
            raise ValueError(f'{name} was given, but only a model with transform="box_cox" has one. Leave it out.')
        return np.zeros(())
    if power is None:
        raise ValueError(f'A model with transform="box_cox" needs {name}, between 0 and 2.')
    value = read_shaped(power, name, ())
    return require(value, (POWER_RANGE[0] <= value) & (value <= POWER_RANGE[1]), f"{name} must be between 0 and 2")


def read_shaped(given: object, name: str, shape: tuple[int, ...]) -> Array:
    """Read an array that must have as many entries as this shape, and give it that shape."""
    value = read(given, name).values
    if value.size != math.prod(shape):
        raise ValueError(f"{name} has shape {value.shape}, but this model needs {shape}.")
    return value.reshape(shape)


class Uncertain(NamedTuple):
    """A covariate that is known only by its law at each new site. The sites hold its median."""

    step: Float[Array, "m q"]  # a typical change in it, and zero in the other covariates
    quantiles: Float[Array, "m quantiles"]  # at even steps of the normal score
    cdf: Float[Array, "m quantiles"] | None  # at those, if it is a count


class NewSites(NamedTuple):
    sites: Float[Array, "m d"]
    covariates: Float[Array, "m q"]
    errors: Float[Array, " m"] | None = None  # the known standard deviations of new observations
    effort: Float[Array, " m"] | None = None  # the exposures or the trials of new counts
    uncertain: Uncertain | None = None

    def at(self, rows: Int[Array, " some"]) -> "NewSites":
        return take_tree(self, rows)


def read_map(
    model: Model, new_sites: Values, new_covariates: Values | None, allow_missing: bool = True
) -> tuple[NewSites, Layout]:
    """Return the new sites that are not missing, as a flat list, and how all of them were laid out."""
    return read_as(expected_of(model), new_sites, new_covariates, allow_missing)


def expected_of(model: Model) -> Expected:
    return Expected(labels_of(model), model.sites, model.covariates, model.geographic)


def read_as(
    expected: Expected, new_sites: Values, new_covariates: object, allow_missing: bool = True
) -> tuple[NewSites, Layout]:
    """Do what `read_map` does, for a model of which only some covariates may be `expected`."""
    sites, covariates, layout = read_new_rows(new_sites, new_covariates, expected, allow_missing)
    if expected.geographic:
        check_latitudes(sites, "new_sites")
    return NewSites(layout.gather(sites.T).T, layout.gather(covariates.T).T), layout


def read_new_sites(model: Model, new_sites: Values, new_covariates: Values | None) -> NewSites:
    """Read new sites of which none may be missing."""
    return read_map(model, new_sites, new_covariates, allow_missing=False)[0]


def read_new_errors(model: Model, noise_std: Values | None, layout: Layout) -> Float[Array, " m"] | None:
    """Return the known error at each new site that is not missing."""
    if noise_std is None:
        return None
    if has_counts(model):
        raise ValueError("noise_std at the new sites is for measurements, and this model is of counts. Leave it out.")
    if model.noise_std is None:
        raise ValueError(
            "noise_std at the new sites is for a model with known errors. In this one, the noise ratio already stands "
            "for the error of every observation. Fit Model(..., noise_std=), or leave it out here."
        )
    errors = _at_each_site(noise_std, "noise_std", layout)
    unit = stated_unit(getattr(noise_std, "attrs", {}))
    check_same_unit(unit, labels_of(model).noise_unit, "noise_std", "the model's noise_std")
    return require(errors, (errors >= 0) & (errors < np.inf), "noise_std must be zero or more at every new site")


def read_new_effort(
    model: Model, exposure: Values | None, trials: Values | None, layout: Layout
) -> Float[Array, " m"] | None:
    """Return the exposure or the trials of a new count at each new site that is not missing."""
    check_family(model.family, exposure, trials)
    if exposure is not None:
        values = _at_each_site(exposure, "exposure", layout)
        return require(values, (values > 0) & (values < np.inf), "exposure must be positive at every new site")
    if trials is not None:
        values = without_rounding(_at_each_site(trials, "trials", layout))
        is_valid = (values >= 1) & (values % 1 == 0)
        return require(values, is_valid, "trials must be a positive whole number at every new site")
    return None


def _at_each_site(values: Values, name: str, layout: Layout) -> Float[Array, " m"]:
    """Read one number, or one for each new site, and leave out the sites that are missing."""
    given = as_array(layout.align(values, name), name)
    if given.shape not in ((), layout.shape, (layout.size,), (layout.size, 1)):
        raise ValueError(f"{name} has shape {given.shape}, but must be one number or of shape {layout.shape}.")
    return layout.gather(xp.broadcast_to(given.ravel(), layout.size))
