"""This metric wraps one column around a circle, and measures the chord."""

import dataclasses
import math
from typing import ClassVar

from jaxtyping import Float

from ..runtime.arrays import Array, frozen, xp
from .metrics import Metric

_PHASES = 2.0**30  # in a period. Sites a whole number of periods apart then coincide, despite their rounding


@dataclasses.dataclass(frozen=True)
class Periodic(Metric):
    period: float

    is_flat: ClassVar[bool] = False

    @property
    def sources(self) -> tuple[int, ...]:
        return self.columns * 2

    def embed(self, sites: Float[Array, "n d"]) -> Float[Array, "n 2"]:
        turns = sites[:, self.columns[0]] / self.period
        phase = xp.round(frozen(turns) * _PHASES) % _PHASES / _PHASES + (turns - frozen(turns))
        angle = 2 * math.pi * phase
        return self.period / (2 * math.pi) * xp.stack([xp.cos(angle), xp.sin(angle)], axis=1)

    def at_lag(self, lags: Array) -> Array:
        return self.period / math.pi * xp.abs(xp.sin(math.pi * lags / self.period))
