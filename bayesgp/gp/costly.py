"""Targets whose every node takes a pass over the sites or an iteration, since no slice serves many."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..integrate.emulation import Chart, Emulator
from ..integrate.modes import rough_peaks
from ..integrate.results import Fitted
from ..integrate.target import Climbed, Cost, Derivatives, Node, Nodes
from ..runtime.arrays import TINY, Array, pack, pick, pytree, side_by_side, static, unpack, xp
from ..runtime.mapping import Work, belongs_on_the_device
from ..runtime.threads import MOST_THREADS
from ..runtime.tracing import map_rows
from ..solvers.interface import LogPrior, Regression
from .gaussian import Gaussian
from .targets import ExactTarget, PosteriorTarget


class Channels(NamedTuple):
    """What is interpolated. Each field is smooth along the ridge, where a `Regression`'s grow without bound."""

    log_density: Float[Array, "*points"]
    log_sum: Float[Array, "*points powers"]  # log S² of the unit residuals
    scores: Float[Array, "*points powers p"]  # each coefficient's shift, over S times the norm of its row of the root
    log_norms: Float[Array, "*points #powers p"]
    directions: Float[Array, "*points #powers p p"]  # the rows of the root, over their norms

    @staticmethod
    def like(powers: int, regressors: int, roots: int) -> "Channels":
        shapes = (), (powers,), (powers, regressors), (roots, regressors), (roots, regressors, regressors)
        return Channels(*map(np.zeros, shapes))

    @staticmethod
    def of(log_density: Array, regression: Regression) -> "Channels":
        residual_sum, shift, root = regression
        norms, log_sum = xp.sqrt(xp.sum(root**2, axis=-1)), xp.log(residual_sum + TINY)
        scores = shift / (norms * xp.exp(log_sum / 2)[:, None])
        return Channels(log_density, log_sum, scores, xp.log(norms), root / norms[..., None])

    @property
    def regression(self) -> Regression:
        norms, roots = xp.exp(self.log_norms), xp.exp(self.log_sum / 2)
        shift = self.scores * roots[..., None] * norms
        return Regression(roots**2, shift, self.directions * norms[..., None])


@pytree
class Interpolated:
    """The density and the conditionals as smooth functions of `u`, which a posterior keeps for its draws."""

    chart: Chart
    interpolant: Emulator  # of packed channels
    powers: int = static()
    regressors: int = static()
    roots: int = static(default=1)  # one if the powers share the coefficients' covariance, and else one for each

    def at(self, u: Float[Array, "*points size"]) -> Channels:
        packed = self.interpolant.at(self.chart.x_at(u))
        return unpack(packed, Channels.like(self.powers, self.regressors, self.roots))


@pytree
class CostlyTarget(PosteriorTarget):
    """A target for the emulator. Its log density, channels and details, side by side, are packed `Channels`."""

    earlier: Climbed | None = None  # the peaks by which its neighbours were chosen

    @property
    def cost(self) -> Cost:
        solver = self.problem.solver
        compiling = solver.has_slices and belongs_on_the_device(solver.order)  # any other solver is in JAX already
        is_in_turn = solver.fills_cores or self.problem.likelihood.is_approximate  # EP starts from the nodes before
        workers = 1 if is_in_turn else MOST_THREADS
        return Cost(Work(solver.order, "fit", "passes", workers=workers, compiling=compiling), is_high=True)

    @property
    def detail_weights(self) -> np.ndarray:
        like = self._like
        weights = like._replace(
            scores=like.scores + math.sqrt(self.problem.design.freedom), log_norms=like.log_norms + 1
        )
        return np.asarray(self._details(weights))

    def scan(self) -> Float[Array, "rows columns size"]:
        lengths, longest_step = 6, 3.4  # the step is in logs; the climb does the rest
        noise, outer = self.problem.space.noise, self.outer_scan(lengths)
        offset = noise.offset(xp.log(map_rows(lambda point: self.problem.covariance(point).level, outer)))
        w = np.linspace(*noise.plausible, math.ceil(np.ptp(noise.plausible) / longest_step) + 1)
        return side_by_side(outer[:, None], noise.columns(w) + offset[:, None, None])

    def node(self, outer: Array, w: Array, with_costly_term: bool = True) -> Node:
        u = side_by_side(outer, w)
        conditional = self.problem.given(u)
        details = self._details(Channels.of(np.zeros(()), conditional.regression()))[None]
        is_wanted = with_costly_term or not self.problem.prior.is_trusted  # a user's prior is cheap, and may be narrow
        prior = conditional.log_prior(self.problem.prior, u) if is_wanted else LogPrior(np.zeros(1), np.zeros(1))
        return self.record(conditional, prior, np.zeros(1), details)

    def channel_error(self, values: Array, errors: Array) -> Array:
        """Measure an error in log S² by the width of the log variance."""
        return math.sqrt(self.problem.design.freedom / 2) * xp.abs(errors).max(axis=0)

    def near(self, u: Array) -> "CostlyTarget":
        if not self.problem.likelihood.is_approximate:
            return self
        return self._with_likelihood(self.problem.given(u[None]).held_fixed())

    def _with_likelihood(self, likelihood: Gaussian) -> "CostlyTarget":
        return dataclasses.replace(self, problem=self.problem.with_likelihood(likelihood))

    def rougher(self) -> tuple["CostlyTarget", ...]:
        if self.problem.likelihood.is_approximate:
            # EP needs every row, so a rough search can only stop it sooner. Its log density is then off by under one.
            return (self._with_likelihood(self.problem.likelihood.for_search(tol=2.0)),)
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

    def interpolated(self, fitted: Fitted) -> Interpolated:
        return Interpolated(*fitted, *self._sizes)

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


@pytree
class SampledTarget(ExactTarget):
    """Hidden values with a posterior too broad for the emulator. The points engine asks it for single nodes."""

    @property
    def cost(self) -> Cost:
        return Cost(Work(self.problem.design.size, "fit", compiling=True))

    def derivatives_near(self, channels: Array) -> Callable[[Array], Derivatives] | None:
        return None

    def log_power_mass(self) -> Float[Array, " powers"]:
        return CostlyTarget(self.problem, self.ranges).log_power_mass()
