"""A prior is a density in `u`. The coefficients stay flat, and a variance that is integrated out keeps 1 / variance."""

from ..model.space import Space
from .interface import Prior
from .reference import ReferencePrior


def prior_for(space: Space) -> Prior:
    """This is the one place that chooses the prior."""
    return ReferencePrior(space.noise.scaling)
