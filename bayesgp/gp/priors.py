"""A prior is a density in `u`. The coefficients stay flat, and a variance that is integrated out keeps 1 / variance."""

from jaxtyping import Float

from ..runtime.arrays import Array
from .model import Model, has_counts, trials_of
from .own_prior import OwnPrior
from .prior_interface import Prior
from .reference_prior import CountPrior, ReferencePrior
from .space import Space
from .transforms import empirical_variances


def prior_for(model: Model, space: Space, y: Float[Array, " n"] | None) -> Prior:
    """This is the one place that chooses the prior. Only that of counts needs `y`."""
    if model.prior is not None:
        return OwnPrior(model.prior)
    if not has_counts(model):
        return ReferencePrior(space.noise.scaling)
    if y is None:
        raise ValueError("The prior of counts depends on them, so pass them too: log_prior(model, u, y=counts).")
    return CountPrior(space.noise, empirical_variances(y, trials_of(model)))
