"""Leave-one-out predictions in closed form, at the nodes of a rule."""

from typing import NamedTuple

from ..model.design import Data, Design
from ..model.factors import Covariance, Factor
from ..model.kriging import krige_left_out
from ..numerics.arrays import Array, xp
from ..numerics.special import StudentT
from .result import student_terms
from .rule import AtNodes, Rule


class LeftOut(NamedTuple):
    """Each observation under the t distribution that the others give it: arrays of shape (nodes, observations)."""

    shift: Array  # of the prediction from the observed value
    cdf: Array
    log_density: Array

    def average(self, weights: Array) -> "LeftOut":
        """Over nodes, with `weights` (nodes, observations) from the posterior that leaves the observation out."""
        top = xp.where(weights > 0, self.log_density, -float("inf")).max(axis=0)
        density = xp.sum(weights * xp.exp(xp.minimum(self.log_density - top, 0.0)), axis=0)
        return LeftOut(xp.sum(weights * self.shift, axis=0), xp.sum(weights * self.cdf, axis=0), top + xp.log(density))


def _row(design: Design, log_lengths: Array, matrix: Covariance, factor: Factor, inputs: tuple[Data, Array]) -> LeftOut:
    data, rows = inputs
    family = StudentT(design.freedom - 1)
    shift, width = student_terms(*krige_left_out(factor, data.residual, factor.vectors[rows]), family.freedom)
    score = -shift / width
    return LeftOut(data.scale * shift, family.cdf_and_pdf(score)[0], family.log_pdf(score) - xp.log(data.scale * width))


_at_nodes = AtNodes(_row, "loo")


def left_out_terms(rule: Rule, design: Design, data: Data, rows: Array) -> LeftOut:
    return _at_nodes(rule, design, (data, rows))


def reweight(weights: Array, log_density: Array, tol: Array) -> tuple[Array, Array, Array]:
    """Each observation's posterior without it, which is the full one over that observation's density.

    Also returns by how much that can magnify the rule's error, and an estimate of the mass that it moves off the rule.
    """
    logs = xp.where(weights[:, None] > 0, -log_density, -float("inf"))
    ratio = xp.exp(logs - logs.max(axis=0))
    ratio = ratio / (weights @ ratio)
    # The rule stops a little beyond its lightest nodes. What they gain, the mass beyond them gains too.
    rim = xp.where(xp.cumsum(xp.sort(weights)) < tol / 30, xp.sort(weights), 0.0).max()
    beyond = xp.where(weights <= xp.maximum(rim, xp.where(weights > 0, weights, 1.0).min()), weights, 0.0) @ ratio
    return weights[:, None] * ratio, xp.sqrt(weights @ ratio**2), beyond
