"""An engine is given its static sizes, and leaves either a filled grid or a cloud of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, Scalar, normalised, xp
from .chart import Chart
from .cloud import Cloud
from .emulation import Emulator
from .leja import Polynomial
from .rule import Rule
from .surface import Grid
from .thinning import Thinned


class Sizes(NamedTuple):
    """These depend on a target's domain and on `tol`, never on its values, so that an engine can be traced."""

    rows: int  # of the fine grid, along each outer coordinate
    columns: int  # of the fine grid, along w
    kept_rows: int  # the most that a rule may keep, along each outer coordinate
    nodes: int  # in the rule
    bins: int  # for the distribution of a channel
    slices: int = 0  # that the slice engine may take
    thinning_share: float = 1.0  # of tol, that the rule is thinned to


MOST_GRID_COORDINATES = 2  # outer ones; beyond this a grid needs too many nodes, and a cloud takes its place
CLOUD_SIZES = Sizes(rows=0, columns=0, kept_rows=0, nodes=4096, bins=4096)
ROWS_WITHOUT_COLUMNS = 4  # times as many, since no spread over w then smooths a channel's steps between rows

# These two serve the engines that interpolate the log density between slices.
DENSITY_TO_CDF = 0.45  # a cdf moves by about this share of the interpolation error, times the mass there
HIDDEN = 2  # the log density may exceed its estimate by this many times that error


class Errors(NamedTuple):
    """Each is an estimate of the error in any cdf, from one cause."""

    budget: Scalar  # too few nodes
    rounding: Scalar
    tails: Scalar = 0.0  # mass beyond the nodes
    grid: Scalar = 0.0


def mean_rounding(log_density: Float[Array, " slots"], rounding: Float[Array, " slots"], used: Array) -> Array:
    """Average over the first `used` nodes, which count by their densities."""
    return normalised(xp.where(np.arange(len(rounding)) < used, log_density, -np.inf)) @ rounding


class Fitted(NamedTuple):
    """This interpolates the log density, the channels and the details, side by side, in the chart's cube."""

    chart: Chart
    interpolant: Polynomial | Emulator


class Filled(NamedTuple):
    """These are a target's values on the cells of a fine grid."""

    grid: Grid
    log_density: Float[Array, "*rows columns"]
    channels: Float[Array, "channels *rows columns"]
    offset: Float[Array, "*rows"]
    errors: Errors
    evaluations: Array
    # An engine has whichever of these come at no further cost.
    details: Callable[[Thinned], Float[Array, "nodes details"]] | None = None
    own_rule: Cloud | None = None  # on the engine's own nodes; its weights may be negative
    fitted: Fitted | None = None


class Scattered(NamedTuple):
    """These are a target's values on a cloud of weighted points."""

    padded: Cloud  # at its full static size
    cloud: Cloud
    channels: Float[Array, "channels count"]
    offset: Float[Array, " count"]
    log_integral: Array
    rule: Rule
    errors: Errors
    evaluations: Array
    fitted: Fitted | None = None
