"""A prior of the user's own gives the posterior of the textbook formulas, or the fit says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import SITES, Y, stated_gap
from jax.tree_util import Partial
from numpyro.distributions import InverseGamma
from scipy import special, stats
from scipy.spatial.distance import cdist

import bayesgp as bgp
from bayesgp import Kernel
from bayesgp.integrate.warp import Warp

NEW = np.array([[0.3, 0.6]])


def normal(centre, width, u):
    return jax.scipy.stats.norm.logpdf(u, centre, width).sum()


def a_normal(centre, width):
    centre, width = np.array(centre, float), np.array(width, float)
    return Partial(normal, centre, width), np.column_stack([centre - 9 * width, centre + 9 * width])


def uniform(box, u):
    return jnp.where(((u > box[:, 0]) & (u < box[:, 1])).all(), -jnp.log(box[:, 1] - box[:, 0]).sum(), -jnp.inf)


def a_uniform(*box):
    return Partial(uniform, np.array(box, float)), np.array(box, float)


def textbook(prior, box, below=np.inf):
    """Integrate the likelihood times the prior over a box, times the cdf at `NEW` of `below`. Return the logarithm."""
    points, weights = np.polynomial.legendre.leggauss(90)
    axes, n = box.mean(axis=1)[:, None] + np.diff(box) / 2 * points, len(Y)
    ratios, logs = np.exp(axes[1]), []
    for log_length in axes[0]:
        values, vectors = np.linalg.eigh(np.exp(-cdist(SITES, SITES) / np.exp(log_length)))
        one, y, k = np.stack([np.ones(n), Y, np.exp(-cdist(NEW, SITES)[0] / np.exp(log_length))]) @ vectors
        inverse = 1 / (values + ratios[:, None])
        total = inverse @ one**2
        mean = inverse @ (one * y) / total
        squares = inverse @ y**2 - mean**2 * total
        location = mean + inverse @ (k * y) - mean * (inverse @ (k * one))
        variance = 1 + ratios - inverse @ k**2 + (1 - inverse @ (k * one)) ** 2 / total
        log_cdf = stats.t.logcdf(below, n - 1, location, np.sqrt(variance * squares / (n - 1)))
        misfit = (n - 1) * np.log(np.pi * squares) - 2 * special.gammaln((n - 1) / 2)
        logs.append((np.log(inverse).sum(axis=1) - np.log(total) - misfit) / 2 + log_cdf)
    with jax.enable_x64(True):
        log_prior = np.asarray(jax.vmap(jax.vmap(prior))(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)))
    return special.logsumexp(logs + log_prior, b=np.outer(weights, weights) * np.prod(np.diff(box) / 2))


def largest_error(posterior, prior, box):
    whole, errors = textbook(prior, box), []
    for q in (0.025, 0.5, 0.999):
        for k, marginal in enumerate((posterior.length, posterior.noise_ratio)):
            part = box.copy()
            part[k, 1] = np.log(float(marginal.quantile(q)))
            errors.append(np.exp(textbook(prior, part) - whole) - q)
        errors.append(np.exp(textbook(prior, box, float(bgp.predict(posterior, NEW).quantile(q)[0])) - whole) - q)
    return max(np.abs(errors).max(), abs(float(posterior.log_evidence) - whole))


PRIORS = {
    "mild": a_normal([-1, -2], [1, 1]),
    "tight": a_normal([-3, -0.7], [1e-3, 1e-4]),
    "tight in the noise alone": a_normal([0, -2], [1.5, 0.01]),
    "far shorter than the sites resolve": a_normal([-12, 0], [0.5, 1]),
    "far longer than their extent": a_normal([9, 3], [0.2, 0.5]),
    "bounded": a_uniform([-2, 0], [-4, 0]),
    "narrowly bounded": a_uniform([-1, -0.95], [-1, -0.9]),
    "bounded far from the likelihood": a_uniform([3, 4], [1, 2]),
    "inverse gamma": (lambda u: (InverseGamma(3.0).log_prob(jnp.exp(u)) + u).sum(), np.array([[-4.0, 7], [-4, 7]])),
    "two peaks close together": (
        lambda u: jnp.logaddexp(normal(-2, 0.6, u), normal(np.array([0.0, -1]), 0.6, u)),
        np.array([[-6.0, 4], [-6, 3]]),
    ),
    "gamma": (lambda u: jnp.sum(2 * u - 3 * jnp.exp(u)), np.array([[-11.0, 3], [-11, 3]])),
}


@pytest.mark.parametrize(("method", "tol"), [("auto", 1e-4), ("sparse_grid", 1e-3)])
@pytest.mark.parametrize("name", PRIORS)
def test_the_marginals_the_prediction_and_the_evidence_are_the_textbooks(name, method, tol):
    prior, box = PRIORS[name]
    assert largest_error(bgp.fit(bgp.Model(SITES, prior=prior), Y, method, tol), prior, box) < tol


def test_a_kink_is_within_the_stated_error():
    def laplace(u):
        return -2 * jnp.abs(u - jnp.array([-1.0, -2.0])).sum()

    with pytest.warns(bgp.ConvergenceWarning, match="prior has a kink"):
        posterior = bgp.fit(bgp.Model(SITES, prior=laplace), Y)
    quarters = [np.array([a, b]) for a in ([-9.0, -1], [-1.0, 7]) for b in ([-10.0, -2], [-2.0, 6])]
    logs = [textbook(laplace, box) for box in quarters]
    shorter, quieter = (np.exp(special.logsumexp(part) - special.logsumexp(logs)) for part in (logs[:2], logs[::2]))
    found = [posterior.length.cdf(np.exp(-1)), posterior.noise_ratio.cdf(np.exp(-2))]
    np.testing.assert_allclose(found, [shorter, quieter], rtol=0, atol=float(posterior.info.error))
    assert bgp.fit(bgp.Model(SITES, prior=laplace), Y, tol=2e-2).info.converged


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda u: 0 * u.sum(), "prior is improper"),
        (lambda u: -(u[0] ** 2), "prior is improper"),
        (lambda u: -jnp.log1p(u**2).sum(), "so vague"),
        (lambda u: jnp.where(((u + 1) ** 2).sum() < 1, 0.0, -jnp.inf), "a jump"),
        (lambda u: jnp.logaddexp(*(normal(np.array([at, -2]), 0.05, u) for at in (-2, 1))), "several peaks"),
        (lambda u: jnp.logaddexp(normal(-2, 1.0, u), normal(np.array([4, 1]), 0.1, u)), "several peaks"),
    ],
)
def test_a_prior_that_cannot_be_integrated_is_named(prior, cause):
    with pytest.warns(bgp.ConvergenceWarning, match=cause):
        assert not bgp.fit(bgp.Model(SITES, prior=prior), Y).info.converged


def test_an_improper_prior_is_named_though_the_data_hide_its_plateau():
    sites = np.linspace(0, 1, 150)
    y = np.sin(20 * sites) + 0.05 * np.random.default_rng(0).normal(size=150)
    with pytest.warns(bgp.ConvergenceWarning, match="prior is improper"):
        bgp.fit(bgp.Model(sites, kernel="squared_exponential", prior=lambda u: 0 * u.sum()), y)


@pytest.mark.parametrize("unit", [1e4, 1e5])
def test_a_prior_on_the_variance_in_the_wrong_units_is_named(unit):
    model = bgp.Model(SITES, noise_std=0.03 * unit, nugget=False, prior=a_normal([-1, 0], [0.3, 0.2])[0])
    with pytest.warns(bgp.ConvergenceWarning, match="data and the prior conflict"):
        bgp.fit(model, unit * Y)


def test_a_prior_without_support_is_refused():
    with pytest.raises(ValueError, match="prior is zero or NaN"):
        bgp.fit(bgp.Model(SITES, prior=lambda u: jnp.log(-1 - u @ u)), Y)


def test_the_indices_of_a_prior_are_checked_for_each_value_of_its_arrays():
    def at(places, u):
        return -(u[places] ** 2).sum()

    def log_prior(*places):
        return bgp.log_prior(bgp.Model(SITES, prior=Partial(at, np.array(places))), [1.0, 2.0])

    assert log_prior(0, 1) == -5
    with pytest.raises(ValueError, match="beyond the end"):
        log_prior(0, 2)


def weighted_points(model, y, box, count=2**13):
    """Return even points in a box, their posterior weights from `log_posterior`, and the log evidence."""
    points = stats.qmc.scale(stats.qmc.Sobol(len(box), seed=0).random(count), *box.T)
    with jax.enable_x64(True):
        logs = np.asarray(jax.lax.map(lambda u: bgp.log_posterior(model, y, u), points))
    return points, special.softmax(logs), special.logsumexp(logs) + np.log(np.prod(np.diff(box)) / count)


TWO_SCALES = Kernel("matern32") + Kernel("matern32")
OTHER_MODELS = {
    "two lengths": ({"per_axis": True}, [[-2, 0], [-1.5, -1], [-4, 0]]),
    "two lengths and no noise": ({"per_axis": True, "noise_ratio": 0.0}, [[-3, -1], [-2.5, -2]]),
    "known errors": ({"noise_std": 0.2, "nugget": False}, [[-2, 0], [-1, 0]]),
    "a nugget": ({"noise_std": 0.1}, [[-2, 0], [-3, -1], [-1, 0]]),
    "two kernels": ({"kernel": ("exponential", "matern52")}, [[-2, 0], [-4, 0]]),
    "a sum with the longer term first": ({"kernel": TWO_SCALES}, [[-0.5, 0.5], [-3, -2], [-1, 1], [-3, -1]]),
}


@pytest.mark.parametrize("name", OTHER_MODELS)
def test_every_kind_of_model_keeps_to_the_bounds_of_its_prior(name):
    options, box = OTHER_MODELS[name]
    prior, box = a_uniform(*box)
    model = bgp.Model(SITES, prior=prior, **options)
    posterior, (points, weights, evidence) = bgp.fit(model, Y), weighted_points(model, Y, box)
    allowed = 3e-3 + 2 * float(posterior.info.error)
    medians = np.log(np.atleast_1d(posterior.length.median()))
    np.testing.assert_allclose(weights @ (points[:, : len(medians)] < medians), 0.5, atol=allowed)
    np.testing.assert_allclose(posterior.weights @ posterior.nodes, weights @ points, atol=allowed)
    kernels = len(posterior.kernel_probabilities)  # `log_posterior` is their sum, and the evidence their mean
    assert posterior.log_evidence == pytest.approx(evidence - np.log(kernels), abs=allowed)
    draws = np.log(posterior.sample(jax.random.key(0), 500).length).reshape(500, -1)
    assert ((draws > box[: len(medians), 0] - 1e-6) & (draws < box[: len(medians), 1] + 1e-6)).all()
    np.testing.assert_allclose((draws < medians).mean(axis=0), 0.5, atol=0.08)


def test_a_prior_that_treats_equal_terms_alike_reports_the_shorter_first_and_counts_both_orders():
    prior, box = a_uniform([-3, 0], [-3, 0], [-1, 1], [-3, -1])
    model = bgp.Model(SITES, kernel=TWO_SCALES, prior=prior)
    posterior, (points, weights, evidence) = bgp.fit(model, Y), weighted_points(model, Y, box)
    np.testing.assert_allclose(weights @ (np.sort(points[:, :2]) < np.log(posterior.length.median())), 0.5, atol=0.02)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("approximate_even_if_few")
@pytest.mark.parametrize("name", ["tight", "bounded"])
def test_neighbours_take_a_prior_as_the_exact_model_does(name):
    sites = np.random.default_rng(0).random((200, 2))
    y = np.sin(5 * sites[:, 0]) + 0.3 * np.random.default_rng(1).normal(size=200)
    exact, near = (bgp.fit(bgp.Model(sites, prior=PRIORS[name][0], neighbours=k), y) for k in (None, 30))
    allowed = stated_gap(near, exact)
    for marginal in ("length", "noise_ratio", "variance"):
        assert getattr(exact, marginal).cdf(getattr(near, marginal).median()) == pytest.approx(0.5, abs=allowed)
    draws = near.sample(jax.random.key(0), 1000)
    assert np.mean(draws.variance < exact.variance.median()) == pytest.approx(0.5, abs=0.05 + allowed)
    assert bgp.predict(exact, NEW).cdf(bgp.predict(near, NEW).quantile(0.9)) == pytest.approx(0.9, abs=0.02)


def test_a_large_map_takes_its_few_nodes_within_the_bounds():
    posterior = bgp.fit(bgp.Model(SITES, prior=PRIORS["narrowly bounded"][0]), Y, tol=1e-3)
    sites = np.random.default_rng(0).random((1200, 2))
    upper = np.asarray(bgp.predict(posterior, sites).quantile(0.9))
    np.testing.assert_allclose(bgp.predict(posterior, sites[:20]).cdf(upper[:20]), 0.9, atol=1e-3)


def test_the_mode_is_that_of_the_density_in_u():
    (mild, _), (bounded, _) = PRIORS["mild"], PRIORS["bounded"]
    for prior in (PRIORS["tight"][0], mild, lambda u: mild(u) + bounded(u)):
        model = bgp.Model(SITES, prior=prior)
        _, gradient, hessian = bgp.posterior_derivatives(model, Y, bgp.posterior_mode(model, Y).u)
        assert abs(gradient @ np.linalg.solve(hessian, gradient)) < 1e-6
    with pytest.warns(bgp.ConvergenceWarning, match="bound"):
        bgp.posterior_mode(bgp.Model(SITES, prior=PRIORS["bounded far from the likelihood"][0]), Y)


def test_loo_matches_fits_without_each_row():
    prior = PRIORS["bounded"][0]
    found = bgp.loo(bgp.fit(bgp.Model(SITES, prior=prior), Y)).cdf
    for row in (0, 7, int(np.abs(found - 0.5).argmax())):
        rest = bgp.fit(bgp.Model(np.delete(SITES, row, 0), prior=prior), np.delete(Y, row))
        assert found[row] == pytest.approx(bgp.predict(rest, SITES[row, None]).cdf(Y[row]).item(), abs=2e-4)


def test_a_file_takes_the_same_prior_again_and_no_other(tmp_path):
    (prior, box), path = PRIORS["bounded"], tmp_path / "fit.bgp"
    posterior = bgp.fit(bgp.Model(SITES, prior=prior), Y)
    bgp.save(path, posterior)
    loaded, key = bgp.load(path, prior=prior), jax.random.key(0)
    np.testing.assert_array_equal(loaded.sample(key, 3).length, posterior.sample(key, 3).length)
    assert bgp.log_prior(loaded.model, box.mean(axis=1)) == pytest.approx(-np.log(8))
    with pytest.raises(ValueError, match=r"'uniform'.*load\(path, prior="):
        bgp.load(path)
    for other in (Partial(uniform, box + 0.1), Partial(lambda box, u: -u @ u, box), lambda u: -u @ u):
        with pytest.raises(ValueError, match="other values"):
            bgp.load(path, prior=other)
    bgp.save(path, bgp.fit(bgp.Model(SITES), Y))
    with pytest.raises(ValueError, match="reference prior"):
        bgp.load(path, prior=prior)


@pytest.mark.slow
def test_vmap_over_the_arrays_of_a_prior_matches_plain_calls_and_can_be_saved(tmp_path):
    boxes = np.stack([PRIORS[name][1] for name in ("bounded", "narrowly bounded")])
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(lambda box: bgp.fit(bgp.Model(SITES, prior=Partial(uniform, box)), Y)))(boxes)
    plain = [bgp.fit(bgp.Model(SITES, prior=Partial(uniform, box)), Y) for box in boxes]
    np.testing.assert_allclose(batch.length.cdf(0.38), [own.length.cdf(0.38) for own in plain], atol=1e-4)
    bgp.save(tmp_path / "batch.bgp", batch)
    loaded = bgp.load(tmp_path / "batch.bgp", prior=Partial(uniform, boxes))
    np.testing.assert_array_equal(loaded.log_evidence, batch.log_evidence)


def test_a_warp_inverts_and_has_the_slopes_of_its_differences():
    warp = Warp(
        np.array([-1, -np.inf, 0.5]), np.array([2, 0, np.inf]), np.array([0.3, -1, 1]), np.array([1, 0.01, 0.2])
    )
    v = np.random.default_rng(0).normal(size=(20, 3)) * 3
    np.testing.assert_allclose(warp.inverse(warp.forward(v)), v, atol=1e-7)
    differences = (warp.forward(v + 1e-4) - warp.forward(v - 1e-4)) / 2e-4
    np.testing.assert_allclose(np.exp(warp.log_slopes(v)), differences, rtol=1e-5, atol=1e-10)
    np.testing.assert_allclose(warp.along(1, -1).forward(-v[:, 1:2]), -warp.forward(v)[:, 1:2], atol=1e-12)


def test_a_prior_that_ties_the_noise_to_one_of_two_lengths_needs_few_slices():
    """Its ridge is curved, and a lattice whose columns did not follow it would take ten times as many."""
    sites = np.random.default_rng(1).random((20, 2))
    model = bgp.Model(sites, per_axis=True, prior=lambda u: -(((u[2] - u[0]) / 0.15) ** 2 + ((u + 1) ** 2).sum()) / 2)
    posterior = bgp.fit(model, np.sin(4 * sites[:, 0]) + np.random.default_rng(2).normal(size=20) / 3)
    assert posterior.info.evaluations < 4000
    assert np.log(posterior.noise_ratio.median() / posterior.length.median()[0]) == pytest.approx(0, abs=0.15)
