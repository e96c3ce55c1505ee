"""This module finds the maximum-likelihood estimate, for comparison with the full posterior."""

import dataclasses
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..gp.censoring import without_flags
from ..gp.data_checks import screen_data
from ..gp.gaussian import Conditional
from ..gp.model import Model, Record, has_counts, has_power
from ..gp.observation import Observation, observe
from ..gp.problem import Problem
from ..gp.reading import Truth, as_params
from ..gp.solver_choice import solvers_for
from ..gp.transforms import POWER_RANGE, Powers, box_cox_constants
from ..gp.variances import Variance
from ..inputs import Values
from ..integrate.modes import VERY_FLAT, best_peaks, find_modes
from ..integrate.target import Cost, Domain, Node, Nodes, Target
from ..results.costly_target import CostlyTarget
from ..results.info import warn
from ..results.targets import PosteriorTarget
from ..runtime.arrays import Array, is_known, side_by_side, stack_trees, take_tree, xp
from ..runtime.boundary import public
from ..runtime.compiling import compiled, staged
from ..runtime.derivatives import no_derivative
from ..runtime.loops import map_rows
from ..runtime.pytrees import pytree
from ..runtime.threads import one_blas_thread
from ..solvers.interface import Solver, factorise
from .descent import Descent, descend

_SCAN_LENGTHS, _SCAN_COLUMNS = 24, 21  # about three to a unit of log length, and one to a unit of w
_SCAN_ANGLES = np.linspace(0.2, np.pi - 0.2, 7)  # for the power, short of its ends, where it would be stuck
_BELOW_SHORTEST = 2.0  # in logs; the search may go this far into the lengths at which nothing is correlated
_MOST_STEPS = 200
_SLOPE = 1e-5  # of the log likelihood, in log parameters, that counts as zero
_SLOPE_ALLOWED = 100 * _SLOPE  # rounding can end the line search a little before the slope is met


class MaximumLikelihood(NamedTuple):
    """This holds the estimate `params`, the `steps` from the best start, and whether they `converged`."""

    params: Record[Array]
    steps: Array
    converged: Array


class _Candidate(NamedTuple):
    """This is the best estimate for one kernel."""

    truth: Truth
    loss: Array
    steps: Array
    converged: Array


@public
def maximum_likelihood(model: Model, y: Values) -> MaximumLikelihood:
    """Find the parameters that maximise `log_density` for `y` (n,), from the best peaks of a scan.

    The kernel and the power are among them, if the model leaves those open. The maximum is often on a boundary, such
    as a noise ratio of zero. The search then ends where the likelihood has levelled off.
    """
    model = without_flags(model)
    if has_counts(model):
        raise ValueError(f'maximum_likelihood does not take family="{model.family}". Use fit, or posterior_mode.')
    observation = no_derivative(observe(model, y), "maximum_likelihood has no derivative. log_density has.")
    screen_data(observation.model, observation.noise, observation.neighbours, observation.y)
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
    lower, upper = POWER_RANGE
    return lower + (upper - lower) * (1 - xp.cos(angle)) / 2


def _at_angles(observation: Observation, angles: Float[Array, "powers free"]) -> Problem:
    return observation.problems(Powers(_power(angles).sum(axis=1), np.zeros(len(angles))))[0]


class _End(NamedTuple):
    x: Array
    steps: Array
    converged: Array


@pytree
class _Profile(Target):
    """This is the likelihood at the best coefficients, and at the best variance unless that is a coordinate.

    Its coordinates `x` are `u`, and then the power's angle if there is one.
    """

    observation: Observation  # with one solver
    known_mean: Solver
    angles: Float[Array, "powers free"]  # to scan
    posterior: PosteriorTarget  # at those

    @property
    def bounds(self) -> tuple[Array, Array]:
        domain, offset = self.posterior.domain, self.posterior.problem.space.noise.offset(np.zeros(()))
        return side_by_side(domain.lower - _BELOW_SHORTEST, domain.w[0] + offset), side_by_side(
            domain.upper, domain.w[-1] + offset
        )

    def given(self, x: Array) -> tuple[Conditional, Float[Array, "1 size"]]:
        size = self.posterior.problem.space.size
        u = xp.clip(x[:size], *self.bounds)[None]
        return _at_angles(self.observation, x[None, size:]).given(u), u

    def variance(self, conditional: Conditional) -> Variance:
        """The coefficients are fitted and not integrated out, so they take no degrees of freedom."""
        return dataclasses.replace(conditional.likelihood.variance, freedom=self.known_mean.design.size)

    def heights(self, conditional: Conditional, u: Float[Array, "nodes size"]) -> Float[Array, "powers nodes"]:
        """S² is the same as with the coefficients integrated out. The determinant is that of G alone."""
        noise_ratio, log_variance, _ = conditional.scales
        factor = factorise(self.known_mean.at(self.posterior.problem.space.outer(u)[0]), noise_ratio)
        variance = self.variance(conditional)
        return variance.log_likelihood(factor.log_determinant, conditional.log_residual, log_variance).value

    def loss(self, x: Array) -> Array:
        return -self.heights(*self.given(x))[0, 0]

    def descend_from_peaks(self) -> _End:
        """Scan with slices, each point at its best power, and descend from the peaks by optax."""
        problem, noise = self.posterior.problem, self.posterior.problem.space.noise
        inner = noise.columns(np.linspace(*noise.plausible, _SCAN_COLUMNS)) + noise.offset(jnp.zeros(()))
        u = side_by_side(self.posterior.outer_scan(_SCAN_LENGTHS)[:, None], inner)
        heights = map_rows(lambda row: self.heights(problem.given(row), row), u)
        table = jnp.concatenate([u, jnp.asarray(self.angles)[heights.argmax(axis=1)]], axis=-1)

        def from_peak(peak: tuple[Array, Array]) -> Descent:
            start, exists = peak
            return descend(self.loss, start, _SLOPE, exists * _MOST_STEPS)

        ends = map_rows(from_peak, best_peaks(table, heights.max(axis=1)))
        best = take_tree(ends, jnp.nan_to_num(ends.value, nan=jnp.inf).argmin())
        return _End(best.x, best.steps, best.slope < _SLOPE_ALLOWED)

    def climb(self) -> _End:
        """Where every value is costly, the engines' mode finder takes this as its target."""
        with Nodes(self) as nodes:
            peak = take_tree(find_modes(nodes, VERY_FLAT).peaks, 0)
        return _End(peak.x, peak.steps, peak.converged)

    @property
    def domain(self) -> Domain:
        far = np.full(self.posterior.problem.space.size + self.angles.shape[1], np.inf)
        return Domain(-far, far, far, np.zeros((1, 0)), self.posterior.domain.sharpness)

    @property
    def cost(self) -> Cost:
        return self.posterior.cost

    def scan(self) -> Array:
        """Start from the posterior's rough mode, since a likelihood is flat far from its peak."""
        return side_by_side(cast(CostlyTarget, self.posterior).rough_mode(), self.angles)[:, None]

    def node(self, outer: Array, w: Array, with_costly_term: bool = True) -> Node:
        return Node.plain(-self.loss(outer)[None])

    def rougher(self) -> tuple["_Profile", ...]:
        return tuple(
            dataclasses.replace(self, observation=self.observation._replace(solvers=(solver,)), known_mean=known_mean)
            for solver, known_mean in zip(self.observation.solvers[0].rougher(), self.known_mean.rougher(), strict=True)
        )


def _best_for(observation: Observation, kernel: int) -> _Candidate:
    observation = observation._replace(solvers=(observation.solvers[kernel],))
    angles = _SCAN_ANGLES[:, None] if has_power(observation.model) else np.zeros((1, 0))
    posterior = observation.target(_at_angles(observation, angles))
    space, design = posterior.problem.space, posterior.problem.design
    profile = _Profile(
        observation, solvers_for(observation.model, design.without_regressors())[kernel], angles, posterior
    )
    best = profile.climb() if posterior.cost.is_high else profile.descend_from_peaks()

    conditional, (u,) = found = profile.given(best.x)
    u = posterior.folded(u)
    data, variance = conditional.likelihood.data, profile.variance(conditional)
    log_variance = variance.log_estimate(conditional.log_residual, conditional.scales.log_variance)[0, 0]
    shift, centre = box_cox_constants(observation.model, observation.y)
    poison = observation.poison + 0 * data.scale[0]  # invalid traced data give NaN throughout
    truth = Truth(
        length=space.length(u) * poison,
        noise_ratio=space.scales(u).new_noise * poison,
        variance=xp.exp(log_variance) * poison,
        coefficients=design.to_user @ data.fitted[0]
        + data.scale[0] * conditional.factor.coefficients(data.residual).shift[0, 0],
        kernel=np.array(kernel),
        power=_power(best.x[space.size :]).sum() * poison,
        shift=shift,
        centre=centre,
        angle=space.correlation.angle(u * poison),
        share=space.correlation.share(u * poison),
    )
    inside = (space.inner(best.x[: space.size]) > space.inner(profile.bounds[0])).all()
    return _Candidate(truth, -profile.heights(*found)[0, 0], best.steps, best.converged & inside & xp.isfinite(poison))
