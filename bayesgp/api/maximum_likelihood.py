"""The maximum-likelihood estimate, for comparison with the full posterior."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..gp.choices import solvers_for
from ..gp.costly import CostlyTarget
from ..gp.data_checks import screen_data
from ..gp.gaussian import Conditional, Variance
from ..gp.model import Model, has_counts, has_power, require_model
from ..gp.observation import Observation, observe
from ..gp.parameters import Params, params_at
from ..gp.problem import Problem
from ..gp.reading import read_response
from ..gp.targets import PosteriorTarget
from ..gp.transforms import POWER_RANGE, Powers
from ..inputs import Values
from ..inputs.messages import warn
from ..integrate.modes import VERY_FLAT, best_peaks, find_modes
from ..integrate.target import Cost, Domain, Node, Nodes, Target
from ..results.info import ConvergenceWarning
from ..runtime.arrays import Array, Count, is_known, pytree, side_by_side, stack_trees, take_tree, xp
from ..runtime.boundary import public, vary
from ..runtime.derivatives import no_derivative
from ..runtime.threads import one_blas_thread
from ..runtime.tracing import compiled, map_rows, staged, while_loop
from ..solvers.interface import Solver, factorise


class MaximumLikelihood(NamedTuple):
    """The estimate `params`, the `steps` from the best start, and whether they `converged`."""

    params: Params[Array]
    steps: Array
    converged: Array


@public
def maximum_likelihood(model: Model, y: Values) -> MaximumLikelihood:
    """Find the parameters that maximise `log_density` for `y` (n,), from the best peaks of a scan.

    The kernel and the power are among them, if the model leaves those open. The maximum is often on a boundary, such
    as a noise ratio of zero. The search then ends where the likelihood has levelled off.

    It takes neither counts nor censored values, so under "box_cox" all zeros count as measured.
    """
    require_model(model)
    if has_counts(model):
        raise ValueError(f'maximum_likelihood does not take family="{model.family}". Use fit, or posterior_mode.')
    observation = observe(model, read_response(model, y, None, None, shift=1.0))  # with any, no zero is censored
    observation = no_derivative(observation, "maximum_likelihood has no derivative. Differentiate log_density instead.")
    screen_data(observation.model, observation.response, observation.noise, observation.neighbours)
    with one_blas_thread(len(model.sites)):
        # Costly steps are left to Python, which shows their progress.
        result = (compiled if observation.solvers[0].has_slices else staged)(_estimate)(observation)
    if is_known(~result.converged):
        warn(
            "The likelihood was still rising where the search stopped, perhaps because the data have no noise. If so, "
            "say that with Model(..., noise_ratio=0). Otherwise use fit.",
            ConvergenceWarning,
        )
    return result


def _estimate(observation: Observation) -> MaximumLikelihood:
    estimates, losses = stack_trees([_best_for(observation, kernel) for kernel in range(len(observation.solvers))])
    return take_tree(estimates, xp.nan_to_num(losses, nan=np.inf).argmin())


def _power(angle: Array) -> Array:
    """Return the power at an angle. The search moves that, to stop smoothly at either end of the power's range."""
    lower, upper = POWER_RANGE
    return lower + (upper - lower) * (1 - xp.cos(angle)) / 2


def _at_angles(observation: Observation, angles: Float[Array, "powers free"]) -> Problem:
    return observation.problems(Powers(_power(angles).sum(axis=1), np.zeros(len(angles))))[0]


class _End(NamedTuple):
    """Where a search ended."""

    x: Array
    steps: Array
    converged: Array


@pytree
class _Profile(Target):
    """The likelihood at the best coefficients, and at the best variance unless that is a coordinate.

    Its coordinates `x` are `u`, and then the power's angle if there is one.
    """

    observation: Observation  # with one solver
    known_mean: Solver
    angles: Float[Array, "powers free"]  # to scan
    posterior: PosteriorTarget  # at those

    @property
    def bounds(self) -> tuple[Array, Array]:
        domain, offset = self.posterior.domain, self.posterior.problem.space.noise.offset(np.zeros(()))
        shortest = domain.lower - 2.0  # the search may go a little into the lengths at which nothing is correlated
        return side_by_side(shortest, domain.w[0] + offset), side_by_side(domain.upper, domain.w[-1] + offset)

    def given(self, x: Array) -> tuple[Conditional, Float[Array, "1 size"]]:
        size = self.posterior.problem.space.size
        u = xp.clip(x[:size], *self.bounds)[None]
        return _at_angles(self.observation, x[None, size:]).given(u), u

    def variance(self, conditional: Conditional) -> Variance:
        """Return the variance with all n degrees of freedom, since the coefficients are fitted, not integrated out."""
        return dataclasses.replace(conditional.likelihood.variance, freedom=self.known_mean.design.size)

    def heights(self, conditional: Conditional, u: Float[Array, "nodes size"]) -> Float[Array, "powers nodes"]:
        """Return the log likelihood. S² is as with the coefficients integrated out; the determinant is G's alone."""
        noise_ratio, log_variance, _ = conditional.scales
        factor = factorise(self.known_mean.at(self.posterior.problem.space.outer(u)[0]), noise_ratio)
        variance = self.variance(conditional)
        return variance.log_likelihood(factor.log_determinant, conditional.log_residual, log_variance).value

    def loss(self, x: Array) -> Array:
        return -self.heights(*self.given(x))[0, 0]

    def descend_from_peaks(self, rows: int = 24, columns: int = 21, flat: float = 1e-5, most_steps: int = 200) -> _End:
        """Scan with slices, each point at its best power, and descend from the peaks until the slope is `flat`.

        The scan has about three `rows` to a unit of log length, and one of its `columns` to a unit of w.
        """
        problem, noise = self.posterior.problem, self.posterior.problem.space.noise
        inner = noise.columns(np.linspace(*noise.plausible, columns)) + noise.offset(jnp.zeros(()))
        u = side_by_side(self.posterior.outer_scan(rows)[:, None], inner)
        heights = map_rows(lambda row: self.heights(problem.given(row), row), u)
        table = jnp.concatenate([u, jnp.asarray(self.angles)[heights.argmax(axis=1)]], axis=-1)

        def from_peak(peak: tuple[Array, Array]) -> _Descent:
            start, exists = peak
            return _descend(self.loss, start, flat, exists * most_steps)

        ends = map_rows(from_peak, best_peaks(table, heights.max(axis=1)))
        best = take_tree(ends, jnp.nan_to_num(ends.value, nan=jnp.inf).argmin())
        # Rounding can end the line search a little before the slope is met.
        return _End(best.x, best.steps, best.slope < 100 * flat)

    def climb(self) -> _End:
        """Climb by the engines' mode finder, which suits a target whose every value is costly."""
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


def _best_for(observation: Observation, kernel: int) -> tuple[MaximumLikelihood, Array]:
    """Return the estimate for one kernel, and its loss."""
    observation = observation._replace(solvers=(observation.solvers[kernel],))
    # The scan stops short of the power's ends, where the search would be stuck.
    angles = np.linspace(0.2, np.pi - 0.2, 7)[:, None] if has_power(observation.model) else np.zeros((1, 0))
    posterior = observation.target(_at_angles(observation, angles))
    space, design = posterior.problem.space, posterior.problem.design
    known_mean = solvers_for(observation.model, observation.response, design.without_regressors())[kernel]
    profile = _Profile(observation, known_mean, angles, posterior)
    best = profile.climb() if posterior.cost.is_high else profile.descend_from_peaks()

    conditional, (u,) = found = profile.given(best.x)
    u = posterior.folded(u)
    data, variance = conditional.likelihood.data, profile.variance(conditional)
    log_variance = variance.log_estimate(conditional.log_residual, conditional.scales.log_variance)[0, 0]
    validity = 1 + 0 * data.scale[0]  # invalid traced data give NaN throughout
    shift = conditional.factor.coefficients(data.residual).shift[0, 0]
    params = params_at(
        observation.model,
        observation.response,
        u,
        variance=xp.exp(log_variance),
        coefficients=design.to_user @ data.fitted[0] + data.scale[0] * shift,
        kernel=np.array(kernel),
        power=_power(best.x[space.size :]).sum(),
    )
    params = jax.tree.map(lambda leaf: leaf * validity if leaf.dtype.kind == "f" else leaf, params)
    inside = (space.inner(best.x[: space.size]) > space.inner(profile.bounds[0])).all()
    converged = best.converged & inside & xp.isfinite(validity)
    return MaximumLikelihood(params, best.steps, converged), -profile.heights(*found)[0, 0]


class _Descent(NamedTuple):
    x: Float[Array, " d"]
    value: Array
    slope: Array  # the largest entry of the gradient
    steps: Array
    gain: Array  # of the last step


def _descend(function: Callable[[Array], Array], start: Array, flat: float, most_steps: Count) -> _Descent:
    """Go down by L-BFGS until the slope is within `flat` or a step gains nothing. NaN counts as infinitely high."""
    import optax  # slow to load, and needed only here

    solver = optax.lbfgs(memory_size=6)  # as many past steps as most problems here have coordinates

    def loss(x: Array) -> Array:
        value = function(x)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def going(state: tuple[_Descent, optax.OptState]) -> Array:
        last, _ = state
        return (last.slope > flat) & (last.gain > 0) & (last.steps < most_steps)

    def step(state: tuple[_Descent, optax.OptState]) -> tuple[_Descent, optax.OptState]:
        last, before = state
        value, gradient = optax.value_and_grad_from_state(loss)(last.x, state=before)
        update, after = solver.update(gradient, before, last.x, value=value, grad=gradient, value_fn=loss)
        reached, slope = optax.tree.get(after, "value"), jnp.abs(optax.tree.get(after, "grad")).max()
        return _Descent(last.x + update, reached, slope, last.steps + 1, value - reached), after

    unknown = jnp.array(jnp.inf)
    first = _Descent(start, unknown, unknown, jnp.array(0), unknown)
    return while_loop(going, step, (first, vary(solver.init(start))))[0]
