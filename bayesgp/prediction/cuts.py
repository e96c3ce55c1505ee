"""A transformed t distribution has no moments, so its tails are cut. These warnings say where that decides them."""

from typing import ClassVar

import numpy as np

from ..distributions.interface import Distribution
from ..distributions.variables import TAIL, CutMoments
from ..posterior.info import warn
from ..runtime.arrays import Array, is_known
from ..runtime.boundary import public

_USE_THE_MEDIAN = "Use the median() and interval() of a prediction from bayesgp.predict, which need no cut."


def warn_of_cut(moment: str, flags: Array, things: str = "sites", advice: str = _USE_THE_MEDIAN) -> None:
    """Count the concrete `flags` that are set. They are NaN at missing sites."""
    if not is_known((flags > 0).any()):
        return
    count = np.count_nonzero(flags > 0)
    warn(
        f"The {moment} is not meaningful for {count:,} of {np.count_nonzero(~np.isnan(flags)):,} {things}. Under a "
        f"transform each tail is cut at {TAIL:g}, and there the upper tail is so heavy that this cut decides the "
        f"result, as it can far from the data or with few sites. {advice}",
        UserWarning,
    )


class WithMoments(Distribution):
    """These distributions also have a mean and a standard deviation."""

    _things: ClassVar[str]  # what a warning calls them

    @public
    def mean(self) -> Array:
        """Return the mean. A transformed t distribution has none, so under a transform each tail is cut at 1e-4 first.

        A warning counts the entries where that cut decides the result. Use `median` there. A trace gets no warning.
        """
        moments = self._moments()
        warn_of_cut("mean", moments.cut_decides_mean, self._things)
        return moments.mean

    @public
    def std(self) -> Array:
        """Return the standard deviation. Under a transform it is cut and checked like the mean."""
        moments = self._moments()
        warn_of_cut("standard deviation", moments.cut_decides_std, self._things)
        return moments.std

    def _moments(self) -> CutMoments:
        raise NotImplementedError
