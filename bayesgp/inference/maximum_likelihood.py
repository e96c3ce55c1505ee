"""The maximum-likelihood estimate, for comparison with the full posterior."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..engines.modes import best_peaks, scan_points
from ..engines.polynomial.passes import Passes
from ..engines.polynomial.search import FLAT, VERY_FLAT, rough_modes
from ..inputs import Values
from ..model.likelihood import restricted_likelihood
from ..model.model import Model, Params, WideParams
from ..model.reading import Truth, as_params
from ..model.space import Point
from ..model.transforms import Powers, box_cox_constants, recipe_of
from ..numerics.climbing import Peak, climb
from ..numerics.descent import Descent, descend
from ..posterior.info import warn
from ..posterior.problem import Problem, log_residual_of
from ..runtime.arrays import Array, is_known, pick, stack_trees, take_tree, xp
from ..runtime.boundary import public
from ..runtime.compiling import compiled, staged
from ..runtime.derivatives import no_derivative
from ..runtime.loops import map_rows
from ..runtime.threads import one_blas_thread
from ..solvers import solvers_for
from ..solvers.interface import Factor, Solver, factorise
from .checks import warn_of_data
from .observation import Observation, observe

_SCAN_LENGTHS, _SCAN_COLUMNS = 24, 21  # about three to a unit of log length, and one to a unit of w
_SCAN_ANGLES = np.linspace(0.2, np.pi - 0.2, 7)  # for the power, short of its ends, where it would be stuck
_BELOW_SHORTEST = 2.0  # in logs; the search may go this far into the lengths at which nothing is correlated
_MOST_STEPS = 200
_SLOPE = 1e-5  # of the log likelihood, in log parameters, that counts as zero
_SLOPE_ALLOWED = 100 * _SLOPE  # rounding can end the line search a little before the slope is met


class MaximumLikelihood(NamedTuple):
    """The estimate `params`, the `steps` from the best start, and whether they `converged`."""

    params: Params[Array] | WideParams[Array]
    steps: Array
    converged: Array


class _Candidate(NamedTuple):
    """One kernel's best."""

    truth: Truth
    loss: Array
    steps: Array
    converged: Array


@public
def maximum_likelihood(model: Model, y: Values) -> MaximumLikelihood:
    """The parameters that maximise `log_density` for `y` (n,), from the best peaks of a scan.

    The kernel and the power are among them, if the model leaves those open. The maximum is often on a boundary, such
    as a noise ratio of zero. The search then ends where the likelihood has levelled off.
    """
    observation = no_derivative(observe(model, y), "maximum_likelihood has no derivative. log_density has.")
    warn_of_data(observation.model, observation.space.noise, observation.neighbours, observation.y)
    with one_blas_thread(len(observation.y)):
        # Costly steps are left to Python, which shows their progress.
        result = (compiled if observation.solvers[0].has_slices else staged)(_estimate)(observation)
    if is_known(~result.converged):
        warn("The likelihood was still rising where the search stopped, perhaps because the data have no noise.")
    return result


def _estimate(observation: Observation) -> MaximumLikelihood:
    candidates = stack_trees([_best_for(observation, kernel) for kernel in range(len(observation.solvers))])
    best = take_tree(candidates, xp.nan_to_num(candidates.loss, nan=np.inf).argmin())
    return MaximumLikelihood(as_params(observation.model, best.truth), best.steps, best.converged)


def _power(angle: Array) -> Array:
    """The search moves this angle, so that it can stop smoothly at either end of the power's range."""
    return 1 - xp.cos(angle)


class _Profile(NamedTuple):
    """The likelihood at the best coefficients, and at the best variance unless that is a coordinate."""

    loss: Float[Array, "powers ratios"]
    log_residual: Float[Array, "powers ratios"]
    factor: Factor


def _profile(problem: Problem, known_mean: Solver, point: Point) -> _Profile:
    """S² is the same as with the coefficients integrated out. The determinant is that of G alone."""
    factor = factorise(problem.solver.at(point.log_lengths), point.noise_ratio)
    log_determinant = factorise(known_mean.at(point.log_lengths), point.noise_ratio).log_determinant
    log_residual = log_residual_of(factor.residual_sum(problem.data.residual), problem.data)
    loss = -restricted_likelihood(problem.design.size, log_determinant, log_residual, point.log_variance)
    return _Profile(loss, log_residual, factor)


class _Search(NamedTuple):
    """Over `x`, which is `u` and then the power's angle if there is one."""

    observation: Observation  # with one solver
    known_mean: Solver
    angles: Float[Array, "powers free"]  # to scan
    scanned: Problem  # at those

    def at(self, x: Array) -> tuple[Problem, Point, _Profile]:
        space = self.observation.space
        u, problem = (
            xp.clip(x[: space.size], *_bounds(self.scanned)),
            _at_angles(self.observation, x[None, space.size :]),
        )
        point = space.row(space.log_lengths(u), space.inner(u)[None])
        return problem, point, _profile(problem, self.known_mean, point)

    def loss(self, x: Array) -> Array:
        return self.at(x)[2].loss[0, 0]

    def stages(self) -> list["_Search"]:
        """From the cheapest sample of the sites to all of them."""
        pairs = zip(self.scanned.solver.rougher(), self.known_mean.rougher(), strict=True)
        rough = [self._replace(observation=self.observation._replace(solvers=(a,)), known_mean=b) for a, b in pairs]
        return [*rough, self]


class _End(NamedTuple):
    x: Array
    steps: Array
    converged: Array


def _at_angles(observation: Observation, angles: Float[Array, "powers free"]) -> Problem:
    return observation.problems(Powers(_power(angles).sum(axis=1), np.zeros(len(angles))))[0]


def _best_for(observation: Observation, kernel: int) -> _Candidate:
    observation = observation._replace(solvers=(observation.solvers[kernel],))
    model, space = observation.model, observation.space
    angles = _SCAN_ANGLES[:, None] if model.transform == "box_cox" else np.zeros((1, 0))
    scanned = _at_angles(observation, angles)
    search = _Search(observation, solvers_for(model, scanned.design.without_regressors())[kernel], angles, scanned)
    best = _descend_from_peaks(search) if scanned.solver.has_slices else _climb_in_stages(search)

    problem, point, profile = search.at(best.x)
    design, data = problem.design, problem.data
    log_variance = profile.log_residual[0] - np.log(design.size) if point.log_variance is None else point.log_variance
    shift = data.scale[0] * profile.factor.coefficients(data.residual).shift[0, 0]
    constants = box_cox_constants(recipe_of(observation.model), observation.y)
    poison = observation.poison + 0 * data.scale[0]  # invalid traced data give NaN throughout
    truth = Truth(
        length=space.length(point) * poison,
        noise_ratio=space.stated_noise_ratio(point)[0] * poison,
        variance=xp.exp(log_variance[0]) * poison,
        coefficients=design.to_user @ data.fitted[0] + shift,
        kernel=np.array(kernel),
        power=_power(best.x[space.size :]).sum() * poison,
        shift=constants[0],
        centre=constants[1],
        angle=space.geometry.angle(point.log_lengths * poison),
    )
    inside = (space.inner(best.x[: space.size]) > space.inner(_bounds(scanned)[0])).all()
    return _Candidate(truth, profile.loss[0, 0], best.steps, best.converged & inside & xp.isfinite(poison))


def _bounds(problem: Problem) -> tuple[Array, Array]:
    space, domain = problem.space, problem.domain
    lowest, highest = (
        space.inner_at(np.full(space.noise.free, w), np.zeros(())) for w in space.noise.w_range(problem.design.size)
    )
    return space.join(domain.shortest - _BELOW_SHORTEST, lowest), space.join(domain.longest, highest)


def _scan(problem: Problem, known_mean: Solver, angles: Array) -> tuple[Array, Array]:
    """A table of points, each at its best power, and their log likelihoods. A batch shares the factorisations."""
    space = problem.space
    grid = scan_points(space, problem.domain.scan(_SCAN_LENGTHS), np.linspace(*space.noise.plausible, _SCAN_COLUMNS))
    u = space.from_grid(grid, jnp.zeros(grid.shape[:-1]))

    def row(inputs: tuple[Array, Array]) -> Array:
        return _profile(problem, known_mean, space.row(*inputs)).loss

    losses = map_rows(row, (space.log_lengths(grid)[:, 0], space.inner(u)))
    return jnp.concatenate([u, jnp.asarray(angles)[losses.argmin(axis=1)]], axis=-1), -losses.min(axis=1)


def _descend_from_peaks(search: _Search) -> _End:
    def from_peak(peak: tuple[Array, Array]) -> Descent:
        start, exists = peak
        return descend(search.loss, start, _SLOPE, exists * _MOST_STEPS)

    ends = map_rows(from_peak, best_peaks(*_scan(search.scanned, search.known_mean, search.angles)))
    best = take_tree(ends, jnp.nan_to_num(ends.value, nan=jnp.inf).argmin())
    return _End(best.x, best.steps, best.slope < _SLOPE_ALLOWED)


def _climb_in_stages(search: _Search) -> _End:
    """Where every value is costly: from the posterior's rough mode, through larger and larger samples of the sites."""
    problem, stages = search.scanned, search.stages()
    with Passes(problem) as passes:

        def heights(stage: _Search, points: Array) -> Array:
            return -passes.each(_Search.loss, stage, points)

        modes = rough_modes(problem, passes)
        starts = xp.hstack([xp.tile(pick(modes.x, modes.height.argmax()), (len(search.angles), 1)), search.angles])
        peak = Peak.guess(pick(starts, heights(stages[0], starts).argmax()), problem.freedom**-0.5)
        for stage in (stages[0], *stages[:-1]):
            peak = climb(functools.partial(heights, stage), peak, FLAT)
        peak = climb(functools.partial(heights, search), peak, VERY_FLAT)
    return _End(peak.x, peak.steps, peak.converged)
