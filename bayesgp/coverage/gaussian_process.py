"""The paper's two coverage algorithms for Gaussian processes."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..api.fit import fit, read_tol, takes_slices
from ..api.given import draw_outcomes, draw_process
from ..api.maximum_likelihood import maximum_likelihood
from ..api.predict import predict, predict_at
from ..gp.censoring import Limits, read_limits, read_sides
from ..gp.choices import design_of, solvers_for
from ..gp.data_checks import check_design
from ..gp.model import (
    NO_RESPONSE,
    Model,
    Response,
    as_gaussian,
    has_counts,
    has_power,
    is_latent,
    kernels_of,
    require_model,
    states_noise,
)
from ..gp.parameters import AnyParams, Params, given, read_params
from ..gp.reading import NewSites, read_new_sites
from ..gp.transforms import box_cox, box_cox_constants
from ..inputs import Values, as_array, choose
from ..results.posterior import Posterior, around_the_mode, marginals_of, response_of
from ..results.prediction import Prediction
from ..runtime.arrays import Array, to_numpy
from ..runtime.boundary import public
from ..runtime.tracing import join_trace
from .replicates import Coverage, Schedule, Trial, run

_Draw: TypeAlias = Callable[[jax.Array], jax.Array]


@public
def parameters(
    key: Array,
    model: Model,
    params: AnyParams,
    replicates: int,
    level: float = 0.95,
    *,
    tol: float | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    lower_limit: Values | None = None,
    upper_limit: Values | None = None,
) -> Coverage[Params[Array | None]]:
    """Measure how often each credible interval holds its parameter's value in `params`, from which data are drawn.

    `coverage` and `standard_error` are each a `Params`, with None for what has no interval. Replicate i fits
    `simulate(jax.random.fold_in(key, i), model, params)` to within `tol`, whose default is that of `fit`.
    Values beyond `lower_limit` or `upper_limit`, each a scalar or (n,), are censored there before the fit.
    Under "box_cox", give `lower_limit=0` if the truth has many zeros, or those replicates do not converge.
    The other arguments are those of `study`.
    """
    inputs = _read(model, params, lower_limit, upper_limit)
    model, planned = inputs.model, _planned(inputs.model, inputs.limits)
    trial = Trial(_parameter_cdfs, (float(read_tol(model, planned, tol)),), vectorised=takes_slices(model, planned))
    schedule = _schedule(model, replicates, chunk_size, mesh, trial, _chunk_size(model, planned))
    return run(trial, key, inputs, level, schedule)


@public
def predictions(
    key: Array,
    model: Model,
    params: AnyParams,
    replicates: int,
    new_sites: Values | _Draw,
    new_covariates: Values | _Draw | None = None,
    level: float = 0.95,
    estimator: str = "bayes",
    *,
    tol: float | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    lower_limit: Values | None = None,
    upper_limit: Values | None = None,
) -> Coverage[Array]:
    """Measure how often a prediction interval holds a new observation. The result pools the new sites in one scalar.

    Args:
        new_sites: (m, d), or a JAX function of a key that draws them for each replicate.
        new_covariates: (m, q), or a JAX function of the new sites.
        estimator: "bayes" for the full posterior, or "maximum_likelihood" to plug in that estimate.

    With `noise_std` it is the true value that is to be held, with any nugget. With limits it is the value before any
    censoring, and with counts the rate or the probability.
    The other arguments are those of `parameters`. The standard error allows for dependence within a replicate.
    """
    choose("estimator", estimator, ("bayes", "maximum_likelihood"))
    inputs = _read(model, params, lower_limit, upper_limit)
    model, planned = inputs.model, _planned(inputs.model, inputs.limits)
    if estimator != "bayes" and is_latent(model, planned):
        raise ValueError('With limits or counts there is no maximum-likelihood estimate. Use estimator="bayes".')
    draw_sites = new_sites if callable(new_sites) else None
    draw_covariates = new_covariates if callable(new_covariates) else None
    if draw_sites or draw_covariates:  # they may close over traced values
        key = join_trace(key)
    example = new_sites(jnp.asarray(key)) if callable(new_sites) else new_sites
    if callable(new_covariates):
        new_covariates = new_covariates(jnp.asarray(as_array(example, "new_sites")))
    new = read_new_sites(model, example, new_covariates)
    if not len(new.sites):
        raise ValueError("new_sites is empty, so there is no prediction to cover. Pass at least one site.")
    entries = (len(model.sites) + len(new.sites)) ** 2  # a prediction holds a matrix of its own for each replicate
    # A chunk holds at most ten million entries of those, and 5,000 new sites.
    usual = max(min(_chunk_size(model, planned) // 2, 10**7 // entries, 5000 // len(new.sites)), 1)
    options = estimator, float(read_tol(model, planned, tol)), draw_sites, draw_covariates
    vectorised = takes_slices(model, planned) and estimator == "bayes"
    trial = Trial(_prediction_cdfs, options, pooled=True, vectorised=vectorised)
    schedule = _schedule(model, replicates, chunk_size, mesh, trial, usual)
    return run(trial, key, inputs._replace(new=new), level, schedule)


class _Inputs(NamedTuple):
    model: Model
    truth: Params[Array]
    limits: Limits
    new: NewSites | None = None


def _read(model: Model, params: AnyParams, lower_limit: Values | None, upper_limit: Values | None) -> _Inputs:
    require_model(model)
    limits = read_limits(model, lower_limit, upper_limit)
    planned = _planned(model, limits)
    check_design(model, planned, solvers_for(model, planned, design_of(model, planned))[0])
    return _Inputs(to_numpy(model), read_params(model, params), limits)


def _planned(model: Model, limits: Limits) -> Response:
    """Return a response without values, of the kind that the fits will take. With limits, any flags give that."""
    is_limited = limits.lower is not None or limits.upper is not None
    flags = np.ones(len(model.sites), bool) if is_limited else None
    return NO_RESPONSE._replace(sides=read_sides(model, None, flags, None))


def _chunk_size(model: Model, planned: Response) -> int:
    """Return the usual size of a chunk. It is 200 replicates at up to 200 sites, and shrinks as their tables grow."""
    if not takes_slices(model, planned):
        return 1
    tables = max(len(model.sites) / 200, 1) * len(kernels_of(model))
    tables *= 1 + len(model.coefficient_names) / 6  # the tables of six regressors take as much as all the others
    tables *= 12 if has_power(model) else 1  # an unknown power multiplies them by about this
    return max(int(200 / tables), 1)


def _schedule(
    model: Model, replicates: int, chunk_size: int | None, mesh: Mesh | None, trial: Trial, usual: int
) -> Schedule:
    """Plan a study whose chunks have the `usual` size unless one is given. Replicates that run in turn share memory."""
    floats = 300e6 / 8 / usual if trial.vectorised else 1  # a chunk of the usual size takes 300 MB
    return Schedule(replicates, usual if chunk_size is None else chunk_size, mesh, len(model.sites), floats)


def _parameter_cdfs(key: Array, inputs: _Inputs, tol: float) -> tuple[Params[Array | None], Array]:
    """Fit one replicate, and take each marginal's cdf at the truth."""
    model, truth = inputs.model, inputs.truth
    posterior = _fit(inputs, draw_outcomes(key, model, truth, draw_process(key, model, truth)), tol)
    truth = around_the_mode(_as_reported(model, _on_scale_of(model, response_of(posterior), truth)), posterior)
    cdfs = {name: marginal.cdf(getattr(truth, name)) for name, marginal in marginals_of(posterior).items()}
    return Params(*map(cdfs.get, Params._fields)), posterior.info.converged


def _fit(inputs: _Inputs, y: Array, tol: float) -> Posterior:
    seen = inputs.limits.censor(y)
    return fit(inputs.model, seen.y, tol=tol, below=seen.below, above=seen.above)


def _on_scale_of(model: Model, response: Response, truth: Params[Array]) -> Params[Array]:
    """Restate the process on the Box-Cox scale that a fit takes from `y`. It differs by a factor and an intercept."""
    if truth.power is None or truth.centre is None:
        return truth
    shift, centre = box_cox_constants(model, response)
    log_ratio = jnp.log(truth.centre / centre)
    factor = jnp.exp((truth.power - 1) * log_ratio)
    intercept = centre * (1 + box_cox(log_ratio, truth.power)) - factor * truth.centre
    coefficients = factor * truth.coefficients + intercept * (np.arange(len(truth.coefficients)) == 0)
    return truth._replace(variance=factor**2 * truth.variance, coefficients=coefficients, centre=centre, shift=shift)


def _as_reported(model: Model, truth: Params[Array]) -> Params[Array]:
    """Restate the parameters as a posterior reports them: the long axis first, and the shorter of two equal terms."""
    space, u, _, _ = given(model, NO_RESPONSE, truth)
    return truth._replace(**space.values(space.correlation.in_order(u)))


def _prediction_cdfs(
    key: Array, inputs: _Inputs, estimator: str, tol: float, draw_sites: _Draw | None, draw_covariates: _Draw | None
) -> tuple[Array, Array]:
    """Fit one replicate, and take the predictive cdf at a new observation at each new site."""
    assert inputs.new is not None
    model, truth = inputs.model, inputs.truth
    data_key, site_key, value_key = jax.random.split(key, 3)
    sites = draw_sites(site_key) if draw_sites else jnp.asarray(inputs.new.sites)
    covariates = draw_covariates(sites) if draw_covariates else inputs.new.covariates
    process = draw_process(data_key, model, truth)
    y = draw_outcomes(data_key, model, truth, process)
    values = _draw_new(value_key, model, truth, process, y, NewSites(sites, covariates))
    if estimator == "bayes":
        prediction = predict(_fit(inputs, y, tol), sites, covariates)
        converged = prediction.info.converged
    else:
        estimate = maximum_likelihood(model, y)
        prediction, converged = predict_at(model, y, estimate.params, sites, covariates), estimate.converged
    return _place_in(prediction, values, model), converged


def _draw_new(key: Array, model: Model, truth: Params[Array], process: Array, y: Array, new: NewSites) -> Array:
    """Draw the truth at new sites. It is conditioned on the values that limits or counts hide, and so is exact."""
    if not (has_counts(model) or has_power(model)):
        return predict_at(model, y, truth, new.sites, new.covariates).sample(key, 1)[0]
    untransformed = truth._replace(power=None, shift=None, centre=None)
    values = predict_at(as_gaussian(model), process, untransformed, new.sites, new.covariates).sample(key, 1)[0]
    return given(model, NO_RESPONSE, truth).transform.inverse(values)


def _place_in(prediction: Prediction, values: Array, model: Model) -> Array:
    """Take the cdf at each value. Where it jumps, take its point nearest one half, since intervals are closed."""
    cdf = prediction.cdf(values)
    if not has_power(model) and not states_noise(model):
        return cdf
    # XLA takes the number next to zero for zero.
    below = jnp.where(values == 0, -np.finfo(float).tiny, jnp.nextafter(values, -jnp.inf))
    return jnp.clip(0.5, prediction.cdf(below), cdf)
