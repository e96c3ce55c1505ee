"""Checks on a model together with its `y`: refusals of data that have no posterior, and warnings about misleading ones.

The tables of checks are at the end. A trace gets no warnings, and looks neither for separation nor at a user's prior:
with such a fault, a traced fit does not converge.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from ..covariance.shapes import Shape, minus_one, shape_name
from ..inputs import listing, numbered, quoted, warn
from ..runtime.arrays import EPSILON, Array, frozen, has_tracer, is_known, pick, totals, xp
from ..runtime.linalg import svd
from ..solvers.design import ROUNDING, Data, Design, split
from ..solvers.interface import MOST_EXACT_SITES, Neighbours, Scaling, Solver
from .checks import NEGLIGIBLE, Check, run_checks
from .kernel import shapes_in
from .model import (
    Model,
    Response,
    has_counts,
    has_power,
    is_latent,
    kernels_of,
    measured_rows,
    monomials_of,
    neighbour_pattern,
    rows_by_level,
    states_noise,
    table_of,
    trials_of,
    written_kernels,
)
from .noise import Noise
from .parameters import parameter_owners
from .priors import OwnPrior, bounded_counts
from .site_checks import FILL_VALUES, OUTLIERS, blaming_outliers, is_dependent, outliers_in, outliers_in_y
from .space import Space, space_of
from .transforms import least_not_tiny, transform_for, without_limits

_APART = 1e-6  # a margin that the solver of a linear program does not leave by rounding


def check_data(model: Model, response: Response, solver: Solver, noise: Noise, neighbours: Neighbours) -> Array:
    """Tell whether the posterior exists. It raises, with the cause, wherever concrete values show that it does not."""
    data = _Regression(frozen(model), frozen(response), noise, neighbours, solver.design)
    outcomes = _COUNTS if has_counts(model) else _CENSORED if is_latent(model, response) else ()
    valid = run_checks(outcomes, data)
    with blaming_outliers(table_of(model)):
        valid = valid & check_design(model, response, solver) & run_checks(_VARIATION, data)
    for stated in jax.tree.leaves(frozen((model.noise_ratio, model.prior))):  # a bad traced value was read as NaN
        valid = valid & ~xp.isnan(stated).any()
    return valid & xp.isfinite(data.open_sides).all() & xp.isfinite(data.fit.scale).all()


def check_design(model: Model, response: Response, solver: Solver) -> Array:
    """Tell whether any values could give this design a posterior. It raises if concrete input shows otherwise."""
    space = space_of(model, response)
    is_unidentified = ~xp.asarray(solver.identifies_lengths(space.noise.scaling))
    if is_known(is_unidentified.any()):
        raise ValueError(_describe_unidentified(model, space, np.asarray(is_unidentified)))
    is_collinear = is_dependent(solver.design.triangle, solver.design.standard, monomials_of(model))
    return ~is_unidentified.any() & ~is_collinear.any()


def screen_data(model: Model, response: Response, noise: Noise, neighbours: Neighbours) -> None:
    """Refuse concrete input whose fit would surely be wrong, and warn if it is probably not what the user meant."""
    table = table_of(model)
    if table is None or has_tracer(model, response, neighbours):
        return
    run_checks([_NO_DECAY], *shapes_in(kernels_of(model)))
    y = np.asarray(response.y)
    sides = np.zeros(len(y)) if response.sides is None else np.asarray(response.sides)
    in_table, in_y = outliers_in(table), outliers_in_y(_tightened(y, sides), model.noise_std, sides != 0)
    run_checks([FILL_VALUES], *in_table, in_y)
    run_checks([OUTLIERS], *in_table, report=warn)
    if not has_counts(model):  # a large count may come from a large exposure
        run_checks([OUTLIERS], in_y, report=warn)
    run_checks(_WARNINGS, _Sample(model, response, noise, neighbours), report=warn)


def check_latent_size(model: Model, most: int = 2000) -> None:
    """Refuse more sites with hidden values than take several minutes, unless the user has set the limit."""
    count = len(model.sites)
    if count > most and neighbour_pattern(model) is None and model.max_sites == MOST_EXACT_SITES:
        raise ValueError(
            f"With censored values or counts an exact fit may have {most:,} rows, and this model has {count:,}. "
            "The time grows with their cube, and is minutes at the limit. Approximate with Model(..., neighbours=30), "
            f"or raise the limit with Model(..., max_sites={count + 1})."
        )


# The statistics that the checks share


@dataclasses.dataclass(frozen=True)
class _Sample:
    """A model with its values."""

    model: Model
    response: Response
    noise: Noise
    neighbours: Neighbours

    @property
    def y(self) -> Float[Array, " n"]:
        return self.response.y

    @functools.cached_property
    def open_sides(self) -> Float[Array, " n"]:
        """-1 where the process may be as low as it likes, 1 where as high, and 0 where it is bounded both ways."""
        if (sides := self.response.sides) is not None:
            return sides
        if not has_counts(self.model):
            return np.zeros(len(self.y))
        is_full = False if (trials := trials_of(self.model)) is None else self.y == trials
        return xp.where(self.y == 0, -1.0, xp.where(is_full, 1.0, 0.0))

    @functools.cached_property
    def bounded_rows(self) -> Array:
        return xp.sum(self.open_sides == 0)

    @functools.cached_property
    def bounded(self) -> Array:
        """The number of counts by which the likelihood falls as the variance grows."""
        return bounded_counts(self.model, self.y, self.neighbours.first)

    @property
    def needed(self) -> int:
        """The least number of bounded rows. With fewer, the variance has no posterior, or hardly one."""
        return len(monomials_of(self.model)) + 2

    @functools.cached_property
    def first_measured(self) -> Int[Array, " n"]:
        """The first measured row at the site of each row. A limit, a count or a known error stands alone."""
        model, first = self.model, self.neighbours.first
        if not (is_latent(model, self.response) or model.nugget):
            return first
        has_no_error = model.noise_std is None or model.noise_std == 0
        keys = xp.where(measured_rows(model, self.response) & has_no_error, first, len(first) + np.arange(len(first)))
        order = xp.argsort(keys, stable=True)
        return pick(order, xp.searchsorted(pick(keys, order), keys))

    @functools.cached_property
    def measured(self) -> Float[Array, " n"]:
        """`y` with a measured value in the place of each limit."""
        return without_limits(self.response)

    @functools.cached_property
    def is_tiny(self) -> Bool[Array, " n"]:
        if self.model.transform is None:
            return np.zeros(len(self.y), bool)
        return (self.measured > 0) & (self.measured < least_not_tiny(self.model, self.measured))


@dataclasses.dataclass(frozen=True)
class _Regression(_Sample):
    """A sample with its least-squares fit to the regressors."""

    design: Design

    @functools.cached_property
    def process(self) -> Float[Array, "powers n"]:
        powers = np.array([0.0, 1.0])  # at which a formula might have made y from the regressors
        return transform_for(self.model, self.response, powers).forward(self.measured)

    @functools.cached_property
    def fit(self) -> Data:
        return split(self.design, self.process)

    @functools.cached_property
    def rounding(self) -> Float[Array, " powers"]:
        """The share of the residual that rounding alone can leave, in the values or in the regressors."""
        design = self.design
        slopes = xp.abs(self.fit.fitted @ design.to_basis.T)[:, int(design.has_intercept) :].sum(axis=1)
        is_used = np.isin(np.arange(len(design.standard.centre)), [k for term in design.monomials for k in term])
        offset = (is_used * xp.abs(design.standard.centre) / design.standard.spread).max()
        size = xp.abs(design.weights * self.process).max(axis=1) + (1 + offset) * slopes
        return ROUNDING * math.sqrt(design.size) * size / self.fit.scale


# The kernel and the design


def _keeps_a_level(shape: Shape) -> bool:
    """Tell whether the shape's envelope has neither vanished far out, nor is still falling there, however slowly."""
    if not callable(shape):
        return False
    vanished, still_falling = 1e-6, 0.95
    distances = np.geomspace([1e4, 1e10], [1e6, 1e12], 1000, axis=1)  # two ranges, in lengths
    far, farther = np.abs(1 + minus_one(shape, distances)).max(axis=1)
    return bool(farther > vanished and farther > still_falling * far)


def _describe_unidentified(model: Model, space: Space, parameters: np.ndarray) -> str:
    if not (written_kernels(model) or model.nugget):
        return (
            "These sites cannot identify a length: their distances are too alike (all equal, say) to tell it apart "
            "from the noise ratio and the variance. Add sites at other distances."
        )
    owner = parameter_owners(model, space)[parameters.argmax()]
    or_no_nugget = " If the known errors are all the noise, pass nugget=False." if model.nugget else ""
    return (
        f"These sites cannot tell the parameters of {model.kernel!r} apart: {owner} changes the covariance only as "
        "the others and the noise do. Drop a term that repeats another or a covariate, or add sites at other "
        f"distances.{or_no_nugget}"
    )


# Variation in the values


def _is_explained(data: _Regression) -> Array:
    """Tell whether the regressors and a constant fit the values. With no intercept, an infinite length fits one."""
    constant, residual = data.design.constant, data.fit.residual
    size = _norms(constant)
    direction = constant / xp.where(size > NEGLIGIBLE, size, np.inf)
    is_explained = (_norms(residual - (residual @ direction)[:, None] * direction) <= data.rounding).any()
    if data.noise.integrates_variance:
        return xp.asarray(is_explained)
    # Known errors can explain the lack of variation, unless some are zero.
    return is_explained & (xp.asarray(data.model.noise_std) == 0).any()


def _repeats_leave_no_noise(data: _Regression) -> Array | bool:
    """Tell whether the regressors explain every difference within repeated sites, with contrasts to spare."""
    if states_noise(data.model) and not data.model.nugget:
        return False
    first, basis, residual = data.first_measured, data.design.basis, data.fit.residual
    spare = xp.sum(first != np.arange(len(first)))
    if is_known(spare == 0):
        return False
    differences = residual - pick(residual, (slice(None), first))
    if basis.shape[1]:
        directions, sizes = svd(basis - pick(basis, first))
        directions = directions * (sizes > NEGLIGIBLE)
        differences = differences - (differences @ directions) @ directions.T
        spare = spare - (sizes > NEGLIGIBLE).sum()
    projection_rounding = 100 * EPSILON  # what removing the regressors leaves in a unit residual
    return (spare > 0) & (_norms(differences) <= data.rounding + projection_rounding).any()


def _exact_rows_repeat(data: _Regression) -> Array | bool:
    """Flag the observations without noise that share a site with another."""
    first, is_exact = data.neighbours.first, data.noise.exact_rows(len(data.y))
    return False if is_exact is None else is_exact & (pick(totals(first, 1.0 * is_exact, len(first)), first) > 1)


def _describe_exact_repeats(data: _Regression, rows: Bool[np.ndarray, " n"]) -> str:
    groups, values = _by_site(data.neighbours.first, rows), data.process[0]
    if not has_tracer(values) and (differing := [own for own in groups if np.ptp(values[np.array(own)]) > 0]):
        return (
            f"Rows {numbered(differing)} have different values at one site, but the model says that "
            "they have no noise. Allow some noise, or keep one value for each site."
        )
    return (
        f"Rows {numbered(groups)} share a site and have no noise, which makes the covariance singular. "
        "Remove the duplicate rows. Of censored ones, keep the measurement or else the tightest limit."
    )


def _by_site(first: Int[Array, " n"], rows: Bool[Array, " n"]) -> list[tuple[int, ...]]:
    """List those of the flagged `rows` that share a site, site by site."""
    sites, counts = np.unique(first[rows], return_counts=True)
    return [tuple(np.flatnonzero(rows & (first == site)).tolist()) for site in sites[counts > 1]]


def _norms(rows: Array) -> Array:
    return xp.sqrt((rows**2).sum(axis=-1))


# Censored values and counts


def _too_few_counts(data: _Regression) -> Array | bool:
    """Tell whether neither the counts nor the user's prior bound the variance."""
    model, too_few = data.model, data.bounded < data.needed
    if model.prior is None:
        return too_few & (model.family == "poisson")  # the prior of a binomial falls with the variance then
    if has_tracer(model, too_few) or not too_few:
        return False
    # Between two huge variances, the prior must fall by more than the likelihood may rise.
    space, log_variances = space_of(model, data.response), np.array([20.0, 40.0])
    u = np.zeros((len(log_variances), space.size))
    u[:, : space.correlation.lengths], u[:, -1] = np.log(data.design.placement.extent.mean()), log_variances
    near, far = OwnPrior(model.prior).log_density(u)
    rise = (len(model.coefficient_names) - data.bounded) / 2 * np.ptp(log_variances)
    return bool(far + rise >= near > -np.inf)  # a prior that is zero at the nearer variance bounds it too


def _describe_few_counts(data: _Regression, _: np.ndarray) -> str:
    kind = "above zero" if trials_of(data.model) is None else "between zero and their trials"
    return (
        f"Only {data.bounded} of the {len(data.y)} counts are {kind}, and this prior needs {data.needed}. The others "
        "allow any large variance, so its posterior is improper. Add data, or give a prior that rules out a huge "
        "variance, such as Model(..., prior=lambda u: -((u - centre) ** 2).sum() / 2). Here centre is an array of "
        "likely values of "
        f"{space_of(data.model, data.response).describe()}."
    )


def _separating_direction(data: _Regression) -> Float[np.ndarray, " p"] | None:
    """Find coefficients, in the basis, that move no bounded row and each of the others only toward its open side."""
    if has_tracer(data.open_sides, data.design, data.model.covariates):
        return None
    sides, basis = np.asarray(data.open_sides), np.asarray(data.design.basis / data.design.weights[:, None])
    is_open = sides != 0
    if not basis.size or not is_open.any():
        return None
    bounded = np.linalg.qr(basis[~is_open], mode="r") if not is_open.all() else np.zeros((1, basis.shape[1]))
    free = linalg.null_space(bounded, _APART**2 * len(basis))
    if not free.size:
        return None
    from scipy import optimize  # it is slow to load, and few fits get this far

    margins = sides[is_open, None] * basis[is_open] @ free
    found = optimize.linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
    return None if found.x is None or (margins @ found.x).max() < _APART else free @ found.x


def _describe_separation(data: _Regression, _: np.ndarray) -> str:
    model, design, sides, direction = data.model, data.design, data.open_sides, _separating_direction(data)
    assert direction is not None
    sizes = np.abs(design.to_basis @ direction)  # of the standardised coefficients
    names = [name for name, size in zip(model.coefficient_names, sizes, strict=True) if size > _APART * sizes.max()]
    names = [name for name in names if name != "intercept"] or names
    rows = np.asarray(sides * (design.basis @ direction) / design.weights > _APART)
    # The reference level has no coefficient of its own, so those of all the others would be blamed.
    if levels := {level: own for level, own in rows_by_level(model).items() if abs(sides[own].mean()) == 1}:
        names, rows = list(levels), np.any(list(levels.values()), axis=0)
    kind = "censored" if not has_counts(model) else "zero" if trials_of(model) is None else "zero or equal to trials"
    advice = "Drop such a covariate."
    if levels:
        advice = (
            "Merge such a level with another. Or make the levels a random effect: move their column from the "
            'covariates to the sites, and add Kernel("same", column) to a Kernel on the other columns.'
        )
    return (
        f"The regressors {quoted(names)} separate the outcomes: they single out rows {numbered(np.flatnonzero(rows))}, "
        f"which are all {kind}, so their coefficients have no bound. {advice}"
    )


def _tightened(y: Float[np.ndarray, " n"], sides: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Move each limit that all the measurements obey to the nearest of them. It says little, however far it lies."""
    measured = y[sides == 0]
    return np.clip(y, np.where(sides > 0, measured.min(), -np.inf), np.where(sides < 0, measured.max(), np.inf))


# Misleading values


def _agreeing_repeats(data: _Sample) -> Bool[np.ndarray, " n"] | bool:
    """Flag the rows that repeat a site, if with their limits all of them could agree.

    Repeated sites keep the reference prior up at any small noise ratio, and then the data must rule that out.
    """
    model, y, sides, first = data.model, data.y, data.open_sides, np.asarray(data.neighbours.first)
    if data.response.sides is None or model.prior is not None or states_noise(model):
        return False
    lowest, highest = np.full(len(y), -np.inf), np.full(len(y), np.inf)  # that the value at each site may be
    np.maximum.at(lowest, first, np.where(sides < 0, -np.inf, y))
    np.minimum.at(highest, first, np.where(sides > 0, np.inf, y))
    return np.asarray((np.bincount(first)[first] > 1) & (lowest <= highest).all())


def _describe_tiny(data: _Sample, rows: Bool[np.ndarray, " n"]) -> str:
    shown = listing((f"{value:.3g}" for value in np.unique(data.y[rows])), most=3)
    effect = "They are outliers in logarithms, which can inflate the whole map"
    if has_power(data.model):
        effect = "Box-Cox adds half of that next value to y, as it would if they were zeros"
    return (
        f"Rows {numbered(np.flatnonzero(rows))} of y hold {shown}, far below every other positive value (the next is "
        f"{least_not_tiny(data.model, data.measured):.3g}). {effect}. If they stand for none or for a trace, set them "
        'to 0 and use transform="box_cox".'
    )


def _close_ties(data: _Sample) -> list[tuple[int, ...]]:
    """List the pairs of equal values a hair apart, if they would push the posterior toward no noise."""
    hair = 5  # tied pairs count if they are this many times closer than every pair with different values,
    suspicious = 300  # and are named once those ratios multiply to this, which random sites seldom reach
    y, neighbours = data.y, data.neighbours
    tolerance = 1e-9 * np.ptp(y)  # no measurement could show so small a difference
    # Different values at one site show the noise.
    if data.noise.scaling is not Scaling.SIGNAL_AND_NOISE or (np.abs(y - y[neighbours.first]) > tolerance).any():
        return []
    tied = np.abs(y - y[neighbours.nearest]) <= tolerance
    differing = np.asarray(neighbours.distance)[~tied]
    # If every site has a twin, none has a nearest neighbour that differs.
    reference = differing.min() if differing.size else 1 / len(y)
    close = np.flatnonzero(tied & (hair * neighbours.distance < reference))
    pairs = {tuple(sorted((int(row), int(neighbours.nearest[row])))): neighbours.distance[row] for row in close}
    evidence = sum(math.log(reference / distance) for distance in pairs.values())
    return list(pairs) if evidence > math.log(suspicious) else []


# The tables

_SEPARATION = Check(lambda data: _separating_direction(data) is not None, _describe_separation)

_CENSORED: tuple[Check[_Regression], ...] = (
    Check(
        lambda data: data.bounded_rows < data.needed,
        lambda data, _: (
            f"Too few uncensored values: {data.bounded_rows} of {len(data.y)}, but the regressors and the variance "
            f"need at least {data.needed}. Check that below and above flag the limits and not the measurements, or use "
            "a simpler trend."
        ),
    ),
    Check(
        lambda data: data.model.noise_std is None and data.measured.min() == data.measured.max(),
        lambda *_: (
            "The uncensored values of y are all equal, so no variation is left to model. Check y, and that below and "
            "above flag the limits and not the measurements."
        ),
    ),
    _SEPARATION,
)

_COUNTS: tuple[Check[_Regression], ...] = (
    Check(
        lambda data: xp.all(data.open_sides < 0) | xp.all(data.open_sides > 0),
        lambda data, _: (
            f"The counts in y are all {'zero' if data.open_sides[0] < 0 else 'equal to their trials'}, which leaves "
            "the rate without a bound and nothing to map."
        ),
    ),
    Check(_too_few_counts, _describe_few_counts),
    _SEPARATION,
)

_VARIATION: tuple[Check[_Regression], ...] = (
    Check(
        _is_explained,
        lambda data, _: (
            f"y is constant, or the regressors ({quoted(data.model.coefficient_names) or 'none'}) fit it exactly"
            f"{'' if data.design.has_intercept else ' but for a constant'}, so no variation is left to model. Check y, "
            "and drop any covariate that is computed from it."
        ),
    ),
    Check(
        _repeats_leave_no_noise,
        lambda data, _: (
            "Repeated sites make the posterior improper: rows "
            f"{numbered(_by_site(data.first_measured, np.ones(len(data.y), bool)))} share a site, and "
            "their values are equal or differ exactly as the regressors do, which says that there is no noise at all. "
            "Remove the duplicate rows."
        ),
    ),
    Check(_exact_rows_repeat, _describe_exact_repeats),
)

_NO_DECAY: Check[Shape] = Check(
    _keeps_a_level,
    lambda shape, _: (
        f"The kernel {shape_name(shape)!r} does not decay to zero with distance: it is periodic, or levels off. The "
        "search for the length relies on that decay. For a cycle, use a Kernel with a period, or pass its sine and "
        "cosine as covariates. For a level that all sites share, leave it out of the kernel, since the intercept "
        "holds it."
    ),
)

_WARNINGS: tuple[Check[_Sample], ...] = (
    Check(
        _agreeing_repeats,
        lambda _, rows: (
            f"Rows {numbered(np.flatnonzero(rows))} repeat a site, and with their limits they would agree without any "
            "noise. The noise ratio then has no lower bound, and the fit may not converge. Keep one row at each site, "
            "which is the measurement or else the tightest limit, or state the noise with noise_ratio."
        ),
    ),
    Check(lambda data: data.is_tiny, _describe_tiny),
    Check(
        lambda data: bool(_close_ties(data)),
        lambda data, _: (
            f"Rows {numbered(_close_ties(data))} have equal values at sites that nearly coincide. "
            "That says that there is almost no noise, and it can outweigh all the other rows. If they are copies, or "
            "rounded values such as zeros, keep one row of each pair, or state the noise with noise_ratio or noise_std."
        ),
    ),
)
