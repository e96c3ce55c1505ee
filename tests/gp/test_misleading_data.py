"""Wrong units, outliers, fill values, huge errors, tiny values, close ties and kernels that do not decay."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bayesgp as bgp
from bayesgp.gp.reading import read_response
from bayesgp.gp.transforms import box_cox_constants
from bayesgp.sklearn import BayesianGPRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(11)
UNIT, NEW = RNG.random((30, 2)), RNG.random((6, 2))
FIELD = np.sin(5 * UNIT[:, 0]) + np.cos(3 * UNIT[:, 1]) + 0.1 * RNG.normal(size=30)
HEIGHT = 300 + 50 * RNG.normal(size=30)
CORNER = np.array([512_000.0, 4_900_000.0])
UTM, DEGREES = CORNER + 500 * UNIT, [4, 44] + 9 * UNIT
PARAMS = bgp.Params(1.0, 0.1, 1.0, [0.0])


def replaced(values, rows, value):
    copy = np.array(values)
    copy[rows] = value
    return copy


@pytest.mark.parametrize(
    ("sites", "options", "new_sites", "cause"),
    [
        (UTM / 1000, {}, CORNER + 500 * NEW, "same units"),
        (UTM, {}, (CORNER + 500 * NEW) / 1000, "multiplied by 1,000"),
        (UTM, {}, (CORNER + 500 * NEW)[:, ::-1], "swapped"),
        (UNIT, {}, 1000 * np.mgrid[:12, :12].T / 11, "same units"),  # one corner is among the data
        (DEGREES, {"geographic": True}, DEGREES[:, ::-1], "swapped"),
        (DEGREES, {"geographic": True}, np.radians(DEGREES), "same units"),
        (UNIT, {"per_axis": True}, NEW + [0, 2000], "in 'axis 1':"),
    ],
)
def test_new_sites_far_outside_the_data_get_a_warning(sites, options, new_sites, cause):
    params = PARAMS._replace(length=[1.0, 1.0]) if "per_axis" in options else PARAMS
    with pytest.warns(UserWarning, match=f"far outside the data.*{cause}") as caught:
        bgp.predict_at(bgp.Model(sites, **options), FIELD, params, new_sites)
    assert [warning.filename for warning in caught] == [__file__]


def test_predict_and_the_estimator_warn_of_far_sites_and_covariates():
    with pytest.warns(UserWarning, match="far outside the data in 'covariate"):
        bgp.predict(bgp.fit(bgp.Model(UNIT, HEIGHT), FIELD), NEW, 100 * HEIGHT[:6])
    with pytest.warns(UserWarning, match="far outside"):
        BayesianGPRegressor().fit(UTM, FIELD).predict(NEW)


@pytest.mark.parametrize(
    ("sites", "options", "new_sites"),
    [
        (2000 + 10 * UNIT[:, 0], {}, np.linspace(2050, 2100, 5)),
        (UNIT, {}, np.mgrid[-20:21:4, -20:21:4].T),
        (UNIT, {}, np.vstack([NEW[0], 1e6 + NEW])),
        ([355, 0] + 4 * UNIT, {"geographic": True}, [-5, 0] + 4 * NEW),
    ],
)
def test_forecasts_and_wide_maps_get_none(sites, options, new_sites):
    assert np.isfinite(bgp.predict_at(bgp.Model(sites, **options), FIELD, PARAMS, new_sites).mean()).all()


def test_a_trace_gets_none():
    far = jax.jit(lambda y: bgp.predict_at(bgp.Model(UNIT), y, PARAMS, 1e4 + NEW).mean())(FIELD)
    np.testing.assert_allclose(far, 0, atol=1e-12)


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
def test_a_stray_site_is_named(trend):
    with pytest.warns(UserWarning, match=r"Rows 17 .* hold \(0, 0\)"):
        bgp.fit(bgp.Model(replaced(UTM, 17, 0), trend=trend), FIELD)


@pytest.mark.parametrize(("trend", "value"), [("quadratic", -2e7), ("linear", 1e20), ("constant", 1e20)])
def test_a_refusal_that_a_stray_site_causes_names_it(trend, value):
    with pytest.raises(ValueError, match="Rows 17 "):
        bgp.fit(bgp.Model(replaced(UTM, 17, value), trend=trend), FIELD)


def test_stray_covariates_and_sites_on_the_globe_are_named():
    with pytest.warns(UserWarning, match="Rows 4, 9 .*'covariate.* hold 54321"):
        bgp.fit(bgp.Model(UNIT, replaced(HEIGHT, [4, 9], 54321)), FIELD)
    with pytest.raises(ValueError, match="Rows 4, 9 .*'covariate.* hold -9999, a usual code"):
        bgp.fit(bgp.Model(UNIT, replaced(HEIGHT, [4, 9], -9999)), FIELD)
    with pytest.raises(ValueError, match="Rows 4 .* hold 1e\\+20, a usual code"):
        bgp.fit(bgp.Model(UNIT, replaced(1.0 * (HEIGHT > 300), 4, 1e20)), FIELD)
    with pytest.warns(UserWarning, match=r"Rows 2 .* hold \(0, 0\)"):
        bgp.fit(bgp.Model(replaced(DEGREES, 2, 0), geographic=True), FIELD)
    bgp.fit(bgp.Model(replaced([179, 0] + UNIT, 2, [-179.9, 0.5]), geographic=True), FIELD)


@pytest.mark.parametrize("rows", [[5], list(range(5, 23))])
@pytest.mark.parametrize("outlier", [1e20, 4321, 99])
def test_outliers_are_named_however_many(outlier, rows):
    with pytest.warns(UserWarning, match=f"Rows {', '.join(map(str, rows[:8]))} .* of y hold"):
        bgp.fit(bgp.Model(UNIT), replaced(FIELD, rows, outlier), tol=1e-2)


@pytest.mark.parametrize("rows", [[5], list(range(5, 23))])
@pytest.mark.parametrize(("y", "fill"), [(FIELD, -9999), (FIELD, 32767), (FIELD, -99.9), (1e4 * np.exp(FIELD), -999)])
@pytest.mark.parametrize("call", [bgp.fit, bgp.maximum_likelihood])
def test_codes_for_missing_values_are_refused_however_many(call, y, fill, rows):
    with pytest.raises(ValueError, match=f"Rows {', '.join(map(str, rows[:8]))} .* of y hold {fill}, a usual code"):
        call(bgp.Model(UNIT), replaced(y, rows, fill))


def test_a_code_among_values_of_its_size_is_a_measurement():
    posterior = bgp.fit(bgp.Model(UNIT, replaced(30 * HEIGHT, 2, 9999)), replaced(1e4 * FIELD, 5, -9999), tol=1e-2)
    assert np.isfinite(bgp.predict(posterior, NEW[:1], [9999]).mean())


def test_powers_of_two_and_a_wider_map_hold_no_codes():
    with pytest.warns(UserWarning, match="Rows 12 .* hold 65536"):
        bgp.fit(bgp.Model(UNIT[:13], transform="log"), 2.0 ** np.arange(4, 17), tol=1e-2)
    heights, model = np.arange(-150, 50), bgp.Model(UNIT, np.arange(30))
    wider = bgp.predict_at(model, FIELD, PARAMS._replace(coefficients=[0, 1]), np.full((200, 2), 0.5), heights)
    np.testing.assert_allclose(np.diff(wider.mean()), 1)


def test_a_code_among_counts_is_refused():
    with pytest.raises(ValueError, match="Rows 3 .* hold 9999, a usual code"):
        bgp.fit(bgp.Model(UNIT, family="poisson"), replaced(np.round(3 * np.exp(FIELD)), 3, 9999))


@pytest.mark.parametrize("fill", [-9999, np.finfo("float32").min])
def test_a_code_in_a_new_covariate_is_refused_and_nan_serves(fill):
    def mean(heights):
        return bgp.predict_at(bgp.Model(UNIT, HEIGHT), FIELD, PARAMS._replace(coefficients=None), NEW, heights).mean()

    with pytest.raises(ValueError, match="at 1 sites, which is a usual code.*NaN"):
        mean(replaced(HEIGHT[:6], 2, fill))
    np.testing.assert_allclose(mean(replaced(HEIGHT[:6], 2, np.nan)), replaced(mean(HEIGHT[:6]), 2, np.nan))


@pytest.mark.parametrize("seed", range(5))
def test_heavily_skewed_values_are_neither_strays_nor_tiny(seed):
    y = np.exp(3 * np.random.default_rng(seed).normal(size=30))
    assert bgp.fit(bgp.Model(UNIT, transform="log"), y, tol=1e-2).info.converged


@pytest.mark.parametrize(
    ("usual", "huge", "count", "unit"),
    [(0.1, 1e12, 1, 1), (0.1, 1e30, 3, 1e-9), (0, 1e12, 2, 1), (0.1, 1e60, 16, 1e9)],
)
def test_rows_with_huge_errors_count_for_nothing(usual, huge, count, unit):
    errors, y = unit * replaced(np.full(30, 1.0 * usual), slice(count), huge), unit * replaced(FIELD, 0, huge / 100)
    posterior = pickle.loads(pickle.dumps(bgp.fit(bgp.Model(UNIT, noise_std=errors, nugget=False), y)))
    without = bgp.fit(bgp.Model(UNIT[count:], noise_std=errors[count:], nugget=False), y[count:])
    values = bgp.predict(without, NEW).quantile([0.1, 0.9])
    np.testing.assert_allclose(bgp.predict(posterior, NEW).cdf(values), [[0.1] * 6, [0.9] * 6], atol=2e-4)
    assert posterior.length.cdf(without.length.median()) == pytest.approx(0.5, abs=2e-4)


@pytest.mark.parametrize(
    ("usual", "other", "unit", "traced"),
    [(0.1, 1e12, 1, False), (0.1, 1e12, 1, True), (1e-12, 0.2, 1, True), (1e-12, 0.2, 1e12, False)],
)
def test_very_unequal_errors_match_the_textbook(usual, other, unit, traced):
    wrap = jax.jit if traced else lambda function: function
    errors = replaced(np.full(30, usual), [1, 2, 3], other)
    covariance = np.exp(-np.linalg.norm(UNIT[:, None] - np.vstack([UNIT, NEW]), axis=-1))
    expected = covariance[:, 30:].T @ np.linalg.solve(covariance[:, :30] + np.diag(errors**2), FIELD)
    model, params = bgp.Model(UNIT, noise_std=unit * errors, nugget=False), bgp.Params(1.0, None, unit**2, [0.0])
    found = wrap(lambda y: bgp.predict_at(model, y, params, NEW).mean())(unit * FIELD)
    np.testing.assert_allclose(found / unit, expected, atol=1e-5)


@pytest.mark.parametrize("kernel", [lambda r: jnp.exp(-2 * jnp.sin(r) ** 2), lambda r: 0.3 + 0.7 * jnp.exp(-r)])
def test_a_kernel_that_does_not_decay_is_refused(kernel):
    with pytest.raises(ValueError, match="does not decay"):
        bgp.fit(bgp.Model(UNIT[:, 0], kernel=kernel), FIELD, tol=1e-2)


@pytest.mark.parametrize("kernel", [lambda r: (1 + r**2) ** -0.05, lambda r: jnp.sin(r) / r])
def test_a_kernel_may_decay_slowly(kernel):
    assert bgp.fit(bgp.Model(UNIT[:, 0], kernel=kernel), FIELD, tol=1e-2).info.converged


@pytest.mark.parametrize(("zeros", "tiny"), [(1, [1e-12]), (0, [1e-12]), (0, [1e-30, 1e-9])])
def test_tiny_values_give_the_map_of_zeros(zeros, tiny):
    rows = np.argsort(FIELD)[: zeros + len(tiny)]
    clean, model = replaced(np.exp(FIELD), rows, 0), bgp.Model(UNIT, transform="box_cox")
    with pytest.warns(UserWarning, match="Rows .* hold 1e-.* as it would if they were zeros"):
        posterior = bgp.fit(model, replaced(clean, rows[zeros:], tiny), tol=1e-2)
    expected = bgp.predict(bgp.fit(model, clean, tol=1e-2), NEW).mean()
    np.testing.assert_allclose(bgp.predict(pickle.loads(pickle.dumps(posterior)), NEW).mean(), expected, rtol=1e-6)


def test_the_shift_is_the_same_under_a_trace_and_a_given_one_is_kept():
    y, model = np.array([0, 1e-12, 3, 2, 2, 5, 9]), bgp.Model(UNIT[:7], transform="box_cox")
    assert jax.jit(lambda y: box_cox_constants(model, read_response(model, y, None, None)))(y)[0] == 1
    given = read_response(model, y, None, None)._replace(shift=np.array(0.25))
    assert box_cox_constants(model, given)[0] == 0.25


def test_a_tiny_value_under_the_logarithm_is_named():
    with pytest.warns(UserWarning, match="Rows 3 .* hold 1e-12.* inflate"):
        bgp.fit(bgp.Model(UNIT, transform="log"), replaced(np.exp(FIELD), 3, 1e-12), tol=1e-2)


def test_many_zeros_are_censored_and_get_their_chance():
    rng = np.random.default_rng(3)
    sites = rng.random((440, 2))
    rain = np.maximum(np.sin(5 * sites[:, 0]) + 0.4 * rng.normal(size=440) + 0.2, 0).round(1)
    model, y, new_sites = bgp.Model(sites[:40], transform="box_cox", noise_ratio=0.2), rain[:40], sites[40:80]
    posterior = bgp.fit(model, y)
    np.testing.assert_array_equal(posterior.below, y == 0)
    right = stats.norm(np.sin(5 * new_sites[:, 0]) + 0.2, 0.4).cdf(0.05).mean()  # less is rounded to zero
    assert bgp.predict(posterior, new_sites).cdf(0.0).mean() == pytest.approx(right, abs=0.08)


@pytest.mark.parametrize(("rows", "zeros", "is_censored"), [(30, 2, False), (30, 3, True), (60, 3, False)])
def test_zeros_are_censored_from_three_and_a_twentieth_of_the_rows(rows, zeros, is_censored):
    sites, y = np.arange(1.0 * rows), np.r_[np.zeros(zeros), 2 + np.sin(np.arange(rows - zeros))]
    model, params = bgp.Model(sites, transform="box_cox"), bgp.Params(2.0, 0.1, 1.0, [1.0], power=0.5)
    flagged = bgp.log_density(model, y, params, below=y == 0)
    assert (bgp.log_density(model, y, params) == flagged) == is_censored
    shifted = params._replace(shift=0.5)
    assert bgp.log_density(model, y, shifted) != bgp.log_density(model, y, shifted, below=y == 0)
    if is_censored:  # a trace cannot lengthen `u` for them
        assert np.isnan(jax.jit(lambda y: bgp.log_density(model, y, params))(y))


def rainfall():
    rng = np.random.default_rng(1)
    sites = 1e4 * rng.random((60, 2))
    return sites, np.maximum(4 * np.sin(sites[:, 0] / 2e3) + rng.normal(size=60), 0).round(1)


@pytest.mark.filterwarnings("ignore::bayesgp.ConvergenceWarning")
def test_equal_values_a_hair_apart_are_named():
    sites, y = rainfall()
    first, second = np.flatnonzero(y == 0)[:2]
    model = bgp.Model(np.vstack([sites, sites[[first, second]] + [0.01, 0]]))
    with pytest.warns(UserWarning, match=rf"\({first}, 60\).*\({second}, 61\)"):
        bgp.fit(model, np.append(y, [0, 0]), tol=1e-2)


def test_equal_values_at_ordinary_distances_are_not():
    sites, y = rainfall()
    assert bgp.fit(bgp.Model(sites), y, tol=1e-2).info.converged
