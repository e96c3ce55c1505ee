"""Checks of a prior of the user's own, which `Model` reads as a pytree."""

import functools
import re
from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax
import numpy as np
from jax.experimental import checkify
from jax.tree_util import Partial, PyTreeDef

from ..runtime.arrays import Scalar, has_tracer, require_concrete
from ..runtime.boundary import require_backend
from ..runtime.tracing import compiled

LogDensity: TypeAlias = Callable[[jax.Array], Scalar]


def read_prior(prior: LogDensity, *sizes: int) -> Partial:
    """Check that the prior is a function of a `u` of one of these `sizes`, and return it `as_partial`."""
    prior = as_partial(prior)
    if (fault := fault_of(prior, sizes[0])) and all(fault_of(prior, size) for size in sizes[1:]):
        raise ValueError(fault)
    return prior


def as_partial(prior: LogDensity) -> Partial:
    """Return the prior as a pytree, whose leaves are the arrays of a `Partial`."""
    if not callable(prior):
        raise ValueError(
            f"prior must be a function that returns the log density of u, not {prior!r}. "
            "Leave it out for the reference prior."
        )
    if not isinstance(prior, Partial):
        prior = Partial(prior if isinstance(prior, Hashable) else functools.partial(prior))
    return jax.tree.map(_in_float64, prior)


def name_of_prior(prior: Partial) -> str:
    return getattr(prior.func, "__name__", "prior")


def _in_float64(leaf: jax.Array) -> jax.Array | np.ndarray:
    array = leaf if has_tracer(leaf) else np.asarray(leaf)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"The arguments in a prior's Partial must be arrays or numbers, and {leaf!r} is neither. "
            "Bind it with functools.partial first."
        )
    return array.astype(float) if array.dtype.kind == "f" else array


def fault_of(prior: Partial, size: int, check_indices: bool = False) -> str | None:
    """Say why the prior is no log density of a `u` of this `size`, or return None if it is one."""
    require_backend()
    try:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            program, result = jax.make_jaxpr(Partial.__call__, return_shape=True)(prior, np.zeros(size))
    except (TypeError, ValueError, IndexError) as error:
        return (
            f"prior must be a function of one array, u, which has shape ({size},) in this model. Write it with "
            f"jax.numpy, and with jnp.where in place of if. This one raised: {str(error).partition(chr(10))[0]}"
        )
    require_concrete(
        program.consts, "A prior must not close over traced values. Pass them as in jax.tree_util.Partial(f, values)."
    )
    if getattr(result, "shape", None) != () or result.dtype.kind not in "iuf":
        return (
            f"prior must return one real number, the log density of u, but it returns {result}. "
            "For independent coordinates, add up their log densities."
        )
    if not (check_indices and re.search("dynamic_slice|gather", str(program))):  # few index so, and need compiling
        return None
    leaves, structure = jax.tree.flatten(prior)
    arrays = (np.zeros(leaf.shape, leaf.dtype) if has_tracer(leaf) else np.asarray(leaf) for leaf in leaves)
    return _overreach(structure, tuple((array.tobytes(), array.dtype, array.shape) for array in arrays), size)


@functools.lru_cache(16)  # every public call asks again
def _overreach(
    structure: PyTreeDef, contents: tuple[tuple[bytes, np.dtype, tuple[int, ...]], ...], size: int
) -> str | None:
    """Say where the prior reads beyond `u`. JAX then gives the last entry, and a longer table may rely on that."""
    leaves = [np.frombuffer(content, dtype).reshape(shape) for content, dtype, shape in contents]
    errors = _index_errors(jax.tree.unflatten(structure, leaves), np.zeros(size))
    found = re.search(r"index .* with size (\d+)", errors.get() or "")
    if found is None or int(found[1]) > size:
        return None
    return f"prior reads beyond the end of u, which has shape ({size},) in this model: {found[0]}."


@compiled
def _index_errors(prior: Partial, u: jax.Array | np.ndarray) -> checkify.Error:
    return checkify.checkify(prior, checkify.index_checks)(u)[0]
