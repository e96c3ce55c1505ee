"""An observation's posterior: over each kernel by an engine and over any power, with a second try if that misses."""

from typing import NamedTuple

from jax.sharding import Mesh

from ..gp.model import has_power, is_latent
from ..gp.observation import Observation
from ..gp.targets import PILOT_LENGTHS, PosteriorTarget
from ..gp.transforms import Powers
from ..integrate.engines import engine_for
from ..results.info import cause_code, judge
from ..results.integral import Total, add_up, integral_of
from ..results.posterior import Posterior, assemble, with_inputs
from ..results.power_grid import PowerDensity, PowerGrid
from ..runtime.arrays import Array, frozen, has_tracer, xp
from ..runtime.tracing import staged

_POWERS = 24  # nodes; near the peak they are then about a standard deviation apart
_COSTLY_POWERS = 12  # where each takes an iteration of its own, and tol is loose
MORE_POWERS = 48  # for a tight tol, many sites, or a second try
_POWER_SHARE = 0.1  # of tol, for those nodes
SECOND_TRY_TOL = 1e-5  # a second try takes the sizes for this tol, or for one a hundred times below its own


class Plan(NamedTuple):
    """How to integrate."""

    method: str
    tol: Array
    sizes_tol: float  # the tol that sets the static sizes
    mesh: Mesh | None = None
    left_out: Array | None = None
    powers: int = 0  # the fewest nodes for an unknown power
    must_sample: bool = False  # whether the emulator has failed on hidden values

    @staticmethod
    def of(method: str, tol: Array, mesh: Mesh | None = None) -> "Plan":
        """Return the first plan. A traced `tol` gets the sizes of a second try."""
        return Plan(method, tol, SECOND_TRY_TOL if has_tracer(tol) else float(tol), mesh)


class Attempt(NamedTuple):
    targets: list[PosteriorTarget]  # for each kernel
    total: Total


def integrate(observation: Observation, plan: Plan) -> Attempt:
    """Integrate, and try again where that can mend a miss. Only concrete results can tell of one."""
    observation = observation.with_survey(plan.left_out)
    grid, spent = first_power_grid(observation, plan)
    found = attempt(observation, plan, grid, spent)
    # A prediction adds the error of its own nodes for the power, so some of tol must be left for that.
    if _fails_by(found, plan._replace(tol=(1 - _POWER_SHARE) * plan.tol), "power") and found.total.power is not None:
        grid = PowerGrid.around(*found.total.power.moments(), MORE_POWERS)
        found = attempt(observation, plan, grid, found.total.evaluations)
    if _should_sample(found, plan):
        return attempt(observation, plan._replace(must_sample=True), grid, found.total.evaluations)
    if _fails_by(found, plan, "grid") and (finer := with_finer_grids(plan, found.targets[0])) is not plan:
        return attempt(observation, finer, grid, found.total.evaluations)
    return found


def with_finer_grids(plan: Plan, target: PosteriorTarget) -> Plan:
    """Return the plan for a second try, or the same plan if there is no finer grid."""
    finer = plan._replace(sizes_tol=min(plan.sizes_tol / 100, SECOND_TRY_TOL))
    now, then = (engine_for(plan.method, target, each.sizes_tol).sizes for each in (plan, finer))
    return finer if then.rows > now.rows else plan


def first_power_grid(observation: Observation, plan: Plan) -> tuple[PowerGrid | None, int]:
    """Return the nodes for an unknown power, and the factorisations that it took to place them."""
    if not has_power(observation.model):
        return None, 0
    is_costly = is_latent(observation.model, observation.response)
    even = PowerGrid.even(_COSTLY_POWERS if is_costly else _POWERS)
    targets = targets_of(observation, plan, even.powers)
    log_mass = _log_power_mass(targets[len(targets) // 2])
    centre, deviation = frozen(PowerDensity(even, log_mass - even.powers.log_weights).moments())
    is_demanding = plan.sizes_tol < 1e-4 or (len(observation.response.y) > 1000 and not is_costly)
    count = MORE_POWERS if is_demanding else max(plan.powers, len(even.powers.values))
    return PowerGrid.around(centre, deviation, count), PILOT_LENGTHS


def attempt(observation: Observation, plan: Plan, grid: PowerGrid | None, spent: Array | int) -> Attempt:
    """Integrate once, at these nodes for any power. Some evaluations have been `spent` already."""
    targets = targets_of(observation, plan, Powers.single() if grid is None else grid.powers)
    engines = [engine_for(plan.method, target, plan.sizes_tol) for target in targets]
    # `add_up` counts the kernels' errors up to twice.
    tol = xp.asarray(plan.tol / (2 - 1 / len(targets)) * (1 if grid is None else 1 - _POWER_SHARE))
    pairs = zip(targets, engines, strict=True)
    integrals = tuple(integral_of(target, engine, tol, plan.mesh) for target, engine in pairs)
    total = add_up(integrals, targets[0].problem.likelihood, grid)
    return Attempt(targets, total._replace(evaluations=total.evaluations + spent))


def posterior_of(observation: Observation, found: Attempt, tol: Array) -> Posterior:
    model, response = observation.model, observation.response
    # Under jit, concrete inputs stay so: the sites can still be searched, and the hidden rows picked.
    return with_inputs(assemble(model, response, found.targets[0].problem, found.total, tol), model, response)


def targets_of(observation: Observation, plan: Plan, powers: Powers) -> list[PosteriorTarget]:
    problems = observation.for_engines(observation.problems(powers, plan.left_out))
    return [observation.target(problem, plan.mesh, plan.must_sample, plan.sizes_tol) for problem in problems]


def _should_sample(found: Attempt, plan: Plan) -> bool:
    """Tell whether an emulator ran out of nodes where those are cheap enough to sample."""
    least_tol = 3e-3  # sampling would take many minutes to miss a smaller one too
    target = found.targets[0]
    is_emulated = target.cost.is_high and target.problem.can_be_sampled
    ran_out = _fails_by(found, plan, "budget") or _fails_by(found, plan, "rough_prior")
    return is_emulated and ran_out and bool(plan.tol >= least_tol)


def _fails_by(found: Attempt, plan: Plan, cause: str) -> bool:
    """Tell whether the fit misses its tol, and this cause is the largest or the rest would pass without it."""
    errors, code = found.total.errors, cause_code(cause)
    if has_tracer(errors, plan.tol):
        return False
    info = judge(errors, plan.tol, 0)
    return bool(~info.converged & ((info.cause == code) | (errors.sum() - errors[code] <= plan.tol)))


@staged
def _log_power_mass(target: PosteriorTarget) -> Array:
    return frozen(target).log_power_mass()
