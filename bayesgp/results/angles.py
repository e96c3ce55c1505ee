"""An anisotropic model's angle is periodic, so its marginal is laid out around its mode."""

import numpy as np
from jaxtyping import Float

from ..gp.reading import Truth
from ..integrate.interpolation import Axis
from ..runtime.arrays import TINY, Array, to_numpy, totals, xp
from .distribution import Marginal, Variable
from .histograms import histogram_table
from .laws import Line

_PERIOD = 180.0
_LOWEST_MODE = -45.0  # the mode jumps by a period here, well away from the usual angles of 0 and 90
_BINS = 720  # in which the mode is sought
_SMOOTHING = 0.3  # of the circular standard deviation, which leaves no peak that is only noise
_WIDEST = 40.0  # degrees; an even distribution's deviation counts as this
_KNOTS = 129  # of the angle's table


def angle_marginal(angles: Float[Array, " count"], mass: Float[Array, " count"]) -> Marginal:
    """Return the marginal of weighted angles in degrees."""
    phases = 2 * np.pi / _PERIOD * angles
    resultant = xp.hypot(mass @ xp.cos(phases), mass @ xp.sin(phases))
    deviation = xp.minimum(_PERIOD / (2 * np.pi) * xp.sqrt(TINY - 2 * xp.log(xp.minimum(resultant, 1.0))), _WIDEST)
    mode = _mode(angles, mass, _SMOOTHING * deviation)
    lower, upper = mode - _PERIOD / 2, mode + _PERIOD / 2
    axis = Axis.between(lower, upper, mode, 2 * deviation, _KNOTS)
    return Marginal(Variable(histogram_table(axis, _wrapped(angles, lower), mass, deviation), Line(lower, upper)))


def around_the_mode(truth: Truth, marginal: Marginal | None) -> Truth:
    """Return the same parameters, with any angle in the period that its marginal covers."""
    if marginal is None or truth.angle is None:
        return truth
    return truth._replace(angle=_wrapped(truth.angle, to_numpy(marginal.quantile(0.0))))


def _wrapped(angles: Array, lower: Array | float) -> Array:
    """Move the angles into the period that starts at `lower`."""
    return lower + (angles - lower) % _PERIOD


def _mode(angles: Array, mass: Array, width: Array) -> Array:
    step = _PERIOD / _BINS
    counts = totals(xp.round((angles - _LOWEST_MODE) / step).astype(int) % _BINS, mass, _BINS)
    # Not `convolve`: under `vmap`, a window of NaN would spoil the rest of the batch.
    gaps = _wrapped(step * (np.arange(_BINS)[:, None] - np.arange(_BINS)), -_PERIOD / 2)
    return _LOWEST_MODE + step * xp.argmax(xp.exp(-((gaps / width) ** 2) / 2) @ counts)
