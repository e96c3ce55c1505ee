"""Every solver passes this suite, for the covariance that it stands for. A new solver is an entry in `SOLVERS`."""

import math

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from examples import field
from scipy import stats

import bayesgp as bgp
from bayesgp.gp.model import neighbour_pattern

plt.switch_backend("agg")
pytestmark = pytest.mark.usefixtures("optimised", "approximate_even_if_few")

KEY = jax.random.key(0)
SITES, NEW_SITES = np.split(np.random.default_rng(0).random((290, 2)), [250])
HEIGHT, NEW_HEIGHT = np.split(np.random.default_rng(1).normal(size=290), [250])
Y = field(np.vstack([SITES, NEW_SITES]), 2)[:250] + 0.5 * HEIGHT
PARAMS = bgp.Params(0.2, 0.1, 1.3, np.array([0.2, 0.5]))
MEAN = PARAMS.coefficients[0] + PARAMS.coefficients[1] * HEIGHT


def product_of_conditionals(model, matrix):
    """The covariance under which each block depends on those before it through its neighbours alone."""
    pattern, rows = neighbour_pattern(model), []
    for block in np.asarray(pattern.blocks):
        before, members = (
            np.asarray(pattern.first)[part[part >= 0]] for part in np.split(block, [2 * len(block) // 3])
        )
        used = np.concatenate([before, members])
        whitener = np.linalg.inv(np.linalg.cholesky(matrix[np.ix_(used, used)]))[len(before) :]
        rows.append(whitener @ np.eye(len(matrix))[used])
    return np.linalg.inv(np.vstack(rows).T @ np.vstack(rows))


# The options that choose each solver, and the textbook's form of what it makes of a covariance matrix.
SOLVERS = {
    "dense": ({}, lambda _, matrix: matrix),
    "nearest": ({"neighbours": 12}, product_of_conditionals),
}


@pytest.fixture(scope="module", params=SOLVERS)
def solver(request):
    return request.param


@pytest.fixture(scope="module")
def model(solver):
    return bgp.Model(SITES, HEIGHT, **SOLVERS[solver][0])


@pytest.fixture(scope="module")
def posterior(model):
    return bgp.fit(model, Y)


def textbook_covariance(solver, model):
    matrix = reference.correlation(model.kernel, SITES, SITES, np.array([PARAMS.length]))[0]
    return SOLVERS[solver][1](model, PARAMS.variance * (matrix + PARAMS.noise_ratio * np.eye(len(Y))))


@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_the_density_is_normal_with_the_textbook_covariance(solver, kernel):
    model = bgp.Model(SITES, HEIGHT, kernel=kernel, **SOLVERS[solver][0])
    expected = stats.multivariate_normal(MEAN, textbook_covariance(solver, model)).logpdf(Y)
    assert bgp.log_density(model, Y, PARAMS) == pytest.approx(expected, abs=1e-8)


def test_the_likelihood_integrates_that_density(solver, model):
    matrix, x = textbook_covariance(solver, model) / PARAMS.variance, reference.regressors(SITES, HEIGHT, "constant")
    inverse = np.linalg.inv(matrix)
    information = x.T @ inverse @ x
    residual = Y - x @ np.linalg.solve(information, x.T @ inverse @ Y)
    logs = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1]
    half = (len(Y) - 2) / 2
    expected = math.lgamma(half) - logs / 2 - half * np.log(np.pi * residual @ inverse @ residual)
    assert bgp.log_likelihood(model, Y, np.log(PARAMS[:2])) == pytest.approx(expected, abs=1e-8)


def test_simulated_values_have_that_covariance(solver, model):
    draws = jax.vmap(lambda key: bgp.simulate(key, model, PARAMS))(jax.random.split(KEY, 400))
    white = np.linalg.solve(np.linalg.cholesky(textbook_covariance(solver, model)), (draws - MEAN).T)
    assert reference.are_uniform(stats.norm.cdf(white).ravel())
    assert reference.are_uniform(stats.chi2.cdf((white**2).sum(axis=0), len(Y)))


def test_a_prediction_does_not_depend_on_the_other_targets(posterior):
    together, alone = (bgp.predict(posterior, NEW_SITES[:count], NEW_HEIGHT[:count]) for count in (None, 1))
    np.testing.assert_allclose(together.interval()[0][:1], alone.interval()[0], rtol=1e-10)


@pytest.mark.slow
def test_draws_of_the_parameters_follow_the_marginals(posterior):
    draws = posterior.sample(KEY, 2000)
    assert all(
        reference.are_uniform(getattr(posterior, name).cdf(getattr(draws, name))) for name in bgp.Params._fields[:4]
    )


@pytest.mark.slow
def test_the_estimate_and_the_mode_are_peaks(model):
    params, mode = bgp.maximum_likelihood(model, Y).params, bgp.posterior_mode(model, Y)
    height = bgp.log_density(model, Y, params)
    for name in bgp.Params._fields[:4]:
        for factor in (0.9, 1.1):
            assert bgp.log_density(model, Y, params._replace(**{name: factor * getattr(params, name)})) < height
    _, gradient, hessian = bgp.posterior_derivatives(model, Y, mode.u)
    assert gradient @ np.linalg.solve(-hessian, gradient) < 1e-3
    np.testing.assert_allclose(mode.hessian, hessian, rtol=0.02)


@pytest.mark.slow
def test_the_log_posterior_has_a_gradient_under_jit(model):
    u, steps = np.array([-1.5, -2.0]), 1e-5 * np.eye(2)
    in_u, in_y = jax.jit(jax.grad(bgp.log_posterior, (2, 1)))(model, Y, u)
    differences = [bgp.log_posterior(model, Y, u + step) - bgp.log_posterior(model, Y, u - step) for step in steps]
    np.testing.assert_allclose(in_u, np.array(differences) / 2e-5, rtol=1e-5)
    ahead, behind = (bgp.log_posterior(model, Y + step * SITES[:, 0], u) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(in_y @ SITES[:, 0], (ahead - behind) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_the_plots_are_drawn(posterior):
    for draw in (bgp.plot.joint, bgp.plot.nodes):
        lengths = draw(posterior, ax=plt.subplots()[1]).get_xlim()
        assert lengths[0] < posterior.length.median() < lengths[1]
    curve, points = bgp.plot.variogram(posterior, bins=4, ax=plt.subplots()[1]).lines
    np.testing.assert_allclose(np.interp(points.get_xdata(), *curve.get_data()), points.get_ydata(), rtol=0.5)
    plt.close("all")


TRIANGLE = np.repeat([[0.0, 0.0], [1.0, 0.0], [0.5, 0.75**0.5]], 30, axis=0)
LINE = np.linspace(0, 1, 90)[:, None] ** 2 * [1.0, 2.0]


@pytest.mark.parametrize(("sites", "per_axis"), [(TRIANGLE, False), (LINE, True)], ids=["triangle", "line"])
def test_sites_that_cannot_identify_the_lengths_are_refused(sites, per_axis, solver):
    y = np.random.default_rng(0).normal(size=len(sites))
    with pytest.raises(ValueError, match="cannot identify"):
        bgp.fit(bgp.Model(sites, per_axis=per_axis, **SOLVERS[solver][0]), y)
    moved = sites + np.where(sites[:, :1] == 1.0, [0.0, 0.3], 0.0)
    model = bgp.Model(moved, per_axis=per_axis, **SOLVERS[solver][0])
    assert np.isfinite(bgp.log_likelihood(model, y, np.zeros(2 + per_axis)))
