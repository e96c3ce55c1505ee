"""Every numerical method that can be traced gives the same in NumPy and under a trace."""

import jax
import numpy as np
import pytest
from examples import bisect_bump, valley

from bayesgp.integrate.box import bracket
from bayesgp.integrate.interpolation import Axis, even_stencil, log_interpolate, monotone_spline, stencil
from bayesgp.integrate.roots import rising_root
from bayesgp.integrate.sparse_interpolation import approximate
from bayesgp.integrate.trust_region import minimise
from bayesgp.runtime.arrays import xp
from bayesgp.runtime.boundary import public

# Each of these maps a number to some arrays, through one routine.


def through_box(a):
    return bracket(lambda x, count: a * xp.sum(x**2, axis=1), np.ones(1), np.zeros((1, 1)), 10.0)


def through_grid(a):
    def evaluate(x, count):
        return xp.exp(-a * xp.sum(x**2, axis=1, keepdims=True)), count

    def error(_, values, guesses):
        return xp.abs(values - guesses)[:, 0]

    checks = np.random.default_rng(0).uniform(-1, 1, (64, 2))
    grid = approximate(evaluate, error, lambda _: 1e-3, 512, 3, checks, evaluate(checks, 64)[0], 1.0)
    interpolant, axes = grid.interpolant, [np.linspace(-1, 1, 5)] * 2
    weights = interpolant.weights(interpolant.moments(axes, np.ones((5, 5))))
    return interpolant.count, interpolant.on_grid(axes, 0), weights @ grid.values


def through_interpolation(a):
    axis, x = Axis.between(-a, 2 * a, np.zeros(()), 1.0, 12), a * np.linspace(0, 1, 7)
    values, many = -(axis.points**2), np.linspace(-1, 3, 600)
    return (
        stencil(axis.points, 10, x, 4).apply(values),
        stencil(many, 590, x, 4).apply(np.sin(many)),
        even_stencil(axis.index(x), 12, 4).matrix(12),
        log_interpolate(values[None], axis.index(x)[None]),
    )


def through_refinement(a):
    return [(state.points, state.error) for state in (bisect_bump(a, 80, 0.1), bisect_bump(a, 160, 0.01))]


def through_roots(a):
    return rising_root(lambda x: (x**3 + x - a, 3 * x**2 + 1), a * np.zeros(2), -9.0, 9.0, 1e-12)


def through_splines(a):
    return monotone_spline(np.arange(5.0) ** a, np.ones(5))(a * np.linspace(-1, 4, 9))


def through_trust_region(a):
    result = minimise(valley(a), a * np.array([-1.0, 1.0]))
    return result.x, result.converged


ROUTINES = [
    through_box,
    through_grid,
    through_interpolation,
    through_refinement,
    through_roots,
    through_splines,
    through_trust_region,
]


@pytest.mark.slow
@pytest.mark.parametrize("routine", ROUTINES)
def test_routines_agree_in_numpy_and_under_vmap(routine):
    numbers = np.array([1.3, 2.1])
    plain = [routine(a) for a in numbers]
    batch = jax.jit(jax.vmap(routine))(numbers)
    traced = [jax.tree.map(lambda leaf, k=k: leaf[k], batch) for k in range(len(numbers))]
    for found, expected in zip(jax.tree.leaves(traced), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("routine", ROUTINES)
def test_routines_trace_inside_shard_map(routine):
    mesh, rows = jax.sharding.Mesh(np.array(jax.devices()[:1]), "rows"), jax.sharding.PartitionSpec("rows")
    sharded = jax.shard_map(jax.vmap(public(routine)), mesh=mesh, in_specs=rows, out_specs=rows)
    jax.eval_shape(sharded, np.array([1.3, 2.1]))
