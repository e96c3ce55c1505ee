"""These functions give the density of `y`, and draws of it, at one value of the parameters."""

import jax
from jaxtyping import Float

from ..gp.censoring import with_flags, without_flags
from ..gp.choices import design_of, solvers_for
from ..gp.given import given, trend_at
from ..gp.model import AnyParams, Model, has_counts, trials_of
from ..gp.reading import Truth, read_params, read_y
from ..gp.transforms import draw_poisson, measured_rows
from ..inputs import Values, read_key
from ..results.predictive import FromParams
from ..runtime.arrays import Array, xp
from ..runtime.boundary import public
from ..runtime.compiling import compiled, staged
from ..runtime.loops import switch

_COUNT_STREAM = 2**31  # of random numbers, apart from those that a solver takes from the same key


@public
def log_density(
    model: Model, y: Values, params: AnyParams, *, below: Values | None = None, above: Values | None = None
) -> Array:
    """Return the normalised log density of `y` (n,) at `params`. It is Gaussian but for a transform's Jacobian.

    Counts, and the rows that are flagged as in `fit`, enter by their probability, from expectation propagation.
    """
    model = with_flags(model, y, below, above)
    return _log_density(model, read_y(model, y), read_params(model, params))


@staged
def _log_density(model: Model, y: Array, truth: Truth) -> Array:
    problems, rules, shares, transform, _ = FromParams(model, y, truth).conditioning()
    kernel, node = xp.argmax(shares), rules[0].nodes
    gaussian = switch(kernel, lambda problem: problem.given(node).log_likelihood().value[0], problems)
    return gaussian + xp.where(measured_rows(model), transform.log_slope(y), 0.0).sum()


@public
def simulate(key: Array, model: Model, params: AnyParams) -> Float[Array, " n"]:
    """Draw `y` once at the model's sites, noise included. Under "box_cox", what would lie below zero is zero.

    Counts come as whole floating-point numbers. To censor a draw, clip it at the limits and flag those rows.
    """
    return _simulate(read_key(key), without_flags(model), read_params(model, params))


@compiled
def _simulate(key: Array, model: Model, truth: Truth) -> Array:
    return draw_outcomes(key, model, truth, draw_process(key, model, truth))


def draw_process(key: Array, model: Model, truth: Truth) -> Float[Array, " n"]:
    """Draw the process at the model's sites, with its noise."""
    known = given(model, truth)
    noise_ratio = known.space.scales(known.u).noise_ratio
    solvers = solvers_for(model, design_of(model).without_regressors())
    deviation = switch(known.kernel, lambda solver: solver.at(known.u).draw(key, noise_ratio), solvers)
    return trend_at(model, truth, model.sites, model.covariates) + xp.sqrt(truth.variance) * deviation


def draw_outcomes(key: Array, model: Model, truth: Truth, process: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return `y` for these values of the process. The `key` may be the one that drew them."""
    transform = given(model, truth).transform
    values, key = transform.inverse(process), jax.random.fold_in(key, _COUNT_STREAM)
    if (trials := trials_of(model)) is not None:
        return jax.random.binomial(key, trials, values)
    return draw_poisson(key, transform.expected(values)) if has_counts(model) else values
