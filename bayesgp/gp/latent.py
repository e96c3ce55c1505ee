"""With non-detects or counts, some values of the process are hidden, and expectation propagation integrates them out.

The factor is that of the Gaussian model, so the measured rows are conditioned on exactly. The hidden values get a
Gaussian posterior. Whatever is kriged is linear in them: it follows their mean, and gains their variance.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import TINY, Array, log_sum_exp, pick, put, row_dots, take_tree, xp
from ..runtime.linalg import cholesky
from ..runtime.loops import map_rows
from ..runtime.pytrees import pytree, static
from ..solvers.design import Design
from ..solvers.interface import Covariance, ExactFactor, Factor, Kriged, Regression
from .gaussian import Conditional, Gaussian, Linear, Scored
from .noise import Scales
from .outcomes import Outcomes
from .propagation import Matched, Quadratic, StandIns, propagate
from .tilting import Normals
from .variances import LogLikelihood

_DEEP = 100.0  # in logs; powers that are less likely than this are drawn toward it, so that nothing overflows


class Hidden(NamedTuple):
    values: Float[Array, "powers n"]  # of the process, with a provisional one in each hidden row
    rows: Int[Array, " rows"]  # that may be hidden
    outcomes: Outcomes  # their offsets are weighted as the design is


@pytree
class Latent(Gaussian):
    """Its `data` are those of the provisional values."""

    design: Design
    hidden: Hidden
    is_corrected: bool = static(default=False)  # whether it adds an estimate of what EP has missed

    is_approximate: ClassVar[bool] = True

    def condition(self, covariance: Covariance, scales: Scales) -> "LatentConditional":
        least = self.hidden.outcomes.least_noise * xp.exp(-scales.log_variance[0])
        return self.given(covariance.at(scales.noise_ratio[0] + least), scales)

    def given(self, factor: Factor, scales: Scales) -> "LatentConditional":
        return LatentConditional(self, factor, scales)

    def finer(self) -> "Latent":
        return dataclasses.replace(self, is_corrected=True)


class _OwnSites(NamedTuple):
    regressors: Float[Array, "n p"]

    def krige(self, factor: Factor, residuals: Float[Array, "powers n"]) -> Kriged:
        return cast(ExactFactor, factor).krige_own_sites(residuals, self.regressors)


@dataclasses.dataclass(frozen=True)
class LatentConditional(Conditional):
    """This is the model at one node. Each power has an approximation of its own."""

    likelihood: Latent

    @property
    def _rows(self) -> Int[Array, " rows"]:
        return self.likelihood.hidden.rows

    @property
    def _is_hidden(self) -> Bool[Array, " rows"]:
        return self.likelihood.hidden.outcomes.is_hidden

    @property
    def _variance(self) -> Array:
        return xp.exp(self.scales.log_variance[0])

    @property
    def _residual(self) -> Float[Array, "powers n"]:
        """This is that of the provisional values, in the units of the process."""
        return self.likelihood.data.scale[:, None] * self.likelihood.data.residual

    @functools.cached_property
    def _precision(self) -> Float[Array, "rows n"]:
        """These are the hidden rows of the values' precision matrix."""
        return self._is_hidden[:, None] * cast(ExactFactor, self.factor).precision(self._rows) / self._variance

    @functools.cached_property
    def _matched(self) -> Matched:
        """A row that only pads is a standard normal variable, apart from the rest."""
        outcomes, pull = self.likelihood.hidden.outcomes, -self._residual @ self._precision.T
        among = pick(self._precision, (slice(None), self._rows)) * outcomes.is_hidden
        start = StandIns(outcomes.precision + xp.zeros_like(pull), xp.zeros_like(pull))
        return propagate(Quadratic(among + xp.diag(1.0 * ~outcomes.is_hidden), pull), outcomes, start)

    def _in_rows(self, offsets: Float[Array, "*some rows"]) -> Float[Array, "*some n"]:
        own = self.likelihood
        return put(np.zeros((*offsets.shape[:-1], own.design.size)), (..., self._rows), offsets * self._is_hidden)

    @functools.cached_property
    def _log_by_power(self) -> Float[Array, " powers"]:
        """This is the Gaussian log likelihood of the mean values, plus the log volume around them."""
        own, matched = self.likelihood, self._matched
        residual_sum = self.factor.residual_sum(self._residual + self._in_rows(matched.marginals.mean))
        at_mean = own.variance.log_likelihood(
            self.factor.log_determinant, xp.log(residual_sum + TINY), self.scales.log_variance
        )
        units = self._is_hidden @ (math.log(2 * math.pi) / 2 - xp.log(pick(own.design.weights, self._rows)))
        return at_mean.value[:, 0] + matched.log_volume + units + (matched.correction if own.is_corrected else 0.0)

    @property
    def log_sum(self) -> Float[Array, "powers 1"]:
        """There is no S² here. This one goes with the variance, and gives each power its true share."""
        own, freedom = self.likelihood, self.likelihood.variance.freedom
        depth = log_sum_exp(self._log_by_power, axis=0) - self._log_by_power
        log_residual = math.log(freedom) + self.scales.log_variance + 2 / freedom * _DEEP * xp.arcsinh(depth / _DEEP)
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

    def _kriged_moves(self, linear: Linear, residual: Array, mean: Array, root: Array) -> Kriged:
        """Krige the mean values of one power, and then independent changes that make up their covariance."""
        moves = self._in_rows(xp.vstack([mean, root.T]))
        kriged = linear.krige(self.factor, put(moves, 0, moves[0] + residual))
        return kriged._replace(shift=kriged.shift[:, 0] + moves @ self.likelihood.design.basis @ linear.regressors.T)

    def estimate(self, linear: Linear) -> Kriged:
        def at_power(parts: tuple[Array, Array, Array]) -> Kriged:
            shifts, variance = self._kriged_moves(linear, *parts)
            return Kriged(shifts[:1], variance + xp.sum(shifts[1:] ** 2, axis=0) / self._variance)

        shift, variance = map_rows(at_power, self._by_power)
        return Kriged(shift / self.likelihood.data.scale[:, None, None], variance)

    def loadings(self, linear: Linear) -> Float[Array, "rows targets"]:
        return self._kriged_moves(linear, *take_tree(self._by_power, 0)).shift[1:] / xp.sqrt(self._variance)

    def _regressed_moves(self) -> tuple[Float[Array, "powers 1+rows p"], Float[Array, "p p"]]:
        """Return how the coefficients follow the same moves, and the root of their covariance given all the values."""
        own, matched = self.likelihood, self._matched
        offsets = self._in_rows(np.eye(len(self._rows)))
        found = cast(ExactFactor, self.factor).regression(xp.vstack([self._residual, offsets]))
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
        """The predictions are of the field at the sites of the data, which the hidden values sway the most."""
        design, matched = self.likelihood.design, self._matched
        sites = _OwnSites(design.basis / design.weights[:, None])
        at_sites = map_rows(lambda parts: self._kriged_moves(sites, *parts).shift[1:], self._by_power)
        loadings = xp.concatenate([self._regressed_moves()[0][:, 1:] @ design.to_user.T, at_sites], axis=-1)
        widths = xp.concatenate(
            [xp.exp(self.coefficients().log_width), self.predict(sites, np.zeros(())).width], axis=-1
        )
        return matched.third_cumulants(loadings / widths[0][:, None])[None]

    def draw_change(self, key: Array, power: Array) -> Float[Array, " n"]:
        root, normal = pick(self._matched.root, power), jax.random.normal(key, (len(self._rows),))
        return self._in_rows(pick(self._matched.marginals.mean, power) + root @ normal)

    def without_each(self, rows: Int[Array, " targets"], held: Array, observed: Array) -> Scored:
        """A hidden row takes its cavity. For a measured one, the hidden values lower its precision."""
        own, matched = self.likelihood, self._matched
        completed = self._residual + self._in_rows(matched.marginals.mean)
        kriged = self.factor.left_out(completed, np.arange(own.design.size)).kriged
        weights, given_all = own.design.weights, self._variance * kriged.variance[0]
        links = self._precision.T @ matched.root
        variance = given_all / xp.maximum(1 - given_all * weights**2 * row_dots(links, links), TINY)
        shift = kriged.shift[:, 0] * variance / given_all

        is_hidden = self._in_rows(np.ones(len(self._rows))) > 0

        def hidden_or(measured: Array, hidden: Array) -> Array:
            return xp.where(is_hidden, self._in_rows(hidden), measured)

        cavities, family = matched.cavities, own.variance.family
        offsets = Normals(
            hidden_or(shift * weights, cavities.mean), hidden_or(variance * weights**2, cavities.variance)
        )
        shift, width = offsets.mean / weights, xp.sqrt(offsets.variance) / weights
        log_density = hidden_or(family.log_pdf(-shift / width) - xp.log(width), matched.tilted.log_mass)
        cdf = hidden_or(
            family.cdf(-shift / width), own.hidden.outcomes.mid_cdf(cavities, xp.exp(matched.tilted.log_mass))
        )
        found = own.hidden.values + shift, width, log_density, cdf
        return Scored(*(pick(part, (slice(None), rows))[None] for part in found))
