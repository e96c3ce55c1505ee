"""A call that cannot be answered as asked says so: by an error, by a warning, or under a trace by NaN."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from refusals import COVARIATES, KEY, MODEL, NEW, PARAMS, SITES, TWICE, Y, changed, refused

import bayesgp as bgp


@pytest.fixture(scope="module")
def posterior():
    return bgp.fit(MODEL, Y)


def test_unknown_options_list_the_valid_ones(posterior):
    with refused("kernel 'rbf'", "'exponential', 'squared_exponential', 'matern32', 'matern52'", "function"):
        bgp.Model(SITES, kernel="rbf")
    with refused("trend None", "'zero', 'constant', 'linear', 'quadratic'"):
        bgp.Model(SITES, trend=None)
    with refused("method 'mcmc'", "'auto', 'spectral', 'sparse_grid'"):
        bgp.fit(MODEL, Y, method="mcmc")
    with refused("estimator 'ml'", "'bayes', 'maximum_likelihood'"):
        bgp.coverage.predictions(KEY, MODEL, PARAMS, 2, NEW, NEW, estimator="ml")
    with refused("per_axis must be True or False"):
        bgp.Model(SITES, per_axis="no")
    with refused("noise must be True"):
        bgp.predict(posterior, NEW, NEW, noise=0.1)


@pytest.mark.parametrize("value", [0, 1, -0.1, 95, np.nan, None, "0.9"])
def test_tol_and_level_out_of_range(value, posterior):
    if value is not None:  # which is the default
        with refused("tol must be a fraction strictly between 0 and 1", str(value)):
            bgp.fit(MODEL, Y, tol=value)
    for call in (
        posterior.length.interval,
        posterior.summary,
        lambda x: bgp.coverage.parameters(KEY, MODEL, PARAMS, 2, x),
    ):
        with refused("level must be a fraction strictly between 0 and 1", str(value)):
            call(value)


def test_probabilities_out_of_range(posterior):
    with refused("probability", "between 0 and 1", "-0.1, 97.5"):
        posterior.coefficients.quantile([-0.1, 0.5, 97.5])


def test_parameters_out_of_range():
    with refused("params.length must be positive"):
        bgp.simulate(KEY, MODEL, PARAMS._replace(length=-1))
    with refused("params.variance must be a finite number"):
        bgp.simulate(KEY, MODEL, PARAMS._replace(variance=np.inf))
    with refused("params.coefficients has shape (2,)", "(3,)"):
        bgp.log_density(MODEL, Y, PARAMS._replace(coefficients=[0, 0]))
    with refused("log noise_ratio", "(2,), not (3,)"):
        bgp.log_prior(MODEL, [0, 0, 0])


def test_too_many_traced_sites_for_a_joint_draw(posterior):
    """Concrete ones would be put in order, and drawn in that."""
    many = np.tile(NEW, (3334, 1))
    with refused("joint draw over 20,004 sites", "GB", "max_sites"):
        jax.jit(lambda sites: bgp.predict(posterior, sites, many).sample(KEY, 1))(many)


@pytest.mark.slow
def test_invalid_data_under_jit_give_nan_and_do_not_converge(posterior):
    @jax.jit
    def fit(sites, covariates, y):
        result = bgp.fit(bgp.Model(sites, covariates), y)
        return result.info.converged, [getattr(result, name).cdf(0.5) for name in bgp.Params._fields[:4]]

    converged, cdfs = fit(SITES, COVARIATES, Y)
    assert converged
    assert_allclose(cdfs[0], posterior.length.cdf(0.5), atol=1e-4)
    invalid = {
        "NaN in y": (SITES, COVARIATES, changed(Y, 3, np.nan)),
        "infinite site": (changed(SITES, 3, np.inf), COVARIATES, Y),
        "NaN covariate": (SITES, changed(COVARIATES, 3, np.nan), Y),
        "constant y": (SITES, COVARIATES, np.full(30, 0.1)),
        "exact fit": (SITES, COVARIATES, COVARIATES @ [3, -2]),
        "collinear": (SITES, COVARIATES[:, :1] * [1, 3], Y),
        "one place": (np.full((30, 2), 0.1), COVARIATES, Y),
        "a row twice": (SITES[TWICE], COVARIATES[TWICE], Y[TWICE]),
    }
    results = {name: fit(*arguments) for name, arguments in invalid.items()}
    assert [name for name, (converged, _) in results.items() if converged] == []
    plausible = [name for name, (_, cdfs) in results.items() if not np.isnan(np.hstack(cdfs)).all()]
    assert not plausible, plausible


def test_a_missed_tol_warns_and_shows_in_the_summary(posterior):
    with pytest.warns(bgp.ConvergenceWarning, match="NOT CONVERGED.*larger tol") as caught:
        missed = bgp.fit(MODEL, Y, tol=1e-13)
    assert caught[0].filename == __file__
    assert not missed.info.converged
    assert missed.info.error > 1e-13
    assert str(caught[0].message) in missed.summary()
    assert "NOT CONVERGED" in missed.summary()._repr_html_()
    assert "NOT CONVERGED" not in posterior.summary()
    assert not bgp.predict(missed, NEW, NEW).info.converged
