"""These distributions are known only through draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, xp
from ..runtime.pytrees import pytree
from .variables import TAIL, unless_cut_decides

# Closer in the tails. Interpolating between them errs by less than the draws do, and smooths the density.
_PROBABILITIES = (1 - np.cos(np.linspace(0, np.pi, 129))) / 2


class _Interpolated(NamedTuple):
    cdf: Array
    pdf: Array


@pytree
class Sampled:
    """This cdf is linear between some quantiles of the draws. Its methods are those of a `Variable`."""

    knots: Float[Array, "*shape knots"]
    mean: Float[Array, "*shape"]
    std: Float[Array, "*shape"]
    cut: Float[Array, "*shape"] | None = None  # the largest draw that the moments include; older records lack it

    @staticmethod
    def of(draws: Float[Array, " count *shape"]) -> "Sampled":
        """The moments are taken with each tail cut at `TAIL`, as for any quantity under a transform."""
        rising, cut = xp.sort(draws, axis=0), round(TAIL * len(draws))
        knots = rising[np.round(_PROBABILITIES * (len(draws) - 1)).astype(int)]
        kept = rising[cut : len(draws) - cut]
        return Sampled(xp.moveaxis(knots, 0, -1), kept.mean(axis=0), kept.std(axis=0), kept[-1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def cdf(self, x: Array) -> Array:
        return self._interpolate(x).cdf

    def pdf(self, x: Array) -> Array:
        return self._interpolate(x).pdf

    def quantile(self, q: Array) -> Array:
        cell = xp.clip(xp.searchsorted(_PROBABILITIES, q, side="right") - 1, 0, len(_PROBABILITIES) - 2)
        share = (q - xp.take(_PROBABILITIES, cell)) / xp.take(np.diff(_PROBABILITIES), cell)
        return self._knot(cell) + share * (self._knot(cell + 1) - self._knot(cell))

    def moments(self, _: Array) -> Float[Array, "2 *shape"]:
        cut = self.knots[..., -2] if self.cut is None else self.cut
        return xp.stack(unless_cut_decides(self.mean, self.std, cut))

    def _interpolate(self, x: Array) -> _Interpolated:
        """Equal knots are a point mass, which the cdf includes and the density leaves out."""
        passed = xp.sum(self.knots <= x[..., None], axis=-1)
        inside, cell = (passed > 0) & (passed < len(_PROBABILITIES)), xp.clip(passed - 1, 0, len(_PROBABILITIES) - 2)
        width = xp.where(inside, self._knot(cell + 1) - self._knot(cell), 1.0)
        pdf = xp.where(inside, xp.take(np.diff(_PROBABILITIES), cell) / width, 0.0)
        cdf = xp.where(inside, xp.take(_PROBABILITIES, cell) + pdf * (x - self._knot(cell)), xp.minimum(passed, 1))
        unknown = xp.isnan(x + self.mean)
        return _Interpolated(xp.where(unknown, np.nan, cdf), xp.where(unknown, np.nan, pdf))

    def _knot(self, index: Array) -> Array:
        return xp.take_along_axis(self.knots[None], index[..., None], axis=-1)[..., 0]
