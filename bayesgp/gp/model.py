"""The `Model`, which holds what a user states about a problem, and the `Response`, which holds what was observed."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from ..covariance.metrics import Levels
from ..covariance.points import Metrics
from ..covariance.terms import Correlation, WithNugget
from ..inputs import (
    Columns,
    Index,
    Labels,
    Sites,
    Values,
    choose,
    is_geographic,
    learn_covariates,
    learn_sites,
    quoted,
    read_count,
    read_flag,
)
from ..runtime.arrays import Array, has_tracer, is_known, to_numpy, xp
from ..runtime.boundary import require_float64
from ..solvers import trends
from ..solvers.interface import MOST_EXACT_SITES
from ..solvers.pattern import Guide, Pattern, block_width, pattern_of
from . import noise, options
from .checks import check_count, check_size
from .correlations import Axes, Groups, as_correlation, check_kernels, check_levels, column_roles, label_columns
from .kernel import Kernel, Kernels, Member, as_written, expand_kernels, read_kernel
from .options import PerAxis
from .prior_reading import LogDensity, as_partial, name_of_prior
from .site_checks import Table, check_latitudes, check_sites


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """A Gaussian process with unknown length, noise ratio, variance and coefficients.

    Args:
        sites: (n, d), or (n,) for one dimension. Arrays, lists, and pandas, polars or xarray data all serve, and so
            do the points of a GeoSeries or a GeoDataFrame. Dates become days since the earliest.
        covariates: (n, q) or (n,); regressors that follow the trend's columns. Dates become days, and text or
            categories become contrasts with the first level.
        kernel: "exponential", "squared_exponential", "matern32", "matern52", "spherical", or an elementwise JAX
            function of r = distance / length that is 1 at zero and decays to 0. Or a `Kernel`, which may be a sum or a
            product. A tuple of these is averaged over, and "matern" stands for
            `("exponential", "matern32", "matern52")`. "spherical" is valid in up to three dimensions, and is several
            times slower to fit, because its posterior has a kink at every distance between two sites.
        trend: "zero", "constant", "linear" or "quadratic". For sites (u, v) the columns are 1, u, v, u², uv, v².
            A column that only a "same" term uses is a label, and no part of it.
        per_axis: give each axis its own length, and multiply the kernel over the axes. Or give groups of columns
            that share a length, by position or by name: `((0, 1), (2,))` has one for a plane and one for depth.
        geographic: sites start with (longitude, latitude) in degrees, whose length is a chord in km. Each further
            column, such as time, has a length of its own. A geographic CRS implies it. The sphere's radius is
            6371.0088 km. It takes `per_axis` groups that keep longitude and latitude together.
        anisotropic: in a plane, the field has a long and a short length, at an unknown angle. With a few tens of sites
            the posterior can have thin spikes at very large stretches, and the fit warns if it cannot integrate them.
            Neither this nor `per_axis` combines with a `Kernel`, which has its own options for both.
        transform: "log" if the process is log y, or "box_cox" for an unknown power of y between 0 and 2. Parameters
            are on the transformed scale, and predictions on the scale of y.
        noise_ratio: fix the noise variance over the process variance. Zero interpolates, so no two rows may then share
            a site.
        noise_std: the known standard deviation of each observation's error, a scalar or (n,); zeros are allowed.
            Predictions are then of the true value. A row with a huge error, such as 1e12, counts for nothing. Under a
            JAX trace, errors that differ by a factor of over 1e6 need `y` in units that make it of order one.
        nugget: beside `noise_std` there is noise of an unknown ratio, which predictions include, unless this is False.
            The covariance is `variance * (K + noise_ratio * I) + diag(noise_std**2)`.
        neighbours: for large data, condition each site on at least this many others and not on all: 30 is usual.
            Time and memory then grow with n, and `posterior.approximation_error` says what it costs in accuracy.
            A fit of some hundreds of sites stays exact, and so does every function with up to about six times as many
            sites as neighbours.
        max_sites: the most sites that a fit, a covariance or an exact joint draw may have: 20,000 unless given. With
            `neighbours`, a fit may have 5,000,000. Without, one of censored values or counts may have 2,000.
        prior: a JAX function that returns the log density of `u`, as `log_posterior` takes it, in the reference
            prior's place. It is minus infinity outside its support. The arrays of a `jax.tree_util.Partial` may be
            traced. The coefficients stay flat, and a variance that is not in `u` keeps 1 / variance. So does
            one whose entry in `u` the prior ignores.
        family: "gaussian", or for counts "poisson" or "binomial". The process, with its noise, is then the log of the
            rate or the log odds, and predictions are of the rate or the probability. The noise is overdispersion,
            which `noise_ratio=0` removes.
        exposure: for "poisson", the time, area or population that each count comes from: a scalar or (n,), and one
            unless given. Predictions are for one unit of it.
        trials: for "binomial", the number among which each count is the successes: a scalar or (n,), and one unless
            given. With one in every row, which is presence and absence, and with the default prior, there is no noise
            unless `noise_ratio` states it.

    **Box-Cox.** `Params` has the formula. The power's prior is uniform, and leaves out negative powers because their
    predictions explode. The `centre` is the geometric mean of the shifted values, so the process has the units of `y`.
    The `shift` is zero, or half the least positive value if there are measured zeros. Censored rows count for neither.

    A value that lies 50 times below the next one (1,000 times under Box-Cox without measured zeros) is tiny, if that
    gap is wider in logarithms than the lower half of the values above it. Box-Cox treats it as a zero. Under "log" it
    is an outlier that can inflate the whole map. The fit names such rows.

    **A prior of your own** may be as tight as you like, and may have bounds on single entries of `u`. The fit warns if
    it is improper or very vague, has several separate peaks, or conflicts grossly with the data. It may also warn of a
    kink, a support that is not a box, or correlations beyond about 0.99. Bounds must not move in a derivative: one
    that moves with an array of the prior gives NaN, and the motion of any other support is missed.

    **Categories** keep the order of a pandas categorical, a polars enum or an ordered Arrow dictionary, and are
    otherwise sorted. Levels that no row has are dropped. With `trend="zero"` the first such covariate keeps all its
    levels. Blank text and "n/a" are missing. Text that looks like numbers or dates must be declared as categories.

    **Dates** with a time zone are compared as instants, and durations become days. xarray drops the zone when it
    selects one time or is given a Series, so select with a list, and build coordinates from a `DatetimeIndex`. A traced
    array must hold the days and the 0/1 columns themselves, as `model.sites` and `model.covariates` do.

    **Points** have the columns `x` and `y`, in that order whatever their CRS says. Angles other than degrees are
    converted to EPSG:4326. The other columns of a GeoDataFrame are not used.

    **Attributes of a DataArray** are followed in every argument of the package, or else the array is refused:

    - Values equal to `_FillValue`, `missing_value` or `nodata` are missing, except for a zero among weights.
    - Values outside `valid_range`, `valid_min` or `valid_max` are missing. The range is that of the stored numbers,
      unless it has fractions or is of floats in a netCDF file of integers. It is ignored for a field that has clearly
      been unpacked or converted since.
    - `scale_factor`, `add_offset` and `_Unsigned` are applied.
    - A covariate that holds only its `flag_values` is categorical.
    - pint converts the `units` of new sites, new covariates and a grid's spacing to the model's. "1" is a fraction
      beside "%" or "ppm", and a salinity beside "psu". Otherwise it states no unit, as "-" and "unitless" do. With
      `units_metadata="temperature: difference"`, temperatures are scaled and not shifted.
    - A fit does not keep the unit of `y`, so the units of a threshold or of `Params` are not checked.
    """

    sites: Float[Array, "n d"]
    covariates: Float[Array, "n q"]
    kernel: Member | tuple[Member, ...]
    trend: str
    per_axis: bool | Groups
    geographic: bool
    anisotropic: bool
    transform: str | None
    noise_ratio: Array | None
    noise_std: Array | None
    nugget: bool
    neighbours: int | None
    max_sites: int
    prior: Partial | None
    family: str
    exposure: Array | None
    trials: Array | None

    # What the input says besides its numbers
    _labels: Labels
    _label_columns: tuple[int, ...]  # of the sites. One is a coordinate only for a term that names it
    _index: Index | None  # only for checking `y`; outside the pytree, so that another index compiles nothing

    _pattern: Pattern | None  # the choice of neighbours, or None if the model is exact. A fit changes nothing else

    def __init__(
        self,
        sites: Values | Sites,
        covariates: Values | None = None,
        *,
        kernel: Kernels = "exponential",
        trend: str = "constant",
        per_axis: PerAxis = False,
        geographic: bool = False,
        anisotropic: bool = False,
        transform: str | None = None,
        noise_ratio: Values | None = None,
        noise_std: Values | None = None,
        nugget: bool | None = None,
        neighbours: int | None = None,
        max_sites: int | None = None,
        prior: LogDensity | None = None,
        family: str = "gaussian",
        exposure: Values | None = None,
        trials: Values | None = None,
    ) -> None:
        kernel, trend = read_kernel(kernel), choose("trend", trend, trends.TRENDS)
        written = as_written(kernel)
        located = learn_sites(sites, "sites", column_roles(written))
        geographic = is_geographic(located, read_flag(geographic, "geographic"))
        extra, labels = learn_covariates(covariates, located, intercept=trends.has_intercept(trend))
        rows = located.columns._replace(index=extra.index) if located.columns.index is None else located.columns
        axes = Axes(rows.values.shape[1], labels.sites.names)
        errors = options.read_noise_std(noise_std, rows)
        exposures, attempts = options.read_exposure(exposure, rows), options.read_trials(trials, rows)
        by_row = errors or exposures or attempts or rows  # a model has at most one of the first three
        vars(self).update(
            sites=rows.values,
            covariates=extra.values,
            kernel=kernel,
            trend=trend,
            per_axis=options.read_per_axis(per_axis, axes),
            geographic=geographic,
            anisotropic=read_flag(anisotropic, "anisotropic"),
            transform=None if transform is None else choose("transform", transform, options.TRANSFORMS, ", or None"),
            noise_ratio=options.read_noise_ratio(noise_ratio),
            noise_std=None if errors is None else errors.values,
            nugget=errors is not None if nugget is None else read_flag(nugget, "nugget"),
            neighbours=None if neighbours is None else read_count(neighbours, "neighbours"),
            max_sites=options.read_max_sites(max_sites, neighbours),
            prior=None if prior is None else as_partial(prior),
            family=choose("family", family, options.FAMILIES),
            exposure=None if exposures is None else exposures.values,
            trials=None if attempts is None else attempts.values,
            _labels=dataclasses.replace(labels, noise_unit=None if errors is None else errors.unit),
            _label_columns=label_columns(written, axes),
            _index=by_row.index if rows.index is None else rows.index,
            _pattern=None,
        )
        _check_options(self)
        if noise_ratio is None and prior is None and _is_presence(self):  # the data cannot tell noise from the link
            vars(self).update(noise_ratio=np.zeros(()))
        if has_tracer(self.sites) and (levels := [own for own in metrics_of(self) if isinstance(own, Levels)]):
            merges = xp.stack([own.merges(self.sites) for own in levels]).any()  # traced ids cannot become codes
            vars(self).update(sites=xp.where(merges, np.nan, self.sites))
        _check_rows(self)
        vars(self).update(_pattern=_pattern_of(self))

    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[Hashable, ...]]:
        return tuple(getattr(self, name) for name in _ARRAYS), tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Hashable, ...], arrays: tuple[Array, ...]) -> "Model":
        return unchecked_model(dict(zip(_ARRAYS + _STATIC, (*arrays, *static), strict=True), _index=None))

    def __repr__(self) -> str:
        parts = [f"sites {np.shape(self.sites)}", f"covariates {np.shape(self.covariates)}"]
        parts += [f"kernel={self.kernel!r}", f"trend={self.trend!r}"]
        parts += [
            f"{name}={value!r}"
            for name in ("per_axis", "geographic", "anisotropic", "transform", "neighbours")
            if (value := getattr(self, name))
        ]
        parts += [f"nugget={self.nugget}"] * (self.noise_std is not None)
        parts += [f"family={self.family!r}"] * has_counts(self)
        for name in ("noise_ratio", "noise_std", "exposure", "trials"):
            if (value := getattr(self, name)) is not None:
                parts.append(f"{name} {np.shape(value)}" if np.shape(value) else f"{name}={value}")
        if self.prior is not None:
            parts.append(f"prior={name_of_prior(self.prior)}")
        return f"Model({', '.join(parts)})"

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """A label for each coefficient, from the column names where there are any."""
        names = column_names(self)
        return tuple(trends.monomial_name(term, names) for term in monomials_of(self))


_BY_ROW = ("sites", "covariates", "noise_std", "exposure", "trials")  # unless they are single numbers
_ARRAYS = (*_BY_ROW, "noise_ratio", "prior", "_pattern")
_STATIC = tuple(field.name for field in dataclasses.fields(Model) if field.name not in (*_ARRAYS, "_index"))


def _is_presence(model: Model) -> bool:
    return (trials := trials_of(model)) is not None and is_known((trials == 1).all())


def _check_options(model: Model) -> None:
    """Refuse options that do not suit each other or the sites."""
    axes, kernels, schema = axes_of(model), written_kernels(model), model._labels.sites
    options.check_combination(vars(model), kernels)
    options.check_axes(axes, len(model.sites))
    if kernels:
        check_kernels(kernels, axes, schema)
    if kernels and not has_tracer(model.sites) and len(model.sites) > 1:
        check_levels(kernels[0], axes, schema, np.asarray(model.sites))
    if model.neighbours is not None:
        options.check_neighbours(model.neighbours, model.sites, model.noise_std, correlations_of(model, NO_RESPONSE)[0])


def _check_rows(model: Model) -> None:
    """Refuse sites and regressors that are too many, or that no data could give a posterior."""
    check_size(len(model.sites), model.max_sites, "A fit", model.neighbours)
    labels, parameters = len(_outside_the_trend(model)), correlations_of(model, NO_RESPONSE)[0].size
    check_count(model.sites.shape, labels, model.covariates.shape[1], model.trend, parameters)
    if model.geographic:
        check_latitudes(model.sites, "sites")
    if (table := table_of(model)) is not None:
        check_sites(table)


def require_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"Expected a bayesgp.Model, not {type(model).__name__}. Build one with Model(sites).")
    require_float64(model, "model")


# The response


class Response(NamedTuple):
    """The values of `y`, and all that goes with them and with no other. `read_response` builds one from a user's."""

    y: Float[Array, " n"]
    sides: Float[Array, " n"] | None  # -1 where the value lies below its `y`, 1 where above, and 0 elsewhere
    shift: Array | None  # of Box-Cox, if a stored fit had another than today's rule gives
    error_unit: Array | None  # only where `y` shows that the usual one would lose precision


NO_RESPONSE = Response(np.zeros(0), None, None, None)  # for work that comes before any `y`, such as a simulation


def response_for(model: Model, y: Float[Array, " n"], sides: Array | None, shift: Array | None) -> Response:
    """Return the response of values that have been read, with a unit for the model's known errors that suits them."""
    if model.noise_std is None or not model.noise_std.ndim or has_tracer(model.noise_std, y):
        return Response(y, sides, shift, None)
    return Response(y, sides, shift, noise.better_unit(np.asarray(model.noise_std), np.asarray(y)))


def error_unit(model: Model, response: Response) -> Array:
    """Return the unit in which a model's known errors are held. No result depends on it, except by rounding."""
    assert model.noise_std is not None
    unit = to_numpy(response.error_unit)
    return noise.typical_error(to_numpy(model.noise_std)) if unit is None else unit


def is_latent(model: Model, response: Response) -> bool:
    """Say whether some values of the process are hidden, behind a limit or a count."""
    return has_counts(model) or response.sides is not None


def measured_rows(model: Model, response: Response) -> Bool[Array, " n"]:
    """Flag the rows where `y` is the value itself, and neither a limit nor a count."""
    return np.full(len(response.y), not has_counts(model)) if response.sides is None else response.sides == 0


# The sites and the regressors


def labels_of(model: Model) -> Labels:
    return model._labels


def site_columns(model: Model) -> Columns:
    """Return the sites, with the labels that they came with."""
    return Columns(model.sites, model._labels.sites.names, model._index)


def column_names(model: Model) -> tuple[str, ...]:
    """Return a name for each column of [sites, covariates]."""
    sites = model._labels.sites.number_names("axis", model.sites.shape[-1])
    return sites + model._labels.covariates.number_names("covariate", model.covariates.shape[-1])


def axes_of(model: Model) -> Axes:
    dimension, names = model.sites.shape[-1], model._labels.sites.names
    return Axes(dimension, names, model.per_axis, model.geographic, model.anisotropic, model._label_columns)


def table_of(model: Model) -> Table | None:
    """Return the sites and the covariates side by side, or None if they are traced."""
    if has_tracer(model.sites, model.covariates):
        return None
    columns = np.hstack([model.sites, model.covariates])
    return Table(columns, column_names(model), metrics_of(model), model.trend, monomials_of(model))


def monomials_of(model: Model) -> list[trends.Monomial]:
    return trends.monomials(model.trend, model.sites.shape[-1], model.covariates.shape[-1], _outside_the_trend(model))


def _outside_the_trend(model: Model) -> set[int]:
    """Return the labels along which no term measures a distance."""
    return set(model._label_columns).difference(*(own.columns for own in metrics_of(model) if own.lengths))


def rows_by_level(model: Model) -> dict[str, np.ndarray]:
    """Flag the rows of each level of the categorical covariates, the reference included."""
    return model._labels.covariates.rows_by_level("covariate", np.asarray(model.covariates))


# The covariance


def kernels_of(model: Model) -> tuple[Member, ...]:
    return expand_kernels(model.kernel)


def written_kernels(model: Model) -> tuple[Kernel, ...]:
    """Return the model's kernels if it was given a `Kernel`, and else none."""
    return as_written(model.kernel)


def correlations_of(model: Model, response: Response) -> tuple[Correlation, ...]:
    """Return the correlation function for each of the kernels that the model averages over."""
    found = tuple(as_correlation(kernel, axes_of(model)) for kernel in written_kernels(model) or kernels_of(model))
    # Where the variance is a coordinate of `u`, an unknown noise ratio is a parameter of the correlation.
    has_nugget = model.nugget or (is_latent(model, response) and not states_noise(model))
    return tuple(WithNugget((own,)) for own in found) if has_nugget else found


def metrics_of(model: Model) -> Metrics:
    return correlations_of(model, NO_RESPONSE)[0].metrics


def states_noise(model: Model) -> bool:
    """Say whether the user has given a noise ratio or known errors."""
    return model.noise_ratio is not None or model.noise_std is not None


def neighbour_pattern(model: Model) -> Pattern | None:
    """Return None if the model is exact, as it also is when every predecessor would be a neighbour."""
    return model._pattern


def most_square(model: Model) -> int:
    """Return the most sites over which a square matrix may be built."""
    return model.max_sites if model.neighbours is None else min(model.max_sites, MOST_EXACT_SITES)


# The outcomes


def has_counts(model: Model) -> bool:
    return model.family != "gaussian"


def has_power(model: Model) -> bool:
    """Say whether the transform has an unknown power."""
    return model.transform == "box_cox"


def trials_of(model: Model) -> Float[Array, " n"] | None:
    """Return the trials of each row, or None if the model is not binomial."""
    if model.family != "binomial":
        return None
    return np.ones(len(model.sites)) * (1.0 if model.trials is None else to_numpy(model.trials))


def is_linear(model: Model) -> bool:
    """Say whether predictions are on the scale of the process."""
    return model.transform is None and not has_counts(model)


# Copies


def unchecked_model(fields: Mapping[str, object]) -> Model:
    """Build a model from all the fields of one that was checked when it was built."""
    model = object.__new__(Model)
    vars(model).update(fields)
    return model


def with_pattern(model: Model, pattern: Pattern | None) -> Model:
    """Return the same model with this choice of neighbours. With None it is solved exactly."""
    return unchecked_model(vars(model) | {"_pattern": pattern})


def with_neighbours_by(model: Model, guide: Guide | None) -> Model:
    """Return the same model, with its neighbours chosen under these parameters, or else by the sites alone."""
    return with_pattern(model, _pattern_of(model, guide))


def _pattern_of(model: Model, guide: Guide | None = None) -> Pattern | None:
    if model.neighbours is None or len(model.sites) <= block_width(model.neighbours):
        return None
    errors = np.broadcast_to(np.asarray(model.noise_std), len(model.sites)) if model.nugget else None
    return pattern_of(np.asarray(model.sites), correlations_of(model, NO_RESPONSE)[0], model.neighbours, errors, guide)


def as_gaussian(model: Model) -> Model:
    """Return the model of the process itself, with no link, transform or prior. It serves given parameters."""
    plain = {"family": "gaussian", "exposure": None, "trials": None, "transform": None, "prior": None}
    return unchecked_model(vars(model) | plain)


def only_rows(model: Model, keep: Bool[np.ndarray, " n"]) -> Model:
    """Return an exact model of these rows, unchecked, since they may be too few to fit."""
    kept = {name: np.asarray(values)[keep] for name in _BY_ROW if np.ndim(values := getattr(model, name))}
    return unchecked_model(vars(model) | kept | {"_index": None, "_pattern": None})


def rows_to_fit(model: Model, keep: Bool[np.ndarray, " n"]) -> Model:
    """Return the model of these rows, checked as a new one is."""
    subset = only_rows(model, keep)
    if absent := [level for level, rows in rows_by_level(subset).items() if not rows.any()]:
        raise ValueError(
            f"No row has the level {quoted(absent)}, so its effect is unknown. Merge it with another level, or choose "
            "groups so that each level is in at least two."
        )
    _check_rows(subset)
    return subset if model._pattern is None else with_neighbours_by(subset, None)
