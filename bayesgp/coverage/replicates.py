"""The replicates of a study, which simulates data, takes the cdf at the truth, and counts the hits.

The paper's studies of a normal distribution, whose posteriors are known in closed form, are its simplest uses.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, ndtr
from jax.sharding import Mesh

from ..inputs import Values, choose, read, read_count, read_key, read_one_fraction
from ..runtime.arrays import Array, Count, has_tracer, is_known, to_numpy, xp
from ..runtime.boundary import public
from ..runtime.derivatives import no_derivative
from ..runtime.mapping import device_count, map_batch, progress
from ..runtime.memory import require_memory
from ..runtime.threads import threads
from ..runtime.tracing import join_trace, map_rows

D = TypeVar("D")
S = TypeVar("S")
T = TypeVar("T")


class Coverage(NamedTuple, Generic[T]):
    """The share of intervals that held the truth, and that share's Monte Carlo `standard_error`.

    `not_converged` counts the replicates whose fit did not converge. They stay in the share, and one with no finite
    result counts as a miss.
    """

    coverage: T
    standard_error: T
    not_converged: Array


@public
def study(
    key: Array,
    simulate: Callable[[jax.Array], D],
    cdf: Callable[[D], T],
    replicates: int,
    level: float = 0.95,
    *,
    chunk_size: int = 256,
    mesh: Mesh | None = None,
) -> Coverage[T]:
    """Measure the coverage of equal-tailed intervals for a model of your own.

    Args:
        key: a JAX random key. It fixes the result, whatever `chunk_size` and `mesh`.
        simulate: a JAX function from a key to one data set.
        cdf: a JAX function from a data set to the posterior cdf at the true value: a scalar, an array or a pytree,
            whose structure the result takes. NaN marks a replicate as not converged.
        replicates: how many data sets to draw.
        level: the probability of each interval.
        chunk_size: replicates at a time on each device; memory grows with it.
        mesh: devices to spread the replicates over, on one host or, after `jax.distributed.initialize`, on many.
    """
    # Under jit the functions may close over traced values, so the study joins that trace even if its key is a constant.
    trial = Trial(_custom_cdfs, (simulate, cdf))
    return run(trial, join_trace(read_key(key)), None, level, Schedule(replicates, chunk_size, mesh))


def _custom_cdfs(key: Array, _: None, simulate: Callable[[jax.Array], D], cdf: Callable[[D], T]) -> tuple[T, Array]:
    return cdf(simulate(jnp.asarray(key))), jnp.array(True)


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
    return run(Trial(_mean_cdf, (size,)), key, read(mean, "mean").values, level, schedule)


def _mean_cdf(key: Array, mean: Array, size: int) -> tuple[Array, Array]:
    y = mean + jax.random.normal(key, (size,))
    return ndtr((mean - y.mean()) * size**0.5), jnp.array(True)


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
    trial = Trial(_variance_cdf, (size, bool(known_mean)))
    return run(trial, key, (value, np.array(freedom)), level, Schedule(replicates, chunk_size, mesh, floats=size))


def _variance_cdf(key: Array, inputs: tuple[Array, Array], size: int, known_mean: bool) -> tuple[Array, Array]:
    variance, freedom = inputs
    y = jnp.sqrt(variance) * jax.random.normal(key, (size,))
    squares = jnp.sum((y if known_mean else y - y.mean()) ** 2)
    return gammaincc(freedom / 2, squares / (2 * variance)), jnp.array(True)


class Schedule(NamedTuple):
    """How many replicates to run, and where."""

    replicates: int
    chunk_size: int  # at a time on each device
    mesh: Mesh | None
    order: int = 0  # the size of their matrices
    floats: float = 1  # what each replicate of a chunk holds in memory, as far as that is known


class _Shared(NamedTuple, Generic[S]):
    key: Array
    inputs: S
    level: Array


class _Counts(NamedTuple, Generic[T]):
    """Counts of hits. They are whole numbers, so that the totals do not depend on how they are split."""

    hits: T
    squares: T  # of each replicate's hits
    not_converged: Array
    intervals: Array


@dataclass(frozen=True)
class Trial(Generic[T]):
    """One replicate: `function(key, inputs, *options)` gives the cdfs at the truth, and whether its fit converged.

    With `pooled`, the cdfs are one vector, and the replicate scores the share of them that is covered.
    """

    function: Callable[..., tuple[T, Array]]
    options: tuple[Hashable, ...]  # static, so that equal trials share their compiled program
    pooled: bool = False
    vectorised: bool = True  # False where replicates share little, and loops of unequal length would wait

    def __call__(self, shared: _Shared[S], indices: Array) -> tuple[T, Array]:
        """Say whether each interval holds the truth, and whether each replicate converged."""

        def one(index: Array) -> tuple[T, Array]:
            # The key depends on the replicate's number alone, not on its chunk or device.
            cdfs, converged = self.function(jax.random.fold_in(shared.key, index), shared.inputs, *self.options)
            finite = jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(cdfs)]))
            hits = jax.tree.map(lambda cdf: ((1 - shared.level) / 2 < cdf) & (cdf < (1 + shared.level) / 2), cdfs)
            return hits, converged & finite

        return jax.vmap(one)(indices) if self.vectorised else map_rows(one, indices)


def run(trial: Trial[T], key: Array, inputs: S, level: Values, schedule: Schedule) -> Coverage[T]:
    """Run the replicates of a trial in chunks, and count their hits."""
    replicates, devices = read_count(schedule.replicates, "replicates"), device_count(schedule.mesh)
    per_device = min(read_count(schedule.chunk_size, "chunk_size"), math.ceil(replicates / devices))
    size = devices * per_device
    advice = "Use a smaller chunk_size, or smaller data sets."
    require_memory(per_device * schedule.floats, f"A chunk of {per_device:,} replicates", advice)
    advice = "Use fewer replicates, or a larger chunk_size."
    queued = 200  # floats that Python holds for each chunk that waits for a thread
    require_memory(queued * replicates / size, f"A study of {replicates:,} replicates", advice)
    shared = _Shared(read_key(key), inputs, read_one_fraction(level, "level"))
    shared = no_derivative(shared, "A coverage study counts hits, and has no derivative.")

    def count(start: Count) -> _Counts[T]:
        indices = start + np.arange(size)
        hits, converged = map_batch(trial, shared, indices, schedule.mesh)
        return _tally(hits, converged, (indices < replicates).astype(int), trial.pooled)

    starts = range(0, replicates, size)
    if has_tracer(shared):
        totals = jax.tree.map(lambda leaf: leaf.sum(axis=0), map_rows(count, jnp.array(starts)))
    else:
        # The hosts of a mesh must start their chunks in one order, or each would gather the others' wrong ones.
        # Otherwise two run at once, since XLA spreads each over the cores only in part.
        workers = 2 if schedule.mesh is None else 1
        with threads(schedule.order, workers) as each, progress("coverage", "replicates", replicates) as bar:
            for start, counts in zip(starts, each(count, starts), strict=True):
                totals = jax.tree.map(np.add, totals, counts) if start else counts
                bar.update(min(size, replicates - start))

    def standard_error(hits: Array, squares: Array) -> Array:
        return xp.sqrt(xp.maximum(squares - hits**2 / replicates, 0.0)) / totals.intervals

    shares = jax.tree.map(lambda hits: hits / totals.intervals, totals.hits)
    return Coverage(shares, jax.tree.map(standard_error, totals.hits, totals.squares), totals.not_converged)


def _tally(hits: T, converged: Array, wanted: Array, pooled: bool) -> _Counts[T]:
    """Count a chunk's hits. `wanted` is one for each replicate that counts, and zero for those that only pad it."""
    scores = jax.tree.map(lambda hit: hit.sum(axis=1) if pooled else hit.astype(int), to_numpy(hits))
    per_replicate = jax.tree.leaves(hits)[0].shape[1] if pooled else 1
    return _Counts(
        hits=jax.tree.map(lambda score: xp.tensordot(wanted, score, 1), scores),
        squares=jax.tree.map(lambda score: xp.tensordot(wanted, score**2, 1), scores),
        not_converged=wanted @ ~converged,
        intervals=per_replicate * wanted.sum(),
    )
