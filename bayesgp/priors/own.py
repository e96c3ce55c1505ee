"""A prior of the user's own is a log density in `u`, which JAX evaluates and differentiates."""

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from ..runtime.arrays import Array, has_tracer
from ..runtime.compiling import compiled
from ..runtime.pytrees import pytree
from ..solvers.interface import Expansion, Factor, Slopes
from .interface import LogPrior

_BLOCK = 2**11  # points at a time: one shape, so the function compiles once


@pytree
class OwnPrior:
    density: Partial

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        return LogPrior(self.log_density(u), np.zeros(len(u)))

    def slopes(self, u: Array, expansion: Expansion) -> Slopes:
        return _slopes(self.density, u)

    def log_density(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"]:
        points = u.reshape(-1, u.shape[-1])
        if has_tracer(self, u):
            return _values(self.density, points).reshape(u.shape[:-1])
        blocks = np.pad(points, ((0, -len(points) % _BLOCK), (0, 0)), "edge").reshape(-1, _BLOCK, u.shape[-1])
        return np.ravel([_values(self.density, block) for block in blocks])[: len(points)].reshape(u.shape[:-1])


def _value(density: Partial, u: Float[Array, " size"]) -> Array:
    return jax.numpy.asarray(density(u), float)


@compiled
def _values(density: Partial, u: Float[Array, "points size"]) -> Float[Array, " points"]:
    return jax.vmap(_value, (None, 0))(density, u)


@compiled
def _slopes(density: Partial, u: Float[Array, " size"]) -> Slopes:
    return Slopes(jax.grad(_value, 1)(density, u), jax.hessian(_value, 1)(density, u))
