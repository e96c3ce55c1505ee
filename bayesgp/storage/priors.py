"""A file cannot hold the user's prior, only its arrays and enough of its values to know it again."""

import dataclasses

import jax
import numpy as np

from ..gp.model import Model, unchecked_model
from ..gp.prior_reading import LogDensity, as_partial, name_of_prior, read_prior
from ..gp.priors import OwnPrior
from ..results.posterior import Posterior
from ..runtime.arrays import take_tree, to_numpy
from .records import StoredPrior

_POINTS = 25  # of the posterior's nodes
_SAME = 1e-9  # what another machine's rounding may change


def without_prior(posterior: Posterior) -> Posterior:
    """Return the posterior with a `StoredPrior` in the place of any prior of the user's own."""
    prior = to_numpy(posterior.model.prior)
    if prior is None:
        return posterior
    return _replaced(posterior, StoredPrior(name_of_prior(prior), tuple(jax.tree.leaves(prior)), _values(posterior)))


def with_prior(posterior: Posterior, given: LogDensity | None) -> Posterior:
    """Undo `without_prior`. The prior that is `given` must be the one that the model was fitted with."""
    stored: object = posterior.model.prior
    if not isinstance(stored, StoredPrior):
        if given is not None:
            raise ValueError("This model was fitted with the reference prior, so load takes no prior.")
        return posterior
    if given is None:
        raise ValueError(
            f"This model was fitted with a prior of your own, {stored.name!r}, which a file cannot hold. "
            "Pass it again: load(path, prior=...)."
        )
    arrays, structure = jax.tree.flatten(as_partial(given))
    if len(arrays) == len(stored.arrays) and all(map(_is_same, arrays, stored.arrays)):
        posterior = _replaced(posterior, jax.tree.unflatten(structure, stored.arrays))
        if _is_same(_values(posterior), stored.values):
            return posterior
    raise ValueError(
        f"This prior gives other values than the one that the model was fitted with, {stored.name!r}. Pass that one."
    )


def _replaced(posterior: Posterior, prior: object) -> Posterior:
    fields = {field.name: getattr(posterior.model, field.name) for field in dataclasses.fields(Model)}
    return dataclasses.replace(posterior, model=unchecked_model(fields | {"prior": prior}))


def _values(posterior: Posterior) -> np.ndarray:
    """The first member of a batch from `vmap` stands for all."""
    assert posterior.model.prior is not None
    prior, nodes = to_numpy((posterior.model.prior, posterior.nodes))
    while nodes.ndim > 2:
        prior, nodes = take_tree((prior, nodes), 0)
    points = nodes[np.linspace(0, len(nodes) - 1, _POINTS).astype(int)]
    return np.asarray(OwnPrior(read_prior(prior, nodes.shape[1])).log_density(points))


def _is_same(given: np.ndarray, stored: np.ndarray) -> bool:
    """What is stored may have the further axes of a batch."""
    fits = given.shape == stored.shape[max(stored.ndim - given.ndim, 0) :]
    return fits and np.allclose(given, stored, _SAME, _SAME, equal_nan=True)
