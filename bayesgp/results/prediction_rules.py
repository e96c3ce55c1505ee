"""The nodes that a prediction mixes over: as few as its `tol` allows, found by trying rules on its hardest sites.

A large map takes a small Gauss rule in the place of the fit's rule. An unknown Box-Cox power needs three nodes for most
maps, but many more where a prediction moves by several widths with the power, as from few or precise values.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from ..gp.choices import design_of
from ..gp.model import is_latent
from ..gp.reading import NewSites
from ..gp.transforms import Powers, PowerTransform
from ..integrate.rules import Rule
from ..integrate.surface import Surface, gauss_on_surface
from ..runtime.arrays import TINY, Array, frozen, has_tracer, pick, put, take_tree, to_numpy, xp
from ..runtime.tracing import staged
from ..solvers.design import locate
from .chains import RULE_ERROR
from .distribution import Variable, apply
from .info import Info, cause_code
from .laws import Line, Moments
from .predictive import Conditioning, FromPosterior, components_of, known_values, mix, mixture_at, wanted_at
from .solution import Solution

# Sizes of Gauss rules. The error falls about tenfold from each to the next, and the last only measures the others.
_MAP_COUNTS = (6, 8, 11)  # along each axis
_POWER_COUNTS = (3, 4, 6, 8, 12, 16, 24, 32, 48)
_COSTLY_POWER_COUNTS = (3, 5, 8, 14)  # where each power takes an iteration of its own
_POWER_SHARE = 0.2  # of tol, left for the rule for the power
_LEVELS = np.array([0.0, 0.005, 0.08, 0.35, 0.65, 0.92, 0.995])  # of the quantiles at which cdfs are compared


def with_few_nodes(
    source: FromPosterior, info: Info, solution: Solution, new: NewSites, noise: Array
) -> tuple[FromPosterior, Info]:
    """Return the source with the smallest Gauss rule that a larger one agrees with, and `info` with its error added.

    The two are compared at those of the map's own sites where they are likeliest to differ.
    """
    many_sites = 1000  # fewer would not repay the comparison
    caution = 1.5  # the larger rule errs too, and so may another site
    surfaces = [density for density in solution.densities if isinstance(density, Surface)]
    if len(new.sites) < many_sites or has_tracer(source, info, solution, new, noise):
        return source, info
    if not surfaces or solution.interpolated or not info.converged:  # such fits have few nodes, or no error to spare
        return source, info
    allowed = solution.tol * (1 - _POWER_SHARE * (source.rules.power is not None)) - info.error
    probes = take_tree(new, _probes(source, new))

    @functools.cache
    def attempt(count: int) -> tuple[FromPosterior, Variable]:
        by_kernel = tuple(gauss_on_surface(own, count).moved(solution.warp.forward) for own in surfaces)
        rules = dataclasses.replace(source.rules, by_kernel=by_kernel)
        trial = dataclasses.replace(source, rules=rules, powers=_POWER_COUNTS[0])
        return trial, mixture_at(trial.conditioning(), probes, noise)

    is_chained = new.uncertain is not None  # its own error then includes the rule's
    for count, larger in itertools.pairwise((3, 4) * is_chained + _MAP_COUNTS):
        if count ** len(surfaces[0].grid.axes) >= max(rule.batches.stop for rule in source.rules.by_kernel):
            break
        trial, variable = attempt(count)
        if (error := caution * _gap(variable, attempt(larger)[1])) <= (RULE_ERROR if is_chained else allowed):
            return dataclasses.replace(source, rules=trial.rules), info._replace(
                error=info.error + error * (not is_chained)
            )
    return source, info


def _probes(
    source: FromPosterior, new: NewSites, most_close: int = 160, most_other: int = 16
) -> Int[np.ndarray, " probes"]:
    """Pick the nearest new site to each data site, those that lie furthest out, and some at all distances between."""
    design = design_of(source.model, source.response)
    points, regressors = locate(design, new.sites, new.covariates)
    distances, nearest = KDTree(design.points).query(points)
    rising = np.argsort(distances)
    close = rising[np.sort(np.unique(nearest[rising], return_index=True)[1])]
    leverage = np.argsort(np.sum(np.square(regressors), axis=1))

    def spread(rows: np.ndarray, count: int) -> np.ndarray:
        return rows[np.linspace(0, len(rows) - 1, count).astype(int)]

    furthest = rising[-most_other:], leverage[-most_other:]
    return np.unique(np.concatenate([spread(close, most_close), spread(rising, most_other), *furthest]))


def _gap(first: Variable, second: Variable) -> float:
    """Return the largest difference between the cdfs, or between any moments that are exact on the same scale."""
    values = apply(first, "quantile", np.tile(_LEVELS[:, None], first.shape))
    gaps: list[Float[Array, " probes"]] = [*(apply(first, "cdf", values) - apply(second, "cdf", values))]
    if isinstance(first.link, Line):
        to_cdf = 0.25  # a change in a mean or a deviation counts as this share of it, over the deviation
        own, other = (Moments(*apply(variable, "moments", values[:1])) for variable in (first, second))
        gaps += [to_cdf * gap / (own.std + TINY) for gap in (own.mean - other.mean, own.std - other.std)]
    return float(np.abs(gaps).max())


class Trials(NamedTuple):
    """Several rules for the power, end to end, so that they share their factorisations."""

    source: FromPosterior
    counts: tuple[int, ...]

    def conditioning(self) -> Conditioning:
        rules = [self.source.rules.powers(count) for count in self.counts]
        return self.source.at_powers(Powers(*(xp.concatenate(parts) for parts in zip(*rules, strict=True))))

    def spans(self) -> Iterator[slice]:
        """Yield each rule's place among the powers."""
        return itertools.starmap(slice, itertools.pairwise(itertools.accumulate(self.counts, initial=0)))


def weights_within(weights: Float[Array, "nodes powers #m"], span: slice) -> Float[Array, "nodes some #m"]:
    """Return the weights under one of the `Trials`. Each node keeps its total."""
    part = weights[:, span]
    return part * (weights.sum(axis=1, keepdims=True) / (part.sum(axis=1, keepdims=True) + TINY))


# For each rule, some figures of each of these targets. They are on the scale of a cdf.
Measure: TypeAlias = Callable[[Trials, Int[Array, " targets"]], Float[Array, "rules figures targets"]]


def with_enough_powers(
    source: FromPosterior, info: Info, tol: Array, new: NewSites, noise: Array
) -> tuple[FromPosterior, Info]:
    """Return the source with the nodes for the power that the new sites need, and `info` with their error added."""
    measure = jax.tree_util.Partial(_cdfs_at_sites, to_numpy(frozen(new)), noise)  # so `has_tracer` sees its inputs
    source, info, _ = choose_powers(source, info, tol, len(new.sites), measure)
    return source, info


def choose_powers(
    source: FromPosterior, info: Info, tol: Array, targets: int, measure: Measure, may_skip: bool = False
) -> tuple[FromPosterior, Info, Bool[Array, " targets"]]:
    """Return the source with the fewest nodes for the power that do, `info` with their error, and the skipped targets.

    A trace cannot choose, and takes half as many as the fit did. With `may_skip`, the targets that no rule serves are
    left to the caller.
    """
    assert source.rules.power is not None, "only an unknown power has a rule"
    caution = 2  # the largest error may lie between the quantiles, or at another target
    still, traced = frozen(source), has_tracer(source, info, tol, measure)
    hardest = _hardest(still, targets, measure)
    *counts, finest = _COSTLY_POWER_COUNTS if is_latent(source.model, source.response) else _POWER_COUNTS
    counts = [min(len(source.rules.power.log_density) // 2, counts[-1])] if traced else counts
    figures = measure(Trials(still, (*counts, finest)), hardest)
    by_target = caution * xp.abs(figures[:-1] - figures[-1]).max(axis=1)

    allowed = xp.where(info.converged, xp.minimum(_POWER_SHARE * tol, tol - info.error), _POWER_SHARE * tol)
    skipped = may_skip & ~(by_target[-1] <= allowed)
    errors = xp.where(skipped, 0.0, by_target).max(axis=1)
    # A small rule can be right by chance, so all the larger ones must pass too.
    choice = len(counts) - 1
    while choice and errors[choice - 1 :].max() <= allowed:
        choice -= 1
    total = xp.minimum(info.error + errors[choice], 1.0)
    cause = xp.where(info.converged & ~(total <= tol), cause_code("moving_power"), info.cause)
    judged = Info(total, info.converged & (total <= tol), info.evaluations, cause)
    all_skipped = put(np.zeros(targets, bool), hardest, skipped)
    return dataclasses.replace(source, powers=counts[choice]), judged, all_skipped


def _hardest(source: FromPosterior, targets: int, measure: Measure, count: int = 12) -> Int[Array, " hardest"]:
    """Return the `count` targets at which two small rules differ most, at the heaviest node of each kernel."""
    if targets <= count:
        return np.arange(targets)
    heaviest = (pick(rule.nodes, rule.weights.argmax()) for rule in source.rules.by_kernel)
    rules = dataclasses.replace(source.rules, by_kernel=tuple(Rule.scattered(u[None], np.ones(1)) for u in heaviest))
    trials = Trials(dataclasses.replace(source, rules=rules), counts=(3, 6))
    size = min(2**15, trials.conditioning().solver.most_targets())  # at a time
    chunks = np.split(np.arange(targets), range(size, targets, size))
    coarse, fine = xp.concatenate([measure(trials, chunk) for chunk in chunks], axis=-1)
    return xp.argsort(-xp.abs(coarse - fine).max(axis=0))[:count]


@staged
def _cdfs_at_sites(new: NewSites, noise: Array, trials: Trials, targets: Array) -> Array:
    """Measure each rule by its cdfs at the first rule's quantiles."""
    conditioning, new = trials.conditioning(), take_tree(new, targets)
    wanted = wanted_at(conditioning, new, noise)
    parts = components_of(conditioning, wanted, "predict", len(targets))

    def under(span: slice) -> Variable:
        transform = conditioning.transform
        if isinstance(transform, PowerTransform):  # a term has none
            transform = transform.at_powers(transform.powers[span])
        own = [take_tree(part, np.s_[:, span])._replace(weights=weights_within(part.weights, span)) for part in parts]
        return mix(conditioning._replace(transform=transform), own)

    variables = [under(span) for span in trials.spans()]
    values = apply(variables[0], "quantile", np.tile(_LEVELS[:, None], len(targets)))
    cdfs = xp.stack([apply(variable, "cdf", values) for variable in variables])
    known = known_values(conditioning, new, wanted.targets)
    return cdfs if known is None else xp.where(known.exact, 0.0, cdfs)
