"""An option that does not suit the data gets an error that names the cause and the rows."""

import numpy as np
import pandas as pd
import pytest
from examples import ERRORS, SITES, SKEWED, Y

import bayesgp as bgp


def changed(values, rows, value):
    return np.where(np.isin(np.arange(len(values)), rows), value, values)


TWICE = np.vstack([SITES[:-1], SITES[2]])


@pytest.mark.parametrize(
    ("sites", "y", "options", "message"),
    [
        (SITES, changed(SKEWED, [3, 7], -1), {"transform": "log"}, r"negative in rows 3, 7\b"),
        (SITES, changed(SKEWED, [3, 7], -1), {"transform": "box_cox"}, r"negative in rows 3, 7\b"),
        (SITES, changed(SKEWED, [5], 0), {"transform": "log"}, r"zero in rows 5\b.*box_cox"),
        (SITES, SKEWED, {"transform": "box_cox", "trend": "zero"}, "needs an intercept"),
        (SITES, SKEWED, {"transform": "sqrt"}, "transform.*box_cox"),
        (SITES, Y, {"noise_std": changed(ERRORS, [4], -0.1)}, r"noise_std is negative in rows 4\b"),
        (SITES, Y, {"noise_std": changed(ERRORS, [4], np.nan)}, r"noise_std.*rows 4\b"),
        (SITES, Y, {"noise_std": ERRORS[1:]}, "noise_std.*23.*24"),
        (pd.DataFrame(SITES), Y, {"noise_std": pd.Series(ERRORS)[::-1]}, "(?s)(?=.*noise_std)(?=.*index)"),
        (SITES, Y, {"noise_ratio": -0.1}, "noise_ratio must be zero or more"),
        (SITES, Y, {"noise_ratio": ERRORS}, "one number.*noise_std"),
        (TWICE, Y, {"noise_ratio": 0}, r"\(2, 23\).*different values at one site"),
        (
            TWICE,
            Y,
            {"noise_std": changed(ERRORS, [2, 23], 0), "nugget": False},
            r"\(2, 23\).*different values at one site",
        ),
        (TWICE, changed(Y, [23], Y[2]), {"noise_std": changed(ERRORS, [2, 23], 0)}, r"improper.*\(2, 23\)"),
        (TWICE, changed(Y, [23], Y[2]), {"noise_std": 0}, r"improper.*\(2, 23\)"),
        (TWICE, changed(Y, [23], Y[2]), {"noise_ratio": 0}, r"\(2, 23\).*duplicate"),
        (np.hstack([SITES, SITES**2]), Y, {"kernel": "spherical"}, "up to three dimensions"),
        (SITES, Y, {"kernel": ("matern", "matern32")}, "'matern32' twice"),
        (SITES, Y, {"kernel": ()}, "kernel is empty"),
        (SITES[:, :0], Y, {}, "no coordinates"),
        (SITES, Y, {"nugget": True, "noise_ratio": 0.1}, "nugget cannot be combined with noise_ratio"),
        (SITES, Y, {"nugget": True}, "for a model with noise_std"),
        (SITES, Y, {"prior": "flat"}, "prior must be a function"),
        (SITES, Y, {"prior": lambda u: -(u**2)}, "one real number"),
    ],
)
def test_bad_input_names_its_cause_and_rows(sites, y, options, message):
    with pytest.raises(ValueError, match=message):
        bgp.fit(bgp.Model(sites, **options), y)


def test_a_spherical_kernel_counts_only_the_columns_that_share_a_length():
    sites, u = np.hstack([SITES, SITES**2]), np.log([0.9, 0.7, 0.1])
    product = bgp.Kernel("spherical", (0, 1)) * bgp.Kernel("spherical", (2, 3))
    grouped = bgp.Model(sites, kernel="spherical", per_axis=((0, 1), (2, 3)))
    expected = bgp.log_posterior(bgp.Model(sites, kernel=product), Y, u)
    np.testing.assert_allclose(bgp.log_posterior(grouped, Y, u), expected)


SAME_YEAR, SAME_SEASON = bgp.Kernel("same", "year"), bgp.Kernel("same", ("farm", "year"))


@pytest.mark.parametrize(
    ("kernel", "trend", "parameters"),
    [
        (bgp.Kernel("matern32", ard=True) + SAME_YEAR, ("east", "farm"), 4),
        (bgp.Kernel("matern32", "east") + SAME_SEASON, ("east",), 3),
        (bgp.Kernel("matern32", ard=True) + SAME_YEAR + bgp.Kernel("matern32", "year"), ("east", "farm", "year"), 6),
    ],
)
def test_a_label_is_a_coordinate_only_for_a_term_that_names_it(kernel, trend, parameters):
    rows = np.arange(len(Y))
    sites = pd.DataFrame({"east": SITES[:, 0], "farm": rows % 4, "year": rows % 6})
    model = bgp.Model(sites, kernel=kernel, trend="linear")
    assert model.coefficient_names == ("intercept", *trend)
    assert np.isfinite(bgp.log_likelihood(model, Y, np.zeros(parameters)))
