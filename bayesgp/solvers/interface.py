"""What a solver offers, and the records that it takes and returns.

Write G = K + noise_ratio * D, X for the regressors, and R = G⁻¹ - G⁻¹X (X'G⁻¹X)⁻¹ X'G⁻¹. A `Solver` holds the sites
and a correlation. At some lengths it gives a `Covariance`, which at some noise ratios gives a `Factor` of R.
Residuals are those of `Data`: of unit norm, with a row for each power of a transform.

A solver with slices also takes a stack of values of the lengths, each with its own noise ratios, which spares small
matrices Python's overhead. Its factor reports on all those ratios along one axis, and has no joint distribution.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from ..covariance.terms import Correlation
from ..runtime.arrays import TINY, Array, has_tracer, xp
from ..runtime.memory import require_memory
from .design import Design, Targets
from .pattern import Guide

MOST_EXACT_SITES = 20_000  # some 30 GB
FACTOR_MATRICES = 3  # of size n², at the peak of the cheapest exact factorisation
_MOST_EXACT_TARGETS = 4096  # of a joint draw, which then takes about a second for each value of the lengths


class Scaling(enum.Enum):
    """The parts of the covariance that have an unknown scale. They are the prior's rows besides the lengths'."""

    SIGNAL_AND_NOISE = enum.auto()  # each has a scale of its own
    TOTAL = enum.auto()  # one factor scales both, since their ratio is fixed or is an outer coordinate
    SIGNAL = enum.auto()  # only the process has one, since the noise's size is known


class Kriged(NamedTuple):
    """What the data say about some targets, given the lengths and the noise ratio."""

    shift: Float[Array, "powers ratios targets"]  # from the least-squares estimate, in units of `Data.scale`
    variance: Float[Array, "*#powers ratios targets"]  # in units of the process variance


class LeftOut(NamedTuple):
    """Observations kriged from all the others, as shifts from their own values."""

    kriged: Kriged
    residual_sum: Float[Array, "powers ratios targets"]  # S² without each


class Regression(NamedTuple):
    """Generalised least squares at one noise ratio. The coefficients are in the design's basis."""

    residual_sum: Float[Array, "*points powers"]
    shift: Float[Array, "*points powers p"]  # from the least-squares estimate, in units of `Data.scale`
    root: Float[Array, "*points #powers p p"]  # of their covariance, in units of the process variance

    def coefficients(self, design: Design) -> Kriged:
        """Return the user's coefficients, with the points in the place of the noise ratios."""
        count = math.prod(self.shift.shape[:-2])
        parts = self.shift @ design.to_user.T, xp.sum((design.to_user @ self.root) ** 2, axis=-1)
        return Kriged(*(part.reshape(count, *part.shape[-2:]).swapaxes(0, 1) for part in parts))


class LogPrior(NamedTuple):
    value: Float[Array, " ratios"]
    inflation: Float[Array, " ratios"]  # how far rounding may have raised it


class Slopes(NamedTuple):
    """The derivatives of a function in `u`."""

    gradient: Float[Array, " size"]
    hessian: Float[Array, "size size"]


class Neighbours(NamedTuple):
    """How the sites lie among each other. Distances are shares of the sites' extent."""

    first: Int[Array, " n"]  # the first row at the same place as each row
    nearest: Int[Array, " n"]  # the nearest row at another place
    distance: Float[Array, " n"]  # to that row; with several lengths, the largest over them
    least: Float[Array, " lengths"]  # the least distance that is not zero, for each length


class Typical(NamedTuple):
    """Typical values of the parameters, by which a solver may choose neighbours."""

    outer: Float[Array, " outer"]
    noise_ratio: Array


class FieldDraw(NamedTuple):
    """The inputs of one joint draw at some targets."""

    field_key: Array
    noise_key: Array
    column: Array  # which of the factor's noise ratios
    power: Array  # which of the residuals
    scale: Array  # its `Data.scale`
    deviation: Array  # the root of the process variance
    new_noise: Array  # the noise ratio of the targets


class Solver(Protocol):
    """An immutable pytree that holds the sites and a correlation. Nothing else builds an array of size n²."""

    @property
    def design(self) -> Design: ...

    @property
    def correlation(self) -> Correlation: ...

    @property
    def has_slices(self) -> bool:
        """Tell whether `Covariance.slice` exists. If not, every node is costly, and engines must do with few."""

    def at(self, outer: Float[Array, "*stack outer"]) -> "Covariance": ...

    def guide(self, typical: Typical) -> Guide:
        """Return the same parameters in the form that chooses neighbours."""

    def locate(self, targets: Targets, typical: Typical, joint: bool = False) -> "Located":
        """Prepare the targets for kriging, and with `joint` for their joint distribution too."""

    def locate_blocks(self, targets: Targets, weights: Float[Array, "k m"], typical: Typical) -> "Averaged": ...

    def neighbours(self) -> Neighbours: ...

    def identifies_lengths(self, scaling: Scaling) -> Bool[Array, " outer"]:
        """Flag each parameter that the sites tell from the scales and the earlier ones. If not, the prior is zero."""

    @property
    def order(self) -> int:
        """The number of rows of the matrices that it factorises."""

    @property
    def fills_cores(self) -> bool:
        """Tell whether one factorisation keeps all the cores busy, or is spread over devices."""

    def most_targets(self) -> int:
        """Return how many targets to krige at a time."""

    def rougher(self) -> tuple["Solver", ...]:
        """Return cheaper solvers with about the same likelihood and prior, the cheapest first. There may be none."""

    def finer(self) -> "Solver":
        """Return a solver that is much closer to the exact one, or the exact one itself."""

    def padded(self, rows: int) -> "Solver":
        """Return a solver that predicts the same with so many more rows of weight zero, or itself if it cannot."""

    def spread_over(self, mesh: Mesh | None) -> "Solver":
        """Return the same solver, with each factorisation split over these devices if it can be."""


class Covariance(Protocol):
    """The correlations among the sites at one value of the lengths."""

    @property
    def outer(self) -> Float[Array, "*stack outer"]:
        """The outer coordinates, with the lengths as shares of the sites' extent."""

    @property
    def level(self) -> Array:
        """The mean eigenvalue of K off the regressors."""

    @property
    def spread(self) -> Array:
        """The mean of 1 - K over all pairs of sites, which is the field's variance about its mean at them."""

    def at(self, noise_ratio: Float[Array, "*stack"], extra: Float[Array, " n"] | None = None) -> "Factor":
        """Factorise at one noise ratio. That can be differentiated.

        Without a stack, each row may have an `extra` noise variance, over the process's and before the design's
        weights. All that the factor reports then includes it, and its prior takes that noise as known.
        """

    def slice(self, noise_ratios: Float[Array, "*stack ratios"]) -> "Factor":
        """Factorise once for many noise ratios. That has a derivative in the residuals and the targets only."""

    def draw(self, key: Array, noise_ratio: Array) -> Float[Array, " n"]:
        """Draw values with the covariance G, for a design without regressors."""


class Located(Protocol):
    """Targets, with whatever a solver can work out about them before it knows the lengths."""

    @property
    def regressors(self) -> Float[Array, "m p"]: ...

    def coincident(self, rows: Bool[Array, " n"]) -> Int[Array, " m"]:
        """Return for each target one of these `rows` at the same place, or -1."""


class Averaged(Protocol):
    """Weighted means of targets, located in the same way."""

    @property
    def regressors(self) -> Float[Array, "k p"]: ...

    @property
    def error(self) -> float:
        """How much further than the solver's own a cdf may be off."""


class Expansion(Protocol):
    """The derivatives in `u` of what a factor reports, by hand."""

    def log_determinant(self) -> Slopes: ...

    def log_residual_sum(self, residual: Float[Array, " n"]) -> Slopes:
        """Differentiate log S², or log(S² / variance) where the variance is a coordinate."""

    def log_volume(self) -> Slopes: ...


class Factor(Protocol):
    """R at one value of the lengths, and at one or several noise ratios."""

    @property
    def log_determinant(self) -> Float[Array, " ratios"]:
        """The sum of log det G and log det X'G⁻¹X."""

    @property
    def rounding(self) -> Float[Array, " ratios"]:
        """How far rounding may have moved the log likelihood."""

    def residual_sum(self, residuals: Float[Array, "powers n"]) -> Float[Array, "powers ratios"]:
        """Return the paper's S² = y'Ry."""

    def reference_prior(self, scaling: Scaling, any_ratio: bool = True) -> LogPrior:
        """Return half the log determinant of the Fisher information, which is the paper's Σ.

        Without `any_ratio` it may be cheaper, and holds within the noise model's range.
        """

    def coefficients(self, residuals: Float[Array, "powers n"]) -> Kriged:
        """Estimate each of the user's coefficients."""

    def regression(self, residuals: Float[Array, "powers n"]) -> Regression:
        """Estimate the coefficients jointly, for a factor at one noise ratio."""

    def regression_weights(self, residuals: Float[Array, "powers n"]) -> Float[Array, "p n"]:
        """Return those estimates' weights on the unweighted values. An intercept may include part of the field."""

    def expansion(self, scaling: Scaling) -> Expansion | None:
        """Return the derivatives of a factor at one noise ratio, or None to leave them to JAX."""

    def krige(self, residuals: Float[Array, "powers n"], targets: Located | Averaged) -> Kriged:
        """Estimate the field without noise, or its weighted means.

        With W the weights, the variance of the means is the diagonal of W C W' for the C of `error_covariance`. A mean
        may have millions of points, so nothing for it may be of size m² or n m.
        """

    def error_covariance(self, targets: Located, weights: Float[Array, " ratios"]) -> Float[Array, "m m"]:
        """Return the sum over the noise ratios of `weights[k] * C[k]`. A weight may be zero or negative.

        C is the covariance of the errors of `krige`, in units of the process variance, so its diagonal is `krige`'s
        variance. It includes the uncertainty of the coefficients, and no noise of the targets' own.
        """

    def left_out(self, residuals: Float[Array, "powers n"], rows: Int[Array, " targets"]) -> LeftOut:
        """Krige each of these rows from all the others. The variance includes the row's own noise."""

    def field_sampler(self, residuals: Float[Array, "powers n"], targets: Located) -> Callable[[FieldDraw], Array]:
        """Return a function that draws the targets jointly, less their least-squares estimates."""


def without_each(
    scores: Float[Array, "powers ratios targets"],
    precision: Float[Array, "ratios targets"],
    residual_sum: Float[Array, "powers ratios"],
) -> LeftOut:
    """Leave out each target, given their entries of Ry and of the diagonal of R."""
    precision = xp.maximum(precision, TINY)  # it is zero in a row that alone determines a coefficient
    error, total = scores / precision, residual_sum[..., None]
    least = 1e-15 * total  # a smaller remainder is rounding
    return LeftOut(Kriged(-error, 1 / precision), xp.maximum(total - error * scores, least))


def may_draw_in_order(count: int, inputs: object) -> bool:
    """Tell whether even an exact model may draw so many targets with the sequential sampler, given its `inputs`."""
    return count > _MOST_EXACT_TARGETS and not has_tracer(inputs)


def check_exact_draw(sites: int, targets: int) -> None:
    floats = FACTOR_MATRICES * (sites + targets) ** 2
    require_memory(floats, f"An exact joint draw over {targets:,} sites", "Use fewer sites.")


def factorise(covariance: Covariance, noise_ratios: Float[Array, "*stack ratios"]) -> Factor:
    """Take whichever factorisation is cheaper for this many noise ratios."""
    return covariance.at(noise_ratios[..., 0]) if noise_ratios.shape[-1] == 1 else covariance.slice(noise_ratios)
