"""Changes of variables, coordinate by coordinate, that hide a density's bounds and its narrowness."""

import jax
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import EPSILON, Array, pytree, xp

_ZOOM_SCALE = 2.0  # the zoom fades by a factor of e over this distance from its centre


@pytree
class Unwarped:
    """The identity, and the interface of a warp. A point may have only the first few coordinates."""

    def forward(self, v: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        return v

    def inverse(self, u: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        return u

    def log_slopes(self, v: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        """Return the logarithm of each coordinate's derivative."""
        return np.zeros(v.shape)


@pytree
class Warp(Unwarped):
    """A map from v to u by a zoom and then a clamp, each of which is the identity far from where it acts.

    The zoom has the slope `scale` at `centre`. The clamp nears each bound exponentially, so a density that is cut off
    there gets a tail that falls by one for each unit of v.
    """

    lower: Float[Array, " size"]  # may be infinite
    upper: Float[Array, " size"]
    centre: Float[Array, " size"]
    scale: Float[Array, " size"]  # at most one

    def forward(self, v: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        own = self._for(v)
        x = own._zoomed(v, own.scale)
        return xp.clip(xp.logaddexp(x, own.lower) - _softplus(x - own.upper), own.lower, own.upper)

    def inverse(self, u: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        own = self._for(u)
        return own._zoomed(u + _log_gap(u - own.lower) - _log_gap(own.upper - u), 1 / own.scale)

    def log_slopes(self, v: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        x, t = self._zoomed(v, self.scale), (v - self.centre) / _ZOOM_SCALE
        of_zoom = xp.log(self.scale * xp.cosh(t) / xp.hypot(1.0, self.scale * xp.sinh(t)))
        return of_zoom + _log_gap(self.upper - self.lower) - _softplus(self.lower - x) - _softplus(x - self.upper)

    def along(self, k: int, sign: int = 1) -> "Warp":
        """Return the warp of one coordinate times `sign`."""
        bounds = (self.lower, self.upper) if sign > 0 else (-self.upper, -self.lower)
        return Warp(*(part[k, None] for part in (*bounds, sign * self.centre, self.scale)))

    def _for(self, points: Array) -> "Warp":
        return jax.tree.map(lambda leaf: leaf[: points.shape[-1]], self)

    def _zoomed(self, v: Array, slope: Array) -> Array:
        return self.centre + _ZOOM_SCALE * xp.arcsinh(slope * xp.sinh((v - self.centre) / _ZOOM_SCALE))


def _softplus(x: Array) -> Array:
    return xp.logaddexp(x, 0.0)


def _log_gap(distance: Array) -> Array:
    """Return log(1 - exp(-distance)). A point on a bound counts as lying just within it."""
    return xp.log(-xp.expm1(-xp.maximum(distance, EPSILON)))
