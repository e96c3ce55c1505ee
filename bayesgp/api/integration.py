"""This module integrates an observation's posterior: over each kernel by an engine, and over the power."""

from typing import NamedTuple

from jax.sharding import Mesh

from ..gp.model import has_power
from ..gp.observation import Observation
from ..gp.transforms import Powers
from ..integrate.engines import Engine, engine_for
from ..results.info import cause_code, judge
from ..results.integral import Total, add_up
from ..results.integrating import integral_of
from ..results.power_grid import PowerDensity, PowerGrid
from ..results.targets import PILOT_LENGTHS, PosteriorTarget
from ..runtime.arrays import Array, frozen, has_tracer, xp
from ..runtime.tracing import staged

_POWERS = 24  # nodes; near the peak they are then about a standard deviation apart
_MORE_POWERS = 48  # for a tight tol, many sites, or a second try
_TIGHT_TOL = 1e-4  # the default of `fit`; a smaller one takes more powers
_MANY_SITES = 1000
_POWER_SHARE = 0.1  # of tol, left for the nodes for the power
_LEAST_SAMPLED_TOL = 3e-3  # sampling would take many minutes to miss a smaller one too
SECOND_TRY_TOL = 1e-5  # a second try takes the sizes for this tol, or for one a hundred times below its own


class Plan(NamedTuple):
    """A plan says how to integrate."""

    method: str
    tol: Array
    sizes_tol: Array  # the tol that sets the static sizes
    mesh: Mesh | None = None
    left_out: Array | None = None
    must_sample: bool = False  # whether the emulator has failed on hidden values


class Attempt(NamedTuple):
    targets: list[PosteriorTarget]  # for each kernel
    total: Total


def integrate(observation: Observation, plan: Plan) -> Attempt:
    """Sizes are fixed under a trace. A plain call can afford the rare second try, with finer grids."""
    observation = observation.with_survey(plan.left_out)
    grid, spent = _first_power_grid(observation, plan)
    attempt = _attempt(observation, plan, grid, spent)
    if _fails_by(attempt, plan, "power") and attempt.total.power is not None:
        grid = PowerGrid.around(*attempt.total.power.moments(), _MORE_POWERS)
        attempt = _attempt(observation, plan, grid, attempt.total.evaluations)
    if _should_sample(attempt, plan):
        attempt = _attempt(observation, plan._replace(must_sample=True), grid, attempt.total.evaluations)
    elif _fails_by(attempt, plan, "grid"):
        finer = plan._replace(sizes_tol=xp.minimum(plan.sizes_tol / 100, SECOND_TRY_TOL))
        if _engines(attempt.targets, finer) != _engines(attempt.targets, plan):
            attempt = _attempt(observation, finer, grid, attempt.total.evaluations)
    return attempt


def _should_sample(attempt: Attempt, plan: Plan) -> bool:
    """Tell whether an interpolant ran out of nodes where those are cheap enough to sample."""
    target = attempt.targets[0]
    is_emulated = target.cost.is_high and target.problem.likelihood.is_approximate
    ran_out = _fails_by(attempt, plan, "budget") or _fails_by(attempt, plan, "rough_prior")
    return is_emulated and ran_out and bool(plan.tol >= _LEAST_SAMPLED_TOL)


def _fails_by(attempt: Attempt, plan: Plan, cause: str) -> bool:
    """Tell whether the fit misses its tol, and this cause is the largest or the rest would pass without it."""
    errors, code = attempt.total.errors, cause_code(cause)
    if has_tracer(errors, plan.tol):
        return False
    info = judge(errors, plan.tol, 0)
    return bool(~info.converged & ((info.cause == code) | (errors.sum() - errors[code] <= plan.tol)))


def _targets(observation: Observation, plan: Plan, powers: Powers) -> list[PosteriorTarget]:
    problems = observation.for_engines(observation.problems(powers, plan.left_out))
    return [observation.target(problem, plan.mesh, plan.must_sample) for problem in problems]


def _engines(targets: list[PosteriorTarget], plan: Plan) -> list[Engine[object]]:
    return [engine_for(plan.method, target, plan.sizes_tol) for target in targets]


@staged
def _log_power_mass(target: PosteriorTarget) -> Array:
    return frozen(target).log_power_mass()


def _first_power_grid(observation: Observation, plan: Plan) -> tuple[PowerGrid | None, int]:
    """Return the nodes for an unknown power, and the factorisations that it took to place them."""
    if not has_power(observation.model):
        return None, 0
    even = PowerGrid.even(_POWERS)
    targets = _targets(observation, plan, even.powers)
    log_mass = _log_power_mass(targets[len(targets) // 2])
    centre, deviation = frozen(PowerDensity(even, log_mass - even.powers.log_weights).moments())
    demanding = has_tracer(plan.tol) or plan.tol < _TIGHT_TOL or len(observation.y) > _MANY_SITES
    return PowerGrid.around(centre, deviation, _MORE_POWERS if demanding else _POWERS), PILOT_LENGTHS


def _attempt(observation: Observation, plan: Plan, grid: PowerGrid | None, spent: Array | int) -> Attempt:
    targets = _targets(observation, plan, Powers.single() if grid is None else grid.powers)
    # `add_up` counts the kernels' errors up to this many times.
    tol = xp.asarray(plan.tol / (2 - 1 / len(targets)) * (1 if grid is None else 1 - _POWER_SHARE))
    pairs = zip(targets, _engines(targets, plan), strict=True)
    integrals = tuple(integral_of(target, engine, tol, plan.mesh) for target, engine in pairs)
    total = add_up(integrals, targets[0].problem.likelihood, grid)
    return Attempt(targets, total._replace(evaluations=total.evaluations + spent))
