"""`Params`: one value of all the parameters, how it is read and built, and how its entries are labelled."""

import dataclasses
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from ..covariance.table import Parameter, Support
from ..inputs import in_order_of, read
from ..runtime.arrays import Array, to_numpy, xp
from ..solvers import trends
from .checks import require
from .correlations import term_titles
from .model import (
    NO_RESPONSE,
    Model,
    Response,
    axes_of,
    has_power,
    kernels_of,
    labels_of,
    metrics_of,
    monomials_of,
    require_model,
    site_columns,
    written_kernels,
)
from .reading import read_power, read_shaped
from .space import Space, space_of
from .transforms import Transform, box_cox_constants, fixed_transform

T_co = TypeVar("T_co", covariant=True)


class Params(NamedTuple, Generic[T_co]):
    """One value of all the parameters. The covariance is `variance * (K(length) + noise_ratio * I)`.

    A field that the model lacks is None. Each other one has the shape of the posterior's marginal of that name.

    Attributes:
        length: one for each axis, group of columns or term. A rotated term has two: along its angle, and across it.
        noise_ratio: may be None for a model that states its noise.
        variance: that of the process.
        coefficients: (p,), the trend's and then the covariates'.
        share: the parts of every sum, in the order written. Those of each sum add up to one.
        angle: that of each rotated term, in degrees.
        kernel: a position among the model's kernels if it has several, with "matern" written out.
        power: that of "box_cox". With `t = (y + shift) / centre`, the process is
            `centre * (1 + (t**power - 1) / power)`, and `variance` and `coefficients` are on that scale.
        centre: one, if left out.
        shift: zero, if left out.
    """

    length: T_co
    noise_ratio: T_co
    variance: T_co
    coefficients: T_co
    share: T_co | None = None
    angle: T_co | None = None
    kernel: T_co | None = None
    power: T_co | None = None
    centre: T_co | None = None
    shift: T_co | None = None


AnyParams: TypeAlias = Params[object]  # as a user writes them: numbers, lists or arrays


def params_at(
    model: Model,
    response: Response,
    u: Float[Array, "*points size"],
    *,
    variance: Array,
    coefficients: Array,
    kernel: Array,
    power: Array,
) -> Params[Array]:
    """Return the parameters that `u` stands for, with the others that this model has."""
    space = space_of(model, response)
    fields = space.values(u)
    fields.update(noise_ratio=space.scales(u).new_noise, variance=variance, coefficients=coefficients)
    if len(kernels_of(model)) > 1:
        fields.update(kernel=kernel)
    if has_power(model):
        shift, centre = (constant * np.ones(u.shape[:-1]) for constant in box_cox_constants(model, response))
        fields.update(power=power, centre=centre, shift=shift)
    return Params(**fields)


class Given(NamedTuple):
    """A model at one value of its parameters, where it is a Gaussian distribution about a known mean."""

    space: Space  # with the outer ones as its only coordinates
    u: Float[Array, " outer"]
    kernel: Array  # a position among the model's kernels
    transform: Transform


def given(model: Model, response: Response, params: Params[Array]) -> Given:
    """Fix a model at parameters that have been read."""
    free = space_of(model, response)
    space = dataclasses.replace(free, noise=free.noise.given(params.noise_ratio, params.variance))
    kernel, power, shift, centre = (
        np.zeros(()) if value is None else value for value in (params.kernel, params.power, params.shift, params.centre)
    )
    # Under a trace a refused kernel or noise ratio is NaN. Zero times that carries it into u, as no integer could.
    u = space.coordinates(params._asdict()) + 0 * (kernel + params.noise_ratio)
    return Given(space, u, xp.nan_to_num(kernel).astype(int), fixed_transform(model, power, shift, centre))


def trend_at(
    model: Model, params: Params[Array], sites: Float[Array, "m d"], covariates: Float[Array, "m q"]
) -> Float[Array, " m"]:
    return trends.regressors(xp.hstack(to_numpy([sites, covariates])), monomials_of(model)) @ params.coefficients


def read_params(model: Model, params: AnyParams) -> Params[Array]:
    """Check a user's parameters against the model, and return them as arrays."""
    require_model(model)
    if not isinstance(params, Params):
        raise ValueError(f"params must be a bayesgp.Params, not {type(params).__name__}.")
    space, names = space_of(model, NO_RESPONSE), model.coefficient_names  # censoring changes `u`, but no parameter
    coefficients = read(() if params.coefficients is None else params.coefficients, "params.coefficients")
    fields = {
        "noise_ratio": _read_noise_ratio(model, params.noise_ratio),
        "variance": _read_positive(params.variance, "params.variance"),
        "coefficients": read_shaped(in_order_of(coefficients, names), "params.coefficients", (len(names),)),
    }
    fields |= {
        name: _read_rows(model, space, name, getattr(params, name)) for name in space.table if name not in fields
    }
    if params.kernel is not None or len(kernels_of(model)) > 1:
        fields["kernel"] = _read_kernel(model, params.kernel)
    if params.power is not None or has_power(model):
        fields["power"] = read_power(model, params.power, "params.power")
        fields["centre"] = _read_positive(1.0 if params.centre is None else params.centre, "params.centre")
        fields["shift"] = _read_not_negative(0.0 if params.shift is None else params.shift, "params.shift")
    for name, value in params._asdict().items():
        if value is not None and name not in fields:
            raise ValueError(f"params.{name} was given, but this model has no {name}. Leave it out.")
    return Params(**fields)


def read_partial_params(model: Model, response: Response, params: AnyParams) -> tuple[Params[Array], tuple[str, ...]]:
    """Read parameters, and name those that are None, to be integrated out. They get values that change nothing."""
    neutral = {"variance": 1.0, "coefficients": np.zeros(len(model.coefficient_names))}
    lacking = {name: value for name, value in neutral.items() if getattr(params, name, 0) is None}
    if "variance" in lacking and not space_of(model, response).noise.integrates_variance:
        raise ValueError(
            "With noise_std, counts, or censored values such as many zeros under Box-Cox, the variance cannot be "
            "integrated out on its own: its logarithm is the last entry of u. Give it as params.variance."
        )
    return read_params(model, params._replace(**lacking) if lacking else params), tuple(lacking)


def _read_rows(model: Model, space: Space, name: str, given: object) -> Array:
    """Read the field that holds the table's rows of this name."""
    rows, field = space.table[name], f"params.{name}"
    if given is None:
        raise ValueError(f"This model needs {field}, for {', '.join(parameter_labels(model, space)[name])}.")
    values = in_order_of(read(given, field), _column_names(model, rows))
    if rows[0].support is Support.HALF_TURN:
        return read_shaped(values, field, space.shape_of(rows))
    values = _read_positive(values, field, space.shape_of(rows))
    if rows[0].support is Support.POSITIVE:
        return values
    gaps = xp.abs(space.values(space.coordinates({name: values}))[name] - values)
    rounding = 2e-3  # so that fractions may be typed with three digits
    return require(values, gaps < rounding, f"In {field}, the {name}s of each sum must add up to one")


def _column_names(model: Model, rows: list[Parameter]) -> tuple[str, ...] | None:
    """Return the names by which a labelled vector is matched, if each row is a distance along a column of its own."""
    names, metrics = site_columns(model).names, metrics_of(model)
    columns = [column for row in rows for term in row.terms for column in metrics[term].columns]
    if not names or rows[0].unit is not None or not len(rows) == len(columns) == len(set(columns)):
        return None
    return tuple(names[column] for column in columns)


def _read_noise_ratio(model: Model, given: object) -> Array:
    if model.noise_std is not None and not model.nugget:
        value = read_shaped(0.0 if given is None else given, "params.noise_ratio", ())
        return require(value, value == 0, "With nugget=False, params.noise_ratio must be None or 0")
    stated = model.noise_ratio if given is None else given
    if stated is None:
        raise ValueError("params.noise_ratio is None, but this model does not fix it. Give a value, which may be 0.")
    return _read_not_negative(stated, "params.noise_ratio")


def _read_kernel(model: Model, given: object) -> Array:
    count = len(kernels_of(model))
    if given is None:
        raise ValueError(f"This model has {count} kernels, so params.kernel must say which, from 0 to {count - 1}.")
    value = read_shaped(given, "params.kernel", ())
    allowed = (value == xp.round(value)) & (value >= 0) & (value < count)
    return require(value, allowed, f"params.kernel must be a whole number from 0 to {count - 1}")


def _read_positive(given: object, name: str, shape: tuple[int, ...] = ()) -> Array:
    value = read_shaped(given, name, shape)
    return require(value, value > 0, f"{name} must be positive")


def _read_not_negative(given: object, name: str) -> Array:
    value = read_shaped(given, name, ())
    return require(value, value >= 0, f"{name} must be positive or zero")


def parameter_labels(model: Model, space: Space) -> dict[str, list[str]]:
    """Label each number of which a posterior has a marginal, by the marginal's name, in the order of a summary."""
    labels = {name: [_label(model, row) for row in rows] for name, rows in space.table.items()}
    labels["variance"] = ["variance"]
    if has_power(model):
        labels["power"] = ["power"]
    return labels | {"coefficients": list(model.coefficient_names)}


def parameter_owners(model: Model, space: Space) -> list[str]:
    """Return the label of a parameter that each coordinate of `u` moves."""
    rows = [row for rows in space.table.values() for row in rows]
    return [_label(model, next(row for row in rows if k in row.positions)) for k in range(space.size)]


def _label(model: Model, row: Parameter) -> str:
    """Return the row's name, then whatever tells it from the others, then its unit."""
    titles = _term_titles(model)
    owners = "; ".join(titles[term] for term in row.terms) if titles else ""
    detail = ", ".join(part for part in (owners, row.label) if part)
    label = f"{row.name}[{detail}]" if detail else row.name
    if row.unit is None:
        return with_unit(label, model, row.terms[0])
    return f"{label} ({row.unit})" if row.unit else label


def _term_titles(model: Model) -> list[str]:
    """Name each term that the user wrote, or else each group of columns. A model with one term needs no title."""
    if kernels := written_kernels(model):
        return term_titles(kernels, axes_of(model))
    if len(metrics_of(model)) == 1 and not model.per_axis:
        return []
    return [axes_of(model).title(metric.columns) for metric in metrics_of(model)]


def with_unit(label: str, model: Model, term: int = 0) -> str:
    """Return `label`, followed by the unit of distance in one term, if that is known."""
    labels, columns = labels_of(model), metrics_of(model)[term].columns
    if model.geographic and 0 in columns:
        return f"{label} (km)"
    if labels.crs is not None:
        return f"{label} ({labels.crs.unit})"
    return f"{label} (days)" if all(map(labels.sites.days, columns)) else label
