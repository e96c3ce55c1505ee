"""The space of parameters: what each coordinate of `u` stands for, and the range in which it matters.

`u` is in the user's units. It holds the outer coordinates, which are the correlation's, and then the inner coordinate,
if the noise model has one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..covariance.table import Parameter, Support
from ..covariance.terms import Correlation
from ..runtime.arrays import Array, Scalar, pick, pytree, side_by_side, static, to_numpy, xp
from ..runtime.sequences import even_sequence
from .model import Model, Response, correlations_of, error_unit, has_counts, is_latent
from .noise import FixedNoise, KnownNoise, LatentNoise, Noise, Scales, UnknownNoise


@pytree
class Space:
    """The coordinates `u` of a model, and its table of the parameters that they stand for."""

    noise: Noise
    correlation: Correlation = static()  # of the first kernel; the others have the same parameters
    per_axis: bool = static()  # then even a single length is listed

    @property
    def size(self) -> int:
        return self.correlation.size + self.noise.free

    @property
    def table(self) -> dict[str, list[Parameter]]:
        """The rows of each name: those of the terms, then the shares, then the noise's."""
        outer = sorted(self.correlation.parameters, key=lambda row: row.positions[0] >= self.correlation.lengths)
        inner = [row._replace(positions=(self.correlation.size,)) for row in self.noise.parameters]
        table: dict[str, list[Parameter]] = {}
        for row in outer + inner:
            table.setdefault(row.name, []).append(row)
        return table

    def shape_of(self, rows: list[Parameter]) -> tuple[int, ...]:
        """Return the shape in which the user sees the rows of one name."""
        return (len(rows),) if len(rows) > 1 or (self.per_axis and rows[0].terms) else ()

    def values(self, u: Float[Array, "*points size"]) -> dict[str, Array]:
        """Return the parameters that `u` stands for, by name."""
        return {
            name: xp.stack([row.value(u) for row in rows], axis=-1).reshape(u.shape[:-1] + self.shape_of(rows))
            for name, rows in self.table.items()
        }

    def coordinates(self, values: dict[str, Array]) -> Float[Array, " size"]:
        """Invert `values`. The names that are left out leave their coordinates at zero."""
        u: Array = np.zeros(self.size)
        for name, rows in self.table.items():
            if name in values:
                for row, value in zip(rows, xp.ravel(values[name]), strict=True):
                    u = row.written(u, value)
        return u

    def describe(self) -> str:
        """Spell out the entries of `u`, for a message."""
        forms = {Support.POSITIVE: "log {0}", Support.FRACTION: "log({0} / last {0})"}
        firsts = [row for row, *_ in self.table.values() if row.support in forms]
        return f"[{', '.join(forms[row.support].format(row.name) + '...' * bool(row.terms) for row in firsts)}]"

    def outer(self, u: Float[Array, "*points size"]) -> Float[Array, "*points outer"]:
        return u[..., : self.correlation.size]

    def inner(self, u: Float[Array, "*points size"]) -> Float[Array, "*points free"]:
        return u[..., self.correlation.size :]

    def scales(self, u: Float[Array, "*points size"]) -> Scales:
        scales = self.noise.scales(self.inner(u))
        return scales._replace(new_noise=scales.new_noise + self.correlation.nugget(u))


def space_of(model: Model, response: Response, log_spread: Scalar = 0.0) -> Space:
    """Return a model's space. `log_spread`, the log variance of `y` about its trend, sets only the noise's `offset`."""
    noise: Noise
    if model.noise_std is not None:
        noise = KnownNoise(to_numpy(model.noise_std), error_unit(model, response), xp.asarray(log_spread), model.nugget)
    elif is_latent(model, response):
        noise = LatentNoise(to_numpy(model.noise_ratio), xp.asarray(log_spread), has_counts(model))
    elif model.noise_ratio is not None:
        noise = FixedNoise(to_numpy(model.noise_ratio))
    else:
        noise = UnknownNoise()
    return Space(noise, correlations_of(model, response)[0], bool(model.per_axis))


class OuterRange(NamedTuple):
    """The values of the outer coordinates that matter for one correlation at some sites.

    The comments speak of a length. A share or a nugget has the same stages, from negligible to overwhelming.
    """

    shortest: Float[Array, " outer"]  # below this no two sites are correlated, and the prior vanishes
    local: Float[Array, " outer"]  # here typical neighbours barely correlate
    extent: Float[Array, " outer"]  # of the sites
    longest: Float[Array, " outer"]

    @staticmethod
    def of(correlation: Correlation, extent: Array, least: Array, typical: Array) -> "OuterRange":
        """Return the ranges. The `least` and `typical` distances of neighbours are shares of the sites' `extent`."""
        log_extent, log_reach = xp.log(pick(extent, correlation.scaled)), correlation.log_reach
        # A scan starts at most 3 below the distance between neighbours, and 0.7 short of where the density is flat.
        local = xp.log(typical) - np.minimum(log_reach, 3.0) + 0.7
        shortest = xp.log(pick(least, correlation.scaled)) - log_reach
        longest = 21.0  # the posterior's tail falls about as fast as 1 / length
        lengths = log_extent + shortest, log_extent + local, log_extent, log_extent + longest
        # The same four fields for a log ratio: negligible, small, where a scan is anchored, and overwhelming.
        share, nugget = (-42.0, -3.0, 0.0, 42.0), (-42.0, -7.0, -2.0, 21.0)
        ratios = np.repeat([share, nugget], [correlation.shares, correlation.nuggets], axis=0)
        return OuterRange(*map(side_by_side, lengths, ratios.T))

    def scan(self, correlation: Correlation, count: int, beyond: float = 3.0) -> Float[Array, "count outer"]:
        """Return where to look for modes: from the local scale to this far `beyond` the sites' extent, in logs.

        The lengths of a product grow together. Parts of a sum have scales of their own, and take thrice the points.
        """
        steps = np.linspace(0, 1, count)[:, None]
        if correlation.size > correlation.lengths:
            steps = even_sequence(3 * count, correlation.size)
        return correlation.in_order(self.local + (self.extent + beyond - self.local) * steps)
