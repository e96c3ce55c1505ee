"""These checks find data that have no posterior, or a misleading one.

Each test is a flag that NumPy and JAX can both compute. A concrete flag raises; a traced one turns the fit into NaN.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from ..covariance.shapes import Shape, minus_one, shape_name
from ..inputs import listing
from ..results.info import warn
from ..runtime.arrays import EPSILON, Array, has_tracer, is_known, pick, xp
from ..runtime.linalg import svd
from ..solvers.design import Data, Design
from ..solvers.interface import Neighbours, Solver
from .checks import NEGLIGIBLE, ROUNDING, is_dependent
from .model import (
    Model,
    censored_sides,
    has_counts,
    is_latent,
    kernels_of,
    monomials_of,
    states_noise,
    table_of,
    written_kernels,
)
from .noise import Noise, Scaling
from .options import shapes_in
from .outcome_checks import describe_agreeing_repeats
from .parameters import parameter_owners
from .strays import describe_stray_rows, describe_stray_values
from .transforms import describe_small_values, measured_rows

_PROJECTION_ROUNDING = 100 * EPSILON  # what removing the regressors leaves in a unit residual
_TIED = 1e-9  # of the range of y: a difference that no measurement could show
_HAIR = 5  # tied pairs count if they are this many times closer than every pair with different values,
_SUSPICIOUS = 300  # and are named once those ratios multiply to this, which random sites seldom reach
_FAR_DISTANCES = np.geomspace([1e4, 1e10], [1e6, 1e12], 1000, axis=1)  # two ranges, in lengths
_VANISHED = 1e-6  # a correlation that counts as zero
_STILL_FALLING = 0.95  # a kernel that keeps more than this from the first range to the second has levelled off


def check_design(model: Model, solver: Solver, noise: Noise) -> Array:
    """Tell whether any data could give this design a posterior. It raises if concrete values show otherwise."""
    identified = solver.identifies_lengths(noise.scaling)
    blind = ~xp.all(identified)
    if is_known(blind) and (written_kernels(model) or model.nugget):
        owner = parameter_owners(model)[identified.argmin()]
        or_no_nugget = " If the known errors are all the noise, pass nugget=False." if model.nugget else ""
        raise ValueError(
            f"These sites cannot tell the parameters of {model.kernel!r} apart: {owner} changes the covariance only as "
            "the others and the noise do. Drop a term that repeats another or a "
            f"covariate, or add sites at other distances.{or_no_nugget}"
        )
    if is_known(blind):
        raise ValueError(
            "These sites cannot identify a length: their distances are too alike (all equal, say) to tell it apart "
            "from the noise ratio and the variance. Add sites at other distances."
        )
    return ~blind & ~is_dependent(solver.design.triangle, solver.design.standard, monomials_of(model)).any()


def check_data(
    model: Model, design: Design, noise: Noise, neighbours: Neighbours, values: Float[Array, "powers n"], data: Data
) -> Array:
    """Tell whether the posterior exists. It raises, with the cause, wherever concrete values show that it does not."""
    rounding = _rounding(design, values, data) / data.scale
    exact_rows = noise.exact_rows(design.size)
    improper = _is_explained(model, design, noise, data, rounding)
    if model.nugget or not states_noise(model):
        improper = improper | _repeats_leave_no_noise(design, _first_measured(model, neighbours), data, rounding)
    if exact_rows is not None:
        improper = improper | _exact_rows_repeat(neighbours, exact_rows, values[0])
    return ~improper & xp.isfinite(data.scale).all()


def _rounding(design: Design, values: Array, data: Data) -> Float[Array, " powers"]:
    """Return the norm of the residual that rounding alone can leave, in the values or in the regressors."""
    slopes = xp.abs(data.fitted @ design.to_basis.T)[:, int(design.has_intercept) :].sum(axis=1)
    is_used = np.isin(np.arange(len(design.standard.centre)), [k for term in design.monomials for k in term])
    offset = (is_used * xp.abs(design.standard.centre) / design.standard.spread).max()
    return ROUNDING * math.sqrt(design.size) * (xp.abs(design.weights * values).max(axis=1) + (1 + offset) * slopes)


def _norms(rows: Array) -> Array:
    return xp.sqrt((rows**2).sum(axis=-1))


def _is_explained(model: Model, design: Design, noise: Noise, data: Data, rounding: Array) -> Array:
    """Tell whether the regressors and a constant fit the values. With no intercept, an infinite length fits one."""
    size = _norms(design.constant)
    direction = design.constant / xp.where(size > NEGLIGIBLE, size, np.inf)
    explained = (_norms(data.residual - (data.residual @ direction)[:, None] * direction) <= rounding).any()
    if not noise.integrates_variance:  # known errors can explain the lack of variation, unless some are zero
        explained = explained & (xp.asarray(model.noise_std) == 0).any()
    if is_known(explained):
        names = listing(map(repr, model.coefficient_names)) or "none"
        apart = "" if design.has_intercept else " but for a constant"
        raise ValueError(
            f"y is constant, or the regressors ({names}) fit it exactly{apart}, so no variation is left to model. "
            "Check y, and drop any covariate that is computed from it."
        )
    return xp.asarray(explained)


def _groups(first: Array, rows: Array) -> list[tuple[int, ...]]:
    """List those of the flagged `rows` that share a place, place by place."""
    places, counts = np.unique(first[rows], return_counts=True)
    return [tuple(np.flatnonzero(rows & (first == place)).tolist()) for place in places[counts > 1]]


def _first_measured(model: Model, neighbours: Neighbours) -> Int[Array, " n"]:
    """Return the first measured row at the place of each row. A limit, a count or a known error stands alone."""
    if not (is_latent(model) or model.nugget):
        return neighbours.first
    rows = np.arange(len(neighbours.first))
    has_no_error = model.noise_std is None or model.noise_std == 0
    keys = xp.where(measured_rows(model) & has_no_error, neighbours.first, len(rows) + rows)
    order = xp.argsort(keys, stable=True)
    return pick(order, xp.searchsorted(pick(keys, order), keys))


def _repeats_leave_no_noise(design: Design, first: Int[Array, " n"], data: Data, rounding: Array) -> Array:
    """Tell whether the regressors explain every difference within repeated sites, with contrasts to spare."""
    differences = data.residual - pick(data.residual, (slice(None), first))
    spare = xp.sum(first != np.arange(design.size))
    if is_known(spare == 0):
        return np.array(False)
    if design.basis.shape[1]:
        directions, sizes = svd(design.basis - pick(design.basis, first))
        directions = directions * (sizes > NEGLIGIBLE)
        differences = differences - (differences @ directions) @ directions.T
        spare = spare - (sizes > NEGLIGIBLE).sum()
    improper = (spare > 0) & (_norms(differences) <= rounding + _PROJECTION_ROUNDING).any()
    if is_known(improper):
        raise ValueError(
            f"Repeated sites make the posterior improper: rows {listing(_groups(first, first >= 0))} (counting from 0) "
            "share a site, and their values are equal or differ exactly as the regressors do, which says that there "
            "is no noise at all. Remove the duplicate rows."
        )
    return improper


def _exact_rows_repeat(neighbours: Neighbours, exact: Bool[Array, " n"], values: Float[Array, " n"]) -> Array:
    """Tell whether two observations without noise share a site."""
    places = xp.sort(xp.where(exact, neighbours.first, -1))
    repeated = ((places[1:] == places[:-1]) & (places[1:] >= 0)).any()
    if not is_known(repeated):
        return repeated
    groups = _groups(neighbours.first, exact)
    differing = [] if has_tracer(values) else [rows for rows in groups if np.ptp(values[np.array(rows)]) > 0]
    if differing:
        raise ValueError(
            f"Rows {listing(differing)} (counting from 0) have different values at one site, but the model says that "
            "they have no noise. Allow some noise, or keep one value for each site."
        )
    raise ValueError(
        f"Rows {listing(groups)} (counting from 0) share a site and have no noise, so one of each says it all. "
        "Remove the duplicate rows. Of censored ones, keep the measurement or else the tightest limit."
    )


def screen_data(model: Model, noise: Noise, neighbours: Neighbours, y: Float[Array, " n"]) -> None:
    """Refuse concrete input whose fit would surely be wrong, and warn if it is probably not what the user meant."""
    table = table_of(model)
    if table is None or has_tracer(model, neighbours, y):
        return
    y, errors = np.asarray(y), None if model.noise_std is None else np.asarray(model.noise_std)
    _check_decay(model)
    strays = describe_stray_rows(table)
    is_limit = ~np.asarray(measured_rows(model)) & (not has_counts(model))
    outliers = describe_stray_values(_tightened(model, y), errors, is_limit)
    if not has_counts(model):  # a large count may come from a large exposure
        strays += outliers
    repeats = describe_agreeing_repeats(model, y, neighbours)
    for message in strays + repeats + describe_small_values(model, y):
        warn(message, UserWarning)
    _warn_of_ties(noise, neighbours, y)


def _tightened(model: Model, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Move each limit that all the measurements obey to the nearest of them. It says little, however far it lies."""
    if (sides := censored_sides(model)) is None:
        return y
    measured = y[sides == 0]
    return np.clip(y, np.where(sides > 0, measured.min(), -np.inf), np.where(sides < 0, measured.max(), np.inf))


def _check_decay(model: Model) -> None:
    for kernel in shapes_in(kernels_of(model)):
        if callable(kernel) and not _decays(kernel):
            raise ValueError(
                f"The kernel {shape_name(kernel)!r} does not decay to zero with distance: it is periodic, or levels "
                "off. The search for the length relies on that decay. For a cycle, use a Kernel with a period, or "
                "pass its sine and cosine as covariates. For a level that all sites share, leave it out of the "
                "kernel, since the intercept holds it."
            )


def _decays(kernel: Shape) -> bool:
    """Tell whether the kernel's envelope has vanished far out, or is still falling there, however slowly."""
    far, farther = np.abs(1 + minus_one(kernel, _FAR_DISTANCES)).max(axis=1)
    return not (farther > _VANISHED and farther > _STILL_FALLING * far)


def _warn_of_ties(noise: Noise, neighbours: Neighbours, y: Float[np.ndarray, " n"]) -> None:
    """Equal values a hair apart leave a posterior, but one that a few rows have pushed toward no noise."""
    if noise.scaling is not Scaling.SIGNAL_AND_NOISE:
        return
    tolerance = _TIED * np.ptp(y)
    if (np.abs(y - y[neighbours.first]) > tolerance).any():  # different values at one site show the noise
        return
    tied = np.abs(y - y[neighbours.nearest]) <= tolerance
    differing = np.asarray(neighbours.distance)[~tied]
    # If every site has a twin, none has a nearest neighbour that differs.
    reference = differing.min() if differing.size else 1 / len(y)
    close = np.flatnonzero(tied & (_HAIR * neighbours.distance < reference))
    pairs = {tuple(sorted((int(row), int(neighbours.nearest[row])))): neighbours.distance[row] for row in close}
    if sum(math.log(reference / distance) for distance in pairs.values()) > math.log(_SUSPICIOUS):
        warn(
            f"Rows {listing(pairs)} (counting from 0) have equal values at sites that nearly coincide. That says that "
            "there is almost no noise, and it can outweigh all the other rows. If they are copies, or rounded values "
            "such as zeros, keep one row of each pair, or state the noise with noise_ratio or noise_std.",
            UserWarning,
        )
