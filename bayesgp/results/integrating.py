"""This module runs an engine on one kernel's target, and turns whatever it leaves into an `Integral`."""

import functools

import numpy as np
from jax.sharding import Mesh

from ..gp.problem import Problem
from ..integrate.engines import Engine
from ..integrate.results import Errors, Filled, Scattered, Sizes
from ..integrate.rules import Cloud, Rule
from ..integrate.surface import summed, thin
from ..runtime.arrays import Array, frozen, pick
from ..runtime.derivatives import no_derivative
from ..runtime.tracing import one_at_a_time, staged
from . import derivatives, marginals
from .info import by_cause
from .integral import Conditionals, Integral
from .targets import PosteriorTarget

_NO_DERIVATIVE = "With neighbours, censored values or counts, fit has no derivative. log_posterior has."


@staged
def integral_of(target: PosteriorTarget, engine: Engine[object], tol: Array, mesh: Mesh | None) -> Integral:
    if target.problem.is_costly:
        target = no_derivative(target, _NO_DERIVATIVE)
    still = frozen(target)
    found = engine.search(still, tol, engine.sizes, mesh)
    return one_at_a_time(functools.partial(_summarise, engine), target.problem, (still, tol, found))


def _summarise(engine: Engine[object], problem: Problem, fixed: tuple[PosteriorTarget, Array, object]) -> Integral:
    """`problem` is the target's own, but for its derivatives."""
    target, tol, found = fixed
    result = engine.fill(target, tol, engine.sizes, found)
    if isinstance(result, Scattered):
        integral = _of_a_cloud(target, problem, result, engine.sizes)
    else:
        integral = _of_a_grid(target, problem, result, engine.sizes, tol)
    return target.completed(integral, result, tol).with_nodes_in_u(problem.prior.warp)


def _by_cause(problem: Problem, errors: Errors, rule: Rule) -> Array:
    named = {"budget": errors.budget, problem.unresolved: errors.rounding, "length": errors.tails, "grid": errors.grid}
    return by_cause(problem.prior.blame(named, rule))


def _of_a_cloud(target: PosteriorTarget, problem: Problem, result: Scattered, sizes: Sizes) -> Integral:
    log_residual = target.log_residual(result.channels, result.offset)
    cloud, log_residual = derivatives.of_a_cloud(result.cloud, log_residual, problem)
    conditionals, evaluations = target.conditionals(result.rule, result.fitted)
    still = derivatives.Reweighted(result.rule, conditionals, result.log_integral)
    rule, conditionals, log_evidence = derivatives.of_a_rule(still, problem)
    return Integral(
        log_evidence=log_evidence,
        density=cloud,
        marginals=marginals.on_a_cloud(problem, cloud, log_residual, sizes.bins),
        rule=rule,
        conditionals=conditionals,
        shown=Cloud(rule.nodes, rule.weights),
        errors=_by_cause(target.problem, result.errors, result.rule),
        evaluations=result.evaluations + evaluations,
    )


def _of_a_grid(target: PosteriorTarget, problem: Problem, filled: Filled, sizes: Sizes, tol: Array) -> Integral:
    still = derivatives.Cells(filled.log_density, target.log_residual(filled.channels, filled.offset[..., None]))
    log_density, log_residual = derivatives.of_a_grid(still, filled.grid, problem)
    surface, log_evidence = summed(filled.grid, log_density)
    found = marginals.on_a_surface(problem, surface, log_density, log_residual, sizes.bins)
    thinned = thin(frozen(surface), found.log_variance, tol, sizes.kept_rows, sizes.nodes)

    rule = thinned.rule
    if (coefficients := target.coefficients(filled, thinned)) is None:
        conditionals, evaluations = target.conditionals(rule, None)
    else:
        at_nodes = pick(still.log_residual, (slice(None), *map(pick, thinned.kept, thinned.places)))
        conditionals, evaluations = Conditionals(at_nodes.T, coefficients), 0
    # The rule has fewer nodes than the grid, so the evidence takes its derivative from there.
    rule, conditionals, log_evidence = derivatives.of_a_rule(
        derivatives.Reweighted(rule, conditionals, frozen(log_evidence)), problem
    )
    own, errors = filled.own_rule, filled.errors._replace(grid=filled.errors.grid + found.error + thinned.error)
    return Integral(
        log_evidence=log_evidence,
        density=surface,
        marginals=found.marginals,
        rule=rule,
        conditionals=conditionals,
        shown=Cloud(rule.nodes, rule.weights) if own is None else derivatives.of_a_cloud(own, np.zeros(()), problem)[0],
        errors=_by_cause(target.problem, errors, thinned.rule),
        evaluations=filled.evaluations + evaluations,
    )
