"""This module fills an even square grid with a smooth function, from few of its points.

The grid is doubled several times. Each time the new points are interpolated, and only those whose error matters are
evaluated. That error is the difference between two orders of interpolation.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import Array, Count, Scalar, choose_tree, has_tracer, pick, put, take_tree, xp
from .stencils import even_stencil

T = TypeVar("T")

DOUBLINGS = 3
_ORDER = 8


class Doubled(NamedTuple, Generic[T]):
    values: T  # each leaf has the shape (size, size, ...)
    error: Array
    evaluations: Array


def places_of(size: int, stride: int) -> Int[np.ndarray, "points 2"]:
    """Return the places of every `stride`-th point along both axes."""
    along = np.arange(0, size, stride)
    return np.stack(np.meshgrid(along, along, indexing="ij"), axis=-1).reshape(-1, 2)


def fill_square(
    evaluate: Callable[[Int[Array, "points 2"], Count], T],
    errors: Callable[[Int[np.ndarray, "points 2"], T, T], Float[Array, " points"]],
    size: int,
    tolerance: Scalar,
    sample: Callable[[T], T],
) -> Doubled[T]:
    """Fill a grid whose `size` is one more than a multiple of `2**DOUBLINGS`.

    Args:
        evaluate: from places on the grid and a count to values, of which only the first `count` are needed.
        errors: from places and two guesses there, the better one first, to what each place adds to the error.
        size: of the grid, along each axis.
        tolerance: for the sum of the errors.
        sample: picks the part of the values that `errors` is given.
    """
    places = places_of(size, 2**DOUBLINGS)
    found = Doubled(evaluate(places, len(places)), np.zeros(()), np.array(len(places)))
    for remaining in reversed(range(DOUBLINGS)):
        places, side = places_of(size, 2**remaining), (size - 1) // 2 ** (remaining + 1) + 1
        better = jax.tree.map(functools.partial(_double, side, _ORDER), found.values)
        worse = jax.tree.map(functools.partial(_double, side, _ORDER - 2), sample(found.values))
        # The last doubling has the most points to spare, so it keeps most of the tolerance.
        allowed = (tolerance - found.error) / (1 + remaining) ** 2
        step = _correct(evaluate, places, better, errors(places, sample(better), worse), allowed)
        found = Doubled(step.values, found.error + step.error, found.evaluations + step.evaluations)
    return found._replace(values=jax.tree.map(lambda leaf: leaf.reshape(size, size, *leaf.shape[1:]), found.values))


def _double(side: int, order: int, values: Float[Array, " points *rest"]) -> Float[Array, " more *rest"]:
    matrix = even_stencil(np.arange(2 * side - 1) / 2, side, order).matrix(side)
    rows = (matrix @ values.reshape(side, -1)).reshape(len(matrix), side, -1)
    return (matrix @ rows).reshape(-1, *values.shape[1:])


def _correct(
    evaluate: Callable[[Array, Count], T], places: Array, guesses: T, errors: Array, allowed: Scalar
) -> Doubled[T]:
    """Evaluate the worst guesses, until the errors of the others add up to what is `allowed`."""
    worst_first = xp.argsort(-errors)
    beyond = xp.cumsum(pick(errors, worst_first)[::-1])[::-1]
    count = xp.sum(beyond > allowed)
    chosen = worst_first if has_tracer(count) else worst_first[: max(count, 1)]
    is_needed = np.arange(len(chosen)) < count
    exact = choose_tree(is_needed, evaluate(pick(places, chosen), count), take_tree(guesses, chosen))
    values = jax.tree.map(lambda old, new: put(old, chosen, new), guesses, exact)
    return Doubled(values, xp.where(beyond > allowed, 0.0, beyond).max(), count)
