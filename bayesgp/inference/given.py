"""These functions give the density of `y`, and draws of it, at one value of the parameters."""

import math

from jaxtyping import Float

from ..inputs import Values, read_key
from ..model.design import design_of
from ..model.given import given, trend_at
from ..model.model import AnyParams, Model
from ..model.reading import Truth, read_params, read_y
from ..prediction.sources import FromParams
from ..runtime.arrays import Array, xp
from ..runtime.boundary import public
from ..runtime.compiling import compiled, staged
from ..runtime.loops import switch
from ..solvers import solvers_for


@public
def log_density(model: Model, y: Values, params: AnyParams) -> Array:
    """Return the normalised log density of `y` (n,) at `params`. It is Gaussian but for a transform's Jacobian."""
    return _log_density(model, read_y(model, y), read_params(model, params))


@staged
def _log_density(model: Model, y: Array, truth: Truth) -> Array:
    problems, rules, shares, transform = FromParams(model, y, truth).conditioning()
    kernel, node = xp.argmax(shares), rules[0].nodes
    gaussian = switch(kernel, lambda problem: problem.given(node).log_likelihood().value[0], problems)
    return gaussian + transform.log_slope(y).sum() - len(y) * math.log(2 * math.pi) / 2


@public
def simulate(key: Array, model: Model, params: AnyParams) -> Float[Array, " n"]:
    """Draw `y` once at the model's sites, noise included. Under "box_cox", what would lie below zero is zero."""
    return _simulate(read_key(key), model, read_params(model, params))


@compiled
def _simulate(key: Array, model: Model, truth: Truth) -> Array:
    known = given(model, truth)
    noise_ratio = known.space.scales(known.u).noise_ratio
    solvers = solvers_for(model, design_of(model).without_regressors())
    deviation = switch(known.kernel, lambda solver: solver.at(known.u).draw(key, noise_ratio), solvers)
    mean = trend_at(model, truth, model.sites, model.covariates)
    return known.transform.inverse(mean + xp.sqrt(truth.variance) * deviation)
