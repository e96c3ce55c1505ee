"""Expectation propagation (Minka, 2001), which asks a solver only to leave each row out under some extra noise.

EP replaces each outcome's probability by a Gaussian function. Its site parameters are a value and a known error, and
given those the model is the Gaussian one. A hidden value's cavity is its prediction from the other rows of that model.
All the site parameters move at once, until each value has the mean and variance that its cavity and its true outcome
give. Means here are offsets from the provisional values. The powers of a transform run side by side.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, frozen, row_dots, xp
from ..runtime.derivatives import with_derivative
from ..runtime.mapping import fold
from ..runtime.tracing import map_rows, while_loop
from ..solvers.design import Design
from ..solvers.interface import Covariance, Factor, Regression
from .outcomes import Normals, Outcomes, Tilted, tilt

_MOST_SWEEPS = 150


class LatentModel(NamedTuple):
    """The model at one node."""

    design: Design
    covariance: Covariance
    noise_ratio: Array
    variance: Array
    residuals: Float[Array, "powers n"]  # of the provisional values, in the units of the process
    outcomes: Outcomes

    def factor(self, errors: Float[Array, " n"]) -> Factor:
        """Factorise with these variances of the site parameters."""
        return self.covariance.at(self.noise_ratio, self.outcomes.is_hidden * errors / self.variance)

    def moved(self, offsets: Float[Array, "powers n"]) -> tuple[Float[Array, "powers n"], Float[Array, "powers p"]]:
        """Return what these offsets of the hidden values add to the residual, and to the least-squares fit."""
        change = self.design.weights * self.outcomes.is_hidden * offsets
        fitted = change @ self.design.basis
        return change - fitted @ self.design.basis.T, fitted


class Matched(NamedTuple):
    """The Gaussian model that some site parameters give, with what the true outcomes would make of each value."""

    site_parameters: Normals
    cavities: Normals  # in a measured row, its prediction from the others
    tilted: Tilted
    misses: Float[Array, "powers twice_n"]  # in each mean over its deviation, and in each log variance
    log_evidence: Float[Array, " powers"]
    regression: Regression  # in the units of the process
    rounding: Float[Array, " powers"]

    @property
    def distance(self) -> Float[Array, " powers"]:
        """How far it is from the solution. A mean errs by about this in deviations, and the evidence by its square."""
        return xp.sqrt(row_dots(self.misses, self.misses))


class _Sweeps(NamedTuple):
    matched: Matched
    step: Float[Array, " powers"]  # the share of its way that a site parameter moves in a sweep
    done: Array


def propagate(model: LatentModel, start: Normals, tolerance: Array | float) -> Matched:
    """Run EP from a guess at the cavities. The result can be differentiated, twice or more."""
    still, start = frozen((model, start))
    shrink, least_step = 0.7, 0.02
    oscillating = -0.25  # the step shrinks when a sweep's misses undo this share of the last one's

    def sweep(state: _Sweeps) -> _Sweeps:
        matched = _match(still, _stepped(state.matched, state.step))
        before, after = state.matched.misses, matched.misses
        oscillates = row_dots(before, after) < oscillating * row_dots(before, before)
        return _Sweeps(matched, xp.maximum(xp.where(oscillates, shrink, 1.0) * state.step, least_step), state.done + 1)

    def unfinished(state: _Sweeps) -> Array:
        return (state.matched.distance > tolerance).any() & (state.done < _MOST_SWEEPS)

    first = _match(still, matching(start, tilt(still.outcomes, start, start.mean)))
    found = while_loop(unfinished, sweep, _Sweeps(first, np.ones(len(start.mean)), np.array(0)))
    return with_derivative(found.matched, _again, model, found)


def matching(cavities: Normals, tilted: Tilted) -> Normals:
    """Return the site parameters that give each value the tilted mean and variance."""
    least = 1e-6  # of a cavity's precision. An outcome may say nothing, but the solvers need a finite error
    gain = xp.maximum(cavities.variance / tilted.variance - 1, least)
    return Normals(tilted.mean + (tilted.mean - cavities.mean) / gain, cavities.variance / gain)


def _match(model: LatentModel, site_parameters: Normals) -> Matched:
    is_hidden, freedom = model.outcomes.is_hidden, model.design.freedom
    values, errors = is_hidden * site_parameters.mean, is_hidden * site_parameters.variance
    change, fitted = model.moved(values)
    found = map_rows(functools.partial(_solve, model), (model.residuals + change, errors))

    widest = 1e10 * (errors + model.variance)  # for a row that alone determines a coefficient
    total = xp.minimum(model.variance * found.variance, widest)
    shift = found.shift * (total / model.variance / found.variance)
    # Rounding may leave the difference negative.
    cavities = Normals(values + shift, xp.maximum(xp.abs(total - errors), 1e-12 * total))
    before = _product(cavities, site_parameters)
    tilted = tilt(model.outcomes, cavities, before.mean)
    after = _product(cavities, matching(cavities, tilted))
    misses = (after.mean - before.mean) / xp.sqrt(before.variance), xp.log(after.variance / before.variance)

    # The Gaussian density, with each outcome's probability in the place of its site parameters' density.
    residual_sum, moves, root = (part[:, 0] for part in found.regression)
    log_spread = found.log_determinant + freedom * xp.log(2 * math.pi * model.variance)
    exchanged = tilted.log_mass + (xp.log(2 * math.pi * total) + shift**2 / total) / 2
    return Matched(
        site_parameters=site_parameters,
        cavities=cavities,
        tilted=tilted,
        misses=xp.hstack([is_hidden * own for own in misses]),
        log_evidence=xp.sum(is_hidden * exchanged, axis=1) - (log_spread + residual_sum / model.variance) / 2,
        regression=Regression(residual_sum, moves + fitted, root),
        rounding=found.rounding,
    )


class _Solution(NamedTuple):
    """All that a sweep asks of the solver."""

    shift: Float[Array, "*powers n"]  # of each row's prediction from the others
    variance: Float[Array, "*powers n"]
    regression: Regression
    log_determinant: Array
    rounding: Array


def _solve(model: LatentModel, at_power: tuple[Float[Array, " n"], Float[Array, " n"]]) -> _Solution:
    residual, factor = at_power[0][None], model.factor(at_power[1])
    shift, variance = factor.left_out(residual, np.arange(model.design.size)).kriged
    return _Solution(
        shift[0, 0], variance[0], factor.regression(residual), factor.log_determinant[0], factor.rounding[0]
    )


def _product(first: Normals, second: Normals) -> Normals:
    """Return the normal densities that are proportional to the products of these."""
    share = first.variance / (first.variance + second.variance)
    return Normals(first.mean + share * (second.mean - first.mean), share * second.variance)


def _stepped(matched: Matched, step: Array) -> Normals:
    """Move the site parameters part of their way, in their natural parameters."""
    old, new = matched.site_parameters, matching(matched.cavities, matched.tilted)
    kept, taken = (1 - step[:, None]) / old.variance, step[:, None] / new.variance
    return Normals((kept * old.mean + taken * new.mean) / (kept + taken), 1 / (kept + taken))


def _again(model: LatentModel, found: _Sweeps, more: int = 20) -> Matched:
    """Sweep on from the solution, as often and `more`. The values stay, and their derivatives converge as they did."""
    start, count = found.matched.site_parameters, found.done + more
    return _match(model, fold(_plain_sweep, (model, found.step), start, count, _MOST_SWEEPS + more, "EP"))


def _plain_sweep(inputs: tuple[LatentModel, Array], site_parameters: Normals, _: Array) -> Normals:
    model, step = inputs
    return _stepped(_match(model, site_parameters), step)
