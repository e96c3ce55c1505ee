"""A transform takes the observed values to the Gaussian process, at one or several powers at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..inputs import listing
from ..runtime.arrays import Array, has_tracer, xp
from ..runtime.pytrees import pytree

POWER_RANGE = (0.0, 2.0)  # of the uniform prior; predictions explode under a negative power
_NEAR_ZERO = 1e-100  # stands in for a power of zero, at which the formulas are 0 / 0
_MANY_ZEROS, _FEW_ZEROS = 0.1, 2  # zeros are many if they exceed both this share of the rows and this count
_TRACE_RATIO = 50.0  # a value this many times below the next one can double a map from a few dozen sites
_ABSORBED_RATIO = 1000.0  # the same where Box-Cox has no shift, since the power then adapts to it
_ABOVE_TRACES = 0.25  # the least share of the distinct values that must lie above those called tiny


class Powers(NamedTuple):
    """A quadrature rule for the power. A model without one has a single node."""

    values: Float[Array, " powers"]
    log_weights: Float[Array, " powers"]

    @staticmethod
    def single(value: Array | float = 0.0) -> "Powers":
        return Powers(xp.reshape(xp.asarray(value, float), 1), np.zeros(1))


@pytree
class Identity:
    def forward(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return y[None]

    def log_slope(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return xp.zeros_like(y)[None]

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        return z


@pytree
class PowerTransform:
    """z = origin + centre * (t^power - 1) / power, with t = (y + shift) / centre.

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


def fixed_transform(name: str | None, power: Array, shift: Array, centre: Array) -> Transform:
    """Build a model's transform, where the constants of Box-Cox are given."""
    if name is None:
        return Identity()
    if name == "log":
        return PowerTransform(powers=np.zeros(1), shift=np.zeros(()), centre=np.ones(()), origin=np.zeros(()))
    return PowerTransform(powers=xp.reshape(power, -1), shift=shift, centre=centre, origin=centre)


def box_cox_constants(y: Float[Array, " n"]) -> tuple[Array, Array]:
    """Return the shift, which is half the least positive value if there are zeros, and the shifted geometric mean.

    Stored posteriors recompute both from `y`, so another rule would change what they mean.
    """
    least = xp.where(y > 0, y, np.inf).min()
    shift = xp.where((y == 0).any(), least / 2, 0.0)
    return shift, xp.exp(xp.log(y + shift).mean())


def transform_for(name: str | None, y: Float[Array, " n"], powers: Array) -> Transform:
    """Build a model's transform, with the constants that Box-Cox takes from the data."""
    shift, centre = box_cox_constants(y) if name == "box_cox" else (np.zeros(()), np.ones(()))
    return fixed_transform(name, powers, shift, centre)


def check_domain(name: str | None, y: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return `y`, which must lie where the transform is defined. A traced value outside becomes NaN."""
    if name is None:
        return y
    if has_tracer(y):
        return xp.where((y > 0) if name == "log" else (y >= 0), y, np.nan)
    if (y < 0).any():
        raise ValueError(
            f'y is negative in rows {listing(np.flatnonzero(y < 0))} (counting from 0), but transform="{name}" is for '
            "amounts that cannot be. If these are codes for missing values, drop the rows; if not, drop the transform."
        )
    if name == "log" and (y == 0).any():
        raise ValueError(
            f"y is zero in rows {listing(np.flatnonzero(y == 0))} (counting from 0), which has no logarithm. "
            'Use transform="box_cox", which allows zeros.'
        )
    if not y.any():
        raise ValueError("y is constant: it is zero in every row, so there is no variation to model.")
    return y


def describe_small_values(name: str | None, y: Float[np.ndarray, " n"]) -> list[str]:
    """Return a message for each way in which values at or near zero would mislead the transform."""
    if name is None:
        return []
    messages, zeros = [], np.count_nonzero(y == 0)
    tiny = _tiny_values(y, _TRACE_RATIO if name == "log" or zeros else _ABSORBED_RATIO)
    if tiny.any():
        shown = listing((f"{value:.3g}" for value in np.unique(y[tiny])), most=3)
        effect = "The least positive value sets the shift of Box-Cox" if zeros else "They are outliers in logarithms"
        messages.append(
            f"Rows {listing(np.flatnonzero(tiny))} (counting from 0) of y hold {shown}, far below every other positive "
            f"value (the next is {y[~tiny & (y > 0)].min():.3g}). {effect}, which can inflate the whole map. If they "
            'stand for none or for a trace, set them to 0 and use transform="box_cox".'
        )
    if zeros > max(_MANY_ZEROS * len(y), _FEW_ZEROS):
        messages.append(
            f"y has {zeros} zeros among {len(y)} values. Box-Cox treats each as a measured value and not as censored, "
            "so cdf(0) understates the chance of a zero, and the amounts may fit poorly. For that chance, fit "
            "1.0 * (y == 0) without a transform and take the predictive mean, clipped to [0, 1]. For the amount where "
            "there is some, fit the positive rows alone."
        )
    return messages


def _tiny_values(y: Float[np.ndarray, " n"], ratio: float) -> Bool[np.ndarray, " n"]:
    """Flag the positive values below a gap in the logarithms that is wider than the lower half of those above it."""
    rising = np.unique(y[y > 0])
    logs, above = np.log(rising), np.arange(1, int((1 - _ABOVE_TRACES) * len(rising)) + 1)
    lower_half = logs[(above + len(logs)) // 2] - logs[above]
    wide = above[logs[above] - logs[above - 1] > np.maximum(np.log(ratio), lower_half)]
    return (y > 0) & (y < (rising[wide[-1]] if wide.size else 0.0))
