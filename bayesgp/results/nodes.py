"""This module evaluates a function of a problem's conditionals at every node of a rule."""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np

from ..gp.gaussian import Conditional
from ..gp.problem import Problem
from ..integrate.rules import Rule
from ..integrate.target import group_rows
from ..runtime.arrays import Array, has_tracer, pytree, static, take_tree, to_numpy
from ..runtime.derivatives import with_fallback
from ..runtime.mapping import Mapper, Work, belongs_on_the_device, stack_size, workers_for
from ..runtime.tracing import map_rows

S = TypeVar("S")
T = TypeVar("T")

# A plain call compiles its work for scattered nodes if that takes this many values of the kernel, which XLA fuses.
_MANY_VALUES = 3e8
_BATCH = 32  # nodes at a time, once compiled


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
    return by_rows_or_nodes(functools.partial(_by_rows, function, label, targets), *to_numpy((rule, problem, inputs)))


def by_rows_or_nodes(function: Callable[[Rule, Problem, S], T], rule: Rule, problem: Problem, inputs: S) -> T:
    """Call a function that factorises each row of a rule. A derivative in what it factorises takes each node alone."""
    return with_fallback(
        lambda arguments: function(*arguments),
        lambda arguments: function(arguments[0].node_by_node(), *arguments[1:]),
        (rule, problem, inputs),
        hard=(problem.solver, problem.space) if rule.width > 1 else (),
    )


def _by_rows(
    function: Callable[[Conditional, S], T], label: str, targets: int, rule: Rule, problem: Problem, inputs: S
) -> T:
    task, solver, outer = _Task(function, problem, inputs), problem.solver, problem.space.correlation.size
    entries = solver.order * (solver.order + targets)
    # A solver without slices shares the cores itself, and runs on the device already.
    must_send = solver.has_slices and belongs_on_the_device(solver.order)
    workers = workers_for(entries) if solver.has_slices else 1
    work = Work(solver.order, label, "nodes", workers=workers, compiling=must_send)
    batch: Callable[[_Task[S, T], Array], T] = _row
    batches = rule.batches
    if not problem.is_costly and not has_tracer(task, rule):
        rows, width = int(rule.rows), int(np.diff(rule.starts[: int(rule.rows)], append=batches.stop).max(initial=1))
        is_long = rule.width == 1 and outer > 1 and rows * entries * outer > _MANY_VALUES
        work = Work(solver.order, label, "nodes", compiling=is_long or must_send, total=int(batches.stop))
        stack = min(stack_size(entries + solver.order * width), rows)
        if work.compiling and rule.width == 1:
            batch, batches = _each_node, batches.joined(max(min(_BATCH, rows), 1))
        elif not work.compiling:
            work = work._replace(workers=min(workers_for(stack * entries), rows))
            if stack > 1:
                batch, batches = functools.partial(_stack, width), batches.joined(stack)
    with Mapper(task, work) as mapper:
        return mapper.over(batch, rule.nodes, batches)


def _row(task: _Task[S, T], nodes: Array) -> T:
    return task.function(task.problem.given(nodes), task.inputs)


def _stack(width: int, task: _Task[S, T], nodes: Array) -> T:
    """Evaluate several rows at once, each padded to this `width`."""
    members, rows, (row, column) = group_rows(task.problem.space.outer(nodes), len(nodes), width)
    return take_tree(_row(task, nodes[members[: int(rows)]]), row * width + column)


def _each_node(task: _Task[S, T], nodes: Array) -> T:
    return jax.tree.map(lambda leaf: leaf[:, 0], map_rows(lambda node: _row(task, node[None]), nodes))
