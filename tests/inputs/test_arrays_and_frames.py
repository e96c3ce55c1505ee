"""Data as people bring it gives the right answer."""

import warnings
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

import bayesgp as bgp

TOL = 1e-4
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
KEY = jax.random.key(0)


def field(sites):
    return 100 * np.sin(sites[:, 0] / 250) + sites[:, 1] / 10


# Whole numbers, which every dtype holds exactly. All tests share these shapes, since each new one must compile.
RNG = np.random.default_rng(1)
SITES, NEW = RNG.integers(1000, size=(30, 2)).astype(float), RNG.integers(1000, size=(6, 2)).astype(float)
COVARIATES, NEW_COVARIATES = RNG.integers(9, size=(30, 2)).astype(float), RNG.integers(9, size=(6, 2)).astype(float)
NOISE = RNG.normal(size=30)
Y = np.round(field(SITES) + 15 * NOISE)
PARAMS = bgp.Params(300.0, 0.25, 4000.0, np.array([50.0, 1.0, -2.0]))
U = np.array([6.0, -2.0])


def fit(y=Y, sites=SITES, covariates=COVARIATES, **options):
    return bgp.fit(bgp.Model(sites, covariates, **options), y)


@pytest.fixture(scope="module")
def posterior():
    return fit()


def frame(library, values, names):
    return library.DataFrame(dict(zip(names, values.T, strict=True)))


def series(library, values, names):
    return library.Series(names[0], values) if library is pl else library.Series(values, name=names[0])


def labelled(library, dtype=None):
    def convert(values, names):
        result = (frame if values.ndim == 2 else series)(library, values, names)
        return result if dtype is None else result.astype(dtype) if library is pd else result.cast(dtype)

    return convert


FORMS = {
    "lists": lambda values, _: values.tolist(),
    "tuples": lambda values, _: tuple(values),
    "int16": lambda values, _: values.astype(np.int16),
    "float32": lambda values, _: values.astype(np.float32),
    "big-endian": lambda values, _: values.astype(">f8"),
    "decimals": lambda values, _: np.vectorize(Decimal)(values),
    "jax float32": lambda values, _: jnp.asarray(values, jnp.float32),
    "y as a column": lambda values, _: values.reshape(len(values), -1),
    "nothing masked": lambda values, _: np.ma.masked_invalid(values),
    "pandas": labelled(pd),
    "pandas nullable": labelled(pd, "Int64"),
    "pandas object": labelled(pd, object),
    "pandas sparse": labelled(pd, "Sparse[float]"),
    "pandas unnamed": lambda values, _: pd.DataFrame(values, index=[f"row {k}" for k in range(len(values))]),
    "polars": labelled(pl),
    "polars integers": labelled(pl, pl.Int32),
    "polars decimals": labelled(pl, pl.Decimal(10, 2)),
}


def every_entry_point(convert):
    model = bgp.Model(convert(SITES, ["east", "north"]), convert(COVARIATES, ["depth", "slope"]))
    y, new = convert(Y, ["zinc"]), (convert(NEW, ["east", "north"]), convert(NEW_COVARIATES, ["depth", "slope"]))
    posterior = bgp.fit(model, y)
    prediction = bgp.predict(posterior, *new)
    return [
        *(getattr(posterior, name).quantile(LEVELS) for name in bgp.Params._fields[:4]),
        prediction.mean(),
        prediction.std(),
        prediction.cdf(np.arange(6)),
        bgp.loo(posterior).cdf,
        bgp.predict_at(model, y, PARAMS, *new).mean(),
        bgp.log_posterior(model, y, U),
        bgp.log_density(model, y, PARAMS),
        bgp.simulate(KEY, model, PARAMS),
    ]


@pytest.fixture(scope="module")
def expected():
    return every_entry_point(lambda values, _: values)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_the_float64_answer(form, expected):
    for found, wanted in zip(every_entry_point(FORMS[form]), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-9, strict=True)


@pytest.mark.parametrize(
    "column", [np.array, list, pd.Series, pl.Series, lambda flags: pd.Series(flags, dtype="boolean")]
)
def test_a_vector_is_one_column_and_flags_are_zero_or_one(column):
    flags = Y > 50
    model = bgp.Model(SITES[:, 0], column(flags.tolist()))
    assert_array_equal(model.sites, SITES[:, :1], strict=True)
    assert_array_equal(model.covariates, np.where(flags, 1.0, 0.0)[:, None], strict=True)


def test_a_model_keeps_its_own_copy():
    sites = SITES.copy()
    model = bgp.Model(sites)
    sites[:] = 0
    assert_array_equal(model.sites, SITES)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pd.RangeIndex(30), pd.Index(range(30), dtype="Int64")),
        (pd.Index([np.nan, *range(29)]), pd.Index([None, *range(29)], dtype="Int64")),
        (
            pd.MultiIndex.from_product([range(15), [0, 1]]),
            pd.MultiIndex.from_product([range(15), [0, 1]]).to_flat_index(),
        ),
    ],
)
def test_indexes_with_the_same_labels_agree(first, second, posterior):
    found = fit(pd.Series(Y, index=first), pd.DataFrame(SITES, index=second))
    assert_allclose(found.length.median(), posterior.length.median(), rtol=1e-9)


@pytest.mark.parametrize("library", [pd, pl])
def test_names_label_the_summary_and_match_new_columns(library, posterior):
    named = fit(Y, frame(library, SITES, ["east", "north"]), frame(library, COVARIATES, ["depth", "slope"]))
    assert [line.split()[0] for line in named.summary().splitlines()[4:7]] == ["intercept", "depth", "slope"]
    new = frame(library, NEW[:, ::-1], ["north", "east"]), frame(library, NEW_COVARIATES[:, ::-1], ["slope", "depth"])
    assert_allclose(bgp.predict(named, *new).mean(), bgp.predict(posterior, NEW, NEW_COVARIATES).mean(), rtol=1e-9)


def test_names_label_the_trend():
    model = bgp.Model(frame(pd, SITES, "uv"), pd.Series(Y, name="depth"), trend="quadratic")
    assert model.coefficient_names == ("intercept", "u", "v", "u^2", "u*v", "v^2", "depth")


def test_one_new_site():
    named = fit(Y, frame(pd, SITES, ["east", "north"]), frame(pd, COVARIATES, ["depth", "slope"]))
    wanted = bgp.predict(named, NEW, NEW_COVARIATES).mean()[:1]
    row = pd.Series([*NEW[0], *NEW_COVARIATES[0]], ["east", "north", "depth", "slope"], name="a site")
    rows = row[["north", "east"]], row[["slope", "depth"]]
    for new in ((NEW[:1], NEW_COVARIATES[:1]), (NEW[0].tolist(), NEW_COVARIATES[0]), rows):
        prediction = bgp.predict(named, *new)
        assert_allclose(prediction.mean(), wanted, rtol=1e-9, strict=True)
        assert prediction.quantile(LEVELS).shape == (5, 1)


@pytest.mark.parametrize("none", [[], NEW[:0], pd.DataFrame(columns=["east", "north"]), frame(pl, NEW[:0], "uv")])
def test_no_new_sites(none, posterior):
    for prediction in (bgp.predict(posterior, none, none), bgp.predict_at(posterior.model, Y, PARAMS, none)):
        for result in (prediction.mean(), prediction.std(), prediction.cdf(0), *prediction.interval(0.9)):
            assert result.shape == (0,)
        assert prediction.quantile(LEVELS).shape == (5, 0)


def test_draws_at_no_new_sites(posterior):
    assert bgp.predict(posterior, []).sample(KEY, 3).shape == (3, 0)


@pytest.mark.filterwarnings("error")
def test_x64_off_gives_the_float64_answer(expected):
    with jax.enable_x64(False):
        results = every_entry_point(FORMS["jax float32"])
        assert jnp.zeros(1).dtype == jnp.float32
    for found, wanted in zip(results, expected, strict=True):
        assert type(found) is np.ndarray
        assert_allclose(found, wanted, rtol=1e-9, strict=True)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
@pytest.mark.parametrize(
    "call",
    [
        lambda posterior, x: bgp.fit(posterior.model, Y * x),
        lambda posterior, x: bgp.fit(bgp.Model(SITES * x), Y),
        lambda posterior, x: bgp.log_posterior(posterior.model, Y, U * x),
        lambda posterior, x: bgp.predict(posterior, NEW * x, NEW_COVARIATES),
        lambda posterior, x: posterior.length.cdf(x),
    ],
    ids=["y", "sites", "log_posterior", "predict", "cdf"],
)
def test_x64_off_refuses_a_traced_call(call, transform, posterior):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        transform(lambda x: call(posterior, x))(jnp.ones(1))


def brute_force(distances):
    """The cdfs of the log length and the log noise ratio for the exponential kernel, from a dense grid."""
    contrasts = null_space(np.column_stack([np.ones(30), COVARIATES]).T)
    log_lengths = np.arange(np.log(distances[distances > 0].min()) - 4, np.log(distances.max()) + 16, 0.1)
    log_ratios = np.arange(-42, 16, 0.1)
    ratios, density = np.exp(log_ratios)[:, None], []
    for r in distances / np.exp(log_lengths)[:, None, None]:
        values, vectors = np.linalg.eigh(contrasts.T @ np.expm1(-r) @ contrasts)
        vectors = contrasts @ vectors
        slope, d = vectors.T @ (r * np.exp(-r)) @ vectors, 1 / (np.maximum(values, 0) + ratios)
        a, b = d * np.diag(slope), d * ratios
        aa = np.sum(d @ slope**2 * d, axis=1) - a.sum(axis=1) ** 2 / 27
        a, b = a - a.mean(axis=1, keepdims=True), b - b.mean(axis=1, keepdims=True)
        prior = np.sqrt(np.maximum(aa * np.sum(b * b, axis=1) - np.sum(a * b, axis=1) ** 2, 0))
        density.append(prior * np.exp((np.log(d).sum(axis=1) - 27 * np.log(d @ (Y @ vectors) ** 2)) / 2))

    def cdf(grid, marginal):
        integral = CubicSpline(grid, marginal).antiderivative()
        return lambda x: integral(np.log(x)) / integral(grid[-1])

    return cdf(log_lengths, np.sum(density, axis=1)), cdf(log_ratios, np.sum(density, axis=0))


def assert_matches_brute_force(posterior, distances):
    assert posterior.info.converged
    for marginal, cdf in zip((posterior.length, posterior.noise_ratio), brute_force(distances), strict=True):
        assert_allclose(cdf(marginal.quantile(LEVELS)), LEVELS, rtol=0, atol=TOL)


AWKWARD = {
    "repeated": np.vstack([SITES[:24], SITES[:6]]),
    "1e-9 apart": np.vstack([SITES[:24], SITES[:6]]) / 1000 + np.repeat([0, 1e-9], [24, 6])[:, None],
    "on a slanted line": SITES[:, :1] * [0.6, 0.8] + [3, 7],
    "on an axis": SITES * [1, 0],
}


@pytest.mark.parametrize("layout", AWKWARD)
def test_awkward_sites(layout):
    sites = AWKWARD[layout]
    assert_matches_brute_force(fit(Y, sites), cdist(sites, sites))


GLOBE = {
    "across the date line": np.column_stack([(SITES[:, 0] / 50 + 350) % 360 - 180, SITES[:, 1] / 50]),
    "0 to 360, across Greenwich": np.column_stack([(SITES[:, 0] / 50 - 10) % 360, SITES[:, 1] / 50 + 40]),
    "round a pole": np.column_stack([SITES[:, 0] * 0.36 - 180, 90 - (SITES[:, 1] - SITES[:, 1].min()) / 500]),
}


@pytest.mark.parametrize(
    ("layout", "method"), [*((layout, "spectral") for layout in GLOBE), ("across the date line", "sparse_grid")]
)
def test_geographic_lengths_are_chords_in_km(layout, method):
    longitude, latitude = np.radians(GLOBE[layout]).T[:, :, None]
    across = np.cos(latitude) * np.cos(latitude.T) * np.sin((longitude - longitude.T) / 2) ** 2
    chords = 2 * 6371.0088 * np.sqrt(np.sin((latitude - latitude.T) / 2) ** 2 + across)
    posterior = bgp.fit(bgp.Model(GLOBE[layout], COVARIATES, geographic=True), Y, method)
    assert_matches_brute_force(posterior, chords)
    assert "length (km)" in posterior.summary()


def assert_rescaled(found, original, factor):
    assert_allclose(found.cdf(factor * original.quantile(LEVELS)).T - LEVELS, 0, atol=TOL)


@pytest.mark.parametrize("factor", [1e-14, 1e10])
def test_the_units_of_y_do_not_matter(factor, posterior):
    found = fit(Y * factor)
    for name, power in zip(bgp.Params._fields[:4], (0, 0, 2, 1), strict=True):
        assert_rescaled(getattr(found, name), getattr(posterior, name), factor**power)
    assert_rescaled(bgp.predict(found, NEW, NEW_COVARIATES), bgp.predict(posterior, NEW, NEW_COVARIATES), factor)


def test_y_far_from_zero(posterior):
    assert_rescaled(fit(Y + 1e12).variance, posterior.variance, 1)


def test_a_quadratic_trend_on_map_coordinates():
    origin = np.array([5e5, 5e6])
    near, far = (fit(Y, sites, None, trend="quadratic") for sites in (SITES / 1000, SITES + origin))
    assert_rescaled(far.length, near.length, 1000)
    assert_rescaled(far.variance, near.variance, 1)
    assert_rescaled(bgp.predict(far, NEW + origin), bgp.predict(near, NEW / 1000), 1)
    assert_allclose(far.coefficients.cdf(near.coefficients.median() / 1e6)[3:], 0.5, atol=TOL)


def test_noise_free_values_are_interpolated():
    sites = np.linspace(0, 1, 30)
    new = np.append(sites, (sites[1:] + sites[:-1]) / 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = fit(np.sin(6 * sites), sites, None, kernel="squared_exponential")
        prediction = bgp.predict(posterior, new, noise=False)
        mean, std = prediction.mean(), prediction.std()
    assert [warning.category for warning in caught] == [bgp.ConvergenceWarning]
    assert "noise ratio is below what float64 resolves" in str(caught[0].message)
    assert_allclose(mean, np.sin(6 * new), atol=1e-5)
    assert np.all((std >= 0) & (std < 1e-4))
