"""Read new covariates that come column by column, of which one may be a `Prediction`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..gp.model import Model, labels_of
from ..gp.reading import NewSites, Uncertain, expected_of, read_as, read_map
from ..inputs import Expected, Layout, Values, join_columns, listing, quoted
from ..inputs.encodings import Codes, Days
from ..results.chains import Resolution
from ..results.info import Info
from ..results.prediction import Prediction, request_of
from ..results.predictive import Request
from ..runtime.arrays import Array, choose_tree, frozen, is_known, to_numpy, xp


class Earlier(NamedTuple):
    """The prediction that is a covariate, at the sites where the later one is made."""

    request: Request
    info: Info  # with the error of integrating over it


def read_chained(model: Model, sites: Values, covariates: object) -> tuple[NewSites, Layout, Earlier | None]:
    """Do what `read_map` does. A site is missing too if it is missing from a `Prediction` among the covariates."""
    expected = expected_of(model)
    if (columns := _by_name(covariates, expected)) is None:
        return *read_map(model, sites, covariates), None  # type: ignore[arg-type]
    predicted = {name: own for name, own in columns.items() if isinstance(own, Prediction)}
    if len(predicted) > 1:
        raise ValueError(
            f"Only one covariate may be a Prediction, but {quoted(predicted)} are, and their correlation is not known. "
            "Chain them: make the first a covariate of the second, and the second alone a covariate of this model."
        )
    others = {name: columns[name] for name in expected.covariate_names if name in columns.keys() - predicted}
    rest = expected.without_covariates(predicted)
    new, layout = read_as(rest, sites, join_columns(others, sites, rest))
    for name, column in others.items():
        layout.align(column, f"new_covariates[{name!r}]")
    if not predicted:
        return new, layout, None
    ((name, prediction),) = predicted.items()
    schema = expected.labels.covariates
    if schema.encoding(expected.covariate_names.index(name)) is not None:
        raise ValueError(
            f"The covariate {name!r} holds categories or dates, so it cannot be a Prediction. Give its values at the "
            "new sites."
        )
    position = schema.number_names("covariate", expected.width).index(name)
    return _with_prediction(model, new, layout, prediction, position)


def _by_name(covariates: object, expected: Expected) -> dict[str, object] | None:
    """Return the columns by the model's names for them, or None if they came as one table."""
    names = expected.covariate_names
    if isinstance(covariates, Mapping) and not hasattr(covariates, "data_vars"):  # a Dataset is a mapping too
        columns = {str(name): column for name, column in covariates.items()}
        if not columns.keys() <= set(names):
            unknown = quoted(name for name in columns if name not in names)
            raise ValueError(f"new_covariates has {unknown}, but the model's covariates are {quoted(names) or 'none'}.")
        return columns
    given = (covariates,) if isinstance(covariates, Prediction) else covariates
    if not isinstance(given, tuple | list) or not any(isinstance(column, Prediction) for column in given):
        return None
    if len(given) != len(names):
        raise ValueError(
            f"new_covariates has {len(given)} columns, but the model has {len(names)} covariates ({listing(names)}). "
            "Give a tuple with one for each, or a mapping from their names."
        )
    return dict(zip(names, given, strict=True))


def _with_prediction(
    model: Model, new: NewSites, layout: Layout, prediction: Prediction, position: int
) -> tuple[NewSites, Layout, Earlier]:
    """Put the prediction's median among the covariates at this `position`, and its quantiles beside them."""
    request, own_layout = request_of(prediction)
    problem = "The Prediction in new_covariates is at other sites than new_sites. Predict both at the same ones."
    if own_layout.size != layout.size:
        raise ValueError(f"{problem} It has {own_layout.size:,} sites, and new_sites has {layout.size:,}.")
    in_theirs, in_ours = (
        np.ones(layout.size, bool) if own.present is None else own.present for own in (own_layout, layout)
    )
    present = in_theirs & in_ours
    request, new = request.at(np.flatnonzero(present[in_theirs])), new.at(np.flatnonzero(present[in_ours]))
    agree = _same_sites(request.source.model, request.new.sites, model, new.sites)
    if is_known(~agree):
        raise ValueError(problem)

    def at_sites(values: Array) -> Array:
        return to_numpy(values).reshape(len(values), layout.size)[:, present]

    is_count = request.new.effort is not None
    resolution = Resolution.of(request.source.model, len(new.sites), is_count)
    quantiles = resolution.quantiles_of(lambda levels: at_sites(prediction.quantile(levels)))
    quantiles = quantiles + xp.where(agree, 0.0, np.nan)  # traced sites could not be refused
    layout = Layout(layout.shape, None if present.all() else present, layout.arrangement)
    cdf = at_sites(prediction.cdf(layout.scatter(quantiles.T).reshape(-1, *prediction.shape))).T if is_count else None

    observed = frozen(to_numpy(model.covariates))
    spread = xp.ptp(observed[:, position])  # any step would do, but for rounding
    step = np.eye(observed.shape[1])[position] * xp.where(spread > 0, spread / 4, 1.0)
    covariates = xp.insert(new.covariates, position, quantiles[:, resolution.quantiles // 2], axis=1)
    new = new._replace(covariates=covariates, uncertain=Uncertain(xp.tile(step, (len(quantiles), 1)), quantiles, cdf))
    info = to_numpy(prediction.info)
    return new, layout, Earlier(request, info._replace(error=info.error + resolution.error))


def _same_sites(first: Model, first_sites: Array, second: Model, second_sites: Array) -> Array:
    """Compare the columns that two models share, by name if both have names. Each has its own codes for labels."""
    schemas = labels_of(first).sites, labels_of(second).sites
    pairs = [(k, k) for k in range(min(first_sites.shape[1], second_sites.shape[1]))]
    names, others = (schema.names or () for schema in schemas)
    pairs = [(names.index(name), k) for k, name in enumerate(others) if name in names] or pairs
    agree = np.array(True)
    for j, k in pairs:
        if isinstance(schemas[0].encoding(j), Codes) or isinstance(schemas[1].encoding(k), Codes):
            continue
        gap = first_sites[:, j] - second_sites[:, k] + _origin(schemas[0].days(j)) - _origin(schemas[1].days(k))
        rounding = 1e-6 * xp.ptp(second.sites[:, k]) + 1e-12 * xp.abs(second_sites[:, k])
        agree = agree & (xp.abs(gap) <= rounding).all()
    return agree


def _origin(days: Days | None) -> float:
    """Return the day from which a column counts its dates."""
    if days is None or days.origin is None:
        return 0.0
    return float((np.datetime64(days.origin, "us") - np.datetime64(0, "us")) / np.timedelta64(1, "D"))


def with_info_of(earlier: Earlier | None, info: Info) -> Info:
    """Add the earlier prediction's error to a later one's. If its fit has not converged, neither has the chain."""
    if earlier is None:
        return info
    worse = choose_tree(info.converged & ~earlier.info.converged, earlier.info, info)
    return worse._replace(error=xp.minimum(info.error + earlier.info.error, 1.0))
