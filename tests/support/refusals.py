"""The data and the helpers of the tests that expect an error."""

import contextlib

import jax
import numpy as np
import pandas as pd
import pytest

import bayesgp as bgp

RNG = np.random.default_rng(2)
SITES, NEW = RNG.uniform(size=(30, 2)), RNG.uniform(size=(6, 2))
COVARIATES = RNG.normal(size=(30, 2))
Y = np.sin(4 * SITES[:, 0]) + SITES[:, 1] + 0.2 * RNG.normal(size=30)
FRAME = pd.DataFrame(np.column_stack([SITES, COVARIATES, Y]), columns=["east", "north", "depth", "slope", "zinc"])
MODEL = bgp.Model(FRAME[["east", "north"]], FRAME[["depth", "slope"]])
PARAMS = bgp.Params(0.3, 0.1, 1.0, np.zeros(3))
KEY, U = jax.random.key(0), np.zeros(2)

NEED_A_POSTERIOR = {
    "fit": bgp.fit,
    "log_likelihood": lambda model, y: bgp.log_likelihood(model, y, U),
    "log_posterior": lambda model, y: bgp.log_posterior(model, y, U),
    "posterior_derivatives": lambda model, y: bgp.posterior_derivatives(model, y, U),
    "posterior_mode": lambda model, y: bgp.posterior_mode(model, y),
    "maximum_likelihood": bgp.maximum_likelihood,
}


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


@contextlib.contextmanager
def refused(*phrases):
    with pytest.raises(ValueError) as caught:
        yield
    for phrase in phrases:
        assert phrase in str(caught.value)


def changed(array, index, value):
    array = np.array(array, dtype=float if isinstance(value, float | np.ndarray) else object)
    array[index] = value
    return array


GAPS = np.isin(np.arange(30), [3, 17])


TWICE = np.r_[0:29, 4]
