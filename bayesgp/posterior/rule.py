"""A small quadrature rule for the posterior. Its weights are positive, and nodes of equal lengths are adjacent."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..model.design import Design
from ..model.factors import Covariance, Factor, covariance, factorise
from ..numerics.arrays import Array
from ..numerics.loops import fold
from ..numerics.parallel import one_blas_thread
from ..numerics.tracing import pytree, static

T = TypeVar("T")


@pytree
class Rule:
    """Nodes in internal units. Those at the end, with weight zero, are padding."""

    nodes: Array  # (size, lengths + 1): log lengths and log noise ratio
    weights: Array  # (size,)
    starts: Array  # (most rows,): the first node of each row, a run of nodes with equal lengths
    rows: Array
    width: int = static()  # the most nodes in a row

    def stop(self, index: Array) -> Array:
        """One past the last node of a row."""
        return jnp.where(index + 1 < self.rows, self.starts[index + 1], jnp.sum(self.weights != 0))

    def row(self, design: Design, index: Array) -> tuple[Array, Covariance, Factor]:
        """The log lengths, correlations and factors for `width` nodes from the start of a row."""
        padded = jnp.pad(self.nodes, ((0, self.width), (0, 0)), mode="edge")
        nodes = lax.dynamic_slice_in_dim(padded, self.starts[index], self.width)
        matrix = covariance(design, nodes[0, :-1])
        return nodes[0, :-1], matrix, factorise(design, matrix, jnp.exp(nodes[:, -1]))


class AtNodes:
    """Evaluate `function(design, log_lengths, matrix, factor, inputs)` at every node, with one factorisation a row.

    The function returns arrays of shape (ratios, ...); the result has them with shape (size, ...), and ones at the
    padding.
    """

    def __init__(self, function: Callable[[Design, Array, Covariance, Factor, Any], Any], label: str) -> None:
        def row(rule: Rule, design: Design, inputs: Any, index: Array) -> Any:
            log_lengths, matrix, factor = rule.row(design, index)
            return function(design, log_lengths, matrix, factor, inputs)

        self._row, self.label = jax.jit(row), label

    def __call__(self, rule: Rule, design: Design, inputs: Any) -> Any:
        shapes = self._row.eval_shape(rule, design, inputs, 0)
        blank = jax.tree.map(lambda leaf: jnp.ones((len(rule.weights), *leaf.shape[1:])), shapes)
        with one_blas_thread(design.size):
            return fold(self._step, (rule, design, inputs), blank, rule.rows, len(rule.starts), self.label)

    def _step(self, everything: tuple[Rule, Design, Any], results: T, index: Array) -> T:
        rule = everything[0]
        slots = rule.starts[index] + jnp.arange(rule.width)
        slots = jnp.where(slots < rule.stop(index), slots, len(rule.weights))
        return jax.tree.map(
            lambda old, new: old.at[slots].set(new, mode="drop"), results, self._row(*everything, index)
        )
