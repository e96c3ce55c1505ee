"""This is the paper's Appendix A: the gradient and the Hessian of the log posterior, for any number of parameters.

The paper differentiates -½ log det G - ½ log det X'G⁻¹X, -½ (n - p) log S² and ½ log det Σ in turn, and so do we.
Write R = VV', and call V'MV the whitened M. Since dR = -R (dG) R, each of its products "R ∂G" becomes a whitened
derivative of G, and every term is a trace of those. Our derivatives are in the log parameters, so the chain rule and
the Jacobian are already in them.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import Array, pick, xp
from ...runtime.linalg import invert_triangle, qr
from ..interface import Scaling, Slopes
from .factor import DenseFactor
from .matrices import noise_diagonal


class _Derivatives(NamedTuple):
    """These are the derivatives of G of one order. Each distinct one is held once."""

    distinct: Float[Array, "count n n"]
    places: np.ndarray  # for each tuple of parameters, which of them it is; `count` stands for zero

    def for_all(self, values: Array) -> Array:
        """Turn a value for each distinct derivative, along the first axis, into one for each tuple of parameters."""
        return pick(xp.concatenate([values, xp.zeros_like(values[:1])]), self.places)


class DenseExpansion(NamedTuple):
    factor: DenseFactor
    scaling: Scaling
    total: Float[Array, "n n"]  # G, whitened
    first: Float[Array, "k n n"]  # its derivatives, whitened
    second: Float[Array, "k k n n"]

    @staticmethod
    def of(factor: DenseFactor, whitened_total: Array, scaling: Scaling) -> "DenseExpansion":
        derivatives = (_covariance_derivatives(factor, scaling, order) for order in (1, 2))
        first, second = (found.for_all(factor.vectors.T @ found.distinct @ factor.vectors) for found in derivatives)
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
        third = _covariance_derivatives(self.factor, self.scaling, 3)
        return _volume_slopes(self.total, self.first, self.second, third, self.factor.vectors, self.scaling)


def _covariance_derivatives(factor: DenseFactor, scaling: Scaling, order: int) -> _Derivatives:
    """Differentiate G in the outer coordinates and in the inner one, which comes last."""
    matrices, lengths = factor.matrices, factor.matrices.correlation.size
    size = lengths + (scaling is not Scaling.TOTAL)
    terms = list(itertools.product(range(size), repeat=order))
    in_lengths = [tuple(term.count(k) for k in range(lengths)) for term in terms]
    # The log variance multiplies K, so a derivative in it changes nothing. The log noise ratio multiplies D, so
    # a derivative in both it and a length is zero.
    vanishes = [scaling is Scaling.SIGNAL_AND_NOISE and 0 < sum(orders) < order for orders in in_lengths]
    wanted = sorted({orders for orders, zero in zip(in_lengths, vanishes, strict=True) if sum(orders) and not zero})
    distinct = matrices.derivatives(wanted)
    if scaling is not Scaling.TOTAL:
        noise = xp.diag(factor.noise_ratios[0] * noise_diagonal(matrices.design))
        distinct.append(matrices.projected if scaling is Scaling.SIGNAL else noise)
        wanted.append((0,) * lengths)
    places = {orders: k for k, orders in enumerate(wanted)}
    index = [len(wanted) if zero else places[orders] for orders, zero in zip(in_lengths, vanishes, strict=True)]
    return _Derivatives(xp.stack(distinct), np.reshape(index, (size,) * order))


def _traces(left: Array, right: Array) -> Array:
    """Return tr(AB') for each A in `left` and each B in `right`."""
    return xp.tensordot(left, right, ((-2, -1), (-2, -1)))


def _volume_slopes(
    total: Array, first: Array, second: Array, third: _Derivatives, vectors: Array, scaling: Scaling
) -> Slopes:
    """The gradient of ½ log det Σ is ½ tr(Σ⁻¹ ∂Σ), and the Hessian ½ tr(Σ⁻¹ ∂²Σ - Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ).

    Σ holds the traces of products of its rows: the first derivatives of G, and G itself where the variance is
    integrated out. A constant change of basis only shifts log det Σ, so we mix the rows until Σ is the identity.
    """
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
    unwhitened = vectors @ xp.tensordot(mix[:, 1:].T, rows, 1) @ vectors.T
    through_third = xp.einsum("asta->st", third.for_all(_traces(third.distinct, unwhitened)))
    through_change = xp.einsum("asij,atji->st", change, change, optimize=True)
    through_turn = xp.einsum("asij,atij->st", turned, change, optimize=True)
    curvature = through_second + through_third + through_change - through_turn - through_turn.T

    gradient = xp.trace(half, axis1=1, axis2=2)
    return Slopes(gradient, curvature - _traces(information_slope, information_slope) / 2)
