import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from examples import MARGINALS
from scipy import special, stats

import bayesgp as bgp
from bayesgp.coverage.gaussian_process import _parameter_cdfs, _read

KEY = jax.random.key(0)
SITES, COVARIATE, _ = reference.sample_data(0)
LINE, LENGTH, RATIO = np.linspace(0, 1, 20), 0.2, 0.01


@pytest.mark.slow
def test_the_batch_path_matches_single_fits():
    model, params, count = bgp.Model(SITES, COVARIATE), bgp.Params(0.3, 0.1, 1.0, np.array([1.0, 0.5])), 12
    keys, singles = jnp.stack([jax.random.fold_in(KEY, k) for k in range(count)]), []
    for key in keys:
        posterior = bgp.fit(model, bgp.simulate(key, model, params))
        singles.append(np.hstack([getattr(posterior, name).cdf(getattr(params, name)) for name in MARGINALS]))
    batch, _ = jax.jit(jax.vmap(lambda key, inputs: _parameter_cdfs(key, inputs, 1e-4), (0, None)))(
        keys, _read(model, params, None, None)
    )
    np.testing.assert_allclose(np.column_stack(jax.tree.leaves(batch)), singles, atol=1e-4)

    result = bgp.coverage.parameters(KEY, model, params, count, level=0.5, chunk_size=5)
    expected = np.mean(np.abs(np.array(singles) - 0.5) < 0.25, axis=0)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.coverage)), expected)
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(result.standard_error)), np.sqrt(expected * (1 - expected) / count)
    )
    assert result.not_converged == 0


@pytest.fixture(scope="module")
def textbook_coverage():
    """One cell of the paper's study of predictions, simulated and fitted in NumPy on a grid of the parameters."""
    count, rng, kernel = 8000, np.random.default_rng(0), "squared_exponential"
    sites, new = LINE[:, None], (np.arange(10)[:, None] + 0.5) / 10
    everywhere = np.vstack([sites, new])
    covariance = reference.correlation(kernel, everywhere, everywhere, [LENGTH])[0] + RATIO * np.eye(len(everywhere))
    y, values = np.hsplit(rng.multivariate_normal(np.zeros(len(everywhere)), covariance, count), [len(sites)])

    ratios, x = np.exp(np.arange(-16, 4, 0.4)), np.empty((len(sites), 0))
    rows = [reference.Given(kernel, sites, x, y[0], [length], ratios) for length in np.exp(np.arange(-5, 3, 0.1))]
    s2 = np.array([np.vecdot(y @ row.inverse, y) for row in rows])  # (lengths, ratios, replicates)
    log_determinant = np.array([np.linalg.slogdet(row.inverse)[1] for row in rows])
    likelihood = (log_determinant[..., None] - len(sites) * np.log(s2)) / 2
    mass = special.softmax(likelihood + np.array([row.log_prior for row in rows])[..., None], axis=(0, 1))
    best = likelihood == likelihood.max(axis=(0, 1))

    cdfs = {"bayes": np.zeros(values.shape), "maximum_likelihood": np.zeros(values.shape)}
    for (i, row), (j, ratio) in itertools.product(enumerate(rows), enumerate(ratios)):
        some = (mass[i, j] > 1e-5) | best[i, j]
        cross = reference.correlation(kernel, sites, new, row.lengths)[0]
        weights = row.inverse[j] @ cross
        variance = s2[i, j, some, None] / len(sites) * (1 + ratio - np.sum(cross * weights, axis=0))
        z = (values[some] - y[some] @ weights) / np.sqrt(variance)
        cdfs["bayes"][some] += mass[i, j, some, None] * special.stdtr(len(sites), z)
        cdfs["maximum_likelihood"][some] += best[i, j, some, None] * special.ndtr(z)
    return {name: np.mean(np.abs(cdf - 0.5) < 0.475) for name, cdf in cdfs.items()}


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(("estimator", "published"), [("bayes", 0.953), ("maximum_likelihood", 0.912)])
def test_prediction_coverage_matches_the_textbook_and_the_paper(estimator, published, textbook_coverage):
    """The two estimators differ by 0.03 here, and t intervals cover 0.015 more than normal ones."""
    model, params = bgp.Model(LINE, kernel="squared_exponential", trend="zero"), bgp.Params(LENGTH, RATIO, 1.0, [])

    def draw_sites(key):
        return jax.random.uniform(key, (10,))

    result = bgp.coverage.predictions(KEY, model, params, 3000, draw_sites, estimator=estimator)
    assert result.standard_error < 0.0025
    assert result.coverage == pytest.approx(textbook_coverage[estimator], abs=0.008)
    assert result.coverage == pytest.approx(published, abs=0.025)  # the paper has only 100 replicates


@pytest.mark.parametrize(
    ("prior", "known_mean", "freedom"),
    [("constant", True, 3), ("jeffreys", True, 5), ("jeffreys", False, 5), ("reference", False, 4)],
)
def test_normal_variance_coverage_matches_its_closed_form(prior, known_mean, freedom):
    result = bgp.coverage.normal_variance(KEY, 5, 2.0, 40_000, prior=prior, known_mean=known_mean)
    lower, upper = stats.chi2.cdf(stats.chi2.interval(0.95, freedom), 5 - (not known_mean))
    assert abs(result.coverage - (upper - lower)) < 4 * result.standard_error


def test_chunks_and_tracing_do_not_change_a_study():
    whole = bgp.coverage.normal_mean(KEY, 5, 2.0, 5000, level=0.8)
    assert abs(whole.coverage - 0.8) < 4 * whole.standard_error
    assert bgp.coverage.normal_mean(KEY, 5, 2.0, 5000, level=0.8, chunk_size=77) == whole
    traced = jax.jit(lambda key: bgp.coverage.normal_mean(key, 5, 2.0, 5000, level=0.8))(KEY)
    np.testing.assert_allclose(traced, whole, rtol=1e-12)


def test_failed_replicates_are_counted_and_logs_stay_quiet(capsys):
    result = bgp.coverage.study(KEY, jax.random.uniform, lambda u: jnp.where(u < 0.3, jnp.nan, 0.5), 1000)
    assert result.not_converged == pytest.approx(300, abs=60)
    assert result.coverage == pytest.approx(1 - result.not_converged / 1000)
    assert capsys.readouterr() == ("", "")
