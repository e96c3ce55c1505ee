"""These functions find the back end that JAX would run on, and check that it can run our work."""

import functools

import jax
import numpy as np

from .arrays import EPSILON, TINY
from .forks import require_jax
from .internals import outside_any_trace

_APPLE_GPUS = ("metal", "mps")  # the hardware has no float64, so there is nothing to try


def default_platform() -> str:
    """Name the platform of the default device, which `jax.default_device` may have changed for this thread."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def require_backend() -> None:
    """Raise unless JAX can run in this process, and in float64."""
    require_jax()
    if (platform := default_platform()) != "cpu" and not _has_float64(platform):
        raise ValueError(
            f"bayesgp needs float64, which JAX's {platform} back end lacks. Use the CPU: start Python with "
            'JAX_PLATFORMS=cpu, or make this call within `with jax.default_device(jax.devices("cpu")[0]):`.'
        )


@functools.cache
def _has_float64(platform: str) -> bool:
    """Try the default device. It may refuse float64, round it, or emulate it with fewer digits or less range."""
    if platform.lower() in _APPLE_GPUS:
        return False
    values = np.array([1 + EPSILON, TINY])
    try:
        with jax.enable_x64(True), outside_any_trace(), jax.set_mesh(None):
            return np.array_equal(jax.jit(lambda values: 2 * values)(values), 2 * values)
    except (jax.errors.JaxRuntimeError, TypeError):
        return False
