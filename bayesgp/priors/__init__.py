"""A prior is a density in `u`. The coefficients stay flat, and a variance that is integrated out keeps 1 / variance."""

from ..model.model import Model
from ..model.space import Space
from .interface import Prior
from .own import OwnPrior
from .reference import ReferencePrior


def prior_for(model: Model, space: Space) -> Prior:
    """This is the one place that chooses the prior."""
    return ReferencePrior(space.noise.scaling) if model.prior is None else OwnPrior(model.prior)
