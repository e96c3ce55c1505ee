"""Priors, which are densities in `u`: the reference prior, or one of the user's own.

The coefficients stay flat, and a variance that is integrated out keeps 1 / variance. A prior of the user's own is a
black box, so it is surveyed before a fit: for its bounds, its peak and its tails.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from ..covariance.terms import Correlation
from ..integrate.rules import Rule
from ..integrate.trust_region import Peak, climb_by_differences
from ..integrate.warp import Unwarped, Warp
from ..runtime.arrays import (
    Array,
    Count,
    Scalar,
    frozen,
    has_tracer,
    is_known,
    pick,
    pytree,
    side_by_side,
    static,
    to_numpy,
    totals,
    xp,
)
from ..runtime.derivatives import with_derivative
from ..runtime.sequences import even_sequence
from ..runtime.tracing import branch, compiled, repeat, while_loop
from ..solvers.interface import Covariance, Expansion, Factor, LogPrior, Scaling, Slopes, Solver
from .model import Model, has_counts, monomials_of, trials_of
from .noise import Scales
from .space import OuterRange, Space
from .transforms import empirical_variances

_Density: TypeAlias = Callable[[Float[Array, "*points size"]], Float[Array, "*points"]]
_JUST = 1e-7  # a point this far from a bound is on one side of it for certain
_FURTHEST = 40  # in logs: how far the peak is looked for, and from there the prior's end
_SAME = 1e-6  # log densities or coordinates this close count as equal


def prior_for(model: Model, space: Space, solver: Solver, y: Float[Array, " n"] | None) -> "Prior":
    """Return the model's prior. Only that of counts needs `y`."""
    if model.prior is not None:
        return OwnPrior(model.prior)
    if not has_counts(model):
        return _ReferencePrior(space.noise.scaling)
    if y is None:
        raise ValueError("The prior of counts depends on them, so pass them too: log_prior(model, u, y=counts).")
    return _CountPrior.of(model, y, frozen(solver).neighbours().first)


class Prior:
    """A density, as an immutable pytree. It may depend on the sites, through the factor at the same nodes.

    The engines were made for the reference prior. The defaults suit any that is as smooth and falls off as fast.
    """

    warp: Unwarped = Unwarped()  # it takes the coordinates in which this is a density to `u`
    is_symmetric: Array | bool = True  # whether it treats the equal terms of a sum alike
    # Whether it is known to be smooth, and to vanish at short lengths. Ask this of the result of `for_engines`.
    is_trusted: ClassVar[bool] = True

    def at(self, u: Float[Array, "ratios size"], factor: Factor, any_ratio: bool = True) -> LogPrior:
        """Return the log density. Without `any_ratio` it need hold only within the noise model's range."""
        raise NotImplementedError

    def alone(self, u: Float[Array, "1 size"], covariance: Covariance, scales: Scales) -> LogPrior:
        """Return the same at one node, where no factor of the Gaussian model is at hand."""
        return self.at(u, covariance.at(scales.noise_ratio[0]))

    def slopes(self, u: Float[Array, " size"], expansion: Expansion) -> Slopes:
        """Return the derivatives of the log density. A prior with a warp is never asked, nor one for hidden values."""
        raise NotImplementedError

    def for_engines(self, space: Space, ranges: OuterRange, rows: int) -> "Prior":
        """Return the same prior, in coordinates that suit the engines, for a design with this many `rows`."""
        return self

    def widened(self, ranges: OuterRange) -> OuterRange:
        """Return ranges that hold the prior's mass too."""
        return ranges

    def blame(self, errors: dict[str, Scalar], rule: Rule) -> dict[str, Scalar]:
        """Take an engine's errors by cause and its rule, and return the errors with the prior's part in them."""
        return errors


@pytree
class _ReferencePrior(Prior):
    """The root of the Fisher information's determinant, with the coefficients integrated out."""

    scaling: Scaling = static()

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        return factor.reference_prior(self.scaling, any_ratio)

    def slopes(self, u: Array, expansion: Expansion) -> Slopes:
        return expansion.log_volume()


@pytree
class _CountPrior(Prior):
    """The reference prior of the counts' empirical links, as values with known errors.

    If too few counts lie between zero and their trials, the likelihood grows without end as the variance to the power
    p / 2, for p coefficients. The prior then has a factor (v / (v + s))^(p / 2 + 1), where v is the variance of the
    logistic law and s that of the log odds among the sites.
    """

    variances: Float[Array, " n"]  # of those errors
    decay: Array  # that exponent, or zero

    @staticmethod
    def of(model: Model, y: Float[Array, " n"], site: Int[Array, " n"]) -> "_CountPrior":
        """Pool the rows of each site, which then share its precision by their exposures or trials."""

        def pooled(values: Array) -> Array:
            return pick(totals(site, values, len(y)), site)

        trials, regressors = trials_of(model), len(monomials_of(model))
        if trials is None:
            exposure = np.ones(len(y)) * (1.0 if model.exposure is None else to_numpy(model.exposure))
            return _CountPrior(empirical_variances(pooled(y), None) * pooled(exposure) / exposure, np.zeros(()))
        is_open = bounded_counts(model, y, site) < regressors + 2
        variances = empirical_variances(pooled(y), pooled(trials)) * pooled(trials) / trials
        return _CountPrior(variances, xp.where(is_open, regressors / 2 + 1, 0.0))

    def alone(self, u: Array, covariance: Covariance, scales: Scales) -> LogPrior:
        factor = covariance.at(scales.noise_ratio[0], self.variances / xp.exp(scales.log_variance))
        found = factor.reference_prior(Scaling.SIGNAL)
        logistic_variance = np.pi**2 / 3
        log_spread = scales.log_variance + xp.log((covariance.spread + scales.new_noise) / logistic_variance)
        return found._replace(value=found.value - self.decay * xp.logaddexp(0.0, log_spread))


def bounded_counts(model: Model, y: Float[Array, " n"], site: Int[Array, " n"]) -> Array:
    """Count the rows that are neither zero nor equal to their trials. Without noise, those of a site count as one."""
    trials, ratio = trials_of(model), model.noise_ratio
    failures = np.ones(len(y)) if trials is None else trials - y
    by_site = (totals(site, y, len(y)) > 0) & (totals(site, failures, len(y)) > 0)
    return xp.where(ratio is not None and ratio == 0, by_site.sum(), xp.sum((y > 0) & (failures > 0)))


@pytree
class OwnPrior(Prior):
    """A log density of the user's own, which JAX evaluates and differentiates."""

    density: Partial

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        return LogPrior(self.log_density(u), np.zeros(len(u)))

    def slopes(self, u: Array, expansion: Expansion) -> Slopes:
        return _slopes(self.density, u)

    def for_engines(self, space: Space, ranges: OuterRange, rows: int) -> "_SurveyedPrior":
        """Survey the density for its bounds, its peak and its tails."""
        density, space = frozen(self)._within_support, frozen(space)
        middle = side_by_side((ranges.local + ranges.extent) / 2, space.noise.offset(np.zeros(space.noise.free)))
        probes, values = _scattered(density, middle)
        anchor = pick(probes, values.argmax())
        clamp = _clamp(density, anchor, probes, values > -np.inf)

        clamped = functools.partial(_in_warped, density, clamp)
        peak = _climb(clamped, clamp.inverse(anchor))
        centre = xp.clip(peak.x, middle - _FURTHEST, middle + _FURTHEST)
        warp = dataclasses.replace(clamp, centre=centre, scale=_peak_widths(clamped, centre))

        warped = functools.partial(_in_warped, density, warp)
        height = warped(centre)
        return _SurveyedPrior(
            own=self,
            anchor=anchor,
            height=height,
            lowest=_lowest(warped, centre, height),
            tail_length=_tail_length(warped, centre),
            is_improper=xp.any(_levels_off(space, rows) & _falls_slowly(warped, centre)),
            has_other_peaks=_has_other_peaks(clamped, peak, clamp.inverse(probes), values > -np.inf),
            depth=500.0 + 50.0 * rows,  # only data in gross conflict with the prior reach there
            warp=warp,
            is_symmetric=_is_symmetric(warped, warp, space.correlation, probes - middle + centre),
        )

    def _within_support(self, u: Array) -> Array:
        """Return minus infinity for the NaN of a logarithm outside the support, and for an overflow far out."""
        value = self.log_density(u)
        return xp.where(xp.isfinite(value), value, -np.inf)

    def log_density(self, u: Float[Array, "*points size"]) -> Float[Array, "*points"]:
        points = u.reshape(-1, u.shape[-1])
        if has_tracer(self, u):
            return _values(self.density, points).reshape(u.shape[:-1])
        at_once = 2**11  # points at a time: one shape, so the function compiles once
        blocks = np.pad(points, ((0, -len(points) % at_once), (0, 0)), "edge").reshape(-1, at_once, u.shape[-1])
        return np.ravel([_values(self.density, block) for block in blocks])[: len(points)].reshape(u.shape[:-1])


def _value(density: Partial, u: Float[Array, " size"]) -> Array:
    return jax.numpy.asarray(density(u), float)


@compiled
def _values(density: Partial, u: Float[Array, "points size"]) -> Float[Array, " points"]:
    return jax.vmap(_value, (None, 0))(density, u)


@compiled
def _slopes(density: Partial, u: Float[Array, " size"]) -> Slopes:
    return Slopes(jax.grad(_value, 1)(density, u), jax.hessian(_value, 1)(density, u))


@pytree
class _SurveyedPrior(Prior):
    """The user's prior as a density in the engines' coordinates v, with what its survey found there."""

    own: OwnPrior
    anchor: Float[Array, " size"]  # a value of `u` within the support
    height: Array  # of the peak
    lowest: Float[Array, " size"]  # below this the density is negligible
    tail_length: Array  # the longest distance over which a tail falls by a factor of e
    is_improper: Array  # it does not fall off in a direction in which the likelihood does not either
    has_other_peaks: Array  # beyond a deep valley
    depth: float = static()  # this far below the peak the density levels off, so that a cliff makes no interpolant ring
    warp: Warp
    is_symmetric: Array

    is_trusted: ClassVar[bool] = False

    def at(self, u: Array, factor: Factor, any_ratio: bool = True) -> LogPrior:
        value, floor = self._unfloored(u), self._floor
        value = xp.where(value > floor, value, floor + self.depth * xp.tanh((value - floor) / self.depth))
        zero: Array = np.zeros(())
        return LogPrior(with_derivative(zero, _at_bounds, self.own, (self.warp, self.anchor)) + value, np.zeros(len(u)))

    def _unfloored(self, u: Array) -> Array:
        return _in_warped(self.own._within_support, self.warp, u)

    @property
    def _floor(self) -> Array:
        return self.height - self.depth

    def widened(self, ranges: OuterRange) -> OuterRange:
        outer = len(ranges.extent)
        beyond = xp.maximum(self.warp.centre[:outer] - ranges.extent, 0.0)
        shortest = xp.minimum(ranges.shortest, self.lowest[:outer])
        return OuterRange(shortest, ranges.local, ranges.extent + beyond, ranges.longest + beyond)

    def blame(self, errors: dict[str, Scalar], rule: Rule) -> dict[str, Scalar]:
        is_floored = self._unfloored(rule.nodes) < self._floor
        own = {"grid": errors["grid"], "prior_in_conflict": rule.weights @ is_floored}
        own["prior_with_peaks"] = xp.where(self.has_other_peaks, 1.0, 0.0)

        vague = 1.5  # the engines expect a tail to fall by a factor of e within one unit, and this is clearly longer
        # Under a vague prior, the mass at the ends of the nodes goes on for a long way.
        is_vague = self.is_improper | (self.tail_length > vague)
        at_ends = {name: error for name, error in errors.items() if name not in ("grid", "budget")}
        tail_caution = 2.0  # a tail as heavy as Cauchy's holds this many times what its slope suggests
        lost = is_vague * tail_caution * self.tail_length * sum(at_ends.values())
        own["vague_prior"] = xp.where(self.is_improper, 1.0, lost)
        rest = {name: error * ~is_vague for name, error in at_ends.items()}
        own["rough_prior"] = errors["budget"] + rest.pop("length")
        return own | rest


def _at_bounds(prior: OwnPrior, support: tuple[Warp, Float[Array, " size"]]) -> Array:
    """Return zero, with a derivative of NaN where a bound moves. That adds to every derivative, unseen by JAX."""
    warp, anchor = support
    bounds, size = xp.stack([warp.lower + _JUST, warp.upper - _JUST]), len(anchor)
    inside = xp.where(np.eye(size, dtype=bool) & xp.isfinite(bounds)[..., None], bounds[..., None], anchor)
    leaves, structure = jax.tree.flatten(frozen(prior))
    total: Array = np.zeros(())
    share = 1e-4  # of a prior's arrays, to see whether its bounds move with them
    for k, (leaf, live) in enumerate(zip(leaves, jax.tree.leaves(prior), strict=True)):
        if has_tracer(live) and leaf.dtype.kind == "f":
            # The steps are uneven, so that a bound on a difference of entries moves too.
            nudge = share * (1 + xp.abs(leaf)) * (1 + np.sqrt(np.arange(leaf.size)).reshape(leaf.shape) % 1)
            others = [[*leaves[:k], leaf + sign * nudge, *leaves[k + 1 :]] for sign in (-1, 1)]
            values = xp.stack([jax.tree.unflatten(structure, own).log_density(inside) for own in others])
            total = total + xp.where(xp.isfinite(values).all(), 0.0, np.nan) * live.sum()
    return total


def _scattered(density: _Density, middle: Float[Array, " size"]) -> tuple[Array, Array]:
    """Return points of which some lie in the support, and the density there."""
    count, most_rounds = 2048, 256  # scattered points at a time, and rounds of them, to find the support
    cube = even_sequence(count, len(middle))
    spread = 2.0  # of the logistic distribution that they follow, in logs

    def attempt(state: tuple[Count, Array, Array]) -> tuple[Count, Array, Array]:
        shares = (cube + state[0] * (cube[-1] - 0.5)) % 1  # the sequence goes on
        probes = middle + spread * xp.log(shares / (1 - shares))
        return state[0] + 1, probes, density(probes)

    def is_empty(state: tuple[Count, Array, Array]) -> Array:
        return ~xp.any(state[2] > -np.inf) & (state[0] < most_rounds)

    _, probes, values = while_loop(is_empty, attempt, attempt((np.array(0), middle, middle)))
    if is_known(~(values > -np.inf).any()):
        raise ValueError(
            f"The prior is zero or NaN at all the {count * most_rounds:,} values of u that were tried, around "
            f"{np.round(middle, 1).tolist()}. It must return a log density, and u holds logarithms. In place of a very "
            "narrow support, use a narrow normal prior."
        )
    return probes, values


def _clamp(density: _Density, anchor: Array, probes: Array, is_inside: Bool[Array, " probes"]) -> Warp:
    """Return a warp onto the support if that is a box, and otherwise the identity."""
    cuts, narrowings = 64, 7  # each narrowing cuts the bracket of a bound by this factor, in all to 1e-11
    size, sections = len(anchor), np.arange(cuts + 1.0)
    reach = 64.0  # in logs; a bound further away than this is no bound

    def narrow(k: Count, inside: Float[Array, "2 size"]) -> Array:
        steps = inside[..., None] + sections * reach / cuts ** (k + 1.0)
        return xp.where(density(_rays(anchor, steps)) > -np.inf, steps, inside[..., None]).max(axis=-1)

    distances: Array = np.zeros((2, size))
    distances = repeat(narrowings, narrow, distances)
    bounds = anchor + np.array([[-1.0], [1.0]]) * xp.where(distances < reach, distances, np.inf)
    box = Warp(bounds[0], bounds[1], np.zeros(size), np.ones(size))

    # The bounds were found along lines through one point. Any other shape has points beyond some face.
    beyond = bounds + np.array([[-_JUST], [_JUST]])
    face_probes = 128  # points just beyond each bound, which show whether the support is a box
    within = box.forward(probes[:face_probes])
    is_face = np.eye(size, dtype=bool)[:, None] & xp.isfinite(beyond)[..., None, None]
    leaks = (density(xp.where(is_face, beyond[..., None, None], within)) > -np.inf) & is_face.any(axis=-1)
    strays = is_inside & ((probes < beyond[0]) | (probes > beyond[1])).any(axis=-1)
    is_box = ~(leaks.any() | strays.any())
    return dataclasses.replace(
        box, lower=xp.where(is_box, box.lower, -np.inf), upper=xp.where(is_box, box.upper, np.inf)
    )


def _climb(density: _Density, start: Float[Array, " size"], flat: float = 0.1, first_width: float = 0.1) -> Peak:
    """Climb to a peak twice, since the first climb finds the scales on which the second takes its differences."""
    return repeat(2, lambda _, peak: climb_by_differences(density, peak, flat), Peak.guess(start, first_width))


def _peak_widths(density: _Density, centre: Float[Array, " size"]) -> Float[Array, " size"]:
    """Return for each axis about two of the peak's deviations, up to one. A normal density falls by e² there."""
    widths = 0.5 ** np.arange(24.0)
    drops = density(centre) - density(_rays(centre, widths)).max(axis=0)
    return xp.where(drops <= 2, widths, widths[-1]).max(axis=-1)


def _lowest(density: _Density, centre: Float[Array, " size"], height: Array, negligible: float = 25.0) -> Array:
    """Return for each axis the value below which the density is `negligible`, in logs below its peak."""
    steps = np.arange(1.0, _FURTHEST)
    reach = xp.where(density(_rays(centre, steps)[0]) > height - negligible, steps, 0.0).max(axis=-1)
    return centre - reach - 1


def _tail_length(density: _Density, centre: Float[Array, " size"], at: float = 30.0, longest: float = 60.0) -> Array:
    """Return the longest distance over which a tail falls by a factor of e, as measured `at` this distance."""
    near, next_to_it = xp.moveaxis(density(_rays(centre, [at, at + 1])), -1, 0)
    decay = xp.where(next_to_it > -np.inf, near - xp.nan_to_num(next_to_it), np.inf)
    return 1 / xp.maximum(decay.min(), 1 / longest)


def _falls_slowly(density: _Density, centre: Float[Array, " size"], at: float = 100.0) -> Bool[Array, "2 size"]:
    """Flag the tails that fall no faster than one over the distance: improper ones, or vague beyond all use."""
    far, further = xp.moveaxis(density(_rays(centre, [at, 2 * at])), -1, 0)
    return further > far - np.log(2) - _SAME


def _has_other_peaks(density: _Density, peak: Peak, probes: Array, is_inside: Bool[Array, " probes"]) -> Array:
    """Climb from the highest probe that has a valley between it and the peak. Along a curved ridge, that leads back."""
    waypoints = np.arange(1, 8) / 8  # on the way from the peak to another point
    # In logs: the engines find a peak across a shallower valley, and need not find a lower one.
    valley, minor = 4.0, 50.0

    def is_cut_off(points: Array, heights: Array) -> Array:
        way = peak.x + waypoints[:, None] * (points - peak.x)[..., None, :]
        return density(way).min(axis=-1) < xp.minimum(heights, peak.height) - valley

    def leads_elsewhere() -> Array:
        other = _climb(density, pick(probes, xp.where(cut_off, heights, -np.inf).argmax()))
        return xp.asarray(is_cut_off(other.x, other.height) & (other.height > peak.height - minor))

    heights = density(probes)
    cut_off = is_inside & is_cut_off(probes, heights)
    return branch(xp.any(cut_off), leads_elsewhere, lambda: np.array(False))


def _levels_off(space: Space, rows: int) -> Bool[Array, "2 size"]:
    """Flag the ways down and up each axis along which the likelihood stays above some positive number.

    Noise bounds the covariance's eigenvalues from below, and so does a short length. Much noise hides the signal.
    """
    outer, noise = np.ones(space.correlation.size, bool), space.noise
    is_noisy = np.True_ if (exact := noise.exact_rows(rows)) is None else ~exact.any()
    down, up = np.full(noise.free, noise.outlasts_signal), np.full(noise.free, noise.level_sign > 0)
    return xp.stack([side_by_side(outer, down & is_noisy), side_by_side(outer & is_noisy, up)])


def _is_symmetric(warped: _Density, warp: Warp, correlation: Correlation, v: Float[Array, "probes size"]) -> Array:
    def ordered(points: Array) -> Array:
        return side_by_side(correlation.in_order(points[:, : correlation.size]), points[:, correlation.size :])

    if not correlation.swaps:
        return np.array(True)
    commutes = xp.isclose(warp.forward(ordered(v)), ordered(warp.forward(v)), _SAME, _SAME).all()
    return commutes & xp.isclose(warped(ordered(v)), warped(v), _SAME, _SAME).all()


def _rays(origin: Float[Array, " size"], steps: Array | list[float]) -> Float[Array, "2 size steps size"]:
    """Return the points at these distances down and up each axis. Each of those rays may have its own."""
    units = np.eye(len(origin))
    return origin + np.stack([-units, units])[:, :, None] * xp.asarray(steps)[..., None]


def _in_warped(density: _Density, warp: Warp, v: Float[Array, "*points size"]) -> Float[Array, "*points"]:
    return density(warp.forward(v)) + warp.log_slopes(v).sum(axis=-1)
