"""A proposal is the mixture from which `importance.integrate` takes its points, and is fitted to a density."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime import linalg
from ..runtime.arrays import TINY, Array, Scalar, has_tracer, pick, xp

_LOGISTIC_VARIANCE = np.pi**2 / 3
_COMPONENTS = 7  # several for each peak, to follow a skewed or curved one; every point pays for each
_FIRST_WIDENING = 1.5  # of the peaks' spread: too wide a proposal wastes points, but too narrow a one misses mass
_WIDENING = 1.08  # of the spread of the mass that a component covers
_EVEN_SHARE = 0.1  # of the points are split evenly between the components, so that none dies out
_POOLING = 3  # times d points' worth of weight pull a component's shape toward that of all, so that it stays regular
# One more component is much wider than all the others. It keeps the weights of rare points in long tails small.
_GUARD_SHARE, _GUARD_WIDENING = 0.07, 2.2
# It is too wide to hit a thin ridge. So each component also has a copy that is stretched along its longest axis.
_SCOUT_SHARE, _SCOUT_STRETCH = 0.18, 3.0
_PATCH_SIZES = (0.6, 0.3)  # in turns, as shares of a typical component's
_CACHED = 65_536  # entries in each of NumPy's temporaries, so that they stay in the processor's cache


class Proposal(NamedTuple):
    """This is a mixture of sheared products of logistic distributions, whose tails are exponential like a posterior's.

    A point of component k is `centres[k] + roots[k] @ t`, where the coordinates of t are independent.
    """

    shares: Float[Array, " k"]  # they add up to one
    centres: Float[Array, "k d"]
    roots: Float[Array, "k d d"]  # lower triangular

    @staticmethod
    def around(centres: Float[Array, "peaks d"], roots: Float[Array, "peaks d d"]) -> "Proposal":
        """Make a first guess, whose components take the peaks in turn."""
        peak, dimension = np.arange(_COMPONENTS) % len(centres), centres.shape[1]
        # Equal components would stay equal under `refit`, so fixed offsets set them apart.
        offsets = np.random.default_rng(1).normal(size=(_COMPONENTS, 1, dimension)) / np.sqrt(dimension)
        return Proposal(
            shares=np.full(_COMPONENTS, 1 / _COMPONENTS),
            centres=centres[peak] + xp.sum(roots[peak] * offsets, axis=2),
            roots=_FIRST_WIDENING / np.sqrt(_LOGISTIC_VARIANCE) * roots[peak],
        )

    def guarded(self) -> "Proposal":
        """Return the mixture with the stretched copies and the wide component added after its own."""
        mean, squares = self.shares @ self.centres, self.roots @ self.roots.mT
        gaps = (self.centres - mean)[..., None]
        spread = xp.tensordot(self.shares, squares + gaps @ gaps.mT / _LOGISTIC_VARIANCE, 1)
        values, vectors = linalg.eigh(squares)
        longest = vectors[..., -1:] * xp.sqrt(values[:, None, -1:])
        stretched = squares + (_SCOUT_STRETCH**2 - 1) * longest @ longest.mT
        guards = Proposal(
            shares=np.append(np.full(len(squares), _SCOUT_SHARE / len(squares)), _GUARD_SHARE),
            centres=xp.vstack([self.centres, mean]),
            roots=linalg.cholesky(xp.concatenate([stretched, _GUARD_WIDENING**2 * spread[None]])),
        )
        return self.with_part(guards)

    def with_part(self, part: "Proposal") -> "Proposal":
        """The `part` keeps its shares, and this one's make room."""
        rest = self._replace(shares=(1 - part.shares.sum()) * self.shares)
        return Proposal(*(xp.concatenate(pair) for pair in zip(rest, part, strict=True)))

    def patch(self, points: Float[Array, "count d"], share: Scalar) -> "Proposal":
        """Return a part with a small component at each point."""
        root = linalg.cholesky(xp.tensordot(self.shares, self.roots @ self.roots.mT, 1))
        sizes = np.resize(_PATCH_SIZES, len(points))
        return Proposal(share / len(points) * np.ones(len(points)), points, sizes[:, None, None] * root)

    def transform(self, uniform: Float[Array, "count d+1"]) -> Float[Array, "count d"]:
        """Make points of the mixture from points of the unit cube, whose first coordinate picks the component."""
        component = xp.sum(uniform[:, :1] > xp.cumsum(self.shares)[:-1], axis=1)
        t = xp.log(uniform[:, 1:] / (1 - uniform[:, 1:]))
        return pick(self.centres, component) + xp.sum(pick(self.roots, component) * t[:, None], axis=2)

    def density(self, points: Float[Array, "count d"]) -> Float[Array, " count"]:
        step = max(len(points), 1) if has_tracer(self, points) else max(_CACHED // self.centres.size, 1)
        parts = [self.densities(points[start : start + step]).sum(axis=0) for start in range(0, len(points) or 1, step)]
        return xp.concatenate(parts)

    def densities(self, points: Float[Array, "count d"]) -> Float[Array, "k count"]:
        """Return each component's part of the density: share / det(root) · ∏ exp(-|t|) / (1 + exp(-|t|))²."""
        t = linalg.invert_triangle(self.roots.mT).mT @ (points.T - self.centres[..., None])
        determinants, tails = xp.diagonal(self.roots, axis1=1, axis2=2).prod(axis=1), xp.exp(-xp.abs(t))
        return (self.shares / determinants)[:, None] * tails.prod(axis=1) / (1 + tails).prod(axis=1) ** 2

    def refit(self, points: Float[Array, "count d"], weights: Float[Array, " count"]) -> "Proposal":
        """Take one step of expectation-maximisation, for `weights` that add up to one."""
        densities = self.densities(points)
        claimed = densities * weights / (densities.sum(axis=0) + TINY)  # each component's part of each weight
        mass, one_point = claimed.sum(axis=1), xp.sum(weights**2)
        centres = (claimed @ points + one_point * self.centres) / (mass + one_point)[:, None]

        gaps = points.T - centres[..., None]
        scatter = _WIDENING**2 / _LOGISTIC_VARIANCE * (claimed[:, None] * gaps) @ gaps.mT
        pooled = scatter.sum(axis=0) + one_point * (self.roots @ self.roots.mT).mean(axis=0)
        pull = _POOLING * points.shape[1] * one_point
        return Proposal(
            shares=(1 - _EVEN_SHARE) * mass / mass.sum() + _EVEN_SHARE / len(mass),
            centres=centres,
            roots=linalg.cholesky((scatter + pull * pooled) / (mass + pull)[:, None, None]),
        )
