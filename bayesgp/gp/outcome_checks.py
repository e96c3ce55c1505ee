"""These checks find censored values and counts that have no posterior.

As elsewhere, a traced fault gives NaN. But a trace checks neither separation nor a prior, and then does not converge.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from ..inputs import listing, quoted
from ..runtime.arrays import Array, has_tracer, is_known, totals, xp
from ..solvers.design import Design
from ..solvers.interface import MOST_EXACT_SITES, Neighbours
from .model import Model, censored_sides, has_counts, rows_by_level, states_noise, trials_of
from .priors import OwnPrior
from .space import space_of

MOST_LATENT_SITES = 2000  # a fit of this many counts takes several minutes
_SPARE_ROWS = 2  # beyond the regressors. With fewer, the variance has no posterior, or hardly one
_HUGE_LOG_VARIANCES = np.array([20.0, 40.0])  # between which a prior must fall
_APART = 1e-6  # a margin that the solver of a linear program does not leave by rounding


def check_latent_size(model: Model) -> None:
    count = len(model.sites)
    if count > MOST_LATENT_SITES and model.max_sites == MOST_EXACT_SITES:  # the user has not set the limit
        raise ValueError(
            f"With censored values or counts the limit is {MOST_LATENT_SITES:,} sites, and this model has {count:,}. "
            "The time grows with their cube, and is minutes at the limit. Use fewer sites, or raise the limit with "
            f"Model(..., max_sites={count + 1})."
        )


def check_outcomes(model: Model, y: Float[Array, " n"], design: Design, neighbours: Neighbours) -> Array:
    """Tell whether the outcomes bound the coefficients and the variance. It raises if concrete ones do not."""
    sides = _open_sides(model, y)
    is_bounded = _counts_suffice(model, sides, design, neighbours) if has_counts(model) else _values_suffice(model, y)
    if not has_tracer(sides, design, model.covariates):
        _check_overlap(model, np.asarray(sides), design)
    return is_bounded & xp.isfinite(sides).all()


def _open_sides(model: Model, y: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return -1 where the process may be as low as it likes, 1 where as high, and 0 where it is bounded both ways."""
    if (sides := censored_sides(model)) is not None:
        return sides
    trials = trials_of(model)
    is_full = False if trials is None else y == trials
    return xp.where(y == 0, -1.0, xp.where(is_full, 1.0, 0.0))


def _values_suffice(model: Model, y: Float[Array, " n"]) -> Array:
    is_measured = xp.asarray(censored_sides(model)) == 0
    count, needed = is_measured.sum(), len(model.coefficient_names) + _SPARE_ROWS
    if is_known(count < needed):
        raise ValueError(
            f"Too few uncensored values: {count} of {len(y)}, but the regressors and the variance need at least "
            f"{needed}. Check that below and above flag the limits and not the measurements, or use a simpler trend."
        )
    is_constant = xp.where(is_measured, y, np.inf).min() == xp.where(is_measured, y, -np.inf).max()
    is_constant = is_constant & (model.noise_std is None)
    if is_known(is_constant):
        raise ValueError(
            "The uncensored values of y are all equal, so no variation is left to model. Check y, and that below and "
            "above flag the limits and not the measurements."
        )
    return (count >= needed) & ~is_constant


def _counts_suffice(model: Model, sides: Float[Array, " n"], design: Design, neighbours: Neighbours) -> Array:
    """The likelihood falls with a growing variance only by the rows, or the sites, that are bounded both ways."""
    is_extreme = xp.all(sides < 0) | xp.all(sides > 0)
    if is_known(is_extreme):
        kind = "zero" if sides[0] < 0 else "equal to their trials"
        raise ValueError(f"The counts in y are all {kind}, which leaves the rate without a bound and nothing to map.")

    def at_sites(flags: Array) -> Array:
        return totals(neighbours.first, 1.0 * flags, design.size) > 0

    shared = xp.sum(at_sites(sides <= 0) & at_sites(sides >= 0))
    count = xp.where(model.noise_ratio is not None and model.noise_ratio == 0, shared, xp.sum(sides == 0))
    needed = len(model.coefficient_names) + _SPARE_ROWS
    if model.prior is not None and (
        has_tracer(model, count) or count >= needed or _bounds_variance(model, design, count)
    ):
        return ~is_extreme
    if is_known(count < needed):
        kind = "above zero" if trials_of(model) is None else "between zero and their trials"
        pooling = " Rows at one site can be added up, or share one rate with noise_ratio=0." * bool(shared >= needed)
        raise ValueError(
            f"Only {count} of the {design.size} counts are {kind}, and this prior needs {needed}. The others set the "
            f"variance no upper bound, so its posterior is improper.{pooling} A prior that falls with the variance "
            "bounds it, as does Model(..., prior=lambda u: -((u - centre) ** 2).sum() / 2), where centre holds likely "
            f"values of {space_of(model).describe()}."
        )
    return count >= needed


def _bounds_variance(model: Model, design: Design, bounded: Array) -> bool:
    """Tell whether the user's prior falls faster with the log variance than the likelihood may rise."""
    assert model.prior is not None
    space = space_of(model)
    u = np.zeros((len(_HUGE_LOG_VARIANCES), space.size))
    u[:, : space.correlation.lengths], u[:, -1] = np.log(design.placement.extent.mean()), _HUGE_LOG_VARIANCES
    near, far = OwnPrior(model.prior).log_density(u)
    rise = (len(model.coefficient_names) - bounded) / 2 * np.ptp(_HUGE_LOG_VARIANCES)
    return not far + rise >= near > -np.inf  # a prior that is zero at the nearer variance bounds it too


def describe_agreeing_repeats(model: Model, y: Float[np.ndarray, " n"], neighbours: Neighbours) -> list[str]:
    """Repeated sites keep the reference prior up at any small noise ratio, and then the data must rule that out."""
    sides, first = censored_sides(model), np.asarray(neighbours.first)
    if sides is None or model.prior is not None or states_noise(model):
        return []
    is_repeat = np.bincount(first)[first] > 1
    lowest, highest = np.full(len(y), -np.inf), np.full(len(y), np.inf)  # that the value at each place may be
    np.maximum.at(lowest, first, np.where(sides < 0, -np.inf, y))
    np.minimum.at(highest, first, np.where(sides > 0, np.inf, y))
    if not is_repeat.any() or (lowest > highest).any():
        return []
    return [
        f"Rows {listing(np.flatnonzero(is_repeat))} (counting from 0) repeat a site, and with their limits they would "
        "agree without any noise. The noise ratio then has no lower bound, and the fit may not converge. Keep one row "
        "at each site, which is the measurement or else the tightest limit, or state the noise with noise_ratio."
    ]


def _check_overlap(model: Model, sides: Int[np.ndarray, " n"], design: Design) -> None:
    """Look for coefficients that move no bounded row, and each of the others only toward its open side."""
    basis, is_open = np.asarray(design.basis / design.weights[:, None]), sides != 0
    if not basis.size or not is_open.any():
        return
    bounded = np.linalg.qr(basis[~is_open], mode="r") if not is_open.all() else np.zeros((1, basis.shape[1]))
    free = linalg.null_space(bounded, _APART**2 * len(basis))
    if not free.size:
        return
    from scipy import optimize  # it is slow to load, and few fits get this far

    margins = sides[is_open, None] * basis[is_open] @ free
    found = optimize.linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
    if found.x is None or (moved := margins @ found.x).max() < _APART:
        return
    sizes = np.abs(np.asarray(design.to_basis) @ free @ found.x)  # of the standardised coefficients
    names = [name for name, size in zip(model.coefficient_names, sizes, strict=True) if size > _APART * sizes.max()]
    names = [name for name in names if name != "intercept"] or names
    rows = np.flatnonzero(is_open)[moved > _APART]
    # The reference level has no coefficient of its own, so those of all the others would be blamed.
    if levels := {level: own for level, own in rows_by_level(model).items() if abs(sides[own].mean()) == 1}:
        names, rows = list(levels), np.flatnonzero(np.any(list(levels.values()), axis=0))
    kind = "censored" if not has_counts(model) else "zero" if trials_of(model) is None else "zero or equal to trials"
    raise ValueError(
        f"The regressors {quoted(names)} separate the outcomes: they single out rows {listing(rows)} "
        f"(counting from 0), which are all {kind}, so their coefficients have no bound. Drop such a covariate, or "
        "merge its levels."
    )
