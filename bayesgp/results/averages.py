"""With no transform, the distribution of a weighted mean over new sites is a mixture, like that of one site."""

import numpy as np
from jaxtyping import Float

from ..gp.reading import NewSites
from ..inputs import Layout, Values, as_array, listing, without_a_fill_of_zero
from ..runtime.arrays import Array, is_known, to_numpy, xp
from ..runtime.boundary import require_float64
from ..runtime.memory import require_memory
from ..runtime.pytrees import pytree
from .blocks import Method, apply
from .distribution import WithMoments
from .info import Info
from .mixtures import Components, Wanted, components_of
from .sampled import Sampled
from .sources import Conditioning, Source
from .variables import Variable


@pytree
class Average(WithMoments):
    """This is the distribution of a weighted mean of a prediction's values, or of each of k such means.

    It has `cdf`, `pdf`, `quantile`, `median`, `interval`, `mean` and `std`. Under a transform it comes from draws,
    whose error `info.error` then includes; `info.converged` is about the fit alone.
    """

    info: Info
    _variable: Variable | Sampled

    @property
    def shape(self) -> tuple[int, ...]:
        return self._variable.shape

    def _apply(self, method: Method, x: Array) -> Array:
        require_float64(self, "average")
        if isinstance(self._variable, Sampled):
            return getattr(to_numpy(self._variable), method)(x)
        return apply(self._variable, method, x)


def block_components(
    source: Source, conditioning: Conditioning, new: NewSites, noise: Array, weights: Float[Array, "k m"]
) -> tuple[list[Components], float]:
    """Return the mixtures of the weighted means of the process, and their error. Each observation has its own noise."""
    what = f"Averages over {len(weights):,} blocks"
    require_memory(2 * len(weights) * conditioning.components, what, "Average fewer blocks at a time.")
    targets, base = source.place(conditioning, new)
    noise_share = noise * xp.sum(weights**2, axis=1)
    errors = None if new.errors is None else xp.sqrt(weights**2 @ new.errors**2)
    blocks = conditioning.solver.locate_blocks(targets, weights, conditioning.typical)
    wanted = Wanted(blocks, weights @ targets.regressors, base @ weights.T, noise_share, errors)
    return components_of(conditioning, wanted, "average", len(new.sites)), blocks.error


def read_weights(weights: Values | None, layout: Layout) -> Float[Array, "*k m"]:
    """Return weights over the sites that are present, which add up to one in each block."""
    aligned = np.ones(layout.shape) if weights is None else layout.align(without_a_fill_of_zero(weights), "weights")
    given = as_array(aligned, "weights")
    if layout.shape in (given.shape, given.shape[1:]):
        given = given.reshape(*given.shape[: given.ndim - len(layout.shape)], layout.size)
    if given.ndim not in (1, 2) or given.shape[-1] != layout.size or (given.ndim == 2 and not len(given)):
        sizes = ", ".join(map(str, layout.shape))
        raise ValueError(f"weights has shape {given.shape}, but must be {layout.shape}, or (k, {sizes}) for k blocks.")
    present = layout.gather(given)
    _check_weights(xp.atleast_2d(present))
    present = xp.where(present < 0, np.nan, present)  # traced values cannot raise
    return present / present.sum(axis=-1, keepdims=True)


def _check_weights(weights: Float[Array, "k m"]) -> None:
    if not weights.shape[1]:
        raise ValueError("This prediction has no sites, or only missing ones, so there is nothing to average.")
    if is_known(~(xp.isfinite(weights) & (weights >= 0)).all()):
        raise ValueError("weights has negative, missing or infinite values. Give zero to a site outside a block.")
    empty = ~weights.any(axis=1)
    if is_known(empty.any()):
        where = f" in block {listing(np.flatnonzero(empty))} (counting from 0)" if len(weights) > 1 else ""
        raise ValueError(f"weights is zero{where} at every site that is not missing, so there is nothing to average.")
