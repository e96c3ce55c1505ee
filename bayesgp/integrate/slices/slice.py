"""A slice is a target's row at one value of the outer coordinate, over all the domain's values of w."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import Array, log_sum_exp, row_dots, xp
from ..target import Target


class Slice(NamedTuple):
    """It holds the fields of `Node` with w along the last axis, where interpolation between slices is quickest."""

    smooth: Float[Array, "*slices w"]
    log_steep: Float[Array, "*slices w"] | None
    channels: Float[Array, "*slices channels w"]
    details: Float[Array, "*slices details w"]
    offset: Float[Array, "*slices"]
    log_mass: Float[Array, "*slices"]  # of the density's sum over w
    rounding: Float[Array, "*slices"]  # how far it may have moved the log density, where the mass is

    @staticmethod
    def blank(target: Target) -> "Slice":
        domain, scalar = target.domain, np.zeros(())
        row = np.zeros(len(domain.w))
        channels, details = (np.zeros((count, len(row))) for count in (target.channels, len(target.detail_weights)))
        return Slice(row, row if domain.is_steep else None, channels, details, scalar, scalar, scalar)

    @staticmethod
    def at(target: Target, outer: Float[Array, "*slices"]) -> "Slice":
        row = target.row(outer[..., None], target.domain.w, with_details=True)
        assert row.details is not None
        log_density, rounding = row.log_density, row.rounding + (0.0 if row.inflation is None else row.inflation)
        log_mass = log_sum_exp(log_density, axis=-1)
        rounding = row_dots(xp.exp(log_density - log_mass[..., None]), xp.minimum(rounding, 1.0))
        return Slice(row.smooth, row.log_steep, row.channels.mT, row.details.mT, row.offset[..., 0], log_mass, rounding)
