"""The density of `y`, and draws of it, at one value of the parameters."""

import jax
from jaxtyping import Float

from ..gp.choices import design_of, solvers_for
from ..gp.model import NO_RESPONSE, Model, Response, has_counts, measured_rows, trials_of
from ..gp.parameters import AnyParams, Params, given, read_params, trend_at
from ..gp.reading import read_response
from ..gp.transforms import draw_poisson
from ..inputs import Values, read_key
from ..results.predictive import FromParams
from ..runtime.arrays import Array, xp
from ..runtime.boundary import public
from ..runtime.tracing import compiled, staged, switch


@public
def log_density(
    model: Model, y: Values, params: AnyParams, *, below: Values | None = None, above: Values | None = None
) -> Array:
    """Return the normalised log density of `y` (n,) at `params`. It is Gaussian but for a transform's Jacobian.

    Counts, and the rows that are flagged as in `fit`, enter by their probability, from expectation propagation.
    """
    known = read_params(model, params)
    return _log_density(model, read_response(model, y, below, above, shift=known.shift), known)


@staged
def _log_density(model: Model, response: Response, params: Params[Array]) -> Array:
    problems, rules, shares, transform, _ = FromParams(model, response, params).conditioning()
    kernel, node = xp.argmax(shares), rules[0].nodes
    gaussian = switch(kernel, lambda problem: problem.given(node).log_likelihood().value[0], problems)
    return gaussian + xp.where(measured_rows(model, response), transform.log_slope(response.y), 0.0).sum()


@public
def simulate(key: Array, model: Model, params: AnyParams) -> Float[Array, " n"]:
    """Draw `y` once at the model's sites, noise included. Under "box_cox", what would lie below zero is zero.

    Counts come as whole floating-point numbers. To censor a draw, clip it at the limits and flag those rows.
    """
    return _simulate(read_key(key), model, read_params(model, params))


@compiled
def _simulate(key: Array, model: Model, params: Params[Array]) -> Array:
    return draw_outcomes(key, model, params, draw_process(key, model, params))


def draw_process(key: Array, model: Model, params: Params[Array]) -> Float[Array, " n"]:
    """Draw the process at the model's sites, with its noise."""
    known = given(model, NO_RESPONSE, params)
    noise_ratio = known.space.scales(known.u).noise_ratio
    solvers = solvers_for(model, NO_RESPONSE, design_of(model, NO_RESPONSE).without_regressors())
    deviation = switch(known.kernel, lambda solver: solver.at(known.u).draw(key, noise_ratio), solvers)
    return trend_at(model, params, model.sites, model.covariates) + xp.sqrt(params.variance) * deviation


def draw_outcomes(key: Array, model: Model, params: Params[Array], process: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return `y` for these values of the process. The `key` may be the one that drew them."""
    transform = given(model, NO_RESPONSE, params).transform
    values = transform.inverse(process)
    key = jax.random.fold_in(key, 2**31)  # a stream apart from those that a solver takes from the same key
    if (trials := trials_of(model)) is not None:
        return jax.random.binomial(key, trials, values)
    return draw_poisson(key, transform.expected(values)) if has_counts(model) else values
