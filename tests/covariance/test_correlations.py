"""Every kind of correlation passes this suite: against a textbook formula, against differences, and near K = 1."""

import jax
import numpy as np
import pytest
import reference
from scipy.linalg import expm
from scipy.special import softmax

from bayesgp.covariance.metrics import EARTH_RADIUS, Chord, Metric, Periodic, Rotated
from bayesgp.covariance.points import among, between, embed
from bayesgp.covariance.shapes import decay_minus_one
from bayesgp.covariance.terms import Ard, Product, Sum, Term
from bayesgp.gp.noise import FixedNoise
from bayesgp.gp.space import Space

SITES = np.random.default_rng(0).integers(2**20, size=(7, 3)) / 2**20  # so that no phase is rounded
PLANE, DEPTH = Metric((0, 1)), Metric((2,))


def own_shape(r):
    return (1 + 3**0.5 * r) * jax.numpy.exp(-(3**0.5) * r)


def term(name, columns, log_length):
    gaps = (SITES[:, None] - SITES)[..., columns]
    return reference.KERNELS[name][0](np.linalg.norm(gaps, axis=2) / np.exp(log_length))


def rotated(u):
    angles = np.radians([0, 60, 120])
    a, b, c = np.linalg.solve(np.column_stack([np.cos(angles) ** 2, np.sin(2 * angles), np.sin(angles) ** 2]), u)
    gaps = (SITES[:, None] - SITES)[..., :2] @ expm(-np.array([[a, b], [b, c]]))
    return reference.KERNELS["matern52"][0](np.linalg.norm(gaps, axis=2))


def chord(u):
    east, north = np.radians(SITES[:, :2].T)
    haversine = np.sin((north[:, None] - north) / 2) ** 2
    haversine += np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    return np.exp(-2 * EARTH_RADIUS * np.sqrt(haversine) / np.exp(u[0]))


def nested(u):
    inner, outer = softmax([u[4], 0]), softmax([u[5], 0])
    both = inner[0] * term("matern32", [0, 1], u[0]) + inner[1] * term("squared_exponential", [0, 1], u[1])
    return outer[0] * both * term("matern52", [2], u[2]) + outer[1] * term("matern52", [0, 1], u[3])


THREE = ("matern32", "matern52", "squared_exponential")
TWO_SCALES = Sum((Term("matern32", PLANE), Term("squared_exponential", PLANE)))
CASES = {
    "term": (Term("matern52", PLANE), lambda u: term("matern52", [0, 1], u[0])),
    "own_shape": (Term(own_shape, PLANE), lambda u: term("matern32", [0, 1], u[0])),
    "chord": (Term("exponential", Chord((0, 1))), chord),
    "rotated": (Term("matern52", Rotated((0, 1))), rotated),
    "ard": (
        Ard((Term("matern52", PLANE), Term("matern52", DEPTH))),
        lambda u: reference.KERNELS["matern52"][0](
            np.linalg.norm((SITES[:, None] - SITES) / np.exp(u[[0, 0, 1]]), axis=2)
        ),
    ),
    "periodic": (
        Term("matern52", Periodic((2,), 0.25)),
        lambda u: reference.KERNELS["matern52"][0](
            np.abs(np.sin(4 * np.pi * (SITES[:, None] - SITES)[..., 2])) / (4 * np.pi * np.exp(u[0]))
        ),
    ),
    "product": (
        Product((Term("matern52", DEPTH), Term("matern52", PLANE))),
        lambda u: term("matern52", [2], u[0]) * term("matern52", [0, 1], u[1]),
    ),
    "mixed_product": (
        Product((Term("matern32", PLANE), Term("squared_exponential", DEPTH))),
        lambda u: term("matern32", [0, 1], u[0]) * term("squared_exponential", [2], u[1]),
    ),
    "sum": (
        Sum(tuple(Term(name, PLANE) for name in THREE)),
        lambda u: sum(softmax([*u[3:], 0])[k] * term(name, [0, 1], u[k]) for k, name in enumerate(THREE)),
    ),
    "nested": (Sum((Product((TWO_SCALES, Term("matern52", DEPTH))), Term("matern52", PLANE))), nested),
}


@pytest.fixture(params=CASES)
def case(request):
    correlation, textbook = CASES[request.param]
    u = np.random.default_rng(1).normal(4.0 * (request.param == "chord"), 0.5, correlation.size)
    return correlation, textbook, among(correlation.metrics, embed(correlation.metrics, SITES)), u


def test_a_correlation_is_its_textbook_formula(case):
    correlation, textbook, distances, u = case
    np.testing.assert_allclose(1 + correlation.minus_one(distances, u), textbook(u), rtol=1e-11)


def test_slopes_are_differences(case):
    correlation, _, distances, u = case
    steps = 1e-5 * np.eye(correlation.size)
    changes = correlation.minus_one(distances, u + steps) - correlation.minus_one(distances, u - steps)
    np.testing.assert_allclose(correlation.slopes(distances, u), changes / 2e-5, atol=1e-8)


def test_the_table_takes_the_users_values_back_to_the_coordinates(case):
    correlation, _, _, u = case
    space = Space(FixedNoise(np.zeros(())), correlation, per_axis=False)
    np.testing.assert_allclose(space.coordinates(space.values(u)), u, rtol=1e-12)


def test_a_stack_of_parameters_gives_what_each_does_alone(case):
    correlation, _, distances, u = case
    stack = u + np.random.default_rng(2).normal(size=(3, len(u)))
    for method, axis in ((correlation.minus_one, 0), (correlation.slopes, 1)):
        np.testing.assert_allclose(method(distances, stack), np.stack([method(distances, one) for one in stack], axis))


def test_long_lengths_keep_the_precision_of_one_less_the_correlation(case):
    """There K - 1 is proportional to a power of the length: the first for a rough shape, and else the second."""
    correlation, _, distances, u = case
    if correlation.is_precise:
        longer = np.arange(correlation.size) < correlation.lengths
        first, second = (correlation.minus_one(distances, u + shift * longer) for shift in (30.0, 31.0))
        power = 1 if correlation.terms[0].shape == "exponential" else 2
        assert np.count_nonzero(first) == first.size - len(first)
        np.testing.assert_allclose(first, second * np.exp(power), rtol=1e-10)


@pytest.mark.parametrize("name", [name for name in CASES if name != "chord"])
def test_the_curvature_at_a_site_is_the_limit_of_that_beside_it(name):
    correlation = CASES[name][0]
    metrics, u = correlation.metrics, np.linspace(-0.5, 0.3, correlation.size)

    def minus_one(site):
        return correlation.minus_one(between(metrics, embed(metrics, SITES), embed(metrics, site[None])), u)[:, 0]

    hessian = jax.jit(jax.jacfwd(jax.jacfwd(minus_one)))
    for site in (SITES[0], np.array([SITES[0, 0], 0.3, SITES[1, 2]])):  # the second is in line with two sites
        np.testing.assert_allclose(hessian(site), hessian(site + 1e-7), atol=1e-4)


def test_the_compiled_decay_is_numpys_to_rounding():
    a = np.concatenate([[0.0, 1e300, np.inf, np.nan], np.geomspace(1e-300, 1e3, 2000), np.linspace(0, 45, 20_000)])
    np.testing.assert_allclose(jax.jit(decay_minus_one)(a), np.expm1(-a), rtol=5e-16, atol=0)


def test_the_decays_derivatives_are_those_of_the_exponential():
    a, first = np.array([0.0, 0.3, 7.0, 100.0]), jax.grad(decay_minus_one)
    np.testing.assert_allclose(jax.vmap(first)(a), -np.exp(-a), rtol=1e-14)
    np.testing.assert_allclose(jax.vmap(jax.grad(first))(a), np.exp(-a), rtol=1e-14)
