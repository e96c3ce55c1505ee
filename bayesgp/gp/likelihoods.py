"""A likelihood holds the data. It gives a `Conditional`, from which fits, predictions and draws follow."""

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, has_tracer, pick, xp
from ..solvers.design import Design, split
from .gaussian import Gaussian
from .latent import Hidden, Latent
from .model import Model, censored_sides, is_latent, trials_of
from .noise import Noise
from .outcomes import Binomial, Censored, Outcomes, Poisson
from .variances import GivenVariance, IntegratedVariance


def likelihood_for(
    model: Model,
    y: Float[Array, " n"],
    design: Design,
    noise: Noise,
    values: Float[Array, "powers n"],
    log_weights: Float[Array, " powers"],
    left_out: Array | None = None,
) -> Gaussian:
    """This is the one place that chooses the likelihood. `values` are those of the process at each power."""
    kind = IntegratedVariance if noise.integrates_variance else GivenVariance
    variance = kind(design.freedom - (left_out is not None))
    if not is_latent(model):
        return Gaussian(split(design, values), log_weights, design.log_jacobian, left_out, variance)
    sides = censored_sides(model)
    hidden = (
        Hidden(values, np.arange(len(y)), count_outcomes(model, y)) if sides is None else _limits(sides, design, values)
    )
    return Latent(split(design, hidden.values), log_weights, design.log_jacobian, left_out, variance, design, hidden)


def count_outcomes(model: Model, y: Float[Array, " n"]) -> Outcomes:
    trials = trials_of(model)
    return Poisson.of(y) if trials is None else Binomial.of(y, trials)


def _limits(sides: Float[Array, " n"], design: Design, values: Float[Array, "powers n"]) -> Hidden:
    """A limit beyond all the measured values on its closed side says little, and must not swamp them."""
    rows = np.arange(len(sides))  # with traced flags, any row may be hidden
    if not has_tracer(sides):
        rows = np.flatnonzero(sides) if sides.any() else rows[:1]
    is_ordinary = (sides == 0) | (sides != 0).all()
    lowest = xp.where(is_ordinary, values, np.inf).min(axis=1, keepdims=True)
    highest = xp.where(is_ordinary, values, -np.inf).max(axis=1, keepdims=True)
    held = xp.where(sides < 0, xp.where(values > highest, highest, values), xp.where(values < lowest, lowest, values))
    limits = pick(design.weights * (values - held), (slice(None), rows))
    return Hidden(held, rows, Censored(pick(sides, rows), limits))
