"""A prior of the user's own is a log density in `u`, which JAX evaluates and differentiates."""

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from ..integrate.rules import Rule
from ..integrate.warp import Warp
from ..runtime.arrays import Array, Scalar, frozen, has_tracer, xp
from ..runtime.compiling import compiled
from ..runtime.derivatives import with_derivative
from ..runtime.pytrees import pytree, static
from ..solvers.interface import Expansion, Factor, Slopes
from .prior_interface import LogPrior, Prior
from .space import OuterRange, Space
from .survey import JUST, Survey, in_warped, survey

_BLOCK = 2**11  # points at a time: one shape, so the function compiles once
_DEPTH, _DEPTH_PER_ROW = 500.0, 50.0  # in logs below the prior's peak; only data in gross conflict with it reach there
_VAGUE = 1.5  # the engines expect a tail to fall by a factor of e within one unit, and this is clearly longer
_TAIL_CAUTION = 2.0  # a tail as heavy as Cauchy's holds this many times what its slope suggests
_NUDGE = 1e-4  # of a prior's arrays, to see whether its bounds move with them


@pytree
class OwnPrior(Prior):
    density: Partial

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        return LogPrior(self.log_density(u), np.zeros(len(u)))

    def slopes(self, u: Array, expansion: Expansion) -> Slopes:
        return _slopes(self.density, u)

    def for_engines(self, space: Space, ranges: OuterRange, rows: int) -> "SurveyedPrior":
        found = survey(frozen(self)._within_support, frozen(space), ranges, rows)
        return SurveyedPrior(self, found, _DEPTH + _DEPTH_PER_ROW * rows)

    def _within_support(self, u: Array) -> Array:
        """A logarithm gives NaN outside the support, and an overflow far out may give plus infinity."""
        value = self.log_density(u)
        return xp.where(xp.isfinite(value), value, -np.inf)

    def log_density(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"]:
        points = u.reshape(-1, u.shape[-1])
        if has_tracer(self, u):
            return _values(self.density, points).reshape(u.shape[:-1])
        blocks = np.pad(points, ((0, -len(points) % _BLOCK), (0, 0)), "edge").reshape(-1, _BLOCK, u.shape[-1])
        return np.ravel([_values(self.density, block) for block in blocks])[: len(points)].reshape(u.shape[:-1])


@pytree
class SurveyedPrior(Prior):
    """This is the user's prior as a density in the coordinates of its survey's warp."""

    own: OwnPrior
    survey: Survey
    depth: float = static()  # below this the density levels off, so that a cliff does not make a polynomial ring

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        value, floor = self._unfloored(u), self._floor
        value = xp.where(value > floor, value, floor + self.depth * xp.tanh((value - floor) / self.depth))
        zero: Array = np.zeros(())
        return LogPrior(with_derivative(zero, _at_bounds, self.own, self.survey) + value, np.zeros(len(u)))

    def _unfloored(self, u: Array) -> Array:
        return in_warped(self.own._within_support, self.warp, u)

    @property
    def _floor(self) -> Array:
        return self.survey.height - self.depth

    @property
    def warp(self) -> Warp:
        return self.survey.warp

    @property
    def is_tame(self) -> bool:
        return False

    @property
    def is_symmetric(self) -> Array:
        return self.survey.is_symmetric

    def widened(self, ranges: OuterRange) -> OuterRange:
        outer = len(ranges.extent)
        beyond = xp.maximum(self.warp.centre[:outer] - ranges.extent, 0.0)
        shortest = xp.minimum(ranges.shortest, self.survey.lowest[:outer])
        return OuterRange(shortest, ranges.local, ranges.extent + beyond, ranges.longest + beyond)

    def blame(self, errors: dict[str, Scalar], rule: Rule) -> dict[str, Scalar]:
        found = self.survey
        is_floored = self._unfloored(rule.nodes) < self._floor
        own = {"grid": errors["grid"], "prior_in_conflict": rule.weights @ is_floored}
        own["prior_with_peaks"] = xp.where(found.has_other_peaks, 1.0, 0.0)

        # Under a vague prior, the mass at the ends of the nodes goes on for a long way.
        is_vague = found.is_improper | (found.tail_length > _VAGUE)
        at_ends = {name: error for name, error in errors.items() if name not in ("grid", "budget")}
        lost = is_vague * _TAIL_CAUTION * found.tail_length * sum(at_ends.values())
        own["vague_prior"] = xp.where(found.is_improper, 1.0, lost)
        rest = {name: error * ~is_vague for name, error in at_ends.items()}
        own["rough_prior"] = errors["budget"] + rest.pop("length")
        return own | rest


def _at_bounds(prior: OwnPrior, found: Survey) -> Array:
    """A bound that moves adds to every derivative, but JAX does not see it. Make those derivatives NaN, not wrong."""
    bounds, size = xp.stack([found.warp.lower + JUST, found.warp.upper - JUST]), len(found.anchor)
    inside = xp.where(np.eye(size, dtype=bool) & xp.isfinite(bounds)[..., None], bounds[..., None], found.anchor)
    leaves, structure = jax.tree.flatten(frozen(prior))
    total: Array = np.zeros(())
    for k, (leaf, live) in enumerate(zip(leaves, jax.tree.leaves(prior), strict=True)):
        if has_tracer(live) and leaf.dtype.kind == "f":
            # The steps are uneven, so that a bound on a difference of entries moves too.
            nudge = _NUDGE * (1 + xp.abs(leaf)) * (1 + np.sqrt(np.arange(leaf.size)).reshape(leaf.shape) % 1)
            others = [[*leaves[:k], leaf + sign * nudge, *leaves[k + 1 :]] for sign in (-1, 1)]
            values = xp.stack([jax.tree.unflatten(structure, own).log_density(inside) for own in others])
            total = total + xp.where(xp.isfinite(values).all(), 0.0, np.nan) * live.sum()
    return total


def _value(density: Partial, u: Float[Array, " size"]) -> Array:
    return jax.numpy.asarray(density(u), float)


@compiled
def _values(density: Partial, u: Float[Array, "points size"]) -> Float[Array, " points"]:
    return jax.vmap(_value, (None, 0))(density, u)


@compiled
def _slopes(density: Partial, u: Float[Array, " size"]) -> Slopes:
    return Slopes(jax.grad(_value, 1)(density, u), jax.hessian(_value, 1)(density, u))
