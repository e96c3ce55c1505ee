"""Rows that share a site merge exactly: their weighted mean stands for them, and their contrasts are pure noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...runtime.arrays import Array, pick, totals, xp
from ..design import Design
from ..local import Parameters, Sites
from ..pattern import Pattern

_LEAST_NOISE = 1e-10  # of a row that shares its site: its weight in the mean must stay finite


class Places(NamedTuple):
    sites: Sites  # with the noise of each mean
    place: Int[Array, " n"]
    first: Int[Array, " places"]
    row_noise: Float[Array, " n"]
    shares: Float[Array, " n"]  # of each row in its mean

    @staticmethod
    def of(design: Design, pattern: Pattern) -> "Places":
        place, first = pattern.place, pattern.first
        row_noise = np.ones(design.size) if design.noise_shape is None else design.noise_shape / design.weights**2
        alone = pick(totals(place, np.ones(design.size), len(first)), place) == 1
        row_noise = xp.where(alone, row_noise, xp.maximum(row_noise, _LEAST_NOISE))
        precision = 1 / xp.where(alone, 1.0, row_noise)
        shares = precision / pick(totals(place, precision, len(first)), place)
        # Beside a nugget the rows of a place have equal errors, and so equal shares.
        sites = Sites.without_noise(pick(design.points, first))
        sites = sites._replace(noise=pick(row_noise * shares, first), nugget=pick(shares, first))
        return Places(sites, place, first, row_noise, shares)

    @property
    def points(self) -> Float[Array, "places dimension"]:
        return self.sites.points

    @property
    def contrasts(self) -> int:
        return len(self.place) - len(self.first)

    def means(self, values: Float[Array, "n columns"]) -> Float[Array, "places columns"]:
        if not self.contrasts:
            return pick(values, self.first)
        sums = [totals(self.place, self.shares * column, len(self.first))[:, None] for column in values.T]
        return xp.concatenate([np.zeros((len(self.first), 0)), *sums], axis=1)

    def about_means(self, values: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        return values - pick(self.means(values), self.place)

    def contrast_weights(self, parameters: Parameters) -> Float[Array, " n"]:
        """Return one over the deviation of each row's own noise, and zero for a row that is alone."""
        shared = self.shares < 1
        return shared / xp.sqrt(xp.where(shared, parameters.variances(self.row_noise, 1.0), 1.0))

    def contrast_log_determinant(self, parameters: Parameters) -> Array:
        variances = xp.where(self.shares < 1, parameters.variances(self.row_noise, 1.0), 1.0)
        return xp.log(variances).sum() - xp.log(pick(variances * self.shares, self.first)).sum()
