"""These are the paper's studies of priors for a normal distribution, whose posteriors are known in closed form."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, ndtr
from jax.sharding import Mesh

from ..inputs import choose, read, read_count
from ..runtime.arrays import Array, is_known
from ..runtime.boundary import public
from .replicates import Coverage, Schedule, Trial, run


@dataclass(frozen=True)
class _Mean:
    size: int

    def __call__(self, key: Array, mean: Array) -> tuple[Array, Array]:
        y = mean + jax.random.normal(key, (self.size,))
        return ndtr((mean - y.mean()) * self.size**0.5), jnp.array(True)


@dataclass(frozen=True)
class _Variance:
    size: int
    known_mean: bool

    def __call__(self, key: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        variance, freedom = inputs
        y = jnp.sqrt(variance) * jax.random.normal(key, (self.size,))
        squares = jnp.sum((y if self.known_mean else y - y.mean()) ** 2)
        return gammaincc(freedom / 2, squares / (2 * variance)), jnp.array(True)


@public
def normal_mean(
    key: Array,
    size: int,
    mean: float,
    replicates: int,
    level: float = 0.95,
    *,
    chunk_size: int = 4096,
    mesh: Mesh | None = None,
) -> Coverage[Array]:
    """Measure how often an interval holds the mean of `size` normal values with variance 1. The result is a scalar.

    The constant, Jeffreys and reference priors are the same here. The other arguments are those of `study`.
    """
    size = read_count(size, "size")
    schedule = Schedule(replicates, chunk_size, mesh, floats=size)
    return run(Trial(_Mean(size)), key, read(mean, "mean").values, level, schedule)


@public
def normal_variance(
    key: Array,
    size: int,
    variance: float,
    replicates: int,
    level: float = 0.95,
    *,
    prior: str = "reference",
    known_mean: bool = False,
    chunk_size: int = 4096,
    mesh: Mesh | None = None,
) -> Coverage[Array]:
    """Measure how often an interval holds the variance of `size` normal values. The result is a scalar.

    `prior` is "constant", "jeffreys" or "reference". The other arguments are those of `study`.
    """
    # A prior variance**-power gives an inverse chi-squared posterior. Integrating out the mean costs one degree.
    powers = {"constant": 0.0, "jeffreys": 1.0 if known_mean else 1.5, "reference": 1.0}
    choose("prior", prior, powers)
    size = read_count(size, "size")
    freedom = size + 2 * powers[prior] - 2 - (not known_mean)
    if freedom <= 0 or size <= (not known_mean):
        raise ValueError(f"With size {size}, the {prior} prior gives an improper posterior. Use a larger size.")
    value = read(variance, "variance").values
    if is_known(~(value > 0).all()):
        raise ValueError(f"variance must be positive, not {variance}.")
    trial = Trial(_Variance(size, bool(known_mean)))
    return run(trial, key, (value, np.array(freedom)), level, Schedule(replicates, chunk_size, mesh, floats=size))
