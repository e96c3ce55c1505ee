"""The paper's Appendix A: the gradient and the Hessian of the log posterior, for one term with one length.

The paper differentiates -½ log det G - ½ log det X'G⁻¹X, -½ (n - p) log S² and ½ log det Σ in turn, and so do we.
Write R = VV', and call V'MV the whitened M. Since dR = -R (dG) R, each of its products "R ∂G" becomes a whitened
derivative of G, and every term is a trace of those. Our derivatives are in the log parameters, so the chain rule and
the Jacobian are already in them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...covariance import shapes
from ...runtime.arrays import Array, pick, xp
from ...runtime.linalg import invert_triangle, qr
from ..interface import Scaling, Slopes
from .factor import DenseFactor
from .matrices import noise_diagonal, weigh


class DenseExpansion(NamedTuple):
    """G and its derivatives in the log length, and in any inner coordinate."""

    factor: DenseFactor
    scaling: Scaling
    total: Float[Array, "n n"]  # G, whitened
    first: Float[Array, "k n n"]  # its derivatives, whitened
    second: Float[Array, "k k n n"]

    @staticmethod
    def of(factor: DenseFactor, whitened_total: Array, scaling: Scaling) -> "DenseExpansion | None":
        """Return None for any other correlation than the paper's, which is left to automatic differentiation."""
        if not factor.matrices.correlation.is_simple:
            return None

        def whiten(matrix: Array) -> Array:
            return factor.vectors.T @ matrix @ factor.vectors

        first, second = (_covariance_derivatives(whiten, factor, scaling, order) for order in (1, 2))
        return DenseExpansion(factor, scaling, whitened_total, first, second)

    def log_determinant(self) -> Slopes:
        """The derivative of log det G + log det X'G⁻¹X is tr(R ∂G)."""
        gradient = xp.trace(self.first, axis1=1, axis2=2)
        return Slopes(gradient, xp.trace(self.second, axis1=2, axis2=3) - _traces(self.first, self.first))

    def log_residual_sum(self, residual: Float[Array, " n"]) -> Slopes:
        """The derivative of S² is -y'R ∂G R y."""
        scores = residual @ self.factor.vectors
        scores = scores / xp.sqrt(scores @ scores)  # so that S² is one
        moved = self.first @ scores
        fall = moved @ scores
        return Slopes(-fall, 2 * moved @ moved.T - self.second @ scores @ scores - fall[:, None] * fall)

    def log_volume(self) -> Slopes:
        """The gradient of ½ log det Σ is ½ tr(Σ⁻¹ ∂Σ), and the Hessian ½ tr(Σ⁻¹ ∂²Σ - Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ).

        Σ holds the traces of products of its rows: the first derivatives of G, and G itself where the variance is
        integrated out. A constant change of basis only shifts log det Σ, so we mix the rows until Σ is the identity.
        """
        factor, scaling, total, first, second = self
        candidates = xp.concatenate([total[None], first])
        skipped = int(scaling is Scaling.SIGNAL)
        triangle = qr(candidates[skipped:].reshape(len(candidates) - skipped, -1).T).triangle
        mix = xp.pad(invert_triangle(triangle).T, ((0, 0), (skipped, 0)))
        rows = xp.tensordot(mix, candidates, 1)

        # Axes: row, parameter. A row changes through G's derivative in it, and through R.
        row_slopes = xp.tensordot(mix, xp.concatenate([first[None], second]), 1)
        turned = first[None] @ rows[:, None]
        change = row_slopes - turned
        half = _traces(change, rows).transpose(1, 0, 2)
        information_slope = half + half.transpose(0, 2, 1)

        # ½ tr ∂²Σ, term by term. Third derivatives of G occur in one only, where whitening moves to the other factor.
        through_second = _traces(second, xp.tensordot(mix[:, 0], rows, 1) - xp.sum(rows @ rows, axis=0))
        unwhitened = factor.vectors @ xp.tensordot(mix[:, 1:].T, rows, 1) @ factor.vectors.T
        third = _covariance_derivatives(lambda matrix: _traces(matrix, unwhitened), factor, scaling, 3)
        through_third = xp.einsum("asta->st", third)
        through_change = xp.einsum("asij,atji->st", change, change, optimize=True)
        through_turn = xp.einsum("asij,atij->st", turned, change, optimize=True)
        curvature = through_second + through_third + through_change - through_turn - through_turn.T

        gradient = xp.trace(half, axis1=1, axis2=2)
        return Slopes(gradient, curvature - _traces(information_slope, information_slope) / 2)


def _covariance_derivatives(
    linear: Callable[[Array], Array], factor: DenseFactor, scaling: Scaling, order: int
) -> Array:
    """Return a `linear` map of each derivative of G of this order, with a leading axis for each differentiation."""
    matrices, (term,) = factor.matrices, factor.matrices.correlation.terms
    r = term.metric.scaled(matrices.pairs.distances, matrices.outer).r

    def in_length(order: int) -> Array:
        values = shapes.minus_one(term.shape, r, order, matrices.absorbed)
        return linear(weigh(matrices.design, matrices.pairs.square(values)))

    if scaling is Scaling.TOTAL:
        return xp.expand_dims(in_length(order), tuple(range(order)))
    # Entry k of this list is taken k times in the length, and the other times in the inner coordinate.
    if scaling is Scaling.SIGNAL:  # the log variance multiplies K, so a derivative in it changes nothing
        distinct = [linear(matrices.projected), *map(in_length, range(1, order + 1))]
    else:  # the log noise ratio multiplies D, so a derivative in both it and the length is zero
        noise = linear(xp.diag(factor.noise_ratios[0] * noise_diagonal(matrices.design)))
        distinct = [noise, *[xp.zeros_like(noise)] * (order - 1), in_length(order)]
    return pick(xp.stack(distinct), order - np.indices((2,) * order).sum(axis=0))


def _traces(left: Array, right: Array) -> Array:
    """Return tr(AB') for each A in `left` and each B in `right`."""
    return xp.tensordot(left, right, ((-2, -1), (-2, -1)))
