"""The table of options in docs/models.md is true, and each option works with the rest of the package.

To add an option, give it a row there and an entry in `OPTIONS`.
"""

import itertools
import pickle
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from examples import slow_if
from sklearn.base import clone

import bayesgp as bgp
from bayesgp import plot
from bayesgp.sklearn import BayesianGPRegressor

plt.switch_backend("agg")
pytestmark = pytest.mark.usefixtures("optimised", "approximate_even_if_few")

ALL_SITES = np.random.default_rng(0).random((150, 2))  # they serve as degrees too
MATRIX = reference.correlation("exponential", ALL_SITES, ALL_SITES, np.array([0.4]))[0] + 0.02 * np.eye(150)
ALL_Y = np.exp(np.linalg.cholesky(MATRIX) @ np.random.default_rng(1).normal(size=150) / 2)
SITES, Y = ALL_SITES[:30], ALL_Y[:30]
NEW_SITES = SITES[:4] + 0.001
LIMIT, EXPOSURE = 0.99 * np.minimum(Y[:4].min(), np.quantile(Y, 0.3)), 50
TOL = 5e-2  # other files test the accuracy


def within_bounds(u):
    return jnp.where((jnp.abs(u) < 7).all(), -u @ u / 18, -jnp.inf)


# For each heading of the table, the arguments of `Model` that it stands for. The hardest come first.
OPTIONS = {
    "`transform`": [{"transform": "box_cox"}, {"transform": "log"}],
    "several kernels": [{"kernel": ("exponential", "matern32")}],
    '`"spherical"`': [{"kernel": ("spherical",)}],
    "`noise_ratio`": [{"noise_ratio": 0.0}, {"noise_ratio": 0.1}],
    "`noise_std`": [{"noise_std": np.linspace(0, 0.3, len(Y))}],
    "`per_axis`": [{"per_axis": True}],
    "`geographic`": [{"geographic": True}],
    "`anisotropic`": [{"anisotropic": True}],
    "`neighbours`": [{"neighbours": 4}],  # up to 24 sites would be exact
    "`prior`": [{"prior": within_bounds}],
    "`below`": [{"below": True}],
    "`family`": [{"family": "poisson"}],
}


def read_table():
    """Whether each pair of headings combines."""
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    section = page.split("## What combines with what")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    rows = dict([cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:])
    assert {name for cell in rows.values() for name in cell.split(", ") if name} <= set(rows)
    return {(a, b): "no" if b in rows[a].split(", ") else "yes" for a in rows for b in rows}


TABLE = read_table()


def fit(options):
    """`below` stands for the flags of values under a limit, and a family takes counts that follow the values."""
    count = len(ALL_Y if "neighbours" in options else Y)  # its engine is for the narrow posteriors of many sites
    y, options = ALL_Y[:count], dict(options)
    if "noise_std" in options:
        options["noise_std"] = np.resize(options["noise_std"], count)
    flags = {"below": y < LIMIT} if options.pop("below", False) else {}
    y = np.round(EXPOSURE * y) if "family" in options else np.maximum(y, LIMIT) if flags else y
    exposure = {"exposure": EXPOSURE} if "family" in options else {}
    return bgp.fit(bgp.Model(ALL_SITES[:count], **options, **exposure), y, tol=TOL, **flags)


def name(options):
    return ",".join(
        f"{key}={value}" if np.size(value) < 3 and not callable(value) else key for key, value in options.items()
    )


def compiles(options):
    return options.keys() & {"per_axis", "anisotropic", "neighbours", "below", "family"}


def pairs(verdict, variants=None):
    """Both options' arguments together, for so many `variants` of each. Kernels join in one tuple."""
    for a, b in itertools.combinations(OPTIONS, 2):
        if TABLE[a, b] == verdict:
            for first, second in itertools.product(OPTIONS[a][:variants], OPTIONS[b][:variants]):
                yield first | second | {key: first[key] + second[key] for key in first.keys() & second.keys()}


SINGLES = [
    options
    for variants in OPTIONS.values()
    for options in variants
    if not options.keys() & {"per_axis", "anisotropic", "below", "family"}
]


def test_the_table_is_whole_and_symmetric():
    assert set(TABLE) == set(itertools.product(OPTIONS, repeat=2))
    for (a, b), cell in TABLE.items():
        assert cell == TABLE[b, a]


@pytest.mark.parametrize("options", slow_if(compiles, pairs("yes", variants=1)), ids=name)
def test_an_allowed_pair_fits_predicts_and_is_stored(options, tmp_path):
    posterior = fit(options)
    prediction = bgp.predict(posterior, NEW_SITES)
    (lower, upper), median = prediction.interval(), prediction.median()
    assert ((lower < median) & (median < upper)).all()
    assert ((lower < Y[:4]) & (Y[:4] < upper)).all()  # the new sites are close to these
    assert "Converged" in posterior.summary()
    assert "nan" not in posterior.summary()

    bgp.save(tmp_path / "fit", posterior)
    loaded = bgp.load(tmp_path / "fit", prior=options.get("prior"))
    assert loaded.summary() == pickle.loads(pickle.dumps(posterior)).summary() == posterior.summary()
    np.testing.assert_array_equal(bgp.predict(loaded, NEW_SITES).median(), median)


@pytest.mark.parametrize("options", list(pairs("no")), ids=name)
def test_a_refused_pair_names_both_options(options):
    with pytest.raises(ValueError, match="cannot be combined") as error:
        fit(options)
    assert all(key in str(error.value) for key in options)


@pytest.mark.parametrize("options", slow_if(compiles, SINGLES), ids=name)
def test_the_estimator_takes_each_option(options):
    own = {"y_transform" if key == "transform" else key: value for key, value in options.items()}
    errors = own.pop("noise_std", None)
    estimator = clone(BayesianGPRegressor(tol=TOL).set_params(**own)).fit(SITES, Y, noise_std=errors)
    prediction = bgp.predict(bgp.fit(bgp.Model(SITES, **options), Y, tol=TOL), NEW_SITES)
    found = pickle.loads(pickle.dumps(estimator)).predict(NEW_SITES, return_std=True)
    np.testing.assert_allclose(found, [prediction.mean(), prediction.std()], rtol=1e-10)


@pytest.fixture
def ax():
    yield lambda: plt.subplots()[1]
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("options", SINGLES, ids=name)
def test_the_plots_take_each_option(options, ax):
    posterior = bgp.fit(bgp.Model(SITES, **options), Y, tol=TOL)
    prediction = bgp.predict(posterior, NEW_SITES)
    lower, upper = prediction.interval()
    for drawn, expected in (
        (plot.mean_map(posterior, NEW_SITES, ax=ax()), prediction.mean()),
        (plot.width_map(posterior, NEW_SITES, ax=ax()), upper - lower),
        (plot.exceedance_map(posterior, NEW_SITES, threshold=1.5, ax=ax()), 1 - prediction.cdf(1.5)),
    ):
        np.testing.assert_allclose(drawn.collections[0].get_array(), expected)

    for parameter in ("length", "noise_ratio", "variance", "power"):
        if getattr(posterior, parameter) is None:
            with pytest.raises(ValueError, match=f"no unknown {parameter}"):
                plot.marginal(posterior, parameter)
            continue
        x, density = plot.marginal(posterior, parameter, ax=ax()).lines[0].get_data()
        assert np.trapezoid(density, x if parameter == "power" else np.log10(x)) == pytest.approx(1, abs=0.01)

    for draw in (plot.joint, plot.nodes):
        if "noise_ratio" in options:
            with pytest.raises(ValueError, match="no pair"):
                draw(posterior)
            continue
        drawn = draw(posterior, ax=ax())
        assert drawn.get_ylabel() == ("variance" if "noise_std" in options else "noise ratio")
        assert (
            np.nanmin(drawn.lines[0].get_xdata()) < posterior.length.median() < np.nanmax(drawn.lines[-1].get_xdata())
        )

    left_out = bgp.loo(posterior)
    np.testing.assert_allclose(plot.calibration(left_out, ax=ax()).lines[-1].get_ydata(), np.sort(left_out.cdf))
    curve, points = plot.variogram(posterior, bins=3, draws=32, ax=ax()).lines
    # Both are on the scale of the process.
    assert 0.5 < np.interp(points.get_xdata(), *curve.get_data()).sum() / points.get_ydata().sum() < 2
