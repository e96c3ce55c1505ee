"""These functions find the back end that JAX would run on, and check that it can run our work."""

import contextlib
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


def has_chosen_device() -> bool:
    """Tell whether `jax.default_device` names a device with float64 other than the one that NumPy would run on."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        device is not None
        and not _is_host(device)
        and (default_platform() == "cpu" or _has_float64(default_platform()))
    )


def on_the_device_of(leaves: list[object]) -> contextlib.AbstractContextManager[object]:
    """Choose the device that holds some concrete arguments, unless it is the host or the caller has chosen one."""
    if jax.config.jax_default_device is None:  # type: ignore[attr-defined]
        for leaf in leaves:
            if isinstance(leaf, jax.Array) and len(devices := leaf.devices()) == 1 and not _is_host(*devices):
                return jax.default_device(*devices)
    return contextlib.nullcontext()


def _is_host(device: jax.Device | str) -> bool:
    if isinstance(device, str):
        return device == "cpu"
    return device.platform == "cpu" and device == jax.local_devices(backend="cpu")[0]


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
