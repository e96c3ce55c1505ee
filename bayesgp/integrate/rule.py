"""A rule is a small set of nodes with positive weights."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, has_tracer, pytree, static, xp
from ..runtime.mapping import Batches


@pytree
class Rule:
    """The nodes at the end, with weight zero, are padding. A row is a run of nodes with equal outer coordinates."""

    nodes: Float[Array, "size coordinates"]  # values of `u`
    weights: Float[Array, " size"]
    starts: Int[Array, " most_rows"]  # the first node of each row
    rows: Array
    width: int = static()  # the most nodes in a row

    @staticmethod
    def scattered(nodes: Array, weights: Array) -> "Rule":
        """Return a rule in which each node is a row of its own."""
        return Rule(nodes, weights, np.arange(len(nodes)), np.array(len(nodes)), 1)

    @property
    def batches(self) -> Batches:
        """Each row is a batch."""
        return Batches(self.starts, self.rows, xp.sum(self.weights != 0), self.width)

    def moved(self, function: Callable[[Array], Array]) -> "Rule":
        """Return the rule in other coordinates, each of which is a function of one of these."""
        return dataclasses.replace(self, nodes=function(self.nodes))

    def node_by_node(self) -> "Rule":
        """Return the same rule, with each node as a row of its own."""
        return Rule(self.nodes, self.weights, np.arange(len(self.nodes)), xp.asarray(self.batches.stop), 1)

    def trimmed(self) -> "Rule":
        """Return the rule without its padding, if it is concrete."""
        if has_tracer(self) or not np.isfinite(self.weights).all():
            return self
        size = int(self.batches.stop)
        return Rule(self.nodes[:size], self.weights[:size], self.starts[: int(self.rows)], self.rows, self.width)
