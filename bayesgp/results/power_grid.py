"""The integral over the Box-Cox power.

A factorisation serves every power, so engines carry S² at a few dozen of them and integrate the power out at each
node. The log density of the power is smooth over its whole range, however narrow its peak, so it is interpolated.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..gp.transforms import POWER_RANGE, Powers
from ..integrate.interpolation import Axis, Stencil, stencil
from ..integrate.rules import gauss_rule
from ..runtime.arrays import TINY, Array, Scalar, frozen, xp
from .laws import Table
from .marginals import simpson_table

_KNOTS = 257  # of the power's table
_ORDER = 8  # nodes in each interpolating polynomial
_PEAK_WIDTHS = 3.0  # nodes thin out beyond this many standard deviations from the peak
_EVEN = 10.0  # a width so large that the nodes do not thin out
_OVERSHOOT = 1.0  # in logs; a resolved peak rises less than this above its highest node


class PowerGrid(NamedTuple):
    """Gauss-Legendre nodes along an axis that spans the power's range and is dense near its peak."""

    axis: Axis
    powers: Powers

    @staticmethod
    def around(centre: Scalar, deviation: Scalar, count: int) -> "PowerGrid":
        lower, upper = (np.array(end) for end in POWER_RANGE)
        axis = Axis.between(lower, upper, xp.asarray(centre), _PEAK_WIDTHS * deviation, _KNOTS)
        nodes, weights = np.polynomial.legendre.leggauss(count)
        half = (_KNOTS - 1) / 2
        values = axis.value(half * (1 + nodes))
        return PowerGrid(axis, Powers(values, xp.log(half * weights * axis.spacing(values))))

    @staticmethod
    def even(count: int) -> "PowerGrid":
        return PowerGrid.around(sum(POWER_RANGE) / 2, _EVEN, count)

    def between(self, values: Array, order: int = _ORDER) -> Stencil:
        """Return the stencil that interpolates from the nodes to these values of the power."""
        return stencil(self.powers.values, np.array(len(self.powers.values)), values, order)


class PowerDensity(NamedTuple):
    grid: PowerGrid
    log_density: Float[Array, " powers"]  # at the nodes, up to a constant

    def table(self) -> Table:
        return simpson_table(self.grid.axis, self._slopes(), self.moments()[1])

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation."""
        points, mass = self._half_steps(), frozen(self._masses())
        mean = mass @ points
        least = self.grid.axis.spacing(mean) / 2  # a narrower peak falls between the points
        return mean, xp.maximum(xp.sqrt(mass @ (points - mean) ** 2), least)

    def error(self) -> Array:
        """Estimate the error of the nodes as a quadrature rule, and of interpolation between them."""
        weights, slopes = _simpson_weights(), self._slopes()
        by_nodes = xp.exp(self.log_density - self.log_density.max() + self.grid.powers.log_weights).sum()
        interpolation = weights @ xp.abs(slopes - self._slopes(_ORDER - 2)) / 2
        return frozen((xp.abs(by_nodes - weights @ slopes) + interpolation) / by_nodes)

    def gauss(self, count: int) -> Powers:
        """Return the Gauss rule of this density, with the density divided out of its weights."""
        density = frozen(self)
        mean, deviation = density.moments()
        scores, mass = (density._half_steps() - mean) / deviation, density._masses()
        nodes, weights = gauss_rule(scores, mass, count)
        values = xp.clip(mean + deviation * nodes, *POWER_RANGE)
        return Powers(values, xp.log(weights + TINY) - density._at(values, _ORDER))

    def draw(self, key: Array) -> Array:
        slopes = self._slopes()
        cdf = xp.cumsum(xp.pad(slopes[1:] + slopes[:-1], (1, 0)))
        return xp.interp(jax.random.uniform(key) * cdf[-1], cdf, self._half_steps())

    def _half_steps(self) -> Array:
        return xp.clip(self.grid.axis.value(np.arange(2 * _KNOTS - 1) / 2), *POWER_RANGE)

    def _at(self, values: Array, order: int) -> Array:
        return self.grid.between(values, order).apply(self.log_density - frozen(self.log_density.max()))

    def _slopes(self, order: int = _ORDER) -> Array:
        """Return the density per unit of the axis's index, at the half steps."""
        points = self._half_steps()
        logs = self._at(points, order)
        return xp.exp(logs - frozen(xp.maximum(logs.max() - _OVERSHOOT, 0.0))) * self.grid.axis.spacing(points)

    def _masses(self) -> Array:
        mass = _simpson_weights() * self._slopes()
        return mass / mass.sum()


def _simpson_weights() -> np.ndarray:
    return np.concatenate([[1.0], np.tile([4.0, 2.0], _KNOTS - 1)[:-1], [1.0]]) / 6
