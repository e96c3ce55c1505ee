"""Plain NumPy work within a traced program, by one `jax.pure_callback`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, frozen, has_tracer, merged, to_numpy, xp
from .boundary import own_settings, vary
from .tracing import top_level

S = TypeVar("S")
T = TypeVar("T")


def on_host(function: Callable[[S], T | None], inputs: S, like: T) -> T:
    """Return `function(inputs)`, called with concrete values when the program runs. It has no derivative.

    The result is `padded` to the shapes of `like`. None stands for a failure, and becomes NaN, or zero in a leaf that
    has no such value. Under `vmap`, the members of a batch take turns.
    """
    leaves, structure = jax.tree.flatten(to_numpy(frozen(inputs)))
    is_traced = [has_tracer(leaf) for leaf in leaves]
    tracers = [leaf for leaf in leaves if has_tracer(leaf)]
    constants = merged(leaves, is_traced, [None] * len(tracers))  # the callback must not keep a tracer
    given = jax.eval_shape(lambda: tracers)
    wanted, result_structure = jax.tree.flatten(jax.eval_shape(lambda tree: tree, like))

    def call(pieces: list[list[jax.Array]]) -> list[np.ndarray]:
        values = [_received(own, shape) for own, shape in zip(pieces, given, strict=True)]
        with jax.default_device(_own_device()), own_settings(), top_level():
            result = function(jax.tree.unflatten(structure, merged(constants, is_traced, values)))
        pairs = zip(map(_blank, wanted) if result is None else padded(result, wanted), wanted, strict=True)
        return [np.asarray(leaf, shape.dtype).flatten().view(np.uint8) for leaf, shape in pairs]

    # Numbers travel as bytes, since a callback rounds to float32 unless jax_enable_x64 is on for the whole process.
    sizes = [jax.ShapeDtypeStruct((shape.size * shape.dtype.itemsize,), np.uint8) for shape in wanted]
    results = jax.pure_callback(call, sizes, list(map(_pieces, tracers)), vmap_method="sequential")
    found = [own.view(shape.dtype).reshape(shape.shape) for own, shape in zip(results, wanted, strict=True)]
    return vary(jax.tree.unflatten(result_structure, found))


def _blank(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(like.shape, np.nan if like.dtype.kind == "f" else 0)


def _pieces(array: jax.Array, most_bytes: int = 100_000) -> list[jax.Array]:
    """Cut an array's bytes into pieces. jaxlib 0.10 copies a larger one on a thread that the callback may hold."""
    content = array.ravel().view(np.uint8)
    return jnp.split(content, np.arange(most_bytes, len(content), most_bytes))


def _received(pieces: list[jax.Array], like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.concatenate([np.asarray(piece) for piece in pieces]).view(like.dtype).reshape(like.shape)


@functools.cache
def _own_device() -> jax.Device:
    """Return a CPU with threads of its own. On the caller's, compiled work could wait for the callback for ever."""
    from jaxlib.xla_client import make_cpu_client

    return make_cpu_client(num_devices=1).devices()[0]  # type: ignore[attr-defined]


def padded(tree: object, like: T) -> T:
    """Return `tree` in the structure and the larger shapes of `like`.

    Fields that weigh others are padded with zeros. The rest repeat their last entries, which then count for nothing.
    """

    def pad(path: jax.tree_util.KeyPath, leaf: Array, shape: tuple[int, ...]) -> Array:
        if np.shape(leaf) == shape:
            return leaf
        weighs = jax.tree_util.keystr(path[-1:], simple=True) in ("weights", "mass", "coefficients")
        widths = [(0, more - size) for size, more in zip(leaf.shape, shape, strict=True)]
        return xp.pad(leaf, widths, "constant" if weighs else "edge")

    wanted, structure = jax.tree.flatten(like)
    pairs = zip(jax.tree.leaves_with_path(tree), wanted, strict=True)
    return jax.tree.unflatten(structure, [pad(path, leaf, np.shape(model)) for (path, leaf), model in pairs])
