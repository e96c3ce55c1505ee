"""This module evaluates a function of a problem's conditionals at every node of a rule."""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax

from ..likelihoods.gaussian import Conditional
from ..quadrature.rule import Rule
from ..runtime.arrays import Array, has_tracer, to_numpy
from ..runtime.loops import map_rows
from ..runtime.mapping import Mapper, Work, workers_for
from ..runtime.pytrees import pytree, static
from .problem import Problem

S = TypeVar("S")
T = TypeVar("T")

# A plain call compiles its work for scattered nodes if NumPy would take over a second: for this many nodes, or this
# many values of the kernel.
_MANY_NODES, _MANY_VALUES = 2048, 3e8
_BATCH = 32  # nodes at a time


@pytree
class _Task(Generic[S, T]):
    function: Callable[[Conditional, S], T] = static()
    problem: Problem
    inputs: S


def at_nodes(
    function: Callable[[Conditional, S], T], rule: Rule, problem: Problem, inputs: S, *, label: str, targets: int = 0
) -> T:
    """Apply `function(conditional, inputs)` to each row of a rule, and join the results along their first axis.

    They are finite at the rule's padding. `targets` says how many sites the function kriges, to plan threads by.
    """
    task, rule = to_numpy((_Task(function, problem, inputs), rule))
    solver, outer = problem.solver, problem.space.correlation.size
    entries = solver.order * (solver.order + targets)
    work = Work(solver.order, label, "nodes", workers=1)  # a solver without slices shares the cores itself
    if solver.has_slices and not has_tracer(task, rule):
        is_long = rule.rows > _MANY_NODES or (rule.rows * entries * outer > _MANY_VALUES and outer > 1)
        if rule.width == 1 and is_long:
            with Mapper(task, Work(solver.order, label, "nodes", compiling=True, total=int(rule.rows))) as mapper:
                return mapper.evenly(_each_node, rule.nodes, _BATCH, rule.rows)
        work = work._replace(workers=min(workers_for(entries), int(rule.rows)), total=int(rule.batches.stop))
    with Mapper(task, work) as mapper:
        return mapper.over(_row, rule.nodes, rule.batches)


def _row(task: _Task[S, T], nodes: Array) -> T:
    return task.function(task.problem.given(nodes), task.inputs)


def _each_node(task: _Task[S, T], nodes: Array) -> T:
    return jax.tree.map(lambda leaf: leaf[:, 0], map_rows(lambda node: _row(task, node[None]), nodes))
