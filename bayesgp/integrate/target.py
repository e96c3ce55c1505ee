"""A target is what an engine integrates: a log density with its channels, a domain and a cost.

Its coordinates `u` are some outer ones, and then at most one inner one. An engine places the inner coordinate by
w = inner - offset(outer), which the target chooses so that w stays nearly constant along the density's ridge. The outer
coordinates and w are the *grid coordinates*. All are like logarithms: a unit is a large move, and a tail falls by about
one for each unit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import Array, side_by_side, xp
from .peaks import Peak


class Derivatives(NamedTuple):
    """These are the `value`, `gradient` (k,) and `hessian` (k, k) of `log_posterior`."""

    value: Array
    gradient: Array
    hessian: Array


class Node(NamedTuple):
    """A node is a target's record at one point. The log density there is `smooth - exp(log_steep)`."""

    smooth: Float[Array, "*points"]
    costly_term: Float[Array, "*points"]  # the part of `smooth` that takes most of the time, and varies slowly
    offset: Float[Array, "*points"]
    rounding: Float[Array, "*points"]  # how far it may have moved the log density
    channels: Float[Array, "*points channels"]  # other smooth functions, which are wanted wherever the density is
    log_steep: Float[Array, "*points"] | None = None  # of a term that is too steep to be interpolated itself
    inflation: Float[Array, "*points"] | None = None  # how far rounding may have raised `costly_term`
    details: Float[Array, "*points details"] | None = None  # smooth functions that are wanted at a few points only

    @staticmethod
    def plain(log_density: Float[Array, "*points"]) -> "Node":
        zeros = xp.zeros_like(log_density)
        return Node(log_density, zeros, zeros, zeros, zeros[..., None], details=zeros[..., None][..., :0])

    @property
    def log_density(self) -> Float[Array, "*points"]:
        return less_steep(self.smooth, self.log_steep)


def less_steep(smooth: Array, log_steep: Array | None) -> Array:
    return smooth if log_steep is None else smooth - xp.exp(log_steep)


class Domain(NamedTuple):
    """A domain says where a density lies, and how hard it is to resolve."""

    lower: Float[Array, " outer"]  # below this the density vanishes
    knee: Float[Array, " outer"]  # beyond this it changes more and more slowly
    upper: Float[Array, " outer"]  # and beyond this it is negligible
    w: Float[np.ndarray, "count free"]  # even values that resolve every row; no columns without an inner coordinate
    sharpness: int  # no width is much below one over the root of this
    is_kinked: bool = False  # the density has kinks along the outer coordinates
    has_many_modes: bool = False  # several modes are usual
    is_folded: bool = False  # it may have mirror images, of which `log_fold` keeps one
    has_one_ridge: bool = False  # it has a single ridge, at constant w
    is_broad: bool = False  # it has long and curved tails, which are easy to lose, and no cheap rows
    is_steep: bool = False  # its nodes have a `log_steep`, and it is narrower in w
    is_tame: bool = True  # if not, `w` may not resolve a row after all, and the density may go on below `lower`

    @property
    def outer(self) -> int:
        return len(self.lower)

    @property
    def free(self) -> int:
        """There is one inner coordinate, or none."""
        return self.w.shape[1]

    @property
    def size(self) -> int:
        return self.outer + self.free

    def split(self, points: Float[Array, "*points size"]) -> tuple[Array, Array]:
        """Return the outer coordinates, and the rest."""
        return points[..., : self.outer], points[..., self.outer :]

    def shift(self, points: Float[Array, "*points size"], offset: Float[Array, "*points"]) -> Array:
        """Add to the inner coordinate. The offset takes grid coordinates to `u`, with a Jacobian of one."""
        outer, rest = self.split(points)
        return side_by_side(outer, rest + offset[..., None])


class Climbed(NamedTuple):
    """This is what a search for modes has found."""

    peaks: Peak  # stacked
    exist: Bool[Array, " starts"]
    points: Float[Array, "count size"]  # of the scan
    log_density: Float[Array, " count"]
    evaluations: Array

    @property
    def best(self) -> Array:
        return xp.where(self.exist, xp.nan_to_num(self.peaks.height, nan=-np.inf), -np.inf).argmax()


class Cost(NamedTuple):
    order: int  # a node takes about as long as factorising a matrix of this order
    is_high: bool = False  # if so, a node is worth much thought, a row saves nothing, and there is no offset
    advice: str = ""  # for the progress bar of a long run
    takes_stacks: bool = False  # whether `node`, `row` and `offset` also take several values of `outer`, to save time
    fills_cores: bool = False  # whether one node keeps all the cores or devices busy, so that nodes must come in turn
    repays_compiling: bool = False  # whether so much of a node's time goes to Python that even a search should compile
    compiles_itself: bool = False  # whether a node already runs its factorisations in JAX, on the default device


class Target:
    """A target is an immutable pytree. It needs a `domain`, a `cost`, a `scan` and a `node`; the rest is optional."""

    @property
    def domain(self) -> Domain:
        raise NotImplementedError

    @property
    def cost(self) -> Cost:
        raise NotImplementedError

    def scan(self) -> Float[Array, "rows columns size"]:
        """Return grid coordinates at which to look for modes. Each row has one value of the outer coordinates."""
        raise NotImplementedError

    def node(self, outer: Float[Array, " outer"], w: Float[Array, "1 free"], with_costly_term: bool = True) -> Node:
        """Evaluate one point, with a leading axis of one. A target of a high cost gives its details too."""
        raise NotImplementedError

    def row(self, outer: Float[Array, " outer"], w: Float[Array, "count free"], with_details: bool = False) -> Node:
        """Evaluate points that share their outer coordinates, at the cost of a few nodes."""
        return self.node(outer, w)

    def offset(self, outer: Float[Array, " outer"]) -> Array:
        """Return a node's offset alone, at a small part of its cost."""
        return np.zeros(())

    @property
    def channels(self) -> int:
        return 1

    @property
    def detail_weights(self) -> Float[np.ndarray, " details"]:
        """An error in each detail counts this many times as much as one in the log density."""
        return np.zeros(0)

    def channel_error(self, values: Float[Array, " channels *points"], errors: Array) -> Float[Array, "*points"]:
        """Return the error in the log density that matters as much as these `errors` in the channels."""
        return xp.abs(errors).max(axis=0)

    def derivatives_near(self, channels: Float[Array, " channels"]) -> Callable[[Array], Derivatives] | None:
        """Return exact derivatives in `u` near a node with these channels, or None to have differences taken."""
        return None

    def folded(self, u: Float[Array, "*points size"]) -> Float[Array, "*points size"]:
        """If the density is symmetric and one image of it is kept, return the image of `u` in that."""
        return u

    def log_fold(self, u: Float[Array, "*points size"]) -> Float[Array, "*#points"]:
        """Return the log of the number of images within that one, and minus infinity outside it.

        A `node` includes this unless its cost is high, since a polynomial could not follow it.
        """
        return np.zeros(())

    def rougher(self) -> tuple["Target", ...]:
        """Return cheaper targets with about the same modes, the cheapest first."""
        return ()

    def earlier_peaks(self) -> Climbed | None:
        """Return those of a like target, if a search through the `rougher` ones may start from them."""
        return None
