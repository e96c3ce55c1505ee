"""These are the methods that users call on a marginal or a prediction."""

import math

import numpy as np

from ..inputs import Values, as_array, read_fraction, refuse_unmatched_labels
from ..runtime.arrays import Array, is_concrete, to_numpy, xp
from ..runtime.boundary import public, require_float64
from ..runtime.memory import require_memory
from ..runtime.pytrees import pytree
from .blocks import Method, apply
from .laws import Moments
from .summary import Group, summarise
from .variables import Variable

_MOST_SHOWN = 20  # rows in a repr


class Distribution:
    """This is an array of distributions of one scalar each."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _apply(self, method: Method, x: Array) -> Array:
        """Evaluate `method` at each row of `x`, whose shape is (rows, *self.shape)."""
        raise NotImplementedError

    def _align(self, x: Values) -> object:
        """Arrange a labelled `x` by the labels of these distributions, if they have any."""
        refuse_unmatched_labels(x, "x", self.shape)
        return x

    @public
    def cdf(self, x: Values) -> Array:
        """Return the probability of a value at most `x`, which broadcasts against `shape`.

        For a prediction, a DataArray is matched by its dimensions, and labels must be those of the new sites.
        """
        return self._broadcast("cdf", as_array(self._align(x), "x"))

    @public
    def pdf(self, x: Values) -> Array:
        """Return the density at `x`, which broadcasts against `shape`."""
        return self._broadcast("pdf", as_array(self._align(x), "x"))

    @public
    def quantile(self, q: Values) -> Array:
        """Return the inverse of `cdf`, with shape `q.shape + shape`."""
        return self._quantile(read_fraction(q, "The probability q", closed=True))

    def median(self) -> Array:
        """Return the median, with shape `shape`."""
        return self.quantile(0.5)

    @public
    def interval(self, level: Values = 0.95) -> tuple[Array, Array]:
        """Return the equal-tailed `(lower, upper)` of probability `level`, each with shape `level.shape + shape`."""
        inside = read_fraction(level, "level")
        lower, upper = self._quantile(xp.stack([1 - inside, 1 + inside]) / 2)
        return lower, upper

    def __repr__(self) -> str:
        """Show the medians and intervals if they are few, and known."""
        if not is_concrete(self) or not self._is_quick or not 0 < math.prod(self.shape) <= _MOST_SHOWN:
            return self._title
        labels = [str(list(index)) if index else "" for index in np.ndindex(self.shape)]
        return f"{self._title}\n{summarise([Group(labels, self.quantile)], 0.95, [])}"

    @property
    def _title(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    @property
    def _is_quick(self) -> bool:
        """Tell whether quantiles come without any factorisation."""
        return True

    def _quantile(self, q: Array) -> Array:
        return self._broadcast("quantile", q.reshape(q.shape + (1,) * len(self.shape)))

    def _broadcast(self, method: Method, x: Array) -> Array:
        try:
            full = np.broadcast_shapes(x.shape, self.shape)
        except ValueError:
            advice = "For several values of each, add an axis: x[:, None]."
            raise ValueError(f"x has shape {x.shape}, which does not broadcast to {self.shape}. {advice}") from None
        if 0 in full:
            return xp.zeros(full)
        require_memory(2 * math.prod(full), f"A {method} of shape {full}", "Ask for fewer values at a time.")
        # Gather in front the axes along which one distribution meets several values.
        padded = (1,) * (len(full) - len(self.shape)) + self.shape
        order = sorted(range(len(full)), key=lambda k: padded[k] != 1)
        moved = xp.broadcast_to(x, full).transpose(order)
        result = self._apply(method, moved.reshape(-1, *self.shape))
        return to_numpy(result).reshape(moved.shape).transpose(np.argsort(order).tolist())


@pytree
class Marginal(Distribution):
    """This is the posterior distribution of a parameter, or of each of an array of them."""

    _variable: Variable

    @property
    def shape(self) -> tuple[int, ...]:
        return self._variable.shape

    def _apply(self, method: Method, x: Array) -> Array:
        require_float64(self, "marginal")
        return apply(self._variable, method, x)


def variable_of(marginal: Marginal) -> Variable:
    return marginal._variable


class WithMoments(Distribution):
    """A distribution that also has a mean and a standard deviation."""

    @public
    def mean(self) -> Array:
        """Return the mean. A transformed t distribution has none, so under a transform each tail is cut at 1e-4 first.

        It is NaN where that cut would decide it, as far from the data or with few sites. Use `median` there.
        """
        return self._moments().mean

    @public
    def std(self) -> Array:
        """Return the standard deviation. Under a transform it is cut like the mean, and is NaN sooner."""
        return self._moments().std

    def _moments(self) -> Moments:
        return Moments(*self._apply("moments", np.zeros((1, *self.shape))))
