"""What an engine is given and what it leaves: static sizes, and a filled grid or a cloud of points."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float

from ..runtime.arrays import Array, Scalar
from .emulation import Chart, Emulator
from .rules import Cloud, Rule
from .surface import Grid, Thinned

MOST_POINTS = 2**18  # in any cloud
ROWS_WITHOUT_COLUMNS = 4  # times as many, since no spread over w then smooths a channel's steps between rows


class Sizes(NamedTuple):
    """Shapes that depend on a target's domain and on `tol`, never on its values, so that a fit can be traced."""

    rows: int  # of the fine grid, along each outer coordinate
    columns: int  # of the fine grid, along w
    kept_rows: int  # the most that a rule may keep, along each outer coordinate
    nodes: int  # in the rule
    bins: int  # for the distribution of a channel
    slices: int = 0  # that the slice engine may take


class Errors(NamedTuple):
    """Estimates of the error in any cdf, each from one cause."""

    budget: Scalar  # too few nodes
    rounding: Scalar
    tails: Scalar = 0.0  # mass beyond the nodes
    grid: Scalar = 0.0


class Fitted(NamedTuple):
    """An emulator of the log density, the channels and the details, side by side, in the chart's coordinates."""

    chart: Chart
    interpolant: Emulator


class Filled(NamedTuple):
    """A target's values on the cells of a fine grid."""

    grid: Grid
    log_density: Float[Array, "*rows columns"]
    channels: Float[Array, "channels *rows columns"]
    offset: Float[Array, "*rows"]
    errors: Errors
    evaluations: Array
    # An engine has whichever of these come at no further cost.
    details: Callable[[Thinned], Float[Array, "nodes details"]] | None = None
    own_rule: Cloud | None = None  # on the engine's own nodes; its weights may be negative


class Scattered(NamedTuple):
    """A target's values on a cloud of weighted points."""

    cloud: Cloud
    channels: Float[Array, "channels count"]
    offset: Float[Array, " count"]
    log_integral: Array
    rule: Rule
    errors: Errors
    evaluations: Array
    fitted: Fitted | None = None
