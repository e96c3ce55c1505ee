"""The rows of the table of parameters, which tie each value that a user sees to the coordinates `u`.

A metric declares the rows of its term, a sum those of its shares, and the noise its own. `Space.table` gathers them by
name. Marginals, draws, summaries, plots, studies and the reading of `Params` loop over that. So a new kind of
parameter is a row in `Metric.parameters`, with a field of the same name in `Params` and a property in `Posterior`.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, logistic, pick, put, xp


class Support(enum.Enum):
    """Where a parameter's values lie. That decides the scale on which its law is held."""

    POSITIVE = enum.auto()  # as a logarithm
    FRACTION = enum.auto()  # between zero and one, as a logit
    HALF_TURN = enum.auto()  # degrees modulo 180, as they are


class Parameter(NamedTuple):
    """One number that the user sees. By default it is a distance, whose logarithm is its owner's first coordinate.

    `read` and `write` see only the coordinates at `positions`, along a last axis. `u` is rebuilt from zeros, by each
    row's `write` in turn.
    """

    name: str  # of its field in `Params`, which lists the rows that share it
    positions: tuple[int, ...] = (0,)
    read: Callable[[Array], Array] = lambda own: own[..., 0]  # gives the scale of the `support`
    write: Callable[[Array, Array], Array] = lambda own, value: own + xp.log(value)  # takes the user's value
    support: Support = Support.POSITIVE
    terms: tuple[int, ...] = (0,)  # that it belongs to, whose titles label it
    label: str = ""  # tells it from the other rows of its name and terms
    unit: str | None = None  # None for that of its term's distances

    def within(self, positions: Sequence[int], first_term: int) -> "Parameter":
        """Return the same row for a whole in which its owner has these coordinates, and starts at this term."""
        return self._replace(
            positions=tuple(positions[k] for k in self.positions), terms=tuple(first_term + k for k in self.terms)
        )

    def unconstrained(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"]:
        """Return the parameter on the scale of its `support`."""
        return self.read(pick(u, (..., np.array(self.positions))))

    def value(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"]:
        """Return the parameter as the user sees it."""
        z = self.unconstrained(u)
        if self.support is Support.POSITIVE:
            return xp.exp(z)
        return logistic(z) if self.support is Support.FRACTION else z

    def written(self, u: Float[Array, " size"], value: Array) -> Float[Array, " size"]:
        """Return `u` with this value of the parameter put in."""
        positions = np.array(self.positions)
        return put(u, positions, self.write(pick(u, positions), value))


NOISE_RATIO = Parameter("noise_ratio", terms=(), unit="")
VARIANCE = Parameter("variance", terms=(), unit="")
