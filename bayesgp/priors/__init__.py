"""A prior is a density in `u`. The coefficients stay flat, and a variance that is integrated out keeps 1 / variance."""

from jaxtyping import Float

from ..model.counts import empirical_variances
from ..model.model import Model, has_counts, trials_of
from ..model.space import Space
from ..runtime.arrays import Array
from .interface import Prior
from .own import OwnPrior
from .reference import CountPrior, ReferencePrior


def prior_for(model: Model, space: Space, y: Float[Array, " n"] | None) -> Prior:
    """This is the one place that chooses the prior. Only that of counts needs `y`."""
    if model.prior is not None:
        return OwnPrior(model.prior)
    if not has_counts(model):
        return ReferencePrior(space.noise.scaling)
    if y is None:
        raise ValueError("The prior of counts depends on them, so pass them too: log_prior(model, u, y=counts).")
    return CountPrior(space.noise, empirical_variances(y, trials_of(model)))
