"""A transform takes the observed values to the Gaussian process, at one or several powers at once."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..inputs import in_rows, listing
from ..runtime.arrays import Array, frozen, is_known, logistic, to_numpy, xp
from ..runtime.pytrees import pytree
from .counts import HALF, check_counts
from .model import Model, censored_sides, has_counts, has_power, shift_skips_tiny, trials_of

POWER_RANGE = (0.0, 2.0)  # of the uniform prior; predictions explode under a negative power
_NEAR_ZERO = 1e-100  # stands in for a power of zero, at which the formulas are 0 / 0
_MANY_ZEROS, _FEW_ZEROS = 0.1, 2  # zeros are many if they exceed both this share of the rows and this count
_TRACE_RATIO = 50.0  # a value this many times below the next one can double a map from a few dozen sites
_ABSORBED_RATIO = 1000.0  # the same where Box-Cox has no shift, since the power then adapts to it
_ABOVE_TRACES = 0.25  # the least share of the distinct values that must lie above those called tiny


class Powers(NamedTuple):
    """This is a quadrature rule for the power. A model without one has a single node."""

    values: Float[Array, " powers"]
    log_weights: Float[Array, " powers"]

    @staticmethod
    def single(value: Array | float = 0.0) -> "Powers":
        return Powers(xp.reshape(xp.asarray(value, float), 1), np.zeros(1))


class _Transform:
    def expected(self, mean: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the mean of `y` in each row, from that of its prediction."""
        return mean


@pytree
class Identity(_Transform):
    def forward(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return y[None]

    def log_slope(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return xp.zeros_like(y)[None]

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        return z

    def at_powers(self, powers: Float[Array, " powers"]) -> "Transform":
        return self


@pytree
class _CountLink(Identity):
    """A count is taken to its empirical link, with no Jacobian. The inverse gives a rate or a probability."""

    size: Array  # the exposure, or the trials

    def expected(self, mean: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.size * mean


@pytree
class LogRate(_CountLink):
    def forward(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return xp.log((y + HALF) / self.size)[None]

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        return xp.exp(z)


@pytree
class LogOdds(_CountLink):
    def forward(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return xp.log((y + HALF) / (self.size - y + HALF))[None]

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        return logistic(z)


@pytree
class PowerTransform(_Transform):
    """The process is z = origin + centre * (t^power - 1) / power, with t = (y + shift) / centre.

    With the geometric mean as `centre`, the Jacobian over all the values is one at every power.
    """

    powers: Float[Array, " powers"]
    shift: Array
    centre: Array
    origin: Array

    def forward(self, y: Float[Array, " n"]) -> Float[Array, "powers n"]:
        return self.origin + self.centre * bend(self._log_ratio(y), self.powers[:, None])

    def log_slope(self, y: Float[Array, " n"]) -> Float[Array, "powers n"]:
        """Return the logarithm of dz/dy."""
        return (self.powers[:, None] - 1) * self._log_ratio(y)

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        """Return `y` at one of the powers. What would lie below zero is zero."""
        log_ratio = unbend((z - self.origin) / self.centre, xp.take(self.powers, which))
        return xp.maximum(self.centre * xp.exp(log_ratio) - self.shift, 0.0)

    def at_powers(self, powers: Float[Array, " powers"]) -> "PowerTransform":
        return dataclasses.replace(self, powers=powers)

    def _log_ratio(self, y: Array) -> Array:
        return xp.log((y + self.shift) / self.centre)


Transform = Identity | PowerTransform


def bend(log_ratio: Array, power: Array) -> Array:
    """Compute (t^power - 1) / power from log t."""
    power = power + _NEAR_ZERO
    return xp.expm1(power * log_ratio) / power


def unbend(bent: Array, power: Array) -> Array:
    """Invert `bend`. Below its range the result is minus infinity."""
    power = power + _NEAR_ZERO
    return xp.log1p(xp.maximum(power * bent, -1.0)) / power


def fixed_transform(model: Model, power: Array, shift: Array, centre: Array) -> Transform:
    """Build a model's transform, where the constants of Box-Cox are given."""
    if (trials := trials_of(model)) is not None:
        return LogOdds(trials)
    if has_counts(model):
        return LogRate(np.ones(()) if model.exposure is None else to_numpy(model.exposure))
    if model.transform is None:
        return Identity()
    if model.transform == "log":
        return PowerTransform(powers=np.zeros(1), shift=np.zeros(()), centre=np.ones(()), origin=np.zeros(()))
    return PowerTransform(powers=xp.reshape(power, -1), shift=shift, centre=centre, origin=centre)


def measured_rows(model: Model) -> Bool[Array, " n"]:
    """Flag the rows where `y` is the value itself, and neither a limit nor a count."""
    sides = censored_sides(model)
    return np.full(len(model.sites), not has_counts(model)) if sides is None else sides == 0


def without_limits(model: Model, y: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return `y` with the largest measured value in the place of each limit."""
    if (sides := censored_sides(model)) is None:
        return y
    return xp.where(sides == 0, y, xp.where(sides == 0, y, -np.inf).max())


def box_cox_constants(model: Model, y: Float[Array, " n"]) -> tuple[Array, Array]:
    """Return the shift and the shifted geometric mean, which come from the values that are not censored.

    If some values are zero or tiny, the shift is half the least of the others. Otherwise it is zero.
    """
    y, is_measured = without_limits(model, y), measured_rows(model)
    # Models stored by commit fe5a964 do not skip tiny values, and their posteriors recompute the shift.
    is_small = y < _least_ordinary(model, frozen(y)) if shift_skips_tiny(model) else y <= 0
    shift = xp.where(is_small.any(), xp.where(is_small, np.inf, y).min() / 2, 0.0)
    return shift, xp.exp(xp.sum(is_measured * xp.log(y + shift)) / is_measured.sum())


def transform_for(model: Model, y: Float[Array, " n"], powers: Array) -> Transform:
    """Build a model's transform, with the constants that Box-Cox takes from the data."""
    shift, centre = box_cox_constants(model, y) if has_power(model) else (np.zeros(()), np.ones(()))
    return fixed_transform(model, powers, shift, centre)


def log_jacobian(model: Model, y: Float[Array, " n"], regressors: int) -> Array:
    """Return what the transform adds to the log likelihood once the coefficients are integrated out.

    Box-Cox adds nothing, since it scales by the geometric mean g. "log" is made its power 0, which is g log y: the
    flat prior of each coefficient is then in the units of `y`, as for every other model.
    """
    if model.transform != "log":
        return np.zeros(())
    is_measured = measured_rows(model)
    log_centre = xp.sum(is_measured * xp.log(y)) / is_measured.sum()
    return (regressors - is_measured.sum()) * log_centre


def check_domain(model: Model, y: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return `y`, which must lie where the transform is defined. A traced value outside becomes NaN."""
    if has_counts(model):
        return check_counts(y, trials_of(model))
    if (name := model.transform) is None:
        return y
    if is_known((y < 0).any()):
        raise ValueError(
            f'y is negative {in_rows(np.flatnonzero(y < 0))}, but transform="{name}" is for '
            "amounts that cannot be. If these are codes for missing values, drop the rows; if not, drop the transform."
        )
    if name == "log" and is_known((y == 0).any()):
        raise ValueError(
            f"y is zero {in_rows(np.flatnonzero(y == 0))}, which has no logarithm. "
            'Use transform="box_cox", which allows zeros. A non-detect needs its detection limit in y, as well '
            "as its flag in fit(model, y, below=flags)."
        )
    if is_known(~y.any()):
        raise ValueError("y is constant: it is zero in every row, so there is no variation to model.")
    return xp.where((y > 0) if name == "log" else (y >= 0), y, np.nan)


def describe_small_values(model: Model, y: Float[np.ndarray, " n"]) -> list[str]:
    """Return a message for each way in which values at or near zero would mislead the transform."""
    if model.transform is None:
        return []
    y = np.asarray(without_limits(model, y))
    least = _least_ordinary(model, y)
    messages, tiny, zeros = [], (y > 0) & (y < least), np.count_nonzero(y == 0)
    if tiny.any():
        shown = listing((f"{value:.3g}" for value in np.unique(y[tiny])), most=3)
        effect = "They are outliers in logarithms, which can inflate the whole map"
        if has_power(model) and shift_skips_tiny(model):
            effect, zeros = "Box-Cox shifts y by half of that, as it would if they were zeros", zeros + tiny.sum()
        messages.append(
            f"Rows {listing(np.flatnonzero(tiny))} (counting from 0) of y hold {shown}, far below every other positive "
            f"value (the next is {least:.3g}). {effect}. If they stand for none or for a trace, set them to 0 and use "
            'transform="box_cox".'
        )
    if zeros > max(_MANY_ZEROS * len(y), _FEW_ZEROS):
        messages.append(
            f"y has {zeros} zeros among {len(y)} values. Box-Cox treats each as a measured value and not as censored, "
            "so cdf(0) understates the chance of a zero, and the amounts may fit poorly. Flag them as censored, with "
            "fit(model, y, below=(y == 0))."
        )
    return messages


def _least_ordinary(model: Model, y: Float[Array, " n"]) -> Array:
    """Return the least positive value that is not tiny.

    Tiny values lie below a gap in the logarithms that is wider than the lower half of the distinct values above it.
    """
    ratio = xp.where((y == 0).any() | (model.transform == "log"), _TRACE_RATIO, _ABSORBED_RATIO)
    rising = xp.sort(y)
    is_new = xp.diff(rising, prepend=0.0) > 0
    distinct, count = xp.sort(xp.where(is_new, rising, rising[-1])), is_new.sum()  # padded with the largest
    logs, above = xp.log(distinct), np.arange(1, len(y))
    lower_half = xp.take(logs, (above + count) // 2) - logs[1:]
    is_wide = (xp.diff(logs) > xp.maximum(xp.log(ratio), lower_half)) & (above <= (1 - _ABOVE_TRACES) * count)
    return xp.take(distinct, xp.where(is_wide, above, 0).max())
