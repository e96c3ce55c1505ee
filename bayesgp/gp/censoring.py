"""Censoring: read the flags that say which values of `y` are only limits, and censor simulated values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..inputs import Values, as_array, check_same_labels, listing, numbered, read_vector, row_labels
from ..runtime.arrays import Array, frozen, has_tracer, is_known, xp
from .model import NO_RESPONSE, Model, has_counts, has_power, require_model, site_columns
from .options import read_for_each_site
from .prior_reading import fault_of
from .space import space_of
from .transforms import least_not_tiny


def read_sides(
    model: Model, y: Values | None, below: Values | None, above: Values | None, coordinates: int | None = None
) -> Float[Array, " n"] | None:
    """Return the `sides` of a `Response`, and check the model's prior. With them, `u` ends with the log variance.

    Flags that are all false give None, unless the caller's `u` has more `coordinates` than it would then, or the
    user's prior needs more.
    """
    require_model(model)
    if below is None and above is None:
        _check_prior(model, None)
        return None
    if has_counts(model):
        raise ValueError(f'below and above cannot be combined with family="{model.family}". They are for measurements.')
    lower, upper = _read_flags(below, "below", model, y), _read_flags(above, "above", model, y)
    is_below, is_above = lower > 0, upper > 0
    _check_limits_given(y, is_below | is_above)
    if is_known((is_below & is_above).any()):
        raise ValueError(
            f"Rows {numbered(np.flatnonzero(is_below & is_above))} are flagged as both below and "
            "above. A value lies on one side of its limit, so keep one flag for each row."
        )
    if is_known(~(is_below | is_above).any()) and _is_usual(model, coordinates):
        return None
    sides = xp.where(is_below & is_above, np.nan, upper - lower)  # traced flags cannot raise
    _check_prior(model, sides)
    return sides


def censor_zeros(
    model: Model, y: Float[Array, " n"], sides: Array | None, coordinates: int | None, shift: Values | None
) -> tuple[Float[Array, " n"], Float[Array, " n"] | None]:
    """Return `y` and its `sides`, with the zeros under Box-Cox censored if they are too many to pass for measured.

    Tiny values count as zeros. They all stay measured if the caller's `u` has too few `coordinates` for that, or its
    parameters have a `shift`, as those of `maximum_likelihood` do.
    """
    if not has_power(model):
        return y, sides
    fewest, least_share = 3, 1 / 20
    is_zero = y < least_not_tiny(model, frozen(xp.where(y == 0, y.max(), y)))
    count = xp.sum(is_zero)
    is_censored = is_zero & (count >= fewest) & (count > least_share * len(y))
    is_censored = is_censored & (shift is None or xp.all(xp.asarray(shift) == 0))
    if sides is not None:
        return y, xp.where(is_censored & (sides == 0), -1.0, sides)
    if is_known(~is_censored.any()) or coordinates == space_of(model, NO_RESPONSE).size:
        return y, None
    if has_tracer(y):  # they show too late to lengthen `u`
        return xp.where(is_censored, np.nan, y), None
    sides = xp.where(is_censored, -1.0, 0.0)
    _check_prior(model, sides)
    return y, sides


def _is_usual(model: Model, coordinates: int | None) -> bool:
    size = space_of(model, NO_RESPONSE).size
    return coordinates in (None, size) and (
        model.prior is None or fault_of(model.prior, size, check_indices=True) is None
    )


def _check_prior(model: Model, sides: Array | None) -> None:
    """Refuse a prior that does not suit `u`, whose size is known only once the flags are."""
    if model.prior is None:
        return
    space = space_of(model, NO_RESPONSE._replace(sides=sides))
    if (fault := fault_of(model.prior, space.size, check_indices=True)) is None:
        return
    advice = ""
    if space.noise.integrates_variance:
        advice = " Only with below or above does it end with the log variance too."
    elif sides is not None:
        advice = " Censored values, such as many zeros under Box-Cox, add the last entry."
        advice += " To keep the prior 1 / variance, pass lambda u: prior(u[:-1])."
    raise ValueError(f"{fault} Here u is {space.describe()}.{advice}")


def _read_flags(flags: Values | None, name: str, model: Model, y: Values | None) -> Float[Array, " n"]:
    """Return zeros and ones. A traced value that is neither becomes NaN."""
    if flags is None:
        return np.zeros(len(model.sites))
    given = xp.asarray(flags)
    if not given.ndim or not (has_tracer(given) or set(given.ravel().tolist()) <= {0, 1}):
        raise ValueError(
            f"{name} must hold True or False, or 1 or 0, for each row, with none missing, but it holds "
            f"{listing(dict.fromkeys(given.ravel().tolist()), most=4) if given.ndim else 'one value'}. The limits "
            f'themselves go in y. Compare to get flags, as in {name}=(status == "ND").'
        )
    check_same_labels(name, row_labels(flags), "y", row_labels(y))
    values = read_vector(flags, name, site_columns(model))
    return xp.where(values == 1, 1.0, xp.where(values == 0, 0.0, np.nan))


def _check_limits_given(y: Values | None, is_flagged: Bool[Array, " n"]) -> None:
    """Refuse a missing limit here, since the usual advice to drop the row would bias the fit."""
    values = None if y is None or has_tracer(y, is_flagged) else as_array(y, "y").ravel()
    if values is not None and values.shape == is_flagged.shape and (gaps := is_flagged & ~np.isfinite(values)).any():
        raise ValueError(
            f"y is missing or infinite in the flagged rows {numbered(np.flatnonzero(gaps))}. Put each "
            "row's limit there, such as the detection limit. Dropping those rows would bias the fit."
        )


class Flagged(NamedTuple):
    """Values and their flags, as `fit` takes them."""

    y: Float[Array, " n"]
    below: Bool[Array, " n"] | None
    above: Bool[Array, " n"] | None


class Limits(NamedTuple):
    """Detection limits for simulated values. Each is one number, or one for each site."""

    lower: Array | None
    upper: Array | None

    def censor(self, y: Float[Array, " n"]) -> Flagged:
        """Clip `y` and flag it. A value that equals its limit is censored too, as is a zero under Box-Cox."""
        below = None if self.lower is None else y <= self.lower
        above = None if self.upper is None else y >= self.upper
        return Flagged(y if below is None and above is None else xp.clip(y, *self), below, above)


def read_limits(model: Model, lower: Values | None, upper: Values | None) -> Limits:
    found = (
        read_for_each_site(*pair, site_columns(model)) for pair in ((lower, "lower_limit"), (upper, "upper_limit"))
    )
    limits = Limits(*(None if columns is None else columns.values for columns in found))
    if limits.lower is not None and limits.upper is not None and is_known((limits.lower >= limits.upper).any()):
        raise ValueError("lower_limit must be less than upper_limit at every site.")
    return limits
