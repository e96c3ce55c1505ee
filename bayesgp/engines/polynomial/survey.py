"""A survey follows a polynomial's mass along each axis of its box, while the polynomial grows.

A grid over the box would be too large in many dimensions. So it takes lines of that grid through a few points, which
are placed by the survey before it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics import leja
from ...numerics.lattice_points import lattice_points
from ...numerics.leja import Polynomial
from ...quadrature.chart import Chart
from ...runtime.arrays import TINY, Array, xp
from ..target import Target

_POINTS = np.linspace(-1, 1, 48)  # along each axis of the cube
_LINES = 512  # in each direction
_TEMPERING = 0.7  # terms are weighed by this power of the density, lest a wrong dip hide mass
_SPREADING = 0.6  # the lines follow this power of that again, so that they also reach where the mass bends away


class Survey(NamedTuple):
    tempered: Float[Array, "size points"]  # the marginals of a power of the density
    beyond: Float[Array, "2 size"]  # the mass beyond the lower and the upper faces

    @staticmethod
    def blank(size: int) -> "Survey":
        return Survey(np.full((size, len(_POINTS)), 1 / len(_POINTS)), np.zeros((2, size)))

    @property
    def mean_basis(self) -> Float[Array, "size degrees"]:
        """This is the mean size of each Newton polynomial."""
        return self.tempered @ np.abs(leja.basis(_POINTS))

    def following(self, target: Target, chart: Chart, polynomial: Polynomial) -> "Survey":
        size, offered = len(chart.mode), _normalised((self.tempered + TINY) ** _SPREADING)
        uniform = lattice_points(size, np.arange(_LINES), 0)
        through = xp.sum(uniform[..., None] > xp.cumsum(offered, axis=1)[:, :-1], axis=-1)
        steps = chart.slope(_POINTS[:, None]).T * (_POINTS[1] - _POINTS[0])
        # Each line stands for the volume around it, in the other directions.
        logs = xp.log(xp.take_along_axis(steps / offered, through.T, axis=1))
        log_volumes = (logs.sum(axis=0) - logs)[..., None] + xp.log(steps)[:, None]
        log_density = polynomial.on_lines(_POINTS, through, 0)
        if target.domain.is_folded:
            along, own = chart.x_of(_POINTS[:, None]).T, chart.x_of(xp.take(_POINTS, through))
            x = xp.where(np.eye(size, dtype=bool)[:, None, None], along[:, None, :, None], own[:, None])
            log_density = log_density + target.log_fold(chart.mode + x @ chart.axes.T)

        def marginals(power: float) -> Float[Array, "size points"]:
            log_mass = power * log_density + log_volumes
            return _normalised(xp.exp(log_mass - log_mass.max(axis=(1, 2), keepdims=True)).sum(axis=1))

        # Beyond a face the density falls as it does at the face, but at least by one for each unit.
        profile = marginals(1.0) / steps + TINY
        ends, inward = np.array([0, -1]), np.array([1, -2])
        decay = xp.log(profile[:, inward] / profile[:, ends]) / steps[:, ends]
        return Survey(marginals(_TEMPERING), (profile[:, ends] / xp.maximum(decay, 1.0)).T)


def _normalised(mass: Float[Array, "size points"]) -> Float[Array, "size points"]:
    return mass / mass.sum(axis=1, keepdims=True)
