"""A problem becomes a target for the engines. Its channels are log S² at each power."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from ..gp.gaussian import Coefficients, Conditional
from ..gp.problem import Problem
from ..gp.space import OuterRange
from ..integrate.results import Filled, Fitted, Scattered
from ..integrate.rules import Rule
from ..integrate.surface import Thinned
from ..integrate.target import Cost, Derivatives, Domain, Node, Target
from ..runtime.arrays import Array, Count, log_sum_exp, pytree, side_by_side, xp
from ..runtime.mapping import Work, belongs_on_the_device
from ..runtime.tracing import map_rows
from ..solvers.interface import LogPrior
from .integral import Conditionals, Integral, conditionals_at

PILOT_LENGTHS = 5  # at which the power is first looked for; it depends little on the lengths

_SCAN_LENGTHS = 18  # about two for each unit of log length
_WIDEST_STRIDE = 3  # a scan with more rows takes fewer columns, but at least one in this many
_COEFFICIENT_WEIGHT = 0.5  # a cdf moves less with a coefficient's score or log width than with log S²
_MANY_SITES = 500  # with fewer, neighbours would save little


@pytree
class PosteriorTarget(Target):
    """This class holds what the targets of all solvers share, and reads their results back in the model's terms."""

    problem: Problem
    ranges: OuterRange

    @functools.cached_property
    def domain(self) -> Domain:
        """No arithmetic on the arrays may go here, since a tracer that is kept would outlive its scope."""
        design, correlation, variance = (
            self.problem.design,
            self.problem.solver.correlation,
            self.problem.likelihood.variance,
        )
        # The posterior of the paper's model has one ridge. Others bend or fork.
        is_exponential = all(term.shape == "exponential" for term in correlation.terms)
        is_tame = self.problem.prior.is_tame
        has_one_ridge = is_exponential and design.has_intercept and is_tame and not variance.is_steep
        return Domain(
            lower=self.ranges.shortest,
            knee=self.ranges.extent,
            upper=self.ranges.longest,
            w=self.problem.space.noise.w_grid(design.size, design.freedom, is_tame),
            sharpness=design.freedom,
            shape="kinked" if correlation.has_kinks else "ridge" if has_one_ridge else "smooth",
            has_many_modes=correlation.shares > 0,
            is_steep=variance.is_steep,
            is_trusted=is_tame,
        )

    @property
    def channels(self) -> int:
        return len(self.problem.likelihood.log_weights)

    def outer_scan(self, count: int) -> Float[Array, "count outer"]:
        correlation = self.problem.solver.correlation
        points = self.ranges.scan(correlation, count)
        # A prior that tells the equal terms of a sum apart may favour any order of them.
        for swap in [] if self.problem.prior.is_tame else correlation.swaps:
            points = xp.vstack([points, points @ swap.matrix.T])
        return points

    def folded(self, u: Array) -> Array:
        space = self.problem.space
        return side_by_side(self.problem.solver.correlation.in_order(space.outer(u)), space.inner(u))

    def log_fold(self, u: Array) -> Array:
        """Equal terms of a sum give a mirror image of every mode, so the density is folded onto one ordering."""
        return xp.where(self.problem.prior.is_symmetric, self.problem.solver.correlation.log_orderings(u), 0.0)

    def log_residual(self, channels: Float[Array, " powers *points"], offset: Float[Array, "*#points"]) -> Array:
        """Return log S². A channel has the log level added, which makes it nearly constant along the ridge."""
        return self.problem.likelihood.log_residual(channels - self.problem.space.noise.level_sign * offset)

    def record(
        self,
        conditional: Conditional,
        prior: LogPrior,
        offset: Float[Array, "*stack count"],
        details: Array | None = None,
    ) -> Node:
        """Each field of the result has the leading axes of `offset`."""
        likelihood = conditional.log_likelihood()
        flat = Node(
            smooth=likelihood.smooth + prior.value,
            costly_term=prior.value,
            offset=offset.ravel(),
            rounding=conditional.rounding,
            channels=conditional.log_sum.T + self.problem.space.noise.level_sign * offset.reshape(-1, 1),
            log_steep=likelihood.log_steep,
            inflation=prior.inflation,
            details=details,
        )
        return jax.tree.map(lambda leaf: leaf.reshape(offset.shape + leaf.shape[1:]), flat)

    def log_power_mass(self) -> Float[Array, " powers"]:
        """Take a first look at the log probability of each power, up to a constant."""
        raise NotImplementedError

    def coefficients(self, filled: Filled, thinned: Thinned) -> Coefficients | None:
        """Return the coefficients at a rule's nodes, if the engine has interpolated them as details."""
        if filled.details is None:
            return None
        both = filled.details(thinned).reshape(len(thinned.rule.weights), 2, *self.problem.likelihood.data.fitted.shape)
        return Coefficients(both[:, 0], both[:, 1])

    def conditionals(self, rule: Rule, fitted: Fitted | None) -> tuple[Conditionals, Count]:
        """Return those at a rule's nodes, and the evaluations that they took."""
        return conditionals_at(rule, self.problem), rule.rows

    def completed(self, integral: Integral, result: Filled | Scattered, tol: Array) -> Integral:
        """Add whatever this kind of solver needs for predictions and draws."""
        return integral


@pytree
class ExactTarget(PosteriorTarget):
    """This is the target of a solver with slices. Its details are each coefficient's score and log width."""

    @property
    def cost(self) -> Cost:
        size = self.problem.design.size
        advice = "Model(..., neighbours=30) is much faster" if size > _MANY_SITES else ""
        return Cost(Work(size, "fit", compiling=belongs_on_the_device(size), advice=advice), has_rows=True)

    @property
    def detail_weights(self) -> np.ndarray:
        return np.full(2 * self.problem.likelihood.data.fitted.size, _COEFFICIENT_WEIGHT)

    def scan(self) -> Float[Array, "rows columns size"]:
        noise = self.problem.space.noise
        outer = self.outer_scan(_SCAN_LENGTHS)
        w = np.array(noise.scan, float)[:: min(len(outer) // _SCAN_LENGTHS, _WIDEST_STRIDE)]
        return side_by_side(outer[:, None], noise.columns(w))

    def offset(self, outer: Array) -> Array:
        return self.problem.space.noise.offset(xp.log(self.problem.covariance(outer).level))

    def node(self, outer: Array, w: Array, with_costly_term: bool = True) -> Node:
        conditional, u, offset = self.condition(outer, w, by_slice=False)
        flat = LogPrior(np.zeros(len(u)), np.zeros(len(u)))
        prior = self.problem.prior.at(u, conditional.factor, any_ratio=False) if with_costly_term else flat
        found = self.record(conditional, prior, offset)
        return found._replace(smooth=found.smooth + self.log_fold(outer[..., None, :]))

    def row(self, outer: Array, w: Array, with_details: bool = False) -> Node:
        conditional, u, offset = self.condition(outer, w, by_slice=True)
        record = self.detailed_record if with_details else self.record
        return record(conditional, self.problem.prior.at(u, conditional.factor), offset)

    def condition(self, outer: Array, w: Array, by_slice: bool) -> tuple[Conditional, Array, Array]:
        """Return the conditional at some grid coordinates, a list of their values of `u`, and their offsets."""
        covariance, noise = self.problem.covariance(outer), self.problem.space.noise
        offset = noise.offset(xp.log(covariance.level))[..., None] + np.zeros(w.shape[:-1])
        inner = w + offset[..., None]
        u = side_by_side(outer[..., None, :], inner)
        scales = self.problem.scales(u)
        likelihood, listed = self.problem.likelihood, u.reshape(-1, u.shape[-1])
        if by_slice:
            return likelihood.given(covariance.slice(scales.noise_ratio), scales), listed, offset
        return likelihood.condition(covariance, scales), listed, offset

    def detailed_record(self, conditional: Conditional, prior: LogPrior, offset: Array) -> Node:
        details = xp.stack(conditional.coefficients(), axis=1).reshape(len(prior.value), len(self.detail_weights))
        return self.record(conditional, prior, offset, details)

    def channel_error(self, values: Array, errors: Array) -> Array:
        """Add the errors' common part, and what the rest does to the shares of the powers."""
        if self.channels == 1:
            return xp.abs(errors[0])
        likelihood = self.problem.likelihood
        shares = xp.exp(likelihood.log_shares(likelihood.log_residual(values)))
        common = xp.sum(shares * errors, axis=0)
        return xp.abs(common) + likelihood.variance.freedom / 2 * xp.sum(shares * xp.abs(errors - common), axis=0)

    def derivatives_near(self, channels: Array) -> Callable[[Array], Derivatives] | None:
        """The likeliest power stands for all. The derivatives by hand are those of all the rows, with no warp."""
        likelihood = self.problem.likelihood
        if (
            likelihood.left_out is not None
            or not self.problem.prior.is_tame
            or not self.problem.space.correlation.is_simple
        ):
            return None
        likeliest = xp.argmax(likelihood.log_shares(likelihood.log_residual(channels)))
        return dataclasses.replace(self.problem, likelihood=likelihood.at_power(likeliest)).derivatives

    def log_power_mass(self) -> Float[Array, " powers"]:
        def row(outer: Array) -> Array:
            conditional = self.condition(outer, self.domain.w, by_slice=True)[0]
            return log_sum_exp(conditional.log_likelihood().value + conditional.log_shares, axis=1)

        return log_sum_exp(map_rows(row, self.outer_scan(PILOT_LENGTHS)), axis=0)
