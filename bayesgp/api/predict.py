"""`predict` and `predict_at`: the distribution of the values at new sites."""

import dataclasses
from collections.abc import Mapping
from typing import TypeAlias

import jax
import numpy as np

from ..gp.model import Model, table_of
from ..gp.parameters import AnyParams, read_partial_params
from ..gp.reading import NewSites, expected_of, read_as, read_new_effort, read_new_errors, read_response
from ..gp.site_checks import screen_new_rows
from ..inputs import Layout, Values
from ..results.info import Info, cause_code, warn_unless_converged
from ..results.posterior import Posterior, solution_of
from ..results.prediction import Prediction, prediction_of
from ..results.prediction_rules import with_enough_powers, with_few_nodes
from ..results.predictive import FromParams, Request, Source, source_of
from ..runtime.arrays import Array, has_tracer, is_known, to_numpy, xp
from ..runtime.boundary import public
from ..runtime.threads import one_blas_thread
from .chained import Earlier, read_chained, with_info_of
from .neighbours import with_neighbours_for

NewCovariates: TypeAlias = Values | Mapping[str, Values] | None


@public
def predict(
    posterior: Posterior,
    new_sites: Values,
    new_covariates: NewCovariates = None,
    noise: bool | Array = True,
    *,
    noise_std: Values | None = None,
    exposure: Values | None = None,
    trials: Values | None = None,
    term: int | None = None,
) -> Prediction:
    """Return the posterior predictive distribution at new sites, with every parameter integrated out.

    Args:
        posterior: the result of `fit`.
        new_sites: (m, d), or (m,) for one dimension. A frame's columns are matched by name. Also an array of
            shape (..., d), a GeoSeries or GeoDataFrame of points, or an xarray Dataset whose coordinates and variables
            have the names of the model's columns. Points and grids in another CRS are reprojected.
        new_covariates: (m, q) or (m,), if the model has covariates that a Dataset or GeoDataFrame does not hold.
            A covariate that is not known there may be a `Prediction` at the same sites, and is then integrated out.
            With several covariates, give a tuple of columns or a mapping from their names, with at most one such.
        noise: True for a new observation, False for the latent field. Known errors are no part of a new
            observation, so it differs from the field only by any `nugget`.
        noise_std: for a model with known errors, those of the new observations: one number, or one for each site.
        exposure: for family="poisson", that of a new count, in the same form. The prediction is then of that count,
            and not of the rate.
        trials: the same for family="binomial", in the place of the probability.
        term: a position in the kernel's outermost sum, to predict that part alone. It has no trend and no noise,
            lies on the scale of the process, and needs no covariates. For "same" it is each group's effect.

    A site with a missing coordinate or covariate gets NaN, and costs nothing. New sites that nearly all lie far outside
    the data get a warning, since swapped columns or another unit are the usual cause. Under "box_cox" the prediction's
    `info` adds the error of integrating over the power, and it warns if that misses `tol`.

    A map of 1,000 sites or more takes fewer nodes if it can, so it may differ from a smaller call within `info.error`.
    With a `Prediction` as a covariate, a site that is missing from either is missing from the result, and `jit` and
    `grad` work where they do for both.

    **Coordinates.** Results stay in the CRS that the new sites came in, with their axes in its unit. A plain array or
    frame is taken to be in the model's CRS. Longitudes and latitudes with no CRS count as EPSG:4326, in a model with
    `geographic=True` and in a grid for such a model. Otherwise a CRS on one side only is an error.

    **Grids** may have up to 10⁹ cells, with dimensions in any order. Their axes may also be called `lon` and `lat`,
    `easting` and `northing`, and the like. A DataArray over x and y supplies its values as the one covariate. `Model`
    says which attributes are followed. A covariate's scalar coordinate, such as a year, gives way to the grid's own.

    A grid with 2-D longitudes and latitudes is read at those angles, unless both it and the model are projected. If its
    projected axes lie over 1 km from the angles, it is always read at the angles, and the results are in EPSG:4326. A
    rotated pole needs its true angles or its grid mapping, and a rotated geotransform needs rioxarray's `xc` and `yc`.

    **A term** has no joint draws, averages or covariance with `neighbours`, or where many counts or censored rows at
    up to 300 sites were merged. Its new sites need all their columns, although it depends only on its own.

    **Derivatives.** It can be differentiated in the new sites, in the new covariates, and through `fit`. At an observed
    site the exponential kernel has a cusp, and the derivative is the mean of its two sides. Outside `jit`, a gradient
    in up to 128 new sites compiles once for all designs of up to 64 sites, and again for each 32 more.
    """
    fitted = dataclasses.replace(source_of(posterior), term=_read_term(term))
    solution, noise = to_numpy(solution_of(posterior)), _read_noise(noise, term)
    new, layout, earlier = _read_new_sites(fitted, new_sites, new_covariates, noise_std, exposure, trials)
    with one_blas_thread(len(fitted.response.y)):
        source, info = with_few_nodes(fitted, to_numpy(posterior.info), solution, new, noise)
    if posterior.power is not None and len(new.sites):
        source, info = with_enough_powers(source, info, solution.tol, new, noise)
        if is_known(posterior.info.converged):
            warn_unless_converged(info)
    whole = None if source.rules is fitted.rules else dataclasses.replace(source, rules=fitted.rules)
    request = Request(to_numpy(source), new, noise, earlier and earlier.request)
    return prediction_of(with_info_of(earlier, info), request, layout, for_averages=whole)


@public
def predict_at(
    model: Model,
    y: Values,
    params: AnyParams,
    new_sites: Values,
    new_covariates: NewCovariates = None,
    noise: bool | Array = True,
    *,
    noise_std: Values | None = None,
    exposure: Values | None = None,
    trials: Values | None = None,
    term: int | None = None,
    below: Values | None = None,
    above: Values | None = None,
) -> Prediction:
    """Return the prediction that takes `params` as the truth, coefficients included.

    It is Gaussian on the scale of the process. Coefficients that are None are integrated out, and so is a variance
    that is None, which makes it Student's t: that is the prediction given a draw of `u`. `y` is (n,), and the other
    arguments are those of `predict` and `fit`. It can be differentiated in every array.

    Zeros count as measured if `params` has a `shift`. Neighbours that no fit has chosen are chosen by `params`. If only
    those are traced, joint draws and maps of more than 1,000 sites choose as if each length were its columns' extent.
    """
    response = read_response(model, y, below, above, shift=getattr(params, "shift", None))
    source = to_numpy(FromParams(model, response, *read_partial_params(model, response, params), _read_term(term)))
    finite = xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(source)]).all()
    info = Info(xp.where(finite, 0.0, np.nan), finite, np.array(1), np.array(cause_code("invalid")))
    new, layout, earlier = _read_new_sites(source, new_sites, new_covariates, noise_std, exposure, trials)
    request = Request(with_neighbours_for(source), new, _read_noise(noise, term), earlier and earlier.request)
    return prediction_of(with_info_of(earlier, info), request, layout)


def _read_new_sites(
    source: Source,
    sites: Values,
    covariates: NewCovariates,
    noise_std: Values | None,
    exposure: Values | None,
    trials: Values | None,
) -> tuple[NewSites, Layout, Earlier | None]:
    """Return the sites that are not missing, and how all were laid out. Warn of any that lie far from the data."""
    if source.term is None:
        new, layout, earlier = read_chained(source.model, sites, covariates)
    elif noise_std is None and exposure is None and trials is None:
        expected, earlier = expected_of(source.model), None
        new, layout = read_as(expected.without_covariates(expected.covariate_names), sites, None)
        new = new._replace(covariates=xp.tile(source.model.covariates[0], (len(new.sites), 1)))  # they play no part
    else:
        raise ValueError(
            "term= predicts one part of the field and not an observation, so it takes no noise_std, exposure or "
            "trials. Leave them out."
        )
    new = new._replace(errors=read_new_errors(source.model, noise_std, layout))
    new = new._replace(effort=read_new_effort(source.model, exposure, trials, layout))
    if not has_tracer(source, new) and (table := table_of(source.model)) is not None:
        screen_new_rows(table, np.hstack([new.sites, new.covariates]))
    return new, layout, earlier


def _read_term(term: int | None) -> int | None:
    if term is not None and (isinstance(term, bool) or not isinstance(term, int | np.integer)):
        raise ValueError(f"term must be a position in the kernel's sum, as a Python integer from 0, not {term!r}.")
    return None if term is None else int(term)


def _read_noise(noise: bool | Array, term: int | None) -> Array:
    if np.shape(noise) != () or xp.asarray(noise).dtype != bool:
        raise ValueError(f"noise must be True (a new observation) or False (the field alone), not {noise!r}.")
    return to_numpy(xp.asarray(noise if term is None else False))
