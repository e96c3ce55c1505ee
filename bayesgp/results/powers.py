"""This module finds how many nodes for the Box-Cox power some predictions need, and the error that they leave.

Three do for most maps. A prediction that moves by several widths with the power, as from few or precise values, needs
many more. So a quick look at all the targets finds those that move most, and rules of every size are tried on these.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from ..gp.model import is_latent
from ..gp.reading import NewSites
from ..gp.transforms import Powers, PowerTransform
from ..integrate.rules import Rule
from ..runtime.arrays import TINY, Array, frozen, has_tracer, pick, put, take_tree, xp
from ..runtime.compiling import staged
from .blocks import apply
from .info import Info, cause_code
from .left_out import Terms, reweight, score, terms_at
from .mixtures import Components, components_of, known_values, mix, wanted_at
from .sources import Conditioning, FromPosterior

_COUNTS = (3, 4, 6, 8, 12, 16, 24, 32)  # Gauss rules, whose errors fall about tenfold from each to the next
_FINEST = 48  # the rule that they are measured against
_COSTLY_COUNTS = (3, 5, 8, 14)  # the same where each power takes an iteration of its own; the last is the finest
_QUICK_COUNTS = (3, 6)
_QUICK_TARGETS = 2**15  # at a time
_HARDEST = 12  # targets on which every rule is tried
LEVELS = np.array([0.0, 0.005, 0.08, 0.35, 0.65, 0.92, 0.995])  # of the quantiles at which cdfs are compared
_DENSITY_TO_CDF = 0.25  # an error in a log density moves a cdf by at most about this share of it
_CAUTION = 2  # the largest error may lie between those quantiles, or at another target
POWER_SHARE = 0.2  # of tol, left for a prediction's rule for the power

Found = TypeVar("Found", Components, Terms)


class Trials(NamedTuple):
    """These are several rules for the power, end to end, so that they share their factorisations."""

    source: FromPosterior
    counts: tuple[int, ...]

    def conditioning(self) -> Conditioning:
        rules = [self.source.rules.powers(count) for count in self.counts]
        return self.source.at_powers(Powers(*(xp.concatenate(parts) for parts in zip(*rules, strict=True))))

    def spans(self) -> Iterator[slice]:
        return itertools.starmap(slice, itertools.pairwise(itertools.accumulate(self.counts, initial=0)))


# For each rule, some figures of each of these targets. They are on the scale of a cdf.
# It is a `jax.tree_util.Partial`, so that `has_tracer` sees its inputs.
Measure: TypeAlias = Callable[[Trials, Int[Array, " targets"]], Float[Array, "rules figures targets"]]


class Choice(NamedTuple):
    source: FromPosterior
    info: Info  # the fit's, with the error of the rule added
    skipped: Bool[Array, " targets"]


def choose_powers(
    source: FromPosterior, info: Info, tol: Array, targets: int, measure: Measure, may_skip: bool = False
) -> Choice:
    """Choose the fewest nodes that do. A trace cannot choose, and takes half as many as the fit did.

    With `may_skip`, the targets that no rule serves are left to the caller.
    """
    assert source.rules.power is not None, "only an unknown power has a rule"
    still, traced = frozen(source), has_tracer(source, info, tol, measure)
    hardest = _hardest(still, targets, measure)
    *counts, finest = _COSTLY_COUNTS if is_latent(source.model) else (*_COUNTS, _FINEST)
    counts = [min(len(source.rules.power.log_density) // 2, counts[-1])] if traced else counts
    figures = measure(Trials(still, (*counts, finest)), hardest)
    by_target = _CAUTION * xp.abs(figures[:-1] - figures[-1]).max(axis=1)

    allowed = xp.where(info.converged, xp.minimum(POWER_SHARE * tol, tol - info.error), POWER_SHARE * tol)
    skipped = may_skip & ~(by_target[-1] <= allowed)
    errors = xp.where(skipped, 0.0, by_target).max(axis=1)
    # A small rule can be right by chance, so all the larger ones must pass too.
    choice = len(counts) - 1
    while choice and errors[choice - 1 :].max() <= allowed:
        choice -= 1
    total = xp.minimum(info.error + errors[choice], 1.0)
    cause = xp.where(info.converged & ~(total <= tol), cause_code("moving_power"), info.cause)
    judged = Info(total, info.converged & (total <= tol), info.evaluations, cause)
    return Choice(
        dataclasses.replace(source, powers=counts[choice]), judged, put(np.zeros(targets, bool), hardest, skipped)
    )


def _hardest(source: FromPosterior, targets: int, measure: Measure) -> Int[Array, " hardest"]:
    """Return the targets at which two small rules differ most, at the heaviest node of each kernel."""
    if targets <= _HARDEST:
        return np.arange(targets)
    heaviest = (pick(rule.nodes, rule.weights.argmax()) for rule in source.rules.by_kernel)
    rules = dataclasses.replace(source.rules, by_kernel=tuple(Rule.scattered(u[None], np.ones(1)) for u in heaviest))
    trials = Trials(dataclasses.replace(source, rules=rules), _QUICK_COUNTS)
    size = min(_QUICK_TARGETS, trials.conditioning().solver.most_targets())
    chunks = np.split(np.arange(targets), range(size, targets, size))
    coarse, fine = xp.concatenate([measure(trials, chunk) for chunk in chunks], axis=-1)
    return xp.argsort(-xp.abs(coarse - fine).max(axis=0))[:_HARDEST]


def _within(found: Found, span: slice) -> Found:
    """Return the part that belongs to one rule. Each node keeps its weight."""
    part = take_tree(found, (slice(None), span))
    whole, own = (weights.sum(axis=1, keepdims=True) for weights in (found.weights, part.weights))
    return part._replace(weights=part.weights * (whole / (own + TINY)))


def _at_powers(conditioning: Conditioning, span: slice) -> Conditioning:
    """Keep only one rule's powers in the transform."""
    assert isinstance(conditioning.transform, PowerTransform)
    return conditioning._replace(transform=conditioning.transform.at_powers(conditioning.transform.powers[span]))


@staged
def measure_predictions(new: NewSites, noise: Array, trials: Trials, targets: Array) -> Array:
    """Return the cdfs at the first rule's quantiles."""
    conditioning, new = trials.conditioning(), take_tree(new, targets)
    wanted = wanted_at(trials.source, conditioning, new, noise)
    parts = components_of(conditioning, wanted, "predict", len(targets))
    variables = [
        mix(_at_powers(conditioning, span), [_within(part, span) for part in parts]) for span in trials.spans()
    ]
    values = apply(variables[0], "quantile", np.tile(LEVELS[:, None], len(targets)))
    cdfs = xp.stack([apply(variable, "cdf", values) for variable in variables])
    known = known_values(trials.source, conditioning, new, wanted.targets)
    return cdfs if known is None else xp.where(known.exact, 0.0, cdfs)


@staged
def measure_left_out(tol: Array, trials: Trials, rows: Array) -> Array:
    """An outlier's cdf is near one under any rule, so its density counts too."""
    conditioning = trials.conditioning()
    terms = terms_at(conditioning, trials.source, rows)

    def figures(span: slice) -> Array:
        part = _within(terms, span)
        transform = _at_powers(conditioning, span).transform
        scores = score(transform, conditioning.family_without_one, part, reweight(part, tol).weights)
        return xp.stack([scores.cdf, _DENSITY_TO_CDF * scores.log_density])

    return xp.stack([figures(span) for span in trials.spans()])
