"""The dense solver keeps its precision at long lengths, takes stacks of them, and takes over for few sites."""

import jax
import numpy as np
import pytest
import reference

import bayesgp as bgp
from bayesgp.gp.model import neighbour_pattern
from bayesgp.gp.observation import observe
from bayesgp.gp.reading import read_response
from bayesgp.gp.transforms import Powers
from bayesgp.solvers.design import locate


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "trend"), [("matern52", "linear"), ("squared_exponential", "quadratic")])
def test_harmonics_beside_a_trend_converge_to_the_coefficients_of_the_other_engine(kernel, trend):
    """The sparse grid takes the coefficients at its rule's nodes, and the slices interpolate them along the ridge."""
    rng = np.random.default_rng(1)
    t = np.arange(96) / 12
    harmonics = np.column_stack([wave(2 * np.pi * k * t) for k in (1, 2) for wave in (np.sin, np.cos)])
    y = 0.2 * t + np.cos(t / 1.2) + harmonics @ [1.0, 0.2, -0.3, 0.5] + 0.2 * rng.normal(size=len(t))
    model = bgp.Model(t, harmonics, kernel=kernel, trend=trend)
    posterior, other = bgp.fit(model, y), bgp.fit(model, y, "sparse_grid", 1e-3)
    assert posterior.info.converged
    np.testing.assert_allclose(other.coefficients.cdf(posterior.coefficients.quantile(0.2)), 0.2, atol=1e-3)


@pytest.mark.parametrize("ratios", [1, 4], ids=["cholesky", "slices"])
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "matern52", "trend": "quadratic", "transform": "box_cox"},
        {"per_axis": True, "trend": "zero"},
        {"noise_std": np.linspace(0, 0.3, 20), "nugget": False},
    ],
    ids=["absorbed", "two_lengths", "known_errors"],
)
def test_a_stack_of_lengths_gives_what_each_does_alone(options, ratios):
    sites, covariate, y = reference.sample_data(0, size=20)
    powers = Powers(np.array([0.2, 1.0]), np.zeros(2)) if "transform" in options else Powers.single()
    model = bgp.Model(sites, covariate, **options)
    (problem,) = observe(model, read_response(model, np.exp(y / 3), None, None)).problems(powers)
    targets = locate(problem.design, sites[:3] + 0.05, np.ones((3, 1)))
    typical = problem.typical(np.zeros(problem.space.size))
    located = problem.solver.locate(targets, typical)
    blocks = problem.solver.locate_blocks(targets, np.full((2, 3), 1 / 3), typical)
    values = np.ones((len(problem.likelihood.log_weights), 5))

    def answers(u):
        given = problem.given(u)
        return (
            given.log_likelihood().value,
            given.factor.rounding,
            given.factor.reference_prior(problem.space.noise.scaling),
            given.coefficients(),
            given.predict(located, np.ones(3)),
            given.predict(blocks, np.ones(2)),
            given.without_each(np.arange(5), values, values),
        )

    u = np.random.default_rng(1).normal(-2, 1, (3, ratios, problem.space.size))
    u[..., :-1] = np.array([-1.5, 0.5, 2.0])[:, None, None] + 0.3 * np.arange(problem.space.size - 1)
    alone = jax.tree.map(lambda *parts: np.concatenate(parts), *map(answers, u))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-12), answers(u), alone)


def test_a_fit_of_few_sites_is_exact():
    sites, _, y = reference.sample_data(0, size=100)
    model = bgp.Model(sites, neighbours=4)
    assert neighbour_pattern(model) is not None
    found, exact = bgp.fit(model, y, tol=1e-2), bgp.fit(bgp.Model(sites), y, tol=1e-2)
    assert found.approximation_error == 0
    np.testing.assert_array_equal(found.length.median(), exact.length.median())
