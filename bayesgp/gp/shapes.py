"""This module reads a kernel's name or function."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..covariance.shapes import FAMILIES, SHAPES, Shape
from ..inputs import choose, listing
from ..runtime.arrays import require_concrete
from ..runtime.backends import require_backend


def read_shape(shape: Shape, alternatives: str, more_names: Sequence[str] = ()) -> Shape:
    if not callable(shape):
        return choose("kernel", shape, [*SHAPES, *FAMILIES, *more_names], alternatives)
    _check_function(shape)
    return shape


def _check_function(kernel: Callable[[jax.Array], jax.Array]) -> None:
    require_backend()
    r = np.array([[1e-100, 0.01], [1.0, 100.0]])
    try:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            values, _ = jax.jvp(kernel, (jnp.asarray(r),), (jnp.asarray(r),))
    except TypeError as error:
        raise ValueError("A kernel must be a function of one array, r, written with jax.numpy.") from error
    require_concrete(values, "A kernel must not close over traced values. Fix its own parameters as Python numbers.")
    values = np.asarray(values)
    if values.shape != r.shape or not (abs(values[0, 0] - 1) < 1e-8 and np.all(np.abs(values) <= 1 + 1e-12)):
        raise ValueError(
            "A kernel must work elementwise, be 1 at r = 0 and stay within [-1, 1]: the variance is a parameter of "
            f"its own. At r = 0, 0.01, 1 and 100 this one gives {listing(values.ravel())}."
        )
