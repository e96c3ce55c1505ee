"""A box and a grid are laid along the Hessian's axes at the mode."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jaxtyping import Float

from ..runtime.arrays import Array, Count, pick, side_by_side, xp
from ..runtime.linalg import eigh
from .box import Bracket, bracket
from .modes import Modes
from .nodes import Nodes
from .results import Sizes
from .surface import Grid, axes_over, row_coordinates

# From some points and how many of them are needed to the log density there, and the evaluations that this took.
Heights: TypeAlias = Callable[[Array, Count], tuple[Array, Count]]

_REACH_IN_WIDTHS, _LEAST_REACH = 3.0, 1.5  # beyond the larger of these from the mode, the ridge runs at constant w
_ENDLESS = 1e8  # a reach at which the ridge is straight, to within rounding
_OUTSIDE_SHARE = 1 / 30  # of tol: about the mass that the box leaves out
_LOOSEST = 1e-3  # a smaller box than this tol takes could cut off a second mode


class ModeAxes(NamedTuple):
    """These give the coordinates (a, b): a along the outer coordinates' principal axes, and b for w given a.

    The axes are conjugate, so the density is separable at the mode. The shear of w levels off at `reach`.
    """

    origin: Float[Array, " outer"]
    mode_w: Float[Array, " free"]
    rotation: Float[Array, "outer outer"]
    shear: Float[Array, "outer free"]
    reach: Float[Array, " outer"]
    widths: Float[Array, " size"]

    @staticmethod
    def of(modes: Modes, outer: int, straight: bool = False) -> "ModeAxes":
        mode, spread = modes.modes[0], modes.spreads[0]
        variances, rotation = eigh(spread[:outer, :outer])
        # Order and orient the axes so that each moves its own coordinate the most.
        order = xp.argsort(-xp.abs(rotation[0]))
        variances, rotation = pick(variances, order), pick(rotation, (slice(None), order))
        rotation = rotation * xp.sign(xp.diagonal(rotation))
        shear = rotation.T @ spread[:outer, outer:] / variances[:, None]
        given_outer = xp.diagonal(spread)[outer:] - variances @ shear**2
        reach = xp.maximum(_REACH_IN_WIDTHS * xp.sqrt(variances), _ENDLESS if straight else _LEAST_REACH)
        widths = xp.sqrt(xp.concatenate([variances, given_outer]))
        return ModeAxes(mode[:outer], mode[outer:], rotation, shear, reach, widths)

    def outer(self, a: Float[Array, "*points outer"]) -> Float[Array, "*points outer"]:
        return self.origin + a @ self.rotation.T

    def ridge(self, a: Float[Array, "*points outer"]) -> Float[Array, "*points free"]:
        """Return the value of w at which b is zero."""
        return self.mode_w + self.reach * xp.tanh(a / self.reach) @ self.shear

    def to_grid(self, points: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        a, b = xp.split(points, [len(self.origin)], axis=-1)
        return side_by_side(self.outer(a), self.ridge(a) + b)

    def from_grid(self, points: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        outer, w = xp.split(points, [len(self.origin)], axis=-1)
        a = (outer - self.origin) @ self.rotation
        return side_by_side(a, w - self.ridge(a))

    def depth(self, tol: Array) -> Array:
        """Return how far below the peak a box's faces lie. A narrow peak holds less mass, so its faces lie deeper."""
        return -xp.log(_OUTSIDE_SHARE * xp.minimum(tol, _LOOSEST) * xp.minimum(self.widths.min(), 1.0))

    def heights(self, nodes: Nodes) -> Heights:
        """Return the log density as a function of (a, b)."""

        def at(points: Array, count: Count) -> tuple[Array, Count]:
            found, evaluations = nodes.by_rows(self.to_grid(points), count)
            return found.smooth, evaluations

        return at

    def box(self, modes: Modes, heights: Heights, size: int, depth: Array, is_costly: bool) -> Bracket:
        """Bracket the first `size` coordinates, so as to hold every high point that the search for modes has seen."""
        peak = modes.log_density.max()
        seeds = xp.where(modes.log_density[:, None] > peak - depth, self.from_grid(modes.points)[:, :size], 0.0)

        def depths(points: Array, count: Count) -> tuple[Array, Count]:
            found, evaluations = heights(points, count)
            return peak - found, evaluations

        return bracket(depths, self.widths[:size], seeds, depth, is_costly)

    def fine_grid(self, nodes: Nodes, lower: Array, upper: Array, sizes: Sizes) -> tuple[Grid, Float[Array, "*rows"]]:
        """Return a grid over a box, and the target's offset at each of its rows."""
        axes = axes_over(lower, upper, len(self.origin), sizes.rows, sizes.columns)
        a = row_coordinates(axes[: len(self.origin)])
        offset = nodes.offsets(self.outer(a))
        return Grid(axes, self.origin, self.rotation, self.ridge(a) + offset[..., None]), offset
