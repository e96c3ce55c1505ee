"""The posterior at single points, by Cholesky factors, in the coordinates that the grids use.

These are the internal log lengths and w = log(noise ratio / level). The level falls with the noise ratio along the
posterior's ridge, so w stays nearly constant there. The change has a Jacobian of one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..model.densities import evaluate_node
from ..model.design import Data, Design
from ..model.domain import LONGEST, noise_range
from ..model.factors import Covariance, Factor, cholesky_factor, covariance
from ..model.kriging import krige_coefficients
from ..numerics.arrays import Array
from ..numerics.parallel import Evaluator
from ..posterior.result import student_terms
from ..posterior.rule import AtNodes

NOTHING = -1e30  # the log density where it cannot be computed


class Nodes(NamedTuple):
    log_density: Array
    log_residual: Array  # log S² + log level
    log_level: Array
    rounding: Array  # the share of the density that float64 does not resolve


def _node(design: Design, residual: Array, point: Array) -> Nodes:
    log_lengths, (floor, ceiling) = jnp.minimum(point[:-1], 2 * LONGEST), noise_range(design.size)
    w = jnp.clip(point[-1], floor, ceiling)
    matrix = covariance(design, log_lengths)
    factor = cholesky_factor(design, matrix, matrix.level * jnp.exp(w))
    node = evaluate_node(design, residual, log_lengths, matrix, factor, any_ratio=False)
    # Rounding inflates the prior at long lengths, so the density is faded out there, smoothly for the interpolant's
    # sake. Beyond the range of w it continues as the prior's own tail.
    faded = 30 * node.blur + jnp.abs(point[-1] - w) + jnp.sum(point[:-1] - log_lengths)
    log_level = jnp.log(matrix.level)
    rounding = jnp.where(point[-1] < floor, 1.0, jnp.minimum(30 * node.blur, 1.0))
    found = Nodes(node.log_likelihood + node.log_prior - faded, node.log_residual + log_level, log_level, rounding)
    return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(sum(found)), a, b), found, Nodes(NOTHING, 0.0, 0.0, 1.0))


def _width(design: Design) -> int:
    """How many nodes to vmap: as many as stay in the cache."""
    return min(max(30_000 // design.size**2, 1), 16)


def _nodes(shared: tuple[Design, Array], points: Array) -> Nodes:
    width = _width(shared[0])
    return lax.map(lambda point: _node(*shared, point), points, batch_size=width if width > 1 else None)


def _levels(shared: tuple[Design, Array], log_lengths: Array) -> Array:
    level = lax.map(lambda point: covariance(shared[0], point).level, log_lengths)
    return jnp.log(jnp.where(level > 0, level, 1.0))


class NodeEvaluator(Evaluator):
    def __init__(self, design: Design, residual: Array, mesh: jax.sharding.Mesh | None) -> None:
        super().__init__((design, residual), design.size, mesh, "fit")
        self._batch = _width(design) * (4 if design.size < 500 else 1)

    def nodes(self, points: Array, count: Array = None) -> Nodes:
        return self(_nodes, self._batch, points, count)

    def log_levels(self, log_lengths: Array) -> Array:
        return self(_levels, 4 * self._batch, log_lengths)


def _coefficients(
    design: Design, log_lengths: Array, matrix: Covariance, factor: Factor, data: Data
) -> tuple[Array, Array]:
    kriged = krige_coefficients(design, matrix, factor, data.residual)
    return student_terms(kriged, factor.residual_sum(data.residual)[:, None], design.freedom)


coefficients_at = AtNodes(_coefficients, "fit")
