"""A likelihood holds the data. It gives a `Conditional`, from which fits, predictions and draws follow."""

from jaxtyping import Float

from ..model.design import Design, split
from ..model.noise import Noise
from ..runtime.arrays import Array
from .gaussian import Gaussian
from .variances import GivenVariance, IntegratedVariance


def likelihood_for(
    design: Design,
    noise: Noise,
    values: Float[Array, "powers n"],
    log_weights: Float[Array, " powers"],
    left_out: Array | None = None,
) -> Gaussian:
    """This is the one place that chooses the likelihood. `values` are those of the process at each power."""
    kind = IntegratedVariance if noise.integrates_variance else GivenVariance
    variance = kind(design.freedom - (left_out is not None))
    return Gaussian(split(design, values), log_weights, design.log_jacobian, left_out, variance)
