"""This class says what a prior offers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..integrate.rules import Rule
from ..integrate.warp import Unwarped
from ..runtime.arrays import Array, Scalar
from ..solvers.interface import Expansion, Factor, Slopes
from .space import OuterRange, Space


class LogPrior(NamedTuple):
    value: Float[Array, " ratios"]
    inflation: Float[Array, " ratios"]  # how far rounding may have raised it


class Prior:
    """A prior is an immutable pytree. It may depend on the sites, through the factor at the same nodes.

    The engines were made for the reference prior. The defaults suit any that is as smooth and falls off as fast.
    """

    def at(self, u: Float[Array, "ratios size"], factor: Factor, any_ratio: bool = True) -> LogPrior:
        """Return the log density. Without `any_ratio` it need hold only within the noise model's range."""
        raise NotImplementedError

    def slopes(self, u: Float[Array, " size"], expansion: Expansion) -> Slopes:
        """Return the derivatives of the log density. A prior with a warp is never asked, nor one for hidden values."""
        raise NotImplementedError

    def for_engines(self, space: Space, ranges: OuterRange, rows: int) -> "Prior":
        """Return the same prior, in coordinates that suit the engines, for a design with this many `rows`."""
        return self

    @property
    def warp(self) -> Unwarped:
        """The warp takes the coordinates in which this is a density to `u`."""
        return Unwarped()

    @property
    def is_tame(self) -> bool:
        """Tell whether it is known to be smooth, and to vanish at short lengths. Only one that is not has a warp.

        Ask this of the result of `for_engines`.
        """
        return True

    @property
    def is_symmetric(self) -> Array:
        """Tell whether it treats the equal terms of a sum alike."""
        return np.array(True)

    def widened(self, ranges: OuterRange) -> OuterRange:
        """Return ranges that hold the prior's mass too."""
        return ranges

    def blame(self, errors: dict[str, Scalar], rule: Rule) -> dict[str, Scalar]:
        """Take an engine's errors by cause and its rule, and return the errors with the prior's part in them."""
        return errors
