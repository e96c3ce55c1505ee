"""Transforms and links, which take observed values or counts to the Gaussian process, at one or several powers."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, frozen, is_known, logistic, pytree, to_numpy, xp
from .checks import refuse_rows
from .model import Model, Response, has_counts, has_power, measured_rows, trials_of
from .options import without_rounding

POWER_RANGE = (0.0, 2.0)  # of the uniform prior; predictions explode under a negative power
HALF = 0.5  # added to a count for its empirical link, so that a zero has one too
_NEAR_ZERO = 1e-100  # stands in for a power of zero, at which the formulas are 0 / 0


class Powers(NamedTuple):
    """A quadrature rule for the power. A model without one has a single node."""

    values: Float[Array, " powers"]
    log_weights: Float[Array, " powers"]

    @staticmethod
    def single(value: Array | float = 0.0) -> "Powers":
        return Powers(xp.reshape(xp.asarray(value, float), 1), np.zeros(1))


@pytree
class Identity:
    """The transform of a model that has none, and the methods that every transform has."""

    def forward(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        """Return the process at each power."""
        return y[None]

    def log_slope(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        """Return the logarithm of dz/dy at each power."""
        return xp.zeros_like(y)[None]

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        """Return what is predicted, from the process at one of the powers."""
        return z

    def expected(self, mean: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the mean of `y` in each row, from that of its prediction."""
        return mean

    def at_powers(self, powers: Float[Array, " powers"]) -> "Transform":
        return self


@pytree
class LogRate(Identity):
    """The empirical link of a Poisson count, with no Jacobian. The inverse gives a rate."""

    exposure: Array

    def forward(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return xp.log((y + HALF) / self.exposure)[None]

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        return xp.exp(z)

    def expected(self, mean: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.exposure * mean


@pytree
class LogOdds(Identity):
    """The empirical link of a binomial count, with no Jacobian. The inverse gives a probability."""

    trials: Array

    def forward(self, y: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return xp.log((y + HALF) / (self.trials - y + HALF))[None]

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        return logistic(z)

    def expected(self, mean: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.trials * mean


@pytree
class PowerTransform:
    """The Box-Cox transform z = origin + centre * (t^power - 1) / power, with t = (y + shift) / centre.

    With the geometric mean as `centre`, the Jacobian over all the values is one at every power.
    """

    powers: Float[Array, " powers"]
    shift: Array
    centre: Array
    origin: Array

    def forward(self, y: Float[Array, " n"]) -> Float[Array, "powers n"]:
        return self.origin + self.centre * box_cox(self._log_ratio(y), self.powers[:, None])

    def log_slope(self, y: Float[Array, " n"]) -> Float[Array, "powers n"]:
        return (self.powers[:, None] - 1) * self._log_ratio(y)

    def inverse(self, z: Float[Array, " n"], which: Array | int = 0) -> Float[Array, " n"]:
        """Return `y` at one of the powers. What would lie below zero is zero."""
        log_ratio = inverse_box_cox((z - self.origin) / self.centre, xp.take(self.powers, which))
        return xp.maximum(self.centre * xp.exp(log_ratio) - self.shift, 0.0)

    def expected(self, mean: Float[Array, " n"]) -> Float[Array, " n"]:
        return mean

    def at_powers(self, powers: Float[Array, " powers"]) -> "PowerTransform":
        return dataclasses.replace(self, powers=powers)

    def _log_ratio(self, y: Array) -> Array:
        return xp.log((y + self.shift) / self.centre)


Transform = Identity | PowerTransform


def box_cox(log_ratio: Array, power: Array) -> Array:
    """Compute (t^power - 1) / power from log t."""
    power = power + _NEAR_ZERO
    return xp.expm1(power * log_ratio) / power


def inverse_box_cox(z: Array, power: Array) -> Array:
    """Invert `box_cox`. Below its range the result is minus infinity."""
    power = power + _NEAR_ZERO
    return xp.log1p(xp.maximum(power * z, -1.0)) / power


def transform_for(model: Model, response: Response, powers: Array) -> Transform:
    """Build a model's transform, with the constants that Box-Cox takes from the data."""
    shift, centre = box_cox_constants(model, response) if has_power(model) else (np.zeros(()), np.ones(()))
    return fixed_transform(model, powers, shift, centre)


def fixed_transform(model: Model, power: Array, shift: Array, centre: Array) -> Transform:
    """Build a model's transform, where the constants of Box-Cox are given."""
    if has_counts(model):
        return count_link(model)
    if model.transform is None:
        return Identity()
    if model.transform == "log":
        return PowerTransform(powers=np.zeros(1), shift=np.zeros(()), centre=np.ones(()), origin=np.zeros(()))
    return PowerTransform(powers=xp.reshape(power, -1), shift=shift, centre=centre, origin=centre)


def count_link(model: Model) -> LogOdds | LogRate:
    if (trials := trials_of(model)) is not None:
        return LogOdds(trials)
    return LogRate(np.ones(()) if model.exposure is None else to_numpy(model.exposure))


def log_jacobian(model: Model, response: Response, regressors: int) -> Array:
    """Return what the transform adds to the log likelihood once the coefficients are integrated out.

    Box-Cox adds nothing, since it scales by the geometric mean g. "log" is made its power 0, which is g log y: the
    flat prior of each coefficient is then in the units of `y`, as for every other model.
    """
    if model.transform != "log":
        return np.zeros(())
    is_measured = measured_rows(model, response)
    log_centre = xp.sum(is_measured * xp.log(response.y)) / is_measured.sum()
    return (regressors - is_measured.sum()) * log_centre


def check_domain(model: Model, y: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return `y`, which must lie where the transform or the link is defined. A traced value outside becomes NaN."""
    if has_counts(model):
        return _check_counts(y, trials_of(model))
    if model.transform is None:
        return y
    advice = (
        f'transform="{model.transform}" takes no negative values. If these are codes for missing values, drop the '
        "rows. If they stand for non-detects, put the detection limit in y and flag them, as in "
        "fit(model, y, below=flags). If they are true, drop the transform."
    )
    y = refuse_rows(y, y < 0, "y is negative", advice)
    if model.transform == "log":
        advice = (
            'Zero has no logarithm. Use transform="box_cox", which allows zeros. A non-detect needs its detection '
            "limit in y, as well as its flag in fit(model, y, below=flags)."
        )
        return refuse_rows(y, y == 0, "y is zero", advice)
    if is_known(~y.any()):
        raise ValueError("y is constant: it is zero in every row, so there is no variation to model.")
    return y


# The constants of Box-Cox


def box_cox_constants(model: Model, response: Response) -> tuple[Array, Array]:
    """Return the shift and the shifted geometric mean, which come from the values that are not censored.

    If some values are zero or tiny, the shift is half the least of the others. Otherwise it is zero.
    """
    y, is_measured = without_limits(response), measured_rows(model, response)
    if (shift := response.shift) is None:
        is_small = y < least_not_tiny(model, frozen(y))
        shift = xp.where(is_small.any(), xp.where(is_small, np.inf, y).min() / 2, 0.0)
    return shift, xp.exp(xp.sum(is_measured * xp.log(y + shift)) / is_measured.sum())


def least_not_tiny(model: Model, y: Float[Array, " n"]) -> Array:
    """Return the least positive value that is not tiny.

    Tiny values lie below a gap in the logarithms that is wider than the lower half of the distinct values above it.
    """
    # A value 50 times below the next one can double a map from a few dozen sites.
    # Where Box-Cox has no shift, its power adapts to such a value.
    ratio = xp.where((y == 0).any() | (model.transform == "log"), 50.0, 1000.0)
    most_tiny = 0.75  # of the distinct values
    rising = xp.sort(y)
    is_new = xp.diff(rising, prepend=0.0) > 0
    distinct, count = xp.sort(xp.where(is_new, rising, rising[-1])), is_new.sum()  # padded with the largest
    logs, above = xp.log(distinct), np.arange(1, len(y))
    lower_half = xp.take(logs, (above + count) // 2) - logs[1:]
    is_wide = (xp.diff(logs) > xp.maximum(xp.log(ratio), lower_half)) & (above <= most_tiny * count)
    return xp.take(distinct, xp.where(is_wide, above, 0).max())


def without_limits(response: Response) -> Float[Array, " n"]:
    """Return `y` with the largest measured value in the place of each limit."""
    y, sides = response.y, response.sides
    if sides is None:
        return y
    return xp.where(sides == 0, y, xp.where(sides == 0, y, -np.inf).max())


# Counts


def _check_counts(y: Float[Array, " n"], trials: Array | None) -> Float[Array, " n"]:
    advice = "It must hold counts. If these are codes for missing values, drop the rows."
    y = without_rounding(y)
    y = refuse_rows(y, y < 0, "y is negative", advice)
    share = "a rate, give the count and its exposure" if trials is None else "a share, give the count and its trials"
    y = refuse_rows(y, y != xp.round(y), "y is not a whole number", f"It must hold counts. In place of {share}.")
    if trials is None:
        return y
    advice = "Give the number that were examined in each row as Model(..., trials=). It is one unless stated."
    return refuse_rows(y, y > trials, "y is larger than trials", advice)


def empirical_variances(y: Float[Array, " n"], trials: Array | None) -> Float[Array, " n"]:
    """Return about how far each count's empirical link errs, as a variance. A Poisson count has no `trials`."""
    return 1 / (y + HALF) + (0.0 if trials is None else 1 / (trials - y + HALF))


def draw_poisson(key: Array, mean: Float[Array, " n"]) -> Float[Array, " n"]:
    """Draw counts. A large one is a normal variable with the right skewness, whose cdf then errs by about 1e-6."""
    large = 1e4  # a mean above which JAX's sampler, which is in float32, loses its accuracy
    small_key, large_key = jax.random.split(key)
    # JAX's sampler takes only its default kind of key.
    small_key = jax.random.wrap_key_data(jax.random.bits(small_key, (2,), jnp.uint32), impl="threefry2x32")
    small = jax.random.poisson(small_key, jnp.minimum(mean, large))
    normal = jax.random.normal(large_key, mean.shape)
    return jnp.where(mean < large, small, jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6))
