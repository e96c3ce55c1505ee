"""A model or data with no posterior get an error that names the cause and the way out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from refusals import (
    COVARIATES,
    FRAME,
    GAPS,
    KEY,
    MODEL,
    NEED_A_POSTERIOR,
    PARAMS,
    SITES,
    TWICE,
    U,
    Y,
    changed,
    each,
    refused,
)

import bayesgp as bgp


@pytest.mark.parametrize(
    ("trend", "per_axis", "regressors", "needed"),
    [("zero", False, 2, 5), ("constant", True, 3, 7), ("linear", False, 5, 8), ("quadratic", False, 8, 11)],
)
def test_too_few_sites(trend, per_axis, regressors, needed):
    model = bgp.Model(SITES[:needed], COVARIATES[:needed], trend=trend, per_axis=per_axis)
    assert len(model.coefficient_names) == regressors
    for count in (0, 1, needed - 1):
        with refused(f"Too few sites: {count}", f"{regressors} regressors", f"at least {needed}"):
            bgp.Model(SITES[:count], COVARIATES[:count], trend=trend, per_axis=per_axis)


def test_sites_at_one_place():
    with refused("All sites are at one place"):
        bgp.Model(np.tile([0.1, 5e6], (30, 1)))
    with refused("All sites are at one place"):
        bgp.Model(SITES * [360, 0] + [0, 90], geographic=True)
    with refused("'north'", "constant", "Drop"):
        bgp.Model(FRAME[["east", "north"]].assign(north=0.1), per_axis=True)


@each(NEED_A_POSTERIOR | {"coverage": lambda model, _: bgp.coverage.parameters(KEY, model, PARAMS, 2)})
def test_equal_distances(case):
    with refused("cannot identify a length", "Add sites"):
        case(bgp.Model(np.eye(30), COVARIATES), Y)


@pytest.mark.parametrize(
    ("covariates", "trend", "cause"),
    [
        (np.ones(30), "constant", "'covariate 0' is a combination of 'intercept'"),
        (np.full(30, 0.1), "constant", "'covariate 0' is a combination of 'intercept'"),
        (np.zeros(30), "zero", "'covariate 0' is zero"),
        (
            FRAME[["depth", "slope"]].assign(feet=FRAME.depth / 0.3048),
            "constant",
            "'feet' is a combination of 'depth'.",
        ),
        (pd.get_dummies(list("abc") * 10), "constant", "'c' is a combination of 'a', 'b'"),
        (FRAME.north + 5e6, "linear", "'north' is a combination of 'axis 1'."),
    ],
)
def test_collinear_regressors(covariates, trend, cause):
    with refused("collinear", cause, "Drop"):
        bgp.Model(SITES, covariates, trend=trend)


@each(NEED_A_POSTERIOR)
def test_y_that_the_regressors_fit_exactly(case):
    for y in (np.zeros(30), np.full(30, 0.1), COVARIATES @ [3, -2] + 1e6):
        with refused("y is constant, or the regressors ('intercept', 'depth', 'slope') fit it exactly"):
            case(MODEL, y)


def test_constant_y_without_an_intercept():
    for covariates, y in ((None, np.full(30, 0.1)), (COVARIATES, COVARIATES @ [3, -2] + 7)):
        with refused("y is constant", "but for a constant"):
            bgp.fit(bgp.Model(SITES, covariates, trend="zero"), y)


def test_a_column_of_ones_can_stand_in_for_the_intercept():
    model = bgp.Model(SITES, np.column_stack([np.ones(30), COVARIATES]), trend="zero")
    assert_allclose(bgp.log_posterior(model, Y, U), bgp.log_posterior(MODEL, Y, U), rtol=1e-10)


@each(NEED_A_POSTERIOR)
def test_a_row_entered_twice(case):
    with refused("improper", "rows (4, 29)", "Remove the duplicate rows"):
        case(bgp.Model(SITES[TWICE], COVARIATES[TWICE]), Y[TWICE])


def test_repeats_that_the_covariates_explain_need_a_contrast_to_spare():
    def fit(pairs):
        rows = np.r_[0 : 30 - pairs, 0:pairs]
        return bgp.fit(bgp.Model(SITES[rows], COVARIATES), Y[rows] + COVARIATES @ [0.3, -0.2])

    assert fit(2).info.converged
    with refused("improper", "(0, 27), (1, 28), (2, 29)"):
        fit(3)


def test_one_place_under_two_longitudes_is_a_repeat():
    sites = changed(SITES * 50, [4, 29], np.array([[-170.3, 10], [189.7, 10]]))
    with refused("improper", "rows (4, 29)"):
        bgp.fit(bgp.Model(sites, geographic=True), Y[TWICE])


def test_geographic_sites():
    beyond = changed(SITES, (GAPS, 1), np.array([90.5, -120]))
    with refused("sites has a latitude beyond ±90 in rows 3, 17", "(longitude, latitude)"):
        bgp.Model(beyond, geographic=True)
    with refused("new_sites has a latitude beyond ±90 in rows 3, 17"):
        bgp.predict_at(bgp.Model(SITES, COVARIATES, geographic=True), Y, PARAMS, beyond, COVARIATES)
    with refused("linear trend", "latitude as a covariate"):
        bgp.Model(SITES, geographic=True, trend="linear")
    with refused("(longitude, latitude)", "(30, 1)"):
        bgp.Model(Y, geographic=True)


def test_functions_that_are_not_kernels():
    with refused("jax.numpy"):
        bgp.Model(SITES, kernel=lambda r: np.exp(-r))
    with refused("be 1 at r = 0"):
        bgp.Model(SITES, kernel=lambda r: 2 / (1 + r))


def test_too_many_sites_are_refused_before_anything_large_is_allocated():
    sites = np.linspace(0, 1, 20_001)
    tracemalloc.start()
    try:
        with refused("20,001 sites", "32 GB", "limit is 20,000", "max_sites=20001"):
            bgp.Model(sites)
        assert bgp.Model(sites, max_sites=20_001).sites.shape == (20_001, 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6
