"""This module assembles a `Posterior` from the integrals of its kernels."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ..gp.model import Model
from ..gp.problem import Problem
from ..gp.space import Space
from ..gp.transforms import POWER_RANGE
from ..integrate.rules import Cloud
from ..runtime.arrays import Array, choose_tree, stack_trees, take_tree, xp
from ..runtime.compiling import staged
from .angles import angle_marginal
from .distribution import Marginal
from .info import cause_code, judge
from .integral import Integral, Total
from .laws import Law, Mixture, blend
from .links import WHOLE_LINE, Line, Link, Logarithm, Logit
from .marginals import Marginals
from .posterior import Posterior
from .solution import Rules, Solution
from .variables import Variable


def rules_of(total: Total) -> Rules:
    """Return the rules that predictions take."""
    return Rules(tuple(part.few_nodes or part.rule for part in total.integrals), total.shares, total.power)


@staged
def assemble(model: Model, y: Array, problem: Problem, total: Total, tol: Array) -> Posterior:
    """`problem` is that of any of the kernels."""
    info = judge(total.errors, tol, total.evaluations)
    # Traced input that failed its checks is NaN, but comparisons and maxima drop that on the way. Put it back.
    failed = xp.isnan(problem.likelihood.data.scale.sum() + info.error)
    poison = xp.where(failed, np.nan, 0.0)
    total = jax.tree.map(lambda leaf: leaf + poison if leaf.dtype.kind == "f" else leaf, total)
    invalid = info._replace(error=poison, converged=np.array(False), cause=np.array(cause_code("invalid")))

    def marginal(laws: list[Law], link: Link) -> Marginal:
        return Marginal(Variable(blend(total.shares, laws), link))

    laws = [_laws(part.marginals, problem.space) for part in total.integrals]

    def parameter(name: str, link: Link) -> Marginal:
        return marginal([own[name] for own in laws], link)

    power = None if total.power is None else Marginal(Variable(total.power.table(), Line(*POWER_RANGE)))
    return Posterior(
        length=parameter("length", Logarithm()),
        noise_ratio=parameter("noise_ratio", Logarithm()) if "noise_ratio" in laws[0] else None,
        share=parameter("share", Logit()) if "share" in laws[0] else None,
        variance=parameter("variance", Logarithm()),
        coefficients=marginal([_coefficient_law(problem, total, part) for part in total.integrals], WHOLE_LINE),
        power=power,
        angle=_angle(problem, total),
        kernel_probabilities=total.shares,
        approximation_error=total.approximation_error + poison,
        info=choose_tree(failed, invalid, info),
        nodes=xp.concatenate([part.shown.nodes for part in total.integrals]),
        weights=xp.concatenate(
            [share * part.shown.mass for share, part in zip(total.shares, total.integrals, strict=True)]
        ),
        _log_evidence=total.log_evidence,
        model=model,
        y=y,
        _solution=Solution(
            rules_of(total),
            tuple(part.density for part in total.integrals),
            tol,
            tuple(part.interpolated for part in total.integrals if part.interpolated),
            problem.prior.warp,
        ),
    )


def _angle(problem: Problem, total: Total) -> Marginal | None:
    """All the kernels share one mode, so their points are pooled."""
    clouds = [part.density for part in total.integrals if isinstance(part.density, Cloud)]
    if not clouds:
        return None
    u = problem.prior.warp.forward(xp.concatenate([cloud.nodes for cloud in clouds]))
    angles = problem.space.correlation.angle(u)
    mass = xp.concatenate([share * cloud.mass for share, cloud in zip(total.shares, clouds, strict=True)])
    if angles is None:
        return None
    return (
        angle_marginal(angles, mass)
        if angles.ndim == 1
        else stack_trees([angle_marginal(own, mass) for own in angles.T])
    )


def _laws(marginals: Marginals, space: Space) -> dict[str, Law]:
    """Return the law of each parameter's logarithm, or of a share's logit, by its name."""
    lengths = marginals.lengths if space.length_shape else take_tree(marginals.lengths, 0)
    laws = {
        "length": lengths,
        "share": marginals.shares,
        "noise_ratio": marginals.nugget,
        "variance": marginals.variance,
    }
    if space.noise.parameter is not None:
        laws[space.noise.parameter] = marginals.inner
    return {name: law for name, law in laws.items() if law is not None}


class _ByPower(NamedTuple):
    """These are the coefficients' conditionals, with axes (powers, nodes, p)."""

    log_residual: Array
    location: Array
    log_width: Array


def _coefficient_law(problem: Problem, total: Total, integral: Integral) -> Mixture:
    log_residual, (score, log_width) = integral.conditionals
    location = problem.likelihood.data.fitted @ problem.design.to_user.T + score * xp.exp(log_width)
    found = _ByPower(log_residual.T, location.swapaxes(0, 1), log_width.swapaxes(0, 1))
    likelihood = problem.likelihood
    if total.power is not None:
        # A slope can move by many of its widths over the power's range, so it takes as many nodes as the fit did.
        values, log_weights = total.power.gauss(len(likelihood.log_weights))
        likelihood = dataclasses.replace(likelihood, log_weights=log_weights)
        found = jax.tree.map(total.power.grid.between(values).apply, found)

    weights = integral.rule.weights * xp.exp(likelihood.log_shares(found.log_residual))
    shape = (weights.size, score.shape[-1])
    return Mixture(
        weights=weights.reshape(1, -1),
        location=found.location.reshape(shape).T,
        scale=xp.exp(found.log_width).reshape(shape).T,
        family=likelihood.variance.family,
    )
