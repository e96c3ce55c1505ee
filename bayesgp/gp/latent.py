"""The likelihood of non-detects and counts, whose hidden values expectation propagation (EP) integrates out.

The factor is that of the Gaussian model, so the measured rows are conditioned on exactly. The hidden values get a
Gaussian posterior. Whatever is kriged is linear in them: it follows their mean, and gains their variance.

EP replaces each outcome's probability by a Gaussian function, given by its site parameters. A value's cavity is its
distribution without that function. All the site parameters move at once, until each value has the mean and variance
that its cavity and its true outcome give (Minka, 2001). The powers of a transform run side by side.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import TINY, Array, frozen, log_sum_exp, pick, put, pytree, row_dots, static, take_tree, xp
from ..runtime.derivatives import with_derivative
from ..runtime.linalg import cholesky, whitener
from ..runtime.mapping import fold
from ..runtime.tracing import map_rows, while_loop
from ..solvers.dense.solver import CholeskyFactor
from ..solvers.design import Design
from ..solvers.interface import Averaged, Covariance, Factor, Kriged, Located, Regression
from .gaussian import Conditional, Gaussian, LogLikelihood, Scored
from .noise import Scales
from .outcomes import Normals, Outcomes, Tilted, tilt

_MOST_SWEEPS = 150


@pytree
class Latent(Gaussian):
    """A likelihood with hidden values. Its `data` are those of the provisional ones."""

    design: Design
    values: Float[Array, "powers n"]  # of the process, with a provisional one in each hidden row
    rows: Int[Array, " rows"]  # that may be hidden
    outcomes: Outcomes  # their offsets are weighted as the design is
    is_corrected: bool = static(default=False)  # whether it adds an estimate of what EP has missed

    is_approximate: ClassVar[bool] = True

    def condition(self, covariance: Covariance, scales: Scales) -> "_LatentConditional":
        least = self.outcomes.least_noise * xp.exp(-scales.log_variance[0])
        return self.given(covariance.at(scales.noise_ratio[0] + least), scales)

    def given(self, factor: Factor, scales: Scales) -> "_LatentConditional":
        return _LatentConditional(self, cast(CholeskyFactor, factor), scales)

    def finer(self) -> "Latent":
        return dataclasses.replace(self, is_corrected=True)


@dataclasses.dataclass(frozen=True)
class _LatentConditional(Conditional):
    """The model at one node. Each power has an approximation of its own."""

    likelihood: Latent
    factor: CholeskyFactor

    @property
    def _variance(self) -> Array:
        return xp.exp(self.scales.log_variance[0])

    @property
    def _residual(self) -> Float[Array, "powers n"]:
        """The residual of the provisional values, in the units of the process."""
        return self.likelihood.data.scale[:, None] * self.likelihood.data.residual

    @functools.cached_property
    def _precision(self) -> Float[Array, "rows n"]:
        """The hidden rows of the values' precision matrix."""
        own = self.likelihood
        return own.outcomes.is_hidden[:, None] * self.factor.precision(own.rows) / self._variance

    @functools.cached_property
    def _matched(self) -> "_Matched":
        """The hidden values' posterior. A row that only pads is a standard normal variable, apart from the rest."""
        outcomes = self.likelihood.outcomes
        among = pick(self._precision, (slice(None), self.likelihood.rows)) * outcomes.is_hidden
        precision = among + xp.diag(1.0 * ~outcomes.is_hidden)
        return propagate(NaturalParameters(precision, -self._residual @ self._precision.T), outcomes)

    def _in_rows(self, offsets: Float[Array, "*some rows"]) -> Float[Array, "*some n"]:
        own = self.likelihood
        return put(np.zeros((*offsets.shape[:-1], own.design.size)), (..., own.rows), offsets * own.outcomes.is_hidden)

    @functools.cached_property
    def _log_by_power(self) -> Float[Array, " powers"]:
        """The Gaussian log likelihood of the mean values, plus the log volume around them."""
        own, matched = self.likelihood, self._matched
        residual_sum = self.factor.residual_sum(self._residual + self._in_rows(matched.marginals.mean))
        at_mean = own.variance.log_likelihood(
            self.factor.log_determinant, xp.log(residual_sum + TINY), self.scales.log_variance
        )
        units = own.outcomes.is_hidden @ (math.log(2 * math.pi) / 2 - xp.log(pick(own.design.weights, own.rows)))
        return at_mean.value[:, 0] + matched.log_volume + units + (matched.correction if own.is_corrected else 0.0)

    @property
    def log_sum(self) -> Float[Array, "powers 1"]:
        """In the place of log S², the value that goes with the variance, and gives each power its true share."""
        own, freedom = self.likelihood, self.likelihood.variance.freedom
        depth = log_sum_exp(self._log_by_power, axis=0) - self._log_by_power
        deep = 100.0  # in logs; powers that are less likely than this are drawn toward it, so that nothing overflows
        log_residual = math.log(freedom) + self.scales.log_variance + 2 / freedom * deep * xp.arcsinh(depth / deep)
        return (log_residual - 2 * xp.log(own.data.scale))[:, None]

    @property
    def rounding(self) -> Float[Array, " 1"]:
        return self.factor.rounding + self._matched.unresolved @ xp.exp(self.log_shares)

    def log_likelihood(self) -> LogLikelihood:
        own = self.likelihood
        return LogLikelihood(log_sum_exp(self._log_by_power + own.log_weights, axis=0)[None] + own.log_jacobian, None)

    @property
    def _by_power(self) -> tuple[Array, Array, Array]:
        return self._residual, self._matched.marginals.mean, self._matched.root

    def _kriged_moves(self, targets: Located | Averaged, residual: Array, mean: Array, root: Array) -> Kriged:
        """Krige the mean values of one power, and then independent changes that make up their covariance."""
        moves = self._in_rows(xp.vstack([mean, root.T]))
        kriged = self.factor.krige(put(moves, 0, moves[0] + residual), targets)
        return kriged._replace(shift=kriged.shift[:, 0] + moves @ self.likelihood.design.basis @ targets.regressors.T)

    def estimate(self, targets: Located | Averaged) -> Kriged:
        def at_power(parts: tuple[Array, Array, Array]) -> Kriged:
            shifts, variance = self._kriged_moves(targets, *parts)
            return Kriged(shifts[:1], variance + xp.sum(shifts[1:] ** 2, axis=0) / self._variance)

        shift, variance = map_rows(at_power, self._by_power)
        return Kriged(shift / self.likelihood.data.scale[:, None, None], variance)

    def loadings(self, targets: Located | Averaged) -> Float[Array, "rows targets"]:
        return self._kriged_moves(targets, *take_tree(self._by_power, 0)).shift[1:] / xp.sqrt(self._variance)

    def _regressed_moves(self) -> tuple[Float[Array, "powers 1+rows p"], Float[Array, "p p"]]:
        """Return how the coefficients follow the same moves, and the root of their covariance given all the values."""
        own, matched = self.likelihood, self._matched
        offsets = self._in_rows(np.eye(len(own.rows)))
        found = self.factor.regression(xp.vstack([self._residual, offsets]))
        provisional, slopes = found.shift[: -len(offsets)], found.shift[-len(offsets) :] + offsets @ own.design.basis
        mean = provisional + matched.marginals.mean @ slopes
        return xp.concatenate([mean[:, None], matched.root.mT @ slopes], axis=1), found.root[0]

    def regression(self) -> Regression:
        moves, root = self._regressed_moves()
        spread = root @ root.T + moves[:, 1:].mT @ moves[:, 1:] / self._variance
        return Regression(
            xp.exp(self.log_sum[:, 0]), moves[:, 0] / self.likelihood.data.scale[:, None], cholesky(spread)
        )

    def estimate_coefficients(self) -> Kriged:
        return self.regression().coefficients(self.likelihood.design)

    def skewness(self) -> Float[Array, "1 powers p+n"]:
        """Estimate it in the coefficients, and in the field at the sites, which the hidden values sway the most."""
        design, matched = self.likelihood.design, self._matched
        sites = self.factor.own_sites()
        at_sites = map_rows(lambda parts: self._kriged_moves(sites, *parts).shift[1:], self._by_power)
        loadings = xp.concatenate([self._regressed_moves()[0][:, 1:] @ design.to_user.T, at_sites], axis=-1)
        widths = xp.concatenate(
            [xp.exp(self.coefficients().log_width), self.predict(sites, np.zeros(())).width], axis=-1
        )
        return matched.third_cumulants(loadings / widths[0][:, None])[None]

    def draw_change(self, key: Array, power: Array) -> Float[Array, " n"]:
        root, normal = pick(self._matched.root, power), jax.random.normal(key, (len(self.likelihood.rows),))
        return self._in_rows(pick(self._matched.marginals.mean, power) + root @ normal)

    def without_each(self, rows: Int[Array, " targets"], held: Array, observed: Array) -> Scored:
        """Predict a hidden row by its cavity. For a measured one, the hidden values lower its precision."""
        own, matched = self.likelihood, self._matched
        completed = self._residual + self._in_rows(matched.marginals.mean)
        kriged = self.factor.left_out(completed, np.arange(own.design.size)).kriged
        weights, given_all = own.design.weights, self._variance * kriged.variance[0]
        links = self._precision.T @ matched.root
        variance = given_all / xp.maximum(1 - given_all * weights**2 * row_dots(links, links), TINY)
        shift = kriged.shift[:, 0] * variance / given_all

        is_hidden = self._in_rows(np.ones(len(own.rows))) > 0

        def hidden_or(measured: Array, hidden: Array) -> Array:
            return xp.where(is_hidden, self._in_rows(hidden), measured)

        cavities, family = matched.cavities, own.variance.family
        offsets = Normals(
            hidden_or(shift * weights, cavities.mean), hidden_or(variance * weights**2, cavities.variance)
        )
        shift, width = offsets.mean / weights, xp.sqrt(offsets.variance) / weights
        log_density = hidden_or(family.log_pdf(-shift / width) - xp.log(width), matched.tilted.log_mass)
        cdf = hidden_or(family.cdf(-shift / width), own.outcomes.mid_cdf(cavities, xp.exp(matched.tilted.log_mass)))
        found = own.values + shift, width, log_density, cdf
        return Scored(*(pick(part, (slice(None), rows))[None] for part in found))


class NaturalParameters(NamedTuple):
    """The function exp(linear · t - t' precision t / 2), which need not be a proper density.

    Site parameters have a diagonal precision for each power, and hold only that.
    """

    precision: Float[Array, "rows rows"] | Float[Array, "powers rows"]
    linear: Float[Array, "powers rows"]


class _Matched(NamedTuple):
    """The Gaussian that some site parameters give, with what the true outcomes would make of each value."""

    marginals: Normals
    root: Float[Array, "powers rows rows"]  # of the covariance
    cavities: Normals
    tilted: Tilted

    @property
    def misses(self) -> Float[Array, "powers twice_rows"]:
        mean, variance = self.marginals
        shift, stretch = (self.tilted.mean - mean) / xp.sqrt(variance), xp.log(self.tilted.variance / variance)
        return xp.concatenate([shift, stretch], axis=-1)

    @property
    def unresolved(self) -> Float[Array, " powers"]:
        """Zero if the iteration has converged, and else its largest miss, up to one."""
        worst = xp.abs(self.misses).max(axis=-1)
        tolerance = 1e-5  # in a mean over its deviation, or a log variance. The log mass errs by its square
        return xp.where(worst <= tolerance, 0.0, xp.minimum(worst, 1.0))

    @property
    def log_volume(self) -> Float[Array, " powers"]:
        """The log of the whole integral, over the quadratic density at the mean and (2π)^(rows / 2)."""
        (mean, variance), cavities = self.marginals, self.cavities
        own = (mean - cavities.mean) ** 2 / cavities.variance + xp.log(cavities.variance / variance)
        return xp.sum(xp.log(xp.diagonal(self.root, axis1=-2, axis2=-1)) + self.tilted.log_mass + own / 2, axis=-1)

    @property
    def correction(self) -> Float[Array, " powers"]:
        """The leading term of what `log_volume` lacks (Opper, Paquet and Winther, 2013)."""
        scaled = self.root / xp.sqrt(self.marginals.variance)[..., None]
        correlation = scaled @ scaled.mT * (1 - np.eye(scaled.shape[-1]))

        def over_pairs(cumulants: Array, order: int) -> Array:
            return row_dots(cumulants, _times(correlation**order, cumulants)) / 2

        return over_pairs(self.tilted.skewness, 3) / 6 + over_pairs(self.tilted.kurtosis, 4) / 24

    def third_cumulants(self, loadings: Float[Array, "powers rows k"]) -> Float[Array, "powers k"]:
        """Estimate those that EP leaves out, for linear functions with these loadings on the columns of `root`."""
        slopes = self.root @ loadings / xp.sqrt(self.marginals.variance)[..., None]
        return xp.sum(self.tilted.skewness[..., None] * slopes**3, axis=-2)


class _Sweeps(NamedTuple):
    site_parameters: NaturalParameters
    matched: _Matched
    step: Float[Array, " powers"]
    done: Array


def propagate(density: NaturalParameters, outcomes: Outcomes) -> _Matched:
    """Run EP on a Gaussian density times the outcomes. The result can be differentiated, twice or more."""
    still, own = frozen((density, outcomes))
    zeros = np.zeros(density.linear.shape)
    start = NaturalParameters(own.precision + zeros, zeros)

    first_step, shrink, least_step = 0.9, 0.7, 0.02  # the share of its way that a site parameter moves in a sweep
    oscillating = -0.25  # the step shrinks when a sweep's misses undo this share of the last one's

    def sweep(state: _Sweeps) -> _Sweeps:
        site_parameters = _moved(state.site_parameters, state.matched, state.step)
        matched = _match(still, own, site_parameters)
        before, after = state.matched.misses, matched.misses
        oscillates = row_dots(before, after) < oscillating * row_dots(before, before)
        step = xp.maximum(xp.where(oscillates, shrink, 1.0) * state.step, least_step)
        return _Sweeps(site_parameters, matched, step, state.done + 1)

    def unfinished(state: _Sweeps) -> Array:
        return (state.matched.unresolved > 0).any() & (state.done < _MOST_SWEEPS)

    first = _Sweeps(start, _match(still, own, start), np.full(len(start.linear), first_step), np.array(0))
    found = while_loop(unfinished, sweep, first)
    return with_derivative(found.matched, _again, (density, outcomes), found)


def _again(problem: tuple[NaturalParameters, Outcomes], found: _Sweeps, more: int = 20) -> _Matched:
    """Sweep on from the solution, as often and `more`. The values stay, and their derivatives converge as they did."""
    count, most = found.done + more, _MOST_SWEEPS + more
    return _match(*problem, fold(_plain_sweep, (*problem, found.step), found.site_parameters, count, most, "EP"))


def _plain_sweep(
    inputs: tuple[NaturalParameters, Outcomes, Array], site_parameters: NaturalParameters, _: Array
) -> NaturalParameters:
    density, outcomes, step = inputs
    return _moved(site_parameters, _match(density, outcomes, site_parameters), step)


def _match(density: NaturalParameters, outcomes: Outcomes, site_parameters: NaturalParameters) -> _Matched:
    root = whitener(density.precision + site_parameters.precision[..., None] * np.eye(len(density.precision)))
    mean, variance = _times(root, _times(root.mT, density.linear + site_parameters.linear)), row_dots(root, root)
    least_cavity = 1e-12  # of a variable's precision; less is rounding
    wider = variance / xp.maximum(1 - variance * site_parameters.precision, least_cavity)
    cavities = Normals(mean + wider * (site_parameters.precision * mean - site_parameters.linear), wider)
    return _Matched(Normals(mean, variance), root, cavities, tilt(outcomes, cavities, mean))


def _moved(old: NaturalParameters, matched: _Matched, step: Float[Array, " powers"]) -> NaturalParameters:
    cavities, tilted = matched.cavities, matched.tilted
    precision = xp.maximum(1 / tilted.variance - 1 / cavities.variance, 0.0)  # log-concave outcomes only narrow
    wanted = NaturalParameters(precision, precision * tilted.mean + (tilted.mean - cavities.mean) / cavities.variance)
    return jax.tree.map(lambda before, after: before + step[:, None] * (after - before), old, wanted)


def _times(matrices: Float[Array, "powers rows rows"], vectors: Float[Array, "powers rows"]) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
