"""The user states a problem with `Model` here."""

import dataclasses
from collections.abc import Hashable, Mapping

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from ..covariance.metrics import Levels
from ..covariance.points import Metrics
from ..covariance.terms import Correlation, Product, Term, WithNugget
from ..inputs import (
    Columns,
    Index,
    Labels,
    Roles,
    Schema,
    Sites,
    Values,
    choose,
    is_geographic,
    learn_covariates,
    learn_sites,
    read_flag,
)
from ..runtime.arrays import Array, has_tracer, to_numpy, xp
from ..runtime.boundary import require_float64
from ..solvers import trends
from ..solvers.frames import Guide
from ..solvers.pattern import Pattern, block_width, pattern_of
from . import checks, counts, groups, noise, options, spelling, strays
from .groups import Groups, PerAxis
from .kernel import Kernel
from .options import Kernels, Member
from .prior_reading import LogDensity, name_of_prior, read_prior

_ARRAYS = (
    "sites",
    "covariates",
    "noise_ratio",
    "noise_std",
    "_pattern",
    "_error_unit",
    "prior",
    "exposure",
    "trials",
    "_censored",
)
_OPTIONS = (
    "kernel",
    "trend",
    "per_axis",
    "geographic",
    "anisotropic",
    "transform",
    "neighbours",
    "max_sites",
    "_labels",
    "_shift_skips_tiny",
    "nugget",
    "family",
    "_same_marks_labels",
)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """A model is a Gaussian process with unknown length, noise ratio, variance and coefficients.

    Args:
        sites: (n, d), or (n,) for one dimension. Arrays, lists, and pandas, polars or xarray data all serve, and so
            do the points of a GeoSeries or a GeoDataFrame. Dates become days since the earliest.
        covariates: (n, q) or (n,); regressors that follow the trend's columns. Dates become days, and text or
            categories become contrasts with the first level.
        kernel: "exponential", "squared_exponential", "matern32", "matern52", "spherical", or an elementwise JAX
            function of r = distance / length that is 1 at zero. Or a `Kernel`, which may be a sum or a product. A
            tuple of these is averaged over, and "matern" stands for `("exponential", "matern32", "matern52")`.
        trend: "zero", "constant", "linear" or "quadratic". For sites (u, v) the columns are 1, u, v, u², uv, v².
            A column that only a "same" term uses is a label, and no part of it.
        per_axis: give each axis its own length, and multiply the kernel over the axes. Or give groups of columns
            that share a length, by position or by name: `((0, 1), (2,))` has one for a plane and one for depth.
        geographic: sites start with (longitude, latitude) in degrees, whose length is a chord in km. Each further
            column, such as time, has a length of its own. A geographic CRS implies it.
        anisotropic: in a plane, the field has a long and a short length, at an unknown angle.
        transform: "log" if the process is log y, or "box_cox" for an unknown power of y between 0 and 2. Parameters
            are on the transformed scale, and predictions on the scale of y.
        noise_ratio: fix the noise variance over the process variance. Zero interpolates.
        noise_std: the known standard deviation of each observation's error, a scalar or (n,); zeros are allowed.
            Predictions are then of the true value.
        nugget: beside `noise_std` there is noise of an unknown ratio, which predictions include, unless this is False.
        neighbours: for large data, condition each site on at least this many others and not on all: 30 is usual.
            Time and memory then grow with n, and `posterior.approximation_error` says what it costs in accuracy.
            A fit of some hundreds of sites stays exact.
        max_sites: the most sites that a fit, a covariance or an exact joint draw may have: 20,000 unless given. With
            `neighbours`, a fit may have 5,000,000, and with censored values or counts 2,000.
        prior: a JAX function that returns the log density of `u`, as `log_posterior` takes it, in the reference
            prior's place. It is minus infinity outside its support. The arrays of a `jax.tree_util.Partial` may be
            traced. The coefficients stay flat, and a variance that is not in `u` keeps 1 / variance.
        family: "gaussian", or for counts "poisson" or "binomial". The process, with its noise, is then the log of the
            rate or the log odds, and predictions are of the rate or the probability. The noise is overdispersion,
            which `noise_ratio=0` removes.
        exposure: for "poisson", the time, area or population that each count comes from: a scalar or (n,), and one
            unless given. Predictions are for one unit of it.
        trials: for "binomial", the number among which each count is the successes: a scalar or (n,), and one unless
            given.
    """

    sites: Float[Array, "n d"]
    covariates: Float[Array, "n q"]
    kernel: Member | tuple[Member, ...]
    trend: str
    per_axis: bool | Groups
    geographic: bool
    max_sites: int
    _labels: Labels
    # Stored models that are older than an option take its default from here.
    transform: str | None = None
    noise_ratio: Array | None = None
    noise_std: Array | None = None
    neighbours: int | None = None
    anisotropic: bool = False
    _pattern: Pattern | None = None  # None if the model is exact
    _index: Index | None = None  # only for checking `y`; outside the pytree, so that another index compiles nothing
    _error_unit: Array | None = None  # set only where `y` shows that the usual one would lose precision
    _shift_skips_tiny: bool = False  # the default serves stored models that predate this rule for Box-Cox
    nugget: bool = False
    prior: Partial | None = None
    family: str = "gaussian"
    exposure: Array | None = None
    trials: Array | None = None
    _censored: Array | None = None  # as `censored_sides` gives it. Each function that takes `y` sets this anew
    _same_marks_labels: bool = False  # the default serves stored models whose "same" columns are coordinates too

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
        family = counts.read_family(
            family, exposure=exposure, trials=trials, transform=transform, noise_std=noise_std, neighbours=neighbours
        )
        trend = choose("trend", trend, trends.TRENDS)
        transform = options.read_transform(transform, trend)
        nugget, kernel = options.read_nugget(nugget, noise_std, noise_ratio), options.read_kernel(kernel)
        options.check_noise_options(noise_std, noise_ratio, transform)
        located = learn_sites(sites, "sites", level_columns(kernel))
        geographic = is_geographic(located, read_flag(geographic, "geographic"))
        places = located.columns
        extra, labels = learn_covariates(covariates, located, intercept=trends.has_intercept(trend))
        index = extra.index if places.index is None else places.index
        dimension, anisotropic = places.values.shape[1], read_flag(anisotropic, "anisotropic")
        per_axis = groups.read_per_axis(per_axis, labels.sites.names, dimension)
        groups.check_combination(places.values.shape, per_axis, geographic, anisotropic)
        options.check_dimension(kernel, groups.metrics_for(dimension, per_axis, geographic, anisotropic))
        rows = places._replace(index=index)
        errors = options.read_noise_std(noise_std, rows)
        exposures, attempts = counts.read_exposure(exposure, rows), counts.read_trials(trials, rows)
        by_row = errors or exposures or attempts  # a model has at most one of these
        vars(self).update(
            sites=places.values,
            covariates=extra.values,
            kernel=kernel,
            trend=trend,
            per_axis=per_axis,
            geographic=geographic,
            anisotropic=anisotropic,
            transform=transform,
            noise_ratio=options.read_noise_ratio(noise_ratio),
            noise_std=None if errors is None else errors.values,
            nugget=nugget,
            family=family,
            exposure=None if exposures is None else exposures.values,
            trials=None if attempts is None else attempts.values,
            _shift_skips_tiny=True,
            _same_marks_labels=True,
            _labels=dataclasses.replace(labels, noise_unit=None if errors is None else errors.unit),
            _index=by_row.index if index is None and by_row is not None else index,
        )
        _check_kernels(self)
        if has_tracer(self.sites) and (levels := [own for own in metrics_of(self) if isinstance(own, Levels)]):
            merges = xp.stack([own.merges(self.sites) for own in levels]).any()  # traced ids cannot become codes
            vars(self).update(sites=xp.where(merges, np.nan, self.sites))
        neighbours = options.read_neighbours(neighbours, places.values, errors, correlations_of(self)[0])
        vars(self).update(neighbours=neighbours, max_sites=options.read_max_sites(max_sites, neighbours))
        check_model(self)
        vars(self).update(prior=None if prior is None else read_prior(prior, *_sizes_of_u(self)))
        if neighbours is not None and len(self.sites) > block_width(neighbours):
            vars(self).update(_pattern=_pattern_of(self, None))

    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[Hashable, ...]]:
        return tuple(getattr(self, name) for name in _ARRAYS), tuple(getattr(self, name) for name in _OPTIONS)

    @classmethod
    def tree_unflatten(cls, options: tuple[Hashable, ...], arrays: tuple[Array, ...]) -> "Model":
        return unchecked_model(dict(zip(_ARRAYS + _OPTIONS, (*arrays, *options), strict=True)))

    def __setstate__(self, state: dict[str, tuple[str, ...] | None]) -> None:
        """Open the pickles of commit 860552c, whose only labels were names."""
        labels = Labels(Schema(state.pop("_site_names")), Schema(state.pop("_covariate_names")))
        vars(self).update(state, _labels=labels)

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
        """This holds a label for each coefficient, from the column names where there are any."""
        names = column_names(self)
        return tuple(trends.monomial_name(term, names) for term in monomials_of(self))


def level_columns(kernel: Kernels) -> Roles | None:
    """List the columns of the sites that may hold text, if there are any."""
    return spelling.level_columns(options.as_terms(options.expand_kernels(kernel)))


def _sizes_of_u(model: Model) -> tuple[int, ...]:
    """Return the size of `u`, and then the larger one that censored values would give it."""
    outer = correlations_of(model)[0].size
    if has_counts(model) or model.noise_std is not None:
        return (outer + 1,)
    usual = outer + (model.noise_ratio is None)
    return usual, usual + 1


def _check_kernels(model: Model) -> None:
    if not (kernels := written_kernels(model)):
        return
    for name, advice in (
        ("per_axis", "Multiply a Kernel for each group"),
        ("anisotropic", "Give that option to a Kernel"),
    ):
        if getattr(model, name):
            raise ValueError(
                f"{name} cannot be combined with a kernel that is a Kernel, such as {kernels[0]}. {advice}."
            )
    spelling.check_kernels(kernels, axes_of(model), model._labels.sites)
    if not has_tracer(model.sites) and len(model.sites) > 1:
        spelling.check_levels(kernels[0], axes_of(model), model._labels.sites, np.asarray(model.sites))


def check_model(model: Model) -> None:
    """Refuse sites and regressors that no data could give a posterior."""
    checks.check_size(len(model.sites), model.max_sites, "A fit", model.neighbours)
    labels, lengths = len(_outside_the_trend(model)), correlations_of(model)[0].size
    checks.check_count(model.sites.shape, labels, model.covariates.shape[1], model.trend, lengths)
    if model.geographic:
        checks.check_geographic(model.sites, model.trend)
    if (table := table_of(model)) is not None:
        checks.check_spread(model.sites, table.names, table.metrics)
        with strays.blaming_strays(table):
            checks.check_regressors(
                table.columns, monomials_of(model), model.coefficient_names, trends.has_intercept(model.trend)
            )


def table_of(model: Model) -> strays.Table | None:
    """Return the sites and the covariates side by side, or None if they are traced."""
    if has_tracer(model.sites, model.covariates):
        return None
    return strays.Table(np.hstack([model.sites, model.covariates]), column_names(model), metrics_of(model))


def error_unit(model: Model) -> Array:
    """Return the unit in which a model's known errors are held. No result depends on it, except by rounding."""
    assert model.noise_std is not None
    return noise.typical_error(to_numpy(model.noise_std)) if model._error_unit is None else to_numpy(model._error_unit)


def with_error_unit(model: Model, y: Float[Array, " n"]) -> Model:
    """Return the same model, with a unit for its known errors that suits these values."""
    if model.noise_std is None or not model.noise_std.ndim or has_tracer(model.noise_std, y):
        return model
    return changed(model, _error_unit=noise.better_unit(np.asarray(model.noise_std), np.asarray(y)))


def unchecked_model(fields: Mapping[str, object]) -> Model:
    """Build a model from the fields of one that was checked when it was built."""
    model = object.__new__(Model)
    vars(model).update(fields)
    return model


def changed(model: Model, **fields: object) -> Model:
    """Return a copy with these fields replaced, and unchecked."""
    return unchecked_model(vars(model) | fields)


def require_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"Expected a bayesgp.Model, not {type(model).__name__}. Build one with Model(sites).")
    require_float64(model, "model")


def site_columns(model: Model) -> Columns:
    """Return the sites, with the labels that they came with."""
    return Columns(model.sites, model._labels.sites.names, model._index)


def shift_skips_tiny(model: Model) -> bool:
    return model._shift_skips_tiny


def labels_of(model: Model) -> Labels:
    return model._labels


def column_names(model: Model) -> tuple[str, ...]:
    """Return a name for each column of [sites, covariates]."""
    sites = model._labels.sites.number_names("axis", model.sites.shape[-1])
    return sites + model._labels.covariates.number_names("covariate", model.covariates.shape[-1])


def axes_of(model: Model) -> spelling.Axes:
    labels = spelling.lone_labels(written_kernels(model)) if model._same_marks_labels else ()
    return spelling.Axes(model.sites.shape[-1], model._labels.sites.names, model.geographic, labels)


def written_kernels(model: Model) -> tuple[Kernel, ...]:
    """Return the model's kernels if it was given a `Kernel`, and else none."""
    return options.as_terms(kernels_of(model))


def metrics_of(model: Model) -> Metrics:
    return correlations_of(model)[0].metrics


def correlations_of(model: Model) -> tuple[Correlation, ...]:
    """Return the correlation function for each of the kernels that the model averages over."""
    found = [spelling.spell(kernel, axes_of(model)) for kernel in written_kernels(model)]
    if not found:
        metrics = groups.metrics_for(model.sites.shape[-1], model.per_axis, model.geographic, model.anisotropic)
        by_kernel = [tuple(Term(shape, metric) for metric in metrics) for shape in options.shapes_in(kernels_of(model))]
        found = [Product(terms) if len(terms) > 1 else terms[0] for terms in by_kernel]
    return tuple(WithNugget((own,)) if has_nugget(model) else own for own in found)


def has_counts(model: Model) -> bool:
    return model.family != "gaussian"


def has_power(model: Model) -> bool:
    """Say whether the transform has an unknown power."""
    return model.transform == "box_cox"


def states_noise(model: Model) -> bool:
    """Say whether the user has given a noise ratio or known errors."""
    return model.noise_ratio is not None or model.noise_std is not None


def trials_of(model: Model) -> Float[Array, " n"] | None:
    """Return the trials of each row, or None if the model is not binomial."""
    if model.family != "binomial":
        return None
    return np.ones(len(model.sites)) * (1.0 if model.trials is None else to_numpy(model.trials))


def censored_sides(model: Model) -> Float[Array, " n"] | None:
    """Return -1 where `y` is a limit that the value lies below, 1 where above and 0 elsewhere, if it has flags."""
    return to_numpy(model._censored)


def is_latent(model: Model) -> bool:
    """Say whether some values of the process are hidden, behind a limit or a count."""
    return has_counts(model) or model._censored is not None


def is_linear(model: Model) -> bool:
    """Say whether predictions are on the scale of the process."""
    return model.transform is None and not has_counts(model)


def has_nugget(model: Model) -> bool:
    """Say whether the noise ratio is unknown while the variance is a coordinate too."""
    return model.nugget or (is_latent(model) and not states_noise(model))


def monomials_of(model: Model) -> list[trends.Monomial]:
    return trends.monomials(model.trend, model.sites.shape[-1], model.covariates.shape[-1], _outside_the_trend(model))


def _outside_the_trend(model: Model) -> set[int]:
    """Return the columns of the sites that only tell groups apart."""
    if not model._same_marks_labels or not written_kernels(model):
        return set()
    return set(range(model.sites.shape[-1])).difference(*(own.columns for own in metrics_of(model) if own.lengths))


def rows_by_level(model: Model) -> dict[str, np.ndarray]:
    """Flag the rows of each level of the categorical covariates, the reference included."""
    return model._labels.covariates.rows_by_level("covariate", np.asarray(model.covariates))


def neighbour_pattern(model: Model) -> Pattern | None:
    """Return None if the model is exact, as it also is when every predecessor would be a neighbour."""
    return model._pattern


def with_neighbours_by(model: Model, guide: Guide | None) -> Model:
    """Return the same model, with its neighbours chosen under these parameters, or else by the sites alone."""
    return changed(model, _pattern=_pattern_of(model, guide))


def without_pattern(model: Model) -> Model:
    """Return the same model, to be solved exactly."""
    return changed(model, _pattern=None)


def _pattern_of(model: Model, guide: Guide | None) -> Pattern:
    assert model.neighbours is not None
    errors = np.broadcast_to(np.asarray(model.noise_std), len(model.sites)) if model.nugget else None
    return pattern_of(np.asarray(model.sites), correlations_of(model)[0], model.neighbours, errors, guide)


def most_square(model: Model) -> int:
    """Return the most sites over which a square matrix may be built."""
    return model.max_sites if model.neighbours is None else min(model.max_sites, options.MOST_EXACT_SITES)


def kernels_of(model: Model) -> tuple[Member, ...]:
    return options.expand_kernels(model.kernel)
