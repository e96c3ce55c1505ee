"""A transformed t distribution has no moments, so its tails are cut. These warnings say where that decides them."""

import numpy as np

from ..distributions.variables import TAIL, CutMoments
from ..posterior.info import warn
from ..runtime.arrays import Array, has_tracer

_USE_THE_MEDIAN = "Use the median() and interval() of a prediction from bayesgp.predict, which need no cut."


def warn_of_cut(moment: str, flags: Array, things: str = "sites", advice: str = _USE_THE_MEDIAN) -> None:
    """Count the concrete `flags` that are set. They are NaN at missing sites."""
    if has_tracer(flags) or not (count := np.count_nonzero(np.asarray(flags) > 0)):
        return
    warn(
        f"The {moment} is not meaningful for {count:,} of {np.count_nonzero(~np.isnan(flags)):,} {things}. Under a "
        f"transform each tail is cut at {TAIL:g}, and there the upper tail is so heavy that this cut decides the "
        f"result, as it can far from the data or with few sites. {advice}",
        UserWarning,
    )


def checked_mean(moments: CutMoments, things: str = "sites") -> Array:
    warn_of_cut("mean", moments.cut_decides_mean, things)
    return moments.mean


def checked_std(moments: CutMoments, things: str = "sites") -> Array:
    warn_of_cut("standard deviation", moments.cut_decides_std, things)
    return moments.std
