"""A large map takes a Gauss rule of few nodes in the place of the fit's rule, if a larger one agrees with it.

The two are compared at those of the map's own sites where they are likeliest to differ.
"""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..gp.reading import NewSites
from ..integrate.surface import Surface, gauss_on_surface
from ..runtime.arrays import TINY, Array, has_tracer, take_tree
from ..solvers.design import design_of, locate
from .blocks import apply
from .info import Info
from .laws import Moments
from .mixtures import predictive
from .powers import LEVELS, POWER_SHARE
from .solution import Solution
from .sources import FromPosterior
from .variables import Variable

_MANY_SITES = 1000  # fewer would not repay the comparison
_COUNTS = (6, 8, 11)  # nodes along each axis; the error falls about tenfold from each to the next
_POWERS = 3  # nodes for an unknown power, while the rules are compared
_CLOSE_PROBES, _OTHER_PROBES = 160, 16  # at most, of those beside a data site; and of each other kind
_CAUTION = 1.5  # the larger rule errs too, and so may another site
_MOMENT_TO_CDF = 0.25  # a change in a mean or a deviation counts as this share of it, over the deviation


def with_few_nodes(
    source: FromPosterior, info: Info, solution: Solution, new: NewSites, noise: Array
) -> tuple[FromPosterior, Info]:
    """Return the source with the smallest rule that does, and the fit's `info` with that rule's error added."""
    surfaces = [density for density in solution.densities if isinstance(density, Surface)]
    if len(new.sites) < _MANY_SITES or has_tracer(source, info, solution, new, noise):
        return source, info
    if not surfaces or solution.interpolated or not info.converged:  # such fits have few nodes, or no error to spare
        return source, info
    allowed = solution.tol * (1 - POWER_SHARE * (source.rules.power is not None)) - info.error
    probes = take_tree(new, _probes(source, new))

    @functools.cache
    def attempt(count: int) -> tuple[FromPosterior, Variable]:
        by_kernel = tuple(gauss_on_surface(own, count).moved(solution.warp.forward) for own in surfaces)
        rules = dataclasses.replace(source.rules, by_kernel=by_kernel)
        trial = dataclasses.replace(source, rules=rules, powers=_POWERS)
        return trial, predictive(trial, trial.conditioning(), probes, noise)

    for count, larger in itertools.pairwise(_COUNTS):
        if count ** len(surfaces[0].grid.axes) >= max(rule.batches.stop for rule in source.rules.by_kernel):
            break
        trial, variable = attempt(count)
        if (error := _CAUTION * _gap(variable, attempt(larger)[1])) <= allowed:
            return dataclasses.replace(source, rules=trial.rules), info._replace(error=info.error + error)
    return source, info


def _probes(source: FromPosterior, new: NewSites) -> Int[np.ndarray, " probes"]:
    """Pick the nearest new site to each data site, those that lie furthest out, and some at all distances between."""
    design = design_of(source.model)
    points, regressors = locate(design, new.sites, new.covariates)
    distances, nearest = KDTree(design.points).query(points)
    rising = np.argsort(distances)
    close = rising[np.sort(np.unique(nearest[rising], return_index=True)[1])]
    leverage = np.argsort(np.sum(np.square(regressors), axis=1))

    def spread(rows: np.ndarray, count: int) -> np.ndarray:
        return rows[np.linspace(0, len(rows) - 1, count).astype(int)]

    furthest = rising[-_OTHER_PROBES:], leverage[-_OTHER_PROBES:]
    return np.unique(np.concatenate([spread(close, _CLOSE_PROBES), spread(rising, _OTHER_PROBES), *furthest]))


def _gap(first: Variable, second: Variable) -> float:
    """Return the largest difference between the cdfs, or between any moments that are exact on the same scale."""
    values = apply(first, "quantile", np.tile(LEVELS[:, None], first.shape))
    gaps: list[Float[Array, " probes"]] = [*(apply(first, "cdf", values) - apply(second, "cdf", values))]
    if first.link.linear:
        own, other = (Moments(*apply(variable, "moments", values[:1])) for variable in (first, second))
        gaps += [_MOMENT_TO_CDF * gap / (own.std + TINY) for gap in (own.mean - other.mean, own.std - other.std)]
    return float(np.abs(gaps).max())
