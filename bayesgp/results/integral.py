"""The integral of each kernel's posterior, from whatever an engine leaves, and their total."""

import functools
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..gp.cavities import Solved
from ..gp.costly import CostlyTarget, Interpolated
from ..gp.gaussian import Coefficients, Gaussian
from ..gp.problem import Conditionals, Problem, at_nodes
from ..gp.targets import PosteriorTarget
from ..gp.transforms import POWER_RANGE
from ..integrate.emulation import Chart
from ..integrate.engines import Engine, can_be_traced, largest_result
from ..integrate.results import Errors, Filled, Scattered, Sizes
from ..integrate.rules import MOST_CENTRES, Cloud, Rule, few_centres
from ..integrate.surface import Surface, summed, thin
from ..integrate.warp import Unwarped
from ..runtime.arrays import TINY, Array, frozen, has_tracer, log_sum_exp, normalised, pick, stack_trees, xp
from ..runtime.host import on_host
from ..runtime.linalg import eigh
from ..runtime.tracing import one_at_a_time, staged
from . import derivatives, marginals
from .approximation import PROBES_PER_AXIS, Approximation, approximation_of
from .info import by_cause
from .marginals import Marginals
from .power_grid import PowerDensity, PowerGrid


class Integral(NamedTuple):
    """One kernel's posterior."""

    log_evidence: Array  # the log of the integral of `log_posterior`, over `u` and any power
    density: Surface | Cloud
    marginals: Marginals
    rule: Rule
    conditionals: Conditionals
    shown: Cloud  # the rule that the user sees
    errors: Float[Array, " causes"]
    evaluations: Array
    # Where nodes are costly, predictions take a smaller rule, and draws take interpolated conditionals.
    few_nodes: Rule | None = None
    interpolated: Interpolated | None = None
    approximation: Approximation | None = None
    solved: Solved | None = None  # by any iteration, at the few nodes

    def with_nodes_in_u(self, warp: Unwarped) -> "Integral":
        """Move the rules to `u`. The `density` and the `interpolated` conditionals keep the engine's coordinates."""
        return self._replace(
            rule=self.rule.moved(warp.forward),
            shown=self.shown._replace(nodes=warp.forward(self.shown.nodes)),
            few_nodes=self.few_nodes and self.few_nodes.moved(warp.forward),
        )


@staged
def integral_of(target: PosteriorTarget, engine: Engine[object], tol: Array, mesh: Mesh | None) -> Integral:
    """Run an engine on one kernel's target, and turn whatever it leaves into an integral."""
    still = frozen(target)
    if has_tracer(still, tol) and not can_be_traced(target):
        result = on_host(functools.partial(_search, engine), (still, tol), largest_result(engine, target))
        return _of_a_result(target.problem, still, engine.sizes, tol, result)
    found = engine.search(still, tol, engine.sizes, mesh)
    return one_at_a_time(functools.partial(_fill, engine), target.problem, (still, tol, found))


def _search(engine: Engine[object], inputs: tuple[PosteriorTarget, Array]) -> Filled | Scattered | None:
    target, tol = inputs
    if np.isnan(target.problem.likelihood.data.scale.sum() + tol):  # traced input that failed its checks
        return None
    return engine.fill(target, tol, engine.sizes, engine.search(target, tol, engine.sizes, None))


def _fill(engine: Engine[object], problem: Problem, fixed: tuple[PosteriorTarget, Array, object]) -> Integral:
    target, tol, found = fixed
    return _of_a_result(problem, target, engine.sizes, tol, engine.fill(target, tol, engine.sizes, found))


def _of_a_result(
    problem: Problem, target: PosteriorTarget, sizes: Sizes, tol: Array, result: Filled | Scattered
) -> Integral:
    """Return the integral of an engine's result. `problem` is the target's own, but for its derivatives."""
    if isinstance(result, Filled):
        integral = _of_a_grid(target, problem, result, sizes, tol)
    elif isinstance(target, CostlyTarget):
        integral = _of_an_emulator(target, result, sizes, tol)
    else:
        conditionals = at_nodes(Conditionals.of, result.rule, target.problem, None, label="fit")
        result = result._replace(evaluations=result.evaluations + result.rule.rows)
        integral = _of_a_cloud(target, problem, result, sizes, conditionals)
    if problem.is_costly and not has_tracer(result):
        integral = _with_approximation(target, integral)
    return integral.with_nodes_in_u(problem.prior.warp)


def _of_a_grid(target: PosteriorTarget, problem: Problem, filled: Filled, sizes: Sizes, tol: Array) -> Integral:
    still = derivatives.Cells(filled.log_density, target.log_residual(filled.channels, filled.offset[..., None]))
    log_density, log_residual = derivatives.of_a_grid(still, filled.grid, problem)
    surface, log_evidence = summed(filled.grid, log_density)
    found = marginals.on_a_surface(problem, surface, log_density, log_residual, sizes.bins)
    thinned = thin(frozen(surface), found.log_variance, tol, sizes.kept_rows, sizes.nodes)
    rule, evaluations = thinned.rule, filled.evaluations
    if filled.details is None:
        conditionals = at_nodes(Conditionals.of, rule, target.problem, None, label="fit")
        evaluations = evaluations + rule.rows
    else:  # the engine has interpolated the coefficients
        both = filled.details(thinned).reshape(len(rule.weights), 2, *problem.likelihood.data.fitted.shape)
        kept = pick(still.log_residual, (slice(None), *map(pick, thinned.kept, thinned.places)))
        conditionals = Conditionals(kept.T, Coefficients(both[:, 0], both[:, 1]))

    # The rule has fewer nodes than the grid, so the evidence takes its derivative from there.
    rule, conditionals, log_evidence = derivatives.of_a_rule(rule, conditionals, frozen(log_evidence), problem)
    own, errors = filled.own_rule, filled.errors._replace(grid=filled.errors.grid + found.error + thinned.error)
    return Integral(
        log_evidence=log_evidence,
        density=surface,
        marginals=found.marginals,
        rule=rule,
        conditionals=conditionals,
        shown=Cloud(rule.nodes, rule.weights) if own is None else derivatives.of_a_cloud(own, np.zeros(()), problem)[0],
        errors=_by_cause(target.problem, errors, thinned.rule),
        evaluations=evaluations,
    )


def _of_a_cloud(
    target: PosteriorTarget, problem: Problem, result: Scattered, sizes: Sizes, conditionals: Conditionals
) -> Integral:
    log_residual = target.log_residual(result.channels, result.offset)
    cloud, log_residual = derivatives.of_a_cloud(result.cloud, log_residual, problem)
    rule, conditionals, log_evidence = derivatives.of_a_rule(result.rule, conditionals, result.log_integral, problem)
    return Integral(
        log_evidence=log_evidence,
        density=cloud,
        marginals=marginals.on_a_cloud(problem, cloud, log_residual, sizes.bins),
        rule=rule,
        conditionals=conditionals,
        shown=Cloud(rule.nodes, rule.weights),
        errors=_by_cause(target.problem, result.errors, result.rule),
        evaluations=result.evaluations,
    )


def _of_an_emulator(target: CostlyTarget, result: Scattered, sizes: Sizes, tol: Array) -> Integral:
    """Return an integral whose conditionals are interpolated, and whose predictions take few nodes."""
    assert result.fitted is not None
    problem, rule, interpolated = target.problem, result.rule, target.interpolated(result.fitted)
    likelihood, found = problem.likelihood, interpolated.at(rule.nodes)
    log_residual = likelihood.log_residual(found.log_sum.T)
    log_estimate = likelihood.variance.log_estimate(log_residual, problem.scales(rule.nodes).log_variance)
    coefficients = likelihood.coefficients(found.regression.coefficients(problem.design), log_estimate)
    integral = _of_a_cloud(target, problem, result, sizes, Conditionals(log_residual.T, coefficients))
    integral = integral._replace(interpolated=interpolated)
    if has_tracer(result):  # only for the shapes. Hidden values may yet be sampled, which leaves no emulator
        few_nodes = Rule.scattered(rule.nodes[:MOST_CENTRES], rule.weights[:MOST_CENTRES])
        return (
            integral._replace(interpolated=None)
            if likelihood.is_approximate
            else integral._replace(few_nodes=few_nodes)
        )

    def logs(u: Array) -> Float[Array, "nodes logs"]:
        """Return the coordinates, and the logs of the variance and of the noise variance."""
        log_variance = _log_variance(problem, integral, u)
        return np.column_stack([u, log_variance, log_variance + np.log(problem.scales(u).noise_ratio + TINY)])

    share = 0.2  # of tol
    # With few hidden values, a prediction moves with `u` by more than the rule's probes can tell.
    fewest = min(2**14 // problem.design.size, 128) if likelihood.is_approximate else 1
    few_nodes, error = few_centres(interpolated.chart, rule, logs, share * tol, fewest)
    nodes = few_nodes.trimmed().nodes
    log_residual = likelihood.log_residual(interpolated.at(nodes).log_sum.T).T
    u, extent = problem.prior.warp.forward(nodes), problem.design.placement.extent
    in_extents = problem.solver.correlation.in_extents(problem.space.outer(u), extent)
    solved = likelihood.solved_at(np.hstack([in_extents, problem.space.inner(u)]), log_residual)
    return integral._replace(few_nodes=few_nodes, solved=solved, errors=integral.errors + by_cause({"grid": error}))


def _log_variance(problem: Problem, integral: Integral, u: Float[Array, "nodes size"]) -> Float[Array, " nodes"]:
    """Return the log variance of a costly problem at the likeliest power, up to a constant."""
    given = problem.scales(u).log_variance
    if integral.interpolated is None:
        return given
    log_sum = integral.interpolated.at(u).log_sum[:, integral.marginals.power_mass.argmax()]
    return problem.likelihood.variance.log_estimate(log_sum, given)


def _with_approximation(target: PosteriorTarget, integral: Integral) -> Integral:
    problem, rule, work = target.problem, integral.rule, target.cost.work
    if integral.interpolated is None:
        mean = rule.weights @ rule.nodes
        gaps = rule.nodes - mean
        chart = Chart(mean, eigh((gaps.T * rule.weights) @ gaps).vectors.T)
        work = work._replace(compiling=False)  # so few nodes would not repay it
    else:
        chart = integral.interpolated.chart
    return integral._replace(
        evaluations=integral.evaluations + PROBES_PER_AXIS * problem.space.size,
        approximation=approximation_of(problem, work, chart, rule, _log_variance(problem, integral, rule.nodes)),
    )


def _by_cause(problem: Problem, errors: Errors, rule: Rule) -> Array:
    named = {"budget": errors.budget, problem.unresolved: errors.rounding, "length": errors.tails, "grid": errors.grid}
    return by_cause(problem.prior.blame(named, rule))


class Total(NamedTuple):
    """The integrals of all the kernels together."""

    integrals: tuple[Integral, ...]
    shares: Float[Array, " kernels"]
    power: PowerDensity | None
    errors: Float[Array, " causes"]
    evaluations: Array

    @property
    def log_evidence(self) -> Array:
        """The evidence, with equally likely kernels and a uniform prior for any power."""
        logs = xp.stack([integral.log_evidence for integral in self.integrals])
        extent = 1.0 if self.power is None else POWER_RANGE[1] - POWER_RANGE[0]
        return log_sum_exp(logs, axis=0) - np.log(len(logs) * extent)

    @property
    def approximation_error(self) -> Array:
        found = [part.approximation for part in self.integrals if part.approximation is not None]
        if not found:
            return np.zeros(())
        gaps, changes = stack_trees(found)
        logs = xp.log(self.shares + TINY) + changes
        moved = normalised(logs)
        return xp.minimum(self.shares @ gaps + xp.abs(moved - self.shares).max(), 1.0)


@staged
def add_up(integrals: tuple[Integral, ...], likelihood: Gaussian, grid: PowerGrid | None) -> Total:
    """Weigh the kernels by their evidence, and find the density of any power."""
    log_evidence = xp.stack([integral.log_evidence for integral in integrals])
    shares = normalised(log_evidence)
    # A kernel's error counts by its share, and again by how far it can move that share.
    errors = frozen(shares * (2 - shares)) @ xp.stack([integral.errors for integral in integrals])
    evaluations = xp.stack([integral.evaluations for integral in integrals]).sum()
    if grid is None:
        return Total(integrals, shares, None, errors, evaluations)

    log_masses = xp.stack([_log_power_mass(integral, likelihood) for integral in integrals])
    log_mass = log_sum_exp(log_masses + xp.log(shares + TINY)[:, None], axis=0)
    power = PowerDensity(grid, log_mass - grid.powers.log_weights)
    # The rules give the power's density. The engines' fine grids show how well they do that.
    fine_mass = shares @ xp.stack([integral.marginals.power_mass for integral in integrals])
    thinning = frozen(xp.abs(xp.cumsum(xp.exp(log_mass) - fine_mass)).max())
    errors = errors + by_cause({"power": power.error(), "grid": thinning})
    return Total(integrals, shares, power, errors, evaluations)


def _log_power_mass(integral: Integral, likelihood: Gaussian) -> Float[Array, " powers"]:
    weights = integral.rule.weights
    logs = likelihood.log_shares(integral.conditionals.log_residual.T) + xp.log(weights + TINY)
    return log_sum_exp(xp.where(weights == 0, -np.inf, logs), axis=1)
