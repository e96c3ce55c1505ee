"""A target is costly if each node takes a pass over the sites, or an iteration, and no slice serves many."""

import dataclasses
import math
from typing import cast

import numpy as np
from jaxtyping import Float

from ..integrate.modes import rough_peaks
from ..integrate.results import Filled, Fitted, Scattered
from ..integrate.rules import Rule, few_centres
from ..integrate.target import Climbed, Cost, Node, Nodes
from ..runtime.arrays import TINY, Array, Count, pack, pick, pytree, side_by_side, xp
from ..runtime.mapping import Work, belongs_on_the_device
from ..runtime.threads import MOST_THREADS
from ..runtime.tracing import map_rows
from ..solvers.interface import LogPrior
from .approximation import PROBES_PER_AXIS, approximation_of
from .info import by_cause
from .integral import Conditionals, Integral
from .interpolated import Channels, Interpolated
from .targets import PosteriorTarget

_SCAN_LENGTHS, _SCAN_STEP = 6, 3.4  # the longest step between columns is in logs; the climb does the rest
_PREDICTIONS = 0.2  # of tol, for the rule of few nodes
# Hidden values come with so few sites that a prediction moves with `u` by more than that rule's probes can tell.
_FEWEST_IF_WIDE = 128


@pytree
class CostlyTarget(PosteriorTarget):
    """Its log density, channels and details, side by side, are the packed fields of `Channels`."""

    earlier: Climbed | None = None  # the peaks by which its neighbours were chosen

    @property
    def cost(self) -> Cost:
        solver = self.problem.solver
        compiling = solver.has_slices and belongs_on_the_device(solver.order)  # any other solver is in JAX already
        workers = 1 if solver.fills_cores else MOST_THREADS
        return Cost(Work(solver.order, "fit", "passes", workers=workers, compiling=compiling), is_high=True)

    @property
    def detail_weights(self) -> np.ndarray:
        like = self._like
        weights = like._replace(
            scores=like.scores + math.sqrt(self.problem.design.freedom), log_norms=like.log_norms + 1
        )
        return np.asarray(self._details(weights))

    def scan(self) -> Float[Array, "rows columns size"]:
        noise, outer = self.problem.space.noise, self.outer_scan(_SCAN_LENGTHS)
        offset = noise.offset(xp.log(map_rows(lambda point: self.problem.covariance(point).level, outer)))
        w = np.linspace(*noise.plausible, math.ceil(np.ptp(noise.plausible) / _SCAN_STEP) + 1)
        return side_by_side(outer[:, None], noise.columns(w) + offset[:, None, None])

    def node(self, outer: Array, w: Array, with_costly_term: bool = True) -> Node:
        u = side_by_side(outer, w)
        conditional = self.problem.given(u)
        details = self._details(Channels.of(np.zeros(()), conditional.regression()))[None]
        is_wanted = with_costly_term or not self.problem.prior.is_tame  # a user's prior is cheap, and may be narrow
        prior = self.problem.prior.at(u, conditional.factor) if is_wanted else LogPrior(np.zeros(1), np.zeros(1))
        return self.record(conditional, prior, np.zeros(1), details)

    def channel_error(self, values: Array, errors: Array) -> Array:
        """Measure an error in log S² by the width of the log variance."""
        return math.sqrt(self.problem.design.freedom / 2) * xp.abs(errors).max(axis=0)

    def rougher(self) -> tuple["CostlyTarget", ...]:
        solvers = self.problem.solver.rougher()
        return tuple(dataclasses.replace(self, problem=self.problem.with_solver(solver)) for solver in solvers)

    def earlier_peaks(self) -> Climbed | None:
        return self.earlier

    def rough_mode(self) -> Float[Array, " size"]:
        found = rough_peaks(self)
        return pick(found.peaks.x, found.best)

    def log_power_mass(self) -> Float[Array, " powers"]:
        mode = self.rough_mode()
        with Nodes(self) as nodes:
            return self.problem.likelihood.log_shares(self.log_residual(nodes.at(mode[None]).channels[0], np.zeros(())))

    def conditionals(self, rule: Rule, fitted: Fitted | None) -> tuple[Conditionals, Count]:
        likelihood, found = self.problem.likelihood, self._interpolated(fitted).at(rule.nodes)
        log_residual = likelihood.log_residual(found.log_sum.T)
        log_estimate = likelihood.variance.log_estimate(log_residual, self.problem.scales(rule.nodes).log_variance)
        kriged = found.regression.coefficients(self.problem.design)
        return Conditionals(log_residual.T, likelihood.coefficients(kriged, log_estimate)), 0

    def completed(self, integral: Integral, result: Filled | Scattered, tol: Array) -> Integral:
        """Predictions take a smaller rule, and draws take interpolated conditionals."""
        problem, interpolated, rule = self.problem, self._interpolated(cast(Scattered, result).fitted), integral.rule
        chart, likeliest = interpolated.chart, integral.marginals.power_mass.argmax()

        def log_variance(u: Array) -> Array:
            """This holds up to a constant."""
            log_sum = pick(interpolated.at(u).log_sum.T, likeliest)
            return problem.likelihood.variance.log_estimate(log_sum, problem.scales(u).log_variance)

        def logs(u: Array) -> Float[Array, "nodes logs"]:
            """Return the coordinates, and the logs of the variance and of the noise variance."""
            return xp.column_stack([u, log_variance(u), log_variance(u) + xp.log(problem.scales(u).noise_ratio + TINY)])

        is_wide = problem.likelihood.is_approximate
        few = few_centres(chart, rule, logs, _PREDICTIONS * tol, _FEWEST_IF_WIDE if is_wide else 1)
        return integral._replace(
            errors=integral.errors + by_cause({"grid": few.error}),
            evaluations=integral.evaluations + PROBES_PER_AXIS * problem.space.size,
            few_nodes=few.rule,
            interpolated=interpolated,
            approximation=approximation_of(problem, self.cost.work, chart, rule, log_variance(rule.nodes)),
        )

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """Count the powers, the regressors, and the roots of the coefficients' covariance."""
        powers, regressors = self.problem.likelihood.data.fitted.shape
        return powers, regressors, powers if self.problem.likelihood.is_approximate else 1

    @property
    def _like(self) -> Channels:
        return Channels.like(*self._sizes)

    def _details(self, channels: Channels) -> Array:
        return pack(channels, self._like)[1 + self.channels :]

    def _interpolated(self, fitted: Fitted | None) -> Interpolated:
        assert fitted is not None, "a costly target is integrated through an interpolant"
        return Interpolated(*fitted, *self._sizes)
