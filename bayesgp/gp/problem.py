"""One kernel's posterior over `u`, with everything else integrated out, and its evaluation at a rule's nodes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ..integrate.rules import Rule
from ..integrate.target import Derivatives, group_rows
from ..runtime.arrays import Array, has_tracer, pytree, static, take_tree, to_numpy
from ..runtime.derivatives import with_fallback
from ..runtime.mapping import Mapper, Work, belongs_on_the_device, stack_size, workers_for
from ..runtime.tracing import compiled, map_rows
from ..solvers.design import Design
from ..solvers.interface import Covariance, Solver, Typical
from .gaussian import Coefficients, Conditional, Gaussian
from .model import Model
from .noise import Scales
from .priors import Prior, prior_for
from .space import Space

S = TypeVar("S")
T = TypeVar("T")


class Logs(NamedTuple):
    likelihood: Array
    prior: Array

    @property
    def posterior(self) -> Array:
        return self.likelihood + self.prior


class Conditionals(NamedTuple):
    """S² and the coefficients' conditionals at each node of a rule."""

    log_residual: Float[Array, "nodes powers"]
    coefficients: Coefficients

    @staticmethod
    def of(conditional: Conditional, _: None = None) -> "Conditionals":
        return Conditionals(conditional.log_residual.T, conditional.coefficients())


@pytree
class Problem:
    """One kernel's posterior. Its points are in the coordinates of its prior, which are `u` unless that has a warp."""

    solver: Solver
    space: Space
    prior: Prior
    likelihood: Gaussian

    @property
    def design(self) -> Design:
        return self.solver.design

    @property
    def is_costly(self) -> bool:
        """Tell whether each node must be evaluated alone, since no slice serves many."""
        return not self.solver.has_slices or self.likelihood.is_approximate

    @property
    def can_be_sampled(self) -> bool:
        """Tell whether its nodes are costly, and yet thousands of them are within reach."""
        return self.solver.has_slices and self.likelihood.is_approximate

    @property
    def unresolved(self) -> str:
        """The cause to blame where the log density could not be computed well."""
        return "propagation" if self.likelihood.is_approximate else self.space.noise.unresolved

    def covariance(self, outer: Float[Array, "*stack outer"]) -> Covariance:
        return self.solver.at(self.prior.warp.forward(outer))

    def scales(self, u: Float[Array, "*points size"]) -> Scales:
        return self.space.scales(self.prior.warp.forward(u))

    def typical(self, u: Float[Array, " size"]) -> Typical:
        return Typical(self.prior.warp.forward(self.space.outer(u)), self.scales(u).noise_ratio)

    def given(self, u: Float[Array, "*stack nodes size"]) -> Conditional:
        """Condition on nodes that share their outer coordinates. A single node's factor can be differentiated."""
        return self.likelihood.condition(self.covariance(self.space.outer(u)[..., 0, :]), self.scales(u))

    def logs(self, u: Float[Array, " size"]) -> Logs:
        return self.logs_of(self.given(u[None]), u)

    def logs_of(self, conditional: Conditional, u: Float[Array, " size"]) -> Logs:
        return Logs(conditional.log_likelihood().value[0], conditional.log_prior(self.prior, u[None]).value[0])

    def derivatives(self, u: Float[Array, " size"]) -> Derivatives:
        """Differentiate the log posterior of a problem with one power, by hand if its solver can."""
        if self.likelihood.is_approximate:
            return _by_autodiff(self, u)
        conditional = self.given(u[None])
        expansion = conditional.factor.expansion(self.space.noise.scaling)
        if expansion is None:
            return _by_autodiff(self, u)
        first, second = conditional.slopes(expansion), self.prior.slopes(u, expansion)
        hessian, logs = first.hessian + second.hessian, self.logs_of(conditional, u)
        return Derivatives(logs.posterior, first.gradient + second.gradient, (hessian + hessian.T) / 2)

    def with_solver(self, solver: Solver) -> "Problem":
        return dataclasses.replace(self, solver=solver)

    def with_likelihood(self, likelihood: Gaussian) -> "Problem":
        return dataclasses.replace(self, likelihood=likelihood)


def problems_of(
    model: Model, y: Float[Array, " n"], solvers: tuple[Solver, ...], space: Space, likelihood: Gaussian
) -> tuple[Problem, ...]:
    prior = prior_for(model, space, solvers[0], y)
    return tuple(Problem(solver, space, prior, likelihood) for solver in solvers)


@compiled
def _by_autodiff(problem: Problem, u: Array) -> Derivatives:
    def value_twice(u: Array) -> tuple[Array, Array]:
        return (problem.logs(u).posterior,) * 2

    def gradient_twice(u: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(value_twice, has_aux=True)(u)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_twice, has_aux=True)(u)
    return Derivatives(value, gradient, hessian)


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
    many_values = 3e8  # of the kernel, at which a plain call compiles its work for scattered nodes, since XLA fuses it
    compiled_batch = 32  # nodes at a time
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
        is_long = rule.width == 1 and outer > 1 and rows * entries * outer > many_values
        work = Work(solver.order, label, "nodes", compiling=is_long or must_send, total=int(batches.stop))
        stack = min(stack_size(entries + solver.order * width), rows)
        if work.compiling and rule.width == 1:
            batch, batches = _each_node, batches.joined(max(min(compiled_batch, rows), 1))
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
