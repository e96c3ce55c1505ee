"""A design that grows by one site would compile its derivatives anew, so it is padded to shapes that seldom change."""

import dataclasses

import jax
import numpy as np

from ..gp.problem import Problem
from ..gp.reading import NewSites
from ..integrate.rules import Rule
from ..runtime.arrays import Array, has_tracer
from ..runtime.compiling import join_trace
from .sources import Conditioning, Source

_LEAST_SITES, _SITES_MULTIPLE = 64, 32  # up to the first, a factorisation costs less than the calls around it
_LEAST_NODES, _LEAST_ROWS = 1024, 128  # few rules have more; larger ones go by powers of two
_MOST_NEW_SITES = 128  # with more, the padding would cost more than compiling does


def conditioning_for(source: Source, new: NewSites) -> Conditioning:
    """Pad a concrete posterior if its new sites are traced, but not by `jit`, which compiles in any case."""
    conditioning = source.conditioning()
    is_worth_it = has_tracer(new) and not has_tracer(source) and len(new.sites) <= _MOST_NEW_SITES
    if not is_worth_it or conditioning.problem.is_costly or has_tracer(join_trace(np.zeros(()))):
        return conditioning
    size = conditioning.problem.design.size
    more = max(_LEAST_SITES - size, -size % _SITES_MULTIPLE)
    problems = tuple(_padded_problem(problem, more) for problem in conditioning.problems)
    return conditioning._replace(problems=problems, rules=tuple(map(_padded_rule, conditioning.rules)))


def _padded_problem(problem: Problem, more: int) -> Problem:
    """The new rows have no weight and no residual."""
    likelihood = problem.likelihood
    data = likelihood.data._replace(residual=np.pad(likelihood.data.residual, ((0, 0), (0, more))))
    return dataclasses.replace(
        problem,
        solver=problem.solver.padded(more),
        space=jax.tree.map(lambda leaf: _lengthened(leaf, len(leaf) + more) if np.ndim(leaf) else leaf, problem.space),
        likelihood=dataclasses.replace(likelihood, data=data, variance=likelihood.variance.as_arrays()),
    )


def _padded_rule(rule: Rule) -> Rule:
    def rounded(size: int, least: int) -> int:
        return size if size == 1 else max(2 ** (size - 1).bit_length(), least)

    nodes, rows = rounded(len(rule.nodes), _LEAST_NODES), rounded(len(rule.starts), _LEAST_ROWS)
    weights = np.pad(rule.weights, (0, nodes - len(rule.nodes)))
    return Rule(_lengthened(rule.nodes, nodes), weights, _lengthened(rule.starts, rows), rule.rows, rule.width)


def _lengthened(array: Array, size: int) -> Array:
    """Repeat the last row."""
    return array[np.minimum(np.arange(size), len(array) - 1)]
