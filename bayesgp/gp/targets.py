"""A problem as a target for the engines. Its channels are log S² at each power."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jaxtyping import Float

from ..integrate.target import Cost, Derivatives, Domain, Node, Target
from ..runtime.arrays import Array, has_tracer, log_sum_exp, pytree, side_by_side, static, xp
from ..runtime.mapping import Work, belongs_on_the_device
from ..runtime.tracing import map_rows
from ..solvers.interface import LogPrior
from .gaussian import Conditional, Gaussian
from .problem import Problem
from .space import OuterRange

PILOT_LENGTHS = 5  # at which the power is first looked for; it depends little on the lengths


@pytree
class PosteriorTarget(Target):
    """What the targets of all solvers share."""

    problem: Problem
    ranges: OuterRange

    @functools.cached_property
    def domain(self) -> Domain:
        """Where the posterior lies. Arithmetic on arrays here would keep a tracer beyond its scope."""
        design, correlation = self.problem.design, self.problem.solver.correlation
        variance = self.problem.likelihood.variance
        # The posterior of the paper's model has one ridge. Others bend or fork.
        is_exponential = all(term.shape == "exponential" for term in correlation.terms)
        is_trusted = self.problem.prior.is_trusted
        has_one_ridge = is_exponential and design.has_intercept and is_trusted and not variance.is_steep
        # With more coordinates an emulator's error is spread widely enough to cover the tails, but for hidden values.
        has_long_tails = self.problem.space.size <= 3 or self.problem.likelihood.is_approximate
        return Domain(
            lower=self.ranges.shortest,
            knee=self.ranges.extent,
            upper=self.ranges.longest,
            w=self.problem.space.noise.w_grid(design.size, design.freedom, is_trusted),
            sharpness=design.freedom,
            shape="kinked" if correlation.has_kinks else "ridge" if has_one_ridge else "smooth",
            long_tails=4.0 if has_long_tails else 1.0,
            has_many_modes=correlation.shares > 0,
            is_steep=variance.is_steep,
            is_trusted=is_trusted,
        )

    @property
    def channels(self) -> int:
        return len(self.problem.likelihood.log_weights)

    def outer_scan(self, count: int) -> Float[Array, "count outer"]:
        correlation = self.problem.solver.correlation
        points = self.ranges.scan(correlation, count)
        # A prior that tells the equal terms of a sum apart may favour any order of them.
        for swap in [] if self.problem.prior.is_trusted else correlation.swaps:
            points = xp.vstack([points, points @ swap.matrix.T])
        return points

    def folded(self, u: Array) -> Array:
        space = self.problem.space
        return side_by_side(self.problem.solver.correlation.in_order(space.outer(u)), space.inner(u))

    def log_fold(self, u: Array) -> Array:
        """Fold the density onto one ordering, since equal terms of a sum give a mirror image of every mode."""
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
        """Return the nodes of a conditional. Each field has the leading axes of `offset`."""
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


@pytree
class ExactTarget(PosteriorTarget):
    """The target of a solver with slices. Its details are each coefficient's score and log width."""

    @property
    def cost(self) -> Cost:
        size = self.problem.design.size
        advice = "Model(..., neighbours=30) is much faster" if size > 500 else ""  # with fewer it saves little
        return Cost(Work(size, "fit", compiling=belongs_on_the_device(size), advice=advice), has_rows=True)

    @property
    def detail_weights(self) -> np.ndarray:
        # A cdf moves less with a coefficient's score or log width than with log S².
        return np.full(2 * self.problem.likelihood.data.fitted.size, 0.5)

    def scan(self) -> Float[Array, "rows columns size"]:
        noise = self.problem.space.noise
        lengths = 18  # about two for each unit of log length
        outer = self.outer_scan(lengths)
        stride = min(len(outer) // lengths, 3)  # a scan with more rows takes fewer columns
        w = np.array(noise.scan, float)[::stride]
        return side_by_side(outer[:, None], noise.columns(w))

    def offset(self, outer: Array) -> Array:
        return self.problem.space.noise.offset(xp.log(self.problem.covariance(outer).level))

    def node(self, outer: Array, w: Array, with_costly_term: bool = True) -> Node:
        conditional, u, offset = self.condition(outer, w, by_slice=False)
        flat = LogPrior(np.zeros(len(u)), np.zeros(len(u)))
        prior = conditional.log_prior(self.problem.prior, u, any_ratio=False) if with_costly_term else flat
        found = self.record(conditional, prior, offset)
        return found._replace(smooth=found.smooth + self.log_fold(outer[..., None, :]))

    def row(self, outer: Array, w: Array, with_details: bool = False) -> Node:
        conditional, u, offset = self.condition(outer, w, by_slice=True)
        record = self.detailed_record if with_details else self.record
        found = record(conditional, self.problem.prior.at(u, conditional.factor), offset)
        return found._replace(smooth=found.smooth + self.log_fold(outer[..., None, :]))

    def condition(self, outer: Array, w: Array, by_slice: bool) -> tuple[Conditional, Array, Array]:
        """Return the conditional at some grid coordinates, a list of their values of `u`, and their offsets."""
        covariance, noise = self.problem.covariance(outer), self.problem.space.noise
        offset = noise.offset(xp.log(covariance.level))[..., None] + np.zeros(w.shape[:-1])
        inner = w + offset[..., None]
        u = side_by_side(outer[..., None, :], inner)
        scales = self.problem.scales(u)
        if by_slice:
            conditional = self.problem.likelihood.given(covariance.slice(scales.noise_ratio), scales)
        else:
            conditional = self.problem.likelihood.condition(covariance, scales)
        return conditional, u.reshape(-1, u.shape[-1]), offset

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
        """Return the derivatives of Appendix A at the likeliest power. They are for one term, all rows and no warp."""
        likelihood, is_simple = self.problem.likelihood, self.problem.space.correlation.is_simple
        if not is_simple or likelihood.left_out is not None or not self.problem.prior.is_trusted:
            return None
        likeliest = xp.argmax(likelihood.log_shares(likelihood.log_residual(channels)))
        return dataclasses.replace(self.problem, likelihood=likelihood.at_power(likeliest)).derivatives

    def log_power_mass(self) -> Float[Array, " powers"]:
        def row(outer: Array) -> Array:
            conditional = self.condition(outer, self.domain.w, by_slice=True)[0]
            return log_sum_exp(conditional.log_likelihood().value + conditional.log_shares, axis=1)

        return log_sum_exp(map_rows(row, self.outer_scan(PILOT_LENGTHS)), axis=0)


@dataclasses.dataclass(frozen=True, eq=False)
class SharedRows:
    """The nodes of each slice for several likelihoods. It never keeps a matrix."""

    likelihoods: tuple[Gaussian, ...]
    rows: dict[Hashable, list[Node]] = dataclasses.field(default_factory=dict)


@pytree
class SharingTarget(ExactTarget):
    """The target of one of several fits. The first to ask for a slice evaluates it for the data of all.

    The noise model's offset must not depend on the data, or the fits would ask for different noise ratios.
    """

    shared: SharedRows = static()
    position: int = static()  # of this fit's likelihood

    def row(self, outer: Array, w: Array, with_details: bool = False) -> Node:
        if has_tracer(outer) or not with_details:
            return super().row(outer, w, with_details)
        if outer.ndim > 1:  # another fit asks for other stacks
            return map_rows(lambda single: self.row(single, w, with_details), outer)
        key = self.problem.solver.correlation, np.asarray(outer).tobytes()
        if key not in self.shared.rows:
            conditional, u, offset = self.condition(outer, w, by_slice=True)
            prior = self.problem.prior.at(u, conditional.factor)
            conditionals = (dataclasses.replace(conditional, likelihood=own) for own in self.shared.likelihoods)
            self.shared.rows[key] = [self.detailed_record(own, prior, offset) for own in conditionals]
        return self.shared.rows[key][self.position]
