"""`posterior_mode` runs the engines' mode finder on its own."""

from typing import NamedTuple

from ..gp.censoring import with_flags
from ..gp.model import Model
from ..gp.observation import observe
from ..gp.problem import Problem
from ..inputs import Values
from ..integrate.modes import VERY_FLAT, find_modes
from ..integrate.target import Nodes
from ..integrate.trust_region import climb
from ..results.info import warn
from ..results.targets import PosteriorTarget
from ..runtime.arrays import Array, is_known, take_tree
from ..runtime.boundary import public
from ..runtime.derivatives import no_derivative
from ..runtime.tracing import staged
from .densities import one_problem


class Mode(NamedTuple):
    """This holds the mode `u` (k,), the `hessian` (k, k) of `log_posterior` there, `steps`, and if they `converged`."""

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
    observation = observe(with_flags(model, y, below, above), y)
    problem = one_problem(observation, power, "posterior_mode")
    problem = no_derivative(problem, "posterior_mode has no derivative. log_posterior has.")
    mode = _mode(observation.target(observation.for_engines((problem,))[0]), problem)
    if is_known(~mode.converged):
        ending = "." if model.prior is None else ", or because the prior is improper or peaks at a bound or a kink."
        warn("The search for the mode did not converge, perhaps because the data have no noise" + ending)
    return mode


@staged
def _mode(target: PosteriorTarget, problem: Problem) -> Mode:
    with Nodes(target) as nodes:
        peak = take_tree(find_modes(nodes, VERY_FLAT).peaks, 0)
    if not target.problem.prior.is_tame:  # a warp's Jacobian has moved the mode
        peak = climb(problem.derivatives, peak._replace(x=target.problem.prior.warp.forward(peak.x)))
    poison = 0 * target.problem.likelihood.data.scale[0]  # invalid traced data give NaN
    return Mode(peak.x + poison, peak.hessian, peak.steps, peak.converged)
