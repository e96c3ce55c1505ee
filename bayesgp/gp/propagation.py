"""Expectation propagation (EP) approximates a Gaussian density times one log-concave factor for each variable.

Each factor is replaced by a Gaussian stand-in, which is known as its site. A variable's cavity is its distribution
without its own stand-in. All the stand-ins are moved at once, until each gives its variable the mean and variance that
the cavity and the true factor give (Minka, 2001). Several problems that share their precision run side by side.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, frozen, row_dots, xp
from ..runtime.derivatives import with_derivative
from ..runtime.linalg import whitener
from ..runtime.loops import fold, while_loop
from .tilting import Factors, Normals, Tilted, tilt

_TOLERANCE = 1e-5  # in a mean over its deviation, and in the log of a variance. The log mass errs by its square
_MOST_SWEEPS = 150
_FIRST_STEP, _SHRINK, _LEAST_STEP = 0.9, 0.7, 0.02  # the share of its way that a stand-in moves in a sweep
_OSCILLATING = -0.25  # the step shrinks when a sweep's misses undo this share of the last one's
_LEAST_CAVITY = 1e-12  # of a variable's precision; less is rounding
_FEWEST_DERIVATIVE_SWEEPS = 20


class Quadratic(NamedTuple):
    """This is the density exp(pull · t - t' precision t / 2), which need not be proper."""

    precision: Float[Array, "count count"]
    pull: Float[Array, "problems count"]


class StandIns(NamedTuple):
    """Each is the function exp(pull t - precision t² / 2) of one variable."""

    precision: Float[Array, "problems count"]
    pull: Float[Array, "problems count"]


class Matched(NamedTuple):
    """This is the Gaussian that some stand-ins give, with what the true factors would make of each variable."""

    marginals: Normals
    root: Float[Array, "problems count count"]  # of the covariance
    cavities: Normals
    tilted: Tilted

    @property
    def misses(self) -> Float[Array, "problems twice_count"]:
        mean, variance = self.marginals
        shift, stretch = (self.tilted.mean - mean) / xp.sqrt(variance), xp.log(self.tilted.variance / variance)
        return xp.concatenate([shift, stretch], axis=-1)

    @property
    def unresolved(self) -> Float[Array, " problems"]:
        """This is zero if the iteration has converged, and else its largest miss, up to one."""
        worst = xp.abs(self.misses).max(axis=-1)
        return xp.where(worst <= _TOLERANCE, 0.0, xp.minimum(worst, 1.0))

    @property
    def log_volume(self) -> Float[Array, " problems"]:
        """This is the log of the whole integral, over the quadratic density at the mean and (2π)^(count / 2)."""
        (mean, variance), cavities = self.marginals, self.cavities
        own = (mean - cavities.mean) ** 2 / cavities.variance + xp.log(cavities.variance / variance)
        return xp.sum(xp.log(xp.diagonal(self.root, axis1=-2, axis2=-1)) + self.tilted.log_mass + own / 2, axis=-1)

    @property
    def correction(self) -> Float[Array, " problems"]:
        """This is the leading term of what `log_volume` lacks (Opper, Paquet and Winther, 2013)."""
        scaled = self.root / xp.sqrt(self.marginals.variance)[..., None]
        correlation = scaled @ scaled.mT * (1 - np.eye(scaled.shape[-1]))

        def over_pairs(cumulants: Array, order: int) -> Array:
            return row_dots(cumulants, _times(correlation**order, cumulants)) / 2

        return over_pairs(self.tilted.skewness, 3) / 6 + over_pairs(self.tilted.kurtosis, 4) / 24

    def third_cumulants(self, loadings: Float[Array, "problems count k"]) -> Float[Array, "problems k"]:
        """Estimate those that EP leaves out, for linear functions with these loadings on the columns of `root`."""
        slopes = self.root @ loadings / xp.sqrt(self.marginals.variance)[..., None]
        return xp.sum(self.tilted.skewness[..., None] * slopes**3, axis=-2)


class _Sweeps(NamedTuple):
    stand_ins: StandIns
    matched: Matched
    step: Float[Array, " problems"]
    done: Array


def propagate(density: Quadratic, factors: Factors, start: StandIns) -> Matched:
    """Iterate from stand-ins that make the density proper. The result can be differentiated, twice or more."""
    still, own, start = frozen((density, factors, start))

    def sweep(state: _Sweeps) -> _Sweeps:
        stand_ins = _moved(state.stand_ins, state.matched, state.step)
        matched = _match(still, own, stand_ins)
        before, after = state.matched.misses, matched.misses
        oscillates = row_dots(before, after) < _OSCILLATING * row_dots(before, before)
        step = xp.maximum(xp.where(oscillates, _SHRINK, 1.0) * state.step, _LEAST_STEP)
        return _Sweeps(stand_ins, matched, step, state.done + 1)

    def unfinished(state: _Sweeps) -> Array:
        return (state.matched.unresolved > 0).any() & (state.done < _MOST_SWEEPS)

    first = _Sweeps(start, _match(still, own, start), np.full(len(start.pull), _FIRST_STEP), np.array(0))
    found = while_loop(unfinished, sweep, first)
    return with_derivative(found.matched, _again, (density, factors), found)


def _again(problem: tuple[Quadratic, Factors], found: _Sweeps) -> Matched:
    """Sweep on from the solution. The values stay, and their derivatives converge as the values did."""
    count = found.done + _FEWEST_DERIVATIVE_SWEEPS
    most = _MOST_SWEEPS + _FEWEST_DERIVATIVE_SWEEPS
    return _match(*problem, fold(_plain_sweep, (*problem, found.step), found.stand_ins, count, most, "EP"))


def _plain_sweep(inputs: tuple[Quadratic, Factors, Array], stand_ins: StandIns, _: Array) -> StandIns:
    density, factors, step = inputs
    return _moved(stand_ins, _match(density, factors, stand_ins), step)


def _match(density: Quadratic, factors: Factors, stand_ins: StandIns) -> Matched:
    root = whitener(density.precision + stand_ins.precision[..., None] * np.eye(len(density.precision)))
    mean, variance = _times(root, _times(root.mT, density.pull + stand_ins.pull)), row_dots(root, root)
    wider = variance / xp.maximum(1 - variance * stand_ins.precision, _LEAST_CAVITY)
    cavities = Normals(mean + wider * (stand_ins.precision * mean - stand_ins.pull), wider)
    return Matched(Normals(mean, variance), root, cavities, tilt(factors, cavities, mean))


def _moved(old: StandIns, matched: Matched, step: Float[Array, " problems"]) -> StandIns:
    cavities, tilted = matched.cavities, matched.tilted
    precision = xp.maximum(1 / tilted.variance - 1 / cavities.variance, 0.0)  # log-concave factors only narrow
    wanted = StandIns(precision, precision * tilted.mean + (tilted.mean - cavities.mean) / cavities.variance)
    return jax.tree.map(lambda before, after: before + step[:, None] * (after - before), old, wanted)


def _times(matrices: Float[Array, "problems count count"], vectors: Float[Array, "problems count"]) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
