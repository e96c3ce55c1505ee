"""These functions read the arguments that must agree with a model: values, parameters and new sites."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..inputs import (
    Expected,
    Layout,
    Values,
    as_array,
    check_same_unit,
    in_order_of,
    read,
    read_new_rows,
    read_vector,
    stated_unit,
)
from ..runtime.arrays import Array, xp
from .checks import require
from .model import (
    AnyParams,
    Model,
    Params,
    Record,
    SumParams,
    WideParams,
    angle_count,
    correlations_of,
    has_counts,
    has_power,
    is_wide,
    kernels_of,
    labels_of,
    length_shape,
    metrics_of,
    require_model,
    site_columns,
)
from .site_checks import check_latitudes
from .space import space_of
from .transforms import POWER_RANGE, check_domain

_SHARE_ROUNDING = 2e-3  # so that shares may be typed with three digits


def read_y(model: Model, y: Values) -> Float[Array, " n"]:
    require_model(model)
    return check_domain(model, read_vector(y, "y", site_columns(model), labels_of(model).noise_unit))


def read_u(model: Model, u: Values) -> Float[Array, " size"]:
    values, space = read(u, "u").values, space_of(model)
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
    value = _read_field(power, name, ())
    return require(value, (POWER_RANGE[0] <= value) & (value <= POWER_RANGE[1]), f"{name} must be between 0 and 2")


class Truth(NamedTuple):
    """This holds one checked value of every parameter. A model ignores those that it lacks."""

    length: Array
    noise_ratio: Array
    variance: Array
    coefficients: Array
    kernel: Array
    power: Array
    centre: Array
    shift: Array
    angle: Array | None = None
    share: Array | None = None


def read_params(model: Model, params: AnyParams) -> Truth:
    require_model(model)
    if not isinstance(params, Params | WideParams | SumParams):
        raise ValueError(f"params must be a bayesgp.Params, not {type(params).__name__}.")
    if bool(correlations_of(model)[0].shares) != isinstance(params, SumParams):
        raise ValueError(
            "params must be a bayesgp.SumParams if the model's Kernel has a sum, as in SumParams(*params, share=[0.3, "
            f"0.7]), and not otherwise. These are a {type(params).__name__}, and the kernel is {model.kernel!r}."
        )
    if is_wide(model) and isinstance(params, Params):
        raise ValueError(
            "This model has a kernel, a power or an angle, so params must be a bayesgp.WideParams, such as "
            "WideParams(*params, kernel=0) or WideParams(*params, power=0.5), or a draw from posterior.sample."
        )
    fields: dict[str, object] = {"share": None} | params._asdict()
    given, names = SumParams(**fields), model.coefficient_names
    # A labelled vector is matched by name.
    length = in_order_of(read(given.length, "params.length"), _length_names(model))
    coefficients = read(() if given.coefficients is None else given.coefficients, "params.coefficients")
    return Truth(
        length=_read_positive(length, "params.length", length_shape(model)),
        noise_ratio=_read_noise_ratio(model, given.noise_ratio),
        variance=_read_positive(given.variance, "params.variance", ()),
        coefficients=_read_field(in_order_of(coefficients, names), "params.coefficients", (len(names),)),
        kernel=_read_kernel(model, given.kernel),
        power=read_power(model, given.power, "params.power"),
        centre=_read_positive(1.0 if given.centre is None else given.centre, "params.centre", ()),
        shift=_read_not_negative(0.0 if given.shift is None else given.shift, "params.shift"),
        angle=_read_angle(model, given.angle),
        share=_read_share(model, given.share),
    )


def read_partial_params(model: Model, params: AnyParams) -> tuple[Truth, tuple[str, ...]]:
    """Also name the fields that are None, to be integrated out. They get values that change nothing."""
    require_model(model)
    neutral = {"variance": 1.0, "coefficients": np.zeros(len(model.coefficient_names))}
    lacking = {name: value for name, value in neutral.items() if getattr(params, name, 0) is None}
    if "variance" in lacking and not space_of(model).noise.integrates_variance:
        raise ValueError(
            "With noise_std, censored values or counts, the variance cannot be integrated out on its own: its "
            "logarithm is the last entry of u. Give it as params.variance."
        )
    return read_params(model, params._replace(**lacking) if lacking else params), tuple(lacking)


def as_params(model: Model, truth: Truth) -> Record[Array]:
    """Return the record that the user sees for this model. This is the inverse of `read_params`."""
    common = Params(truth.length, truth.noise_ratio, truth.variance, truth.coefficients)
    kernel = truth.kernel if len(kernels_of(model)) > 1 else None
    power, centre, shift = (truth.power, truth.centre, truth.shift) if has_power(model) else (None,) * 3
    if truth.share is not None:
        return SumParams(*common, truth.share, kernel, power, centre, shift, truth.angle)
    return WideParams(*common, kernel, power, centre, shift, truth.angle) if is_wide(model) else common


def _read_field(given: object, name: str, shape: tuple[int, ...]) -> Array:
    value = read(given, name).values
    if value.size != math.prod(shape):
        raise ValueError(f"{name} has shape {value.shape}, but this model needs {shape}.")
    return value.reshape(shape)


def _read_positive(given: object, name: str, shape: tuple[int, ...]) -> Array:
    value = _read_field(given, name, shape)
    return require(value, value > 0, f"{name} must be positive")


def _read_not_negative(given: object, name: str) -> Array:
    value = _read_field(given, name, ())
    return require(value, value >= 0, f"{name} must be positive or zero")


def _read_noise_ratio(model: Model, given: object) -> Array:
    if model.noise_std is not None and not model.nugget:
        value = _read_field(0.0 if given is None else given, "params.noise_ratio", ())
        return require(value, value == 0, "With nugget=False, params.noise_ratio must be None or 0")
    stated = model.noise_ratio if given is None else given
    if stated is None:
        raise ValueError("params.noise_ratio is None, but this model does not fix it. Give a value, which may be 0.")
    return _read_not_negative(stated, "params.noise_ratio")


def _length_names(model: Model) -> tuple[str, ...] | None:
    """Return a name for each length, if each belongs to one named column."""
    names, groups = site_columns(model).names, [metric.columns for metric in metrics_of(model) if metric.lengths]
    if not names or max(map(len, groups)) > 1 or len(set(groups)) < len(groups):
        return None
    return tuple(names[group[0]] for group in groups)


def _read_angle(model: Model, given: object) -> Array | None:
    count = angle_count(model)
    if count and given is None:
        raise ValueError("An anisotropic model needs params.angle, in degrees.")
    if given is not None and not count:
        raise ValueError("params.angle was given, but only a model with anisotropic=True has one. Leave it out.")
    return None if given is None else _read_field(given, "params.angle", (count,) if count > 1 else ())


def _read_share(model: Model, given: object) -> Array | None:
    correlation = correlations_of(model)[0]
    if not correlation.shares:
        return None
    share = _read_positive(given, "params.share", (len(correlation.addends),))
    u = xp.hstack([np.zeros(correlation.lengths), *correlation.share_parameters(iter(share))])
    gaps = xp.abs(xp.asarray(correlation.share(u)) - share)
    return require(share, gaps < _SHARE_ROUNDING, "In params.share, the shares of each sum must add up to one")


def _read_kernel(model: Model, given: object) -> Array:
    count = len(kernels_of(model))
    if given is None and count > 1:
        raise ValueError(f"This model has {count} kernels, so params.kernel must say which, from 0 to {count - 1}.")
    value = _read_field(0 if given is None else given, "params.kernel", ())
    allowed = (value == xp.round(value)) & (value >= 0) & (value < count)
    return require(value, allowed, f"params.kernel must be a whole number from 0 to {count - 1}")


class NewSites(NamedTuple):
    sites: Float[Array, "m d"]
    covariates: Float[Array, "m q"]
    errors: Float[Array, " m"] | None = None  # the known standard deviations of new observations


def read_map(
    model: Model, new_sites: Values, new_covariates: Values | None, allow_missing: bool = True
) -> tuple[NewSites, Layout]:
    """Return the new sites that are not missing, as a flat list, and how all of them were laid out."""
    expected = Expected(labels_of(model), model.sites, model.covariates, model.geographic)
    sites, covariates, layout = read_new_rows(new_sites, new_covariates, expected, allow_missing)
    if model.geographic:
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
        raise ValueError("noise_std at the new sites is for measurements, and counts predict a rate. Leave it out.")
    if model.noise_std is None:
        raise ValueError(
            "noise_std at the new sites is for a model with known errors. In this one, the noise ratio already stands "
            "for the error of every observation. Fit Model(..., noise_std=), or leave it out here."
        )
    given = as_array(layout.align(noise_std, "noise_std"), "noise_std")
    unit = stated_unit(getattr(noise_std, "attrs", {}))
    check_same_unit(unit, labels_of(model).noise_unit, "noise_std", "the model's noise_std")
    if given.shape not in ((), layout.shape, (layout.size,), (layout.size, 1)):
        raise ValueError(f"noise_std has shape {given.shape}, but must be one number or of shape {layout.shape}.")
    errors = layout.gather(xp.broadcast_to(given.ravel(), layout.size))
    return require(errors, (errors >= 0) & (errors < np.inf), "noise_std must be zero or more at every new site")
