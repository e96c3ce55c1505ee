"""Expectation propagation (Minka, 2001), which asks a solver only to leave each row out under some extra noise.

EP replaces each outcome's probability by a Gaussian function. Its site parameters are a value and a known error, and
given those the model is the Gaussian one. A hidden value's cavity is its prediction from the other rows of that model.
All the site parameters move at once, until each value has the mean and variance that its cavity and its true outcome
give. Means here are offsets from the provisional values.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, frozen, pick, row_dots, xp
from ..runtime.derivatives import with_derivative
from ..runtime.linalg import whitener
from ..runtime.mapping import fold
from ..runtime.tracing import while_loop
from ..solvers.design import Design
from ..solvers.interface import Covariance, Factor, Regression
from .outcomes import Normals, Outcomes, Tilted, tilt

_MOST_SWEEPS = 150


class LatentModel(NamedTuple):
    """The model at one node and one power."""

    design: Design
    covariance: Covariance
    noise_ratio: Array
    variance: Array
    residual: Float[Array, " n"]  # of the provisional values, in the units of the process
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
    misses: Float[Array, " twice_n"]  # in each mean over its deviation, and in each log variance
    log_evidence: Array
    regression: Regression  # in the units of the process
    rounding: Array

    @property
    def distance(self) -> Array:
        """How far it is from the solution. A mean errs by about this in deviations, and the evidence by its square."""
        return xp.sqrt(row_dots(self.misses, self.misses))


class _Sweeps(NamedTuple):
    matched: Matched
    step: Array  # the share of its way that a site parameter moves in a sweep
    done: Array


def propagate(model: LatentModel, start: Normals, tolerance: Array | float) -> Matched:
    """Run EP from a guess at the cavities. The result can be differentiated, twice or more."""
    still, start = frozen((model, start))
    shrink, least_step = 0.7, 0.02
    oscillating = -0.25  # the step shrinks when a sweep's misses undo this share of the last one's

    def sweep(state: _Sweeps) -> _Sweeps:
        matched = _match(still, _stepped(state.matched, state.step))
        before, after = state.matched.misses, matched.misses
        oscillates = before @ after < oscillating * before @ before
        return _Sweeps(matched, xp.maximum(xp.where(oscillates, shrink, 1.0) * state.step, least_step), state.done + 1)

    def unfinished(state: _Sweeps) -> Array:
        return (state.matched.distance > tolerance) & (state.done < _MOST_SWEEPS)

    first = _match(still, matching(start, tilt(still.outcomes, start, start.mean)))
    found = while_loop(unfinished, sweep, _Sweeps(first, np.ones(()), np.array(0)))
    return with_derivative(found.matched, _again, model, found)


def matching(cavities: Normals, tilted: Tilted) -> Normals:
    """Return the site parameters that give each value the tilted mean and variance."""
    least = 1e-6  # of a cavity's precision. An outcome may say nothing, but the solvers need a finite error
    gain = xp.maximum(cavities.variance / tilted.variance - 1, least)
    return Normals(tilted.mean + (tilted.mean - cavities.mean) / gain, cavities.variance / gain)


def _match(model: LatentModel, site_parameters: Normals) -> Matched:
    is_hidden, freedom = model.outcomes.is_hidden, model.design.freedom
    values, errors = is_hidden * site_parameters.mean, is_hidden * site_parameters.variance
    change, fitted = model.moved(values[None])
    factor, residual = model.factor(errors), model.residual + change
    kriged = factor.left_out(residual, np.arange(len(values))).kriged

    widest = 1e10 * (errors + model.variance)  # for a row that alone determines a coefficient
    total = xp.minimum(model.variance * kriged.variance[0], widest)
    shift = kriged.shift[0, 0] * (total / model.variance / kriged.variance[0])
    # Rounding, or the approximation by neighbours, may leave the difference negative.
    cavities = Normals(values + shift, xp.maximum(xp.abs(total - errors), 1e-12 * total))
    before = _product(cavities, site_parameters)
    tilted = tilt(model.outcomes, cavities, before.mean)
    after = _product(cavities, matching(cavities, tilted))
    misses = xp.stack([(after.mean - before.mean) / xp.sqrt(before.variance), xp.log(after.variance / before.variance)])

    # The Gaussian density, with each outcome's probability in the place of its site parameters' density.
    regression = factor.regression(residual)
    misfit = regression.residual_sum[0] / model.variance
    log_density = -(factor.log_determinant[0] + freedom * xp.log(2 * math.pi * model.variance) + misfit) / 2
    exchanged = tilted.log_mass + (xp.log(2 * math.pi * total) + shift**2 / total) / 2
    return Matched(
        site_parameters=site_parameters,
        cavities=cavities,
        tilted=tilted,
        misses=(is_hidden * misses).ravel(),
        log_evidence=log_density + xp.sum(is_hidden * exchanged),
        regression=regression._replace(shift=regression.shift + fitted),
        rounding=factor.rounding[0],
    )


def _product(first: Normals, second: Normals) -> Normals:
    """Return the normal densities that are proportional to the products of these."""
    share = first.variance / (first.variance + second.variance)
    return Normals(first.mean + share * (second.mean - first.mean), share * second.variance)


def _stepped(matched: Matched, step: Array) -> Normals:
    """Move the site parameters part of their way, in their natural parameters."""
    old, new = matched.site_parameters, matching(matched.cavities, matched.tilted)
    kept, taken = (1 - step) / old.variance, step / new.variance
    return Normals((kept * old.mean + taken * new.mean) / (kept + taken), 1 / (kept + taken))


def _again(model: LatentModel, found: _Sweeps, more: int = 20) -> Matched:
    """Sweep on from the solution, as often and `more`. The values stay, and their derivatives converge as they did."""
    start, count = found.matched.site_parameters, found.done + more
    return _match(model, fold(_plain_sweep, (model, found.step), start, count, _MOST_SWEEPS + more, "EP"))


def _plain_sweep(inputs: tuple[LatentModel, Array], site_parameters: Normals, _: Array) -> Normals:
    model, step = inputs
    return _stepped(_match(model, site_parameters), step)


class Solved(NamedTuple):
    """The cavities at some nodes, from which EP starts at others."""

    places: Float[Array, "count coordinates"]  # the outer coordinates, the log variance and any power
    cavities: Float[Array, "count 2 n"]  # their means and log variances

    @staticmethod
    def pack(cavities: Normals) -> Float[Array, "2 n"]:
        return xp.stack([cavities.mean, xp.log(cavities.variance)])

    def at(self, place: Float[Array, " coordinates"]) -> Normals:
        """Guess the cavities by ordinary kriging, which goes back to their mean far from all the places."""
        length, nugget = 6.0, 1e-9  # the coordinates are logarithms, and the cavities change slowly with them
        chosen = nearest(self.places, place)
        places = xp.vstack([pick(self.places, chosen), place])
        r = xp.sqrt(xp.sum((places[:, None] - places) ** 2, axis=-1)) / length
        matern = (1 + r + r**2 / 3) * xp.exp(-r)
        root = whitener(matern[:-1, :-1] + nugget * np.eye(len(chosen)))
        simple, of_mean = root @ (matern[-1, :-1] @ root), root @ root.sum(axis=0)
        weights = simple + (1 - simple.sum()) * of_mean / of_mean.sum()
        mean, log_variance = xp.tensordot(weights, pick(self.cavities, chosen), 1)
        return Normals(mean, xp.exp(log_variance))


def nearest(places: Float[Array, "count coordinates"], place: Array, most: int = 24) -> Array:
    """Return the positions of the places that a guess is made from."""
    return xp.argsort(xp.sum((places - place) ** 2, axis=1))[:most]
