"""Several fits of one model share their slices: the first to ask for one evaluates it for the data of all."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from ..gp.gaussian import Gaussian
from ..integrate.target import Node
from ..runtime.arrays import Array, has_tracer, pytree, static
from ..runtime.tracing import map_rows
from .targets import ExactTarget


@dataclasses.dataclass(frozen=True, eq=False)
class SharedRows:
    """This keeps the nodes of each slice for every likelihood, but never a matrix."""

    likelihoods: tuple[Gaussian, ...]
    rows: dict[Hashable, list[Node]] = dataclasses.field(default_factory=dict)


@pytree
class SharingTarget(ExactTarget):
    """The noise model's offset must not depend on the data, or the fits would ask for different noise ratios."""

    shared: SharedRows = static()
    position: int = static()  # of this fit's likelihood

    def row(self, outer: Array, w: Array, with_details: bool = False) -> Node:
        if has_tracer(outer) or not with_details:
            return super().row(outer, w, with_details)
        if outer.ndim > 1:  # another fit asks for other stacks
            return map_rows(lambda single: self.row(single, w, with_details), outer)
        key = self.problem.solver.correlation, np.asarray(outer).tobytes()
        if key not in self.shared.rows:
            conditional, u, offset = self.condition(outer, w, by_slice=True)
            prior = self.problem.prior.at(u, conditional.factor)
            conditionals = (dataclasses.replace(conditional, likelihood=own) for own in self.shared.likelihoods)
            self.shared.rows[key] = [self.detailed_record(own, prior, offset) for own in conditionals]
        return self.shared.rows[key][self.position]
