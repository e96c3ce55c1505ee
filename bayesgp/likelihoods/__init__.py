"""A likelihood holds the data. It gives a `Conditional`, from which fits, predictions and draws follow."""

import numpy as np
from jaxtyping import Float, Int

from ..model.design import Design, split
from ..model.model import Model, censored_sides, is_latent, trials_of
from ..model.noise import Noise
from ..runtime.arrays import Array, has_tracer, pick
from .gaussian import Gaussian
from .latent import Latent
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
    common = split(design, values), log_weights, design.log_jacobian, left_out, variance
    return Latent(*common, design, *_outcomes(model, y)) if is_latent(model) else Gaussian(*common)


def _outcomes(model: Model, y: Float[Array, " n"]) -> tuple[Int[Array, " rows"], Outcomes]:
    """Return the rows that may be hidden, and their outcomes. With traced flags, that is every row."""
    rows = np.arange(len(y))
    if (sides := censored_sides(model)) is None:
        trials = trials_of(model)
        return rows, Poisson.of(y) if trials is None else Binomial.of(y, trials)
    if not has_tracer(sides):
        rows = np.flatnonzero(sides) if sides.any() else rows[:1]
    return rows, Censored(pick(sides, rows))
