"""The log likelihood, the log prior and their sum, with its derivatives and its mode."""

from typing import NamedTuple

from ..gp.censoring import read_sides
from ..gp.choices import design_of, solvers_for
from ..gp.model import NO_RESPONSE, Model
from ..gp.observation import Observation, observe
from ..gp.priors import Prior, prior_for
from ..gp.problem import Problem
from ..gp.reading import read_power, read_response, read_u
from ..gp.space import Space, space_of
from ..gp.targets import PosteriorTarget
from ..gp.transforms import Powers
from ..inputs import Values, read
from ..inputs.messages import warn
from ..integrate.modes import VERY_FLAT, find_modes
from ..integrate.target import Derivatives, Nodes
from ..integrate.trust_region import climb
from ..results.info import ConvergenceWarning
from ..runtime.arrays import Array, is_known, log_sum_exp, take_tree, xp
from ..runtime.boundary import public
from ..runtime.derivatives import no_derivative
from ..runtime.tracing import staged
from ..solvers.interface import Solver


def _problems(observation: Observation, power: Values | None) -> tuple[Problem, ...]:
    return observation.problems(Powers.single(read_power(observation.model, power)))


def _observe(model: Model, y: Values, u: Values, below: Values | None, above: Values | None) -> Observation:
    return observe(model, read_response(model, y, below, above, read(u, "u").values.size))


def _sum_over_kernels(logs: list[Array]) -> Array:
    return log_sum_exp(xp.stack(logs), axis=0)


@public
def log_likelihood(
    model: Model,
    y: Values,
    u: Values,
    *,
    power: Values | None = None,
    below: Values | None = None,
    above: Values | None = None,
) -> Array:
    """Return the log density of `y` given `u`, with all its constants: a scalar in the user's units.

    For the plain model that is log Γ(ν/2) - ½ ν log(π S²) - ½ log det G - ½ log det X'G⁻¹X, with ν = n - p.

    `y` is (n,). `u` holds these, in this order:

    1. The log lengths. With `anisotropic`, three entries stand for the two lengths and the angle. They are e'Se for
       unit vectors e at 0°, 60° and 120°, where the symmetric matrix S has the log lengths as its eigenvalues.
    2. For each sum of kernels, log(share / last share) for all its parts but the last. A sum within another is first.
    3. The log noise ratio, unless `noise_ratio` fixes it or `nugget` is False.
    4. The log variance, only with `noise_std`, counts, or the flags `below` and `above` of `fit`.

    The coefficients are integrated out, and so is a variance that is not in `u`. With counts or flags, expectation
    propagation integrates over the hidden values.

    A transform's Jacobian is included. "box_cox" needs its `power`, and "log" counts as its power 0, except that a
    variance in `u` is that of log y. Several kernels are averaged over, with their priors at `u` as weights.
    """
    problems = _problems(_observe(model, y, u, below, above), power)
    return _log_likelihood(problems, read_u(problems[0].space, u))


@staged
def _log_likelihood(problems: tuple[Problem, ...], u: Array) -> Array:
    if len(problems) == 1:  # which needs no prior
        return problems[0].given(u[None]).log_likelihood().value[0]
    logs = [problem.logs(u) for problem in problems]
    joint = _sum_over_kernels([part.posterior for part in logs])
    return joint - _sum_over_kernels([part.prior for part in logs])


@public
def log_prior(
    model: Model, u: Values, *, y: Values | None = None, below: Values | None = None, above: Values | None = None
) -> Array:
    """Return the log prior, a scalar: a density in `u`, summed over the model's kernels. It is not normalised.

    The prior of counts depends on them, so it needs `y`. The flags of `fit` only add the log variance to `u`.
    """
    coordinates = read(u, "u").values.size
    if y is None:
        response = NO_RESPONSE._replace(sides=read_sides(model, None, below, above, coordinates))
    else:
        response = read_response(model, y, below, above, coordinates)
    solvers, space = solvers_for(model, response, design_of(model, response)), space_of(model, response)
    prior = prior_for(model, space, solvers[0], None if y is None else response.y)
    return _log_prior(prior, solvers, space, read_u(space, u))


@staged
def _log_prior(prior: Prior, solvers: tuple[Solver, ...], space: Space, u: Array) -> Array:
    logs = [prior.alone(u[None], solver.at(space.outer(u)), space.scales(u[None])) for solver in solvers]
    return _sum_over_kernels([own.value[0] for own in logs])


@public
def log_posterior(
    model: Model,
    y: Values,
    u: Values,
    *,
    power: Values | None = None,
    below: Values | None = None,
    above: Values | None = None,
) -> Array:
    """Return `log_likelihood + log_prior`, the unnormalised log posterior density of `u` and `power`."""
    problems = _problems(_observe(model, y, u, below, above), power)
    return _log_posterior(problems, read_u(problems[0].space, u))


@staged
def _log_posterior(problems: tuple[Problem, ...], u: Array) -> Array:
    logs = [problem.logs(u) for problem in problems]
    return _sum_over_kernels([part.posterior for part in logs])


def _one_problem(observation: Observation, power: Values | None, function: str) -> Problem:
    """Return the problem for a function that climbs or differentiates a single smooth density."""
    problems = _problems(observation, power)
    if len(problems) > 1:
        raise ValueError(
            f"{function} takes a model with one kernel, and this one averages over {len(problems)}. "
            "Call it for each kernel in turn."
        )
    return problems[0]


@public
def posterior_derivatives(
    model: Model,
    y: Values,
    u: Values,
    *,
    power: Values | None = None,
    below: Values | None = None,
    above: Values | None = None,
) -> Derivatives:
    """Return the value, gradient and Hessian of one kernel's `log_posterior` in `u` (k,).

    For one term with one length it follows the paper's Appendix A, and compiles nothing. Any other model takes
    automatic differentiation, which compiles for some seconds, and so does its `posterior_mode`.
    """
    problem = _one_problem(_observe(model, y, u, below, above), power, "posterior_derivatives")
    return _derivatives(problem, read_u(problem.space, u))


_derivatives = staged(Problem.derivatives)


class Mode(NamedTuple):
    """The mode `u` (k,), the `hessian` (k, k) of `log_posterior` there, `steps`, and if they `converged`."""

    u: Array
    hessian: Array
    steps: Array
    converged: Array


@public
def posterior_mode(
    model: Model, y: Values, *, power: Values | None = None, below: Values | None = None, above: Values | None = None
) -> Mode:
    """Find the highest mode of one kernel's `log_posterior` in `u`, given `y` (n,) and, for "box_cox", its `power`.

    `below` and `above` are as in `fit`.
    """
    observation = observe(model, read_response(model, y, below, above))
    problem = _one_problem(observation, power, "posterior_mode")
    problem = no_derivative(problem, "posterior_mode has no derivative. Differentiate log_posterior instead.")
    mode = _mode(observation.target(observation.for_engines((problem,))[0], tol=1e-5), problem)
    if is_known(~mode.converged):
        ending = "" if model.prior is None else " The prior may also be improper, or peak at a bound or a kink."
        warn(
            "The search for the mode did not converge, perhaps because the data have no noise. If so, say that with "
            "Model(..., noise_ratio=0)." + ending,
            ConvergenceWarning,
        )
    return mode


@staged
def _mode(target: PosteriorTarget, problem: Problem) -> Mode:
    with Nodes(target) as nodes:
        peak = take_tree(find_modes(nodes, VERY_FLAT).peaks, 0)
    # A warp's Jacobian moves the mode, and differences find it only roughly. Costly nodes make do with those.
    if not target.problem.prior.is_trusted or not (problem.is_costly or problem.space.correlation.is_simple):
        peak = climb(problem.derivatives, peak._replace(x=target.problem.prior.warp.forward(peak.x)))
    nan_if_invalid = 0 * target.problem.likelihood.data.scale[0]
    return Mode(peak.x + nan_if_invalid, peak.hessian, peak.steps, peak.converged)
