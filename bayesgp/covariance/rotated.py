"""This metric is the distance in the plane after a rotation and a stretch.

The scaled distance of a gap δ is r = |exp(-S) δ|, where the symmetric S has the log lengths as its eigenvalues. The
coordinates are u_k = e_k'S e_k, for the directions e_k at 0°, 60° and 120°. They cover every S once, with nothing
special at isotropy, where all three are equal. And each moves like a log length, so engines treat them as such.

With m the mean of u and ρ² = ⅔ Σ (u_k - m)², the log lengths are m ± ρ. Then r² = Σ c_k (e_k'δ)², and c is minus the
gradient of ½ tr exp(-2S) = exp(-2m) cosh 2ρ.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, xp
from .metrics import Distances, Metric, Orders, Scaled
from .shapes import Absorbed, Shape
from .squares import derivatives_through, scaled_by_square, slope_in_square

_DIRECTIONS = np.radians([0.0, 60.0, 120.0])
# cosh 2ρ and its first four derivatives as series in ρ², which have no kink at isotropy. They hold for ρ up to 35.
_COSH_TERMS = 80
_COSH_SERIES = np.array(
    [[4 ** (k + j) * math.perm(k + j, j) / math.factorial(2 * (k + j)) for k in range(_COSH_TERMS)] for j in range(5)]
)
_NEAR_ZERO = 1e-30  # keeps automatic derivatives of those powers finite


@dataclasses.dataclass(frozen=True)
class Rotated(Metric):
    lengths: ClassVar[int] = len(_DIRECTIONS)
    reported: ClassVar[int] = 2
    has_angle: ClassVar[bool] = True

    def components(self, gaps: Sequence[Array]) -> list[Sequence[Array]]:
        return [[math.cos(angle) * gaps[0] + math.sin(angle) * gaps[1]] for angle in _DIRECTIONS]

    def scaled(self, distances: Distances, u: Array) -> Scaled:
        (weights,) = _weights(u, 0)
        return scaled_by_square(xp.maximum(_square(weights, distances), 0.0), weights, distances)

    def slopes(self, shape: Shape, distances: Distances, u: Array, absorbed: Absorbed) -> Array:
        weights, gradient = _weights(u, 1)
        return slope_in_square(shape, xp.maximum(_square(weights, distances), 0.0)) * _square(gradient, distances)

    def derivatives(
        self, shape: Shape, distances: Distances, u: Array, orders: Orders, absorbed: Absorbed
    ) -> list[Array]:
        weights = _weights(u, max(map(sum, orders)))
        square = xp.maximum(_square(weights[0], distances), 0.0)
        return derivatives_through(shape, square, lambda axes: _square(weights[len(axes)][axes], distances), orders)

    def report(self, u: Float[Array, "*points 3"]) -> Float[Array, "*points 2"]:
        """The long length comes first, and then the short."""
        return u.mean(axis=-1, keepdims=True) + xp.hypot(*_stretch(u))[..., None] * np.array([1.0, -1.0])

    def angle(self, u: Float[Array, "*points 3"]) -> Float[Array, "*points"]:
        along, across = _stretch(u)
        return xp.degrees(xp.arctan2(across, along)) / 2

    def parameters(self, log_lengths: Float[Array, " 2"], angle: Array | None) -> Float[Array, " 3"]:
        assert angle is not None
        along, across = log_lengths
        return across + (along - across) * xp.cos(_DIRECTIONS - xp.radians(angle)) ** 2


def _stretch(u: Float[Array, "*points 3"]) -> tuple[Array, Array]:
    """Return ρ times the cosine and the sine of twice the angle."""
    return 2 / 3 * u @ np.cos(2 * _DIRECTIONS), 2 / 3 * u @ np.sin(2 * _DIRECTIONS)


def _square(weights: Float[Array, " 3 *rest"], distances: Distances) -> Array:
    return xp.tensordot(weights, distances.sizes**2, (0, 0))


def _weights(u: Float[Array, "*stack 3"], highest: int) -> list[Array]:
    """Return c, and its derivatives in u up to this order.

    Write g_j for exp(-2m) times derivative j of cosh 2ρ in x = ρ². Then ∂g_j = -⅔ g_j + g_(j+1) ∂x, and each further
    derivative follows by Leibniz's rule. Each tensor has the derivatives' axes, the stack's, and one over j.
    """
    mean = u.mean(axis=-1, keepdims=True)
    x = 2 / 3 * xp.sum((u - mean) ** 2, axis=-1, keepdims=True)
    x_slope, x_bend = 4 / 3 * xp.moveaxis(u - mean, -1, 0)[..., None], 4 / 3 * (np.eye(3) - 1 / 3)
    tensors = [xp.exp(-2 * mean) * ((x + _NEAR_ZERO) ** np.arange(_COSH_TERMS) @ _COSH_SERIES.T)]
    for order in range(highest + 1):
        along = xp.expand_dims(x_slope, tuple(range(1, order + 1)))
        tensor = -2 / 3 * tensors[-1][..., :-1] + along * tensors[-1][..., 1:]
        for axis in range(order):
            tensor = tensor + xp.moveaxis(xp.tensordot(x_bend, tensors[-2][..., 1:-1], 0), 1, 1 + axis)
        tensors.append(tensor)
    return [-tensor[..., 0] for tensor in tensors[1:]]
