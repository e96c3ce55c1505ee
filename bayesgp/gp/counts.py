"""These functions read counts, their exposures and their trials, and draw counts."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..inputs import Columns, Values, choose
from ..runtime.arrays import Array, xp
from .checks import refuse_rows
from .options import read_for_each_site

FAMILIES = ("gaussian", "poisson", "binomial")
HALF = 0.5  # added to a count for its empirical link, so that a zero has one too
_ROUNDING, _LARGE_COUNT = 1e-6, 1e5  # a count may err by this share, as in float32, up to that of a large one
_NEARLY_NORMAL = 1e4  # a Poisson mean above which JAX's sampler, which is in float32, loses its accuracy


def read_family(family: str, **options: object) -> str:
    """The `options` are those of the model's arguments that only some families take."""
    family = choose("family", family, FAMILIES)
    for name, owner in (("exposure", "poisson"), ("trials", "binomial")):
        if options[name] is not None and family != owner:
            raise ValueError(f'{name} is for family="{owner}", and this model has family="{family}".')
    refused = {
        "transform": "since its link takes the place of one",
        "noise_std": "since a count's own size says how precise it is",
        "neighbours": "since counts need the exact covariance. Use fewer sites, or add up the counts of close ones",
    }
    for name, reason in refused.items():
        if options[name] is not None and family != "gaussian":
            raise ValueError(f'family="{family}" cannot be combined with {name}, {reason}.')
    return family


def read_exposure(exposure: Values | None, sites: Columns) -> Columns | None:
    if (columns := read_for_each_site(exposure, "exposure", sites)) is None:
        return None
    advice = "It is the time, area or population that a count comes from, and not its logarithm. Drop rows with none."
    return columns._replace(values=refuse_rows(columns.values, columns.values <= 0, "exposure is not positive", advice))


def read_trials(trials: Values | None, sites: Columns) -> Columns | None:
    if (columns := read_for_each_site(trials, "trials", sites)) is None:
        return None
    values, advice = _without_rounding(columns.values), "It is the number that were examined. Drop rows with none."
    is_bad = (values < 1) | (values != xp.round(values))
    return columns._replace(values=refuse_rows(values, is_bad, "trials is not a positive whole number", advice))


def check_counts(y: Float[Array, " n"], trials: Array | None) -> Float[Array, " n"]:
    """Return `y`, which must hold counts, and no more than any `trials`. A traced value that is none becomes NaN."""
    advice = "It must hold counts. If these are codes for missing values, drop the rows."
    y = _without_rounding(y)
    y = refuse_rows(y, y < 0, "y is negative", advice)
    share = "a rate, give the count and its exposure" if trials is None else "a share, give the count and its trials"
    y = refuse_rows(y, y != xp.round(y), "y is not a whole number", f"It must hold counts. In place of {share}.")
    if trials is None:
        return y
    advice = "It counts the successes among them. Give Model(..., trials=), which is one unless stated."
    return refuse_rows(y, y > trials, "y is larger than trials", advice)


def _without_rounding(values: Array) -> Array:
    """Return as whole numbers those values that miss one only by rounding, as a share times its trials does."""
    whole = xp.round(values)
    miss = xp.abs(values - whole)
    return xp.where((miss > 0) & (miss < _ROUNDING * xp.clip(whole, 1, _LARGE_COUNT)), whole + 0.0, values)


def empirical_variances(y: Float[Array, " n"], trials: Array | None) -> Float[Array, " n"]:
    """Return about how far each count's empirical link errs, as a variance. A Poisson count has no `trials`."""
    return 1 / (y + HALF) + (0.0 if trials is None else 1 / (trials - y + HALF))


def draw_poisson(key: Array, mean: Float[Array, " n"]) -> Float[Array, " n"]:
    """A large count is a normal variable with the right skewness, whose cdf then errs by about 1e-6."""
    small_key, large_key = jax.random.split(key)
    # JAX's sampler takes only its default kind of key.
    small_key = jax.random.wrap_key_data(jax.random.bits(small_key, (2,), jnp.uint32), impl="threefry2x32")
    small = jax.random.poisson(small_key, jnp.minimum(mean, _NEARLY_NORMAL))
    normal = jax.random.normal(large_key, mean.shape)
    return jnp.where(mean < _NEARLY_NORMAL, small, jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6))
