"""This protocol says what a prior offers."""

from typing import NamedTuple, Protocol

from jaxtyping import Float

from ..runtime.arrays import Array
from ..solvers.interface import Expansion, Factor, Slopes


class LogPrior(NamedTuple):
    value: Float[Array, " ratios"]
    inflation: Float[Array, " ratios"]  # how far rounding may have raised it


class Prior(Protocol):
    """A prior is an immutable pytree. It may depend on the sites, through the factor at the same nodes."""

    def at(self, u: Float[Array, "ratios size"], factor: Factor, any_ratio: bool = True) -> LogPrior:
        """Return the log density. Without `any_ratio` it need hold only within the noise model's range."""

    def slopes(self, u: Float[Array, " size"], expansion: Expansion) -> Slopes:
        """Return the derivatives of the log density."""
