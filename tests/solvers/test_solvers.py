"""Every solver passes this suite, for the covariance that it stands for. A new solver is an entry in `SOLVERS`."""

import math

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from examples import field
from scipy import linalg, stats

import bayesgp as bgp
from bayesgp.gp.choices import design_of, solvers_for
from bayesgp.gp.model import NO_RESPONSE, error_unit, neighbour_pattern
from bayesgp.solvers import nearest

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


def knots_columns(model, signal, groups=0.0):
    pattern, field = neighbour_pattern(model), signal - groups
    knots = np.asarray(pattern.first)[np.asarray(pattern.blocks)[2, np.asarray(pattern.knots)]]
    jitter = 1e-9 * np.mean(signal[0, 0] - signal[np.ix_(knots, knots)])
    root = np.linalg.cholesky(field[np.ix_(knots, knots)] + jitter * np.eye(len(knots)))
    return linalg.solve_triangular(root, field[knots], lower=True).T


def low_rank_and_neighbours(model, signal, noise, groups=0.0):
    """Keep what the knots and any covariance of `groups` explain, and leave the rest to the neighbours."""
    columns = knots_columns(model, signal, groups)
    low_rank = columns @ columns.T + groups
    return low_rank + product_of_conditionals(model, signal + noise - low_rank)


# The options that choose each solver, and the textbook's form of what it makes of a signal's and a noise's covariance.
SOLVERS = {
    "dense": ({}, lambda _, signal, noise, groups=0.0: signal + noise),
    "nearest": ({"neighbours": 12}, low_rank_and_neighbours),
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


def textbook_covariance(solver, model, extra=0.0):
    matrix = reference.correlation(model.kernel, SITES, SITES, np.array([PARAMS.length]))[0]
    return PARAMS.variance * SOLVERS[solver][1](model, matrix, (PARAMS.noise_ratio + extra) * np.eye(len(Y)))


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


def test_the_density_with_group_effects_is_normal_too(solver):
    groups = np.arange(len(Y))[:, None] % 7
    kernel = bgp.Kernel("exponential", [0, 1]) + bgp.Kernel("same", [2])
    model = bgp.Model(np.hstack([SITES, groups]), HEIGHT, kernel=kernel, **SOLVERS[solver][0])
    effects = 0.4 * (groups == groups.T)
    signal = 0.6 * reference.correlation("exponential", SITES, SITES, np.array([PARAMS.length]))[0] + effects
    matrix = PARAMS.variance * SOLVERS[solver][1](model, signal, PARAMS.noise_ratio * np.eye(len(Y)), effects)
    expected = stats.multivariate_normal(MEAN, matrix).logpdf(Y)
    assert bgp.log_density(model, Y, PARAMS._replace(share=[0.6, 0.4])) == pytest.approx(expected, abs=1e-6)


def factor_of(model, outer, noise_ratio, extra=None):
    own = solvers_for(model, NO_RESPONSE, design_of(model, NO_RESPONSE))[0]
    return own.design, own.at(np.log(outer)).at(np.array(noise_ratio), extra)


def test_the_coefficients_are_those_of_generalised_least_squares(solver, model):
    matrix, x = textbook_covariance(solver, model) / PARAMS.variance, reference.regressors(SITES, HEIGHT, "constant")
    covariance = np.linalg.inv(x.T @ np.linalg.solve(matrix, x))
    residual = Y - x @ np.linalg.lstsq(x, Y)[0]
    shift, variance = factor_of(model, [PARAMS.length], PARAMS.noise_ratio)[1].coefficients(residual[None])
    np.testing.assert_allclose(shift.ravel(), covariance @ x.T @ np.linalg.solve(matrix, residual), rtol=1e-7)
    np.testing.assert_allclose(variance.ravel(), covariance.diagonal(), rtol=1e-7)


def assert_each_is_kriged_from_the_others(design, factor, matrix, x, y):
    rows = np.arange(0, len(y), 9)
    shift, variance = factor.left_out((design.weights * y)[None], rows).kriged
    for k, row in enumerate(rows):
        rest = np.arange(len(y)) != row
        system = np.block([[matrix[np.ix_(rest, rest)], x[rest]], [x[rest].T, np.zeros((x.shape[1],) * 2)]])
        side = np.append(matrix[rest, row], x[row])
        weights = np.linalg.solve(system, side)
        assert y[row] + shift[0, 0, k] == pytest.approx(weights[: len(y) - 1] @ y[rest], abs=1e-6)
        assert variance[0, k] == pytest.approx(matrix[row, row] - weights @ side, rel=1e-6)


def assert_each_is_left_out_by_way_of_the_field(model, extra):
    """A row's own noise has no part in the conditionals that predict it. The knots' effects come from all the rows."""
    signal = reference.correlation("exponential", SITES, SITES, np.array([PARAMS.length]))[0]
    columns, noise = knots_columns(model, signal), np.diag(PARAMS.noise_ratio + extra)
    rest, z = signal - columns @ columns.T, np.hstack([columns, reference.regressors(SITES, HEIGHT, "constant")])
    precision = np.linalg.inv(product_of_conditionals(model, rest + noise))
    spread = np.linalg.inv(z.T @ precision @ z + np.diag(np.arange(z.shape[1]) < columns.shape[1]))
    residual, rows = Y - z @ spread @ z.T @ precision @ Y, np.arange(0, len(Y), 9)
    design, factor = factor_of(model, [PARAMS.length], PARAMS.noise_ratio, extra)
    shift, variance = factor.left_out((design.weights * Y)[None], rows).kriged
    for k, row in enumerate(rows):
        own = noise * (np.arange(len(Y)) == row)
        weights = np.linalg.inv(product_of_conditionals(model, rest + noise - own) + own)[row]
        expected = 1 / (weights[row] - weights @ z @ spread @ z.T @ weights)
        assert shift[0, 0, k] == pytest.approx(-expected * weights @ residual, abs=1e-6)
        assert variance[0, k] == pytest.approx(expected, rel=1e-6)


EXTRA = 10 ** np.random.default_rng(3).uniform(-4, 4, len(Y))


def test_each_row_is_left_out_under_any_extra_noise():
    model, x = bgp.Model(SITES, HEIGHT), reference.regressors(SITES, HEIGHT, "constant")
    matrix = textbook_covariance("dense", model, EXTRA) / PARAMS.variance
    assert_each_is_kriged_from_the_others(*factor_of(model, [PARAMS.length], PARAMS.noise_ratio, EXTRA), matrix, x, Y)
    assert_each_is_left_out_by_way_of_the_field(bgp.Model(SITES, HEIGHT, neighbours=12), EXTRA)


def test_no_row_is_predicted_better_than_its_noise_allows():
    """Noisy places that many blocks share are where the diagonal of Vecchia's precision would say so."""
    rng = np.random.default_rng(0)
    sites, noise = rng.random((6000, 2)), 10 ** rng.uniform(0, 3, 6000)
    _, factor = factor_of(bgp.Model(sites, neighbours=4), [0.1], 0.0, noise)
    assert (factor.left_out(np.zeros((1, 6000)), np.arange(6000)).kriged.variance > noise).all()


def test_that_holds_for_rows_at_one_site_with_known_errors_and_a_nugget(solver):
    """The places are few enough to be exact."""
    sites, errors = np.resize(SITES[:30], (100, 2)), np.resize([0.5, 2.0], 100)
    model = bgp.Model(sites, HEIGHT[:100], noise_std=errors, **SOLVERS[solver][0])
    design, factor = factor_of(model, [0.2, 0.1], 0.7, EXTRA[:100])
    known = 0.7 * (errors / error_unit(model, NO_RESPONSE)) ** 2
    matrix = reference.correlation("exponential", sites, sites, np.array([0.2]))[0] + np.diag(0.1 + known + EXTRA[:100])
    assert_each_is_kriged_from_the_others(
        design, factor, matrix, reference.regressors(sites, HEIGHT[:100], "constant"), Y[:100]
    )


def test_a_pass_in_slabs_and_columns_in_parts_give_the_same(monkeypatch):
    monkeypatch.setattr(nearest.blocks, "_SLAB", 32)
    monkeypatch.setattr(nearest.solver, "_MOST_ENTRIES", 3 * len(Y))
    model = bgp.Model(SITES, HEIGHT, neighbours=4)
    assert len(neighbour_pattern(model).blocks) > 32
    assert_each_is_left_out_by_way_of_the_field(model, np.zeros(len(Y)))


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
